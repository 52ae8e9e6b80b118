"""Computes `column[indices] = values` for memory-mapped arrays that may be larger than memory.

`reading.py` uses this to put the input's rows in the order that a certificate gives, and
`dedup_table.py` to store rows by their number.

Writing each row straight to its index would touch the pages of the file at random, so this is a
two-step distribution sort. The output is divided into *buckets* of consecutive indices. `add`
appends each row to the bucket that contains its index, so the writes form a few sequential streams.
`finish` then moves the rows of each bucket to their indices, in memory.
"""

from collections.abc import Mapping

import numpy as np

from .checker.arrays import Array, ChunkRunner, Refuted, chunk_slices

_INDEX_COLUMN = "\0index"  # a name that no real column has


class ExternalScatter:
    """Builds columns from rows that arrive in any order. Call `add` at least once, then `finish`.

    Either method may raise `Refuted` if two rows have the same index. The message speaks of
    reference rows, because only a forged order of those can repeat an index.

    Args:
        count: The number of rows in the output. Every index must be in `range(count)`.
        width: The approximate number of values per row, which determines the size of a bucket.
        runner: Allocates the columns, and sorts the buckets.
    """

    def __init__(self, count: int, width: int, runner: ChunkRunner) -> None:
        self._count = count
        self._width = width
        self._runner = runner
        # The buckets must be exactly the chunks that `map_chunks` passes to `sort_bucket`.
        self._bucket_size = chunk_slices(max(count, 1), width)[0].stop
        self._next_free = np.arange(0, count, self._bucket_size)  # a position per bucket
        self._bucket_stops = np.minimum(self._next_free + self._bucket_size, count)
        self._columns: dict[str, Array] = {}

    def add(self, indices: Array, columns: Mapping[str, Array]) -> None:
        """Add a batch of rows, where row i of each column is to end up at `indices[i]`."""
        buckets = indices // self._bucket_size
        order = np.argsort(buckets, kind="stable")
        rows_per_bucket = np.bincount(buckets, minlength=len(self._next_free))

        # Once sorted, a bucket's rows are consecutive from `sorted_starts[bucket]`. Shifting that
        # range to the bucket's next free position gives each row the position to be stored at.
        sorted_starts = rows_per_bucket.cumsum() - rows_per_bucket
        shifts = (self._next_free - sorted_starts).repeat(rows_per_bucket)
        positions = np.empty(len(indices), np.int64)
        positions[order] = shifts + np.arange(len(order))

        self._next_free += rows_per_bucket
        # A bucket has one position per index, so it overflows only if an index repeats.
        if (self._next_free > self._bucket_stops).any():
            raise Refuted("a reference row occurs twice")
        for name, values in {**columns, _INDEX_COLUMN: indices}.items():
            self._column_for(name, values)[positions] = values

    def finish(self) -> dict[str, Array]:
        """Return the columns with each row at its index. An index that got no row holds zeros."""
        all_indices = self._columns.pop(_INDEX_COLUMN)

        def sort_bucket(bucket: slice) -> None:
            filled = slice(bucket.start, self._next_free[bucket.start // self._bucket_size])
            indices = all_indices[filled]
            if np.bincount(indices - bucket.start).max(initial=0) > 1:
                raise Refuted("a reference row occurs twice")
            for column in self._columns.values():
                values = column[filled].copy()
                column[filled] = 0
                column[indices] = values

        self._runner.map_chunks(self._count, sort_bucket, self._width)
        return self._columns

    def _column_for(self, name: str, values: Array) -> Array:
        """Return a column's array, after allocating it or widening its dtype to hold `values`.

        Callers store each batch in its narrowest lossless dtype, so a later one may be wider.
        """
        column = self._columns.get(name)
        if column is None:
            self._columns[name] = self._runner.zeros((self._count, *values.shape[1:]), values.dtype)
            return self._columns[name]

        dtype = np.result_type(column, values)
        if dtype != column.dtype:
            self._columns[name] = self._runner.build_array(
                self._count, lambda chunk: column[chunk].astype(dtype), self._width
            )
        return self._columns[name]
