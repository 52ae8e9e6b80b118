"""The moves by which one part improves its own selection in a round.

The search stage of a round calls `improve_part` for each part. The part gets a share of each limit,
takes the rows that it starts from, and then alternates greedy steps with swaps and exchanges. With
a goal it minimises the cost instead, in `covers.py`.
"""

from __future__ import annotations

import math

import numpy as np

from submod_core.base.kernels.arrays import Floats, Mask
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.model.problem import Problem

from .constraint_rows import COUNT
from .covers import part_cover
from .model import Part
from .moves import Start
from .search import PartSearch
from .task import SearchTask
from .trades import MAX_OFFERS, make_offers

# The maximum number of local-search sweeps. The smaller number applies to provisional results,
# which other parts or new multipliers will soon make outdated.
_MAX_SWEEPS = 50
_MAX_PROVISIONAL_SWEEPS = 2


def min_gain_for(problem: Problem) -> float:
    """Return the gain that a row must exceed. A monotone objective takes any row that fits."""
    return -math.inf if problem.objective.monotone else 0.0


def improve_part(task: SearchTask) -> tuple[Mask, dict[str, Rows]]:
    """Search one part.

    Returns:
        Whether each own candidate is now selected, and any proposals for the task that coordinates
        the parts: "offers" for trades, or the "core" and the "clients" of a joint cover search.
    """
    model = task.model
    part = model.part(task.number)
    if model.problem.request.until:
        return part_cover(task, part)

    search = _start_search(task, part)
    scaled_costs, dual_costs = _budget_costs(task, part)
    _local_search(task, search, scaled_costs, dual_costs)
    chosen = search.chosen.copy()  # making offers changes the search
    if len(model) == 1:
        return chosen, {}
    return chosen, {"offers": _offers(task, part, search, scaled_costs)}


def _start_search(task: SearchTask, part: Part) -> PartSearch:
    """Return a search within the part's share of the limits, with its starting rows selected."""
    model = task.model
    constraints = model.constraints
    low, high = _share_of_limits(task, part)
    search = PartSearch(
        part,
        model.all_lists(task.number),
        model.reverse_lists(task.number),
        task.reports["outside"],
        constraints.capacity(np.zeros(len(constraints)), low, high),
        _warm_start_bonus(task, part),
    )

    # In several parts the share was made to fit the last selection, and trades repair any excess.
    rows = task.starting_rows(part)
    is_resumed = task.start is Start.CHOSEN
    if is_resumed and (len(model) > 1 or constraints.is_feasible(task.round_state.usage)):
        search.add(rows)
    else:
        search.add_fitting(rows)
    return search


def _share_of_limits(task: SearchTask, part: Part) -> tuple[Floats, Floats]:
    """Return the lower and upper limits that this part must keep by itself."""
    constraints = task.model.constraints
    round_state = task.round_state
    parts = len(task.model)
    if task.start in (Start.GREEDY, Start.SHARES):
        usage = part.coefficients.usage(task.solution.shares[: len(part)], len(constraints))
        return constraints.share_in_proportion(usage, round_state.fractional_usage, parts)

    usage = part.coefficients.usage(task.solution.chosen[: len(part)], len(constraints))
    if task.start is Start.EARLIER and (round_state.usage > constraints.high).any():
        # The previous selection is too large, so every part gives up the same share of it.
        return constraints.share_in_proportion(usage, round_state.usage, parts)
    return constraints.share_of_slack(usage, round_state.usage, parts)


def _warm_start_bonus(task: SearchTask, part: Part) -> Floats | float:
    """Return what the search adds to the value of each row of --start-from."""
    if not task.bonus_share:
        return 0.0
    value_per_row = abs(task.round_state.latest_value) / max(task.round_state.usage[COUNT], 1)
    return np.asarray(part.rows[IS_PREVIOUS] * task.bonus_share * value_per_row)


def _budget_costs(task: SearchTask, part: Part) -> tuple[Floats, Floats]:
    """Return each candidate's scaled cost, which greedy divides its gain by, and its dual cost.

    The dual cost is for the budgets alone. Without budgets the two are 1 and 0.
    """
    problem = task.model.problem
    constraints = task.model.constraints
    if not problem.matchoid.budgets:
        return np.ones(len(part)), np.zeros(len(part))

    budget_duals = np.zeros(len(constraints))
    budget_duals[constraints.budgets] = task.round_state.dual_values[constraints.budgets].clip(0)
    dual_costs = part.coefficients.dual_costs(budget_duals)
    if not budget_duals.any():
        return np.asarray(problem.scaled_costs(part.rows)), dual_costs

    # Each row also takes one of the k places. The floor keeps greedy from dividing by 0.
    count_dual = max(task.round_state.dual_values[COUNT], 1e-12 * budget_duals.sum(), 1e-150)
    return dual_costs + count_dual, dual_costs


def _local_search(
    task: SearchTask, search: PartSearch, scaled_costs: Floats, dual_costs: Floats
) -> None:
    """Fill the selection greedily, and improve it until the gain of a sweep is negligible."""
    problem = task.model.problem
    parts = len(task.model)
    min_gain = min_gain_for(problem)
    if problem.matchoid.budgets:  # meet the lower quotas before the budgets are spent
        search.fill(scaled_costs, min_gain, min_deficits=1.0)
    search.fill(scaled_costs, min_gain)

    # A gain is negligible below this part's share of a hundredth of the gap that --target allows.
    scale = abs(task.state.value) if task.round_state.incumbent_size else abs(search.value)
    negligible = max(1 - problem.request.target, 1e-9) * scale / (100 * parts)
    is_final = parts == 1 and task.start is not Start.GREEDY
    max_sweeps = _MAX_SWEEPS if is_final else _MAX_PROVISIONAL_SWEEPS

    # First swap by gain minus dual cost, which frees some of the budgets for better rows.
    if dual_costs.any():
        for _ in range(max_sweeps):
            before = search.value
            search.swap(task.is_free, dual_costs, 0.0)
            search.fill(scaled_costs, min_gain)
            if search.value <= before + negligible:
                break

    no_costs = np.zeros(len(dual_costs))
    for _ in range(max_sweeps):
        before = search.value
        search.swap(task.is_free, no_costs, min_gain)
        search.exchange(task.is_free)
        search.fill(scaled_costs, min_gain)
        if search.value <= before + negligible:
            break


def _offers(task: SearchTask, part: Part, search: PartSearch, scaled_costs: Floats) -> Rows:
    """Return the rows that the part offers to drop or to add, keyed by node."""
    constraints = task.model.constraints
    parts = len(task.model)
    is_resumed = task.start is Start.CHOSEN

    # The amount by which the last selection fell short of each lower limit, or as a negative number
    # exceeded each upper limit. A new selection is assumed to have no shortfall.
    usage = task.round_state.usage if is_resumed else constraints.low
    shortfall = np.maximum(constraints.low - usage, 0) - np.maximum(usage - constraints.high, 0)
    shortfall[COUNT] = constraints.high[COUNT] - usage[COUNT] if is_resumed else 0.0

    # In a new selection, the neighbours of any row may have moved.
    is_free = task.is_free if is_resumed else np.zeros(len(part), bool)

    max_offers = MAX_OFFERS // parts + 1
    offers = make_offers(search, part, scaled_costs, is_free, shortfall / parts, max_offers)
    return Rows(task.model.nodes(task.number).start + offers.keys, offers.columns)
