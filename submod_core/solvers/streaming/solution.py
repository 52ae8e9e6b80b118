"""The solution S of the stateful step, for any objective and matchoid.

It changes in place while one batch of rows arrives, and is written to the state once at the end.
Rows are known by their position in the batch, so an exchange moves none.
"""

import heapq

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.base import FITS
from submod_core.model.constraints.budgets import BudgetUsage
from submod_core.model.constraints.matchoid import without_repeats
from submod_core.model.problem import Problem

from .acceptance import Thresholds
from .circuits import Members, circuits_of


class OrderedSolution:
    """S in order of entry, with the acceptance test against it.

    Args:
        problem: The objective and the constraints.
        batch: S, starting with any included rows, and then all rows that may enter it.
        size: How many of those are in S.
        thresholds: The α and β of the test.
    """

    def __init__(self, problem: Problem, batch: Rows, size: int, thresholds: Thresholds) -> None:
        self._thresholds = thresholds
        self._k = problem.matchoid.k
        self._included = len(problem.included)
        self._chain = problem.objective.chain(batch, size)
        self._members = Members(batch)
        self._circuits = circuits_of(problem.matchoid, self._members)
        budgets = problem.matchoid.budgets
        self._spending = BudgetUsage(budgets.limits, budgets.charges(batch)) if budgets else None
        self._by_increment: list[tuple[float, int]] = []  # a heap, which may have former members
        for row in range(size):
            self._add(row)

    def rows(self) -> Rows:
        """Return S in order of entry."""
        return self._members.rows.take(self._members.in_order())

    def accepts(self, rows: Ints) -> Mask:
        """Return which of these rows pass the test."""
        gains = self._chain.gains(rows)
        is_passing = gains >= self._thresholds.min_gain(self._least_lost())
        if is_passing.any():
            rows = rows[is_passing]
            gains = gains[is_passing]
            evicted = self._evictions(rows)
            # Where no member is named, the row either fits for free or can never fit.
            no_member = np.where(evicted == FITS, 0.0, np.inf)
            lost = np.where(evicted >= 0, self._members.increments[evicted.clip(0)], no_member)
            passes = self._thresholds.are_met(gains, evicted, lost.sum(axis=1))
            if self._spending:
                passes &= self._spending.allows(rows, evicted)
            is_passing[is_passing] = passes
        return is_passing

    def accept(self, row: int) -> None:
        """Replace S by S − C + x, for a row x that passes the test and evicts the members C."""
        places = self._evictions(np.array([row]))[0]
        evicted = places[places >= 0].tolist()
        self._chain.exchange(evicted, row)
        for member in evicted:
            self._remove(member)
        self._add(row)

    def _evictions(self, rows: Ints) -> Ints:
        """Return a matrix with the set C of each row, as `Matchoid.exchange` does.

        The stored ν are lower bounds. As in lazy greedy, those of the members to evict are
        refreshed until they no longer change, which proves that these members are the weakest.
        """
        increments = self._members.increments
        while True:
            evicted = np.hstack([circuits.weakest(rows) for circuits in self._circuits])
            refreshed = self._chain.refresh(np.unique(evicted[evicted >= self._included]))
            refreshed = refreshed[refreshed >= self._included]
            if (increments[refreshed] == self._chain.increments[refreshed]).all():
                return without_repeats(evicted)
            increments[refreshed] = self._chain.increments[refreshed]
            for circuits in self._circuits:
                circuits.reorder()

    def _least_lost(self) -> float:
        """Return a lower bound on the Σ ν that any row evicts, to reject most rows cheaply.

        To enter a full solution, a row must evict at least one member.
        """
        heap = self._by_increment
        members = self._members
        while heap and len(members) == self._k:
            key, row = heap[0]
            if not members.is_member[row]:
                heapq.heappop(heap)
            elif key < members.increments[row]:
                heapq.heapreplace(heap, (members.increments[row], row))
            else:
                return key if key >= 0 else -np.inf
        return -np.inf

    def _add(self, row: int) -> None:
        # An infinite ν keeps an included row from being evicted.
        increment = np.inf if row < self._included else self._chain.increments[row]
        self._members.add(row, increment)
        heapq.heappush(self._by_increment, (increment, row))
        for circuits in self._circuits:
            circuits.add(row)
        if self._spending:
            self._spending.add(row)

    def _remove(self, member: int) -> None:
        self._members.remove(member)
        for circuits in self._circuits:
            circuits.remove(member)
        if self._spending:
            self._spending.remove(member)
