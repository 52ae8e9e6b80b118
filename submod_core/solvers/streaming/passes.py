"""MultipassLocalSearch, the outer loop of the paper's Algorithms 1 and 3, one pass at a time.

Pass i starts from the previous solution, and uses the threshold βᵢ of `common/schedule.py`. The
caller, in memory or on Beam, takes these steps:

1. `begin_pass` processes the *leading sample*, a random sample that arrives before all other rows.
2. A `StreamingScan` screens all other rows, and `LocalSearchPass` takes the survivors.
3. `close_pass` works out what the pass has proven, and refines the selection.

A scan that accepts no row also finds ρ, the largest β with which any row would have passed. A later
pass from the same solution with a β above ρ is *idle*: it is known to change nothing. If
`is_next_pass_idle` says so, `record_idle_pass` stands in for all three steps.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from submod_core.base.rows.rows import Rows
from submod_core.model.bound import certified_ratio, check_bound, without_quota_duals
from submod_core.model.problem import Problem
from submod_core.solvers.common.schedule import Threshold, bound_after_pass, threshold
from submod_core.solvers.common.state import DualSolution, PassRecord, SearchState
from submod_core.solvers.refinement.refine import refine
from submod_core.solvers.refinement.simultaneous import simultaneous_greedys
from submod_core.solvers.refinement.starting import extend_to_lower_quotas

from .finishing import finish_state
from .guesses import searches_for_guesses, still_possible
from .local_search import LocalSearchPass, Progress
from .scan import ScanSummary
from .state import StreamingState
from .stopping import (
    needs_early_finish,
    needs_finish,
    needs_refinement,
    needs_second_round,
    pool_is_poor,
)

# From this k on, one round of refinement takes longer than a whole pass.
_LARGE_K = 10_000


def search_from(problem: Problem, selection: Rows) -> SearchState:
    """Return a search that starts from a selection, with any included rows first."""
    others = selection.take(~selection.is_in(problem.included))
    return SearchState(Rows.concat([problem.included, others]))


def next_threshold(problem: Problem, state: StreamingState) -> Threshold:
    """Return the threshold of the pass that follows a state."""
    return threshold(problem.matchoid.p, len(state.history) + 1)


def search_passes(
    problem: Problem, state: StreamingState, threshold: Threshold
) -> list[LocalSearchPass]:
    """Return the next pass of each search: one, or one for each guess of the optimum."""
    return [LocalSearchPass(problem, search, threshold) for search in state.searches or []]


def begin_pass(problem: Problem, state: StreamingState, threshold: Threshold) -> list[Progress]:
    """Return each search after the leading sample has arrived, or none if there is no sample.

    An empty or poor solution rejects few rows, so its screen would send the table to one worker.
    The solution that a random sample leaves rejects most of them.
    """
    sample = problem.leading_sample
    if sample is None:
        return []
    starts = []
    for search_pass in search_passes(problem, state, threshold):
        arriving = sample.take(~sample.is_in(search_pass.search.solution))
        starts.append(search_pass.receive(search_pass.start(), arriving))
    return starts


def close_pass(
    problem: Problem,
    state: StreamingState,
    final_progress: Sequence[Progress],
    summary: ScanSummary,
) -> StreamingState:
    """Return the state after a scan. The caller adds the time that it took.

    Args:
        problem: The objective and the constraints.
        state: The state before the scan.
        final_progress: Each search after `LocalSearchPass.finish`.
        summary: What the scan gathered of all rows.
    """
    accepted = sum(progress.accepted for progress in final_progress)
    # ρ was computed for the pass's initial solution, so it is valid only if no row was accepted.
    idle_above = math.inf if accepted else summary.largest_passing_beta
    after = _with_bounds(problem, state, final_progress, summary, idle_above)
    bound = after.bound
    after = _with_incumbent(problem, after, final_progress, summary)
    after = replace(after, bound=check_bound(problem, after.size, after.value, bound))
    if state.searches is None:  # this scan only prepared the passes, and does not count as one
        return _with_first_guesses(problem, after, summary)

    closed = _with_pass_recorded(problem, state, after, final_progress, idle_above)
    if needs_finish(problem, closed):
        after = finish_state(problem, after)
        after = replace(after, bound=check_bound(problem, after.size, after.value, bound))
        return _with_pass_recorded(problem, state, after, final_progress, idle_above)
    return closed


def _with_pass_recorded(
    problem: Problem,
    state: StreamingState,
    after: StreamingState,
    final_progress: Sequence[Progress],
    idle_above: float,
) -> StreamingState:
    """Return `after`, with the pass from `state` in its history, and ready for the next pass."""
    survivors = sum(progress.survivors for progress in final_progress)
    accepted = sum(progress.accepted for progress in final_progress)
    record = PassRecord(
        after.value, after.bound, survivors, accepted, seconds=0.0, paper_bound=after.paper_bound
    )
    after = replace(
        after,
        searches=_next_searches(problem, after, final_progress),
        maximal=_are_same_set(after.incumbent, state.incumbent),
        history=[*state.history, record],
    )
    return replace(after, idle_above=idle_above if _repeats(problem, state, after) else math.inf)


def is_next_pass_idle(problem: Problem, state: StreamingState) -> bool:
    """Return whether the next pass is known to accept no row and to change nothing."""
    if next_threshold(problem, state).beta <= state.idle_above:
        return False
    return not (problem.request.refine and needs_refinement(problem, state, state.bound))


def record_idle_pass(state: StreamingState) -> StreamingState:
    """Return the state after an idle pass, for which no row needs to be read."""
    record = replace(state.history[-1], survivors=0, accepted=0, seconds=0.0, scanned=False)
    return replace(state, history=[*state.history, record])


def _repeats(problem: Problem, before: StreamingState, after: StreamingState) -> bool:
    """Return whether the next scan would start from the same solutions and prices as the last."""
    keys_before = {search.guess: search.solution.keys for search in before.searches or []}
    has_same_searches = all(
        np.array_equal(search.solution.keys, keys_before[search.guess])
        for search in after.searches or []
    )
    was_refined = problem.request.refine and after.multipliers is not before.multipliers
    return has_same_searches and after.maximal and not was_refined


def _are_same_set(first: Rows, second: Rows) -> bool:
    return len(first) == len(second) and bool(first.is_in(second).all())


def _with_bounds(
    problem: Problem,
    state: StreamingState,
    final_progress: Sequence[Progress],
    summary: ScanSummary,
    idle_above: float,
) -> StreamingState:
    """Return the state with all that the scan has proven about the optimum."""
    objective = problem.objective
    paper_bound = state.paper_bound
    if objective.monotone and problem.has_guarantee:
        assert state.searches
        beta = next_threshold(problem, state).beta
        first = state.searches[0].solution
        last = final_progress[0].solution
        paper_bound = min(paper_bound, bound_from_threshold(problem, beta, first, last, idle_above))
    all_rows = state.all_rows
    if summary.all_rows:
        all_rows = DualSolution(summary.all_rows.bound(problem), None, {}, None)
    state = replace(_with_best_duals(state, summary), paper_bound=paper_bound, all_rows=all_rows)
    bound = min(state.bound, summary.bound(), paper_bound, all_rows.bound if all_rows else math.inf)
    if problem.facts.k == len(problem.included):  # there is nothing to choose
        # Where the value is minus a cost, that of the empty set is a constant without rounding.
        is_exact = not problem.facts.k and objective.wording.cost_offset is not None
        error = 0 if is_exact else objective.error(problem.included)
        bound = min(bound, problem.included_value + error)
    return replace(state, bound=math.floor(bound) if objective.integral else bound)


def _with_best_duals(state: StreamingState, summary: ScanSummary) -> StreamingState:
    """Return the state with the prices of the least bound so far, this scan's included."""
    name, bound = summary.least_bound()
    if state.duals and state.duals.bound <= bound:
        return state
    kept_index = summary.dual_bounds[name].kept_matroid_index
    if name.startswith("fitted"):
        constraint_duals = (
            state.constraint_duals
            if name == "fitted"
            else without_quota_duals(state.constraint_duals)
        )
        return replace(
            state, duals=DualSolution(bound, kept_index, constraint_duals, state.multipliers)
        )
    given = summary.anchor if name == "gains" else summary.anchor[:0]
    return replace(state, duals=DualSolution(bound, kept_index, {}, None, given))


