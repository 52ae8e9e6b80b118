"""An exact set similarity join: all pairs from two collections within a Jaccard distance.

An inverted index counts the items that a query shares with each indexed set. That alone would be
quadratic in an item that most sets hold, such as a shingle of a template. So *frequent* items are
kept out of the index, as one bit each. A pair that shares no other item is then looked at only if
both sets consist so largely of frequent items that those could suffice.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, Ints, Mask, offsets_of, read_only
from submod_core.base.kernels.compiling import inlined_kernel, kernel
from submod_core.base.rows.codes import Numbering, mix
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sparse import counting_sort

# An item is frequent if more sets hold it than both this number, and one in so many of all sets.
_MAX_RARE_SETS = 16
_FREQUENT_ONE_IN = 64
# An index takes about 150 bytes for each entry while it is built, so both sides are divided into
# parts of about this many entries.
_PART_ENTRIES = 2**20
_PAIRS_PER_BATCH = 2**18
_FILTER_BITS = 2**23


class ScopedSets(NamedTuple):
    """Sets of codes, and which of them are to be compared.

    Attributes:
        sets: The sets.
        groups: Only sets with the same code here are compared.
        is_old: Two sets for which this is true are not compared.
    """

    sets: Ragged
    groups: Ints
    is_old: Mask


class _JoinSide(NamedTuple):
    """The sets of one side of a join, with the index's number for each item, or −1."""

    offsets: Ints
    items: Ints
    groups: Ints
    is_old: Mask


class _InvertedIndex(NamedTuple):
    """An index of some sets.

    Attributes:
        bit_of_item: The number of each frequent item's bit, or −1 for any other item.
        posting_offsets: Where each item's list starts in `postings`. A frequent item's is empty.
        postings: The sets that hold each item.
        bits: For each set, the bits of its frequent items.
        frequent_counts: For each set, the number of its frequent items.
        reaches: For each set, the size of the largest query that can be similar enough to it by
            frequent items alone.
        by_reach: The sets, in descending order of that.
    """

    bit_of_item: Ints
    posting_offsets: Ints
    postings: Ints
    bits: NDArray[np.uint64]
    frequent_counts: Ints
    reaches: Floats
    by_reach: Ints


