"""Parses delimited text such as CSV, and converts its cells to numbers.

Every cell is first read as a string, so that an id such as 007 keeps its spelling, and no type
depends on how a file is split. From those strings:

- `clean_cells` parses the columns in which the problem needs numbers. It accepts a point or a comma
  as the decimal mark, which `detect_decimal_mark` chooses for each file, and thousands separators.
- `column_types` finds the narrowest type of each column, and `cast_columns` gives the output rows
  the types that hold for the whole input.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Ints
from submod_core.base.kernels.compiling import inlined_kernel, kernel
from submod_core.data.inputs.cells import is_bracketed, is_text, text_buffers

from .plan import InputFile
from .streams import not_encoded_error
from .workbook import UNCALCULATED

# The types of a column, from narrow to wide. Each can hold the cells of those before it.
TYPES = ("null", "int64", "double", "string")
_NULL, _INT64, _DOUBLE, _STRING = range(len(TYPES))

_ROWS_FOR_DECIMAL = 5_000  # the rows from which the decimal mark is detected; more would be slower
_LABEL_COLUMNS = 3  # the number of leading cells that are searched for a label such as "Total"
_MAX_INTEGER_DIGITS = 18  # as many as always fit in an int64
_THOUSANDS_ONLY = " \u00a0\u202f'’"  # the separators that are never a decimal mark

_SPACE = ord(" ")
_PLUS = ord("+")
_MINUS = ord("-")
_ZERO = ord("0")
_NINE = ord("9")
_LOWER_E = ord("e")
_LOWER_CASE_BIT = 0x20  # setting it makes an ASCII letter lower case


# Text into cells


def parse(file: InputFile, chunk: bytes) -> pa.Table:
    """Return the non-blank rows in a chunk of whole records, with every cell as a string.

    Raises:
        NotEncoded: If the chunk is not valid UTF-8.
        InputError: If a row has more or fewer cells than the header.
    """
    if not chunk.isascii():
        try:
            chunk.decode()
        except UnicodeError:
            raise not_encoded_error(file) from None

    table = _read_csv(file, chunk)
    if not pc.any(_is_blank(table.column(0))).as_py():  # usually one column rules out blank rows
        return table
    is_blank_row = reduce(pc.and_, map(_is_blank, table.columns))
    return table.filter(pc.invert(is_blank_row))


def _read_csv(file: InputFile, chunk: bytes) -> pa.Table:
    ragged_rows: list[Any] = []

    def handle_ragged_row(row: Any) -> str:
        is_blank = not row.text.replace(file.dialect.delimiter, "").strip()
        if is_blank:
            return "skip"
        ragged_rows.append(row)
        return "error"

    # Arrow would drop a byte-order mark at the very start, and needs at least one whole line.
    chunk = b"\n" + chunk + b"\n"
    try:
        return csv.read_csv(
            pa.BufferReader(chunk),
            csv.ReadOptions(column_names=file.names, use_threads=False, block_size=len(chunk) + 1),
            csv.ParseOptions(
                delimiter=file.dialect.delimiter,
                quote_char=False if file.dialect.is_plain_text else '"',
                newlines_in_values=True,
                invalid_row_handler=handle_ragged_row,
            ),
            csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(file.names, pa.large_string())
            ),
        )
    except pa.ArrowInvalid as error:
        if not ragged_rows:
            raise InputError(f"Cannot read {file.name}: {error}") from None
        row = ragged_rows[0]
        raise InputError(
            f"{file.name} has a line of {row.actual_columns} cells, where the header has "
            f"{len(file.names)}: {quoted(row.text)}. Fix it, or check --delimiter and "
            "--header-line."
        ) from None


def _is_blank(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.equal(pc.utf8_trim_whitespace(cells), "")


def last_row_labels(table: pa.Table) -> list[str]:
    """Return the first cells of the last row, where a row of totals has a label such as "Total"."""
    return [column[-1].as_py() for column in table.columns[:_LABEL_COLUMNS]]


# Cells into numbers


def clean_cells(file: InputFile, table: pa.Table, numeric: Sequence[str]) -> pa.Table:
    """Return the table with the `numeric` columns as floats, and other text trimmed of spaces.

    A numeric column stays text if a cell is not a number, so that the encoder can report it.

    Raises:
        InputError: If a number has the wrong decimal mark, or a workbook's formula has no result.
    """
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        if name not in file.constants:
            column = _clean_column(file, name, column, is_numeric=name in numeric)
        columns[name] = column
    return pa.table(columns)


def _clean_column(
    file: InputFile, name: str, cells: pa.ChunkedArray, is_numeric: bool
) -> pa.ChunkedArray:
    if file.dialect.sheet and pc.any(pc.equal(cells, UNCALCULATED)).as_py():
        raise InputError(
            f"{file.name}: the formulas in column {name!r} have no results, as they were never "
            "calculated. Open the file in a spreadsheet program, and save it."
        )
    if not is_text(cells.type):
        return cells
    if not is_numeric:
        return pc.utf8_trim_whitespace(cells)
    if file.dialect.decimal == ".":  # most such columns need nothing but Arrow's own fast cast
        return _try_cast_to_float(cells) or _parse_formatted_numbers(file, name, cells)
    return _parse_formatted_numbers(file, name, cells)


def _try_cast_to_float(cells: pa.ChunkedArray) -> pa.ChunkedArray | None:
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def _parse_formatted_numbers(file: InputFile, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Return cells such as "1 234,5" as floats, or as normalized text if any is not a number."""
    cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), "−", "-")
    if is_bracketed(cells):  # vectors such as [1, 2], which the encoder parses
        return cells

    decimal = file.dialect.decimal
    other_mark = _other_mark(decimal)
    cells = _remove_thousands_separators(cells, decimal, file.dialect.decimal_given)
    bad_cell = _first_match(cells, _decimal_pattern(other_mark))
    if bad_cell:
        raise InputError(
            f"{file.name}: column {name!r} has {quoted(bad_cell)}, but the file's decimal mark is "
            f"taken to be {decimal!r}. If {other_mark!r} sets off thousands, confirm that with "
            f"--decimal {decimal!r}. Otherwise use one decimal mark throughout."
        )

    if decimal == ",":
        cells = pc.replace_substring(cells, ",", ".")
    return _try_cast_to_float(cells) or cells


