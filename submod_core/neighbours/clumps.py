"""Equal and nearly equal rows, of which a search needs to see only a few."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints
from .nearest import NONE, Nearest, Points, way_to_search
from .vectors import SQUARES, Vectors

LEAST_CLUMP = 64  # rows, unless they are equal
_TRIED_LEADERS = 128  # so a clump of 4% of the rows is all but sure to be found
_SPREAD = 0.25  # of the radius: then two parts of a clump lie wholly within it, whoever leads them


def first_equal(values: NDArray[Any]) -> Ints:
    """For each row, the place of the first that has the same bytes."""
    rows = np.ascontiguousarray(values).view(f"V{values.itemsize * values.shape[1]}")[:, 0]
    _, firsts, groups = np.unique(rows, return_index=True, return_inverse=True)
    return np.asarray(firsts[groups], np.int64)


def as_lengths(squared: Any, form: int) -> Any:
    """What obeys the triangle inequality."""
    return np.sqrt(squared) if form == SQUARES else squared


def as_squared(lengths: Any, form: int) -> Any:
    return lengths**2 if form == SQUARES else lengths


@dataclass(frozen=True, eq=False)
class Clumps:
    """Runs of consecutive rows, each led by its first. Most are a single row."""

    firsts: Ints
    sizes: Ints
    spreads: Floats  # no row of the run is at a greater length from its leader

    @staticmethod
    def of_single_rows(count: int) -> Clumps:
        return Clumps(np.arange(count), np.ones(count, np.int64), np.zeros(count))

    def __len__(self) -> int:
        return len(self.firsts)

    def take(self, which: Ints) -> Clumps:
        return Clumps(self.firsts[which], self.sizes[which], self.spreads[which])


def in_clumps(vectors: Vectors, radius: float) -> tuple[Ints, Clumps]:
    """An order of the rows, and their clumps in it. The radius is squared."""
    leaders, everyone = first_equal(vectors.values), np.arange(len(vectors))
    if radius and len(vectors) >= LEAST_CLUMP:
        near = _near_leaders(vectors, as_lengths(radius, vectors.form) * _SPREAD)[leaders]
        is_large = np.bincount(near - NONE)[near - NONE] >= LEAST_CLUMP
        leaders = np.where((near != NONE) & is_large, leaders[near], leaders)
    order = np.lexsort((leaders != everyone, leaders))
    leaders = leaders[order]
    firsts = np.flatnonzero(leaders == order)
    lengths = as_lengths(vectors.measure(leaders, vectors, order), vectors.form)
    spreads = np.maximum.reduceat(lengths, firsts) if len(firsts) else lengths
    return order, Clumps(firsts, np.diff(firsts, append=len(order)), spreads)


def _near_leaders(vectors: Vectors, spread: float) -> Ints:
    """For each row: the nearest within this length of some rows that are further apart, or NONE."""
    reach, tried = (
        as_squared(spread, vectors.form),
        np.random.default_rng(0).permutation(len(vectors)),
    )
    kept = tried[:1]
    for row in tried[1:_TRIED_LEADERS]:
        if (vectors.measure(np.full(len(kept), row), vectors, kept) >= reach).all():
            kept = np.append(kept, row)
    how = way_to_search(vectors)
    targets, found = Points(vectors.points(kept), 0, how), []
    for batch in vectors.in_batches():
        Points(batch, None, how).search(
            nearest := Nearest.within(np.full(len(batch), reach), 1), targets
        )
        found.append(np.append(kept, NONE)[nearest.nodes[:, 0]])
    return np.concatenate(found)
