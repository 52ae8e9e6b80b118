"""Rewrites text that has no delimiter as tab-separated text, which is then read like any other.

Two layouts are known:

- *Aligned* columns are separated by runs of spaces or tabs.
- A *PHYLIP* distance matrix has the number of rows on its first line. Each row is a name followed
  by distances, and may be wrapped over several lines. The matrix is square, or the upper or lower
  triangle with or without the diagonal.

`streams.py` applies the rewriting as it reads a file whose dialect names a layout.
"""

import codecs
import re
from collections.abc import Iterable, Iterator

import numpy as np

from submod_core.base.errors import InputError
from submod_core.data.inputs.cells import NUMBER

# The values of `Dialect.layout`.
ALIGNED = "aligned"
PHYLIP = "phylip"

PHYLIP_ID = "id"  # the name given to the column of row names
_PHYLIP_COUNT = re.compile(r"\s*+[0-9]{1,9}[ \t]*+[\r\n]", re.ASCII)
_PHYLIP_LINES_CHECKED = 20  # enough to tell the layout from a column of numbers or words

_BLANKS_AT_LINE_ENDS = re.compile(rb"(?m)^[ \t]+|(?<![ \t])[ \t]++(?=\r?$)")
_BLANKS = re.compile(rb"[ \t]+")
_QUOTED = re.compile(rb'("[^"\n]*")')


def blanks_to_tabs(pieces: Iterable[bytes], max_line_bytes: int) -> Iterator[bytes]:
    """Yield aligned text with one tab for each run of blanks between cells, except within quotes.

    Args:
        pieces: The text, cut anywhere.
        max_line_bytes: The length beyond which an incomplete line is yielded and not buffered.
    """
    unfinished_line = b""
    for piece in pieces:
        text = unfinished_line + piece
        is_too_long = len(unfinished_line) > max_line_bytes
        end = len(text) if is_too_long else text.rfind(b"\n") + 1
        yield _rewrite_lines(text[:end])
        unfinished_line = text[end:]
    yield _rewrite_lines(unfinished_line)


def _rewrite_lines(lines: bytes) -> bytes:
    stripped = _BLANKS_AT_LINE_ENDS.sub(b"", lines.removeprefix(codecs.BOM_UTF8))
    segments = _QUOTED.split(stripped)  # unquoted and quoted text in turn
    segments[::2] = [_BLANKS.sub(b"\t", segment) for segment in segments[::2]]
    return b"".join(segments)


def is_phylip(head: str) -> bool:
    """Return whether a text starts with a count, and then lines of a name followed by numbers."""
    if not _PHYLIP_COUNT.match(head):
        return False
    rows = head.strip().splitlines()[1:_PHYLIP_LINES_CHECKED]
    distances = [cell for row in rows for cell in row.split()[1:]]
    return bool(distances) and all(re.match(NUMBER, cell) for cell in distances)


def phylip_to_tabs(text: bytes, file_name: str) -> Iterator[bytes]:
    """Yield a PHYLIP matrix as tab-separated lines: a header, and then the full square matrix.

    A triangle is mirrored, and a missing diagonal becomes 0.

    Raises:
        InputError: If the number of cells fits neither a square nor a triangle.
    """
    count, *cells = text.removeprefix(codecs.BOM_UTF8).split()
    size = int(count)
    # The first row of a lower triangle has a name and at most one distance.
    is_upper = len(text.strip().splitlines()[1].split()) > 2
    column_ranges = _phylip_column_ranges(size, len(cells) - size, is_upper)
    if column_ranges is None:
        raise InputError(
            f"{file_name} starts as a PHYLIP matrix of {size:,} rows, but has no such square or "
            "triangle. Names must be without spaces."
        )

    matrix = np.full((size, size), None)
    names = []
    position = 0
    for row, (start, stop) in enumerate(column_ranges):
        names.append(b'"' + cells[position].replace(b'"', b'""') + b'"')
        row_end = position + 1 + stop - start
        matrix[row, start:stop] = cells[position + 1 : row_end]
        position = row_end
    matrix = np.where(np.equal(matrix, None), matrix.T, matrix)  # type: ignore[call-overload]

    yield b"\t".join([PHYLIP_ID.encode(), *names]) + b"\n"
    for name, distances in zip(names, matrix, strict=True):
        yield b"\t".join([name, *(cell or b"0" for cell in distances)]) + b"\n"


def _phylip_column_ranges(
    size: int, distance_count: int, is_upper: bool
) -> list[tuple[int, int]] | None:
    """Return the [start, stop) of the columns that each row lists, or None if no shape fits.

    Args:
        size: The number of rows.
        distance_count: The number of distances in the file, which determines the matrix's shape.
        is_upper: Whether a triangle is the upper one.
    """
    rows = range(size)
    off_diagonal_count = size * (size - 1) // 2
    if distance_count == off_diagonal_count + size:
        return [(row, size) if is_upper else (0, row + 1) for row in rows]
    if distance_count == off_diagonal_count:
        return [(row + 1, size) if is_upper else (0, row) for row in rows]
    if distance_count == size * size:
        return [(0, size) for _ in rows]
    return None
