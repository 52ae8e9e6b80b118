"""Converts the data that a Python caller passes into Arrow columns.

`tables.py` uses these functions to accept NumPy arrays, SciPy sparse matrices, pandas and polars
frames, Arrow tables, tensors, Hugging Face datasets, dicts of columns and lists of dicts. `take`
goes the other way, and returns the selected rows in the caller's own type.

Of those libraries, only NumPy and Arrow are imported. The others are optional, and slow to load.
"""

import sys
from collections.abc import Collection, Mapping, Sequence, Set
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints

from .cells import texts_of, without_views
from .columns import SOLE_COLUMN
from .rare_types import make_writable

# The libraries whose objects are read as they are, and not through `np.asarray`.
_NATIVE_LIBRARIES = ("pandas", "polars", "pyarrow", "scipy")


def is_instance(data: Any, module: str, *classes: str) -> bool:
    """Return whether the data is an instance of one of a module's classes, without importing it.

    If the data is of that library, the caller has imported the module already.
    """
    library = sys.modules.get(module)
    return any(isinstance(data, getattr(library, name, ())) for name in classes)


def is_pandas(data: Any) -> bool:
    """Return whether the data is a pandas DataFrame or Series."""
    return is_instance(data, "pandas", "DataFrame", "Series")


def is_geometry(column: Any) -> bool:
    """Return whether a column holds GeoPandas geometries."""
    dtype = getattr(column, "dtype", None)
    # NumPy is slow to work out the name of a type.
    return not isinstance(dtype, np.dtype) and getattr(dtype, "name", None) == "geometry"


def _is_sparse_matrix(data: Any) -> bool:
    return is_instance(data, "scipy.sparse", "spmatrix", "sparray")


def _is_list_of_dicts(data: Any) -> bool:
    return isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Mapping)


def _is_collection(cell: Any) -> bool:
    """Return whether a cell is a list, a set or the like, but not a string or a mapping."""
    return isinstance(cell, Collection) and not isinstance(cell, str | bytes | Mapping)


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and np.isnan(cell))


def plain_data(data: Any) -> Any:
    """Convert tensors and other array-likes to NumPy, and a Hugging Face dataset to Arrow.

    Anything else is returned as it is.

    Raises:
        InputError: The data is a dataset of several splits.
    """
    if is_instance(data, "datasets", "DatasetDict"):
        raise InputError(
            f"The dataset has the splits {', '.join(map(repr, data))}. Give one of them."
        )
    if is_instance(data, "datasets", "Dataset"):
        return data.with_format("arrow")[:]

    if hasattr(data, "detach"):  # a PyTorch tensor
        tensor = data.detach().cpu()
        if "bfloat" in str(tensor.dtype):  # which NumPy lacks
            tensor = tensor.float()
        return tensor.numpy()

    library = type(data).__module__.split(".")[0]
    if library in _NATIVE_LIBRARIES or isinstance(data, np.ndarray) or is_pandas(data):
        return data
    if hasattr(data, "__array__") and hasattr(data, "shape"):
        return np.asarray(data)
    return data


def index_columns(data: Any, columns_in_use: Mapping[str, Any]) -> dict[str, Any]:
    """Return the levels of a pandas index that options may name as if they were columns.

    A level without a name is called "index", and counts only if it holds something other than
    integers. A level is left out if `columns_in_use` already has its name.
    """
    if not is_pandas(data):
        return {}

    columns = {}
    for position in range(data.index.nlevels):
        level = data.index.get_level_values(position)
        if level.name is None and level.dtype.kind in "iu":
            continue
        name = "index" if level.name is None else str(level.name)
        if name not in columns_in_use:
            columns[name] = level.to_series()
    return columns


def columns_by_name(data: Any) -> dict[str, Any]:
    """Return the columns of a table, each in its own type. A bare array becomes `SOLE_COLUMN`.

    Raises:
        InputError: The data is not a table or an array, or two columns have the same name.
    """
    named_columns = _list_columns(data)
    columns = dict(named_columns)
    if len(columns) < len(named_columns):
        raise InputError("Two columns have the same name. Rename one.")
    return columns


