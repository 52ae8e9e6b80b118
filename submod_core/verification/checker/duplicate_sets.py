"""The Jaccard distances between rows that are sets, for `duplicates.py`.

The distance of a pair is measured on Python sets of its rows' items or shingles. The search for
near pairs counts the shared codes of all pairs, by a matrix product for the frequent codes and by a
sorted list for the others.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from .arrays import Array, ChunkRunner
from .duplicate_distances import RowPairs

# The size of the chunks that are compared at once: the queries' codes, and cells of each matrix.
_QUERY_CODES = 2**22
_QUERY_ROWS = 8_192
_TARGET_CODES = 2**19
_MATRIX_CELLS = 2**22
_JOINED_ENTRIES = 2**22
# A code is frequent if more than one in this many queries hold it.
_FREQUENT_ONE_IN = 32
_MIN_FREQUENCY = 8

_MIN_SLAB_BYTES = 2**25


class PackedRows:
    """An array of any length for each row, in memory that the runner provides.

    Attributes:
        lengths: The length of each row's array. It is 0 for a row that was not added.
    """

    def __init__(self, row_count: int, dtype: type, runner: ChunkRunner) -> None:
        self._runner = runner
        self._slabs: list[Array] = [np.empty(0, dtype)]
        self._used = 0  # of the last slab
        self._slab_of = runner.zeros((row_count,), np.int32)
        self._starts = runner.zeros((row_count,), np.int64)
        self.lengths = runner.zeros((row_count,), np.int64)

    def add(self, rows: Array, offsets: Array, values: Array) -> None:
        """Store `values[offsets[i] : offsets[i + 1]]` as the array of `rows[i]`."""
        size = offsets[-1] - offsets[0]
        if self._used + size > len(self._slabs[-1]):
            # The slabs grow, so that they stay few. Each may be an open file.
            usual_size = max(_MIN_SLAB_BYTES // values.itemsize, sum(map(len, self._slabs)) // 4)
            self._slabs.append(self._runner.zeros((max(size, usual_size),), values.dtype))
            self._used = 0
        self._slabs[-1][self._used : self._used + size] = values[offsets[0] : offsets[-1]]
        self._slab_of[rows] = len(self._slabs) - 1
        self._starts[rows] = self._used + offsets[:-1] - offsets[0]
        self.lengths[rows] = np.diff(offsets)
        self._used += size

    def __getitem__(self, row: int) -> Array:
        start = self._starts[row]
        slab: Array = self._slabs[self._slab_of[row]]
        return slab[start : start + self.lengths[row]]


class SetDistances:
    """Distances 1 − |A ∩ B| / |A ∪ B|. Two empty sets have the distance 0."""

    def __init__(
        self,
        codes: PackedRows,
        members_of: Callable[[int], set[Any]],
        threshold: float,
        runner: ChunkRunner,
    ) -> None:
        """Prepare the comparison.

        Args:
            codes: The distinct codes of each row's members, by which near pairs are searched for.
            members_of: Returns a row's members themselves, by which distances are measured.
            threshold: The largest distance of duplicates.
            runner: Runs the chunks.
        """
        self.inner_radius = threshold
        self.outer_radius = threshold * (1 + 2e-9)
        self._codes = codes
        self._members_of = lru_cache(maxsize=4)(members_of)
        self._runner = runner

    def between(self, first: Array, second: Array) -> Array:
        """Return the distance of each pair first[i], second[i]."""
        distances = np.empty(len(first))
        by_second = np.argsort(second)  # so that a row with many duplicates is split only once
        for chunk in self._runner.iterate(self._chunks(first[by_second], _TARGET_CODES)):
            for pair in by_second[chunk]:
                own = self._members_of(first[pair])
                other = self._members_of(second[pair])
                distances[pair] = len(own ^ other) / max(len(own | other), 1)
        return distances

    def near_pairs(self, first: Array, second: Array) -> RowPairs:
        """Yield the pairs of these rows whose codes are within the outer radius."""
        for chunk in self._chunks(first, _QUERY_CODES, _QUERY_ROWS):
            yield from self._search(first[chunk], second)

    def _search(self, queries: Array, targets: Array) -> RowPairs:
        counter = _IntersectionCounter(*self._entries(queries), len(queries))
        query_sizes = self._codes.lengths[queries]
        similarity = 1 - self.outer_radius - 1e-12

        def search_chunk(chunk: slice) -> tuple[Array, Array]:
            rows = targets[chunk]
            shared = counter.count(*self._entries(rows), len(rows))
            both_sizes = self._codes.lengths[rows][:, None] + query_sizes
            in_rows, in_queries = np.nonzero(shared >= similarity * (both_sizes - shared))
            return queries[in_queries], rows[in_rows]

        max_rows = _MATRIX_CELLS // max(len(queries), counter.frequent_count) + 1
        yield from self._runner.map(search_chunk, self._chunks(targets, _TARGET_CODES, max_rows))

    def _chunks(self, rows: Array, max_codes: int, max_rows: int = _QUERY_ROWS) -> Iterator[slice]:
        """Yield slices of `rows` within both limits, unless a single row has more codes."""
        start = 0
        while start < len(rows):
            totals = np.cumsum(self._codes.lengths[rows[start : start + max_rows]])
            stop = start + max(int(totals.searchsorted(max_codes, "right")), 1)
            yield slice(start, stop)
            start = stop

    def _entries(self, rows: Array) -> tuple[Array, Array]:
        """Return all codes of some rows in ascending order, and the index of each one's row."""
        codes = np.concatenate([self._codes[row] for row in rows])
        owners = np.arange(len(rows)).repeat(self._codes.lengths[rows])
        order = np.argsort(codes)
        return codes[order], owners[order]


