"""A few exemplars, or a large share, of many vectors, beside k-means, k-medoids and greedy."""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

import datasets
from measuring import certified, timed, tool
from submod_core import select, verify

_SAMPLE = 100_000  # rows, past which a cost is estimated
_HEADER = "input", "tool", "seconds", "GB", "cost", "certified"
_K_MEANS = "faiss k-means", "superkmeans"


def true_cost(points, rows):
    """The mean squared distance to the nearest of these rows, with no code of the product."""
    others = np.setdiff1d(np.arange(len(points)), rows)
    draws = np.random.default_rng(0).random(len(points))  # the same for every tool
    sample, centres = others[draws[others] < _SAMPLE / len(points)], points[rows]
    halves, costs = (centres**2).sum(axis=1) / 2, []
    for part in np.array_split(points[sample], len(sample) // 256 + 1):
        products = part @ centres.T
        products -= halves
        costs.append(((part - centres[products.argmax(axis=1)]) ** 2).sum(axis=1, dtype=float))
    return len(others) / len(points) * np.concatenate(costs).mean()


def compared(title, make, k, names):
    points = make()
    for name in ("submod", *names):
        run = tool(name, points, k)
        cost = f"{true_cost(points, run.result['ranking']):#.4g}" if run.result else "not done"
        yield title, name, *run.cells, cost, certified(run.result)


def some_flights():
    return datasets.flights(20_000)[datasets.FLIGHT_FEATURES].to_numpy()


def narrow(rows, metric):
    """Time a run and its check, beside one assignment of all rows by scipy's k-d tree."""
    points = datasets.clusters(rows, 3)
    options = {"k": 100, "metric": metric}
    select(points[:100_000], "facility-location", passes=1, **options)  # compiles
    result, seconds = timed(select, points, "facility-location", **options)
    report, checking = timed(verify, points, result)
    assert not report.unconfirmed
    _, assigning = timed(KDTree(points[result.selected]).query, points)
    times = f"{seconds:.1f}", f"{assigning:.2f}", f"{seconds / assigning:.0f}×", f"{checking:.1f}"
    yield f"{rows:,} × 3, {metric}", certified(result.to_dict()), *times


_FEW = "submod, `passes=0`", *_K_MEANS, "OneBatchPAM"
_MANY = "faiss graph and greedy", *_K_MEANS
TABLES = {
    "exemplars": (
        _HEADER,
        [
            partial(compared, "100 of 60,000 images", datasets.images, 100, _FEW),
            partial(compared, "600 of 60,000 images", datasets.images, 600, _FEW),
            partial(compared, "100 of 20,000 flights", some_flights, 100, ("apricot", "FasterPAM")),
        ],
    ),
    "narrow": (
        ("100 of", "certified", "seconds", "one assignment", "ratio", "verify: seconds"),
        [partial(narrow, 5_000_000, metric) for metric in ("sqeuclidean", "euclidean")],
    ),
    "shares": (
        _HEADER,
        [
            partial(compared, "10% of 60,000 images", datasets.images, 6_000, _MANY),
            partial(compared, "10% of 630,441 lines", datasets.lines, 63_044, _MANY),
        ],
    ),
}
