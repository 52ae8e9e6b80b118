"""A problem's linear constraints, as *constraint rows*: low ≤ Σ coefficient · x ≤ high.

The constraint rows are numbered in this order:

    0 (`COUNT`)             the number of selected rows, which is at most k
    `budgets`               one for each budget, those of groups included
    `cost`                  the cost that --until minimises, if it is given; it has no upper limit
    from `first_group` on   one for each group that has a quota, and for that of --exactly

The groups of one column form a *family*, and families are numbered from 1. All other constraint
rows are in family 0. In this file a "row" by itself is a row of the table, that is, a candidate.

A minimum distance, and matroids other than limits on groups, have no constraint rows here.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sparse import counting_sort
from submod_core.model.bound import ConstraintDuals
from submod_core.model.constraints.base import UNLIMITED
from submod_core.model.constraints.budgets import COSTS
from submod_core.model.problem import Problem

COUNT = 0  # the constraint row that counts the selected rows


@dataclass(frozen=True, eq=False)
class LinearConstraints:
    """The limits of all of a problem's constraint rows. Its length is their number.

    Attributes:
        problem: The problem whose constraints these are.
        groups: For each family from 1 on, the ascending codes of the groups that have a quota.
        low: The lower limit of each constraint row, or 0.
        high: The upper limit of each constraint row, or infinity.
        families: The family of each constraint row.
    """

    problem: Problem
    groups: list[Ints]
    low: Floats
    high: Floats
    families: Ints

    @classmethod
    def of_pool(cls, problem: Problem, pool: Rows) -> Self:
        """Return the constraint rows for a selection from a pool.

        A group with a lower quota gets a constraint row even if the pool has none of its rows.
        """
        with_lower = [quota.lower_groups for quota in problem.matchoid.limits]
        in_pool = groups_with_quotas(problem, pool)
        return cls.of(problem, list(map(np.union1d, with_lower, in_pool)))

    @classmethod
    def of(cls, problem: Problem, groups: list[Ints]) -> Self:
        """Return a problem's constraint rows, given the groups of the table that have a quota."""
        matchoid = problem.matchoid
        first_highs = [matchoid.k, *matchoid.budgets.limits]
        if problem.request.until:
            first_highs.append(np.inf)
        first_lows = np.zeros(len(first_highs))
        if problem.objective.needs_a_row:
            first_lows[COUNT] = min(1, matchoid.k)

        # These have one array for each family.
        lows = [first_lows]
        highs = [np.array(first_highs)]
        for quota, codes in zip(matchoid.limits, groups, strict=True):
            lows.append(quota.lower(codes))
            upper = quota.upper(codes)
            highs.append(np.where(upper < UNLIMITED, upper, np.inf))

        return cls(
            problem,
            groups,
            low=np.concatenate(lows).astype(np.float64),
            high=np.concatenate(highs).astype(np.float64),
            families=np.arange(len(lows)).repeat([len(family) for family in lows]),
        )

    def __len__(self) -> int:
        return len(self.low)

    @property
    def budgets(self) -> slice:
        """The constraint rows of the budgets."""
        return slice(1, 1 + len(self.problem.matchoid.budgets))

    @property
    def cost(self) -> int:
        """The constraint row of the cost to minimise. It exists only with --until."""
        return int(self.budgets.stop)

    @property
    def first_group(self) -> int:
        """The first constraint row that belongs to a group."""
        return self.cost + 1 if self.problem.request.until else self.cost

    def coefficients_of(self, rows: Rows) -> Ragged:
        """Return each row's constraint rows, ascending by family, with its coefficients in them."""
        problem = self.problem

        # The matrix is collected as triples. In family 0, each array has an entry for every row.
        constraints = [np.full(len(rows), COUNT)]
        values = [np.ones(len(rows))]
        charges = problem.matchoid.budgets.charges(rows)
        constraints.extend(self.budgets.start + charges.budgets.T)
        values.extend(charges.amounts.T)
        if problem.request.until:
            constraints.append(np.full(len(rows), self.cost))
            values.append(problem.costs(rows))
        owners = [np.arange(len(rows))] * len(constraints)

        family_start = self.first_group
        for quota, codes in zip(problem.matchoid.limits, self.groups, strict=True):
            memberships = quota.groups(rows)
            has_quota = np.isin(memberships.codes, codes)
            positions = np.searchsorted(codes, memberships.codes[has_quota])
            owners.append(memberships.owners[has_quota])
            constraints.append(family_start + positions)
            values.append(np.ones(len(positions)))
            family_start += len(codes)

        offsets, order = counting_sort(np.concatenate(owners).astype(np.uint32), len(rows))
        sorted_constraints = np.concatenate(constraints)[order].astype(np.uint32)
        return Ragged(offsets, sorted_constraints, np.concatenate(values)[order])

    def bound_terms(self, dual_values: Floats) -> Floats:
        """Return what each constraint row adds to the bound: its dual value times its limit.

        A positive dual value belongs to the upper limit, and a negative one to the lower limit.
        An infinite limit adds nothing.
        """
        limits = np.where(dual_values > 0, self.high, self.low)
        return np.asarray(dual_values * np.where(limits < np.inf, limits, 0.0))

    def as_constraint_duals(self, dual_values: Floats) -> ConstraintDuals:
        """Return the dual values of groups and budgets by column, as a certificate has them."""
        duals = ConstraintDuals()
        family_start = self.first_group
        for quota, codes in zip(self.problem.matchoid.limits, self.groups, strict=True):
            family_duals = dual_values[family_start : family_start + len(codes)]
            is_nonzero = family_duals != 0
            duals[quota.column] = codes[is_nonzero], family_duals[is_nonzero]
            family_start += len(codes)

        budget_duals = dual_values[self.budgets]
        if len(budget_duals):
            duals[COSTS] = np.arange(len(budget_duals)), budget_duals
        return duals


def groups_with_quotas(problem: Problem, rows: Rows) -> list[Ints]:
    """Return the ascending codes of the rows' groups that have a quota, for each family."""
    groups = []
    for quota in problem.matchoid.limits:
        codes = np.unique(quota.groups(rows).codes)
        has_quota = (quota.upper(codes) < UNLIMITED) | (quota.lower(codes) > 0)
        groups.append(codes[has_quota])
    return groups
