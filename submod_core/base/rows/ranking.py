"""The selected rows in ranked order, as a solver hands them to the code that writes the result.

A row's *rank* is its position in that order, from 0. A selection can be too large for memory, so
a ranking consists of *pieces* of consecutive ranks, which are loaded one at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Ints, no_ints, offsets_of

from .rows import Rows

GAIN = "gain"  # the column with each row's marginal gain over the rows that rank before it


@dataclass(frozen=True, eq=False)
class Ranking:
    """A ranked selection. It has at least one piece, and any piece may be empty.

    Its length is the number of rows, but iterating over it yields the pieces.

    Attributes:
        offsets: The first rank of each piece, and then the number of rows.
        piece: Loads the rows of the piece with a given number.
    """

    offsets: Ints
    piece: Callable[[int], Rows]

    @staticmethod
    def of(rows: Rows) -> Ranking:
        """Return a ranking with one piece, of rows that are in ranked order already."""
        return Ranking(offsets_of(np.array([len(rows)])), lambda _: rows)

    def __len__(self) -> int:
        return int(self.offsets[-1])

    @property
    def piece_count(self) -> int:
        """The number of pieces."""
        return len(self.offsets) - 1

    def __iter__(self) -> Iterator[Rows]:
        return map(self.piece, range(self.piece_count))

    def ranks(self, piece: int) -> Ints:
        """Return the ranks of a piece's rows, without loading it."""
        return np.arange(*self.offsets[piece : piece + 2])

    def whole(self) -> Rows:
        """Load all pieces, and return their rows in ranked order."""
        return self.piece(0) if self.piece_count == 1 else Rows.concat(list(self))

    def take(self, ranks: Ints) -> Rows:
        """Return the rows at these ranks, which must ascend."""
        ranks_by_piece = np.split(ranks, np.searchsorted(ranks, self.offsets[1:-1]))
        taken = []
        for number, piece_ranks in enumerate(ranks_by_piece):
            # The first piece is always loaded, so that even an empty result has its columns.
            if len(piece_ranks) or number == 0:
                taken.append(self.piece(number).take(piece_ranks - self.offsets[number]))
        return Rows.concat(taken)

    def ranks_of(self, keys: Ints) -> tuple[Ints, Ints]:
        """Find which of the given keys are in the selection. The keys must be distinct.

        Returns:
            The rank of each key that was found, and its position in `keys`. The positions ascend.
        """
        if not len(keys):
            return no_ints(), no_ints()
        ranks = np.full(len(keys), -1)
        for first_rank, rows in zip(self.offsets, self, strict=False):
            _, in_piece, in_keys = np.intersect1d(
                rows.keys, keys, assume_unique=True, return_indices=True
            )
            ranks[in_keys] = first_rank + in_piece
        is_selected = ranks >= 0
        return ranks[is_selected], np.flatnonzero(is_selected)

    def total(self, amounts: Callable[[Rows], Any]) -> float:
        """Return the correctly rounded sum of the numbers that `amounts` gives for each piece."""
        return math.fsum(chain.from_iterable(map(amounts, self)))

    def groups(self, column: str) -> tuple[Ints, Ints, Ints]:
        """Group the selected rows by a column of codes.

        Returns:
            The distinct codes in ascending order, the lowest rank at which each occurs, and the
            number of rows that have each.
        """
        codes = no_ints()
        first_ranks = no_ints()
        counts = no_ints()
        for number, rows in enumerate(self):
            # Merge the groups so far with this piece's rows, each of which counts once.
            codes, first_seen, group_of = np.unique(
                np.append(codes, rows[column]), return_index=True, return_inverse=True
            )
            first_ranks = np.append(first_ranks, self.ranks(number))[first_seen]
            weights = np.append(counts, np.ones(len(rows)))
            counts = np.bincount(group_of, weights).astype(np.int64)
        return codes, first_ranks, counts
