"""Tests which rows of a pool the budgets can still pay for, during a search."""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.rows.rows import Rows

from .budgets import Budgets, BudgetUsage

# Keeps a rounding error in the reserve from ruling out a selection that meets a budget exactly.
_RESERVE_MARGIN = 1 - 1e-9


class PoolBudgets:
    """The budgets of a problem, with the costs of one pool's rows. It never changes.

    If a selection must reach a minimum size, a search may not spend everything on its first rows.
    So the cost of the cheapest rows that could complete the selection is held in reserve.
    """

    def __init__(self, budgets: Budgets, pool: Rows, min_size: int) -> None:
        self._limits = budgets.limits
        self._charges = budgets.charges(pool)
        self._min_size = min_size
        # Only a budget that pays for every row is certain to pay for the missing ones.
        self._cheapest_rows: list[Ints] = []
        if min_size:
            costs_by_budget = self._charges.amounts.T[: budgets.overall_count]
            self._cheapest_rows = [np.argsort(costs)[:min_size] for costs in costs_by_budget]

    def new_usage(self) -> BudgetUsage:
        """Return the usage of an empty selection."""
        return BudgetUsage(self._limits, self._charges)

    def available(self, usage: BudgetUsage, chosen: Mask, size: int) -> Floats:
        """Return how much of each budget the next row may cost, after `size` chosen rows."""
        missing_rows = self._min_size - size - 1
        if missing_rows <= 0:
            return usage.slack
        available = usage.slack.copy()
        for budget, cheapest in enumerate(self._cheapest_rows):
            completion = cheapest[~chosen[cheapest]][:missing_rows]
            available[budget] -= self._charges.amounts[completion, budget].sum() * _RESERVE_MARGIN
        return available

    def affordable(self, candidates: Ints, available: Floats) -> Ints:
        """Return, in their order, the candidates that each cost no more than is available."""
        return candidates[self._charges.take(candidates).fit_within(available)]
