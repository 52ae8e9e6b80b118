"""--acyclic: rows are the edges of a graph, and the selected ones must form a forest.

That is the graphic matroid. Its greedy algorithm is Kruskal's, with a union-find structure. The
same structure answers exchanges, because it records which edge made each union. The encoded column
"ends" has the codes of each edge's two vertices.

This module works on a fixed set of edges. The streaming pass, whose members change with every
exchange, uses `rooted_forest.py`.
"""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypedDict

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import EMPTY, Numbering
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import read_codes
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.needs import ColumnLookup, ColumnSet, Needs
from submod_core.data.request.options import Option, parse_names
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.request.values import ConstraintValues

from .base import FITS, FLAT, LOOP, Exchange, Matroid, Tracker
from .declaration import ConstraintDeclaration

_NEVER = 2**62  # the `joined_by` of a root, which compares as later than any edge


class _UnionFind(NamedTuple):
    """The state of Kruskal's algorithm after a sequence of edges.

    Paths are not compressed, so `joined_by` increases along each path to a root.

    Attributes:
        parent: For each vertex, its parent in the union-find tree, or itself if it is a root.
        joined_by: For each vertex, the position of the edge that gave it its parent, or `_NEVER`.
        is_kept: For each edge, whether it joined two components, and so is in the forest.
    """

    parent: Ints
    joined_by: Ints
    is_kept: Mask


@kernel
def _kruskal(ends: Ints, vertex_count: int) -> tuple[Ints, Ints, Mask]:
    """Add edges in their order, with union by size, and return the fields of a `_UnionFind`.

    `ends` has the shape (edges, 2), and numbers the vertices from 0.
    """
    parent = np.arange(vertex_count)
    joined_by = np.full(vertex_count, _NEVER)
    size = np.ones(vertex_count, np.int64)
    is_kept = np.zeros(len(ends), np.bool_)

    for edge in range(len(ends)):
        u = ends[edge, 0]
        while parent[u] != u:
            u = parent[u]
        v = ends[edge, 1]
        while parent[v] != v:
            v = parent[v]
        if u == v:
            continue

        if size[u] > size[v]:
            u, v = v, u
        parent[u] = v
        joined_by[u] = edge
        size[v] += size[u]
        is_kept[edge] = True
    return parent, joined_by, is_kept


@kernel
def _connecting_edges(parent: Ints, joined_by: Ints, pairs: Ints) -> Ints:
    """Return for each pair of vertices the edge that first connected them.

    That is the last edge, in the order of insertion, on the forest's path between the two. It is
    found by climbing from both, always from the one that was joined earlier, until they meet.

    Returns:
        For each pair, the position of an edge. The entry is `FITS` if the vertices are not
        connected or one is unknown (−1), and `LOOP` if they are the same vertex.
    """
    edges = np.empty(len(pairs), np.int64)
    for pair in range(len(pairs)):
        u = pairs[pair, 0]
        v = pairs[pair, 1]
        if min(u, v) < 0:
            edges[pair] = FITS
            continue

        edge = LOOP
        while u != v:
            if joined_by[u] > joined_by[v]:
                u, v = v, u
            if joined_by[u] == _NEVER:  # both are roots
                edge = FITS
                break
            edge = joined_by[u]
            u = parent[u]
        edges[pair] = edge
    return edges


class _EdgeList:
    """A list of edges, one for each row, whose vertices are renumbered from 0."""

    def __init__(self, rows: Rows) -> None:
        self.vertices = Numbering(rows["ends"].reshape(-1))
        self.ends = self.vertices.numbers.reshape(-1, 2)

    def union_find(self, edges: Ints | None = None) -> _UnionFind:
        """Run Kruskal's algorithm on the edges at these positions, or on all of them."""
        ends = self.ends if edges is None else self.ends[edges]
        return _UnionFind(*_kruskal(ends, len(self.vertices)))


