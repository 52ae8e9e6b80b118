"""Counts the rows of a changing selection against k and all limits on groups."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Ints, Mask, no_ints, offsets_of
from ..codes import Numbering
from ..compiling import kernel
from ..rows import Rows
from .base import GroupLimit, Tracker

_COUNT, _LOWER, _UPPER, _LIMIT = range(4)


@kernel
def _fits(groups: Ints, table: Ints, owed: Ints, spare: int) -> bool:
    """Seats are held back for the rows that lower quotas still need."""
    if spare <= 0:
        return False
    reserved = 0
    for needed in owed:
        reserved += needed >= spare
    for group in groups:
        if table[group, _COUNT] >= table[group, _UPPER]:
            return False
        if table[group, _COUNT] < table[group, _LOWER] and owed[table[group, _LIMIT]] >= spare:
            reserved -= 1
    return reserved == 0


@kernel
def _count(groups: Ints, table: Ints, owed: Ints, change: int) -> None:
    for group in groups:
        before = max(table[group, _LOWER] - table[group, _COUNT], 0)
        table[group, _COUNT] += change
        owed[table[group, _LIMIT]] += max(table[group, _LOWER] - table[group, _COUNT], 0) - before


@kernel
def _fitting(
    offsets: Ints,
    groups: Ints,
    table: Ints,
    owed: Ints,
    spare: int,
    closed: Mask,
    candidates: Ints,
    most: int,
    repaying: int,
) -> Ints:
    found = np.empty(min(most, len(candidates)), np.int64)
    size = 0
    for row in candidates:
        if size == len(found) or spare <= 0:
            break
        if closed[row]:
            continue
        repaid = 0
        if len(owed):
            is_full = False  # the usual reason, and quicker to see than with a call
            for at in range(offsets[row], offsets[row + 1]):
                is_full |= table[groups[at], _COUNT] >= table[groups[at], _UPPER]
                repaid += table[groups[at], _COUNT] < table[groups[at], _LOWER]
            if is_full or not _fits(groups[offsets[row] : offsets[row + 1]], table, owed, spare):
                continue
        if repaid >= repaying:
            found[size] = row
            size += 1
    return found[:size]


@kernel
def _take_in_order(
    offsets: Ints, groups: Ints, table: Ints, owed: Ints, k: int, order: Ints, most: int
) -> Ints:
    taken = np.empty(min(most, len(order)), np.int64)
    size = 0
    for row in order:
        if size == len(taken):
            break
        own = groups[offsets[row] : offsets[row + 1]]
        if _fits(own, table, owed, k - size):
            _count(own, table, owed, 1)
            taken[size] = row
            size += 1
    return taken[:size]


class Incidence:
    """Which limited groups each row of a pool is in. Groups are numbered across all limits."""

    def __init__(self, pool: Rows, limits: Sequence[GroupLimit]) -> None:
        self.size = len(pool)
        self.limits = limits
        owners, groups, codes, tables = (
            [no_ints()],
            [no_ints()],
            [no_ints()],
            [np.empty((0, 4), np.int64)],
        )
        for number, limit in enumerate(limits):
            member_of = limit.groups(pool)
            numbering = Numbering(np.concatenate([member_of.codes, limit.owed_groups]))
            owners.append(member_of.owners)
            groups.append(numbering.numbers[: len(member_of.codes)] + sum(map(len, codes)))
            codes.append(numbering.codes)
            table = np.zeros((len(numbering), 4), np.int64)
            table[:, _LOWER] = limit.lower(numbering.codes)
            table[:, _UPPER] = limit.upper(numbering.codes)
            table[:, _LIMIT] = number
            tables.append(table)
        owner = np.concatenate(owners)
        self.offsets = offsets_of(np.bincount(owner, minlength=len(pool)))
        self.groups = np.concatenate(groups)[np.argsort(owner, kind="stable")]
        self.codes = np.concatenate(codes)
        self._table = np.concatenate(tables)
        self.lower, self.upper, self.limit_of = self._table[:, _LOWER:].T

    def counters(self) -> tuple[Ints, Ints]:
        """For an empty selection: the table of groups, and the rows owed to each limit."""
        owed = np.array([limit.owed_rows.sum() for limit in self.limits], np.int64)
        return self._table.copy(), owed

    def take_in_order(self, order: Ints, k: int, most: int) -> Ints:
        return _take_in_order(self.offsets, self.groups, *self.counters(), k, order, most)


class Seats:
    """An independent set of pool rows, by position."""

    def __init__(self, incidence: Incidence, k: int, trackers: Sequence[Tracker]) -> None:
        self._incidence = incidence
        self._k = k
        self.trackers = trackers
        self._table, self._owed = incidence.counters()
        self.spare = k
        self.chosen = np.zeros(incidence.size, bool)
        self.closed = np.zeros(incidence.size, bool)  # chosen, or barred by the caller

    @property
    def owed(self) -> int:
        """How far the lower quotas are from being met."""
        return int(sum(self._owed.tolist()))

    def add(self, row: int) -> None:
        self._move(row, 1)

    def remove(self, row: int) -> None:
        self._move(row, -1)

    def _move(self, row: int, change: int) -> None:
        if self._incidence.limits:
            start, stop = self._incidence.offsets[row : row + 2]
            _count(self._incidence.groups[start:stop], self._table, self._owed, change)
        self.chosen[row] = self.closed[row] = change > 0
        self.spare -= change

    def fitting(self, candidates: Ints, most: int | None = None, repaying: int = 0) -> Ints:
        """The first open candidates that fit, and serve at least `repaying` lower quotas."""
        most = len(candidates) if most is None else most
        if not self.trackers:
            return self._within_limits(candidates, most, repaying)
        # Trackers are slow, so they see the candidates in growing batches, until there are enough.
        found, start = no_ints(), 0
        while len(found) < most and start < len(candidates):
            batch = candidates[start : 2 * start + most]
            start += len(batch)
            batch = self._within_limits(batch, len(batch), repaying)
            for tracker in self.trackers:
                batch = tracker.fitting(self.chosen, batch)
            found = np.append(found, batch)
        return found[:most]

    def _within_limits(self, candidates: Ints, most: int, repaying: int) -> Ints:
        groups = self._incidence.offsets, self._incidence.groups, self._table, self._owed
        return _fitting(*groups, self.spare, self.closed, candidates, most, repaying)

    def greedy(self, order: Ints) -> Ints:
        """What a scan of distinct rows in this order would take, from an empty selection."""
        if not self.trackers:
            return self._incidence.take_in_order(order, self._k, self._k)
        seats = Seats(self._incidence, self._k, self.trackers)
        taken = []
        while len(found := seats.fitting(order, 1)):
            seats.add(found[0])
            taken.append(found[0])
            order = order[np.argmax(order == found[0]) + 1 :]
        return np.array(taken, np.int64)
