"""Checks for names in a list of --pairs that are unique only together with another column.

A line number means nothing without its file, and two sources may both have a record 2. The other
column is called the name's *qualifier* here.
"""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from submod_core.base.errors import quoted
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.codes import EMPTY, Numbering
from submod_core.data.inputs import cells
from submod_core.data.inputs.columns import ColumnNames, named_columns
from submod_core.data.inputs.pair_sides import NumberedSide, PairColumns
from submod_core.data.request.request import Request

from .head import SAMPLE_ROWS

_NAME_PART = re.compile(r"[A-Z]?[a-z]+|[0-9]+|.")  # a word, a number or any other character


def item_qualifier_advice(
    request: Request, columns: PairColumns, sites: NumberedSide, items: NumberedSide
) -> Iterator[str]:
    """Warn if numbered items may need an unused column of names, as line numbers need a file."""
    if (cells.to_codes(items.labels) < EMPTY).any():
        return
    used = ColumnNames(sites.table.column_names, "").match_existing(
        [columns.site, *(name.partition(":")[0] for name in named_columns(request))]
    )
    for name in sites.table.drop_columns(list(used)).column_names:
        if not _holds_names(sites.table[name]):
            continue
        values = cells.to_codes(sites.table[name])[sites.of_line[:SAMPLE_ROWS]]
        conflict = _find_conflict(items.of_line[:SAMPLE_ROWS], values)
        if conflict is not None:
            item = items.labels[items.of_line[conflict]].as_py()
            yield (
                f"{quoted(item)} in column {columns.client!r} is one item, although it comes with "
                f"several values of {name!r}. If those are different items, join the two columns "
                "into one."
            )
            return


def id_qualifier_advice(
    lines: pa.Table, id_columns: tuple[str, str], all_twins: list[tuple[str, str]]
) -> Iterator[str]:
    """Warn if one id stands for several things, as when two sources both number their records.

    Args:
        lines: The first lines of a list of pairs.
        id_columns: The columns of each pair's two ids, such as id_l and id_r.
        all_twins: The columns that describe those ids, such as source_l and source_r. The sign is
            that one id has different values in them.
    """
    ids = _stacked_labels(lines, id_columns)
    for twins in all_twins:
        values = cells.to_codes(_stacked_labels(lines, twins))
        conflict = _find_conflict(cells.to_codes(ids), values)
        if conflict is not None:
            yield (
                f"The id {quoted(ids[conflict].as_py())} names one row, although it comes with "
                f"several values of {twins[0]!r} and {twins[1]!r}. If those are different rows, "
                "join each such value and its id into one column."
            )
            return


def twin_columns(head: pa.Table, first: str, second: str) -> list[tuple[str, str]]:
    """Return the other pairs of columns of names that are called like `first` and `second`.

    For id_l and id_r, that could be source_l and source_r.
    """
    first_parts = _NAME_PART.findall(first)
    second_parts = _NAME_PART.findall(second)
    if len(first_parts) != len(second_parts):
        return []
    replacements = dict(zip(first_parts, second_parts, strict=True))

    twins = []
    for name in head.column_names:
        twin = "".join(replacements.get(part, part) for part in _NAME_PART.findall(name))
        is_other_pair = name not in (first, twin) and twin in head.column_names
        if is_other_pair and _holds_names(head[name]) and _holds_names(head[twin]):
            twins.append((name, twin))
    return twins


def _stacked_labels(table: pa.Table, names: tuple[str, str]) -> pa.Array:
    return pa.concat_arrays([cells.to_labels(table[name]) for name in names])


def _holds_names(column: pa.ChunkedArray) -> bool:
    """Return whether a column holds text, none of which is a number."""
    values = cells.to_plain_array(column)
    return cells.is_text(values.type) and bool(np.isnan(cells.to_numbers(values)).all())


def _find_conflict(groups: Ints, values: Ints) -> int | None:
    """Return the first position whose value differs from that of its group's first, or None."""
    numbering = Numbering(groups.astype(np.int64))
    differs = values != values[numbering.first][numbering.numbers]
    return int(differs.argmax()) if differs.any() else None
