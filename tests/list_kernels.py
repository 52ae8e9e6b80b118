"""Writes submod_core's list of usual kernels, from small made-up runs: `make kernel-list`."""

import json
import multiprocessing
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
from numba.core.dispatcher import Dispatcher

from submod_beam import dedup_files, select_files
from submod_core.base.kernels.usual_kernels import LIST, describe_type

ROWS = 12_000  # more than a reference sample or a pool holds, so that all of a large run is run
BOXED_ROWS = 60_000  # enough for a scan to sort narrow rows into boxes
USUAL = {"k": 8, "passes": 2, "target": 0.99, "id": "name", "workers": 1}
_FEW = {"features": "x,y", "reference_size": 300}
_PLACES = {"features": "x,y", "metric": "haversine"}
_VECTORS = {"features": "vector"}
_SHARE = {"k": "10%", "nearest": 8}
# The variants that `likely_runs` names come first. The others are for `submod warm` alone.
RUNS = [
    ("facility-location/small", {**_PLACES, "at_most": "group=2", "rows": 1_500}),
    ("facility-location/narrow", {**_PLACES, "at_most": "group=2"}),
    ("facility-location/wide", {**_VECTORS, "metric": "sqeuclidean"}),
    ("facility-location/narrow-graph", {"features": "x,y", **_SHARE}),
    ("facility-location/wide-graph", {**_VECTORS, **_SHARE, "metric": "cosine"}),
    ("facility-location/more", {**_PLACES, "assign": True}),
    ("facility-location/more", {"features": "x,y", **_SHARE, "part_rows": 7_000}),
    ("facility-location/more", {**_VECTORS, "metric": "cosine", "byte_products": False}),
    ("facility-location/more", {**_VECTORS, **_SHARE, "balance": "group", "search": "approximate"}),
    ("facility-location/more", {**_FEW, "reference_weight": "worth", "standardize": True}),
    ("coverage/plain", {"items": "items", "at_most": "group=2"}),
    ("coverage/until", {"items": "items", "k": None, "until": "90%", "cost": "worth", "rows": 300}),
    ("coverage/more", {"items": "items", "k": None, "budget": "worth=100", "rows": 300}),
    ("coverage/more", {"items": "many items", "k": 1_000}),
    ("covering/plain", {**_PLACES, "radius": 500}),
    ("covering/more", {**_PLACES, "radius": 100, "k": None, "until": "100%"}),
    ("covering/until", {**_PLACES, "radius": 500, "k": None, "until": "90%", "rows": 300}),
    ("coverage/more", {"items": "items", "cover_times": 2, "k": None, "until": "90%", "rows": 900}),
    ("covering/more", {**_PLACES, "radius": 500, "cover_times": 2, "rows": 900}),
    ("k-center/plain", {**_PLACES, "at_most": "group=2"}),
    ("k-center/more", {**_VECTORS, "outliers": 5}),
    ("linear/plain", {"weight": "worth", "at_most": ["group=2", "side=3"]}),
    ("linear/more", {"weight": "worth", "k": 200, "degree": "group,number=40"}),
    ("coverage/more", {"items": "many items", "k": 200, "at_most": ["group=30", "side=50"]}),
    ("feature-based/more", {**_VECTORS, "k": 200, "refine": False}),
    ("feature-based/plain", _VECTORS),
    ("probabilistic-coverage/plain", _VECTORS),
    ("log-det/plain", _VECTORS),
    ("log-det/more", {"features": "x,y", "kernel": "rbf"}),
    ("saturated-coverage/plain", _FEW),
    ("graph-cut/plain", _FEW),
    ("relevance/plain", {"features": "x,y", "reference": "few.parquet"}),
    ("dedup/plain", {**_VECTORS, "similarity": 0.9}),
    ("dedup/more", {**_VECTORS, "keep": "90%", "search": "approximate", "within": "side"}),
    ("dedup/more", {**_PLACES, "radius": 50}),
    ("cut/plain", {"neighbors": "items", "id": "number"}),
    ("facility-location/more", {**_FEW, "rows": BOXED_ROWS}),
    ("k-center/more", {"features": "x,y", "rows": BOXED_ROWS}),
    ("dedup/more", {"text": "name", "shingles": 5, "similarity": 0.8, "search": "approximate"}),
]
_FROM_CSV = "linear/csv", {"weight": "worth"}


def kernels_called(run):
    """Those that Python calls in it, in order. The process must not have called any before."""
    called, compile_for = [], Dispatcher._compile_for_args

    def noting(dispatcher, *arguments):
        function = dispatcher.py_func
        types = [describe_type(dispatcher.typeof_pyval(each)) for each in arguments]
        called.append(json.dumps([f"{function.__module__}:{function.__name__}", types]))
        return compile_for(dispatcher, *arguments)

    with patch.object(Dispatcher, "_compile_for_args", noting):
        run()
    return list(dict.fromkeys(called))


def _of_run(run):
    (objective, variant), options = run[0].split("/"), USUAL | run[1]
    with tempfile.TemporaryDirectory() as folder:
        rows = options.pop("rows", ROWS)
        table = _table(max(rows, ROWS)).slice(0, rows)
        path = Path(folder, "in.csv" if variant == "csv" else "in.parquet")
        if variant == "csv":
            pyarrow.csv.write_csv(table.select(["name", "worth"]), path)
        else:
            pq.write_table(table, path)
        if "reference" in options:
            options["reference"] = Path(folder, options["reference"])
            pq.write_table(table.slice(0, 20), options["reference"])
        if not options.pop("byte_products", True):
            patch("submod_core.data.neighbours.tiles.has_byte_products", bool).start()
        output = f"{folder}/out"
        if objective == "dedup":
            return kernels_called(lambda: dedup_files(path, output=output, workers=1, **run[1]))
        return kernels_called(lambda: select_files(path, objective, output=output, **options))


def _table(rows):
    random, numbers = np.random.default_rng(0), np.arange(rows)
    return pa.table(
        {
            "number": numbers,
            "name": [f"row {number}" for number in numbers],
            "x": random.uniform(-60, 60, rows),
            "y": random.uniform(-60, 60, rows),
            "vector": list(random.random((rows, 32), np.float32)),
            "items": list(random.integers(0, 200, (rows, 4))),
            "many items": list(random.integers(0, 60_000, (rows, 24))),
            "worth": random.uniform(1, 20, rows),
            "group": (numbers % 7).astype(str),
            "side": numbers % 5,
        }
    )


if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(maxtasksperchild=1) as pool:
        of_csv, *found = pool.map(_of_run, [_FROM_CSV, *RUNS], 1)
    names = ["csv", *(name for name, _ in RUNS)]
    found.insert(0, [each for each in of_csv if each.startswith('["submod_beam.reading')])
    runs, places = {}, {}
    for name, called in zip(names, found, strict=True):
        for place, each in enumerate(called):
            runs.setdefault(each, {})[name] = None
            places.setdefault(each, -1 if name == "csv" else place / len(called))
    lines = (
        json.dumps([*json.loads(each), list(runs[each])]) for each in sorted(runs, key=places.get)
    )
    LIST.write_text("\n".join(lines) + "\n", "utf-8")
