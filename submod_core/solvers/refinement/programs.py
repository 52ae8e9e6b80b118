"""Builds the constraints on a set of candidate rows as a model for the HiGHS solver.

A model has a variable from 0 to 1 for each candidate, in the candidates' order. Its first
constraint rows are those of `LinearConstraints`, with each budget scaled to a limit of 1. Then come
those of any slots, and whatever the caller adds, such as cutting planes.
"""

import math
from typing import Any, TypeAlias

import highspy
import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, offsets_of
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.model.constraints.base import UNLIMITED
from submod_core.model.constraints.slots import SlotGraph, slots_of
from submod_core.model.problem import Problem
from submod_core.solvers.common.linear_constraints import LinearConstraints

Highs: TypeAlias = Any  # `highspy.Highs`, which has no type annotations

# HiGHS is unreliable on coefficients far below its tolerances. A smaller one is left out or raised
# to this, whichever relaxes its constraint.
SMALLEST_COEFFICIENT = 1e-7
# Cliques have long constraint rows. A matrix is large once it has this many entries beyond those of
# the problem itself.
_MAX_EXTRA_ENTRIES = 20_000

# The iteration limits of one solve of a linear program, which only a stalled solver should reach.
# The simplex method's is per variable and constraint row.
_SIMPLEX_ITERATIONS_PER_DIMENSION = 20
_INTERIOR_POINT_ITERATIONS = 500


class ConstraintProgram:
    """A maximisation program with a zero objective, under all constraints that need no cuts.

    Args:
        problem: Gives the constraints.
        rows: The candidates.
        fixed: The positions of the rows that every selection contains.

    Attributes:
        highs: The model.
        constraints: Its first constraint rows.
        is_affordable: Whether each candidate keeps every budget by itself. Any other is fixed at 0,
            as a scan leaves it out of the bound too. A quota of 0 needs a dual value instead.
    """

    def __init__(self, problem: Problem, rows: Rows, fixed: Ints) -> None:
        constraints = LinearConstraints.of_pool(problem, rows)
        self.constraints = constraints
        self._size = len(rows)
        self._units = np.ones(len(constraints))
        self._units[constraints.budgets] = np.maximum(constraints.high[constraints.budgets], 1e-100)

        coefficients = constraints.coefficients_of(rows)
        numbers = coefficients.codes.astype(np.int64)
        owners = coefficients.owners
        self.is_affordable = np.ones(len(rows), bool)
        is_charge = (constraints.budgets.start <= numbers) & (numbers < constraints.budgets.stop)
        is_excessive = is_charge & (coefficients.weights > constraints.high[numbers])
        self.is_affordable[owners[is_excessive]] = False

        self.highs = highspy.Highs()
        self.highs.setOptionValue("output_flag", False)
        self.highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        is_fixed = np.bincount(fixed, minlength=len(rows))
        self.highs.addVars(len(rows), 1.0 * is_fixed, 1.0 * self.is_affordable)

        # Only counts have lower limits, so leaving out a small coefficient relaxes its constraint.
        values = coefficients.weights * self.is_affordable[owners] / self._units[numbers]
        has_limit = (constraints.low > 0) | (constraints.high < np.inf)
        is_kept = has_limit[numbers] & (values >= SMALLEST_COEFFICIENT)
        lower = np.where(constraints.low > 0, constraints.low, -highspy.kHighsInf)
        upper = constraints.high / self._units
        add_rows(self.highs, lower, upper, numbers[is_kept], owners[is_kept], values[is_kept])

        if slots := slots_of(problem.request):
            choices, _ = slots.graph_of(rows)
            _add_slots(self.highs, choices)
        self._own_entries = int(self.highs.getNumNz())

    def solution(self) -> Floats:
        """Return the candidates' variables after a solve."""
        return np.array(self.highs.getSolution().col_value[: self._size], np.float64)

    def dual_values(self, row_duals: Floats) -> Floats:
        """Return the dual values of `constraints` in their own units, given those of the model."""
        return np.asarray(row_duals[: len(self.constraints)] / self._units)

    def has_many_entries(self, allowance: int = 0) -> bool:
        """Return whether cuts have made the matrix large, not counting `allowance` entries."""
        return bool(self.highs.getNumNz() > self._own_entries + allowance + _MAX_EXTRA_ENTRIES)


def run_linear(program: Highs) -> bool:
    """Solve a linear program within the iteration limits, and return whether that succeeded.

    HiGHS has no limits by default. Counts, unlike seconds, give the same answer on any machine.
    """
    dimensions = program.getNumCol() + program.getNumRow()
    simplex_iterations = _SIMPLEX_ITERATIONS_PER_DIMENSION * dimensions
    program.setOptionValue("simplex_iteration_limit", simplex_iterations)
    program.setOptionValue("ipm_iteration_limit", _INTERIOR_POINT_ITERATIONS)
    program.run()

    # A solution that narrowly misses the tolerances is not "optimal", but is good enough to use.
    has_solution = program.getInfo().dual_solution_status != highspy.kSolutionStatusNone
    statuses = highspy.HighsModelStatus
    has_failed = program.getModelStatus() in (statuses.kIterationLimit, statuses.kInfeasible)
    return bool(has_solution and not has_failed)


