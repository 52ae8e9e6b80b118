"""The streaming solver's state before its first pass.

An empty solution rejects no row, so a first pass from it would send the whole table to one worker.
The solver therefore refines an initial solution on the survey's sample. In three cases further
scans come first:

- With very many reference rows, a cheaper problem is solved first, in `from_sample.py`.
- In facility location on a large table, one scan collects *seeds*: the rows nearest to k-means
  centroids, which make a far better pool than a random sample.
- If the sample cannot meet the lower quotas, scans look for rows that can.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.block import Block
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.model.objectives import declaration_of
from submod_core.model.problem import Problem
from submod_core.model.sampling.seeds import Seeds
from submod_core.solvers.common.scans import InitialScan
from submod_core.solvers.common.schedule import threshold
from submod_core.solvers.common.state import SearchState
from submod_core.solvers.refinement.feasibility import check_constraints, find_feasible
from submod_core.solvers.refinement.plain_greedy import plain_greedy, takes_plain_greedy
from submod_core.solvers.refinement.refine import NoIncumbent, refine, refine_without_prices
from submod_core.solvers.refinement.starting import add_previous_rows, start_or_scan

from .all_rows import bound_of_small_table
from .from_sample import SampledClientsScan
from .local_search import LocalSearchPass
from .passes import search_from
from .state import StreamingState

# The usual number of seeds near each centroid. More give a better start, but a slower first round.
_SEEDS_PER_CELL = 12
# The maximum number of passes over the sample. Each reduces the survivors of the first real pass.
_MAX_SAMPLE_PASSES = 4
# Few rows beat a solution from seeds, so those passes then need only this many rows of the sample.
_SAMPLE_ROWS_AFTER_SEEDS = 1_024


def initial_state(problem: Problem, sample: Rows) -> StreamingState | InitialScan:
    """Return the state before the first pass, or the scan that must come before that."""
    check_constraints(problem)
    if takes_plain_greedy(problem):
        return _greedy_state(problem, sample)
    if problem.sampled_problem:
        return SampledClientsScan(sample.none(), initial_state(problem.sampled_problem, sample))
    if problem.facts.k and problem.takes_seeds:
        return _SeedScan(sample, problem.objective.seed_cells())
    return _state_or_feasibility_scan(problem, sample, None)


def _greedy_state(problem: Problem, table: Rows) -> StreamingState:
    """Return a state with greedy's selection, from which a later run with passes can go on."""
    objective = problem.objective
    incumbent = plain_greedy(problem, objective.prepare(table))
    return StreamingState(
        incumbent=incumbent,
        value=objective.value(incumbent),
        bound=math.inf,
        searches=[SearchState(incumbent)] if objective.monotone else None,
        multipliers=objective.multipliers(incumbent),
        constraint_duals={},
        pool=incumbent,
        is_rough=True,
        # Greedy has taken the rows of --include first, whatever their gains.
        greedy_order=None if problem.request.include else incumbent.keys,
    )


