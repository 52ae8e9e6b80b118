"""What the scan asks of an objective."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import distances
from ..arrays import Array, Block, PerRow

Prices = tuple[float, PerRow]


@dataclass
class Formula:
    term: dict[str, Any]  # its name, weight and parameters
    rows: Callable[[Array], Block]  # some of the input's rows, by number
    reference: Block  # with "weight", on a graph "neighbours", and any "item_weights"
    scaling: dict[str, Array] | None
    doubtful: float = 0.0  # of the last value: what a run may have counted, and this check not

    def __post_init__(self) -> None:
        """Works out what all of its methods need."""

    def summands(self, chosen: Block) -> Array:
        """They add up to the value."""
        raise NotImplementedError

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        raise NotImplementedError

    def gains(self, given: Block) -> PerRow:
        """Where f is monotone or nothing is given, f(T) ≤ f(given) + Σ gain(x)."""
        raise NotImplementedError

    def tally(self, block: Block) -> tuple[Array, Array]:
        """Items or features with amounts, whose totals over a set give its value."""
        raise NotImplementedError

    def of_tally(self, codes: Array, sums: Array) -> Array:
        """The summands of that value."""
        raise NotImplementedError

    def is_monotone(self, block: Block) -> bool:
        """As far as these rows show."""
        return True

    def ceiling(self) -> float:
        """No value is higher."""
        return np.inf

    def is_integral(self, block: Block) -> bool:
        """Whether every value is a whole number, as far as these rows show."""
        return False

    def noise(self, summands: Array) -> float:
        """How far two sound computations of the value can be apart."""
        return 1e-9 * float(np.abs(summands).sum())

    def points(self, block: Block) -> Array:
        metric = self.term.get("metric") or self.term.get("kernel", "linear")
        return distances.points(block["features"], metric, self.scaling)

    def tiled(self, block: Block, others: Block, per_row: Callable[[Array], Array]) -> Array:
        """A function of each row's similarities to the others."""
        tiles = distances.all_pairs(self.points(block), self.points(others))
        return np.concatenate([per_row(distances.similarity(each, self.term)) for each in tiles])

    def listed_pairs(self) -> tuple[Array, Array, Array]:
        """On a graph: each reference row, a row that it lists, and their squared distance.

        For the metrics that have no square, it is the distance itself.
        """
        lists, points = self.reference["neighbours"], self.points(self.reference)
        own, listed = np.nonzero(lists >= 0)[0], lists[lists >= 0]
        return own, listed, distances.between(points, own, points, listed, self.term.get("metric"))
