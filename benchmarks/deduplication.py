"""`submod dedup` on the dictionary's lines, beside SemHash on the same vectors.

    python benchmarks/deduplication.py [--folder DIR] [SECTION ...]

The inputs are kept in DIR, which needs 30 GB while it runs.
"""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

import datasets
from graphs import as_parquet, bare_seconds, brute_force, lines_in
from measuring import print_table, run_once

_LEAST_COSINE, _SAMPLE = 0.9, 20_000
_HEADER = "tool", "seconds", "÷ bare product", "GB", "dropped", "checked", "with a kept duplicate"


def by_submod(path, rows):
    """The whole command: its seconds, its memory, which rows it keeps, and its search."""
    with tempfile.TemporaryDirectory(dir=path.parent) as output:
        words = "dedup", path, "--features", "embedding", "--similarity", _LEAST_COSINE
        seconds, gigabytes, _ = run_once(["-m", "submod_beam", *words, "--output", output], None)
        dropped = pq.read_table(f"{output}/duplicates")["row"].to_numpy()
        search = json.loads(Path(output, "result.json").read_text())["search"]
    return f"submod, {search}", seconds, gigabytes, np.setdiff1d(np.arange(rows), dropped)


def semhash_process(folder, rows):
    """From the vectors and the text in memory. It also drops equal texts without a search."""
    from semhash import SemHash

    class Unused:
        def encode(self, *_, **__):
            raise NotImplementedError

    points = np.load(folder / "lines.npy", mmap_mode="r")[:rows].copy()
    records = [{"text": text, "row": at} for at, text in enumerate(datasets.dictionary()[:rows])]
    began = time.perf_counter()
    index = SemHash.from_embeddings(points, records, Unused(), columns=["text"])
    kept = index.self_deduplicate(_LEAST_COSINE).selected
    print(time.perf_counter() - began)
    np.save(folder / "semhash.npy", sorted(each["row"] for each in kept))


def by_semhash(folder, rows):
    _, gigabytes, printed = run_once([__file__, "--folder", folder, "--semhash", rows], None)
    return "SemHash", float(printed.split()[-1]), gigabytes, np.load(folder / "semhash.npy")


def by_the_rule(points):
    rows, others = np.divmod(np.sort(brute_force(points, np.arange(len(points)))), len(points))
    starts, is_kept = np.searchsorted(rows, np.arange(len(points) + 1)), np.ones(len(points), bool)
    for row in range(len(points)):
        if is_kept[row]:
            is_kept[others[starts[row] : starts[row + 1]]] = False
    return np.flatnonzero(is_kept)


def compared(folder, rows):
    points = lines_in(folder)[:rows]
    path = as_parquet(
        folder / f"lines-{len(points)}.parquet", np.array_split(points, len(points) // 30_000)
    )
    bare, ours = bare_seconds(points), by_submod(path, len(points))
    bare, lines = (bare + bare_seconds(points)) / 2, []
    for name, seconds, gigabytes, kept in (ours, by_semhash(folder, len(points))):
        drawn = np.random.default_rng(0).choice(len(kept), _SAMPLE, False)
        missed = len(np.unique(brute_force(points[kept], drawn) // len(kept)))
        figures = f"{seconds:.1f}", f"{seconds / bare:.3f}", f"{gigabytes:.2f}"
        lines.append((name, *figures, f"{len(points) - len(kept):,}", f"{_SAMPLE:,}", missed))
    print_table(f"{len(points):,} lines; a bare product takes {bare:.0f} s", _HEADER, lines)
    return points, ours[3]


def some(folder):
    points, kept = compared(folder, 100_000)
    print(f"\nThe rows are those of brute force: {np.array_equal(kept, by_the_rule(points))}")


def whole(folder):
    compared(folder, None)


def repeated(folder):
    """Every fifth row is the first."""
    rows, points = 5_000_000, lines_in(folder)

    def batches():
        for batch in datasets.blends(points, rows, 256):
            batch[::5] = points[0]
            yield batch

    name, seconds, gigabytes, kept = by_submod(
        as_parquet(folder / "repeated.parquet", batches()), rows
    )
    line = name, f"{seconds:.0f}", f"{gigabytes:.2f}", f"{rows - len(kept):,}"
    title = f"{rows:,} blends of 256 float16, a fifth of them one row"
    print_table(title, ("tool", "seconds", "GB", "dropped"), [line])


if __name__ == "__main__":
    sections = {each.__name__: each for each in (some, whole, repeated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(sections))
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--semhash", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.semhash:
        sys.exit(semhash_process(arguments.folder, arguments.semhash))
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        by_submod(as_parquet(folder / "warm.parquet", [lines_in(folder)[:30_000]]), 30_000)
        for section in arguments.sections or sections:
            sections[section](folder)
