"""Compiled greedy and local search on all nodes of the graph, where k may be millions."""

import numpy as np

from ..constraints.independent_set import COUNT, LOWER, UPPER, Incidence, count_row, fits
from ..kernels.arrays import Floats, Ints, Mask, descending
from ..kernels.compiling import inner_kernel, kernel
from ..objectives.common.best_match import Matrix, Tops, add_matches, remove_matches, row_surplus
from ..objectives.common.graph_model import GraphModel
from ..rows.rows import Ragged
from ..rows.sparse import Lists, by_line
from .queue import pop_rows, sift_up

_MOST_SWEEPS = 50

# The matches, each target's best two, each row's gain from matches, its gain from the linear term
# and the pairs, the pairs, and which rows are chosen.
_Values = tuple[Matrix, Tops, Floats, Floats, Lists, Mask]
# Each row's groups as offsets and entries, the table of groups, the deficits, and the free places.
_Limits = tuple[Ints, Ints, Ints, Ints, Ints]


@kernel
def _move(values: _Values, limits: _Limits, row: int, change: int) -> float:
    """Add a row (1) or remove it (−1). Returns the change in value."""
    matrix, tops, gains, others, (starts, neighbours, penalties), chosen = values
    offsets, groups, table, deficits, free = limits
    chosen[row] = change > 0
    free[0] -= change
    if len(deficits):
        count_row(groups[offsets[row] : offsets[row + 1]], table, deficits, change)
    for at in range(starts[row], starts[row + 1]):
        others[neighbours[at]] -= change * penalties[at]
    if change > 0:
        return float(add_matches(matrix, row, tops, gains) + others[row])
    return float(-remove_matches(matrix, row, chosen, tops, gains) - others[row])


@kernel
def _can_enter(limits: _Limits, row: int, meeting: int) -> bool:
    """Whether the row fits, and is in at least so many groups that are below their lower quota."""
    offsets, groups, table, deficits, free = limits
    if not len(deficits):
        return bool(free[0] > 0 and meeting <= 0)
    own = groups[offsets[row] : offsets[row + 1]]
    for group in own:
        meeting -= table[group, COUNT] < table[group, LOWER]
    return meeting <= 0 and fits(own, table, deficits, free[0])


@kernel
def _add_in_order(values: _Values, limits: _Limits, rows: Ints) -> float:
    total = 0.0
    for row in rows:
        if not values[5][row] and _can_enter(limits, row, 0):
            total += _move(values, limits, row, 1)
    return total


@kernel
def _lazy_greedy(
    values: _Values, limits: _Limits, rows: Ints, monotone: bool
) -> tuple[Ints, float]:
    """Add rows while they gain or lower quotas need them. `rows` are by falling gain: a heap."""
    gains, others, deficits, free = values[2], values[3], limits[3], limits[4]
    known, size = gains[rows] + others[rows], len(rows)
    added, count, total = np.empty(min(free[0], size), np.int64), 0, 0.0
    while size and free[0] > 0:
        size = pop_rows(rows, known, size, size - 1, -np.inf)
        row = rows[size]
        gain = gains[row] + others[row]
        if not _can_enter(limits, row, 0):
            continue
        if size and gain < known[0]:
            sift_up(rows, known, size, row, gain)
            size += 1
        elif gain > 0 or monotone or _can_enter(limits, row, 1):
            total += _move(values, limits, row, 1)
            added[count] = row
            count += 1
        elif not deficits.any():
            break
    return added[:count], total


@kernel
def _swap_sweep(
    values: _Values,
    limits: _Limits,
    members: Ints,
    losses: Floats,
    monotone: bool,
    tolerance: float,
) -> float:
    """Replace each member with the best row whose gain its leaving raises. Notes the losses."""
    ((offsets, targets, matches), (starts, listed, listed_matches)), (best, _) = values[:2]
    gains, others, (pair_starts, neighbours, _), chosen = values[2:]
    total = 0.0
    for member in members:
        loss = -_move(values, limits, member, -1)
        meeting = limits[3].sum()
        may_drop = not monotone and not meeting and loss < -tolerance
        entering, most = (-1, tolerance) if may_drop else (member, loss + tolerance)
        for at in range(offsets[member], offsets[member + 1]):
            target = targets[at]
            if matches[at] > best[target]:
                for other in range(np.uint64(starts[target]), np.uint64(starts[target + 1])):
                    if listed_matches[other] <= best[target]:
                        break
                    row = listed[other]
                    if (
                        gains[row] + others[row] > most
                        and not chosen[row]
                        and _can_enter(limits, row, meeting)
                    ):
                        entering, most = row, gains[row] + others[row]
        for row in neighbours[pair_starts[member] : pair_starts[member + 1]]:
            if (
                gains[row] + others[row] > most
                and not chosen[row]
                and _can_enter(limits, row, meeting)
            ):
                entering, most = row, gains[row] + others[row]
        total -= loss
        if entering >= 0:
            losses[entering] = _move(values, limits, entering, 1)
            total += losses[entering]
    return total


@inner_kernel
def _weakest(queues: tuple[Ints, Ints, Ints], queue: int, chosen: Mask) -> int:
    """The first of a queue's members that is still chosen, or −1."""
    heads, ends, members = queues
    while heads[queue] < ends[queue] and not chosen[members[heads[queue]]]:
        heads[queue] += 1
    return int(members[heads[queue]]) if heads[queue] < ends[queue] else -1


@inner_kernel
def _is_needed(limits: _Limits, row: int) -> bool:
    """Whether a lower quota would be missed without this member."""
    offsets, groups, table = limits[:3]
    needed = False
    for at in range(offsets[row], offsets[row + 1]):
        needed |= table[groups[at], COUNT] <= table[groups[at], LOWER]
    return needed


