"""Keeps a changing selection of pool rows within k, the limits on groups, and other constraints.

Greedy and local search in `solvers/refinement/` add and remove one row at a time, and ask which
candidates could be added. `IndependentSet` answers that from counters, with compiled loops.

Lower quotas are handled by reserving places. A limit's *deficit* is the number of rows that its
groups still lack, Σ max(lower(g) − |S ∩ g|, 0). Once a deficit is as large as the number of free
places, k − |S|, only rows that reduce it may be added.

The kernels share these arrays, in which the groups of all limits are numbered together:

    offsets, groups   the groups of each pool row, as in a CSR matrix
    table             the counts and quotas, of shape (groups, `_TABLE_WIDTH`)
    deficit           the deficit of each limit
"""

from collections.abc import Sequence

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask, no_ints, offsets_of
from submod_core.base.kernels.compiling import inner_kernel, kernel
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import Rows

from .base import GroupLimit, Tracker
from .pool_budgets import PoolBudgets

# The columns of the table of groups.
_COUNT = 0  # the number of selected rows in the group
_LOWER = 1  # its lower quota
_UPPER = 2  # its upper quota
_LIMIT = 3  # the position in `limits` of the `GroupLimit` that it belongs to
_TABLE_WIDTH = 4


@inner_kernel
def fits(groups: Ints, table: Ints, deficit: Ints, free_places: int) -> bool:
    """Return whether a row in these groups can be added, leaving places for all lower quotas."""
    if free_places <= 0:
        return False

    # A limit is tight if its deficit needs all free places. The row must reduce each such deficit.
    tight_limits = 0
    for missing_rows in deficit:
        if missing_rows >= free_places:
            tight_limits += 1

    for group in groups:
        if table[group, _COUNT] >= table[group, _UPPER]:
            return False
        is_short = table[group, _COUNT] < table[group, _LOWER]
        if is_short and deficit[table[group, _LIMIT]] >= free_places:
            tight_limits -= 1
    return tight_limits == 0


@kernel
def count_row(groups: Ints, table: Ints, deficit: Ints, change: int) -> None:
    """Update `table` and `deficit` for a row in these groups that enters (+1) or leaves (−1)."""
    for group in groups:
        missing_before = max(table[group, _LOWER] - table[group, _COUNT], 0)
        table[group, _COUNT] += change
        missing_after = max(table[group, _LOWER] - table[group, _COUNT], 0)
        deficit[table[group, _LIMIT]] += missing_after - missing_before


@kernel
def _addable_rows(
    offsets: Ints,
    groups: Ints,
    table: Ints,
    deficit: Ints,
    free_places: int,
    is_excluded: Mask,
    candidates: Ints,
    max_rows: int,
    min_short_groups: int,
) -> Ints:
    """Return the first `max_rows` candidates that each fit k and the limits on groups.

    A candidate must also be in at least `min_short_groups` groups that are below their lower quota.
    """
    addable = np.empty(min(max_rows, len(candidates)), np.int64)
    size = 0
    for row in candidates:
        if size == len(addable) or free_places <= 0:
            break
        if is_excluded[row]:
            continue

        short_groups = 0
        if len(deficit):  # there are limits on groups
            # A full group is the usual obstacle, and is quicker to see here than with a call.
            has_full_group = False
            for entry in range(offsets[row], offsets[row + 1]):
                group = groups[entry]
                has_full_group |= table[group, _COUNT] >= table[group, _UPPER]
                if table[group, _COUNT] < table[group, _LOWER]:
                    short_groups += 1
            if has_full_group:
                continue
            if not fits(groups[offsets[row] : offsets[row + 1]], table, deficit, free_places):
                continue

        if short_groups >= min_short_groups:
            addable[size] = row
            size += 1
    return addable[:size]


