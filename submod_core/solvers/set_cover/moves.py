"""Chooses the next move of the local search: a row to add, and a member for it to replace.

Rows are compared by their score per cost. A lower limit counts like an item, with a penalty for
each unit that it lacks. An upper limit is never left exceeded, so a row that does not fit is
charged the losses of the members that would have to make room for it.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import borrowing_kernel, inlined_kernel
from submod_core.base.rows.sparse import CsrArrays, Index

from .selection import ConstraintUsage, CoverSelection, has_amounts, has_constraints

NO_ROW = -1
ANY_CONSTRAINT = -1

# These keep the time of a step independent of the size of the instance.
_MAX_MEMBERS_TRIED = 256
_MAX_CANDIDATES_TRIED = 80
_MAX_CANDIDATES_WITH_AMOUNTS = 400  # whose gains are known without reading their lists


class MoveContext(NamedTuple):
    """The arrays that choosing a move needs beside the selection.

    Attributes:
        costs: The positive costs by which scores are divided.
        by_constraint: Each side constraint's rows.
        deficit_penalties: For each side constraint, the penalty for a unit below its lower limit.
        tabu_until: For each row, the first step in which it may move again.
        weakest: For each side constraint, what `weakest_member` last returned.
        weakest_steps: The step in which it did so.
        entering: The coefficients of the candidate that is being evaluated, and otherwise 0.
        overlaps: For each member, the penalties that it shares with that candidate alone.
        partners: The members that the candidate might replace.
        work: Roughly how many list entries the search has read, as an array of one number.
    """

    costs: Floats
    by_constraint: CsrArrays
    deficit_penalties: Floats
    tabu_until: Ints
    weakest: Ints
    weakest_steps: Ints
    entering: Floats
    overlaps: Floats
    partners: Ints
    work: Ints


@inlined_kernel
def _coefficient(constraints: ConstraintUsage, row: int, constraint: int) -> float:
    """Return a row's coefficient in a constraint, which may be 0."""
    offsets, numbers, coefficients = constraints.by_row
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        if numbers[entry] == constraint:
            return float(coefficients[entry])
    return 0.0


@inlined_kernel
def _loss(selection: CoverSelection, context: MoveContext, member: int) -> float:
    """Return the penalties of items and of lower limits that dropping a member would incur."""
    loss: float = selection.scores[member]
    constraints = selection.constraints
    if has_constraints(constraints):
        offsets, numbers, coefficients = constraints.by_row
        for entry in range(np.uint64(offsets[member]), np.uint64(offsets[member + 1])):
            constraint = numbers[entry]
            low = constraints.low[constraint]
            if low > 0:
                used = constraints.used[constraint] + context.entering[constraint]
                deficit = min(max(low - used + coefficients[entry], 0.0), coefficients[entry])
                loss += context.deficit_penalties[constraint] * deficit
    return loss


@inlined_kernel
def _weakest_among(
    selection: CoverSelection, context: MoveContext, rows: NDArray[Any], constraint: int, step: int
) -> int:
    """Return what `weakest_member` does, among a random run of these rows."""
    size = len(rows)
    first = np.random.randint(size) if size > _MAX_MEMBERS_TRIED else 0
    weakest = NO_ROW
    least_ratio = np.inf
    tried = 0
    while tried < size and (tried < _MAX_MEMBERS_TRIED or weakest == NO_ROW):
        position = first + tried
        row = rows[np.uint64(position - size if position >= size else position)]
        tried += 1
        tabu_until = context.tabu_until[np.uint64(row)]
        if tabu_until > step or not selection.is_member[np.uint64(row)]:
            continue
        ratio = _loss(selection, context, row) / context.costs[np.uint64(row)]
        if ratio > least_ratio:
            continue
        if constraint != ANY_CONSTRAINT and not _coefficient(
            selection.constraints, row, constraint
        ):
            continue
        if weakest == NO_ROW or ratio < least_ratio or tabu_until < context.tabu_until[weakest]:
            weakest = int(np.int64(row))
            least_ratio = ratio
    context.work[0] += tried
    return weakest


@borrowing_kernel
def weakest_member(
    selection: CoverSelection, context: MoveContext, constraint: int, step: int
) -> int:
    """Return the member of least loss per cost that is not tabu in this step, or `NO_ROW`.

    It must count towards `constraint`, unless that is `ANY_CONSTRAINT`. Ties go to the member that
    moved longest ago. Of a large selection, only some members are examined.
    """
    members = selection.members.elements[: selection.members.size[0]]
    if constraint != ANY_CONSTRAINT:
        offsets, rows, _ = context.by_constraint
        if offsets[constraint + 1] - offsets[constraint] < len(members):
            own_rows = rows[offsets[constraint] : offsets[constraint + 1]]
            return _weakest_among(selection, context, own_rows, constraint, step)
    return _weakest_among(selection, context, members, constraint, step)


@inlined_kernel
def _item_gain(selection: CoverSelection, context: MoveContext, row: int) -> tuple[float, int]:
    """Return the items' penalties that a row would save, and the number of its partners.

    This lists as `partners` the members that share an item with the row alone, and sets their
    `overlaps`. With amounts, finding them would take too long, and there are none.
    """
    if has_amounts(selection):
        return selection.scores[row], 0

    offsets, items, _ = selection.by_row
    counts = selection.counts
    gain = 0.0
    partner_count = 0
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        item = items[entry]
        if counts[item, 0] == 0:
            gain += selection.penalties[item]
        elif counts[item, 0] == 1:
            member = np.uint64(counts[item, 1])
            context.partners[np.uint64(partner_count)] = member
            partner_count += context.overlaps[member] == 0  # lists it once, without a branch
            context.overlaps[member] += selection.penalties[item]
    context.work[0] += offsets[row + 1] - offsets[row] + 2 * partner_count
    return gain, partner_count


