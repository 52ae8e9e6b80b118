"""k-means cells that divide the points, fitted on a sample."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints
from ..blocks.compiling import kernel
from ..blocks.threads import at_once
from .scaling import Scaling

_ITERATIONS = 5
_ROWS_AT_ONCE = 1_024


def fit_cells(
    sample: NDArray[Any], count: int, scaling: Scaling, threads: int
) -> tuple[Floats, Ints]:
    """Up to `count` centres by Lloyd's algorithm, and how many sample points each has.

    The sample is in random order. Centres that are close in the result's order are close in space.
    """
    centres, sizes = k_means(sample, np.ones(len(sample)), count, scaling, _ITERATIONS, threads)
    order = _bisected(centres, np.arange(len(centres)))
    return centres[order], sizes[order].astype(np.int64)


def k_means(
    points: NDArray[Any], weights: Floats, count: int, scaling: Scaling, steps: int, threads: int
) -> tuple[Floats, Floats]:
    """From the first points as centres. Gives those that keep any weight, and their weights."""
    singles, centres = scaling.reduced(points)[0], points[:count].astype(np.float64)
    for _ in range(steps):
        cells = _closest(singles, scaling.reduced(centres.astype(points.dtype))[0], threads)
        sums, held = np.zeros(centres.shape), np.bincount(cells, weights, len(centres))
        _add_to_cells(points, weights, cells, sums)
        centres, held = sums[held > 0] / held[held > 0, None], held[held > 0]
    return centres, held.astype(np.float64)


@kernel
def _add_to_cells(points: NDArray[Any], weights: Floats, cells: Ints, sums: Floats) -> None:
    for row in range(len(points)):
        cell, weight = cells[row], weights[row]
        for j in range(points.shape[1]):
            sums[cell, j] += weight * points[row, j]


def _closest(points: NDArray[np.float32], centres: NDArray[np.float32], threads: int) -> Ints:
    halves = np.einsum("ij,ij->i", centres, centres) / 2

    def of_some(start: int) -> Ints:
        products = points[start : start + _ROWS_AT_ONCE] @ centres.T
        products -= halves
        return np.asarray(products.argmax(axis=1))

    return np.concatenate(at_once(of_some, range(0, len(points), _ROWS_AT_ONCE), threads))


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
