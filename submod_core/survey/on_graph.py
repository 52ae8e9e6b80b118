"""From the survey's findings to a graph's layout, and from the built graph to the facts."""

from dataclasses import replace

import numpy as np

from ..blocks.block import Block
from ..blocks.rows import Rows
from ..graph import build
from ..graph.graph import Graph
from ..graph.layout import plan_layout
from ..graph.store import Store
from ..inputs.encoder import Encoder
from ..inputs.facts import Facts
from ..neighbours.geometry import Geometry
from ..request.graph_choice import graph_degree
from ..request.request import Request
from ..sampling.priority import Reference

Routed = tuple[str | None, Rows]  # where a block's vectors went, and its other columns


def graph_in(store: Store, columns: Store, request: Request, facts: Facts) -> Graph:
    wanted = request.needs.graph
    geometry = Geometry(wanted[0].metric, request, facts)
    return Graph(store, columns, geometry, tuple(each.lists for each in wanted))


def lay_out(graph: Graph, request: Request, facts: Facts, sample: Rows, threads: int) -> None:
    """Plan the graph, unless an earlier run has."""
    if not graph.store.has("layout"):
        degree = graph_degree(request.for_rows(facts.usable), facts.usable)
        points = graph.geometry.compact_points(sample["features"])
        layout = plan_layout(sample.keys, points, facts.usable, degree, request.search, threads)
        graph.store.put("layout", {"layout": layout})


def route_block(graph: Graph, encoder: Encoder, block: Block) -> Routed:
    rows = encoder(block)[0]
    return build.route(graph, rows), rows.without("features")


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
        graph=graph.facts(),
        reference_weights=reference.weights,
        reference_of=reference.drawn_from,
        included=with_lists(facts.included),
        given=None if facts.given is None else with_lists(facts.given),
    )
