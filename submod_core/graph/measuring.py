"""True distances from nodes to their nearest selected row, where the graph's lists cannot tell."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..kernels.arrays import Floats, Ints
from ..neighbours.nearest import Nearest
from ..rows.rows import Ragged, Rows
from .graph import LISTED_BY, NODE, Graph

Found = tuple[Ints, Floats]  # some nodes, and their squared distances to some selected rows
NOTHING_FOUND: Found = np.empty(0, np.int64), np.empty(0)


class Measurement:
    """On an exact graph, it searches for the nodes that list no selected row.

    On an approximate one, it searches for the checked sample. Either takes a task for each shard.
    """

    def __init__(self, graph: Graph, selection: Rows, checked_nodes: Ints) -> None:
        self._graph, self._checked_nodes = graph, checked_nodes
        self.shards = graph.shards
        self._selected = np.zeros(graph.offsets[-1], bool)
        self._selected[selection[NODE]] = True
        listed_by: Ragged = selection[LISTED_BY]
        self.listed = np.full(len(self._selected), np.inf)  # squared, to the nearest in its list
        np.minimum.at(self.listed, listed_by.codes, listed_by.weights)

    def of_shard(self, shard: int) -> Found:
        graph, layout = self._graph, self._graph.layout
        if layout.is_exact:
            rows = np.flatnonzero(self.listed[graph.nodes(shard)] == np.inf)
            nodes, coordinates = graph.offsets[shard] + rows, graph.coordinates(shard, rows)
        else:
            nodes, coordinates = self._checked_nodes, layout.checked_points
        queries, nearest = layout.points(coordinates), Nearest.within(self.listed[nodes], 1)

        def search(other: int) -> None:
            selected = graph.coordinates(other, self._selected[graph.nodes(other)])
            queries.search(nearest, layout.points(selected, 0))

        if len(nodes):
            search(shard)
            for other in (
                graph.shards_near(shard, queries.points, nearest) if layout.is_exact else ()
            ):
                search(other)
        return nodes, nearest.reach

    def squared(self, found: Iterable[Found]) -> Floats:
        """For every node. It is the true distance at those that were searched for."""
        squared = self.listed.copy()
        for nodes, distances in found:
            squared[nodes] = np.minimum(squared[nodes], distances)
        return squared


def furthest(found: Iterable[Found]) -> Found:
    """Each node once, with the greatest of its distances."""
    nodes, squared = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((-squared, nodes))
    kept = order[np.unique(nodes[order], return_index=True)[1]]
    return nodes[kept], squared[kept]
