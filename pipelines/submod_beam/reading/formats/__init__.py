"""The registry of file formats. Each format is one reader class, listed in `READERS`.

The rest of `reading/` reaches the formats through the functions here, which dispatch on a file's
`kind`. A *split* is the range of a file that one task reads.
"""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from ..plan import InputFile, Split
from .arrow_files import ArrowReader
from .base import Probe, Reader, StagedReader
from .delimited_text import DelimitedReader, WorkbookReader
from .json_documents import GeoJsonReader, JsonArrayReader
from .json_lines import JsonLinesReader
from .npy import NpyReader, NpyRowReader
from .npz import NpzReader
from .parquet import ParquetReader
from .text import TextReader

# A file goes to the first reader that recognizes it. Binary formats are tried before text formats.
READERS: tuple[Reader, ...] = (
    ParquetReader(),
    NpyReader(),
    NpyRowReader(),
    ArrowReader(),
    WorkbookReader(),
    NpzReader(),
    JsonArrayReader(),
    GeoJsonReader(),
    JsonLinesReader(),
    DelimitedReader(),
)
# The size to aim at for a split. Smaller ones spread better over workers, and cost more overhead.
SPLIT_BYTES = 32 * 2**20


def reader_of(file: InputFile) -> Reader:
    """Return the reader of a file that has been recognized."""
    return {reader.kind: reader for reader in READERS}[file.kind]


def is_data_ending(ending: str) -> bool:
    """Return whether a lower-case file extension, such as ".csv", belongs to a known format."""
    return any(ending in reader.endings for reader in READERS)


def binary_reader(probe: Probe) -> Reader | None:
    """Return the reader that recognizes a file by its bytes or name, or None if it may be text."""
    return next((reader for reader in READERS if reader.recognizes(probe)), None)


def text_reader(file: InputFile, opening: str) -> TextReader:
    """Return the reader of a file whose text starts with `opening`."""
    for reader in READERS:
        if isinstance(reader, TextReader) and reader.recognizes_text(file, opening):
            return reader
    return DelimitedReader()


def describe(file: InputFile, number: int) -> tuple[pa.Schema, list[Split]]:
    """Return the columns and the splits of the file at position `number` among the inputs."""
    return reader_of(file).describe(file, number, SPLIT_BYTES)


def read_split(
    files: Sequence[InputFile], split: Split, columns: list[str] | None, size: int, threads: int = 1
) -> Iterator[pa.Table]:
    """Yield a split as tables of about `size` rows. If `columns` is None, all are read."""
    return reader_of(files[split.file]).read_split(files, split, columns, size, threads)


def parse_split(file: InputFile, split: Split) -> Iterator[tuple[int, pa.Table]]:
    """Yield (bytes of text parsed, table) for each chunk of a split that is to be staged."""
    reader = reader_of(file)
    assert isinstance(reader, StagedReader)
    return reader.parse_split(file, split)
