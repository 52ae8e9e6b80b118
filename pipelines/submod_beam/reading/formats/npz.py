"""The reader of .npz archives: numpy's named arrays, or a sparse matrix that scipy has saved.

Arrays of equal length form the columns of the table. If there are several lengths, the one that
best matches the request's column names is used. Pickled arrays are never loaded.
"""

import math
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.data.inputs.columns import SOLE_COLUMN, fold_name
from submod_core.data.inputs.readers import MATRIX_WIDTH
from submod_core.data.inputs.tables import Table

from ...settings import Settings
from ..plan import InputFile
from .base import Probe, SequentialReader, untyped_schema
from .npy import read_array_header

_COLUMN_KINDS = "fiubUSM"  # the dtypes: numbers, bool, text, bytes and datetime


class NpzReader(SequentialReader):
    """Reads the arrays of an archive as columns, or scipy's CSR matrix as one sparse column."""

    kind = "npz"
    label = ".npz"
    endings = (".npz",)

    def recognizes(self, probe: Probe) -> bool:
        members = probe.zip_members
        return members is not None and all(name.endswith(".npy") for name in members)

    def inspect(self, file: InputFile, settings: Settings, wanted: Sequence[str]) -> InputFile:
        """Return the file with the names of the arrays that form the table."""
        with file.open() as raw, _open_archive(file, raw) as archive:
            if _is_sparse_matrix(archive):
                return replace(file, names=[SOLE_COLUMN])
            groups = _group_arrays_by_length(archive)
        return replace(file, names=_choose_arrays(file, groups, wanted))

    def schema(self, file: InputFile) -> pa.Schema:
        return untyped_schema(file.names)

    def tables(self, file: InputFile, raw: pa.NativeFile) -> Iterator[pa.Table]:
        with _open_archive(file, raw) as archive:
            if _is_sparse_matrix(archive):
                yield _read_sparse_matrix(file, archive)
                return
            arrays = _read_arrays(archive, file.names)

        for name, array in arrays.items():
            if array.ndim > 2:  # such as images, each of which becomes one vector
                arrays[name] = array.reshape(len(array), -1)
        yield Table(arrays, file.name).to_arrow(file.names)


@contextmanager
def _open_archive(file: InputFile, raw: pa.NativeFile) -> Iterator[zipfile.ZipFile]:
    """Yield the archive, and turn a failure to read it within the block into an `InputError`."""
    try:
        with zipfile.ZipFile(raw) as archive:
            yield archive
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"{file.name} is cut short, damaged or not .npz: {error}.") from None


def _is_sparse_matrix(archive: zipfile.ZipFile) -> bool:
    """Return whether the archive has the members that `scipy.sparse.save_npz` writes."""
    return {"format.npy", "shape.npy", "data.npy"} <= set(archive.namelist())


def _group_arrays_by_length(archive: zipfile.ZipFile) -> list[list[str]]:
    """Return the names of the arrays that can be columns, as a list for each length."""
    by_length = defaultdict(list)
    for member in archive.namelist():
        header = read_array_header(archive.open(member))
        if header.shape and header.dtype.kind in _COLUMN_KINDS:
            by_length[header.shape[0]].append(member.removesuffix(".npy"))
    return list(by_length.values())


def _choose_arrays(file: InputFile, groups: list[list[str]], wanted: Sequence[str]) -> list[str]:
    """Return the group of arrays that matches the `wanted` names and patterns most often.

    Raises:
        InputError: If there is no group, or if two match equally often.
    """

    def count_matches(names: list[str]) -> int:
        return sum(
            fnmatchcase(fold_name(name), fold_name(pattern)) for name in names for pattern in wanted
        )

    if not groups:
        raise InputError(f"{file.name} holds no array of numbers or text that is not pickled.")
    best, *others = sorted(groups, key=count_matches, reverse=True)
    if others and count_matches(best) == count_matches(others[0]):
        raise InputError(
            f"{file.name} holds arrays of several lengths, such as {best[0]!r} and "
            f"{others[0][0]!r}. Name those of one length in --features."
        )

    # A single array that the request does not name is read as a .npy file would be.
    if not others and len(best) == 1 and not count_matches(best):
        return [SOLE_COLUMN]
    return best


def _load_array(archive: zipfile.ZipFile, name: str) -> Any:
    """Return an array of the archive, or raise a `ValueError` if it is damaged."""
    member = archive.getinfo(f"{name}.npy")
    header = read_array_header(archive.open(member))
    # NumPy would allocate whatever the header states before it reads any data.
    if math.prod(header.shape) * header.dtype.itemsize > member.file_size:
        raise ValueError(f"{name!r} is too small for its shape {header.shape}")
    return np.lib.format.read_array(archive.open(member), allow_pickle=False)


def _read_arrays(archive: zipfile.ZipFile, columns: list[str]) -> dict[str, Any]:
    """Return each column's array. `SOLE_COLUMN` gets the first array that is not a scalar."""
    array_names = [member.removesuffix(".npy") for member in archive.namelist()]
    stored_name_of = {fold_name(name): name for name in array_names}
    non_scalars = (
        name
        for name in stored_name_of.values()
        if read_array_header(archive.open(f"{name}.npy")).shape
    )
    default = next(non_scalars, "")
    return {
        name: _load_array(archive, stored_name_of.get(fold_name(name), default)) for name in columns
    }


def _read_sparse_matrix(file: InputFile, archive: zipfile.ZipFile) -> pa.Table:
    """Return a CSR matrix as one column of maps from index to value, with its width as metadata."""
    if _load_array(archive, "format").item() not in ("csr", b"csr"):
        raise InputError(
            f"{file.name} holds a sparse matrix by columns or entries. Save its tocsr()."
        )
    rows = pa.MapArray.from_arrays(
        _load_array(archive, "indptr"),
        pa.array(_load_array(archive, "indices")),
        pa.array(_load_array(archive, "data")),
    )
    width = _load_array(archive, "shape")[1]
    field = pa.field(SOLE_COLUMN, rows.type, metadata={MATRIX_WIDTH: str(width)})
    return pa.Table.from_arrays([rows], schema=pa.schema([field]))
