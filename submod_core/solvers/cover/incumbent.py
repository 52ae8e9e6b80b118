"""The best selection in a round of refinement for --until, to which every search offers its own."""

import math
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.model.goal import Goal
from submod_core.model.problem import Problem
from submod_core.solvers.common import warm_start


class _Quality(NamedTuple):
    """A sort key for selections, in which those that reach the goal beat all others."""

    is_reached: bool
    score: float  # minus the cost if the goal is reached, and otherwise the objective value


class CoverIncumbent:
    """The cheapest feasible selection that reaches the goal, or else the one nearest to it.

    Attributes:
        problem: The objective and the constraints.
        goal: The value to reach.
        pool: The candidates. Rows are known by their positions in it.
        costs: The cost of each candidate.
        fixed: The rows that every selection contains.
        is_previous: Whether each candidate is a row of --start-from.
        rows: The selection.
        least_cost: A lower bound on the cost, if one is known. It sets the warm-start bonus.
    """

    def __init__(self, problem: Problem, goal: Goal, pool: Rows) -> None:
        self.problem = problem
        self.goal = goal
        self.pool = pool
        self.costs = problem.costs(pool)
        self.fixed = pool.positions(problem.included)
        self.is_previous = pool.columns.get(IS_PREVIOUS, np.zeros(len(pool), bool))
        self.rows = self.fixed
        self.least_cost = -math.inf
        self._quality = _Quality(False, -math.inf)

    @property
    def has_only_linear_constraints(self) -> bool:
        """Whether `LinearConstraints` expresses all of the problem's constraints."""
        return all(constraint.is_linear for constraint in self.problem.request.needs.constraints)

    @property
    def is_reached(self) -> bool:
        """Whether the selection reaches the goal."""
        return self._quality.is_reached

    @property
    def cost(self) -> float:
        """The selection's cost, or infinity if it misses the goal."""
        return -self._quality.score if self.is_reached else math.inf

    def offer(self, chosen: Ints) -> None:
        """Make a selection the incumbent if it is feasible, and of no lower quality."""
        problem = self.problem
        cost = math.fsum(self.costs[chosen])
        # It must also make up for the warm-start bonuses of the previous rows that it drops.
        dropped = max(self.is_previous[self.rows].sum() - self.is_previous[chosen].sum(), 0)
        all_bonuses = warm_start.total_bonus(problem, self._quality.score, -self.least_cost)
        lost_bonuses = all_bonuses * dropped / max(len(self.rows), 1)
        if self._quality >= _Quality(True, -cost - lost_bonuses):
            return

        chosen = np.sort(chosen)
        rows = self.pool.take(chosen)
        if problem.matchoid.is_feasible(rows):
            is_reached = self.goal.is_reached(problem, rows)
            quality = _Quality(is_reached, -cost if is_reached else problem.objective.value(rows))
            if quality >= self._quality:
                self.rows = chosen
                self._quality = quality
