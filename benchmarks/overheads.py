"""What a first run costs, and what the proof costs beside a bare greedy."""

from functools import partial
from statistics import median

import numpy as np

import bare_greedy
import baselines
import datasets
from measuring import ROOT, certified, run_once, scratch, submod, timed
from submod_core import select

_DEMO = "--objective", "facility-location", "--metric", "haversine", "-k", 25, "--id", "iata"
_DEMO += "--features", "latitude,longitude", "--at-most", "state=1"
_ROWS = 10**6
# By objective: its input, its greedy and its score.
JOBS = {
    "linear": (lambda: np.random.default_rng(0).random(_ROWS), bare_greedy.linear, baselines.total),
    "feature-based": (
        partial(datasets.counts, _ROWS, 32),
        bare_greedy.feature_based,
        baselines.sqrt_features,
    ),
    "coverage": (
        partial(datasets.item_sets, _ROWS, _ROWS, 20),
        bare_greedy.coverage,
        baselines.covered,
    ),
    "log-det": (partial(datasets.clusters, _ROWS, 16), bare_greedy.log_det, baselines.log_det_of),
}


def demo(is_first):
    with scratch() as folder:
        words = "select", ROOT / "examples/airports.csv", *_DEMO, "--output", f"{folder}/out"
        return submod(*words, **{"NUMBA_CACHE_DIR": f"{folder}/kernels"} if is_first else {})


def first_run():
    runs = {
        '`python -c "import apache_beam"`': partial(run_once, ["-c", "import apache_beam"]),
        "the demo": partial(demo, False),
        "the demo, with no kernel compiled": partial(demo, True),
    }
    seconds = {name: median(run().seconds for _ in range(3)) for name, run in runs.items()}
    for name, each in seconds.items():
        yield name, f"{each:.1f}", f"{each / seconds['the demo']:.1f}"


def beside_greedy(objective):
    make, greedy, score = JOBS[objective]
    greedy((data := make())[:100], 5)
    select(data[:100_000], objective, k=100)  # both are now compiled
    for k in (100, 1_000, 10_000):
        (result, ours), (rows, bare) = timed(select, data, objective, k=k), timed(greedy, data, k)
        lead = f"{score(data, result.ranking) / score(data, rows):.4f}"
        times = f"{ours:.1f}", f"{ours / bare:.1f}"
        yield f"`{objective}`", f"{k:,}", *times, lead, certified(result.to_dict())


TABLES = {
    "first-run": (("process", "seconds", "÷ the demo"), [first_run]),
    "greedy": (
        ("objective", "k", "seconds", "÷ greedy's", "value ÷ greedy's", "certified"),
        [partial(beside_greedy, objective) for objective in JOBS],
    ),
}
