"""What the streaming solver's passes have proven, as a result and a certificate report it.

An approximation factor c says that OPT ≤ c·f(answer). For a monotone objective, the *scheduled*
factor holds after a number of passes whatever they did, and the *proven* one follows from the
values that they reached. For any other objective, the *expected* factor holds on average over the
seeds.
"""

import math
from collections.abc import Iterator

import numpy as np

from submod_core.base.figures import format_rounded_factor
from submod_core.model.problem import Problem
from submod_core.solvers.common.schedule import threshold
from submod_core.solvers.common.state import DualSolution, PassRecord
from submod_core.solvers.interface import Factors, Proof

from .guesses import buffer_shortfall, expected_factor, why_no_factor
from .state import StreamingState
from .stopping import proven_factor


def factors(problem: Problem, state: StreamingState, passes: int | None) -> Factors:
    """Return the approximation factors after `passes` passes, or after all of them if None."""
    after = state if passes is None else state.history[passes - 1]
    count = len(state.history) if passes is None else passes
    is_own_answer = problem.facts.given is None
    return Factors(
        beta=threshold(problem.matchoid.p, max(count, 1)).beta,
        scheduled=_scheduled_factor(problem, count),
        proven=_proven_factor(problem, after, count),
        expected=expected_factor(problem, state, passes) if is_own_answer else None,
    )


def has_factors(problem: Problem) -> bool:
    """Return whether the factors of the paper's monotone algorithm hold for the reported value."""
    # The factors are about gains over the included rows. They carry over to the value itself unless
    # that of the included rows is negative.
    return (
        problem.objective.monotone
        and problem.has_guarantee
        and problem.included_value >= -problem.objective.wording.offset
    )


def _scheduled_factor(problem: Problem, passes: int) -> float | None:
    """Return the schedule's factor γ after `passes` passes, or None if it does not apply."""
    holds = passes > 0 and has_factors(problem) and problem.can_always_meet_lower_quotas
    return threshold(problem.matchoid.p, passes).gamma if holds else None


def _proven_factor(
    problem: Problem, after: StreamingState | PassRecord, passes: int
) -> float | None:
    """Return the factor that follows from the values after `passes` passes, or None."""
    if problem.facts.given is not None or after.bound == math.inf or not has_factors(problem):
        return None
    # The allowance for rounding could lift it just above the scheduled one.
    factor = min(proven_factor(problem, after), _scheduled_factor(problem, passes) or math.inf)
    return factor if math.isfinite(factor) else None


def notes_on_randomized_guarantee(problem: Problem, state: StreamingState) -> Iterator[str]:
    """Yield a note if the user asked for the paper's algorithm, and its guarantee falls short."""
    request = problem.request
    is_requested = request.epsilon or request.buffer or not request.refine
    if problem.objective.monotone or problem.facts.given is not None or not is_requested:
        return
    factor = expected_factor(problem, state)
    if factor is None:
        yield f"No factor is proven: {why_no_factor(problem, state)}."
    elif (shortfall := buffer_shortfall(problem, state)) is not None:
        shown_factor = format_rounded_factor(factor)
        yield f"Only the expected factor of {shown_factor} holds: {shortfall}."


def proof(problem: Problem, state: StreamingState) -> Proof:
    """Return the prices of the least bound, and what that bound rests on."""
    duals = _best_duals(state)
    return Proof(duals, "passes" if duals is None else _basis_of_bound(problem, state, duals))


def _best_duals(state: StreamingState) -> DualSolution | None:
    """Return the prices of the least bound, which on a small table may be gains over all rows."""
    all_rows = state.all_rows
    if state.duals and all_rows and all_rows.given is not None:
        return min(state.duals, all_rows, key=lambda duals: duals.bound)
    return state.duals


def _basis_of_bound(problem: Problem, state: StreamingState, duals: DualSolution) -> str:
    """Return what the state's bound rests on: "prices", "oracle", "all rows" or "passes"."""
    objective = problem.objective
    has_choice = problem.facts.k > len(problem.facts.included)
    round_down = np.floor if objective.integral else float
    price_bound = round_down(min(duals.bound, objective.ceiling))
    if has_choice and state.bound < price_bound:
        if state.all_rows and state.bound >= round_down(state.all_rows.bound):
            return "all rows"
        return "passes"  # their thresholds, or the scans of a release that kept no prices
    kept_matroid = (
        None
        if duals.kept_matroid_index is None
        else problem.matchoid.matroids[duals.kept_matroid_index]
    )
    uses_oracle = problem.request.matroid and kept_matroid and not kept_matroid.limits
    return "oracle" if uses_oracle else "prices"
