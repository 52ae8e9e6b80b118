"""Works out from its first lines how a file is written, and asks where that is ambiguous."""

import codecs
import csv
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice

from submod_core.errors import InputError, quoted
from submod_core.inputs.cells import NUMBER
from submod_core.inputs.columns import folded

from ..settings import Settings
from ..storage import storage_of
from .plan import Dialect, InputFile
from .streams import LONGEST_RECORD, pieces, reading_errors, too_long

_DELIMITERS = "\t;,|"
_ARRAY = re.compile(r"\s*\[\s*[{\[]")
_HEAD = 2**16
_ROWS_SEEN, _LAST_HEADER = 100, 30
_MARKS = {  # the longer ones first, as UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a spreadsheet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet",
    b"ARROW1": "an Arrow file",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}


def sniff_bytes(file: InputFile, settings: Settings) -> InputFile:
    """A binary file with its kind, or a text file with its encoding and no kind yet."""
    with storage_of(file.path).open(file.path) as raw:
        start = raw.read(4096)
    if start.startswith(b"PAR1") or file.path.lower().endswith((".parquet", ".pq")):
        return replace(file, kind="parquet")
    if start.startswith(b"\x93NUMPY") or file.path.lower().endswith(".npy"):
        return replace(file, kind="npy")
    if packed := start.startswith(b"\x1f\x8b"):
        with reading_errors(file):
            start = zlib.decompressobj(31).decompress(start, 4096)
    for magic, what in _OTHER_FORMATS.items():
        if start.startswith(magic):
            raise InputError(f"{file.name} is {what}. Save it as Parquet, CSV, JSON Lines or .npy.")
    return replace(file, dialect=Dialect(_encoding(start, settings.encoding), packed))


def sniff(file: InputFile, settings: Settings, wanted: Sequence[str]) -> InputFile | None:
    """The file with its kind and dialect, or None if it is blank. `wanted` are column names."""
    file = sniff_bytes(file, settings)
    if file.kind:
        return file
    head = _head(file)
    text = head.removeprefix("\ufeff")
    file = replace(
        file, dialect=replace(file.dialect, start=len(head[: len(head) - len(text)].encode()))
    )
    if not text.strip():
        return None
    if "\0" in text:
        raise InputError(
            f"{file.name} is not text, Parquet or .npy. If it is text, give --encoding."
        )
    if _ARRAY.match(text):
        raise InputError(f"{file.name} is a JSON array. Write JSON Lines: one object on each line.")
    if re.match(r'\s*\{\s*["}]', text) or file.path.lower().endswith((".jsonl", ".ndjson")):
        return replace(file, kind="jsonl")
    return _with_layout(file, text, settings, [folded(name) for name in wanted if name.strip("*")])


def _encoding(start: bytes, given: str | None) -> str:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        return given
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _head(file: InputFile) -> str:
    """Enough whole lines to tell the dialect by."""
    head, breaks = bytearray(), 0
    for piece in pieces(file, _HEAD):
        head += piece
        breaks += max(piece.count(b"\n"), piece.count(b"\r"))
        if len(head) >= _HEAD and (breaks > _ROWS_SEEN or (breaks > 3 and len(head) > 16 * _HEAD)):
            del head[max(head.rfind(b"\n"), head.rfind(b"\r")) + 1 :]
            break
        if len(head) > LONGEST_RECORD * (breaks + 1):
            raise too_long(file)
    with reading_errors(file):
        return head.decode()


@dataclass(frozen=True)
class _Layout:
    """One reading of the head: a delimiter, and a record as the header."""

    delimiter: str
    header: list[str]
    end: int  # of the header, in characters
    score: tuple[int, float, bool]


def _records(text: str, delimiter: str) -> Iterator[tuple[list[str], int, int]]:
    """Each record that is not blank, with the number of its last line and where it ends."""
    csv.field_size_limit(max(csv.field_size_limit(), 8 * LONGEST_RECORD))
    source = io.StringIO(text, newline="")
    reader = csv.reader(iter(source.readline, ""), delimiter=delimiter)
    for cells in reader:
        if any(cell.strip() for cell in cells):
            yield cells, reader.line_num, source.tell()


def _layout(
    text: str, delimiter: str, header_line: int | None, wanted: list[str]
) -> _Layout | None:
    records = list(islice(_records(text, delimiter), _ROWS_SEEN + (header_line or 0)))
    records = [record for record in records if record[1] >= (header_line or 0)]
    best = None
    for at, (cells, _, end) in enumerate(records[: 1 if header_line else _LAST_HEADER]):
        names = {folded(cell) for cell in cells}
        hits = sum(
            name in names or ("*" in name and any(fnmatchcase(n, name) for n in names))
            for name in wanted
        )
        later = Counter(len(record[0]) for record in records[at + 1 :])
        agreeing = later[len(cells)] / later.total() if later else float(at == 0)
        filled = sum(bool(cell.strip()) for cell in cells)
        width = max(later.most_common(1)[0][0] if later else 0, len(cells))
        is_title = (
            not hits
            and filled < width
            and filled <= max(width // 3, 1)
            and (bool(cells[0].strip()) or width > 2)
        )
        layout = _Layout(
            delimiter, cells, end, (hits, round(agreeing * (not is_title), 1), len(cells) > 1)
        )
        # A later line is the header only if it has the wanted names, or all before it are titles.
        if (
            best is None
            or hits > best.score[0]
            or (best.score[1] < 0.5 and hits == best.score[0] and layout.score > best.score)
        ):
            best = layout
        if (
            not is_title
            and (not wanted or hits == len(wanted))
            and (agreeing > 0.5 or len(cells) > 1)
        ):
            break
    return best


def _with_layout(
    file: InputFile, text: str, settings: Settings, wanted: list[str]
) -> InputFile | None:
    delimiters, header_line = settings.delimiter or _DELIMITERS, settings.header_line
    if declared := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):  # Excel's hint
        delimiters = declared[1]
        text = " " * len(declared[0].encode()) + text[declared.end() :]
    layouts = [
        layout for each in delimiters if (layout := _layout(text, each, header_line, wanted))
    ]
    if not layouts:
        return None

    def rank(layout: _Layout) -> tuple[int, bool, float, int]:
        hits, agreeing, is_split = layout.score
        return hits, is_split and agreeing > 0.5, agreeing, -layout.end

    best = max(layouts, key=rank)
    rivals = [each for each in layouts if rank(each) == rank(best) and each.header != best.header]
    if rivals and best.score[2]:
        raise InputError(
            f"{file.name} could be split at {best.delimiter!r} or at {rivals[0].delimiter!r}. Give "
            "--delimiter."
        )
    names = [" ".join(cell.split()) or f"column {at}" for at, cell in enumerate(best.header, 1)]
    is_counting = names in ([str(at + first) for at in range(len(names))] for first in (0, 1))
    if (
        not settings.header_line
        and not is_counting
        and all(re.match(NUMBER, name.replace(",", ".")) for name in names)
    ):
        raise InputError(
            f"{file.name} starts with numbers, {quoted(names[0])}, where column names belong. Add "
            "a "
            "header, or give --header-line 1 if these are the names."
        )
    start = file.dialect.start + len(text[: best.end].encode())
    return replace(
        file,
        kind="csv",
        names=names,
        dialect=replace(file.dialect, start=start, delimiter=best.delimiter),
    )