@kernel
def _take_in_order(
    offsets: Ints, groups: Ints, table: Ints, deficit: Ints, k: int, order: Ints, max_rows: int
) -> Ints:
    """Add each row of `order` that fits, up to `max_rows`, and update `table` and `deficit`."""
    taken = np.empty(min(max_rows, len(order)), np.int64)
    size = 0
    for row in order:
        if size == len(taken):
            break
        row_groups = groups[offsets[row] : offsets[row + 1]]
        if fits(row_groups, table, deficit, k - size):
            count_row(row_groups, table, deficit, 1)
            taken[size] = row
            size += 1
    return taken[:size]


class Incidence:
    """The incidence matrix of a pool's rows and the groups of some limits.

    Groups are numbered from 0, limit by limit. They include every group with a lower quota, even
    one that has no row in the pool.

    Attributes:
        size: The number of rows in the pool.
        limits: The limits whose groups are numbered.
        offsets: Where each row's entries start in `groups`.
        groups: The numbers of each row's groups, row by row.
        codes: The code of each group.
        lower: The lower quota of each group.
        upper: The upper quota of each group.
        limit_of: For each group, the position of its limit in `limits`.
    """

    def __init__(self, pool: Rows, limits: Sequence[GroupLimit]) -> None:
        self.size = len(pool)
        self.limits = limits

        # Each list starts with an empty array, so that it can be concatenated without any limits.
        entry_rows = [no_ints()]
        entry_groups = [no_ints()]
        codes = [no_ints()]
        tables = [np.empty((0, _TABLE_WIDTH), np.int64)]
        group_count = 0
        for number, limit in enumerate(limits):
            memberships = limit.groups(pool)
            numbering = Numbering(np.concatenate([memberships.codes, limit.lower_groups]))
            entry_rows.append(memberships.owners)
            entry_groups.append(numbering.numbers[: len(memberships.codes)] + group_count)
            codes.append(numbering.codes)
            tables.append(_group_table(limit, number, numbering.codes))
            group_count += len(numbering.codes)

        rows = np.concatenate(entry_rows)
        self.offsets = offsets_of(np.bincount(rows, minlength=len(pool)))
        self.groups = np.concatenate(entry_groups)[np.argsort(rows, kind="stable")]
        self.codes = np.concatenate(codes)

        self._table = np.concatenate(tables)
        self.lower = self._table[:, _LOWER]
        self.upper = self._table[:, _UPPER]
        self.limit_of = self._table[:, _LIMIT]

    def new_counters(self) -> tuple[Ints, Ints]:
        """Return new `table` and `deficit` arrays for the kernels, for an empty selection."""
        deficit = np.array([limit.lower_quotas.sum() for limit in self.limits], np.int64)
        return self._table.copy(), deficit

    def take_in_order(self, order: Ints, k: int, max_rows: int) -> Ints:
        """Scan rows from an empty selection, keep each that fits, and return their positions.

        Args:
            order: The positions of distinct rows, in the order to try them.
            k: The maximum size of a selection. Some of those places are reserved for lower quotas.
            max_rows: The number of rows after which to stop.
        """
        table, deficit = self.new_counters()
        return _take_in_order(self.offsets, self.groups, table, deficit, k, order, max_rows)


def _group_table(limit: GroupLimit, limit_number: int, codes: Ints) -> Ints:
    """Return the rows of the table of groups for one limit, with all counts at 0."""
    table = np.zeros((len(codes), _TABLE_WIDTH), np.int64)
    table[:, _LOWER] = limit.lower(codes)
    table[:, _UPPER] = limit.upper(codes)
    table[:, _LIMIT] = limit_number
    return table


