"""`make soak`: many trials on all cores. It prints each seed that fails, and then the counts."""

import argparse
import sys
import traceback
from collections import Counter
from functools import partial
from multiprocessing import Pool

from .trial import trial


def outcome(seed, in_parts, is_spaced):
    try:
        return trial(seed, in_parts, is_spaced or seed % 13 == 12)
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        print(f"seed {seed}: {error!r} in {place.name}, line {place.lineno}", flush=True)
        return "failed"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=100_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--parts", action="store_true", help="only what can be solved in parts")
    parser.add_argument("--spaced", action="store_true", help="all with --min-distance, if it fits")
    arguments = parser.parse_args()
    seeds, counts = range(arguments.first, arguments.first + arguments.count), Counter()
    with Pool(arguments.processes) as pool:
        for done, each in enumerate(
            pool.imap_unordered(
                partial(outcome, in_parts=arguments.parts, is_spaced=arguments.spaced), seeds, 50
            ),
            1,
        ):
            counts[each] += 1
            if done % 5_000 == 0 or done == len(seeds):
                print(f"{done:,} instances: {dict(counts)}", flush=True)
    sys.exit(counts["failed"] > 0)
