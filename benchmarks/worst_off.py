"""k-center on published instances, and beside farthest-first on large tables.

python benchmarks/worst_off.py [--data DIR] [--share SHARE] [NAME ...]

DIR holds pmed1.txt to pmed5.txt of the OR-Library.
"""

import argparse
import time
from pathlib import Path

import numpy as np

import datasets
from measuring import print_table
from submod_core import select, verify

OPTIMA = {"pmed1": 127, "pmed2": 98, "pmed3": 93, "pmed4": 74, "pmed5": 48}
TABLES = {
    "addresses": lambda share: datasets.addresses(int(share * 1_000_000)),
    "uniform": lambda share: np.random.default_rng(0).random((int(share * 1_000_000), 2)),
    "images": lambda share: datasets.fashion_mnist(int(share * 60_000), 128),
}
_HEADER = (
    "input",
    "cost",
    "the other's",
    "better by",
    "certified",
    "passes",
    "seconds",
    "its seconds",
)


def farthest_first(points, k):
    norms, served, at = np.square(points).sum(axis=1), np.full(len(points), np.inf), 0
    for _ in range(k):
        np.minimum(served, norms - 2 * points @ points[at] + norms[at], out=served)
        at = served.argmax()
    return float(served.max() ** 0.5)


def timed(job, *given, **options):
    began = time.perf_counter()
    return job(*given, **options), time.perf_counter() - began


def line(name, table, other, other_seconds, **options):
    result, seconds = timed(select, table, "k-center", **options)
    assert not verify(table, result).unconfirmed
    costs = f"{result.cost:.5g}", f"{other:.5g}", f"{1 - result.cost / other:.1%}"
    took = f"{seconds:.1f}", f"{other_seconds:.1f}" if other_seconds else "–"
    return name, *costs, f"{result.certified:.3f}", len(result.passes), *took


def lines(given):
    for name, optimum in OPTIMA.items() if given.data else ():
        matrix, k = datasets.p_median(given.data / f"{name}.txt")
        yield line(f"{name}, k={k}", matrix, optimum, None, k=k, metric="precomputed")
    for name in given.names or TABLES:
        for k in (100, 1_000) if name in TABLES else ():
            points = TABLES[name](given.share)
            title = f"{name}, {len(points):,} × {points.shape[1]}, k={k:,}"
            yield line(title, points, *timed(farthest_first, points, k), k=k)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--share", type=float, default=1.0, help="of each table's rows")
    parser.add_argument("names", nargs="*")
    print_table(
        "k-center beside the optimum or farthest-first", _HEADER, lines(parser.parse_args())
    )
