"""The incremental state of a selection, which greedy, annealing and the local search all change.

Each item has a *penalty* for leaving it uncovered. A row's *score* is the penalty that would be
incurred without it if it is a member, which is its loss, and otherwise the penalty that it would
save, which is its gain. `flip` keeps these up to date, with the uncovered items and the violated
side constraints.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, read_only, read_only_floats
from submod_core.base.kernels.compiling import borrowing_kernel, inlined_kernel
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import CsrArrays

from .instance import SHORTFALL_TOLERANCE, CoverInstance


class IndexSet(NamedTuple):
    """A set of numbers with insertion, removal and random access in constant time.

    Attributes:
        elements: The first `size[0]` entries are the numbers in the set, in any order.
        positions: For each number in the set, its position in `elements`.
        size: The size of the set, in an array so that kernels can change it.
    """

    elements: Ints
    positions: Ints
    size: Ints

    @staticmethod
    def of(is_element: Mask) -> IndexSet:
        """Return the set of the positions at which a mask is true."""
        numbers = np.flatnonzero(is_element)
        elements = np.zeros(len(is_element), np.int64)
        elements[: len(numbers)] = numbers
        return IndexSet(elements, np.cumsum(is_element) - 1, np.array([len(numbers)]))


@inlined_kernel
def toggle(numbers: IndexSet, number: int, is_entering: bool) -> None:
    """Insert a number that is not in the set, or remove one that is."""
    size = numbers.size[0]
    if is_entering:
        numbers.elements[size] = number
        numbers.positions[number] = size
        numbers.size[0] = size + 1
    else:
        last = numbers.elements[size - 1]
        numbers.elements[numbers.positions[number]] = last
        numbers.positions[last] = numbers.positions[number]
        numbers.size[0] = size - 1


class ConstraintUsage(NamedTuple):
    """The side constraints, and how much of each a selection uses.

    Attributes:
        by_row: Each row's constraints and coefficients.
        low: The lower limit of each constraint.
        high: The upper limit of each constraint.
        used: The sum of the members' coefficients in each constraint.
        below: The constraints whose lower limit is missed.
        above: The constraints whose upper limit is exceeded.
    """

    by_row: CsrArrays
    low: Floats
    high: Floats
    used: Floats
    below: IndexSet
    above: IndexSet


class CoverSelection(NamedTuple):
    """A selection of an instance's rows, which kernels change in place.

    Attributes:
        by_row: Each row's items and amounts. The amounts are empty if all of them are 1.
        by_item: Each item's holders and their amounts, likewise.
        weights: Each item's weight.
        slack: The weight that may stay uncovered.
        is_fixed: Whether each row must stay selected.
        tracks_gains: Whether the scores of rows that are not members are kept up to date. That
            takes a visit to each holder of each item that changes. With amounts, they always are.
        penalties: Each item's penalty.
        scores: Each row's loss or gain.
        is_member: Whether each row is selected.
        members: The selected rows.
        uncovered: The items that have a weight, and are not fully covered.
        uncovered_weight: The weight that is not covered, as an array of one number.
        counts: Without amounts, for each item the number of members that hold it, and then the sum
            of their row numbers. That sum is the member itself if there is just one.
        shortfalls: With amounts, 1 less the members' amounts of each item.
        largest_amounts: With amounts, the most of each item that any one row holds.
        constraints: The side constraints.
    """

    by_row: CsrArrays
    by_item: CsrArrays
    weights: Floats
    slack: float
    is_fixed: Mask
    tracks_gains: bool
    penalties: Floats
    scores: Floats
    is_member: Mask
    members: IndexSet
    uncovered: IndexSet
    uncovered_weight: Floats
    counts: Ints
    shortfalls: Floats
    largest_amounts: Floats
    constraints: ConstraintUsage


def new_selection(
    instance: CoverInstance, rows: Ints, penalties: Floats, tracks_gains: bool
) -> CoverSelection:
    """Return the selection of these rows and the fixed ones.

    Args:
        instance: The instance.
        rows: The rows to select.
        penalties: Each item's penalty. The selection keeps this array, and does not copy it.
        tracks_gains: Whether the caller needs the scores of rows that are not members.
    """
    items = instance.items
    item_count = len(instance.weights)
    has_amounts = items.values is not None
    scores = np.zeros(len(instance))
    if tracks_gains or has_amounts:
        scores = items.row_sums(penalties[items.codes] * items.weights)

    constraints = instance.constraints
    usage = ConstraintUsage(
        constraints.coefficients.for_kernels(),
        read_only_floats(constraints.low),
        read_only_floats(constraints.high),
        used=np.zeros(len(constraints)),
        below=IndexSet.of(constraints.low > 0),
        above=IndexSet.of(np.zeros(len(constraints), bool)),
    )
    selection = CoverSelection(
        by_row=_kernel_arrays(items),
        by_item=_kernel_arrays(instance.holders),
        weights=read_only_floats(instance.weights),
        slack=float(instance.slack),
        is_fixed=read_only(instance.is_fixed),
        tracks_gains=tracks_gains,
        penalties=penalties,
        scores=scores,
        is_member=np.zeros(len(instance), bool),
        members=IndexSet.of(np.zeros(len(instance), bool)),
        uncovered=IndexSet.of(instance.weights > 0),
        uncovered_weight=np.array([instance.weights.sum()]),
        counts=np.zeros((0 if has_amounts else item_count, 2), np.int64),
        shortfalls=np.ones(item_count if has_amounts else 0),
        largest_amounts=_largest_amounts(instance) if has_amounts else np.empty(0),
        constraints=usage,
    )
    _flip_all(selection, np.flatnonzero(instance.mask_of(rows) | instance.is_fixed))
    return selection


def initial_penalties(instance: CoverInstance) -> Floats:
    """Return the penalties that measure a selection's distance from a cover."""
    weights = instance.weights
    if instance.slack:
        # Penalties that are whole numbers keep the scores free of rounding errors.
        unit = weights.max(initial=0.0) / 2**20 or 1.0
        return np.asarray(np.ceil(weights / unit))

    # Every item must be covered, so its weight does not matter.
    penalties = (weights > 0).astype(np.float64)
    if instance.items.values is not None:
        penalties[weights > 0] /= _largest_amounts(instance)[weights > 0]
    return penalties


