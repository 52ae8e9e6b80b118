"""The task that turns the members of some MinHash buckets into the pairs that are to be measured.

A bucket is *crowded* if comparing all its pairs would take too long, as when many pages share a
template. It proposes no pairs. Instead, its earliest members in the priority order are its *heads*,
which `minhash_search` compares with all the others. Those are the rows that the rule would keep
first, so they account for a family of near copies. Two sets that share more than the template also
meet in the buckets of other bands.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import Ints, concat_ranges, offsets_of
from submod_core.base.rows.rows import Rows
from submod_core.data.neighbours.minhash import BucketMembers, MinHashScheme, pairs_in_buckets

from .priority import PRIORITY
from .set_shards import SetShards

# The kinds of message. Each is keyed by a node, and goes to that node's shard.
CANDIDATE = 0  # the node is to be compared with "other"
HEAD = 1  # the node is in a crowded bucket, of which "other" is a head
CROWDED = 2  # the node is in a crowded bucket

# A bucket is crowded if it has more members than this, or more proposed pairs for each member.
_MAX_MEMBERS = 2_048
_MAX_PAIRS_PER_MEMBER = 64

# Every shard that has a member gets the heads' sets. So that it gets fewer of those than it has
# members, there is one head for every few members of an average shard, within these limits.
_MEMBERS_PER_HEAD = 4
_MIN_HEADS = 8
_MAX_HEADS = 256

_MEMBERS_PER_BATCH = 2**15  # bounds the pairs that are held at once


@dataclass(frozen=True, eq=False)
class BucketSearch:
    """Searches buckets. Its results do not depend on the order in which their members arrive.

    Attributes:
        shards: The sets.
        scheme: The scheme by which they were hashed.
        similarity: A lower bound on the threshold.
    """

    shards: SetShards
    scheme: MinHashScheme
    similarity: float

    def messages(self, batches: Iterable[Rows]) -> Iterator[Rows]:
        """Yield the messages about some buckets, with the columns "kind" and "other".

        `batches` has all their members, keyed by bucket. The columns are the leader's "node",
        `PRIORITY` and "is_old", and its set's "length" and "sketch".
        """
        held: list[Rows] = []
        for batch in batches:
            weighted = batch.with_columns({"weight": np.ones(len(batch), np.int32)})
            members, left_out = self._thin_out(Rows.concat([*held, weighted]))
            held = [members]
            yield _messages(CROWDED, left_out, left_out)
        for members in held:
            yield from self._search(members)

    def _thin_out(self, members: Rows) -> tuple[Rows, Ints]:
        """Sort members by bucket, and leave out most of those of each bucket that is too large.

        Such a bucket retains its possible heads, and one member from each shard. The "weight" of
        its earliest member grows by that of the others, whose nodes are the second result.
        """
        members = members.take(np.argsort(members.keys))
        offsets = _bucket_offsets(members)
        is_left_out = np.zeros(len(members), bool)
        for bucket in np.flatnonzero(np.diff(offsets) > _MAX_MEMBERS):
            span = slice(offsets[bucket], offsets[bucket + 1])
            by_priority = span.start + np.argsort(members[PRIORITY][span])
            shards = self.shards.shard_of(members["node"][by_priority])
            _, first_of_shard = np.unique(shards, return_index=True)
            is_left_out[by_priority[_MAX_HEADS:]] = True
            is_left_out[by_priority[first_of_shard]] = False
            members["weight"][by_priority[0]] += members["weight"][span][is_left_out[span]].sum()
        return members.take(~is_left_out), members["node"][is_left_out]

    def _search(self, members: Rows) -> Iterator[Rows]:
        """Yield the messages about whole buckets, whose members are sorted by bucket."""
        offsets = _bucket_offsets(members)
        counts = np.diff(offsets)
        sizes = np.add.reduceat(members["weight"], offsets[:-1])
        is_crowded = sizes > _MAX_MEMBERS

        searched = np.flatnonzero((sizes > 1) & ~is_crowded)
        batch_of_bucket = np.cumsum(counts[searched]) // _MEMBERS_PER_BATCH
        for batch in np.unique(batch_of_bucket):
            buckets = searched[batch_of_bucket == batch]
            some = members.take(concat_ranges(offsets[buckets], counts[buckets]))
            pairs, is_crowded[buckets] = pairs_in_buckets(
                offsets_of(counts[buckets]),
                BucketMembers(some["sketch"], some["length"], some["is_old"]),
                self.scheme.max_differing_bits,
                self.similarity,
                _MAX_PAIRS_PER_MEMBER,
            )
            yield self._candidate_messages(some["node"][pairs])

        for bucket in np.flatnonzero(is_crowded):
            crowd = members.between(offsets[bucket], offsets[bucket + 1])
            yield _messages(CROWDED, crowd["node"], crowd["node"])
            yield self._head_messages(crowd, sizes[bucket])

    def _candidate_messages(self, pairs: Ints) -> Rows:
        """Address each pair of nodes to one of its two shards, the same in every band.

        Each shard measures its pairs with half of the other shards, which balances the work.
        """
        lower = pairs.min(axis=1)
        higher = pairs.max(axis=1)
        gaps = self.shards.shard_of(higher) - self.shards.shard_of(lower)
        is_for_lower = 2 * gaps <= len(self.shards)
        nodes = np.where(is_for_lower, lower, higher)
        return _messages(CANDIDATE, nodes, np.where(is_for_lower, higher, lower))

    def _head_messages(self, crowd: Rows, size: int) -> Rows:
        """Name the heads of a crowded bucket of this size to each shard that has a member."""
        count = np.clip(size // (_MEMBERS_PER_HEAD * len(self.shards)), _MIN_HEADS, _MAX_HEADS)
        heads = crowd["node"][np.argsort(crowd[PRIORITY])[:count]]
        _, first_of_shard = np.unique(self.shards.shard_of(crowd["node"]), return_index=True)
        receivers = crowd["node"][first_of_shard]
        return _messages(HEAD, receivers.repeat(len(heads)), np.tile(heads, len(receivers)))


def _bucket_offsets(members: Rows) -> Ints:
    """Return the offsets of the buckets in members that are sorted by bucket."""
    return np.flatnonzero(np.diff(members.keys, prepend=-1, append=-1))


def _messages(kind: int, nodes: Ints, others: Ints) -> Rows:
    columns = {"kind": np.full(len(nodes), kind, np.int8), "other": others.astype(np.int32)}
    return Rows(nodes.astype(np.int64), columns)
