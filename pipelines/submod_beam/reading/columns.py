"""Adds columns to the rows that a reader has read from a file.

A *derived* column is one that the file does not itself hold: a constant from its path, such as
`year=2024/`, a field nested within one of its columns, or nulls for a column that only other files
have. The columns of --with come from another table, whose rows are matched by position.
"""

from collections.abc import Iterator, Sequence

import pyarrow as pa

from submod_core.data.inputs.nested import field_at

from .plan import InputFile


def stored_columns(file: InputFile, columns: Sequence[str]) -> list[str]:
    """Return the columns to read from the file in order to produce `columns`.

    A nested field needs its top-level column, and a constant needs none. The result has at least
    one column, so that the rows can be counted.
    """
    stored = []
    for name in columns:
        stored_name = file.nested[name][0] if name in file.nested else name
        if name not in file.constants and stored_name not in file.missing:
            stored.append(stored_name)
    return list(dict.fromkeys(stored)) or file.names[:1]


def append_derived_columns(
    file: InputFile, table: pa.Table, columns: Sequence[str] | None
) -> pa.Table:
    """Return the table with the derived columns named in `columns`, or all if that is None."""
    missing = [name for name in file.missing if columns is None or name in columns]
    table = append_null_columns(table, missing)
    for name, value in file.constants.items():
        if columns is None or name in columns:
            table = table.append_column(name, pa.repeat(value, len(table)))
    for name, (parent, *path) in file.nested.items():
        if columns is None or name in columns:
            parents = pa.nulls(len(table)) if parent in file.missing else table[parent]
            table = table.append_column(name, field_at(parents, path))
    return table


def append_null_columns(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """Return the table with a column of nulls for each name, in time linear in their number."""
    if not names:
        return table
    nulls = pa.table(dict.fromkeys(names, pa.nulls(len(table))))
    return concat_columns(table, nulls)


def zip_columns(left: Iterator[pa.Table], right: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Yield tables with the columns of two streams of rows, until either stream ends.

    The streams may be cut into tables at different rows. No data is copied.
    """
    right_table = pa.table({})
    for left_table in left:
        while len(left_table):
            while not len(right_table):
                right_table = next(right, None)
                if right_table is None:
                    return
            size = min(len(left_table), len(right_table))
            yield concat_columns(left_table.slice(0, size), right_table.slice(0, size))
            left_table = left_table.slice(size)
            right_table = right_table.slice(size)


def concat_columns(left: pa.Table, right: pa.Table) -> pa.Table:
    """Return the columns of two tables of equal length side by side."""
    return pa.Table.from_arrays(
        left.columns + right.columns, schema=pa.schema([*left.schema, *right.schema])
    )
