"""Estimates about a table's features, from its first rows. Only large tables need them."""

from functools import cached_property
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, column_medians, narrow_losslessly


class HeadSample:
    """The dense features of a table's first usable rows. Each estimate is made on first use."""

    def __init__(self, points: Floats) -> None:
        self._points = points

    @cached_property
    def median_and_spread(self) -> Floats:
        """Each feature's median and median absolute deviation, as an array of two rows.

        A feature that hardly varies gets a spread of 1, so that it is safe to divide by the spread.
        """
        count, width = self._points.shape
        if not count:
            return np.stack([np.zeros(width), np.ones(width)])
        median = column_medians(self._points)
        spread = column_medians(np.abs(self._points - median))
        return np.stack([median, np.where(spread > 1e-50, spread, 1.0)])

    @cached_property
    def bytes_per_feature(self) -> int:
        """The size of the narrowest floating-point type that holds the features exactly."""
        return narrow_losslessly(self._points).itemsize

    def __getstate__(self) -> dict[str, Any]:
        """Return the estimates without the rows, which are too large to send to every worker."""
        return {
            "median_and_spread": self.median_and_spread,
            "bytes_per_feature": self.bytes_per_feature,
        }
