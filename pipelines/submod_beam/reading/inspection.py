"""Inspects the start of every input file, and checks that the files form one table.

`inspect` is the entry point, for the input and for each side table. It works in four steps:

1. Recognize each file's format and dialect (`sniffing.py`), and drop the blank files.
2. Read each file's columns, cut it into splits, and match the columns (`matching.py`).
3. Resolve the column names and patterns of the request against those columns.
4. Choose the columns to read, and detect the decimal mark of delimited text.

The *wanted* columns are the names and patterns that the request mentions. They guide the detection
of headers, sheets and encodings.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.data.inputs.advice import HEAD_ROWS
from submod_core.data.inputs.cells import bit_string_width, to_plain_array
from submod_core.data.inputs.columns import (
    check_added_columns,
    feature_columns,
    fold_name,
    label_columns,
    named_columns,
    needed_columns,
    numeric_columns,
    resolve,
)
from submod_core.data.inputs.nested import FieldPath, is_geojson_position, nested_fields
from submod_core.data.inputs.readers import NO_FEATURE, POINTS
from submod_core.data.request.table_request import TableRequest

from ..settings import Settings
from . import delimited
from .encoding import notes_on_encodings, retry_with_code_page
from .formats import describe, reader_of
from .formats.text import TextReader
from .layouts import PHYLIP, PHYLIP_ID
from .limits import check_schema
from .manifest import Manifest, no_rows_error
from .matching import check_none_missing, match_columns
from .plan import InputFile, Split, map_files
from .sniffing import sniff


def inspect(
    files: Sequence[InputFile],
    request: TableRequest,
    settings: Settings,
    with_files: Sequence[InputFile] = (),
) -> Manifest:
    """Inspect the files of a table, and find the columns that a request needs in them.

    Args:
        files: The table's files, as `find_files` returns them.
        request: Names the columns to read, perhaps as patterns or in another letter case.
        settings: The user's options for reading.
        with_files: The files of --with.

    Raises:
        InputError: If a file cannot be read, or lacks a column of the request.
    """
    wanted = named_columns(request)
    tables = [_inspect_files(files, request, settings, wanted)]
    if with_files:
        tables.append(_inspect_files(with_files, request, settings.for_other_tables(), wanted))
        check_added_columns(tables[0].schema.names, tables[1].schema.names)

    schema = pa.schema([field for table in tables for field in table.schema])
    first_files = [table.files[0] for table in tables]
    request = _resolve_request(_with_default_id(request, first_files), schema, first_files)

    manifests = [_choose_columns(table, request, schema, settings) for table in tables]
    return replace(manifests[0], with_table=manifests[1] if with_files else None)


def _with_default_id(request: TableRequest, first_files: list[InputFile]) -> TableRequest:
    """Return the request with the id column that a file format supplies, if it names none."""
    for file in first_files:
        if request.id is None:
            request = reader_of(file).with_default_id(request)
    if request.id is None and first_files[0].dialect.layout == PHYLIP:
        request = request.with_options(id=PHYLIP_ID)
    return request


def _resolve_request(
    request: TableRequest, schema: pa.Schema, files: list[InputFile]
) -> TableRequest:
    """Return the request with its column names resolved. `files` are named in error messages."""
    try:
        return resolve(request, schema, " with ".join(file.name for file in files))
    except InputError as error:
        # A wrongly guessed encoding garbles the names of columns.
        notes = notes_on_encodings(files)
        if notes:
            raise InputError(" ".join([str(error), *notes])) from None
        raise


class _DescribedFile(NamedTuple):
    """A file with its own schema and splits."""

    file: InputFile
    schema: pa.Schema
    splits: list[Split]


def _inspect_files(
    files: Sequence[InputFile], request: TableRequest, settings: Settings, wanted: list[str]
) -> Manifest:
    """Return the manifest of one table's files, with `needed` and `numeric` still empty."""
    described = _describe_files(_sniff_files(files, settings, wanted))
    splits = [split for description in described for split in description.splits]
    table_files, file_schema = match_columns(
        [description.file for description in described],
        [description.schema for description in described],
    )
    table_files = [_drop_shadowed_constants(file, file_schema) for file in table_files]

    reader = reader_of(table_files[0])
    if all(reader_of(file) is reader for file in table_files):
        table_files, splits = reader.combine(table_files, splits, request)

    nested = nested_fields(file_schema, wanted)
    if nested:
        table_files = [replace(file, nested=nested) for file in table_files]
    schema = _table_schema(file_schema, list(table_files[0].constants), nested)
    return Manifest(table_files, splits, schema, request, [], [])


