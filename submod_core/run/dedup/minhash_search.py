"""The stages that find similar sets in a large table: MinHash proposes pairs, and all are measured.

Five shuffles follow one another:

1. Each shard hashes its sets, and sends each to its bucket in every band.
2. `minhash_buckets` sends each pair that a bucket proposes to the shard of one of its sets. For a
   crowded bucket, it names the heads to the shards of all members.
3. Each shard asks for the other sets of its pairs, and for the heads.
4. Their shards send those sets.
5. Each shard measures its pairs, and compares its members of crowded buckets with the heads. It
   sends the entries to the shards of both ends.

So a pair is missed only by the chance that `MinHashScheme` states, or in a crowded bucket.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, concat_ranges, no_ints
from submod_core.base.rows.codes import distinct_codes
from submod_core.base.rows.rows import Rows
from submod_core.base.rows.sorted_sets import intersection_sizes
from submod_core.base.tasks.batching import concat_up_to
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Stage, Store
from submod_core.data.neighbours.minhash import MinHashScheme
from submod_core.data.neighbours.radius import concat_pairs
from submod_core.data.neighbours.set_join import (
    jaccard_distances,
    similar_pairs,
    similarity_below,
)

from .minhash_buckets import CANDIDATE, CROWDED, HEAD, BucketSearch
from .priority import PRIORITY, is_from_against
from .set_shards import SetShards, make_entries, scoped_sets

_MEMBERS_PER_TASK = 2**20  # of buckets, at about 70 bytes each
_BATCH_BYTES = 2**25


@dataclass(frozen=True, eq=False)
class MinHashSearch:
    """The search for the pairs of `shards` within the Jaccard distance `limit`.

    `store` holds its records.
    """

    shards: SetShards
    store: Store
    limit: float

    @cached_property
    def scheme(self) -> MinHashScheme:
        """The bands and the test of sketches that suit the threshold."""
        return MinHashScheme.for_similarity(similarity_below(self.limit))

    def stages(self) -> list[Stage]:
        """Return the stages after which `entries` and `crowded_nodes` are available."""
        return [
            *self._members.stages("Hash the sets", self._send_members),
            *self._messages.stages("Search the buckets", self._search_buckets),
            *self._requests.stages("Ask for the candidates", self._send_requests),
            *self._sets.stages("Send the candidates", self._send_sets),
            *self._entries.stages("Measure the pairs", self._send_entries),
        ]

    def entries(self, shard: int) -> Iterator[Rows]:
        """Yield the entries that start in a shard, in batches. A few may repeat."""
        return self._entries.stream(shard)

    def crowded_nodes(self, shard: int) -> Ints:
        """Return the leaders of a shard that are in any crowded bucket, in ascending order."""
        return np.asarray(self.store.get(f"candidates-{shard}", "crowded"))

    @cached_property
    def _bucket_tasks(self) -> int:
        return -(-self.shards.row_count * self.scheme.bands // _MEMBERS_PER_TASK)

    @property
    def _members(self) -> Shuffle:
        return Shuffle(self.store, "members", len(self.shards), self._bucket_tasks)

    @property
    def _messages(self) -> Shuffle:
        return Shuffle(self.store, "proposed", self._bucket_tasks, len(self.shards))

    @property
    def _requests(self) -> Shuffle:
        return Shuffle(self.store, "requests", len(self.shards), len(self.shards))

    @property
    def _sets(self) -> Shuffle:
        return Shuffle(self.store, "requested", len(self.shards), len(self.shards))

    @property
    def _entries(self) -> Shuffle:
        return Shuffle(self.store, "measured", len(self.shards), len(self.shards))

    def _send_members(self, shard: int) -> Iterator[Parcel]:
        """Yield a shard's leaders as the members that `BucketSearch.messages` describes."""
        leaders = self.shards.leaders(shard)
        buckets, sketches = self.scheme.hash_sets(leaders["set"], leaders["group"])
        members = leaders.only(PRIORITY, "is_old").with_columns(
            {
                "node": leaders.keys.astype(np.int32),
                "length": leaders["set"].lengths.astype(np.int32),
                "sketch": sketches,
            }
        )
        codes = buckets.reshape(-1)
        for start in range(0, len(codes), _MEMBERS_PER_TASK):
            some_codes = codes[start : start + _MEMBERS_PER_TASK]
            positions = (start + np.arange(len(some_codes))) // self.scheme.bands
            by_bucket = Rows(some_codes, members.take(positions).columns)
            yield Parcel(by_bucket, some_codes % self._bucket_tasks)

    def _search_buckets(self, task: int) -> Iterator[Parcel]:
        search = BucketSearch(self.shards, self.scheme, similarity_below(self.limit))
        batches = concat_up_to(self._members.stream(task), _BATCH_BYTES)
        for messages in concat_up_to(search.messages(batches), _BATCH_BYTES):
            yield Parcel(messages, self.shards.shard_of(messages.keys))

    def _send_requests(self, shard: int) -> Iterator[Parcel]:
        """Store a shard's distinct messages, and yield a request for each set that it needs."""
        pairs = no_ints()  # the other node in the upper half of each number, and the own one below
        heads = no_ints()
        crowded = no_ints()
        for messages in concat_up_to(self._messages.stream(shard), _BATCH_BYTES):
            others = messages["other"].astype(np.int64)
            packed = others << 32 | messages.keys
            pairs = distinct_codes(np.append(pairs, packed[messages["kind"] == CANDIDATE]))
            heads = distinct_codes(np.append(heads, others[messages["kind"] == HEAD]))
            crowded = distinct_codes(np.append(crowded, others[messages["kind"] == CROWDED]))
        self.store.put(f"candidates-{shard}", {"pairs": pairs, "heads": heads, "crowded": crowded})

        wanted = distinct_codes(np.append(pairs >> 32, heads))
        requests = Rows(wanted, {"shard": np.full(len(wanted), shard, np.int32)})
        yield Parcel(requests, self.shards.shard_of(wanted))

    def _send_sets(self, shard: int) -> Iterator[Parcel]:
        leaders = self.shards.leaders(shard)
        for requests in concat_up_to(self._requests.stream(shard), _BATCH_BYTES):
            yield Parcel(leaders, requests["shard"], leaders.positions(requests))

    def _send_entries(self, shard: int) -> Iterator[Parcel]:
        """Yield an entry in each direction for every pair of duplicates that a shard finds."""
        for entries in concat_up_to(self._find_entries(shard), _BATCH_BYTES):
            reverse = make_entries(
                Rows(entries["other"].astype(np.int64), {"size": entries["other_size"]}),
                entries,
                entries["squared"],
            )
            both = Rows.concat([entries, reverse])
            yield Parcel(both, self.shards.shard_of(both.keys))

    def _find_entries(self, shard: int) -> Iterator[Rows]:
        """Yield the entries from a shard's leaders to the sets that it has asked for."""
        leaders = self.shards.leaders(shard)
        others, nodes = np.divmod(self.store.get(f"candidates-{shard}", "pairs"), 2**32)
        head_nodes = self.store.get(f"candidates-{shard}", "heads")

        heads = []
        for received in self._sets.stream(shard):
            starts = np.searchsorted(others, received.keys)
            counts = np.searchsorted(others, received.keys, "right") - starts
            in_leaders = np.searchsorted(leaders.keys, nodes[concat_ranges(starts, counts)])
            in_received = np.arange(len(received)).repeat(counts)
            yield self._measure(leaders, in_leaders, received, in_received)
            heads.append(received.take(np.isin(received.keys, head_nodes)))

        if len(head_nodes):
            crowd = leaders.take(np.searchsorted(leaders.keys, self.crowded_nodes(shard)))
            yield self._entries_to_heads(crowd, self._kept_heads(Rows.concat(heads)))

    def _measure(self, first: Rows, in_first: Ints, second: Rows, in_second: Ints) -> Rows:
        """Return an entry for each of these pairs of leaders that are duplicates."""
        shared = intersection_sizes(first["set"], in_first, second["set"], in_second)
        distances = jaccard_distances(
            shared, first["set"].lengths[in_first], second["set"].lengths[in_second]
        )
        is_same_group = first["group"][in_first] == second["group"][in_second]
        is_near = (distances <= self.limit) & is_same_group
        return make_entries(
            first.only("size").take(in_first[is_near]),
            second.only("size").take(in_second[is_near]),
            distances[is_near],
        )

    def _kept_heads(self, heads: Rows) -> Rows:
        """Return in priority order the heads that the rule would keep, were there no other rows."""
        heads = heads.take(np.argsort(heads[PRIORITY]))
        sets = scoped_sets(heads)
        earlier, later, _ = concat_pairs(list(similar_pairs(sets, sets, self.limit)))
        is_droppable = (earlier < later) & ~is_from_against(heads[PRIORITY][later])
        order = np.flatnonzero(is_droppable)[np.argsort(earlier[is_droppable])]

        is_kept = np.ones(len(heads), bool)
        firsts, starts = np.unique(earlier[order], return_index=True)
        for head, duplicates in zip(firsts, np.split(later[order], starts)[1:], strict=True):
            if is_kept[head]:
                is_kept[duplicates] = False
        return heads.take(is_kept)

    def _entries_to_heads(self, crowd: Rows, heads: Rows) -> Rows:
        """Return an entry from each leader of `crowd` to the first head that is its duplicate."""
        batches = similar_pairs(scoped_sets(heads), scoped_sets(crowd), self.limit)
        first_heads, distances = _first_partners(batches, len(crowd), len(heads))
        matched = np.flatnonzero(first_heads < len(heads))
        entries = make_entries(
            crowd.only("size").take(matched),
            heads.only("size").take(first_heads[matched]),
            distances[matched],
        )
        return entries.take(entries.keys != entries["other"])


def _first_partners(
    batches: Iterable[tuple[Ints, Ints, Floats]], query_count: int, missing: int
) -> tuple[Ints, Floats]:
    """Return each query's lowest partner in a join, or `missing`, and the distance to it."""
    partners = np.full(query_count, missing)
    distances = np.zeros(query_count)
    for indexed, queries, pair_distances in batches:
        np.minimum.at(partners, queries, indexed)
        is_first = partners[queries] == indexed
        distances[queries[is_first]] = pair_distances[is_first]
    return partners, distances
