"""Reads a text file as UTF-8 bytes, in chunks that end where a record ends.

`read_utf8` hides how the text is stored: its compression, its character encoding, whether it is a
sheet of a workbook, and whether it lacks a delimiter. It yields *pieces*, which end anywhere.
`read_chunks` regroups pieces into *chunks* of whole records, which a `TextReader` can parse one at
a time. A record is one row of the table. It may span several lines, within a quoted cell.
"""

import codecs
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyarrow as pa

from submod_core.base.errors import InputError

from . import workbook
from .compression import read_decompressed
from .layouts import PHYLIP, blanks_to_tabs, phylip_to_tabs
from .plan import InputFile
from .versions import while_unchanged

# Without this limit, an unclosed quote would pull the rest of a file into memory.
MAX_RECORD_BYTES = 16 * 2**20
CHUNK_BYTES = 4 * 2**20  # the bytes that are parsed at a time; it trades overhead against memory
_LINE_SEARCH_BYTES = 2**16  # read at a time in the search for a split's first line break


class SplitInQuotes(Exception):
    """A split ends inside a quoted cell, so the next split began in the wrong place."""


class NotEncoded(InputError):
    """The text is not valid in the character encoding that was assumed for it."""


def not_encoded_error(file: InputFile) -> NotEncoded:
    """Return the error for a file that cannot be decoded in the encoding of its dialect."""
    return NotEncoded(
        f"{file.name} is not {file.dialect.encoding} text. Name its encoding, for example "
        "--encoding cp1252 for a file from Windows in Western Europe or the Americas."
    )


def record_too_long_error(file: InputFile) -> InputError:
    """Return the error for a file with a record of more than `MAX_RECORD_BYTES`."""
    return InputError(
        f"{file.name} has a line or a quoted cell of more than {MAX_RECORD_BYTES >> 20} MB, which "
        "is the limit. Look for an unclosed quote, or use Parquet."
    )


@contextmanager
def reporting_decode_errors(file: InputFile) -> Iterator[None]:
    """Turn a failure to decode the file into a `NotEncoded` error that names it."""
    try:
        yield
    except UnicodeError:
        raise not_encoded_error(file) from None


def read_utf8(file: InputFile, size: int | None = None) -> Iterator[bytes]:
    """Return the whole text as decompressed UTF-8, in pieces of about `size` bytes.

    Aligned columns and PHYLIP matrices are converted to tab-separated text. Text that is assumed to
    be UTF-8 already is not validated. `size` is `CHUNK_BYTES` by default.
    """
    size = size or CHUNK_BYTES
    if file.dialect.layout == PHYLIP:
        return phylip_to_tabs(b"".join(_transcode(file, size)), file.name)
    pieces = while_unchanged(file.entry, _transcode(file, size))
    return blanks_to_tabs(pieces, MAX_RECORD_BYTES) if file.dialect.layout else pieces


def _transcode(file: InputFile, size: int) -> Iterator[bytes]:
    """Yield the decompressed text of a file, or the CSV text of its sheet, as UTF-8."""
    if file.dialect.sheet is not None:
        text = workbook.sheet_as_csv(file.entry, file.dialect.sheet)
        for start in range(0, len(text), size):
            yield text[start : start + size]
        return

    encoding = file.dialect.encoding
    decoder = codecs.getincrementaldecoder(encoding)()
    with reporting_decode_errors(file):
        for piece in read_decompressed(file, size):
            yield piece if encoding == "utf-8" else decoder.decode(piece).encode()
        decoder.decode(b"", final=True)  # raises if the text ends within a character


def _read_after_header(file: InputFile) -> Iterator[bytes]:
    """Yield the text in pieces, starting at the first data row."""
    to_skip = file.dialect.start
    for piece in read_utf8(file):
        yield piece[to_skip:]
        to_skip = max(to_skip - len(piece), 0)


def _read_line_range(file: InputFile, start: int, stop: int) -> Iterator[bytes]:
    """Yield, in pieces, the lines of a seekable file that begin in the byte range [start, stop)."""
    with file.open() as raw:
        begin = _next_line_start(file, raw, start)
        end = _next_line_start(file, raw, stop)
    with file.open([(begin, end)]) as raw:
        raw.seek(begin)
        for position in range(begin, end, CHUNK_BYTES):
            yield raw.read(min(CHUNK_BYTES, end - position))


def _next_line_start(file: InputFile, raw: pa.NativeFile, offset: int) -> int:
    """Return the start of the first data line at or after `offset`, or else the file's size.

    Raises:
        SplitInQuotes: If no line feed is found nearby, so that the file must be read as one split.
    """
    if offset <= file.dialect.start or offset >= file.size:
        return min(max(offset, file.dialect.start), file.size)

    raw.seek(offset - 1)
    while piece := raw.read(_LINE_SEARCH_BYTES):
        if raw.tell() - offset >= 2 * MAX_RECORD_BYTES:
            # The lines may end in carriage returns only, which works within a single split.
            raise SplitInQuotes
        line_feed = piece.find(b"\n")
        if line_feed >= 0:
            piece_start = raw.tell() - len(piece)
            return int(piece_start + line_feed + 1)
    return file.size


def read_chunks(
    file: InputFile,
    start: int,
    stop: int,
    record_end: Callable[[bytes], tuple[int, bool]],
    may_end_in_quotes: bool = False,
) -> Iterator[bytes]:
    """Yield the records that begin between two byte offsets, in chunks of about `CHUNK_BYTES`.

    Args:
        file: A text file. If it is not seekable, the range must be the whole file.
        start: The start of the range.
        stop: The exclusive end of the range.
        record_end: Takes text, and returns the offset after its last whole record and whether the
            text ends inside quotes.
        may_end_in_quotes: Whether a quote that is never closed is left to the parser.

    Raises:
        SplitInQuotes: If the range ends inside a quoted cell, before the end of the file.
        InputError: If the file ends inside a quoted cell, or a record is too long.
    """
    if file.dialect.is_seekable:
        pieces = while_unchanged(file.entry, _read_line_range(file, start, stop))
    else:
        pieces = _read_after_header(file)

    records = b""
    unfinished = b""  # the text after the last whole record
    in_quotes = False
    for piece in pieces:
        text = unfinished + piece
        end, in_quotes = record_end(text)
        records += text[:end]
        unfinished = text[end:]

        # Wait for half a chunk, so that a small file is one chunk even without a final line break.
        # That matters because the decimal mark and the columns are inferred from the first chunk.
        if 2 * len(records) >= CHUNK_BYTES:
            yield records
            records = b""
        if len(unfinished) > MAX_RECORD_BYTES:
            raise record_too_long_error(file)

    if in_quotes and stop < file.size:
        raise SplitInQuotes
    if in_quotes and not may_end_in_quotes:
        raise InputError(
            f"{file.name} ends inside a quoted cell, which begins in "
            f"{unfinished[:60].decode(errors='replace')!r}."
        )
    if records or unfinished:
        yield records + unfinished
