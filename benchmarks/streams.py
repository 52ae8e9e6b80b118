"""One pass with `partial_fit`, beside a run of many passes and apricot's sieve.

`python streams.py TOOL OBJECTIVE FILE ROUNDS` runs one tool in a process of its own.
"""

import gzip
import json
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np

from datasets import FASHION_MNIST, fashion_labels
from measuring import run_once, scratch

K = 200
WIDTH = 256
BATCH_ROWS = 1_000
OPTIONS = {"feature-based": {}, "facility-location": {"metric": "sqeuclidean"}}


def small_images():
    """Return Fashion-MNIST's 60,000 images, padded to 32 × 32 pixels and averaged to 16 × 16."""
    with gzip.open(FASHION_MNIST / "train-images-idx3-ubyte.gz") as file:
        pixels = np.frombuffer(file.read(), np.uint8, offset=16).reshape(-1, 28, 28)
    padded = np.pad(pixels, ((0, 0), (2, 2), (2, 2)))
    return padded.reshape(-1, 16, 2, 16, 2).mean(axis=(2, 4)).reshape(-1, WIDTH) / 255


def batches(path, rounds):
    """Yield a file's rows in batches. After the first round, each entry is scaled at random."""
    random = np.random.default_rng(0)
    for number in range(rounds):
        with Path(path).open("rb") as file:
            while len(batch := np.fromfile(file, count=BATCH_ROWS * WIDTH).reshape(-1, WIDTH)):
                yield batch * random.uniform(0.9, 1.1, batch.shape) if number else batch


def make_selector(tool, objective):
    if tool != "apricot":
        from submod_core import Selector

        return Selector(K, objective, **OPTIONS[objective])

    import apricot

    if objective == "feature-based":
        return apricot.FeatureBasedSelection(K, concave_func="sqrt", random_state=0)
    return apricot.FacilityLocationSelection(K, metric="euclidean", random_state=0)  # squared


def run_tool(tool, objective, path, rounds):
    """Print a tool's ranking and its time, which leaves out imports and compiling."""
    make_selector(tool, objective).partial_fit(next(batches(path, 1)))
    selector = make_selector(tool, objective)
    began = time.perf_counter()
    if tool == "fit":
        selector.fit(np.fromfile(path).reshape(-1, WIDTH))
    else:
        for batch in batches(path, int(rounds)):
            selector.partial_fit(batch)
    ranking = [int(row) for row in selector.ranking]
    print(json.dumps({"ranking": ranking, "seconds": time.perf_counter() - began}))


def measure(tool, objective, points, rounds=1):
    """Return a tool's ranking, its seconds and its peak memory in GB."""
    with scratch() as folder:
        points.tofile(path := Path(folder, "points"))
        run = run_once([__file__, tool, objective, path, rounds])
    printed = json.loads(run.result.splitlines()[-1])
    return printed["ranking"], printed["seconds"], run.gigabytes


def quality(objective, points, ranking):
    """Return the value of a selection on all rows, or one over its cost, so that more is better."""
    chosen = points[ranking]
    if objective == "feature-based":
        return np.sqrt(chosen.sum(axis=0)).sum()
    squared = (points**2).sum(axis=1)[:, None] - 2 * points @ chosen.T + (chosen**2).sum(axis=1)
    return 1 / squared.min(axis=1).mean()


def compare(objective):
    points = small_images()
    by_class = points[np.argsort(fashion_labels(), kind="stable")]
    measure("partial_fit", objective, points[:20_000])  # compiles the kernels of a long stream
    cases = [
        ("`fit`, many passes", "fit", points),
        ("`partial_fit`", "partial_fit", points),
        ("apricot's sieve", "apricot", points),
        ("`partial_fit`, sorted by class", "partial_fit", by_class),
        ("apricot's sieve, sorted by class", "apricot", by_class),
    ]
    best = None
    for label, tool, rows in cases:
        ranking, seconds, gigabytes = measure(tool, objective, rows)
        reached = quality(objective, rows, ranking)
        best = best or reached
        yield f"`{objective}`", label, f"{reached / best:.3f}", f"{seconds:.1f}", f"{gigabytes:.2f}"

    _, seconds, gigabytes = measure("partial_fit", objective, points, rounds=10)
    label = "`partial_fit`, ten times the rows"
    yield f"`{objective}`", label, "–", f"{seconds:.1f}", f"{gigabytes:.2f}"


TABLES = {
    "streams": (
        ("objective", "method", "value ÷ that of `fit`", "seconds", "GB"),
        [partial(compare, objective) for objective in OPTIONS],
    )
}

if __name__ == "__main__":
    run_tool(*sys.argv[1:])
