"""The command, with counts of what its graph took: python counted.py COUNTS.json select …"""

import json
import sys
import time
from pathlib import Path

from submod_beam.checkpoints import pieces
from submod_beam.command.cli import command
from submod_beam.driver import driver
from submod_core.neighbours import byte_filter, estimates, k_means, nearest, vectors

products, counts = [], {}


def count(owner, name, size):
    function = getattr(owner, name)

    def counting(*given):
        products.append(size(*given))
        return function(*given)

    setattr(owner, name, counting)


def bytes_so_far():
    fields = dict(line.split(": ") for line in Path("/proc/self/io").read_text().splitlines())
    return int(fields["rchar"]) + int(fields["wchar"])


def prepare_graph(*given, prepare=driver.prepare_graph):
    """From the survey to the last stage."""
    before, began = bytes_so_far(), time.monotonic()
    graph = prepare(*given)
    seconds = time.monotonic() - began
    counts.update(products=sum(products), bytes=bytes_so_far() - before, seconds=seconds)
    return graph


def _pairs_of(rows, targets, _, each_other):
    return len(rows.which) * len(targets.which) // (1 + each_other)


if __name__ == "__main__":
    count(estimates, "_offer", _pairs_of)
    count(
        nearest.Points, "search_among", lambda _, rows, __, ___, span, *____: len(rows) * len(span)
    )
    count(k_means.Lloyd, "closest", lambda it, centres: len(it._points) * len(centres))
    count(vectors.Vectors, "measure", lambda _, rows, *__: len(rows))
    # Only the check of the recall uses this filter, on all of its 1,000 rows at once.
    count(byte_filter, "_rounded", lambda points, *_: len(points) * 1_000)
    pieces._LEAST_MAPPED = 2**62  # or the system would not count those bytes
    driver.prepare_graph, path = prepare_graph, Path(sys.argv.pop(1))
    status = command()
    path.write_text(json.dumps(counts))
    sys.exit(status)
