"""Cost against time for a few exemplars of many embeddings, beside k-means and OneBatchPAM.

    python benchmarks/embeddings.py [--words FILE] [--chart FILE]

The data are those of shares.py, whose code also measures every cost.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import datasets
from measuring import medians, print_table, tool
from shares import true_cost

OURS = {
    "submod, `passes=0`": "submod, passes=0",
    "submod, `passes=1`": "submod, passes=1",
    "submod": "submod facility-location",
}
PEERS = {"faiss k-means": "s", "superkmeans": "^", "OneBatchPAM": "D"}  # with their markers
BARE = "bare product"
TOOLS = OURS | {name: name for name in PEERS} | {BARE: "bare product with the reference rows"}


def compare(title, path, k, repeats):
    """For each tool, its seconds and its cost."""
    points = np.load(path)
    found = medians({name: tool(TOOLS[name], path, k, "warm") for name in TOOLS}, repeats)
    costs = {
        name: true_cost(points, each.result["ranking"])[0]
        for name, each in found.items()
        if each.result["ranking"]
    }
    print_table(
        title,
        ("tool", "seconds", "÷ faiss", "÷ bare", "cost", "÷ faiss", "certified"),
        (
            (
                name,
                f"{each.call:.2f}",
                *(f"{each.call / found[other].call:.2f}" for other in ("faiss k-means", BARE)),
                f"{costs[name]:.5g}" if name in costs else "–",
                f"{costs[name] / costs['faiss k-means']:.4f}" if name in costs else "–",
                f"{each.result['certified']:.4f}" if each.result.get("certified") else "–",
            )
            for name, each in found.items()
        ),
    )
    return {name: (found[name].call, cost) for name, cost in costs.items()}


def chart(cases, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.6 * len(cases) / 2 + 0.4), dpi=110, layout="constrained")
    for axes, (title, found) in zip(
        figure.subplots(len(cases) // 2, 2).flat, cases.items(), strict=True
    ):
        ours = zip(*(found[name] for name in OURS), strict=True)
        axes.plot(*ours, "o-", color="#d1491f", label="submod: 0 passes, 1, and to 0.99")
        for name, marker in PEERS.items():
            if name in found:
                axes.plot(*found[name], marker, color="#5d7590", label=name)
        axes.set(title=title, xscale="log", xlabel="seconds", ylabel="mean squared distance")
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--words", type=Path)
    parser.add_argument("--chart", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    inputs, cases = {"images": datasets.fashion_mnist(60_000, 128)}, {}
    if arguments.words:
        inputs["words"] = datasets.word_vectors(arguments.words, 100_000)
    with tempfile.TemporaryDirectory() as scratch:
        for name, points in inputs.items():
            np.save(path := Path(scratch, "points.npy"), points)
            tool(OURS["submod"], path, 20)()  # compiles
            for k in (100, 600):
                title = f"{k} of {len(points):,} {name}"
                cases[title] = compare(title, path, k, arguments.repeats)
    if arguments.chart:
        chart(cases, arguments.chart)
