"""A pool as an instance for `set_cover/`, and that instance's dual values as prices for a scan."""

from __future__ import annotations

import math

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Ragged
from submod_core.model.bound import ConstraintDuals
from submod_core.model.goal import GOAL_TOLERANCE
from submod_core.model.objectives.common.tally import Cover
from submod_core.solvers.common.linear_constraints import LinearConstraints
from submod_core.solvers.common.stopping import effort_for
from submod_core.solvers.set_cover.greedy import greedy_cover
from submod_core.solvers.set_cover.instance import CoverInstance, SideConstraints
from submod_core.solvers.set_cover.relaxation import CoverRelaxation, relax
from submod_core.solvers.set_cover.search import SearchSettings, find_cover

from .incumbent import CoverIncumbent

# The limits on solving the relaxation: the relative gap, and the work at an effort of 1. That is in
# matrix entries read, and is the larger of a fixed amount and an amount for each entry.
_TOLERANCE = 1e-7
_MIN_WORK = 3e8
_WORK_PER_ENTRY = 500
# With costs that are not whole numbers, a cover this close to the bound ends the search.
_NEGLIGIBLE_GAP = 1e-4


class PoolCover:
    """The set cover instance of a pool, under the problem's linear constraints.

    Args:
        best: The round's incumbent, which has the pool and the goal.
        items: Each pool row's items, with any amounts.
        weights: The weight of one unit of each item.
        targets: The number of units of each item that count.
        required_weight: The weight to cover, or None to cover all that the pool can.

    Attributes:
        rows: The pool position of each row of the instance. Rows above a budget are left out.
        instance: The instance.
    """

    def __init__(
        self,
        best: CoverIncumbent,
        items: Ragged,
        weights: Floats,
        targets: Floats,
        required_weight: float | None,
    ) -> None:
        self._best = best
        self._effort = effort_for(best.problem.request.target)
        self._constraints = LinearConstraints.of_pool(best.problem, best.pool)
        self.rows = np.flatnonzero(best.problem.matchoid.budgets.affordable(best.pool))

        slack = 0.0 if required_weight is None else math.fsum(weights * targets) - required_weight
        coefficients = self._constraints.coefficients_of(best.pool)[self.rows]
        self.instance = CoverInstance.of(
            items[self.rows],
            weights,
            targets,
            best.costs[self.rows],
            np.isin(self.rows, best.fixed),
            slack,
            SideConstraints(coefficients, self._constraints.low, self._constraints.high),
        )

    @staticmethod
    def of(best: CoverIncumbent, cover: Cover) -> PoolCover:
        """Return the instance for an objective that counts covered items."""
        offsets, items, amounts = cover.by_row
        lists = Ragged(offsets, items, None if cover.targets is None else amounts)
        goal = best.goal
        required_weight = goal.value * (1 + GOAL_TOLERANCE / 2) if goal.items is None else None
        attainable = cover.attainable_amounts(cover.by_row)
        return PoolCover(best, lists, cover.weights, attainable, required_weight)

    def relax(self) -> CoverRelaxation:
        """Solve the linear relaxation."""
        work = max(_MIN_WORK, _WORK_PER_ENTRY * len(self.instance.items.codes))
        return relax(self.instance, self._effort * work, _TOLERANCE)

    def exchange_rate(self, relaxation: CoverRelaxation) -> float:
        """Return θ, the cost that one unit of weight is worth."""
        if self.instance.slack:
            return relaxation.slack_dual
        return float(self._duals_per_weight(relaxation).max(initial=0.0))

    def item_shares(self, relaxation: CoverRelaxation) -> Floats:
        """Return the share of each item's weight that counts in the prices of its holders.

        It is 1 for an item that no row holds, which then adds nothing to the bound.
        """
        shares = self._duals_per_weight(relaxation) / (self.exchange_rate(relaxation) or 1.0)
        return np.where(self.instance.weights > 0, np.minimum(shares, 1.0), 1.0)

    def _duals_per_weight(self, relaxation: CoverRelaxation) -> Floats:
        weights = self.instance.weights
        return np.asarray(relaxation.item_duals / np.where(weights > 0, weights, np.inf))

    def constraint_duals(self, relaxation: CoverRelaxation) -> ConstraintDuals:
        """Return the constraints' dual values as a scan takes them."""
        return self._constraints.as_constraint_duals(relaxation.constraint_duals)

    def reduced_costs(self, relaxation: CoverRelaxation) -> Floats:
        """Return the reduced cost of each pool row, which is infinite if it exceeds a budget."""
        reduced_costs = np.full(len(self._best.pool), np.inf)
        reduced_costs[self.rows] = relaxation.reduced_costs
        return reduced_costs

    def greedy(self, start: Ints) -> Ints:
        """Return what greedy makes of some pool rows, within the upper limits."""
        costs = self.instance.positive_costs
        return self.rows[greedy_cover(self.instance, self._local(start), costs, keeps_limits=True)]

    def search(
        self, relaxation: CoverRelaxation, start: Ints, may_restart: bool, pass_number: int
    ) -> Ints | None:
        """Return the pool rows that `find_cover` selects, or None if it finds no cover."""
        request = self._best.problem.request
        seed = int(np.random.default_rng([request.seed, pass_number]).integers(2**32))
        settings = SearchSettings(self.good_enough(relaxation), self._effort, seed, may_restart)
        cover = find_cover(self.instance, relaxation, self._local(start), settings)
        return None if cover is None else self.rows[cover]

    def good_enough(self, relaxation: CoverRelaxation) -> float:
        """Return the cost at which a cover is optimal, or so close that the search can end."""
        problem = self._best.problem
        if self.instance.has_whole_costs:
            cost: float = math.ceil(relaxation.bound * (1 - 1e-9))
        else:
            cost = relaxation.bound * (1 + _NEGLIGIBLE_GAP)
        # Keeping the rows of --start-from matters more than a cost beyond the target.
        return cost / problem.request.target if problem.facts.previous_rows else cost

    def _local(self, pool_rows: Ints) -> Ints:
        """Return the instance's numbers for those of these pool rows that it has."""
        return np.flatnonzero(np.isin(self.rows, pool_rows))
