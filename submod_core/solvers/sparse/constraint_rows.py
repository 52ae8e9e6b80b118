"""Keeps the sparse solver's searches within the constraint rows of `common/linear_constraints.py`.

A search tracks each constraint row's *usage*, which is the sum of the selected rows' coefficients
in it. In several parts, each part gets a share of every limit. In this file a "row" by itself is a
row of the table, that is, a candidate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, read_only_floats
from submod_core.base.kernels.compiling import borrowing_kernel, kernel
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import Index
from submod_core.solvers.common.linear_constraints import COUNT as COUNT
from submod_core.solvers.common.linear_constraints import LinearConstraints
from submod_core.solvers.common.linear_constraints import groups_with_quotas as groups_with_quotas

# The shares of a budget's limit that the search may use, and that an accepted selection may use.
# They leave room for rounding errors in the sums, as a result may exceed a budget by only 10⁻¹² of
# its limit.
_BUDGET_IN_SEARCH = 1 - 8e-13
_BUDGET_ACCEPTED = 1 - 1e-13


class Coefficients(NamedTuple):
    """The constraint matrix in CSR form, with one list for each candidate.

    Attributes:
        offsets: Where each candidate's entries start, and where the last ones end.
        constraints: The constraint row of each entry.
        values: The coefficient of each entry.
    """

    offsets: Ints
    constraints: Index
    values: Floats

    @staticmethod
    def of(lists: Ragged) -> Coefficients:
        """Return a ragged array in the array types that the kernels are compiled for."""
        return Coefficients(*lists.for_kernels())

    def dual_costs(self, dual_values: Floats) -> Floats:
        """Return each candidate's sum of its coefficients times their rows' dual values."""
        return _dual_costs(self, read_only_floats(dual_values))

    def usage(self, shares: Floats | Mask, constraint_count: int) -> Floats:
        """Return the usage of each constraint row by a selection or a fractional solution."""
        return _usage(self, read_only_floats(shares), constraint_count)


@kernel
def _dual_costs(coefficients: Coefficients, dual_values: Floats) -> Floats:
    offsets, constraints, values = coefficients
    dual_costs = np.zeros(len(offsets) - 1)
    for row in range(len(dual_costs)):
        for entry in range(offsets[row], offsets[row + 1]):
            dual_costs[row] += values[entry] * dual_values[constraints[entry]]
    return dual_costs


@kernel
def _usage(coefficients: Coefficients, shares: Floats, constraint_count: int) -> Floats:
    """Add up the usage by Kahan summation, because a budget must hold to twelve digits."""
    offsets, constraints, values = coefficients
    usage = np.zeros(constraint_count)
    compensation = np.zeros(constraint_count)
    for row in range(len(shares)):
        if shares[row] == 0:
            continue
        for entry in range(offsets[row], offsets[row + 1]):
            constraint = constraints[entry]
            term = values[entry] * shares[row] - compensation[constraint]
            total = usage[constraint] + term
            compensation[constraint] = (total - usage[constraint]) - term
            usage[constraint] = total
    return usage


class Capacity(NamedTuple):
    """The limits within which a search works, and how much of them its selection uses.

    Attributes:
        used: The usage of each constraint row, which `update_usage` changes in place.
        low: The lower limit of each constraint row.
        high: The upper limit of each constraint row.
        families: The family of each constraint row.
        deficits: For each family, the number of rows that its lower limits still lack.
    """

    used: Floats
    low: Floats
    high: Floats
    families: Ints
    deficits: Floats


@borrowing_kernel
def update_usage(coefficients: Coefficients, capacity: Capacity, row: int, change: int) -> None:
    """Update the usage and the deficits for a row that is added (change 1) or removed (−1)."""
    for entry in range(coefficients.offsets[row], coefficients.offsets[row + 1]):
        constraint = coefficients.constraints[entry]
        deficit_before = max(capacity.low[constraint] - capacity.used[constraint], 0.0)
        capacity.used[constraint] += change * coefficients.values[entry]
        if capacity.low[constraint] > 0:
            deficit = max(capacity.low[constraint] - capacity.used[constraint], 0.0)
            capacity.deficits[capacity.families[constraint]] += deficit - deficit_before


@borrowing_kernel
def fits(coefficients: Coefficients, capacity: Capacity, row: int, min_deficits: float) -> bool:
    """Return whether a row may be added.

    The row must break no upper limit, leave enough of the k places for all lower quotas, and count
    towards at least `min_deficits` unmet lower limits.
    """
    # A family is tight if its deficit needs all the free places. A row is in one group of each
    # family, so it may take a place only if it reduces the deficit of every tight family.
    free_places = capacity.high[COUNT] - capacity.used[COUNT]
    tight_families = 0
    for deficit in capacity.deficits:
        if deficit >= free_places:
            tight_families += 1

    for entry in range(coefficients.offsets[row], coefficients.offsets[row + 1]):
        constraint = coefficients.constraints[entry]
        if capacity.used[constraint] + coefficients.values[entry] > capacity.high[constraint]:
            return False
        if capacity.used[constraint] < capacity.low[constraint]:
            min_deficits -= 1
            if capacity.deficits[capacity.families[constraint]] >= free_places:
                tight_families -= 1
    return min_deficits <= 0 and tight_families <= 0


@borrowing_kernel
def total_deficit(capacity: Capacity) -> float:
    """Return the sum of the deficits of all lower limits."""
    total = 0.0
    for deficit in capacity.deficits:
        total += deficit
    return total


@borrowing_kernel
def is_needed(coefficients: Coefficients, capacity: Capacity, member: int) -> bool:
    """Return whether a lower limit would be missed without this selected row."""
    for entry in range(coefficients.offsets[member], coefficients.offsets[member + 1]):
        constraint = coefficients.constraints[entry]
        low = capacity.low[constraint]
        if low > 0 and capacity.used[constraint] <= low:
            return True
    return False


class ConstraintRows(LinearConstraints):
    """A problem's constraint rows, with the limits that a search or one part must keep."""

    def is_feasible(self, usage: Floats) -> bool:
        """Return whether a selection with this usage keeps all limits.

        The lower limit on the count is not checked. An empty selection must pass even where the
        objective needs a row, because perhaps no row fits.
        """
        keeps_upper = usage <= self._high_with_margin(_BUDGET_ACCEPTED)
        keeps_lower = usage >= self.low
        return bool(keeps_upper.all() and keeps_lower[COUNT + 1 :].all())

    def capacity(
        self, used: Floats, low: Floats | None = None, high: Floats | None = None
    ) -> Capacity:
        """Return a new `Capacity` with this usage, by default within the problem's own limits."""
        if low is None:
            low = self.low
        if high is None:
            high = self._high_with_margin(_BUDGET_IN_SEARCH)
        deficits = np.bincount(self.families, np.maximum(low - used, 0)).astype(np.float64)
        return Capacity(used.copy(), low.copy(), high.copy(), self.families.copy(), deficits)

    def share_of_slack(
        self, part_usage: Floats, total_usage: Floats, parts: int
    ) -> tuple[Floats, Floats]:
        """Return a part's lower and upper limits: its usage, plus an equal share of the slack.

        If the selection is feasible and all parts keep these limits, it stays feasible.

        Args:
            part_usage: The usage of the part's selected rows.
            total_usage: The usage of the whole selection.
            parts: The number of parts.
        """
        high = self._high_with_margin(_BUDGET_IN_SEARCH)
        if parts == 1:
            return self.low, high
        slack_above = np.maximum(high - total_usage, 0) / parts
        slack_below = np.maximum(total_usage - self.low, 0) / parts
        low = np.where(self.low > 0, np.maximum(part_usage - np.floor(slack_below), 0), 0.0)
        return low, part_usage + self._floor_counts(slack_above)

    def share_in_proportion(
        self, part_usage: Floats, total_usage: Floats, parts: int
    ) -> tuple[Floats, Floats]:
        """Return a part's lower and upper limits, in proportion to its share of the usage.

        The limits of groups are rounded to the nearest count, so the parts together may exceed a
        quota. The trades between parts then have to repair that.

        Args:
            part_usage: The part's usage, usually in the fractional solution.
            total_usage: The same for all parts together.
            parts: The number of parts.
        """
        high = self._high_with_margin(_BUDGET_IN_SEARCH)
        if parts == 1:
            return self.low, high
        share = part_usage / np.maximum(total_usage, 1e-300)
        is_limited = high < np.inf
        high[is_limited] *= share[is_limited]
        high[self.first_group :] += 0.5
        return np.floor(self.low * share), self._floor_counts(high)

    def _high_with_margin(self, budget_share: float) -> Floats:
        """Return a copy of the upper limits, in which each budget is cut to this share."""
        high = self.high.copy()
        high[self.budgets] *= budget_share
        return high

    def _floor_counts(self, amounts: Floats) -> Floats:
        """Return one amount per constraint row, rounded down except for the budgets."""
        rounded = np.floor(amounts)
        rounded[self.budgets] = amounts[self.budgets]
        return rounded
