"""Whole commands as the table grows tenfold, and the sparse solver in one part and in several."""

from functools import partial

import numpy as np

import datasets
from measuring import as_parquet, certified, on_file, run_once, scratch, submod

_BATCH = 250_000  # rows
_PLACING = "--objective", "facility-location", "--metric", "sqeuclidean"


def seeded(make, width):
    return lambda rows: (make(_BATCH, width, seed) for seed in range(rows // _BATCH))


def blends(rows):
    return datasets.blends(datasets.lines(), rows, 768)


# By name: its batches, the smaller number of rows, and its options.
JOBS = {
    "`feature-based`, k=100, 32 columns": (
        seeded(datasets.counts, 32),
        10**6,
        ("--objective", "feature-based", "-k", 100),
    ),
    "facility location, k=100, 3 columns": (
        seeded(datasets.clusters, 3),
        10**6,
        (*_PLACING, "-k", 100),
    ),
    "facility location, 10%, 4 columns": (
        seeded(datasets.clusters, 4),
        500_000,
        (*_PLACING, "-k", "10%"),
    ),
    "facility location, 10%, 768 columns": (
        blends,
        200_000,
        (*_PLACING, "-k", "10%", "--search", "approximate"),
    ),
}


def grown(name, times):
    make, rows, words = JOBS[name]
    with scratch() as folder:
        path = as_parquet(f"{folder}/in.parquet", ({"x": it} for it in make(rows * times)))
        run = submod("select", path, "--features", "x", *words, "--output", f"{folder}/out")
        check = run_once(["-m", "submod_beam", "verify", f"{folder}/out"])
    recall = (run.result["graph"] or {}).get("recall")
    standing = certified(run.result), f"{recall:.2f}" if recall else "–"
    yield name, f"{rows * times:,}", *run.cells, *standing, *check.cells


def in_parts(title, *limit):
    table = {"x": datasets.images(), "label": datasets.fashion_labels()}
    table["tokens"] = np.ceil(np.random.default_rng(0).lognormal(4, 0.8, 60_000))
    for more in ((), ("--part-rows", 60_000 // 16)):
        run = on_file([table], "select", "--features", "x", *_PLACING, *limit, *more)
        sizes, cost = (run.result["parts"], len(run.result["passes"])), run.result["cost"]
        yield title, *sizes, f"{cost:.4f}", certified(run.result), run.cells[0]


TABLES = {
    "growth": (
        ("job", "rows", "seconds", "GB", "certified", "recall", "verify: seconds", "verify: GB"),
        [partial(grown, name, times) for name in JOBS for times in (1, 10)],
    ),
    "parts": (
        ("of 60,000 images", "parts", "passes", "cost", "certified", "seconds"),
        [
            partial(in_parts, "10%, balanced by label", "-k", "10%", "--balance", "label"),
            partial(in_parts, "a tenth of the tokens", "--budget", "tokens=450000"),
        ],
    ),
}
