"""f(S) = Σ_r weight(r)·min(Σ_{x ∈ S} sim(x, r), α·Σ_x sim(x, r)) over the reference rows r."""

from functools import cached_property

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import simd_kernel
from ..facts import Facts
from ..request import Request
from ..rows import Rows
from .base import Multipliers, Objective, PerRow, Prices, Relaxation, Workset
from .descent import Subgradient
from .similarity import Similarity, row_products


@simd_kernel
def _gains(similarities: Floats, rows: Ints, room: Floats, weights: Floats) -> Floats:
    gains = np.empty(len(rows))
    for i, row in enumerate(rows):
        line, gain = similarities[row], 0.0
        for r in range(len(room)):
            taken = line[r] if line[r] < room[r] else room[r]
            gain += weights[r] * (taken if taken > 0 else 0.0)
        gains[i] = gain
    return gains


class SaturatedCoverage(Objective):
    """Each reference row counts a `share` of its uncapped total, and the rest of its cap."""

    def __init__(self, request: Request, facts: Facts) -> None:
        self._similarity = Similarity(request.kernel_of("saturated-coverage"), request, facts)
        self._reference = self._similarity.points(facts.reference)
        self._axes = Similarity.axes(self._reference)
        self._weights = facts.reference_weights
        self._saturation = request.saturation or min(facts.k / float(self._weights.sum()), 1.0)

    @cached_property
    def _caps(self) -> Floats:
        return self._saturation * self._similarity.totals(
            self._reference, self._axes, self._weights
        )

    def _covered(self, rows: Rows) -> Floats:
        axes = Similarity.axes(self._similarity.points(rows))
        return self._similarity.totals(self._reference, axes, np.ones(len(rows)))

    def value(self, rows: Rows) -> float:
        return float((self._weights * np.minimum(self._covered(rows), self._caps)).sum())

    def gains(self, members: Rows) -> PerRow:
        room = self._caps - self._covered(members)

        def of_tile(tile: Floats) -> Floats:
            return _gains(tile, np.arange(len(tile)), room, self._weights)

        return lambda rows: self._similarity.tiled(
            self._similarity.points(rows), self._axes, of_tile
        )

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        similarities = self._similarity.between(self._similarity.points(pool), self._axes)
        # No row can give more than the cap, which also tightens the prices.
        return _Room(
            pool, np.minimum(similarities, self._caps, out=similarities), self._caps, self._weights
        )

    def multipliers(self, members: Rows) -> Multipliers:
        return {"shares": (self._covered(members) < self._caps).astype(np.float64)}

    def prices(self, multipliers: Multipliers) -> Prices:
        paid = self._weights * multipliers["shares"]

        def of_tile(tile: Floats) -> Floats:
            return _gains(tile, np.arange(len(tile)), self._caps, paid)

        return Prices(
            float(((self._weights - paid) * self._caps).sum()),
            lambda rows: self._similarity.tiled(self._similarity.points(rows), self._axes, of_tile),
            float((self._weights * self._caps).sum()),
        )

    def relaxation(self, workset: Workset, members: Ints, start: Multipliers | None) -> Relaxation:
        assert isinstance(workset, _Room)
        return _Shares(workset, (start or self.multipliers(workset.pool.take(members)))["shares"])


class _Room(Workset):
    def __init__(self, pool: Rows, similarities: Floats, caps: Floats, weights: Floats) -> None:
        super().__init__(pool)
        self.similarities, self.caps, self.weights = similarities, caps, weights
        self._room = caps.copy()
        self.step_cost = 1 + len(caps) / 500

    def gains(self, rows: Ints) -> Floats:
        return _gains(self.similarities, rows, self._room, self.weights)

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._room -= self.similarities[row]
        return gain

    def remove(self, row: int) -> float:
        self._room += self.similarities[row]
        return self.gain(row)


class _Shares(Subgradient):
    def __init__(self, room: _Room, shares: Floats) -> None:
        worth = room.weights * room.caps
        super().__init__(
            shares, np.ones(len(shares)), 1 / np.maximum(worth, 1e-12 * worth.max() + 1e-100)
        )
        self._room, self._worth = room, worth
        self.cost = room.similarities.size / 4

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        prices = row_products(self._room.similarities, self._room.weights * self.point)
        return float(((1 - self.point) * self._worth).sum()), prices

    def slope(self, best_priced: Floats) -> Floats:
        chosen = np.flatnonzero(best_priced)
        covered = best_priced[chosen] @ self._room.similarities[chosen]
        return np.asarray(self._room.weights * covered - self._worth)

    def multipliers(self) -> Multipliers:
        return {"shares": self.point.copy()}
