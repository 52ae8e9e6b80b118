"""Time, memory and quality beside other tools, and how they grow. For Linux.

python benchmarks/speed.py [--repeats 3] [--chart FILE.png] [SECTION ...]
"""

import argparse
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse

import baselines
import datasets
from measuring import command, medians, print_table, timed, tool

MILLION = 1_000_000
FEATURE_BASED = ("--objective", "feature-based", "--features", "x*", "-k", 100)
MEDIANS = ("--objective", "facility-location", "--metric", "sqeuclidean", "-k", 100)
PEERS = ("apricot lazy greedy", "apricot sieve", "submodlib lazy greedy", "kmedoids FasterPAM")


def flights(folder, options):
    """20,000 of the flights beside the peers, and all of them."""
    points = {}
    for name, sample in (("some", 20_000), ("all", None)):
        table = datasets.flights(sample)
        table.to_parquet(folder / f"{name}.parquet")
        points[name] = table[datasets.FLIGHT_FEATURES].to_numpy()
    np.save(folder / "some.npy", points["some"])
    problem = (*MEDIANS, "--features", ",".join(datasets.FLIGHT_FEATURES))
    runs = {
        "submod select()": tool("submod facility-location", folder / "some.npy", 100),
        "submod command": command(folder / "some.parquet", *problem),
        **{peer: tool(peer, folder / "some.npy", 100) for peer in PEERS},
        "all flights: submod command": command(folder / "all.parquet", *problem),
        "all flights, at most 10 per carrier": command(
            folder / "all.parquet", *problem, "--at-most", "carrier=10"
        ),
    }
    runs["submodlib lazy greedy"] = cache(runs["submodlib lazy greedy"])  # once, as it is slow
    found, lines, costs = medians(runs, options.repeats), [], {}
    for name, each in found.items():
        rows = points["all" if name.startswith("all") else "some"]
        costs[name] = baselines.mean_squared_distance(rows, rows[each.result["ranking"]])
        call = (
            f"{each.call:.1f} ({each.call / found['submod select()'].call:.1f}×)"
            if "seconds" in each.result
            else "–"
        )
        whole = f"{each.whole:.1f} ({each.whole / found['submod command'].whole:.1f}×)"
        certified = f"{each.result['certified']:.3f}" if "certified" in each.result else "–"
        lines.append((name, call, whole, f"{each.gigabytes:.2f}", f"{costs[name]:.3f}", certified))
    print_table(
        "Facility location, k=100",
        ("tool", "call, s", "process, s", "GB", "cost", "certified"),
        lines,
    )
    for each in found["all flights, at most 10 per carrier"].result["passes"]:
        print(f"pass with quotas: {each['seconds']:.1f} s, {each['survivors']} survivors")
    if options.chart:
        _chart(
            {
                name: (found[name].call, found[name].gigabytes, costs[name])
                for name in ("submod select()", *PEERS)
            },
            options.chart,
        )


def _chart(figures, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.4), dpi=110, layout="constrained")
    titles = ("seconds", "peak memory, GB", "mean squared distance")
    for axes, title, values in zip(
        figure.subplots(1, 3, sharey=True), titles, zip(*figures.values(), strict=True), strict=True
    ):
        bars = axes.barh(list(figures), values, color=["#d1491f"] + ["#9fb0c3"] * len(PEERS))
        axes.bar_label(bars, fmt="%.4g" if "distance" in title else "%.2g", padding=3)
        axes.set(
            title=title, xticks=[], xlim=(0, 1.25 * max(values)), ylim=(len(values) - 0.5, -0.5)
        )
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("100 of 20,000 flights; less is better")
    figure.savefig(path)


def million(folder, options):
    """A million rows in memory, beside apricot."""
    features, sets = datasets.counts(MILLION, 32), datasets.item_sets(MILLION, 100_000, 20)
    np.save(folder / "counts.npy", features)
    scipy.sparse.save_npz(folder / "sets.npz", sets, compressed=False)
    cases = {
        "feature-based": ("counts.npy", lambda rows: baselines.sqrt_features(features, rows)),
        "coverage": ("sets.npz", lambda rows: baselines.covered(sets, rows)),
    }
    lines = []
    for objective, (file, score) in cases.items():
        names = [f"{maker} {objective}" for maker in ("submod", "apricot")]
        found = medians({name: tool(name, folder / file, 100) for name in names}, options.repeats)
        for name, each in found.items():
            call = f"{each.call:.1f} ({each.call / found[names[0]].call:.1f}×)"
            lines.append(
                (name, call, f"{each.gigabytes:.2f}", f"{score(each.result['ranking']):,.3f}")
            )
    print_table("1,000,000 rows, k=100", ("tool", "call, s", "GB", "value"), lines)


def _write(path, millions, width, worst_first=False):
    blocks = (datasets.counts(MILLION, width, seed) for seed in range(millions))
    if worst_first:
        rows = np.vstack(list(blocks))
        blocks = np.array_split(rows[np.argsort(np.sqrt(rows).sum(axis=1))], millions)
    schema = pa.schema([(f"x{at}", pa.float64()) for at in range(width)])
    with (pyarrow.csv.CSVWriter if path.suffix == ".csv" else pq.ParquetWriter)(
        path, schema
    ) as writer:
        for block in blocks:
            writer.write_table(pa.Table.from_arrays(list(block.T.copy()), schema=schema))
    return path


