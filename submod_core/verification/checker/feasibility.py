"""Finds the constraints that a selection breaks, and bounds the size of any feasible selection.

A feasible selection S satisfies

- |S| ≤ k, or |S| = k with `--exactly`, and S holds every included row,
- at_least(g) ≤ |S ∩ g| ≤ at_most(g) for each group g (`quotas.py`),
- Σ cost(x) over x in S ≤ B for each budget B, and the same within groups (`group_budgets.py`),
- no two rows of S are closer than the minimum distance (`spacing.py`),
- S is independent in each matroid (`matroids.py`).

The rows of `--given` are not part of S. Only the minimum distance applies to them as well.

`scan.py` passes every block of the table to a `ConstraintChecker`, and then asks it for the
selection's violations. `price_bound.py` takes the constraints from it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .arrays import (
    Array,
    Block,
    ChunkRunner,
    FeatureScaling,
    Refuted,
    look_up,
    split_block,
    sum_by_code,
    take_rows,
)
from .group_budgets import BUDGET_TOLERANCE, group_budget_checks
from .matroids import MATROIDS
from .quotas import NO_LIMIT, QuotaCheck
from .spacing import SpacingCheck

# For each constraint option that the checker knows: the keys of `limits` that can state it.
_STATED_UNDER = {
    "at_most": ("counts", "slots"),
    "at_least": ("counts",),
    "balance": ("counts",),
    "degree": ("counts",),
    "budget": ("budgets",),
    "budget_per": ("budgets_per_group",),
    "mix": ("mix",),
    "exactly": ("exactly",),
    "min_distance": ("spacing",),
    **{name: (name,) for name in MATROIDS},
}


def is_checked(option: str, limits: dict[str, Any]) -> bool:
    """Return whether the checker will enforce a constraint option.

    That requires that it knows the option, and that `limits` has an entry for it. `limits` holds
    the constraints, in the form of a certificate's `problem.limits`.
    """
    return any(limits.get(key) for key in _STATED_UNDER.get(option, ()))


class ConstraintChecker:
    """The constraints of a problem. Call `count` on every block before asking anything.

    Attributes:
        k: The largest allowed size, or `NO_LIMIT`.
        min_size: The smallest allowed size.
        included: The numbers of the rows that every selection must hold.
        given: The numbers of the rows that count for the value, and that no selection may hold.
        quotas: The quotas on groups, by the name of their encoded column.
        budgets: The limit for each column of "costs", raised slightly to allow for rounding.
        group_budgets: The budgets of `--budget-per` and `--mix`, for one column at a time.
        spacing: The minimum distance, if there is one.
        matroids: The other matroids, by their keys in `MATROIDS`.
    """

    def __init__(
        self,
        limits: dict[str, Any],
        size_to_confirm: int,
        scaling: FeatureScaling,
        runner: ChunkRunner,
    ) -> None:
        """Read the constraints, or raise `Refuted` if there is one of an unknown kind.

        Args:
            limits: The constraints, in the form of a certificate's `problem.limits`.
            size_to_confirm: The maximum selection size that the budgets should prove, or 0. A
                budget that affords more rows is ignored by `max_size`, so that only about this
                many costs are kept in memory.
            scaling: The standardization of the features, for the minimum distance.
            runner: Provides threads and memory for a large selection.
        """
        known_keys = {"k", "included", "given", "sizes"}.union(*_STATED_UNDER.values())
        unknown_keys = sorted(limits.keys() - known_keys)
        if unknown_keys:
            raise Refuted(f"the checker does not know the constraint {unknown_keys[0]!r}")

        self._runner = runner
        self._size_to_confirm = max(size_to_confirm, len(limits["included"]))
        self._table_rows = 0
        self.k = NO_LIMIT if limits["k"] is None else limits["k"]
        self.min_size = self.k if limits.get("exactly") else 0
        self.included = limits["included"]
        self.given = limits.get("given", np.empty(0, np.int64))

        self.quotas = {stated["column"]: QuotaCheck(stated) for stated in limits["counts"]}
        for stated in limits["counts"]:
            if stated.get("is_balanced"):
                column = stated["column"]
                self.quotas[column].balance(limits["sizes"][column], self.k)

        self.budgets = np.array(limits.get("budgets", [])) * (1 + BUDGET_TOLERANCE)
        # For each budget: the lowest costs so far that fit it together, up to size_to_confirm + 1.
        self._cheapest_costs = [np.empty(0) for _ in self.budgets]
        self.group_budgets = group_budget_checks(limits, self._size_to_confirm)

        self.spacing = None
        if "spacing" in limits:
            self.spacing = SpacingCheck(limits["spacing"], scaling, runner)
        self.matroids = {
            name: matroid(limits[name]) for name, matroid in MATROIDS.items() if limits.get(name)
        }

    def without_given(self, block: Block) -> Block:
        """Return the rows of a block that a selection may hold."""
        if not len(self.given):
            return block
        return take_rows(block, ~np.isin(block["row"], self.given))

    def count(self, block: Block) -> None:
        """Add a block of the table to the statistics: rows, sizes of groups and lowest costs."""
        block = self.without_given(block)
        self._table_rows += len(block["row"])
        for quotas in self.quotas.values():
            quotas.count(block)
        for matroid in self.matroids.values():
            matroid.count(block)
        for budgets in self.group_budgets:
            budgets.count(block)
        for index, budget in enumerate(self.budgets):
            costs = np.sort(np.append(self._cheapest_costs[index], block["costs"][:, index]))
            affordable = costs[np.cumsum(costs) <= budget * (1 + 1e-10)]
            self._cheapest_costs[index] = affordable[: self._size_to_confirm + 1]

    def max_size(self) -> int:
        """Return a number of rows that no feasible selection exceeds.

        It is the minimum of the bounds from the individual constraints. For a budget, the bound is
        the number of rows that fit if the cheapest are taken first.
        """
        # A longer list of costs may have been truncated, so its length is not an upper bound.
        by_budget = [
            len(costs) for costs in self._cheapest_costs if len(costs) <= self._size_to_confirm
        ]
        by_budget += [budgets.max_size() for budgets in self.group_budgets]
        by_quotas = [quotas.max_size() for quotas in self.quotas.values()]
        by_matroid = [matroid.max_size() for matroid in self.matroids.values()]
        return min(self.k, self._table_rows, *by_budget, *by_quotas, *by_matroid)

    def violations(self, members: Block) -> Iterator[str]:
        """Yield a phrase for each constraint that is broken. `members` includes any given rows."""
        selected = self.without_given(members)
        size = len(selected["row"])
        if not self.min_size <= size <= self.k:
            yield f"it has {size:,} rows, and k is {self.k:,}"
        if self._runner.total(selected["row"], self._is_included) < len(np.unique(self.included)):
            yield "it lacks an included row"

        for quotas in self.quotas.values():
            yield from self._quota_violations(quotas, selected)
        for index, budget in enumerate(self.budgets):
            if self._runner.total(selected["costs"][:, index]) > budget:
                yield f"it costs more than the budget of {budget:.9g}"
        for budgets in self.group_budgets:
            if budgets.is_exceeded_by(selected, self._runner):
                yield f"it costs more than the budget of a group of {budgets.name}"

        if self.spacing and self.spacing.is_broken_by(members):
            yield "two of its rows are too close"
        for matroid in self.matroids.values():
            # A set is independent exactly if the greedy algorithm keeps all of it.
            if len(matroid.greedy(matroid.elements(selected), size)) < size:
                yield matroid.violation

    def _is_included(self, numbers: Array) -> Array:
        return np.isin(numbers, self.included)

    def _quota_violations(self, quotas: QuotaCheck, selected: Block) -> Iterator[str]:
        quotas.check_stated_sizes()

        groups = np.empty(0, np.int64)
        counts = np.empty(0)
        for chunk in self._runner.iterate(split_block(selected, quotas.column)):
            _, chunk_groups = quotas.memberships(chunk)
            groups, counts = sum_by_code(
                np.append(groups, chunk_groups), np.append(counts, np.ones_like(chunk_groups))
            )

        if (counts > quotas.upper(groups)).any():
            yield f"it has too many rows of a group of {quotas.name}"
        required_groups = quotas.groups_with_lower_quota()
        if (look_up(groups, counts, required_groups) < quotas.lower(required_groups)).any():
            yield f"it has too few rows of a group of {quotas.name}"
