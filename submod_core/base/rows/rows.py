"""Encoded rows in columnar form, which is what objectives, constraints and solvers work on.

*Encoding* turns a block of the input into arrays of numbers. In particular, it replaces each group,
item or id by a 64-bit integer, its *code* (see `codes.py`).

`Rows` holds named columns and each row's *key*, which is its position in the input. A column is:

- a NumPy array with one number or one vector for each row,
- a `Ragged` array with a list of codes for each row, or
- `Records`, the original rows, for an objective or a matroid that the user wrote.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import (
    Floats,
    Ints,
    Mask,
    offsets_of,
    read_only,
    read_only_floats,
)
from submod_core.base.kernels.compiling import kernel

# Smaller copies use NumPy, because they would not justify the time to compile a kernel.
_MIN_ENTRIES_FOR_KERNEL = 2**15

# Below this size, a temporary concatenation is faster than copying from each part, and harmless.
_MAX_CONCATENATED_BYTES = 2**25

# The stored name of the column that marks the rows of the previous selection (--start-from).
IS_PREVIOUS = "is_earlier"


@kernel
def _copy_slices(entries: NDArray[Any], starts: Ints, offsets: Ints, out: NDArray[Any]) -> None:
    """Write the result of `_gather_slices` into `out`."""
    for row in range(len(starts)):
        source = np.uint64(starts[row])
        target = np.uint64(offsets[row])
        for i in range(np.uint64(offsets[row + 1] - offsets[row])):
            out[target + i] = entries[source + i]


def _gather_slices(entries: NDArray[Any], starts: Ints, offsets: Ints) -> NDArray[Any]:
    """Return the concatenation of several slices of `entries`.

    Slice i begins at `entries[starts[i]]`, and fills `offsets[i] : offsets[i + 1]` of the result.
    """
    size = offsets[-1]
    if size < _MIN_ENTRIES_FOR_KERNEL:
        shifts = np.repeat(starts - offsets[:-1], np.diff(offsets))
        return np.asarray(entries[shifts + np.arange(size)])

    out = np.empty(size, entries.dtype)
    _copy_slices(read_only(entries), starts.astype(np.int64, copy=False), offsets, out)
    return out


@dataclass(frozen=True, eq=False)
class Ragged:
    """A list of distinct codes for each row, optionally with values, laid out like a CSR matrix.

    Attributes:
        offsets: Row i has the entries `offsets[i] : offsets[i + 1]`.
        codes: The code of each entry, as int64, or as uint32 for the nodes of a graph.
        values: The value of each entry. None means that all are 1.
    """

    offsets: Ints
    codes: NDArray[Any]
    values: Floats | None = None

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, which: Ints | Mask | slice) -> Ragged:
        """Return a copy of the lists at these non-negative positions, or in this mask or slice."""
        is_positions = isinstance(which, np.ndarray) and which.dtype != bool
        index: Any = which if is_positions else np.arange(len(self))[which]
        starts = self.offsets[index]
        lengths = self.offsets[index + 1] - starts
        offsets = offsets_of(lengths)
        values = None if self.values is None else _gather_slices(self.values, starts, offsets)
        return Ragged(offsets, _gather_slices(self.codes, starts, offsets), values)

    @property
    def lengths(self) -> Ints:
        """The number of entries in each row."""
        return np.diff(self.offsets)

    @property
    def owners(self) -> Ints:
        """For each entry, the position of the row that it belongs to."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @property
    def weights(self) -> Floats:
        """The entries' `values`, or an array of ones if `values` is None."""
        return np.ones(len(self.codes)) if self.values is None else self.values

    @property
    def nbytes(self) -> int:
        """The memory that the arrays take."""
        value_bytes = 0 if self.values is None else self.values.nbytes
        return self.offsets.nbytes + self.codes.nbytes + value_bytes

    def for_kernels(self) -> tuple[Ints, NDArray[np.uint32], Floats]:
        """Return the offsets, codes and weights in the read-only types that kernels expect.

        The codes must fit into uint32.
        """
        return (
            read_only(self.offsets),
            read_only(self.codes, np.uint32),
            read_only_floats(self.weights),
        )

    def row_sums(self, per_entry: Floats) -> Floats:
        """Sum `per_entry`, which has one number for each entry, within each row."""
        return np.bincount(self.owners, per_entry, len(self)).astype(np.float64, copy=False)

    @staticmethod
    def empty(rows: int) -> Ragged:
        """Return a ragged array of `rows` empty lists."""
        return Ragged(np.zeros(rows + 1, np.int64), np.empty(0, np.int64))

    @staticmethod
    def concat(parts: Sequence[Ragged]) -> Ragged:
        """Return the rows of all parts in order. They have values if the first part has them."""
        offsets = offsets_of(np.concatenate([part.lengths for part in parts]))
        values = None
        if parts[0].values is not None:
            values = np.concatenate([part.weights for part in parts])
        return Ragged(offsets, np.concatenate([part.codes for part in parts]), values)


class Records:
    """Whole input rows as an Arrow table. A user's objective or matroid receives them as dicts."""

    def __init__(self, table: pa.Table) -> None:
        self.table = table

    def __getitem__(self, index: Ints) -> Records:
        return Records(self.table.take(pa.array(index, pa.int64())))

    def __reduce__(self) -> tuple[type[Records], tuple[pa.Table]]:
        # This leaves the cached dicts out of a pickle.
        return Records, (self.table,)

    @cached_property
    def dicts(self) -> list[dict[str, Any]]:
        """Each row as a dict from column names to Python values."""
        return list(self.table.to_pylist())

    @property
    def nbytes(self) -> int:
        """The memory that the table takes, without the cached dicts."""
        return int(self.table.nbytes)

    @staticmethod
    def concat(parts: Sequence[Records]) -> Records:
        """Return the rows of all parts in order, promoting column types where they differ."""
        tables = [part.table for part in parts]
        return Records(pa.concat_tables(tables, promote_options="permissive").combine_chunks())


