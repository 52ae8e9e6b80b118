"""Joins all constraints of a problem into one object, a p-matchoid.

A p-matchoid is a collection of matroids, such that each row takes part in at most p of them. A set
is *independent* if it is independent in every one, and *feasible* if it also meets all lower
quotas. The approximation factor of the streaming local search of Huang, Thiery and Ward
(arXiv:2102.09679) grows with p, so `build_matchoid` keeps p small.

Budgets and a minimum distance are not matroids. They are held here too, so that a solver finds all
constraints in `problem.matchoid`.
"""

from collections.abc import Callable, Sequence

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.constraint_options import Budget
from submod_core.data.request.request import Request

from . import constraints_of
from .base import FITS, LOOP, Matroid
from .budgets import Budgets, GroupBudgets
from .exact_size import MinimumSize
from .independent_set import Incidence, IndependentSet
from .pool_budgets import PoolBudgets
from .quotas import Occupancy, Quotas
from .spacing import ConflictGraph, Spacing


class Matchoid:
    """All constraints of a problem.

    The methods take every constraint into account, except that `exchange` ignores the budgets.

    Attributes:
        matroids: The matroids. The first also enforces k, unless k follows from the constraints
            or from the size of the table.
        k: An upper bound on the size of an independent set.
        p: An upper bound on the number of matroids that one row takes part in. An entry of
            `matroids` counts more than once if it is a family, such as one matroid per vertex.
        limits: The `GroupLimit`s (quotas and degree limits) of all matroids, in their order, and
            last the lower quota of --exactly, which belongs to no matroid.
        min_size: The fewest rows that a selection may have: k with --exactly, and otherwise 0.
        has_lower: Whether any group has a lower quota.
        budgets: The knapsack constraints. The object is falsy if there are none.
        spacing: The minimum distance between selected rows, or None.
        has_only_matroids: Whether there is neither a budget nor a minimum distance. The
            approximation guarantee of the streaming search holds only then.
    """

    def __init__(
        self,
        matroids: Sequence[Matroid],
        k: int,
        budgets: Budgets,
        spacing: Spacing | None = None,
        minimum_size: MinimumSize | None = None,
    ) -> None:
        self.matroids = tuple(matroids)
        self.k = k
        self.p = sum(matroid.overlap for matroid in matroids)
        self.limits = [limit for matroid in matroids for limit in matroid.limits]
        self.min_size = 0
        if minimum_size:
            self.limits.append(minimum_size)
            self.min_size = minimum_size.size
        self.has_lower = any(limit.has_lower for limit in self.limits)
        self.budgets = budgets
        self.spacing = spacing
        self.has_only_matroids = not (budgets or spacing)

    def exchange(self, members: Rows, increments: Floats) -> Callable[[Rows], tuple[Ints, Floats]]:
        """Return a function that finds the members which each new row x would evict from S.

        This is Exchange(x, S), Algorithm 2 of Huang, Thiery and Ward. In each matroid in which
        S + x is dependent, x evicts the member of the circuit that has the lowest incremental
        value. In a tie, the later member is evicted. Under a minimum distance, x also evicts the
        members that are too close to it.

        Args:
            members: The independent set S.
            increments: Each member's incremental value ν: its gain over the members before it.

        Returns:
            A function from n new rows to `(evicted, lost_values)`. `evicted` has the shape (n, m),
            and holds the distinct positions of the members that each new row evicts, with `FITS`
            in the unused entries. `lost_values` has the sum of their ν. If no eviction makes room
            for a row, its entries include `LOOP` and its lost value is infinite.
        """
        # A matroid evicts the last member of a circuit, so put the lowest values last.
        order = np.argsort(-increments, kind="stable")
        sorted_members = members.take(order)
        exchanges = [matroid.exchange(sorted_members) for matroid in self.matroids]
        if self.spacing:
            exchanges.append(self.spacing.exchange(sorted_members))

        # As indices, LOOP and FITS are −2 and −1, and so select the two appended entries.
        original_position = np.append(order, [LOOP, FITS])
        value_at = np.append(increments, [np.inf, 0.0])

        def find_evictions(rows: Rows) -> tuple[Ints, Floats]:
            sorted_positions = np.hstack([exchange(rows) for exchange in exchanges])
            evicted = without_repeats(original_position[sorted_positions])
            return evicted, value_at[evicted].sum(axis=1)

        return find_evictions

    def independent_set(self, pool: Rows, incidence: Incidence | None = None) -> IndependentSet:
        """Return an empty selection of a pool's rows, for a search to add to and remove from.

        Args:
            pool: The candidates.
            incidence: The `Incidence` of this pool and `limits`, if the caller has it already.
        """
        # A matroid that consists of limits on groups needs no tracker, as `Incidence` covers it.
        trackers = []
        for matroid in self.matroids:
            if (tracker := matroid.tracker(pool)) is not None:
                trackers.append(tracker)
        if self.spacing:
            trackers.append(ConflictGraph(self.spacing, pool))

        budgets = PoolBudgets(self.budgets, pool, self.min_size) if self.budgets else None
        return IndependentSet(incidence or Incidence(pool, self.limits), self.k, trackers, budgets)

    def can_join(self, rows: Rows, included: Rows) -> Mask:
        """Return a mask of the rows that could each be added to `included` without an eviction."""
        # With infinite increments, the evicted value is 0 only for a row that evicts no member.
        exchange = self.exchange(included, np.full(len(included), np.inf))
        _, evicted_values = exchange(rows)
        is_allowed = np.asarray(evicted_values == 0)
        if self.budgets:
            is_allowed &= self.budgets.charges(rows).fit_within(self.budgets.slack(included))
        return is_allowed

    @property
    def is_one_matroid(self) -> bool:
        """Whether the constraints form a single matroid, without any lower quota."""
        return self.p == 1 and self.has_only_matroids and not self.has_lower

    def is_independent(self, rows: Rows) -> bool:
        """Return whether the rows break no constraint, although lower quotas may still be unmet."""
        if not len(rows) and self.is_one_matroid:
            return True
        return (
            len(rows) <= self.k
            and self.budgets.allows(rows)
            and (self.spacing is None or self.spacing.allows(rows))
            and all(matroid.allows(rows) for matroid in self.matroids)
        )

    def is_feasible(self, rows: Rows) -> bool:
        """Return whether the rows are independent, and meet every lower quota."""
        if not self.is_independent(rows):
            return False
        for limit in self.limits:
            if limit.has_lower:
                counts = Occupancy(limit, rows).count(limit.lower_groups)
                if (counts < limit.lower_quotas).any():
                    return False
        return True


