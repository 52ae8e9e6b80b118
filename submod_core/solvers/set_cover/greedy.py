"""Completes a selection to a cover by greedy, and drops the rows that turn out to be redundant."""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import borrowing_kernel, inlined_kernel

from .instance import CoverInstance
from .selection import (
    ConstraintUsage,
    CoverSelection,
    flip,
    initial_penalties,
    is_cover,
    new_selection,
)

# Each sweep over the rows adds all those whose gain per cost is at least this share of the best.
_THRESHOLD_SHARE = 0.98
# A score up to this is a rounding error.
_NEGLIGIBLE_SCORE = 1e-9


def greedy_cover(instance: CoverInstance, start: Ints, costs: Floats, keeps_limits: bool) -> Ints:
    """Return the rows of `start` and the fixed ones, completed by greedy, less redundant rows.

    Args:
        instance: The instance.
        start: The rows to begin with, the most wanted first.
        costs: The positive numbers by which gains are divided.
        keeps_limits: Whether to skip every row that would exceed an upper limit. The result then
            need not be a cover. In either case, it may miss a lower limit.
    """
    selection = new_selection(instance, start[:0], initial_penalties(instance), tracks_gains=True)
    _add_greedily(selection, start.astype(np.int64), costs, keeps_limits)
    if instance.constraints.low.any():
        _meet_lower_limits(selection, np.argsort(costs, kind="stable"))
    members = np.flatnonzero(selection.is_member)
    _drop_redundant(selection, members[np.argsort(-costs[members], kind="stable")])
    return np.flatnonzero(selection.is_member)


@inlined_kernel
def _fits(constraints: ConstraintUsage, row: int) -> bool:
    """Return whether a row can be added within all upper limits."""
    offsets, numbers, coefficients = constraints.by_row
    for entry in range(offsets[row], offsets[row + 1]):
        constraint = numbers[entry]
        if constraints.used[constraint] + coefficients[entry] > constraints.high[constraint]:
            return False
    return True


@inlined_kernel
def _is_needed(constraints: ConstraintUsage, row: int, is_member: bool) -> bool:
    """Return whether a row counts towards a lower limit that is missed without it."""
    offsets, numbers, coefficients = constraints.by_row
    for entry in range(offsets[row], offsets[row + 1]):
        constraint = numbers[entry]
        used_by_others = constraints.used[constraint] - (coefficients[entry] if is_member else 0.0)
        low = constraints.low[constraint]
        if low > 0 and coefficients[entry] > 0 and used_by_others < low:
            return True
    return False


@borrowing_kernel
def _add_greedily(
    selection: CoverSelection, start: Ints, costs: Floats, keeps_limits: bool
) -> None:
    """Add the starting rows, and then those of the best gain per cost until there is a cover."""
    constraints = selection.constraints
    for row in start:
        if not selection.is_member[row] and (not keeps_limits or _fits(constraints, row)):
            flip(selection, row)

    threshold = np.inf
    while threshold > 0 and not is_cover(selection):
        best = 0.0
        for row in range(len(costs)):
            if selection.is_member[row] or selection.scores[row] <= 0:
                continue
            if keeps_limits and not _fits(constraints, row):
                continue
            ratio = selection.scores[row] / costs[row]
            if ratio >= threshold and not is_cover(selection):
                flip(selection, row)
            else:
                best = max(best, ratio)
        threshold = _THRESHOLD_SHARE * best


@borrowing_kernel
def _meet_lower_limits(selection: CoverSelection, order: Ints) -> None:
    """Add, in this order, each row that a lower limit needs and that fits."""
    constraints = selection.constraints
    for row in order:
        if selection.is_member[row]:
            continue
        if _is_needed(constraints, row, False) and _fits(constraints, row):
            flip(selection, row)


@borrowing_kernel
def _drop_redundant(selection: CoverSelection, members: Ints) -> None:
    """Drop, in this order, each member that neither an item nor a lower limit needs."""
    for row in members:
        if selection.is_fixed[row] or selection.scores[row] > _NEGLIGIBLE_SCORE:
            continue
        if not _is_needed(selection.constraints, row, True):
            uncovered_items = selection.uncovered.size[0]
            flip(selection, row)
            if selection.uncovered.size[0] > uncovered_items:
                flip(selection, row)  # it holds a tiny amount that a target needs