def _take_from_column(column: Any, index: Ints) -> Any:
    # `take` copies the rows of a matrix several times as fast as indexing does.
    return column.take(index, axis=0) if isinstance(column, np.ndarray) else column[index]


def _take_from_parts(parts: Sequence[Any], positions: Ints) -> Any:
    """Return the entries at these distinct positions in the concatenation of a column's parts.

    A large matrix is filled part by part, so that the concatenation is never in memory.
    """
    if not isinstance(parts[0], np.ndarray):
        return parts[0].concat(parts)[positions]
    filled = [part for part in parts if len(part)]
    if len(filled) == 1 and all(part.dtype == filled[0].dtype for part in parts):
        return filled[0].take(positions, axis=0)
    if parts[0].ndim == 1 or sum(part.nbytes for part in parts) <= _MAX_CONCATENATED_BYTES:
        return np.concatenate(parts).take(positions, axis=0)

    offsets = offsets_of(np.array([len(part) for part in parts]))
    targets = np.full(offsets[-1], -1)
    targets[positions] = np.arange(len(positions))
    dtype = np.result_type(*{part.dtype for part in parts})
    taken = np.empty((len(positions), *parts[0].shape[1:]), dtype)
    for part, part_targets in zip(parts, np.split(targets, offsets[1:-1]), strict=True):
        is_taken = part_targets >= 0
        taken[part_targets[is_taken]] = part if is_taken.all() else part[is_taken]
    return taken


@dataclass(frozen=True, eq=False)
class Rows:
    """An immutable batch of encoded rows. `rows[name]` is a column.

    Attributes:
        keys: Each row's position in the input, so that equal rows stay distinct. Batches that
            tasks send to each other may use other integers, such as the nodes of a graph.
        columns: For each name, an array with one number or one vector for each row, a `Ragged`,
            or `Records`.
    """

    keys: Ints
    columns: Mapping[str, Any]

    def __len__(self) -> int:
        return len(self.keys)

    def __getitem__(self, name: str) -> Any:
        return self.columns[name]

    @property
    def nbytes(self) -> int:
        """The memory that the keys and all columns take."""
        return self.keys.nbytes + sum(int(column.nbytes) for column in self.columns.values())

    def take(self, which: Ints | Mask | Sequence[int]) -> Rows:
        """Return a copy of the rows at these positions (not keys), or in this mask."""
        index = np.asarray(which)
        index = np.flatnonzero(index) if index.dtype == bool else index.astype(np.int64, copy=False)
        keys = self.keys[index]
        columns = {name: _take_from_column(column, index) for name, column in self.columns.items()}
        return Rows(keys, columns)

    def between(self, start: int, stop: int) -> Rows:
        """Return a copy of the rows at the positions `start:stop`. `stop` may exceed the length."""
        return self.take(np.arange(start, min(stop, len(self))))

    def none(self) -> Rows:
        """Return a batch with the same columns and no rows."""
        return self.take([])

    def with_columns(self, columns: Mapping[str, Any]) -> Rows:
        """Return the same rows with these columns added, replacing any of the same name."""
        return Rows(self.keys, {**self.columns, **columns})

    def without(self, *names: str) -> Rows:
        """Return the same rows without the named columns, which need not exist."""
        return self.only(*(name for name in self.columns if name not in names))

    def only(self, *names: str) -> Rows:
        """Return the same rows with only the named columns, which must exist."""
        return Rows(self.keys, {name: self.columns[name] for name in names})

    def is_in(self, other: Rows) -> Mask:
        """Return for each of these rows whether `other` has a row with the same key."""
        # The usual case is a large, sorted block of the input, in which binary search is faster.
        if len(self) > len(other) and (self.keys[1:] > self.keys[:-1]).all():
            positions = np.minimum(self.positions(other), len(self) - 1)
            is_match = self.keys[positions] == other.keys
            is_in_other = np.zeros(len(self), bool)
            is_in_other[positions[is_match]] = True
            return is_in_other
        return np.isin(self.keys, other.keys)

    def positions(self, other: Rows) -> Ints:
        """Return the position in these rows, which must be sorted by key, of each row of `other`.

        For a key that is absent, this is the position at which it would be inserted.
        """
        return np.searchsorted(self.keys, other.keys)

    @staticmethod
    def concat(parts: Sequence[Rows]) -> Rows:
        """Return the rows of all parts in order, with the columns that the first part has."""
        columns = {}
        for name, first in parts[0].columns.items():
            concatenate: Any = np.concatenate if isinstance(first, np.ndarray) else first.concat
            columns[name] = concatenate([part[name] for part in parts])
        return Rows(np.concatenate([part.keys for part in parts]), columns)

    @staticmethod
    def union(parts: Sequence[Rows]) -> Rows:
        """Return the rows of all parts sorted by key. If a key repeats, its first row is kept."""
        keys = np.concatenate([part.keys for part in parts])
        distinct_keys, first_positions = np.unique(keys, return_index=True)
        columns = {
            name: _take_from_parts([part[name] for part in parts], first_positions)
            for name in parts[0].columns
        }
        return Rows(distinct_keys, columns)
