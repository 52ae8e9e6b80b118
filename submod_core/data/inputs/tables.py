"""Converts an in-memory table of any supported library into a `Block` of Arrow columns.

`select`, `dedup` and `verify` wrap the caller's data in a `Table`. It is the in-memory counterpart
of the file readers in `pipelines/submod_beam/reading/`. `frames.py` converts the individual
columns. Options are called by their flags here, so --id also stands for the keyword `id`.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest

from .cells import texts_of, to_plain_array
from .columns import (
    ColumnNames,
    check_added_columns,
    check_same_length,
    named_columns,
    needed_columns,
    numeric_columns,
    resolve,
)
from .frames import (
    as_arrow,
    columns_by_name,
    index_columns,
    is_geometry,
    is_instance,
    is_pandas,
    length_of,
    plain_data,
    take,
)
from .nested import field_at, is_geojson_position, nested_fields
from .readers import MATRIX_WIDTH, NO_FEATURE, POINTS
from .text import add_text_columns, notes_on_truncation, notes_on_unreadable, with_model
from .totals_row import Sums, column_sums, detect_totals_row

_LABEL_COLUMNS = 3  # how many of the first columns may hold a label such as "Total"


class Table:
    """A table in memory. A column is converted to Arrow only once it is needed.

    An unused column therefore costs no time, and may hold objects that Arrow cannot represent.

    Attributes:
        columns: The columns by name, each in the caller's own type.
        index: The levels of a pandas index, which options may name as if they were columns.
    """

    def __init__(self, data: Any, source: str = "The table", beside: Any = None) -> None:
        """Wrap the caller's data.

        Args:
            data: A table, an array or a matrix, in any form that `frames.py` knows.
            source: What error messages call the table.
            beside: A second table (--with), whose columns are appended to those of `data`. It must
                have the same number of rows.

        Raises:
            InputError: The data is not a table, has no rows, or has columns of different lengths.
        """
        self._data = data
        self._source = source
        self._geojson_positions: set[str] = set()
        columns = columns_by_name(plain_data(data))
        self.columns = {name: plain_data(column) for name, column in columns.items()}
        if beside is not None:
            self._add_columns_of(Table(beside, "The table of --with"))
        self.index = index_columns(data, self.columns)

        lengths = {name: length_of(column) for name, column in self.columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}.")
        self._row_count = next(iter(lengths.values()), 0)
        if not self._row_count:
            raise InputError(f"{source} has no rows.")

    def __len__(self) -> int:
        return self._row_count

    @property
    def geometry_columns(self) -> list[str]:
        """The names of the columns that hold GeoPandas geometries."""
        return [name for name, column in self.columns.items() if is_geometry(column)]

    def _add_columns_of(self, other: "Table") -> None:
        check_added_columns(list(self.columns), list(other.columns))
        first_column: Any = next(iter(self.columns.values()), [])
        check_same_length(length_of(first_column), len(other))
        self.columns |= other.columns

    def _extract_nested_fields(self, names: list[str]) -> None:
        """Add a column for each of these names that refers to a nested field, as in `a.b`."""
        dotted = [name for name in names if "." in name and name not in self.columns]
        if not dotted:
            return
        parent_names = {name.partition(".")[0] for name in dotted} & {*self.columns}
        parents = self.to_arrow(tuple(parent_names))
        for name, path in nested_fields(parents.schema, dotted).items():
            self.columns.setdefault(name, field_at(parents[path[0]], path[1:]))
            if is_geojson_position(parents.schema, path):
                self._geojson_positions.add(name)

    def block_for(self, request: TableRequest) -> Block:
        """Return all rows as one block, converting only the request's columns and the --id column.

        Every other column is present too, but holds only nulls. Names and patterns therefore
        resolve against the block just as they do against the table.

        Raises:
            InputError: A needed column is missing or cannot be converted.
        """
        self._extract_nested_fields(named_columns(request))
        schema = pa.schema(self._field(name, pa.null()) for name in self.columns | self.index)
        request = resolve(request, schema, self._source)
        converted = self._convert_needed_columns(request, schema)

        nulls = pa.nulls(self._row_count)
        fields = []
        arrays = []
        for field in schema:
            if field.name in converted:
                fields.append(converted[field.name].field(0))
                arrays.append(converted[field.name].column(0))
            else:
                fields.append(field)
                arrays.append(nulls)

        table = pa.Table.from_arrays(arrays, schema=pa.schema(fields))
        return add_text_columns(Block(table, source=self._source), request)

    def _convert_needed_columns(
        self, request: TableRequest, schema: pa.Schema
    ) -> dict[str, pa.Table]:
        """Convert each column that a request reads to an Arrow table of one column.

        The request's column names must be resolved. An optional column is left out if it cannot be
        converted. These are optional: an --id column that is used only to name the results, every
        column if the caller reads all in order to choose among them later, and the levels of the
        index if whole rows are passed to the user's oracle.
        """
        needed = needed_columns(request, schema)
        mandatory = [] if request.needs.all_columns else needed
        to_convert = [*needed, request.id] if request.id else needed

        converted = {}
        for name in dict.fromkeys(to_convert):
            is_optional = name not in mandatory or (name in self.index and request.needs_whole_rows)
            try:
                converted[name] = self.to_arrow([name])
            except InputError:
                if not is_optional:
                    raise
        return converted

    def with_model(self, request: AnyRequest) -> AnyRequest:
        """Return the request with the text model that it needs for this table, if any."""
        return with_model(request, [*self.columns, *self.index])

    def without_total(self, block: Block, request: TableRequest) -> tuple[Block, list[str]]:
        """Drop the last row of the block from `block_for`, if it holds a spreadsheet's totals.

        Returns:
            The block, and any notes for the user on that row and on truncated texts.
        """

        def sum_columns() -> Sums:
            resolved = resolve(request, block.table.schema, self._source)
            return column_sums(block.table, numeric_columns(resolved))

        labels = self._last_row_labels()
        is_total, notes = detect_totals_row(labels, sum_columns, self._source.lower())
        notes += notes_on_truncation(request, block.truncated_texts, self._row_count)
        notes += notes_on_unreadable(request, block.unreadable_texts, self._row_count)

        kept_rows = self._row_count - 1 if is_total else self._row_count
        return replace(block, table=block.table.slice(0, kept_rows)), notes

    def _last_row_labels(self) -> list[Any]:
        """Return the first few cells of the last row as Python values, starting with the index."""
        last_row = np.array([self._row_count - 1])
        labels = []
        for column in [*self.index.values(), *self.columns.values()][:_LABEL_COLUMNS]:
            if is_pandas(column) and column.ndim == 1:  # whose `take` is slow
                labels.append(column.iloc[-1])
            elif getattr(column, "ndim", 1) == 1:
                cell = next(iter(take(column, last_row)), None)
                labels.append(cell.as_py() if isinstance(cell, pa.Scalar) else cell)
        return labels

    def _column(self, name: str) -> Any:
        return self.index[name] if name in self.index else self.columns[name]

    def _field(self, name: str, data_type: pa.DataType) -> pa.Field:
        """Return the Arrow field of a column, with metadata that records its origin."""
        column = self._column(name)
        metadata = {}
        if name in self.index:
            metadata[NO_FEATURE] = "the index"
        if isinstance(self._data, pa.Table) and self._data.schema.get_field_index(name) >= 0:
            metadata |= self._data.field(name).metadata or {}
        if getattr(column, "ndim", 1) == 2:
            metadata[MATRIX_WIDTH] = str(column.shape[1])
        if is_geometry(column):
            metadata[POINTS] = _coordinate_units(column.array.crs)
        if name in self._geojson_positions:
            metadata[POINTS] = "degrees"
        return pa.field(name, data_type, metadata=metadata or None)

    def to_arrow(self, names: Sequence[str]) -> pa.Table:
        """Convert the columns with exactly these names to Arrow, or raise an `InputError`."""
        arrays = []
        for name in names:
            try:
                arrays.append(as_arrow(self._column(name)))
            except (pa.ArrowException, TypeError, ValueError, OverflowError) as error:
                raise InputError(f"{self._source}: cannot read column {name!r}: {error}") from None
        fields = [self._field(name, array.type) for name, array in zip(names, arrays, strict=True)]
        return pa.Table.from_arrays(arrays, schema=pa.schema(fields))

    def resolve_rows(self, rows: Any, id_column: str | None) -> Any:
        """Translate a boolean mask or a pandas Index into the ids or numbers of its rows.

        Args:
            rows: The caller's reference to some rows, such as the value of `include`. Anything
                other than a mask or labels of the table's index is returned as it is.
            id_column: The value of --id. If it is set, ids are returned, and otherwise row numbers.

        Raises:
            InputError: The mask does not fit the table, or a label is unknown or ambiguous.
        """
        if (positions := self._mask_positions(rows)) is not None:
            return self._ids_at(positions, id_column)
        if not (is_instance(rows, "pandas", "Index") and is_pandas(self._data)):
            return rows

        index = self._data.index
        is_known = rows.isin(index)
        if id_column and (rows.names != index.names or not is_known.all()):
            return rows  # ids, which only happen to be in an Index
        if not is_known.all():
            unknown = rows[~is_known].tolist()[0]
            raise InputError(f"The table's index has no label {quoted(unknown)}.")

        positions = index.get_indexer_for(rows)
        if len(positions) > len(rows):
            raise InputError(
                "The table's index repeats a label that was given. Give positions, or --id."
            )
        return self._ids_at(positions, id_column)

    def _mask_positions(self, rows: Any) -> Ints | None:
        """Return the positions at which a boolean mask is true, or None for any other value."""
        is_list = isinstance(rows, list) and len(rows) > 0
        if is_list and all(isinstance(entry, bool | np.bool_) for entry in rows):
            rows = np.array(rows)
        # NumPy, pandas and polars have a `dtype`, and Arrow has a `type`.
        data_type = getattr(rows, "dtype", getattr(rows, "type", ""))
        if not str(data_type).lower().startswith("bool"):
            return None

        if is_instance(rows, "pandas", "Series"):
            if is_pandas(self._data) and not rows.index.equals(self._data.index):
                raise InputError("The mask has another index than the table. Give mask.values.")
            rows = rows.fillna(False)
        if len(rows) != self._row_count:
            raise InputError(
                f"The mask has {len(rows):,} entries, and the table {self._row_count:,} rows."
            )
        return np.flatnonzero(np.asarray(rows, bool))

    def _ids_at(self, positions: Ints, id_column: str | None) -> Any:
        """Return the ids of the rows at these positions, or the positions if there is no --id."""
        if not id_column:
            return positions
        self._extract_nested_fields([id_column])
        name = ColumnNames([*self.columns, *self.index], self._source).one(id_column)
        return to_plain_array(self.to_arrow([name])[name]).take(positions).to_pylist()

    def take(self, positions: Ints) -> Any:
        """Return the rows at these positions in the caller's own type, without --with's columns."""
        return take(self._data, positions)


def _coordinate_units(crs: Any) -> str:
    """Return the `POINTS` metadata value for a coordinate reference system, which may be None."""
    if crs is None:
        return "unknown"
    return "degrees" if crs.is_geographic else "projected"


def read_reference(request: Request, side_request: TableRequest) -> Iterator[Block]:
    """Yield a side table that the caller passed in memory, as a single block.

    A side table is an input other than the main table. This is a generator so that it can stand in
    for a file reader, which yields many blocks.

    Args:
        request: The selection's request, whose options hold the side tables.
        side_request: The columns to read. If its `role` is "item_weights" or "item_targets", the
            table of that option is read, and otherwise the table of --reference.
    """
    if side_request.role.startswith("item_"):
        quantity = side_request.role.removeprefix("item_").removesuffix("s")  # "weight" or "target"
        data = _as_item_table(request.options[side_request.role], quantity)
        table = Table(data, f"The table of item {quantity}s")
    else:
        table = Table(request.reference, "The reference table")

    block, notes = table.without_total(table.block_for(side_request), side_request)
    yield replace(block, notes=tuple(notes))


def _as_item_table(data: Any, quantity: str) -> Any:
    """Turn a dict or a pandas Series from items to numbers into the columns "item" and `quantity`.

    Any other data is taken to be a table already.
    """
    is_dict = isinstance(data, Mapping) and all(np.ndim(value) == 0 for value in data.values())
    if not (is_dict or is_instance(data, "pandas", "Series")):
        return data
    entries = list(data.items())
    items = [item for item, _ in entries]
    values = [value for _, value in entries]
    return {"item": texts_of(items), quantity: values}
