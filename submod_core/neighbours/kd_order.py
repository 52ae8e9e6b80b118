"""Orders points so that each leaf, and each branch of leaves, lies close together."""

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.compiling import kernel
from ..blocks.simd import LANES


@kernel
def _widest_axis(points: Floats, span: Ints) -> int:
    """By mean deviation in a sample, which outliers sway less than they do the range."""
    sample = span[:: len(span) // 128 + 1]
    widest, most = 0, -1.0
    for axis in range(points.shape[1]):
        mean = spread = 0.0
        for row in sample:
            mean += points[row, axis] / len(sample)
        for row in sample:
            spread += abs(points[row, axis] - mean)
        if spread > most:
            widest, most = axis, spread
    return widest


@kernel
def _split(values: Floats, span: Ints, half: int) -> None:
    """Quickselect: move the `half` rows of least value to the front."""
    low, high = 0, len(span) - 1
    while low < high:
        pivot, i, j = values[span[half]], low, high
        while i <= j:
            while values[span[i]] < pivot:
                i += 1
            while values[span[j]] > pivot:
                j -= 1
            if i <= j:
                span[i], span[j] = span[j], span[i]
                i, j = i + 1, j - 1
        low, high = (i if j < half else low), (j if half < i else high)


@kernel
def _arrange(points: Floats, order: Ints) -> None:
    spans = [(0, len(order))]
    while spans:
        start, stop = spans.pop()
        if stop - start > LANES:
            unit = LANES**2 if stop - start > LANES**2 else LANES
            half, span = -(-(stop - start) // unit) // 2 * unit, order[start:stop]
            _split(points[:, _widest_axis(points, span)], span, half)
            spans.append((start, start + half))
            spans.append((start + half, stop))


def kd_order(points: Floats) -> Ints:
    """Split on the axis of most spread, at whole leaves and branches."""
    # Shuffled, or some orders of the input would take quickselect quadratic time.
    order = np.random.default_rng(0).permutation(len(points))
    _arrange(points, order)
    return order