def _remove_thousands_separators(
    cells: pa.ChunkedArray, decimal: str, is_decimal_certain: bool
) -> pa.ChunkedArray:
    """Remove the separators from the cells in which they cannot be a decimal mark.

    With a decimal point, that holds for "1 500" and "1,500.0". It holds for "1,500" only if the
    decimal mark is certain.
    """
    other_mark = _other_mark(decimal)
    fraction = rf"([{decimal}][0-9]*)"
    optional_fraction = f"{fraction}?"
    after_other_mark = optional_fraction if is_decimal_certain else fraction
    pattern = (
        f"{_grouped_pattern(_THOUSANDS_ONLY)}{optional_fraction}$"
        f"|{_grouped_pattern(other_mark)}{after_other_mark}$"
    )

    is_grouped = pc.match_substring_regex(cells, pattern)
    if not pc.any(is_grouped).as_py():
        return cells
    ungrouped = pc.replace_substring_regex(cells, f"[{_THOUSANDS_ONLY}{other_mark}]", "")
    return pc.if_else(is_grouped, ungrouped, cells)


def _other_mark(mark: str) -> str:
    return "," if mark == "." else "."


def _grouped_pattern(separators: str) -> str:
    """Return a regex for a leading integer with one of `separators` between groups of 3 digits."""
    return rf"^[-+]?[1-9][0-9]{{0,2}}([{separators}][0-9]{{3}})+"


