"""Each objective's value, its gains, and its prices: f(T) ≤ constant + Σ price(x) over x in T.

The prices hold for any multipliers, so each is only clipped to its range, and never trusted.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal, localcontext
from typing import Any

import numpy as np

from . import distances
from .arrays import Array, Block, PerRow, Refuted, entries, look_up, row_sums, totals

Prices = tuple[float, PerRow]


@dataclass
class Formula:
    term: dict[str, Any]  # its name, weight and parameters
    rows: Callable[[Array], Block]  # some of the input's rows, by number
    reference: Block  # with "weight", and on a graph "neighbours"
    scaling: dict[str, Array] | None

    def __post_init__(self) -> None:
        """Works out what all of its methods need."""

    def summands(self, chosen: Block) -> Array:
        """They add up to the value."""
        raise NotImplementedError

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        raise NotImplementedError

    def gains(self, given: Block) -> PerRow:
        """Where f is monotone or nothing is given, f(T) ≤ f(given) + Σ gain(x)."""
        raise NotImplementedError

    def is_monotone(self, block: Block) -> bool:
        """As far as these rows show."""
        return True

    def noise(self, summands: Array) -> float:
        """How far two sound computations of the value can be apart."""
        return 1e-9 * float(np.abs(summands).sum())

    def points(self, block: Block) -> Array:
        metric = self.term.get("metric") or self.term.get("kernel", "linear")
        return distances.points(block["features"], metric, self.scaling)

    def tiled(self, block: Block, others: Block, per_row: Callable[[Array], Array]) -> Array:
        """A function of each row's similarities to the others."""
        tiles = distances.all_pairs(self.points(block), self.points(others))
        return np.concatenate([per_row(distances.similarity(each, self.term)) for each in tiles])

    def listed_pairs(self) -> tuple[Array, Array, Array]:
        """On a graph: each reference row, a row that it lists, and their squared distance."""
        lists, points = self.reference["neighbours"], self.points(self.reference)
        own, listed = np.nonzero(lists >= 0)[0], lists[lists >= 0]
        return own, listed, distances.between(points, own, points, listed)


class Linear(Formula):
    def summands(self, chosen: Block) -> Array:
        return np.asarray(chosen["weight"])

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        return 0.0, self.summands

    def gains(self, given: Block) -> PerRow:
        return self.summands

    def is_monotone(self, block: Block) -> bool:
        return bool((block["weight"] >= 0).all())


class Coverage(Formula):
    """[an item is covered] ≤ λ + (1 − λ)·(the rows that hold it), for λ from 0 to 1."""

    def summands(self, chosen: Block) -> Array:
        return np.ones(len(np.unique(chosen["items"].codes)))

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        duals = multipliers["item_duals"].clip(0, 1)

        def price(block: Block) -> Array:
            rows, items, _ = block["items"]
            return row_sums(block, rows, 1 - look_up(multipliers["items"], duals, items))

        return duals.sum(), price

    def gains(self, given: Block) -> PerRow:
        covered = np.unique(given["items"].codes)
        return self.prices({"items": covered, "item_duals": np.ones(len(covered))})[1]


_SHAPES: dict[str, tuple[Callable[[Array], Array], Callable[[Array], Array]]] = {  # g and g′
    "sqrt": (np.sqrt, lambda t: 0.5 / np.sqrt(np.maximum(t, 1e-320))),
    "log": (np.log1p, lambda t: 1 / (1 + t)),
    "sigmoid": (lambda t: t / (1 + t), lambda t: (1 + t) ** -2.0),
    "chance": (lambda t: -np.expm1(-t), lambda t: np.exp(-t)),
}


