"""Parquet, in parts of whole row groups."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.errors import InputError

from ..storage import storage_of
from .plan import InputFile, Part

_FED_BY_ONE_READER = 2  # threads; for so few, those of Arrow would only get in their way


def describe(file: InputFile, number: int, part_bytes: int) -> tuple[pa.Schema, list[Part]]:
    with _parquet(file) as parquet:
        return parquet.schema_arrow, list(_row_groups(parquet.metadata, number, part_bytes))


@contextmanager
def _parquet(file: InputFile) -> Iterator[Any]:
    with storage_of(file.path).open(file.path) as raw:
        try:
            # Buffered, or a column of a large row group would be read in whole.
            yield pq.ParquetFile(
                raw, buffer_size=2**20, pre_buffer=False, page_checksum_verification=True
            )
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError, OSError) as error:
            raise InputError(f"{file.name} is cut short, damaged or not Parquet: {error}") from None


def _row_groups(metadata: Any, number: int, part_bytes: int) -> Iterator[Part]:
    start = size = rows = 0
    for at in range(metadata.num_row_groups):
        group = metadata.row_group(at)
        size, rows = size + group.total_byte_size, rows + group.num_rows
        if rows and (size >= part_bytes or at == metadata.num_row_groups - 1):
            yield Part(number, start, at + 1, rows)
            start, size, rows = at + 1, 0, 0


def read(
    file: InputFile, part: Part, columns: list[str], size: int, threads: int
) -> Iterator[pa.Table]:
    with _parquet(file) as parquet:
        own = dict(zip(file.names, parquet.schema_arrow.names, strict=True))
        wanted = [own[name] for name in columns]
        for batch in parquet.iter_batches(
            size, range(part.start, part.stop), wanted, use_threads=threads > _FED_BY_ONE_READER
        ):
            yield pa.Table.from_batches([batch]).select(wanted).rename_columns(columns)
