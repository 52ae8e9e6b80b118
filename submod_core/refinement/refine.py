"""One round of column generation: the best selection from the pool, and the next prices."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, descending
from ..codes import lottery
from ..errors import InputError
from ..objectives.base import Multipliers, Objective
from ..problem import Problem
from ..rows import Rows
from ..state import Tolls
from .fitting import Fit, fit, pool_bound
from .packing import Packing
from .search import Search

_MOST_KICK = 6
_MOST_BUDGETS = 30
_DETAIL = 25  # reference rows for each selected one
_SMALL_PROGRAM = 3_000  # rows for which an integer program is quick


@dataclass(frozen=True)
class Refined:
    best: Rows
    multipliers: Multipliers
    tolls: Tolls
    pool: Rows
    hope: float


def refine(
    problem: Problem,
    pool: Rows,
    starts: list[Rows],
    multipliers: Multipliers | None,
    number: int,
    rough: bool,
) -> Refined:
    """The pool is sorted by key and holds the starts. No feasible start beats the answer.

    `number` is that of the pass. A rough round spares the work that a later one would undo.
    """
    return _Refinement(problem, pool, number, rough).run(
        [pool.positions(rows) for rows in starts], multipliers
    )


def complete(problem: Problem, rows: Rows, spare: Rows) -> Rows:
    """An independent set, filled up to the lower quotas from the spare rows as far as they fit."""
    if not problem.matchoid.has_lower:
        return rows
    pool = Rows.union([rows, spare])
    search = Search(
        problem.objective.workset(pool), problem.matchoid.seats(pool), pool.positions(rows), False
    )
    search.repay()
    return pool.take(search.members)


class _Refinement:
    def __init__(self, problem: Problem, pool: Rows, number: int, rough: bool) -> None:
        self._rough = rough
        self._problem, self._pool, self._number = problem, pool, number
        self._pinned = pool.positions(problem.included)
        self._packing = Packing(problem.matchoid, pool, self._pinned, problem.objective.monotone)
        self._random = np.random.default_rng([problem.request.seed, number])
        self._best: Ints | None = None
        self._value = -np.inf
        self._effort = self._deserved_effort()
        self._allowance = self._effort * min(1_000 + 5 * problem.facts.k, 10_000, len(pool) ** 2)

    def run(self, starts: list[Ints], multipliers: Multipliers | None) -> Refined:
        problem, objective = self._problem, self._problem.objective
        for start in starts:
            self._consider(start)
        guide = objective
        if not starts:  # the first selection only says where to look, so a likeness will do
            guide = objective.sketch(len(self._pool), _DETAIL * problem.facts.k)
        search = self._descend(
            guide, self._best if self._best is not None else next(iter(starts), None)
        )
        if self._best is None:
            self._find_feasible(search)
        assert self._best is not None
        if not starts and (guide is not objective or not search.workset.exact):
            del search  # its matrix is the largest thing in memory
            search = self._descend(objective, self._best)
        relaxation = objective.relaxation(search.workset, self._best, multipliers)
        if multipliers is not None and relaxation.can_focus:
            fresh = objective.relaxation(search.workset, self._best, None)
            relaxation = min(relaxation, fresh, key=lambda each: pool_bound(each, self._packing))
        # Short strides stay near multipliers that suit the whole table, and not just the pool.
        pace = 0.1 * self._effort**0.5 if self._is_partial() else 0.5
        fitted = fit(relaxation, self._packing, self._value, self._enough() / 4, self._effort, pace)
        tolls, net_prices = self._packing.tolls(fitted.prices)
        promise = np.lexsort((-net_prices, -fitted.shares.round(2)))
        if not self._rough:
            self._explore(search, fitted, promise)
        carried = self._pool.take(promise[: problem.pool_size // 2 if self._is_partial() else None])
        return Refined(
            self._pool.take(self._best), fitted.multipliers, tolls, carried, fitted.bound
        )

    def _deserved_effort(self) -> float:
        """Work is counted, never timed, so that answers repeat. The usual amount is 1."""
        problem = self._problem
        if self._rough and not self._number:  # a random sample
            return 0.25
        nines = -math.log10(max(1 - problem.request.target, 1e-4))
        effort = max(3 * nines - 5, 1.0)
        if self._is_partial():  # the longer a scan takes, the more work it is worth to save one
            effort *= min(max(math.sqrt(problem.facts.rows / (40 * problem.pool_size)), 0.75), 2.0)
        return effort / 2 if self._rough else effort

    def _is_partial(self) -> bool:
        """A pool that holds the whole table stays whole."""
        return len(self._pool) < self._problem.facts.usable

    def _enough(self) -> float:
        """A gap between value and bound that the target allows."""
        return max(1 - self._problem.request.target, 1e-9) * abs(self._value)

    def _consider(self, chosen: Ints) -> None:
        """Judge by the true value and the true limits, whatever the search made of them."""
        chosen = np.sort(chosen)
        if self._best is not None and np.array_equal(chosen, self._best):
            return
        rows = self._pool.take(chosen)
        if self._problem.matchoid.is_feasible(rows):
            value = self._problem.objective.value(rows)
            fuller = (
                self._best is not None
                and len(chosen) > len(self._best)
                and self._problem.objective.monotone
            )
            if value > self._value or (fuller and value >= self._value - 1e-13 * abs(value)):
                self._best, self._value = chosen, value

    def _descend(self, objective: Objective, start: Ints | None) -> Search:
        """Local optima from the start, and from greedy."""
        problem, pool = self._problem, self._pool
        seats = problem.matchoid.seats(pool, self._packing.incidence)
        around = (
            seats.greedy(descending(lottery(pool.keys, self._number))) if start is None else start
        )
        search = Search(objective.workset(pool, around), seats, self._pinned, objective.monotone)
        if search.workset.exact or start is None:
            self._settle(search, self._pinned)
        if start is not None:
            self._settle(search, start)
        return search

    def _settle(self, search: Search, preferred: Ints) -> None:
        """With a large k one budget falls short, and more follow while they bring enough."""
        search.become(preferred)
        search.fill()
        slight = self._enough() / 50 if self._is_partial() and self._best is not None else 0.0
        for _ in range(_MOST_BUDGETS):
            before, budget = search.total, search.work + 2_000 + self._allowance
            search.settle(budget, slight)
            if search.work < budget or search.total - before <= self._enough() / 20:
                break
        self._consider(search.members)

    def _find_feasible(self, search: Search) -> None:
        """Greedy can miss lower quotas that cross other limits."""
        search.become(self._pinned)
        chosen = self._packing.whole(search.workset.gains(np.arange(len(self._pool))))
        if chosen is not None:
            self._consider(chosen)
            self._settle(search, chosen)
        if self._best is None:
            columns = ", ".join(map(repr, self._problem.facts.owed_groups))
            among = f" among {len(self._pool):,} rows sampled from all groups" * self._is_partial()
            raise InputError(
                f"--at-least on {columns} conflicts with the other limits: no selection that keeps "
                f"them all was found{among}. Lower --at-least, or loosen -k or another limit."
            )

    def _explore(self, search: Search, fitted: Fit, promise: Ints) -> None:
        """Start anew from the relaxation's solution, rounded."""
        if self._is_close(fitted):
            return
        self._settle(search, promise[: np.count_nonzero(fitted.shares > 0.3)])
        if (
            not self._packing.is_greedy
            and len(promise) <= _SMALL_PROGRAM
            and not self._is_close(fitted)
        ):
            chosen = self._packing.whole(fitted.prices)
            if chosen is not None:
                self._settle(search, chosen)
        if self._effort >= 1:
            self._wander(search, fitted)

    def _is_close(self, fitted: Fit) -> bool:
        return fitted.bound - self._value <= self._enough() / 4

    def _wander(self, search: Search, fitted: Fit) -> None:
        """Kick the best set and let it settle, again and again."""
        assert self._best is not None
        search.become(self._best)
        current, total = self._best, search.total
        budget = search.work + self._allowance
        while search.work < budget and not self._is_close(fitted) and len(search.movable):
            search.work += 10 * search.workset.step_cost
            search.become(self._kick(search, fitted.shares))
            search.settle(budget, sideways=self._random)
            if search.total >= total - 1e-12 * abs(total) and not search.seats.owed:
                if search.total > total:
                    self._consider(search.members)
                current, total = search.members, search.total
            else:
                search.become(current)

    def _kick(self, search: Search, shares: Floats) -> Ints:
        """A few outsiders, mostly ones that the relaxation favours, ahead of the members."""
        outside = np.flatnonzero(~search.seats.chosen)
        odds = shares[outside] + (shares[outside].sum() + 1) / (4 * len(outside) + 1)
        size = int(self._random.integers(1, _MOST_KICK + 1))
        entering = outside[descending(odds / self._random.exponential(size=len(outside)))[:size]]
        return np.concatenate([entering, self._random.permutation(search.movable)[1:]])
