"""A weighted set cover instance, with partial coverage, targets and linear side constraints.

    minimise    Σ cost(x) over the selected rows x
    subject to  Σ over items i of weight(i) · max(0, 1 − Σ amount(x, i))  ≤  slack
                low(c) ≤ Σ coefficient(x, c) ≤ high(c)   for each constraint c

An amount is a share of the item's target. In a plain cover, all amounts are 1.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, no_ints, offsets_of
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import transpose_csr

# An item that lacks at most this share of its target is covered, as the rest is a rounding error.
SHORTFALL_TOLERANCE = 1e-11


def _keep_entries(lists: Ragged, is_kept: Mask) -> Ragged:
    """Return the lists with only the entries of a mask, and without any whose value is 0."""
    if lists.values is not None:
        is_kept = is_kept & (lists.values > 0)
    offsets = offsets_of(is_kept.astype(np.int64))[lists.offsets]
    codes = lists.codes[is_kept].astype(np.uint32, copy=False)
    return Ragged(offsets, codes, None if lists.values is None else lists.values[is_kept])


def transposed(lists: Ragged, code_count: int) -> Ragged:
    """Return for each of the codes from 0 up the lists that have it, with the same values."""
    offsets, owners, values = transpose_csr(lists.for_kernels(), code_count)
    return Ragged(offsets, owners, None if lists.values is None else values)


@dataclass(frozen=True, eq=False)
class SideConstraints:
    """Linear constraints on a selection. The length is their number.

    Attributes:
        coefficients: For each row, its constraints and its coefficients, which are not negative.
        low: The lower limit of each constraint, or 0.
        high: The upper limit of each constraint, or infinity.
    """

    coefficients: Ragged
    low: Floats
    high: Floats

    @staticmethod
    def none(row_count: int) -> SideConstraints:
        """Return no constraints at all on this many rows."""
        return SideConstraints(Ragged.empty(row_count), np.empty(0), np.empty(0))

    def __len__(self) -> int:
        return len(self.low)

    def without_redundant_entries(self) -> SideConstraints:
        """Return the constraints without the coefficients of those that no selection can break."""
        coefficients = self.coefficients
        totals = np.bincount(coefficients.codes, coefficients.values, len(self))
        can_bind = (self.low > 0) | (totals > self.high)
        return SideConstraints(
            _keep_entries(coefficients, can_bind[coefficients.codes]), self.low, self.high
        )

    def usage(self, selection: Floats | Mask) -> Floats:
        """Return each constraint's sum for a selection, which may be fractional."""
        terms = self.coefficients.weights * selection[self.coefficients.owners]
        return np.bincount(self.coefficients.codes, terms, len(self)).astype(np.float64)

    def allow(self, selection: Floats | Mask) -> bool:
        """Return whether a whole or fractional selection satisfies all constraints."""
        usage = self.usage(selection)
        return bool((self.low <= usage).all() and (usage <= self.high).all())

    def dual_costs(self, dual_values: Floats) -> Floats:
        """Return each row's sum of its coefficients times the constraints' dual values."""
        coefficients = self.coefficients
        return coefficients.row_sums(coefficients.weights * dual_values[coefficients.codes])


@dataclass(frozen=True, eq=False)
class CoverInstance:
    """An instance in normal form, as `CoverInstance.of` builds it. The length is its row count.

    All rows together cover every item that has a weight, and no row lists any other item.

    Attributes:
        items: Each row's items, with their amounts as values unless all of those are 1.
        holders: The transpose of `items`: the rows that hold each item.
        weights: Each item's weight, or 0 if it need not be covered.
        costs: Each row's cost.
        is_fixed: Whether every selection must contain the row.
        slack: The weight that may stay uncovered.
        constraints: The side constraints.
    """

    items: Ragged
    holders: Ragged
    weights: Floats
    costs: Floats
    is_fixed: Mask
    slack: float
    constraints: SideConstraints

    @staticmethod
    def of(
        items: Ragged,
        weights: Floats,
        targets: Floats,
        costs: Floats,
        is_fixed: Mask,
        slack: float,
        constraints: SideConstraints,
    ) -> CoverInstance:
        """Return an instance in normal form.

        A target that all rows together miss is lowered to what they reach. The weight that is lost
        in that way is taken from the slack, as far as there is any.

        Args:
            items: Each row's items, with their amounts as values.
            weights: The weight of one unit of each item.
            targets: The number of units of each item that count.
            costs: Each row's cost.
            is_fixed: Whether every selection must contain the row.
            slack: The weight that may stay uncovered, of the total `weights` · `targets`.
            constraints: The side constraints.
        """
        attainable = np.minimum(np.bincount(items.codes, items.values, len(weights)), targets)
        lost_weight = math.fsum((weights * (targets - attainable))[attainable < targets])
        weights = weights * attainable

        items = _keep_entries(items, (weights > 0)[items.codes])
        if items.values is not None or (attainable > 1).any():
            amounts = np.minimum(items.weights / attainable[items.codes], 1.0)
            items = Ragged(items.offsets, items.codes, None if (amounts == 1).all() else amounts)
        holders = transposed(items, len(weights))
        slack = max(slack - lost_weight, 0.0)
        constraints = constraints.without_redundant_entries()
        return CoverInstance(items, holders, weights, costs, is_fixed, slack, constraints)

    def __len__(self) -> int:
        return len(self.costs)

    @cached_property
    def item_count(self) -> int:
        """The number of items that have a weight."""
        return int(np.count_nonzero(self.weights))

    @cached_property
    def positive_costs(self) -> Floats:
        """The costs, with each 0 replaced by a number far below all others, so as to divide by."""
        least = self.costs[self.costs > 0].min(initial=1.0)
        return np.maximum(self.costs, max(1e-6 * least, 1e-100))

    @cached_property
    def has_whole_costs(self) -> bool:
        """Whether every cost is an integer."""
        return not (self.costs % 1).any()

    def cost(self, rows: Ints) -> float:
        """Return the total cost of these rows."""
        return math.fsum(self.costs[rows])

    def mask_of(self, rows: Ints) -> Mask:
        """Return for each row of the instance whether it is one of these."""
        return np.bincount(rows, minlength=len(self)) > 0

    def shortfalls(self, rows: Ints) -> Floats:
        """Return the share of each item that these rows leave uncovered."""
        held = self.items[rows]
        shortfalls = 1.0 - np.bincount(held.codes, held.values, len(self.weights))
        return np.where((shortfalls > SHORTFALL_TOLERANCE) & (self.weights > 0), shortfalls, 0.0)

    def restricted_to(self, rows: Ints) -> CoverInstance:
        """Return the instance on some of the rows, which are numbered anew in the given order."""
        return self.after_selecting(no_ints(), rows)

    def after_selecting(self, selected: Ints, rows: Ints) -> CoverInstance:
        """Return what remains for `rows` to do once the `selected` rows have been chosen."""
        constraints = self.constraints
        usage = constraints.usage(self.mask_of(selected))
        low = np.maximum(constraints.low - usage, 0.0)
        high = np.maximum(constraints.high - usage, 0.0)
        return CoverInstance.of(
            self.items[rows],
            self.weights,
            self.shortfalls(selected),
            self.costs[rows],
            self.is_fixed[rows],
            self.slack,
            SideConstraints(constraints.coefficients[rows], low, high),
        )
