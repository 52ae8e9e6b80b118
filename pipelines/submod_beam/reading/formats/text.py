"""The base class of the readers of text formats.

`streams.py` delivers a split as chunks of whole records in UTF-8. A subclass says how to recognize
its format and where a record ends, and parses one chunk at a time.
"""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import pyarrow as pa

from ...settings import Settings
from .. import streams
from ..head import read_head
from ..plan import InputFile, Split
from .base import Probe, StagedReader


class TextReader(StagedReader):
    """A reader of a text format. It is given UTF-8, whatever the encoding and compression."""

    is_text = True

    @abstractmethod
    def parse(self, file: InputFile, chunk: bytes) -> pa.Table:
        """Return the rows in a chunk of whole records."""

    def recognizes(self, probe: Probe) -> bool:
        """Return False, as text can only be recognized once it is decoded."""
        return False

    def recognizes_text(self, file: InputFile, opening: str) -> bool:
        """Return whether a file whose text starts with `opening` has this format.

        The opening may end in the middle of a line.
        """
        return self.has_ending(file)

    def inspect_text(
        self, file: InputFile, settings: Settings, wanted: Sequence[str]
    ) -> InputFile | None:
        """Return the file with the dialect that its first lines show, or None if it is blank."""
        return file if read_head(file).strip() else None

    def record_end(self, file: InputFile, text: bytes) -> tuple[int, bool]:
        """Return where the last whole record ends, and whether the text ends inside quotes."""
        return text.rfind(b"\n") + 1, False

    def schema(self, file: InputFile) -> pa.Schema:
        """Return the file's columns, as its first chunk shows them."""
        return self.first_rows(file).schema

    def describe(
        self, file: InputFile, number: int, split_bytes: int
    ) -> tuple[pa.Schema, list[Split]]:
        """Return the columns, and splits by bytes. Only seekable text can have more than one."""
        step = split_bytes if file.dialect.is_seekable else file.size
        starts = range(0, file.size, step)
        splits = [Split(number, start, min(start + step, file.size)) for start in starts]
        return self.schema(file), splits

    def chunks(self, file: InputFile, split: Split) -> Iterator[bytes]:
        """Yield the text of a split in chunks of whole records."""
        return streams.read_chunks(file, split.start, split.stop, partial(self.record_end, file))

    def parse_split(self, file: InputFile, split: Split) -> Iterator[tuple[int, pa.Table]]:
        for chunk in self.chunks(file, split):
            yield len(chunk), self.parse(file, chunk)

    def first_rows(self, file: InputFile) -> pa.Table:
        """Return the rows of the first chunk that has any, or else an empty table."""
        for _, table in self.parse_split(file, Split(0, 0, file.size)):
            if table.num_rows:
                return table
        return pa.table({name: pa.array([], pa.large_string()) for name in file.names})

    def details(self, file: InputFile) -> dict[str, Any]:
        details = {"encoding": file.dialect.encoding}
        if file.dialect.zip_member:
            details["member"] = file.dialect.zip_member
        return details
