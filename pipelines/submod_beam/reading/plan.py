"""The reading plan: a frozen list of the input's files, and the splits in which workers read them.

The driver saves the plan as a work file, and every job loads it. It fixes the key of each row, so
all scans number the rows alike, however a runner distributes the splits. The dataclasses here are
stored by the names of their fields (see `checkpoints/stored_names.py`).

To *stage* a split is to parse it once into Arrow work files, which the scans then read.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pyarrow as pa

from submod_core.base.kernels.threads import parallel_imap

from ..storage import Entry, Spans, display_path, storage_of
from .versions import open_version

_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Dialect:
    """How a text file is written.

    Attributes:
        encoding: The character encoding.
        gzip: How releases up to 0.3 stored that `compression` is "gzip".
        start: The byte offset of the first data row, after decompression and conversion to UTF-8.
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        decimal_given: Whether the decimal mark is certain, because the user has given it or a
            number has both marks. Only then is the other mark always taken to separate thousands.
        is_guessed: Whether the encoding is a guess, for lack of --encoding or a byte-order mark.
        sheet: The sheet of a workbook, which is read as if it were saved as CSV.
        zstd: How releases up to 0.3 stored that `compression` is "zstd".
        layout: "aligned" or "phylip" for text without a delimiter, which `layouts.py` converts to
            tab-separated text. Otherwise None.
        has_units: Whether the row under the header seems to hold units, such as "kg", and not data.
        compression: "gzip", "zstd", "xz", "bzip2" or "zip", or None for an uncompressed file.
        zip_member: The name of the file to read within a zip archive.
        is_plain_text: Whether each line is one cell, in which a quote is an ordinary character.
    """

    encoding: str = "utf-8"
    gzip: bool = False
    start: int = 0
    delimiter: str = ","
    decimal: str = "."
    decimal_given: bool = False
    is_guessed: bool = False
    sheet: str | None = None
    zstd: bool = False
    layout: str | None = None
    has_units: bool = False
    compression: str | None = None
    zip_member: str | None = None
    is_plain_text: bool = False

    def __post_init__(self) -> None:
        if self.gzip or self.zstd:
            object.__setattr__(self, "compression", "gzip" if self.gzip else "zstd")

    @property
    def is_compressed(self) -> bool:
        """Whether the file is compressed, with any method."""
        return self.compression is not None

    @property
    def is_seekable(self) -> bool:
        """Whether the text needs no conversion, so that reading can start at any line."""
        is_converted = self.is_compressed or self.layout or self.sheet is not None
        return self.encoding == "utf-8" and not is_converted


@dataclass(frozen=True)
class InputFile:
    """One version of an input file, with the format and columns that inspection has found.

    Attributes:
        path: The full path or URL.
        size: The size in bytes.
        version: A hash of the content, a modification time, or an object store's version.
        kind: The `kind` of the file's reader, or "" until the format has been recognized.
        names: The names of the file's columns in order, spelt as in the table's first file.
        dialect: How the file is written, if it is text.
        constants: The value of each column that comes from the path, by the column's name. For
            example, a folder `year=2024/` gives {"year": 2024}.
        nested: The nested fields that are read as columns. Each name maps to a list of the name of
            the top-level column, followed by the path to the field within it.
        missing: The columns that only other files of the table have. They are read as nulls.
        may_lack_columns: Whether even a column that the options name may be missing, as in the
            older files of a Delta table.
        notes: Remarks for the user on how the file is read. Each completes a sentence that starts
            with the file's name.
    """

    path: str
    size: int
    version: str
    kind: str = ""
    names: list[str] = field(default_factory=list)
    dialect: Dialect = field(default_factory=Dialect)
    constants: dict[str, Any] = field(default_factory=dict)
    nested: dict[str, list[str]] = field(default_factory=dict)
    missing: list[str] = field(default_factory=list)
    may_lack_columns: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """The path as messages show it."""
        return display_path(self.path)

    @property
    def entry(self) -> Entry:
        """The path, size and version, as a hashable value."""
        return Entry(self.path, self.size, self.version)

    def with_note(self, note: str) -> InputFile:
        """Return the file with one more entry in `notes`."""
        return replace(self, notes=[*self.notes, note])

    def open(self, spans: Spans = ()) -> AbstractContextManager[pa.NativeFile]:
        """Open this version of the file. `spans` are the byte ranges to be read, if known."""
        return open_version(self.entry, spans)


def map_files(
    function: Callable[[InputFile], _Result], files: Sequence[InputFile]
) -> Iterator[_Result]:
    """Apply a function to files on as many threads as their storage allows, keeping the order."""
    threads = storage_of(files[0].path).parallelism if files else 1
    return parallel_imap(function, files, threads)


@dataclass(frozen=True)
class Split:
    """The range of an input file that one task reads.

    If each file is a single row (see `NpyRowReader`), a split instead covers `rows` consecutive
    files, starting with `file`. The splits of other small files are merged by `merging.py`.

    Attributes:
        file: The position of the file in the plan's list.
        start: The start of the range: a row group for Parquet, a row for .npy, or else a byte.
        stop: The exclusive end of the range, in the same unit.
        rows: The number of rows, or −1 until the split is staged.
        staged: The names of the Arrow files with the parsed rows, within the work folder.
        first: The key of the first row.
        first_in_file: The position of that row within its file, for messages.
        chunks: [bytes, rows] for each chunk of text that was parsed. With these, fetching a few
            rows need not parse the other chunks.
        staged_rows: The number of rows in each staged file.
        checksums: The CRC-32 of each staged file.
        members: For a merged split, the consecutive splits that it consists of. Of its other
            attributes, only `rows` and `first` then describe the whole.
    """

    file: int
    start: int
    stop: int
    rows: int = -1
    staged: list[str] = field(default_factory=list)
    first: int = 0
    first_in_file: int = 0
    chunks: list[list[int]] = field(default_factory=list)
    staged_rows: list[int] = field(default_factory=list)
    checksums: list[int] = field(default_factory=list)
    members: list[Split] = field(default_factory=list)


def unmerged(splits: Sequence[Split]) -> list[Split]:
    """Return the splits, with each merged one replaced by its members."""
    return [member for split in splits for member in split.members or [split]]


@dataclass(frozen=True)
class Plan:
    """Everything that a worker needs to read any split of a table.

    Attributes:
        files: The table's files, in the order of their rows.
        splits: The splits, in the same order.
        work_folder: The folder of the staged files.
        needed: The columns that scans read.
        numeric: The needed columns whose text is parsed as numbers.
        types: The narrowest type that holds all cells of each column of delimited text: "null",
            "int64", "double" or "string". The output has these types.
        side_tables: The files of the side tables that jobs read, by the name of their option.
        notes: Messages for the user on how the files were read.
        with_table: The plan of the --with table, which has further columns for the same rows.
        merges_small_files: Whether the splits of small files are merged once they are counted. It
            is false in the plan of a run that 0.3 began, whose work files are numbered by split.
    """

    files: list[InputFile]
    splits: list[Split]
    work_folder: str
    needed: list[str]
    numeric: list[str]
    types: dict[str, str]
    side_tables: dict[str, list[InputFile]]
    notes: list[str]
    with_table: Plan | None = None
    merges_small_files: bool = False

    @property
    def rows(self) -> int:
        """The number of rows, bad ones included. It is valid once all splits are staged."""
        return sum(split.rows for split in self.splits)

    @property
    def all_files(self) -> list[InputFile]:
        """The files of the table, followed by those of --with."""
        return self.files + (self.with_table.files if self.with_table else [])
