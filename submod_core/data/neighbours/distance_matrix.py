"""The whole matrix of squared Euclidean distances between two small sets of points.

It is computed from differences, and not from dot products, so that near points lose no digits.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, aligned_matrix
from submod_core.base.kernels.compiling import simd_kernel


def squared_distance_matrix(points: NDArray[Any], others: NDArray[Any]) -> Floats:
    """Return the squared distance from each of `points` to each of `others`."""
    is_symmetric = np.array_equal(points, others)
    points = _aligned_copy(points)
    others = points if is_symmetric else _aligned_copy(others)
    return _measure_in_blocks(points, others, is_symmetric)


def _aligned_copy(points: NDArray[Any]) -> Floats:
    copy = aligned_matrix(*points.shape)
    copy[:] = points
    return copy


@simd_kernel
def _measure_in_blocks(points: Floats, others: Floats, is_symmetric: bool) -> Floats:
    """Compute the matrix in blocks of 2 × 4 entries, or only half of it if it is symmetric.

    A block uses each number that it loads several times, and keeps its sums in registers. Where it
    would cross the edge of the matrix, it repeats the last row or column.
    """
    squared = np.empty((len(points), len(others)))
    for left in range(0, len(others), 4):
        columns = np.minimum(np.arange(left, left + 4), len(others) - 1)
        w = others[columns[0]]
        x = others[columns[1]]
        y = others[columns[2]]
        z = others[columns[3]]
        for top in range(left if is_symmetric else 0, len(points), 2):
            bottom = min(top + 1, len(points) - 1)
            a = points[top]
            b = points[bottom]
            aw = ax = ay = az = bw = bx = by = bz = 0.0
            for axis in range(len(a)):
                aw += (a[axis] - w[axis]) ** 2
                ax += (a[axis] - x[axis]) ** 2
                ay += (a[axis] - y[axis]) ** 2
                az += (a[axis] - z[axis]) ** 2
                bw += (b[axis] - w[axis]) ** 2
                bx += (b[axis] - x[axis]) ** 2
                by += (b[axis] - y[axis]) ** 2
                bz += (b[axis] - z[axis]) ** 2
            top_sums = (aw, ax, ay, az)
            bottom_sums = (bw, bx, by, bz)
            for j in range(4):
                squared[top, columns[j]] = top_sums[j]
                squared[bottom, columns[j]] = bottom_sums[j]

    if is_symmetric:
        for row in range(len(points)):
            for column in range(row):
                squared[column, row] = squared[row, column]
    return squared
