"""k-center on published instances, and beside farthest-first on large tables."""

from functools import partial

import numpy as np

import datasets
from measuring import certified, timed
from submod_core import select, verify

OPTIMA = {"pmed1": 127, "pmed2": 98, "pmed3": 93, "pmed4": 74, "pmed5": 48}
INPUTS = {
    "1,000,000 addresses": partial(datasets.addresses, 10**6),
    "60,000 images": datasets.images,
}


def farthest_first(points, k):
    norms, served, at = np.square(points).sum(axis=1), np.full(len(points), np.inf), 0
    for _ in range(k):
        np.minimum(served, norms - points @ (2 * points[at]) + norms[at], out=served)
        at = served.argmax()
    return float(served.max() ** 0.5)


def solved(table, **options):
    result, seconds = timed(select, table, "k-center", **options)
    assert not verify(table, result).unconfirmed
    bound = f"{result.cost_lower_bound:.4g}", certified(result.to_dict())
    return result.cost, (f"{result.cost:.4g}", *bound, f"{seconds:.1f}")


def published():
    for name, optimum in OPTIMA.items():
        matrix, k = datasets.p_median(name)
        yield f"{name}, k={k}", optimum, *solved(matrix, k=k, metric="precomputed")[1]


def large(name, k):
    points = INPUTS[name]()
    select(points[:2_000], "k-center", k=10)  # compiles
    (cost, cells), (other, seconds) = solved(points, k=k), timed(farthest_first, points, k)
    yield f"{k:,} of {name}", *cells, f"{other:.4g}", f"{seconds:.1f}", f"{1 - cost / other:.1%}"


_OURS = "cost", "bound", "certified", "seconds"
TABLES = {
    "k-center-optima": (("input", "optimum", *_OURS), [published]),
    "k-center": (
        ("input", *_OURS, "farthest-first", "its seconds", "better by"),
        [partial(large, name, k) for name in INPUTS for k in (100, 1_000)],
    ),
}
