"""Reads the *head* of a text file: its first lines, from which its dialect is detected."""

import csv
import io
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from .plan import InputFile
from .quotes import escape_literal_quotes, line_end
from .streams import MAX_RECORD_BYTES, read_utf8, record_too_long_error, reporting_decode_errors

# How much of a file is examined. More is more reliable, but slower for an input of many files.
SAMPLE_RECORDS = 100
_MIN_HEAD_BYTES = 2**16
_LONG_HEAD_BYTES = 2**20  # beyond this size, `_MIN_LINES_OF_LONG_HEAD` lines are enough
_MIN_LINES_OF_LONG_HEAD = 4

BYTE_ORDER_MARK = "\ufeff"


class HeadRecord(NamedTuple):
    """A record of delimited text, with the offset after it in characters of the head."""

    cells: list[str]
    end: int


def read_opening(file: InputFile) -> str:
    """Return the first characters of a text file, without those that cannot be decoded."""
    return next(read_utf8(file, _MIN_HEAD_BYTES), b"").decode(errors="ignore")


def read_head(file: InputFile) -> str:
    """Return enough whole lines from the start of a text file to tell its dialect.

    Raises:
        InputError: If one of those lines is too long.
    """
    head = bytearray()
    lines = 0
    whole_lines_end = 0
    for piece in read_utf8(file, _MIN_HEAD_BYTES):
        line_breaks = max(piece.count(b"\n"), piece.count(b"\r"))
        if line_breaks:
            whole_lines_end = len(head) + line_end(piece)
        lines += line_breaks
        head += piece

        has_many_lines = lines > SAMPLE_RECORDS and len(head) >= _MIN_HEAD_BYTES
        has_long_lines = lines >= _MIN_LINES_OF_LONG_HEAD and len(head) > _LONG_HEAD_BYTES
        if has_many_lines or has_long_lines:
            del head[whole_lines_end:]
            break
        if len(head) - whole_lines_end > MAX_RECORD_BYTES:
            raise record_too_long_error(file)

    with reporting_decode_errors(file):
        return head.decode().removeprefix(BYTE_ORDER_MARK)


def head_records(head: str, delimiter: str, first_line: int = 1) -> Iterator[HeadRecord]:
    """Yield the records that are not blank, from the line with the number `first_line` on."""
    csv.field_size_limit(max(csv.field_size_limit(), 8 * MAX_RECORD_BYTES))
    stream = io.StringIO(head, newline="")
    stream.seek(line_offset(head, first_line - 1))
    lines: Iterator[str] = iter(stream.readline, "")
    if delimiter == "\t":
        lines = _with_literal_quotes_escaped(lines, head[stream.tell() :])
    for cells in csv.reader(lines, delimiter=delimiter):
        if any(cell.strip() for cell in cells):
            yield HeadRecord(cells, stream.tell())


def _with_literal_quotes_escaped(lines: Iterator[str], text: str) -> Iterator[str]:
    """Return the lines of a text so that no quote spans two, if all have equally many tabs."""
    widths = {line.count("\t") + 1 for line in head_lines(text) if line.strip()}
    if len(widths) != 1 or widths == {1}:
        return lines
    (width,) = widths
    return (escape_literal_quotes(line.encode(), width).decode() for line in lines)


def head_lines(head: str) -> Iterator[str]:
    """Return an iterator over the lines, each with its line break."""
    return io.StringIO(head, newline="")


def line_offset(head: str, line_count: int) -> int:
    """Return the offset in characters after the first `line_count` lines."""
    return sum(len(line) for line in islice(head_lines(head), line_count))