@kernel
def _exchange_sweep(
    values: _Values,
    limits: _Limits,
    rows: Ints,
    queues: tuple[Ints, Ints, Ints],
    losses: Floats,
    tolerance: float,
) -> float:
    """Let each row evict the weakest member of each limit that blocks it, wherever that lies.

    There is a queue of members by rising loss for each group, and a last one for all.
    """
    gains, others, chosen = values[2], values[3], values[5]
    offsets, groups, table, deficits, _ = limits
    everyone, total = len(table), 0.0
    evicted, sources = np.empty((2, everyone + 1), np.int64)
    for row in rows:
        count, expected = 0, 0.0
        for group in groups[offsets[row] : offsets[row + 1]]:
            if table[group, COUNT] >= table[group, UPPER]:
                member = _weakest(queues, group, chosen)
                if not (evicted[:count] == member).any():
                    evicted[count], sources[count] = member, group
                    expected += losses[member] if member >= 0 else np.inf
                    count += 1
        if not count:
            member = _weakest(queues, everyone, chosen)
            while member >= 0 and _is_needed(limits, member):
                queues[0][everyone] += 1
                member = _weakest(queues, everyone, chosen)
            evicted[0], sources[0], count = member, everyone, 1
            expected = losses[member] if member >= 0 else np.inf
            for group in groups[offsets[row] : offsets[row + 1]]:
                member = _weakest(queues, group, chosen)
                if member >= 0 and losses[member] < expected:
                    evicted[0], sources[0], expected = member, group, losses[member]
        if gains[row] + others[row] <= expected + tolerance:
            continue
        change = 0.0
        for member in evicted[:count]:
            change += _move(values, limits, member, -1)
        is_better = change + gains[row] + others[row] > tolerance
        if is_better and _can_enter(limits, row, deficits.sum()):
            losses[row] = _move(values, limits, row, 1)
            total += change + losses[row]
            continue
        for at in range(count):
            _move(values, limits, evicted[at], 1)
            queues[0][sources[at]] += not is_better  # its loss has grown since it was noted
    return total


def _no_lists(lines: int, kind: type) -> Lists:
    return np.zeros(lines + 1, np.int64), np.empty(0, np.uint32), np.empty(0, kind)


class GraphSearch:
    """An independent set of nodes that starts with the fixed ones, and its value in the model."""

    def __init__(
        self, model: GraphModel, incidence: Incidence, k: int, fixed: Ints, monotone: bool
    ) -> None:
        count = len(model.linear)
        self._model, self._incidence, self._fixed, self._monotone = (
            model,
            incidence,
            fixed,
            monotone,
        )
        matrix = model.matches or (_no_lists(count, np.float32), _no_lists(0, np.float32))
        offsets, neighbours, penalties = model.pairs or _no_lists(count, np.float64)
        targets = len(matrix[1][0]) - 1
        self._gains, self._others = np.empty(count), model.linear / model.unit
        row_surplus(matrix[0], np.zeros(targets), np.arange(count), self._gains)
        self._chosen, self._losses = np.zeros(count, bool), np.zeros(count)
        tops, pairs = (
            (np.zeros(targets), np.zeros(targets)),
            (offsets, neighbours, penalties / model.unit),
        )
        self._values = matrix, tops, self._gains, self._others, pairs, self._chosen
        self._limits = incidence.offsets, incidence.groups, *incidence.counters(), np.array([k])
        self._tolerance = 1e-7 * float(np.median(np.abs(self._gains + self._others))) + 1e-300
        self._total = 0.0
        self.add_in_order(fixed)

    @property
    def members(self) -> Ints:
        return np.flatnonzero(self._chosen)

    @property
    def value(self) -> float:
        return self._model.constant + self._model.unit * self._total

    @property
    def is_feasible(self) -> bool:
        return not self._limits[3].any()

    def add_in_order(self, rows: Ints) -> None:
        """As far as they fit."""
        self._total += _add_in_order(self._values, self._limits, rows)

    def fill(self, among: Ints | None = None) -> Ints:
        """Add rows by greedy, and return them in that order."""
        rows = np.flatnonzero(~self._chosen) if among is None else among
        rows = (
            rows[descending(self._gains[rows] + self._others[rows])]
            if self._limits[4][0]
            else rows[:0]
        )
        added, gain = _lazy_greedy(self._values, self._limits, rows, self._monotone)
        self._total += gain
        return added

    def descend(self, negligible: float) -> None:
        """From a feasible set: swap, exchange and fill, until a round gains next to nothing."""
        for _ in range(_MOST_SWEEPS):
            before, both = self.value, (self._values, self._limits)
            self._total += _swap_sweep(
                *both, self._movable(), self._losses, self._monotone, self._tolerance
            )
            self._exchange()
            self.fill()
            if self.value <= before + negligible:
                break

    def _movable(self) -> Ints:
        movable = self._chosen.copy()
        movable[self._fixed] = False
        return np.flatnonzero(movable)

    def _exchange(self) -> None:
        members, incidence = self._movable(), self._incidence
        if not len(members):
            return
        members = members[descending(-self._losses[members])]
        gains = self._gains + self._others
        rows = np.flatnonzero((gains > self._losses[members[0]]) & ~self._chosen)
        held = Ragged(incidence.offsets, incidence.groups)[members]
        queue_of = np.append(held.codes, np.full(len(members), len(incidence.codes)))
        starts, order = by_line(queue_of.astype(np.uint32), len(incidence.codes) + 1)
        queues = starts[:-1].copy(), starts[1:], np.append(members[held.owners], members)[order]
        rows = rows[descending(gains[rows])]
        self._total += _exchange_sweep(
            self._values, self._limits, rows, queues, self._losses, self._tolerance
        )
