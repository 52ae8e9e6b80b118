"""From the survey's findings to a graph's layout, and to whether it should have one."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..graph.graph import Graph
from ..graph.layout import plan_layout
from ..graph.sizes import Sizes
from ..graph.staging import Staging
from ..inputs.encoder import Encoder
from ..inputs.facts import Facts, Weights
from ..neighbours.geometry import Geometry
from ..neighbours.vectors import Vectors
from ..request.request import Request
from ..request.solver_choice import DIRECT, graph_degree, is_too_crowded, searches_exactly
from ..tasks.store import Store

_JUDGED, _JUDGED_AMONG = 256, 8_192  # rows


def graph_in(store: Store, work: Store, request: Request, facts: Facts) -> Graph:
    return Graph(store, work, Geometry(request.needs.graph[0].metric, request, facts))


def graph_sizes(encoder: Encoder, rows: int) -> Sizes:
    """Before the survey, for a table of so many rows. It refuses a graph that cannot be built."""
    request, width = encoder.request, max(encoder.width, 1)
    if encoder.sparse:
        raise InputError("The neighbour graph does not work with sparse --features.")
    degree, is_direct = graph_degree(request, rows), request.needs.graph[0].metric in DIRECT
    return Sizes(rows, width, degree, searches_exactly(_search(request), rows, width, is_direct))


def _search(request: Request) -> str | None:
    """A cover is proven only on lists that miss no pair."""
    return request.search if request.needs.graph[0].radius is None else "exact"


def staging_in(work: Store, encoder: Encoder, rows: int, with_vectors: bool = True) -> Staging:
    if not encoder.request.on_graph:
        return Staging(work, None, is_for_graph=False)
    return Staging(work, graph_sizes(encoder, rows).sample_rows / rows if with_vectors else None)


def suits_graph(graph: Graph, encoder: Encoder, facts: Facts, staging: Staging) -> bool:
    """Whether lists within a radius are short enough, to judge by the sample. Clumps have one."""
    request, radius = encoder.request, encoder.request.needs.graph[0].radius
    if radius is None:
        return True
    sample = Vectors.of(graph.geometry, staging.sample().between(0, _JUDGED_AMONG)["features"])
    reach = float(graph.geometry.squared(np.array([radius]))[0])
    squared = sample.take(np.arange(min(len(sample), _JUDGED))).matrix(sample)
    length = np.mean((squared <= reach) & (squared > 0)) * facts.usable
    return not is_too_crowded(request, facts.usable, encoder.width, float(length))


def lay_out(
    graph: Graph,
    request: Request,
    facts: Facts,
    staging: Staging,
    threads: int,
    radius: float | None = None,
) -> None:
    """Plan the graph, unless an earlier run has. With a radius, it lists all rows within that."""
    if not graph.store.has("layout"):
        rows, radius = facts.usable, request.needs.graph[0].radius if radius is None else radius
        degree = graph_degree(request.for_rows(rows), rows) if radius is None else 0
        plan = graph.geometry, staging.sample(), rows, degree, radius, _search(request), threads
        graph.start(*plan_layout(*plan))


def with_graph(facts: Facts, graph: Graph) -> Facts:
    """Once it is built. A survey of submod 0.2 did not sum up the nodes' weights."""
    if facts.node_weights is None:
        shards = map(graph.plain_rows, graph.shards)
        weights = [rows.columns.get("reference_weight", np.ones(len(rows))) for rows in shards]
        facts = replace(facts, node_weights=Weights.of(np.concatenate(weights)))
    return replace(facts, graph=graph.facts(), reference_of=facts.usable)
