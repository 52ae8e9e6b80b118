"""Other ways to keep k of many vectors. Each takes points and k, and gives row numbers."""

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


def _squared_distances(points):
    from sklearn.metrics import pairwise_distances

    return pairwise_distances(points.astype(np.float32), squared=True)


def faster_pam(points, k):
    import kmedoids

    return kmedoids.fasterpam(_squared_distances(points), k, random_state=0).medoids


def one_batch_pam(points, k):
    from onebatch import OneBatchPAM

    return OneBatchPAM(k, distance="sqeuclidean", random_state=0).fit(points).medoid_indices_


def apricot_greedy(points, k):
    """Its "euclidean" is the squared distance."""
    from apricot import FacilityLocationSelection

    return FacilityLocationSelection(k, metric="euclidean", optimizer="lazy").fit(points).ranking
