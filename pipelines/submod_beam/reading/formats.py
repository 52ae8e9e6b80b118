"""Reads one part of a file of any kind, as Arrow tables."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.errors import InputError
from submod_core.inputs.columns import SOLE_COLUMN
from submod_core.inputs.tables import Table

from ..storage import storage_of
from . import delimited, json_lines
from .plan import InputFile, Part
from .streams import chunks

PART_BYTES = 32 * 2**20  # what one worker takes at a time
_FED_BY_ONE_READER = 2  # threads; for so few, those of Arrow would only get in their way


def describe(file: InputFile, number: int) -> tuple[list[str], list[Part]]:
    """The file's own column names, and its parts. Text has no row counts until it is staged."""
    if file.kind == "parquet":
        with _parquet(file) as parquet:
            return list(parquet.schema_arrow.names), list(_row_groups(parquet.metadata, number))
    if file.kind == "npy":
        with storage_of(file.path).open(file.path) as raw:
            (count, width), _, dtype = _npy_header(file, raw)
        step = max(PART_BYTES // (width * dtype.itemsize), 1)
        ranges = [(at, min(at + step, count)) for at in range(0, count, step)]
        return [SOLE_COLUMN], [Part(number, start, stop, stop - start) for start, stop in ranges]
    step = PART_BYTES if file.dialect.is_seekable else file.size
    parts = [Part(number, at, min(at + step, file.size)) for at in range(0, file.size, step)]
    return (file.names if file.kind == "csv" else first_rows(file).column_names), parts


def first_rows(file: InputFile) -> pa.Table:
    """The start of a text file, as typed."""
    for table in read_text(file, Part(0, 0, file.size)):
        if table.num_rows:
            return table
    return pa.table({name: pa.array([], pa.large_string()) for name in file.names})


def read_text(file: InputFile, part: Part) -> Iterator[pa.Table]:
    return (parse(file, chunk) for chunk in chunks(file, part.start, part.stop))


def parse(file: InputFile, chunk: bytes) -> pa.Table:
    return delimited.parse(file, chunk) if file.kind == "csv" else json_lines.parse(file, chunk)


def read_part(
    file: InputFile, part: Part, columns: list[str] | None, size: int, threads: int = 1
) -> Iterator[pa.Table]:
    """Tables of about `size` rows, with these columns or with all."""
    if file.kind == "parquet":
        yield from _read_parquet(file, part, columns or file.names, size, threads)
    elif file.kind == "npy":
        yield from _read_npy(file, part, size)
    else:
        yield from (table.select(columns or table.column_names) for table in read_text(file, part))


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


def _row_groups(metadata: Any, number: int) -> Iterator[Part]:
    start = size = rows = 0
    for at in range(metadata.num_row_groups):
        group = metadata.row_group(at)
        size, rows = size + group.total_byte_size, rows + group.num_rows
        if rows and (size >= PART_BYTES or at == metadata.num_row_groups - 1):
            yield Part(number, start, at + 1, rows)
            start, size, rows = at + 1, 0, 0


def _read_parquet(
    file: InputFile, part: Part, columns: list[str], size: int, threads: int
) -> Iterator[pa.Table]:
    with _parquet(file) as parquet:
        own = dict(zip(file.names, parquet.schema_arrow.names, strict=True))
        wanted = [own[name] for name in columns]
        for batch in parquet.iter_batches(
            size, range(part.start, part.stop), wanted, use_threads=threads > _FED_BY_ONE_READER
        ):
            yield pa.Table.from_batches([batch]).select(wanted).rename_columns(columns)


def _npy_header(file: InputFile, raw: Any) -> tuple[tuple[int, int], bool, np.dtype[Any]]:
    try:
        version = np.lib.format.read_magic(raw)
        read = (
            np.lib.format.read_array_header_1_0
            if version == (1, 0)
            else np.lib.format.read_array_header_2_0
        )
        shape, by_column, dtype = read(raw)
    except ValueError as error:
        raise InputError(f"{file.name} is damaged or not .npy: {error}.") from None
    if dtype.kind not in "fiub" or len(shape) not in (1, 2) or 0 in shape[1:]:
        raise InputError(
            f"{file.name} holds {dtype} of shape {shape}, not numbers by (rows, features)."
        )
    if raw.tell() + math.prod(shape) * dtype.itemsize > file.size:
        raise InputError(f"{file.name} is cut short: it is too small for its shape {shape}.")
    return (shape[0], math.prod(shape[1:])), by_column, dtype


def _read_npy(file: InputFile, part: Part, size: int) -> Iterator[pa.Table]:
    with storage_of(file.path).open(file.path) as raw:
        (count, width), by_column, dtype = _npy_header(file, raw)
        origin = raw.tell()

        def cells(first: int, many: int) -> Any:
            raw.seek(origin + first * dtype.itemsize)
            return np.frombuffer(raw.read(many * dtype.itemsize), dtype)

        for at in range(part.start, part.stop, size):
            rows = min(size, part.stop - at)
            if by_column:
                matrix = np.stack(
                    [cells(column * count + at, rows) for column in range(width)], axis=1
                )
            else:
                matrix = cells(at * width, rows * width).reshape(rows, width)
            yield Table({file.names[0]: matrix}).arrow(file.names)
