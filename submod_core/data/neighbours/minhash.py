"""MinHash with locality-sensitive hashing, which proposes the pairs of sets that may be similar.

Under a random hash function, two sets have the same minimum with a probability equal to their
Jaccard similarity s (Broder, 1997). A set's *signature* is its minimum under each of 256 functions.
A pair is proposed if it passes two tests:

1. The signatures agree in all r values of one of b *bands*, which puts both sets into one *bucket*.
   This fails with the probability (1 − sʳ)ᵇ.
2. Their *sketches*, which keep one bit of each value (Li and König, 2010), differ in few bits. Each
   bit differs with the probability (1 − s) / 2, so this fails with that of a binomial tail.

The hash functions are fixed, so that a run can be repeated. The probabilities treat them as random.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Ints, Mask, read_only
from submod_core.base.kernels.compiling import inlined_kernel, kernel
from submod_core.base.rows.codes import hash_pairs, mix
from submod_core.base.rows.rows import Ragged

from .set_join import count_bits

_HASHES = 256
_SKETCH_WORDS = _HASHES // 64
# What each test may miss of the pairs at the threshold. Together, that is one in a million.
_MAX_BAND_MISS = 9e-7
_MAX_SKETCH_MISS = 1e-7

Sketches = NDArray[np.uint64]  # one row of `_SKETCH_WORDS` for each set


@dataclass(frozen=True)
class MinHashScheme:
    """The parameters of the two tests.

    Attributes:
        bands: The number of bands, b.
        band_size: The number of values in a band, r.
        max_differing_bits: The most bits in which the sketches of a proposed pair differ.
    """

    bands: int
    band_size: int
    max_differing_bits: int

    @staticmethod
    def for_similarity(similarity: float) -> MinHashScheme:
        """Return the most selective scheme that misses at most one in a million such pairs.

        Below a similarity of about 0.05, no scheme does. Each value is then a band of its own.
        """
        max_bits = next(
            bits
            for bits in range(_HASHES + 1)
            if _sketch_miss_chance(similarity, bits) <= _MAX_SKETCH_MISS
        )
        for band_size in range(_HASHES, 0, -1):
            for bands in range(1, _HASHES // band_size + 1):
                if (1 - similarity**band_size) ** bands <= _MAX_BAND_MISS:
                    return MinHashScheme(bands, band_size, max_bits)
        return MinHashScheme(_HASHES, 1, max_bits)

    def miss_chance(self, similarity: float) -> float:
        """Return an upper bound on the probability that such a pair fails either test."""
        band_miss = (1 - similarity**self.band_size) ** self.bands
        return min(band_miss + _sketch_miss_chance(similarity, self.max_differing_bits), 1.0)

    def hash_sets(self, sets: Ragged, groups: Ints) -> tuple[Ints, Sketches]:
        """Return each set's bucket in each band, as a matrix of codes, and its sketch.

        No set may be empty. Sets with different `groups` get different buckets.
        """
        buckets = np.empty((len(sets), self.bands), np.int64)
        sketches = np.zeros((len(sets), _SKETCH_WORDS), np.uint64)
        factors, shifts = _hash_functions()
        offsets, codes, groups = map(read_only, (sets.offsets, sets.codes, groups))
        _hash_sets(offsets, codes, groups, factors, shifts, self.band_size, buckets, sketches)
        return buckets, sketches


def _sketch_miss_chance(similarity: float, max_differing_bits: int) -> float:
    """Return the probability that two sketches differ in more than this many bits."""
    differs = (1 - similarity) / 2
    return math.fsum(
        math.comb(_HASHES, bits) * differs**bits * (1 - differs) ** (_HASHES - bits)
        for bits in range(max_differing_bits + 1, _HASHES + 1)
    )


@cache
def _hash_functions() -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
    """Return a and b of each function x ↦ a·x + b mod 2³². An odd a makes it a permutation."""
    numbers = np.arange(1, _HASHES + 1)
    factors = hash_pairs(numbers, numbers).astype(np.uint32) | np.uint32(1)
    shifts = hash_pairs(numbers, -numbers).astype(np.uint32)
    return factors, shifts


@kernel
def _hash_sets(
    offsets: Ints,
    codes: Ints,
    groups: Ints,
    factors: NDArray[np.uint32],
    shifts: NDArray[np.uint32],
    band_size: int,
    buckets: Ints,
    sketches: Sketches,
) -> None:
    """Fill `buckets`, and set the bits of `sketches`, which must be zero."""
    signature = np.empty(_HASHES, np.uint32)
    for row in range(len(buckets)):
        signature[:] = 2**32 - 1
        for entry in range(offsets[row], offsets[row + 1]):
            # Linear functions order consecutive numbers far from randomly, so mix those first.
            x = np.uint32(mix(np.uint64(codes[entry])))
            for k in range(_HASHES):
                signature[k] = min(signature[k], np.uint32(factors[k] * x + shifts[k]))

        for k in range(_HASHES):
            bit = mix(np.uint64(signature[k])) & np.uint64(1)
            sketches[row, k // 64] |= bit << np.uint64(k % 64)
        for band in range(buckets.shape[1]):
            bits = mix(mix(np.uint64(groups[row])) + np.uint64(band))
            for k in range(band * band_size, (band + 1) * band_size):
                bits = mix(bits ^ np.uint64(signature[k]))
            buckets[row, band] = bits >> np.uint64(1)


class BucketMembers(NamedTuple):
    """The members of some buckets, bucket after bucket.

    Attributes:
        sketches: Their sketches.
        sizes: The sizes of their sets.
        is_old: Marks members that need not be compared with each other.
    """

    sketches: Sketches
    sizes: NDArray[np.int32]
    is_old: Mask


@inlined_kernel
def _may_be_similar(
    members: BucketMembers, i: int, j: int, max_differing_bits: int, similarity: float
) -> bool:
    """Return whether two members pass the test of their sketches, and have sizes that fit."""
    differing_bits = 0
    for word in range(_SKETCH_WORDS):
        differing_bits += count_bits(members.sketches[i, word] ^ members.sketches[j, word])
    if differing_bits > max_differing_bits or (members.is_old[i] and members.is_old[j]):
        return False
    smaller = min(members.sizes[i], members.sizes[j])
    larger = max(members.sizes[i], members.sizes[j])
    return bool(smaller >= similarity * larger)


@kernel
def pairs_in_buckets(
    offsets: Ints,
    members: BucketMembers,
    max_differing_bits: int,
    similarity: float,
    pairs_per_member: int,
) -> tuple[Ints, Mask]:
    """Return the pairs within each bucket that may be similar, and which buckets have too many.

    Args:
        offsets: Bucket i has the members `offsets[i] : offsets[i + 1]`.
        members: The members of all buckets.
        max_differing_bits: That of the `MinHashScheme`.
        similarity: A lower bound on the threshold.
        pairs_per_member: A bucket with more pairs than this for each member gives none.

    Returns:
        The positions of the two members of each pair, with the shape (pairs, 2), and a mask of the
        buckets.
    """
    pairs = np.empty((pairs_per_member * (offsets[-1] - offsets[0]) + 1, 2), np.int64)
    has_too_many = np.zeros(len(offsets) - 1, np.bool_)
    count = 0
    for bucket in range(len(has_too_many)):
        start = offsets[bucket]
        stop = offsets[bucket + 1]
        count_before = count
        max_count = count + pairs_per_member * (stop - start)
        for i in range(start, stop):
            for j in range(start, i):
                if count > max_count:
                    break
                if _may_be_similar(members, i, j, max_differing_bits, similarity):
                    pairs[count, 0] = i
                    pairs[count, 1] = j
                    count += 1
        if count > max_count:
            has_too_many[bucket] = True
            count = count_before
    return pairs[:count], has_too_many
