"""Checks that a table which a run has written holds the right rows of the input, cell for cell.

The written rows may be in another order than the input, and both may be larger than memory. So each
column is reduced to a checksum that does not depend on the order:

    Σ hash(row number, cell) modulo 2⁶⁴.

The hash is salted at random in each process, so a forger cannot prepare other cells with the same
sum. Cells of the input are first converted to the written column's type, as the input may have
been converted to another file format since the run.
"""

import secrets
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import quoted_list
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block as InputBlock
from submod_core.base.rows.codes import hash_pairs
from submod_core.data.inputs import cells
from submod_core.data.inputs.rare_types import make_writable

from .checker.arrays import Array, ChunkRunner, Refuted

_SALT = secrets.randbits(62)

NumberedTables = Iterable[tuple[Ints, pa.Table]]  # batches of rows, each with the rows' numbers


@dataclass(frozen=True)
class WrittenTable:
    """A written table that is claimed to hold some rows of the input.

    Attributes:
        name: What messages call the table.
        read: Reads the table, in batches.
        read_input: Reads the input, with all its columns.
        is_moved: Whether the input now has another location, and so perhaps another format.
    """

    name: str
    read: Callable[[], Iterable[pa.Table]]
    read_input: Callable[[], Iterable[InputBlock]]
    is_moved: bool


class ColumnChecksums:
    """The checksum of each column of a table, with its cells converted to the types of a schema.

    Attributes:
        by_column: The checksums by the column's name, not yet reduced modulo 2⁶⁴.
        unconvertible: The columns whose cells could not be converted.
        respelled: The columns that the table lacks, or that had to be converted to text. A
            difference in their checksums does not prove that the values differ.
    """

    def __init__(self, schema: pa.Schema, tables: NumberedTables) -> None:
        self.by_column = Counter[str]()
        self.unconvertible: set[str] = set()
        self.respelled: set[str] = set()
        for numbers, table in tables:
            row_hashes = hash_pairs(np.full(len(numbers), _SALT), np.array(numbers, np.int64))
            for field in schema:
                self._add_column(field, table, row_hashes)

    def _add_column(self, field: pa.Field, table: pa.Table, row_hashes: Ints) -> None:
        is_present = table.schema.get_field_index(field.name) >= 0
        column = cells.to_plain_array(table[field.name]) if is_present else pa.nulls(len(table))
        becomes_text = cells.is_text(field.type) and not cells.is_text(column.type)
        if becomes_text or not is_present:
            self.respelled.add(field.name)

        try:
            checksum = hash_pairs(row_hashes, _hash_cells(column, field.type)).sum()
            self.by_column[field.name] += int(checksum)
        except (pa.ArrowException, TypeError, AttributeError):
            self.unconvertible.add(field.name)

    def differing_columns(self, other: "ColumnChecksums") -> set[str]:
        """Return the columns whose checksums differ, or that either table could not convert."""
        names = self.by_column.keys() | other.by_column.keys()
        unequal = {name for name in names if (self.by_column[name] - other.by_column[name]) % 2**64}
        return unequal | self.unconvertible | other.unconvertible


def with_row_numbers(tables: Iterable[pa.Table], numbers: Ints, name: str) -> NumberedTables:
    """Yield each batch of a table with the matching slice of `numbers`.

    Raises:
        Refuted: The table's length is not that of `numbers`. The message calls the table `name`.
    """
    count = 0
    for table in tables:
        start = count
        count += len(table)
        if count <= len(numbers):
            yield numbers[start:count], table
    if count != len(numbers):
        raise Refuted(f"{name} has {count:,} rows, and not {len(numbers):,}")


def compare_with_input(
    output: WrittenTable, numbers: Ints, is_copied: Array, runner: ChunkRunner
) -> tuple[list[str], list[str]]:
    """Compare a written table with the input, and return the confirmed and the unconfirmed claims.

    Args:
        output: The written table.
        numbers: For each of its rows, the number of the input row that it claims to copy.
        is_copied: By row number, whether that row is among `numbers`.
        runner: Releases mapped memory between batches.

    Raises:
        Refuted: A cell differs, and no change of the input's format explains that.
    """
    schema = next((table.schema for table in output.read()), None)
    if schema is None or not schema.names:
        schema = pa.schema([])
    written = ColumnChecksums(
        schema, with_row_numbers(runner.iterate(output.read()), numbers, output.name)
    )
    original = ColumnChecksums(schema, _copied_input_rows(output, is_copied, runner))
    if len(numbers) and not schema.names:
        raise Refuted(f"{output.name} has no columns")

    unequal = original.differing_columns(written)
    undecided: set[str] = set()
    if output.is_moved:
        undecided = unequal & (original.unconvertible | original.respelled)
    wrong = sorted(unequal - undecided)
    if wrong:
        raise Refuted(f"{output.name} has other cells than the input, in {quoted_list(wrong)}")

    if undecided:
        columns = quoted_list(sorted(undecided))
        return [], [f"{columns} of {output.name}, which this input lacks or spells otherwise"]
    return [f"{output.name} holds these rows of the input"], []


