"""The finish: integer programming on a pool whose best selection still misses the target.

It applies to any objective that has a `LinearForm`, under any constraints, and has three steps:

1. The linear relaxation gives a bound, exact multipliers, and each row's reduced price.
2. A row whose reduced price is below minus the gap is in no better selection. The other rows are
   the *core*. If the core is small, HiGHS searches all of it.
3. If the core is large, or that search does not finish, `neighbourhoods.py` takes over.

A search that finishes gives a *searched bound*. Unlike the bound of a scan, it rests on the
arithmetic of HiGHS, and `verify` cannot check it. So it is kept apart, and decides only whether a
result is `optimal`. Sizes and node counts limit all work, so that answers repeat.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Rows
from submod_core.model.goal import Goal
from submod_core.model.problem import Problem
from submod_core.solvers.common.stopping import MAX_TARGET, effort_for, is_good_enough

from .linear_problem import LinearProblem
from .neighbourhoods import search_neighbourhoods
from .selection_program import RelaxedSolution, SearchOutcome, SelectionProgram

# The limits at an effort of 1. A size counts rows and entries. The time of a linear program grows
# about with the square of its size, so the sizes grow only with the square root of the effort.
_MAX_RELAXATION_SIZE = 15_000
_MAX_CORE_SIZE = 6_000
# The factors of a basis can be dense in the rows or the clients, whichever are fewer.
_MAX_DENSE_DIMENSION = 400
_CORE_WORK = 3e5  # nodes times size
# Those of large neighbourhood search. Only the number of steps grows with the effort.
_NEIGHBOURHOOD_STEPS = 3
_NEIGHBOURHOOD_SIZE = 1_500
_NEIGHBOURHOOD_NODES = 100
# A target of 1 asks for the optimum, and multiplies the effort of the highest other target by this.
_EFFORT_FOR_OPTIMALITY = 2


@dataclass(frozen=True)
class Finished:
    """The outcome of the finish.

    Attributes:
        chosen: The positions of a feasible selection that is at least as good as the incumbent.
        searched_bound: An upper bound on the value of any selection from the table, or infinity.
        relaxed: The solution of the linear relaxation on all rows, if that was affordable.
    """

    chosen: Ints
    searched_bound: float = math.inf
    relaxed: RelaxedSolution | None = None


def finish(
    problem: Problem, pool: Rows, incumbent: Ints, order: Ints, goal: Goal | None = None
) -> Finished:
    """Look for a better selection in a pool, and for a proof that there is none.

    Args:
        problem: The objective and the constraints.
        pool: The candidate rows.
        incumbent: The positions of a feasible selection, which reaches any goal.
        order: The positions of all rows, the most promising first.
        goal: The goal of --until. The values and bounds are then minus costs.
    """
    objective = problem.objective
    form = objective.linear_form(pool)
    if form is None:
        return Finished(incumbent)
    finished = finish_linear(LinearProblem.of(problem, pool, form, goal), incumbent, order)

    # The form has its own rounding errors, so the objective itself has the last word.
    rows = pool.take(finished.chosen)
    if goal:
        is_valid = goal.is_reached(problem, rows)
    else:
        is_valid = objective.value(rows) >= objective.value(pool.take(incumbent))
    return finished if is_valid else replace(finished, chosen=incumbent)


def finish_linear(
    linear: LinearProblem, incumbent: Ints, order: Ints, min_effort: float = 1.0
) -> Finished:
    """Do the work of `finish` on a built form, with at least this factor on the work limits."""
    problem = linear.problem
    incumbent = np.sort(incumbent)
    if not len(incumbent) and problem.objective.needs_a_row:  # then no row fits
        return Finished(incumbent)
    effort = max(effort_for(problem.request.target), min_effort)
    if problem.request.target > MAX_TARGET:
        effort *= _EFFORT_FOR_OPTIMALITY
    is_whole_table = len(linear.rows) == problem.facts.usable

    relaxed = _solve_relaxation(linear, incumbent, effort)
    outcome = SearchOutcome(incumbent, math.inf)
    enough = math.inf
    if relaxed:
        value = linear.value(incumbent)
        bound = math.floor(relaxed.bound) if linear.is_integral else relaxed.bound
        if is_good_enough(problem, value, bound):
            return Finished(incumbent, bound if is_whole_table else math.inf, relaxed)
        enough = bound - (1 - problem.request.target) * abs(value)
        least_better = value + 1 if linear.is_integral else value
        order = order[relaxed.bound + relaxed.reduced_prices[order] >= least_better]
        outcome = _search_core(linear, incumbent, order, relaxed, effort)

    chosen = outcome.chosen
    if outcome.bound == math.inf:
        chosen = search_neighbourhoods(
            linear,
            chosen,
            order,
            enough=enough,
            steps=int(_NEIGHBOURHOOD_STEPS * effort**1.5),
            max_size=_NEIGHBOURHOOD_SIZE,
            max_nodes=_NEIGHBOURHOOD_NODES,
        )
    if not np.array_equal(chosen, incumbent):
        chosen = _filled_up(linear, chosen)
    return Finished(chosen, outcome.bound if is_whole_table else math.inf, relaxed)


def _filled_up(linear: LinearProblem, chosen: Ints) -> Ints:
    """Return the selection with all rows that still fit, as a monotone objective expects."""
    problem = linear.problem
    if linear.goal or not problem.objective.monotone:
        return chosen
    others = np.setdiff1d(np.arange(len(linear.rows)), chosen)
    filled = problem.matchoid.independent_set(linear.rows).greedy(np.append(chosen, others))
    is_valid = np.isin(chosen, filled).all() and linear.is_feasible(filled)
    return np.sort(filled) if is_valid else chosen


def _solve_relaxation(
    linear: LinearProblem, incumbent: Ints, effort: float
) -> RelaxedSolution | None:
    """Return the solution of the relaxation on all rows, or None if that is too large."""
    # A client's multiplier is rarely beyond its third nearest member, so later entries can go.
    shortened = linear.truncated(linear.form.nth_least_costs(incumbent, 2))
    growth = math.sqrt(effort)
    dimension = min(len(linear.rows), len(linear.form.caps))
    if shortened.size > _MAX_RELAXATION_SIZE * growth or dimension > _MAX_DENSE_DIMENSION * growth:
        return None
    return SelectionProgram(shortened, incumbent).solve_relaxation()


def _search_core(
    linear: LinearProblem, incumbent: Ints, core: Ints, relaxed: RelaxedSolution, effort: float
) -> SearchOutcome:
    """Search the rows that every better selection keeps to, unless they are too many."""
    # A client that pays more than its multiplier lowers the bound by the difference. So an entry
    # that costs more than the gap beyond it is in no better selection either.
    gap = relaxed.bound - linear.value(incumbent)
    positions = np.union1d(core, incumbent)
    on_core = linear.on_rows(positions).truncated(relaxed.client_duals + gap)
    if on_core.size > _MAX_CORE_SIZE * math.sqrt(effort):
        return SearchOutcome(incumbent, math.inf)

    program = SelectionProgram(on_core, np.searchsorted(positions, incumbent))
    outcome = program.search(max_nodes=int(_CORE_WORK * effort / (on_core.size + 1)))
    return SearchOutcome(max(incumbent, positions[outcome.chosen], key=linear.value), outcome.bound)
