"""Finds the pairs of a row and a reference row that lie within that reference row's reach.

Filters only ever rule out pairs that are surely too far apart. What is left is measured in
float64, pair by pair, so no result depends on how rows fall into blocks or tiles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.simd import LANES
from ..blocks.sparse import Index

Pairs = tuple[Index, Index, Floats]  # rows, reference rows, distances; each ascends for the other
# For some points and each span of reference rows: batches, each overwriting the one before.
Search = Callable[[Floats, Sequence[range]], list[Iterator[Pairs]]]

SPAN_UNIT = LANES**2  # a span starts at a multiple of this
BATCH = 2**17  # pairs; between batches, a thread has to wait for the GIL


class Neighbours(ABC):
    """Reference rows are numbered as in `order`."""

    order: Ints

    @abstractmethod
    def within(self, reach: Floats) -> Search:
        """A search for at least the pairs closer than each reference row's reach."""

    @abstractmethod
    def part(self, references: Ints) -> Neighbours:
        """An index of these reference rows alone, numbered in the order given."""


def buffers(size: int) -> Pairs:
    return np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size)


class Precomputed(Neighbours):
    """For rows that list their distances themselves."""

    def __init__(self, columns: Ints) -> None:
        self.order = columns

    def within(self, reach: Floats) -> Search:
        def batches(listed: Floats, span: range) -> Iterator[Pairs]:
            distances = listed[:, self.order[span.start : span.stop]]
            rows, columns = np.nonzero(distances < reach[span.start : span.stop])
            references = (span.start + columns).astype(np.uint32)
            yield rows.astype(np.uint32), references, distances[rows, columns]

        return lambda listed, spans: [batches(listed, span) for span in spans]

    def part(self, references: Ints) -> Neighbours:
        return Precomputed(self.order[references])