def _decimal_pattern(mark: str) -> str:
    """Return a regex for a cell that is a number with this decimal mark and no separators."""
    return rf"^[-+]?[0-9]*[{mark}][0-9]+([eE][-+]?[0-9]+)?$"


def _first_match(cells: pa.ChunkedArray, pattern: str) -> str | None:
    matches = cells.filter(pc.match_substring_regex(cells, pattern))
    return matches[0].as_py() if len(matches) else None


# The decimal mark


class _MarkEvidence(NamedTuple):
    """The evidence in a sample of cells that "." or "," is the decimal mark.

    The examples below are for the comma.
    """

    is_decimal: bool  # it must be a decimal mark in some cell, such as 1,5 or 1 234,567
    follows_other_mark: bool  # some cell has both marks, as in 1.234,5
    example: str | None  # the first cell in which it is the only mark, such as 1,500


def detect_decimal_mark(
    file: InputFile, head: pa.Table, numeric: Sequence[str], given: str | None
) -> InputFile:
    """Return the file with the decimal mark that its first rows show.

    Without evidence, that is a comma in a file delimited by semicolons, and otherwise a point.

    Args:
        file: A file of delimited text.
        head: Its first rows, as strings.
        numeric: The columns that hold numbers.
        given: The value of --decimal, which overrides the evidence.

    Raises:
        InputError: If the only evidence is numbers such as 1,500, which can be read in both ways.
    """
    if given:
        return replace(file, dialect=replace(file.dialect, decimal=given, decimal_given=True))

    chunks = [chunk for name in numeric for chunk in head[name][:_ROWS_FOR_DECIMAL].chunks]
    cells = pc.utf8_trim_whitespace(pa.chunked_array(chunks, pa.large_string()))
    evidence = {mark: _gather_evidence(cells, mark) for mark in ".,"}
    proven_marks = [mark for mark in evidence if evidence[mark].is_decimal]
    has_semicolons = file.dialect.delimiter == ";"

    if proven_marks:
        decimal = proven_marks[0]
    else:
        # 1.500 is ambiguous only if semicolons suggest a locale with a decimal comma.
        for mark in ".," if has_semicolons else ",":
            example = evidence[mark].example
            if example:
                raise InputError(
                    f"{file.name}: the mark in {quoted(example)} could be a decimal mark or set "
                    "off thousands. Name the decimal mark: --decimal . or --decimal ,"
                )
        decimal = "," if has_semicolons else "."

    # A cell with both marks, such as 1,234.5, shows how to read 1,500 too. A workbook is an
    # exception: its numeric cells always have a point, even if its text cells use a comma.
    has_both_marks = any(mark.follows_other_mark for mark in evidence.values())
    may_mix_marks = file.dialect.sheet and decimal == ","
    is_certain = has_both_marks and len(proven_marks) == 1 and not may_mix_marks
    return replace(file, dialect=replace(file.dialect, decimal=decimal, decimal_given=is_certain))


def _gather_evidence(cells: pa.ChunkedArray, mark: str) -> _MarkEvidence:
    other_mark = _other_mark(mark)
    fraction = rf"[{mark}][0-9]+$"
    follows_other_mark = _first_match(cells, _grouped_pattern(other_mark) + fraction)
    follows_separator = _first_match(
        cells, _grouped_pattern(other_mark + _THOUSANDS_ONLY) + fraction
    )

    with_mark = cells.filter(pc.match_substring_regex(cells, _decimal_pattern(mark)))
    may_be_thousands = pc.match_substring_regex(with_mark, _grouped_pattern(mark) + "$")
    cannot_be_thousands = pc.any(pc.invert(may_be_thousands)).as_py()
    return _MarkEvidence(
        is_decimal=bool(follows_separator or cannot_be_thousands),
        follows_other_mark=bool(follows_other_mark),
        example=with_mark[0].as_py() if len(with_mark) else None,
    )