def without_repeats(evicted: Ints) -> Ints:
    """Return the evictions with no member listed twice for the same new row.

    Two matroids may evict the same member. `evicted` has the shape (new rows, m). It is sorted
    along its last axis, and `FITS` replaces the repeats.
    """
    if evicted.shape[1] > 1:
        evicted = np.sort(evicted, axis=1)
        is_repeat = evicted[:, 1:] == evicted[:, :-1]
        evicted[:, 1:][is_repeat] = FITS
    return evicted


def build_matchoid(request: Request, facts: Facts) -> Matchoid:
    """Return the matchoid of all constraints of a request.

    Args:
        request: The request. A k that was given as a percentage must be a number of rows by now.
        facts: The survey's findings, such as which quota columns are nested.

    Raises:
        TypeError: If a constraint builds something that its declaration's `is_matroid` or
            `is_linear` rules out. Solvers trust those flags, and would silently ignore it.
    """
    matroids: list[Matroid] = []
    budgets: list[Budget] = []
    group_budgets: list[GroupBudgets] = []
    spacing = None
    minimum_size = None
    for constraint in sorted(constraints_of(request), key=lambda constraint: constraint.position):
        may_be_spacing = not (constraint.is_matroid or constraint.is_linear)
        for component in constraint.build(request, facts):
            # The only matroids that are linear constraints are limits on groups.
            if isinstance(component, Matroid) and (
                component.is_on_groups or not constraint.is_linear
            ):
                matroids.append(component)
            elif isinstance(component, Budget) and not constraint.is_matroid:
                budgets.append(component)
            elif isinstance(component, GroupBudgets) and not constraint.is_matroid:
                group_budgets.append(component)
            elif isinstance(component, MinimumSize):
                minimum_size = component
            elif isinstance(component, Spacing) and may_be_spacing and spacing is None:
                spacing = component
            else:
                raise TypeError(f"{type(component).__name__} does not fit its constraint's traits.")

    if not matroids:
        matroids = [Quotas([], facts.k)]  # the uniform matroid |S| ≤ k
    elif facts.k_binds:
        # A separate matroid for k would raise p by 1, so truncate the first matroid instead. Only
        # a degree constraint cannot be truncated, and returns a separate matroid after all.
        matroids = [*matroids[0].truncated(facts.k), *matroids[1:]]
    return Matchoid(matroids, facts.k, Budgets(budgets, group_budgets), spacing, minimum_size)