@inlined_kernel
def count_bits(word: np.uint64) -> int:
    """Return the number of bits that are set. LLVM turns this formula into one instruction."""
    word -= (word >> np.uint64(1)) & np.uint64(0x5555555555555555)
    low_pairs = np.uint64(0x3333333333333333)
    word = (word & low_pairs) + ((word >> np.uint64(2)) & low_pairs)
    word = (word + (word >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return int(np.int64((word * np.uint64(0x0101010101010101)) >> np.uint64(56)))


def jaccard_distances(shared: Ints, first_sizes: Ints, second_sizes: Ints) -> Floats:
    """Return 1 − |A ∩ B| / |A ∪ B|, for pairs of sets that are not both empty."""
    unions = first_sizes + second_sizes - shared
    return (unions - shared) / unions


def similarity_below(max_distance: float) -> float:
    """Return a positive similarity just below that of a distance, for bounds that are rounded."""
    return max(1 - max_distance - 1e-12, 1e-300)


def similar_pairs(
    indexed: ScopedSets, queries: ScopedSets, max_distance: float
) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Yield batches of all pairs that share an item and are within a Jaccard distance.

    A batch has the positions in `indexed`, those in `queries`, and the distances. Indexing costs
    more than querying, so the smaller collection should come first.
    """
    for start, part in _parts(indexed):
        for in_part, in_queries, distances in SetIndex(part, max_distance).similar_pairs(queries):
            yield start + in_part, in_queries, distances


class SetIndex:
    """An index of some sets, for several joins at one distance. It is built in one piece."""

    def __init__(self, indexed: ScopedSets, max_distance: float) -> None:
        self._max_distance = max_distance
        self._sizes = indexed.sets.lengths
        self._numbering = Numbering(indexed.sets.codes, distinct=True)
        self._filter = _build_filter(self._numbering.codes)
        self._side = _side(indexed, self._numbering.numbers)
        self._index = _build_index(indexed.sets, self._numbering, similarity_below(max_distance))

    def similar_pairs(self, queries: ScopedSets) -> Iterator[tuple[Ints, Ints, Floats]]:
        """Yield what the function of this name does."""
        query_sizes = queries.sets.lengths
        for start, part in _parts(queries):
            for in_indexed, in_part, shared in self._matches(part):
                in_queries = start + in_part
                sizes = self._sizes[in_indexed], query_sizes[in_queries]
                distances = jaccard_distances(shared, *sizes)
                is_near = distances <= self._max_distance
                yield in_indexed[is_near], in_queries[is_near], distances[is_near]

    def _matches(self, queries: ScopedSets) -> Iterator[Ints]:
        """Yield batches of the pairs that may be similar enough, as `_find_matches` writes them."""
        codes = queries.sets.codes
        items = np.full(len(codes), -1)
        maybe_known = _pass_filter(self._filter, codes)
        items[maybe_known] = self._numbering.find(codes[maybe_known])
        query_side = _side(queries, items)

        similarity = similarity_below(self._max_distance)
        next_query = 0
        while next_query < len(queries.sets):
            matches = np.empty((3, _PAIRS_PER_BATCH + len(self._sizes)), np.int64)
            count, next_query = _find_matches(
                self._index, self._side, query_side, similarity, next_query, matches
            )
            yield matches[:, :count]


@kernel
def _build_filter(codes: Ints) -> NDArray[np.uint8]:
    """Return a Bloom filter with one hash function, which is small enough for the CPU cache."""
    bits = np.zeros(_FILTER_BITS // 8, np.uint8)
    for code in codes:
        place = np.int64(mix(np.uint64(code))) & (_FILTER_BITS - 1)
        bits[place >> 3] |= 1 << (place & 7)
    return bits


@kernel
def _pass_filter(bits: NDArray[np.uint8], codes: Ints) -> Ints:
    """Return the positions of the codes that may be in a filter."""
    positions = np.empty(len(codes), np.int64)
    count = 0
    for position, code in enumerate(codes):
        place = np.int64(mix(np.uint64(code))) & (_FILTER_BITS - 1)
        positions[count] = position
        count += (bits[place >> 3] >> (place & 7)) & 1
    return positions[:count]


def _parts(scoped: ScopedSets) -> Iterator[tuple[int, ScopedSets]]:
    """Yield views of consecutive sets, each with the position of its first."""
    offsets = scoped.sets.offsets
    _, starts = np.unique(offsets[:-1] // _PART_ENTRIES, return_index=True)
    for start, stop in pairwise([*starts.tolist(), len(scoped.sets)]):
        codes = scoped.sets.codes[offsets[start] : offsets[stop]]
        sets = Ragged(offsets[start : stop + 1] - offsets[start], read_only(codes))
        yield start, ScopedSets(sets, scoped.groups[start:stop], scoped.is_old[start:stop])


def _side(scoped: ScopedSets, items: Ints) -> _JoinSide:
    return _JoinSide(*map(read_only, (scoped.sets.offsets, items, scoped.groups, scoped.is_old)))


def _build_index(sets: Ragged, numbering: Numbering, similarity: float) -> _InvertedIndex:
    items = numbering.numbers
    owners = sets.owners
    frequencies = np.bincount(items, minlength=len(numbering))
    is_frequent = frequencies > max(_MAX_RARE_SETS, len(sets) // _FREQUENT_ONE_IN)
    bit_of_item = np.where(is_frequent, np.cumsum(is_frequent) - 1, -1)

    is_rare_entry = ~is_frequent[items]
    _, by_item = counting_sort(items[is_rare_entry].astype(np.uint32), len(numbering))
    postings = owners[is_rare_entry][by_item]
    posting_offsets = offsets_of(np.where(is_frequent, 0, frequencies))

    holders = owners[~is_rare_entry]
    words, places = np.divmod(bit_of_item[items[~is_rare_entry]], 64)
    bits = np.zeros((len(sets), np.count_nonzero(is_frequent) // 64 + 1), np.uint64)
    np.bitwise_or.at(bits, (holders, words), np.uint64(1) << places.astype(np.uint64))

    # With c shared items, a query Q and a set S are similar enough if c / (|Q| + |S| − c) ≥ t.
    counts = np.bincount(holders, minlength=len(sets))
    reaches = counts / similarity + counts - sets.lengths
    by_reach = np.argsort(-reaches)
    return _InvertedIndex(bit_of_item, posting_offsets, postings, bits, counts, reaches, by_reach)


@kernel
def _find_matches(
    index: _InvertedIndex,
    indexed: _JoinSide,
    queries: _JoinSide,
    similarity: float,
    first_query: int,
    matches: Ints,
) -> tuple[int, int]:
    """Search for the queries from `first_query` on, for as long as `matches` surely has room.

    Each column of `matches` gets an indexed set, a query, and the size of their intersection.

    Returns:
        The number of matches, and the first query that is left.
    """
    set_count = len(index.bits)
    rare_shared = np.zeros(set_count, np.int64)
    candidates = np.empty(set_count, np.int64)
    query_bits = np.empty(index.bits.shape[1], np.uint64)
    match_count = 0
    for query in range(first_query, len(queries.groups)):
        if match_count + set_count > matches.shape[1]:
            return match_count, query

        query_bits[:] = 0
        frequent_count = 0
        candidate_count = 0
        for item in queries.items[queries.offsets[query] : queries.offsets[query + 1]]:
            if item < 0:
                continue
            bit = index.bit_of_item[item]
            if bit >= 0:
                query_bits[bit // 64] |= np.uint64(1) << np.uint64(bit % 64)
                frequent_count += 1
            for posting in range(index.posting_offsets[item], index.posting_offsets[item + 1]):
                other = index.postings[posting]
                if rare_shared[other] == 0:
                    candidates[candidate_count] = other
                    candidate_count += 1
                rare_shared[other] += 1

        size = queries.offsets[query + 1] - queries.offsets[query]
        if frequent_count > 0 and frequent_count >= similarity * size:
            for other in index.by_reach:
                if index.reaches[other] < size:
                    break
                if rare_shared[other] == 0:
                    candidates[candidate_count] = other
                    candidate_count += 1

        for other in candidates[:candidate_count]:
            shared = rare_shared[other]
            rare_shared[other] = 0
            both_sizes = size + indexed.offsets[other + 1] - indexed.offsets[other]
            needed = similarity * both_sizes / (1 + similarity)
            if shared + min(frequent_count, index.frequent_counts[other]) < needed:
                continue
            if queries.groups[query] != indexed.groups[other]:
                continue
            if queries.is_old[query] and indexed.is_old[other]:
                continue
            for word in range(len(query_bits)):
                shared += count_bits(query_bits[word] & index.bits[other, word])
            if shared >= needed:
                matches[0, match_count] = other
                matches[1, match_count] = query
                matches[2, match_count] = shared
                match_count += 1
    return match_count, len(queries.groups)
