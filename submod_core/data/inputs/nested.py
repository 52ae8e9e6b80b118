"""Finds the fields inside a column that options name with a dot, as in `metadata.score`.

The column may hold structs, or JSON objects as text. Readers keep objects as text if a field's type
differs from row to row. Each field that is named gets extracted into a column of its own, so that
the rest of the code sees a flat table.
"""

import json
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa

from submod_core.base.errors import InputError

from . import cells
from .columns import ColumnNames

FieldPath = list[str]  # the names that lead to a field, from the outermost to the innermost


def nested_fields(schema: pa.Schema, requested: Sequence[str]) -> dict[str, FieldPath]:
    """Return the path to each nested field that the options refer to, by its dotted name.

    Args:
        schema: The table's schema. A column that has the dotted name itself takes precedence.
        requested: Names, patterns, and quotas of the form `COLUMN:VALUE`.
    """
    names = []
    for name in requested:
        if "." in name:
            names += [name, name.partition(":")[0]]
    columns = ColumnNames(schema.names, "")
    names = [name for name in names if not columns.match_existing([name])]

    paths = {}
    for field in schema:
        for path in _paths_below([field.name], field.type):
            paths[".".join(path)] = path

    # The schema does not list the fields of JSON text, so assume that any literal name exists.
    for name in names:
        path = name.split(".")
        is_in_text = path[0] in schema.names and cells.is_text(schema.field(path[0]).type)
        if is_in_text and "*" not in name and ":" not in name:
            paths[name] = path

    return {name: paths[name] for name in ColumnNames(list(paths), "").match_existing(names)}


def _paths_below(path: FieldPath, data_type: pa.DataType) -> Iterator[FieldPath]:
    """Yield the path to every field of a struct, at any depth."""
    if not isinstance(data_type, pa.StructType):
        return
    for field in data_type:
        field_path = [*path, field.name]
        yield field_path
        yield from _paths_below(field_path, field.type)


def is_geojson_position(schema: pa.Schema, path: FieldPath) -> bool:
    """Return whether a nested field holds the coordinates of a GeoJSON geometry.

    Those have the longitude first (RFC 7946). A geometry is known by its field `type`, or by the
    name `geometry`.
    """
    *parent_path, name = path
    if name != "coordinates":
        return False
    column = schema.field(parent_path[0])
    has_type = [*parent_path, "type"] in _paths_below([column.name], column.type)
    return has_type or parent_path[-1] == "geometry"


def field_at(column: pa.Array | pa.ChunkedArray, path: FieldPath) -> pa.Array:
    """Return a nested field as a column, with null for each row that lacks it.

    Args:
        column: Structs, or JSON text.
        path: The names that lead to the field, without the column's own.

    Raises:
        InputError: A cell of text is not JSON.
    """
    column = cells.to_plain_array(column)
    if not path:
        return column
    if cells.is_text(column.type):
        return cells.column_of([_field_in_json(cell, path) for cell in column.to_pylist()])
    if not isinstance(column.type, pa.StructType) or path[0] not in column.type.names:
        return pa.nulls(len(column))

    position = column.type.names.index(path[0])
    return field_at(column.flatten()[position], path[1:])


def _field_in_json(cell: str | None, path: FieldPath) -> Any:
    try:
        value = json.loads(cell or "null")
    except (ValueError, RecursionError):
        raise InputError(f"A cell that should have the field {path[0]!r} is plain text.") from None

    for name in path:
        value = value.get(name) if isinstance(value, dict) else None
    return value
