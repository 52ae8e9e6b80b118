"""k-means cells that divide the points, fitted on a sample."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints
from .k_means import Lloyd
from .scaling import Scaling

_ITERATIONS = 5


def fit_cells(
    sample: NDArray[Any], count: int, scaling: Scaling, threads: int
) -> tuple[Floats, Ints]:
    """Up to `count` centres by Lloyd's algorithm, and how many sample points each has.

    The sample is in random order. Centres that are close in the result's order are close in space.
    """
    lloyd = Lloyd(sample, np.ones(len(sample)), scaling, threads)
    centres, sizes = lloyd.from_centres(sample[:count], _ITERATIONS)
    order = _bisected(centres, np.arange(len(centres)))
    return centres[order], sizes[order].astype(np.int64)


def _bisected(centres: Floats, some: Ints) -> Ints:
    """Halve along the first principal component, again and again."""
    if len(some) <= 2:
        return some
    spread = centres[some] - centres[some].mean(axis=0)
    spread /= max(float(np.abs(spread).max()), 1e-300)
    along = spread @ spread[np.abs(spread).sum(axis=1).argmax()]
    for _ in range(3):
        along = spread @ (along @ spread)
        along /= max(float(np.abs(along).max()), 1e-300)
    halves = np.array_split(some[np.argsort(along, kind="stable")], 2)
    return np.concatenate([_bisected(centres, half) for half in halves])
