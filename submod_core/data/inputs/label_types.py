"""Keeps a label the same when its column changes type between the blocks of a table.

A group or an item is known by its text. For numbers, that text does not depend on the type. For
times it does: a time in nanoseconds has three more digits than in microseconds. And `true` is not
`1`. Files and batches often differ in just these ways, which would split one group into two. So
such columns are converted to the type that they have in the table's head.
"""

from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.rows.block import Block
from submod_core.data.request.table_request import TableRequest

from .cells import is_list, to_plain_array
from .columns import label_columns


def label_types_of(request: TableRequest, head: Block) -> dict[str, pa.DataType]:
    """Return the type in the head of each column whose labels are compared with each other."""
    schema = head.table.schema
    names = set(label_columns(request)) & set(schema.names)
    if not request.reads_ids:
        names.discard(request.id or "")
    return {name: schema.field(name).type for name in names}


def with_label_types(block: Block, types: Mapping[str, pa.DataType]) -> Block:
    """Return a block whose labels have the same text as they would in these types.

    Raises:
        InputError: If a column cannot be converted without changing what it means.
    """
    if not types:
        return block
    table = block.table
    for position, field in enumerate(block.table.schema):
        name = field.name
        head_type = types.get(name, field.type)
        if not _changes_text(_label_type(field.type), _label_type(head_type)):
            continue
        converted = _convert(to_plain_array(table[name]), _label_type(head_type))
        if converted is None:
            raise InputError(
                f"{block.locate(0)}: column {name!r} holds {field.type}, but the first rows hold "
                f"{head_type}. Equal labels would count as different ones, so give it one type."
            )
        table = table.set_column(position, field.with_type(converted.type), converted)
    return replace(block, table=table)


def _label_type(data_type: pa.DataType) -> pa.DataType:
    """Return the type of one label in a column, which may be a dictionary or hold lists."""
    while pa.types.is_dictionary(data_type) or is_list(data_type):
        data_type = data_type.value_type
    return data_type


def _changes_text(first: pa.DataType, second: pa.DataType) -> bool:
    """Return whether a label may have different texts in two types."""
    both = (first, second)
    if first == second or any(map(pa.types.is_null, both)):
        return False
    if pa.types.is_struct(first) != pa.types.is_struct(second):  # messages, and JSON text of them
        return True
    if any(pa.types.is_temporal(each) and not pa.types.is_date(each) for each in both):
        return True
    has_number = any(pa.types.is_integer(each) or pa.types.is_floating(each) for each in both)
    return has_number and any(map(pa.types.is_boolean, both))


def _convert(column: pa.Array, label_type: pa.DataType) -> pa.Array | None:
    """Return a column with labels of this type, or None if that would lose or invent anything."""
    own_type = _label_type(column.type)
    if pa.types.is_temporal(own_type) != pa.types.is_temporal(label_type):
        return None
    if _has_zone(own_type) != _has_zone(label_type):
        return None
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)  # both mean an empty cell
    try:
        converted = column.cast(pa.large_list(label_type) if is_list(column.type) else label_type)
        is_lossless = converted.cast(column.type).equals(column)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        return None
    return converted if is_lossless else None


def _has_zone(data_type: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(data_type) and data_type.tz)
