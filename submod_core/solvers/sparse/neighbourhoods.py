"""The compiled loops of the search in one part: lazy greedy, swaps and exchanges.

`PartSearch` in `search.py` prepares their arguments. Each loop changes two things in place: a
`PartAssignment`, which has the selection and the gains, and a `Capacity`, which has the usage of
the constraints.

There are two neighbourhoods. A *swap* replaces a member by a row that shares a client with it, so
it finds the moves in which the two interact. An *exchange* adds a row of high gain, and evicts the
members of least loss that block it, however far away they lie.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.kernels.compiling import borrowing_kernel, inlined_kernel, kernel
from submod_core.base.kernels.queue import pop_rows, sift_up

from .assignment import PartAssignment, add_row, remove_row
from .constraint_rows import COUNT, Capacity, Coefficients, fits, is_needed, total_deficit

_NO_ROW = -1


@borrowing_kernel
def add_fitting_rows(
    assignment: PartAssignment,
    coefficients: Coefficients,
    capacity: Capacity,
    rows: Ints,
    min_deficits: float,
) -> float:
    """Add each of these rows that fits when its turn comes, and return their total gain.

    A row must count towards at least `min_deficits` lower limits that are not met yet.
    """
    total = 0.0
    for row in rows:
        if not assignment.closed[row] and fits(coefficients, capacity, row, min_deficits):
            total += add_row(assignment, coefficients, capacity, row)
    return total


@kernel
def lazy_greedy(
    assignment: PartAssignment,
    coefficients: Coefficients,
    capacity: Capacity,
    heap: Ints,
    scaled_costs: Floats,
    min_gain: float,
    min_deficits: float,
) -> tuple[Ints, Floats]:
    """Add rows by Minoux's lazy greedy algorithm, in the order of gain over scaled cost.

    A row that a lower limit needs is added whatever it gains.

    Args:
        assignment: The selection to add to.
        coefficients: The candidates' coefficients in the constraint rows.
        capacity: The limits to keep.
        heap: The rows to choose from, in descending order of gain over scaled cost, which makes the
            array a valid heap. It is overwritten.
        scaled_costs: What each candidate's gain is divided by.
        min_gain: A row must gain more than this.
        min_deficits: The number of unmet lower limits that each row must count towards.

    Returns:
        The rows that were added, in order, and the gain of each.
    """
    known_ratios = assignment.gains[heap] / scaled_costs[heap]
    size = len(heap)
    added = np.empty(size, np.int64)
    gains = np.empty(size)
    count = 0
    while size and capacity.used[COUNT] < capacity.high[COUNT]:
        size = pop_rows(heap, known_ratios, size, size - 1, -np.inf)
        row = heap[size]
        if not fits(coefficients, capacity, row, min_deficits):
            continue

        ratio = assignment.gains[row] / scaled_costs[row]
        if size and ratio < known_ratios[0]:  # its gain has fallen, so another row may be better
            sift_up(heap, known_ratios, size, row, ratio)
            size += 1
            continue

        if assignment.gains[row] > min_gain or fits(coefficients, capacity, row, 1.0):
            added[count] = row
            gains[count] = add_row(assignment, coefficients, capacity, row)
            count += 1
        elif not total_deficit(capacity):
            break
    return added[:count], gains[:count]


@inlined_kernel
def _best_replacement(
    assignment: PartAssignment,
    coefficients: Coefficients,
    capacity: Capacity,
    removed: int,
    dual_costs: Floats,
    min_deficits: float,
    best_row: int,
    best_net_gain: float,
) -> int:
    """Return the row of highest net gain among those whose gain has risen by a member's removal.

    If none that fits has a net gain above `best_net_gain`, return `best_row`.
    """
    offsets, clients, costs = assignment.reverse_lists
    list_offsets, listed_rows, listed_costs = assignment.lists
    nearest = assignment.nearest
    gains = assignment.gains
    closed = assignment.closed

    for entry in range(offsets[removed], offsets[removed + 1]):
        client = clients[entry]
        if costs[entry] < nearest[client]:  # the client's cost has risen
            start = np.uint64(list_offsets[client])
            stop = np.uint64(list_offsets[client + 1])
            for listed_entry in range(start, stop):
                if listed_costs[listed_entry] >= nearest[client]:
                    break
                row = listed_rows[listed_entry]
                net_gain = gains[row] - dual_costs[row]
                if (
                    net_gain > best_net_gain
                    and not closed[row]
                    and fits(coefficients, capacity, row, min_deficits)
                ):
                    best_row = row
                    best_net_gain = net_gain
    return best_row


@borrowing_kernel
def swap_sweep(
    assignment: PartAssignment,
    coefficients: Coefficients,
    capacity: Capacity,
    members: Ints,
    dual_costs: Floats,
    min_gain: float,
    tolerance: float,
) -> tuple[float, int]:
    """Remove each member in turn, and then restore it, replace it by a nearby row, or drop it.

    Rows are compared by their *net gain*, which is the gain less the dual cost.

    Args:
        assignment: The selection to improve.
        coefficients: The candidates' coefficients in the constraint rows.
        capacity: The limits to keep.
        members: The members to try, in this order.
        dual_costs: What each candidate, own or in the halo, pays for its use of the budgets.
        min_gain: A member whose net gain is below this is dropped, unless a lower limit needs it.
        tolerance: The least improvement for which a move is made.

    Returns:
        The change in value, and the number of members that were replaced or dropped.
    """
    total = 0.0
    moves = 0
    for member in members:
        deficit_before = total_deficit(capacity)
        loss = remove_row(assignment, coefficients, capacity, member)
        new_deficits = total_deficit(capacity) - deficit_before

        fallback = member
        net_gain = loss - dual_costs[member]
        if not new_deficits and net_gain < min_gain - tolerance:
            fallback = _NO_ROW
            net_gain = min_gain
        to_beat = net_gain + tolerance
        entering = _best_replacement(
            assignment, coefficients, capacity, member, dual_costs, new_deficits, fallback, to_beat
        )

        gain = 0.0
        if entering != _NO_ROW:
            gain = add_row(assignment, coefficients, capacity, entering)
        total += gain - loss
        if entering != member:
            moves += 1
    return total, moves


class EvictionQueues(NamedTuple):
    """For each constraint row, a queue of the members that count towards it, by rising loss.

    Attributes:
        heads: Each queue's current position in `members`, which only moves forward.
        ends: The position at which each queue ends.
        members: All the queues, one after another.
        losses: By candidate, a member's loss when it was last computed.
    """

    heads: Ints
    ends: Ints
    members: Ints
    losses: Floats


@borrowing_kernel
def _weakest_member(queues: EvictionQueues, constraint: int, chosen: Mask) -> int:
    """Return the first row in a constraint row's queue that is still selected, or `_NO_ROW`."""
    heads, ends, members, _ = queues
    while heads[constraint] < ends[constraint]:
        member = members[heads[constraint]]
        if chosen[member]:
            return int(member)
        heads[constraint] += 1
    return _NO_ROW


