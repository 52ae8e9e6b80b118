"""Arrays, sparse matrices and data frames as Arrow tables, and chosen rows in their own type."""

import sys
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError, quoted
from ..kernels.arrays import Ints
from ..request.request import Request
from ..rows.block import Block
from .cells import plain, texts_of, without_views
from .columns import (
    SOLE_COLUMN,
    ColumnNames,
    check_beside,
    check_same_length,
    named_columns,
    needed_columns,
    numeric_columns,
    resolve,
)
from .nested import field_at, nested_fields
from .rare_types import writable
from .readers import MATRIX_WIDTH, NO_FEATURE, POINTS
from .totals_row import closing_total, column_sums

_TEXTS = pa.list_(pa.string())
_OWN_TYPES = ("pandas", "polars", "pyarrow", "scipy")  # libraries whose arrays are read as they are


def _is(data: Any, module: str, *classes: str) -> bool:
    """An isinstance check that imports nothing: the data's own library is loaded already."""
    library = sys.modules.get(module)
    return any(isinstance(data, getattr(library, name, ())) for name in classes)


def _is_sparse(data: Any) -> bool:
    return _is(data, "scipy.sparse", "spmatrix", "sparray")


def _is_geometry(column: Any) -> bool:
    return getattr(getattr(column, "dtype", None), "name", None) == "geometry"


def _is_records(data: Any) -> bool:
    return isinstance(data, Sequence) and len(data) > 0 and isinstance(data[0], Mapping)


def _plain_data(data: Any) -> Any:
    """Tensors as arrays, and a Hugging Face dataset as an Arrow table."""
    if _is(data, "datasets", "DatasetDict"):
        raise InputError(
            f"The dataset has the splits {', '.join(map(repr, data))}. Give one of them."
        )
    if _is(data, "datasets", "Dataset"):
        return data.with_format("arrow")[:]
    if hasattr(data, "detach"):
        data = data.detach().cpu()
        return (data.float() if "bfloat" in str(data.dtype) else data).numpy()
    library = type(data).__module__.split(".")[0]
    if (
        library in _OWN_TYPES
        or isinstance(data, np.ndarray)
        or _is(data, "pandas", "DataFrame", "Series")
    ):
        return data
    return np.asarray(data) if hasattr(data, "__array__") and hasattr(data, "shape") else data


def _index_columns(data: Any, taken: Mapping[str, Any]) -> dict[str, Any]:
    """The levels of a pandas index that have a name, or hold labels."""
    if not _is(data, "pandas", "DataFrame", "Series"):
        return {}
    levels = (data.index.get_level_values(at) for at in range(data.index.nlevels))
    named = {
        "index" if level.name is None else str(level.name): level.to_series()
        for level in levels
        if level.name is not None or level.dtype.kind not in "iu"
    }
    return {name: level for name, level in named.items() if name not in taken}


