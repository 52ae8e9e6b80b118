"""Reads each row's set of items from --items, for coverage and the Jaccard metric.

The items may be written in any of these ways:

- as lists, or as text such as "a,b" or "['a', 'b']", which `printed_lists.py` splits;
- as a matrix, or as *fingerprints*, which are vectors of bits. The items are then the positions
  that are not zero;
- as maps from an item to an amount, with --amount;
- in several columns. Either their cells are items, or each column is an *indicator* of one item, as
  in one-hot encoding.

`_detect_format` infers the format from the table's first rows, and records it in the request's
findings. `_read_items` then reads every block in that format.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Floats, Ints, offsets_of
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import as_sets
from submod_core.base.rows.rows import Ragged
from submod_core.data.request.needs import MAX_MAGNITUDE, Column
from submod_core.data.request.options import required
from submod_core.data.request.table_request import AnyRequest, TableRequest

from . import cells
from .advice import HEAD_ROWS
from .advice.lists import find_other_separator
from .label_sets import item_columns, read_labels, read_union
from .printed_lists import MAX_RANGE_LENGTH, WHOLE_NUMBER, expand_ranges, find_ranges, split_items
from .readers import MATRIX_WIDTH, check_range, open_column, read_sparse, read_vectors

# The words in an indicator column. An empty cell counts as no.
_YES = "(?i)^(true|yes|y|x|t)$"
_NO = "(?i)^(false|no|n|f|-|na|n/a|)$"
# An entry of a fingerprint that is stored as a list.
_BIT = r"(?i)^([01](\.0*)?|true|false|)$"
# A cell that may be a printed set or tuple, or a list of tuples.
_HAS_SET_OR_TUPLE = r"(?s)^\s*(\[.*\(.*|.*[)}]\s*$)"


def items_column(name: str) -> Column:
    """Return the declaration of an encoded column with this name, which holds the --items."""
    return Column(name, _read_items, labels=("items",), detect_format=_detect_format)


def item_labels(request: TableRequest, block: Block) -> pa.Array:
    """Return the distinct items of a block as text, as far as its cells spell them out.

    The numbers inside a range such as 1-5 are not listed.
    """
    if request.found.are_indicators:
        return pa.array(request.found.item_columns, pa.large_string())

    labels = []
    for column in item_columns(request):
        _, items = read_labels(request, block, column)
        labels.append(cells.to_labels(items))
    return pc.unique(pa.concat_arrays(labels))


def _read_items(request: TableRequest, block: Block, faults: Faults) -> Ragged:
    """Return the codes of each row's distinct items, and with --amount their amounts."""
    if request.found.are_indicators:
        return _read_indicators(request, block, faults)
    if request.found.item_columns:
        return read_union(request, block, item_columns(request))

    name = required(request.items)
    if request.amount:
        return read_sparse(block, name, faults, low=0.0)

    with open_column(block, name) as column:
        if request.found.fingerprint:
            width, are_strings = request.found.fingerprint
            return _read_nonzero_positions(column, width, are_strings, name, faults)
        if _is_matrix(block, name) and cells.is_list(column.type):
            return _read_nonzero_positions(column, column.type.list_size, False, name, faults)

        faults.add_in_column(cells.is_truncated(column), name, cells.TRUNCATED_FAULT)
        offsets, items = split_items(column, request.item_separator)
        codes = cells.to_codes(items)
        if request.found.has_ranges:
            offsets, codes, is_too_long = expand_ranges(offsets, items, codes)
            fault = f"has a range of more than {MAX_RANGE_LENGTH:,} numbers"
            faults.add_in_column(is_too_long, name, fault)
        return as_sets(offsets, codes)


def _is_matrix(block: Block, name: str) -> bool:
    return MATRIX_WIDTH in (block.table.schema.field(name).metadata or {})


def _read_nonzero_positions(
    column: pa.Array, width: int, are_strings: bool, name: str, faults: Faults
) -> Ragged:
    """Read a column of vectors or bit strings, and return the positions that are not zero."""
    matrix = read_vectors(column, width, name, faults, are_bits=are_strings)
    check_range(matrix, name, faults, low=-MAX_MAGNITUDE)
    rows, positions = np.nonzero(matrix)
    offsets = np.searchsorted(rows, np.arange(len(column) + 1))
    return Ragged(offsets, positions.copy())  # a contiguous copy


def _read_indicators(request: TableRequest, block: Block, faults: Faults) -> Ragged:
    """Return for each row the codes of the names of the columns that say yes."""
    names = request.found.item_columns
    rows_by_column: list[Ints] = []
    codes_by_column: list[Ints] = []
    for name, name_code in zip(names, cells.codes_of(names), strict=True):
        with open_column(block, name) as column:
            counts = _indicator_counts(column)
        faults.add_in_column(~(counts >= 0), name, "is no count, and neither yes nor no")
        rows = np.flatnonzero(counts > 0)
        rows_by_column.append(rows)
        codes_by_column.append(np.full(len(rows), name_code))

    entry_rows = np.concatenate(rows_by_column)
    offsets = offsets_of(np.bincount(entry_rows, minlength=len(block)))
    by_row = np.argsort(entry_rows, kind="stable")
    return as_sets(offsets, np.concatenate(codes_by_column)[by_row])


def _indicator_counts(column: pa.Array) -> Floats:
    """Return each cell's number, with 1 for a yes, 0 for a no, and NaN for other text."""
    texts = pc.utf8_trim_whitespace(cells.to_labels(column))
    is_yes = np.asarray(pc.match_substring_regex(texts, _YES))
    is_no = np.asarray(pc.match_substring_regex(texts, _NO))
    return np.where(is_yes | is_no, is_yes, cells.to_numbers(texts))


