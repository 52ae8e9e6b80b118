"""Refinement for --until: the cheapest rows of a pool that reach the goal, and the next prices.

The cover solver calls `refine_cover` after each scan. An objective that counts covered items gets
the search of `set_cover/`, within all linear constraints. Any other objective gets the search by
oracles, and so does a cover that breaks a constraint of another kind.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import no_ints
from submod_core.base.rows.rows import Rows
from submod_core.model.bound import ConstraintDuals
from submod_core.model.goal import Goal
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.model.objectives.common.tally import Cover
from submod_core.model.problem import Problem

from .incumbent import CoverIncumbent
from .oracle_search import search_by_oracle
from .pool_cover import PoolCover
from .pricing import FittedPrices, prices_by_subgradients, prices_of_cover


@dataclass(frozen=True)
class RefinedCover:
    """The outcome of a round. Its fields replace those of the same names in the solver's state.

    Attributes:
        incumbent: The cheapest selection that reaches the goal, or else the one nearest to it.
        is_reached: Whether the incumbent reaches the goal.
        multipliers: The objective's multipliers for the next scan.
        exchange_rate: θ for the next scan.
        constraint_duals: The dual values of the constraints for the next scan.
        pool_bound: The upper bound on minus the cost that those give on the pool alone.
        pool: The rows that are worth carrying over to the next round, the most promising first.
    """

    incumbent: Rows
    is_reached: bool
    multipliers: Multipliers
    exchange_rate: float
    constraint_duals: ConstraintDuals
    pool_bound: float
    pool: Rows


def refine_cover(
    problem: Problem, goal: Goal, pool: Rows, start: Rows, pass_number: int
) -> RefinedCover:
    """Run one round of refinement.

    Args:
        problem: The objective and the constraints.
        goal: The value to reach.
        pool: The candidate rows, sorted by key. They include the start.
        start: A selection within the constraints, which need not reach the goal.
        pass_number: Seeds the round's random draws.
    """
    best = CoverIncumbent(problem, goal, pool)
    best.offer(pool.positions(start))
    prices = None
    if cover := problem.objective.cover(pool, best.rows):
        prices = _search_cover(best, cover, pass_number)
    else:
        search_by_oracle(best, [no_ints()], pass_number)

    incumbent = pool.take(best.rows)
    if not best.is_reached:
        multipliers = problem.objective.multipliers(incumbent)
        return RefinedCover(incumbent, False, multipliers, 0.0, {}, pool_bound=0.0, pool=incumbent)

    prices = prices or prices_by_subgradients(best)
    by_promise = np.argsort(prices.reduced_costs, kind="stable")
    if len(pool) != problem.facts.usable:
        by_promise = by_promise[: problem.pool_size // 4]
    return RefinedCover(
        incumbent,
        is_reached=True,
        multipliers=prices.multipliers,
        exchange_rate=prices.exchange_rate,
        constraint_duals=prices.constraint_duals,
        pool_bound=-prices.least_cost,
        pool=pool.take(by_promise),
    )


def _search_cover(best: CoverIncumbent, cover: Cover, pass_number: int) -> FittedPrices | None:
    """Offer the covers that are found, and return prices, or None if the pool holds too little."""
    problem = best.problem
    pool_cover = PoolCover.of(best, cover)
    found = pool_cover.greedy(np.flatnonzero(best.is_previous))
    best.offer(found)

    prices = None
    if pool_cover.instance.weights.sum() >= best.goal.value:
        relaxation = pool_cover.relax()
        prices = prices_of_cover(best, cover, pool_cover, relaxation)
        best.least_cost = relaxation.bound

        # After a warm start, the search first stays near the previous rows.
        for may_restart in (False, True) if problem.facts.previous_rows else (True,):
            if best.cost > pool_cover.good_enough(relaxation):
                start = best.rows if best.is_reached else found
                rows = pool_cover.search(relaxation, start, may_restart, pass_number)
                found = found if rows is None else rows
                best.offer(found)

    is_blocked = problem.request.has_constraints and not best.is_reached
    if is_blocked or not problem.matchoid.is_feasible(best.pool.take(found)):
        search_by_oracle(best, [no_ints(), found], pass_number)
    return prices
