"""value(S) = −(weighted mean distance from each reference row to its nearest row of S).

Distances are capped at a radius, which is also the cost of the empty set. Working in cost terms
keeps that offset out of every ratio and every rounding error.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Floats, Ints
from ..codes import lottery
from ..compiling import kernel
from ..facts import Facts
from ..request import Request
from ..rows import Rows
from ..threads import in_parallel, usable_cores
from .base import Appraisal, Multipliers, Objective, PerRow, Prices, Relaxation, Workset
from .best_match import BestMatch, Index, Levels
from .geometry import Geometry
from .neighbours import Listed, Neighbours, Pairs, Search, Tiles, neighbours_of

_DEPTH = 3  # nearest members kept for each reference row
_DENSE_PAIRS = 2**20  # a pool × reference matrix this small is kept whole
_MOST_PAIRS = 2**24
_ROWS_AT_ONCE = 512


@kernel
def _absorb(
    pairs: Pairs, first: int, weights: Floats, nearest: Floats, owners: Ints, increments: Floats
) -> None:
    rows, references, distances = pairs
    for i in range(len(rows)):
        member, r, distance = first + rows[i], references[i], distances[i]
        rank = len(nearest) - 1
        if distance >= nearest[rank, r]:
            continue
        if distance < nearest[0, r]:
            increments[member] += weights[r] * (nearest[0, r] - distance)
            owners[r] = member
        while rank and nearest[rank - 1, r] > distance:
            nearest[rank, r] = nearest[rank - 1, r]
            rank -= 1
        nearest[rank, r] = distance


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


@kernel
def _save(
    references: Index, distances: Floats, weights: Floats, reach: Floats, savings: Floats
) -> None:
    for i, r in enumerate(references):
        savings[i] = weights[r] * max(reach[r] - distances[i], 0.0)


@dataclass(frozen=True)
class _Service:
    """How some members serve the reference rows."""

    nearest: Floats  # a line each for the distance to the nearest, second nearest, …
    owners: Ints
    increments: Floats


class FacilityLocation(Objective):
    non_negative = False
    ceiling = 0.0

    def __init__(self, request: Request, facts: Facts) -> None:
        self._request, self._facts = request, facts
        self._geometry = Geometry(request.metric, request, facts)
        if request.precomputed:
            self.radius = request.radius or float(facts.high.max())
        else:
            self.radius = request.radius or self._geometry.diameter(facts.low, facts.high)
        self._threads = request.workers or usable_cores()
        self._last: tuple[bytes, _Service] | None = None

    @cached_property
    def _index(self) -> Neighbours:
        if self._request.precomputed:
            return Listed(len(self._facts.reference_weights))
        return neighbours_of(self._geometry.points(self._facts.reference))

    @cached_property
    def _weights(self) -> Floats:
        weights = self._facts.reference_weights
        return np.asarray(weights[self._index.order] / weights.sum())

    def _within(self, reach: Floats, index: Neighbours) -> Search:
        """A search from features, in the metric's own units."""
        geometry = self._geometry
        search = index.within(geometry.squared(reach))

        def measured(features: Floats) -> Iterator[Pairs]:
            for rows, references, squared in search(geometry.points(features)):
                yield rows, references, geometry.distances(squared)

        return measured

    def _serve(self, features: Floats, index: Neighbours, weights: Floats, depth: int) -> _Service:
        nearest = np.full((depth, len(weights)), self.radius)
        service = _Service(nearest, np.full(len(weights), -1), np.zeros(len(features)))
        # Members join in batches of doubling size, each within the reach that the earlier leave.
        start = 0
        while start < len(features):
            stop = 2 * start + depth
            for pairs in self._within(nearest[-1], index)(features[start:stop]):
                _absorb(pairs, start, weights, nearest, service.owners, service.increments)
            start = stop
        return service

    def _service(self, members: Rows) -> _Service:
        last, identity = self._last, members.keys.tobytes()
        if last is None or last[0] != identity:
            last = identity, self._serve(members["features"], self._index, self._weights, _DEPTH)
            self._last = last
        return last[1]

    def value(self, rows: Rows) -> float:
        if not len(rows):
            return -self.radius
        return -float((self._weights * self._service(rows).nearest[0]).sum())

    def increments(self, members: Rows) -> Floats:
        return self._service(members).increments

    def distances(self, members: Rows, features: Floats) -> Floats:
        """The distance from each of these points to its nearest member."""
        index = Tiles(self._geometry.points(features))
        return np.asarray(
            self._serve(members["features"], index, np.zeros(len(features)), 1).nearest[0]
        )

    def _savings(self, first: Floats, second: Floats, owners: Ints) -> Callable[[Rows], Appraisal]:
        search = self._within(np.maximum(first, second), self._index)
        bars = np.stack([first, second], axis=1)

        def appraise(rows: Rows) -> Appraisal:
            sums, closest = np.zeros((3, len(rows))), np.full(len(rows), -1)
            sums[2] = np.inf
            for pairs in search(rows["features"]):
                _tally(pairs, self._weights, bars, sums, closest)
            return Appraisal(
                sums[0], sums[1], owners[closest], np.maximum(closest, 0) / len(owners)
            )

        return appraise

    def gains(self, members: Rows) -> PerRow:
        return self._price_list(self._service(members).nearest[0]).of

    def multipliers(self, members: Rows) -> Multipliers:
        nearest = self._service(members).nearest
        second = np.where(nearest[1] < self.radius, nearest[1], nearest[0])
        return self._export(nearest[0] + 0.25 * (second - nearest[0]))

    def _export(self, worth: Floats) -> Multipliers:
        """Stored multipliers are in the order of the reference rows, not of the index."""
        stored = np.empty(len(worth))
        stored[self._index.order] = worth
        return {"worth": stored}

    def _worth(self, multipliers: Multipliers) -> Floats:
        """What each reference row will pay to be served. Past the radius, it does without."""
        return np.asarray(np.clip(multipliers["worth"][self._index.order], 0, self.radius))

    def prices(self, multipliers: Multipliers) -> Prices:
        return self._price_list(self._worth(multipliers))

    def _price_list(self, worth: Floats) -> Prices:
        appraise = self._savings(worth, worth, np.zeros(len(worth), np.int64))
        total = float((self._weights * worth).sum())
        return Prices(-total, lambda rows: appraise(rows).prices, total)

    def appraiser(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Appraisal]:
        service = self._service(members)
        return self._savings(service.nearest[0], self._worth(multipliers), service.owners)

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        reach = np.full(len(self._weights), self.radius)
        if len(pool) * len(reach) <= _DENSE_PAIRS:
            return self._savings_matrix(pool, reach)
        if around is None:
            return super().workset(pool)
        nearest = self._service(pool.take(around)).nearest
        return self._savings_matrix(pool, 0.75 * nearest[1] + 0.25 * nearest[2])

    def _savings_matrix(self, pool: Rows, reach: Floats) -> _Savings:
        """Distances past the reach count as the reach, which shrinks until the pairs fit."""
        while (pairs := self._saving_pairs(pool["features"], reach)) is None:
            reach = np.where(reach > 1e-9 * self.radius, 0.8 * reach, 0.0)
        return _Savings(pool, pairs, reach, self.radius, self._threads)

    def _saving_pairs(self, features: Floats, reach: Floats) -> Pairs | None:
        # A matrix that is cut off only guides the search, and smaller numbers make that faster.
        is_rough = (reach < self.radius).all() and 1e-25 < (self._weights * reach).mean() < 1e25
        precision: Any = np.float32 if is_rough else np.float64
        search = self._within(reach, self._index)

        def pairs_from(start: int) -> list[Pairs]:
            found = []
            for rows, references, distances in search(features[start : start + _ROWS_AT_ONCE]):
                savings = np.empty(len(rows), precision)
                _save(references, distances, self._weights, reach, savings)
                kept: Any = slice(None) if savings.all() else savings > 0
                found.append(((rows + start)[kept], references[kept].copy(), savings[kept]))
            return found

        batches, size = [], 0
        starts = range(0, max(len(features), 1), _ROWS_AT_ONCE)
        for found in in_parallel(pairs_from, starts, self._threads):
            batches += found
            if (size := size + sum(len(each[0]) for each in found)) > _MOST_PAIRS:
                return None
        rows, references, savings = map(np.concatenate, zip(*batches, strict=True))
        return rows, references, savings

    def sketch(self, size: int) -> Objective:
        facts, kept = self._facts, max(_DENSE_PAIRS // max(size, 1), 1)
        if kept >= len(facts.reference_weights) or self._request.precomputed:
            return self
        draws = lottery(np.arange(len(facts.reference)), 0) / np.maximum(
            facts.reference_weights, 1e-300
        )
        sample = np.argsort(draws)[:kept]
        weights = np.maximum(facts.reference_weights[sample], 1 / draws[sample[-1]])
        fewer = replace(facts, reference=facts.reference[sample], reference_weights=weights)
        return FacilityLocation(self._request, fewer)

    def relaxation(self, workset: Workset, members: Ints, start: Multipliers | None) -> Relaxation:
        assert isinstance(workset, _Savings)
        weights, reach, chosen = self._weights, workset.reach, workset.pool.take(members)
        worth = self._worth(start or self.multipliers(chosen))
        nearest = self._service(chosen).nearest[0]
        scale = weights * (nearest + (weights * nearest).sum())

        def export(levels: Floats) -> Multipliers:
            return self._export(
                np.where(weights > 0, reach - levels / np.maximum(weights, 1e-300), 0)
            )

        base = -float((weights * reach).sum())
        return Levels(workset, base, weights * (reach - worth), weights * reach, scale, export)


class _Savings(BestMatch):
    def __init__(
        self, pool: Rows, savings: Pairs, reach: Floats, radius: float, threads: int
    ) -> None:
        super().__init__(pool, *savings, len(reach), threads)
        self.exact = bool((reach == radius).all())
        self.reach = reach
