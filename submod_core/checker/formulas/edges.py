"""cut, and graph-cut on a neighbour graph."""

import numpy as np

from .. import distances
from ..arrays import Array, Block, Refuted, look_up, row_sums, totals
from .base import Formula, Prices


class Pairwise(Formula):
    """Σ own(x), less the weight w of each edge within the set.

    −w·[both ends are chosen] ≤ θ·(1 − the chosen ends), for θ from 0 to w.
    """

    def own(self, block: Block) -> Array:
        raise NotImplementedError

    def edge_weights(self, tails: Array, heads: Array) -> tuple[Array, Array, Array]:
        """The rows' numbers at the ends of these edges, and the weight that they lose together."""
        raise NotImplementedError

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        tails, heads = multipliers["tails"], multipliers["heads"]
        order = np.lexsort((heads, tails))
        if ((np.diff(tails[order]) == 0) & (np.diff(heads[order]) == 0)).any():
            raise Refuted("an edge has two multipliers")
        tails, heads, weights = self.edge_weights(tails, heads)
        duals = multipliers["edge_duals"].clip(0, weights)
        paid = totals(np.append(tails, heads), np.tile(duals, 2))
        return duals.sum(), lambda block: self.own(block) - look_up(*paid, block["row"])


class Cut(Pairwise):
    def own(self, block: Block) -> Array:
        return row_sums(block, block["edges"].rows, block["edges"].values)

    def summands(self, chosen: Block) -> Array:
        return np.asarray(chosen["edges"].values[~np.isin(chosen["edges"].codes, chosen["id"])])

    def edge_weights(self, tails: Array, heads: Array) -> tuple[Array, Array, Array]:
        ends = self.rows(np.union1d(tails, heads))
        rows, listed, weights = ends["edges"]
        # Should two rows have one id, only one of them counts as the head.
        size, places = (
            len(ends["row"]),
            look_up(ends["id"], np.arange(len(ends["row"])), listed, -1),
        )
        known = totals((rows * size + places)[places >= 0], weights[places >= 0])
        wanted = np.searchsorted(ends["row"], tails) * size + np.searchsorted(ends["row"], heads)
        return tails, heads, look_up(*known, wanted)

    def is_monotone(self, block: Block) -> bool:
        return False

    def is_integral(self, block: Block) -> bool:
        return not (block["edges"].values % 1).any()


class SparseGraphCut(Pairwise):
    """graph-cut, where two rows are similar only if one lists the other. Edges join places."""

    def __post_init__(self) -> None:
        first, second, squared = self.listed_pairs()
        weights, size = self.reference["weight"], len(self.reference["row"])
        codes = np.minimum(first, second).astype(np.int64) * size + np.maximum(first, second)
        self.edges, once = np.unique(codes[first != second], return_index=True)
        similarities = distances.similarity(squared[first != second][once], self.term)
        self.tails, self.heads = np.divmod(self.edges, size)
        self.weights = 2 * self.term["redundancy"] * similarities
        self.linear = self.reference.get("utility")
        if self.linear is None:
            self.linear = weights - self.term["redundancy"]
            self.linear += np.bincount(self.tails, weights[self.heads] * similarities, size)
            self.linear += np.bincount(self.heads, weights[self.tails] * similarities, size)

    def own(self, block: Block) -> Array:
        assert self.linear is not None
        return look_up(self.reference["row"], self.linear, block["row"])

    def summands(self, chosen: Block) -> Array:
        inside = np.isin(self.reference["row"], chosen["row"])
        return np.append(self.own(chosen), -self.weights[inside[self.tails] & inside[self.heads]])

    def noise(self, summands: Array) -> float:
        return super().noise(summands) + 1e-13 * float(self.term["redundancy"]) * len(summands)

    def edge_weights(self, tails: Array, heads: Array) -> tuple[Array, Array, Array]:
        rows = self.reference["row"]
        codes = tails.astype(np.int64) * len(rows) + heads
        return rows[tails], rows[heads], look_up(self.edges, self.weights, codes)