def bound_from_threshold(
    problem: Problem, beta: float, first: Rows, last: Rows, idle_above: float = math.inf
) -> float:
    """Return the paper's bound on a monotone objective, after one pass with the threshold β.

    Args:
        problem: The objective and the constraints.
        beta: The threshold.
        first: The solution that the pass started from.
        last: The solution that it ended in.
        idle_above: The pass would have accepted no row with any β above this.
    """
    objective = problem.objective
    p = problem.matchoid.p
    error = sum(
        objective.error(rows) + objective.rounding * objective.magnitude(rows)
        for rows in (problem.included, last)
    )
    # The paper's f is the gain over the included rows.
    before = objective.value(first) - problem.included_value - error
    after = objective.value(last) - problem.included_value + error
    bound = bound_after_pass(p, beta, before, after)
    if idle_above < beta:
        # A pass with any β above ρ would have ended alike, so ρ may stand for β in p + pβ + 1.
        bound -= p * (beta - idle_above) * after
    return problem.included_value + bound


def _with_first_guesses(
    problem: Problem, state: StreamingState, summary: ScanSummary
) -> StreamingState:
    """Start the randomized algorithm, after the scan that has bracketed the optimum."""
    best_single_gain = summary.best_single_gain()
    if not best_single_gain:
        return replace(state, searches=[])
    low = max(state.value - problem.included_value, best_single_gain)
    high = min(state.bound - problem.included_value, problem.facts.k * best_single_gain)
    if problem.leading_sample is not None and not problem.request.refine:
        # Each guess has survivors of its own, and any known selection rules the low guesses out.
        pool = Rows.union([problem.included, *summary.promising(problem.pool_size)])
        known = simultaneous_greedys(problem, pool)
        if problem.matchoid.is_feasible(known):
            low = max(low, problem.objective.value(known) - problem.included_value)
    return replace(state, searches=searches_for_guesses(problem, low, high))


