"""Decides which quotes in delimited text enclose a cell, and which are part of a cell's text.

In CSV, a quote at the start of a cell opens a quoted cell, which may hold delimiters and line
breaks. Tab-separated files and plain text are often written with no quoting at all, and a cell in
them may simply start with a quote. Such a *literal* quote must not swallow the lines after it.

In tab-separated text, each quote at the start of a cell is judged by the text after it, so that the
result does not depend on where a file is split. The quote is literal if:

- no closing quote follows;
- the closing quote is not at the end of a cell, as in `"Green" hill`; or
- the cell would span lines that each have all the tabs of a row.

A file of one column has no tabs to judge by, so `is_quoted_column` decides for the whole file.
"""

import re

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Ints
from submod_core.base.kernels.compiling import inlined_kernel, kernel

_QUOTE = ord('"')
_TAB = ord("\t")
_SPACE = ord(" ")
_LINE_FEED = ord("\n")
_CARRIAGE_RETURN = ord("\r")

# A quote is literal once this many complete rows have followed it, even if one closes it later.
_ROWS_THAT_SETTLE_A_QUOTE = 20
# What `_closing_quote` returns in place of a position.
_LITERAL = -1
_UNDECIDED = -2

_UNQUOTED_CELL = re.compile(rb"[^\t\r\n]*")
_QUOTED_LINES = re.compile(r'(?<![^\r\n])"(?:[^"]++|"")*+" *+(?![^\r\n])')
_UNCLOSED_LAST_CELL = re.compile(r'(?<![^\r\n])"(?:[^"]++|"")*+\Z')


def is_quoted_column(head: str) -> bool:
    """Return whether the first lines of a one-column file have quotes, and all as CSV has them."""
    unquoted_lines, quoted_count = _QUOTED_LINES.subn("", head)
    unquoted_lines = _UNCLOSED_LAST_CELL.sub("", unquoted_lines)  # the head may end within a cell
    return quoted_count > 0 and '"' not in unquoted_lines


def line_end(text: bytes) -> int:
    """Return the offset after the last line break, or 0 if there is none."""
    return max(text.rfind(b"\n"), text.rfind(b"\r")) + 1


def csv_record_end(text: bytes, delimiter: str) -> tuple[int, bool]:
    """Return where the last whole record of CSV ends, and whether the text ends inside quotes."""
    if b'"' not in text:
        return line_end(text), False
    return _last_record_end(np.frombuffer(text, np.uint8), ord(delimiter))


def tsv_record_end(text: bytes, width: int) -> tuple[int, bool]:
    """Return where the last whole record ends, and whether a quote after it is still undecided.

    `text` is tab-separated, and has `width` cells in a row.
    """
    end = line_end(text)
    if b'"' not in text:
        return end, False
    decided_end, _ = _scan_tsv(np.frombuffer(text, np.uint8, end), width, False)
    return decided_end, decided_end < end


def escape_literal_quotes(text: bytes, width: int) -> bytes:
    """Return tab-separated records in which each cell with a literal first quote is quoted.

    A CSV parser then reads those cells as they were typed. A row has `width` cells.
    """
    if b'"' not in text:
        return text
    _, literal_quotes = _scan_tsv(np.frombuffer(text, np.uint8), width, True)

    pieces = []
    position = 0
    for start in literal_quotes.tolist():
        cell = _UNQUOTED_CELL.match(text, start)
        assert cell is not None
        pieces += [text[position:start], b'"', cell[0].replace(b'"', b'""'), b'"']
        position = cell.end()
    pieces.append(text[position:])
    return b"".join(pieces)


@kernel
def _last_record_end(text: NDArray[np.uint8], delimiter: int) -> tuple[int, bool]:
    """Return the offset after the last line break outside quotes, and whether quotes are open.

    As in Arrow's CSV reader, a quote opens a quoted cell only at the start of a cell.
    """
    end = 0
    in_quotes = False
    quote_may_open = True
    for position in range(len(text)):
        byte = text[position]
        if in_quotes:
            in_quotes = byte != _QUOTE
            quote_may_open = True  # a doubled quote closes the cell, and opens it again
        elif byte == _QUOTE:
            in_quotes = quote_may_open
        else:
            is_line_break = _is_line_break(byte)
            quote_may_open = is_line_break or byte == delimiter
            if is_line_break:
                end = position + 1
    return end, in_quotes


@kernel
def _scan_tsv(text: NDArray[np.uint8], width: int, is_complete: bool) -> tuple[int, Ints]:
    """Return the offset after the last decided record, and the positions of the literal quotes.

    Args:
        text: Whole lines of tab-separated text.
        width: The number of cells in a row.
        is_complete: Whether no more text follows. If more may, the scan stops at the first quote
            that depends on it.
    """
    literal_quotes = np.empty(len(text) // 2 + 1, np.int64)
    count = 0
    end = 0
    column = 0
    is_cell_start = True
    position = 0
    while position < len(text):
        byte = text[position]
        if byte == _QUOTE and is_cell_start:
            closing = _closing_quote(text, position, column, width)
            if closing >= 0:
                position = closing
            elif closing == _LITERAL or is_complete:
                literal_quotes[count] = position
                count += 1
            else:
                break
        elif byte == _TAB:
            column += 1
        elif _is_line_break(byte):
            column = 0
            end = position + 1
        is_cell_start = byte == _TAB or _is_line_break(byte)
        position += 1
    return end, literal_quotes[:count]


@inlined_kernel
def _closing_quote(text: NDArray[np.uint8], opening: int, column: int, width: int) -> int:
    """Return the position of the quote that closes a cell, or else `_LITERAL` or `_UNDECIDED`.

    Args:
        text: Whole lines of tab-separated text.
        opening: The position of the quote with which the cell starts.
        column: The cell's position in its row, from 0.
        width: The number of cells in a row.
    """
    tabs = column  # in the current line
    lines = 0
    are_rows = True  # whether every line so far could be a row of its own
    position = opening + 1
    while position < len(text):
        byte = text[position]
        if byte == _QUOTE:
            if position + 1 == len(text) or text[position + 1] != _QUOTE:
                break
            position += 1  # a doubled quote stands for one
        elif byte == _TAB:
            tabs += 1
            if _is_line_break(text[position - 1]):  # more likely indented text than an empty cell
                are_rows = False
        elif _is_line_break(byte) and not _is_line_break(text[position - 1]):
            are_rows = are_rows and tabs == width - 1
            tabs = 0
            lines += 1
            if are_rows and lines > _ROWS_THAT_SETTLE_A_QUOTE:
                return _LITERAL
        position += 1

    if position == len(text):
        return _UNDECIDED
    if not _is_cell_end(text, position + 1):
        return _LITERAL
    if lines and are_rows and tabs + _tabs_to_line_end(text, position) == width - 1:
        return _LITERAL
    return position


@inlined_kernel
def _is_cell_end(text: NDArray[np.uint8], position: int) -> bool:
    """Return whether only spaces lie between a position and the next tab or line break."""
    while position < len(text) and text[position] == _SPACE:
        position += 1
    return position == len(text) or text[position] == _TAB or _is_line_break(text[position])


@inlined_kernel
def _tabs_to_line_end(text: NDArray[np.uint8], position: int) -> int:
    tabs = 0
    while position < len(text) and not _is_line_break(text[position]):
        if text[position] == _TAB:
            tabs += 1
        position += 1
    return tabs


@inlined_kernel
def _is_line_break(byte: int) -> bool:
    return (byte == _LINE_FEED) | (byte == _CARRIAGE_RETURN)  # `in` is slower in compiled code
