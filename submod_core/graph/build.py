"""Builds a graph in stages. A stage's tasks are independent, and each holds two shards at most.

A task writes one record, and is left out once that exists. So a kill loses only running tasks.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints, frozen, narrowest, offsets_of
from ..blocks.rows import Rows
from ..blocks.sparse import by_line
from ..inputs.facts import GraphFacts
from ..neighbours.kd_order import kd_order
from ..neighbours.nearest import NONE, Nearest, Points
from .graph import Graph

Record = dict[str, Any]


def route(graph: Graph, rows: Rows) -> str | None:
    """Sort a block's vectors by shard. Returns the record's name, for `commit_routes`."""
    if not len(rows) or graph.store.has("routes") or graph.is_built:
        return None
    name = f"routed-{rows.keys[0]}-{len(rows)}"
    if not graph.store.has(name):
        layout, features = graph.layout, narrowest(rows["features"])
        cells = layout.nearest_cells(graph.geometry.compact_points(features), layout.probes)
        routed = Rows(rows.keys, {"features": features, "cells": cells})
        shards = _split(layout.shard_of_cell[cells[:, 0]], layout.shards)
        record = {str(shard): routed.take(own) for shard, own in shards}
        graph.store.put(name, record | {"none": routed.none()})
    return name


def commit_routes(graph: Graph, names: Sequence[str | None]) -> None:
    if any(names):
        graph.store.put("routes", {"names": sorted(filter(None, names))})


def _split(bins: NDArray[Any], count: int) -> Iterator[tuple[int, Ints]]:
    """Each bin that is not empty, with its positions."""
    starts, order = by_line(bins.astype(np.uint32), count)
    return ((at, own) for at, own in enumerate(np.split(order, starts[1:-1])) if len(own))


def _gather(graph: Graph, shard: int) -> Record:
    """A shard's rows, in an order that keeps near ones together."""
    layout, store, names = graph.layout, graph.store, graph.store.get("routes", "names")
    parts = [part for name in names if (part := store.get(name, str(shard)))]
    rows = Rows.union(parts or [store.get(names[0], "none")])
    points = graph.geometry.compact_points(rows["features"])
    order = (
        kd_order(frozen(points))
        if layout.uses_tree
        else np.argsort(rows["cells"][:, 0], kind="stable")
    )
    rows = rows.take(order)
    box = (
        np.stack([points.min(axis=0), points.max(axis=0)])
        if len(rows)
        else np.zeros((2, points.shape[1]))
    )
    record = {"keys": rows.keys, **rows.columns, "outline": [len(rows), box.astype(np.float64)]}
    if not layout.is_exact:
        truth = Nearest.within(np.full(len(layout.recall_points), np.inf), layout.degree)
        layout.points(layout.recall_points).search(truth, layout.points(points, 0))
        record["recall"] = truth.squared
    return record


def _index(graph: Graph, _: int) -> Record:
    outlines = [graph.store.get(f"vectors-{shard}", "outline") for shard in graph.shards]
    sizes, boxes = map(np.array, zip(*outlines, strict=True))
    return {"offsets": offsets_of(sizes), "boxes": boxes}


def _search_within(graph: Graph, shard: int) -> Record:
    """Lists from the shard alone, whose reach rules out most pairs with other shards."""
    points = graph.points(shard)
    nearest = Nearest.of_nodes(points.first, len(points), graph.layout.degree)
    points.search_each_other(nearest)
    return {"lists": nearest.heaps, "reach": nearest.reach}


