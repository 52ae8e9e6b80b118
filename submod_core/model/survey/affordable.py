"""Counts the most rows that --budget-per can pay for, which bounds the size of a selection.

A group's budget pays for the most rows if it takes the cheapest first. A row that is not among
those in a part of the table is not among them in the whole table either, so it can be forgotten.
"""

from __future__ import annotations

import numpy as np

from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.kernels.threads import Locked
from submod_core.base.rows.rows import Rows
from submod_core.data.request.constraint_options import BudgetPerGroup
from submod_core.model.constraints.budgets import COSTS

# Costs are counted in whole units, of which a budget has this many. Their sums are then exact, and
# do not depend on the order of the blocks. Rounding the costs down keeps the count an upper bound.
_UNITS_PER_BUDGET = 2**32
_ROUNDING_MARGIN = 1 - 1e-9


class AffordableRows(Locked):
    """The cheapest rows of each group, as many as its budget pays for. Merges in any order.

    Args:
        budget: The entry of --budget-per.
        max_rows: The count beyond which the bound is of no use, and is given up to save memory.
    """

    def __init__(self, budget: BudgetPerGroup, max_rows: int) -> None:
        super().__init__()
        self.budget = budget
        self._max_rows = max_rows
        self._groups = no_ints()
        self._units = no_ints()

    @property
    def count(self) -> int | None:
        """The most rows that the budgets pay for, or None if that is more than `max_rows`."""
        return len(self._units) if len(self._units) <= self._max_rows else None

    def offer(self, rows: Rows) -> None:
        """Count a block of rows. Threads may do so at the same time."""
        costs = rows[f"{COSTS}:{self.budget.cost}"]
        with np.errstate(over="ignore"):
            shares = (costs / max(self.budget.limit, 1e-300)).clip(0, 2)
        units = (shares * _ROUNDING_MARGIN * _UNITS_PER_BUDGET).astype(np.int64)
        self._add(rows[f"group:{self.budget.group}"], units)

    def merge(self, other: AffordableRows) -> None:
        """Count the rows that another instance has seen."""
        self._add(other._groups, other._units)

    def _add(self, new_groups: Ints, new_units: Ints) -> None:
        with self.lock:
            if self.count is None:  # more rows can only raise the count
                return
            groups = np.append(self._groups, new_groups)
            units = np.append(self._units, new_units)
            order = np.lexsort((units, groups))
            groups = groups[order]
            units = units[order]

            totals = np.cumsum(units)
            first_of_group = np.searchsorted(groups, groups)
            totals_in_group = totals - (totals - units)[first_of_group]
            is_affordable = totals_in_group <= _UNITS_PER_BUDGET
            self._groups = groups[is_affordable]
            self._units = units[is_affordable]
