"""The interface of the indexes for range searches, and the index for precomputed distances.

An index holds *reference rows*, such as the clients of facility location. Each of them has a search
radius of its own, and a search finds the pairs of a query row and a reference row that lie within
that radius:

    search = index.within(radii)
    for batches in search(points, spans):
        for rows, references, distances in batches:
            ...

A *span* is a range of reference rows, and the spans of a search can be consumed on different
threads. A filter rules out only pairs that are certain to be too far apart. The rest are measured
in float64, pair by pair, so no result depends on how rows fall into blocks or tiles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.simd import LANES
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import Index, counting_sort

# Query rows, reference rows and their distances, as parallel arrays. The pairs of any one row, on
# either side, come in ascending order of the other row.
Pairs = tuple[Index, Index, Floats]
# Takes query points and spans, and returns an iterator of batches for each span. A batch may
# overwrite the one before it.
RangeSearch = Callable[[Floats, Sequence[range]], list[Iterator[Pairs]]]
# One step of a filter: `scan(first query row, reference rows, buffers, size)` compares one tile of
# query rows with at least the first of these reference rows, and appends the pairs that pass to the
# `size` pairs in the buffers. It returns the new size, and the reference rows that remain to be
# scanned.
TileScan = Callable[[int, range, Pairs, int], tuple[int, range]]

SPAN_UNIT = LANES**2  # a span starts at a multiple of this, which is one branch of the k-d tree
BATCH_PAIRS = 2**17  # large, because between batches a thread has to wait for the GIL


class NeighbourIndex(ABC):
    """An index of reference rows, which it may reorder.

    Attributes:
        order: Row i of the index is row `order[i]` of the original input. Radii, spans and results
            all use the index's numbering.
    """

    order: Ints

    @abstractmethod
    def within(self, radii: Floats) -> RangeSearch:
        """Return a search for the pairs that are closer than their reference row's radius.

        The search finds all such pairs, and may also return some that are farther apart. Indexes
        of Euclidean points take squared radii, and return squared distances.
        """

    @abstractmethod
    def subset(self, references: Ints) -> NeighbourIndex:
        """Return an index of only these reference rows, numbered in the order given."""

    def matrix(self, points: Floats, radius: float) -> Floats:
        """Return the distance from each query point to each reference row, as `within` would.

        An entry of `radius` or more may be replaced by any other such number.
        """
        references = range(len(self.order))
        distances = np.full((len(points), len(references)), np.inf)
        (batches,) = self.within(np.full(len(references), radius))(points, [references])
        for rows, columns, found in batches:
            distances[rows, columns] = found
        return distances


def pair_buffers(capacity: int) -> Pairs:
    """Return uninitialized arrays with room for this many pairs."""
    return np.empty(capacity, np.uint32), np.empty(capacity, np.uint32), np.empty(capacity)


def first_pairs(buffers: Pairs, size: int) -> Pairs:
    """Return views of the first `size` pairs in the buffers."""
    rows, references, distances = buffers
    return rows[:size], references[:size], distances[:size]


class PrecomputedIndex(NeighbourIndex):
    """The index for `--metric precomputed`, where a query row's features are its distances.

    A reference row is a column of those features. Dense features have a distance for every column,
    and sparse ones only for the columns that can be reached.
    """

    def __init__(self, columns: Ints) -> None:
        self.order = columns

    def within(self, radii: Floats) -> RangeSearch:
        def search(distances: Floats | Ragged, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            if isinstance(distances, Ragged):
                return self._search_sparse(distances, radii, spans)
            return [self._search_dense(distances, radii, span) for span in spans]

        return search

    def _search_dense(self, distances: Floats, radii: Floats, span: range) -> Iterator[Pairs]:
        in_span = distances[:, self.order[span.start : span.stop]]
        rows, columns = np.nonzero(in_span < radii[span.start : span.stop])
        references = (span.start + columns).astype(np.uint32)
        yield rows.astype(np.uint32), references, in_span[rows, columns]

    def _search_sparse(
        self, distances: Ragged, radii: Floats, spans: Sequence[range]
    ) -> list[Iterator[Pairs]]:
        """Return one batch for each span. The spans must ascend, and cover the whole index."""
        numbers = self._reference_numbers(distances.codes)
        # A column that is not in the index has the number −1, and so gets the radius 0.
        entry_radii = np.append(radii, 0.0)[numbers]
        near_entries = np.flatnonzero(distances.weights < entry_radii)

        span_starts = np.array([span.start for span in spans])
        span_of_entry = np.searchsorted(span_starts, numbers[near_entries], "right") - 1
        offsets, order = counting_sort(span_of_entry.astype(np.uint32), len(spans))
        entries_by_span = np.split(near_entries[order], offsets[1:-1])

        rows = distances.owners.astype(np.uint32)
        references = numbers.astype(np.uint32)
        return [
            iter([(rows[entries], references[entries], distances.weights[entries])])
            for entries in entries_by_span
        ]

    def _reference_numbers(self, columns: Ints) -> Ints:
        """Return each column's number in the index, or −1 if it is not in the index."""
        last_column = max(self.order.max(initial=0), columns.max(initial=0))
        numbers = np.full(last_column + 1, -1)
        numbers[self.order] = np.arange(len(self.order))
        return numbers[columns]

    def subset(self, references: Ints) -> NeighbourIndex:
        return PrecomputedIndex(self.order[references])
