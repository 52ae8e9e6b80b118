"""Weighting local search for the cheapest cover within the side constraints.

The method follows the row weighting local search of Gao, Yao, Weise and Li. The selection always
costs less than the best cover so far, and keeps the upper limits. Each step takes a random
uncovered item or missed lower limit, adds the best row that helps it, and drops members until there
is room for that row. A row that has moved is tabu for a few steps. Three things adapt:

- The penalty of an item or of a lower limit rises in each step in which it is violated, so that the
  search turns to what is hard to satisfy.
- In a partial cover, penalties rise only up to a cap. Otherwise the search would spend itself on
  the very items that are best left out. The cap rises while too much weight is held back by it.
- If an upper limit forces members out more often than the cost does, its rows get a *surcharge* on
  the costs by which moves are compared.

A side constraint that never binds has no effect on any step.
"""

from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, read_only_floats
from submod_core.base.kernels.compiling import borrowing_kernel, inlined_kernel

from .instance import CoverInstance, transposed
from .moves import ANY_CONSTRAINT, NO_ROW, MoveContext, best_move, weakest_member
from .selection import (
    CoverSelection,
    IndexSet,
    flip,
    has_amounts,
    has_constraints,
    is_cover,
    new_selection,
    raise_penalty,
    toggle,
)

# A row that moves is tabu for this many steps. One that leaves waits a random few more.
_TABU_STEPS = 2
_EXTRA_TABU_STEPS = 3
_FOREVER = 2**62  # a fixed row is tabu until this step

_MAX_PENALTIES_RAISED = 64  # in one step, which keeps its time independent of the instance's size
_FIRST_CAP = 3.0  # as a multiple of an item's increment

# Surcharges change by this factor, once in this many steps. They start from this share of the
# median cost, and end at this multiple of that.
_SURCHARGE_FACTOR = 1.05
_SURCHARGE_STEPS = 256
_SURCHARGE_UNIT = 0.1
_MAX_SURCHARGE = 1e6

# The overhead of a step and of a flip, in list entries that could be read in the same time.
_STEP_WORK = 50
_FLIP_WORK = 30
# With amounts, a flip visits the holders of its items in order, which is this many times as fast.
_HOLDERS_PER_WORK = 4


class StoppingRule(NamedTuple):
    """The search ends at a cover of at most this cost, or after these steps, or after this work.

    Work is counted in list entries read.
    """

    cost: float
    steps: int
    work: float


class SearchResult(NamedTuple):
    """The cheapest feasible cover, or the last selection if none was found, and the steps taken."""

    rows: Ints
    is_feasible: bool
    steps: int


class _Weighting(NamedTuple):
    """The arrays by which penalties and surcharges adapt.

    Attributes:
        item_increments: By how much each item's penalty rises.
        deficit_increments: The same for each side constraint.
        cap: The cap on penalties as a multiple of the increments, in an array of one number.
        base_costs: The costs by which moves are compared, before any surcharge.
        surcharge_units: For each side constraint, the scale of its surcharge on a coefficient of 1.
        surcharges: That surcharge.
        excesses: How often each upper limit was exceeded since the surcharges last changed. The
            last entry is for the cost.
    """

    item_increments: Floats
    deficit_increments: Floats
    cap: Floats
    base_costs: Floats
    surcharge_units: Floats
    surcharges: Floats
    excesses: Ints


class _BestCover(NamedTuple):
    """The best cover as a mask, and the rows in which the selection differs from it.

    With those, saving a better cover takes no time in proportion to the instance.
    """

    is_member: Mask
    changed: IndexSet


