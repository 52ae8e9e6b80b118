"""Applies the finish of `refinement/finishing.py` to the cover solver's state."""

from dataclasses import replace

from submod_core.base.rows.rows import Rows
from submod_core.model.problem import Problem
from submod_core.solvers.refinement.finishing import finish

from .incumbent import CoverIncumbent
from .state import CoverState


def finish_state(problem: Problem, state: CoverState) -> CoverState:
    """Return the state with the selection, the searched bound and any better prices of the finish.

    The state's incumbent must reach the goal.
    """
    assert state.goal is not None
    pool = Rows.union([state.incumbent, state.pool])
    best = CoverIncumbent(problem, state.goal, pool)
    best.least_cost = -min(state.bound, state.pool_bound)
    best.offer(pool.positions(state.incumbent))
    finished = finish(problem, pool, best.rows, pool.positions(state.pool), state.goal)
    best.offer(finished.chosen)
    state = replace(
        state,
        incumbent=pool.take(best.rows),
        value=-best.cost,
        searched_bound=min(state.searched_bound, finished.searched_bound),
        finished_target=problem.request.target,
    )

    # Multipliers that are exact for a part of the table tend to overprice the rest of it. And that
    # relaxation lacks the constraints that are not linear.
    relaxed = finished.relaxed
    is_exact = len(pool) == problem.facts.usable and best.has_only_linear_constraints
    if not (relaxed and is_exact and relaxed.bound < state.pool_bound):
        return state
    return replace(
        state,
        multipliers=relaxed.multipliers,
        exchange_rate=relaxed.exchange_rate,
        constraint_duals=relaxed.constraint_duals,
        pool_bound=relaxed.bound,
    )
