"""Rows in the order of their last known gains, taken out and put back in batches."""

import numpy as np

from ..arrays import Floats, Ints
from ..compiling import kernel


@kernel
def _merge(rows: Ints, losses: Floats, head: int, new_rows: Ints, new_losses: Floats) -> None:
    """Merge sorted rows into the sorted ones from `head` on, using the room before it."""
    at = head - len(new_rows)
    for i in range(len(new_rows)):
        while head < len(rows) and (losses[head], rows[head]) < (new_losses[i], new_rows[i]):
            rows[at], losses[at] = rows[head], losses[head]
            at, head = at + 1, head + 1
        rows[at], losses[at] = new_rows[i], new_losses[i]
        at += 1


class GainQueue:
    """The most gain first, and of equal gains the lower row."""

    def __init__(self, rows: Ints, gains: Floats) -> None:
        self._rows, self._losses = np.empty(len(rows), np.int64), np.empty(len(rows))
        self._head = len(rows)
        self.put_back(rows, gains)

    def __len__(self) -> int:
        return len(self._rows) - self._head

    @property
    def most(self) -> float:
        return -float(self._losses[self._head]) if len(self) else -np.inf

    def take(self, count: int) -> Ints:
        rows = np.sort(self._rows[self._head : self._head + count])
        self._head += len(rows)
        return rows

    def take_above(self, gain: float) -> Ints:
        return self.take(int(self._losses[self._head :].searchsorted(-gain)))

    def put_back(self, rows: Ints, gains: Floats) -> None:
        order = np.lexsort((rows, -gains))
        _merge(self._rows, self._losses, self._head, rows[order], -gains[order])
        self._head -= len(rows)