def improve(
    instance: CoverInstance,
    start: Ints,
    costs: Floats,
    penalties: Floats,
    increments: Floats,
    stopping: StoppingRule,
    seed: int,
) -> SearchResult:
    """Run the local search.

    Args:
        instance: The instance.
        start: The rows to start from. They need be neither a cover nor within the limits.
        costs: The positive costs by which moves are compared. Covers are judged by their own.
        penalties: Each item's penalty, which the search raises in place.
        increments: By how much each is raised at a time.
        stopping: When to stop.
        seed: The seed of the random draws.
    """
    selection = new_selection(instance, start, penalties, tracks_gains=False)
    count = len(instance.constraints)
    by_constraint = transposed(instance.constraints.coefficients, count)
    totals = by_constraint.row_sums(by_constraint.weights)
    rows_per_unit = by_constraint.lengths / np.where(totals > 0, totals, 1.0)

    # A typical row's share of a lower limit starts out with the penalty of a typical item.
    typical_increment = increments.sum() / instance.item_count if instance.item_count else 1.0
    typical_penalty = penalties.sum() / instance.item_count if instance.item_count else 1.0
    context = MoveContext(
        costs=costs.copy(),
        by_constraint=by_constraint.for_kernels(),
        deficit_penalties=typical_penalty * rows_per_unit,
        tabu_until=np.where(instance.is_fixed, _FOREVER, 0),
        weakest=np.full(count, NO_ROW),
        weakest_steps=np.full(count, -1),
        entering=np.zeros(count),
        overlaps=np.zeros(len(instance)),
        partners=np.empty(len(instance) + count + 1, np.int64),
        work=np.zeros(1, np.int64),
    )
    weighting = _Weighting(
        item_increments=read_only_floats(increments),
        deficit_increments=typical_increment * rows_per_unit,
        cap=np.array([_FIRST_CAP if instance.slack else np.inf]),
        base_costs=read_only_floats(costs),
        surcharge_units=_SURCHARGE_UNIT * np.median(instance.costs) * rows_per_unit,
        surcharges=np.zeros(count),
        excesses=np.zeros(count + 1, np.int64),
    )
    incumbent = _BestCover(np.zeros(len(instance), bool), IndexSet.of(selection.is_member))
    stopping = StoppingRule(float(stopping.cost), int(stopping.steps), float(stopping.work))
    is_feasible, steps = _search(
        selection, context, weighting, incumbent, read_only_floats(instance.costs), stopping, seed
    )
    is_member = incumbent.is_member if is_feasible else selection.is_member
    return SearchResult(np.flatnonzero(is_member), is_feasible, steps)


@borrowing_kernel
def _move(
    selection: CoverSelection, context: MoveContext, incumbent: _BestCover, row: int, step: int
) -> None:
    """Flip a row, and make it tabu."""
    flip(selection, row)
    is_member = selection.is_member[row]
    toggle(incumbent.changed, row, is_member != incumbent.is_member[row])
    extra_steps = 0 if is_member else np.random.randint(_EXTRA_TABU_STEPS + 1)
    context.tabu_until[row] = step + _TABU_STEPS + extra_steps

    offsets, _, _ = selection.by_row
    context.work[0] += _FLIP_WORK + (offsets[row + 1] - offsets[row]) * _work_per_item(selection)


@inlined_kernel
def _work_per_item(selection: CoverSelection) -> int:
    """Return the work of updating one item."""
    if not has_amounts(selection):
        return 2
    _, holders, _ = selection.by_item
    return 2 + len(holders) // (_HOLDERS_PER_WORK * len(selection.weights))


