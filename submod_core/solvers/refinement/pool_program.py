"""The linear program for a pool's fractional selection of highest total price, solved by HiGHS.

`Subproblem` uses it for constraints under which greedy is not exact. The constraints of
--min-distance are too numerous to list, and are added as cutting planes when a solution violates
them. A *clique* is a set of rows that are all closer to each other than that distance, so that at
most one can be selected. A *ball* is a clique that is given by a centre, and so also applies to
rows outside the pool.
"""

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.independent_set import Incidence
from submod_core.model.constraints.spacing import Clique, ConflictGraph
from submod_core.model.problem import Problem
from submod_core.solvers.common.stopping import effort_for

from .programs import ConstraintProgram, add_cliques, row_duals_of, run_linear

# Past this many candidates, the interior point method solves a new program sooner than simplex.
_MAX_SIMPLEX_ROWS = 5_000
# The values of the HiGHS option `simplex_strategy`.
_DUAL_SIMPLEX = 1
_PRIMAL_SIMPLEX = 4
# Up to this many constraint rows, the dual simplex method is the faster one for new prices too.
_FEW_CONSTRAINTS = 30
# HiGHS cannot tell prices apart that are far below the largest. So if a solution's prices are this
# many times smaller than that, it is solved again at their scale, with larger penalties cut off.
_MAX_PRICE_RANGE = 1e3

# The maximum rounds of cutting planes: for the first solve, and for each later one, which starts
# with the cuts so far.
_FIRST_CUT_ROUNDS = 100
_LATER_CUT_ROUNDS = 3
# The work limit for a program with cliques, in simplex iterations times matrix entries. Starting a
# solve counts as `_ITERATIONS_TO_START` iterations. No more cliques are added once the share
# `_LAST_CUT_PROGRESS` of the limit is spent.
_CUTTING_WORK = 3e8
_ITERATIONS_TO_START = 30
_LAST_CUT_PROGRESS = 0.75
# Once the matrix is large, the cliques whose usage is below this are deleted.
_SLACK_CLIQUE_USAGE = 0.9


class ProgramDuals(NamedTuple):
    """The dual values of a pool's constraints, in units of price."""

    groups: Floats  # numbered as in the `Incidence`; negative for a lower quota
    budgets: Floats  # for budgets that are scaled to a limit of 1
    cliques: Floats  # in the order of `PoolProgram.cliques`


