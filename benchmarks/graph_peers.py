"""Other ways to list each row's nearest: python graph_peers.py NAME POINTS.npy DEGREE RECALL.

Each builds its index once. Its search is then widened until a sample of the rows reaches the
recall, and the time for all rows is scaled from that of 10,000.
"""

import json
import signal
import sys
import time

import numpy as np

TIME_LIMIT = 180  # seconds for an index
_CHECKED, _TIMED = 1_000, 10_000  # rows


def faiss_inverted_file(points, degree):
    import faiss

    cells = faiss.IndexFlatL2(points.shape[1])
    index = faiss.IndexIVFFlat(cells, points.shape[1], len(points) // 256)
    index.cp.max_points_per_centroid, index.cp.niter = 64, 10
    index.train(points)
    index.add(points)

    def search(queries, effort):
        index.nprobe = effort
        return index.search(queries, degree)[1]

    return search


def faiss_hnsw(points, degree):
    import faiss

    (index := faiss.IndexHNSWFlat(points.shape[1], 24)).add(points)

    def search(queries, effort):
        index.hnsw.efSearch = effort
        return index.search(queries, degree)[1]

    return search


def pipnn(points, degree):
    from pipnn.index import PiPNNIndex

    index = PiPNNIndex(points)
    return lambda queries, effort: index.query(queries, degree, beam_L=max(effort, degree))[0]


PEERS = {"faiss inverted file": faiss_inverted_file, "faiss HNSW": faiss_hnsw, "pipnn": pipnn}


def recall_of(points, rows, listed):
    """For unit vectors: the share of the others in each list that are as near as the true last."""
    shares = []
    for own in listed:
        if len(shares) % 100 == 0:
            products = iter(points[rows[len(shares) :][:100]] @ points.T)
        line, own = next(products), np.unique(own[(own >= 0) & (own < len(points))])
        last = np.partition(line, -listed.shape[1])[-listed.shape[1]]
        shares.append(((line[own] >= last - 1e-6).sum() - 1) / (listed.shape[1] - 1))
    return float(np.mean(shares))


if __name__ == "__main__":
    points, degree, wanted = np.load(sys.argv[2]), int(sys.argv[3]), float(sys.argv[4])
    rows = np.random.default_rng(0).choice(len(points), _TIMED, replace=False)
    signal.alarm(TIME_LIMIT)
    began = time.perf_counter()
    search = PEERS[sys.argv[1]](points, degree)
    built = time.perf_counter() - began
    signal.alarm(0)
    for effort in (32, 40, 48, 64, 80, 96, 128, 160, 192, 256, 384, 512):
        recall = recall_of(points, rows[:_CHECKED], search(points[rows[:_CHECKED]], effort))
        if recall >= wanted:
            break
    began = time.perf_counter()
    search(points[rows], effort)
    searched = (time.perf_counter() - began) * len(points) / _TIMED
    print(json.dumps({"seconds": built + searched, "index": built, "recall": recall}))
