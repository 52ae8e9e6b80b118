"""When the sparse solver's passes end."""

from submod_core.model.bound import certified_ratio
from submod_core.model.problem import Problem
from submod_core.solvers.common.stopping import (
    DEFAULT_PASSES,
    PATIENCE,
    awaits_finish,
    has_stalled,
    reaches_target,
)

from .sizing import part_count
from .state import SparseState

# The default limit in several parts. One part needs fewer passes, as each has many rounds.
PASSES_IN_PARTS = 16


def default_passes(problem: Problem) -> int:
    """Return the number of passes after which a run without --passes ends in any case."""
    return DEFAULT_PASSES if part_count(problem) == 1 else PASSES_IN_PARTS


def early_stop(problem: Problem, state: SparseState, is_last: bool) -> str | None:
    """Return "target" or "stalled" if the run should end after this pass."""
    if problem.request.until and not state.is_reached:
        return None
    if reaches_target(problem, state.value, state.bound):
        may_go_on = not is_last and not problem.request.until
        return None if may_go_on and _is_still_improving(problem, state) else "target"
    if state.round_state.exhausted_target >= problem.request.target:
        return "stalled"
    # In a single part, the dual values are fitted to the whole table at once.
    patience = 1 if part_count(problem) == 1 else PATIENCE
    is_stalled = has_stalled(problem, state, patience) and not awaits_finish(problem, state)
    return "stalled" if is_stalled else None


def _is_still_improving(problem: Problem, state: SparseState) -> bool:
    """Return whether a run that has reached its target should take another pass.

    In several parts, the bound can reach the target while each pass still improves the selection.
    The run then goes on until it has closed half of the allowed gap, as long as the last pass has
    gained a twelfth of that gap.
    """
    target = problem.request.target
    is_well_past = certified_ratio(state.value, state.bound) >= (1 + target) / 2
    if part_count(problem) == 1 or problem.facts.previous_rows or is_well_past:
        return False
    if len(state.history) < 2:
        return True
    last_gain = state.value - state.history[-2].value
    return last_gain > (1 - target) * abs(state.value) / 12
