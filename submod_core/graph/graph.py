"""A graph in its store, read shard by shard."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints
from ..blocks.compiling import kernel
from ..blocks.rows import Ragged, Rows
from ..blocks.sparse import Index
from ..errors import InputError
from ..inputs.facts import GraphFacts
from ..neighbours.geometry import Geometry
from ..neighbours.nearest import NONE, Nearest, Points
from .layout import Layout
from .store import Store

# The columns of a graph's rows. Lists hold nodes, with squared distances as their values.
NODE = "node"
LISTED_BY = "listed_by"  # the nodes that have this one among their nearest, itself too
ADJACENT = "adjacent"  # the other nodes that list this one, or that it lists


@kernel
def _both_ways(
    first: int, nearest: tuple[NDArray[np.int32], Floats], listed_by: tuple[Ints, Index, Floats]
) -> tuple[Ints, Index, Floats]:
    (nodes, squared), (starts, listers, lister_squared) = nearest, listed_by
    offsets, most = np.zeros(len(starts), np.int64), len(listers) + nodes.size
    codes, values = np.empty(most, np.uint32), np.empty(most)
    size = 0
    for row in range(len(nodes)):
        own = listers[starts[row] : starts[row + 1]]  # ascending
        for at in range(starts[row], starts[row + 1]):
            codes[size], values[size] = listers[at], lister_squared[at]
            size += listers[at] != first + row
        for at, node in enumerate(nodes[row]):
            place = np.searchsorted(own, np.uint32(node))
            if node != NONE and (place == len(own) or own[place] != node):
                codes[size], values[size] = node, squared[row, at]
                size += 1
        offsets[row + 1] = size
    return offsets, codes[:size].copy(), values[:size].copy()


@dataclass(frozen=True, eq=False)
class Graph:
    """`store` has what depends on the vectors alone, and `columns` this run's other columns."""

    store: Store
    columns: Store
    geometry: Geometry
    lists: tuple[str, ...]  # which of LISTED_BY and ADJACENT its rows have

    @cached_property
    def layout(self) -> Layout:
        layout: Layout = self.store.get("layout", "layout")
        return layout

    @cached_property
    def offsets(self) -> Ints:
        """The first node of each shard, and then the number of nodes."""
        return np.asarray(self.store.get("index", "offsets"))

    @property
    def shards(self) -> range:
        return range(self.layout.shards)

    @property
    def is_built(self) -> bool:
        return self.store.has("summary")

    @property
    def is_attached(self) -> bool:
        """Whether the built graph has this run's columns."""
        return (
            self.columns.has("attached")
            and self.columns.get("attached", "token") == self.facts().token
        )

    def facts(self) -> GraphFacts:
        facts: GraphFacts = self.store.get("summary", "facts")
        return facts

    def nodes(self, shard: int) -> slice:
        return slice(*self.offsets[shard : shard + 2].tolist())

    def keys(self, shard: int) -> Ints:
        return np.asarray(self.store.get(f"vectors-{shard}", "keys"))

    def coordinates(self, shard: int, which: Any = slice(None)) -> NDArray[Any]:
        return self.geometry.compact_points(self.store.get(f"vectors-{shard}", "features")[which])

    def points(self, shard: int) -> Points:
        return self.layout.points(self.coordinates(shard), self.nodes(shard).start)

    def nearest(self, shard: int) -> Nearest:
        """Ascending lists."""
        return Nearest(*self.store.get(f"nearest-{shard}", "lists"))

    def shards_near(self, shard: int, points: NDArray[Any], nearest: Nearest) -> Iterator[int]:
        """The other shards that may hold a node for these lists, which may shrink meanwhile."""
        boxes = self.store.get("index", "boxes")
        middles = boxes.mean(axis=1)
        for other in np.argsort(
            ((middles - middles[shard]) ** 2).sum(axis=1), kind="stable"
        ).tolist():
            if other != shard and (
                not self.layout.uses_tree or _reaches(points, nearest.squared, boxes[other])
            ):
                yield other

    def plain_rows(self, shard: int) -> Rows:
        """With the columns that limits and linear terms read, and without lists."""
        rows: Rows = self.columns.get(f"columns-{shard}", "rows")
        return rows

    def rows(self, shard: int) -> Rows:
        """The rows that a pass reads."""
        listed_by = tuple(self.store.get(f"listed-by-{shard}", "lists"))
        lists = {LISTED_BY: Ragged(*listed_by)} if LISTED_BY in self.lists else {}
        if ADJACENT in self.lists:
            first = self.nodes(shard).start
            lists[ADJACENT] = Ragged(*_both_ways(first, self.nearest(shard).heaps, listed_by))
        return self.plain_rows(shard).adding(lists)

    def all_plain_rows(self) -> Rows:
        return Rows.concat([self.plain_rows(shard) for shard in self.shards])

    def take(self, nodes: Ints) -> Rows:
        """The rows of these nodes, in their order."""
        order = np.argsort(nodes, kind="stable")
        parts = np.split(nodes[order], np.searchsorted(nodes[order], self.offsets[1:-1]))
        rows = Rows.concat(
            [
                self.rows(shard).take(part - self.offsets[shard])
                for shard, part in enumerate(parts)
                if len(part) or not shard
            ]
        )
        return rows if (np.diff(nodes) > 0).all() else rows.take(np.argsort(order))

    def attach(self, parts: Sequence[Rows]) -> None:
        """Store this run's columns, which come in any order, by shard."""
        rows, keys = Rows.union(parts), [self.keys(shard) for shard in self.shards]
        if not np.array_equal(np.sort(np.concatenate(keys)), rows.keys):
            raise InputError(
                "The graph is of other rows than this run can use, as other bad rows were skipped. "
                "Give another --graph."
            )
        for shard, own in enumerate(keys):
            nodes = np.arange(*self.offsets[shard : shard + 2])
            part = rows.take(np.searchsorted(rows.keys, own)).adding({NODE: nodes})
            self.columns.put(f"columns-{shard}", {"rows": part})
        self.columns.put("attached", {"token": self.facts().token})


@kernel
def _reaches(points: NDArray[Any], squared: Floats, box: Floats) -> bool:
    for row in range(len(points)):
        total = 0.0
        for axis in range(points.shape[1]):
            total += (
                max(box[0, axis] - points[row, axis], points[row, axis] - box[1, axis], 0.0) ** 2
            )
        if total < squared[row, 0] * (1 + 1e-9):
            return True
    return False
