"""Upper bounds on the optimum by Lagrangian relaxation, accumulated during a scan of the table.

The objective supplies a constant c and a *price* w(x) for each row x, such that
f(T) ≤ c + Σ_{x ∈ T} w(x) for every set of rows T. Therefore the optimal value satisfies

    OPT ≤ c + the highest total price of a feasible set.

One matroid, the *kept* one, remains a constraint, so that greedy finds that set in O(k) memory.
Every other constraint is relaxed with a dual value π, which turns a row's price into its
*reduced price*:

- A quota on a group g lowers the price of the group's rows by π_g, and adds π_g·quota(g) to c.
- A budget lowers a row's price by π times its cost, and adds π times the budget to c.
- A clique of --min-distance, of which at most one row may be selected, acts as a quota of 1.

Any dual values of the right sign give a valid bound, and good ones give a tight one. The solvers'
scans feed every row to a `DualBound`. Each step allows for rounding errors in the safe direction.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Mask, read_only_floats
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.rows import Rows

from .constraints.base import Matroid
from .constraints.budgets import COSTS
from .constraints.matchoid import Matchoid
from .constraints.spacing import BALLS, CLIQUES, CliqueDualCosts
from .objectives.common.objective import ROUNDING, Prices
from .problem import Problem
from .sampling.greedy_basis import SCORE, GreedyBasis

_REDUCED_PRICE = "price"  # the name of a column

# The dual values of the relaxed constraints. Each entry is a pair (constraints, their dual values):
# - under the name of a column with quotas, the codes of some of its groups;
# - under COSTS, the numbers of all budgets, in order;
# - under CLIQUES and BALLS, the cliques of --min-distance, by their members or by their centres.
ConstraintDuals = dict[str, tuple[NDArray[Any], Floats]]
# The keys of that dictionary that do not name a column with quotas.
NON_QUOTA_KEYS = (COSTS, CLIQUES, BALLS)


def without_quota_duals(duals: ConstraintDuals) -> ConstraintDuals:
    """Return only the dual values of the budgets and of --min-distance."""
    return {name: entry for name, entry in duals.items() if name in NON_QUOTA_KEYS}


@kernel
def _rounded_up(prices: Floats, rounding: float) -> Floats:
    """Return the prices, each raised by the relative error `rounding`."""
    raised = np.empty(len(prices))
    for i in range(len(prices)):
        raised[i] = prices[i] + rounding * abs(prices[i])
    return raised


def certified_ratio(value: float, bound: float) -> float:
    """Return the share of the optimum that a value is proven to reach, from 0 to 1.

    That is value / bound. Negative values are negated costs, and their ratio is bound / value.
    """
    if value >= bound:
        return 1.0
    if value > 0:
        return value / bound
    return bound / value if bound < 0 else 0.0


def check_bound(problem: Problem, size: int, value: float, bound: float) -> float:
    """Check a bound against a feasible selection of `size` rows and this `value`.

    Returns:
        The bound, lowered to the objective's ceiling, and raised to the value if it is below that
        by a rounding error.

    Raises:
        InputError: If the value exceeds the bound, and the user's own oracle may be at fault.
        ArithmeticError: If it does so with built-in oracles, which is a bug.
    """
    # For some objectives the empty set has only a placeholder value, which no bound covers.
    is_bounded = size or not problem.objective.needs_a_row
    if is_bounded and value - bound > 1e-12 * abs(value):
        if problem.request.needs_whole_rows:
            raise InputError(
                f"A selection reached {value:g}, above the bound of {bound:g}. So your objective "
                "is not submodular, or not monotone as it declares, or your matroid is none. "
                "submod_core.check_objective and check_matroid can find a counterexample."
            )
        raise ArithmeticError(f"The bound {bound!r} is below the value {value!r}. This is a bug.")
    return float(max(min(bound, problem.objective.ceiling), value))


def kept_matroid(matchoid: Matchoid) -> Matroid | None:
    """Return the matroid that the bound does not relax, or None if all must be relaxed.

    Only the matchoid's first matroid is considered. It is not kept if it stands for a family of
    overlapping matroids, as a degree constraint does, because greedy is not exact on those.
    """
    first = matchoid.matroids[0]
    return first if first.overlap == 1 else None


class DualBound:
    """Accumulates the bound, by keeping the independent set of highest total reduced price.

    Instances that have seen different rows merge in any order.

    Args:
        problem: The objective and the constraints.
        matroid: The matroid to keep, or None to keep only the limit k.
        prices: Supplies the constant and the rounding errors. The caller computes the prices.
        constraint_duals: The dual values. A constraint that is missing has the dual value 0.

    Attributes:
        kept_matroid_index: The position of the kept matroid in the matchoid, or None.
    """

    def __init__(
        self,
        problem: Problem,
        matroid: Matroid | None,
        prices: Prices,
        constraint_duals: ConstraintDuals,
    ) -> None:
        matchoid = problem.matchoid
        self.kept_matroid_index = matchoid.matroids.index(matroid) if matroid else None
        self._rounding = prices.rounding
        self._min_size = max(matchoid.min_size, int(problem.objective.needs_a_row))
        self._included = problem.included.only()
        self._basis = GreedyBasis(matchoid.k, matroid)
        # With --until, k may be the size of the table, so rows that add nothing must not be stored.
        self._stores_only_positive = bool(problem.request.until) and not matchoid.min_size

        # Each relaxed constraint adds π times its limit to the constant. `magnitude` sums the
        # absolute values of those terms, and so bounds their rounding error.
        constant = prices.constant
        magnitude = 0.0

        self._quota_duals = []
        for limit in matchoid.limits:
            if limit.column in constraint_duals:
                groups, duals = constraint_duals[limit.column]
                # A positive dual value belongs to the upper quota, a negative one to the lower.
                terms = duals * np.where(duals > 0, limit.upper(groups), limit.lower(groups))
                constant += math.fsum(terms)
                magnitude += math.fsum(np.abs(terms))
                rounded_down = duals - ROUNDING * np.abs(duals)
                self._quota_duals.append((limit, Lookup(groups, rounded_down, 0.0)))

        self._budgets = matchoid.budgets
        if COSTS in constraint_duals:
            budget_duals = constraint_duals[COSTS][1].clip(0)
        else:
            budget_duals = np.zeros(len(self._budgets))
        self._budget_duals = budget_duals * (1 - ROUNDING)
        budget_total = math.fsum(budget_duals * self._budgets.limits)
        constant += budget_total
        magnitude += budget_total

        self._clique_costs = None
        if matchoid.spacing and CLIQUES in constraint_duals:
            self._clique_costs = CliqueDualCosts(matchoid.spacing, constraint_duals)
            clique_total = math.fsum([*constraint_duals[CLIQUES][1], *constraint_duals[BALLS][1]])
            constant += clique_total
            magnitude += clique_total

        self._constant = constant + (prices.error + ROUNDING * magnitude)

    def add(self, rows: Rows, prices: Floats) -> Floats:
        """Add priced rows, and return their reduced prices, rounded up.

        A row that exceeds a budget by itself is left out, and its reduced price is −inf.
        """
        reduced = _rounded_up(read_only_floats(prices), self._rounding)
        for limit, duals in self._quota_duals:
            reduced -= duals.sums(limit.groups(rows))
        if self._clique_costs:
            reduced -= self._clique_costs(rows) * (1 - ROUNDING)
        if self._budgets:
            charges = self._budgets.charges(rows)
            is_affordable = charges.fit_within(self._budgets.limits)
            amounts = charges.amounts * is_affordable[:, None]  # a huge cost must not overflow
            reduced -= charges._replace(amounts=amounts).dual_costs(self._budget_duals)
        if not np.isfinite(reduced).all():
            raise ArithmeticError("A price overflowed, so no bound can be proven.")

        # Every feasible set has the included rows, so greedy must take them first.
        scores = reduced
        if len(self._included):
            scores = np.where(rows.is_in(self._included), np.inf, reduced)
        rows = rows.with_columns({_REDUCED_PRICE: reduced})

        is_offered: Mask | None = scores > 0 if self._stores_only_positive else None
        if self._budgets:
            is_offered = is_affordable if is_offered is None else is_offered & is_affordable
            reduced = np.where(is_affordable, reduced, -np.inf)
        if is_offered is None:
            self._basis.offer(rows, scores)
        else:
            self._basis.offer(rows.take(is_offered), scores[is_offered])
        return reduced

    def merge(self, other: DualBound) -> None:
        """Add the rows that another instance has seen."""
        self._basis.merge(other._basis)

    def lists(self) -> list[GreedyBasis]:
        """Return the stored rows, as the `Gatherer` protocol in `sampling/outline.py` requires."""
        return [self._basis]

    def best(self) -> Rows:
        """Return the independent set that greedy takes, in descending order of reduced price."""
        return self._basis.best()

    def bound(self) -> float:
        """Return the bound on the optimum. It is valid only once every row has been added."""
        best = self.best()
        is_counted = best[SCORE] > 0
        is_counted[: self._min_size] = True  # these rows count even at a negative price
        return math.fsum([self._constant, *best[_REDUCED_PRICE][is_counted]])