# The types of the output's columns


@inlined_kernel
def _skip_digits(text: NDArray[np.uint8], position: int, end: int) -> int:
    """Return the first position from `position` on that holds no digit, or else `end`."""
    while position < end and _ZERO <= text[position] <= _NINE:
        position += 1
    return position


@inlined_kernel
def _cell_type(text: NDArray[np.uint8], position: int, end: int, decimal: int) -> int:
    """Return the index in `TYPES` of the trimmed, nonempty cell text[position:end]."""
    if text[position] == _MINUS:
        position += 1
    first_digit = position
    position = _skip_digits(text, position, end)

    # Codes such as 007 and very long ids stay text, as a number would not keep their digits.
    digits = position - first_digit
    if digits == 0 or digits > _MAX_INTEGER_DIGITS or (digits > 1 and text[first_digit] == _ZERO):
        return _STRING

    cell_type = _INT64
    if position < end and text[position] == decimal:
        cell_type = _DOUBLE
        position = _skip_digits(text, position + 1, end)

    # An exponent must have a sign, so a code such as 12e3 stays text too.
    if position + 2 < end and text[position] | _LOWER_CASE_BIT == _LOWER_E:
        sign = text[position + 1]
        if sign in (_PLUS, _MINUS):
            cell_type = _DOUBLE
            position = _skip_digits(text, position + 2, end)
    return cell_type if position == end else _STRING


@kernel
def _widest_type(offsets: Ints, text: NDArray[np.uint8], decimal: int) -> int:
    """Return the position in `TYPES` of the narrowest type that holds every cell.

    Args:
        offsets: Cell i is text[offsets[i]:offsets[i + 1]], as in an Arrow string array.
        text: The UTF-8 bytes of all cells.
        decimal: The byte of the decimal mark.
    """
    widest = _NULL
    for cell in range(len(offsets) - 1):
        start = offsets[cell]
        end = offsets[cell + 1]
        while start < end and text[start] == _SPACE:
            start += 1
        while start < end and text[end - 1] == _SPACE:
            end -= 1
        if start == end:
            continue

        widest = max(widest, _cell_type(text, start, end, decimal))
        if widest == _STRING:
            break
    return widest


def column_types(file: InputFile, table: pa.Table) -> dict[str, int]:
    """Return the narrowest type of each column of strings, as its position in `TYPES`."""
    decimal = ord(file.dialect.decimal)
    types = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        chunk_types = (
            _widest_type(*text_buffers(chunk), decimal) for chunk in column.chunks if len(chunk)
        )
        types[name] = max(chunk_types, default=_NULL)
    return types


def cast_columns(table: pa.Table, types: dict[str, str]) -> pa.Table:
    """Return the table with each column in the type that `types` names, by default as strings.

    An empty cell of a numeric column becomes null.
    """
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        type_name = types.get(name, "string")
        if pa.types.is_large_string(column.type):
            column = _cast_strings(column, type_name)
        elif pa.types.is_floating(column.type) and type_name == "int64":  # from `clean_cells`
            column = column.cast(type_name, safe=False)
        columns[name] = column
    return pa.table(columns)


def _cast_strings(cells: pa.ChunkedArray, type_name: str) -> pa.ChunkedArray:
    if type_name not in ("int64", "double"):
        return cells.cast(pa.string())
    cells = pc.replace_substring(pc.utf8_trim_whitespace(cells), ",", ".")
    return pc.if_else(pc.equal(cells, ""), None, cells).cast(type_name)


def use_decimal_points(table: pa.Table, types: dict[str, str]) -> pa.Table:
    """Return a table of strings with decimal commas replaced by points in "double" columns."""
    columns = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        is_double = types.get(name) == "double" and is_text(column.type)
        columns[name] = pc.replace_substring(column, ",", ".") if is_double else column
    return pa.table(columns)
