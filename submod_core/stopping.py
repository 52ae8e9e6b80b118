"""When a run ends, and when more refinement would be wasted."""

import math

from .bound import certified
from .problem import Problem
from .schedule import passes_for, threshold
from .state import State

DEFAULT_PASSES = 10
_PATIENCE = 3  # passes
_CLOSEST_TARGET = 1 - 1e-8  # the allowance for rounding keeps a bound above any value


def proven_factor(problem: Problem, state: State) -> float:
    """The factor that the thresholds alone have proven for a monotone f."""
    gain, most = state.value - problem.base, state.paper_bound - problem.base
    if state.bound <= state.value:
        return 1.0
    return max(most / gain, 1.0) if gain > 0 else math.inf


def most_passes(problem: Problem) -> int:
    request = problem.request
    if request.passes is None and request.epsilon is not None:
        return max(passes_for(problem.matchoid.p, request.epsilon), DEFAULT_PASSES * request.refine)
    return request.passes or DEFAULT_PASSES


def stop_reason(problem: Problem, state: State) -> str | None:
    """Why the run ends here: "target", "epsilon", "stalled" or "passes". None if it goes on."""
    request, history, p = problem.request, state.history, problem.matchoid.p
    if not history:
        return None
    last = len(history) >= most_passes(problem)
    # With p > 1, a swap may free a place that only another scan can fill.
    full = (
        p == 1
        or state.maximal
        or len(state.best) == problem.facts.k
        or not problem.objective.monotone
    )
    whole = len(state.pool) == problem.facts.usable
    reached = _reaches_target(problem, state.value, state.bound)
    if request.refine and reached and (full or whole or last):
        return "target"
    if request.epsilon is not None:
        monotone = problem.objective.monotone
        factor = proven_factor(problem, state) if monotone else threshold(p, len(history)).gamma
        if factor <= p + 1 + request.epsilon:
            return "epsilon"
    elif request.refine and not reached and _has_stalled(problem, state):
        return "stalled"
    return "passes" if last else None


def _reaches_target(problem: Problem, value: float, bound: float) -> bool:
    return certified(value, bound) >= min(problem.request.target, _CLOSEST_TARGET)


def _slight(problem: Problem, value: float, bound: float) -> float:
    """A movement that is small beside the gap that the target allows, and beside the way there."""
    allowed = (1 - problem.request.target) * abs(value)
    return min(allowed / 5, (bound - value - allowed) / 2)


def _is_spent(problem: Problem, state: State, bound: float) -> bool:
    """Whether the last pass's gain, and what a scan can still take off the bound, are slight."""
    if len(state.history) < 2:
        return False
    movement = state.value - state.history[-2].value + max(bound - state.hope, 0)
    return movement <= _slight(problem, state.value, bound)


def _has_stalled(problem: Problem, state: State) -> bool:
    if len(state.history) > _PATIENCE:  # prices that suit the pool may never suit the table
        earlier = state.history[-1 - _PATIENCE]
        movement = earlier.bound - state.bound + state.value - earlier.value
        if movement <= _slight(problem, state.value, state.bound):
            return True
    return _is_spent(problem, state, state.bound)


def needs_refinement(problem: Problem, state: State, bound: float) -> bool:
    """After a scan that found no better selection, and proved this bound."""
    if len(state.pool) == problem.facts.usable and _reaches_target(problem, state.value, bound):
        return False
    return not _is_spent(problem, state, bound)


def pool_is_raw(problem: Problem, state: State, bound: float) -> bool:
    """Whether the pool lacked so much that another pass will follow, and undo any fine work."""
    is_last = len(state.history) + 1 >= most_passes(problem)
    lacked = bound - state.hope > 3 * (state.hope - state.value)
    return lacked and not is_last and certified(state.value, bound) < 0.9 * problem.request.target