@inlined_kernel
def _deficit_gain(constraints: ConstraintUsage, context: MoveContext, row: int) -> float:
    """Return the penalties of lower limits that a row would save."""
    offsets, numbers, coefficients = constraints.by_row
    gain = 0.0
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        constraint = numbers[entry]
        deficit = constraints.low[constraint] - constraints.used[constraint]
        if deficit > 0:
            gain += context.deficit_penalties[constraint] * min(deficit, coefficients[entry])
    return gain


@inlined_kernel
def _list_evictions(
    selection: CoverSelection, context: MoveContext, row: int, partner_count: int, step: int
) -> tuple[bool, int]:
    """Append to `partners` the weakest member under each upper limit that a row would exceed.

    Returns:
        Whether there is such a limit, and the new number of partners.
    """
    constraints = selection.constraints
    offsets, numbers, coefficients = constraints.by_row
    is_blocked = False
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        constraint = int(np.int64(numbers[entry]))
        if constraints.used[constraint] + coefficients[entry] <= constraints.high[constraint]:
            continue
        is_blocked = True
        if context.weakest_steps[constraint] != step:
            context.weakest_steps[constraint] = step
            context.weakest[constraint] = weakest_member(selection, context, constraint, step)
        if context.weakest[constraint] != NO_ROW:
            context.partners[partner_count] = context.weakest[constraint]
            partner_count += 1
    return is_blocked, partner_count


@inlined_kernel
def _set_entering(constraints: ConstraintUsage, context: MoveContext, row: int, y: float) -> None:
    """Set `entering` to a row's coefficients times y."""
    offsets, numbers, coefficients = constraints.by_row
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        context.entering[numbers[entry]] = y * coefficients[entry]


@inlined_kernel
def _further_losses(
    selection: CoverSelection, context: MoveContext, row: int, partner: int
) -> float:
    """Return the losses of the other members that must leave if a row replaces its partner."""
    constraints = selection.constraints
    offsets, numbers, coefficients = constraints.by_row
    total = 0.0
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        constraint = numbers[entry]
        excess = constraints.used[constraint] + coefficients[entry] - constraints.high[constraint]
        if excess > 0 and excess > _coefficient(constraints, partner, constraint):
            evicted = context.weakest[constraint]
            total += np.inf if evicted == NO_ROW else _loss(selection, context, evicted)
    return total


@inlined_kernel
def _evaluate(
    selection: CoverSelection, context: MoveContext, row: int, rate: float, step: int
) -> tuple[float, int]:
    """Return what adding a row is worth, and the best member for it to replace or `NO_ROW`.

    The worth is the row's gain, plus the partner's cost at `rate`, less the partner's loss once the
    row has entered. It is minus infinity if no member can make room for the row.
    """
    constraints = selection.constraints
    gain, partner_count = _item_gain(selection, context, row)
    is_blocked = False
    if has_constraints(constraints):
        gain += _deficit_gain(constraints, context, row)
        is_blocked, partner_count = _list_evictions(selection, context, row, partner_count, step)
        _set_entering(constraints, context, row, 1.0)

    partner = NO_ROW
    best_saving = -np.inf if is_blocked else 0.0
    for position in range(partner_count):
        member = context.partners[position]
        freed = rate * context.costs[np.uint64(member)] + context.overlaps[np.uint64(member)]
        context.overlaps[np.uint64(member)] = 0.0
        if freed - selection.scores[np.uint64(member)] <= best_saving:
            continue  # the constraints can only lower the saving
        saving = freed - _loss(selection, context, member)
        if is_blocked:
            saving -= _further_losses(selection, context, row, member)
        if saving > best_saving and context.tabu_until[member] <= step:
            partner = member
            best_saving = saving

    if has_constraints(constraints):
        _set_entering(constraints, context, row, 0.0)
    return gain + best_saving, partner


@borrowing_kernel
def best_move(
    selection: CoverSelection, context: MoveContext, candidates: Index, step: int
) -> tuple[int, int]:
    """Return the best candidate to add, and the member to drop if it needs room.

    Either may be `NO_ROW`. Of many candidates, only the first and a random run are tried. Ties go
    to the candidate that moved longest ago.
    """
    # The weakest member tells how much penalty one unit of cost is worth.
    weakest = weakest_member(selection, context, int(np.int64(ANY_CONSTRAINT)), step)
    rate = 0.0 if weakest == NO_ROW else _loss(selection, context, weakest) / context.costs[weakest]

    best_row = NO_ROW
    best_partner = NO_ROW
    best_ratio = -np.inf
    size = len(candidates)
    run_length = _MAX_CANDIDATES_WITH_AMOUNTS if has_amounts(selection) else _MAX_CANDIDATES_TRIED
    first = np.random.randint(size) if size > run_length else 0
    for tried in range(min(size, run_length + 1)):
        position = first + tried if tried < run_length else 0
        row = int(np.int64(candidates[position - size if position >= size else position]))
        if selection.is_member[row] or context.tabu_until[row] > step:
            continue
        context.work[0] += 2
        worth, partner = _evaluate(selection, context, row, rate, step)
        ratio = worth / context.costs[row]
        is_older = best_row != NO_ROW and context.tabu_until[row] < context.tabu_until[best_row]
        if ratio > best_ratio or (ratio == best_ratio and is_older):
            best_row = row
            best_partner = partner
            best_ratio = ratio
    return best_row, best_partner
