"""A problem on a set of candidate rows whose objective is linear, as HiGHS is given it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Rows
from submod_core.model.goal import Goal
from submod_core.model.objectives.common.linear_form import LinearForm
from submod_core.model.problem import Problem

# In a full cover, a client may lack this share of its demand, which allows for rounding.
_SHARE_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class LinearProblem:
    """The selection problem on some rows, which are identified by their position.

    Attributes:
        problem: The constraints, and with a goal the costs.
        rows: The candidates, with the columns that the constraints read.
        form: The objective on them. It may overestimate values, but must not underestimate any.
        fixed: The positions of the rows that every selection contains.
        goal: The goal of --until, if there is one. A selection's value is then minus its cost.
    """

    problem: Problem
    rows: Rows
    form: LinearForm
    fixed: Ints
    goal: Goal | None = None

    @staticmethod
    def of(problem: Problem, rows: Rows, form: LinearForm, goal: Goal | None) -> LinearProblem:
        """Return the problem on these rows, among which must be those of --include."""
        fixed = np.flatnonzero(rows.is_in(problem.facts.included))
        if goal:  # the goal then is a limit on what the clients pay
            form = form.with_own_values_as_clients()
        return LinearProblem(problem, rows, form, fixed, goal)

    @property
    def size(self) -> int:
        """The number of rows and entries, by which the work on a program is estimated."""
        return len(self.rows) + len(self.form.entries.rows)

    @property
    def is_full_cover(self) -> bool:
        """Whether each client must be served as far as all the rows together serve it."""
        return self.goal is not None and self.problem.request.until == 1

    @property
    def is_integral(self) -> bool:
        """Whether every value is a whole number."""
        problem = self.problem
        return problem.facts.has_whole_costs if self.goal else problem.objective.integral

    def unservable_shares(self) -> Floats:
        """Return the share of each client's demand that all the rows together do not serve."""
        return self.form.unserved_shares(np.arange(len(self.rows)))

    def value(self, chosen: Ints) -> float:
        """Return the number that is maximised: the form's value, or with a goal minus the cost."""
        if self.goal:
            return -math.fsum(self.problem.costs(self.rows)[chosen])
        return self.form.value(chosen)

    def is_feasible(self, chosen: Ints) -> bool:
        """Return whether a selection has the fixed rows, keeps the limits and reaches any goal."""
        has_fixed_rows = np.isin(self.fixed, chosen).all()
        if not (has_fixed_rows and self.problem.matchoid.is_feasible(self.rows.take(chosen))):
            return False
        if self.is_full_cover:
            lacking = self.form.unserved_shares(chosen) - self.unservable_shares()
            return bool((lacking[self.form.caps > 0] <= _SHARE_TOLERANCE).all())
        return self.goal is None or self.form.value(chosen) >= self.goal.value

    def on_rows(self, positions: Ints) -> LinearProblem:
        """Return the problem on the rows at these ascending positions, with the fixed ones."""
        return replace(
            self,
            rows=self.rows.take(positions),
            form=self.form.of_rows(positions),
            fixed=np.searchsorted(positions, self.fixed),
        )

    def with_fixed(self, fixed: Ints) -> LinearProblem:
        """Return the problem in which every selection contains these rows too."""
        fixed = np.union1d(self.fixed, fixed)
        return replace(self, form=self.form.given(fixed), fixed=fixed)

    def truncated(self, max_costs: Floats) -> LinearProblem:
        """Return the problem with shorter lists of entries, as in `LinearForm.truncated`."""
        return replace(self, form=self.form.truncated(max_costs))
