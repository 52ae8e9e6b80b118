"""Each objective on wild numbers, with its value in decimals. Nothing here uses the product."""

import math
from dataclasses import dataclass, field
from decimal import Context, Decimal
from fractions import Fraction

import mpmath
import numpy as np
import scipy.sparse

from instances import Instance

DIGITS = 100
_LAST = Context(34)  # a logarithm or root of an exact number, which is slow at more digits
ZERO, ONE = Decimal(0), Decimal(1)


@dataclass
class Exact(Instance):
    # For some rows: how far a value in float64 may be off, beyond a share of itself.
    blur: object = field(default=lambda rows: 0.0)
    is_cost: bool = False


def decimals(array):
    return np.frompyfunc(Decimal, 1, 1)(np.asarray(array, float))


def wild(random, shape, signed=True):
    """Scales from 1e-9 to 1e18, with ties, offsets, outliers and columns that are nearly alike."""
    values = (
        random.integers(-2, 3, shape) * 1.0 if random.random() < 0.2 else random.normal(size=shape)
    )
    if random.random() < 0.2:
        values = values[random.integers(0, shape[0], shape[0])]
    values = values * 10.0 ** random.integers(
        -9, 19, [(), shape[1:], shape, ()][random.integers(4)]
    )
    if random.random() < 0.3:
        values = random.normal(size=shape) if random.random() < 0.5 else values
        offsets = 1.7 * 10.0 ** random.integers(0, 19, [(), shape[1:]][random.integers(2)])
        values = values + offsets * (random.random(shape[1:]) < 0.8)
    if random.random() < 0.3:
        values[random.integers(shape[0])] = random.choice([999_999_999, -9_999, 1e18, 1e-9])
    if len(shape) > 1 and random.random() < 0.1:
        values[:, 0] = values[:, -1] + random.choice([0, 1]) * random.normal(size=shape[0])
    return values if signed else np.abs(values)


def _points(random, it, served=None):
    """The table's features, and those of other rows, standardized at times."""
    points = it.table["x"]
    it.options["features"] = "x"
    both = [decimals(points), decimals(points if served is None else served)]
    if random.random() < 0.75:
        return both
    it.options["standardize"] = True
    columns = [list(map(Fraction, column)) for column in points.T]
    means = [sum(column) / it.n for column in columns]
    variances = [sum((x - m) ** 2 for x in c) / it.n for c, m in zip(columns, means, strict=True)]
    deviations = decimals([math.sqrt(each) or 1 for each in variances])
    return [(each - decimals(list(map(float, means)))) / deviations for each in both]


def units(points):
    points = np.column_stack([points, [ZERO if row.any() else ONE for row in points]])
    return np.array([row / (row @ row).sqrt() for row in points])


def squared_between(first, second):
    return ((first[:, None] - second) ** 2).sum(axis=2)


def _haversine(a, b):
    with mpmath.workdps(60):
        lat1, lon1, lat2, lon2 = (mpmath.radians(mpmath.mpf(float(x))) for x in (*a, *b))
        h = mpmath.sin((lat2 - lat1) / 2) ** 2
        h += mpmath.cos(lat1) * mpmath.cos(lat2) * mpmath.sin((lon2 - lon1) / 2) ** 2
        return Decimal(str(2 * mpmath.mpf(6371.0088) * mpmath.asin(min(mpmath.sqrt(abs(h)), 1))))


def _reference(random, it, make):
    """Weights, and the rows of another table or None."""
    if (draw := random.random()) < 0.6:
        return decimals(np.ones(it.n)), None
    if draw < 0.8:
        weights = it.table["w"] = wild(random, (it.n,), signed=False) + 1e-9
        it.options["reference_weight"] = "w"
        return decimals(weights), None
    served = make(4) if random.random() < 0.3 else it.table["x"][random.integers(0, it.n, 4)] * 0.75
    it.options["reference"] = {"x": served}
    return decimals(np.ones(4)), served


def _directions(random, count, width):
    points = wild(random, (count, width))
    points[~points.any(axis=1), 0] = 1
    return points


