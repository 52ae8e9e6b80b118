"""The best-scoring rows of a stream, in bounded memory, whatever the order of arrival."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arrays import Floats, Mask
from .constraints.base import FITS, LOOP, Exchange, GroupLimit, Matroid, Truncated
from .constraints.quotas import Quotas
from .rows import Rows
from .threads import Locked

SCORE = "score"


class Shortlist(Locked):
    """The greedy basis of a matroid, by score and then by key, of at most `size` rows.

    A row outside the basis of some rows is outside the basis of all, so lists merge in any
    order. Threads may offer rows at the same time.
    """

    def __init__(self, size: int, matroid: Matroid | None = None) -> None:
        super().__init__()
        self._size = size
        self._is_plain = matroid is None
        self._matroid = Truncated(matroid or Quotas([]), size)
        self._parts: list[Rows] = []
        self._waiting = 0
        self._bar: tuple[Rows, Exchange] | None = None

    @staticmethod
    def per_group(size: int, column: str, each: int) -> Shortlist:
        return Shortlist(size, Quotas([GroupLimit(column, each)]))

    def offer(self, rows: Rows, scores: Floats) -> None:
        rows = rows.adding({SCORE: scores})
        if self._bar is None:
            # A first batch sets a bar that spares sorting and copying most of the block.
            head = min(len(rows), 2 * self._size + 1024)
            self._keep(rows.between(0, head), settle=True)
            self._keep(rows.take(self._clearing(rows) & (np.arange(len(rows)) >= head)))
        elif (clearing := self._clearing(rows)).any():
            self._keep(rows.take(clearing))

    def merge(self, other: Shortlist) -> None:
        for part in other._parts:
            self._keep(part)

    def best(self) -> Rows:
        """The list, best first, with its scores. Some block must have been offered."""
        self._keep(self._parts[0].none(), settle=True)
        return self._parts[0]

    def _clearing(self, rows: Rows) -> Mask:
        assert self._bar is not None
        kept, exchange = self._bar
        scores = rows[SCORE]
        if len(kept) < self._size:
            return self._beats(rows, kept, exchange)
        clearing: Mask = scores >= (kept[SCORE][-1] if len(kept) else np.inf)
        if (count := np.count_nonzero(clearing)) * 8 > len(rows):
            return self._beats(rows, kept, exchange)
        if count:
            clearing[clearing] = self._beats(rows.take(clearing), kept, exchange)
        return clearing

    @staticmethod
    def _beats(rows: Rows, kept: Rows, exchange: Exchange) -> Mask:
        rival = exchange(rows)[:, 0]
        scores = np.append(kept[SCORE], [0.0, 0.0])[rival]
        keys = np.append(kept.keys, [0, 0])[rival]
        better = (rows[SCORE] > scores) | ((rows[SCORE] == scores) & (rows.keys < keys))
        return np.asarray((rival == FITS) | (better & (rival != LOOP)))

    def _keep(self, rows: Rows, settle: bool = False) -> None:
        with self.lock:
            self._parts.append(rows)
            self._waiting += len(rows)
            if settle or self._waiting > self._size // 2:
                every = Rows.concat(self._parts)
                order = np.lexsort((every.keys, -every[SCORE]))
                if not self._is_plain:
                    order = order[self._matroid.greedy(every.take(order), self._size)]
                kept = every.take(order[: self._size])
                self._parts, self._waiting = [kept], 0
                self._bar = kept, self._matroid.exchange(kept)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_bar": None}
