"""What the scan asks of an objective."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .. import distances
from ..arrays import Array, Block, Means, PerRow, parts_of

Prices = tuple[float, PerRow]


@dataclass
class Formula:
    term: dict[str, Any]  # its name, weight and parameters
    rows: Callable[[Array], Block]  # some of the input's rows, by number
    reference: Block  # with "weight", on a graph "neighbours", and any "item_weights"
    scaling: dict[str, Array] | None
    means: Means = field(default_factory=Means)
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

    def tally_for_whole(self, block: Block) -> tuple[Array, Array]:
        """It may leave out what other rows of the table are sure to add."""
        return self.tally(block)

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

    @cached_property
    def clients(self) -> Array:
        """The points of the reference rows."""
        features = self.reference["features"]
        if np.may_share_memory(first := self.points({"features": features[:1]}), features):
            return np.asarray(features)
        points = self.means.empty((len(features), first.shape[1]), first.dtype)
        for own in parts_of(len(features), first.shape[1]):
            points[own] = self.points({"features": features[own]})
        return points

    def listed_pairs(self, own: slice = slice(0, None)) -> tuple[Array, Array, Array]:
        """On a graph: these reference rows, each row that they list, and their squared distance.

        For the metrics that have no square, it is the distance itself.
        """
        lists, points = self.reference["neighbours"][own], self.clients
        rows, listed = own.start + np.nonzero(lists >= 0)[0], lists[lists >= 0]
        return (
            rows,
            listed,
            distances.between(points, rows, points, listed, self.term.get("metric")),
        )
