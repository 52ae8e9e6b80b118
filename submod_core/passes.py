"""From state to state: how a run opens, how a pass closes, and when to stop."""

import math
from collections.abc import Sequence
from dataclasses import replace

from .bound import checked
from .errors import InputError
from .guesses import open_lanes, still_possible
from .local_search import LanePass, Progress
from .problem import Problem
from .refinement.refine import complete, refine
from .request import NO_LIMIT
from .rows import Rows
from .scan import Harvest
from .schedule import Threshold, bound_after_pass, threshold
from .state import Lane, PassRecord, State
from .stopping import needs_refinement, pool_is_raw

_MOST_REHEARSALS = 4


def open_run(problem: Problem, sample: Rows) -> State:
    """The state before the first pass."""
    objective, request, included = problem.objective, problem.request, problem.included
    if not problem.matchoid.is_independent(included):
        raise InputError("The rows of --include break the limits, or leave no room for --at-least.")
    if objective.monotone and request.is_unlimited:
        raise InputError(NO_LIMIT)
    state = State(
        best=included,
        value=problem.base,
        bound=math.inf,
        lanes=None,
        multipliers=objective.multipliers(included),
        tolls={},
        pool=included,
        paper_bound=math.inf,
    )
    if request.refine or problem.matchoid.has_lower:
        sample = objective.prepare(sample)
        refined = refine(problem, sample, [], None, 0, rough=len(sample) < problem.facts.usable)
        state = replace(
            state, best=refined.best, value=objective.value(refined.best), pool=refined.best
        )
        if request.refine:
            state = replace(state, **vars(refined))
    if objective.monotone:
        start = (
            _weathered(problem, lane_from(problem, state.best), sample)
            if request.refine
            else Lane(included)
        )
        state = replace(state, lanes=[start])
    return state


def lane_from(problem: Problem, selection: Rows) -> Lane:
    """Any order will do, but that included rows come first: f is the gain over them."""
    return Lane(Rows.concat([problem.included, selection.take(~selection.among(problem.included))]))


def _weathered(problem: Problem, lane: Lane, sample: Rows) -> Lane:
    """A start that rejects the whole sample, and so nearly the whole table."""
    for _ in range(_MOST_REHEARSALS):
        rehearsal = LanePass(problem, lane, threshold(problem.matchoid.p, 1))
        end = rehearsal.work_off(rehearsal.start(), [sample.take(~sample.among(lane.solution))])
        if not end.accepted:
            break
        lane = Lane(end.solution)
    return lane


def next_threshold(problem: Problem, state: State) -> Threshold:
    return threshold(problem.matchoid.p, len(state.history) + 1)


def lane_passes(problem: Problem, state: State, threshold: Threshold) -> list[LanePass]:
    return [LanePass(problem, lane, threshold) for lane in state.lanes or []]


def close_pass(problem: Problem, state: State, ends: Sequence[Progress], harvest: Harvest) -> State:
    """The state after a scan, given where each lane ended. The caller adds the time."""
    if harvest.rows != problem.facts.rows:
        raise InputError(
            f"The input changed: it had {problem.facts.rows:,} rows, and now has {harvest.rows:,}."
        )
    objective = problem.objective
    paper_bound = state.paper_bound
    if objective.monotone:
        paper_bound = min(paper_bound, _paper_bound(problem, state, ends[0].solution))
    bound = min(state.bound, harvest.bound(), paper_bound)
    if problem.facts.k == len(problem.included):  # there is nothing to choose
        bound = problem.base
    elif objective.integral:
        bound = math.floor(bound)
    after = _with_best(problem, state, ends, harvest, bound)
    after = replace(after, bound=checked(problem, after.value, bound), paper_bound=paper_bound)
    low, high = after.value - problem.base, after.bound - problem.base
    if state.lanes is None:
        single = harvest.best_single_gain()
        lanes = (
            open_lanes(problem, max(low, single), min(high, problem.facts.k * single))
            if single
            else []
        )
        return replace(after, lanes=lanes)
    lanes = [
        replace(lane, solution=end.solution) for lane, end in zip(state.lanes, ends, strict=True)
    ]
    if not objective.monotone:
        lanes = still_possible(lanes, low, high)
    elif problem.request.refine and (
        problem.completes or after.value >= objective.value(ends[0].solution)
    ):
        lanes = [lane_from(problem, after.best)]
    survivors, accepted = sum(end.survivors for end in ends), sum(end.accepted for end in ends)
    record = PassRecord(after.value, after.bound, survivors, accepted, 0.0)
    maximal = len(after.best) == len(state.best) and bool(after.best.among(state.best).all())
    return replace(after, lanes=lanes, maximal=maximal, history=[*state.history, record])


def timed(state: State, seconds: float) -> State:
    """The state, with the time of the pass that led to it."""
    if not state.history:
        return state
    return replace(
        state, history=[*state.history[:-1], replace(state.history[-1], seconds=seconds)]
    )


def _paper_bound(problem: Problem, state: State, solution: Rows) -> float:
    assert state.lanes
    objective, base, p = problem.objective, problem.base, problem.matchoid.p
    beta = next_threshold(problem, state).beta
    before, after = objective.value(state.lanes[0].solution), objective.value(solution)
    error = objective.rounding * (
        objective.magnitude(problem.included) + objective.magnitude(solution)
    )
    return base + bound_after_pass(p, beta, before - base - error, after - base + error)


def _with_best(
    problem: Problem, state: State, ends: Sequence[Progress], harvest: Harvest, bound: float
) -> State:
    objective = problem.objective
    found = [end.solution for end in ends] + [end.buffer for end in ends if len(end.buffer)]
    found = [complete(problem, rows, state.best) for rows in found]
    if problem.request.refine:
        is_news = any(objective.value(rows) > state.value for rows in found)
        if not (is_news or needs_refinement(problem, state, bound)):
            return state
        pool = Rows.union([state.best, *found, state.pool, *harvest.promising(problem.pool_size)])
        refined = refine(
            problem,
            pool,
            [state.best, *found],
            state.multipliers,
            len(state.history) + 1,
            rough=pool_is_raw(problem, state, bound),
        )
        value = objective.value(refined.best)
        return replace(state, **vars(refined), value=value)
    feasible = [rows for rows in found if problem.matchoid.is_feasible(rows)]
    # Without refinement, the survey's selection stands only until the passes have one.
    earlier = (
        [state.best] if state.history or not feasible or not problem.matchoid.has_lower else []
    )
    best = max(feasible + earlier, key=objective.value)
    return replace(
        state, best=best, value=objective.value(best), multipliers=objective.multipliers(best)
    )
