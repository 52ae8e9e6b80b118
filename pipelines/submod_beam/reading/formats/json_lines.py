"""The reader of JSON Lines, in which each line is one object and each key is a column.

A file is parsed in chunks of whole lines. Arrow's fast parser is tried first. The slower `json`
module takes over for a chunk with a malformed line, a column of mixed types, half of a surrogate
pair, or an integer that Arrow would round.
"""

import json
import re
from functools import partial
from typing import ClassVar

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from submod_core.base.errors import InputError, quoted
from submod_core.data.inputs.cells import column_of

from ..columns import append_null_columns
from ..json_limits import check_json_shape
from ..plan import InputFile, Split
from ..streams import reporting_decode_errors
from .text import TextReader

_FLOAT_EXACT_BELOW = 2**53  # a float holds every whole number below this
# An escaped backslash, a surrogate pair, or in the group half of such a pair.
_SURROGATE_ESCAPES = re.compile(
    r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}|(\\ud[89a-f][0-9a-f]{2})", re.IGNORECASE
)


class JsonLinesReader(TextReader):
    """Reads one JSON object from each line. An object may leave out columns."""

    kind = "jsonl"
    label = "JSON Lines"
    endings: ClassVar[tuple[str, ...]] = (".jsonl", ".ndjson", ".json")
    has_fixed_schema = False

    def recognizes_text(self, file: InputFile, opening: str) -> bool:
        """Return whether the text starts with an object, or the extension is .jsonl or .ndjson."""
        starts_with_object = bool(re.match(r'\s*\{\s*["}]', opening))
        return starts_with_object or file.path.lower().endswith((".jsonl", ".ndjson"))

    def parse(self, file: InputFile, chunk: bytes) -> pa.Table:
        """Return a table with a row for each object in the chunk.

        The table has every column of `file.names`, which inspection takes from the first chunk of
        the input's first file. Those that no object has here are filled with nulls.
        """
        # Decode up front, so that a wrong character encoding is reported with either parser.
        with reporting_decode_errors(file):
            text = chunk.decode()
        check_json_shape(chunk, file.name, partial(self._line_number, file, chunk))
        table = _parse_with_arrow(chunk)
        if table is None:
            table = _parse_with_python(file, text)
        return _add_missing_columns(_use_known_names(table, file.names), file.names)

    def _line_number(self, file: InputFile, chunk: bytes, offset: int) -> int:
        """Return the number of the first line in the file that equals the one at `offset`.

        A split does not know how many lines precede it, so this reads the file from its start.
        """
        line = chunk[chunk.rfind(b"\n", 0, offset) + 1 : offset + 1]
        number = 1
        for earlier in self.chunks(file, Split(0, 0, file.size)):
            position = earlier.find(line)
            if position >= 0:
                return number + earlier.count(b"\n", 0, position)
            number += earlier.count(b"\n")
        return number


def _parse_with_arrow(chunk: bytes) -> pa.Table | None:
    """Parse a chunk, or return None if Arrow cannot give every value as it is written."""
    # Arrow crashes on some text that does not start with an object.
    if not re.match(rb"\s*\{", chunk):
        return None
    try:
        table = _read_json(chunk, None)
        if "timestamp" in str(table.schema.types):  # the text includes nested types
            # Arrow has no option against inferring timestamps, so it is given a schema.
            fields = [(field.name, _timestamps_to_strings(field.type)) for field in table.schema]
            table = _read_json(chunk, pa.schema(fields))
        table.validate(full=True)
    except (pa.ArrowInvalid, UnicodeError):
        return None
    return None if any(map(_has_huge_floats, table.columns)) else table


def _has_huge_floats(column: pa.ChunkedArray) -> bool:
    """Return whether a column has, at any depth, floats that may be rounded integers."""
    if pa.types.is_struct(column.type):
        return any(map(_has_huge_floats, column.flatten()))
    if pa.types.is_list(column.type):
        return _has_huge_floats(pc.list_flatten(column))
    if not pa.types.is_floating(column.type):
        return False
    return (pc.max(pc.abs(column)).as_py() or 0) >= _FLOAT_EXACT_BELOW


def _read_json(chunk: bytes, schema: pa.Schema | None) -> pa.Table:
    """Parse a chunk as one Arrow block, so that no line can straddle a block boundary.

    If `schema` is None, the types are inferred.
    """
    return pyarrow.json.read_json(
        pa.BufferReader(chunk),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(chunk) + 1),
        pyarrow.json.ParseOptions(explicit_schema=schema),
    )


def _timestamps_to_strings(data_type: pa.DataType) -> pa.DataType:
    """Return a type with string in place of timestamp, at any depth."""
    if pa.types.is_list(data_type):
        return pa.list_(_timestamps_to_strings(data_type.value_type))
    if pa.types.is_struct(data_type):
        return pa.struct([(field.name, _timestamps_to_strings(field.type)) for field in data_type])
    return pa.string() if pa.types.is_timestamp(data_type) else data_type


def _parse_with_python(file: InputFile, text: str) -> pa.Table:
    """Parse the text line by line. A column that no Arrow type can hold becomes one of strings.

    That keeps all digits of integers beyond 64 bits. Half of a surrogate pair, which UTF-8 cannot
    hold, stays the six characters of its escape.

    Raises:
        InputError: If a line is not a JSON object.
    """
    rows = []
    for line in text.split("\n"):
        if not line.strip():
            continue
        try:
            row = json.loads(_SURROGATE_ESCAPES.sub(_escape_lone_surrogate, line))
        except ValueError:
            row = None
        if not isinstance(row, dict):
            raise InputError(f"{file.name} has a line that is not one JSON object: {quoted(line)}.")
        rows.append(row)

    names = dict.fromkeys(name for row in rows for name in row)
    return pa.table({name: column_of([row.get(name) for row in rows]) for name in names})


def _escape_lone_surrogate(match: re.Match[str]) -> str:
    return "\\" + match[1] if match[1] else match[0]


def _use_known_names(table: pa.Table, known_names: list[str]) -> pa.Table:
    """Rename each column that differs only by surrounding spaces from one that the table lacks."""
    present = set(table.column_names)
    known = set(known_names)
    absent = {name.strip(): name for name in known_names if name not in present}
    names = [
        name if name in known else absent.pop(name.strip(), name) for name in table.column_names
    ]
    return table.rename_columns(names)


def _add_missing_columns(table: pa.Table, names: list[str]) -> pa.Table:
    """Return the table with a column of nulls for each of the names that it lacks."""
    present = set(table.column_names)
    return append_null_columns(table, [name for name in names if name not in present])
