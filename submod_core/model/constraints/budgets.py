"""Budgets: knapsack constraints, Σ cost(x) ≤ B over all selected rows or over those of a group.

A knapsack constraint is not a matroid, so the approximation guarantee of the streaming search does
not cover it. Solvers use the classes here to keep a selection within the budgets, and the bound
gives each budget a dual value. Costs are never negative.

All budgets of a problem are numbered together: first those of --budget, and then those of each
`GroupBudgets`. There may be thousands, of which a row is charged to only a few, so the costs are
held sparsely, as `Charges`.
"""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.data.request.constraint_options import Budget
from submod_core.data.request.request import Request

COSTS = "costs"  # the encoded column with the costs of --budget, of shape (rows, budgets)
_TOLERANCE = 1e-12  # relative; so that costs of 0.1 and 0.2 fit a budget of 0.3


class GroupBudgets:
    """A budget for each of some groups of a column, and a last one that all other groups share.

    Args:
        group: The name of the table's column of groups.
        cost: The name of its column of costs.
        codes: The codes of the groups that have a budget of their own.
        limits: The limit of each of those, and then that of the last budget.
    """

    def __init__(self, group: str, cost: str, codes: Ints, limits: Floats) -> None:
        self.group = group
        self.cost = cost
        self.codes = codes
        self.limits = limits
        self._position_of = Lookup(codes, np.arange(len(codes)), len(codes))

    def positions(self, rows: Rows) -> Ints:
        """Return for each row the position in `limits` of the budget that pays for it."""
        return self._position_of(rows[f"group:{self.group}"])

    def costs(self, rows: Rows) -> Floats:
        """Return each row's cost."""
        return np.asarray(rows[f"{COSTS}:{self.cost}"])

    def spent_by(self, selection: Ranking) -> Floats:
        """Return how much a selection spends of each budget."""
        by_piece = [
            _sums_by_budget(self.positions(rows), self.costs(rows), len(self.limits))
            for rows in selection
        ]
        return np.asarray(np.sum(by_piece, axis=0))


class Charges(NamedTuple):
    """What some rows cost. Both arrays have a column for each --budget and each `GroupBudgets`.

    Attributes:
        budgets: The numbers of the budgets that pay for each row.
        amounts: What each of those pays.
    """

    budgets: Ints
    amounts: Floats

    def take(self, positions: Ints) -> "Charges":
        """Return the charges of the rows at these positions."""
        return Charges(self.budgets[positions], self.amounts[positions])

    def fit_within(self, available: Floats) -> Mask:
        """Return which rows could each be paid for, given the available amount of each budget."""
        return np.asarray((self.amounts <= available[self.budgets]).all(axis=1))

    def dual_costs(self, dual_values: Floats) -> Floats:
        """Return each row's sum of its amounts times the dual values of their budgets."""
        return np.asarray((self.amounts * dual_values[self.budgets]).sum(axis=1))


class Budgets:
    """All budgets of a problem. Its length is their number, so it is falsy if there are none.

    Args:
        overall: The budgets that pay for every selected row.
        by_group: The budgets that each pay for the selected rows of a group.

    Attributes:
        overall_count: The number of budgets that pay for every row.
        limits: The limit of each budget, with a tolerance for rounding added.
        cost_columns: The names of the table's columns of costs.
    """

    def __init__(self, overall: Sequence[Budget], by_group: Sequence[GroupBudgets] = ()) -> None:
        self.overall_count = len(overall)
        self.by_group = tuple(by_group)
        overall_limits = np.array([budget.limit for budget in overall])
        group_limits = [family.limits for family in by_group]
        self.limits = with_tolerance(np.concatenate([overall_limits, *group_limits]))
        self.cost_columns = {budget.column for budget in overall}
        self.cost_columns.update(family.cost for family in by_group)

    def __len__(self) -> int:
        return len(self.limits)

    def charges(self, rows: Rows) -> Charges:
        """Return the costs of these rows."""
        shape = len(rows), self.overall_count
        budgets = np.broadcast_to(np.arange(self.overall_count), shape)
        amounts = rows[COSTS] if self.overall_count else np.empty(shape)
        first_budget = self.overall_count
        for family in self.by_group:
            budgets = np.column_stack([budgets, first_budget + family.positions(rows)])
            amounts = np.column_stack([amounts, family.costs(rows)])
            first_budget += len(family.limits)
        return Charges(budgets, amounts)

    def relative_charges(self, rows: Rows) -> Charges:
        """Return the costs of these rows, each divided by the limit of its budget.

        The amounts are capped at 2, so that they stay finite even for a budget of 0.
        """
        budgets, amounts = self.charges(rows)
        with np.errstate(over="ignore"):
            shares = amounts / np.maximum(self.limits, 1e-300)[budgets]
        return Charges(budgets, shares.clip(0, 2))

    def slack(self, rows: Rows) -> Floats:
        """Return the amount of each budget that these rows leave unspent, negative if exceeded."""
        budgets, amounts = self.charges(rows)
        return self.limits - _sums_by_budget(budgets.ravel(), amounts.ravel(), len(self))

    def allows(self, rows: Rows) -> bool:
        """Return whether these rows together fit every budget."""
        return not self or bool((self.slack(rows) >= 0).all())

    def affordable(self, rows: Rows) -> Mask:
        """Return which rows fit every budget by themselves."""
        return self.charges(rows).fit_within(self.limits)

    def scaled_costs(self, rows: Rows, k: int | None) -> Floats:
        """Return each row's scaled cost: the sum of its shares of all budgets, and of k.

        The result is always positive, because cost-benefit greedy divides a row's gain by it.

        Args:
            rows: Rows with the encoded columns of the budgets.
            k: The limit on the number of rows, or None if the other constraints already imply it.
        """
        share_of_k = 1e-12 if k is None else 1 / max(k, 1)
        return np.asarray(self.relative_charges(rows).amounts.sum(axis=1) + share_of_k)


