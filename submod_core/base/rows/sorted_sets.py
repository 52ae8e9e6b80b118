"""Sets of codes in ascending order, in which form equal sets have equal bytes."""

from itertools import pairwise

import numpy as np

from submod_core.base.kernels.arrays import Ints, offsets_of, read_only
from submod_core.base.kernels.compiling import kernel

from .codes import mix
from .rows import Ragged


def sorted_sets(lists: Ragged) -> Ragged:
    """Return the distinct codes of each list in ascending order, without any values."""
    is_plain = lists.values is None and lists.codes.dtype == np.int64
    if is_plain and _are_ascending(read_only(lists.offsets), read_only(lists.codes)):
        return lists
    codes = lists.codes.astype(np.int64)
    # NumPy's vectorized sort is ten times as fast as numba's, which pays for the Python loop.
    for start, stop in pairwise(lists.offsets.tolist()):
        codes[start:stop].sort()
    offsets = offsets_of(_remove_repeats(read_only(lists.offsets), codes))
    return Ragged(offsets, codes[: offsets[-1]])


@kernel
def _are_ascending(offsets: Ints, codes: Ints) -> bool:
    for row in range(len(offsets) - 1):
        for entry in range(offsets[row] + 1, offsets[row + 1]):
            if codes[entry] <= codes[entry - 1]:
                return False
    return True


@kernel
def _remove_repeats(offsets: Ints, codes: Ints) -> Ints:
    """Move the distinct codes of sorted lists to the front, and return each list's new length."""
    lengths = np.empty(len(offsets) - 1, np.int64)
    end = 0
    for row in range(len(lengths)):
        start = end
        for entry in range(offsets[row], offsets[row + 1]):
            if end == start or codes[entry] != codes[end - 1]:
                codes[end] = codes[entry]
                end += 1
        lengths[row] = end - start
    return lengths


def hash_sets(sets: Ragged) -> Ints:
    """Return a hash of each set."""
    return _sum_mixed_codes(read_only(sets.offsets), read_only(sets.codes))


@kernel
def _sum_mixed_codes(offsets: Ints, codes: Ints) -> Ints:
    sums = np.empty(len(offsets) - 1, np.int64)
    for row in range(len(sums)):
        total = np.uint64(0)
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            total += mix(np.uint64(codes[entry]))
        sums[row] = total
    return sums


def intersection_sizes(first: Ragged, in_first: Ints, second: Ragged, in_second: Ints) -> Ints:
    """Return for each i how many codes `first[in_first[i]]` and `second[in_second[i]]` share."""
    arrays = (first.offsets, first.codes, in_first, second.offsets, second.codes, in_second)
    return _count_by_merging(*(read_only(array, np.int64) for array in arrays))


@kernel
def _count_by_merging(
    first_offsets: Ints,
    first_codes: Ints,
    in_first: Ints,
    second_offsets: Ints,
    second_codes: Ints,
    in_second: Ints,
) -> Ints:
    sizes = np.empty(len(in_first), np.int64)
    for pair in range(len(sizes)):
        first = first_codes[first_offsets[in_first[pair]] : first_offsets[in_first[pair] + 1]]
        second = second_codes[second_offsets[in_second[pair]] : second_offsets[in_second[pair] + 1]]
        shared = 0
        i = 0
        j = 0
        while i < len(first) and j < len(second):
            a = first[np.uint64(i)]
            b = second[np.uint64(j)]
            # Adding the comparisons avoids branches, which would often be mispredicted.
            shared += a == b
            i += a <= b
            j += b <= a
        sizes[pair] = shared
    return sizes
