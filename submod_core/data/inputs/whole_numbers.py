"""Gives labels that are whole numbers one spelling, so that 4 and 4.0 are equal.

pandas writes a column of integers as floats if one of its cells is empty. So one file may call a
vertex 4 in one column and 4.0 in the next, and two files may differ in the same column.

A spelling is known by its *suffix*, which is "" or ".0". The first whole number among some labels
decides it, and the others are rewritten to match. So a table that uses one spelling throughout
keeps its labels, whose codes are stored in checkpoints and certificates.
"""

from collections.abc import Mapping
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.rows.block import Block

from . import cells
from .readers import open_column

_FLOAT_SUFFIX = ".0"
_WHOLE_NUMBER = r"^(-?(?:0|[1-9][0-9]*))(?:\.0)?$"  # the group is the number without its suffix


def detect_suffix(labels: pa.Array) -> str | None:
    """Return the suffix for the whole numbers among these labels, or None to keep them as typed.

    They are kept if there are none, or if other labels have a decimal point too. The labels may
    then be versions or section numbers, among which 1 and 1.0 differ.
    """
    labels = labels.filter(pc.not_equal(labels, ""))
    if not len(labels):
        return ""

    is_whole = pc.match_substring_regex(labels, _WHOLE_NUMBER)
    others = labels.filter(pc.invert(is_whole))
    has_other_decimals = pc.any(pc.match_substring_regex(others, r"^-?[0-9]+\.[0-9]")).as_py()
    if has_other_decimals or len(others) == len(labels):
        return None
    first = labels.filter(is_whole)[0].as_py()
    return _FLOAT_SUFFIX if first.endswith(_FLOAT_SUFFIX) else ""


def respell(column: pa.Array, suffix: str | None) -> pa.Array:
    """Return labels whose whole numbers end in `suffix`, or `column` itself if they already do.

    Raises:
        TypeError: The cells cannot be written as text.
    """
    if suffix is None or cells.is_list(column.type):
        return column
    if not suffix and (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        return column  # `to_labels` writes these without a suffix

    # Regular expressions are slow, so most columns are settled by their last characters alone.
    labels = cells.to_labels(column)
    has_other_suffix = pc.not_equal(pc.ends_with(labels, _FLOAT_SUFFIX), bool(suffix))
    if not pc.any(pc.and_(has_other_suffix, pc.not_equal(labels, ""))).as_py():
        return column
    respelled = pc.replace_substring_regex(labels, _WHOLE_NUMBER, rf"\1{suffix}")
    return column if respelled.equals(labels) else respelled


def respell_columns(block: Block, suffixes: Mapping[str, str]) -> Block:
    """Return a block in which each of the named columns has its suffix."""
    table = block.table
    for name, suffix in suffixes.items():
        with open_column(block, name) as column:
            respelled = respell(column, suffix)
        if respelled is not column:
            table = table.set_column(table.column_names.index(name), name, respelled)
    return replace(block, table=table)