def _largest_amounts(instance: CoverInstance) -> Floats:
    largest = np.zeros(len(instance.weights))
    np.maximum.at(largest, instance.items.codes, instance.items.weights)
    return largest


def _kernel_arrays(lists: Ragged) -> CsrArrays:
    """Return lists in the types that the kernels take, without spending memory on values of 1."""
    values = np.empty(0) if lists.values is None else lists.values
    return read_only(lists.offsets), read_only(lists.codes, np.uint32), read_only_floats(values)


@inlined_kernel
def has_amounts(selection: CoverSelection) -> bool:
    """Return whether any row holds less than the whole of an item."""
    return len(selection.shortfalls) > 0


@inlined_kernel
def has_constraints(constraints: ConstraintUsage) -> bool:
    """Return whether any row counts towards a side constraint."""
    _, numbers, _ = constraints.by_row
    return len(numbers) > 0


@inlined_kernel
def is_cover(selection: CoverSelection) -> bool:
    """Return whether the uncovered weight is within the slack."""
    if selection.uncovered.size[0] == 0:
        return True
    return bool(selection.slack > 0 and selection.uncovered_weight[0] <= selection.slack)


@inlined_kernel
def _useful_amount(amount: float, shortfall: float, is_member: bool) -> float:
    """Return how much of a row's amount counts towards the target, or would if it were selected."""
    shortfall_without_row = shortfall + amount if is_member else shortfall
    return min(amount, max(shortfall_without_row, 0.0))


