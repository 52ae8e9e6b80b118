"""The whole search of a run with --passes 0 on a small table: one run of the greedy algorithm.

Such calls come in thousands, as when each query's search results are diversified. Nothing is to be
proven, so they fit no multipliers, and they do without local search.
"""

from submod_core.base.rows.rows import Rows
from submod_core.model.problem import Problem

from .search import PoolSearch

# Up to this many rows, the survey's sample is the whole table, and evaluators hold all pairs.
_MAX_ROWS = 1_024


def takes_plain_greedy(problem: Problem) -> bool:
    """Return whether the initial solution is that of `plain_greedy`.

    Under any constraint but one matroid, greedy may get stuck far from the optimum, or be
    infeasible, so a round of refinement is still needed.
    """
    facts = problem.facts
    is_small = facts.usable <= min(_MAX_ROWS, problem.pool_size)
    has_one_matroid = problem.matchoid.is_one_matroid
    return problem.request.passes == 0 and is_small and has_one_matroid and not facts.previous_rows


def plain_greedy(problem: Problem, pool: Rows) -> Rows:
    """Return the included rows, and then those of the pool that greedy takes, in that order."""
    objective = problem.objective
    fixed = pool.positions(problem.included)
    independent_set = problem.matchoid.independent_set(pool)
    search = PoolSearch(objective.evaluator(pool), independent_set, fixed, objective.monotone)
    order = fixed.tolist()
    for row, gain in search.lazy_greedy():
        if gain <= 0 and not objective.monotone:
            break
        search.add(row)
        order.append(row)
    return pool.take(order)
