"""Arrays, sparse matrices and data frames as Arrow tables, and chosen rows in their own type."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..blocks.arrays import Ints
from ..blocks.block import Block
from ..errors import InputError
from ..request.request import Request
from .columns import SOLE_COLUMN, needed_columns, resolve
from .readers import MATRIX_WIDTH


def _is(data: Any, module: str, *classes: str) -> bool:
    """An isinstance check that imports nothing: the data's own library is loaded already."""
    library = sys.modules.get(module)
    return library is not None and isinstance(data, tuple(getattr(library, c) for c in classes))


def _is_sparse(data: Any) -> bool:
    return _is(data, "scipy.sparse", "spmatrix", "sparray")


def _is_records(data: Any) -> bool:
    return isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Mapping)


class Table:
    """A table in memory. A column is converted only once it is needed."""

    def __init__(self, data: Any, source: str = "The table") -> None:
        self._data = data
        self._source = source
        self.columns = _named_columns(data)
        lengths = {name: _length(column) for name, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}.")
        self._rows = next(iter(lengths.values()), 0)
        if not self._rows:
            raise InputError(f"{source} has no rows.")

    def __len__(self) -> int:
        return self._rows

    def block_for(self, request: Request) -> Block:
        """All rows, with every column by name, and the cells of those that are needed."""
        names = pa.schema([(name, pa.null()) for name in self.columns])
        needed = self.arrow(needed_columns(resolve(request, names, self._source), names))
        filled = {field.name: field for field in needed.schema}
        fields = [filled.get(field.name, field) for field in names]
        nothing = pa.nulls(self._rows)
        arrays = [nothing if field.type == pa.null() else needed[field.name] for field in fields]
        return Block(pa.Table.from_arrays(arrays, schema=pa.schema(fields)), source=self._source)

    def arrow(self, names: Sequence[str]) -> pa.Table:
        fields, arrays = [], []
        for name in names:
            column = self.columns[name]
            try:
                arrays.append(_as_arrow(column))
            except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
                raise InputError(f"{self._source}: cannot read column {name!r}: {error}") from None
            metadata = (
                {MATRIX_WIDTH: str(column.shape[1])} if getattr(column, "ndim", 1) == 2 else None
            )
            fields.append(pa.field(name, arrays[-1].type, metadata=metadata))
        return pa.Table.from_arrays(arrays, schema=pa.schema(fields))

    def take(self, index: Ints) -> Any:
        return take(self._data, index)


def read_reference(reference: Any, wanted: Request) -> Iterator[Block]:
    yield Table(reference, "The reference table").block_for(wanted)


def _named_columns(data: Any) -> dict[str, Any]:
    if _is(data, "pandas", "DataFrame"):
        pairs = [(str(name), data.iloc[:, at]) for at, name in enumerate(data.columns)]
    elif _is(data, "polars", "DataFrame"):
        pairs = [(column.name, column) for column in data.get_columns()]
    elif isinstance(data, pa.Table | pa.RecordBatch):
        pairs = list(zip(data.schema.names, data.columns, strict=True))
    elif isinstance(data, Mapping):
        pairs = [(str(name), column) for name, column in data.items()]
    elif _is_records(data):
        names = dict.fromkeys(name for row in data for name in row)
        pairs = [(str(name), [row.get(name) for row in data]) for name in names]
    elif isinstance(data, np.ndarray) and data.dtype.names:
        pairs = [(name, data[name]) for name in data.dtype.names]
    elif isinstance(data, str) or not (hasattr(data, "shape") or hasattr(data, "__len__")):
        raise InputError(
            f"Cannot select from a {type(data).__name__}. Give an array, a sparse matrix, a table "
            "or a dict of columns. For files, use submod_beam.select_files."
        )
    else:
        pairs = [(SOLE_COLUMN, data)]
    if len(dict(pairs)) < len(pairs):
        raise InputError("Two columns have the same name. Rename one.")
    return dict(pairs)


def _length(column: Any) -> int:
    try:
        return int(column.shape[0]) if hasattr(column, "shape") else len(column)
    except (TypeError, IndexError):
        raise InputError(f"A column must be an array or a list, not {column!r}.") from None


def _as_arrow(column: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if _is(column, "polars", "Series"):
        return column.to_arrow()
    if _is_sparse(column):
        matrix = column.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        values = matrix.data.astype(np.float64, copy=False)
        return pa.MapArray.from_arrays(matrix.indptr, pa.array(matrix.indices), pa.array(values))
    if getattr(column, "ndim", 1) > 1:
        matrix = column if np.ma.is_masked(column) else np.ascontiguousarray(column)
        if matrix.ndim > 2 or not matrix.shape[1]:
            raise ValueError(f"its shape is {matrix.shape}, not (rows, features)")
        return pa.FixedSizeListArray.from_arrays(_as_arrow(matrix.reshape(-1)), matrix.shape[1])
    if type(column) is np.ndarray and column.dtype.kind in "fiu":
        # pa.array would import pandas, which takes longer than a small selection.
        cells = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
        return pa.Array.from_buffers(
            pa.from_numpy_dtype(cells.dtype), len(cells), [None, pa.py_buffer(cells)]
        )
    return pa.array(column, from_pandas=True)


def take(data: Any, index: Ints) -> Any:
    """These rows of the data, in the data's own type."""
    if _is(data, "pandas", "DataFrame", "Series"):
        return data.iloc[index]
    if isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        return data.take(pa.array(index))
    if isinstance(data, Mapping):
        return {name: take(column, index) for name, column in data.items()}
    if _is_sparse(data):
        return data.tocsr()[index]
    if isinstance(data, Sequence):
        return [data[row] for row in index]
    return data[index]
