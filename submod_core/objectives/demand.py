"""Weighted reference rows: how members serve them, and what other rows would save them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..compiling import kernel
from ..rows import Rows
from ..threads import at_once
from .base import Appraisal, PerRow
from .geometry import Geometry
from .neighbours import SPAN_UNIT, Neighbours, Pairs, Search
from .sparse import Index

_SERVED_AT_ONCE = 10 * SPAN_UNIT


@kernel
def _absorb(
    pairs: Pairs, weights: Floats, nearest: Floats, owners: Ints, first: int, increments: Floats
) -> Mask:
    """Returns which pairs took the lead."""
    rows, references, distances = pairs
    leading = np.zeros(len(rows), np.bool_)
    for i in range(len(rows)):
        r, distance = references[i], distances[i]
        if distance < nearest[0, r]:
            increments[rows[i]] += weights[r] * (nearest[0, r] - distance)
            owners[r], leading[i] = first + rows[i], True
        for rank in range(len(nearest)):
            held = nearest[rank, r]
            nearest[rank, r], distance = min(held, distance), max(held, distance)
    return leading


@kernel
def _tally(pairs: Pairs, weights: Floats, bars: Floats, sums: Floats, closest: Ints) -> None:
    """Add up each row's savings below two bars, and find its closest reference row."""
    rows, references, distances = pairs
    i = 0
    while i < len(rows):
        row = rows[i]
        first, second, least, at = sums[0, row], sums[1, row], sums[2, row], closest[row]
        while i < len(rows) and rows[i] == row:
            r, distance = references[i], distances[i]
            first += weights[r] * max(bars[r, 0] - distance, 0.0)
            second += weights[r] * max(bars[r, 1] - distance, 0.0)
            if distance < least and distance < bars[r, 1]:
                least, at = distance, r
            i += 1
        sums[0, row], sums[1, row], sums[2, row], closest[row] = first, second, least, at


@dataclass(frozen=True)
class Service:
    """How some members serve the reference rows."""

    nearest: Floats  # a line each for the distance to the nearest, second nearest, …
    owners: Ints
    increments: Floats
    # If asked for: pairs of a member, and a reference row that no earlier member was as near to.
    leads: list[tuple[Index, Index]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Demand:
    """Reference rows are numbered as in the index. None pays more than the radius."""

    index: Neighbours
    weights: Floats
    geometry: Geometry
    radius: float
    threads: int

    def part(self, references: Ints) -> Demand:
        return replace(self, index=self.index.part(references), weights=self.weights[references])

    def spans(self, size: int) -> list[range]:
        everyone = range(len(self.weights))
        return [everyone[at : at + size] for at in everyone[::size]]

    def within(self, reach: Floats) -> Search:
        """A search from features, in the metric's own units."""
        geometry = self.geometry
        search = self.index.within(geometry.squared(reach))

        def measured(batches: Iterator[Pairs]) -> Iterator[Pairs]:
            for rows, references, squared in batches:
                yield rows, references, geometry.distances(squared)

        def from_features(features: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            return [measured(each) for each in search(geometry.points(features), spans)]

        return from_features

    def serve(
        self, features: Floats, depth: int, leads: bool = False, before: Floats | None = None
    ) -> Service:
        """The members join in order. `before` has the distances that earlier members leave."""
        nearest = np.full((depth, len(self.weights)), self.radius if before is None else before)
        service = Service(nearest, np.full(len(self.weights), -1), np.zeros(len(features)))

        def absorb(start: int, count: int, batches: Iterator[Pairs]) -> Floats:
            increments = np.zeros(count)
            for pairs in batches:
                leading = _absorb(pairs, self.weights, nearest, service.owners, start, increments)
                if leads:
                    service.leads.append((start + pairs[0][leading], pairs[1][leading]))
            return increments

        # Members join in batches of doubling size, each within the reach that the earlier leave.
        # The spans are the same for any number of threads, and so are the sums over them.
        start, spans = 0, self.spans(_SERVED_AT_ONCE)
        while len(joining := features[start : 2 * start + depth]):
            found = self.within(nearest[-1])(joining, spans)
            by_span = at_once(partial(absorb, start, len(joining)), found, self.threads)
            service.increments[start : start + len(joining)] = sum(by_span)
            start += len(joining)
        return service

    def savings(self, first: Floats, second: Floats, owners: Ints) -> Callable[[Rows], Appraisal]:
        """What each row saves below the first bars, as its gain, and the second, as its price."""
        search = self.within(np.maximum(first, second))
        bars = np.stack([first, second], axis=1)

        def appraise(rows: Rows) -> Appraisal:
            sums, closest = np.zeros((3, len(rows))), np.full(len(rows), -1)
            sums[2] = np.inf
            for pairs in search(rows["features"], [range(len(bars))])[0]:
                _tally(pairs, self.weights, bars, sums, closest)
            return Appraisal(
                sums[0], sums[1], owners[closest], np.maximum(closest, 0) / len(owners)
            )

        return appraise

    def gains(self, bars: Floats) -> PerRow:
        appraise = self.savings(bars, bars, np.zeros(len(bars), np.int64))
        return lambda rows: appraise(rows).gains
