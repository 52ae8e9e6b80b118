"""Each objective: a seeded table, and its value by the plain formula."""

import math
from fractions import Fraction

import numpy as np
import scipy.sparse

from .base import Instance

CONCAVE = {"sqrt": math.sqrt, "log": math.log1p, "sigmoid": lambda t: t / (1 + t)}


def numbers(random, shape, wild=True):
    """Non-negative numbers with ties, duplicate rows, or very different sizes."""
    style = random.integers(5 if wild else 3)
    if style == 0:
        return random.integers(0, 3, shape).astype(float)
    values = random.random(shape)
    if style == 1:
        return values[random.integers(0, max(shape[0] // 2, 1), shape[0])]
    if style == 3:
        return values * 10.0 ** random.integers(-8, 9, shape)
    return values * 10.0 ** random.integers(-12, 13) if style == 4 else values


def haversine(a, b):
    lat1, lon1, lat2, lon2 = map(math.radians, (*a, *b))
    h = math.sin((lat2 - lat1) / 2) ** 2
    h += math.cos(lat1) * math.cos(lat2) * math.sin((lon2 - lon1) / 2) ** 2
    return 2 * 6371.0088 * math.asin(min(math.sqrt(h), 1))


def cosine(a, b):
    return math.dist(a / np.linalg.norm(a), b / np.linalg.norm(b)) ** 2 / 2


METRICS = {
    "euclidean": math.dist,
    "sqeuclidean": lambda a, b: math.dist(a, b) ** 2,
    "cosine": cosine,
    "haversine": haversine,
    "manhattan": lambda a, b: math.fsum(np.abs(a - b)),
    "jaccard": lambda a, b: 1 - (a * b).sum() / np.maximum(a, b).sum() if (a + b).any() else 0.0,
}


def standardized(points):
    deviation = points.std(axis=0)
    varies = (points != points[0]).any(axis=0)
    return np.where(varies, (points - points.mean(axis=0)) / np.where(varies, deviation, 1), 0)


def _distances(random, it, metric):
    """From the rows to the reference rows, and the weights of those."""
    n, width = it.n, int(random.choice([1, 2, 3, 20]))
    points = numbers(random, (n, width)) + random.choice([0, 0, -1, 1e7])
    if metric == "haversine":
        points = random.uniform([-90, -180], [90, 180], (n, 2)).round(int(random.choice([-1, 3])))
    elif metric == "cosine":
        points = random.normal(size=(n, width + 1))[random.integers(0, n, n)]
    elif metric == "jaccard":
        points = (random.random((n, 7)) < 0.4) * 1.0
    elif metric == "precomputed":
        points = numbers(random, (n, 6))
    it.table["x"] = points
    it.options |= {"features": "x", "metric": metric}
    weights = np.ones(n)
    if metric == "precomputed":
        distances, weights = points, random.integers(1, 5, 6) * 1.0
        it.options |= {"reference": {"w": weights}, "reference_weight": "w"}
    else:
        served = points
        if random.random() < 0.3:
            weights = it.table["w"] = np.append(random.integers(0, 4, n - 1), 1.0)
            it.options["reference_weight"] = "w"
        elif random.random() < 0.3:
            served, weights = points[random.integers(0, n, 5)], np.ones(5)
            served = served[:, ::-1] if metric == "jaccard" else served * 0.75
            it.options["reference"] = {"x": served}
        elif (
            metric in ("euclidean", "manhattan")
            and np.abs(points).max() < 10
            and random.random() < 0.5
        ):
            points = served = standardized(points)
            it.options["standardize"] = True
        distances = np.array([[METRICS[metric](a, b) for b in served] for a in points])
    return distances, weights


def covering(random, it):
    """The radius is often one of the distances."""
    distances, weights = _distances(random, it, str(random.choice([*METRICS, "precomputed"])))
    radius = it.options["radius"] = max(float(np.quantile(distances, 0.3, method="lower")), 1e-6)
    covers = distances <= radius * (1 + 1e-9)
    it.objective, it.value = (
        "covering",
        lambda rows: float(covers[list(rows)].any(axis=0) @ weights),
    )


def facility_location(random, it, metric):
    distances, weights = _distances(random, it, metric)
    radius = math.inf
    if random.random() < 0.3 and np.median(distances) > 1e-12:
        radius = it.options["radius"] = float(np.median(distances))

    def value(rows):
        nearest = distances[list(rows)].min(axis=0, initial=radius)
        return -float(nearest @ weights / weights.sum()) if rows else -radius

    it.objective, it.value = "facility-location", value


def feature_based(random, it, sparse=False):
    concave, features = str(random.choice(list(CONCAVE))), numbers(random, (it.n, 4))
    features *= random.random((it.n, 4)) < (0.4 if sparse else 0.9)
    it.table["x"] = scipy.sparse.csr_array(features) if sparse else features
    it.options |= {"features": "x", "concave": concave}
    it.objective = "feature-based"
    it.value = lambda rows: sum(map(CONCAVE[concave], features[list(rows)].sum(axis=0)))


def coverage(random, it):
    items = [random.integers(0, 12, random.integers(0, 6)).tolist() for _ in range(it.n)]
    it.table["items"] = [",".join(f"i{item}" for item in row) for row in items]
    it.options["items"] = "items"
    it.objective, weights = "coverage", np.ones(12)
    if random.random() < 0.4:
        weights[:11] = numbers(random, (11,))
        it.options["item_weights"] = {f"i{item}": weights[item] for item in range(11)}
    it.value = lambda rows: math.fsum(weights[list({item for row in rows for item in items[row]})])


def probabilistic_coverage(random, it):
    chances = np.minimum(numbers(random, (it.n, 4)) * random.choice([0.5, 1, 2]), 1)
    chances *= random.random((it.n, 4)) < 0.7
    it.table["x"] = scipy.sparse.csr_array(chances) if random.random() < 0.5 else chances
    it.options["features"] = "x"
    it.objective = "probabilistic-coverage"
    it.value = lambda rows: float(
        sum(1 - math.prod(1 - Fraction(p) for p in column) for column in chances[list(rows)].T)
    )


def linear(random, it, signed=False):
    weights = numbers(random, (it.n,)) * (random.choice([-1, 1], it.n) if signed else 1)
    it.table["weight"] = weights
    it.options["weight"] = "weight"
    it.objective, it.monotone = "linear", bool((weights >= 0).all())
    it.value = lambda rows: math.fsum(weights[list(rows)])


def _kernel_matrix(random, it, kernel):
    points = random.normal(size=(it.n, 3))[random.integers(0, it.n, it.n)]
    it.table["x"] = points
    it.options |= {"features": "x", "kernel": kernel}
    if kernel == "cosine":
        return np.array([[1 - cosine(a, b) / 2 for a in points] for b in points])
    bandwidth = it.options["bandwidth"] = float(random.choice([0.1, 1, 5, 100]))
    return np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (2 * bandwidth**2))


def log_det(random, it, kernel):
    it.objective = "log-det"
    if kernel == "rbf":
        matrix = _kernel_matrix(random, it, kernel) + np.eye(it.n)
        it.value = lambda rows: np.linalg.slogdet(matrix[np.ix_(rows, rows)])[1] if rows else 0.0
        return
    points = numbers(random, (it.n, 3), wild=False) * 10.0 ** random.integers(-5, 6, 3)
    it.table["x"] = points
    it.options["features"] = "x"
    it.value = lambda rows: float(np.log1p(np.linalg.svdvals(points[list(rows)]) ** 2).sum())


def saturated_coverage(random, it):
    matrix = _kernel_matrix(random, it, str(random.choice(["rbf", "cosine"])))
    share = it.options["saturation"] = float(random.choice([0.05, 0.3, 1]))
    it.objective = "saturated-coverage"
    it.value = lambda rows: np.minimum(matrix[list(rows)].sum(0), share * matrix.sum(0)).sum()


def relevance(random, it):
    queries = random.integers(0, it.n, 3)
    highest = _kernel_matrix(random, it, str(random.choice(["rbf", "cosine"])))[:, queries].max(
        axis=1
    )
    it.options["reference"] = {"x": it.table["x"][queries]}
    it.objective, it.value = "relevance", lambda rows: math.fsum(highest[list(rows)])


def graph_cut(random, it):
    matrix = _kernel_matrix(random, it, str(random.choice(["rbf", "cosine"])))
    weight = it.options["redundancy"] = float(random.choice([0.4, 1, 1, 3]))
    it.objective, it.monotone = "graph-cut", weight <= 0.5
    it.value = lambda rows: (
        matrix[list(rows)].sum() - weight * matrix[np.ix_(rows, rows)].sum() if rows else 0.0
    )


def cut(random, it):
    weights = numbers(random, (it.n, it.n + 2)) * (random.random((it.n, it.n + 2)) < 0.4)
    if random.random() < 0.3:
        weights = (weights > 0) * 1.0
    else:
        it.table["edge"] = [row[row > 0].tolist() for row in weights]
        it.options["edge_weights"] = "edge"
    it.table |= {"node": list(range(it.n)), "to": [np.flatnonzero(row).tolist() for row in weights]}
    it.options |= {"id": "node", "neighbors": "to"}
    it.objective, it.monotone = "cut", False
    it.value = lambda rows: math.fsum(np.delete(weights[list(rows)], list(rows), axis=1).flat)


class Budgeted:
    """A user's objective: a capped total, less a cost for each row if it is not monotone."""

    def __init__(self, cap, cost):
        self.cap, self.cost, self.monotone = cap, cost, cost == 0

    def value(self, rows):
        return min(sum(row["worth"] for row in rows), self.cap) - self.cost * len(rows)


def own(random, it):
    worth = it.table["worth"] = numbers(random, (it.n,), wild=False)
    it.objective = oracle = Budgeted(
        float(random.choice([1, 2, 9])), float(random.choice([0, 0.3]))
    )
    it.monotone = oracle.monotone
    it.value = lambda rows: oracle.value([{"worth": worth[row]} for row in rows])


def weighted_sum(random, it):
    first, second = Instance(it.n, it.table, it.options), Instance(it.n, it.table, it.options)
    (linear, coverage, own, cut)[random.integers(4)](random, first)
    OBJECTIVES[str(random.choice(["euclidean", "feature-based", "log-det", "graph-cut"]))](
        random, second
    )
    weight = float(random.choice([0.01, 1, 30]))
    it.objective = {first.objective: 1, second.objective: weight}
    it.monotone = first.monotone and second.monotone
    if second.objective == "facility-location" and "radius" not in it.options:
        it.options["radius"] = 1e9
        it.value = lambda rows: first.value(rows) + weight * max(second.value(rows), -1e9)
        if np.abs(it.table["x"]).max() < 1e8:
            return
        it.options["radius"] = 1e14
        it.value = lambda rows: first.value(rows) + weight * max(second.value(rows), -1e14)
    else:
        it.value = lambda rows: first.value(rows) + weight * second.value(rows)


OBJECTIVES = {
    **{m: lambda r, it, m=m: facility_location(r, it, m) for m in (*METRICS, "precomputed")},
    "covering": covering,
    "feature-based": feature_based,
    "sparse": lambda r, it: feature_based(r, it, sparse=True),
    "coverage": coverage,
    "probabilistic-coverage": probabilistic_coverage,
    "linear": linear,
    "signed": lambda r, it: linear(r, it, signed=True),
    "log-det": lambda r, it: log_det(r, it, "linear"),
    "log-det-rbf": lambda r, it: log_det(r, it, "rbf"),
    "saturated-coverage": saturated_coverage,
    "graph-cut": graph_cut,
    "cut": cut,
    "relevance": relevance,
    "own": own,
    "sum": weighted_sum,
}
