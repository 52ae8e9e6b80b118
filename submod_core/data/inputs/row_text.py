"""Builds the text of each row from the columns that --text names.

A cell is plain text, a list of texts, or a list of chat messages. The entries of a list, and the
cells of several columns, are joined by line breaks.
"""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import quoted_list
from submod_core.base.rows.block import Block
from submod_core.data.request.table_request import TableRequest

from . import cells
from .readers import open_column

# The fields of a message, as the formats of OpenAI, Hugging Face and ShareGPT name them.
_CONTENT_FIELDS = ("content", "value", "text")
_ROLE_FIELDS = ("role", "from")
_TOOL_FIELDS = ("tool_calls", "function_call")


def row_texts(request: TableRequest, block: Block, with_roles: bool = False) -> pa.Array:
    """Return the text of each row of a block. It is empty if all of the row's cells are blank.

    Args:
        request: A request with --text, whose column names are resolved.
        block: The rows.
        with_roles: Whether each message starts with its role, such as "user". Roles tell exact
            copies apart, but would make any two chats look more similar than they are.

    Raises:
        InputError: A column holds neither text nor lists of texts or messages.
    """
    columns = [_column_texts(block, name, with_roles) for name in request.text_sources]
    if len(columns) == 1:
        return columns[0]

    # An empty cell keeps its line, so that ("a", "") and ("", "a") are different texts.
    joined = pc.binary_join_element_wise(*columns, pa.scalar("\n", pa.large_string()))
    return pc.if_else(pc.utf8_is_space(joined), "", joined)


def _column_texts(block: Block, name: str, with_roles: bool) -> pa.Array:
    """Return one column as text without surrounding whitespace. A missing cell is empty."""
    with open_column(block, name) as column:
        if pa.types.is_nested(column.type):
            _check_holds_texts(column.type)
            texts = ["\n".join(_lines_of(cell, with_roles)) for cell in column.to_pylist()]
            column = pa.array(texts, pa.large_string())
        return pc.utf8_trim_whitespace(cells.to_labels(column))


def _check_holds_texts(data_type: pa.DataType) -> None:
    """Raise a `TypeError` unless a nested type is a list of texts or of messages."""
    if pa.types.is_struct(data_type):
        fields = quoted_list(data_type.names)
        raise TypeError(f"holds records with the fields {fields}. Give one as COLUMN.FIELD")

    entry_type = data_type.value_type if cells.is_list(data_type) else data_type
    if pa.types.is_struct(entry_type):
        if set(_CONTENT_FIELDS).isdisjoint(entry_type.names):
            expected = quoted_list(list(_CONTENT_FIELDS))
            raise TypeError(f"holds lists of records that have none of the fields {expected}")
    elif not (cells.is_text(entry_type) or pa.types.is_null(entry_type)):
        raise TypeError(f"holds {data_type}, which is neither text nor a list of messages")


def _lines_of(value: Any, with_roles: bool) -> Iterator[str]:
    """Yield the pieces of text in a list, a record or a single value, in order."""
    if isinstance(value, list):
        for entry in value:
            yield from _lines_of(entry, with_roles)
    elif isinstance(value, dict):
        for name in _fields_to_read(value, with_roles):
            yield from _lines_of(value[name], with_roles)
    elif value is not None:
        yield str(value).strip()


def _fields_to_read(record: dict[str, Any], with_roles: bool) -> list[str]:
    """Return the fields that hold a record's text, in an order that no file can change.

    Null fields count as absent, as Arrow gives each record the fields of all others in its block.
    """
    present = {name for name, value in record.items() if value is not None}
    if present.isdisjoint(_CONTENT_FIELDS + _ROLE_FIELDS):
        return sorted(present)  # not a message, but for example a tool call or a link to an image

    role_fields = _ROLE_FIELDS if with_roles else ()
    return [name for name in (*role_fields, *_CONTENT_FIELDS, *_TOOL_FIELDS) if name in present]
