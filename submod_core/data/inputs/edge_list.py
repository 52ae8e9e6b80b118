"""Pivots the edge list of `cut --pairs U,V` into a table with one row for each node.

A node's routes are a map from the heads of its edges to their weights. Loops are dropped, as no cut
contains one, and parallel edges are summed. A line without a head names an isolated node.
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block
from submod_core.data.request.request import Request

from .advice.graphs import direction_advice
from .columns import label_columns, numeric_columns
from .pair_sides import CLIENT, NumberedSide, restore_integer_names
from .pairs import item_lists, load_pairs
from .sites import Pivot, append_routes


def pivot_edges(request: Request, blocks: Iterable[Block]) -> Pivot:
    """Read a whole edge list, and return its nodes in the order of their names.

    Raises:
        InputError: A line is bad, there is none, or an option needs a column of the nodes.
    """
    notes: list[str] = []
    lines = load_pairs(request.with_options(undirected=False), blocks, notes)
    columns = lines.columns
    id_column = request.id or columns.site
    _check_no_node_columns(request, id_column)

    names = pc.unique(pa.concat_arrays([lines.sites.labels, lines.clients.labels]))
    names = names.filter(pc.not_equal(names, "")).sort()
    tails = _node_numbers(lines.sites, names)
    heads = _node_numbers(lines.clients, names)
    weights = np.ones(len(tails)) if columns.value is None else lines.values

    is_edge = (heads >= 0) & (heads != tails)
    edges = (tails * len(names) + heads)[is_edge]
    reversed_edges = (heads * len(names) + tails)[is_edge]
    weights = weights[is_edge]
    notes.extend(direction_advice(request, edges, reversed_edges))
    if request.undirected:
        edges = np.append(edges, reversed_edges)
        weights = np.tile(weights, 2)

    nodes = restore_integer_names(pa.table({id_column: names}), id_column)
    return Pivot(
        sites=append_routes(nodes, item_lists(len(names), names, edges, weights), len(names)),
        clients=pa.table({CLIENT: names}),
        id=id_column,
        features=[] if columns.value is None else [columns.value],
        roles={columns.site: "the edges' tails", columns.client: "the edges' heads"},
        lines=lines.line_count,
        notes=notes,
    )


def _node_numbers(side: NumberedSide, names: pa.Array) -> Ints:
    """Return the position in `names` of each line's end on this side, or −1 if it has none."""
    numbers: Ints = pc.index_in(side.labels, names).fill_null(-1).to_numpy().astype(np.int64)
    return numbers[side.of_line]


def _check_no_node_columns(request: Request, id_column: str) -> None:
    """Raise an `InputError` if a constraint names a column, other than that of the nodes' names."""
    for name in [*label_columns(request), *numeric_columns(request)]:
        if name.partition(":")[0] != id_column.partition(":")[0]:
            raise InputError(
                f"An edge list has no {name!r} for each node. Give a table with a row for each "
                "node, with --id and --neighbors."
            )
