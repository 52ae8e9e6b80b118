"""The search for the cheapest cover, guided by the linear relaxation.

It keeps to a *core* of the rows of low reduced cost. There it rounds the fractional cover, by
diving if the cover is small and by annealing if it is large, and improves the result by local
search. Rows are compared by their cost plus their dual cost, which steers all this to the limits.
"""

import math
from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints

from .annealing import anneal
from .diving import dive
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
_SWEEPS = 1_000
_SWEEPS_IN_PARTS = 250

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

    def cost_of(rows: Ints) -> float:
        return math.fsum(instance.costs[rows])

    start = greedy_cover(instance, start, costs, keeps_limits=False)
    covers = [start] if instance.constraints.allow(instance.mask_of(start)) else []
    if covers and cost_of(start) <= settings.stopping_cost:
        return start

    by_promise = np.lexsort((relaxation.reduced_costs, -relaxation.fractional))
    core = np.union1d(by_promise[: core_size(instance.item_count, len(start))], start)
    core_instance = instance.restricted_to(core)
    rows = core.searchsorted(start)
    if settings.may_restart:
        rounded = _round(core_instance, relaxation.restricted_to(core), rows, costs[core], settings)
        if not covers or cost_of(core[rounded]) < cost_of(start):
            rows = rounded

    result = _improve(core_instance, rows, costs[core], settings)
    if result.is_feasible:
        covers.append(core[result.rows])
    elif len(core) < len(instance):  # tight limits may need rows that the relaxation has no use for
        result = _improve(instance, core[result.rows], costs, settings)
        if result.is_feasible:
            covers.append(result.rows)
    return min(covers, key=cost_of, default=None)


def _round(
    instance: CoverInstance,
    relaxation: CoverRelaxation,
    members: Ints,
    costs: Floats,
    settings: SearchSettings,
) -> Ints:
    """Return a new cover, which may break the limits. `members` is the cover that it is to beat."""
    if len(members) * settings.parts > LARGE_COVER_ROWS:
        sweeps = int(settings.effort * (_SWEEPS if settings.parts == 1 else _SWEEPS_IN_PARTS))
        rows = anneal(instance, members, costs, relaxation.slack_dual, sweeps, settings.seed)
    else:
        rows = dive(instance, relaxation, settings.effort * settings.work_share * _DIVING_WORK)
    return greedy_cover(instance, rows, costs, keeps_limits=False)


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