def _sniff_files(
    files: Sequence[InputFile], settings: Settings, wanted: list[str]
) -> list[InputFile]:
    """Return the files that are not blank, each with its format and dialect."""
    sniffed = map_files(lambda file: sniff(file, settings, wanted), files)
    nonblank = [file for file in sniffed if file]
    if not nonblank:
        raise no_rows_error(files)
    if settings.sheet and not any(file.dialect.sheet for file in nonblank):
        raise InputError(f"--sheet applies to a workbook, and {nonblank[0].name} is none.")
    return nonblank


def _describe_files(files: list[InputFile]) -> list[_DescribedFile]:
    """Read each file's schema and cut it into splits. This may correct a guessed encoding."""
    numbers = {file.path: number for number, file in enumerate(files)}

    def describe_one(file: InputFile) -> _DescribedFile:
        number = numbers[file.path]
        file, (schema, splits) = retry_with_code_page(file, lambda tried: describe(tried, number))
        check_schema(schema, file.name)
        return _DescribedFile(file, schema, splits)

    return list(map_files(describe_one, files))


def _drop_shadowed_constants(file: InputFile, file_schema: pa.Schema) -> InputFile:
    """Return the file without the path-derived columns that have the name of a stored column."""
    if not file.constants:
        return file
    taken = {fold_name(name) for name in file_schema.names}
    constants = {
        name: value for name, value in file.constants.items() if fold_name(name) not in taken
    }
    return replace(file, constants=constants)


def _table_schema(
    file_schema: pa.Schema, constants: list[str], nested: dict[str, FieldPath]
) -> pa.Schema:
    """Return an untyped schema of all columns, with metadata on points and on non-features.

    The columns from paths and the index of a pandas DataFrame are no features. Their metadata gives
    the reason, for messages.

    Args:
        file_schema: The columns that the files hold.
        constants: The names of the columns that come from the files' paths.
        nested: The nested fields that are read as columns, by name.
    """
    reasons = dict.fromkeys(constants, "a part of the files' paths")
    for index_column in (file_schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index_column, str):  # a range index is a dict, and has no column
            reasons[index_column] = "the index"

    points = {field.name for field in file_schema if POINTS in (field.metadata or {})}
    points.update(name for name, path in nested.items() if is_geojson_position(file_schema, path))

    fields = []
    for name in [*file_schema.names, *constants, *nested]:
        metadata = {}
        if name in reasons:
            metadata[NO_FEATURE] = reasons[name]
        if name in points:
            metadata[POINTS] = "degrees"
        fields.append(pa.field(name, pa.null(), metadata=metadata or None))
    return pa.schema(fields)


def _choose_columns(
    table: Manifest, request: TableRequest, schema: pa.Schema, settings: Settings
) -> Manifest:
    """Return a table with its needed and numeric columns, and with its files' decimal marks.

    Args:
        table: The input or the --with table.
        request: The resolved request.
        schema: The columns of both tables.
        settings: The user's options for reading.
    """
    own_names = set(table.schema.names)
    needed = [name for name in needed_columns(request, schema) if name in own_names]
    numeric = [name for name in numeric_columns(request) if name in own_names]
    check_none_missing(table.files, [*needed, request.id] if request.id else needed)

    files = []
    kept_as_text: set[str] = set()
    inspected = map_files(
        lambda file: _inspect_numbers(file, request, numeric, settings), table.files
    )
    for file, bit_columns in inspected:
        files.append(file)
        kept_as_text.update(bit_columns)
    if all(file.dialect.decimal == "." for file in files):
        # A column that also holds group labels or ids stays text, and the encoder parses it.
        kept_as_text.update(label_columns(request))

    return replace(
        table,
        files=files,
        request=request,
        needed=needed or table.schema.names[:1],  # one column is needed to count the rows
        numeric=[name for name in numeric if name not in kept_as_text],
    )


def _inspect_numbers(
    file: InputFile, request: TableRequest, numeric: list[str], settings: Settings
) -> tuple[InputFile, list[str]]:
    """Detect the decimal mark and any bit strings in the first rows of delimited text.

    Returns:
        The file with its decimal mark, and the feature columns that hold hashes or bit strings.
        Those must stay text, as parsing them as numbers would lose digits.
    """
    reader = reader_of(file)
    if not (isinstance(reader, TextReader) and reader.has_untyped_cells):
        return file, []
    file, head = retry_with_code_page(file, reader.first_rows)

    columns = [name for name in numeric if name not in file.constants]
    features = [name for name in feature_columns(request) if name in columns]
    if request.needs.features and request.needs.features.are_bits:
        bit_columns = features
        columns = [name for name in columns if name not in features]
    else:
        bit_columns = [
            name for name in features if bit_string_width(to_plain_array(head[name][:HEAD_ROWS]))
        ]
    return delimited.detect_decimal_mark(file, head, columns, settings.decimal), bit_columns
