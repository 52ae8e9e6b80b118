"""The public exceptions, and helpers that format the common parts of error messages."""

import difflib
from collections.abc import Iterable, Sequence

# These keep a message short enough to read, however large the input is.
_MAX_KNOWN_NAMES = 12
_MAX_EXAMPLES = 8
_MAX_QUOTED_LENGTH = 60


class InputError(ValueError):
    """Raised when submod cannot use the data or the options that it was given.

    Typical causes are an unknown option or column, a table cell that cannot be read, and
    constraints that no selection can satisfy. The message names the cause and what to change, and
    can be shown to a user as it is. This is a subclass of `ValueError`.

    Example:
        >>> from submod_core import InputError, select
        >>> try:
        ...     select([5.0, 1.0, 3.0], "liner", k=2)
        ... except InputError as error:
        ...     print(error)
        There is no objective 'liner'. Did you mean 'linear'?
    """


class RunError(RuntimeError):
    """A Beam job, a storage operation or the download of a model failed.

    Unlike an `InputError`, this does not mean that the table or the options are wrong. The
    checkpoints of finished passes are kept, so repeating the same call resumes the run.

    Example:
        A retry loop catches this error, and lets an `InputError` through:

        >>> from submod_beam import RunError, select_files
        >>> def select_with_retry(*args, **options):
        ...     try:
        ...         return select_files(*args, **options)
        ...     except RunError:
        ...         return select_files(*args, **options)  # resumes after the last finished pass
        >>> from submod_core import InputError
        >>> issubclass(InputError, RunError)
        False
    """


class VerificationError(Exception):
    """Raised by `verify` when it cannot confirm a result against the given input.

    Either the input is not the one that the run read, or a claim of the result (such as its value,
    its feasibility or its bound) is false, or the result's files are damaged. The message says
    which. This is not an `InputError`, so a caller can tell a wrong result from wrong arguments.

    Example:
        >>> from submod_core import VerificationError, select, verify
        >>> result = select([5.0, 1.0, 3.0], "linear", k=2)
        >>> try:
        ...     verify([5.0, 9.0, 3.0], result)
        ... except VerificationError as error:
        ...     print(error)
        Not verified: the input has changed: the checksum of its 'weight' differs.
    """


def did_you_mean(name: str, known: Iterable[str], fallback: str = "") -> str:
    """Return a sentence that suggests the known name most like a misspelt one, ignoring case.

    If no known name is close, return `fallback`. If that is empty, list the first few known names.
    """
    by_lower_case = {other.casefold(): other for other in known}
    matches = difflib.get_close_matches(name.casefold(), by_lower_case, n=1)
    if matches:
        return f"Did you mean {by_lower_case[matches[0]]!r}?"
    if fallback:
        return fallback

    names = list(by_lower_case.values())
    listed = ", ".join(map(quoted, names[:_MAX_KNOWN_NAMES]))
    ending = ", …" if len(names) > _MAX_KNOWN_NAMES else "."
    return f"Known: {listed}{ending}"


def quoted(value: object) -> str:
    """Return a value's `repr` for use in a message, cut short with an ellipsis if it is long."""
    text = repr(value)
    if len(text) <= _MAX_QUOTED_LENGTH:
        return text
    return text[: _MAX_QUOTED_LENGTH - 3] + "…"


def quoted_list(names: list[str], max_shown: int = _MAX_EXAMPLES) -> str:
    """Return the names quoted and joined by commas.

    If there are more than `max_shown` names, show the first few, the last one and the total count.
    """
    if len(names) <= max_shown:
        return ", ".join(map(quoted, names))
    leading = quoted_list(names[: max_shown - 1], max_shown)
    return f"{leading}, … {quoted(names[-1])} ({len(names):,} in all)"


def missed_target_notes(count: int, names: Sequence[object], noun: str) -> list[str]:
    """Return a list with one note on the coverage targets that even all rows cannot reach.

    Args:
        count: How many items or clients have such a target. If 0, the list is empty.
        names: Their names, to quote as examples. This may be incomplete or empty.
        noun: What they are, in the singular, such as "item".
    """
    if not count:
        return []

    examples = ""
    if len(names):
        shows_all = count <= min(len(names), _MAX_EXAMPLES)
        lead_in = ":" if shows_all else ", such as"
        listed = ", ".join(map(quoted, names[:_MAX_EXAMPLES]))
        examples = f"{lead_in} {listed}"

    plural = "s" if count > 1 else ""
    return [
        f"Even all rows together fall short of the target for {count:,} {noun}{plural}{examples}. "
        "Each such target is lowered to what the table can supply."
    ]
