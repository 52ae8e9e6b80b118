"""Reads the input of `dedup --pairs A,B`: a table that lists pairs of possible duplicates.

A row of that table is called a *line* here, to tell it from the rows to deduplicate. Columns A and
B hold the names (ids) of a pair's two rows, and a third may hold their distance or similarity. The
rows to deduplicate are the distinct names, unless --reference gives their own table.

`dedup()` and the Beam driver call `read_pairs`, which holds all lines in memory.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import EMPTY, Numbering
from submod_core.base.tasks.stage import Record
from submod_core.data.inputs import cells
from submod_core.data.inputs.columns import ColumnNames, non_feature_columns
from submod_core.data.inputs.pair_ends import with_agreeing_ends
from submod_core.data.inputs.pair_sides import stack_tables
from submod_core.data.inputs.pairs import find_padding
from submod_core.data.inputs.readers import read_codes, read_numbers
from submod_core.data.request.needs import MAX_MAGNITUDE
from submod_core.data.request.options import flag, required
from submod_core.data.request.table_request import TableRequest

from .options import DedupRequest, has_threshold


@dataclass(frozen=True, eq=False)
class PairsTable:
    """The usable lines of a table of pairs.

    Attributes:
        rows: A row for each distinct name, in order of first appearance. The name is its first
            column, and any others are those of --prefer and --within.
        ends: For each line, the positions of its two names in `rows`. The shape is (lines, 2).
        distances: For each line, its distance, or minus its similarity, or 0 without a threshold.
        columns: The names of the columns A and B, followed by that of the values, if any.
        notes: Sentences on how the table was read, for the result.
    """

    rows: pa.Table
    ends: Ints
    distances: Floats
    columns: list[str]
    notes: list[str]

    def reading_summary(self) -> dict[str, Any]:
        """Return what the result reports on how the pairs were read, as JSON values."""
        return {"columns": self.columns, "lines": len(self.ends), "notes": self.notes}

    def to_record(self) -> Record:
        """Return the work record "pairs", from which a task later lists the duplicates."""
        return {"names": self.rows.select([0]), "ends": self.ends, "reaches": self.distances}


def pairs_table_request(request: DedupRequest) -> TableRequest:
    """Return the request that reads the columns which `read_pairs` needs."""
    labels = [*required(request.pairs), *_attribute_columns(request)]
    values = (request.features or ("*",)) if has_threshold(request) else ()
    return TableRequest.to_read_all(values, labels, present=labels)


def read_pairs(request: DedupRequest, blocks: Iterable[Block]) -> PairsTable:
    """Read all lines of a table of pairs.

    Raises:
        InputError: If a line is bad and may not be skipped, if there is no usable line, or if a
            name does not have exactly one value for --prefer or --within.
    """
    tables = []
    distances = []
    notes: list[str] = []
    bad_lines: list[str] = []
    for block in with_agreeing_ends(blocks, required(request.pairs), is_one_set=True, notes=notes):
        columns = _pair_columns(request, block)
        block = _without_padding(block, columns)
        faults = Faults(block)
        for name in columns[:2]:
            faults.add_in_column(read_codes(block, name) == EMPTY, name, "names nothing")
        block_distances = _read_distances(request, block, columns, faults)

        bad_lines += (fault for _, fault in faults.messages(len(block)))
        if bad_lines and request.on_bad_row != "skip":
            raise InputError(
                f"{bad_lines[0]}. Fix it, or leave such rows out with --on-bad-row skip."
            )

        column_names = ColumnNames(block.table.column_names, "")
        attributes = [column_names.one(name) for name in _attribute_columns(request)]
        needed = list(dict.fromkeys(columns[:2] + attributes))
        tables.append(block.table.select(needed).filter(~faults.bad))
        distances.append(block_distances[~faults.bad])
        notes += block.notes

    if not sum(map(len, tables)):
        raise InputError("The input has no pairs.")
    if bad_lines:
        lines = "lines" if len(bad_lines) > 1 else "line"
        notes.append(f"Skipped {len(bad_lines):,} bad {lines}, such as {bad_lines[0]}.")
    has_unused_columns = len(block.table.column_names) > 2 + len(attributes)
    if not has_threshold(request) and has_unused_columns:
        notes.append("Every listed pair counts. To go by a column, give --similarity or --radius.")

    rows, ends = _distinct_rows(request, stack_tables(tables), attributes)
    return PairsTable(rows, ends, np.concatenate(distances), columns, notes)


def _attribute_columns(request: DedupRequest) -> list[str]:
    """Return the columns of --prefer and --within, which describe the row that column A names.

    With --reference there are none, as that table has them.
    """
    if request.reference is not None:
        return []
    return list(dict.fromkeys(name for name in (request.prefer, request.within) if name))


def _pair_columns(request: DedupRequest, block: Block) -> list[str]:
    """Return the names of columns A and B and, with a threshold, that of the column of values.

    The names are spelled as in the block, which may differ from the user's spelling.
    """
    column_names = ColumnNames(block.table.column_names, block.source)
    name_columns = [column_names.one(name) for name in required(request.pairs)]
    if not has_threshold(request):
        return name_columns

    labels = [*name_columns, *map(column_names.one, _attribute_columns(request))]
    excluded = non_feature_columns(block.table.schema) | dict.fromkeys(labels, "")
    candidates = column_names.match_excluding(request.features or ["*"], excluded)[0]
    if len(candidates) != 1 or candidates[0] in name_columns:
        raise InputError(
            "With --pairs and a threshold, give the one column of the pairs' values as --features."
        )
    return [*name_columns, candidates[0]]


def _without_padding(block: Block, columns: list[str]) -> Block:
    """Return the block without the padding lines (id −1) of a nearest-neighbour search."""
    is_padding = find_padding(block, columns)
    if not is_padding.any():
        return block
    return replace(block, table=cells.without_views(block.table).filter(~is_padding))


def _read_distances(
    request: DedupRequest, block: Block, columns: list[str], faults: Faults
) -> Floats:
    """Return each line's value such that smaller means closer, and add bad values to `faults`."""
    if not has_threshold(request):
        return np.zeros(len(block))
    if request.similarity is None:
        return read_numbers(block, columns[2], faults, 0.0)
    return -read_numbers(block, columns[2], faults, -MAX_MAGNITUDE)


