"""Applies the finish of `refinement/finishing.py` to the streaming solver's state."""

from dataclasses import replace

import numpy as np

from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.model.problem import Problem
from submod_core.solvers.refinement.finishing import finish
from submod_core.solvers.refinement.incumbent import Incumbent
from submod_core.solvers.refinement.subproblem import Subproblem

from .state import StreamingState


def finish_state(problem: Problem, state: StreamingState) -> StreamingState:
    """Return the state with the selection, the searched bound and the prices of the finish."""
    pool = Rows.union([state.incumbent, state.pool])
    start = np.sort(pool.positions(state.incumbent))
    finished = finish(problem, pool, start, order=pool.positions(state.pool))
    state = replace(
        state,
        searched_bound=min(state.searched_bound, finished.searched_bound),
        finished_target=problem.request.target,
    )

    if not np.array_equal(finished.chosen, start):
        incumbent = Incumbent(problem, pool, pool.positions(problem.included))
        incumbent.pool_bound = state.bound
        incumbent.offer(start, is_start=True)
        incumbent.offer(finished.chosen)
        state = replace(state, incumbent=incumbent.rows(), value=incumbent.value)

    # Multipliers that are exact for a part of the table tend to overprice the rest of it.
    relaxed = finished.relaxed
    if relaxed and len(pool) == problem.facts.usable and relaxed.bound < state.pool_bound:
        return _with_multipliers(problem, state, pool, relaxed.multipliers)
    return state


def _with_multipliers(
    problem: Problem, state: StreamingState, pool: Rows, multipliers: Multipliers
) -> StreamingState:
    """Return the state with these multipliers for the next scan, and dual values to suit them."""
    objective = problem.objective
    fixed = pool.positions(problem.included)
    subproblem = Subproblem(problem, pool, fixed, objective.monotone, objective.needs_a_row)
    prices = objective.prices(multipliers)
    row_prices = prices.of(pool)
    _, total_price = subproblem.solve(row_prices)
    constraint_duals, _ = subproblem.constraint_duals(row_prices)
    return replace(
        state,
        multipliers=multipliers,
        constraint_duals=constraint_duals,
        pool_bound=prices.constant + total_price,
    )