class IndependentSet:
    """A selection of pool rows, by position, which starts empty.

    `add` checks nothing. The caller keeps the set independent by adding only the rows that
    `addable` returns.

    Attributes:
        trackers: The tests for the constraints that are neither budgets nor limits on groups.
        free_places: k minus the number of chosen rows.
        chosen: A mask of the rows that are in the set.
        excluded: A mask of the rows that `addable` never returns. It has the chosen rows, and any
            that the caller marks, for instance to keep a row that it just removed from coming back.
    """

    def __init__(
        self,
        incidence: Incidence,
        k: int,
        trackers: Sequence[Tracker],
        budgets: PoolBudgets | None = None,
    ) -> None:
        """Start with no rows chosen.

        Args:
            incidence: The pool's groups and their limits.
            k: The maximum number of rows in the set.
            trackers: A tracker for each further constraint.
            budgets: The budgets and the pool's costs, if there are any.
        """
        self._incidence = incidence
        self._k = k
        self._table, self._deficit = incidence.new_counters()
        self._budgets = budgets
        self._usage = budgets.new_usage() if budgets else None

        self.trackers = trackers
        self.free_places = k
        self.chosen = np.zeros(incidence.size, bool)
        self.excluded = np.zeros(incidence.size, bool)

    @property
    def deficit(self) -> int:
        """The sum of the deficits of all limits, which is 0 once every lower quota is met."""
        return int(sum(self._deficit.tolist()))

    def add(self, row: int) -> None:
        """Add a row that is not chosen, and mark it in `excluded`."""
        self._update(row, 1)
        if self._usage:
            self._usage.add(row)

    def remove(self, row: int) -> None:
        """Remove a chosen row, and clear its mark in `excluded`."""
        self._update(row, -1)
        if self._usage:
            self._usage.remove(row)

    def _update(self, row: int, change: int) -> None:
        """Count a row that enters (+1) or leaves (−1)."""
        if self._incidence.limits:
            start, stop = self._incidence.offsets[row : row + 2]
            count_row(self._incidence.groups[start:stop], self._table, self._deficit, change)
        self.chosen[row] = change > 0
        self.excluded[row] = change > 0
        self.free_places -= change

    def addable(self, candidates: Ints, most: int | None = None, min_short_groups: int = 0) -> Ints:
        """Return, in their order, the candidates that could each be added to the set.

        Args:
            candidates: Positions in the pool. Those that `excluded` marks are skipped.
            most: The number of rows after which to stop, or None for no limit.
            min_short_groups: Return only rows that are in at least this many groups which are still
                below their lower quota.
        """
        if most is None:
            most = len(candidates)
        if not (self.trackers or self._budgets):
            return self._within_limits(candidates, most, min_short_groups)

        # The other tests are slow, so they see the candidates in growing batches, until there are
        # enough.
        accepted = no_ints()
        start = 0
        while len(accepted) < most and start < len(candidates):
            batch = candidates[start : 2 * start + most]
            start += len(batch)
            batch = self._within_limits(batch, len(batch), min_short_groups)
            batch = self._within_budgets(batch)
            for tracker in self.trackers:
                batch = tracker.addable(self.chosen, batch)
            accepted = np.append(accepted, batch)
        return accepted[:most]

    def _within_budgets(self, candidates: Ints) -> Ints:
        """Filter candidates by the budgets alone."""
        if not (self._budgets and self._usage):
            return candidates
        available = self._budgets.available(self._usage, self.chosen, self._k - self.free_places)
        return self._budgets.affordable(candidates, available)

    def _within_limits(self, candidates: Ints, max_rows: int, min_short_groups: int) -> Ints:
        """Filter candidates by k and the limits on groups alone."""
        return _addable_rows(
            self._incidence.offsets,
            self._incidence.groups,
            self._table,
            self._deficit,
            self.free_places,
            self.excluded,
            candidates,
            max_rows,
            min_short_groups,
        )

    def greedy(self, order: Ints) -> Ints:
        """Return the rows that a scan of distinct rows in this order would keep.

        The scan starts from an empty selection. It neither depends on this set nor changes it.
        """
        if not (self.trackers or self._budgets):
            return self._incidence.take_in_order(order, self._k, self._k)

        scratch = IndependentSet(self._incidence, self._k, self.trackers, self._budgets)
        taken: list[int] = []
        while True:
            first_addable = scratch.addable(order, most=1)
            if not len(first_addable):
                return np.array(taken, np.int64)
            row = first_addable[0]
            scratch.add(row)
            taken.append(row)
            order = order[np.argmax(order == row) + 1 :]
