"""On a pool: farthest-first, then covers within ever shorter radii, and the longest that has none.

Few clients decide the radius. So a cover is sought for the *critical* ones alone, and any that it
serves badly join those.
"""

import numpy as np

from ...constraints.independent_set import Incidence, IndependentSet
from ...constraints.matchoid import Matchoid
from ...kernels.arrays import Floats, Ints, descending, no_ints
from ...rows.rows import Ragged, Rows
from ..common.worst_off import Narrowed
from .covers import Covers, Distances
from .packing import Packing, Point
from .swaps import EXCUSES, FREE, REAL, Lines, swapped

_FRONT = 2_048  # the worst-served clients, among which farthest-first goes on while it can
_FEW_CLIENTS, _JOINING_PER_ROW = 2_048, 6
_MOST_PAIRS, _SHORTEST_LIST = 2**23, 64
_ROUNDS, _STEPS, _STEPS_PER_ROW, _FAILURES = 60, 20_000, 60, 5
_FIRST_STRIDE, _PROBES, _DUAL_WORK = 0.06, 7, 4e8
_BELOW = 1 - 1e-8  # a radius that is proven too short stays clear of the next distance


def farthest_first(
    distances: Distances,
    pool: Rows,
    clients: Rows,
    chosen: IndependentSet | None = None,
    outliers: int = 0,
) -> tuple[Ints, Floats]:
    """The rows that it adds: for the worst-served client, the nearest that fits.

    Also how much nearer each one brings its client.
    """
    chosen = chosen or IndependentSet(Incidence(pool, []), len(pool), [])
    is_own = clients.columns.get("features") is pool["features"]
    served = distances.nearest(pool.take(chosen.chosen), clients)
    added, gains = list[int](), list[float]()
    while (
        chosen.free_places > 0 and served.max() > 0 and len(chosen.fitting(np.arange(len(pool)), 1))
    ):
        *front, barrier = descending(np.append(served, 0.0))[outliers : outliers + _FRONT + 1]
        if not front or not served[front[0]]:
            break
        demand, places = distances.demand(clients.take(np.array(front)))
        places, first = np.array(front)[places], len(added)
        near, least = served[places], served[barrier] if barrier < len(served) else 0.0
        while chosen.free_places > 0 and least <= near[at := near.argmax()] > 0:
            rows, lengths = chosen.fitting(places[at : at + is_own]), np.zeros(len(pool))
            if not len(rows):
                listed = distances.lists(
                    pool, clients.take(places[at : at + 1]), near[at], len(pool)
                )
                lengths[listed.codes] = listed.weights
                rows = chosen.fitting(listed.codes[np.argsort(listed.weights)].astype(np.int64), 1)
            if len(rows):
                chosen.add(rows[0])
                added.append(int(rows[0]))
                gains.append(near[at] - lengths[rows[0]])
                near = demand.assign(pool.take(rows)["features"], 1, before=near).nearest[0]
            if not len(rows) or not lengths[rows[0]]:  # nothing more can be done for it
                near[at] = served[places[at]] = 0.0
        served = np.minimum(served, distances.nearest(pool.take(added[first:]), clients))
    return np.array(added, np.int64), np.array(gains)


