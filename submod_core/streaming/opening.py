"""The state before the first pass. If the sample cannot meet the lower quotas, scans come first."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ..blocks.block import Block
from ..blocks.rows import Rows
from ..errors import InputError
from ..problem.problem import Problem
from ..refinement.feasibility import KindSample, Tracked, feasible_rows
from ..refinement.refine import NoIncumbent, refine
from ..request.limits import NO_LIMIT
from .local_search import LocalSearchPass
from .passes import search_from
from .schedule import threshold
from .state import SearchState, State
from .until import open_until

_MOST_SAMPLE_PASSES = 4


@dataclass(frozen=True, eq=False)
class Unopened:
    """A run that has no feasible selection yet, and needs a scan for rows that make one."""

    sample: Rows
    tracked: Tracked

    def scan(self, problem: Problem) -> tuple[KindSample, Callable[[Block], int]]:
        """What the scan gathers, and the function that adds a block and counts its rows."""
        kinds = KindSample(problem, self.tracked)

        def add(block: Block) -> int:
            kinds.offer(problem, problem.encoder(block)[0])
            return len(block)

        return kinds, add

    def after(self, problem: Problem, kinds: KindSample) -> "State | Unopened":
        return _from_found(problem, self.sample, kinds.conclude(problem, problem.facts.included))


def check_limits(problem: Problem) -> None:
    if not problem.matchoid.is_independent(problem.included):
        lower = "--balance" if problem.request.balance else "--at-least"
        raise InputError(f"The rows of --include break the limits, or leave no room for {lower}.")
    if problem.objective.monotone and problem.request.is_unlimited:
        raise InputError(NO_LIMIT)


def open_run(problem: Problem, sample: Rows) -> State | Unopened:
    check_limits(problem)
    if problem.request.until:
        start = (
            feasible_rows(problem, sample) if problem.matchoid.has_lower else problem.facts.included
        )
        return _from_found(problem, sample, start)
    try:
        return _first_state(problem, sample, [])
    except NoIncumbent:
        return _from_found(problem, sample, feasible_rows(problem, sample))


def _from_found(problem: Problem, sample: Rows, found: Rows | Tracked) -> State | Unopened:
    if isinstance(found, Tracked):
        return Unopened(sample, found)
    sample, prepare = Rows.union([sample, found]), problem.objective.prepare
    if problem.request.until:
        return open_until(problem, prepare(sample), prepare(found))
    return _first_state(problem, sample, [found])


def _first_state(problem: Problem, sample: Rows, starts: list[Rows]) -> State:
    objective, request, included = problem.objective, problem.request, problem.included
    state = State(
        incumbent=included,
        value=problem.base,
        bound=math.inf,
        searches=None,
        multipliers=objective.multipliers(included),
        limit_duals={},
        pool=included,
        paper_bound=math.inf,
    )
    if request.refine or problem.matchoid.has_lower:
        sample = objective.prepare(sample)
        refined = refine(problem, sample, starts, None, 0, rough=len(sample) < problem.facts.usable)
        state = replace(
            state,
            incumbent=refined.incumbent,
            value=objective.value(refined.incumbent),
            pool=refined.incumbent,
        )
        if request.refine:
            state = replace(state, **vars(refined))
    if objective.monotone:
        start = (
            _stable_on_sample(problem, search_from(problem, state.incumbent), sample)
            if request.refine
            else SearchState(included)
        )
        state = replace(state, searches=[start])
    return state


def _stable_on_sample(problem: Problem, search: SearchState, sample: Rows) -> SearchState:
    """The search after passes over the sample, until one accepts no row.

    A solution that rejects all m rows of a random sample rejects all but about 1/m of the table, so
    few rows survive the first screen.
    """
    for _ in range(_MOST_SAMPLE_PASSES):
        sample_pass = LocalSearchPass(problem, search, threshold(problem.matchoid.p, 1))
        end = sample_pass.process(
            sample_pass.start(), [sample.take(~sample.among(search.solution))]
        )
        if not end.accepted:
            break
        search = SearchState(end.solution)
    return search