class ConcaveOfSums(Formula):
    """Σ g(total). For probabilities, an amount is −log(1 − p), and g(t) = 1 − exp(−t).

    g lies below the curve that follows its tangent at y up to y, and g beyond. Less its height at
    0, that curve is concave and so subadditive.
    """

    def __post_init__(self) -> None:
        self.g, self.slope = _SHAPES[self.term.get("concave", "chance")]

    def amounts(self, block: Block) -> tuple[Array, Array, Array]:
        rows, features, values = entries(block["features"])
        with np.errstate(divide="ignore"):
            return rows, features, values if "concave" in self.term else -np.log1p(-values)

    def summands(self, chosen: Block) -> Array:
        return self.g(totals(*self.amounts(chosen)[1:])[1])

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        point = multipliers["point"].clip(0)

        def price(block: Block) -> Array:
            rows, features, x = self.amounts(block)
            y = look_up(multipliers["features"], point, features)
            beyond = self.g(x) - (self.g(y) - y * self.slope(y))
            return row_sums(block, rows, np.where(x > y, beyond, x.clip(0, y) * self.slope(y)))

        return (self.g(point) - point * self.slope(point)).sum(), price

    def gains(self, given: Block) -> PerRow:
        known = totals(*self.amounts(given)[1:])

        def gain(block: Block) -> Array:
            rows, features, x = self.amounts(block)
            total = look_up(*known, features)
            return row_sums(block, rows, self.g(total + x) - self.g(total))

        return gain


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
        return np.asarray(-self.shares * self.costs(chosen))

    def noise(self, summands: Array) -> float:
        """Unit vectors are rounded by a fixed amount, however near they are to each other."""
        if self.metric not in ("cosine", "haversine"):
            return super().noise(summands)
        costs = -summands / np.maximum(self.shares, 1e-300)
        chords = np.sqrt(distances.squared_of(costs, self.metric))
        blur = (self.reference["features"].shape[1] + 32) * 2.0**-52
        far, near = (
            distances.distance((chords + d).clip(0) ** 2, self.metric) for d in (blur, -blur)
        )
        return super().noise(summands) + float(self.shares @ (far - near))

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


class LogDet(Formula):
    """log det is concave: log det B ≤ tr(W·B·Wᵀ) − 2·log |det W| − dimension, for any W."""

    def summands(self, chosen: Block) -> Array:
        vectors = self.points(chosen).astype(float)
        singular = np.linalg.svd(vectors, compute_uv=False)
        if singular.max(initial=0) < 1e6:
            return np.asarray(np.log1p(singular**2))
        # Beside so long a column, float64 may lose the others.
        with localcontext(prec=40 + 2 * int(np.log10(singular[0]) + 1)):
            exact = np.frompyfunc(Decimal, 1, 1)(min(vectors, vectors.T, key=len))
            rest, logs = exact @ exact.T + np.eye(len(exact), dtype=object), []
            while len(rest):
                logs.append(float(rest[0, 0].ln()))
                rest = rest[1:, 1:] - np.outer(rest[1:, 0] / rest[0, 0], rest[0, 1:])
        return np.array(logs)

    @staticmethod
    def tangent(factor: Array) -> tuple[float, Callable[[Array], Array]]:
        """At A = factor·factorᵀ: the constant, and xᵀA⁻¹x for some vectors."""
        inverse = np.eye(len(factor))
        for at, line in enumerate(factor):
            inverse[at] = (inverse[at] - line[:at] @ inverse[:at]) / line[at]
        constant = (inverse**2).sum() - 2 * np.log(np.abs(np.diag(inverse))).sum() - len(inverse)
        return constant, lambda vectors: np.square(vectors @ inverse.T).sum(axis=1)

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        constant, leverage = self.tangent(multipliers["factor"])
        return constant, lambda block: leverage(self.points(block))

    def gains(self, given: Block) -> PerRow:
        vectors = self.points(given)
        upper: Any = np.linalg.qr(np.vstack([np.eye(vectors.shape[1]), vectors]), mode="r")
        leverage = self.tangent(upper.T)[1]
        return lambda block: np.log1p(leverage(self.points(block)))


