"""The pairs of sets within a Jaccard distance: shingles, the words of a text, or --items.

`set_shards` collapses equal sets. A small table is then searched exactly, by an inverted index, and
a large one by `minhash_search`. Either way, the distance of every listed pair is measured exactly.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import (
    MemoryStore,
    Record,
    Stage,
    map_stage,
    numbered_names,
    run_stages,
    single_task_stage,
)
from submod_core.data.neighbours.set_join import similar_pairs

from . import pair_lists
from .minhash_search import MinHashSearch
from .pair_lists import PairLists
from .set_shards import SetShards, make_entries, scoped_sets

# Without --search, a table of one shard is searched exactly unless it has more entries than this.
_MAX_ENTRIES_BY_DEFAULT = 2**21
# The sets of crowded buckets have entries only for the run's own threshold. If they are more than
# this share of the rows, counts for stricter thresholds would mislead.
_MAX_CROWDED_SHARE = 0.02
# The rounds copy an entry for each stricter threshold, which a shard with more cannot afford.
_MAX_ENTRIES_FOR_STRICTER = 2**19


class SetLists(PairLists):
    """The lists of a search for similar sets. The rows of a tight cluster have equal sets."""

    @cached_property
    def shards(self) -> SetShards:
        """The sets."""
        return SetShards(self.context)

    @cached_property
    def minhash(self) -> MinHashSearch:
        """The search that is used unless `is_exact` is true."""
        return MinHashSearch(self.shards, self.store, self._limit)

    @property
    def can_list_all_pairs(self) -> bool:
        """Whether the table is so small that the search is exact at any radius."""
        is_small = self.shards.row_count**2 <= _MAX_ENTRIES_BY_DEFAULT and len(self) == 1
        return is_small and self.context.user_request.search != "approximate"

    def layout_stages(self) -> list[Stage]:
        return [single_task_stage("Lay out", self.store, "set-layout", self._choose_search)]

    def search_stages(self) -> list[Stage]:
        if self.store.get("set-layout", "is_done"):
            return []
        records = self._records
        if self.is_exact:
            search = [map_stage("Compare the sets", self.store, records, self._search_exactly)]
        else:
            search = [
                *self.minhash.stages(),
                map_stage("List the pairs", self.store, records, self._collect_from_minhash),
            ]
        return self.shards.stages() + search

    @cached_property
    def is_exact(self) -> bool:
        return bool(self.store.get("set-layout", "is_exact"))

    @property
    def serves_stricter_radii(self) -> bool:
        if max(self.store.get_all(self._records, "count")) > _MAX_ENTRIES_FOR_STRICTER:
            return False
        if self.is_exact:
            return True
        crowded_count = sum(len(self.minhash.crowded_nodes(shard)) for shard in range(len(self)))
        return crowded_count <= _MAX_CROWDED_SHARE * self.shards.row_count

    @property
    def offsets(self) -> Ints:
        return self.shards.offsets

    def __len__(self) -> int:
        return len(self.shards)

    def rows(self, shard: int) -> Rows:
        return self.shards.rows(shard)

    def entries(self, shard: int) -> Rows:
        entries: Rows = self.store.get(f"set-entries-{shard}", "entries")
        return entries

    def has_inexact_clusters(self, shard: int) -> bool:
        return not self.is_exact and len(self.minhash.crowded_nodes(shard)) > 0

    @property
    def _records(self) -> list[str]:
        """The record of each shard's "entries", which also has their "count"."""
        return numbered_names("set-entries", len(self))

    @property
    def _limit(self) -> float:
        return self.context.scale.stored_limit(self.radius)

    def _choose_search(self) -> Record:
        """Return the record "set-layout". A table of one shard may be searched right here."""
        search = self.context.user_request.search
        if search == "exact" or self.radius == 0:
            return {"is_exact": True}
        if search == "approximate" or len(self) > 1:
            return {"is_exact": False}

        # The empty store keeps `run_stages` from deleting records, which a retry might need.
        run_stages(self.shards.stages(), MemoryStore(), 1)
        entries = self._join_entries(0, self._exact_entries(0), _MAX_ENTRIES_BY_DEFAULT)
        if entries is None:
            return {"is_exact": False}
        self.store.put(self._records[0], {"entries": entries, "count": len(entries)})
        return {"is_exact": True, "is_done": True}

    def _search_exactly(self, shard: int) -> Record:
        return self._entries_record(shard, self._exact_entries(shard))

    def _collect_from_minhash(self, shard: int) -> Record:
        return self._entries_record(shard, self.minhash.entries(shard))

    def _exact_entries(self, shard: int) -> Iterator[Rows]:
        """Yield the entries between a shard's clusters and all others."""
        if self.radius == 0:  # only equal sets are duplicates
            return
        own = self.shards.leaders(shard)
        for other_shard in range(len(self)):
            others = self.shards.leaders(other_shard)
            batches = similar_pairs(scoped_sets(own), scoped_sets(others), self._limit)
            for in_own, in_others, distances in batches:
                entries = make_entries(
                    own.only("size").take(in_own), others.only("size").take(in_others), distances
                )
                yield entries.take(entries.keys != entries["other"])

    def _entries_record(self, shard: int, batches: Iterable[Rows]) -> Record:
        """Return the record of a shard's entries, or refuse the threshold if they are too many."""
        entries = self._join_entries(shard, batches, pair_lists.MAX_PAIRS_PER_SHARD)
        if entries is None:
            scale = self.context.scale
            remedy = ", or leave out --search exact" if self.is_exact else ""
            raise InputError(
                f"At a {scale.name} of {scale.to_threshold(self.radius):g}, there are too many "
                f"pairs of duplicates to list. Give a stricter threshold{remedy}."
            )
        return {"entries": entries, "count": len(entries)}

    def _join_entries(self, shard: int, batches: Iterable[Rows], max_count: int) -> Rows | None:
        """Return these entries and one within each cluster, or None if they exceed `max_count`."""
        rows = self.rows(shard)
        clusters = rows.take((rows.keys == rows["leader"]) & (rows["size"] > 1))
        parts = [make_entries(clusters, clusters, np.zeros(len(clusters)))]
        count = 0
        for batch in batches:
            count += len(batch)
            if count > max_count:
                return None
            parts.append(batch)
        return Rows.concat(parts)
