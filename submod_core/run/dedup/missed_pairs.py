"""Estimates how many duplicates an approximate search has left among the kept rows.

An approximate search can miss a pair, and so keep both of its rows. These stages draw a sample of
the kept rows, and search exactly for their duplicates among all kept rows and those of --against.
The result reports the share that has one, with a one-sided Clopper–Pearson confidence bound.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Mask
from submod_core.base.rows.codes import uniform_hash
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import Record, Stage, map_stage, numbered_names, single_task_stage
from submod_core.data.graph.graph import NeighbourGraph
from submod_core.data.graph.radius_lists import SCOPE_COLUMNS, leaders_of
from submod_core.data.neighbours.set_join import SetIndex

from .context import DedupContext
from .graph_lists import GraphLists
from .priority import PRIORITY, keys_of
from .representatives import Representatives
from .set_lists import SetLists
from .set_shards import scoped_sets

# The expected size of the sample. A larger one gives a tighter bound, but each of its rows is
# compared with all kept rows.
_SAMPLE_ROWS = 5_000
_SAMPLE_ITEMS = 1_000_000  # the sample of large sets is smaller, so that it has about this many
_SAMPLE_SEED = 0x5EED_0006  # makes this sample independent of others that hash the same keys
_SEARCHED_ROWS = 8_192  # the kept rows that are converted to float64 at once
_SIGNIFICANCE = 0.05  # results state the bound "with 95% confidence"
_BISECTION_STEPS = 50  # close to the precision of a float64


@dataclass(frozen=True, eq=False)
class MissedPairCheck(ABC):
    """The exact search for a sample of the kept rows."""

    representatives: Representatives

    def stages(self) -> list[Stage]:
        """Return the stages that write the record "missed".

        Its field "counts" is [size of the sample, sampled rows that have a kept duplicate].
        """
        work = self._context.work
        sample_records = self._records("drawn")
        search_records = self._records("met")

        def join_sample() -> Record:
            return {"rows": Rows.concat(list(work.get_all(sample_records, "rows")))}

        def search(shard: int) -> Record:
            is_missed = self._have_duplicate(self._sample, self._kept_rows(shard))
            return {"keys": np.sort(self._sample.keys[is_missed])}

        def count_misses() -> Record:
            keys = np.unique(np.concatenate(list(work.get_all(search_records, "keys"))))
            return {"counts": [len(self._sample), len(keys)]}

        return [
            map_stage("Draw kept rows", work, sample_records, self._draw_sample),
            single_task_stage("Join the sample", work, "kept-sample", join_sample),
            map_stage("Search for the sample", work, search_records, search),
            single_task_stage("Count the misses", work, "missed", count_misses),
        ]

    def estimate(self) -> dict[str, Any]:
        """Return a result's `missed`, once the stages have run."""
        checked, with_duplicate = self._context.work.get("missed", "counts")
        return estimate_missed_share(self._kept_count, checked, with_duplicate)

    @property
    def _context(self) -> DedupContext:
        return self.representatives.context

    @property
    def _kept_count(self) -> int:
        return self._context.facts.usable - self.representatives.decision.dropped[0]

    @property
    def _limit(self) -> float:
        return self._context.scale.stored_limit(self.representatives.decision.radii[0])

    @property
    def _sample_size(self) -> float:
        """The expected number of rows in the sample, if that many are kept."""
        return _SAMPLE_ROWS

    @cached_property
    def _sample(self) -> Rows:
        sample: Rows = self._context.work.get("kept-sample", "rows")
        return sample

    def _records(self, name: str) -> list[str]:
        return numbered_names(name, len(self.representatives.lists))

    def _draw_sample(self, shard: int) -> Record:
        """Return a record with a Bernoulli sample of the shard's kept rows of the input."""
        rows = self._kept_rows(shard)
        is_drawn = uniform_hash(rows.keys, _SAMPLE_SEED) * self._kept_count <= self._sample_size
        is_input = rows.keys < self._context.table.rows
        return {"rows": rows.take(is_drawn & is_input)}

    @abstractmethod
    def _kept_rows(self, shard: int) -> Rows:
        """Return a shard's kept rows with their features, including those of --against."""

    @abstractmethod
    def _have_duplicate(self, sample: Rows, kept: Rows) -> Mask:
        """Return which of the sampled rows duplicate any of the kept rows but themselves."""