def _distinct_rows(
    request: DedupRequest, lines: pa.Table, attributes: list[str]
) -> tuple[pa.Table, Ints]:
    """Return the table of distinct names with their attributes, and each line's two positions."""
    first, second = map(cells.to_plain_array, lines.columns[:2])
    if first.type != second.type:
        first = cells.to_labels(first)
        second = cells.to_labels(second)

    # Interleave the two columns, so that names are numbered in reading order.
    reading_order = np.arange(2 * len(lines)).reshape(2, -1).T.reshape(-1)
    all_names = pa.concat_arrays([first, second]).take(reading_order)
    numbering = Numbering(cells.to_codes(all_names))
    names = all_names.take(numbering.first)
    ends = numbering.numbers.reshape(-1, 2)

    table = pa.table({request.id or lines.column_names[0]: names})
    for attribute in attributes:
        values = _attribute_by_name(request, lines, attribute, names, ends[:, 0])
        table = table.append_column(attribute, values)
    return table, ends


def _attribute_by_name(
    request: DedupRequest, lines: pa.Table, attribute: str, names: pa.Array, first_ends: Ints
) -> pa.Array:
    """Return each name's value of an attribute, from the lines that have the name in column A.

    `first_ends` has, for each line, the position of its name A among the `names`.
    """
    line_of_name = np.full(len(names), -1)
    line_of_name[first_ends] = np.arange(len(lines))
    column = cells.to_plain_array(lines[attribute])
    codes = cells.to_codes(column)

    without_value = np.flatnonzero(line_of_name < 0)
    with_several_values = first_ends[codes != codes[line_of_name[first_ends]]]
    faulty = np.append(without_value, with_several_values)
    if len(faulty):
        is_preference = attribute.casefold() == str(request.prefer).casefold()
        option = flag("prefer" if is_preference else "within")
        raise InputError(
            f"For {option}, {quoted(names[faulty[0]].as_py())} needs one value of {attribute!r}, "
            "in the lines that name it first. Or give the rows' own table as --reference."
        )
    return column.take(line_of_name)
