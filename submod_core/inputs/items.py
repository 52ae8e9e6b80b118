"""Reads a column whose cells are sets: of items, or of the bits of a fingerprint."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from ..request.needs import LARGEST, Column
from ..request.request import Request
from ..rows.block import Block, Faults
from ..rows.codes import as_sets
from ..rows.rows import Ragged
from . import cells
from .advice import HEAD_ROWS
from .readers import MATRIX_WIDTH, check_range, read_vectors, reading


def items_column(name: str) -> Column:
    """The encoded column of this name, from --items."""
    return Column(name, _read_items, labels=("items",), learn=_learn_fingerprints)


def _read_items(request: Request, block: Block, faults: Faults) -> Ragged:
    """The items of a matrix's row are its non-zero columns."""
    name = request.items
    with reading(block, name) as column:
        is_matrix = MATRIX_WIDTH in (block.table.schema.field(name).metadata or {})
        bits = request.options.get("fingerprint")
        if bits or (is_matrix and cells.is_list(column.type)):
            width, are_strings = bits or (column.type.list_size, False)
            matrix = read_vectors(column, width, name, faults, are_strings)
            check_range(matrix, name, faults, -LARGEST)
            rows, columns = np.nonzero(matrix)
            return Ragged(np.searchsorted(rows, np.arange(len(block) + 1)), columns.copy())
        faults.in_column(cells.cut_short(column), name, cells.CUT_SHORT)
        offsets, items = cells.split_items(column, request.item_separator)
        return as_sets(offsets, cells.codes(items))


def _learn_fingerprints(request: Request, head: Block) -> Request:
    """Strings or lists of 0 and 1 of one length are fingerprints: their items are the set bits."""
    name = request.items
    if request.item_separator or MATRIX_WIDTH in (head.table.schema.field(name).metadata or {}):
        return request
    with reading(head, name) as column:
        column = column.slice(0, HEAD_ROWS)
        if pa.types.is_map(column.type):
            return request
        offsets, items = cells.split_items(column, None)
        labels, lengths = cells.labels(items), np.diff(offsets)
    width, are_strings = cells.bit_width(column), True
    if not width and lengths.max(initial=0) <= 1:
        if (
            pc.all(pc.match_substring_regex(labels, "^[01]*$")).as_py()
            and pc.max(pc.utf8_length(labels)).as_py() > 3
        ):
            raise InputError(
                f"Column {name!r} may hold bit strings that have lost their leading zeros. Read "
                "them as text of one length, or give --item-separator , if they are items."
            )
    elif not width:
        usual, are_strings = int(np.bincount(lengths).argmax()), False
        is_binary = pc.all(
            pc.match_substring_regex(labels, r"(?i)^([01](\.0*)?|true|false|)$")
        ).as_py()
        width = usual if is_binary and usual > 2 else None
    if not width:
        return request
    return request.with_options(fingerprint=(width, are_strings)).guessing(
        f"Column {name!r} is read as fingerprints of {width:,} bits, whose items are the bits that "
        "are set. If the cells are the items themselves, give --item-separator ,"
    )
