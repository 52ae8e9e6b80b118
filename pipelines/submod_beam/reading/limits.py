"""The limits on the shape of a table in files, and the errors for exceeding them."""

import pyarrow as pa

from submod_core.base.errors import InputError

MAX_COLUMNS = 100_000
# The levels of lists and records within a cell. Arrow's IPC format cannot store many more.
MAX_NESTING = 60


def check_column_count(count: int, file_name: str) -> None:
    """Raise an `InputError` if a file has more than `MAX_COLUMNS` columns."""
    if count > MAX_COLUMNS:
        raise InputError(
            f"{file_name} has {count:,} columns, and the limit is {MAX_COLUMNS:,}. Store a vector "
            "as one column of lists, or as .npy."
        )


def check_schema(schema: pa.Schema, file_name: str) -> None:
    """Raise an `InputError` if a file has too many columns, or one that is nested too deeply."""
    check_column_count(len(schema), file_name)
    for field in schema:
        types = [field.type]
        for _ in range(MAX_NESTING + 1):
            types = [
                outer.field(index).type for outer in types for index in range(outer.num_fields)
            ]
            if not types:
                break
        if types:
            raise InputError(
                f"{file_name}: column {field.name!r} is nested more than {MAX_NESTING} levels "
                "deep, which is the limit."
            )