def _next_searches(
    problem: Problem, state: StreamingState, final_progress: Sequence[Progress]
) -> list[SearchState]:
    """Return where each search starts in the next pass. `state` has the new incumbent."""
    assert state.searches is not None
    searches = [
        replace(search, solution=progress.solution)
        for search, progress in zip(state.searches, final_progress, strict=True)
    ]
    if not problem.objective.monotone:
        return still_possible(
            searches, state.value - problem.included_value, state.bound - problem.included_value
        )
    # A monotone search may go on from any feasible set of no lower value.
    if problem.request.refine and (
        problem.can_always_meet_lower_quotas
        or state.value >= problem.objective.value(final_progress[0].solution)
    ):
        return [search_from(problem, state.incumbent)]
    return searches


def _with_incumbent(
    problem: Problem,
    state: StreamingState,
    final_progress: Sequence[Progress],
    summary: ScanSummary,
) -> StreamingState:
    """Return the state with the best selection that the pass and any refinement have found."""
    selections = [progress.solution for progress in final_progress]
    selections += [progress.buffer for progress in final_progress if len(progress.buffer)]
    selections = [extend_to_lower_quotas(problem, rows, state.incumbent) for rows in selections]
    if not problem.request.refine:
        return _with_best(problem, state, selections)
    if needs_early_finish(problem, state):
        before = state
        state = finish_state(problem, state)
        if state.multipliers is not before.multipliers:  # which a scan should see as they are
            return state
    is_better = any(problem.objective.value(rows) > state.value for rows in selections)
    if not (is_better or needs_refinement(problem, state, state.bound)):
        return state

    is_large = problem.facts.k >= _LARGE_K
    if is_large and certified_ratio(state.value, state.bound) >= problem.request.target:
        # A further gain is beyond the target, and not worth the time of another round.
        feasible = filter(problem.matchoid.is_feasible, [state.incumbent, *selections])
        best = max(feasible, key=problem.objective.value)
        return replace(state, incumbent=Rows.union([best]), value=problem.objective.value(best))

    is_rough = pool_is_poor(problem, state, state.bound)
    after = refine_state(problem, state, selections, summary.promising(problem.pool_size), is_rough)
    if not is_rough and needs_second_round(problem, state, after, state.bound):
        return refine_state(problem, after, [], [], is_rough=False)
    return after


def refine_state(
    problem: Problem,
    state: StreamingState,
    selections: list[Rows],
    promising: list[Rows],
    is_rough: bool,
) -> StreamingState:
    """Return the state after one round of refinement.

    Args:
        problem: The objective and the constraints.
        state: The state with the incumbent and the pool of the previous round.
        selections: Further selections to start from.
        promising: Rows to add to the pool.
        is_rough: Whether to skip the fine-tuning that a later round would make obsolete.
    """
    starts = [state.incumbent, *selections]
    pool = Rows.union([*starts, state.pool, *promising])
    best = refine(problem, pool, starts, state.multipliers, len(state.history) + 1, is_rough)
    return replace(state, **vars(best), value=problem.objective.value(best.incumbent))


def _with_best(problem: Problem, state: StreamingState, selections: list[Rows]) -> StreamingState:
    """Return the state with the best of these selections and its own, without refinement."""
    objective = problem.objective
    candidates = [rows for rows in selections if problem.matchoid.is_feasible(rows)]
    # The initial selection for the lower quotas counts only until a pass has found a feasible one.
    if state.history or not candidates or not problem.matchoid.has_lower:
        candidates.append(state.incumbent)
    best = max(candidates, key=objective.value)
    if objective.needs_a_row and objective.monotone and not len(best):
        best = state.pool  # the one row that the initial state has kept for this case
    return replace(
        state, incumbent=best, value=objective.value(best), multipliers=objective.multipliers(best)
    )