@inlined_kernel
def _update_shortfalls(selection: CoverSelection, row: int, change: int) -> None:
    """Update the items of a row with amounts, which has entered (`change` = 1) or left (−1)."""
    offsets, items, amounts = selection.by_row
    holder_offsets, holders, holder_amounts = selection.by_item
    for entry in range(offsets[row], offsets[row + 1]):
        item = items[entry]
        before = selection.shortfalls[item]
        after = before - change * amounts[entry]
        selection.shortfalls[item] = after
        if max(before, after) <= -selection.largest_amounts[item]:
            continue  # no score changes while the surplus is more than any one row holds

        penalty = selection.penalties[item]
        for other in range(np.uint64(holder_offsets[item]), np.uint64(holder_offsets[item + 1])):
            holder = holders[other]
            if holder != row:
                is_member = selection.is_member[holder]
                useful_before = _useful_amount(holder_amounts[other], before, is_member)
                useful_after = _useful_amount(holder_amounts[other], after, is_member)
                selection.scores[holder] += penalty * (useful_after - useful_before)
        shortfall_change = max(after, 0.0) - max(before, 0.0)
        selection.uncovered_weight[0] += selection.weights[item] * shortfall_change
        if (after > SHORTFALL_TOLERANCE) != (before > SHORTFALL_TOLERANCE):
            toggle(selection.uncovered, item, change < 0)


@inlined_kernel
def _update_counts(selection: CoverSelection, row: int, change: int) -> None:
    """Update the items of a row without amounts, which has entered (`change` = 1) or left (−1)."""
    offsets, items, _ = selection.by_row
    holder_offsets, holders, _ = selection.by_item
    counts = selection.counts
    scores = selection.scores
    own_score = 0.0
    for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
        item = items[entry]
        # A row that leaves is still in its items' counts.
        other_members = counts[item, 0] - 1 if change < 0 else counts[item, 0]
        if other_members == 1:
            other_member = counts[item, 1] - row if change < 0 else counts[item, 1]
            scores[other_member] -= change * selection.penalties[item]
        elif other_members == 0:
            penalty = selection.penalties[item]
            own_score += penalty
            selection.uncovered_weight[0] -= change * selection.weights[item]
            toggle(selection.uncovered, item, change < 0)
            if selection.tracks_gains:
                for at in range(
                    np.uint64(holder_offsets[item]), np.uint64(holder_offsets[item + 1])
                ):
                    scores[holders[at]] -= change * penalty
        counts[item, 0] += change
        counts[item, 1] += change * row
    scores[row] = own_score


@inlined_kernel
def _update_usage(constraints: ConstraintUsage, row: int, change: int) -> None:
    """Update the side constraints of a row that has entered (`change` = 1) or left (−1)."""
    offsets, numbers, coefficients = constraints.by_row
    for entry in range(offsets[row], offsets[row + 1]):
        constraint = numbers[entry]
        before = constraints.used[constraint]
        after = before + change * coefficients[entry]
        constraints.used[constraint] = after
        low = constraints.low[constraint]
        if low > 0 and (after < low) != (before < low):
            toggle(constraints.below, constraint, after < low)
        high = constraints.high[constraint]
        if (after > high) != (before > high):
            toggle(constraints.above, constraint, after > high)


@inlined_kernel
def flip(selection: CoverSelection, row: int) -> None:
    """Select a row, or deselect it if it is a member."""
    is_entering = not selection.is_member[row]
    change = 1 if is_entering else -1
    selection.is_member[row] = is_entering
    toggle(selection.members, row, is_entering)
    if has_constraints(selection.constraints):
        _update_usage(selection.constraints, row, change)
    if has_amounts(selection):
        _update_shortfalls(selection, row, change)
    else:
        _update_counts(selection, row, change)


@borrowing_kernel
def _flip_all(selection: CoverSelection, rows: Ints) -> None:
    for row in rows:
        flip(selection, row)


@inlined_kernel
def raise_penalty(selection: CoverSelection, item: int, increment: float) -> None:
    """Raise the penalty of an uncovered item, in a selection that does not track gains."""
    selection.penalties[item] += increment
    if has_amounts(selection):
        offsets, holders, amounts = selection.by_item
        shortfall = selection.shortfalls[item]
        for entry in range(np.uint64(offsets[item]), np.uint64(offsets[item + 1])):
            holder = holders[entry]
            useful = _useful_amount(amounts[entry], shortfall, selection.is_member[holder])
            selection.scores[holder] += increment * useful