def with_tolerance(limits: Floats) -> Floats:
    """Return the most that may be spent of budgets with these limits."""
    return limits * (1 + _TOLERANCE)


def _sums_by_budget(budgets: Ints, amounts: Floats, budget_count: int) -> Floats:
    """Return the correctly rounded sum of the amounts that are charged to each budget."""
    order = np.argsort(budgets, kind="stable")
    charged, starts = np.unique(budgets[order], return_index=True)
    amounts_by_budget = np.split(amounts[order], starts)[1:]
    sums = np.zeros(budget_count)
    sums[charged] = [math.fsum(of_budget.tolist()) for of_budget in amounts_by_budget]
    return sums


def fit_after_evictions(charges: Charges, slack: Floats, members: Charges, evicted: Ints) -> Mask:
    """Return which new rows fit all budgets once the members that each evicts have left.

    Args:
        charges: The new rows' costs.
        slack: The amount of each budget that the members leave unspent.
        members: The members' costs, by position.
        evicted: For each new row, the distinct positions of the members that it evicts, padded
            with negative numbers.
    """
    is_member = evicted >= 0
    evicting_rows, _ = np.nonzero(is_member)
    leaving = members.take(evicted[is_member])
    is_same_budget = leaving.budgets == charges.budgets[evicting_rows]

    freed = np.zeros((*evicted.shape, charges.amounts.shape[1]))
    freed[is_member] = np.where(is_same_budget, leaving.amounts, 0.0)
    available = slack[charges.budgets] + freed.sum(axis=1)
    return np.asarray((charges.amounts <= available).all(axis=1))


class BudgetUsage:
    """Tracks how much of each budget a changing subset of some rows uses.

    The sums are exact fractions, so that no rounding error builds up as rows come and go. Rows are
    known by their positions in `charges`.

    Attributes:
        slack: The amount of each budget that is unspent.
    """

    def __init__(self, limits: Floats, charges: Charges) -> None:
        self._limits = limits
        self._charges = charges
        self._spent = [Fraction(0)] * len(limits)
        self.slack = limits.copy()

    def add(self, row: int) -> None:
        """Count the costs of a row."""
        self._spend(self._charges.budgets[row], self._charges.amounts[row])

    def remove(self, row: int) -> None:
        """Stop counting the costs of a row."""
        self._spend(self._charges.budgets[row], -self._charges.amounts[row])

    def _spend(self, budgets: Ints, amounts: Floats) -> None:
        for budget, amount in zip(budgets.tolist(), amounts.tolist(), strict=True):
            self._spent[budget] += Fraction(amount)
            self.slack[budget] = self._limits[budget] - float(self._spent[budget])

    def allows(self, rows: Ints, evicted: Ints) -> Mask:
        """Return which of these rows fit, once the members that each would evict have left.

        `evicted` is as in `fit_after_evictions`.
        """
        return fit_after_evictions(self._charges.take(rows), self.slack, self._charges, evicted)


def spent_by(request: Request, rows: Ranking) -> list[float]:
    """Return how much a selection spends of each budget of --budget."""

    def costs_in(budget: int, some_rows: Rows) -> Any:
        return some_rows[COSTS][:, budget]

    return [rows.total(partial(costs_in, budget)) for budget in range(len(request.budget))]


def fractional_knapsack(
    prices: Floats, shares: Floats, fixed: Ints, skip_unaffordable: bool = True
) -> tuple[Floats, float]:
    """Solve the linear relaxation of a knapsack problem, by Dantzig's greedy method.

        maximize Σ price·y   subject to   Σ share·y ≤ 1,   0 ≤ y ≤ 1

    Rows are taken whole in descending order of price/share. The first one that does not fit, the
    *critical* row, is taken in part, and its ratio is the dual value of the budget.

    Args:
        prices: The value of each row. Rows whose value is not positive are not taken.
        shares: Each row's cost as a share of the budget.
        fixed: The positions of the rows that have y = 1 whatever their price.
        skip_unaffordable: Whether to leave out the rows that exceed the budget by themselves.

    Returns:
        The solution y, and the dual value, which is 0 if the budget does not bind.
    """
    solution = np.zeros(len(prices))
    solution[fixed] = 1
    capacity = max(1 - shares[fixed].sum(), 0.0)

    is_candidate = prices > 0
    if skip_unaffordable:
        is_candidate &= shares <= 1
    is_candidate[fixed] = False
    candidates = np.flatnonzero(is_candidate)

    ratios = prices[candidates] / np.maximum(shares[candidates], 1e-100)
    order = np.argsort(-ratios)
    ranked = candidates[order]
    slack_after = capacity - np.cumsum(shares[ranked])
    whole_count = int(np.count_nonzero(slack_after >= 0))
    solution[ranked[:whole_count]] = 1
    if whole_count == len(ranked):
        return solution, 0.0

    critical = ranked[whole_count]
    solution[critical] = 1 + slack_after[whole_count] / shares[critical]
    return solution, float(ratios[order[whole_count]])
