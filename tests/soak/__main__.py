"""`make soak`: many trials on all cores. It prints each seed that fails, and then the counts."""

import argparse
import sys
import traceback
from collections import Counter
from functools import partial
from multiprocessing import Pool

from . import forging, sequences, variants
from .trial import trial


def solved(seed, in_parts, is_spaced):
    return Counter([trial(seed, in_parts, is_spaced or seed % 13 == 12)])


def solved_variant(make, seed):
    return Counter([trial(seed, make=make)])


def outcome(attempt, seed):
    try:
        return attempt(seed)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        print(f"seed {seed}: {error!r} in {place.name}, line {place.lineno}", flush=True)
        return Counter(["failed"])


def soak(pool, name, attempt, seeds, chunk=25):
    counts = Counter()
    for done, each in enumerate(pool.imap_unordered(partial(outcome, attempt), seeds, chunk), 1):
        counts += each
        if done % (40 * chunk) == 0 or done == len(seeds):
            print(f"{counts.total():,} {name}: {dict(counts)}", flush=True)
    return counts["failed"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000, help="of instances to solve")
    parser.add_argument("--edits", type=int, help="of results to forge (default: as many)")
    parser.add_argument("--sequences", type=int, default=300, help="of runs, changes and faults")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--parts", action="store_true", help="only what can be solved in parts")
    parser.add_argument("--spaced", action="store_true", help="all with --min-distance, if it fits")
    given = parser.parse_args()
    forged = (given.count if given.edits is None else given.edits) // forging.EDITS
    solving = partial(solved, in_parts=given.parts, is_spaced=given.spaced)
    with Pool(given.processes) as pool:
        seeds = range(given.first, given.first + given.sequences)
        failed = soak(pool, "outcomes of sequences", sequences.trial, seeds, chunk=1)
        failed += soak(pool, "edits", forging.trial, range(given.first, given.first + forged))
        failed += soak(pool, "instances", solving, range(given.first, given.first + given.count))
        seeds = range(given.first, given.first + given.count // 10)
        for make in (variants.with_given_rows, variants.on_kernel_matrix):
            failed += soak(pool, make.__name__, partial(solved_variant, make), seeds)
    sys.exit(failed > 0)
