"""Greedy and local search among one part's own candidates, within the part's share of the limits.

The search maximises

    Σ over selected x of own(x)  +  Σ over clients of (outside cost − current cost).

A client's *outside cost* is what it pays if this part selects nothing: its least cost among the
other parts' selected rows. That is all that the search knows of other parts.

Here own(x) is the candidate's linear term, `Part.own_values`.

`PartSearch` implements the moves, and `improving.py` decides which to make in a round. `trades.py`
and `ranking.py` also use it. Rows are known by their local numbers in the part.
"""

from __future__ import annotations

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, argsort_descending, read_only_floats
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import counting_sort

from .assignment import PartAssignment, compute_losses, move_rows
from .constraint_rows import COUNT, Capacity, Coefficients
from .model import CostLists, Part
from .multipliers import savings_of
from .neighbourhoods import (
    EvictionQueues,
    add_fitting_rows,
    exchange_sweep,
    lazy_greedy,
    swap_sweep,
)

# A move must improve the value by this share of the median gain, so that rounding errors in the
# running gains cannot make the search cycle. The median is of a sample of the given size.
_RELATIVE_TOLERANCE = 1e-7
_TOLERANCE_SAMPLE = 999


class PartSearch:
    """A mutable selection of a part's rows, which initially holds the included rows.

    Attributes:
        capacity: The part's limits, and the selection's usage of them.
        gains: Each own candidate's marginal gain, which is valid while it is not selected.
        chosen: Whether each own candidate is selected.
        value: What the selection adds to the value that the other parts' rows have alone.
        moves: How many swaps and exchanges have been made.
    """

    def __init__(
        self,
        part: Part,
        lists: CostLists,
        reverse_lists: CostLists,
        outside: Floats,
        capacity: Capacity,
        bonus: Floats | float = 0.0,
    ) -> None:
        """Start a search.

        Args:
            part: The part whose candidates may be selected.
            lists: The candidates of each client, own or in the halo.
            reverse_lists: The clients of each own candidate.
            outside: Each client's outside cost.
            capacity: The part's limits, with no usage yet.
            bonus: What the search adds to each candidate's own value, for a warm start.
        """
        self._part = part
        self.capacity = capacity

        # The lists also name the halo's candidates. Those get entries too, but stay closed.
        halo_size = len(part.halo_nodes)
        own_values = part.own_values + bonus
        own_gains = savings_of(reverse_lists, read_only_floats(outside)) + own_values
        self._assignment = PartAssignment(
            lists,
            reverse_lists,
            outside=read_only_floats(outside),
            nearest=outside.copy(),
            second=outside.copy(),
            own_values=read_only_floats(own_values),
            gains=np.append(own_gains, np.zeros(halo_size)),
            chosen=np.zeros(len(part) + halo_size, bool),
            closed=np.append(~part.is_allowed, np.ones(halo_size, bool)),
        )
        self.gains = self._assignment.gains[: len(part)]
        self.chosen = self._assignment.chosen[: len(part)]

        sampled_gains = self.gains[:: len(part) // _TOLERANCE_SAMPLE + 1]
        self._tolerance = _RELATIVE_TOLERANCE * float(np.median(np.abs(sampled_gains)))

        self.value = 0.0
        self.moves = 0
        self.add(np.flatnonzero(part.is_fixed))

    @property
    def _arrays(self) -> tuple[PartAssignment, Coefficients, Capacity]:
        """The first three arguments of every kernel that changes the selection."""
        return self._assignment, self._part.coefficients, self.capacity

    def members(self) -> Ints:
        """Return the selected rows, without those of --include."""
        return np.flatnonzero(self.chosen & ~self._part.is_fixed)

    def losses(self, members: Ints) -> Floats:
        """Return how much the value would fall if each of these members alone were removed."""
        losses = np.empty(len(members))
        compute_losses(self._assignment, members, losses)
        return losses

    def add(self, rows: Ints) -> Floats:
        """Add these rows in order, whether or not they fit, and return each one's gain."""
        gains = np.empty(len(rows))
        move_rows(*self._arrays, rows, True, gains)
        self.value += gains.sum()
        return gains

    def remove(self, members: Ints) -> Floats:
        """Remove these members in order, and return each one's loss."""
        losses = np.empty(len(members))
        move_rows(*self._arrays, members, False, losses)
        self.value -= losses.sum()
        return losses

    def add_fitting(self, rows: Ints) -> None:
        """Add those of the rows that fit: first any that lower limits need, and then the others."""
        for min_deficits in (1.0, 0.0):
            self.value += add_fitting_rows(*self._arrays, rows, min_deficits)

    def fill(
        self,
        scaled_costs: Floats,
        min_gain: float,
        among: Ints | None = None,
        min_deficits: float = 0.0,
    ) -> tuple[Ints, Floats]:
        """Add rows greedily, by their gain over their scaled cost, as long as they fit.

        A row that a lower limit needs is added whatever it gains.

        Args:
            scaled_costs: What each candidate's gain is divided by.
            min_gain: A row must gain more than this.
            among: The rows to choose from. The default is all that may enter.
            min_deficits: The number of unmet lower limits that each row must count towards.

        Returns:
            The rows that were added, in order, and the gain of each.
        """
        rows = np.flatnonzero(~self._assignment.closed) if among is None else among
        if self.capacity.used[COUNT] >= self.capacity.high[COUNT]:
            rows = rows[:0]  # none can be added, so save the sorting
        heap = rows[argsort_descending(self.gains[rows] / scaled_costs[rows])]
        added, gains = lazy_greedy(
            *self._arrays,
            heap,
            read_only_floats(scaled_costs),
            float(min_gain),
            float(min_deficits),
        )
        self.value += gains.sum()
        return added, gains

    def swap(self, is_free: Mask, dual_costs: Floats, min_gain: float) -> None:
        """Try once to replace each member by a better row that shares a client with it.

        Args:
            is_free: Whether each candidate may leave the selection.
            dual_costs: What is taken off each candidate's gain, for its use of the budgets.
            min_gain: A member whose loss, less its dual cost, is below this may be dropped without
                a replacement.
        """
        members = self.members()
        members = members[is_free[members]]
        dual_costs = np.append(dual_costs, np.zeros(len(self._part.halo_nodes)))
        change, moves = swap_sweep(
            *self._arrays, members, dual_costs, float(min_gain), self._tolerance
        )
        self.value += change
        self.moves += moves

    def exchange(self, is_free: Mask) -> None:
        """Let rows of high gain evict members of low loss, however far apart they lie.

        Only the candidates for which `is_free` is true may enter or leave.
        """
        members = self.members()
        members = members[is_free[members]]
        if not len(members):
            return
        losses = np.zeros(len(self.gains))
        losses[members] = self.losses(members)
        members = members[argsort_descending(-losses[members])]

        least_loss = losses[members[0]]
        may_enter = is_free & ~self._assignment.closed[: len(is_free)]
        rows = np.flatnonzero((self.gains > least_loss) & may_enter)
        rows = rows[argsort_descending(self.gains[rows])]

        queues = self._eviction_queues(members, losses)
        change, moves = exchange_sweep(*self._arrays, rows, queues, self._tolerance)
        self.value += change
        self.moves += moves

    def _eviction_queues(self, members: Ints, losses: Floats) -> EvictionQueues:
        """Return a queue for each constraint row, given the members by rising loss."""
        coefficients = self._part.coefficients
        constraints = Ragged(coefficients.offsets, coefficients.constraints)[members]
        starts, order = counting_sort(constraints.codes.copy(), len(self.capacity.used))
        return EvictionQueues(
            heads=starts[:-1].copy(),
            ends=starts[1:],
            members=members[constraints.owners][order],
            losses=losses,
        )
