"""f(S) = Σ weight(x)."""

import math

import numpy as np

from ..arrays import Floats, Ints
from ..facts import Facts
from ..request import Request
from ..rows import Rows
from .base import Multipliers, Objective, PerRow, Prices, Workset


class Linear(Objective):
    def __init__(self, request: Request, facts: Facts) -> None:
        self.monotone = self.non_negative = facts.least_weight >= 0

    def value(self, rows: Rows) -> float:
        return math.fsum(rows["weight"])

    def gains(self, members: Rows) -> PerRow:
        return _weights

    def increments(self, members: Rows) -> Floats:
        return _weights(members)

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        return _Weights(pool)

    def multipliers(self, members: Rows) -> Multipliers:
        return {}

    def prices(self, multipliers: Multipliers) -> Prices:
        return Prices(0.0, _weights, 0.0)


def _weights(rows: Rows) -> Floats:
    return np.asarray(rows["weight"])


class _Weights(Workset):
    def __init__(self, pool: Rows) -> None:
        super().__init__(pool)
        self.standing = self._weights = _weights(pool)

    def add(self, row: int) -> float:
        return float(self._weights[row])

    def remove(self, row: int) -> float:
        return float(self._weights[row])