def _detect_format(request: AnyRequest, head: Block) -> AnyRequest:
    """Return the request with findings on how the items are written, and a note on each guess."""
    name = required(request.items)
    if request.found.item_columns:
        return _detect_indicators(request, head)
    if _is_matrix(head, name):
        return request

    with open_column(head, name) as column:
        column = column.slice(0, HEAD_ROWS)
        # The user can turn off all guessing with `--item-separator ,`.
        if pa.types.is_map(column.type) or request.item_separator == ",":
            return request
        offsets, items = split_items(column, request.item_separator)
        labels = cells.to_labels(items)

    if not request.item_separator:
        fingerprint = _detect_fingerprint(name, column, labels, offsets)
        if fingerprint:
            width, _ = fingerprint
            return request.with_findings(fingerprint=fingerprint).with_guess(
                f"Column {name!r} is read as fingerprints of {width:,} bits, whose items are the "
                "bits that are set. If the cells are the items themselves, give --item-separator ,"
            )

    if cells.is_text(column.type):
        return _detect_text_format(request, column, labels)
    return request


def _detect_text_format(request: AnyRequest, column: pa.Array, labels: pa.Array) -> AnyRequest:
    """Look for printed sets, ranges and unusual separators in text, whose items are `labels`."""
    if pc.any(pc.match_substring_regex(column, _HAS_SET_OR_TUPLE)).as_py():
        # submod 0.2 did not recognize sets or tuples, and split such text at each comma.
        _, items_by_commas = split_items(column, ",")
        differs = not labels.equals(cells.to_labels(items_by_commas))
        request = request.with_findings(items_differ_from_0_2=differs)

    request = _detect_ranges(request, labels.filter(pc.not_equal(labels, "")))
    if request.item_separator:
        return request

    suspect = find_other_separator(labels.to_pylist(), len(column))
    if suspect is None:
        return request
    item, separator = suspect
    return request.with_guess(
        f"{quoted(item)} in column {request.items!r} counts as one item. If it lists several, give "
        f"--item-separator {separator!r}."
    )


def _detect_indicators(request: AnyRequest, head: Block) -> AnyRequest:
    """Decide whether several columns of --items are indicators, or hold the items themselves."""
    counts_by_column = []
    for name in request.found.item_columns:
        with open_column(head, name) as column:
            if cells.is_list(column.type):
                counts_by_column.append(np.array([np.nan]))
            else:
                counts_by_column.append(_indicator_counts(column.slice(0, HEAD_ROWS)))
    counts = np.concatenate(counts_by_column)

    are_indicators = False
    if (counts >= 0).mean() > 0.9:
        # Numbers above 1 may be counts or the items' own numbers. Only counts are often 0.
        are_indicators = bool(np.nanmax(counts) <= 1 or (counts == 0).mean() > 0.2)

    if are_indicators:
        guess = (
            "Each column of --items is read as one item, which a row holds unless its cell is "
            "empty, 0 or no."
        )
    else:
        guess = "The cells of the columns of --items are read as the items themselves."
    return request.with_findings(are_indicators=are_indicators).with_guess(guess)


def _detect_ranges(request: AnyRequest, items: pa.Array) -> AnyRequest:
    """Decide whether an item such as 1-5 is a range of numbers.

    It is read as one if all other items are whole numbers or ranges, and at least one is a whole
    number. If all items look like 1-5, they are more likely to be edges or codes.
    """
    range_positions = find_ranges(items).positions
    number_count = pc.sum(pc.match_substring_regex(items, WHOLE_NUMBER)).as_py() or 0
    if number_count + len(range_positions) < len(items) or not len(items):
        return request

    has_numbers = number_count > 0
    request = request.with_findings(has_ranges=has_numbers)
    if not len(range_positions):
        return request

    request = request.with_findings(items_differ_from_0_2=has_numbers)  # 0.2 did not expand ranges
    first_range = items[int(range_positions[0])].as_py()
    example = f"{quoted(first_range)} in column {request.items!r}"
    if has_numbers:
        return request.with_guess(
            f"{example} is read as a range of numbers. If it is one item, give --item-separator ,"
        )
    return request.with_guess(
        f"{example} counts as one item. It would be a range beside some single number."
    )


def _detect_fingerprint(
    name: str, column: pa.Array, labels: pa.Array, offsets: Ints
) -> tuple[int, bool] | None:
    """Detect cells that are strings or lists of 0 and 1, mostly of one length.

    Args:
        name: The column's name, for error messages.
        column: Its first cells.
        labels: The items that `split_items` finds in those, as text.
        offsets: Where each cell's items start.

    Returns:
        The number of bits and whether the cells are strings, or None if they are not fingerprints.

    Raises:
        InputError: The cells look like bit strings that were once read as numbers.
    """
    string_length = cells.bit_string_width(column)
    if string_length:
        return string_length, True

    lengths = np.diff(offsets)
    if lengths.max(initial=0) <= 1:
        has_only_binary_digits = pc.all(pc.match_substring_regex(labels, "^[01]*$")).as_py()
        if has_only_binary_digits and pc.max(pc.utf8_length(labels)).as_py() > 3:
            raise InputError(
                f"Column {name!r} may hold bit strings that have lost their leading zeros. Read "
                "them as text of one length, or give --item-separator , if they are items."
            )
        return None

    usual_length = int(np.bincount(lengths).argmax())
    are_bits = pc.all(pc.match_substring_regex(labels, _BIT)).as_py()
    return (usual_length, False) if are_bits and usual_length > 2 else None
