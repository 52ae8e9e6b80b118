"""The linear relaxation under budgets that pay for disjoint sets of rows.

    maximise Σ price·y   subject to   Σ share·y ≤ 1 for each budget,   0 ≤ y ≤ 1

Such budgets do not interact, so each is a fractional knapsack, which greedy solves exactly. That is
far quicker than a linear program, above all for thousands of budgets.
"""

from __future__ import annotations

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Rows

from .budgets import Budgets, fractional_knapsack


class DisjointKnapsacks:
    """The budgets on one pool, for changing prices. Create it with `of`."""

    def __init__(self, budgets: Budgets, pool: Rows) -> None:
        self._budget_count = len(budgets)
        numbers, shares = budgets.relative_charges(pool)
        self._budget_of = numbers[:, -1]
        self._shares = shares[:, -1]

    @staticmethod
    def of(budgets: Budgets, pool: Rows) -> DisjointKnapsacks | None:
        """Return the knapsacks, or None if there is no budget or the budgets interact.

        An overall budget does not interact with those of groups if they imply it, as under --mix.
        """
        if not budgets.by_group:
            return DisjointKnapsacks(budgets, pool) if len(budgets) == 1 else None
        if len(budgets.by_group) > 1:
            return None

        overall_limits, group_limits = np.split(budgets.limits, [budgets.overall_count])
        is_implied = overall_limits >= group_limits.sum() * (1 - 1e-9)
        has_one_cost = len(budgets.cost_columns) == 1
        return DisjointKnapsacks(budgets, pool) if has_one_cost and is_implied.all() else None

    def solve(self, prices: Floats, fixed: Ints) -> tuple[Floats, Floats]:
        """Return the solution y, and each budget's dual value for a limit that is scaled to 1.

        The rows at the positions `fixed` have y = 1 whatever their price.
        """
        if self._budget_count == 1:
            solution, dual = fractional_knapsack(prices, self._shares, fixed)
            return solution, np.array([dual])

        solution = np.zeros(len(prices))
        solution[fixed] = 1
        spent = np.bincount(self._budget_of[fixed], self._shares[fixed], self._budget_count)
        capacities = (1 - spent).clip(0)

        is_candidate = (prices > 0) & (self._shares <= 1)
        is_candidate[fixed] = False
        candidates = np.flatnonzero(is_candidate)
        ratios = prices[candidates] / np.maximum(self._shares[candidates], 1e-100)
        order = np.lexsort((-ratios, self._budget_of[candidates]))
        ranked = candidates[order]
        budgets = self._budget_of[ranked]
        shares = self._shares[ranked]

        # A running total over all budgets, less its value where the row's own budget starts.
        spent_before = np.cumsum(shares) - shares
        spent_before -= spent_before[np.searchsorted(budgets, budgets)]
        left = capacities[budgets] - spent_before
        fits_whole = shares <= left
        solution[ranked[fits_whole]] = 1

        # The first row of a budget that does not fit is taken in part, and gives the dual value.
        _, firsts = np.unique(budgets[~fits_whole], return_index=True)
        critical = np.flatnonzero(~fits_whole)[firsts]
        fractions = left[critical] / np.maximum(shares[critical], 1e-100)
        solution[ranked[critical]] = fractions.clip(0, 1)
        duals = np.zeros(self._budget_count)
        duals[budgets[critical]] = ratios[order[critical]]
        return solution, duals
