"""What a part does with its own rows in a round."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from ..kernels.arrays import Floats, Ints, Mask, descending, offsets_of
from ..problem.problem import Problem
from ..proof.goal import TOLERANCE
from ..proof.state import Standing, State
from ..proof.stopping import effort_for
from ..refinement.set_cover import SetCover
from ..rows.rows import Ragged, Rows
from ..rows.sparse import Lists, transposed
from .annealing import anneal, cheapest_holders
from .limits import COUNT
from .model import Model, Part
from .search import Search
from .settling import EVEN
from .solution import Solution
from .trades import MOST_OFFERS, offers_of

_LIKELY = 0.3  # a row's share, from which rounding takes it
_MOST_SWEEPS, _FEW_SWEEPS = 50, 2
_COVER_STEPS, _COVER_WORK = 200_000, 3e8
_LARGE_COVER, _SWEEPS_ALONE = 2_000, 1_000  # rows, from which annealing comes first


class Start(Enum):
    GREEDY = "from no rows"
    SHARES = "from the fractional selection"
    CHOSEN = "from the last selection"

    def rows(self, chosen: Mask, shares: Floats) -> Mask:
        if self is Start.GREEDY:
            return np.zeros(len(chosen), bool)
        return shares > _LIKELY if self is Start.SHARES else chosen


@dataclass(frozen=True, eq=False)
class Task:
    model: Model
    number: int
    state: State
    solution: Solution
    reports: dict[str, Any]  # by client: its "outside" cost, and with a goal its "lack"
    is_free: Mask  # to start a move. Were all, neighbouring parts would undo each other's work.
    start: Start

    @property
    def standing(self) -> Standing:
        assert self.state.standing is not None
        return self.state.standing

    def first_rows(self, part: Part) -> Ints:
        shares = self.solution.shares[: len(part)]
        rows = self.start.rows(self.solution.chosen[: len(part)], shares) & ~part.is_fixed
        return np.flatnonzero(rows)[descending(shares[rows])]

    def slack(self) -> float:
        """The weight of its clients that the part may leave uncovered."""
        goal, standing = self.state.goal, self.standing
        assert goal is not None
        if self.model.problem.request.until == 1:
            return 0.0
        slack = max(goal.whole - goal.value * (1 + TOLERANCE / 2), 0.0)
        own = float(self.reports["lack"][self.reports["outside"] > 0].sum())
        total = standing.lacking if self.start is Start.SHARES else standing.uncovered
        return slack if len(self.model) == 1 else slack * own / (total + EVEN * goal.whole or 1)


def least_gain(problem: Problem) -> float:
    """A monotone objective takes rows as long as any fits."""
    return -math.inf if problem.objective.monotone else 0.0


def improve(task: Task) -> tuple[Mask, Rows | None]:
    """The part's next selection, and its offers."""
    model, problem, part = task.model, task.model.problem, task.model.part(task.number)
    if problem.request.until and not problem.request.has_limits:
        return _cheapest_cover(task, part), None
    limits, standing, parts = model.limits, task.standing, len(model)
    if task.start is Start.CHOSEN:
        usage = part.takes.usage(task.solution.chosen[: len(part)], len(limits))
        sides = limits.share_of_slack(usage, standing.usage, parts)
    else:
        mass = part.takes.usage(task.solution.shares[: len(part)], len(limits))
        sides = limits.share_by_mass(mass, standing.mass, parts)
    lists = model.all_lists(task.number), model.listers(task.number)
    search = Search(part, *lists, task.reports["outside"], limits.room(0 * limits.low, *sides))
    if task.start is Start.CHOSEN and (parts > 1 or limits.allow(standing.usage)):
        search.add(task.first_rows(part))
    else:
        search.add_fitting(task.first_rows(part))
    if problem.request.until:
        _reach_within_limits(task, part, search)
        return search.chosen.copy(), None
    burdens, fees = _burdens_and_fees(task, part)
    _descend(task, search, burdens, fees)
    chosen = search.chosen.copy()
    if parts == 1:
        return chosen, None
    # Its share of what the last selection lacked, or had too much. A new one lacks little.
    usage = standing.usage if task.start is Start.CHOSEN else limits.low
    lacking = np.maximum(limits.low - usage, 0) - np.maximum(usage - limits.high, 0)
    lacking[COUNT] = (limits.high[COUNT] - usage[COUNT]) * (task.start is Start.CHOSEN)
    is_free = task.is_free & (task.start is Start.CHOSEN)
    most = MOST_OFFERS // parts + 1
    return chosen, offers_of(search, part, burdens, is_free, lacking / parts, most)


