"""value(S) = −(weighted mean distance from each reference row to its nearest row of S).

Distances are capped at a radius, which is also the cost of the empty set. Working in cost terms
keeps that offset out of every ratio and every rounding error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..facts import Facts
from ..request import Request
from ..rows import Rows
from ..sizing import WIDEST_FOR_BOXES
from ..survey.reference import ReferenceSample
from ..threads import usable_cores
from .base import Appraisal, Chain, Multipliers, Objective, PerRow, Prices, Relaxation, Workset
from .best_match import Levels
from .boxes import Boxes
from .demand import Demand, Service
from .geometry import Geometry
from .leads import chain_of
from .neighbours import Listed, Neighbours
from .savings import Savings
from .tiles import Tiles

_DEPTH = 3  # nearest members kept for each reference row
_DENSE_PAIRS = 2**20  # a pool × reference matrix this small is kept whole
_REMEMBERED = 3  # selections, as refinement goes back and forth between a few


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
        self._services: dict[bytes, Service] = {}

    @cached_property
    def _demand(self) -> Demand:
        weights = self._facts.reference_weights
        index: Neighbours
        if self._request.precomputed:
            index = Listed(np.arange(len(weights)))
        else:
            points = self._geometry.points(self._facts.reference)
            index = Boxes(points) if points.shape[1] <= WIDEST_FOR_BOXES else Tiles(points)
        shares = weights[index.order] / weights.sum()
        return Demand(index, shares, self._geometry, self.radius, self._threads)

    def _service(self, members: Rows) -> Service:
        services, identity = dict(self._services), members.keys.tobytes()
        service = services.pop(identity, None) or self._demand.serve(members["features"], _DEPTH)
        self._services = dict([*services.items(), (identity, service)][-_REMEMBERED:])
        return service

    def value(self, rows: Rows) -> float:
        if not len(rows):
            return -self.radius
        return -float((self._demand.weights * self._service(rows).nearest[0]).sum())

    def increments(self, members: Rows) -> Floats:
        return self._service(members).increments

    def gains(self, members: Rows) -> PerRow:
        return self._demand.gains(self._service(members).nearest[0])

    def chain(self, members: Rows) -> Chain:
        return chain_of(self._demand, members, self._service(members))

    def distances(self, members: Rows) -> Callable[[Floats], Floats]:
        """From features, the distance of each row to its nearest member."""
        geometry, radius = self._geometry, self.radius
        centres = geometry.points(members["features"])
        if len(centres) and centres.shape[1] <= WIDEST_FOR_BOXES:
            boxes = Boxes(centres)
            return lambda features: np.minimum(
                geometry.distances(boxes.nearest(geometry.points(features))), radius
            )

        def by_products(features: Floats) -> Floats:
            index = Tiles(geometry.points(features))
            demand = Demand(index, np.zeros(len(features)), geometry, radius, 1)
            return np.asarray(demand.serve(members["features"], 1).nearest[0])

        return by_products

    def multipliers(self, members: Rows) -> Multipliers:
        nearest = self._service(members).nearest
        second = np.where(nearest[1] < self.radius, nearest[1], nearest[0])
        return self._export(nearest[0] + 0.25 * (second - nearest[0]))

    def _export(self, worth: Floats) -> Multipliers:
        """Stored multipliers are in the order of the reference rows, not of the index."""
        stored = np.empty(len(worth))
        stored[self._demand.index.order] = worth
        return {"worth": stored}

    def _worth(self, multipliers: Multipliers) -> Floats:
        """What each reference row will pay to be served. Past the radius, it does without."""
        return np.asarray(np.clip(multipliers["worth"][self._demand.index.order], 0, self.radius))

    def prices(self, multipliers: Multipliers) -> Prices:
        worth = self._worth(multipliers)
        total = float((self._demand.weights * worth).sum())
        return Prices(-total, self._demand.gains(worth), total)

    def appraiser(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Appraisal]:
        service = self._service(members)
        return self._demand.savings(service.nearest[0], self._worth(multipliers), service.owners)

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        reach = np.full(len(self._demand.weights), self.radius)
        if len(pool) * len(reach) <= _DENSE_PAIRS:
            return Savings(self._demand, pool, reach)
        if around is None:
            return super().workset(pool)
        nearest = self._service(pool.take(around)).nearest
        return Savings(self._demand, pool, 0.75 * nearest[1] + 0.25 * nearest[2])

    def sketch(self, size: int, detail: int = 1) -> Objective:
        facts, kept = self._facts, max(_DENSE_PAIRS // max(size, 1), detail, 1)
        if kept >= (count := len(facts.reference_weights)) or self._request.precomputed:
            return self
        columns = {"features": facts.reference, "reference_weight": facts.reference_weights}
        sample = ReferenceSample(kept, 0)
        sample.offer(Rows(np.arange(count), columns))
        drawn = sample.drawn(kept, count)
        fewer = replace(facts, reference=drawn.points, reference_weights=drawn.weights)
        return FacilityLocation(self._request, fewer)

    def relaxation(self, workset: Workset, members: Ints, start: Multipliers | None) -> Relaxation:
        assert isinstance(workset, Savings)
        weights, reach, chosen = self._demand.weights, workset.reach, workset.pool.take(members)
        worth = self._worth(start or self.multipliers(chosen))
        nearest = self._service(chosen).nearest[0]
        scale = weights * (nearest + (weights * nearest).sum())

        def export(levels: Floats) -> Multipliers:
            return self._export(
                np.where(weights > 0, reach - levels / np.maximum(weights, 1e-300), 0)
            )

        base = -float((weights * reach).sum())
        return Levels(workset, base, weights * (reach - worth), weights * reach, scale, export)
