"""What one call costs on a query's search results, beside greedy in numpy and pyversity."""

import time
from functools import partial

import numpy as np

from submod_core import select

_ROWS = 200
_WIDTH = 384
_K = 10
_QUERIES = 20
_REPEATS = 10


def search_results(seed):
    """Return float32 unit vectors on a dozen related topics, and their cosines with a query."""
    random = np.random.default_rng(seed)
    query = random.normal(size=_WIDTH)
    topics = random.uniform(0.3, 1.2, (12, 1)) * query + random.normal(size=(12, _WIDTH))
    vectors = topics[random.integers(12, size=_ROWS)] + random.normal(size=(_ROWS, _WIDTH))
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    vectors = vectors.astype(np.float32)
    return vectors, vectors @ (query / np.linalg.norm(query))


def greedy_facility_location(vectors, scores):
    """Return greedy's rows, from one float32 matrix product for all distances."""
    products = vectors @ vectors.T
    norms = products.diagonal()
    distances = np.sqrt(np.maximum(norms[:, None] + norms - 2 * products, 0))
    nearest = np.full(len(vectors), np.inf, np.float32)
    rows = []
    for _ in range(_K):
        row = np.minimum(distances, nearest).sum(axis=1).argmin()
        nearest = np.minimum(nearest, distances[row])
        rows.append(row)
    return rows


def greedy_log_det(vectors, scores):
    """Return greedy's rows by incremental Cholesky, which needs only k rows of the kernel."""
    pivots = 1 + np.einsum("ij,ij->i", vectors, vectors)
    factor = np.zeros((_K, len(vectors)), np.float32)
    scores = scores.copy()
    rows = []
    for step in range(_K):
        row = (scores + np.log(pivots)).argmax()
        residuals = vectors @ vectors[row] - factor[:step, row] @ factor[:step]
        factor[step] = residuals / np.sqrt(pivots[row])
        pivots -= factor[step] ** 2
        scores[row] = -np.inf
        rows.append(row)
    return rows


def minus_mean_distance(vectors, scores, rows):
    differences = vectors[:, None].astype(float) - vectors[rows]
    return -np.linalg.norm(differences, axis=2).min(axis=1).mean()


def relevance_plus_log_det(vectors, scores, rows):
    chosen = vectors[rows].astype(float)
    return scores[rows].sum() + np.linalg.slogdet(np.eye(len(rows)) + chosen @ chosen.T)[1]


# By objective: its greedy, its value, and the most similar strategy of pyversity.
_OBJECTIVES = {
    "facility-location": (greedy_facility_location, minus_mean_distance, "cover"),
    "linear + log-det": (greedy_log_det, relevance_plus_log_det, "dpp"),
}


def _median_milliseconds(methods, queries):
    """Return each method's CPU time for a call. They take turns, and so share any disturbance."""
    times = {name: [] for name in methods}
    for _ in range(_REPEATS):
        for name, method in methods.items():
            start = time.process_time()
            for query in queries:
                method(*query)
            times[name].append((time.process_time() - start) / len(queries))
    return {name: 1e3 * np.median(seconds) for name, seconds in times.items()}


def small_calls(objective):
    from pyversity import diversify

    greedy, value_of, strategy = _OBJECTIVES[objective]

    def ours(vectors, scores, **options):
        if "linear" in objective:
            options["weight"] = scores
        return select(vectors, objective, k=_K, **options)

    def theirs(vectors, scores):
        return diversify(vectors, scores, _K, strategy=strategy).indices

    methods = {
        "greedy in numpy": greedy,
        f"pyversity, `{strategy}`": theirs,
        "`passes=0`": lambda *query: ours(*query, passes=0).ranking,
        "with the proof": lambda *query: ours(*query).ranking,
    }
    queries = [search_results(seed) for seed in range(_QUERIES)]
    # This also compiles the kernels, before anything is timed.
    values = {
        name: np.mean([value_of(*query, method(*query)) for query in queries])
        for name, method in methods.items()
    }
    least_certified = min(ours(*query).certified for query in queries)

    milliseconds = _median_milliseconds(methods, queries)
    for name, each in milliseconds.items():
        ratio = each / milliseconds["greedy in numpy"]
        certified = f"{np.floor(1e3 * least_certified) / 1e3}" if name == "with the proof" else "–"
        yield (
            f"`{objective}`",
            name,
            f"{each:.2f}",
            f"{ratio:.1f}",
            f"{values[name]:.4f}",
            certified,
        )


TABLES = {
    "small-calls": (
        ("objective", "method", "ms", "÷ greedy's", "mean value", "least certified"),
        [partial(small_calls, objective) for objective in _OBJECTIVES],
    ),
}
