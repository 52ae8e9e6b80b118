"""facility-location and covering: on points, on listed distances and on a neighbour graph."""

from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import numpy as np

from .. import distances, other_metrics
from ..arrays import Array, Block, PerRow, Refuted, entries, look_up, parts_of
from .base import Formula, Prices


class FacilityLocation(Formula):
    """Minus the cost. A client's distance is at least μ − Σ max(0, μ − its distance to x)."""

    def __post_init__(self) -> None:
        self.metric, weights = self.term["metric"], self.reference["weight"]
        self.shares, self.radius = weights / weights.sum(), self.term["radius"] or np.inf
        self.unserved = np.full(len(weights), self.term["radius"] or self.term["unserved"])
        self.has_points = self.metric != "precomputed" and "neighbours" not in self.reference
        if "neighbours" in self.reference:  # what a client does not list is as far as its last
            self.unserved = np.zeros(len(weights))
            for clients, _, lengths in self.routes():
                np.maximum.at(self.unserved, clients, np.minimum(lengths, self.radius))

    def routes(self) -> Iterable[tuple[Array, Array, Array]]:
        """On a graph, part by part: clients, the places of rows that they list, and distances."""

        def in_part(own: slice) -> tuple[Array, Array, Array]:
            clients, sites, squared = self.listed_pairs(own)
            return clients, sites, distances.distance(squared, self.metric)

        assert len(self.clients)  # made once, before the threads ask
        return self.means.map(in_part, parts_of(*self.reference["neighbours"].shape))

    @cached_property
    def boxed(self) -> distances.Points:
        return distances.Points(self.clients)

    def matrix(self, first: Block, second: Block) -> Iterator[Array]:
        if self.metric == "jaccard":
            return other_metrics.jaccard(first, second)
        return other_metrics.manhattan(self.points(first), self.points(second))

    def pairs(self, block: Block, reach: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Rows, clients and their distances: at least the pairs within each client's reach."""
        if self.metric == "precomputed":
            routes = entries(block["features"], absent=np.inf)
            if np.isin(routes.codes, self.reference["unreachable"]).any():
                raise Refuted("a client is left out for having no route, but it has one")
            yield routes
        elif "neighbours" in self.reference:
            rows = look_up(block["row"], np.arange(len(block["row"])), self.reference["row"], -1)
            for clients, sites, lengths in self.routes():
                inside = rows[sites] >= 0
                yield rows[sites[inside]], clients[inside], lengths[inside]
        elif self.metric in ("manhattan", "jaccard"):
            done = 0
            for lines in self.matrix(block, self.reference):
                rows, clients = np.nonzero(lines <= reach)
                yield done + rows, clients, lines[rows, clients]
                done += len(lines)
        else:
            squared = partial(distances.squared_of, metric=self.metric)
            for rows, clients, found in distances.near_pairs(
                self.points(block), self.boxed, reach, squared
            ):
                yield rows, clients, distances.distance(found, self.metric)

    def nearest(self, chosen: Block, clients: Block) -> Array:
        if self.metric in ("manhattan", "jaccard"):
            found = np.concatenate([lines.min(axis=1) for lines in self.matrix(clients, chosen)])
        else:
            sites, features = distances.Points(self.points(chosen)), clients["features"]

            def in_part(own: slice) -> Array:
                return distances.nearest(sites, self.points({"features": features[own]}))

            squared = np.concatenate([*self.means.map(in_part, parts_of(*features.shape))])
            found = distances.distance(squared, self.metric)
        return np.asarray(np.minimum(found, self.radius))

    def in_order(self, chosen: Block) -> Block:
        """As they stand among the reference rows, where those are the whole input."""
        if not (self.reference["is_whole"] and isinstance(chosen["features"], np.ndarray)):
            return chosen
        places = np.flatnonzero(np.isin(self.reference["row"], chosen["row"]))
        return {name: self.reference[name][places] for name in ("row", "features")}

    def costs(self, chosen: Block) -> Array:
        if len(chosen["row"]) and self.has_points:
            return self.nearest(self.in_order(chosen), self.reference)
        costs = np.full(len(self.shares), np.inf)
        for _, clients, lengths in self.pairs(chosen, costs):
            np.minimum.at(costs, clients, lengths)
        return np.where(costs < np.inf, np.minimum(costs, self.radius), self.unserved)

    def summands(self, chosen: Block) -> Array:
        if not len(chosen["row"]) and "neighbours" not in self.reference:
            return -self.unserved[:1]  # exactly, which a sum of shares would not be
        return np.asarray(-self.shares * self.costs(chosen))

    def ceiling(self) -> float:
        return 0.0

    def blur(self, costs: Array) -> Array:
        """Unit vectors are rounded by a fixed amount, however near they are to each other."""
        if self.metric not in ("cosine", "haversine"):
            return np.zeros(len(costs))
        chords = np.sqrt(distances.squared_of(costs, self.metric))
        error = (self.reference["features"].shape[1] + 32) * 2.0**-52
        far, near = ((chords + each).clip(0) ** 2 for each in (error, -error))
        return distances.distance(far, self.metric) - distances.distance(near, self.metric)

    def noise(self, summands: Array) -> float:
        costs = -summands / np.maximum(self.shares, 1e-300)
        return super().noise(summands) + float(self.shares @ self.blur(costs))

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        mu = multipliers["mu"].clip(0, self.unserved)

        def price(block: Block) -> Array:
            prices = np.zeros(len(block["row"]))
            for rows, clients, lengths in self.pairs(block, mu):
                np.add.at(prices, rows, self.shares[clients] * (mu[clients] - lengths).clip(0))
            return prices

        if "neighbours" in self.reference:  # all prices at once, as each takes all lists
            prices, order = price(self.reference), np.argsort(self.reference["row"])
            return -(self.shares * mu).sum(), lambda block: prices[
                order[np.searchsorted(self.reference["row"], block["row"], sorter=order)]
            ]
        return -(self.shares * mu).sum(), price

    def gains(self, given: Block) -> PerRow:
        if ((costs := self.costs(given)) > self.unserved).any():
            raise Refuted("an unserved client costs less than a served one")
        return self.prices({"mu": costs})[1]


class Covering(Formula):
    """[a client is covered] ≤ 1 − μ + μ·(the rows that cover it), for μ from 0 to 1.

    A run covers up to 10⁻⁹ beyond the radius. The bound here takes half of that, and the value may
    count any client within twice that.
    """

    def __post_init__(self) -> None:
        self.sites = FacilityLocation(
            self.term, self.rows, self.reference, self.scaling, self.means
        )
        self.weights, radius = self.reference["weight"], np.array([self.term["radius"]])
        blur = self.sites.blur(radius)
        self.surely, self.perhaps = radius * (1 + 5e-10) + blur / 8, radius * (1 + 2e-9) + 2 * blur
        if self.scaling:  # which rounds by a share of the longest row
            error = (
                2.0**-48 * len(self.scaling["mean"]) * (np.abs(self.sites.clients).max() + 2**16)
            )
            is_squared = self.term["metric"] == "sqeuclidean"
            self.perhaps = (self.perhaps**0.5 + error) ** 2 if is_squared else self.perhaps + error

    def covers(self, block: Block, reach: Array) -> Iterator[tuple[Array, Array]]:
        for rows, clients, lengths in self.sites.pairs(block, reach):
            within = lengths <= reach[clients]
            yield rows[within], clients[within]

    def _themselves(self, block: Block) -> Array:
        """The clients that are rows of the block, and so need no search."""
        if not self.reference["is_input"]:
            return np.zeros(len(self.weights), bool)
        return np.isin(self.reference["row"], block["row"])

    def covered(self, chosen: Block, radius: Array) -> Array:
        found = self._themselves(chosen)
        for _, clients in self.covers(chosen, np.where(found, -1.0, radius)):
            found[clients] = True
        return found

    def summands(self, chosen: Block) -> Array:
        surely = self.covered(chosen, self.surely)
        self.doubtful = self.weights[self.covered(chosen, self.perhaps) & ~surely].sum()
        return np.asarray(self.weights[surely])

    def noise(self, summands: Array) -> float:
        return super().noise(summands) + float(self.doubtful)

    def tally(self, block: Block) -> tuple[Array, Array]:
        clients = np.flatnonzero(self.covered(block, self.surely))
        return clients, self.weights[clients]

    def tally_for_whole(self, block: Block) -> tuple[Array, Array]:
        if not self.reference["is_input"]:
            return self.tally(block)
        return (clients := np.flatnonzero(self._themselves(block))), self.weights[clients]

    def of_tally(self, codes: Array, sums: Array) -> Array:
        return np.asarray(self.weights[codes])

    def is_integral(self, block: Block) -> bool:
        return not (self.weights % 1).any()

    def ceiling(self) -> float:
        return float(self.weights.sum())

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        mu = multipliers["mu"].clip(0, 1)
        paid = self.weights * mu

        reach = np.where(paid > 0, self.surely, -1.0)

        def price(block: Block) -> Array:
            prices = np.zeros(len(block["row"]))
            for rows, clients in self.covers(block, reach):
                np.add.at(prices, rows, paid[clients])
            return prices

        return (self.weights * (1 - mu)).sum(), price

    def gains(self, given: Block) -> PerRow:
        return self.prices({"mu": 1.0 - self.covered(given, self.surely)})[1]
