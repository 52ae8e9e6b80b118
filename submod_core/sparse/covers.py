"""A part's search for the cheapest rows that cover the clients that are its duty."""

import numpy as np

from ..kernels.arrays import Ints, Mask, descending, offsets_of
from ..proof.stopping import effort_for
from ..refinement.set_cover import SetCover
from ..rows.rows import Ragged
from ..rows.sparse import Lists, transposed
from .annealing import anneal, cheapest_holders
from .diving import dived
from .model import Part
from .task import Start, Task

_STEPS, _WORK, _STEPS_PER_ROW = 200_000, 3e8, 200  # of the search that weights clients
_LARGE = 2_000  # rows in a cover, from which annealing does better than diving
_SWEEPS_ALONE, _SWEEPS = 1_000, 250


class PartCover:
    def __init__(self, task: Task, part: Part) -> None:
        request, self._task, self._part = task.model.problem.request, task, part
        self._weights, self._slack = task.reports["outside"], task.slack()
        self._costs = task.model.problem.costs(part.rows)
        self._by_row = Ragged(*task.model.listers(task.number))
        self._fixed, self._parts = np.flatnonzero(part.is_fixed), len(task.model)
        self._effort = effort_for(request.target)
        self._seed = (request.seed + task.standing.round) % 2**32

    def cheapest(self) -> Mask:
        """After greedy, the search is confined to a core of likely rows."""
        task, count = self._task, len(self._part)
        members = self._improved(np.arange(count), task.first_rows(self._part))
        if task.start is not Start.GREEDY:
            size = 2 * np.count_nonzero(self._weights) + 2 * len(members) + 500
            core = np.union1d(descending(task.solution.candidates[:count, 0])[:size], members)
            is_large = len(members) * self._parts > _LARGE
            if is_large or (task.start is Start.SHARES and not self._slack):
                other = self._annealed(core, members) if is_large else self._dived(core)
                members = min(members, self._improved(core, other), key=self._cost)
            members = self._improved(core, members, _STEPS / self._parts)
        return np.bincount(members, minlength=count) > 0

    def _cost(self, rows: Ints) -> float:
        return float(self._costs[rows].sum())

    def _lists(self, rows: Ints) -> Lists:
        lists = self._by_row[rows]
        is_duty = self._weights[lists.codes] > 0
        offsets = offsets_of(is_duty.astype(np.int64))[lists.offsets]
        return offsets, lists.codes[is_duty], np.empty(offsets[-1], np.float32)

    def _improved(self, rows: Ints, start: Ints, steps: float = 0) -> Ints:
        """Among these rows: the start filled by greedy, pruned, and searched for so many steps."""
        lists, weights = self._lists(rows), self._weights
        lost = float(weights[np.bincount(lists[1], minlength=len(weights)) == 0].sum())
        fixed, slack = rows.searchsorted(self._fixed), max(self._slack - lost, 0)
        search = SetCover(lists, weights, self._costs[rows], fixed, slack)
        search.filled(rows.searchsorted(start))
        work = 1 + len(lists[1]) ** 2 / (len(rows) * int(np.count_nonzero(weights)) + 1)  # a step
        steps = self._effort * min(steps, _WORK / work, _STEPS_PER_ROW * len(rows))
        least = -self._task.state.bound if self._parts == 1 else 0.0
        return rows[search.improved(least, int(steps), self._seed)]

    def _annealed(self, core: Ints, members: Ints) -> Ints:
        lists, costs = self._lists(core), (self._costs * ~self._part.is_fixed)[core]
        by_client = transposed(lists, len(self._weights))
        penalties = cheapest_holders(by_client, costs)
        if self._slack and (price := self._task.standing.prices[self._task.model.limits.cost]) > 0:
            penalties = np.minimum(penalties, self._weights / price)
        sweeps = int(self._effort * (_SWEEPS_ALONE if self._parts == 1 else _SWEEPS))
        chosen = np.isin(core, members)
        anneal((lists, by_client), costs, penalties, chosen, sweeps, self._seed)
        return core[chosen]

    def _dived(self, core: Ints) -> Ints:
        is_open = self._weights > 0
        is_open[self._by_row[self._fixed].codes] = False
        start = self._task.solution.shares[core], self._task.reports["dual"]
        return core[dived(self._by_row[core], self._costs[core], *start, is_open)]
