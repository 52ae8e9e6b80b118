"""Sorts narrow points along a Z-order (Morton) curve, which keeps near points mostly together.

This gives less compact boxes than `kd_order.py`, but takes a single sort. So it suits points that
are searched only once, such as a block of a scan.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import kernel

# The bits of a position on the curve, and of the part of a coordinate that is interleaved at once.
_POSITION_BITS = 48
_BYTE = 8


def z_order(points: Floats) -> Ints:
    """Return the permutation that sorts points of up to six columns along the curve."""
    width = points.shape[1]
    bytes_per_axis = min(_POSITION_BITS // (_BYTE * width), 4)
    # `spread[byte]` has the bits of that byte, with `width - 1` zeros between each two.
    bits = np.arange(_BYTE)
    spread = ((np.arange(2**_BYTE)[:, None] >> bits & 1) << (width * bits)).sum(axis=1)
    return np.argsort(_positions(points, spread, bytes_per_axis))


@kernel
def _positions(points: Floats, spread: Ints, bytes_per_axis: int) -> Ints:
    """Return each point's position on the curve, on a grid of cubes over the points' range."""
    count, width = points.shape
    low = np.full(width, np.inf)
    high = np.full(width, -np.inf)
    for row in range(count):
        for axis in range(width):
            low[axis] = min(low[axis], points[row, axis])
            high[axis] = max(high[axis], points[row, axis])
    extent = 1e-300
    for axis in range(width):
        extent = max(extent, high[axis] - low[axis])

    last_cell = 2.0 ** (_BYTE * bytes_per_axis) - 1
    positions = np.zeros(count, np.int64)
    for row in range(count):
        for axis in range(width):
            cell = int((points[row, axis] - low[axis]) / extent * last_cell)
            for byte in range(bytes_per_axis):
                bits = spread[(cell >> (_BYTE * byte)) & (2**_BYTE - 1)]
                positions[row] |= bits << (_BYTE * byte * width + axis)
    return positions
