"""f(S) = the weight of the edges that the rows of S list and that end outside S."""

import numpy as np

from ..arrays import Floats, Ints, no_ints
from ..codes import Lookup, Numbering
from ..compiling import kernel
from ..facts import Facts
from ..request import Request
from ..rows import Ragged, Rows
from .base import Multipliers, Objective, PerRow, Prices, Relaxation, Workset
from .descent import Subgradient


class Cut(Objective):
    """An edge u → v is cut at most θ·[u ∈ T] + (1 − θ)·[v ∉ T], for any θ from 0 to 1.

    So an edge may move part of its weight into the constant, as a rebate to both of its ends.
    """

    monotone = False

    def __init__(self, request: Request, facts: Facts) -> None:
        self.integral = request.edge_weights is None

    def value(self, rows: Rows) -> float:
        edges: Ragged = rows["edges"]
        return float(edges.weights[Numbering(rows["id"]).find(edges.codes) < 0].sum())

    def gains(self, members: Rows) -> PerRow:
        inside, listed = Numbering(members["id"]), members["edges"]
        leaving = inside.find(listed.codes) < 0
        ends = Numbering(listed.codes[leaving])
        incoming = Lookup(
            ends.codes, np.bincount(ends.numbers, listed.weights[leaving]).astype(np.float64), 0.0
        )

        def gains(rows: Rows) -> Floats:
            edges: Ragged = rows["edges"]
            outgoing = edges.row_sums(edges.weights * (inside.find(edges.codes) < 0))
            return np.asarray(outgoing - incoming(rows["id"]))

        return gains

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        return _Subgraph(pool)

    def multipliers(self, members: Rows) -> Multipliers:
        return {"keys": no_ints(), "rebates": np.empty(0)}

    def prices(self, multipliers: Multipliers) -> Prices:
        rebate = Lookup(multipliers["keys"], multipliers["rebates"], 0.0)
        constant = float(multipliers["rebates"].sum()) / 2
        return Prices(constant, lambda rows: _degrees(rows) - rebate(rows.keys), 3 * constant)

    def relaxation(self, workset: Workset, members: Ints, start: Multipliers | None) -> Relaxation:
        assert isinstance(workset, _Subgraph)
        return _Rebates(workset)


def _degrees(rows: Rows) -> Floats:
    edges: Ragged = rows["edges"]
    return edges.row_sums(edges.weights)


@kernel
def _spread(
    offsets: Ints, others: Ints, weights: Floats, row: int, sign: float, gains: Floats
) -> None:
    for at in range(offsets[row], offsets[row + 1]):
        gains[others[at]] += sign * weights[at]


class _Subgraph(Workset):
    """The edges within the pool: each is lost once both of its ends are chosen."""

    def __init__(self, pool: Rows) -> None:
        super().__init__(pool)
        edges: Ragged = pool["edges"]
        nodes = Numbering(pool["id"])
        heads = Lookup(nodes.codes, nodes.first, -1)(edges.codes)
        self.tails, self.heads = edges.owners[heads >= 0], heads[heads >= 0]
        self.weights = edges.weights[heads >= 0]
        ends, others = np.append(self.tails, self.heads), np.append(self.heads, self.tails)
        order = np.argsort(ends, kind="stable")
        offsets = np.searchsorted(ends[order], np.arange(len(pool) + 1))
        self._adjacent = offsets, others[order], np.tile(self.weights, 2)[order]
        self.standing = self._gains = _degrees(pool)
        self.step_cost = 0.3

    def add(self, row: int) -> float:
        _spread(*self._adjacent, row, -1.0, self._gains)
        return float(self._gains[row])

    def remove(self, row: int) -> float:
        _spread(*self._adjacent, row, 1.0, self._gains)
        return float(self._gains[row])


class _Rebates(Subgradient):
    def __init__(self, graph: _Subgraph) -> None:
        super().__init__(graph.weights / 2, graph.weights, graph.weights)
        self._graph, self._degrees = graph, _degrees(graph.pool)
        self.cost = 10 * len(graph.weights)

    def _by_row(self) -> Floats:
        graph, size = self._graph, len(self._degrees)
        rebates = np.bincount(graph.tails, self.point, size) + np.bincount(
            graph.heads, self.point, size
        )
        return rebates.astype(np.float64)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        return float(self.point.sum()), self._degrees - self._by_row()

    def slope(self, best_priced: Floats) -> Floats:
        return np.asarray(1 - best_priced[self._graph.tails] - best_priced[self._graph.heads])

    def multipliers(self) -> Multipliers:
        return {"keys": self._graph.pool.keys, "rebates": self._by_row()}
