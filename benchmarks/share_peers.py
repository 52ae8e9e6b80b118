"""Other ways to keep k of many vectors. Each takes float32 points and k, and gives row numbers."""

import math

import faiss
import numba
import numpy as np
import scipy.sparse

import bare_greedy

FEW_ROWS = 200_000  # up to which all searches are exact
_KMEANS_ITERATIONS = 5  # for more rows, where even one exact iteration would take many minutes


def _index(points, cells=None, probes=8):
    """Exact, or with so many cells an inverted file."""
    width = points.shape[1]
    index = faiss.IndexFlatL2(width)
    if cells:
        index = faiss.IndexIVFFlat(index, width, cells)
        index.nprobe, index.cp.max_points_per_centroid, index.cp.niter = probes, 64, 10
        index.train(points)
    index.add(points)
    return index


def _row_index(points):
    return _index(points, len(points) // 500 if len(points) > FEW_ROWS else None)


def _snapped(points, centres, k):
    """The row nearest each centre. Where centres share one, random rows make up the number."""
    nearest = _row_index(points).search(centres, 1)[1][:, 0]
    rows = np.unique(nearest[nearest >= 0])
    others = np.setdiff1d(np.arange(len(points)), rows)
    return np.append(rows, np.random.default_rng(0).choice(others, k - len(rows), replace=False))


def faiss_kmeans(points, k):
    if len(points) <= FEW_ROWS and points.shape[1] <= 256:
        kmeans = faiss.Kmeans(points.shape[1], k, min_points_per_centroid=1)
        kmeans.train(points)
        return _snapped(points, kmeans.centroids, k)
    clustering = faiss.Clustering(points.shape[1], k)
    clustering.niter, clustering.min_points_per_centroid = _KMEANS_ITERATIONS, 1
    index = _index(points[:: len(points) // k][:k].copy(), 3 * math.isqrt(k))
    index.reset()
    clustering.train(points, index)
    return _snapped(points, faiss.vector_to_array(clustering.centroids).reshape(k, -1), k)


def super_kmeans(points, k):
    from superkmeans import SuperKMeans

    return _snapped(points, SuperKMeans(k, points.shape[1]).train(points), k)


@numba.njit(fastmath=True)
def _gain(lists, nearest, row):
    offsets, listers, distances = lists
    gain = 0.0
    for at in range(offsets[row], offsets[row + 1]):
        gain += max(nearest[listers[at]] - distances[at], 0.0)
    return gain


@numba.njit(fastmath=True)
def _add(lists, nearest, row):
    offsets, listers, distances = lists
    for at in range(offsets[row], offsets[row + 1]):
        nearest[listers[at]] = min(nearest[listers[at]], distances[at])


def graph_greedy(points, k):
    """With as many neighbours as submod lists. A row that lists no selected one pays its last."""
    degree = max(math.ceil(3 * len(points) / k) + 2, 8)
    distances, listed = _row_index(points).search(points, degree)
    distances[listed < 0], listed[listed < 0] = 0, np.nonzero(listed < 0)[0]
    offsets = np.arange(len(points) + 1) * degree
    lists = scipy.sparse.csr_array(
        (distances.ravel(), listed.ravel(), offsets), (len(points),) * 2
    ).tocsc()
    lists = lists.indptr.astype(np.int64), lists.indices.astype(np.int64), lists.data
    return bare_greedy.lazy_greedy(_gain, _add, lists, distances.max(axis=1), len(points), k)


def compiled_graph_greedy():
    graph_greedy(np.random.default_rng(0).random((50, 2), np.float32), 5)
    return graph_greedy


def bare_product(points, _, others=None):
    """All rows with all rows in float32, and nothing done with it."""
    others = points if others is None else others
    products = np.zeros((1_000, len(others)), np.float32)
    for start in range(0, len(points), 1_000):
        part = points[start : start + 1_000]
        np.matmul(part, others.T, out=products[: len(part)])
    return []


def bare_reference_product(points, k):
    """With as many rows as submod takes for reference rows."""
    return bare_product(points, k, points[: min(max(200 * k, 10_000), 200_000)])