@inlined_kernel
def _member_to_drop(selection: CoverSelection, context: MoveContext, step: int) -> int:
    """Return the weakest member under an exceeded limit, or else overall, or `NO_ROW`.

    It is a tabu member only if there is no other, and never a fixed one.
    """
    above = selection.constraints.above
    constraint = above.elements[0] if above.size[0] else ANY_CONSTRAINT
    member = weakest_member(selection, context, constraint, step)
    if member == NO_ROW:
        member = weakest_member(selection, context, constraint, step + _FOREVER // 2)
    return member


@inlined_kernel
def _raise_penalties(
    selection: CoverSelection, context: MoveContext, weighting: _Weighting
) -> None:
    """Raise the penalties of some missed lower limits, and of a random run of uncovered items."""
    below = selection.constraints.below
    for constraint in below.elements[: min(below.size[0], _MAX_PENALTIES_RAISED)]:
        context.deficit_penalties[constraint] += weighting.deficit_increments[constraint]
    if is_cover(selection):
        return

    size = selection.uncovered.size[0]
    count = min(size, _MAX_PENALTIES_RAISED)
    first = np.random.randint(size) if count < size else 0
    capped = 0
    for position in range(first, first + count):
        item = selection.uncovered.elements[position - size if position >= size else position]
        increment = weighting.item_increments[item]
        if selection.penalties[item] < weighting.cap[0] * increment:
            raise_penalty(selection, item, increment)
        else:
            capped += 1
    if capped / count * selection.uncovered_weight[0] > selection.slack:
        weighting.cap[0] += 1
    context.work[0] += count + (count - capped) * _work_per_item(selection)


@inlined_kernel
def _adapt_surcharges(
    selection: CoverSelection, context: MoveContext, weighting: _Weighting
) -> None:
    """Raise the surcharges of limits that bind more often than the cost, and lower the others."""
    surcharges = weighting.surcharges
    has_changed = False
    for constraint in range(len(surcharges)):
        binds_more = weighting.excesses[constraint] > weighting.excesses[-1]
        if binds_more or surcharges[constraint] > 0:
            unit = weighting.surcharge_units[constraint]
            factor = _SURCHARGE_FACTOR if binds_more else 1 / _SURCHARGE_FACTOR
            surcharge = (surcharges[constraint] + unit) * factor - unit
            surcharges[constraint] = min(max(surcharge, 0.0), _MAX_SURCHARGE * unit)
            has_changed |= unit > 0
        weighting.excesses[constraint] = 0
    weighting.excesses[-1] = 0
    if not has_changed:
        return

    offsets, numbers, coefficients = selection.constraints.by_row
    for row in range(len(context.costs)):
        context.costs[row] = weighting.base_costs[row]
        for entry in range(offsets[row], offsets[row + 1]):
            context.costs[row] += surcharges[numbers[entry]] * coefficients[entry]
    context.work[0] += len(numbers)


@inlined_kernel
def _next_move(selection: CoverSelection, context: MoveContext, step: int) -> tuple[int, int]:
    """Return the `best_move` for a random uncovered item or missed lower limit."""
    uncovered_count = 0 if is_cover(selection) else selection.uncovered.size[0]
    below = selection.constraints.below
    draw = np.random.randint(uncovered_count + below.size[0])
    if draw < uncovered_count:
        offsets, rows, _ = selection.by_item
        number = selection.uncovered.elements[draw]
    else:
        offsets, rows, _ = context.by_constraint
        number = below.elements[draw - uncovered_count]
    return best_move(selection, context, rows[offsets[number] : offsets[number + 1]], step)


@borrowing_kernel
def _search(
    selection: CoverSelection,
    context: MoveContext,
    weighting: _Weighting,
    incumbent: _BestCover,
    costs: Floats,
    stopping: StoppingRule,
    seed: int,
) -> tuple[bool, int]:
    """Run the search, and return whether it has set the incumbent, and the number of steps."""
    np.random.seed(seed)
    above = selection.constraints.above
    cost = 0.0
    for member in selection.members.elements[: selection.members.size[0]]:
        cost += costs[member]
    cost_limit = np.inf  # a better cover costs less than this
    partner = NO_ROW
    step = int(np.int64(0))  # with a literal 0, numba would compile each callee twice
    while True:
        # Each drop also shortens the tabu, or one expensive row could push out all the others.
        drops = 0
        while above.size[0] or cost >= cost_limit:
            member = partner
            if member == NO_ROW:
                member = _member_to_drop(selection, context, step + drops // 2)
            if member == NO_ROW:
                return cost_limit < np.inf, step
            _move(selection, context, incumbent, member, step)
            cost -= costs[member]
            drops += 1
            partner = NO_ROW
        partner = NO_ROW

        if is_cover(selection) and not selection.constraints.below.size[0]:
            for row in incumbent.changed.elements[: incumbent.changed.size[0]]:
                incumbent.is_member[row] = selection.is_member[row]
            incumbent.changed.size[0] = 0
            cost_limit = cost - 1e-12 * abs(cost)
            if cost <= stopping.cost:
                return True, step
            continue
        if step >= stopping.steps or context.work[0] >= stopping.work:
            return cost_limit < np.inf, step

        step += 1
        context.work[0] += _STEP_WORK
        _raise_penalties(selection, context, weighting)
        if step % _SURCHARGE_STEPS == 0 and has_constraints(selection.constraints):
            _adapt_surcharges(selection, context, weighting)

        row, partner = _next_move(selection, context, step)
        if row != NO_ROW:
            _move(selection, context, incumbent, row, step)
            cost += costs[row]
            for constraint in above.elements[: above.size[0]]:
                weighting.excesses[constraint] += 1
            if cost >= cost_limit:
                weighting.excesses[-1] += 1
