"""The search for the cheapest cover, guided by the linear relaxation.

It keeps to a *core* of the rows of low reduced cost. There it rounds the fractional cover, by
diving if the cover is small and by annealing if it is large, and improves the result by local
search. Rows are compared by their cost plus their dual cost, which steers all this to the limits.
"""

from dataclasses import dataclass, replace

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints

from .annealing import anneal
from .diving import dive, is_dive_affordable
from .greedy import greedy_cover
from .instance import CoverInstance
from .local_search import SearchResult, StoppingRule, improve
from .relaxation import CoverRelaxation
from .selection import initial_penalties

LARGE_COVER_ROWS = 2_000  # from here on, annealing does better than diving

# The limits at an effort of 1, which trade time against cost. Work is in list entries read.
_DIVING_WORK = 2e8
_SEARCH_WORK = 6e7
_SEARCH_WORK_WITH_AMOUNTS = 3e8  # such a search sees no overlaps, and needs more steps
_STEPS_PER_ROW = 200
# Sweeps of annealing. More sweeps cool more slowly, and give a cheaper cover.
_SWEEPS = 1_100
_SWEEPS_IN_PARTS = 250

_NEARLY_EQUAL = 1.01  # the ratio of costs up to which a start is worth a search beside the best
# With targets, many items lack a little at any time, and penalties that rose quickly would drown
# the amounts. So they start at this multiple of their increments.
_PENALTY_INERTIA = 1_000
# Rows are compared by at least this share of their cost, whatever a lower limit takes off it.
_MIN_COST_SHARE = 0.1


@dataclass(frozen=True)
class SearchSettings:
    """How to search.

    Attributes:
        stopping_cost: The search ends at a cover that costs no more than this.
        effort: The factor on all work limits.
        seed: The seed of the random draws, below 2³².
        may_restart: Whether to try a fresh start. If not, the search stays near its starting rows.
        parts: The number of instances like this one that make up the problem.
        work_share: The share of the work of diving and local search that this call may spend.
    """

    stopping_cost: float
    effort: float
    seed: int
    may_restart: bool = True
    parts: int = 1
    work_share: float = 1.0


def core_size(item_count: int, cover_size: int) -> int:
    """Return how many rows a core should have."""
    return int(2 * item_count + 2 * cover_size + 500)


def find_cover(
    instance: CoverInstance, relaxation: CoverRelaxation, start: Ints, settings: SearchSettings
) -> Ints | None:
    """Return the cheapest cover found within the side constraints, or None if none is found.

    Args:
        instance: The instance.
        relaxation: An approximate solution of its relaxation. Only the order of its reduced costs
            matters.
        start: Rows to start from, which need be neither a cover nor within the limits.
        settings: How to search.
    """
    if relaxation.rules_out(instance):
        return None
    dual_costs = instance.constraints.dual_costs(relaxation.constraint_duals)
    costs = instance.positive_costs
    costs = np.maximum(costs + dual_costs, _MIN_COST_SHARE * costs)

    start = greedy_cover(instance, start, costs, keeps_limits=False)
    is_start_feasible = instance.constraints.allow(instance.mask_of(start))
    if is_start_feasible and instance.cost(start) <= settings.stopping_cost:
        return start

    by_promise = np.lexsort((relaxation.reduced_costs, -relaxation.fractional))
    core = np.union1d(by_promise[: core_size(instance.item_count, len(start))], start)
    core_instance = instance.restricted_to(core)
    starts = [core.searchsorted(start)]
    if settings.may_restart:
        core_relaxation = relaxation.restricted_to(core)
        rounded = _round(core_instance, core_relaxation, starts[0], costs[core], settings)
        if not is_start_feasible or min(map(core_instance.cost, rounded)) <= instance.cost(start):
            starts = rounded

    result = _improve_best_starts(core_instance, starts, costs[core], settings)
    rows = core[result.rows]
    if not result.is_feasible:
        # Tight limits may need rows that the relaxation has no use for.
        result = _improve(instance, start if is_start_feasible else rows, costs, settings)
        rows = result.rows
    if is_start_feasible:
        return min(rows, start, key=instance.cost)
    return rows if result.is_feasible else None


def _improve_best_starts(
    instance: CoverInstance, starts: list[Ints], costs: Floats, settings: SearchSettings
) -> SearchResult:
    """Divide the work among the starts that are nearly the cheapest, and return the best result."""
    starts = sorted(starts, key=instance.cost)
    max_cost = _NEARLY_EQUAL * instance.cost(starts[0])
    starts = [start for start in starts if instance.cost(start) <= max_cost]
    settings = replace(settings, work_share=settings.work_share / len(starts))

    results = []
    for start in starts:
        result = _improve(instance, start, costs, settings)
        if result.is_feasible and instance.cost(result.rows) <= settings.stopping_cost:
            return result
        results.append(result)
    return min(results, key=lambda result: (not result.is_feasible, instance.cost(result.rows)))


def _round(
    instance: CoverInstance,
    relaxation: CoverRelaxation,
    members: Ints,
    costs: Floats,
    settings: SearchSettings,
) -> list[Ints]:
    """Return one or two new covers, which may break the limits. `members` is a known cover."""
    starts = [np.flatnonzero(relaxation.fractional > 0.5)]
    diving_work = settings.effort * settings.work_share * _DIVING_WORK
    if len(members) * settings.parts > LARGE_COVER_ROWS:
        sweeps = int(settings.effort * (_SWEEPS if settings.parts == 1 else _SWEEPS_IN_PARTS))
        starts = [anneal(instance, members, costs, relaxation.slack_dual, sweeps, settings.seed)]
    elif not instance.slack or is_dive_affordable(instance, diving_work):
        # A partial cover can do without, as the local search soon makes up the difference.
        starts.append(dive(instance, relaxation, diving_work))
    return [greedy_cover(instance, start, costs, keeps_limits=False) for start in starts]


def _improve(
    instance: CoverInstance, start: Ints, costs: Floats, settings: SearchSettings
) -> SearchResult:
    """Run the local search with fresh penalties, for the work that the settings allow."""
    work = _SEARCH_WORK if instance.items.values is None else _SEARCH_WORK_WITH_AMOUNTS
    stopping = StoppingRule(
        cost=settings.stopping_cost,
        steps=int(settings.effort * _STEPS_PER_ROW * len(instance)),
        work=settings.effort * settings.work_share * work,
    )
    increments = initial_penalties(instance)
    changes_slowly = instance.items.values is not None and not instance.slack
    penalties = increments * (_PENALTY_INERTIA if changes_slowly else 1)
    return improve(instance, start, costs, penalties, increments, stopping, settings.seed)