@dataclass(frozen=True, eq=False)
class _MissedVectorCheck(MissedPairCheck):
    graph: NeighbourGraph

    def _kept_rows(self, shard: int) -> Rows:
        rows = self.graph.rows(shard, "features", *SCOPE_COLUMNS)
        return rows.take(self.representatives.shard_outcome(shard).is_kept)

    def _have_duplicate(self, sample: Rows, kept: Rows) -> Mask:
        limit = self._limit
        sample_leaders = leaders_of(self.graph, sample)
        is_missed = np.zeros(len(sample), bool)
        for start in range(0, len(kept), _SEARCHED_ROWS):
            batch = kept.between(start, start + _SEARCHED_ROWS)
            in_batch, in_sample, squared = leaders_of(self.graph, batch).near(sample_leaders, limit)
            is_duplicate = (squared <= limit) & (batch.keys[in_batch] != sample.keys[in_sample])
            is_missed[in_sample[is_duplicate]] = True
        return is_missed


@dataclass(frozen=True, eq=False)
class _MissedSetCheck(MissedPairCheck):
    lists: SetLists

    def estimate(self) -> dict[str, Any]:
        """Return a result's `missed`, with what is known of MinHash without a sample."""
        similarity = 1 - self.representatives.decision.radii[0]
        return super().estimate() | {
            "pair_chance": self.lists.minhash.scheme.miss_chance(similarity),
            "crowded": sum(self._context.work.get_all(self._records("drawn"), "crowded")),
        }

    @property
    def _sample_size(self) -> float:
        shards = self.lists.shards
        rows_that_fit = _SAMPLE_ITEMS * shards.row_count / max(shards.item_count, 1)
        return min(_SAMPLE_ROWS, rows_that_fit)

    @cached_property
    def _sample_index(self) -> SetIndex:
        return SetIndex(scoped_sets(self._sample), self._limit)

    def _draw_sample(self, shard: int) -> Record:
        """Return the sample's record, with the number of kept rows that are "crowded"."""
        is_kept = self.representatives.shard_outcome(shard).is_kept
        crowded = self.lists.minhash.crowded_nodes(shard) - self.lists.offsets[shard]
        return {**super()._draw_sample(shard), "crowded": int(np.count_nonzero(is_kept[crowded]))}

    def _kept_rows(self, shard: int) -> Rows:
        # A cluster's leader is its earliest row, so it is kept if any is.
        leaders = self.lists.shards.leaders(shard)
        is_kept = self.representatives.shard_outcome(shard).is_kept
        kept = leaders.take(is_kept[leaders.keys - self.lists.offsets[shard]])
        return Rows(keys_of(kept[PRIORITY]), kept.columns)

    def _have_duplicate(self, sample: Rows, kept: Rows) -> Mask:
        is_missed = np.zeros(len(sample), bool)
        for in_sample, in_kept, _ in self._sample_index.similar_pairs(scoped_sets(kept)):
            is_missed[in_sample[sample.keys[in_sample] != kept.keys[in_kept]]] = True
        return is_missed


def missed_pair_check(representatives: Representatives) -> MissedPairCheck:
    """Return the check that suits the lists of an approximate search."""
    lists = representatives.lists
    if isinstance(lists, SetLists):
        return _MissedSetCheck(representatives, lists)
    assert isinstance(lists, GraphLists)
    return _MissedVectorCheck(representatives, lists.graph)


def estimate_missed_share(kept: int, checked: int, found: int) -> dict[str, Any]:
    """Return a result's `missed`: the share of kept rows with a kept duplicate, and its bound.

    Args:
        kept: The number of kept rows.
        checked: How many of them were sampled. If all were, the bound is the share itself.
        found: How many of the sampled rows have a kept duplicate.
    """
    share = found / max(checked, 1)
    at_most = share if checked == kept else _clopper_pearson_upper_bound(checked, found)
    return {"checked": checked, "found": found, "share": share, "at_most": at_most}


def _clopper_pearson_upper_bound(trials: int, successes: int) -> float:
    """Return the p at which P(Binomial(trials, p) ≤ successes) is 5%, by bisection."""
    counts = np.arange(successes + 1)
    log_binomials = np.append(0, np.cumsum(np.log((trials - counts[:-1]) / counts[1:])))
    low = 0.0
    high = 1.0
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        log_terms = log_binomials + counts * np.log(middle) + (trials - counts) * np.log1p(-middle)
        if np.exp(log_terms).sum() > _SIGNIFICANCE:
            low = middle
        else:
            high = middle
    return high