class KernelLogDet(Formula):
    """Anchors split the kernel into a linear one, z·z′, and a rest for Hadamard's inequality."""

    def factor(self, rows: Block, ridge: float) -> Array:
        matrix = self.tiled(rows, rows, lambda tile: tile)
        return np.linalg.cholesky(matrix + ridge * np.eye(len(matrix)))

    def summands(self, chosen: Block) -> Array:
        return np.asarray(2 * np.log(np.diag(self.factor(chosen, 1.0))))

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        anchors = self.rows(multipliers["anchors"])
        whitening = np.linalg.inv(self.factor(anchors, 1e-3)).T
        constant, leverage = LogDet.tangent(multipliers["factor"])

        def price(tile: Array) -> Array:
            z = tile @ whitening
            return np.asarray(leverage(z) + np.log(2 - np.square(z).sum(axis=1).clip(0, 1)))

        return constant, lambda block: self.tiled(block, anchors, price)

    def gains(self, given: Block) -> PerRow:
        leverage = LogDet.tangent(self.factor(given, 1.0))[1]
        return lambda block: np.log(2 - self.tiled(block, given, leverage))


class SaturatedCoverage(Formula):
    """min(total, cap) ≤ (1 − s)·cap + s·Σ min(sim, cap), for a share s from 0 to 1."""

    def __post_init__(self) -> None:
        self.weights, reference = self.reference["weight"], self.reference
        self.caps = self.term["saturation"] * self.tiled(
            reference, reference, lambda tile: tile @ self.weights
        )

    def covered(self, chosen: Block) -> Array:
        return self.tiled(self.reference, chosen, lambda tile: tile.sum(axis=1)).clip(0, self.caps)

    def summands(self, chosen: Block) -> Array:
        return np.asarray(self.weights * self.covered(chosen))

    def noise(self, summands: Array) -> float:
        return super().noise(summands) + 1e-13 * float(self.weights.sum())

    def up_to(self, caps: Array, weights: Array) -> PerRow:
        return lambda block: self.tiled(block, self.reference, lambda t: t.clip(0, caps) @ weights)

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        paid = self.weights * multipliers["shares"].clip(0, 1)
        return ((self.weights - paid) * self.caps).sum(), self.up_to(self.caps, paid)

    def gains(self, given: Block) -> PerRow:
        return self.up_to(self.caps - self.covered(given), self.weights)


class GraphCut(Formula):
    """The kernel K is positive semi-definite, so −zᵀKz ≤ yᵀKy − 2·zᵀKy for any weights y."""

    def represented(self, block: Block) -> Array:
        if "utility" in block:
            return np.asarray(block["utility"] + self.term["redundancy"])
        return self.tiled(block, self.reference, lambda tile: tile @ self.reference["weight"])

    def overlap(self, block: Block, others: Block, shares: Array | None = None) -> Array:
        weights = self.term["redundancy"] * (
            np.ones(len(others["row"])) if shares is None else shares
        )
        return self.tiled(block, others, lambda tile: tile @ weights)

    def summands(self, chosen: Block) -> Array:
        return np.append(self.represented(chosen), -self.overlap(chosen, chosen))

    def prices(self, multipliers: dict[str, Array]) -> Prices:
        support, shares = self.rows(multipliers["support"]), multipliers["shares"]
        constant = float(shares @ self.overlap(support, support, shares))
        return constant, lambda b: self.represented(b) - 2 * self.overlap(b, support, shares)

    def gains(self, given: Block) -> PerRow:
        own = self.term["redundancy"]
        return lambda block: self.represented(block) - own - 2 * self.overlap(block, given)

    def is_monotone(self, block: Block) -> bool:
        """It is if each row is a reference row whose weight makes up for its redundancy."""
        if "utility" in block or not self.reference["is_input"]:
            return not self.term["redundancy"] and "utility" not in block
        weights = look_up(self.reference["row"], self.reference["weight"], block["row"])
        return bool((weights >= 2 * self.term["redundancy"]).all())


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


def formula_class(term: dict[str, Any], on_graph: bool) -> type[Formula] | None:
    """None for an objective of the user's own."""
    return {
        "linear": Linear,
        "coverage": Coverage,
        "feature-based": ConcaveOfSums,
        "probabilistic-coverage": ConcaveOfSums,
        "facility-location": FacilityLocation,
        "log-det": KernelLogDet if term.get("kernel") == "rbf" else LogDet,
        "saturated-coverage": SaturatedCoverage,
        "graph-cut": SparseGraphCut if on_graph else GraphCut,
        "cut": Cut,
    }.get(term["name"])
