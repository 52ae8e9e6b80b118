"""The sparse solver, as whole commands: in one part and in many, as the table grows, and on covers.

    python benchmarks/parts.py [--folder DIR] [--data DIR] [SECTION ...]

--data has the OR-Library's rail516.txt.gz. The inputs are kept in --folder, which needs 50 GB.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse
from scipy.optimize import linprog

import datasets
from graphs import lines_in
from measuring import print_table, run_once

PLACING = ("--objective", "facility-location", "--features", "x", "--metric", "sqeuclidean")
COVER = ("--objective", "coverage", "--items", "items", "--cost", "cost", "--until", "100%")


def select(folder, table, *words, verify=False):
    """Its result, with the "seconds" and "GB" of the command, and perhaps of `verify`."""
    with tempfile.TemporaryDirectory(dir=folder) as name:
        pq.write_table(pa.table(table), path := Path(name, "in.parquet"), row_group_size=2**19)
        command = ["-m", "submod_beam", "select", path, *words, "--output", output := f"{name}/out"]
        seconds, gigabytes, _ = run_once(command, None)
        result = json.loads(Path(output, "result.json").read_text())
        result |= {"seconds": f"{seconds:.0f}", "GB": f"{gigabytes:.2f}"}
        result["stored"] = sum(it.stat().st_size for it in Path(output).glob("checkpoints/**/*"))
        if verify:
            seconds, gigabytes, _ = run_once(["-m", "submod_beam", "verify", output], None)
            result["verify"] = f"{seconds:.0f} s, {gigabytes:.2f} GB"
    return result


def vectors(points):
    return pa.FixedSizeListArray.from_arrays(points.reshape(-1), points.shape[1])


def figures(result):
    standing = f"{result['cost']:.5g}", f"{result['certified']:.4f}"
    return result.get("parts", 1), len(result["passes"]), *standing, result["seconds"]


def shares(folder, _):
    text, lines = lines_in(folder)[:100_000], []
    inputs = {
        "images": (datasets.fashion_mnist(60_000, 128), datasets.fashion_labels()),
        "text": (text, text[:, :10].argmax(axis=1)),
    }
    for name, (points, labels) in inputs.items():
        tokens = np.ceil(np.random.default_rng(0).lognormal(4, 0.8, len(points)))
        table = {"x": vectors(points), "label": labels, "tokens": tokens}
        limits = {
            "10%": ("-k", "10%"),
            "10%, a tenth for each label": ("-k", "10%", "--at-most", "label=10%"),
            "a tenth of the tokens": ("--budget", f"tokens={tokens.sum() / 10}"),
        }
        for limit, words in limits.items():
            for more in ((), ("--part-rows", -(-len(points) // 64))):
                result = select(folder, table, *PLACING, *words, *more)
                lines.append((f"{name}, {limit}", *figures(result)))
    print_table("Shares", ("input", "parts", "passes", "cost", "certified", "seconds"), lines)


def scale(folder, _):
    def line(name, points):
        words = *PLACING, "-k", "10%", "--search", "exact"
        result = select(folder, {"x": vectors(points)}, *words, verify=True)
        return name, *figures(result), result["GB"], result["verify"]

    inputs = {"addresses, 200,000 × 2": lambda: datasets.addresses(200_000)}
    for rows in (10**6, 10**7):
        inputs[f"clusters, {rows:,} × 4"] = lambda n=rows: datasets.clusters(n, 4).astype("f4")
    header = "input", "parts", "passes", "cost", "certified", "seconds", "GB", "verify"
    print_table("Scale", header, (line(name, make()) for name, make in inputs.items()))


def relaxation(sets):
    items = np.unique(np.concatenate(sets["items"]), return_inverse=True)[1]
    offsets = np.append(0, np.cumsum(list(map(len, sets["items"]))))
    matrix = scipy.sparse.csc_array((-np.ones(len(items)), items, offsets))
    options = {"time_limit": 60}
    found = linprog(
        sets["cost"], matrix, -np.ones(matrix.shape[0]), method="highs-ipm", options=options
    )
    return f"{found.fun:,.1f}" if found.success else "–"


def covers(folder, data):
    inputs = {"rail516": datasets.railway(data / "rail516.txt.gz")} if data else {}
    inputs["duties, 100,000 of 1,000 trips"] = datasets.duties(100_000, 1_000)
    inputs["small sets, 430,000 at equal costs"] = datasets.neighbourhoods(430_000, 2.8, 30)
    inputs["dominating set, 500,000 nodes of degree 6"] = datasets.neighbourhoods(500_000, 6)

    def line(name, sets):
        result = select(folder, sets, *COVER)
        bounds = f"{result['least_needed']:,.0f}", "–" if "dom" in name else relaxation(sets)
        return (
            name,
            f"{result['cost']:,.0f}",
            *bounds,
            f"{result['certified']:.4f}",
            result["seconds"],
        )

    header = "input", "cost", "`least_needed`", "linear relaxation", "certified", "seconds"
    print_table("Covers", header, (line(*each) for each in inputs.items()))


def covering(folder, _):
    random = np.random.default_rng(0)
    wide = random.normal(size=(11_000, 4_096)).astype(np.float32)
    inputs = {
        "12,000 × 4,096, of which 11,000 are unique": np.concatenate([wide, wide[:1_000]]),
        "text, 118,000 × 256": lines_in(folder)[:118_000],
    }
    words = "--objective", "covering", "--features", "x", "--metric", "cosine", "--radius", 0.1

    def line(name, points):
        result = select(folder, {"x": vectors(points)}, *words, "--until", "100%")
        counts = f"{result['cost']:,.0f}", f"{result['least_needed']:,.0f}"
        return name, *counts, result["seconds"], result["GB"], f"{result['stored'] / 1e6:.0f}"

    header = "input", "rows", "`least_needed`", "seconds", "GB", "checkpoints, MB"
    print_table("Covering", header, (line(*each) for each in inputs.items()))


if __name__ == "__main__":
    sections = {each.__name__: each for each in (shares, scale, covers, covering)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--data", type=Path)
    parser.add_argument("sections", nargs="*", help=", ".join(sections))
    arguments = parser.parse_args()
    run_once(["-m", "submod_beam", "warm"], None)
    with tempfile.TemporaryDirectory() as temporary:
        for section in arguments.sections or sections:
            sections[section](arguments.folder or Path(temporary), arguments.data)
