"""The readers of numpy's .npy files, which hold one array of numbers each.

A matrix is a table with one column of vectors, and a one-dimensional array has a row for each
number. There is one exception: if the problem needs features and the input has several files that
are all one-dimensional, each file is one row, such as the embedding of one document.
"""

import math
import posixpath
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import PurePosixPath
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from submod_core.base.errors import InputError
from submod_core.data.inputs.columns import SOLE_COLUMN
from submod_core.data.inputs.tables import Table
from submod_core.data.request.table_request import TableRequest

from ...storage import Spans, is_remote, printable_name
from ..plan import InputFile, Split, map_files
from .base import Probe, Reader, untyped_schema

_FILE_COLUMN = "file"  # the name of the id column, if each file is one row
_FILES_PER_SPLIT = 2_048  # if each file is one row; it trades task overhead against parallelism
_HEADER_ATTEMPTS = 5  # Python 3.11 can fail when two threads parse a header at once
_NUMERIC_KINDS = "fiub"  # the dtypes: float, signed, unsigned and bool


class ArrayHeader(NamedTuple):
    """The header of an array in the .npy format."""

    shape: tuple[int, ...]
    fortran_order: bool  # whether the array is stored column by column
    dtype: np.dtype[Any]


def read_array_header(stream: Any, attempts: int = _HEADER_ATTEMPTS) -> ArrayHeader:
    """Read a .npy header, and leave the stream at the data. Raise `ValueError` if there is none."""
    start = stream.tell()
    if np.lib.format.read_magic(stream) == (1, 0):
        read_header = np.lib.format.read_array_header_1_0
    else:
        read_header = np.lib.format.read_array_header_2_0
    try:
        return ArrayHeader(*read_header(stream))
    except (SyntaxError, TokenError, TypeError, RecursionError):  # from NumPy's parser of literals
        raise ValueError("its header cannot be parsed") from None
    except SystemError:
        if attempts == 1:
            raise
        stream.seek(start)
        return read_array_header(stream, attempts - 1)


