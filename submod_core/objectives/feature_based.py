"""f(S) = Σ over features of g(the feature's total in S), for a concave g."""

import math

import numpy as np

from ..arrays import Floats, Ints, frozen
from ..codes import Lookup, Numbering
from ..compiling import kernel, simd_kernel
from ..facts import Facts
from ..request import CHOICES, Request
from ..rows import Ragged, Rows
from .base import Multipliers, Objective, PerRow, Prices, Relaxation, Workset
from .descent import FrankWolfe

_SQRT, _LOG, _SIGMOID = range(3)


@simd_kernel
def _rise(shape: int, total: float, height: float, x: float) -> float:
    """g(total + x) − g(total), where height = g(total)."""
    if shape == _SQRT:
        return math.sqrt(total + x) - height
    if shape == _LOG:
        return math.log1p(x / (1 + total))
    return x / (1 + total) / (1 + total + x)


@simd_kernel
def _gains(
    shape: int, values: Floats, offsets: Ints, slots: Ints | None, at: Floats, rows: Ints
) -> Floats:
    """`at` has a line of totals and a line of heights. Dense rows have no slots."""
    gains = np.empty(len(rows))
    totals, heights = at[0], at[1]
    for i, row in enumerate(rows):
        x, gain = values[offsets[row] : offsets[row + 1]], 0.0
        if slots is None and shape == _SQRT:  # by itself, so that it compiles to SIMD
            for j in range(len(x)):
                gain += math.sqrt(totals[j] + x[j]) - heights[j]
        else:
            for j in range(len(x)):
                slot = j if slots is None else slots[offsets[row] + j]
                gain += _rise(shape, totals[slot], heights[slot], x[j])
        gains[i] = gain
    return gains


@simd_kernel
def _prices(
    shape: int, values: Floats, offsets: Ints, slots: Ints | None, tangents: Floats
) -> Floats:
    """An entry pays the tangent's slope up to the point of contact, and follows g beyond it.

    That price is concave, so the prices of several entries cover the price of their sum.
    """
    prices = np.empty(len(offsets) - 1)
    points, slopes, constants = tangents[0], tangents[1], tangents[2]
    for row in range(len(prices)):
        x, price, beyond = values[offsets[row] : offsets[row + 1]], 0.0, slots is not None
        if slots is None:
            for j in range(len(x)):
                price += slopes[j] * x[j]
                beyond |= x[j] > points[j]
        if beyond:
            price = 0.0
            for j in range(len(x)):
                slot = j if slots is None else slots[offsets[row] + j]
                if x[j] > points[slot]:
                    price += _rise(shape, 0.0, 0.0, x[j]) - constants[slot]
                else:
                    price += slopes[slot] * x[j]
        prices[row] = price
    return prices


@kernel
def _move(
    shape: int, values: Floats, offsets: Ints, slots: Ints | None, at: Floats, row: int, sign: float
) -> float:
    change = 0.0
    for entry in range(offsets[row], offsets[row + 1]):
        slot = entry - offsets[row] if slots is None else slots[entry]
        at[0, slot] = max(at[0, slot] + sign * values[entry], 0.0)
        height = _rise(shape, 0.0, 0.0, at[0, slot])
        change += height - at[1, slot]
        at[1, slot] = height
    return change


class _Entries:
    """Dense or sparse rows in one form: values, where each row starts, and their features."""

    def __init__(self, rows: Rows, features: Numbering | None = None) -> None:
        data = rows["features"]
        self.slots: Ints | None = None
        if isinstance(data, Ragged):
            self.features = Numbering(data.codes) if features is None else features
            self.values, self.offsets = frozen(data.weights), data.offsets
            self.slots = self.features.find(data.codes)  # −1, the spare last slot, if unknown
        else:
            self.features = Numbering(np.arange(data.shape[1])) if features is None else features
            self.values = frozen(data).reshape(-1)
            self.offsets = np.arange(len(data) + 1) * data.shape[1]
        self.arrays = self.values, self.offsets, self.slots

    def totals(self, shares: Floats) -> Floats:
        """Each feature's total, with the rows weighted."""
        if self.slots is None:
            chosen = np.flatnonzero(shares)
            dense = self.values.reshape(-1, len(self.features))
            return np.asarray((shares[chosen, None] * dense[chosen]).sum(axis=0))
        weighted = self.values * np.repeat(shares, np.diff(self.offsets))
        return np.bincount(self.slots, weighted, len(self.features)).astype(np.float64)