def _copied_input_rows(
    output: WrittenTable, is_copied: Array, runner: ChunkRunner
) -> NumberedTables:
    """Yield the marked rows of the input, in the types in which a run writes them."""
    for block in runner.iterate(output.read_input()):
        indices = np.flatnonzero(is_copied[block.first : block.first + len(block)])
        if len(indices):
            yield block.first + indices, make_writable(block.table).take(indices)


def _hash_cells(column: pa.Array, data_type: pa.DataType) -> Ints:
    """Return a hash of each cell, taken as a value of this type. Any empty cell has the hash 0."""
    column = cells.to_plain_array(column)
    data_type = cells.to_plain_array(pa.nulls(0, data_type)).type
    if column.null_count == len(column):
        return np.zeros(len(column), np.int64)

    if isinstance(data_type, pa.StructType):
        return _hash_structs(column, data_type)
    if cells.is_list(data_type) or pa.types.is_map(data_type):
        return _hash_lists(column, data_type)
    if cells.is_text(data_type):
        return _hash_texts(map(cells.as_text, column.to_pylist()))
    if pa.types.is_floating(data_type):
        precision = pa.float64() if data_type == pa.float64() else pa.float32()
        values = cells.to_numbers(_strip_formatting(column).cast(precision, safe=False))
        bits = (values + 0.0).view(np.int64)  # adding 0 turns −0 into 0
        return _hash_bits(bits, ~np.isnan(values))

    column = _strip_formatting(column).cast(data_type)
    if pa.types.is_integer(data_type) or pa.types.is_temporal(data_type):
        bits = column.view(f"int{data_type.bit_width}").fill_null(0).to_numpy().astype(np.int64)
        return _hash_bits(bits, np.asarray(column.is_valid()))
    return _hash_texts(None if value is None else repr(value) for value in column.to_pylist())


def _hash_structs(column: pa.Array, data_type: pa.StructType) -> Ints:
    """Return a hash of each struct: the sum of its fields' hashes, weighted by position.

    The weights are odd, so that multiplying modulo 2⁶⁴ loses no bits.
    """
    children = dict(zip(column.type.names, column.flatten(), strict=True))
    hashes = np.zeros(len(column), np.int64)
    for position, field in enumerate(data_type):
        if field.name in children:
            hashes += _hash_cells(children[field.name], field.type) * (2 * position + 1)
    return hashes


def _hash_lists(column: pa.Array, data_type: pa.DataType) -> Ints:
    """Return a hash of each list or map: the sum of hash(position, entry) over its entries."""
    offsets, entries = cells.flatten_lists(column)
    if cells.is_list(data_type):
        entry_type = data_type.value_type
    else:
        entry_type = pa.struct(data_type.field(0).type)
    positions = np.arange(len(entries)) - offsets[:-1].repeat(np.diff(offsets))
    entry_hashes = hash_pairs(positions + _SALT, _hash_cells(entries, entry_type))
    running_sums = np.append(0, entry_hashes.cumsum())
    return np.asarray(np.diff(running_sums[offsets]))


def _hash_bits(bits: Ints, is_filled: Array) -> Ints:
    return np.where(is_filled, hash_pairs(np.full(len(bits), _SALT), bits), 0)


def _hash_texts(texts: Iterable[str | None]) -> Ints:
    return np.fromiter((hash((_SALT, text)) if text else 0 for text in texts), np.int64)


def _strip_formatting(column: pa.Array) -> pa.Array:
    """Return text without the padding, quotes and decimal commas that a number may have in CSV.

    Empty text becomes null. A column of another type is returned as it is.
    """
    if not cells.is_text(column.type):
        return column
    column = pc.replace_substring(pc.utf8_trim(column, " \t'"), ",", ".")
    return pc.if_else(pc.equal(column, ""), None, column)