def limits(folder, options):
    """A pass beside the bare read, and a scan beside the bare matrix product."""
    from submod_core import memory
    from submod_core.inputs.tables import Table
    from submod_core.options import make_request
    from submod_core.passes import next_threshold
    from submod_core.scan import Scan
    from submod_core.threads import in_parallel, single_threaded_blas, usable_cores

    path = _write(folder / "wide.parquet", 10, 32)
    vectors = datasets.clusters(100_000, 128)
    encoder, blocks = memory.prepare(Table(vectors), make_request("facility-location", {"k": 100}))
    problem, state = memory.survey(encoder, blocks, usable_cores())

    def scan():
        with single_threaded_blas():
            list(
                in_parallel(
                    Scan(problem, state, next_threshold(problem, state)).add, blocks, usable_cores()
                )
            )

    singles, reference = vectors.astype(np.float32), problem.facts.reference.astype(np.float32)
    products = np.zeros((2_000, len(reference)), np.float32)
    runs = {
        "pass": command(path, *FEATURE_BASED),
        "read_table": timed(lambda: pq.read_table(path)),
        "iter_batches": timed(
            lambda: sum(map(len, pq.ParquetFile(path, pre_buffer=False).iter_batches()))
        ),
        "scan": timed(scan),
        "product": timed(
            lambda: [np.matmul(part, reference.T, out=products) for part in np.split(singles, 50)]
        ),
    }
    seconds = {name: each.call for name, each in medians(runs, options.repeats).items()}
    pairs = {
        "feature-based pass through Beam, 10,000,000 × 32; `read_table`": ("pass", "read_table"),
        "the same pass; `iter_batches`": ("pass", "iter_batches"),
        "facility-location scan, 100,000 × 20,000 × 128; float32 product": ("scan", "product"),
    }
    lines = [
        (name, f"{seconds[a]:.2f}", f"{seconds[b]:.2f}", f"{seconds[a] / seconds[b]:.2f}")
        for name, (a, b) in pairs.items()
    ]
    print_table("Near the limit", ("step; bare counterpart", "step, s", "bare, s", "ratio"), lines)
    path.unlink()


def growth(folder, options):
    """From one million rows to ten, and from one core to two."""
    lines = []
    for name, ending, worst_first, problem in (
        ("feature-based, Parquet", "parquet", False, FEATURE_BASED),
        ("feature-based, one CSV", "csv", False, FEATURE_BASED),
        ("feature-based, worst first", "parquet", True, FEATURE_BASED),
        (
            "facility location, worst first, 2 passes",
            "parquet",
            True,
            (*MEDIANS, "--features", "x0,x1,x2", "--passes", 2),
        ),
    ):
        paths = {
            size: _write(folder / f"{size}.{ending}", size, 8, worst_first) for size in (1, 10)
        }
        small, large = medians(
            {size: command(path, *problem) for size, path in paths.items()}, options.repeats
        ).values()
        survivors = max(
            each["survivors"] for run in (small, large) for each in run.result["passes"]
        )
        times = f"{small.whole:.1f} → {large.whole:.1f} ({large.whole / small.whole:.1f}×)"
        memory = (
            f"{small.gigabytes:.2f} → {large.gigabytes:.2f} "
            f"({large.gigabytes / small.gigabytes:.2f}×)"
        )
        lines.append((name, times, memory, survivors))
    print_table(
        "From 1,000,000 to 10,000,000 rows", ("input", "process, s", "GB", "most survivors"), lines
    )
    lines = []
    for name, words in (
        ("feature-based", FEATURE_BASED),
        ("facility location, 1 pass", (*problem, "--passes", 1)),
    ):
        one, two = medians(
            {n: command(paths[10], *words, cores=n) for n in (1, 2)}, options.repeats
        ).values()
        lines.append(
            (
                name,
                *(
                    f"{a:.1f} → {b:.1f} ({a / b:.2f}×)"
                    for a, b in ((one.call, two.call), (one.whole, two.whole))
                ),
            )
        )
    print_table(
        "From one core to two, 10,000,000 rows", ("objective", "first pass, s", "process, s"), lines
    )


def large_k(folder, _):
    """One run each, as these are long."""
    np.save(
        folder / "facility-location.npy", datasets.flights()[datasets.FLIGHT_FEATURES].to_numpy()
    )
    np.save(folder / "feature-based.npy", datasets.counts(MILLION, 32))
    np.save(folder / "log-det.npy", datasets.clusters(MILLION, 16))
    np.save(folder / "linear.npy", np.random.default_rng(0).random(MILLION))
    scipy.sparse.save_npz(
        folder / "coverage.npz", datasets.item_sets(MILLION, MILLION, 20), compressed=False
    )

    def line(objective):
        path = next(folder.glob(f"{objective}.np?"))
        runs = (tool(f"submod {objective}", path, k)() for k in (100, 1_000, 10_000))
        return objective, *(
            f"{each.call:.1f} s, {each.gigabytes:.2f} GB, {each.result['certified']:.3f}"
            for each in runs
        )

    objectives = ("linear", "feature-based", "coverage", "log-det", "facility-location")
    print_table(
        "Large k: time, memory, certified",
        ("objective", "k=100", "k=1,000", "k=10,000"),
        map(line, objectives),
    )


SECTIONS = {
    "flights": flights,
    "million": million,
    "limits": limits,
    "growth": growth,
    "large-k": large_k,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--chart", type=Path)
    arguments = parser.parse_args()
    for section in arguments.sections or SECTIONS:
        with tempfile.TemporaryDirectory() as scratch:
            SECTIONS[section](Path(scratch), arguments)
