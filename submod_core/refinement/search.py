"""Greedy and local search on a pool."""

import math
from collections.abc import Iterator

import numpy as np

from ..arrays import Ints, descending
from ..constraints.seats import Seats
from ..objectives.base import Workset
from .queue import GainQueue

_MOST_SWEEPS = 30


class Search:
    """An independent set of pool rows with its value, counting the work spent on it."""

    def __init__(self, workset: Workset, seats: Seats, pinned: Ints, monotone: bool) -> None:
        self.workset, self.seats, self.pinned = workset, seats, pinned
        self._monotone = monotone
        self._everyone = np.arange(len(workset.pool))
        self.total = 0.0  # as the workset has it, over the empty set
        self.work = 0.0
        self._resume = 0  # the member at which the last sweep ran out of budget
        for row in pinned.tolist():
            self.add(row)

    @property
    def members(self) -> Ints:
        return np.flatnonzero(self.seats.chosen)

    @property
    def movable(self) -> Ints:
        return np.setdiff1d(self.members, self.pinned, assume_unique=True)

    def add(self, row: int) -> None:
        self.seats.add(row)
        self.total += self.workset.add(row)
        self.work += self.workset.step_cost / 2

    def remove(self, row: int) -> float:
        self.seats.remove(row)
        loss = self.workset.remove(row)
        self.total -= loss
        self.work += self.workset.step_cost / 2
        return loss

    def become(self, preferred: Ints) -> None:
        """Turn into the set that takes these rows in order, as far as they fit."""
        order = np.concatenate([self.pinned, preferred])
        wanted = self.seats.greedy(order[np.sort(np.unique(order, return_index=True)[1])])
        for row in np.setdiff1d(self.members, wanted, assume_unique=True).tolist():
            self.remove(row)
        for row in wanted[~self.seats.chosen[wanted]].tolist():
            self.add(row)

    def offers(self, repaying: int = 0) -> Iterator[tuple[int, float]]:
        """Lazy greedy: each time, the open row of most gain. Nothing may be removed meanwhile.

        Gains only fall, so a short front of rows is enough until its best falls below what the
        rest gained when last asked.
        """
        workset, seats = self.workset, self.seats
        rows = seats.fitting(self._everyone, repaying=repaying)
        rest = GainQueue(rows, workset.gains(rows))
        size = workset.batch if workset.batch < 32 else 32 + math.isqrt(len(rest))
        while len(rest) and seats.spare > 0:
            front = rest.take(size)
            barrier = rest.most
            while len(front := seats.fitting(front, repaying=repaying)):
                gains = workset.gains(front)
                at = gains.argmax()
                if gains[at] < barrier:
                    doubtful = rest.take(len(rest), math.nextafter(gains[at], math.inf))
                    doubtful = seats.fitting(doubtful, repaying=repaying)
                    rest.put_back(
                        np.append(front, doubtful), np.append(gains, workset.gains(doubtful))
                    )
                    break
                yield int(front[at]), float(gains[at])

    def fill(self) -> None:
        """Add rows while they gain, and then those that lower quotas still need."""
        for row, gain in self.offers():
            if gain <= 0 and not self._monotone:
                break
            self.add(row)
        self.repay()

    def repay(self) -> None:
        if self.seats.owed:
            for row, _ in self.offers(repaying=1):
                self.add(row)

    def settle(
        self, budget: float, slight: float = 0.0, sideways: np.random.Generator | None = None
    ) -> None:
        """Fill, swap and drop until a sweep gains no more than `slight`, or the budget is spent."""
        self.fill()
        for _ in range(_MOST_SWEEPS):
            if self.work >= budget:
                break
            before = self.total
            tolerance = 1e-12 * abs(before)
            self._sweep(budget, tolerance, sideways)
            self.fill()
            if self.total <= before + max(tolerance, slight):
                break

    def _sweep(self, budget: float, tolerance: float, sideways: np.random.Generator | None) -> None:
        """Take out each member in turn, and put the best row that fits in its place."""
        workset, seats = self.workset, self.seats
        ranking = None
        if workset.standing is None:
            outside = np.flatnonzero(~seats.closed)
            ranking = outside[descending(workset.gains(outside))]
            self.work += workset.step_cost * len(outside) / (4 * workset.batch)
        members, self._resume = np.roll(self.movable, -self._resume), 0
        margin = -tolerance if sideways else tolerance
        for member in members.tolist():
            if self.work >= budget:
                self._resume = int(self.movable.searchsorted(member))
                break
            rivals = self._challengers(member, margin)
            if rivals is not None and not len(rivals):
                continue
            owed = seats.owed
            loss = self.remove(member)
            may_drop = not self._monotone and seats.owed <= owed and loss < -tolerance
            bar = tolerance if may_drop else loss + margin
            if rivals is None:
                seats.closed[member] = True
                rivals = self._rivals(ranking, bar, max(seats.owed - owed, 0))
                seats.closed[member] = False
            if len(rivals) and (most := (gains := workset.gains(rivals)).max()) > bar:
                best = rivals[gains == most]
                self.add(int(sideways.choice(best) if sideways and len(best) > 1 else best[0]))
            elif not may_drop:
                self.add(member)

    def _challengers(self, member: int, margin: float) -> Ints | None:
        """The rivals that fit, where the workset can tell without taking the member out."""
        seats = self.seats
        if seats.trackers or (rivals := self.workset.challengers(member, margin)) is None:
            return None
        self.work += self.workset.step_cost / 3 + len(rivals) / 5_000
        if len(rivals):
            owed = seats.owed
            seats.remove(member)
            rivals = seats.fitting(rivals, repaying=max(seats.owed - owed, 0))
            seats.add(member)
        return rivals

    def _rivals(self, ranking: Ints | None, bar: float, repaying: int) -> Ints:
        workset = self.workset
        if ranking is not None:
            return self.seats.fitting(ranking, 4 * workset.batch, repaying)
        assert workset.standing is not None
        better = (workset.standing > bar).nonzero()[0]
        each = 200 if self.seats.trackers else 8
        self.work += (len(self._everyone) + each * len(better)) / 50_000
        return self.seats.fitting(better, repaying=repaying)
