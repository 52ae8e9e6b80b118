"""The search for --until that needs only the objective's gains and the constraints' oracles.

It is greedy by gain per cost, followed by iterated local search. It serves the objectives that do
not count covered items, and the covers that `set_cover/` cannot bring within their constraints.
"""

from contextlib import suppress

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending
from submod_core.model.goal import GOAL_TOLERANCE
from submod_core.solvers.common.stopping import effort_for
from submod_core.solvers.refinement.refine import NoIncumbent, refine
from submod_core.solvers.refinement.search import PoolSearch

from .incumbent import CoverIncumbent

# The work limit of iterated local search, in the units of `PoolSearch.work`.
_SEARCH_WORK = 12_000


def search_by_oracle(best: CoverIncumbent, starts: list[Ints], pass_number: int) -> None:
    """Search from each of the starts and from the incumbent, and offer the results to `best`."""
    problem = best.problem
    pool = best.pool
    positive_costs = np.maximum(best.costs, 1e-200)
    search = PoolSearch(
        problem.objective.evaluator(pool),
        problem.matchoid.independent_set(pool),
        best.fixed,
        monotone=True,
        scaled_costs=positive_costs,
    )
    starts = [*starts, best.rows]
    if problem.facts.previous_rows:
        starts.reverse()
    for start in starts:
        search.reset_to(start)
        _complete_and_prune(best, search)

    may_bind = not problem.request.has_only_k or problem.facts.k < problem.facts.usable
    if may_bind and not best.is_reached:
        # The constraints bind, so the highest value that they allow comes before any cost.
        with suppress(NoIncumbent):
            refined = refine(
                problem, pool, [pool.take(best.rows)], None, pass_number, is_rough=False
            )
            best.offer(pool.positions(refined.incumbent))

    if best.is_reached:
        random = np.random.default_rng([problem.request.seed, pass_number])
        _iterated_local_search(best, search, positive_costs, random)


def _iterated_local_search(
    best: CoverIncumbent, search: PoolSearch, costs: Floats, random: np.random.Generator
) -> None:
    """Repeatedly drop a few random members, and reach the goal again by a randomized greedy."""
    size = len(best.pool)
    independent_set = search.independent_set
    effort = effort_for(best.problem.request.target)
    work_limit = search.work + effort * min(_SEARCH_WORK, 20 * size**2)
    while search.work < work_limit:
        search.work += 10 * search.evaluator.step_cost + size / 1_000
        movable = random.permutation(np.setdiff1d(best.rows, best.fixed))
        leaving, remaining = np.split(movable, [int(random.integers(1, 4))])
        search.reset_to(remaining)
        independent_set.excluded[leaving[:1]] = True  # so that the result is a new selection
        search.scaled_costs = costs * random.uniform(0.8, 1.25, size)
        _complete_and_prune(best, search)
        independent_set.excluded[:] = independent_set.chosen


def _complete_and_prune(best: CoverIncumbent, search: PoolSearch) -> None:
    """Add rows until the goal is reached, drop the redundant ones, and offer the result."""
    costs = best.costs
    independent_set = search.independent_set
    required_value = best.goal.value * (1 + GOAL_TOLERANCE / 2)
    needs_every_item = best.goal.items is not None

    search.meet_lower_quotas()
    for row, score in search.lazy_greedy():
        if score <= 0 or (search.value >= required_value and not needs_every_item):
            break
        if not needs_every_item and search.value + search.evaluator.gain(row) >= required_value:
            # For the last row, only its cost counts.
            cheaper = independent_set.addable(np.flatnonzero(costs < costs[row]))
            cheaper = cheaper[search.value + search.evaluator.gains(cheaper) >= required_value]
            search.add(int(cheaper[costs[cheaper].argmin()]) if len(cheaper) else row)
            break
        search.add(row)
    if not best.is_reached:
        best.offer(search.members)

    if search.value >= required_value:
        movable = search.movable
        for row in movable[argsort_descending(costs[movable])].tolist():
            search.remove(row)
            if search.value < required_value or independent_set.deficit:
                search.add(row)  # undo
    best.offer(search.members)
