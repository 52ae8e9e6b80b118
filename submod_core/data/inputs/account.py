"""Tells the user how the table was read: the role of each column, and every guess made.

This report, called the *account* here, is the "reading" entry of a result, and the main output of
--dry-run.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

from submod_core.base.errors import quoted_list
from submod_core.data.request.table_request import TableRequest

from .columns import column_roles, feature_columns
from .encoder import Encoder
from .sites import ROUTES
from .text import notes_on_model


def account_of(encoder: Encoder[TableRequest], rows: int | None) -> dict[str, Any]:
    """Return the "reading" entry of a result. A run on files then fills in its "files".

    Args:
        encoder: The encoder of the table.
        rows: The number of rows in the table, or None if they have not been counted.
    """
    request = encoder.request
    return {
        "files": [],
        "rows": rows,
        "features": list(feature_columns(request)),
        "width": encoder.dimensions or None,
        "left_out": dict(request.found.left_out),
        "columns": column_roles(request),
        "guesses": list(request.found.guesses),
    }


def notes_on_reading(encoder: Encoder[TableRequest]) -> Iterator[str]:
    """Yield a result's notes on the columns left out, the text model, guesses and warnings."""
    findings = encoder.request.found
    names_by_reason = defaultdict(list)
    for name, reason in findings.left_out:
        names_by_reason[reason].append(name)

    for reason, names in names_by_reason.items():
        yield (
            f"The pattern of --features left out {quoted_list(names)}, which serves as {reason}. "
            "Only its full name makes such a column a feature."
        )
    yield from notes_on_model(encoder.request)
    yield from findings.guesses
    yield from encoder.advice


def account_before_pivot(reading: dict[str, Any], summary: dict[str, Any]) -> dict[str, Any]:
    """Restate the account of a pivoted table in terms of the table that the user gave.

    Args:
        reading: The account of the table of sites that was made from listed pairs or a matrix.
        summary: The `Pivot.summary` of that conversion.
    """
    columns = dict(summary["roles"])
    for name, role in reading["columns"].items():
        if role != "--items" and name != ROUTES:  # only the pivoted table has those columns
            columns.setdefault(name, role)

    return reading | {
        "rows": summary["lines"],
        "features": summary["features"],
        "width": None,
        "columns": columns,
    }