@inlined_kernel
def _evictions_for_full_groups(
    coefficients: Coefficients,
    capacity: Capacity,
    queues: EvictionQueues,
    chosen: Mask,
    row: int,
    evicted: Ints,
    sources: Ints,
) -> tuple[int, float]:
    """Find the weakest member of each of a row's groups that is at its upper limit.

    The distinct members are written to `evicted`, and the queues that they came from to `sources`.

    Returns:
        Their number, and the sum of their losses. That is infinite if a full group has no member
        that may be evicted.
    """
    count = 0
    expected_loss = 0.0
    for entry in range(coefficients.offsets[row], coefficients.offsets[row + 1]):
        constraint = coefficients.constraints[entry]
        is_group = capacity.families[constraint] > 0
        if is_group and capacity.used[constraint] >= capacity.high[constraint]:
            member = _weakest_member(queues, constraint, chosen)
            is_new = True
            for index in range(count):
                if evicted[index] == member:
                    is_new = False
            if is_new:
                evicted[count] = member
                sources[count] = constraint
                expected_loss += np.inf if member == _NO_ROW else queues.losses[member]
                count += 1
    return count, expected_loss


@inlined_kernel
def _cheapest_eviction(
    coefficients: Coefficients,
    capacity: Capacity,
    queues: EvictionQueues,
    chosen: Mask,
    row: int,
    evicted: Ints,
    sources: Ints,
) -> float:
    """Find the one member to evict for a row that no group blocks, and return its loss.

    It is the weakest member in the row's own groups, or the weakest of all that no lower limit
    needs. It is written to `evicted[0]`, and its queue to `sources[0]`. If there is none, the loss
    is infinite.
    """
    member = _weakest_member(queues, COUNT, chosen)
    while (
        member != _NO_ROW and capacity.used[COUNT] > 1 and is_needed(coefficients, capacity, member)
    ):
        queues.heads[COUNT] += 1
        member = _weakest_member(queues, COUNT, chosen)

    least_loss = np.inf
    for entry in range(coefficients.offsets[row], coefficients.offsets[row + 1]):
        constraint = coefficients.constraints[entry]
        if capacity.families[constraint] > 0 or constraint == COUNT:
            member = _weakest_member(queues, constraint, chosen)
            if member != _NO_ROW and queues.losses[member] < least_loss:
                evicted[0] = member
                sources[0] = constraint
                least_loss = queues.losses[member]
    return least_loss


@kernel
def exchange_sweep(
    assignment: PartAssignment,
    coefficients: Coefficients,
    capacity: Capacity,
    rows: Ints,
    queues: EvictionQueues,
    tolerance: float,
) -> tuple[float, int]:
    """Try to add each of these rows in place of the weakest members that block it.

    The losses in the queues may be out of date, so they only say which exchanges to try. An
    exchange that does not raise the value by more than `tolerance`, or does not fit, is undone.

    Returns:
        The change in value, and the number of exchanges that were made.
    """
    gains = assignment.gains
    chosen = assignment.chosen
    evicted = np.empty(len(capacity.used), np.int64)
    sources = np.empty(len(capacity.used), np.int64)
    total = 0.0
    moves = 0
    for row in rows:
        count, expected_loss = _evictions_for_full_groups(
            coefficients, capacity, queues, chosen, row, evicted, sources
        )
        if count == 0:
            count = 1
            expected_loss = _cheapest_eviction(
                coefficients, capacity, queues, chosen, row, evicted, sources
            )
        if gains[row] <= expected_loss + tolerance:
            continue

        deficit_before = total_deficit(capacity)
        change = 0.0
        for index in range(count):
            change -= remove_row(assignment, coefficients, capacity, evicted[index])
        new_deficits = total_deficit(capacity) - deficit_before

        is_better = change + gains[row] > tolerance
        if is_better and fits(coefficients, capacity, row, new_deficits):
            gain = add_row(assignment, coefficients, capacity, row)
            queues.losses[row] = gain
            total = total + change + gain
            moves += 1
            continue

        for index in range(count):  # undo the evictions
            add_row(assignment, coefficients, capacity, evicted[index])
            if not is_better:  # the member's loss has grown since it was queued
                queues.heads[sources[index]] += 1
    return total, moves