class _ComponentTracker(Tracker):
    """Keeps the component of each vertex. An edge is addable if it joins two different ones."""

    def __init__(self, pool: Rows) -> None:
        self._edges = _EdgeList(pool)
        self._chosen = np.zeros(len(pool), bool)
        self._component = np.arange(len(self._edges.vertices))

    def addable(self, chosen: Mask, candidates: Ints) -> Ints:
        changed = np.flatnonzero(chosen != self._chosen)
        if len(changed) == 1 and chosen[changed[0]]:
            self._merge_components(changed[0])
        elif len(changed):  # a union cannot be undone
            self._recompute_components(chosen)
        self._chosen[changed] = chosen[changed]

        components = self._component[self._edges.ends[candidates]]
        return candidates[np.flatnonzero(components[:, 0] != components[:, 1])]

    def _merge_components(self, new_edge: int) -> None:
        first, second = self._component[self._edges.ends[new_edge]]
        self._component[self._component == first] = second

    def _recompute_components(self, chosen: Mask) -> None:
        """Label each vertex with its root in a new union-find structure, by pointer jumping."""
        ancestor = self._edges.union_find(np.flatnonzero(chosen)).parent
        while True:
            higher = ancestor[ancestor]
            if (higher == ancestor).all():
                break
            ancestor = higher
        self._component = ancestor


class Forest(Matroid):
    """The graphic matroid, in which a set of edges is independent if it has no cycle."""

    certificate_key = "acyclic"

    @property
    def columns(self) -> list[str]:
        return ["ends"]

    def exchange(self, members: Rows) -> Exchange:
        """Return a function that evicts the last member on the cycle that a new edge closes."""
        edges = _EdgeList(members)
        components = edges.union_find()

        def find_evicted(rows: Rows) -> Ints:
            ends = rows["ends"]
            pairs = edges.vertices.find(ends.reshape(-1)).reshape(-1, 2)
            evicted = _connecting_edges(components.parent, components.joined_by, pairs)
            # `_connecting_edges` misses a self-loop at a vertex that no member touches.
            is_self_loop = ends[:, 0] == ends[:, 1]
            return np.where(is_self_loop, LOOP, evicted)[:, None]

        return find_evicted

    def greedy(self, rows: Rows, max_rows: int) -> Ints:
        return np.flatnonzero(_EdgeList(rows).union_find().is_kept)[:max_rows]

    def tracker(self, pool: Rows) -> Tracker:
        return _ComponentTracker(pool)


def _parse_end_columns(label: str, value: Any) -> tuple[str, ...]:
    columns = parse_names(label, value)
    if len(columns) not in (0, 2):
        raise InputError(f"{label} takes the two columns of an edge's ends, as in U,V.")
    return columns


class ForestOptions(TypedDict, total=False):
    """The option that forbids cycles."""

    acyclic: Annotated[
        ColumnLike,
        Option("U,V", "the selected edges form a forest", _parse_end_columns, default=()),
    ]


class _EndColumns(ColumnSet):
    """Encodes the two columns of --acyclic as "ends", of shape (rows, 2)."""

    def roles(self, request: TableRequest) -> dict[str, str]:
        return dict.fromkeys(ConstraintValues.of(request).acyclic, "acyclic")

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        columns = ConstraintValues.of(request).acyclic
        return request.with_options(acyclic=tuple(table.one(name) for name in columns))

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        columns = ConstraintValues.of(request).acyclic
        ends = np.stack([read_codes(block, name) for name in columns], axis=1)
        for name, vertices in zip(columns, ends.T, strict=True):
            faults.add_in_column(vertices == EMPTY, name, "names no vertex")
        yield "ends", ends


def _violations(request: Request, _: Facts, rows: Ranking) -> Iterator[str]:
    if not Forest().allows(rows.whole()):
        yield "the edges close a cycle"


DECLARATION = ConstraintDeclaration(
    ForestOptions,
    needs=lambda _: Needs(column_sets=(_EndColumns(),)),
    build=lambda request, facts: [Forest()],
    stated=lambda _: {"acyclic": True},
    violations=_violations,
    requirements=lambda _: {FLAT: "no cycle (--acyclic)"},
    is_matroid=True,
)
