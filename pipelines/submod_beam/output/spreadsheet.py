"""Formats selection.csv so that a spreadsheet shows each cell as it is, and runs none as a formula.

The dialect is RFC 4180 in UTF-8. A text cell that would start a formula gets an apostrophe in
front, which guards against CSV injection. The HTML reports format their table cells with
`text_columns` too, but without that escaping.
"""

import codecs
import json
import re
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.data.inputs.cells import flatten_lists, is_list, text_buffers

from ..reading.formula_escapes import escape_formula

_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_STRING_TYPE = pa.large_string()  # its 64-bit offsets allow more than 2 GB in a column


def csv_header(names: list[str], all_ascii: bool) -> bytes:
    """Return the header line, preceded by a byte-order mark unless the whole file is ASCII."""
    line = bytes(_concatenated(_join_cells([_escaped_cells([name]) for name in names])))
    # Without a byte-order mark, Excel would decode the file with a legacy code page.
    return line if all_ascii else codecs.BOM_UTF8 + line


def csv_rows(table: pa.Table) -> Any:
    """Return the CSV lines of a table's rows in UTF-8, as a bytes-like object."""
    if not len(table):
        return b""
    return _concatenated(_format_lines(table))


def longest_line_bytes(table: pa.Table) -> int:
    """Return the length of the longest of the lines that `csv_rows` gives for a table."""
    if not len(table):
        return 0
    return int(pc.max(pc.binary_length(_format_lines(table))).as_py())


def _format_lines(table: pa.Table) -> pa.Array:
    return _join_cells([_format_column(table, index) for index in range(table.num_columns)])


def is_ascii(table: pa.Table) -> bool:
    """Return whether a table's column names and cells are all ASCII as text."""
    non_numeric = [
        index
        for index, column_type in enumerate(table.schema.types)
        if not (_is_numeric(column_type) or _is_vector(column_type))
    ]
    texts = chain(table.column_names, *text_columns(table.select(non_numeric)))
    return all(text.isascii() for text in texts)


def text_columns(table: pa.Table) -> list[list[str]]:
    """Return the text of every cell as a list for each column, without quoting or escaping."""
    columns = []
    for column in table.columns:
        if column.type == pa.float32() or pa.types.is_temporal(column.type):
            column = column.cast(pa.string())  # Python would add digits, or drop nanoseconds
        columns.append([_value_to_text(value) for value in column.to_pylist()])
    return columns


def _value_to_text(value: Any) -> str:
    """Return a value as text: empty for null, JSON for a list or dict, and hex for bytes."""
    if value is None:
        return ""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)


def _is_numeric(column_type: pa.DataType) -> bool:
    return bool(pa.types.is_integer(column_type) or pa.types.is_floating(column_type))


def _is_vector(column_type: pa.DataType) -> bool:
    return is_list(column_type) and _is_numeric(column_type.value_type)


def _format_column(table: pa.Table, index: int) -> pa.Array:
    """Return the cells of column `index` as they appear in the CSV file.

    Numbers make up most of a large selection, so Arrow formats them, which is faster than Python.
    """
    column = table.column(index).combine_chunks()
    if _is_vector(column.type):
        return _format_vectors(column)

    if _is_numeric(column.type):
        cells = _format_numbers(column)
        # A spreadsheet reads "-inf" as a formula, so such a column is escaped as text below.
        has_negative_infinity = pc.any(pc.equal(cells, "-inf")).as_py()
        if not has_negative_infinity:
            if column.type == pa.float64():  # add ".0", so that readers do not infer integers
                is_whole = pc.ascii_is_decimal(pc.ascii_ltrim(cells, "-"))
                cells = pc.if_else(is_whole, _concat(cells, ".0"), cells)
            return cells.fill_null("")

    texts = text_columns(table.select([index]))[0]
    return _escaped_cells(texts)


def _format_vectors(column: pa.Array) -> pa.Array:
    """Return each list of numbers as a quoted JSON array, and a null as an empty cell."""
    offsets, entries = flatten_lists(column)
    lists = pa.LargeListArray.from_arrays(offsets, _format_numbers(entries).fill_null("null"))
    cells = _concat('"[', pc.binary_join(lists, pa.scalar(", ", _STRING_TYPE)), ']"')
    return pc.if_else(column.is_null(), "", cells) if column.null_count else cells


def _format_numbers(numbers: pa.Array) -> pa.Array:
    """Return numbers as the shortest text that reads back the same."""
    if numbers.type == pa.float16():
        numbers = numbers.cast(pa.float32())
    return numbers.cast(_STRING_TYPE)


def _escaped_cells(texts: list[str]) -> pa.Array:
    return pa.array([_escape(text) for text in texts], _STRING_TYPE)


def _escape(text: str) -> str:
    """Return a text as a CSV cell that starts no formula, in quotes if it needs them."""
    text = escape_formula(text)
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _concat(*operands: Any, separator: str = "") -> pa.Array:
    """Join text columns and constant strings, row by row."""
    arguments = [
        pa.scalar(operand, _STRING_TYPE) if isinstance(operand, str) else operand
        for operand in (*operands, separator)
    ]
    return pc.binary_join_element_wise(*arguments)  # its last argument is the separator


def _join_cells(columns: list[pa.Array]) -> pa.Array:
    """Return a line for each row of these formatted columns."""
    if len(columns) == 1:  # an empty cell would give a blank line, which readers skip
        columns = [pc.if_else(pc.equal(columns[0], ""), '""', columns[0])]
    return _concat(_concat(*columns, separator=","), "\r\n")


def _concatenated(lines: pa.Array) -> Any:
    """Return the lines one after another, as a bytes-like object."""
    # Arrow stores the strings back to back, so its data buffer already holds the file's content.
    offsets, text = text_buffers(lines)
    return text[offsets[0] : offsets[-1]].data