def _distances(random, it, metric):
    """From the rows to the reference rows, the weights of those, and the points' resolution."""
    width = int(random.choice([1, 2, 3, 20])) + (metric == "cosine")

    def make(count):
        if metric == "jaccard":
            return (random.random((count, 6)) < 0.4) * 1.0
        if metric != "haversine":
            return (_directions if metric == "cosine" else lambda r, *s: wild(r, s))(
                random, count, width
            )
        centres = np.array([[48.1, 11.5], [-48.1, -168.5], [90, 0], [0, 180], [0, 0]])
        spread = random.normal(size=(count, 2)) * 10.0 ** random.integers(-9, 3)
        near = centres[random.integers(0, random.integers(1, 6), count)]
        return np.clip(near + spread, [-90, -360], [90, 360])

    it.options |= {"features": "x", "metric": metric}
    resolution = 0.0  # of a distance between points
    if metric == "precomputed":
        distances = it.table["x"] = wild(random, (it.n, 5), signed=False)
        weights = wild(random, (5,), signed=False) + 1e-9
        it.options |= {"reference": {"w": weights}, "reference_weight": "w"}
        distances, weights = decimals(distances), decimals(weights)
    else:
        it.table["x"] = make(it.n)
        weights, served = _reference(random, it, make)
        if metric == "haversine":
            clients = it.table["x"] if served is None else served
            distances = np.array([[_haversine(a, b) for b in clients] for a in it.table["x"]])
        elif metric == "jaccard":
            clients = it.table["x"] if served is None else np.ceil(served, out=served)
            shared, sizes = (
                decimals(it.table["x"] @ clients.T),
                decimals(it.table["x"].sum(axis=1)[:, None] + clients.sum(axis=1)),
            )
            distances = (sizes - 2 * shared) / np.maximum(sizes - shared, ONE)
        else:
            points, clients = _points(random, it, served)
            if "standardize" in it.options:
                resolution = 1e-14 * float(max(np.abs(points).max(), np.abs(clients).max()))
            if metric == "cosine":
                points, clients, resolution = units(points), units(clients), 1e-14
            distances = squared_between(points, clients) / (1 + (metric == "cosine"))
            distances = np.sqrt(distances) if metric == "euclidean" else distances
            if metric == "manhattan":
                distances, resolution = (
                    np.abs(points[:, None] - clients).sum(axis=2),
                    width * resolution,
                )
    return distances, weights, resolution


