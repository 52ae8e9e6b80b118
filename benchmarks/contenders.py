"""One tool on one input, in a process of its own: `contenders.py TOOL FILE K`.

It prints the rows that the tool chose, and the seconds from data in memory to those rows. A first
call on a part of the data loads and compiles what the tool would else while it is timed.
"""

import json
import signal
import sys
from functools import partial

import numpy as np

from measuring import TIME_LIMIT, timed


def submod(points, k, **options):
    from submod_core import select

    return select(points, "facility-location", metric="sqeuclidean", k=k, **options)


def peer(name, points, k):
    """submod's process does without the peers' libraries, and so without their memory."""
    import peers

    return getattr(peers, name)(points, k)


TOOLS = {
    "submod": submod,
    "submod, `passes=0`": partial(submod, passes=0),
    "faiss k-means": partial(peer, "faiss_kmeans"),
    "superkmeans": partial(peer, "super_kmeans"),
    "faiss graph and greedy": partial(peer, "graph_greedy"),
    "OneBatchPAM": partial(peer, "one_batch_pam"),
    "FasterPAM": partial(peer, "faster_pam"),
    "apricot": partial(peer, "apricot_greedy"),
}

if __name__ == "__main__":
    tool, points, k = TOOLS[sys.argv[1]], np.load(sys.argv[2]), int(sys.argv[3])
    some = points[: min(len(points) // 5, 12_000)]
    tool(some, max(k * len(some) // len(points), 10))
    signal.alarm(TIME_LIMIT)
    chosen, seconds = timed(tool, points, k)
    report = (
        chosen.to_dict() if hasattr(chosen, "to_dict") else {"ranking": np.asarray(chosen).tolist()}
    )
    print(json.dumps({**report, "seconds": seconds}))
