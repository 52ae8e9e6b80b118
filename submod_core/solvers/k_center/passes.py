"""The k-center solver's steps from one state to the next. A state's value is minus a radius.

Between two scans, a search on the pool gives a *trial*: a selection, and weights on some clients
that rule out a shorter radius. The scan in `scan.py` checks both on the whole table. `close_pass`
then keeps what has held, adds to the pool the rows on which the trial did worst, and searches
again. `solver.py` calls these functions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.model.constraints.matchoid import build_matchoid
from submod_core.model.objectives.common.objective import ROUNDING
from submod_core.model.problem import Problem
from submod_core.model.sampling.greedy_basis import SCORE, GreedyBasis
from submod_core.solvers.common import warm_start
from submod_core.solvers.common.scans import InitialScan
from submod_core.solvers.common.state import DualSolution, Measurement, PassRecord
from submod_core.solvers.common.stopping import reaches_target, recent_progress
from submod_core.solvers.refinement.starting import add_previous_rows

from .instance import PoolInstance
from .nets import limited_net
from .radius_search import Trial, search_radius
from .scan import (
    FARTHEST_FROM_GIVEN,
    FARTHEST_FROM_POOL,
    FARTHEST_FROM_TRIAL,
    KCenterSummary,
    radius_shares,
)
from .state import KCenterState, objective_of

# A pool that has grown to this many times its planned size is thinned by the same factor.
_MAX_POOL_GROWTH = 2
# A dense pool should have a row this near to every row of the table, as a share of the radius. Its
# selections and proofs then hold for the table, within about that share.
_POOL_SPACING = 0.01


def initial_state(problem: Problem, sample: Rows, feasible: Rows) -> KCenterState | InitialScan:
    """Return the first state, or a scan for allowed rows if the survey's sample has none.

    `feasible` is a feasible selection among the sample's rows, which may be empty.
    """
    if problem.request.at_most and not len(_allowed_rows(problem, sample)):
        return _ScanForAllowedRows(sample)
    return _state_from_sample(problem, sample, feasible)


class _ScanForAllowedRows(InitialScan):
    """A scan that samples the rows that may be selected, as quotas of 0 forbid all seen so far."""

    def scan(self, problem: Problem) -> tuple[GreedyBasis, Callable[[Block], int]]:
        allowed = GreedyBasis(problem.pool_size)

        def add(block: Block) -> int:
            rows = _allowed_rows(problem, problem.encoder(block)[0])
            allowed.offer(rows, uniform_hash(rows.keys, problem.request.seed))
            return len(block)

        return allowed, add

    def after(self, problem: Problem, gathered: GreedyBasis) -> KCenterState:
        pool = Rows.union([self.sample, gathered.best().without(SCORE)])
        return _state_from_sample(problem, pool, pool.none())


def _allowed_rows(problem: Problem, rows: Rows) -> Rows:
    """Return the rows that are a feasible selection by themselves, as far as upper limits go."""
    return rows.take(problem.matchoid.can_join(rows, rows.none()))


def _state_from_sample(problem: Problem, sample: Rows, feasible: Rows) -> KCenterState:
    """Return the first state, whose trial comes from a search on the sample."""
    start = add_previous_rows(problem, sample, feasible)
    if not (problem.facts.k and problem.matchoid.can_join(sample, sample.none()).any()):
        raise InputError(
            f"{problem.request.objective_name} needs a row, and the constraints allow none."
        )
    trial = _search_pool(problem, sample, start, previous=None, lower_bound=0.0, passes=0)
    return KCenterState(incumbent=start, value=-math.inf, bound=0.0, pool=sample, trial=trial)


def _search_pool(
    problem: Problem,
    pool: Rows,
    start: Rows,
    previous: Trial | None,
    lower_bound: float,
    passes: int,
) -> Trial:
    """Return the best selection of a pool, and weights that rule out a shorter radius.

    Args:
        problem: The objective and the constraints.
        pool: The candidates.
        start: A feasible selection among them.
        previous: What the previous search found, if there was one.
        lower_bound: No radius below this is tried.
        passes: The number of passes so far.
    """
    objective = objective_of(problem)
    facts = problem.facts
    matchoid = build_matchoid(problem.request, facts)
    clients = objective.clients(pool)

    # The first pool is a sample of the clients, and so has only its share of the outliers. Later
    # pools have been given the farthest clients, which include all outliers.
    is_sample = objective.serves_input and passes == 0 and len(pool) < facts.usable
    if is_sample:
        outliers = objective.outliers * len(pool) // facts.usable
    else:
        outliers = min(objective.outliers, len(clients) - 1)

    fixed = pool.positions(facts.included)
    starts = [pool.positions(start)]
    if previous and not (matchoid.has_lower or facts.previous_rows):
        starts.append(fixed)  # a fresh start, which knows all the clients that have joined

    random = np.random.default_rng([problem.request.seed, passes])
    distances = objective.client_distances
    instance = PoolInstance(distances, pool, clients, matchoid, fixed, outliers, random)
    target = problem.request.target
    return search_radius(instance, starts, previous, lower_bound, target, is_rough=is_sample)


def early_stop(problem: Problem, state: KCenterState) -> str | None:
    """Return "target" or "stalled" if the run should end after this pass, and otherwise None."""
    if reaches_target(problem, state.value, state.bound):
        return "target"
    # A pool that is the table gets no new rows, and so needs less patience.
    patience = 1 if len(state.pool) == problem.facts.usable else 2
    if len(state.history) <= patience:
        return None
    allowed_gap = (1 - problem.request.target) * abs(state.value)
    gap = state.bound - state.value
    return "stalled" if recent_progress(state, patience) <= max(allowed_gap / 2, gap / 12) else None


def close_pass(problem: Problem, state: KCenterState, summary: KCenterSummary) -> KCenterState:
    """Return the state after a scan. Unless the run ends here, it has a new pool and a new trial.

    Raises:
        ArithmeticError: If the bound is below the value, which would be a bug.
    """
    trial = state.trial
    after = _with_bound(problem, state, summary)
    if problem.facts.given is not None:
        given_value = _scanned_value(problem, summary, FARTHEST_FROM_GIVEN, problem.facts.given)
        after = replace(after, measured=Measurement(given_value, None))

    value = _scanned_value(problem, summary, FARTHEST_FROM_TRIAL, trial.selection)
    if value > state.value + _min_improvement(problem, after, trial.selection):
        after = replace(after, incumbent=trial.selection, value=value)
    if after.bound < after.value - 1e-12 * abs(after.value):
        raise ArithmeticError(f"The bound {after.bound!r} is below {after.value!r}. This is a bug.")

    bound = max(after.bound, after.value)
    record = PassRecord(after.value, bound, survivors=0, accepted=0, seconds=0.0)
    after = replace(after, history=[*state.history, record])
    if early_stop(problem, after):
        return after

    start = after.incumbent if problem.facts.previous_rows else trial.selection
    spacing = _POOL_SPACING * -after.bound
    pool = Rows.union([_thin_pool(problem, state, spacing), start, *_new_rows(summary, spacing)])
    next_trial = _search_pool(problem, pool, start, trial, -after.bound, len(after.history))
    return replace(after, pool=pool, trial=next_trial)


def _scanned_value(
    problem: Problem, summary: KCenterSummary, list_name: str, selection: Rows
) -> float:
    """Return minus a selection's radius on all clients, given the list of its farthest rows."""
    objective = objective_of(problem)
    if not objective.serves_input:  # all clients are in memory
        return objective.value(selection)
    distances = summary.by_name[list_name].best()[SCORE]
    return -float(distances[objective.outliers])


