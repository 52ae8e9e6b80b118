"""Detects the dialect of delimited text whose columns the user names with --column-names.

The rows start below --header-line if that is given, and otherwise below any leading comments. The
delimiter is the one that gives the first rows as many cells as there are names.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

from submod_core.base.errors import InputError

from ..settings import Settings
from .head import head_lines, head_records, line_offset, read_head
from .header import DELIMITERS, EXCEL_DELIMITER_HINT, is_number
from .layouts import ALIGNED
from .plan import InputFile
from .preamble import count_comment_lines

_CHECKED_RECORDS = 5
# A line that starts as a hashtag or a colour does, and so may be a row of data.
_MARK_WITHIN_CELL = re.compile(r"[#%][^\s#%]")


def apply_column_names(file: InputFile, head: str, settings: Settings) -> InputFile | None:
    """Return the file with the names of --column-names and its dialect, or None if it has no rows.

    Raises:
        InputError: If no delimiter fits the number of names, or if two do.
    """
    names = list(settings.column_names or ())
    file = replace(file, names=names)
    delimiters = settings.delimiter or DELIMITERS
    skipped_lines = settings.header_line or 0
    if hint := EXCEL_DELIMITER_HINT.match(head):
        delimiters = hint[1]
        skipped_lines = max(skipped_lines, 1)
    if not head[line_offset(head, skipped_lines) :].strip(delimiters + " \t\r\n"):
        return None

    fitted = _fit_delimiter(file, head, delimiters, skipped_lines)
    if fitted is None and not settings.delimiter:
        aligned = replace(file, dialect=replace(file.dialect, layout=ALIGNED, start=0))
        fitted = _fit_delimiter(aligned, read_head(aligned), "\t", skipped_lines)
    if fitted is None:
        raise InputError(
            f"The first lines of {file.name} do not have the {len(names)} cells of --column-names. "
            "If the rows start further down, give the line above them as --header-line."
        )
    return fitted


def _fit_delimiter(
    file: InputFile, head: str, delimiters: str, skipped_lines: int
) -> InputFile | None:
    """Return the file with the delimiter that fits its names, or None if none does.

    If `skipped_lines` is 0, leading comments are skipped.
    """
    width = len(file.names)
    # With one column, any line is a valid row, so that no comment can be told from data.
    comment_lines = count_comment_lines(head) if width > 1 and not skipped_lines else 0
    start = line_offset(head, skipped_lines or comment_lines)

    fitting = [mark for mark in delimiters if _fits(_first_rows(head[start:], mark), width)]
    if not fitting:
        return None
    delimiter = fitting[0]
    if width > 1 and len(fitting) > 1:
        raise InputError(
            f"{file.name} could be split at {delimiter!r} or at {fitting[1]!r}. Give --delimiter."
        )

    if comment_lines and _looks_like_rows(head[:start], head[start:], delimiter, width):
        start = 0
        file = file.with_note(
            f"starts with {head.lstrip()[0]!r}, and that line was read as data. If it is a "
            f"comment, give --header-line {comment_lines}."
        )
    start_byte = file.dialect.start + len(head[:start].encode())
    return replace(file, dialect=replace(file.dialect, delimiter=delimiter, start=start_byte))


def _first_rows(text: str, delimiter: str) -> list[list[str]]:
    return [record.cells for record in islice(head_records(text, delimiter), _CHECKED_RECORDS)]


def _fits(rows: Sequence[list[str]], width: int) -> bool:
    return bool(rows) and all(len(cells) == width for cells in rows)


def _looks_like_rows(comments: str, body: str, delimiter: str, width: int) -> bool:
    """Return whether leading lines that start with # or % have the shape of the rows below them."""
    if not all(_MARK_WITHIN_CELL.match(line) for line in head_lines(comments) if line.strip()):
        return False
    rows = _first_rows(comments, delimiter)
    if not _fits(rows, width):
        return False
    body_has_numbers = any(map(is_number, _first_rows(body, delimiter)[0]))
    return any(map(is_number, rows[0])) or not body_has_numbers
