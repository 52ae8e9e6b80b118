"""Explains why the result of an earlier release may fail verification on unchanged files."""

from collections.abc import Iterator
from contextlib import contextmanager

from .checker.arrays import Refuted

_CHANGED_INPUT = "the input has changed"


@contextmanager
def explaining_earlier_release(misreading: str | None) -> Iterator[None]:
    """Add the likely cause and the remedy to any `Refuted` on a result of release 0.3 or earlier.

    Args:
        misreading: What that release is known to have done wrong, from `known_misreading`.
    """
    try:
        yield
    except Refuted as error:
        reason = str(error).replace(_CHANGED_INPUT, "the table is not the one that the run read")
        cause = misreading or "misread some inputs (see docs/compatibility.md)"
        raise Refuted(
            f"{reason}. The result is of submod 0.3 or earlier, which {cause}. If no file has "
            "changed, that is the likely cause: compute the result again, with --restart"
        ) from None
