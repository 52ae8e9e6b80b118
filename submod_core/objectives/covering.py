"""f(S) = the weight of the reference rows within a radius of a row of S: maximal covering.

It is facility location with a distance of 0 within the radius and 1 beyond, counted as a gain.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.facts import Facts
from ..kernels.arrays import Floats, Ints, descending, no_ints
from ..request.needs import Needs, ReferenceRows
from ..request.request import Request
from ..rows.codes import uniform_hash
from ..rows.rows import Rows
from ..rows.sparse import transposed
from .common.best_match import BestMatch
from .common.declaration import Declaration
from .common.objective import ROUNDING, Evaluator, Multipliers, Objective, Prices, Wording
from .common.tally import Cover, Tally, tallied
from .facility_location import DistanceOptions, distance_needs, implied
from .facility_location.demand import Demand
from .facility_location.objective import FacilityLocation
from .facility_location.savings import Savings, savings_by_target

# All of them, as far as memory allows: a sample would miss the last rows to be covered.
_REFERENCE = ReferenceRows(per_selected=0, usual=(1_000_000, 1_000_000), most=1_000_000)
_TOLERANCE = 1e-9  # of the radius, so that a row at that very distance is covered


class Covering(FacilityLocation):
    has_distances = False
    non_negative = True

    def __init__(self, request: Request, facts: Facts, premium: float = 0.0) -> None:
        super().__init__(request, facts)
        weights = facts.reference_weights
        self.reach = self._geometry.lengthened(request.radius * (1 + _TOLERANCE))
        self.radius, self.needs_table_scan = 1.0, False
        self.wording = Wording(total=float(weights.sum()))
        self.integral = not (weights % 1).any()
        is_exact = self.integral and weights.sum() < 2**53  # past that, whole numbers round too
        self.ceiling = float(weights.sum()) * (1 + ROUNDING * (not is_exact))

    def parameters(self) -> list[dict[str, Any]]:
        return [{"metric": self._request.metric, "radius": self._request.radius}]

    def with_dearer_empty_set(self, by: float) -> Objective:
        return self

    @cached_property
    def _demand(self) -> Demand:
        weights = self._facts.reference_weights[(index := self._index()).order]
        return Demand(index, weights, self._geometry, 1.0, self._threads, self.reach)

    @cached_property
    def _far_rows(self) -> Ints:
        return no_ints()

    def value(self, rows: Rows) -> float:
        return float(self._demand.weights @ (1 - self._assignment(rows).nearest[0]))

    def error(self, rows: Rows) -> float:
        return ROUNDING * self.value(rows)

    def multipliers(self, members: Rows) -> Multipliers:
        return self._export(self._assignment(members).nearest[:2].mean(axis=0))

    def prices(self, multipliers: Multipliers) -> Prices:
        """[r is covered] ≤ 1 − μ + μ·(the rows that cover it), for μ from 0 to 1."""
        mu = self._mu(multipliers)
        constant = float(self._demand.weights @ (1 - mu))
        return Prices(constant, self._demand.gains(mu), ROUNDING * constant)

    def tally(self, rows: Rows) -> Tally:
        is_covered = 1 - self._assignment(rows).nearest[0]
        return tallied(np.arange(len(is_covered)), is_covered * self._demand.weights)

    def value_of_tally(self, tally: Tally) -> float:
        return float(self._demand.weights[np.sort(tally[0][0])].sum())

    def cover(self, pool: Rows, members: Ints) -> Cover:
        weights = self._demand.weights
        matrix = _Covers(self._demand, pool, members, np.ones(len(weights)))
        return Cover(matrix.by_row, weights * matrix.reach, self._export)

    def evaluator(self, pool: Rows) -> Evaluator:
        if self._keeps_all_pairs(pool):
            return super().evaluator(pool)
        return _Covers(self._demand, pool, no_ints(), np.ones(len(self._demand.weights)))

    def evaluator_near(self, pool: Rows, around: Ints, stake: float) -> Evaluator:
        if self._keeps_all_pairs(pool):
            return self.evaluator(pool)
        return _Covers(self._demand, pool, around, self._assignment(pool.take(around)).nearest[2])

    def _dual_terms(self, reach: Floats, spans: Floats) -> tuple[float, Floats]:
        return float(self._demand.weights @ (1 - reach)), self._demand.weights


class _Covers(Savings):
    """Leaves out what three members cover. If the pairs are too many, it leaves out some rows."""

    def __init__(self, demand: Demand, pool: Rows, members: Ints, reach: Floats) -> None:
        draws = uniform_hash(pool.keys, len(members))
        draws[members] = np.inf
        order, size = descending(draws), len(pool)
        while True:
            seen = np.sort(order[:size])
            if found := savings_by_target(demand, pool.take(seen)["features"], reach, False):
                break
            if size <= len(members):  # then only some reference rows can be kept
                reach = reach * (uniform_hash(np.arange(len(reach)), int(reach.sum())) < 0.7)
            size = max(size * 2 // 3, len(members))
        by_target = found[0], seen.astype(np.uint32)[found[1]], found[2]
        BestMatch.__init__(self, pool, transposed(by_target, len(pool)), by_target, demand.threads)
        self.exact, self.reach = size == len(pool) and bool(reach.all()), reach


def _needs(request: Request) -> Needs:
    if request.radius is None:
        raise InputError("covering needs --radius: how far a selected row covers.")
    needs = distance_needs(request, _REFERENCE, "covering")
    return replace(needs, slow_past_width=0)


DECLARATION = Declaration(
    "covering", DistanceOptions, None, _needs, Covering, implied=implied, has_tally=True
)