class PoolProgram:
    """The program of one pool. It is built on first use, and reused for new prices.

    Args:
        problem: The objective and the constraints.
        pool: The candidate rows.
        incidence: The pool's groups.
        fixed: The positions of the rows that every selection contains.

    Attributes:
        cliques: The cliques in the program, which are its last constraint rows.
        cutting_progress: The share of the work limit with cliques that has been spent.
    """

    def __init__(self, problem: Problem, pool: Rows, incidence: Incidence, fixed: Ints) -> None:
        self._problem = problem
        self._pool = pool
        self._incidence = incidence
        self._fixed = fixed

        spacing = problem.matchoid.spacing
        self._close_pairs = ConflictGraph(spacing, pool) if spacing else None
        # Only balls can lower the prices of the rows that are not in the pool.
        self._needs_balls = len(pool) < problem.facts.usable
        self._cutting_work = _CUTTING_WORK * effort_for(problem.request.target)
        self.cliques: list[Clique] = []
        self.cutting_progress = 0.0

        self._price_unit = 1.0  # HiGHS sees the prices divided by this
        self._was_solved = False
        self._has_failed = False

    @cached_property
    def _program(self) -> ConstraintProgram:
        return ConstraintProgram(self._problem, self._pool, self._fixed)

    def solve_linear(self, prices: Floats) -> Floats | None:
        """Return the fractional selection of highest total price, or None if HiGHS fails.

        After one failure the program is not tried again, as each try could use up the iteration
        limit.
        """
        if self._has_failed:
            return None
        is_first = not self._was_solved
        self._was_solved = True

        # After new prices the last basis is still feasible, which suits the primal simplex method.
        # But that moves one candidate in each iteration. Under a few budgets, the dual method moves
        # hundreds at once.
        highs = self._program.highs
        uses_dual = is_first or highs.getNumRow() <= _FEW_CONSTRAINTS
        is_large = len(prices) > _MAX_SIMPLEX_ROWS
        highs.setOptionValue("solver", "ipm" if is_first and is_large else "simplex")
        highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX if uses_dual else _PRIMAL_SIMPLEX)
        self._solve_at_scale_of_solution(prices * self._program.is_affordable)

        if self._close_pairs:
            rounds = _FIRST_CUT_ROUNDS if is_first else _LATER_CUT_ROUNDS
            self._cut_with_cliques(self._close_pairs, prices, rounds)
        return None if self._has_failed else self._program.solution().clip(0, 1)

    def duals(self) -> ProgramDuals:
        """Return the dual values of the last `solve_linear`, or zeros if it failed."""
        highs = self._program.highs
        duals = np.zeros(highs.getNumRow())
        if not self._has_failed:
            duals = row_duals_of(highs) * self._price_unit

        constraints = self._program.constraints
        incidence = self._incidence
        group_duals = np.zeros(len(incidence.codes))
        for number, codes in enumerate(constraints.groups):
            family_duals = duals[np.flatnonzero(constraints.families == number + 1)]
            is_in_family = incidence.limit_of == number
            dual_of = Lookup(codes, family_duals, 0.0)
            group_duals[is_in_family] = dual_of(incidence.codes[is_in_family])
        clique_duals = duals[len(duals) - len(self.cliques) :]
        return ProgramDuals(group_duals, duals[constraints.budgets], clique_duals)

    def _solve_at_scale_of_solution(self, prices: Floats) -> None:
        """Solve for these prices, and again if huge ones on unselected rows hid the others."""
        magnitudes = np.abs(prices)
        self._solve_in_unit(prices, float(magnitudes.max(initial=0.0)) or 1.0)
        while not self._has_failed:
            unit = float(magnitudes[self._program.solution() > 1e-6].max(initial=0.0))
            unit = unit or float(prices.max(initial=0.0))
            if not 0 < unit * _MAX_PRICE_RANGE < self._price_unit:
                break
            self._solve_in_unit(prices, unit)

    def _solve_in_unit(self, prices: Floats, unit: float) -> None:
        self._price_unit = unit
        scaled = (prices / unit).clip(-_MAX_PRICE_RANGE, None)
        self._program.highs.changeColsCost(len(prices), np.arange(len(prices)), scaled)
        self._run_linear()

    def _run_linear(self) -> None:
        """Solve the program as it stands, and count the work if it can have cliques."""
        highs = self._program.highs
        self._has_failed = not run_linear(highs)
        if self._close_pairs:
            iterations = highs.getInfo().simplex_iteration_count + _ITERATIONS_TO_START
            self.cutting_progress += iterations * highs.getNumNz() / self._cutting_work

    def _cut_with_cliques(self, close_pairs: ConflictGraph, prices: Floats, rounds: int) -> None:
        """Add violated cliques to the program and solve it again, up to `rounds` times."""
        highs = self._program.highs
        for _ in range(rounds):
            if self._has_failed or self.cutting_progress > _LAST_CUT_PROGRESS:
                break
            first_clique = highs.getNumRow() - len(self.cliques)
            usage = np.array(highs.getSolution().row_value[first_clique:])
            is_slack = usage < _SLACK_CLIQUE_USAGE

            solution = self._program.solution()
            violated = list(close_pairs.violated_cliques(solution, prices, self._needs_balls))
            if not violated:
                break
            add_cliques(highs, [rows for rows, _ in violated])
            if self._program.has_many_entries():
                highs.deleteRows(int(is_slack.sum()), first_clique + np.flatnonzero(is_slack))
                self.cliques = list(compress(self.cliques, ~is_slack))
            self.cliques += violated

            # After new constraints the last basis is still dual feasible.
            highs.setOptionValue("solver", "simplex")
            highs.setOptionValue("simplex_strategy", _DUAL_SIMPLEX)
            self._run_linear()
