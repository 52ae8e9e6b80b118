"""The objective `cut`: the maximum directed cut of a graph.

    f(S) = Σ w over the edges u → v with u ∈ S and v ∉ S

Each row is a node, which --id names. --neighbors lists the heads of its edges, and a head need not
be a row of the table. With --pairs, the input is an edge list, which is first pivoted into such a
table. f is not monotone.

Let [u ∈ T] be 1 if u is in the set of rows T, and 0 otherwise. For a multiplier θ from 0 to w, an
edge of weight w contributes at most w·[u ∈ T] + θ·(1 − [u ∈ T] − [v ∈ T]). So the upper bound is

    f(T) ≤ Σ θ + Σ_{x ∈ T} (the weight of the edges from x − the θ of the edges from or to x).

The multipliers list the edges with θ > 0, by the keys of their "tails" and "heads".
"""

from typing import Annotated

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import EMPTY, Lookup, Numbering, as_sets
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.label_sets import node_columns, read_labels
from submod_core.data.inputs.printed_lists import split_items
from submod_core.data.inputs.readers import check_entries, open_column, read_codes, read_sparse
from submod_core.data.inputs.sites import ROUTES, UndirectedOptions
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.needs import Column, Needs
from submod_core.data.request.options import Option, OptionValues, check_text, required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from .common.declaration import ObjectiveDeclaration
from .common.edge_duals import EdgeDuals, sum_by_endpoint
from .common.linear_form import MAX_FORM_ENTRIES, ClientEntries, LinearForm
from .common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Relaxation,
)
from .common.options import ListOptions


class Cut(Objective):
    """The weight of the edges that leave the selection.

    The encoded column "id" has each row's code as a node. "edges" has the codes of the heads of
    its edges, with their weights.
    """

    monotone = False

    def __init__(self, request: Request, facts: Facts) -> None:
        self.integral = _CutValues.of(request).edge_weights is None

    def value(self, rows: Rows) -> float:
        edges: Ragged = rows["edges"]
        is_cut = Numbering(rows["id"]).find(edges.codes) < 0
        return float(edges.weights[is_cut].sum())

    def gains(self, members: Rows) -> PerRow:
        """Return a function that gives each row's gain.

        That is the weight of its edges to non-members, minus the weight of members' edges to it.
        """
        member_nodes = Numbering(members["id"])
        member_edges: Ragged = members["edges"]
        is_cut = member_nodes.find(member_edges.codes) < 0
        heads = Numbering(member_edges.codes[is_cut])
        weight_by_head = np.bincount(heads.numbers, member_edges.weights[is_cut])
        incoming = Lookup(heads.codes, weight_by_head.astype(np.float64), 0.0)

        def gains_of(rows: Rows) -> Floats:
            edges: Ragged = rows["edges"]
            ends_outside = member_nodes.find(edges.codes) < 0
            outgoing = edges.row_sums(edges.weights * ends_outside)
            return np.asarray(outgoing - incoming(rows["id"]))

        return gains_of

    def interactions(self, rows: Rows) -> Ragged | None:
        """Return for each row its own node, followed by the heads of its edges."""
        edges: Ragged = rows["edges"]
        codes = np.insert(edges.codes, edges.offsets[:-1], rows["id"])
        return Ragged(edges.offsets + np.arange(len(rows) + 1), codes)

    def evaluator(self, pool: Rows) -> Evaluator:
        return _SubgraphEvaluator(pool)

    def linear_form(self, rows: Rows) -> LinearForm | None:
        """Return the form in which each edge between two rows is an item that both ends cover.

        Its weight is taken off both ends' own values, and covering it gives that back once.
        """
        if 2 * len(rows["edges"].codes) > MAX_FORM_ENTRIES:
            return None
        graph = _SubgraphEvaluator(rows)
        weights = graph.weights
        end_weights = sum_by_endpoint(graph.tails, graph.heads, weights, len(rows))
        edges = np.tile(np.arange(len(weights)), 2)
        entries = ClientEntries.covering(edges, np.append(graph.tails, graph.heads))

        def multipliers(client_duals: Floats) -> Multipliers:
            duals = (weights - client_duals).clip(0, weights)
            tails = rows.keys[graph.tails]
            return {"tails": tails, "heads": rows.keys[graph.heads], "edge_duals": duals}

        own_values = _out_weights(rows) - end_weights
        return LinearForm(float(weights.sum()), own_values, weights, entries, multipliers)

    def multipliers(self, members: Rows) -> Multipliers:
        return {"tails": no_ints(), "heads": no_ints(), "edge_duals": np.empty(0)}

    def prices(self, multipliers: Multipliers) -> Prices:
        duals = multipliers["edge_duals"]
        ends = Numbering(np.append(multipliers["tails"], multipliers["heads"]))
        tails, heads = np.split(ends.numbers, 2)
        dual_sum_of = Lookup(ends.codes, sum_by_endpoint(tails, heads, duals, len(ends)), 0.0)

        def price(rows: Rows) -> Floats:
            return np.asarray(_out_weights(rows) - dual_sum_of(rows.keys))

        constant = float(duals.sum())
        # Each θ is rounded in three sums: the constant, and the prices of both its ends.
        return Prices(constant, price, 3 * ROUNDING * constant)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return a relaxation that starts from θ = w/2. `start` is ignored."""
        assert isinstance(evaluator, _SubgraphEvaluator)
        keys = evaluator.pool.keys

        def export(tails: Ints, heads: Ints, duals: Floats) -> Multipliers:
            return {"tails": keys[tails], "heads": keys[heads], "edge_duals": duals}

        edges = evaluator.tails, evaluator.heads, evaluator.weights
        return EdgeDuals(edges, evaluator.weights / 2, _out_weights(evaluator.pool), export)


def _out_weights(rows: Rows) -> Floats:
    """Return the total weight of the edges that each row lists."""
    edges: Ragged = rows["edges"]
    return edges.row_sums(edges.weights)


@kernel
def _shift_neighbour_gains(
    offsets: Ints, neighbours: Ints, weights: Floats, row: int, sign: float, gains: Floats
) -> None:
    """Add `sign` times the weight of each of a row's edges to the gain of its other end."""
    for entry in range(offsets[row], offsets[row + 1]):
        gains[neighbours[entry]] += sign * weights[entry]


