"""Lazy greedy (Minoux) and swap-based local search on a pool, for any objective and constraints.

Refinement, the cover solver and the ranking all build on `PoolSearch`. Rows are identified by their
position in the pool. The search counts its *work* in units of one attempt to replace a member under
a fast evaluator, which is some tens of microseconds. Callers limit that count and not the time, so
that a run gives the same answer on any machine.
"""

import math
from collections.abc import Iterator

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending
from submod_core.base.kernels.queue import GainQueue
from submod_core.model.constraints.independent_set import IndependentSet
from submod_core.model.objectives.common.objective import Evaluator

from .swap_table import SwapTable

# The maximum number of sweeps in one descent, which cuts off the long tail of ever smaller gains.
_MAX_SWEEPS = 30
# Up to this many rows, looking up all gains in each step is faster than keeping a priority queue.
_MAX_ROWS_WITHOUT_QUEUE = 1_024


class PoolSearch:
    """A changing independent set of pool rows, with its value and the work spent on it.

    Args:
        evaluator: The objective on the pool, with nothing selected yet.
        independent_set: The constraints on the pool, with nothing selected yet.
        fixed: The rows that are selected at once, and never leave.
        monotone: Whether no row can lower the value. If one can, greedy stops at the first gain
            that is not positive, and local search may drop a member without replacing it.
        scaled_costs: If given, greedy ranks each row by its gain divided by this cost.

    Attributes:
        value: f(S) − f(∅), as the evaluator has summed it up.
        work: The work spent so far. Callers may add their own.
        bonuses: Each row's warm-start bonus, which a swap counts as part of the row's gain or loss.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        independent_set: IndependentSet,
        fixed: Ints,
        monotone: bool,
        scaled_costs: Floats | None = None,
    ) -> None:
        self.evaluator = evaluator
        self.independent_set = independent_set
        self.fixed = fixed
        self.scaled_costs = scaled_costs
        self.bonuses = np.zeros(len(evaluator.pool))
        self.value = 0.0
        self.work = 0.0
        self._monotone = monotone
        self._all_rows = np.arange(len(evaluator.pool))
        self._resume_at = 0  # the place among the movable members where the last sweep was cut off
        self._is_movable = np.ones(len(evaluator.pool), bool)
        self._is_movable[fixed] = False
        self._uses_swap_table = evaluator.has_leave_one_out_gains and not independent_set.trackers
        self._swap_table: SwapTable | None = None  # None while it is outdated
        for row in fixed.tolist():
            self.add(row)

    @property
    def members(self) -> Ints:
        """The selected rows, in ascending order."""
        return self.independent_set.chosen.nonzero()[0]

    @property
    def movable(self) -> Ints:
        """The selected rows that are not fixed, in ascending order."""
        return (self.independent_set.chosen & self._is_movable).nonzero()[0]

    def add(self, row: int) -> None:
        """Select a row, which the caller has checked to fit."""
        self._swap_table = None
        self.independent_set.add(row)
        self.value += self.evaluator.add(row)
        self.work += self.evaluator.step_cost / 2

    def remove(self, row: int) -> float:
        """Deselect a member, and return its loss."""
        self._swap_table = None
        self.independent_set.remove(row)
        loss = self.evaluator.remove(row)
        self.value -= loss
        self.work += self.evaluator.step_cost / 2
        return loss

    def reset_to(self, preferred: Ints) -> None:
        """Change the selection to the fixed rows, and then each preferred row that still fits."""
        order = np.concatenate([self.fixed, preferred])
        first_occurrences = np.sort(np.unique(order, return_index=True)[1])
        new_members = self.independent_set.greedy(order[first_occurrences])
        is_leaving = self.independent_set.chosen.copy()
        is_leaving[new_members] = False
        for row in np.flatnonzero(is_leaving).tolist():
            self.remove(row)
        for row in new_members[~self.independent_set.chosen[new_members]].tolist():
            self.add(row)

    # Greedy

    def lazy_greedy(self, deficits_met: int = 0) -> Iterator[tuple[int, float]]:
        """Repeatedly yield the best row that fits, with its score, until no row fits.

        The score is the gain, divided by any scaled cost. Before asking for the next row, the
        caller must add this one or mark it as `excluded` in the independent set, and must remove no
        member.

        Gains only fall as rows are added. So it is enough to recompute the scores of the few best
        rows, the *front*, until the best of those falls below the outdated scores of the others.
        If the evaluator computes all gains of a small pool in one batch, plain greedy is faster.

        Args:
            deficits_met: Consider only rows in at least this many groups below their lower quota.
        """
        independent_set = self.independent_set
        if independent_set.free_places <= 0:
            return
        rows = independent_set.addable(self._all_rows, min_short_groups=deficits_met)
        batch = self.evaluator.batch
        is_one_batch = len(self._all_rows) <= min(batch, _MAX_ROWS_WITHOUT_QUEUE)
        if is_one_batch and not independent_set.trackers:  # which are slow to test all rows
            while len(rows):
                scores = self._scores(rows)
                best = scores.argmax()
                yield int(rows[best]), float(scores[best])
                rows = independent_set.addable(rows, min_short_groups=deficits_met)
            return

        queue = GainQueue(rows, self._scores(rows))
        # An evaluator that asks for small batches is slow for each row, and gets a short front.
        front_size = batch if batch < 32 else 32 + math.isqrt(len(queue))

        while len(queue) and independent_set.free_places > 0:
            front = queue.take(front_size)
            best_in_queue = queue.top_gain
            while True:
                front = independent_set.addable(front, min_short_groups=deficits_met)
                if not len(front):
                    break
                scores = self._scores(front)
                best = scores.argmax()
                if scores[best] < best_in_queue:
                    # Recompute every queued row that may beat the front, and then take a new front.
                    rivals = queue.take(len(queue), math.nextafter(scores[best], math.inf))
                    rivals = independent_set.addable(rivals, min_short_groups=deficits_met)
                    rival_scores = self._scores(rivals)
                    queue.put_back(np.append(front, rivals), np.append(scores, rival_scores))
                    break
                yield int(front[best]), float(scores[best])

    def _scores(self, rows: Ints) -> Floats:
        """Return the rows' gains, divided by their scaled costs if there are any."""
        gains = self.evaluator.gains(rows)
        return gains if self.scaled_costs is None else gains / self.scaled_costs[rows]

    def fill(self) -> None:
        """Add rows greedily while they help, and then those that lower quotas still need."""
        if self.scaled_costs is not None:
            # Places are reserved for lower quotas, but no share of a budget is, so they go first.
            self.meet_lower_quotas()
        for row, score in self.lazy_greedy():
            if score <= 0 and not self._monotone:
                break
            self.add(row)
        self.meet_lower_quotas()

    def meet_lower_quotas(self) -> None:
        """Greedily add rows of groups that are below their lower quota, as long as any fits."""
        if self.independent_set.deficit:
            for row, _ in self.lazy_greedy(deficits_met=1):
                self.add(row)

    # Local search

    def descend(
        self,
        work_limit: float,
        negligible_gain: float = 0.0,
        plateau_random: np.random.Generator | None = None,
    ) -> None:
        """Add, swap and drop rows until the selection is a local optimum.

        Args:
            work_limit: Stop early once `work` has reached this.
            negligible_gain: Stop early after a sweep over all members that gains no more than this.
            plateau_random: If given, swaps that leave the value unchanged are taken too, and this
                generator breaks ties between equally good rows.
        """
        self.fill()
        for _ in range(_MAX_SWEEPS):
            if self.work >= work_limit:
                break
            value_before = self.value
            tolerance = 1e-12 * abs(value_before)
            self._sweep(work_limit, tolerance, plateau_random)
            self.fill()
            if self.value <= value_before + max(tolerance, negligible_gain):
                break

    def _sweep(
        self, work_limit: float, tolerance: float, plateau_random: np.random.Generator | None
    ) -> None:
        """Try to replace each movable member once, starting where the last sweep was cut off."""
        evaluator = self.evaluator
        # Where not all gains are kept up to date, the rows are ranked once for the whole sweep.
        ranking = None
        if evaluator.all_gains is None and not self._uses_swap_table:
            outside = np.flatnonzero(~self.independent_set.excluded)
            ranking = outside[argsort_descending(evaluator.gains(outside))]
            self.work += evaluator.step_cost * len(outside) / (4 * evaluator.batch)

        movable = self.movable.tolist()
        first = self._resume_at % max(len(movable), 1)
        self._resume_at = 0
        min_improvement = -tolerance if plateau_random else tolerance
        for member in movable[first:] + movable[:first]:
            if self.work >= work_limit:
                self._resume_at = int(self.movable.searchsorted(member))
                break
            margin = self.bonuses[member] + min_improvement
            candidates = self._improving_swaps(member, margin)
            if candidates is None or len(candidates) or self._is_known_to_hurt(member):
                self._try_to_replace(member, candidates, ranking, margin, tolerance, plateau_random)

    def _try_to_replace(
        self,
        member: int,
        candidates: Ints | None,
        ranking: Ints | None,
        margin: float,
        tolerance: float,
        plateau_random: np.random.Generator | None,
    ) -> None:
        """Swap a member for the best row that fits, or drop it, if either improves the value.

        Args:
            member: The member to take out.
            candidates: The rows that may replace it, or None if they are still to be found.
            ranking: The rows by their gain at the start of the sweep, if the sweep has ranked them.
            margin: By how much a candidate's gain must exceed the member's loss.
            tolerance: The size of a rounding error in the value.
            plateau_random: Breaks ties. Without it, the first of the best candidates is taken.
        """
        independent_set = self.independent_set
        deficit_before = independent_set.deficit
        loss = self.remove(member)
        may_drop = (
            not self._monotone
            and independent_set.deficit <= deficit_before
            and loss < -tolerance - self.bonuses[member]
        )
        min_gain = tolerance if may_drop else loss + margin

        if candidates is None:
            new_deficits = max(independent_set.deficit - deficit_before, 0)
            independent_set.excluded[member] = True  # it must not replace itself
            candidates = self._swap_candidates(ranking, min_gain, new_deficits)
            independent_set.excluded[member] = False

        if len(candidates):
            gains = self.evaluator.gains(candidates) + self.bonuses[candidates]
            best_gain = gains.max()
            if best_gain > min_gain:
                best = candidates[gains == best_gain]
                if plateau_random and len(best) > 1:
                    self.add(int(plateau_random.choice(best)))
                else:
                    self.add(int(best[0]))
                return
        if not may_drop:
            self.add(member)

    def _improving_swaps(self, member: int, margin: float) -> Ints | None:
        """Return the rows that fit in a member's place and improve the value by more than `margin`.

        Return None if that cannot be told more cheaply than by taking the member out.
        """
        independent_set = self.independent_set
        if independent_set.trackers:
            return None
        if self._uses_swap_table and self._swap_table is None:
            self._swap_table = SwapTable(self.evaluator, self.members)
        candidates = (self._swap_table or self.evaluator).improving_swaps(member, margin)
        if candidates is None:
            return None
        self.work += self.evaluator.step_cost / 3 + len(candidates) / 5_000
        if len(candidates):
            deficit_before = independent_set.deficit
            independent_set.remove(member)
            new_deficits = max(independent_set.deficit - deficit_before, 0)
            candidates = independent_set.addable(candidates, min_short_groups=new_deficits)
            independent_set.add(member)
        return candidates

    def _is_known_to_hurt(self, member: int) -> bool:
        """Return whether the swap table shows that dropping a member would raise the value."""
        return (
            not self._monotone
            and self._swap_table is not None
            and self._swap_table.loss(member) < 0
        )

    def _swap_candidates(self, ranking: Ints | None, min_gain: float, deficits_met: int) -> Ints:
        """Return rows that fit in the place of a member that has just been taken out.

        With a ranking, these are its first few that fit. Without one, they are all that gain more
        than `min_gain`. Each is in at least `deficits_met` groups below their lower quota.
        """
        evaluator = self.evaluator
        if ranking is not None:
            return self.independent_set.addable(ranking, 4 * evaluator.batch, deficits_met)
        assert evaluator.all_gains is not None
        better = (evaluator.all_gains > min_gain).nonzero()[0]
        # The cost of a feasibility check, relative to comparing one gain. Constraints that need a
        # tracker object are slower to check than group counts.
        work_per_check = 200 if self.independent_set.trackers else 8
        self.work += (len(self._all_rows) + work_per_check * len(better)) / 50_000
        return self.independent_set.addable(better, min_short_groups=deficits_met)
