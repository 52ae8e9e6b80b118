"""An account of how the table is read: which columns serve as what, and every guess."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from ..errors import some_of
from .columns import feature_columns, roles
from .encoder import Encoder


def account_of(encoder: Encoder, rows: int | None) -> dict[str, Any]:
    """The `reading` of a result, but for the files."""
    request = encoder.request
    return {
        "files": [],
        "rows": rows,
        "features": list(feature_columns(request)),
        "width": encoder.dimensions or None,
        "left_out": dict(request.left_out),
        "columns": roles(request),
        "guesses": list(request.guesses),
    }


def notes_on_reading(encoder: Encoder) -> Iterator[str]:
    by_reason = defaultdict(list)
    for name, reason in encoder.request.left_out:
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        yield (
            f"The pattern of --features left out {some_of(names)}, which serves as {reason}. "
            "Only its full name makes such a column a feature."
        )
    yield from encoder.request.guesses
    yield from encoder.advice


def of_pairs(
    reading: dict[str, Any], columns: list[str], lines: int | None, weight: str | None
) -> dict[str, Any]:
    """The account of a table of sites, in terms of the long table that it came from."""
    site, client, distance = columns
    others = {name: role for name, role in reading["columns"].items() if name != site}
    named = {site: "the sites", client: "the clients"} | (
        {weight: "their weights"} if weight else {}
    )
    return reading | {
        "rows": lines,
        "features": [distance],
        "width": None,
        "columns": named | others,
    }