def _list_columns(data: Any) -> list[tuple[str, Any]]:
    if is_instance(data, "pandas", "DataFrame"):
        return [(str(name), column) for name, column in data.items()]
    if is_instance(data, "polars", "DataFrame"):
        return [(column.name, column) for column in data.get_columns()]
    if isinstance(data, pa.Table | pa.RecordBatch):
        return list(zip(data.schema.names, data.columns, strict=True))
    if isinstance(data, Mapping):
        return [(str(name), column) for name, column in data.items()]
    if _is_list_of_dicts(data):
        return _transpose_records(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    if isinstance(data, str) or not (hasattr(data, "shape") or hasattr(data, "__len__")):
        raise InputError(
            f"Cannot select from a {type(data).__name__}. Give an array, a sparse matrix, a table "
            "or a dict of columns. For files, use submod_beam.select_files."
        )
    return [(SOLE_COLUMN, data)]


def _transpose_records(records: Sequence[Mapping[Any, Any]]) -> list[tuple[str, Any]]:
    """Return a column for each key that any record has, with None where a record lacks it."""
    keys = dict.fromkeys(key for record in records for key in record)
    return [(str(key), [record.get(key) for record in records]) for key in keys]


def length_of(column: Any) -> int:
    """Return the number of rows in a column, or raise an `InputError` if it is a single value."""
    try:
        return int(column.shape[0]) if hasattr(column, "shape") else len(column)
    except (TypeError, IndexError):
        raise InputError(f"A column must be an array or a list, not {column!r}.") from None


def count_rows(data: Any) -> int:
    """Return the number of rows in a table or an array, without converting it."""
    if isinstance(data, Mapping):
        return length_of(next(iter(data.values()), ()))
    return length_of(data)


def as_arrow(column: Any) -> pa.Array | pa.ChunkedArray:
    """Convert a column to Arrow, without a copy where that is possible.

    A dense matrix becomes a column of fixed-size lists, and so does point geometry. A sparse matrix
    becomes a column of maps from a column number to a value.

    Raises:
        ValueError, TypeError, OverflowError, pa.ArrowException: The column cannot be converted.
    """
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if is_instance(column, "polars", "Series"):
        return column.to_arrow()
    if is_geometry(column):
        return _points_as_arrow(column)
    if _is_sparse_matrix(column):
        return _sparse_as_arrow(column)
    if getattr(column, "ndim", 1) > 1:
        return _matrix_as_arrow(column)
    if type(column) is np.ndarray and column.dtype.kind in "fiu":
        return _numbers_as_arrow(column)
    return _objects_as_arrow(column)


def _points_as_arrow(column: Any) -> pa.Array:
    other_shapes = set(column.array.geom_type) - {"Point", None}
    if other_shapes:
        raise ValueError(f"it holds a {min(other_shapes)}. Give points, such as its centroid")
    return as_arrow(np.stack([column.array.x, column.array.y], axis=1))


def _sparse_as_arrow(column: Any) -> pa.Array:
    matrix = column.tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()  # so that the caller's matrix does not change
        matrix.sum_duplicates()
    values = matrix.data.astype(np.float64, copy=False)
    return pa.MapArray.from_arrays(matrix.indptr, pa.array(matrix.indices), pa.array(values))


def _matrix_as_arrow(column: Any) -> pa.Array:
    # `ascontiguousarray` would drop the mask of a masked array.
    matrix = column if np.ma.is_masked(column) else np.ascontiguousarray(column)
    if matrix.ndim == 3 and matrix.shape[1] == 1:
        matrix = matrix[:, 0]
    if matrix.ndim > 2 or not matrix.shape[1]:
        raise ValueError(f"its shape is {matrix.shape}, not (rows, features)")
    return pa.FixedSizeListArray.from_arrays(as_arrow(matrix.reshape(-1)), matrix.shape[1])


def _numbers_as_arrow(column: Any) -> pa.Array:
    # `pa.array` would import pandas, which takes longer than a small selection.
    values = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
    data_type = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(data_type, len(values), [None, pa.py_buffer(values)])


def _objects_as_arrow(column: Any) -> pa.Array:
    """Let Arrow infer a type. If it cannot, write sets of items or huge integers as text."""
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        if all(_is_collection(cell) or _is_missing(cell) for cell in column):
            lists = [None if _is_missing(cell) else _item_labels(cell) for cell in column]
            return pa.array(lists, pa.list_(pa.string()))
        if all(type(cell) is int or _is_missing(cell) for cell in column):  # such as long hashes
            return pa.array([None if _is_missing(cell) else str(cell) for cell in column])
        raise


def _item_labels(cell: Any) -> list[str]:
    """Return the items of a collection as text.

    An inner collection is one item. It is spelt as a tuple, just as `split_items` spells it.
    """
    items = []
    for entry in cell:
        item = entry.item() if isinstance(entry, np.generic) else entry
        items.append(repr(tuple(item)) if _is_collection(item) else item)
    return texts_of(items)


def holds_sets_by_id(data: Any, objective: Any, options: Mapping[str, Any]) -> bool:
    """Return whether a dict maps each row's id to its items, and not column names to columns.

    That is assumed only if no option names a column. The values must then be sets, or for coverage
    any collections.

    Args:
        data: What the caller passed as the table.
        objective: The objective, as the caller gave it.
        options: The caller's keywords, not yet checked.
    """
    if not isinstance(data, Mapping) or SOLE_COLUMN in data or not data:
        return False
    column_options = ("items", "pairs", "features", "id", "text")
    if any(options.get(name) is not None for name in column_options):
        return False
    if all(isinstance(items, Set) for items in data.values()):
        return True
    return objective == "coverage" and all(map(_is_collection, data.values()))


def sets_by_id(data: Any) -> Any:
    """Return a dict from ids to their items as a table, with the columns "id" and `SOLE_COLUMN`."""
    return {"id": list(data), SOLE_COLUMN: list(data.values())}


def take(data: Any, positions: Ints) -> Any:
    """Return the rows at these positions, in the same type as `data` where possible."""
    if is_pandas(data):
        return data.iloc[positions]
    if isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        return _take_from_arrow(data, positions)
    if is_instance(data, "datasets", "Dataset"):
        return data.select(positions)
    if isinstance(data, Mapping):
        return {name: take(column, positions) for name, column in data.items()}
    if _is_sparse_matrix(data):
        return data.tocsr()[positions]
    if isinstance(data, Sequence):
        return [data[row] for row in positions]
    if hasattr(data, "detach") or is_instance(data, "polars", "DataFrame"):
        return data[positions]
    return plain_data(data)[positions]


def _take_from_arrow(data: Any, positions: Ints) -> Any:
    with suppress(pa.ArrowNotImplementedError):
        return without_views(data).take(pa.array(positions))

    # Arrow cannot take rows of some column's type, so that column is converted first.
    if isinstance(data, pa.Table | pa.RecordBatch):
        return make_writable(pa.table(data)).take(pa.array(positions))
    return make_writable(pa.table({"": data})).take(pa.array(positions)).column(0)


def concat(parts: Sequence[Any], name: str) -> Any:
    """Return the rows of all parts in order. They must be of one type, as `take` returns it.

    `name` is what an error message calls the data.

    Raises:
        InputError: The parts differ in their type or in their columns.
    """
    if len(parts) == 1:
        return parts[0]
    kinds = list(dict.fromkeys(type(part).__name__ for part in parts))
    if len(kinds) > 1:
        raise InputError(f"The batches of {name} differ in their type: {kinds[0]} and {kinds[1]}.")
    if not isinstance(parts[0], list):  # a row of a list may leave out its empty cells
        columns = [set(columns_by_name(plain_data(part))) for part in parts]
        if unshared := set.union(*columns) - set.intersection(*columns):
            raise InputError(f"Only some batches of {name} have the column {min(unshared)!r}.")
    try:
        return _concat(parts)
    except InputError:
        raise
    except Exception as error:  # each library has exceptions of its own
        raise InputError(f"The batches of {name} differ in their columns: {error}") from None


def _concat(parts: Sequence[Any]) -> Any:
    first = parts[0]
    if is_pandas(first):
        return sys.modules["pandas"].concat(parts)
    if is_instance(first, "polars", "DataFrame"):
        return sys.modules["polars"].concat(parts, how="vertical_relaxed")
    if is_instance(first, "datasets", "Dataset"):
        return sys.modules["datasets"].concatenate_datasets(list(parts))
    if is_instance(first, "torch", "Tensor"):
        return sys.modules["torch"].cat(list(parts))
    if isinstance(first, pa.Table):
        return pa.concat_tables(parts, promote_options="permissive")
    if isinstance(first, pa.RecordBatch):
        return pa.concat_batches(parts)
    if isinstance(first, pa.ChunkedArray):
        return pa.chunked_array([chunk for part in parts for chunk in part.chunks], first.type)
    if isinstance(first, pa.Array):
        return pa.concat_arrays(parts)
    if isinstance(first, Mapping):
        return {name: concat([part[name] for part in parts], f"column {name!r}") for name in first}
    if _is_sparse_matrix(first):
        return sys.modules["scipy.sparse"].vstack(parts, format="csr")
    if isinstance(first, list):
        return [row for part in parts for row in part]
    if is_instance(first, "polars", "Series"):
        return sys.modules["polars"].concat(parts)
    concatenate: Any = np.ma.concatenate if np.ma.isMaskedArray(first) else np.concatenate
    return concatenate(parts)
