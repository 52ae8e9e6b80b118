"""Facility location on the neighbour graph, where every row is a reference row.

Node r lists its K nearest rows, of which the last is at distance cap(r). A candidate is the list of
the nodes that list it. For μ ≤ cap, no other pair enters a price, so on an exact graph the prices
bound the true cost on the whole table.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...graph.graph import LISTED_BY, Graph
from ...graph.measuring import Found
from ...inputs.facts import Facts
from ...kernels.arrays import Floats, Ints, Mask, offsets_of
from ...kernels.compiling import kernel
from ...kernels.threads import at_once, usable_cores
from ...neighbours.geometry import UNITS, Geometry
from ...neighbours.nearest import NONE
from ...request.request import Request
from ...rows.rows import Ragged, Rows
from ...rows.sparse import Index, Lists, transposed
from ..common.best_match import row_surplus, take_served
from ..common.descent import Subgradient
from ..common.graph_model import GraphModel
from ..common.objective import Multipliers, Objective, PerRow, Prices, Relaxation, Wording
from .objective import cost_error, parameters_of, radius_of

_MARKUP = 0.1  # an unserved node's true distance lies a little beyond its cap
_FAR = 2.0  # times its charge: a node that was measured so far away is charged that distance
_MOST_MATCH = 1e4  # in typical matches; beside more, float32 could not tell the others apart

_Listers = tuple[Ints, Index, Floats]  # offsets, nodes and distances


@kernel
def _join(listers: _Listers, weights: Floats, nearest: Floats) -> Floats:
    """Lower `nearest` for each row in turn, and return what each saves."""
    offsets, nodes, distances = listers
    saved = np.zeros(len(offsets) - 1)
    for row in range(len(saved)):
        for at in range(offsets[row], offsets[row + 1]):
            if distances[at] < nearest[nodes[at]]:
                saved[row] += weights[nodes[at]] * (nearest[nodes[at]] - distances[at])
                nearest[nodes[at]] = distances[at]
    return saved


@kernel
def _savings(listers: _Listers, weights: Floats, thresholds: Floats) -> Floats:
    """For each row, Σ u·max(0, threshold − distance)."""
    offsets, nodes, distances = listers
    saved = np.zeros(len(offsets) - 1)
    for row in range(len(saved)):
        for at in range(offsets[row], offsets[row + 1]):
            saved[row] += weights[nodes[at]] * max(thresholds[nodes[at]] - distances[at], 0.0)
    return saved


@kernel
def _two_best(by_target: Lists, chosen: Mask) -> Floats:
    offsets, rows, matches = by_target
    best = np.zeros((2, len(offsets) - 1))
    for target in range(best.shape[1]):
        found = 0
        for at in range(offsets[target], offsets[target + 1]):
            if chosen[rows[at]] and found < 2:
                best[found, target] = matches[at]
                found += 1
    return best


class GraphFacilityLocation(Objective):
    """Its `value` guides the search, and charges a node that lists no member more than its cap."""

    has_distances = True
    non_negative = False
    ceiling = 0.0

    def __init__(self, request: Request, facts: Facts, premium: float = 0.0) -> None:
        assert facts.graph is not None
        self._request, self._facts = request, facts
        self.needs_a_row = request.radius is None
        self._graph, self._k = facts.graph, facts.k
        self._geometry = Geometry(request.metric, request, facts)
        self._radius = radius_of(request, facts, self._geometry, premium)
        self._weights = facts.reference_weights / facts.reference_weights.sum()
        self._threads = request.workers or usable_cores()
        self.wording = Wording(UNITS.get(request.metric), self._radius, request.radius is not None)

    def parameters(self) -> list[dict[str, Any]]:
        return [parameters_of(self._request, self._radius)]

    def with_dearer_empty_set(self, by: float) -> Objective:
        return GraphFacilityLocation(self._request, self._facts, by)

    def node_distances(self, squared: Floats) -> Floats:
        return np.minimum(self._geometry.distances(squared.copy()), self._radius)

    @cached_property
    def _caps(self) -> Floats:
        return self.node_distances(self._graph.caps)

    @cached_property
    def _typical_gain(self) -> float:
        """About what the k-th row adds: the k-th most that a row can save itself."""
        own = self._weights * self._caps
        own = own[own > 0]
        place = min(max(self._k, 1), len(own))
        return float(np.partition(own, -place)[-place]) if place else self._radius * 1e-6 + 1e-300

    @cached_property
    def _charges(self) -> Floats:
        """More than K equal or close rows have caps near 0, however far all members are.

        So K unserved nodes are together charged enough to be worth a member of their own.
        """
        least = 1.5 * self._typical_gain * len(self._weights) / self._graph.degree
        return np.minimum(self._caps + np.maximum(_MARKUP * self._caps, least), self._radius)

    def _listers(self, rows: Rows) -> _Listers:
        lists: Ragged = rows[LISTED_BY]
        return lists.offsets, lists.codes, self._geometry.distances(lists.weights.copy())

    def _nearest(self, members: Rows) -> Floats:
        _join(self._listers(members), self._weights, nearest := self._charges.copy())
        return nearest

    def _below(self, thresholds: Floats) -> PerRow:
        return lambda rows: _savings(self._listers(rows), self._weights, thresholds)

    def value(self, rows: Rows) -> float:
        return -float((self._weights * self._nearest(rows)).sum())

    def value_at(self, members: Rows, squared: Floats) -> float:
        return -float((self._weights * self.node_distances(squared)).sum())

    def increments(self, members: Rows) -> Floats:
        return _join(self._listers(members), self._weights, self._charges.copy())

    def gains(self, members: Rows) -> PerRow:
        return self._below(self._nearest(members))

    def prices(self, multipliers: Multipliers) -> Prices:
        mu = np.clip(multipliers["mu"], 0, self._caps)  # the proof rests on this cap
        error = cost_error(self._geometry, self._weights, mu)
        return Prices(-float((self._weights * mu).sum()), self._below(mu), error)

    def graph_model(self, graph: Graph, rows: Rows, unserved: Found) -> GraphModel:
        """A match is u·(charge − distance), in units of the typical gain."""
        unit = self._typical_gain
        weights = self._weights / unit
        reciprocals = 1 / np.maximum(weights, 1e-200)
        charges, measured = (
            np.minimum(self._charges, _MOST_MATCH * reciprocals),
            self.node_distances(unserved[1]),
        )
        is_far = measured > _FAR * charges[unserved[0]]
        far = unserved[0][is_far]
        charges[far] = np.minimum(measured[is_far], _MOST_MATCH**2 * reciprocals[far])
        listed = np.empty((len(weights), self._graph.degree), np.uint32)
        matches = np.empty(listed.shape, np.float32)

        def fill(shard: int) -> None:
            nearest, nodes = graph.nearest(shard), graph.nodes(shard)
            saved = charges[nodes, None] - self.node_distances(nearest.squared)
            saved[nearest.nodes == NONE] = 0
            matches[nodes] = np.maximum(saved, 0, out=saved) * weights[nodes, None]
            listed[nodes] = np.maximum(nearest.nodes, 0)

        at_once(fill, graph.shards, self._threads)
        by_target = (
            offsets_of(np.full(len(listed), listed.shape[1])),
            listed.ravel(),
            matches.ravel(),
        )
        by_row = transposed(by_target, len(listed))
        # The dual of a match is λ = u·(charge − μ), so μ ≤ cap puts a floor under it.
        top, floor = weights * charges, weights * np.maximum(charges - self._caps, 0)

        def export(duals: Floats) -> Multipliers:
            return {"mu": np.where(weights > 0, charges - duals * reciprocals, 0)}

        def relaxation(members: Ints, start: Multipliers | None) -> Relaxation:
            best, second = _two_best(by_target, np.bincount(members, minlength=len(top)) > 0)
            duals = top - weights * start["mu"] if start else best - 0.25 * (best - second)
            scale = (top - best) + np.minimum(top - best, 10).mean() + 1e-9
            return _NodeDuals(by_row, duals, (floor, top), scale, unit, export, self._threads)

        constant = -unit * float(top.sum())
        return GraphModel(np.zeros(len(top)), relaxation, constant, unit, (by_row, by_target))


class _NodeDuals(Subgradient):
    """value(T) ≤ unit·(Σ (λ − top) + Σ_{x ∈ T} Σ max(0, match − λ)). The point is λ − floor."""

    has_partial_pricing = True

    def __init__(
        self,
        by_row: Lists,
        duals: Floats,
        limits: tuple[Floats, Floats],
        scale: Floats,
        unit: float,
        export: Callable[[Floats], Multipliers],
        threads: int,
    ) -> None:
        self._floor, top = limits
        super().__init__(duals - self._floor, top - self._floor, scale)
        self._by_row, self._unit, self._export, self._threads = by_row, unit, export, threads
        self._base = -float((top - self._floor).sum())
        self._duals, self._prices = np.empty(len(duals), np.float32), np.empty(len(duals))
        self._slope = np.empty(len(duals))
        self.cost = len(by_row[1]) / 4 + 5 * len(duals)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        np.add(self.point, self._floor, out=self._duals)
        rows = np.arange(len(self._prices)) if focus is None else focus
        at_once(
            lambda some: row_surplus(self._by_row, self._duals, some, self._prices),  # type: ignore[arg-type]
            np.array_split(rows, self._threads if len(rows) > 4_096 else 1),
            self._threads,
        )
        return self._unit * (self._base + float(self.point.sum())), self._unit * self._prices

    def slope(self, selection: Floats) -> Floats:
        self._slope.fill(1.0)
        take_served(self._by_row, selection, self._duals, self._slope)  # type: ignore[arg-type]
        return self._slope

    def step(self, selection: Floats, decrease: float) -> None:
        super().step(selection, decrease / self._unit)

    def multipliers(self) -> Multipliers:
        return self._export(self.point + self._floor)
