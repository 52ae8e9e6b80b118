"""The reader of Parquet files, whose splits are runs of whole row groups."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import lru_cache

import pyarrow as pa
import pyarrow.parquet as pq

from ...storage import Entry, Spans, is_remote, storage_of
from ..plan import InputFile, Split
from .base import Probe, Reader

# One decoding thread can keep this many computing threads busy. Up to this number, Arrow's
# multithreaded decoding would only compete with them.
_THREADS_FED_BY_ONE_READER = 2
_BUFFER_BYTES = 2**20  # without a buffer, Arrow reads a large row group's column all at once
_MAX_BATCH_BYTES = 2**25  # a limit on rows alone does not bound a batch of long documents

_MAGIC = b"PAR1"
_TRAILER_BYTES = 8  # after the footer come its length, in 4 bytes, and the magic
# The size of a remote footer is estimated as the file's size divided by the first number, and
# clipped to the other two, in bytes. An estimate that is too small costs a second request.
_FILE_BYTES_PER_FOOTER_BYTE = 256
_MIN_FOOTER_GUESS = 2**11
_MAX_FOOTER_GUESS = 2**16


class ParquetReader(Reader):
    """Reads only the needed columns of a Parquet file, straight from the file in every pass."""

    kind = "parquet"
    label = "Parquet"
    endings = (".parquet", ".pq")
    signatures = (_MAGIC,)

    def recognizes(self, probe: Probe) -> bool:
        # The extension is checked first, as that saves a request for each remote file.
        return self.has_ending(probe.file) or super().recognizes(probe)

    def describe(
        self, file: InputFile, number: int, split_bytes: int
    ) -> tuple[pa.Schema, list[Split]]:
        with self.reporting_damage(file), file.open() as raw:
            parquet = pq.ParquetFile(raw, metadata=_remote_footer(file.entry))
            splits = list(_split_row_groups(parquet.metadata, number, split_bytes))
            return parquet.schema_arrow, splits

    def read(
        self, file: InputFile, split: Split, columns: list[str] | None, size: int, threads: int
    ) -> Iterator[pa.Table]:
        columns = columns or file.names
        with self.reporting_damage(file), ExitStack() as stack:
            raw = stack.enter_context(file.open())
            parquet = pq.ParquetFile(raw, metadata=_remote_footer(file.entry))
            # This file may spell its columns differently from the table's first file.
            stored_name_of = dict(zip(file.names, parquet.schema_arrow.names, strict=True))
            stored_names = [stored_name_of[name] for name in columns]

            if is_remote(file.path):  # open it again, to fetch the columns in few requests
                spans = _column_spans(parquet.metadata, split, stored_names)
                raw = stack.enter_context(file.open(spans))
            parquet = pq.ParquetFile(
                raw,
                metadata=parquet.metadata,
                buffer_size=_BUFFER_BYTES,
                pre_buffer=False,
                page_checksum_verification=True,
            )

            row_groups = range(split.start, split.stop)
            use_threads = threads > _THREADS_FED_BY_ONE_READER
            size = min(size, _max_batch_rows(parquet.metadata, split))
            batches = parquet.iter_batches(size, row_groups, stored_names, use_threads=use_threads)
            for batch in batches:
                yield pa.Table.from_batches([batch]).select(stored_names).rename_columns(columns)


def _max_batch_rows(metadata: pq.FileMetaData, split: Split) -> int:
    """Return how many rows of a split make a batch of the largest size, at their mean size."""
    row_groups = [metadata.row_group(number) for number in range(split.start, split.stop)]
    total_rows = sum(row_group.num_rows for row_group in row_groups)
    total_bytes = sum(row_group.total_byte_size for row_group in row_groups)
    return int(_MAX_BATCH_BYTES * total_rows // max(total_bytes, 1)) + 1


@lru_cache(maxsize=4)  # the splits of a file share its footer
def _remote_footer(entry: Entry) -> pq.FileMetaData | None:
    """Return the metadata of a remote file, or None for a local one, which Arrow reads itself.

    Arrow would fetch the last 64 kB even of a small file, which adds up over many files.
    """
    if not is_remote(entry.path):
        return None

    estimated_bytes = entry.size // _FILE_BYTES_PER_FOOTER_BYTE
    estimated_bytes = min(max(estimated_bytes, _MIN_FOOTER_GUESS), _MAX_FOOTER_GUESS)
    with storage_of(entry.path).open(entry.path, entry) as raw:
        raw.seek(max(entry.size - estimated_bytes, 0))
        tail = raw.read()
        footer_length = int.from_bytes(tail[-_TRAILER_BYTES : -len(_MAGIC)], "little")
        needed_bytes = footer_length + _TRAILER_BYTES
        if len(tail) < needed_bytes <= entry.size and tail.endswith(_MAGIC):
            raw.seek(entry.size - needed_bytes)
            tail = raw.read(needed_bytes - len(tail)) + tail
    return pq.read_metadata(pa.BufferReader(tail))


def _column_spans(metadata: pq.FileMetaData, split: Split, names: list[str]) -> Spans:
    """Return the byte ranges that hold these columns in a split's row groups."""
    # A nested column is stored as several leaf columns, whose dotted paths start with its name.
    prefixes = tuple(f"{name}." for name in names)
    leaves = [
        leaf
        for leaf in range(metadata.num_columns)
        if f"{metadata.schema.column(leaf).path}.".startswith(prefixes)
    ]

    spans = []
    for group_number in range(split.start, split.stop):
        row_group = metadata.row_group(group_number)
        for leaf in leaves:
            chunk = row_group.column(leaf)
            start = chunk.dictionary_page_offset or chunk.data_page_offset
            spans.append((start, start + chunk.total_compressed_size))
    return spans


def _split_row_groups(
    metadata: pq.FileMetaData, file_number: int, split_bytes: int
) -> Iterator[Split]:
    """Yield splits of consecutive row groups. All but the last have at least `split_bytes`."""
    start = 0
    size = 0  # in uncompressed bytes
    rows = 0
    for group_number in range(metadata.num_row_groups):
        row_group = metadata.row_group(group_number)
        size += row_group.total_byte_size
        rows += row_group.num_rows

        is_last = group_number == metadata.num_row_groups - 1
        if rows and (size >= split_bytes or is_last):
            yield Split(file_number, start, group_number + 1, rows)
            start = group_number + 1
            size = 0
            rows = 0
