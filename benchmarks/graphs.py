"""Building neighbour graphs of text embeddings: against other tools, and as the table grows.

    python benchmarks/graphs.py [--folder DIR] [SECTION ...]

The text is Debian's dict-gcide. The inputs are kept in DIR, which needs 50 GB while it runs.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import datasets
from graph_peers import PEERS, TIME_LIMIT
from measuring import print_table, run_once
from submod_core.api import memory
from submod_core.api.plain_loop import InMemory
from submod_core.inputs.tables import Table
from submod_core.kernels.threads import single_threaded_blas, usable_cores
from submod_core.problem.parsing import make_request

HERE = Path(__file__).parent
FLAGS = ("--objective", "facility-location", "--features", "embedding", "--metric", "cosine")
_LEAST_COSINE, _SAMPLE = 0.9, 20_000


def lines_in(folder):
    if not (path := folder / "lines.npy").exists():
        np.save(path, datasets.dictionary_lines())
    return np.load(path)


def as_parquet(path, batches):
    if not path.exists():
        tables = (
            pa.table({"embedding": pa.FixedSizeListArray.from_arrays(it.reshape(-1), it.shape[1])})
            for it in batches
        )
        with pq.ParquetWriter(path, (first := next(tables)).schema, use_dictionary=False) as writer:
            writer.write_table(first)
            for table in tables:
                writer.write_table(table)
    return path


def bare_seconds(points):
    """Of one float32 product of all rows with all rows, scaled from that of 8,000 with all."""
    products = np.ones((1_000, len(points)), np.float32)
    began = time.perf_counter()
    for start in range(0, 8_000, 1_000):
        np.matmul(points[start : start + 1_000], points.T, out=products)
    return (time.perf_counter() - began) * len(points) / 8_000


def a_tenth(path, *more):
    """The whole command: its seconds, its memory, its result, and the counts of its graph."""
    with tempfile.TemporaryDirectory(dir=path.parent) as output:
        counts = Path(output, "counts.json")
        words = "select", path, *FLAGS, "-k", "10%", "--output", output, *more
        seconds, gigabytes, _ = run_once([HERE / "counted.py", counts, *words], None)
        result = json.loads(Path(output, "result.json").read_text())
        return seconds, gigabytes, result, json.loads(counts.read_text())


def warm(folder, batch):
    path = as_parquet(folder / f"warm-{batch.dtype}.parquet", [batch])
    a_tenth(path, "--search", "approximate")


def nearest(folder):
    points = lines_in(folder)
    warm(folder, points[:25_000])
    path = as_parquet(folder / "lines.parquet", np.array_split(points, 20))
    bare = bare_seconds(points)
    seconds, _, result, counts = a_tenth(path)
    bare, graph = (bare + bare_seconds(points)) / 2, result["graph"]

    def line(name, seconds, recall):
        return name, f"{seconds:.0f}", f"{seconds / bare:.3f}", f"{recall:.3f}"

    def lines():
        yield line("submod, the whole command", seconds, graph["recall"])
        yield line("of that, from the input to the graph", counts["seconds"], graph["recall"])
        for name in PEERS:
            words = name, folder / "lines.npy", graph["nearest"], graph["recall"]
            if printed := run_once([HERE / "graph_peers.py", *words], None)[2]:
                peer = json.loads(printed.splitlines()[-1])
                yield line(f"{name} (index {peer['index']:.0f} s)", peer["seconds"], peer["recall"])
            else:
                yield name, f"no index in {TIME_LIMIT}", "–", "–"

    title = f"10% of {len(points):,} lines; a bare product takes {bare:.0f} s"
    print_table(title, ("tool", "seconds", "÷ bare product", "recall"), lines())


def growth(folder):
    points = lines_in(folder)
    warm(folder, next(datasets.blends(points, 25_000, 768)))

    def lines():
        for rows in (200_000, 2_000_000):
            path = as_parquet(folder / f"blends-{rows}.parquet", datasets.blends(points, rows, 768))
            seconds, gigabytes, result, counts = a_tenth(path)
            yield (
                *(f"{rows:,}", f"{seconds:.0f}", f"{counts['seconds']:.0f}", f"{gigabytes:.1f}"),
                f"{result['graph']['recall']:.3f}",
                *(f"{counts[name] / rows:,.0f}" for name in ("products", "bytes")),
            )

    header = (
        "rows",
        "seconds",
        "of that, the graph",
        "GB",
        "recall",
        "products a row",
        "bytes a row",
    )
    print_table("10% of blends of two lines, 768 columns of float16", header, lines())


def within_radius(points, search):
    """The seconds, and the graph."""
    began, options = (
        time.perf_counter(),
        {"k": 1, "nearest": 2, "metric": "cosine", "search": search},
    )
    encoder, blocks, _ = memory.prepare(Table(points), make_request("facility-location", options))
    with single_threaded_blas():
        (steps := InMemory(encoder, blocks, usable_cores())).stage(1 - _LEAST_COSINE)
    return time.perf_counter() - began, steps.problem.graph


def pairs_in(graph):
    """Each as one number."""
    pairs = []
    keys = np.concatenate([graph.keys(shard) for shard in graph.shards])
    for rows in map(graph.within_radius, graph.shards):
        counts = rows["size"].astype(np.int64) * rows["other_size"]
        entry = np.repeat(np.arange(len(rows)), counts)
        place = np.arange(counts.sum()) - (np.cumsum(counts) - counts)[entry]
        own, other = np.divmod(place, rows["other_size"][entry])
        pairs.append(keys[rows.keys[entry] + own] * len(keys) + keys[rows["other"][entry] + other])
    return np.concatenate(pairs)


def brute_force(points, rows):
    """The pairs of these rows with others, by all products, and then in float64."""
    pairs = []
    for some in np.array_split(rows, len(rows) // 250):
        own, others = np.nonzero(points[some] @ points.T >= _LEAST_COSINE - 1e-3)
        a, b = (np.float64(points[each]) for each in (some[own], others))
        cosines = (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
        is_pair = (cosines >= _LEAST_COSINE) & (some[own] != others)
        pairs.append((some[own] * len(points) + others)[is_pair])
    return np.concatenate(pairs)


def radius(folder):
    everything, random = lines_in(folder), np.random.default_rng(0)
    for search in ("exact", "approximate"):
        within_radius(everything[:60_000], search)

    def lines():
        for points, search in ((everything[:100_000], "exact"), (everything, "approximate")):
            count = len(points)
            rows = np.arange(count) if search == "exact" else random.choice(count, _SAMPLE, False)
            (seconds, graph), bare = within_radius(points, search), bare_seconds(points)
            pairs, recall = pairs_in(graph), graph.facts().recall
            pairs = pairs[np.isin(pairs // count, rows) & (pairs // count != pairs % count)]
            true = brute_force(points, rows)
            missed, false = np.setdiff1d(true, pairs), np.setdiff1d(pairs, true)
            yield (
                *(f"{count:,}, {search}", f"{seconds:.1f}", f"{seconds / bare:.3f}"),
                *(f"{len(each):,}" for each in (rows, true, missed, false)),
                "–" if recall is None else f"{recall:.4f}",
            )
        for noise, name in ((0, "equal"), (1e-3, "nearly equal")):
            clump = everything[0] + noise * random.standard_normal((10**6, 256), np.float32)
            points = np.concatenate([everything[:100_000], clump])
            for search in ("exact", "approximate"):
                seconds = within_radius(points, search)[0]
                yield f"100,000 and 1,000,000 {name}, {search}", f"{seconds:.1f}", *["–"] * 6

    header = (
        "lines",
        "seconds",
        "÷ bare product",
        "rows checked",
        "their pairs",
        "missed",
        "false",
        "its own recall",
    )
    print_table(f"All rows within a cosine of {_LEAST_COSINE}, in memory", header, lines())


SECTIONS = {each.__name__: each for each in (nearest, growth, radius)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--folder", type=Path)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for section in arguments.sections or SECTIONS:
            SECTIONS[section](arguments.folder or Path(scratch))
