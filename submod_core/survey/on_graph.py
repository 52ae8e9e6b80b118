"""From the survey's findings to a graph's layout, and from the built graph to the facts."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..graph.graph import Graph
from ..graph.layout import plan_layout
from ..graph.sizes import Sizes
from ..graph.staging import Staging
from ..inputs.encoder import Encoder
from ..inputs.facts import Facts
from ..neighbours.geometry import Geometry
from ..request.graph_choice import DIRECT, graph_degree, searches_exactly, wanted_degree
from ..request.request import Request
from ..rows.rows import Rows
from ..sampling.priority import Reference
from ..tasks.store import Store


def graph_in(store: Store, work: Store, request: Request, facts: Facts) -> Graph:
    wanted = request.needs.graph
    geometry = Geometry(wanted[0].metric, request, facts)
    return Graph(store, work, geometry, tuple(each.lists for each in wanted))


def graph_sizes(encoder: Encoder, rows: int) -> Sizes:
    """Before the survey, for a table of so many rows. It refuses a graph that cannot be built."""
    request, width = encoder.request, max(encoder.width, 1)
    if encoder.sparse:
        raise InputError("The neighbour graph does not work with sparse --features.")
    # How many rows are bad is not known yet, so that refusal must wait for a clear case.
    graph_degree(request, rows // 2 if request.on_bad_row == "skip" else rows)
    degree, is_direct = wanted_degree(request, rows), request.needs.graph[0].metric in DIRECT
    return Sizes(rows, width, degree, searches_exactly(request.search, rows, width, is_direct))


def staging_in(work: Store, encoder: Encoder, rows: int, with_vectors: bool = True) -> Staging:
    share = graph_sizes(encoder, rows).sample_rows / rows if with_vectors else None
    return Staging(work, share)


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
        rows = facts.usable
        degree = graph_degree(request.for_rows(rows), rows) if radius is None else 0
        plan = graph.geometry, staging.sample(), rows, degree, radius, request.search, threads
        graph.start(*plan_layout(*plan))


def with_graph(facts: Facts, graph: Graph) -> Facts:
    """Every node becomes a reference row, and the rows that options name get their lists."""
    rows = graph.all_plain_rows()
    weights = rows.columns.get("reference_weight", np.ones(len(rows)))
    reference = Reference(np.empty(0), weights, len(rows))
    by_key = np.argsort(rows.keys)

    def with_lists(named: Rows) -> Rows:
        return graph.take(by_key[np.searchsorted(rows.keys, named.keys, sorter=by_key)])

    return replace(
        facts,
        graph=replace(graph.facts(), caps=graph.caps()),
        reference_weights=reference.weights,
        reference_of=reference.drawn_from,
        included=with_lists(facts.included),
        given=None if facts.given is None else with_lists(facts.given),
    )
