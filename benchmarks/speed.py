"""Time, memory and quality beside other tools, and how they grow. For Linux.

python benchmarks/speed.py [--repeats 3] [--chart FILE.png] [SECTION ...]
"""

import argparse
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

import bare_greedy
import baselines
import datasets
from measuring import command, medians, print_table, python, timed, tool

MILLION = 1_000_000
FEATURE_BASED = ("--objective", "feature-based", "--features", "x*", "-k", 100)
MEDIANS = ("--objective", "facility-location", "--metric", "sqeuclidean", "-k", 100)
DEMO = ("--objective", "facility-location", "--metric", "haversine", "-k", 25, "--id", "iata")
DEMO += ("--features", "latitude,longitude", "--at-most", "state=1")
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


def whole_table(folder, options):
    """All flights, proven on a sample and on every row."""
    datasets.flights().to_parquet(path := folder / "all.parquet")
    problem = (path, *MEDIANS, "--features", ",".join(datasets.FLIGHT_FEATURES))
    runs = {
        "default": command(*problem),
        "`--reference-size all`": command(*problem, "--reference-size", "all"),
    }
    found = medians(runs, options.repeats)
    lines = (
        (
            *(name, f"{each.whole:.1f} ({each.whole / found['default'].whole:.1f}×)"),
            *(f"{each.gigabytes:.2f}", f"{each.result['cost_all_rows']:.3f}"),
            *(f"{each.result['certified']:.4f}", each.result["proof_about"]),
        )
        for name, each in found.items()
    )
    print_table("The whole table", ("run", "process, s", "GB", "cost", "certified", "on"), lines)


def first_run(folder, options):
    """The README's demo, with and without compiled kernels."""
    airports = Path(__file__).parent.parent / "examples/airports.csv"
    demo = command(airports, *DEMO)

    def from_nothing():
        with tempfile.TemporaryDirectory() as cache, patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            return demo()

    demo()  # compiles
    runs = {
        '`python -c "import apache_beam"`': python("-c", "import apache_beam"),
        "the demo": demo,
        "the demo, with an empty cache": from_nothing,
    }
    seconds = [each.whole for each in medians(runs, options.repeats).values()]
    ratios = ["–", *(f"{b / a:.2f}" for a, b in pairwise(seconds))]
    lines = zip(runs, (f"{each:.2f}" for each in seconds), ratios, strict=True)
    print_table("Small jobs", ("process", "seconds", "÷ the line above"), lines)


def _chart(figures, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.4), dpi=110, layout="constrained")
    titles = {"seconds": "%.1f", "peak memory, GB": "%.2f", "mean squared distance": "%.3f"}
    for axes, title, values in zip(
        figure.subplots(1, 3, sharey=True), titles, zip(*figures.values(), strict=True), strict=True
    ):
        bars = axes.barh(list(figures), values, color=["#d1491f"] + ["#9fb0c3"] * len(PEERS))
        axes.bar_label(bars, fmt=titles[title], padding=3)
        axes.set(
            title=title, xticks=[], xlim=(0, 1.25 * max(values)), ylim=(len(values) - 0.5, -0.5)
        )
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.suptitle("100 of 20,000 flights; less is better")
    figure.savefig(path)


def _saved(stem, data):
    if scipy.sparse.issparse(data):
        scipy.sparse.save_npz(stem.with_suffix(".npz"), data, compressed=False)
        return stem.with_suffix(".npz")
    np.save(stem.with_suffix(".npy"), data)
    return stem.with_suffix(".npy")