class NpyReader(Reader):
    """Reads the rows of a matrix as one vector column, straight from the file in every pass."""

    kind = "npy"
    label = ".npy"
    endings = (".npy",)
    signatures = (b"\x93NUMPY",)
    is_bare_array = True

    def recognizes(self, probe: Probe) -> bool:
        return super().recognizes(probe) or self.has_ending(probe.file)

    def describe(
        self, file: InputFile, number: int, split_bytes: int
    ) -> tuple[pa.Schema, list[Split]]:
        header = _header_of(file)
        rows = header.shape[0]
        row_bytes = math.prod(header.shape[1:]) * header.dtype.itemsize
        rows_per_split = max(split_bytes // row_bytes, 1)

        splits = []
        for start in range(0, rows, rows_per_split):
            stop = min(start + rows_per_split, rows)
            splits.append(Split(number, start, stop, stop - start))
        return untyped_schema([SOLE_COLUMN]), splits

    def combine(
        self, files: list[InputFile], splits: list[Split], request: TableRequest
    ) -> tuple[list[InputFile], list[Split]]:
        """Make each file one row, if features are needed and several files hold a vector each."""
        if request.needs.features and len(files) > 1:
            shapes = [header.shape for header in map_files(_header_of, files)]
            if all(len(shape) == 1 for shape in shapes):
                _check_same_shape(files, shapes)
                return _mark_as_rows(files), _splits_of_files(len(files))
        return files, splits

    def read(
        self, file: InputFile, split: Split, columns: list[str] | None, size: int, threads: int
    ) -> Iterator[pa.Table]:
        with file.open() as raw:
            header = _read_checked_header(file, raw)
            matrix = _StoredMatrix(header, data_start=raw.tell())

        with file.open(matrix.spans(split.start, split.stop)) as raw:
            for start in range(split.start, split.stop, size):
                rows = matrix.read_rows(raw, start, min(start + size, split.stop))
                yield Table({file.names[0]: rows}).to_arrow(file.names)


class NpyRowReader(NpyReader):
    """Reads each .npy file as one row, whose id is derived from the file's name."""

    kind = "npy-item"
    label = ".npy of one row"
    is_one_row = True

    def recognizes(self, probe: Probe) -> bool:
        """Return False, as only `NpyReader.combine` can tell, from all files together."""
        return False

    def with_default_id(self, request: TableRequest) -> TableRequest:
        return request.with_options(id=_FILE_COLUMN).with_guess(
            "Each .npy file is read as one row, with its name as the id."
        )

    def read_split(
        self,
        files: Sequence[InputFile],
        split: Split,
        columns: list[str] | None,
        size: int,
        threads: int,
    ) -> Iterator[pa.Table]:
        """Yield the files of a split as tables of `size` rows, always with all columns."""
        split_files = files[split.file : split.file + split.rows]
        for start in range(0, len(split_files), size):
            yield _read_files_as_rows(split_files[start : start + size])


class _StoredMatrix:
    """Locates ranges of rows in a .npy file, in either memory order. A vector is one column.

    Args:
        header: The file's header.
        data_start: The byte offset of the first number.
    """

    def __init__(self, header: ArrayHeader, data_start: int) -> None:
        self._header = header
        self._data_start = data_start
        self._rows = header.shape[0]
        self._width = math.prod(header.shape[1:])

    def spans(self, start: int, stop: int) -> Spans:
        """Return the byte ranges of the rows [start, stop): one, or one for each column."""
        if not self._header.fortran_order:
            return [(self._offset(start * self._width), self._offset(stop * self._width))]
        column_starts = (column * self._rows for column in range(self._width))
        return [
            (self._offset(column_start + start), self._offset(column_start + stop))
            for column_start in column_starts
        ]

    def read_rows(self, raw: pa.NativeFile, start: int, stop: int) -> NDArray[Any]:
        """Return the rows [start, stop) of the open file, as a two-dimensional array."""
        segments = []
        for span_start, span_stop in self.spans(start, stop):
            raw.seek(span_start)
            segments.append(np.frombuffer(raw.read(span_stop - span_start), self._header.dtype))
        if self._header.fortran_order:
            return np.stack(segments, axis=1)
        return segments[0].reshape(stop - start, self._width)

    def _offset(self, position: int) -> int:
        """Return the byte offset of the number at a position in storage order."""
        return self._data_start + position * self._header.dtype.itemsize


def _read_checked_header(file: InputFile, raw: pa.NativeFile) -> ArrayHeader:
    """Read an open file's header, and check that a whole numeric vector or matrix follows."""
    try:
        header = read_array_header(raw)
    except ValueError as error:
        raise InputError(f"{file.name} is damaged or not .npy: {error}.") from None

    shape, _, dtype = header
    if dtype.kind not in _NUMERIC_KINDS or len(shape) not in (1, 2) or 0 in shape[1:]:
        raise InputError(
            f"{file.name} holds {dtype} of shape {shape}, not numbers by (rows, features)."
        )
    if raw.tell() + math.prod(shape) * dtype.itemsize > file.size:
        raise InputError(f"{file.name} is cut short: it is too small for its shape {shape}.")
    return header


def _header_of(file: InputFile) -> ArrayHeader:
    with file.open() as raw:
        return _read_checked_header(file, raw)


# Files that are one row each


def _check_same_shape(files: list[InputFile], shapes: Sequence[tuple[int, ...]]) -> None:
    first_shape = shapes[0]
    for file, shape in zip(files, shapes, strict=True):
        if shape != first_shape:
            raise InputError(
                f"{files[0].name} holds a vector of {first_shape[0]:,} numbers, and {file.name} "
                f"one of {shape[0]:,}. If each number is a row, save them with shape (rows, 1)."
            )


def _mark_as_rows(files: list[InputFile]) -> list[InputFile]:
    """Assign the files to `NpyRowReader`, with their stems as ids, or paths if stems repeat."""
    ids = [PurePosixPath(file.path).stem for file in files]
    if len(set(ids)) < len(ids):
        root = posixpath.commonpath([file.path for file in files])
        ids = [str(PurePosixPath(file.path).relative_to(root).with_suffix("")) for file in files]

    marked = []
    for file, row_id in zip(files, ids, strict=True):
        constants = {_FILE_COLUMN: printable_name(row_id), **file.constants}
        marked.append(replace(file, kind=NpyRowReader.kind, constants=constants))
    return marked


def _splits_of_files(file_count: int) -> list[Split]:
    """Return splits that each span many consecutive files."""
    splits = []
    for first_file in range(0, file_count, _FILES_PER_SPLIT):
        rows = min(_FILES_PER_SPLIT, file_count - first_file)
        splits.append(Split(first_file, 0, rows, rows))
    return splits


def _read_files_as_rows(files: Sequence[InputFile]) -> pa.Table:
    """Return a table with each file's vector, and with the columns that come from its path."""
    is_parallel = is_remote(files[0].path)  # to hide the latency of the requests
    vectors = map_files(_read_vector, files) if is_parallel else map(_read_vector, files)
    table = Table(np.stack(list(vectors))).to_arrow([SOLE_COLUMN])
    for name in files[0].constants:
        table = table.append_column(name, pa.array([file.constants[name] for file in files]))
    return table


def _read_vector(file: InputFile) -> NDArray[Any]:
    with file.open() as raw:
        header = _read_checked_header(file, raw)
        (length,) = header.shape
        return np.frombuffer(raw.read(length * header.dtype.itemsize), header.dtype)