def row_duals_of(program: Highs) -> Floats:
    """Return the dual values of a solved program. Any that cannot be part of a bound becomes 0.

    A positive one belongs to its row's upper limit, and a negative one to the lower limit.
    """
    duals = np.array(program.getSolution().row_dual)
    _, _, lower, upper, _ = program.getRows(len(duals), np.arange(len(duals), dtype=np.int32))
    limits = np.where(duals > 0, upper[: len(duals)], lower[: len(duals)])
    return np.where(np.isfinite(duals) & np.isfinite(limits), duals, 0.0)


def dual_bound(program: Highs, row_duals: Floats) -> tuple[float, Floats]:
    """Return the bound that some dual values prove, and each variable's reduced price.

    The bound is for variables up to 1. It is computed from the model, so it holds whatever HiGHS
    has made of its tolerances.
    """
    program.ensureColwise()
    model = program.getLp()
    matrix = model.a_matrix_
    columns = Ragged(np.array(matrix.start_), np.array(matrix.index_, np.int64))
    dual_costs = np.array(matrix.value_) * row_duals[columns.codes]
    prices = np.array(model.col_cost_)
    reduced = prices - columns.row_sums(dual_costs)

    is_priced = row_duals != 0
    limits = np.where(row_duals > 0, model.row_upper_, model.row_lower_)
    limit_terms = row_duals[is_priced] * limits[is_priced]
    best_values = np.where(reduced > 0, np.minimum(model.col_upper_, 1), model.col_lower_)
    magnitude = np.abs(limit_terms).sum() + np.abs(dual_costs).sum() + np.abs(prices).sum()
    return math.fsum([*limit_terms, *(reduced * best_values), 1e-13 * magnitude]), reduced


def add_rows(
    program: Highs, lower: Floats, upper: Floats, rows: Ints, columns: Ints, values: Floats
) -> None:
    """Add constraint rows with these limits, and with entries that come as triples in any order."""
    order = np.argsort(rows, kind="stable")
    starts = offsets_of(np.bincount(rows, minlength=len(lower)))[:-1]
    program.addRows(len(lower), lower, upper, len(rows), starts, columns[order], values[order])


def make_integer(program: Highs, size: int) -> None:
    """Require the variables of the `size` candidates to be 0 or 1."""
    program.changeColsIntegrality(size, np.arange(size), np.ones(size, np.uint8))


def add_count_limit(program: Highs, rows: Ints, max_count: int) -> None:
    """Add the constraint that at most `max_count` of these candidates are selected."""
    program.addRow(0, max_count, len(rows), rows, np.ones(len(rows)))


def add_cliques(program: Highs, cliques: list[Ints]) -> None:
    """Add a constraint for each clique, that at most one of its candidates is selected."""
    count = len(cliques)
    if not count:
        return
    starts = offsets_of(np.array([len(clique) for clique in cliques]))[:-1]
    rows = np.concatenate(cliques)
    lower = np.full(count, -highspy.kHighsInf)
    program.addRows(count, lower, np.ones(count), len(rows), starts, rows, np.ones(len(rows)))


def _add_slots(program: Highs, choices: SlotGraph) -> None:
    """Require each selected row to fill a slot in one of its groups, as a bipartite matching.

    A new variable z(x, g) says how much of candidate x fills a slot of group g. The constraints are
    y(x) − Σ z(x, g) = 0 for each candidate, and Σ z(x, g) ≤ slots(g) for each group.
    """
    offsets, groups, slots = choices
    first_constraint = program.getNumRow()
    size = len(offsets) - 1

    # Both kinds of constraint rows start without the new variables.
    rows = np.arange(size)
    program.addRows(size, np.zeros(size), np.zeros(size), size, rows, rows, np.ones(size))
    upper = np.where(slots < UNLIMITED, slots, highspy.kHighsInf)
    starts = np.zeros(len(slots), np.int32)
    no_entries = np.empty(0, np.int32)
    program.addRows(len(slots), np.zeros_like(slots), upper, 0, starts, no_entries, no_entries)

    # Each new variable has a −1 in its candidate's constraint row, and a 1 in its group's.
    count = len(groups)
    owners = Ragged(offsets, groups).owners
    constraints = first_constraint + np.stack([owners, size + groups], axis=1).reshape(-1)
    coefficients = np.tile([-1.0, 1.0], count)
    zeros = np.zeros(count)
    column_starts = 2 * np.arange(count)
    program.addCols(
        count, zeros, zeros, np.ones(count), 2 * count, column_starts, constraints, coefficients
    )