@dataclass(frozen=True, eq=False)
class _SeedScan(InitialScan):
    """The scan that collects the seeds.

    Attributes:
        nearest_centroids: Maps features to each row's nearest centroid and its distance from it.
    """

    nearest_centroids: Callable[[Floats], tuple[Ints, Floats]]

    def scan(self, problem: Problem) -> tuple[Seeds, Callable[[Block], int]]:
        k = problem.facts.k
        per_cell = max(min(_SEEDS_PER_CELL, problem.pool_size // k), problem.pool_size // (4 * k))
        # There are up to k centroids, and up to k far rows that each have a cell of their own.
        seeds = Seeds(2 * k, per_cell)

        def add_block(block: Block) -> int:
            rows = problem.encoder(block)[0]
            cells, distances = self.nearest_centroids(rows["features"])
            seeds.offer(rows, cells, distances)
            return len(block)

        return seeds, add_block

    def after(self, problem: Problem, gathered: Seeds) -> StreamingState | InitialScan:
        return _state_or_feasibility_scan(problem, self.sample, gathered.rows())


def _state_or_feasibility_scan(
    problem: Problem, sample: Rows, seeds: tuple[Rows, Rows] | None
) -> StreamingState | InitialScan:
    """Return the first state, or a scan if the rows at hand cannot meet the lower quotas.

    `seeds` is None, or a pair: all seed rows, and the nearest one to each centroid.
    """
    try:
        if seeds is None:
            return _build_state(problem, sample, starts=[])
        all_seeds, nearest_seeds = seeds
        # Seeds ignore all constraints but k, and may be too few where rows repeat.
        are_enough = problem.request.has_only_k and len(all_seeds) >= 2 * problem.facts.k
        seed_pool = Rows.union([all_seeds, problem.facts.included if are_enough else sample])
        return _build_state(problem, sample, [nearest_seeds], seed_pool)
    except NoIncumbent:
        return start_or_scan(problem, sample, find_feasible(problem, sample), _state_from_feasible)


def _state_from_feasible(problem: Problem, sample: Rows, feasible: Rows) -> StreamingState:
    return _build_state(problem, sample, [feasible])


def _build_state(
    problem: Problem, sample: Rows, starts: list[Rows], seed_pool: Rows | None = None
) -> StreamingState:
    """Return the first state, with an incumbent and the solution that the first pass starts from.

    Args:
        problem: The objective and the constraints.
        sample: The survey's sample.
        starts: At most one selection: from the seeds, or else one that meets the lower quotas.
        seed_pool: The pool to refine on in place of the sample, if there are seeds.

    Raises:
        NoIncumbent: If no feasible selection was found.
    """
    objective = problem.objective
    included = problem.included
    if problem.facts.previous_rows:
        starts, seed_pool = _apply_warm_start(problem, sample, starts, seed_pool)
    state = StreamingState(
        incumbent=included,
        value=problem.included_value,
        bound=math.inf,
        searches=None,
        multipliers=objective.multipliers(included),
        constraint_duals={},
        pool=included,
    )

    if problem.request.refine or problem.matchoid.has_lower:
        sample = objective.prepare(sample)
        state = _refine_first(problem, state, sample, starts, seed_pool)
    elif objective.needs_a_row and not len(included):
        # Keep one row as the answer for the case that no row has a positive gain.
        sample = objective.prepare(sample)
        allowed = sample.take(problem.matchoid.can_join(sample, included))
        state = replace(state, pool=allowed.between(0, 1))

    state = replace(state, all_rows=bound_of_small_table(problem, sample, state))
    if not objective.monotone:  # its searches start after a scan has bracketed the optimum
        return state
    search = _first_search(problem, state.incumbent, sample, has_seeds=seed_pool is not None)
    return replace(state, searches=[search])


def _apply_warm_start(
    problem: Problem, sample: Rows, starts: list[Rows], seed_pool: Rows | None
) -> tuple[list[Rows], Rows | None]:
    """Return the starts and the seed pool for a run that starts from a previous selection."""
    previous = sample.take(sample[IS_PREVIOUS])
    if seed_pool is None and starts:  # that start meets the lower quotas, so its rows must stay
        return [add_previous_rows(problem, sample, starts[0])], None
    if seed_pool:
        seed_pool = Rows.union([seed_pool, previous, *starts])
    return [previous], seed_pool


def _refine_first(
    problem: Problem,
    state: StreamingState,
    sample: Rows,
    starts: list[Rows],
    seed_pool: Rows | None,
) -> StreamingState:
    """Return the state after the first round of refinement, on the seeds or else on the sample."""
    if seed_pool is not None and problem.request.passes == 0:
        refined = refine_without_prices(problem, seed_pool, starts[0])
    else:
        pool = sample if seed_pool is None else seed_pool
        is_rough = _is_first_round_rough(problem, sample)
        refined = refine(problem, pool, starts, multipliers=None, pass_number=0, is_rough=is_rough)

    value = problem.objective.value(refined.incumbent)
    if problem.request.refine:
        return replace(state, **vars(refined), value=value)
    # Without refinement, the round has served only to meet the lower quotas.
    return replace(state, incumbent=refined.incumbent, value=value, pool=refined.incumbent)


def _is_first_round_rough(problem: Problem, sample: Rows) -> bool:
    """Return whether the first round should leave fine-tuning to the rounds after a scan."""
    request = problem.request
    # A large sample that has the best single rows may lack no row that matters.
    has_best_singles = not any(declaration_of(term).uses_facts for term in request.terms)
    is_only_round = request.passes == 0 or (has_best_singles and problem.has_expensive_refinement)
    return len(sample) < problem.facts.usable and not is_only_round


def _first_search(problem: Problem, incumbent: Rows, sample: Rows, has_seeds: bool) -> SearchState:
    """Return the solution from which the first pass starts, for a monotone objective."""
    if not problem.request.refine:
        return SearchState(problem.included)
    search = search_from(problem, incumbent)
    # Under one matroid, a pass accepts only swaps that local search has already tried on its pool.
    is_stable = problem.matchoid.is_one_matroid and len(sample) == problem.facts.usable
    if problem.request.passes == 0 or is_stable:
        return search
    stride = math.ceil(len(sample) / _SAMPLE_ROWS_AFTER_SEEDS) if has_seeds else 1
    return _stabilise_on_sample(problem, search, sample.take(np.arange(0, len(sample), stride)))


def _stabilise_on_sample(problem: Problem, search: SearchState, sample: Rows) -> SearchState:
    """Run passes over the sample until one accepts no row, and return the search after them.

    A solution that rejects all m rows of a random sample rejects all but about 1/m of the table, so
    few rows survive the first screen.
    """
    for _ in range(_MAX_SAMPLE_PASSES):
        sample_pass = LocalSearchPass(problem, search, threshold(problem.matchoid.p, 1))
        arriving = sample.take(~sample.is_in(search.solution))
        progress = sample_pass.process(sample_pass.start(), [arriving])
        if not progress.accepted:
            break
        search = SearchState(progress.solution)
    return search