def _burdens_and_fees(task: Task, part: Part) -> tuple[Floats, Floats]:
    """Under budgets: what greedy divides gains by, and what a row pays at their prices."""
    limits, problem = task.model.limits, task.model.problem
    prices = np.zeros(len(limits))
    prices[limits.budgets] = task.standing.prices[limits.budgets].clip(0)
    if not problem.matchoid.budgets:
        return np.ones(len(part)), np.zeros(len(part))
    fees = part.takes.rents(prices)
    if not prices.any():
        return np.asarray(problem.burdens(part.rows)), fees
    return fees + max(
        task.standing.prices[COUNT], 1e-12 * float(prices @ prices.astype(bool)) + 1e-290
    ), fees


def _descend(task: Task, search: Search, burdens: Floats, fees: Floats) -> None:
    problem, least = task.model.problem, least_gain(task.model.problem)
    if problem.matchoid.budgets:  # or else they might be spent before the lower quotas are met
        search.fill(burdens, least, meeting=1.0)
    search.fill(burdens, least)
    scale = abs(task.state.value) if task.standing.size else abs(search.value)
    negligible = max(1 - problem.request.target, 1e-9) * scale / (100 * len(task.model))
    # Otherwise other parts, or the multipliers, are about to change what is best.
    is_final = len(task.model) == 1 and task.start is not Start.GREEDY
    for paying in (fees, 0 * fees) if fees.any() else (fees,):
        for _ in range(_MOST_SWEEPS if is_final else _FEW_SWEEPS):
            before = search.value
            search.swap(task.is_free, paying, 0.0 if paying.any() else least)
            if not paying.any():
                search.exchange(task.is_free)
            search.fill(burdens, least)
            if search.value <= before + negligible:
                break


def _reach_within_limits(task: Task, part: Part, search: Search) -> None:
    """In one part: greedy up to the goal, and then swaps that let more rows be dropped."""
    problem, limits = task.model.problem, task.model.limits
    costs, whole = np.maximum(problem.costs(part.rows), 1e-200), task.reports["outside"].sum()
    enough = whole * (1 - 1e-13) - task.slack()
    fees = costs * max(task.standing.prices[limits.cost], 0.0) * (problem.request.until < 1)
    for turn in range(_MOST_SWEEPS):
        before = search.moves
        search.fill(costs, 0.0, enough=enough if task.slack() else math.inf)
        search.prune(costs, enough)
        if turn + 1 < _MOST_SWEEPS:
            search.swap(task.is_free, fees * (search.value >= enough), -math.inf)
            if search.value < enough:
                search.exchange(task.is_free)
        if search.moves == before:
            break


def _cheapest_cover(task: Task, part: Part) -> Mask:
    """Of the clients that are its duty. The search is confined to a core of likely rows."""
    problem, weights, standing = task.model.problem, task.reports["outside"], task.standing
    costs, by_row = problem.costs(part.rows), Ragged(*task.model.listers(task.number))
    fixed, slack = np.flatnonzero(part.is_fixed), task.slack()
    effort, seed = (
        effort_for(problem.request.target),
        (problem.request.seed + standing.round) % 2**32,
    )

    def lists_of(rows: Ints) -> Lists:
        lists = by_row[rows]
        is_duty = weights[lists.codes] > 0
        offsets = offsets_of(is_duty)[lists.offsets]
        return offsets, lists.codes[is_duty], np.empty(offsets[-1], np.float32)

    def improved(rows: Ints, start: Ints, steps: float) -> Ints:
        lists = lists_of(rows)
        lost = float(weights[np.bincount(lists[1], minlength=len(weights)) == 0].sum())
        search = SetCover(
            lists, weights, costs[rows], rows.searchsorted(fixed), max(slack - lost, 0)
        )
        search.filled(rows.searchsorted(start))
        work = 1 + len(lists[1]) ** 2 / (
            len(rows) * int(np.count_nonzero(weights)) + 1
        )  # of a step
        steps = effort * min(steps, _COVER_WORK / work, 200 * len(rows))
        least = -task.state.bound if len(task.model) == 1 else 0.0
        return rows[search.improved(least, int(steps), seed)]

    members = improved(np.arange(len(part)), task.first_rows(part), 0)
    if task.start is not Start.GREEDY:
        size = 2 * np.count_nonzero(weights) + 2 * len(members) + 500
        core = np.union1d(descending(task.solution.candidates[: len(part), 0])[:size], members)
        if len(members) * len(task.model) > _LARGE_COVER:
            lists, own = lists_of(core), (costs * ~part.is_fixed)[core]
            by_client, price = (
                transposed(lists, len(weights)),
                standing.prices[task.model.limits.cost],
            )
            penalties = cheapest_holders(by_client, own)
            penalties = np.minimum(penalties, weights / price) if slack and price > 0 else penalties
            chosen = np.isin(core, members)
            sweeps = int(effort * (_SWEEPS_ALONE if len(task.model) == 1 else _SWEEPS_ALONE / 4))
            anneal((lists, by_client), own, penalties, chosen, sweeps, seed)
            members = min(members, improved(core, core[chosen], 0), key=lambda it: costs[it].sum())
        members = improved(core, members, _COVER_STEPS / len(task.model))
    return np.bincount(members, minlength=len(part)) > 0
