"""--min-distance beside any other limits, with distances in exact arithmetic."""

from fractions import Fraction
from itertools import combinations

import numpy as np


def _distance(a, b, metric):
    a, b = list(map(Fraction, a)), list(map(Fraction, b))
    if metric == "cosine":
        product = sum(x * y for x, y in zip(a, b, strict=True))
        squared = product**2 / (sum(x * x for x in a) * sum(y * y for y in b))
        return 1 - float(squared) ** 0.5 * (1 if product > 0 else -1)
    gaps = [abs(x - y) for x, y in zip(a, b, strict=True)]
    if metric == "jaccard":
        return float(sum(gaps) / (sum(map(max, a, b)) or 1))
    total = float(sum(gaps) if metric == "manhattan" else sum(gap * gap for gap in gaps))
    return total**0.5 if metric == "euclidean" else total


def spaced(random, it):
    """At the very distance of some pair. False where the objective's features do not suit."""
    options = dict(it.options)
    if "features" not in options and "metric" not in options:
        it.table["place"] = random.integers(1, 5, (it.n, random.choice([1, 2, 20]))) * 1.0
        metric = random.choice(["euclidean", "sqeuclidean", "manhattan", "cosine"])
        options |= {"features": "place", "metric": str(metric)}
    points, metric = it.table.get(options.get("features")), options.get("metric", "euclidean")
    if (
        type(points) is not np.ndarray
        or options.get("standardize")
        or metric in ("haversine", "precomputed")
    ):
        return False
    points = points.reshape(it.n, -1).astype(float).tolist()
    apart = {
        (i, j): _distance(points[i], points[j], metric) for i, j in combinations(range(it.n), 2)
    }
    distance = sorted(apart.values())[random.integers(len(apart) * 2 // 3)]
    is_clear = not any(
        1e-12 * distance < distance - each < 1e-6 * distance for each in apart.values()
    )
    if not (is_clear and (1e-6 if metric == "cosine" else 1e-50) < distance < 1e50):
        return False
    it.options, least = options | {"min_distance": distance}, distance * (1 - 1e-9)
    it.demands.append(
        lambda rows: all(apart[pair] >= least for pair in combinations(sorted(rows), 2))
    )
    return True