class FeatureBased(Objective):
    def __init__(self, request: Request, facts: Facts) -> None:
        self._shape = CHOICES["concave"].index(request.concave)

    def value(self, rows: Rows) -> float:
        return float(_heights(self._shape, _Entries(rows).totals(np.ones(len(rows)))).sum())

    def gains(self, members: Rows) -> PerRow:
        known = _Entries(members)
        totals = np.append(known.totals(np.ones(len(members))), 0.0)
        at = np.stack([totals, _heights(self._shape, totals)])
        return lambda rows: _gains(
            self._shape, *_Entries(rows, known.features).arrays, at, np.arange(len(rows))
        )

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        return _Totals(pool, self._shape)

    def multipliers(self, members: Rows) -> Multipliers:
        entries = _Entries(members)
        return {"features": entries.features.codes, "point": entries.totals(np.ones(len(members)))}

    def prices(self, multipliers: Multipliers) -> Prices:
        features = Numbering(multipliers["features"])
        tangents = _tangents(self._shape, multipliers["point"])
        return Prices(
            float(tangents[2].sum()),
            lambda rows: _prices(self._shape, *_Entries(rows, features).arrays, tangents),
            float(_heights(self._shape, multipliers["point"]).sum()),
        )

    def relaxation(self, workset: Workset, members: Ints, start: Multipliers | None) -> Relaxation:
        assert isinstance(workset, _Totals)
        start = self.multipliers(workset.pool.take(members))
        point = Lookup(start["features"], start["point"], 0.0)(workset.entries.features.codes)
        return _Tangent(workset.entries, self._shape, point)


def _heights(shape: int, totals: Floats) -> Floats:
    if shape == _SQRT:
        return np.sqrt(totals)
    return np.log1p(totals) if shape == _LOG else totals / (1 + totals)


def _tangents(shape: int, point: Floats) -> Floats:
    """For each feature and the spare slot: the point of contact, the slope, and the constant."""
    point = np.append(point, 0.0)
    if shape == _SQRT:
        slopes = 0.5 / np.sqrt(np.where(point > 0, point, 1.0))
    else:
        slopes = (1 + point) ** (-1.0 if shape == _LOG else -2.0)
    return np.stack([point, slopes, _heights(shape, point) - point * slopes])


class _Totals(Workset):
    def __init__(self, pool: Rows, shape: int) -> None:
        super().__init__(pool)
        self.entries = _Entries(pool)
        self._arguments = shape, *self.entries.arrays, np.zeros((2, len(self.entries.features)))
        self.step_cost = 1 + len(self.entries.values) / max(len(pool), 1) / 100

    def gains(self, rows: Ints) -> Floats:
        return _gains(*self._arguments, rows)

    def add(self, row: int) -> float:
        return _move(*self._arguments, row, 1.0)

    def remove(self, row: int) -> float:
        return -_move(*self._arguments, row, -1.0)


class _Tangent(FrankWolfe):
    def __init__(self, entries: _Entries, shape: int, point: Floats) -> None:
        super().__init__()
        self._entries, self._shape, self._point = entries, shape, point
        self.cost = len(entries.values)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        tangents = _tangents(self._shape, self._point)
        return float(tangents[2].sum()), _prices(self._shape, *self._entries.arrays, tangents)

    def multipliers(self) -> Multipliers:
        return {"features": self._entries.features.codes, "point": self._point}

    def blend(self, best_priced: Floats, share: float) -> None:
        self._point = self._point + share * (self._entries.totals(best_priced) - self._point)
