"""When the streaming solver's passes end, and when more refinement would be wasted.

Three numbers are compared: the incumbent's value, the bound that the scans have proven, and the
*pool bound*, which the same multipliers give on the pool alone. A scan's bound is never below the
pool bound, and the distance between the two measures how much the pool lacks.
"""

import math

from submod_core.model.bound import certified_ratio
from submod_core.model.problem import Problem
from submod_core.solvers.common.schedule import passes_for, threshold
from submod_core.solvers.common.state import PassRecord
from submod_core.solvers.common.stopping import (
    DEFAULT_PASSES,
    PATIENCE,
    awaits_finish,
    has_stalled,
    is_finish_due,
    is_good_enough,
    is_small_table,
    negligible_progress,
    reaches_target,
)

from .state import StreamingState

# A scan's bound exceeds the pool bound of the whole table by less than this share, for rounding.
SCAN_ALLOWANCE = 1e-6


def proven_factor(problem: Problem, after: StreamingState | PassRecord) -> float:
    """Return the factor that the thresholds alone have proven for a monotone f, or infinity."""
    if after.bound <= after.value:
        return 1.0
    gain = after.value - problem.included_value
    highest_possible_gain = after.paper_bound - problem.included_value
    return max(highest_possible_gain / gain, 1.0) if gain > 0 else math.inf


def max_passes(problem: Problem) -> int:
    """Return the number of passes after which the run ends in any case."""
    request = problem.request
    if request.passes is not None:
        return request.passes
    if request.epsilon is None:
        return DEFAULT_PASSES
    needed = passes_for(problem.matchoid.p, request.epsilon)
    return max(needed, DEFAULT_PASSES) if request.refine else needed


def early_stop(problem: Problem, state: StreamingState, is_last: bool) -> str | None:
    """Return "target", "epsilon" or "stalled" if the run should end after this pass."""
    request = problem.request
    meets_target = reaches_target(problem, state.value, state.bound)
    if request.refine and meets_target:
        is_pool_whole = len(state.pool) == problem.facts.usable
        if _is_known_maximal(problem, state) or is_pool_whole or is_last:
            return "target"

    if request.epsilon is not None:
        p = problem.matchoid.p
        if problem.objective.monotone:
            factor = proven_factor(problem, state)
        else:
            factor = threshold(p, len(state.history)).gamma
        return "epsilon" if factor <= p + 1 + request.epsilon else None

    if meets_target or not request.refine or awaits_finish(problem, state):
        return None
    if not problem.objective.is_submodular:  # there is no bound, so only the value can improve
        values = [record.value for record in state.history[-2:]]
        return "stalled" if len(values) == 2 and values[1] <= values[0] else None
    if _is_solved(problem, state):
        has_scanned_prices = state.bound - state.pool_bound <= SCAN_ALLOWANCE * abs(state.value)
        if has_scanned_prices:
            return "stalled"
    # Prices fitted to a pool may never converge on the table, so a stall also ends the run.
    if has_stalled(problem, state, PATIENCE) or _has_converged(problem, state, state.bound):
        return "stalled"
    return None


def _is_solved(problem: Problem, state: StreamingState) -> bool:
    """Return whether the finish has left nothing to gain, for either the value or the prices."""
    # Its relaxation lacks the cliques of --min-distance, so refinement can still lower that bound.
    has_exact_prices = not problem.matchoid.spacing
    return has_exact_prices and is_good_enough(problem, state.value, state.searched_bound)


def needs_early_finish(problem: Problem, state: StreamingState) -> bool:
    """Return whether to finish after a scan at once, in place of more refinement."""
    is_pool_whole = len(state.pool) == problem.facts.usable
    return is_pool_whole and is_small_table(problem) and is_finish_due(problem, state)


def needs_finish(problem: Problem, state: StreamingState) -> bool:
    """Return whether the run would end after this pass, with a gap that the finish might close.

    --passes plays no part, so that a run that goes on later ends as if it had never stopped.
    """
    is_late = len(state.history) >= DEFAULT_PASSES
    is_ending = is_late or early_stop(problem, state, is_last=False) is not None
    return (is_ending and is_finish_due(problem, state)) or awaits_finish(problem, state)


def _is_known_maximal(problem: Problem, state: StreamingState) -> bool:
    """Return whether no further scan is needed to look for rows that fit beside the incumbent.

    With p > 1, a swap may free a place that only a row outside the pool can fill.
    """
    return (
        (problem.matchoid.p == 1 and not problem.matchoid.spacing)
        or state.maximal
        or len(state.incumbent) == problem.facts.k
        or not problem.objective.monotone
    )


def _has_converged(problem: Problem, state: StreamingState, bound: float) -> bool:
    """Return whether the next pass can be expected to make only negligible progress.

    The estimate is the last pass's gain in value, plus the most that a scan can lower the bound.
    """
    negligible = negligible_progress(problem, state.value, bound)
    if len(state.history) < 2:
        # No gain is known yet. So require a thorough round, one that was planned as the last.
        is_last_round = problem.has_few_rounds or _would_repeat_round(problem, state)
        is_thorough = is_last_round and not state.is_rough
        return is_thorough and bound - state.pool_bound <= negligible

    progress = state.value - state.history[-2].value + max(bound - state.pool_bound, 0)
    if problem.has_expensive_scans and not reaches_target(problem, state.value, state.pool_bound):
        # No scan can reach the target, so being close to it does not justify another scan.
        return bool(progress <= (1 - problem.request.target) * abs(state.value) / 5)
    return progress <= negligible


def _would_repeat_round(problem: Problem, state: StreamingState) -> bool:
    """Return whether another round would only fit the same multipliers on the same pool."""
    has_one_matroid = problem.matchoid.p == 1 and problem.matchoid.has_only_matroids
    is_pool_whole = len(state.pool) == problem.facts.usable
    return has_one_matroid and is_pool_whole and not problem.objective.resumes_fit


def needs_refinement(problem: Problem, state: StreamingState, bound: float) -> bool:
    """Return whether to refine after a scan that proved `bound`, but found no better selection."""
    pool_lacks_little = bound - state.pool_bound <= (bound - state.value) / 20
    is_pool_whole = len(state.pool) == problem.facts.usable
    is_pool_final = is_pool_whole or (problem.has_expensive_scans and pool_lacks_little)
    if (is_pool_final and reaches_target(problem, state.value, bound)) or _is_solved(
        problem, state
    ):
        return False
    return not _has_converged(problem, state, bound)


def needs_second_round(
    problem: Problem, before: StreamingState, after: StreamingState, bound: float
) -> bool:
    """Return whether to refine once more before the next scan.

    That pays if scans are expensive, and the round from `before` to `after` has gained so much that
    its prices were fitted to a clearly worse selection.
    """
    return (
        problem.has_expensive_scans
        and not reaches_target(problem, after.value, bound)
        and after.value - before.value > (after.pool_bound - after.value) / 20
    )


def pool_is_poor(problem: Problem, state: StreamingState, bound: float) -> bool:
    """Return whether the pool lacks so many good rows that fine-tuning on it would be wasted."""
    is_last = len(state.history) + 1 >= max_passes(problem)
    pool_lacks_much = bound - state.pool_bound > 3 * (state.pool_bound - state.value)
    is_far_from_target = certified_ratio(state.value, bound) < 0.9 * problem.request.target
    return pool_lacks_much and not is_last and is_far_from_target
