"""Matches the columns of the files of one table with each other.

Files may spell a column in another letter case, and may differ in the columns that no option names.
The table has the columns of all its files, and a file that lacks one gives nulls for it.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from submod_core.base.errors import InputError, did_you_mean, quoted_list
from submod_core.data.inputs.columns import fold_name

from .formats import reader_of
from .plan import InputFile


def match_columns(
    files: Sequence[InputFile], schemas: Sequence[pa.Schema]
) -> tuple[list[InputFile], pa.Schema]:
    """Return the files with their `names` and `missing` columns set, and the table's schema.

    A column takes its spelling and its field from the first file that has it.

    Raises:
        InputError: If a file repeats a column name.
    """
    fields: dict[str, pa.Field] = {}
    names_by_file = []
    for file, schema in zip(files, schemas, strict=True):
        _check_unique_names(file, schema.names)
        names = _in_known_spelling(schema.names, list(fields))
        if reader_of(file).has_fixed_schema or not fields:
            for name, field in zip(names, schema, strict=True):
                fields.setdefault(name, field)
        names_by_file.append(names)

    matched = [
        _with_columns(file, names, list(fields))
        for file, names in zip(files, names_by_file, strict=True)
    ]
    return matched, pa.schema(fields.values(), schemas[0].metadata)


def check_none_missing(files: Sequence[InputFile], needed: Sequence[str]) -> None:
    """Raise an `InputError` if a file lacks one of the needed columns, unless its table may."""
    for file in files:
        if not file.missing or file.may_lack_columns:
            continue
        stored_names = {file.nested[name][0] if name in file.nested else name for name in needed}
        lacking = [name for name in file.missing if name in stored_names]
        if not lacking:
            continue
        other = next(other for other in files if lacking[0] not in other.missing)
        hint = did_you_mean(lacking[0], other.missing or file.names)
        raise InputError(
            f"The columns of {file.name} differ from those of {other.name}: it has no column "
            f"{lacking[0]!r}. {hint}"
        )


def _check_unique_names(file: InputFile, names: list[str]) -> None:
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"{file.name} has {count} columns called {name!r}. Rename all but one."
            )


def _in_known_spelling(names: list[str], known_names: list[str]) -> list[str]:
    """Return the names, each replaced by a known one that differs only in case or spacing."""
    own = set(names)
    known = set(known_names)
    unmatched = {fold_name(name): name for name in known_names if name not in own}
    return [name if name in known else unmatched.pop(fold_name(name), name) for name in names]


def _with_columns(file: InputFile, names: list[str], table_names: list[str]) -> InputFile:
    """Return the file with its own columns, and with those of the table that it lacks."""
    if not reader_of(file).has_fixed_schema:  # its reader fills in what a row leaves out
        return replace(file, names=table_names)

    own = set(names)
    missing = [name for name in table_names if name not in own]
    file = replace(file, names=names, missing=missing)
    if missing and not file.may_lack_columns:
        return file.with_note(f"lacks {quoted_list(missing)}, which its rows leave empty.")
    return file
