"""The objective `facility-location`, as f = −cost.

The cost of a set S is the weighted mean, over the clients r, of the distance from r to the nearest
row of S. With a radius, no client costs more than that. A client that no row of S can serve pays
its *unserved cost*.

The bound is the classical Lagrangian relaxation of the p-median problem. For any μ from 0 to the
client's unserved cost,

    cost of r ≥ μ − Σ max(0, μ − distance(x, r)) over x in S.

If the client costs μ or more, this holds because the sum is not negative. Otherwise, the term of
its nearest row alone brings the right side down to its cost. Let u be a client's share of the total
weight. The constant is −Σ u·μ, and a row's price is Σ u·max(0, μ − distance(x, r)), both over r.

Distances have one of three sources:

- Points, under a metric of `metrics.py`.
- A precomputed matrix, in which a row's features are its distances to the clients.
- A neighbour graph. A client is served only by the rows in its neighbour list, and its unserved
  cost is the distance to the farthest of them, capped at any radius.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from submod_core.verification.checker import metrics
from submod_core.verification.checker.arrays import Array, Block, PerRow, Refuted, to_entries
from submod_core.verification.checker.near_pairs import (
    BoxIndex,
    PairBatches,
    near_matrices,
    nearest_squared,
)

from .base import Formula, LinearBound

# Up to this many dimensions, a box of near rows is priced against all clients near the box.
_MAX_WIDTH_FOR_MATRICES = 6
# Those matrices are made for this many clients at a time, as every row of the table may be one.
_CLIENTS_PER_STEP = 2**19


class FacilityLocationFormula(Formula):
    """Minus the mean distance from a client to its nearest selected row.

    Attributes:
        metric: The name of the metric, or "precomputed".
        radius: The maximum cost of a client. It is infinite if the problem has none.
        shares: Each client's share u of the total weight.
        has_points: Whether distances come from points, and not from a matrix or a graph.
    """

    def __post_init__(self) -> None:
        weights = self.reference["weight"]
        total_weight = self.runner.total(weights)
        radius = self.term["radius"]
        self.metric = self.term["metric"]
        self.radius = np.inf if radius is None else radius
        self.shares = self.per_client(lambda chunk: weights[chunk] / total_weight)
        self.has_points = self.metric != "precomputed" and "neighbours" not in self.reference

        unserved_cost = self.term["unserved"] if radius is None else radius
        self._unserved_costs = np.broadcast_to(unserved_cost, len(weights))
        if "neighbours" in self.reference:
            self._unserved_costs = self.runner.zeros((len(weights),), float)
            for _, clients, distances in self._graph_pairs():
                np.maximum.at(self._unserved_costs, clients, np.minimum(distances, self.radius))

    def with_true_distances(self) -> "FacilityLocationFormula":
        """Return the formula for the same clients, without any radius or graph."""
        reference = dict(self.reference)
        reference.pop("neighbours", None)
        term = self.term | {"radius": None, "unserved": np.inf}
        return replace(self, term=term, reference=reference)

    # The value of a set.

    def summands(self, selected: Block) -> Array:
        if not len(selected["row"]) and "neighbours" not in self.reference:
            # All clients cost the same. This is exact, which a sum over their shares would not be.
            return -self._unserved_costs[:1]
        costs = self.client_costs(selected)
        return self.per_client(lambda chunk: -self.shares[chunk] * costs[chunk])

    def tolerance(self, summands: Array) -> float:
        """Return the usual relative tolerance, plus the metric's resolution at each client."""
        by_client = np.broadcast_to(summands, len(self.shares))  # an empty set has one summand

        def chunk_resolution(chunk: slice) -> float:
            costs = -by_client[chunk] / np.maximum(self.shares[chunk], 1e-300)
            return float(self.shares[chunk] @ self.resolution(costs))

        resolution = sum(self.runner.map_chunks(len(by_client), chunk_resolution))
        return super().tolerance(summands) + resolution

    def client_costs(self, selected: Block) -> Array:
        """Return what each client costs under a selection, before weighting."""
        if len(selected["row"]) and self.has_points:
            return self.nearest_distances(selected, self.reference)

        nearest = self.per_client(lambda chunk: np.full(chunk.stop - chunk.start, np.inf))
        for _, clients, distances in self.pair_search(nearest)(selected):
            np.minimum.at(nearest, clients, distances)

        def chunk_costs(chunk: slice) -> Array:
            capped = np.minimum(nearest[chunk], self.radius)
            return np.where(nearest[chunk] < np.inf, capped, self._unserved_costs[chunk])

        return self.per_client(chunk_costs)

    def count_unreachable(self, selected: Block) -> int:
        """Return how many clients of nonzero weight have no precomputed distance to these rows."""
        reached = to_entries(selected["features"], absent=np.inf).codes
        return len(np.setdiff1d(np.flatnonzero(self.shares), reached))

    # Upper bounds.

    def linear_bound(self, multipliers: dict[str, Array]) -> LinearBound:
        stated = np.broadcast_to(multipliers["mu"], len(self.shares))
        mu = self.per_client(lambda chunk: stated[chunk].clip(0, self._unserved_costs[chunk]))
        chunk_sums = self.runner.map_chunks(len(mu), lambda chunk: self.shares[chunk] @ mu[chunk])
        constant = -math.fsum(chunk_sums)

        def add_savings(prices: Array, pairs: PairBatches) -> None:
            for rows, clients, distances in pairs:
                np.add.at(prices, rows, self.shares[clients] * (mu[clients] - distances).clip(0))

        if "neighbours" in self.reference:
            # Pricing even one block reads all neighbour lists, so price all rows at once.
            all_prices = self.runner.zeros(mu.shape, float)
            add_savings(all_prices, self._graph_pairs())
            return LinearBound(constant, self.as_row_function(all_prices))

        is_euclidean = self.has_points and self.metric not in metrics.NON_EUCLIDEAN
        if is_euclidean and self.client_points.shape[1] <= _MAX_WIDTH_FOR_MATRICES:
            return LinearBound(constant, partial(self._prices_by_boxes, mu))

        search = self.pair_search(mu)

        def price(block: Block) -> Array:
            prices = np.zeros(len(block["row"]))
            add_savings(prices, search(block))
            return prices

        return LinearBound(constant, price)

    def _prices_by_boxes(self, mu: Array, block: Block) -> Array:
        """Return the prices of a block of narrow rows, computed for boxes of near rows at once."""
        prices = np.zeros(len(block["row"]))
        points = self.points(block)
        for start in self.runner.iterate(range(0, len(mu), _CLIENTS_PER_STEP)):
            chunk = slice(start, start + _CLIENTS_PER_STEP)
            chunk_mu = mu[chunk]
            shares = self.shares[chunk]
            squared_radii = metrics.to_squared(chunk_mu, self.metric)
            matrices = near_matrices(points, self.client_points[chunk], squared_radii)
            for rows, clients, squared in matrices:
                savings = chunk_mu[clients] - metrics.from_squared(squared, self.metric)
                prices[rows] += np.maximum(savings, 0, out=savings) @ shares[clients]
        return prices

    def gains(self, given: Block) -> PerRow:
        """Return the prices for μ = each client's cost under the given rows."""
        costs = self.client_costs(given)
        # A μ above the unserved cost would be clipped, and the constant would not be f(given).
        if (costs > self._unserved_costs).any():
            raise Refuted("an unserved client costs less than a served one")
        return self.linear_bound({"mu": costs}).price

    def max_value(self) -> float:
        return 0.0

    # Distances.

    def resolution(self, distances: Array) -> Array:
        """Return how far each distance can be off because the points are rounded."""
        width = self.reference["features"].shape[1] if self.metric == "cosine" else 2
        return metrics.resolution(distances, self.metric, width)

    def box_index(self, block: Block) -> BoxIndex:
        """Return the rows' points, indexed for a Euclidean search."""
        return BoxIndex(self.points_in_chunks(block), self.runner)

    def distance_matrix(self, first: Block, second: Block) -> Iterator[Array]:
        """Yield the matrix of Jaccard or Manhattan distances, in tiles of consecutive rows."""
        if self.metric == "jaccard":
            return metrics.jaccard_matrix(first, second)
        return metrics.manhattan_matrix(self.points(first), self.points(second))

    def nearest_distances(self, selected: Block, clients: Block) -> Array:
        """Return the distance from each of these clients to a nonempty selection, up to the radius.

        The distances come from points, even if the problem has a graph.
        """
        if self.metric in metrics.NON_EUCLIDEAN:
            minima = [tile.min(axis=1) for tile in self.distance_matrix(clients, selected)]
            return np.asarray(np.minimum(np.concatenate(minima), self.radius))

        sites = self.box_index(selected)
        features = clients["features"]

        def chunk_distances(chunk: slice) -> Array:
            squared = nearest_squared(sites, self.points({"features": features[chunk]}))
            return np.asarray(np.minimum(metrics.from_squared(squared, self.metric), self.radius))

        return self.runner.build_array(len(features), chunk_distances, features.shape[1])

    def pair_search(self, radii: Array) -> Callable[[Block], PairBatches]:
        """Return a function that finds the clients near the rows of a block.

        The function yields batches of (row indices, client indices, distances). They include every
        pair whose distance is at most `radii[client]`, and perhaps others. On a graph, only the
        pairs in the neighbour lists are considered.
        """
        if self.metric == "precomputed":
            return _precomputed_pairs
        if not self.has_points:
            return self._graph_pairs_in
        if self.metric in metrics.NON_EUCLIDEAN:
            return partial(self._matrix_pairs, radii)

        to_squared = partial(metrics.to_squared, metric=self.metric)
        search = self._client_index.pair_search(radii, to_squared)

        def euclidean_pairs(block: Block) -> PairBatches:
            for rows, clients, squared in search(self.points(block)):
                yield rows, clients, metrics.from_squared(squared, self.metric)

        return euclidean_pairs

    @cached_property
    def _client_index(self) -> BoxIndex:
        return BoxIndex(self.client_points, self.runner)

    def _matrix_pairs(self, radii: Array, block: Block) -> PairBatches:
        """Yield the pairs within the clients' radii, by computing all distances."""
        first_row = 0
        for tile in self.distance_matrix(block, self.reference):
            rows, clients = np.nonzero(tile <= radii)
            yield first_row + rows, clients, tile[rows, clients]
            first_row += len(tile)

    def _graph_pairs(self) -> PairBatches:
        """Yield batches of (neighbours, clients, distances) for all entries of the lists.

        On a graph every row is a client, and both are given by their index among the clients.
        """

        def chunk_pairs(chunk: slice) -> tuple[Array, Array, Array]:
            lists = self.reference["neighbours"][chunk]
            is_entry = lists >= 0
            clients = chunk.start + np.nonzero(is_entry)[0]
            sites = lists[is_entry]
            return sites, clients, self.client_pair_distances(clients, sites)

        for sites, clients, squared in self.map_neighbour_lists(chunk_pairs):
            yield sites, clients, metrics.from_squared(squared, self.metric)

    def _graph_pairs_in(self, block: Block) -> PairBatches:
        """Yield the `_graph_pairs` whose listed row is in a block, with its index in that block."""
        in_block = self.block_indices(block)
        for sites, clients, distances in self._graph_pairs():
            is_inside = in_block[sites] >= 0
            yield in_block[sites[is_inside]], clients[is_inside], distances[is_inside]


def _precomputed_pairs(block: Block) -> PairBatches:
    """Yield all finite distances that the rows of a block have as their features."""
    yield to_entries(block["features"], absent=np.inf)


def facility_location_term(terms: list[Formula]) -> FacilityLocationFormula | None:
    """Return the first term that is facility location, if there is one."""
    return next((term for term in terms if isinstance(term, FacilityLocationFormula)), None)