def million(folder, options):
    """A million rows in memory, beside apricot."""
    cases = {
        "feature-based": (datasets.counts(MILLION, 32), baselines.sqrt_features),
        "coverage": (datasets.item_sets(MILLION, 100_000, 20), baselines.covered),
    }
    lines = []
    for objective, (data, score) in cases.items():
        path = _saved(folder / objective, data)
        names = [f"{maker} {objective}" for maker in ("submod", "apricot")]
        found = medians({name: tool(name, path, 100) for name in names}, options.repeats)
        for name, each in found.items():
            call = f"{each.call:.1f} ({each.call / found[names[0]].call:.1f}×)"
            lines.append(
                (name, call, f"{each.gigabytes:.2f}", f"{score(data, each.result['ranking']):,.3f}")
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
    from submod_core.api import memory
    from submod_core.api.plain_loop import InMemory
    from submod_core.inputs.tables import Table
    from submod_core.kernels.threads import in_parallel, single_threaded_blas, usable_cores
    from submod_core.problem.parsing import make_request
    from submod_core.streaming.passes import next_threshold
    from submod_core.streaming.scan import Scan, pieces_of

    path = _write(folder / "wide.parquet", 10, 32)
    vectors = datasets.clusters(100_000, 128)
    encoder, blocks, _ = memory.prepare(
        Table(vectors), make_request("facility-location", {"k": 100})
    )
    (steps := InMemory(encoder, blocks, usable_cores())).open_streaming()
    problem, state = steps.problem, steps.state

    def scan_all():
        with single_threaded_blas():
            scan, threads = Scan(problem, state, next_threshold(problem, state)), usable_cores()
            pieces = (piece for block in blocks for piece in pieces_of(problem, block, threads))
            list(in_parallel(scan.add, pieces, threads))

    singles, reference = vectors.astype(np.float32), problem.facts.reference.astype(np.float32)
    products = np.zeros((2_000, len(reference)), np.float32)
    runs = {
        "pass": command(path, *FEATURE_BASED),
        "read_table": timed(lambda: len(pq.read_table(path))),
        "iter_batches": timed(
            lambda: sum(map(len, pq.ParquetFile(path, pre_buffer=False).iter_batches()))
        ),
        "scan": timed(scan_all),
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


def _from_to(before, after, ratio, digits=1):
    return f"{before:.{digits}f} → {after:.{digits}f} ({ratio:.2f}×)"


def growth(folder, options):
    """From one million rows to ten, and from one core to two."""
    on_three_columns = (*MEDIANS, "--features", "x0,x1,x2", "--passes", 2)
    by_rows, by_cores = [], []
    for name, ending, width, worst_first, problem in (
        ("feature-based, Parquet", "parquet", 32, False, FEATURE_BASED),
        ("feature-based, one CSV", "csv", 8, False, FEATURE_BASED),
        ("feature-based, Parquet, worst first", "parquet", 8, True, FEATURE_BASED),
        ("facility location, Parquet, worst first", "parquet", 8, True, on_three_columns),
    ):
        few, many = (_write(folder / f"{n}.{ending}", n, width, worst_first) for n in (1, 10))
        runs = {
            "small": command(few, *problem, cores=2),
            "large": command(many, *problem, cores=2),
            "one core": command(many, *problem, cores=1),
        }
        small, large, alone = medians(runs, options.repeats).values()
        by_rows.append(
            (
                name,
                _from_to(small.whole, large.whole, large.whole / small.whole),
                _from_to(small.gigabytes, large.gigabytes, large.gigabytes / small.gigabytes, 2),
                max(small.survivors, large.survivors),
            )
        )
        by_cores.append(
            (
                name,
                _from_to(alone.call, large.call, alone.call / large.call),
                _from_to(alone.whole, large.whole, alone.whole / large.whole),
            )
        )
    header = ("input", "process, s", "GB", "most survivors")
    print_table("From 1,000,000 to 10,000,000 rows", header, by_rows)
    header = ("input", "first pass, s", "process, s")
    print_table("From one core to two, 10,000,000 rows", header, by_cores)


def _bare_products(points, result):
    """Seconds for one float32 product of all rows with the reference rows in each pass."""
    singles = points.astype(np.float32)
    reference = singles[: result["reference_rows"]]
    tiles = [part.T.copy() for part in np.array_split(reference, len(reference) // 1_024)]

    def products(rows):
        space = np.empty((len(rows), 2_048), np.float32)
        for tile in tiles:
            np.matmul(rows, tile, out=space[:, : tile.shape[1]])

    def scan():
        with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as threads:
            list(threads.map(products, np.array_split(singles, len(singles) // 256)))

    return timed(scan)().call * len(result["passes"])


def large_k(folder, options):
    """Beside the bare arithmetic: compiled lazy greedy, or one matrix product for each pass."""
    cases = {
        "linear": (np.random.default_rng(0).random(MILLION), bare_greedy.linear, baselines.total),
        "feature-based": (
            datasets.counts(MILLION, 32),
            bare_greedy.feature_based,
            baselines.sqrt_features,
        ),
        "coverage": (
            datasets.item_sets(MILLION, MILLION, 20),
            bare_greedy.coverage,
            baselines.covered,
        ),
        "log-det": (datasets.clusters(MILLION, 16), bare_greedy.log_det, baselines.log_det_of),
        "facility-location": (datasets.flights()[datasets.FLIGHT_FEATURES].to_numpy(), None, None),
    }

    def lines():
        for objective, (data, greedy, score) in cases.items():
            path = _saved(folder / objective, data)
            # At k=10,000, facility location takes the graph, which shares.py measures.
            for k in (100, 1_000, 10_000) if greedy else (100, 1_000):
                (run,) = medians(
                    {k: tool(f"submod {objective}", path, k)}, options.repeats
                ).values()
                if greedy:
                    greedy(data[:100], 5)  # to compile it
                    bare = timed(partial(greedy, data, k))()
                    seconds = bare.call
                    lead = f"{score(data, run.result['ranking']) / score(data, bare.result):.4f}"
                else:
                    seconds, lead = _bare_products(data, run.result), "–"
                yield (
                    *(objective, f"{k:,}", f"{run.call:.1f}", f"{run.call / seconds:.2f}"),
                    *(f"{run.gigabytes:.2f}", lead, f"{run.result['certified']:.3f}"),
                    run.survivors,
                )

    header = ("objective", "k", "call, s", "÷ bare", "GB", "÷ greedy", "certified", "survivors")
    print_table("Large k", header, lines())


def pairs(folder, options):
    """Sites and clients on a square, in a CSV file whose lines are in random order."""

    def lines():
        for sites, clients, routes in ((1_000, 10_000, 1_000), (20_000, 200_000, 50)):
            random = np.random.default_rng(0)
            tree = KDTree(100 * random.random((sites, 2)))
            km, near = tree.query(100 * random.random((clients, 2)), routes)
            order = random.permutation(km.size)
            table = {
                "site": pa.array([f"S{at}" for at in range(sites)]).take(near.ravel()[order]),
                "client": pa.array([f"C{at}" for at in range(clients)]).take(order // routes),
                "km": km.ravel()[order].round(3),
            }
            pyarrow.csv.write_csv(pa.table(table), path := folder / "pairs.csv")
            flags = ("--objective", "facility-location", "--pairs", "site,client")
            (run,) = medians(
                {0: command(path, *flags, "-k", sites // 20)}, options.repeats
            ).values()
            yield (
                *(f"{sites:,}", f"{clients:,}", f"{sites // 20:,}", f"{run.whole:.0f}"),
                *(f"{run.gigabytes:.2f}", f"{run.result['certified']:.3f}"),
            )

    print_table(
        "10,000,000 pairs", ("sites", "clients", "k", "process, s", "GB", "certified"), lines()
    )


SECTIONS = {
    "flights": flights,
    "whole-table": whole_table,
    "first-run": first_run,
    "million": million,
    "limits": limits,
    "growth": growth,
    "large-k": large_k,
    "pairs": pairs,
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
