"""Column means and standard deviations from exact sums.

The first scan of a table computes the `Moments` of each block, and adds them up. No sum is rounded
until it is read, so the result depends on neither the block size nor the order of merging.

Each sum is a long fixed-point accumulator (a Kulisch accumulator) that spans the whole range of
float64. It is an array of *limbs*: limb i counts units of 2^(32·i − 1075). A limb is an int64 that
receives 32 bits at a time, so carries need not be propagated while a block is added.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import inner_kernel, kernel

_LIMBS = 68  # enough for 2,046 exponents, a mantissa of 53 bits, and carries
_UNIT_BITS = 1075  # a float64 equals integer mantissa · 2^(biased exponent − _UNIT_BITS)
_LOW_BITS = 2**32 - 1
_SPLITTER = 2.0**27 + 1  # splits a float64 into two halves whose products are exact

# Indices on the first axis of `Moments.limbs`.
_SUMS = 0
_SQUARES = 1


@inner_kernel
def _add_float(limbs: Ints, bits: int) -> None:
    """Add the float64 with these bits to an accumulator, exactly."""
    exponent = (bits >> 52) & 0x7FF
    implicit_bit = 2**52 if exponent else 0
    mantissa = (bits & (2**52 - 1)) | implicit_bit
    exponent = max(exponent, 1)  # subnormal numbers have the scale of the smallest normal ones
    sign = -1 if bits < 0 else 1

    # The shifted mantissa spans up to three limbs.
    limb = exponent >> 5
    shift = exponent & 31
    low = (mantissa & _LOW_BITS) << shift
    high = ((mantissa >> 32) << shift) + (low >> 32)
    limbs[limb] += sign * (low & _LOW_BITS)
    limbs[limb + 1] += sign * (high & _LOW_BITS)
    limbs[limb + 2] += sign * (high >> 32)


@kernel
def _accumulate(points: Floats, limbs: Ints) -> None:
    """Add each number of the points, and its square, to the accumulators of its column."""
    terms = np.empty(3)
    bits = terms.view(np.int64)
    for point in points:
        for column in range(len(point)):
            x = point[column]
            # Dekker's product gives the rounding error of x², so that the square is exact too.
            scaled = x * _SPLITTER
            high = scaled - (scaled - x)
            low = x - high
            square = x * x
            error = ((high * high - square) + 2 * high * low) + low * low

            terms[0] = x
            terms[1] = square
            terms[2] = error
            _add_float(limbs[_SUMS, column], bits[0])
            _add_float(limbs[_SQUARES, column], bits[1])
            if error != 0:
                _add_float(limbs[_SQUARES, column], bits[2])


def _exact_units(accumulators: Ints) -> list[int]:
    """Return the number that each accumulator holds, in units of 2^−1075."""
    units = [0] * len(accumulators)
    columns, limbs = np.nonzero(accumulators)
    counts = accumulators[columns, limbs]
    for column, limb, count in zip(columns.tolist(), limbs.tolist(), counts.tolist(), strict=True):
        units[column] += count << (32 * limb)
    return units


@dataclass(frozen=True)
class Moments:
    """The exact sum and sum of squares of each column of some rows.

    Attributes:
        count: The number of rows.
        limbs: The accumulators, of shape (2, columns, limbs): the sums, and then the squares.
    """

    count: int
    limbs: Ints

    @staticmethod
    def of(points: Floats) -> Moments:
        """Return the moments of the columns of a matrix."""
        limbs = np.zeros((2, points.shape[1], _LIMBS), np.int64)
        _accumulate(points, limbs)
        return Moments(len(points), limbs)

    def __add__(self, other: Moments) -> Moments:
        limbs = self.limbs + other.limbs
        # One round of carries keeps the limbs far from overflow, however many blocks are added.
        carries = limbs[..., :-1] // 2**33 * 2
        limbs[..., :-1] -= carries << 32
        limbs[..., 1:] += carries
        return Moments(self.count + other.count, limbs)

    # Python rounds the quotient of two integers correctly, however long they are.

    def sums(self) -> Floats:
        """Return the correctly rounded sum of each column."""
        return np.array([total / (1 << _UNIT_BITS) for total in _exact_units(self.limbs[_SUMS])])

    def means(self) -> Floats:
        """Return the correctly rounded mean of each column."""
        divisor = int(self.count) << _UNIT_BITS
        return np.array([total / divisor for total in _exact_units(self.limbs[_SUMS])])

    def deviations(self) -> Floats:
        """Return the population standard deviation of each column."""
        count = int(self.count)
        divisor = (count << _UNIT_BITS) ** 2
        totals = _exact_units(self.limbs[_SUMS])
        squares = _exact_units(self.limbs[_SQUARES])
        deviations = []
        for total, square in zip(totals, squares, strict=True):
            variance = ((square * count << _UNIT_BITS) - total**2) / divisor
            deviations.append(math.sqrt(max(variance, 0.0)))
        return np.array(deviations)