def _search_across(graph: Graph, shard: int) -> Record:
    """Products with the next half of the shards, round the circle, which covers each pair once."""
    points, count = graph.points(shard), len(graph.shards)
    nearest = Nearest(*(each.copy() for each in graph.store.get(f"within-{shard}", "lists")))
    record: Record = {}
    for step in range(1, count // 2 + 1):
        other = (shard + step) % count
        if 2 * step == count and other < shard:
            continue
        targets = graph.points(other)
        theirs = Nearest.within(graph.store.get(f"within-{other}", "reach"), graph.layout.degree)
        points.search_among(np.arange(len(points)), nearest, targets, range(len(targets)), theirs)
        changed = np.flatnonzero((theirs.nodes != NONE).any(axis=1))
        record[str(other)] = [changed, theirs.nodes[changed], theirs.squared[changed]]
    return record | {"lists": nearest.heaps}


def _merged(graph: Graph, shard: int) -> Nearest:
    nearest = Nearest(*(each.copy() for each in graph.store.get(f"across-{shard}", "lists")))
    for other in graph.shards:
        if found := graph.store.get(f"across-{other}", str(shard)):
            nearest.merge(found[0], Nearest(*found[1:]))
    return nearest


def _searched_by_trees(graph: Graph, shard: int, points: Points) -> Nearest:
    nearest = Nearest.of_nodes(points.first, len(points), graph.layout.degree)
    points.search(nearest, points)
    for other in graph.shards_near(shard, points.points, nearest):
        points.search(nearest, graph.points(other))
    return nearest


def _searched_in_cells(graph: Graph, shard: int, points: Points) -> Nearest:
    """Each row against the rows of its nearest cells, and its own cell first."""
    layout, cells = graph.layout, graph.store.get(f"vectors-{shard}", "cells")
    nearest = Nearest.of_nodes(points.first, len(points), layout.degree)
    for probed in (cells[:, :1], cells[:, 1:]):
        askers = dict(_split(probed.reshape(-1), len(layout.centres)))
        for other in sorted(
            set(layout.shard_of_cell[list(askers)].tolist()), key=lambda at: abs(at - shard)
        ):
            targets = points if other == shard else graph.points(other)
            own_cells = graph.store.get(f"vectors-{other}", "cells")[:, 0]
            for cell, members in _split(own_cells, len(layout.centres)):
                if cell in askers:
                    span = range(members[0], members[-1] + 1)
                    points.search_among(askers[cell] // probed.shape[1], nearest, targets, span)
    return nearest


def _nearest(graph: Graph, shard: int) -> Record:
    layout, points = graph.layout, graph.points(shard)
    if layout.is_symmetric:
        nearest = _merged(graph, shard).ascending()
    else:
        search = _searched_by_trees if layout.uses_tree else _searched_in_cells
        nearest = search(graph, shard, points).ascending()
    caps = np.where(nearest.nodes == NONE, 0.0, nearest.squared).max(axis=1)
    _share_duplicates(nearest, points, np.flatnonzero(caps == 0))
    keys = graph.keys(shard)
    _, places, rows = np.intersect1d(layout.checked_keys, keys, return_indices=True)
    return {
        "lists": nearest.heaps,
        "caps": caps,
        "checked": [places, points.first + rows, nearest.squared[rows]],
    }


def _share_duplicates(nearest: Nearest, points: Points, rows: Ints) -> None:
    """Have K or more equal rows all list the same few, so that selecting one serves them all."""
    degree = nearest.nodes.shape[1]
    groups = np.unique(points.points[rows] + 0.0, axis=0, return_inverse=True)[1].reshape(-1)
    for _, group in _split(groups, len(rows)):
        if len(group) >= degree:
            equal = rows[group]
            nearest.nodes[equal], nearest.squared[equal] = points.first + equal[:degree], 0.0
            nearest.nodes[equal[degree:], -1] = points.first + equal[degree:]


def _pairs(graph: Graph, shard: int) -> Record:
    """The shard's pairs of a listed node, the node that lists it and their distance, by shard."""
    nearest, degree = graph.nearest(shard), graph.layout.degree
    listed, squared = nearest.nodes.reshape(-1), nearest.squared.reshape(-1)
    # NONE wraps around to a last bin, which is left out.
    shard_of = np.repeat(
        np.arange(len(graph.offsets), dtype=np.uint32), [*np.diff(graph.offsets), 1]
    )
    first = graph.nodes(shard).start
    return {
        str(other): [listed[own], (first + own // degree).astype(np.uint32), squared[own]]
        for other, own in _split(shard_of[listed], len(graph.offsets))
        if other in graph.shards
    }


def _listed_by(graph: Graph, shard: int) -> Record:
    nodes = graph.nodes(shard)
    parts = [[np.empty(0, np.int32), np.empty(0, np.uint32), np.empty(0)]]
    parts += filter(None, (graph.store.get(f"pairs-{other}", str(shard)) for other in graph.shards))
    listed, listers, squared = map(np.concatenate, zip(*parts, strict=True))
    offsets, order = by_line((listed - nodes.start).astype(np.uint32), nodes.stop - nodes.start)
    return {"lists": [offsets, listers[order], squared[order]]}


def _summary(graph: Graph, _: int) -> Record:
    layout, store = graph.layout, graph.store
    caps = np.concatenate([store.get(f"nearest-{shard}", "caps") for shard in graph.shards])
    digest = hashlib.sha256(caps.tobytes())
    for shard in graph.shards:
        digest.update(graph.keys(shard).tobytes())
    checked = (store.get(f"nearest-{shard}", "checked") for shard in graph.shards)
    places, nodes, listed = map(np.concatenate, zip(*checked, strict=True))
    order = np.argsort(places)
    recall, error = (None, None) if layout.is_exact else _recall(graph, listed[order])
    token = f"{layout.degree}-{digest.hexdigest()[:16]}"
    return {
        "facts": GraphFacts(
            layout.degree, layout.is_exact, caps, token, nodes[order], recall, error
        )
    }


def _recall(graph: Graph, listed: Floats) -> tuple[float, float]:
    """The share of the checked rows' neighbours that are truly theirs, and its standard error."""
    degree = graph.layout.degree
    found = np.hstack([graph.store.get(f"vectors-{shard}", "recall") for shard in graph.shards])
    caps = np.partition(found, degree - 1, axis=1)[:, degree - 1, None]
    right = (
        (listed[: len(caps), 1:] <= caps * (1 + 1e-9)).mean(axis=1) if degree > 1 else np.ones(1)
    )
    return float(right.mean()), float(right.std() / np.sqrt(len(right)))


@dataclass(frozen=True)
class Stage:
    title: str
    name: str  # of its records
    task: Callable[[Graph, int], Record]
    by_shard: bool = True
    only_symmetric: bool = False
    is_kept: bool = True  # once the graph is built

    def record(self, number: int) -> str:
        return f"{self.name}-{number}" if self.by_shard else self.name

    def missing(self, graph: Graph) -> list[int]:
        """The tasks that are left to do."""
        if graph.is_built or (self.only_symmetric and not graph.layout.is_symmetric):
            return []
        numbers = graph.shards if self.by_shard else [0]
        return [number for number in numbers if not graph.store.has(self.record(number))]

    def run(self, graph: Graph, number: int) -> None:
        graph.store.put(self.record(number), self.task(graph, number))


STAGES = (
    Stage("Gather the shards", "vectors", _gather),
    Stage("Number the nodes", "index", _index, by_shard=False),
    Stage("Search within shards", "within", _search_within, only_symmetric=True, is_kept=False),
    Stage("Search across shards", "across", _search_across, only_symmetric=True, is_kept=False),
    Stage("List the nearest", "nearest", _nearest),
    Stage("Sort the pairs", "pairs", _pairs, is_kept=False),
    Stage("Reverse the lists", "listed-by", _listed_by),
    Stage("Sum up", "summary", _summary, by_shard=False),
)


def tidy(graph: Graph) -> None:
    """Delete what only the building of a finished graph needed."""
    if graph.store.has("routes"):
        passing = [
            each.record(shard) for each in STAGES if not each.is_kept for shard in graph.shards
        ]
        for name in (*passing, *graph.store.get("routes", "names"), "routes"):
            graph.store.delete(name)
