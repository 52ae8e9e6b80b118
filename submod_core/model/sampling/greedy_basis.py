"""The best-scoring rows of a stream under a matroid constraint, in bounded memory.

The *greedy basis* of some rows is what the greedy algorithm takes when it visits them by descending
score, with ties broken by key, and keeps each row that leaves the set independent. Without a
matroid, it is simply the top rows.

A row that is outside the greedy basis of some rows is also outside that of any superset. So rows
can be discarded as the stream goes by, and partial results merge in any order. Scans use this for
their samples and pools, and for the best-priced feasible set of a bound.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.kernels.threads import Locked
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.base import FITS, LOOP, Exchange, GroupLimit, Matroid, Truncated
from submod_core.model.constraints.quotas import Quotas

# The column in which the kept rows carry their scores.
SCORE = "score"
# The column of vectors, which is by far the most expensive to copy.
_VECTORS = "features"
# From this many rows on, it pays to try an unstable sort first, as that is much faster.
_MIN_ROWS_FOR_UNSTABLE_SORT = 20_000


def _best_first(rows: Rows, count: int) -> Ints:
    """Return the positions of at least the best `count` rows, by score and then by key."""
    scores = rows[SCORE]
    if len(rows) < _MIN_ROWS_FOR_UNSTABLE_SORT:
        return np.lexsort((rows.keys, -scores))

    kept = np.arange(len(rows))
    if 0 < count < len(rows):
        kept = np.flatnonzero(scores >= np.partition(scores, -count)[-count])
    order = kept[np.argsort(-scores[kept])]
    has_ties = (scores[order[1:]] == scores[order[:-1]]).any()
    return kept[np.lexsort((rows.keys[kept], -scores[kept]))] if has_ties else order


class _EntryTest(NamedTuple):
    """Filters new rows against the greedy basis of the rows up to some recent point.

    Attributes:
        basis: Its rows, best first and without their vectors.
        exchange: Gives for each new row the position of the worst row of `basis` that it could
            replace, or `FITS` or `LOOP`.
    """

    basis: Rows
    exchange: Exchange

    def admits(self, rows: Rows) -> Mask:
        """Return a mask of the rows that fit into the basis, or beat the row they would replace."""
        rival = self.exchange(rows)[:, 0]
        # `FITS` and `LOOP` are −1 and −2, so they index the two dummy entries.
        rival_scores = np.append(self.basis[SCORE], [0.0, 0.0])[rival]
        rival_keys = np.append(self.basis.keys, [0, 0])[rival]
        wins_tie = (rows[SCORE] == rival_scores) & (rows.keys < rival_keys)
        is_better = (rows[SCORE] > rival_scores) | wins_tie
        return np.asarray((rival == FITS) | (is_better & (rival != LOOP)))


class GreedyBasis(Locked):
    """Gathers the greedy basis of the rows that it is offered. Threads may offer rows at once.

    Offered rows are filtered against a recent basis, and those that pass are buffered. The basis is
    computed anew only when enough of them have arrived.

    Args:
        size: The maximum number of rows to keep.
        matroid: A constraint on the kept rows, in addition to `size`.

    Attributes:
        left_out: The columns that `leave_out` has removed, and that `put_back` must restore.
    """

    def __init__(self, size: int, matroid: Matroid | None = None) -> None:
        super().__init__()
        self._size = size
        self._is_unconstrained = matroid is None
        self._matroid = Truncated(matroid or Quotas([]), size)
        # Batches of whole rows, which together contain the basis.
        self._batches: list[Rows] = []
        # The batches that arrived after the threshold was set, without their vectors.
        self._unranked: list[Rows] = []
        # The filter for new rows, or None until it has been computed.
        self._threshold: _EntryTest | None = None
        self.left_out: tuple[str, ...] = ()

    @staticmethod
    def per_group(size: int, column: str, quota: int) -> GreedyBasis:
        """Return a basis of up to `size` rows, with up to `quota` from each group of a column."""
        return GreedyBasis(size, Quotas([GroupLimit(column, quota)]))

    def offer(self, rows: Rows, scores: Floats) -> None:
        """Consider a block of rows with these scores. No row may be offered twice."""
        rows = rows.with_columns({SCORE: scores})
        if self._threshold is None:
            self._offer_first_block(rows)
            return
        can_enter = self._can_enter(rows)
        if can_enter.any():
            self._keep(rows if can_enter.all() else rows.take(can_enter))

    def _offer_first_block(self, rows: Rows) -> None:
        """Set a threshold from the block's first rows, to avoid sorting and copying the others."""
        if self._keep_if_all_fit(rows):
            return
        head_size = 2 * self._size + 1024
        if len(rows) <= head_size:
            self._keep(rows, rank_now=True)
            return
        self._keep(rows.between(0, head_size), rank_now=True)
        is_after_head = np.arange(len(rows)) >= head_size
        self._keep(rows.take(self._can_enter(rows) & is_after_head))

    def _keep_if_all_fit(self, rows: Rows) -> bool:
        """Keep a first block unranked if all of its rows fit, and return whether they do."""
        with self.lock:
            all_fit = self._is_unconstrained and not self._batches and len(rows) <= self._size
            if all_fit:
                self._batches.append(rows)
            return all_fit

    def merge(self, other: GreedyBasis) -> None:
        """Add the rows that another basis has kept from different blocks."""
        self.left_out = self.left_out or other.left_out
        for batch in other._batches:
            self._keep(batch)

    def lists(self) -> list[GreedyBasis]:
        """Return only this basis, so that it can serve as a `Gatherer` by itself."""
        return [self]

    def best(self) -> Rows:
        """Return the basis, best first and with the column `SCORE`. Requires `is_offered`."""
        with self.lock:
            if len(self._batches) != 1 or self._threshold is None:
                self._compact()
            return self._batches[0]

    def top(self, count: int) -> Rows:
        """Return the best `count` rows of the basis, in any order. Requires `is_offered`."""
        with self.lock:
            first, *others = self._batches
            if self._is_unconstrained and not others and len(first) <= min(count, self._size):
                return first
        return self.best().between(0, count)

    @property
    def is_offered(self) -> bool:
        """Whether any block has been offered, even an empty one. Until then, no column is known."""
        return bool(self._batches)

    def leave_out(self, columns: Sequence[str]) -> Rows:
        """Remove these columns from the kept rows, and return rows with just the removed ones."""
        best = self.best()
        self.left_out = tuple(name for name in columns if name in best.columns)
        self._batches = [best.without(*columns)]
        self._threshold = None
        return best.only(*self.left_out)

    def put_back(self, columns: Mapping[str, Rows]) -> None:
        """Restore the columns that were left out.

        Args:
            columns: For each such column, rows that have it. They are sorted by key, and include
                all rows of the basis.
        """
        best = self.best()
        restored = {}
        for name in self.left_out:
            source = columns[name]
            restored[name] = source.take(source.positions(best))[name]
        self._batches = [best.with_columns(restored)]
        self.left_out = ()

    def _can_enter(self, rows: Rows) -> Mask:
        """Return a mask of the rows that the threshold admits."""
        threshold = self._threshold  # read once, as another thread may replace it
        assert threshold is not None
        basis = threshold.basis
        if len(basis) < self._size:
            return threshold.admits(rows)

        # To enter a full basis, a row must at least match its worst score. If that rules out most
        # rows, it pays to copy the others, and to ask the matroid only about those.
        worst_score = basis[SCORE][-1] if len(basis) else np.inf
        can_enter: Mask = rows[SCORE] >= worst_score
        count = np.count_nonzero(can_enter)
        if count * 8 > len(rows):
            return threshold.admits(rows)
        if count:
            can_enter[can_enter] = threshold.admits(rows.take(can_enter))
        return can_enter

    def _keep(self, rows: Rows, rank_now: bool = False) -> None:
        """Buffer some rows, and raise the threshold if enough are waiting."""
        with self.lock:
            self._batches.append(rows)
            self._unranked.append(rows.without(_VECTORS))
            if rank_now or sum(map(len, self._unranked)) > self._size // 2:
                self._raise_threshold()

    def _raise_threshold(self) -> None:
        """Set the threshold to the basis of all rows so far.

        Copying vectors would take most of the time. So if the rows have any, those that dropped out
        of the basis are discarded only once the buffer holds more than twice the basis's size.
        """
        has_room = sum(map(len, self._batches)) <= 2 * self._size
        if self._threshold is not None and has_room and _VECTORS in self._batches[0].columns:
            contenders = Rows.concat([self._threshold.basis, *self._unranked])
            self._set_threshold(contenders.take(self._basis_positions(contenders)))
        else:
            self._compact()

    def _compact(self) -> None:
        """Discard all rows that are not in the basis, and make that the threshold."""
        buffered = Rows.concat(self._batches) if len(self._batches) > 1 else self._batches[0]
        basis = buffered.take(self._basis_positions(buffered.without(_VECTORS)))
        self._batches = [basis]
        self._set_threshold(basis.without(_VECTORS))

    def _basis_positions(self, rows: Rows) -> Ints:
        """Return the positions of the greedy basis of these rows, best first."""
        if self._is_unconstrained:
            return _best_first(rows, self._size)[: self._size]
        order = _best_first(rows, len(rows))
        independent = self._matroid.greedy(rows.take(order), self._size)
        return order[independent][: self._size]

    def _set_threshold(self, basis: Rows) -> None:
        self._threshold = _EntryTest(basis, self._matroid.exchange(basis))
        self._unranked = []

    def __getstate__(self) -> dict[str, Any]:
        """Return a state with only the basis. The threshold is computed again when needed."""
        if len(self._batches) > 1:
            self.best()
        return {**super().__getstate__(), "_threshold": None, "_unranked": []}
