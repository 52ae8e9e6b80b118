"""The tests from which each solver builds its rule for stopping.

All of them compare the value of the incumbent with the upper bound. The *target* (--target) is the
share of the optimum that the user wants proven, so the *allowed gap* between value and bound is
(1 − target)·|value|. A run ends once its gap is that small, or once it has *stalled*: several
passes in a row have narrowed the gap by a negligible amount.
"""

import math

from submod_core.model.bound import certified_ratio
from submod_core.model.problem import Problem

from .state import State

# The maximum number of passes of a run, unless an option or the solver sets another number.
DEFAULT_PASSES = 10
# After this many passes without progress, a run has usually stalled.
PATIENCE = 3
# Higher targets are lowered to this one. A bound includes an allowance for rounding, so it stays
# slightly above the value even of an optimal selection.
MAX_TARGET = 1 - 1e-8
# For the same reason, a selection counts as optimal if a bound exceeds its value by this share.
OPTIMALITY_TOLERANCE = 1e-9
# On a table of up to this many rows, an integer program usually ends within a fraction of a second.
_SMALL_TABLE_ROWS = 150


def effort_for(target: float) -> float:
    """Return the factor by which a target multiplies the solvers' work limits.

    It is 1 up to a target of 0.99. Beyond that it is linear in log(1 − target): 4 at 0.999, and its
    maximum of 7 at 0.9999.
    """
    allowed_share = max(1 - target, 1e-4)
    return max(-3 * math.log10(allowed_share) - 5, 1.0)


def reaches_target(problem: Problem, value: float, bound: float) -> bool:
    """Return whether a value and a bound prove --target.

    A result may report the objective with a constant added, which changes the ratio of value to
    bound. The target must hold both with and without that constant.
    """
    constant = 0.0 if problem.request.until else problem.objective.wording.constant
    internal_ratio = certified_ratio(value, bound)
    reported_ratio = certified_ratio(value + constant, bound + constant)
    return min(internal_ratio, reported_ratio) >= min(problem.request.target, MAX_TARGET)


def proves_optimal(value: float, bound: float) -> bool:
    """Return whether a bound leaves no room for a better value, apart from rounding.

    If the value is a whole number, the bound must also rule out the next one, however large it is.
    """
    gap = bound - value
    if not math.isfinite(gap):
        return False
    leaves_next_integer = float(value).is_integer() and gap >= 1
    return bool(gap <= OPTIMALITY_TOLERANCE * abs(value) and not leaves_next_integer)


def is_good_enough(problem: Problem, value: float, bound: float) -> bool:
    """Return whether a bound proves --target, where a target of 1 asks for optimality."""
    if problem.request.target > MAX_TARGET:
        return proves_optimal(value, bound)
    return reaches_target(problem, value, bound)


def is_small_table(problem: Problem) -> bool:
    """Return whether the table is so small that an integer program is always worth a try."""
    return problem.facts.usable <= _SMALL_TABLE_ROWS


def is_finish_due(problem: Problem, state: State, is_in_parts: bool = False) -> bool:
    """Return whether an integer program is worth a try, which it is once for each --target.

    On a larger table in one part, it takes several times as long as local search, and rarely gains
    0.2%. So there it needs a target above the default.
    """
    request = problem.request
    is_worthwhile = is_small_table(problem) or is_in_parts or effort_for(request.target) > 1.001
    has_selection = state.is_reached or not request.until
    is_new_target = state.finished_target < request.target
    is_short = not is_good_enough(problem, state.value, min(state.bound, state.searched_bound))
    return request.refine and is_worthwhile and has_selection and is_new_target and is_short


def awaits_finish(problem: Problem, state: State) -> bool:
    """Return whether a run that was finished for a lower --target must be finished again."""
    return state.finished_target > 0 and is_finish_due(problem, state)


def negligible_progress(problem: Problem, value: float, bound: float) -> float:
    """Return the largest reduction of the gap that does not count as progress.

    That is a fifth of the allowed gap. Close to the target, where small steps can still reach it,
    it is half of the remaining distance.
    """
    allowed_gap = (1 - problem.request.target) * abs(value)
    distance_to_target = bound - value - allowed_gap
    return min(allowed_gap / 5, distance_to_target / 2)


def recent_progress(state: State, passes: int) -> float:
    """Return by how much the gap between value and bound has narrowed in the last `passes` passes.

    The state's history must be longer than that.
    """
    past = state.history[-1 - passes]
    return past.bound - state.bound + state.value - past.value


def has_stalled(problem: Problem, state: State, passes: int) -> bool:
    """Return whether the last `passes` passes together have made only negligible progress."""
    if len(state.history) <= passes:
        return False
    return recent_progress(state, passes) <= negligible_progress(problem, state.value, state.bound)