class _SubgraphEvaluator(Evaluator):
    """Keeps all gains up to date, using the subgraph that the pool induces.

    An edge is lost once both its ends are selected. So selecting either end lowers the gain of the
    other by the edge's weight, whichever way the edge points.

    Attributes:
        tails: For each edge with both ends in the pool, the position of its tail in the pool.
        heads: The position of each such edge's head.
        weights: The weight of each such edge.
    """

    step_cost = 0.3

    def __init__(self, pool: Rows) -> None:
        super().__init__(pool)
        edges: Ragged = pool["edges"]
        nodes = Numbering(pool["id"])
        heads = Lookup(nodes.codes, nodes.first, -1)(edges.codes)
        is_in_pool = heads >= 0
        self.tails = edges.owners[is_in_pool]
        self.heads = heads[is_in_pool]
        self.weights = edges.weights[is_in_pool]

        # Build adjacency lists in which each edge appears at both its ends.
        ends = np.append(self.tails, self.heads)
        other_ends = np.append(self.heads, self.tails)
        order = np.argsort(ends, kind="stable")
        offsets = np.searchsorted(ends[order], np.arange(len(pool) + 1))
        self._adjacency = offsets, other_ends[order], np.tile(self.weights, 2)[order]

        self._gains = _out_weights(pool)
        self.all_gains = self._gains

    def add(self, row: int) -> float:
        _shift_neighbour_gains(*self._adjacency, row, -1.0, self._gains)
        return float(self._gains[row])

    def remove(self, row: int) -> float:
        _shift_neighbour_gains(*self._adjacency, row, 1.0, self._gains)
        return float(self._gains[row])


class CutOptions(ListOptions, UndirectedOptions, total=False):
    """The options of `cut`."""

    neighbors: Annotated[
        ColumnLike, Option("COL", "cut: the ids that a row has an edge to", check_text)
    ]
    edge_weights: Annotated[
        ColumnLike, Option("COL", "cut: the weights of those edges (default: 1)", check_text)
    ]


