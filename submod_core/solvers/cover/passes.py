"""The passes of the cover solver: a scan that prices every row, and then refinement on its pool.

The problem is to minimise the cost of a selection T, subject to f(T) ≥ τ for the objective f and
the goal τ. The other solvers maximise, so a state's `value` is minus the cost, and its `bound` is
minus a lower bound on the cost. Relaxing the goal with a multiplier θ ≥ 0, the *exchange rate*,
gives for every feasible T that reaches it

    −cost(T) ≤ max over feasible sets of (θ·f − cost) − θ·τ,

and a scan bounds that maximum from the prices of f, as `model/bound.py` describes.

τ is a share of f(all rows). Unless the survey's sample is the whole table, a first scan must find
that value. It does not count as a pass.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from submod_core.base.kernels.threads import Locked
from submod_core.base.rows.block import Block
from submod_core.base.rows.rows import Rows
from submod_core.model.bound import DualBound, kept_matroid
from submod_core.model.goal import Goal, unreached_goal_error
from submod_core.model.objectives.common.objective import ROUNDING, Prices
from submod_core.model.objectives.common.tally import Tally, merge_tallies
from submod_core.model.problem import Problem
from submod_core.model.sampling.greedy_basis import GreedyBasis
from submod_core.model.sampling.pool import Pool
from submod_core.solvers.common.scans import ScreenedBlock
from submod_core.solvers.common.state import DualSolution, PassRecord
from submod_core.solvers.common.stopping import is_finish_due
from submod_core.solvers.refinement.starting import add_previous_rows

from .finishing import finish_state
from .refinement import refine_cover
from .state import CoverState

# While the search makes no progress towards the goal, the pools of successive scans accumulate. The
# run gives up beyond this many, which bounds its memory.
_MAX_POOLS = 3
# Merging tallies visits all items, so a summary waits until it has more than this many.
_MAX_PENDING_TALLIES = 8


def initial_state(problem: Problem, sample: Rows, feasible: Rows) -> CoverState:
    """Return the first state, from the survey's sample and a selection within the constraints.

    Unless the sample is the whole table, the state has no goal yet, and a scan must find that.
    """
    start = problem.objective.prepare(add_previous_rows(problem, sample, feasible))
    sample = problem.objective.prepare(sample)
    state = CoverState(
        incumbent=start,
        value=-math.fsum(problem.costs(start)),
        bound=0.0,
        multipliers=problem.objective.multipliers(start),
        constraint_duals={},
        pool=start,
    )
    if len(sample) < problem.facts.usable:
        return state
    goal = Goal.from_tally(problem, problem.objective.tally(sample))
    return _refine_state(problem, replace(state, goal=goal), sample)


class CoverSummary(Locked):
    """What a scan learns of the whole table. Summaries of splits merge in any order.

    Attributes:
        dual_bound: The bound on θ·f − cost.
        pool: The most promising rows, for refinement.
        tallies: While the goal is not known, the tallies that add up to that of all rows.
        rows: How many rows were read.
    """

    def __init__(self, dual_bound: DualBound, pool: Pool) -> None:
        super().__init__()
        self.dual_bound = dual_bound
        self.pool = pool
        self.tallies: list[Tally] = []
        self.rows = 0

    def add_tallies(self, tallies: list[Tally]) -> None:
        """Add the tallies of further rows. The caller must hold the lock if threads share this."""
        self.tallies += tallies
        if len(self.tallies) > _MAX_PENDING_TALLIES:
            self.tallies = [merge_tallies(self.tallies)]

    def merge(self, other: CoverSummary) -> None:
        """Merge another summary, of other rows, into this one."""
        self.dual_bound.merge(other.dual_bound)
        self.pool.merge(other.pool)
        self.add_tallies(other.tallies)
        self.rows += other.rows

    def lists(self) -> list[GreedyBasis]:
        """Return the summary's lists of rows, whose vectors are dropped between workers."""
        return self.dual_bound.lists() + self.pool.lists()