def _min_improvement(problem: Problem, state: KCenterState, selection: Rows) -> float:
    """Return the margin by which a selection must beat the incumbent to replace it.

    With --start-from, it is in proportion to the previous rows that the change would lose.
    """
    if not (problem.facts.previous_rows and state.history):
        return 0.0
    lost_rows = max(state.incumbent[IS_PREVIOUS].sum() - selection[IS_PREVIOUS].sum(), 0)
    lost_share = lost_rows / len(selection)
    return float(lost_share * warm_start.total_bonus(problem, state.value, state.bound))


def _new_rows(summary: KCenterSummary, spacing: float) -> Iterator[Rows]:
    """Yield the scan's lists, without remote rows that are within `spacing` of the pool."""
    for name, basis in summary.by_name.items():
        rows = basis.best()
        if name == FARTHEST_FROM_POOL:
            rows = rows.take(rows[SCORE] > spacing)
        yield rows.without(SCORE)


def _thin_pool(problem: Problem, state: KCenterState, spacing: float) -> Rows:
    """Return the pool, or if it is too large a sample of it with its active clients.

    A dense pool keeps an ε-net instead of the sample, with this spacing if that fits.
    """
    pool = state.pool
    if len(pool) <= _MAX_POOL_GROWTH * problem.pool_size:
        return pool
    if state.trial.is_dense:
        random = np.random.default_rng([problem.request.seed, len(state.history)])
        distances = objective_of(problem).client_distances
        net = limited_net(distances, pool, spacing, problem.pool_size, random)
        is_kept = np.bincount(net, minlength=len(pool)) > 0
    else:
        is_kept = uniform_hash(pool.keys, len(state.history)) < 1 / _MAX_POOL_GROWTH
    if objective_of(problem).serves_input:
        is_kept |= pool.is_in(state.trial.critical)
    return pool.take(is_kept)


def _with_bound(problem: Problem, state: KCenterState, summary: KCenterSummary) -> KCenterState:
    """Return the state with the longest radius that the scan has ruled out, if it is a new best.

    A selection with radius r covers the weight of all clients within r, except for its outliers,
    which at worst are the heaviest clients. If no feasible selection covers that much weight, then
    r is too short.
    """
    trial = state.trial
    weights = np.sort(trial.clients["weight"])
    served_clients = max(len(weights) - objective_of(problem).outliers, 0)
    required_weight = math.fsum(weights[:served_clients])

    # There are no bounds if the trial has no proof.
    for coverage_bound, share in zip(summary.bounds, radius_shares(problem, state), strict=False):
        radius = float(trial.too_short * share)
        if coverage_bound.bound() < required_weight * (1 - 4 * ROUNDING) and -radius < state.bound:
            multipliers = {
                "clients": trial.clients.only(),
                "weights": trial.clients["weight"],
                "radius": np.array([radius]),
            }
            duals = DualSolution(
                -radius, coverage_bound.kept_matroid_index, trial.constraint_duals, multipliers
            )
            return replace(state, bound=-radius, duals=duals)
    return state
