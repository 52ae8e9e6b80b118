"""The Lagrangian dual of an objective that loses an edge's weight once both ends are selected."""

from collections.abc import Callable

import numpy as np

from ...blocks.arrays import Floats, Ints
from .descent import Subgradient
from .objective import Multipliers


class EdgeDuals(Subgradient):
    """−w·[u ∈ T]·[v ∈ T] ≤ θ·(1 − [u ∈ T] − [v ∈ T]), with a θ from 0 to w for each edge.

    `export` gets each row's total θ.
    """

    def __init__(
        self,
        edges: tuple[Ints, Ints, Floats],
        start: Floats,
        linear: Floats,
        export: Callable[[Floats], Multipliers],
    ) -> None:
        self._tails, self._heads, weights = edges
        super().__init__(start, weights, weights)
        self._linear, self._export = linear, export
        self.cost = 10 * len(weights)

    def _by_row(self) -> Floats:
        tails, heads = (
            np.bincount(ends, self.point, len(self._linear)) for ends in (self._tails, self._heads)
        )
        return (tails + heads).astype(np.float64)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        return float(self.point.sum()), self._linear - self._by_row()

    def slope(self, selection: Floats) -> Floats:
        return np.asarray(1 - selection[self._tails] - selection[self._heads])

    def multipliers(self) -> Multipliers:
        return self._export(self._by_row())
