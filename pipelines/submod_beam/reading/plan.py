"""The frozen list of input files, and the parts in which workers read them."""

from dataclasses import dataclass, field

from ..storage import shown


@dataclass(frozen=True)
class Dialect:
    """How a text file is written."""

    encoding: str = "utf-8"
    gzip: bool = False
    start: int = 0  # where the rows begin, in bytes of UTF-8
    delimiter: str = ","
    decimal: str = "."
    decimal_given: bool = False

    @property
    def is_seekable(self) -> bool:
        return self.encoding == "utf-8" and not self.gzip


@dataclass(frozen=True)
class InputFile:
    path: str
    size: int
    version: str
    kind: str = ""  # parquet, npy, csv or jsonl
    names: list[str] = field(
        default_factory=list
    )  # its columns in order, spelt as in the first file
    dialect: Dialect = field(default_factory=Dialect)

    @property
    def is_text(self) -> bool:
        return self.kind in ("csv", "jsonl")

    @property
    def name(self) -> str:
        return shown(self.path)


@dataclass(frozen=True)
class Part:
    """A range of one file: row groups of Parquet, rows of an array, or bytes of text."""

    file: int
    start: int
    stop: int
    rows: int = -1  # until the text is staged
    staged: list[str] = field(default_factory=list)  # the parsed text, in the work folder
    first: int = 0  # the key of its first row
    first_in_file: int = 0
    chunks: list[list[int]] = field(default_factory=list)  # of text: the bytes and rows of each


@dataclass(frozen=True)
class Plan:
    files: list[InputFile]
    parts: list[Part]
    work_folder: str
    needed: list[str]  # the columns that the passes read
    numeric: list[str]  # those of them that hold numbers
    types: dict[str, str]  # of each column of delimited text: int64, double or string
    reference: list[InputFile]
    notes: list[str]  # what the user should know about the files

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts)
