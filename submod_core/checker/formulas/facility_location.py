"""facility-location: on points, on listed distances and on a neighbour graph."""

from collections.abc import Iterator

import numpy as np

from .. import distances
from ..arrays import Array, Block, PerRow, Refuted, entries, look_up
from .base import Formula, Prices


class FacilityLocation(Formula):
    """Minus the cost. A client's distance is at least μ − Σ max(0, μ − its distance to x)."""

    def __post_init__(self) -> None:
        self.metric, weights = self.term["metric"], self.reference["weight"]
        self.shares, self.radius = weights / weights.sum(), self.term["radius"] or np.inf
        self.unserved = np.full(len(weights), self.term["radius"] or self.term["unserved"])
        if "neighbours" in self.reference:  # what a client does not list is as far as its last
            clients, sites, squared = self.listed_pairs()
            self.routes = sites, clients, distances.distance(squared, self.metric)
            self.unserved = np.zeros(len(weights))
            np.maximum.at(self.unserved, clients, np.minimum(self.routes[2], self.radius))
        elif self.metric != "precomputed":
            self.clients = self.points(self.reference)

    def pairs(self, block: Block, reach: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Rows, clients and their distances: at least the pairs within each client's reach."""
        if self.metric == "precomputed":
            routes = entries(block["features"], absent=np.inf)
            if np.isin(routes.codes, self.reference["unreachable"]).any():
                raise Refuted("a client is left out for having no route, but it has one")
            yield routes
        elif "neighbours" in self.reference:
            sites, clients, lengths = self.routes
            rows = look_up(block["row"], np.arange(len(block["row"])), self.reference["row"], -1)
            inside = rows[sites] >= 0
            yield rows[sites[inside]], clients[inside], lengths[inside]
        else:
            squared = distances.squared_of(reach, self.metric)
            for rows, clients, found in distances.near_pairs(
                self.points(block), self.clients, squared
            ):
                yield rows, clients, distances.distance(found, self.metric)

    def nearest(self, chosen: Block, clients: Array) -> Array:
        squared = distances.nearest(self.points(chosen), clients)
        return np.minimum(distances.distance(squared, self.metric), self.radius)

    def costs(self, chosen: Block) -> Array:
        if len(chosen["row"]) and hasattr(self, "clients"):
            return self.nearest(chosen, self.clients)
        costs = np.full(len(self.shares), np.inf)
        for _, clients, lengths in self.pairs(chosen, costs):
            np.minimum.at(costs, clients, lengths)
        return np.where(costs < np.inf, np.minimum(costs, self.radius), self.unserved)

    def summands(self, chosen: Block) -> Array:
        if not len(chosen["row"]) and "neighbours" not in self.reference:
            return -self.unserved[:1]  # exactly, which a sum of shares would not be
        return np.asarray(-self.shares * self.costs(chosen))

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

        return -(self.shares * mu).sum(), price

    def gains(self, given: Block) -> PerRow:
        if ((costs := self.costs(given)) > self.unserved).any():
            raise Refuted("an unserved client costs less than a served one")
        return self.prices({"mu": costs})[1]
