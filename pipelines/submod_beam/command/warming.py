"""`submod warm`: small made-up runs on all cores, which leave the usual kernels in the cache."""

import logging
import multiprocessing
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.blocks.kernel_cache import writable_folder
from submod_core.blocks.threads import usable_cores
from submod_core.errors import InputError, did_you_mean

from .. import progress
from ..errors import RunError

_ROWS = 12_000  # more than a reference sample or a pool holds, so that all of a large run is run
_USUAL: dict[str, Any] = {"k": 8, "passes": 2, "target": 1.0, "id": "name", "workers": 1}
_FEW = {"features": "x,y", "reference_size": 300}
_PLACES = {"features": "x,y", "metric": "haversine"}
_RUNS: dict[str, list[dict[str, Any]]] = {
    "facility-location": [
        {**_PLACES, "at_most": "group=2", "assign": True},
        {"features": "vector", "metric": "cosine", "k": "10%", "balance": "group", "nearest": 8},
        {"features": "vector", "metric": "sqeuclidean"},
        {"features": "vector", "k": "10%", "nearest": 8, "search": "approximate"},
        {"features": "x,y", "k": "10%", "nearest": 8},
        {"features": "x,y", "reference_weight": "worth", "reference_size": 300},
    ],
    "coverage": [
        {"items": "items", "at_most": "group=2"},
        {"items": "items", "k": None, "until": "90%", "cost": "worth"},
        {"items": "items", "k": None, "budget": "worth=100"},
    ],
    "covering": [{**_PLACES, "radius": 500}],
    "linear": [{"weight": "worth", "at_most": ["group=2", "side=3"]}],
    "feature-based": [{"features": "vector"}],
    "probabilistic-coverage": [{"features": "vector"}],
    "log-det": [{"features": "vector"}, {"features": "x,y", "kernel": "rbf"}],
    "saturated-coverage": [_FEW],
    "graph-cut": [_FEW],
    "relevance": [{"features": "x,y", "reference": "{}/few.parquet"}],
    "cut": [{"neighbors": "items", "id": "number"}],
}


def warm(objectives: Sequence[str]) -> Path:
    """For these objectives, or for all. Gives the cache's folder."""
    for name in objectives:
        if name not in _RUNS:
            raise InputError(f"There is no objective {name!r}. {did_you_mean(name, _RUNS)}")
    if (cache := writable_folder()) is None:
        raise RunError("No folder for compiled kernels can be written. Set NUMBA_CACHE_DIR to one.")
    runs = [(name, options) for name in objectives or _RUNS for options in _RUNS[name]]
    progress.begin("Compiling", len(runs), "runs")
    fresh = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(usable_cores(), len(runs)), fresh) as processes:
        for _ in processes.map(_run, runs):
            progress.advance(1)
    return cache


def _run(run: tuple[str, dict[str, Any]]) -> None:
    from ..driver.driver import select_files

    objective, options = run
    logging.disable()  # or each process says that it compiles
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(table := _table(), path := f"{folder}/in.parquet")
        if "reference" in options:
            options = options | {"reference": options["reference"].format(folder)}
            pq.write_table(table.slice(0, 20), options["reference"])
        select_files(path, objective, output=f"{folder}/out", **(_USUAL | options))


def _table() -> pa.Table:
    random, numbers = np.random.default_rng(0), np.arange(_ROWS)
    vectors, items = random.random((_ROWS, 32), np.float32), random.integers(0, 200, (_ROWS, 4))
    return pa.table(
        {
            "number": numbers,
            "name": numbers.astype(str),
            "x": random.uniform(-60, 60, _ROWS),
            "y": random.uniform(-60, 60, _ROWS),
            "vector": list(vectors),
            "items": list(items),
            "worth": random.uniform(1, 20, _ROWS),
            "group": (numbers % 7).astype(str),
            "side": numbers % 5,
        }
    )
