"""Converts points to float32, with margins that let their dot products safely rule pairs out.

For a query point x, a reference point r and a squared radius s, a search tests |x − r|² < s in the
equivalent form

    x·r > |x|²/2 + |r|²/2 − s/2,

because one matrix product gives the left side for many pairs. In float32 that product is inexact.
So points are first centred and scaled to a typical size of 1, and every term on the right is moved
down by more than the rounding error. A pair that fails the test is then certainly too far apart,
and one that passes is measured again in float64.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, column_medians
from submod_core.base.kernels.compiling import simd_kernel

Floats32 = NDArray[np.float32]
# Products of points with a larger squared norm could overflow float32. Such a point gets the
# squared norm −∞, so that it passes every test and is measured against every other point.
MAX_SQUARED_NORM = 1e30


class PointScaling:
    """A shift and a scale for points, with the margins of the test in float32.

    If |x − r|² < s, then the product of the scaled points in float32 is at least

        half_norm(x) + half_norm(r) − radius_factor · s.

    Attributes:
        centre: What is subtracted from each point.
        factor: What the differences are then multiplied by: 1 / `unit`.
        radius_factor: Turns a squared radius into its term of the test, margin included.
    """

    def __init__(self, centre: Floats, unit: float) -> None:
        self.centre = centre
        self.factor = 1 / max(unit, 1e-100)
        # A float32 product x·r, and the comparison, have an error below this times |x|² + |r|².
        self._margin = (len(centre) + 16) * 2.0**-23
        self.radius_factor = (0.5 + self._margin) * self.factor * self.factor

    def to_float32(self, points: NDArray[Any]) -> tuple[Floats32, Floats]:
        """Return the scaled points in float32, and their `half_norms`."""
        scaled, squared_norms = _scale(points, self.centre, self.factor)
        return scaled, self.half_norms(squared_norms)

    def half_norms(self, squared_norms: Floats) -> Floats:
        """Return half of each squared norm of scaled points, minus the margin."""
        return squared_norms * (0.5 - self._margin) - 1e-30  # the constant covers underflow


def centre_and_unit(sample: NDArray[Any]) -> tuple[Floats, float]:
    """Return the arguments of a `PointScaling`: a centre, and a typical L∞ distance from that.

    Both are medians, as a few far rows must not push all others below float32's resolution.
    """
    centre = column_medians(sample).astype(np.float64)
    spreads = np.abs(sample - centre).max(axis=1)
    unit = float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0
    return centre, unit


@simd_kernel
def _scale(points: NDArray[Any], centre: Floats, factor: float) -> tuple[Floats32, Floats]:
    """Return (points − centre) · factor in float32, and the squared norms in float64."""
    scaled = np.empty(points.shape, np.float32)
    squared_norms = np.empty(len(points))
    for row in range(len(points)):
        squared_norm = 0.0
        for j in range(len(centre)):
            x = (points[row, j] - centre[j]) * factor
            scaled[row, j] = x
            squared_norm += x * x
        squared_norms[row] = squared_norm
        if squared_norm > MAX_SQUARED_NORM:
            scaled[row] = 0
            squared_norms[row] = -np.inf
    return scaled, squared_norms