class _IntersectionCounter:
    """Counts the codes that other sets share with each of some queries.

    Its constructor and `count` take sets as sorted codes, their owners, and the number of sets.
    """

    def __init__(self, codes: Array, owners: Array, set_count: int) -> None:
        self._query_count = set_count
        self._owners = owners
        self._distinct, self._starts, self._frequencies = np.unique(
            codes, return_index=True, return_counts=True
        )
        is_frequent = self._frequencies > max(set_count // _FREQUENT_ONE_IN, _MIN_FREQUENCY)
        self.frequent_count = int(is_frequent.sum())
        self._column_of = np.where(is_frequent, np.cumsum(is_frequent) - 1, -1)
        self._frequent = self._indicators(
            self._column_of.repeat(self._frequencies), owners, set_count
        )

    def count(self, codes: Array, owners: Array, set_count: int) -> Array:
        """Return the size of each intersection, as a matrix with a column for each query."""
        is_known = np.zeros(len(codes), bool)
        found = self._distinct.searchsorted(codes)
        in_range = found < len(self._distinct)
        is_known[in_range] = self._distinct[found[in_range]] == codes[in_range]
        found = found[is_known]
        owners = owners[is_known]

        columns = self._column_of[found]
        shared = (self._indicators(columns, owners, set_count) @ self._frequent.T).astype(np.int64)

        rare = np.flatnonzero(columns < 0)
        part_count = self._frequencies[found[rare]].sum() // _JOINED_ENTRIES + 1
        for part in np.array_split(rare, part_count):
            counts = self._frequencies[found[part]]
            shifts = self._starts[found[part]] - (np.cumsum(counts) - counts)
            queries = self._owners[shifts.repeat(counts) + np.arange(counts.sum())]
            cells = owners[part].repeat(counts) * self._query_count + queries
            np.add.at(shared.reshape(-1), cells, 1)
        return shared

    def _indicators(self, columns: Array, owners: Array, set_count: int) -> Array:
        """Return a matrix of 0 and 1 for the frequent codes. float32 counts exactly up to 2²⁴."""
        matrix = np.zeros((set_count, self.frequent_count), np.float32)
        matrix[owners[columns >= 0], columns[columns >= 0]] = 1
        return matrix
