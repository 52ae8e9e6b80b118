"""Detects a totals row at the end of a spreadsheet, so that it is not read as data.

Such a row has the largest number in every column, and so would nearly always be selected. It is
recognized by a label such as "Total", together with numbers that are the sums of the rows above.
The sums can be gathered block by block, so that a file need not be read again.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from . import cells

_TOTAL_LABEL = re.compile(
    r"((grand |overall )?totals?( général| general)?|totaal|totale|totalt|sum|summe|summa|suma|all"
    r"|gesamt(summe|ergebnis)?|razem|итого|всего|合计|总计|合計)\s*:?",
    re.IGNORECASE,
)
_SUM_TOLERANCE = 1e-3  # relative; an exported sheet may have rounded its numbers

# By column: the sum of its finite numbers including the last, and its last cell, or NaN if that is
# not a number.
Sums = dict[str, tuple[float, float]]


def column_sums(table: pa.Table, names: Sequence[str]) -> Sums:
    """Return the sum and the last cell of each of these columns that holds single numbers."""
    if not len(table):
        return {}

    sums = {}
    for name in names:
        with suppress(TypeError), np.errstate(over="ignore"):
            numbers = cells.to_numbers(table[name])
            total = float(numbers[np.isfinite(numbers)].sum())
            sums[name] = (total, float(numbers[-1]))
    return sums


def merge_sums(first: Sums, second: Sums) -> Sums:
    """Return the sums of two consecutive ranges of rows together. The order matters."""
    merged = dict(first)
    for name, (total, last) in second.items():
        first_total = first[name][0] if name in first else 0.0
        merged[name] = (first_total + total, last)
    return merged


def detect_totals_row(
    labels: Iterable[Any], sums: Callable[[], Sums], source: str
) -> tuple[bool, list[str]]:
    """Decide whether the last row of a table holds totals.

    It does if it has a label such as "Total", and either some column adds up or the row has no
    numbers at all. One column is enough, as the others may hold a mean or nothing.

    Args:
        labels: The first few cells of the last row.
        sums: Returns the sums of the whole table. It is called only if a label is found.
        source: What the note calls the table.

    Returns:
        Whether to leave the row out, and a note for the user if it has such a label.
    """
    texts = (cell.strip() for cell in labels if isinstance(cell, str))
    label = next(filter(_TOTAL_LABEL.fullmatch, texts), None)
    if label is None:
        return False, []

    columns = sums().values()
    adds_up = any(_is_sum_of_others(last, total) for total, last in columns)
    has_no_numbers = bool(columns) and all(math.isnan(last) for _, last in columns)
    if adds_up or has_no_numbers:
        note = f"The last row of {source} says {label!r}, and was left out as one of totals."
        return True, [note]

    reason = "it is not the sum of the others" if columns else "no column of numbers is in use"
    note = (
        f"The last row of {source} says {label!r}, and was read as data, as {reason}. Remove it if "
        "it is a total."
    )
    return False, [note]


def _is_sum_of_others(last: float, total: float) -> bool:
    """Return whether a column's last cell is the sum of the rest. Zero is no evidence of that."""
    return last != 0 and math.isclose(total - last, last, rel_tol=_SUM_TOLERANCE)
