"""Lists the stages that build a graph, in order. No task holds more than a few shards.

The graph must have its layout, and the survey must have staged the rows. The stages then

1. send each row to the shard of its nearest k-means cell, and number the rows as nodes (here),
2. find the neighbours of each node (`nearest_lists.py` or `radius_lists.py`),
3. write the summary, which marks the graph as built (here), and
4. join the run's other columns to the nodes (`columns.py`).
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, offsets_of, read_only_floats
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Record, Stage, map_stage, single_task_stage
from submod_core.data.inputs.facts import GraphFacts
from submod_core.data.neighbours.cells import near_order
from submod_core.data.neighbours.kd_order import kd_order
from submod_core.data.neighbours.tight_clusters import TightClusters, find_tight_clusters
from submod_core.data.neighbours.vectors import Vectors

from .columns import column_stages
from .graph import NeighbourGraph
from .nearest_lists import nearest_stages
from .radius_lists import SCOPE_COLUMNS, radius_stages
from .recall import estimate_recall, shard_truth
from .staging import COLUMNS, VECTORS, Batches, unstage

_SCRATCH = "scratch-"  # the prefix of the records that are deleted after building
_COLUMN_BATCH_ROWS = 2**18  # a task can take many rows, as these have no features


def building_stages(graph: NeighbourGraph, with_lists: bool) -> list[Stage]:
    """Return the stages that make a graph ready for a solver.

    If `with_lists` is false, the graph must already be built, and the stages only join this run's
    columns to it.
    """
    columns = Batches(graph.work, COLUMNS, _COLUMN_BATCH_ROWS)
    join_columns = column_stages(graph, columns, _scratch_prefix(graph, columns))
    if not with_lists:
        return join_columns
    return listing_stages(graph) + join_columns


def listing_stages(graph: NeighbourGraph) -> list[Stage]:
    """Return the stages that build the shards and their neighbour lists from the staged vectors."""
    vectors = Batches(graph.work, VECTORS, graph.layout.sizes.routed_rows)
    scratch = _scratch_prefix(graph, vectors)
    search_stages = nearest_stages if graph.layout.degree else radius_stages
    return [
        *_sharding_stages(graph, vectors, scratch),
        *search_stages(graph, scratch),
        single_task_stage("Sum up", graph.store, "summary", partial(_summarize, graph)),
    ]


def delete_scratch_records(graph: NeighbourGraph) -> None:
    """Delete the records that only building needed. All build tasks must have finished."""
    unstage(graph.work)
    graph.work.clear(_SCRATCH)


def _scratch_prefix(graph: NeighbourGraph, batches: Batches) -> str:
    """Return a prefix for temporary records that is unique to this layout and these blocks."""
    blocks_digest = hashlib.sha256(batches.blocks.tobytes()).hexdigest()[:8]
    return f"{_SCRATCH}{graph.name}-{blocks_digest}-"


def _sharding_stages(graph: NeighbourGraph, batches: Batches, scratch: str) -> list[Stage]:
    """Return the stages that write the records "vectors-<shard>" and "index"."""
    # The name has the size of a batch, as a run of an earlier release may have left smaller ones.
    name = f"{scratch}routed{batches.usual_rows}"
    routed = Shuffle(graph.work, name, len(batches), len(graph.shards))
    gather = partial(_gather_shard, graph, routed, batches)
    write_index = partial(_make_index, graph)
    return [
        *routed.stages("Partition the rows", partial(_route_batch, graph, batches)),
        map_stage(
            "Gather the shards", graph.store, graph.records("vectors"), gather, routed.record_prefix
        ),
        single_task_stage("Number the nodes", graph.store, "index", write_index, f"{VECTORS}-"),
    ]


def _route_batch(graph: NeighbourGraph, batches: Batches, batch: int) -> Iterator[Parcel]:
    """Send each row of a batch to its shard, with its nearest cells in the column "cells"."""
    rows = Rows.concat(list(batches.read(batch)))
    plan = graph.build_plan
    cells = graph.cells.nearest(_vectors_of(graph, rows), plan.overlap)
    yield Parcel(rows.with_columns({"cells": cells}), plan.shards_of(cells[:, 0], rows.keys))


def _gather_shard(graph: NeighbourGraph, routed: Shuffle, batches: Batches, shard: int) -> Record:
    """Return the record "vectors-<shard>", which fixes the order of the shard's nodes.

    That order keeps near rows together, and does not depend on the order in which they arrived.
    """
    graph.release_cells()
    received = routed.receive(shard)
    if not received:  # an empty shard still needs columns of the right types
        no_cells = np.empty((0, graph.build_plan.overlap), np.int32)
        received = [next(batches.read(0)).none().with_columns({"cells": no_cells})]
    rows = Rows.concat(received)
    received.clear()  # frees a copy of the shard

    # Each step replaces the rows, so that no more than two copies exist at a time.
    rows = rows.take(np.argsort(rows.keys))
    order, box = _spatial_order_and_box(_vectors_of(graph, rows), graph.layout.uses_tree)
    rows = rows.take(order)

    clusters = None
    if graph.layout.radius is not None:
        scope_columns = [rows[name] for name in SCOPE_COLUMNS if name in rows.columns]
        by_cluster, clusters = find_tight_clusters(
            _vectors_of(graph, rows), graph.layout.radius, scope_columns
        )
        rows = rows.take(by_cluster)

    record = {"keys": rows.keys, **rows.columns, "outline": [len(rows), box]}
    if clusters is not None:
        record |= _cluster_fields(rows, clusters)
    if len(graph.layout.checked_keys):
        record["truth"] = shard_truth(graph, _vectors_of(graph, rows), clusters)
    return record


def _vectors_of(graph: NeighbourGraph, rows: Rows) -> Vectors:
    return Vectors.of(graph.geometry, rows["features"])


def _spatial_order_and_box(vectors: Vectors, uses_tree: bool) -> tuple[Ints, Floats]:
    """Return a permutation that keeps nearby rows together, and the rows' bounding box.

    The box has the shape (2, width), with the minima and then the maxima. Only searches by k-d tree
    use it, so its width is 0 for other searches.
    """
    if not uses_tree:
        return near_order(vectors), np.zeros((2, 0))

    points = vectors.points()
    order = kd_order(read_only_floats(points))
    if not len(points):
        return order, np.zeros((2, vectors.width))
    return order, np.stack([points.min(axis=0), points.max(axis=0)])


def _cluster_fields(rows: Rows, clusters: TightClusters) -> dict[str, Any]:
    """Return the fields with which a search within a radius can read just the leaders."""
    features = rows["features"]
    # If every row is a leader, passing the same array lets the record store it only once.
    leader_features = features if len(clusters) == len(rows) else features[clusters.firsts]
    fields = {"leaders": leader_features, "clumps": clusters}
    if "is_old" in rows.columns:
        # Every shard reads the new leaders, which are few.
        is_new = ~rows["is_old"][clusters.firsts]
        fields["new"] = features[clusters.firsts[is_new]]
    return fields


def _make_index(graph: NeighbourGraph) -> Record:
    """Return the record "index", with the first node and the bounding box of each shard."""
    outlines = graph.store.get_all(graph.records("vectors"), "outline")
    sizes, boxes = map(np.array, zip(*outlines, strict=True))
    if sizes.sum() != graph.layout.rows:
        raise ArithmeticError(f"The graph's shards hold {sizes.sum():,} rows. This is a bug.")
    return {"offsets": offsets_of(sizes), "boxes": boxes}


def _summarize(graph: NeighbourGraph) -> Record:
    """Return the record "summary", which combines the digests and statistics of all shards."""
    layout = graph.layout
    records = graph.records("nearest" if layout.degree else "within")
    digest = hashlib.sha256("".join(graph.store.get_all(records, "digest")).encode())

    checked = graph.store.get_all(records, "checked")
    sample_positions, nodes, checked_lists = map(np.concatenate, zip(*checked, strict=True))
    sample_order = np.argsort(sample_positions)
    recall = None
    recall_error = None
    if len(checked_lists):
        recall, recall_error = estimate_recall(graph, checked_lists[sample_order])

    facts = GraphFacts(
        layout.degree,
        layout.is_exact,
        f"{layout.degree}-{digest.hexdigest()[:24]}",
        nodes[sample_order],
        recall,
        recall_error,
        0 if layout.degree else sum(graph.store.get_all(records, "pairs")),
    )
    return {"facts": facts}
