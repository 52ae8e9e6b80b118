"""From state to state: how a pass begins and closes."""

import math
from collections.abc import Sequence
from dataclasses import replace

from ..errors import InputError
from ..kernels.arrays import no_ints
from ..problem.problem import Problem
from ..proof.bound import beside_matroids, checked
from ..proof.schedule import Threshold, bound_after_pass, threshold
from ..proof.state import DualSolution, PassRecord, SearchState, State
from ..proof.stopping import needs_refinement, needs_second_round, pool_is_poor
from ..refinement.refine import complete, refine
from ..rows.rows import Rows
from .guesses import open_searches, still_possible
from .local_search import LocalSearchPass, Progress
from .scan import Scan, ScanSummary
from .until import UntilScan, UntilSummary, close_until
from .worst_off import WorstOffScan, WorstOffSummary, close_worst_off


def search_from(problem: Problem, selection: Rows) -> SearchState:
    """A search that starts from this selection. Included rows come first, as f is the gain over
    them.
    """
    return SearchState(
        Rows.concat([problem.included, selection.take(~selection.among(problem.included))])
    )


def next_threshold(problem: Problem, state: State) -> Threshold:
    return threshold(problem.matchoid.p, len(state.history) + 1)


def scan_of(
    problem: Problem, state: State, threshold: Threshold
) -> Scan | UntilScan | WorstOffScan:
    if problem.request.needs.is_worst_off:
        return WorstOffScan(problem, state)
    return UntilScan(problem, state) if problem.request.until else Scan(problem, state, threshold)


def search_passes(problem: Problem, state: State, threshold: Threshold) -> list[LocalSearchPass]:
    return [LocalSearchPass(problem, search, threshold) for search in state.searches or []]


def close_pass(
    problem: Problem,
    state: State,
    ends: Sequence[Progress],
    summary: ScanSummary | UntilSummary | WorstOffSummary,
) -> State:
    """The state after a scan, given where each search ended. The caller adds the time."""
    if summary.rows != problem.facts.rows:
        raise InputError(
            f"The input changed: it had {problem.facts.rows:,} rows, and now has {summary.rows:,}."
        )
    if isinstance(summary, UntilSummary):
        return close_until(problem, state, summary)
    if isinstance(summary, WorstOffSummary):
        return close_worst_off(problem, state, summary)
    objective = problem.objective
    paper_bound = state.paper_bound
    if objective.monotone and problem.has_guarantee:
        paper_bound = min(paper_bound, _paper_bound(problem, state, ends[0].solution))
    bound = min(state.bound, summary.bound(), paper_bound)
    if problem.facts.k == len(problem.included):  # there is nothing to choose
        is_radius = not problem.facts.k and objective.wording.cost_offset is not None  # and exact
        bound = min(bound, problem.base + (0 if is_radius else objective.error(problem.included)))
    if objective.integral:
        bound = math.floor(bound)
    after = _with_incumbent(problem, with_best_duals(state, summary), ends, summary, bound)
    after = replace(
        after, bound=checked(problem, after.size, after.value, bound), paper_bound=paper_bound
    )
    low, high = after.value - problem.base, after.bound - problem.base
    if state.searches is None:
        single = summary.best_single_gain()
        searches = (
            open_searches(problem, max(low, single), min(high, problem.facts.k * single))
            if single
            else []
        )
        return replace(after, searches=searches)
    searches = [
        replace(search, solution=end.solution)
        for search, end in zip(state.searches, ends, strict=True)
    ]
    if not objective.monotone:
        searches = still_possible(searches, low, high)
    elif problem.request.refine and (
        problem.completes or after.value >= objective.value(ends[0].solution)
    ):
        searches = [search_from(problem, after.incumbent)]
    survivors, accepted = sum(end.survivors for end in ends), sum(end.accepted for end in ends)
    record = PassRecord(after.value, after.bound, survivors, accepted, 0.0)
    maximal = len(after.incumbent) == len(state.incumbent) and bool(
        after.incumbent.among(state.incumbent).all()
    )
    return replace(after, searches=searches, maximal=maximal, history=[*state.history, record])


def with_best_duals(state: State, summary: ScanSummary) -> State:
    """After a scan from this state: with the prices of the least bound so far."""
    name, bound = summary.least_bound()
    if state.duals and state.duals.bound <= bound:
        return state
    kept = summary.dual_bounds[name].kept
    if name.startswith("fitted"):
        limit_duals = state.limit_duals if name == "fitted" else beside_matroids(state.limit_duals)
        return replace(state, duals=DualSolution(bound, kept, limit_duals, state.multipliers))
    given = state.searches[0].solution.keys if state.searches and name == "gains" else no_ints()
    return replace(state, duals=DualSolution(bound, kept, {}, None, given))


def _paper_bound(problem: Problem, state: State, solution: Rows) -> float:
    assert state.searches
    objective, base, p = problem.objective, problem.base, problem.matchoid.p
    beta = next_threshold(problem, state).beta
    before, after = objective.value(state.searches[0].solution), objective.value(solution)
    error = sum(
        objective.error(rows) + objective.rounding * objective.magnitude(rows)
        for rows in (problem.included, solution)
    )
    return base + bound_after_pass(p, beta, before - base - error, after - base + error)


def _with_incumbent(
    problem: Problem, state: State, ends: Sequence[Progress], summary: ScanSummary, bound: float
) -> State:
    found = [end.solution for end in ends] + [end.buffer for end in ends if len(end.buffer)]
    found = [complete(problem, rows, state.incumbent) for rows in found]
    if not problem.request.refine:
        return _with_best(problem, state, found)
    is_better = any(problem.objective.value(rows) > state.value for rows in found)
    if not (is_better or needs_refinement(problem, state, bound)):
        return state
    promising, is_rough = summary.promising(problem.pool_size), pool_is_poor(problem, state, bound)
    after = refined(problem, state, found, promising, is_rough)
    if not is_rough and needs_second_round(problem, state, after, bound):
        return refined(problem, after, [], [], False)
    return after


def refined(
    problem: Problem, state: State, found: list[Rows], promising: list[Rows], is_rough: bool
) -> State:
    starts, number = [state.incumbent, *found], len(state.history) + 1
    pool = Rows.union([*starts, state.pool, *promising])
    best = refine(problem, pool, starts, state.multipliers, number, is_rough)
    return replace(state, **vars(best), value=problem.objective.value(best.incumbent))


def _with_best(problem: Problem, state: State, found: list[Rows]) -> State:
    objective = problem.objective
    feasible = [rows for rows in found if problem.matchoid.is_feasible(rows)]
    # Without refinement, the survey's selection stands only until the passes have one.
    earlier = (
        [state.incumbent] if state.history or not feasible or not problem.matchoid.has_lower else []
    )
    best = max(feasible + earlier, key=objective.value)
    if objective.needs_a_row and objective.monotone and not len(best):
        best = state.pool
    return replace(
        state, incumbent=best, value=objective.value(best), multipliers=objective.multipliers(best)
    )