class Table:
    """A table in memory. A column is converted only once it is needed."""

    def __init__(self, data: Any, source: str = "The table", beside: Any = None) -> None:
        """`beside` is a second table of as many rows, whose columns are added."""
        self._data, self._source = data, source
        self.columns = {
            name: _plain_data(column) for name, column in _named_columns(_plain_data(data)).items()
        }
        if beside is not None:
            self._add(Table(beside, "The table of --with"))
        self.index = _index_columns(data, self.columns)  # which options may name as columns
        lengths = {name: _length(column) for name, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}.")
        self._rows = next(iter(lengths.values()), 0)
        if not self._rows:
            raise InputError(f"{source} has no rows.")

    def __len__(self) -> int:
        return self._rows

    @property
    def geometries(self) -> list[str]:
        return [name for name, column in self.columns.items() if _is_geometry(column)]

    def _add(self, other: "Table") -> None:
        check_beside(list(self.columns), list(other.columns))
        check_same_length(_length(next(iter(self.columns.values()), [])), len(other))
        self.columns |= other.columns

    def _add_nested(self, wanted: list[str]) -> None:
        dotted = [name for name in wanted if "." in name and name not in self.columns]
        starts = tuple({name.partition(".")[0] for name in dotted} & {*self.columns})
        parents = self.arrow(starts)
        for name, path in nested_fields(parents.schema, dotted).items():
            self.columns.setdefault(name, field_at(parents[path[0]], path[1:]))

    def block_for(self, request: Request) -> Block:
        """All rows, with every column by name, and the cells of the needed ones and the id."""
        self._add_nested(named_columns(request))
        names = pa.schema(self._field(name, pa.null()) for name in self.columns | self.index)
        request = resolve(request, names, self._source)
        needed = needed_columns(request, names)
        required = [] if request.needs.all_columns else needed
        filled = {}
        for name in dict.fromkeys([*needed, *filter(None, [request.id])]):
            is_optional = name not in required or (name in self.index and request.needs_whole_rows)
            with suppress(*[InputError] * is_optional):
                filled[name] = self.arrow([name])
        nothing = pa.nulls(self._rows)
        fields = [filled[each.name].field(0) if each.name in filled else each for each in names]
        arrays = [filled[name].column(0) if name in filled else nothing for name in names.names]
        return Block(pa.Table.from_arrays(arrays, schema=pa.schema(fields)), source=self._source)

    def without_total(self, block: Block, request: Request) -> tuple[Block, list[str]]:
        """The block without a closing row of totals, and any note on that row."""
        last = np.array([self._rows - 1])
        columns = [*self.index.values(), *self.columns.values()][:3]
        labels = [
            next(iter(take(each, last)), None) for each in columns if getattr(each, "ndim", 1) == 1
        ]
        numeric = numeric_columns(resolve(request, block.table.schema, self._source))
        texts = [each.as_py() if isinstance(each, pa.Scalar) else each for each in labels]
        is_total, notes = closing_total(
            texts, lambda: column_sums(block.table, numeric), self._source.lower()
        )
        return replace(block, table=block.table.slice(0, self._rows - is_total)), notes

    def _field(self, name: str, kind: pa.DataType) -> pa.Field:
        column, metadata = (self.index if name in self.index else self.columns)[name], {}
        if name in self.index:
            metadata[NO_FEATURE] = "the index"
        if isinstance(self._data, pa.Table) and name in self._data.column_names:
            metadata |= self._data.field(name).metadata or {}
        if getattr(column, "ndim", 1) == 2:
            metadata[MATRIX_WIDTH] = str(column.shape[1])
        if _is_geometry(column):
            crs = column.array.crs
            metadata[POINTS] = (
                "unknown" if crs is None else "degrees" if crs.is_geographic else "projected"
            )
        return pa.field(name, kind, metadata=metadata or None)

    def arrow(self, names: Sequence[str]) -> pa.Table:
        arrays = []
        for name in names:
            try:
                arrays.append(_as_arrow((self.index if name in self.index else self.columns)[name]))
            except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
                raise InputError(f"{self._source}: cannot read column {name!r}: {error}") from None
        fields = [self._field(name, each.type) for name, each in zip(names, arrays, strict=True)]
        return pa.Table.from_arrays(arrays, schema=pa.schema(fields))

    def labelled(self, rows: Any, id_column: str | None) -> Any:
        """The rows that a pandas Index labels or a mask marks, by id or number.

        Anything else stays as it is.
        """
        if (marked := self._marked(rows)) is not None:
            return self._named(marked, id_column)
        if not (_is(rows, "pandas", "Index") and _is(self._data, "pandas", "DataFrame", "Series")):
            return rows
        index = self._data.index
        is_known = rows.isin(index)
        if id_column and (rows.names != index.names or not is_known.all()):
            return rows  # ids, which only happen to be in an Index
        if not is_known.all():
            raise InputError(
                f"The table's index has no label {quoted(rows[~is_known].tolist()[0])}."
            )
        if len(places := index.get_indexer_for(rows)) > len(rows):
            raise InputError(
                "The table's index repeats a label that was given. Give positions, or --id."
            )
        return self._named(places, id_column)

    def _marked(self, rows: Any) -> Ints | None:
        if isinstance(rows, list) and rows and all(isinstance(it, bool | np.bool_) for it in rows):
            rows = np.array(rows)
        if not str(getattr(rows, "dtype", getattr(rows, "type", ""))).lower().startswith("bool"):
            return None
        if _is(rows, "pandas", "Series"):
            index = (
                getattr(self._data, "index", None)
                if _is(self._data, "pandas", "DataFrame", "Series")
                else rows.index
            )
            if not rows.index.equals(index):
                raise InputError("The mask has another index than the table. Give mask.values.")
            rows = rows.fillna(False)
        if len(rows) != self._rows:
            raise InputError(
                f"The mask has {len(rows):,} entries, and the table {self._rows:,} rows."
            )
        return np.flatnonzero(np.asarray(rows, bool))

    def _named(self, places: Ints, id_column: str | None) -> Any:
        if not id_column:
            return places
        self._add_nested([id_column])
        name = ColumnNames([*self.columns, *self.index], self._source).one(id_column)
        return plain(self.arrow([name])[name]).take(places).to_pylist()

    def take(self, index: Ints) -> Any:
        return take(self._data, index)


