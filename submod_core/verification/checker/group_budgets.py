"""Budgets on the groups of one column: Σ cost(x) over the selected rows x of a group ≤ its limit.

`--budget-per` gives every group a budget. `--mix` gives one to each named group, and a last one to
all other groups together. `feasibility.py` tests a selection against these budgets, and
`price_bound.py` relaxes them.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from .arrays import Array, Block, ChunkRunner, Refuted, make_lookup, split_block
from .quotas import NO_LIMIT

BUDGET_TOLERANCE = 1e-12  # relative; a sum of costs may exceed a budget by this much

# `max_size` counts costs in whole units, of which a budget has this many, so that sums are exact.
_UNITS_PER_BUDGET = 2**36


class GroupBudgetCheck:
    """The budgets of some listed groups, and a last one for the groups that are not listed.

    Attributes:
        column: The encoded column of groups.
        cost_column: The encoded column of costs.
        name: The column of groups as messages name it.
        limits: The limit of each budget, raised slightly to allow for rounding.
    """

    def __init__(self, stated: dict[str, Any], codes: Array, limits: Array) -> None:
        """Read the columns from an entry of a certificate's `problem.limits`."""
        self.column = stated["column"]
        self.cost_column = stated["costs"]
        self.name = stated["name"]
        self.limits = limits * (1 + BUDGET_TOLERANCE)
        self._position_of = make_lookup(codes, np.arange(len(codes)), len(codes))

    def positions(self, block: Block) -> Array:
        """Return for each row the position in `limits` of the budget that pays for it."""
        return self._position_of(block[self.column]).astype(np.int64)

    def count(self, block: Block) -> None:
        """Add a block of the table to what `max_size` rests on."""

    def max_size(self) -> int:
        """Return a number of rows that no selection within these budgets exceeds."""
        return NO_LIMIT

    def is_exceeded_by(self, selected: Block, runner: ChunkRunner) -> bool:
        """Return whether a selection spends more than the limit of any budget."""
        sums_by_budget: dict[int, list[float]] = {}
        for chunk in runner.iterate(split_block(selected, self.column, self.cost_column)):
            costs_by_budget: dict[int, list[float]] = {}
            costs = chunk[self.cost_column].tolist()
            for budget, cost in zip(self.positions(chunk).tolist(), costs, strict=True):
                costs_by_budget.setdefault(budget, []).append(cost)
            for budget, chunk_costs in costs_by_budget.items():
                sums_by_budget.setdefault(budget, []).append(math.fsum(chunk_costs))
        return any(math.fsum(sums) > self.limits[budget] for budget, sums in sums_by_budget.items())


class BudgetPerGroupCheck(GroupBudgetCheck):
    """The budgets of `--budget-per`, for which every group of the table must be listed.

    Args:
        stated: An entry of `budgets_per_group` in a certificate's `problem.limits`.
        codes: The groups that the certificate lists, in the order of their dual values.
        size_to_confirm: `max_size` gives up beyond this many rows, to limit its memory.
    """

    def __init__(self, stated: dict[str, Any], codes: Array, size_to_confirm: int) -> None:
        super().__init__(stated, codes, np.full(len(codes) + 1, stated["limit"]))
        self._size_to_confirm = size_to_confirm
        # The cheapest rows of each group that fit its budget together.
        self._budgets = np.empty(0, np.int64)
        self._units = np.empty(0, np.int64)

    def count(self, block: Block) -> None:
        """Keep the cheapest rows of each group, or raise `Refuted` if a group is not listed."""
        new_budgets = self.positions(block)
        # Unlisted groups would share one budget, which would make the bound too low.
        if (new_budgets == len(self.limits) - 1).any():
            raise Refuted(f"{self.name} has a group that the certificate does not list")
        if len(self._units) > self._size_to_confirm:
            return

        limit = self.limits[0]
        costs = block[self.cost_column]
        fits_alone = costs <= limit
        shares = costs[fits_alone] / limit if limit else costs[fits_alone]
        new_units = np.floor(shares * (1 - 1e-14) * _UNITS_PER_BUDGET).astype(np.int64)

        budgets = np.append(self._budgets, new_budgets[fits_alone])
        units = np.append(self._units, new_units)
        order = np.lexsort((units, budgets))
        budgets = budgets[order]
        units = units[order]
        spent_before = np.cumsum(units) - units
        _, group_starts, group_of = np.unique(budgets, return_index=True, return_inverse=True)
        is_kept = spent_before - spent_before[group_starts][group_of] + units <= _UNITS_PER_BUDGET
        self._budgets = budgets[is_kept]
        self._units = units[is_kept]

    def max_size(self) -> int:
        """Return the number of rows that fit if each group takes its cheapest first."""
        return len(self._units) if len(self._units) <= self._size_to_confirm else NO_LIMIT


def group_budget_checks(limits: dict[str, Any], size_to_confirm: int) -> list[GroupBudgetCheck]:
    """Return the checks for a certificate's `problem.limits`, in the order of their dual values.

    Raises:
        Refuted: The groups of a column of `--budget-per` are not listed.
    """
    checks: list[GroupBudgetCheck] = []
    for stated in limits.get("budgets_per_group", []):
        if stated["column"] not in limits["sizes"]:
            raise Refuted(f"the certificate does not list the groups of {stated['name']}")
        codes, _ = limits["sizes"][stated["column"]]
        checks.append(BudgetPerGroupCheck(stated, codes, size_to_confirm))
    for stated in limits.get("mix", []):
        codes = np.array(stated["codes"], np.int64)
        mix_limits = _divide_budget(limits["budgets"][0], stated["shares"])
        checks.append(GroupBudgetCheck(stated, codes, mix_limits))
    return checks


def _divide_budget(budget: float, shares: list[str]) -> Array:
    """Return the amounts of these shares of a budget, such as "2/5", and then the rest."""
    amounts = [Fraction(budget) * Fraction(share) for share in shares]
    rest = max(Fraction(budget) - sum(amounts), Fraction(0))
    return np.array([*map(float, amounts), float(rest)])
