"""Sorts the rows into shards by the hash of their sets, and collapses the equal sets of each.

Rows with equal sets, and with the same group under --within, form a tight cluster. Its nodes are in
priority order, so its leader is its earliest row. A search sees only one set for each cluster.
The shards do not depend on the threshold, nor on how the input is divided into files.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from submod_core.base.kernels.arrays import Ints, no_ints, offsets_of
from submod_core.base.rows.codes import hash_pairs
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sorted_sets import hash_sets, sorted_sets
from submod_core.base.tasks.batching import concat_up_to
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Record, Stage, numbered_names, single_task_stage
from submod_core.data.graph.staging import COLUMNS, Batches
from submod_core.data.neighbours.set_join import ScopedSets

from .context import DedupContext
from .priority import PRIORITY, is_from_against, priorities_of

# A shard has about this many items, of 8 bytes each, where every row counts as some more. A task
# needs several times that memory.
_SHARD_ITEMS = 2**23
_ITEMS_PER_ROW = 256
_PARCEL_BYTES = 2**25

# The pieces of a shard's record.
_ROWS_PIECE = 0
_LEADERS_PIECE = 1
_ROW_COUNT_PIECE = 2


@dataclass(frozen=True, eq=False)
class SetShards:
    """The stages that build the shards, and access to them. The survey must be done.

    `len(shards)` is their number.
    """

    context: DedupContext

    def __len__(self) -> int:
        return self._count

    @cached_property
    def row_count(self) -> int:
        """The number of usable rows, including those of --against."""
        return self.context.facts.usable + self.context.facts.reference_population

    @cached_property
    def item_count(self) -> int:
        """The total size of their sets. Release 0.3, which did not store it, gives 0."""
        return int(self.context.work.get("facts", "items") or 0)

    @cached_property
    def offsets(self) -> Ints:
        """The first node of each shard, followed by the number of nodes."""
        return np.asarray(self.context.work.get("set-offsets", "offsets"))

    def shard_of(self, nodes: Ints) -> Ints:
        """Return the number of the shard that holds each node."""
        return np.searchsorted(self.offsets[1:], nodes, "right")

    def stages(self) -> list[Stage]:
        """Return the stages that build the shards."""
        work = self.context.work
        batches = Batches(work, COLUMNS, -(-self.row_count // len(self)))
        shuffle = Shuffle(work, "sets", len(batches), len(self))
        records = numbered_names("set-shard", len(self))

        def send(batch: int) -> Iterator[Parcel]:
            for rows in concat_up_to(map(_as_sets, batches.read(batch)), _PARCEL_BYTES):
                hashes = hash_pairs(hash_sets(rows["set"]), rows["group"].copy())
                yield Parcel(rows, hashes % len(self))

        def collapse(shard: int) -> None:
            rows, leaders = _collapse_equal_sets(shuffle.stream(shard))
            pieces = [
                (_ROWS_PIECE, lambda: rows),
                (_LEADERS_PIECE, lambda: leaders),
                (_ROW_COUNT_PIECE, lambda: len(rows)),
            ]
            work.put_pieces(records[shard], pieces)

        def number_nodes() -> Record:
            return {"offsets": offsets_of(np.array(list(work.pieces(records, _ROW_COUNT_PIECE))))}

        return [
            *shuffle.stages("Partition the sets", send),
            Stage("Collapse equal sets", work, records, collapse, shuffle.record_prefix),
            single_task_stage("Number the sets", work, "set-offsets", number_nodes),
        ]

    def rows(self, shard: int) -> Rows:
        """Return a shard's rows, as `PairLists.rows` describes them."""
        rows = self._read(shard, _ROWS_PIECE)
        return rows.with_columns({"leader": rows["leader"] + self.offsets[shard]})

    def leaders(self, shard: int) -> Rows:
        """Return the leader of each cluster whose set is not empty, in ascending order of node.

        The columns are the sorted "set", the "group", the leader's `PRIORITY`, the cluster's
        "size", and "is_old", which is true if all its rows are of --against.
        """
        return self._read(shard, _LEADERS_PIECE)

    @cached_property
    def _count(self) -> int:
        return -(-(self.item_count + _ITEMS_PER_ROW * self.row_count) // _SHARD_ITEMS)

    def _read(self, shard: int, piece: int) -> Rows:
        (rows,) = self.context.work.pieces([f"set-shard-{shard}"], piece)
        return Rows(rows.keys + self.offsets[shard], rows.columns)


def scoped_sets(leaders: Rows) -> ScopedSets:
    """Return rows of `SetShards.leaders` in the form that a join takes."""
    return ScopedSets(leaders["set"], leaders["group"], leaders["is_old"])


def make_entries(leaders: Rows, others: Rows, distances: np.ndarray) -> Rows:
    """Return the entries that join two lists of clusters, each with the column "size", in pairs."""
    columns = {
        "size": leaders["size"].astype(np.int32),
        "other": others.keys.astype(np.int32),
        "other_size": others["size"].astype(np.int32),
        "squared": distances,
    }
    return Rows(leaders.keys, columns)


def _as_sets(staged: Rows) -> Rows:
    """Return staged rows with the columns "set", "group" and `PRIORITY`."""
    sets = staged["features"]
    is_empty = sets.lengths == 0
    if "text" in staged.columns and is_empty.any():
        # A text without words gets its own code as an item, so that it equals only its copies.
        codes = np.insert(sets.codes, sets.offsets[:-1][is_empty], staged["text"][is_empty])
        sets = Ragged(offsets_of(sets.lengths + is_empty), codes)
    groups = staged.columns.get("group", np.zeros(len(staged), np.int64))
    columns = {"set": sorted_sets(sets), "group": groups, PRIORITY: priorities_of(staged)}
    return Rows(staged.keys, columns)


def _collapse_equal_sets(batches: Iterable[Rows]) -> tuple[Rows, Rows]:
    """Return a shard's rows and its leaders, with nodes that start at 0.

    Each distinct set is held once, however many rows have it.
    """
    cluster_of: dict[tuple[int, bytes], int] = {}
    clusters_by_batch = [no_ints()]
    priorities_by_batch = [np.empty(0, complex)]
    for batch in batches:
        sets = batch["set"]
        contents = (sets.codes[start:stop].tobytes() for start, stop in pairwise(sets.offsets))
        identities = zip(batch["group"].tolist(), contents, strict=True)
        numbers = [cluster_of.setdefault(identity, len(cluster_of)) for identity in identities]
        clusters_by_batch.append(np.array(numbers))
        priorities_by_batch.append(batch[PRIORITY].copy())  # a view would keep the batch in memory

    clusters = np.concatenate(clusters_by_batch)
    priorities = np.concatenate(priorities_by_batch)
    priorities = priorities[np.lexsort((priorities.imag, priorities.real, clusters))]
    sizes = np.bincount(clusters)
    firsts = offsets_of(sizes)[:-1]
    row_columns = {
        PRIORITY: priorities,
        "leader": firsts.repeat(sizes),
        "size": sizes.repeat(sizes),
    }

    codes = np.frombuffer(b"".join(content for _, content in cluster_of), np.int64)
    lengths = np.array([len(content) // codes.itemsize for _, content in cluster_of], np.int64)
    is_searched = lengths > 0
    leader_columns = {
        "group": np.array([group for group, _ in cluster_of], np.int64),
        PRIORITY: priorities[firsts],
        "size": sizes,
        "is_old": is_from_against(priorities[firsts + sizes - 1]),
    }
    leaders = Rows(firsts, leader_columns).take(is_searched)
    leaders = leaders.with_columns({"set": Ragged(offsets_of(lengths[is_searched]), codes)})
    return Rows(np.arange(len(priorities)), row_columns), leaders
