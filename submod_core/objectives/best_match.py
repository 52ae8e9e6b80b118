"""f(S) = Σ over targets of the best match in S, on a sparse pool × targets matrix.

Coverage has this form, and so has facility location once far pairs are cut off.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, Mask
from ..compiling import kernel, simd_kernel
from ..rows import Rows
from ..threads import both
from .base import Multipliers, Workset
from .descent import Subgradient

_WORTH_A_THREAD = 500_000  # matches

Index = NDArray[np.uint32]  # unsigned, so that numba skips its check for negative indices
Lists = tuple[Ints, Index, NDArray[Any]]  # offsets, entries, and the match of each entry


@kernel
def _grouped(group: Index, entry: Index, match: Floats, groups: int) -> Lists:
    """A stable counting sort."""
    offsets = np.zeros(groups + 1, np.int64)
    for each in group:
        offsets[each + 1] += 1
    for each in range(groups):
        offsets[each + 1] += offsets[each]
    place = offsets[:-1].copy()
    entries, matches = np.empty_like(entry), np.empty_like(match)
    for i in range(len(group)):
        at = place[group[i]]
        entries[at], matches[at] = entry[i], match[i]
        place[group[i]] = at + 1
    return offsets, entries, matches


@kernel
def _sort_lists(lists: Lists, targets: Ints) -> None:
    """Best match first: a counting sort into as many bins as entries, then insertion."""
    offsets, entries, matches = lists
    for target in targets:
        entry = entries[offsets[target] : offsets[target + 1]]
        match = matches[offsets[target] : offsets[target + 1]]
        size = len(match)
        top, bottom = 0.0, np.inf
        for each in match:
            top, bottom = max(top, each), min(bottom, each)
        if top <= bottom:
            continue
        bins = np.empty(size, np.uint32)
        for i in range(size):
            bins[i] = int((top - match[i]) / (top - bottom) * (size - 1))
        _, binned_entry, binned_match = _grouped(bins, entry, match, size)
        for i in range(size):
            at = i
            while at and match[at - 1] < binned_match[i]:
                entry[at], match[at] = entry[at - 1], match[at - 1]
                at -= 1
            entry[at], match[at] = binned_entry[i], binned_match[i]


@kernel
def _shift(
    by_target: Lists, target: int, low: float, high: float, sign: float, gains: Floats
) -> None:
    """Update the gains for a target whose best match moves between low and high."""
    offsets, rows, matches = by_target
    for at in range(np.uint64(offsets[target]), np.uint64(offsets[target + 1])):
        if matches[at] <= low:
            break
        gains[rows[at]] += sign * (min(matches[at], high) - low)


@kernel
def _add(by_row: Lists, by_target: Lists, row: int, best: Floats, gains: Floats) -> float:
    offsets, targets, matches = by_row
    gain = 0.0
    for at in range(offsets[row], offsets[row + 1]):
        target = targets[at]
        if matches[at] > best[target]:
            gain += matches[at] - best[target]
            _shift(by_target, target, best[target], matches[at], -1.0, gains)
            best[target] = matches[at]
    return gain


@kernel
def _remove(
    by_row: Lists, by_target: Lists, row: int, chosen: Mask, best: Floats, gains: Floats
) -> float:
    offsets, targets, matches = by_row
    starts, rivals, rival_matches = by_target
    loss = 0.0
    for at in range(offsets[row], offsets[row + 1]):
        target = targets[at]
        if matches[at] < best[target]:
            continue
        second = 0.0
        for other in range(np.uint64(starts[target]), np.uint64(starts[target + 1])):
            if chosen[rivals[other]]:
                second = rival_matches[other]
                break
        if second < best[target]:
            loss += best[target] - second
            _shift(by_target, target, second, best[target], 1.0, gains)
            best[target] = second
    return loss


@simd_kernel
def _surplus(by_row: Lists, levels: Floats, rows: Ints, surplus: Floats) -> None:
    """For each of these rows, Σ max(0, match − level) over its targets."""
    offsets, targets, matches = by_row
    for row in rows:
        total = 0.0
        for at in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            above = matches[at] - levels[targets[at]]
            total += above if above > 0 else 0.0
        surplus[row] = total


@kernel
def _unserved(by_row: Lists, shares: Floats, levels: Floats) -> Floats:
    offsets, targets, matches = by_row
    unserved = np.ones(len(levels))
    for row in range(len(shares)):
        if shares[row] > 0:
            for at in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                unserved[targets[at]] -= shares[row] * (matches[at] > levels[targets[at]])
    return unserved


class BestMatch(Workset):
    """Keeps the gain of every pool row up to date, so one look finds a member's best swap."""

    def __init__(
        self,
        pool: Rows,
        rows: Index,
        targets: Index,
        matches: NDArray[Any],
        count: int,
        threads: int = 1,
    ) -> None:
        super().__init__(pool)
        self._is_large = threads > 1 and len(matches) > _WORTH_A_THREAD
        self.by_row, self.by_target = both(
            lambda: _grouped(rows, targets, matches, len(pool)),
            lambda: _grouped(targets, rows, matches, count),
            self._is_large,
        )
        self._in_halves(lambda some: _sort_lists(self.by_target, some), np.arange(count))
        self._best = np.zeros(count)
        self._chosen = np.zeros(len(pool), bool)
        self.standing = self._gains = np.empty(len(pool))
        self.surplus(self._best, np.arange(len(pool)), self._gains)
        self.step_cost = 1 + len(matches) / max(len(pool), 1) / 500

    def _in_halves(self, job: Callable[[Ints], None], items: Ints) -> None:
        half = len(items) // 2
        both(lambda: job(items[:half]), lambda: job(items[half:]), self._is_large)

    def surplus(self, levels: Floats, rows: Ints, out: Floats) -> None:
        self._in_halves(lambda some: _surplus(self.by_row, levels, some, out), rows)

    def add(self, row: int) -> float:
        self._chosen[row] = True
        return _add(self.by_row, self.by_target, row, self._best, self._gains)

    def remove(self, row: int) -> float:
        self._chosen[row] = False
        return _remove(self.by_row, self.by_target, row, self._chosen, self._best, self._gains)


class Levels(Subgradient):
    """f(T) ≤ base + Σ level + Σ_{x ∈ T} Σ max(0, match − level), with a level for each target."""

    can_focus = True

    def __init__(
        self,
        matrix: BestMatch,
        base: float,
        levels: Floats,
        high: Floats,
        scale: Floats,
        export: Callable[[Floats], Multipliers],
    ) -> None:
        super().__init__(levels, high, scale)
        self._matrix = matrix
        self._base = base
        self._export = export
        self._prices = np.empty(len(matrix.pool))
        self.cost = len(matrix.by_row[1]) / 4 + 5 * len(levels)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        rows = np.arange(len(self._prices)) if focus is None else focus
        self._matrix.surplus(self.point, rows, self._prices)
        return self._base + float(self.point.sum()), self._prices.copy()

    def slope(self, best_priced: Floats) -> Floats:
        return _unserved(self._matrix.by_row, best_priced, self.point)

    def multipliers(self) -> Multipliers:
        return self._export(self.point)