class Narrowing:
    def __init__(
        self,
        distances: Distances,
        pool: Rows,
        clients: Rows,
        matchoid: Matchoid,
        fixed: Ints,
        outliers: int,
        random: np.random.Generator,
    ) -> None:
        self._distances, self._pool, self._clients = distances, pool, clients
        self._matchoid, self._fixed, self._outliers = matchoid, fixed, outliers
        self._incidence, self._random = Incidence(pool, matchoid.limits), random
        self._critical, self._weights = no_ints(), np.empty(0)
        self._lists = Ragged(np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0))
        self._order, self._sites = no_ints(), pool.none()

    def run(self, start: Ints, critical: Rows, least: float, target: float) -> Narrowed:
        best = self._filled(start)
        radius = self._radius(served := self._served(best))
        self._order = np.append(best, self._random.permutation(np.setdiff1d(self._everyone, best)))
        self._sites = self._pool.only("features").take(self._order)
        known = np.flatnonzero(self._clients.among(critical))
        self._join(known[served[known] > 0.7 * radius], radius)
        best, radius = self._shortened(best, served, least / target)
        too_short, weights, duals = self._longest_too_short(least, radius)
        proof = self._clients.take(self._critical).adding({"weight": weights}).take(weights > 0)
        selection, heeded = self._pool.take(np.sort(self._filled(best))), self._critical
        return Narrowed(
            selection, radius, self._clients.take(heeded).only(), proof, too_short, duals
        )

    @property
    def _everyone(self) -> Ints:
        return np.arange(len(self._pool))

    def _served(self, rows: Ints) -> Floats:
        return self._distances.nearest(self._pool.take(rows), self._clients)

    def _radius(self, served: Floats) -> float:
        return float(np.partition(served, -1 - self._outliers)[-1 - self._outliers])

    def _filled(self, start: Ints) -> Ints:
        """By farthest-first, and then with any rows that fit."""
        chosen = self._matchoid.independent_set(self._pool, self._incidence)
        for row in start.tolist():
            chosen.add(row)
        farthest_first(self._distances, self._pool, self._clients, chosen, self._outliers)
        members = np.flatnonzero(chosen.chosen)
        return chosen.greedy(np.append(members, np.flatnonzero(~chosen.chosen)))

    def _join(self, clients: Ints, reach: float) -> None:
        """They become critical."""
        if not len(clients := np.setdiff1d(clients, self._critical)):
            return
        expected = max(2 * (len(self._critical) + len(clients)), 24 * self._matchoid.k)
        longest = max(_MOST_PAIRS // expected, _SHORTEST_LIST) + self._matchoid.k
        found = self._distances.lists(self._sites, self._clients.take(clients), reach, longest)
        lists = Ragged(found.offsets, self._order[found.codes].astype(np.uint32), found.weights)
        self._lists = Ragged.concat([self._lists, lists])
        self._critical = np.append(self._critical, clients)
        usual = np.median(self._weights) if len(self._weights) else 1.0
        self._weights = np.append(self._weights, np.full(len(clients), usual // 1))

    def _join_worst(self, served: Floats, radius: float, reach: float) -> None:
        """The very worst, and some that are bad or nearly so from everywhere."""
        if len(served) <= _FEW_CLIENTS:
            return self._join(np.arange(len(served)), reach)
        count = max(_JOINING_PER_ROW * self._matchoid.k // 3, 128)
        is_new = np.bincount(self._critical, minlength=len(served)) == 0
        worst = descending(served)[: self._outliers + count]
        drawn = [
            self._random.permutation(np.flatnonzero(is_new & (served >= share * radius)))[:count]
            for share in (1.0, 0.92)
        ]
        return self._join(np.concatenate([worst[served[worst] >= 0.8 * radius], *drawn]), reach)

    def _lines(self) -> Lines:
        incidence, rows, excuses = self._incidence, len(self._pool), len(self._critical)
        of_row = np.full((rows + excuses * bool(self._outliers), 1 + len(incidence.limits)), FREE)
        of_row[:rows, 0], of_row[rows:, 0] = REAL, EXCUSES
        of_row[:rows, 1:] = FREE + 1 + incidence.groups.reshape(rows, -1)
        high = np.append([self._matchoid.k, self._outliers, 2**62], incidence.upper)
        return Lines(of_row, np.append([0, 0, -1], incidence.lower), high)

    def _covers(self, radius: float) -> Covers:
        return Covers.of(self._lists, radius, len(self._pool), bool(self._outliers))

    def _shortened(self, best: Ints, served: Floats, enough: float) -> tuple[Ints, float]:
        """Each failure halves the stride."""
        k, radius, failures, current = self._matchoid.k, self._radius(served), 0, (best, served)
        steps = min(_STEPS + _STEPS_PER_ROW * k, 200 * len(self._pool))
        aim, kept = 0.0, current
        for _ in range(_ROUNDS):
            if radius <= enough or failures == _FAILURES:
                break
            if not 0 < aim < radius:
                aim = radius * (1 - _FIRST_STRIDE / 2**failures * (failures + 1 < _FAILURES))
                aim = min(aim, radius) if radius < self._distances.furthest else radius
            self._join_worst(current[1], aim, radius)
            excused = len(self._pool) + descending(current[1][self._critical])[: self._outliers]
            start, seed = np.append(current[0], excused), int(self._random.integers(2**32))
            how = self._fixed, self._weights, steps, seed
            found, taken = swapped(self._covers(aim), self._lines(), start, *how)
            found = found[found < len(self._pool)]
            current = found, self._served(found)
            if (reached := self._radius(current[1])) < radius:
                kept, radius = current, reached
                aim *= radius >= aim
            if taken > steps:
                current, aim, failures = kept, 0.0, failures + 1
                self._weights[:] = 1.0
        return kept[0], radius

    def _longest_too_short(
        self, low: float, high: float
    ) -> tuple[float, Floats, dict[str, object]]:
        """By bisection between the distances that occur. Also the weights and the limits' duals."""
        if not len(self._critical):
            self._join_worst(self._served(self._order[: self._matchoid.k]), high, high)
        lines, lengths = self._lines(), self._lists.weights
        radii = lengths[(lengths * _BELOW > low) & (lengths < high)]
        radii = np.unique(
            np.append(radii[:: len(radii) // 2**16 + 1], [high] * (high * _BELOW > low))
        )
        shares, weights, duals = map(np.zeros, map(len, (lines.of_row, self._critical, lines.low)))
        point, best = Point(shares, weights, duals, 0.1), (0.0, weights, duals)
        restarts = int(
            np.clip(_DUAL_WORK / 40 / (len(lengths) / 8 + 10 * len(lines.of_row)), 6, 60)
        )
        low = low or high / 2
        for probe in range(3 * _PROBES):
            if not len(radii) or (probe >= _PROBES and len(self._critical) > _FEW_CLIENTS):
                break
            at = min(int(np.searchsorted(radii, (low + radii[-1]) / 2)), len(radii) - 1)
            packing = Packing(self._covers(radii[at]), lines, self._fixed)
            point, weights, margin = packing.solve(point, restarts)
            if margin > 1e-7:
                best, low = (radii[at] * _BELOW, weights, point.duals), radii[at]
            radii = radii[at + 1 :] if margin > 1e-7 else radii[:at]
            low = low if best[0] or not len(radii) else min(low, 0.7 * radii[-1])
        incidence, duals = self._incidence, best[2][FREE + 1 :]
        by_limit = {
            limit.column: (incidence.codes[own], duals[own])
            for number, limit in enumerate(incidence.limits)
            if (own := (incidence.limit_of == number) & (duals != 0)).any()
        }
        return float(best[0]), best[1], dict(by_limit)
