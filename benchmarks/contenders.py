"""One tool on one input, in a process of its own: `contenders.py TOOL FILE K [warm]`.

It prints the rows that the tool chose, and the seconds from data in memory to those rows. With
`warm`, a first call on a part of the data loads what the tool would else load while it is timed.
"""

import json
import signal
import sys
import time
from functools import partial

import numpy as np
import scipy.sparse

from measuring import TIME_LIMIT, VERIFY


def _squared_distances(points):
    from sklearn.metrics import pairwise_distances

    return pairwise_distances(points.astype(np.float32), squared=True)


def _apricot(name, **options):
    import apricot

    return lambda data, k: getattr(apricot, name)(k, **options).fit(data).ranking


def _sieve():
    from apricot import FacilityLocationSelection

    def run(points, k):
        sieve = FacilityLocationSelection(k, metric="euclidean")
        sieve.partial_fit(points)
        return sieve.ranking

    return run


def _submodlib():
    from submodlib import FacilityLocationFunction

    def run(points, k):
        similarity = _squared_distances(points)
        np.subtract(similarity.max(), similarity, out=similarity)
        function = FacilityLocationFunction(
            len(points), "dense", sijs=similarity, separate_rep=False
        )
        return [row for row, _ in function.maximize(k, "LazyGreedy", show_progress=False)]

    return run


def _faster_pam():
    import kmedoids

    return lambda points, k: (
        kmedoids.fasterpam(_squared_distances(points), k, random_state=0).medoids
    )


def _one_batch_pam():
    from onebatch import OneBatchPAM

    return lambda points, k: (
        OneBatchPAM(k, distance="sqeuclidean", random_state=0).fit(points).medoid_indices_
    )


def _submod(objective, **options):
    from submod_core import select

    return lambda data, k: select(data, objective, k=k, **options)


def _share_peers():
    import share_peers

    return share_peers


TOOLS = {
    "submod exact graph": lambda: _submod(
        "facility-location", metric="sqeuclidean", search="exact"
    ),
    "submod approximate graph": lambda: _submod(
        "facility-location", metric="sqeuclidean", search="approximate"
    ),
    "faiss k-means": lambda: _share_peers().faiss_kmeans,
    "superkmeans": lambda: _share_peers().super_kmeans,
    "faiss graph, lazy greedy": lambda: _share_peers().compiled_graph_greedy(),
    "bare product": lambda: _share_peers().bare_product,
    "submod facility-location": lambda: _submod("facility-location", metric="sqeuclidean"),
    **{
        f"submod, passes={passes}": partial(
            _submod, "facility-location", metric="sqeuclidean", passes=passes
        )
        for passes in (0, 1)
    },
    "OneBatchPAM": _one_batch_pam,
    "bare product with the reference rows": lambda: _share_peers().bare_reference_product,
    "submod feature-based": lambda: _submod("feature-based"),
    "submod coverage": lambda: _submod("coverage"),
    "submod linear": lambda: _submod("linear"),
    "submod log-det": lambda: _submod("log-det"),
    # apricot's "euclidean" is the squared distance.
    "apricot lazy greedy": lambda: _apricot(
        "FacilityLocationSelection", metric="euclidean", optimizer="lazy"
    ),
    "apricot sieve": _sieve,
    "submodlib lazy greedy": _submodlib,
    "kmedoids FasterPAM": _faster_pam,
    "apricot feature-based": lambda: _apricot("FeatureBasedSelection"),
    "apricot coverage": lambda: _apricot("MaxCoverageSelection"),
}

if __name__ == "__main__":
    name, path, k, *warm = sys.argv[1:]
    tool = TOOLS[name]()
    data = scipy.sparse.load_npz(path) if path.endswith(".npz") else np.load(path)
    if warm:
        tool(data[:10_000], 10)
    signal.alarm(TIME_LIMIT)
    began = time.perf_counter()
    chosen = tool(data, int(k))
    seconds = time.perf_counter() - began
    report = (
        chosen.to_dict() if hasattr(chosen, "to_dict") else {"ranking": np.asarray(chosen).tolist()}
    )
    if VERIFY and hasattr(chosen, "certificate"):
        from submod_core import verify

        signal.alarm(0)
        verify(data, chosen)
        report["verified in"] = time.perf_counter() - began - seconds
    print(json.dumps({**report, "seconds": seconds}))