class CoverScan:
    """Bounds θ·f − cost over all feasible sets. Threads may add blocks at the same time."""

    def __init__(self, problem: Problem, state: CoverState) -> None:
        self._problem = problem
        self._state = state
        matchoid = problem.matchoid
        self._price = problem.objective.pricer(state.incumbent, state.multipliers)

        # The bound reads only the constant and the errors here. `add` scales the rows' prices.
        prices = problem.objective.prices(state.multipliers)
        rate = state.exchange_rate
        error = rate * (prices.error + ROUNDING * abs(prices.constant))
        scaled = Prices(rate * prices.constant, prices.of, error)
        dual_bound = DualBound(problem, kept_matroid(matchoid), scaled, state.constraint_duals)

        # Reaching the goal may take a whole pool of new rows. Lowering the cost takes fewer.
        size = max(problem.pool_size // 4 if state.is_reached else problem.pool_size, 8)
        pool = Pool(size, min(matchoid.k, size // 8), matchoid.limits)
        self.summary = CoverSummary(dual_bound, pool)

    def add(self, block: Block) -> ScreenedBlock:
        """Price a block, and keep its best rows. This solver has no screen, and so no survivors."""
        problem = self._problem
        state = self._state
        summary = self.summary
        rows = problem.encode(block)
        pricing = self._price(rows)
        costs = problem.costs(rows)

        # θ·price − cost, rounded up.
        upper_prices = pricing.prices + ROUNDING * np.abs(pricing.prices)
        net_prices = state.exchange_rate * upper_prices - costs * (1 - ROUNDING)
        # The bound may store very many rows, so it gets none of the large columns that it ignores.
        ignored = ("items",) if problem.matchoid.spacing else ("items", "features")
        reduced_prices = summary.dual_bound.add(rows.without(*ignored), net_prices)

        if state.is_reached:
            scores = reduced_prices
        else:  # there are no prices yet, so new rows are ranked by their gain per cost
            gain_per_cost = pricing.gains / np.maximum(costs, 1e-200)
            scores = np.where(rows.is_in(state.pool), -1.0, gain_per_cost)
        is_allowed = problem.matchoid.can_join(rows, problem.included)
        summary.pool.offer(rows, np.where(is_allowed, scores, -np.inf))

        tallies = [] if state.goal else [problem.objective.tally(rows)]
        with summary.lock:
            summary.rows += len(block)
            summary.add_tallies(tallies)
        return ScreenedBlock(len(block), [])


def close_pass(problem: Problem, state: CoverState, summary: CoverSummary) -> CoverState:
    """Return the state after a scan of the whole table, with its bound and after refinement.

    The pass is not yet in the history. `record_pass` adds it.
    """
    promising = [state.incumbent, state.pool, *summary.pool.rows(problem.pool_size)]
    if state.goal is None:
        goal = Goal.from_tally(problem, merge_tallies(summary.tallies))
        return _refine_state(problem, replace(state, goal=goal), Rows.union(promising))

    state = _with_bound(problem, state, summary.dual_bound)
    is_pool_whole = len(state.pool) == problem.facts.usable
    is_optimal = state.bound <= state.value
    if not (state.is_reached and (is_pool_whole or is_optimal)):
        state = _refine_state(problem, state, Rows.union(promising))
    return state


def record_pass(problem: Problem, state: CoverState) -> CoverState:
    """Check the state's bound, and append its pass to the history."""
    if state.is_reached and state.bound < state.value - 1e-12 * abs(state.value):
        raise ArithmeticError(f"The bound {state.bound!r} is below {state.value!r}. This is a bug.")

    record = PassRecord(
        value=state.value,
        bound=max(state.bound, state.value) if state.is_reached else state.bound,
        survivors=0,
        accepted=0,
        seconds=0.0,
        reached=problem.objective.value(state.incumbent),
    )
    return replace(state, history=[*state.history, record])


def _rounded(problem: Problem, bound: float) -> float:
    """Return a bound on minus the cost, tightened to a value that the costs can add up to."""
    bound = min(bound, 0.0)  # no cost is negative
    return float(math.floor(bound)) if problem.facts.has_whole_costs else bound


def _with_bound(problem: Problem, state: CoverState, dual_bound: DualBound) -> CoverState:
    """Return the state with a scan's bound and its dual solution, if that is the best so far."""
    assert state.goal is not None
    rate = state.exchange_rate
    bound = _rounded(problem, dual_bound.bound() - rate * state.goal.value * (1 - ROUNDING))
    if state.duals is None or bound < state.bound:
        duals = DualSolution(
            bound,
            dual_bound.kept_matroid_index,
            state.constraint_duals,
            state.multipliers,
            exchange_rate=rate,
        )
        return replace(state, bound=bound, duals=duals)
    return state


def _refine_state(problem: Problem, state: CoverState, pool: Rows) -> CoverState:
    """Return the state after one round of refinement on a pool.

    Raises:
        InputError: If the goal is not reached, and further scans are unlikely to change that.
    """
    assert state.goal is not None
    refined = refine_cover(problem, state.goal, pool, state.incumbent, len(state.history))
    if not refined.is_reached:
        reached_value = problem.objective.value(refined.incumbent)
        is_stuck = (
            state.has_searched
            and reached_value <= problem.objective.value(state.incumbent)
            and len(refined.incumbent) <= len(state.incumbent)
        )
        cannot_grow = len(pool) > _MAX_POOLS * problem.pool_size or len(pool) == len(state.pool)
        if (is_stuck and cannot_grow) or len(pool) == problem.facts.usable:
            advice = "Loosen a constraint, or lower --until."
            raise unreached_goal_error(
                problem, state.goal, reached_value, len(refined.incumbent), advice
            )
        if is_stuck:
            # Under constraints, the goal may take rows that gain little beside the incumbent.
            refined = replace(refined, pool=pool)
    value = -math.fsum(problem.costs(refined.incumbent))
    state = replace(state, **vars(refined), value=value, has_searched=True)

    # No later round can do better on the whole table, and the scan can use the finish's prices.
    is_pool_whole = len(pool) == problem.facts.usable
    expected_bound = _rounded(problem, state.pool_bound)
    if is_pool_whole and is_finish_due(problem, replace(state, bound=expected_bound)):
        return finish_state(problem, state)
    return state