def covering(random, it, times=None):
    """Values count what is surely covered, and their blur what rounding may add."""
    metric = str(random.choice(METRICS))
    distances, weights, resolution = _distances(random, it, metric)
    radius = min(max(float(np.sort(distances.ravel())[distances.size // 3]), 1e-90), 1e90)
    it.options["radius"], it.objective = radius, "covering"
    it.options |= {"cover_times": times} if times else {}
    margin = Decimal(2e-9 * radius + 10 * _blur(metric, resolution, radius))

    def covered(rows, reach):
        return weights @ decimals((distances[list(rows)] <= reach).sum(axis=0).clip(0, times or 1))

    it.value = lambda rows: covered(rows, Decimal(radius))
    it.blur = lambda rows: float(
        covered(rows, Decimal(radius) + margin) - covered(rows, Decimal(radius))
    )


def _blur(metric, resolution, longest):
    if metric == "haversine":  # between antipodes, the chord says little about the arc
        return 1e-3 if longest > 19_000 else 1e-10
    return resolution * (
        1 if metric in ("euclidean", "manhattan") else resolution + 2 * longest**0.5
    )


def facility_location(random, it, metric):
    distances, weights, resolution = _distances(random, it, metric)
    radius = Decimal("Infinity")
    if random.random() < 0.3 and 1e-90 < (middle := float(np.median(distances))) < 1e90:
        radius = Decimal(it.options.setdefault("radius", middle * random.choice([0.1, 1])))
    shares, lines = weights / weights.sum(), np.minimum(distances, radius).tolist()

    def nearest(rows):
        return np.array([min(each) for each in zip(*(lines[row] for row in rows), strict=True)])

    def blur(rows):
        return _blur(metric, resolution, float(nearest(rows).max()) if rows else 0.0)

    it.objective, it.is_cost, it.blur = "facility-location", True, blur
    it.value = lambda rows: -(nearest(rows) @ shares) if rows else -radius


def k_center(random, it):
    metric = str(random.choice(METRICS))
    distances, _, resolution = _distances(random, it, metric)
    if it.options.pop("reference_weight", None):
        it.options.pop("reference", None)
    outliers = it.options["outliers"] = int(random.choice([0, 0, 1, 2]))

    def radius(rows):
        return sorted(distances[list(rows)].min(axis=0))[-1 - outliers]

    it.objective, it.is_cost = "k-center", True
    it.value = lambda rows: -radius(rows) if rows else -Decimal("Infinity")
    it.blur = lambda rows: _blur(metric, resolution, float(radius(rows)) if rows else 0.0)


def multicovering(random, it):
    covering(random, it, int(random.integers(1, 4)))


def multicover(random, it):
    coverage(random, it)
    held = np.array(
        [[f"i{item}" in row.split(",") for item in range(25)] for row in it.table["items"]]
    )
    weights = decimals([*it.options.get("item_weights", dict.fromkeys(range(25), 1)).values()])
    targets = np.full(25, it.options.setdefault("cover_times", float(random.choice([0.5, 2, 3]))))
    if (draw := random.random()) < 0.3:
        targets[:20] = (
            wild(random, (20,), signed=False) if draw < 0.1 else random.integers(0, 4, 20)
        )
        it.options["item_targets"] = {f"i{item}": targets[item] for item in range(20)}
    elif draw < 0.5:
        it.options["cover_times"], targets = "25%", held.sum(axis=0) / 4
    it.value = lambda rows: weights @ decimals(np.minimum(held[list(rows)].sum(axis=0), targets))


def _features(random, it, values):
    values = values * (random.random(values.shape) < 0.8)
    it.table["x"] = scipy.sparse.csr_array(values) if random.random() < 0.3 else values
    it.options["features"] = "x"
    return decimals(values)


def feature_based(random, it):
    features = _features(random, it, wild(random, (it.n, 3), signed=False))
    concave = it.options["concave"] = str(random.choice(["sqrt", "log", "sigmoid"]))
    of_totals = {
        "sqrt": lambda totals: sum(map(_LAST.sqrt, totals)),
        "log": lambda totals: _LAST.ln((1 + totals).prod()),
        "sigmoid": lambda totals: (totals / (1 + totals)).sum(),
    }[concave]
    it.objective = "feature-based"
    it.value = lambda rows: of_totals(features[list(rows)].sum(axis=0)) if rows else ZERO


def probabilistic_coverage(random, it):
    small = np.minimum(random.random((it.n, 3)) * 10.0 ** random.integers(-18, 2, (it.n, 3)), 1)
    chances = _features(random, it, np.where(random.random(3) < 0.4, 1 - small, small))
    it.objective = "probabilistic-coverage"
    it.value = lambda rows: Decimal((1 - (1 - chances[list(rows)]).prod(axis=0)).sum())


def coverage(random, it):
    items = [set(random.integers(0, 25, random.integers(0, 8)).tolist()) for _ in range(it.n)]
    it.table["items"] = [",".join(f"i{item}" for item in sorted(row)) for row in items]
    it.options["items"], it.objective = "items", "coverage"
    weights = wild(random, (25,), signed=False) if random.random() < 0.5 else np.ones(25)
    if (weights != 1).any():
        it.options["item_weights"] = {f"i{item}": each for item, each in enumerate(weights)}
    it.value = lambda rows: sum(
        decimals(weights[list(set().union(*(items[r] for r in rows)))]), ZERO
    )


def linear(random, it, weights=None):
    weights = wild(random, (it.n,), random.random() < 0.6) if weights is None else weights
    it.table["weight"], it.options["weight"], exact = weights, "weight", decimals(weights)
    it.objective, it.value = "linear", lambda rows: sum(exact[list(rows)], ZERO)


def log_det_of(matrix):
    """Of I + matrix."""
    rest, determinant = matrix + np.eye(len(matrix), dtype=object), ONE
    while len(rest):
        determinant *= rest[0, 0]
        rest = rest[1:, 1:] - np.outer(rest[1:, 0] / rest[0, 0], rest[0, 1:])
    return _LAST.ln(determinant)


def log_det(random, it):
    it.table["x"] = wild(random, (it.n, int(random.integers(1, 5))))
    points = _points(random, it)[0]
    gram = points @ points.T
    it.objective, it.value = (
        "log-det",
        lambda rows: log_det_of(gram[np.ix_(rows, rows)]) if rows else ZERO,
    )


def _kernel(random, it, kernel, has_reference=True):
    """Similarities among the rows, to the reference rows and among those, and their weights."""
    it.table["x"], it.options["kernel"] = _directions(random, it.n, 3), kernel
    weights, served = (
        _reference(random, it, lambda count: _directions(random, count, 3))
        if has_reference
        else (decimals(np.ones(it.n)), None)
    )
    points, clients = _points(random, it, served)
    error = 1e-14
    if kernel == "cosine":
        points, clients = units(points), units(clients)
    else:
        usual = float(np.median(squared_between(points, points)).sqrt()) or 1.0
        bandwidth = it.options["bandwidth"] = usual * float(random.choice([0.05, 0.5, 1, 1e4]))
        largest = float(max(np.abs(points).max(), np.abs(clients).max()))
        error *= 1 + ("standardize" in it.options) * largest / bandwidth

    def similarities(first, second):
        squared = squared_between(first, second)
        if kernel == "cosine":
            return 1 - squared / 4
        exponents = np.minimum(squared / (2 * Decimal(bandwidth) ** 2), 5_000)
        return np.frompyfunc(lambda x: _LAST.exp(-x), 1, 1)(exponents)

    scale = float(weights.sum()) + it.n * it.options.get("redundancy", 0)
    it.blur = lambda rows: (
        error * scale * (it.n + float(weights.sum()) * ("saturation" in it.options))
    )
    among = similarities(points, points)
    if served is None:
        return among, among, among, weights
    return among, similarities(points, clients), similarities(clients, clients), weights


def rbf_log_det(random, it):
    among = _kernel(random, it, "rbf", has_reference=False)[0]
    it.objective, it.value = (
        "log-det",
        lambda rows: log_det_of(among[np.ix_(rows, rows)]) if rows else ZERO,
    )


def saturated_coverage(random, it):
    share = it.options["saturation"] = float(random.choice([1e-9, 0.05, 0.3, 1]))
    _, served, mutual, weights = _kernel(random, it, str(random.choice(["rbf", "cosine"])))
    caps = Decimal(share) * (mutual @ weights)
    it.objective = "saturated-coverage"
    it.value = lambda rows: np.minimum(served[list(rows)].sum(axis=0), caps) @ weights


def relevance(random, it):
    served = _kernel(random, it, str(random.choice(["rbf", "cosine"])))[1]
    it.options.setdefault(
        "reference", {name: it.table[name] for name in ("x", "w") if name in it.table}
    )
    it.objective, it.value = "relevance", lambda rows: sum(served.max(axis=1)[list(rows)], ZERO)


def graph_cut(random, it):
    redundancy = it.options["redundancy"] = float(random.choice([0, 1e-9, 0.4, 1, 1, 3, 1e9]))
    has_utility = random.random() < 0.25
    among, served, _, weights = _kernel(
        random, it, str(random.choice(["rbf", "cosine"])), not has_utility
    )
    own, redundancy = served @ weights, Decimal(redundancy)
    if has_utility:
        it.table["use"], it.options["utility"] = wild(random, (it.n,)), "use"
        own = decimals(it.table["use"]) + redundancy
    blur, it.objective = it.blur, "graph-cut"
    it.blur = lambda rows: blur(rows) + 1e-12 * float(sum(np.abs(own[list(rows)])))
    it.value = lambda rows: (
        own[list(rows)].sum() - redundancy * among[np.ix_(rows, rows)].sum() if rows else ZERO
    )


def cut(random, it):
    weights = wild(random, (it.n, it.n + 1), signed=False) * (random.random((it.n, it.n + 1)) < 0.4)
    it.table |= {"node": list(range(it.n)), "to": [np.flatnonzero(row).tolist() for row in weights]}
    it.table["edge"], exact = [row[row > 0].tolist() for row in weights], decimals(weights)
    it.options |= {"id": "node", "neighbors": "to", "edge_weights": "edge"}
    it.objective = "cut"
    it.value = lambda rows: sum(np.delete(exact[list(rows)], list(rows), axis=1).flat, ZERO)


def weighted_sum(random, it):
    """Any objective with a linear term, which often cancels it or is an opening cost."""
    first, second = Exact(it.n, it.table, it.options), Exact(it.n, it.table, it.options)
    SINGLE[str(random.choice([name for name in SINGLE if name != "linear"]))](random, first)
    weight = float(random.choice([0.1, 0.1, 1, 3, 1e-9, 1e9]))
    alone = np.array([float(first.value((row,))) for row in range(it.n)])
    cancelling = [-weight * alone, -weight * np.abs(alone) * 10.0 ** random.uniform(-3, 2), None]
    linear(random, second, cancelling[random.integers(3)])
    it.objective = {first.objective: weight, "linear": 1}
    it.value = lambda rows: Decimal(weight) * first.value(rows) + second.value(rows)
    it.blur = lambda rows: weight * (first.blur(rows) + 1e-9 * abs(float(first.value(rows))))


METRICS = ("euclidean", "sqeuclidean", "cosine", "haversine", "manhattan", "jaccard", "precomputed")
SINGLE = {
    **{m: lambda random, it, m=m: facility_location(random, it, m) for m in METRICS},
    **{
        each.__name__: each
        for each in (
            *(feature_based, probabilistic_coverage, coverage, linear, log_det, rbf_log_det),
            *(saturated_coverage, graph_cut, cut, covering, relevance),
        )
    },
}
OBJECTIVES = [*SINGLE.values(), log_det, *[weighted_sum] * 5]
WITH_TARGETS = k_center, multicover, k_center, multicovering
