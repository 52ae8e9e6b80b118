"""Helpers for reading a table in memory, which selection and deduplication share."""

from collections.abc import Mapping
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice import HEAD_ROWS
from submod_core.data.inputs.bits import looks_like_hex
from submod_core.data.inputs.columns import SOLE_COLUMN
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.frames import columns_by_name, plain_data
from submod_core.data.inputs.tables import Table
from submod_core.data.request.options import Option, OptionValues
from submod_core.data.request.side_tables import certified_tables
from submod_core.data.request.table_request import AnyRequest, TableRequest

# The start of a printed vector, such as "[0.5, 1]" or "array([[1, 2]])".
_PRINTED_VECTOR = r"^\s*(array\(|tensor\()?\[[\[\s]*([-+.0-9]|np\.)"


def read_table(table: Table, request: AnyRequest) -> tuple[Encoder[AnyRequest], Block, list[str]]:
    """Return a table's encoder, its rows as one block, and any notes on how it was read.

    The encoder converts blocks of this table to numeric arrays. If the last row holds the column
    totals, as is common in spreadsheets, it is left out and a note says so.
    """
    rows, notes = table.without_total(table.block_for(request), request)
    return Encoder(request, rows), rows, notes


def with_default_text(data: Any, options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the options with `text` set, if the data is a bare list of texts and none is named.

    Strings that spell numbers, vectors or hashes are features, and not texts.
    """
    names_column = any(options.get(name) for name in ("features", "items", "pairs", "text"))
    if names_column or options.get("metric") in ("hamming", "precomputed", "haversine"):
        return options
    columns = columns_by_name(plain_data(data))
    if list(columns) != [SOLE_COLUMN] or getattr(columns[SOLE_COLUMN], "ndim", 1) != 1:
        return options

    first_cells = (
        cell.as_py() if isinstance(cell, pa.Scalar) else cell
        for cell in islice(columns[SOLE_COLUMN], HEAD_ROWS)
    )
    strings = pa.array([cell for cell in first_cells if isinstance(cell, str)], pa.string())
    is_number = np.isfinite(cells.to_numbers(strings))
    is_vector = np.asarray(pc.match_substring_regex(strings, _PRINTED_VECTOR))
    if not len(strings) or (is_number | is_vector).mean() > 0.5 or looks_like_hex(strings):
        return options
    return {**options, "text": SOLE_COLUMN}


def read_ids(table: Table, encoder: Encoder[TableRequest], rows: Ints) -> pa.Array | None:
    """Return the ids of the rows at these positions, or None if the table has no id column."""
    name = encoder.request.id
    if not name:
        return None
    return cells.to_plain_array(table.to_arrow([name])[name]).take(rows)


def get_side_tables(request: OptionValues, declared: Mapping[str, Option]) -> dict[str, Any]:
    """Return a run's side tables by option name, with None for any that was not given.

    A side table is an input other than the main table, such as `reference`. The certificate keeps
    these tables so that `verify` can read them again.

    Args:
        request: The run's options.
        declared: The declarations of the options of `select` or of `dedup`.
    """
    return {name: request.options[name] for name in certified_tables(declared)}
