"""`submod dedup` on the dictionary's lines, beside SemHash on the same vectors."""

import sys
from functools import partial

import numpy as np
import pyarrow.parquet as pq

import datasets
from measuring import as_parquet, run_once, scratch, submod, timed

_LEAST_COSINE, _SAMPLE = 0.9, 20_000


def by_submod(points, folder):
    batches = ({"embedding": it} for it in np.array_split(points, len(points) // 30_000))
    words = "--features", "embedding", "--similarity", _LEAST_COSINE, "--output", f"{folder}/out"
    run = submod("dedup", as_parquet(f"{folder}/in.parquet", batches), *words)
    dropped = pq.read_table(f"{folder}/out/duplicates")["row"].to_numpy()
    return f"submod, {run.result['search']}", run, np.setdiff1d(np.arange(len(points)), dropped)


def semhash_process(rows, output):
    """From the vectors and the text in memory. It also drops equal texts without a search."""
    from semhash import SemHash

    class Unused:
        def encode(self, *_, **__):
            raise NotImplementedError

    def deduplicate():
        index = SemHash.from_embeddings(points, records, Unused(), columns=["text"])
        return index.self_deduplicate(_LEAST_COSINE).selected

    points = datasets.lines(rows)
    records = [{"text": text, "row": at} for at, text in enumerate(datasets.dictionary()[:rows])]
    kept, seconds = timed(deduplicate)
    np.save(output, sorted(each["row"] for each in kept))
    print(seconds)


def by_semhash(points, folder):
    run = run_once([__file__, len(points), output := f"{folder}/kept.npy"])
    return "SemHash", run._replace(seconds=float(run.result.split()[-1])), np.load(output)


def with_a_duplicate(points):
    """How many of a sample have one, by all products, and then in float64."""
    count = 0
    for some in np.split(np.random.default_rng(0).choice(len(points), _SAMPLE, False), 80):
        own, others = np.nonzero(points[some] @ points.T >= _LEAST_COSINE - 1e-3)
        a, b = (np.float64(points[each]) for each in (some[own], others))
        cosines = (a * b).sum(axis=1) / np.linalg.norm(a, axis=1) / np.linalg.norm(b, axis=1)
        count += len(np.unique(own[(cosines >= _LEAST_COSINE) & (some[own] != others)]))
    return count


def compared(rows):
    points = datasets.lines(rows)
    for contender in (by_submod, by_semhash):
        with scratch() as folder:
            name, run, kept = contender(points, folder)
        counts = f"{len(points) - len(kept):,}", with_a_duplicate(points[kept])
        yield f"{len(points):,} lines", name, *run.cells, *counts


TABLES = {
    "dedup": (
        ("input", "tool", "seconds", "GB", "dropped", "missed"),
        [partial(compared, 100_000), partial(compared, None)],
    )
}

if __name__ == "__main__":
    semhash_process(int(sys.argv[1]), sys.argv[2])
