"""`start_from` beside a fresh run, on a table that has lost 1% of its rows and gained 5%.

python benchmarks/following.py [--folder DIR] [--share SHARE] [NAME ...]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import datasets
from graphs import lines_in
from measuring import print_table
from submod_core import select

_HEADER = "job", "rows", "passes", "seconds", "certified", "kept"
_GAINED, _LOST = 0.05, 0.01


def jobs(folder):
    """By name: a way to its table, and the objective with its options."""

    def images():
        return datasets.fashion_mnist(60_000, 128)

    def lines():
        return lines_in(folder)[:100_000]

    def sets():
        return datasets.item_sets(200_000, 50_000, 20)

    located, by_angle = {"objective": "facility-location"}, {"metric": "cosine"}
    return {
        "images, k=100": (images, located | {"k": 100}),
        "images, k=1,000": (images, located | {"k": 1_000}),
        "images, 10%": (images, located | {"k": "10%"}),
        "text, 10%": (lines, located | by_angle | {"k": "10%"}),
        "text, 10% in 8 parts": (lines, located | by_angle | {"k": "10%", "parts": 8}),
        "coverage, k=500": (sets, {"objective": "coverage", "k": 500}),
        "coverage, until 100%": (sets, {"objective": "coverage", "until": "100%"}),
    }


def compared(name, features, options, share):
    count = int(features.shape[0] * share)
    draws = np.random.default_rng(0).random(count)
    yesterday, today = np.flatnonzero(draws > _GAINED), np.flatnonzero(draws < 1 - _LOST)
    options = dict(options, part_rows=count // options["parts"] + 1 if "parts" in options else None)
    options.pop("parts", None)

    def timed(rows, **more):
        table, began = {"id": rows, "features": features[rows]}, time.perf_counter()
        return select(table, id="id", **options, **more), time.perf_counter() - began

    earlier = timed(yesterday)[0]
    (fresh, alone), (followed, after) = timed(today), timed(today, start_from=earlier)
    kept = (
        len({*it.selected} & {*earlier.selected}) / len(earlier.selected)
        for it in (followed, fresh)
    )
    return (
        name,
        f"{len(today):,}",
        f"{len(followed.passes)} ({len(fresh.passes)})",
        f"{after:.1f} ({alone:.1f})",
        f"{followed.certified:.4f} ({fresh.certified:.4f})",
        "{:.0%} ({:.0%})".format(*kept),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(tempfile.gettempdir()))
    parser.add_argument("--share", type=float, default=1.0, help="of each table's rows")
    parser.add_argument("names", nargs="*", help="how the names of the jobs start")
    given = parser.parse_args()
    lines = (
        compared(name, table(), options, given.share)
        for name, (table, options) in jobs(given.folder).items()
        if name.startswith(tuple(given.names) or "")
    )
    print_table("With start_from, and in brackets afresh", _HEADER, lines)


if __name__ == "__main__":
    main()
