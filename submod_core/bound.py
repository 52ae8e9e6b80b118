"""Upper bounds from prices: OPT ≤ constant + the best total price of a feasible set.

One matroid is kept, so that greedy finds its best set. Any other limit on a group may charge a
toll, which each row of the group pays, and which the constant refunds for every allowed row.
"""

from __future__ import annotations

import math

import numpy as np

from .arrays import Floats, frozen
from .codes import Lookup
from .compiling import kernel
from .constraints.base import Matroid
from .constraints.matchoid import Matchoid
from .errors import InputError
from .objectives.base import Prices
from .problem import Problem
from .rows import Rows
from .shortlist import SCORE, Shortlist
from .state import Tolls

_PRICE = "price"


@kernel
def _rounded_up(prices: Floats, rounding: float) -> Floats:
    raised = np.empty(len(prices))
    for i in range(len(prices)):
        raised[i] = prices[i] + rounding * abs(prices[i])
    return raised


def certified(value: float, bound: float) -> float:
    """The share of the optimum that is proven. Negative values are costs, so their ratio flips."""
    if value >= bound:
        return 1.0
    if value > 0:
        return value / bound
    return bound / value if bound < 0 else 0.0


def checked(problem: Problem, value: float, bound: float) -> float:
    """A bound below a value that was reached is a false proof, and must never get out."""
    if value - bound > 1e-12 * abs(value):
        if problem.request.needs_whole_rows:
            raise InputError(
                f"A selection reached {value:g}, above the bound of {bound:g}. So your objective "
                "is not submodular, or not monotone as it declares, or your matroid is none. "
                "submod_core.check_objective and check_matroid can find a counterexample."
            )
        raise ArithmeticError(f"The bound {bound!r} is below the value {value!r}. This is a bug.")
    return float(max(min(bound, problem.objective.ceiling), value))


def kept_matroid(matchoid: Matchoid) -> Matroid | None:
    """Degree limits come last, and are many matroids, so they can only be tolled."""
    first = matchoid.matroids[0]
    return first if first.overlap == 1 else None


class Ledger:
    """The best-priced independent set of the rows seen so far, and the bound that it proves."""

    def __init__(
        self, problem: Problem, matroid: Matroid | None, prices: Prices, tolls: Tolls
    ) -> None:
        self._rounding = problem.objective.rounding
        self._included = problem.included.only()
        self._list = Shortlist(problem.matchoid.k, matroid)
        self._tolls = []
        constant, magnitude = prices.constant, prices.magnitude
        for limit in problem.matchoid.limits:
            if limit.column in tolls:
                groups, toll = tolls[limit.column]
                # A negative toll rewards a group, for each row that its lower quota demands.
                refund = toll * np.where(toll > 0, limit.upper(groups), limit.lower(groups))
                constant += math.fsum(refund)
                magnitude += math.fsum(np.abs(refund))
                self._tolls.append(
                    (limit, Lookup(groups, toll - self._rounding * np.abs(toll), 0.0))
                )
        self._constant = constant + self._rounding * magnitude

    def enter(self, rows: Rows, prices: Floats) -> Floats:
        """Take note of priced rows. Returns their prices after tolls, rounded up."""
        prices = _rounded_up(frozen(prices), self._rounding)
        for limit, toll in self._tolls:
            prices -= toll.sums(limit.groups(rows))
        if not np.isfinite(prices).all():
            raise ArithmeticError("A price overflowed, so no bound can be proven.")
        scores = (
            np.where(rows.among(self._included), np.inf, prices) if len(self._included) else prices
        )
        self._list.offer(rows.adding({_PRICE: prices}), scores)
        return prices

    def merge(self, other: Ledger) -> None:
        self._list.merge(other._list)

    def best(self) -> Rows:
        return self._list.best()

    def bound(self) -> float:
        """Valid once every row has been entered."""
        best = self.best()
        return math.fsum([self._constant, *best[_PRICE][best[SCORE] > 0]])