def read_reference(request: Request, wanted: Request) -> Iterator[Block]:
    """The request's --reference, or its table that `wanted` names."""
    if wanted.options.get("table") == "item_weights":
        table = Table(_item_table(request.item_weights), "The table of item weights")
    else:
        table = Table(request.reference, "The reference table")
    block, notes = table.without_total(table.block_for(wanted), wanted)
    yield replace(block, notes=tuple(notes))


def _item_table(weights: Any) -> Any:
    """A dict or a pandas Series from items to weights, as a table."""
    is_mapping = isinstance(weights, Mapping) and all(np.ndim(v) == 0 for v in weights.values())
    if not (is_mapping or _is(weights, "pandas", "Series")):
        return weights
    items, values = zip(*weights.items(), strict=True) if len(weights) else ((), ())
    return {"item": texts_of(items), "weight": list(values)}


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
    if _is_geometry(column):
        if others := set(column.array.geom_type) - {"Point", None}:
            raise ValueError(f"it holds a {min(others)}. Give points, such as its centroid")
        return _as_arrow(np.stack([column.array.x, column.array.y], axis=1))
    if _is_sparse(column):
        matrix = column.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        values = matrix.data.astype(np.float64, copy=False)
        return pa.MapArray.from_arrays(matrix.indptr, pa.array(matrix.indices), pa.array(values))
    if getattr(column, "ndim", 1) > 1:
        matrix = column if np.ma.is_masked(column) else np.ascontiguousarray(column)
        matrix = matrix[:, 0] if matrix.ndim == 3 and matrix.shape[1] == 1 else matrix
        if matrix.ndim > 2 or not matrix.shape[1]:
            raise ValueError(f"its shape is {matrix.shape}, not (rows, features)")
        return pa.FixedSizeListArray.from_arrays(_as_arrow(matrix.reshape(-1)), matrix.shape[1])
    if type(column) is np.ndarray and column.dtype.kind in "fiu":
        # pa.array would import pandas, which takes longer than a small selection.
        cells = np.ascontiguousarray(column, column.dtype.newbyteorder("="))
        return pa.Array.from_buffers(
            pa.from_numpy_dtype(cells.dtype), len(cells), [None, pa.py_buffer(cells)]
        )
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, TypeError, OverflowError):
        if all(_is_collection(cell) or _is_missing(cell) for cell in column):
            return pa.array([None if _is_missing(it) else _items(it) for it in column], _TEXTS)
        if all(type(cell) is int or _is_missing(cell) for cell in column):  # such as long hashes
            return pa.array([None if _is_missing(it) else str(it) for it in column])
        raise


def _is_collection(cell: Any) -> bool:
    return isinstance(cell, Collection) and not isinstance(cell, str | bytes | Mapping)


def _is_missing(cell: Any) -> bool:
    return cell is None or (isinstance(cell, float) and np.isnan(cell))


def _items(cell: Any) -> list[str]:
    """A tuple is one item, and is spelt as one in a list of Arrow would be."""
    items = [each.item() if isinstance(each, np.generic) else each for each in cell]
    return texts_of([repr(tuple(it)) if _is_collection(it) else it for it in items])


def sets_by_id(data: Any) -> Any:
    """A dict from ids to their items, as a table."""
    return {"id": list(data), SOLE_COLUMN: list(data.values())}


def holds_sets_by_id(data: Any, objective: Any, options: Mapping[str, Any]) -> bool:
    if not isinstance(data, Mapping) or SOLE_COLUMN in data or not data:
        return False
    is_bare = all(options.get(name) is None for name in ("items", "pairs", "features", "id"))
    are_sets = all(isinstance(each, Set) for each in data.values())
    return is_bare and (
        are_sets or (objective == "coverage" and all(map(_is_collection, data.values())))
    )


def take(data: Any, index: Ints) -> Any:
    """These rows of the data, in the data's own type."""
    if _is(data, "pandas", "DataFrame", "Series"):
        return data.iloc[index]
    if isinstance(data, pa.Table | pa.RecordBatch | pa.Array | pa.ChunkedArray):
        with suppress(pa.ArrowNotImplementedError):
            return without_views(data).take(pa.array(index))
        is_table = isinstance(data, pa.Table | pa.RecordBatch)
        rows = writable(pa.table(data if is_table else {"": data})).take(pa.array(index))
        return rows if is_table else rows[0]
    if _is(data, "datasets", "Dataset"):
        return data.select(index)
    if isinstance(data, Mapping):
        return {name: take(column, index) for name, column in data.items()}
    if _is_sparse(data):
        return data.tocsr()[index]
    if isinstance(data, Sequence):
        return [data[row] for row in index]
    return (
        data[index]
        if hasattr(data, "detach") or _is(data, "polars", "DataFrame")
        else _plain_data(data)[index]
    )