class _CutValues(OptionValues):
    neighbors: str | None
    edge_weights: str | None


def _read_nodes(request: TableRequest, block: Block, faults: Faults) -> Ints:
    return read_codes(block, required(request.id))


def _read_edges(request: TableRequest, block: Block, faults: Faults) -> Ragged:
    """Return each row's edges. Self-loops are dropped, and parallel edges are summed."""
    options = _CutValues.of(request)
    _, neighbour_column = node_columns(request)
    offsets, neighbours = read_labels(request, block, neighbour_column)
    heads = Ragged(offsets, cells.to_codes(neighbours))
    nodes = read_codes(block, required(request.id))
    faults.add_in_column(nodes == EMPTY, required(request.id), "names no node")

    weights = heads.weights
    if options.edge_weights:
        weights = _read_edge_weights(request, block, heads, faults)
    is_loop = heads.codes == nodes[heads.owners]
    return as_sets(offsets, np.where(is_loop, EMPTY, heads.codes), weights)


def _read_pivoted_edges(_: TableRequest, block: Block, faults: Faults) -> Ragged:
    """Return each node's edges in the pivot of an edge list, which has no loops or repeats."""
    return read_sparse(block, ROUTES, faults, low=0.0)


def _read_edge_weights(
    request: TableRequest, block: Block, heads: Ragged, faults: Faults
) -> Floats:
    """Return a weight for each entry of `heads`, and mark the rows whose lists do not match."""
    name = required(_CutValues.of(request).edge_weights)
    with open_column(block, name) as column:
        offsets, entries = split_items(column, request.item_separator)
        listed = Ragged(offsets, np.arange(len(entries)), cells.to_numbers(entries))

    # A row without neighbours may have any number of weights, such as an empty cell.
    is_isolated = heads.row_sums((heads.codes != EMPTY).astype(float)) == 0
    is_matched = listed.lengths == heads.lengths
    is_bad = ~is_matched & ~is_isolated
    faults.add_in_column(is_bad, name, "does not hold one weight for each neighbour")

    weights = np.zeros(len(heads.codes))
    weights[is_matched[heads.owners]] = listed.weights[is_matched[listed.owners]]
    weights[heads.codes == EMPTY] = 0
    check_entries(Ragged(heads.offsets, heads.codes, weights), name, faults, 0)
    return weights


def _check_nodes_differ(request: Request, sample: Rows) -> None:
    if len(Numbering(sample["id"])) < len(sample):
        raise InputError(
            f"cut needs one row for each node, but column {request.id!r} repeats a value."
        )


def _is_edge_list(request: Request) -> bool:
    """Return whether --pairs lists the edges. In a sum, it may be for another term.

    Raises:
        InputError: The options for an edge list and for lists of neighbours are mixed.
    """
    if request.undirected and not request.pairs:
        raise InputError("--undirected applies only with --pairs.")
    if not request.pairs:
        return False

    has_neighbours = _CutValues.of(request).neighbors is not None
    has_other_terms = any(term.kind != "cut" for term in request.terms)
    if has_neighbours and not has_other_terms:
        raise InputError("cut takes its edges from either --pairs or --neighbors. Leave one out.")
    if has_other_terms and not has_neighbours:
        raise InputError("In a sum, cut needs a row for each node, with --id and --neighbors.")
    return not has_neighbours


def _needs(request: Request) -> Needs:
    if _is_edge_list(request):
        edges = Column("edges", _read_pivoted_edges, labels=("neighbors",))
    elif request.id is None:
        raise InputError(
            "cut needs --id: the column of the names that --neighbors lists. For a table with a "
            "line for each edge, give --pairs U,V."
        )
    else:
        edges = Column("edges", _read_edges, labels=("neighbors", "edge_weights"))
    columns = (Column("id", _read_nodes, labels=("id",)), edges)
    return Needs(columns=columns, sample_checks=(_check_nodes_differ,), may_be_non_monotone=True)


DECLARATION = ObjectiveDeclaration(
    name="cut", options=CutOptions, required="neighbors", needs=_needs, build=Cut, uses_facts=False
)
