"""graph-cut on the neighbour graph: two rows are similar only if one of them lists the other."""

import math
from typing import Any

import numpy as np

from ...graph.graph import ADJACENT, NODE, Graph
from ...graph.measuring import Found
from ...inputs.facts import Facts
from ...kernels.arrays import Floats, Ints
from ...request.request import Request
from ...rows.rows import Ragged, Rows
from ...rows.sparse import Lists, stacked
from ..common.edge_duals import EdgeDuals, by_end
from ..common.graph_model import GraphModel
from ..common.objective import ROUNDING, Multipliers, Objective, PerRow, Prices, Relaxation
from ..common.similarity import Similarity
from .objective import least_single, properties, sum_error


class SparseGraphCut(Objective):
    """f(S) = Σ linear(x) − Σ 2λ·sim(x, y), the latter over the edges within S."""

    def __init__(self, request: Request, facts: Facts) -> None:
        self._similarity = Similarity(request, facts)
        self._redundancy: float = request.redundancy
        self._weights = facts.reference_weights
        self.least_single = least_single(request, facts)
        self._error = sum_error(request, facts, self._similarity)
        self._error += ROUNDING * self._redundancy * facts.k
        self.monotone, self.non_negative = properties(request, float(self._weights.min()))

    def parameters(self) -> list[dict[str, Any]]:
        return [{**self._similarity.parameters, "redundancy": self._redundancy}]

    def _similarities(self, rows: Rows) -> Floats:
        return self._similarity.of_squared(rows[ADJACENT].weights.copy())

    def _linear(self, rows: Rows) -> Floats:
        if "utility" in rows.columns:
            return np.asarray(rows["utility"])
        edges: Ragged = rows[ADJACENT]
        represented = edges.row_sums(self._weights[edges.codes] * self._similarities(rows))
        return np.asarray(represented + (self._weights[rows[NODE]] - self._redundancy))

    def _penalties(self, rows: Rows, counted: np.ndarray) -> Floats:
        """For each row, Σ 2λ·sim over those of its edges that count."""
        edges: Ragged = rows[ADJACENT]
        return edges.row_sums(2 * self._redundancy * self._similarities(rows) * counted)

    def _places(self, members: Rows) -> Ints:
        """By node: its place among the members, or else one past them."""
        places = np.full(len(self._weights), len(members))
        places[members[NODE]] = np.arange(len(members))
        return places

    def value(self, rows: Rows) -> float:
        return math.fsum(self.increments(rows))

    def error(self, rows: Rows) -> float:
        return (
            ROUNDING * float(np.abs(self._linear(rows)).sum() + self.magnitude(rows)) + self._error
        )

    def increments(self, members: Rows) -> Floats:
        edges: Ragged = members[ADJACENT]
        is_earlier = self._places(members)[edges.codes] < edges.owners
        return self._linear(members) - self._penalties(members, is_earlier)

    def gains(self, members: Rows) -> PerRow:
        is_member = self._places(members) < len(members)
        return lambda rows: (
            self._linear(rows) - self._penalties(rows, is_member[rows[ADJACENT].codes])
        )

    def prices(self, multipliers: Multipliers) -> Prices:
        duals = multipliers["edge_duals"]
        paid = by_end(multipliers["tails"], multipliers["heads"], duals, len(self._weights))
        constant = float(duals.sum())
        # Each θ may exceed its edge's exact weight by that weight's error.
        error = (
            3 * ROUNDING * constant
            + self._error
            + self._similarity.error * 2 * self._redundancy * len(duals)
        )
        return Prices(constant, lambda rows: self._linear(rows) - paid[rows[NODE]], error)

    def graph_model(self, graph: Graph, rows: Rows, unserved: Found) -> GraphModel:
        linear, parts = np.empty(len(rows)), list[Lists]()
        for shard in graph.shards:
            own = graph.rows(shard)
            linear[graph.nodes(shard)] = self._linear(own)
            weights = 2 * self._redundancy * self._similarities(own)
            parts.append((own[ADJACENT].offsets, own[ADJACENT].codes, weights))
        offsets, heads, weights = pairs = stacked(parts)

        def relaxation(members: Ints, start: Multipliers | None) -> Relaxation:
            tails = np.repeat(np.arange(len(linear)), np.diff(offsets))
            once = tails < heads
            edges = tails[once], heads[once].astype(np.int64), weights[once]
            chosen = np.bincount(members, minlength=len(linear))
            duals = edges[2] * (chosen[edges[0]] + chosen[edges[1]]) / 2
            return EdgeDuals(edges, duals, linear, _export)

        return GraphModel(linear, relaxation, pairs=pairs)


def _export(tails: Ints, heads: Ints, duals: Floats) -> Multipliers:
    return {"tails": tails.astype(np.int32), "heads": heads.astype(np.int32), "edge_duals": duals}
