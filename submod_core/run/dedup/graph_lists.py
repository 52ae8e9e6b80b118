"""The pairs of vectors within a radius, from the neighbour graph's radius search."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.base.tasks.stage import Stage
from submod_core.data.graph.build import listing_stages
from submod_core.data.graph.graph import NeighbourGraph
from submod_core.data.graph.layout import plan_layout
from submod_core.data.graph.radius_lists import SCOPE_COLUMNS
from submod_core.data.neighbours.tight_clusters import max_squared_spread
from submod_core.data.neighbours.vectors import Vectors
from submod_core.data.request.options import required

from . import pair_lists
from .pair_lists import PairLists
from .priority import PRIORITY, priorities_of
from .survey import staging_of

# The length of the lists is estimated from a matrix of sampled distances with this shape. A larger
# one would be more accurate, but slow down every run.
_ESTIMATE_QUERY_ROWS = 256
_ESTIMATE_SAMPLE_ROWS = 4_096


class GraphLists(PairLists):
    """The lists of a neighbour graph.

    An entry of a tight cluster carries the leader's distance in place of each row's own.
    """

    @cached_property
    def graph(self) -> NeighbourGraph:
        """The neighbour graph, which needs the survey's statistics."""
        return NeighbourGraph(self.store, self.context.work, required(self.context.scale.geometry))

    def layout_stages(self) -> list[Stage]:
        return [Stage("Lay out", self.store, ["layout"], lambda _: self._lay_out())]

    def search_stages(self) -> list[Stage]:
        return listing_stages(self.graph)

    def _lay_out(self) -> None:
        """Plan the graph's shards, and refuse a threshold at which the lists would be too long."""
        context = self.context
        graph = self.graph
        sample = staging_of(context).sample()
        input_rows = context.facts.usable
        all_rows = input_rows + context.facts.reference_population  # adds the rows of --against
        layout, build_plan = plan_layout(
            graph.geometry,
            sample,
            all_rows,
            0,  # the degree, which is 0 for lists within a radius
            self.radius,
            context.user_request.search,
            context.threads,
            new_rows=input_rows,
            measures_recall=False,
        )

        scale = context.scale
        head = sample.head(_ESTIMATE_SAMPLE_ROWS)
        list_length = _listed_share(graph, head, scale.stored_limit(self.radius)) * input_rows
        if list_length * build_plan.shard_rows > pair_lists.MAX_PAIRS_PER_SHARD:
            raise InputError(
                f"At a {scale.name} of {scale.to_threshold(self.radius):g}, a row has about "
                f"{list_length:,.0f} duplicates that are not near copies, which is too many to "
                "list. Give a stricter threshold. To keep a small share, use submod select."
            )
        graph.save_layout(layout, build_plan)

    @property
    def is_exact(self) -> bool:
        return self.graph.layout.is_exact

    @property
    def offsets(self) -> Ints:
        return self.graph.offsets

    def __len__(self) -> int:
        return len(self.graph.shards)

    def rows(self, shard: int) -> Rows:
        rows = self.graph.rows(shard, "prefer", IS_PREVIOUS, *SCOPE_COLUMNS)
        clusters = self.graph.tight_clusters(shard)
        first_node = self.offsets[shard]
        columns = {
            PRIORITY: priorities_of(rows),
            "leader": first_node + clusters.firsts.repeat(clusters.sizes),
            "size": clusters.sizes.repeat(clusters.sizes),
        }
        return Rows(first_node + np.arange(len(rows)), columns)

    def entries(self, shard: int) -> Rows:
        entries = self.graph.radius_entries(shard)
        return entries.take((entries.keys != entries["other"]) | (entries["size"] > 1))

    def has_inexact_clusters(self, shard: int) -> bool:
        return bool(self.graph.tight_clusters(shard).spreads.any())


def _listed_share(graph: NeighbourGraph, sample: Rows, limit: float) -> float:
    """Estimate the mean length of a row's list, as a share of all rows.

    That is the share of pairs within the stored distance `limit`. Pairs that are close enough to be
    in one tight cluster do not count, because they need no entries of their own.
    """
    queries = sample.between(0, _ESTIMATE_QUERY_ROWS)
    vectors = Vectors.of(graph.geometry, sample["features"])
    squared = vectors.take(np.arange(len(queries))).matrix(vectors)
    is_listed = (squared <= limit) & (squared > max_squared_spread(limit, vectors.metric_kind))
    if "group" in sample.columns:
        is_listed &= queries["group"][:, None] == sample["group"]
    return float(np.mean(is_listed))
