"""Exact Euclidean searches for near pairs and for nearest neighbours, in plain numpy.

The formulas and the checks of spacing, recall and duplicates all rely on one guarantee: no pair
within the search radius is missed. A search may also return pairs beyond it, so its caller tests
the distances. Two filters save work, and each has a margin for its own rounding:

- The distance between two bounding boxes is at most that between any two points in them.
- |a − b|² = |a|² − 2·a·b + |b|², which one matrix product estimates for many pairs at once.

The distances that are returned come from coordinate differences, in `metrics.py`.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .arrays import Array, ChunkRunner
from .metrics import STEP_CELLS, pair_distances, squared_norms

# Batches of pairs, each as the indices of the first points, those of the second, and the distances.
PairBatches = Iterator[tuple[Array, Array, Array]]

# How many consecutive points share a bounding box. Smaller boxes prune more, and cost more to test.
_POINTS_PER_BOX = 512
# How many boxes are searched in one step, which limits the memory.
_BOXES_PER_STEP = 512
# In more dimensions than this, bounding boxes rule out too little to pay for their tests.
MAX_BOXED_WIDTH = 16

# A search stops splitting its points at these sizes. Small leaves help only where boxes prune.
_BOXED_LEAF_POINTS = 128
_UNBOXED_LEAF_POINTS = 1_024
# The size of a matrix of distances, which should stay in the processor's cache.
_MATRIX_CELLS = 2**16


class BoxIndex:
    """Points with a bounding box around each range of consecutive ones.

    Any order of the points gives correct answers. If near points are adjacent in that order, the
    boxes are small and a search can skip most of them.

    Attributes:
        points: The points, in the order given.
        has_boxes: Whether the points have few enough dimensions for boxes to be used.
    """

    def __init__(self, points: Array, runner: ChunkRunner) -> None:
        self.points = points
        self.has_boxes = points.shape[1] <= MAX_BOXED_WIDTH
        self._runner = runner
        self._box_starts = np.arange(0, len(points), _POINTS_PER_BOX)
        if self.has_boxes and len(points):
            self._low_corners = self._reduce_by_box(np.minimum, points)
            self._high_corners = self._reduce_by_box(np.maximum, points)

    def pair_search(
        self, radii: Array, to_squared: Callable[[Array], Array]
    ) -> Callable[[Array], PairBatches]:
        """Return a function that finds the pairs between some query points and these points.

        The function yields batches of a query's index i, a point's index j and their squared
        distance. They hold every pair within radii[j], each once, and perhaps others.

        Args:
            radii: The search radius of each point. A negative one leaves the point out.
            to_squared: Converts radii to squared Euclidean distances.
        """
        box_squared_radii = to_squared(self._reduce_by_box(np.maximum, radii).clip(0))

        def search(queries: Array) -> PairBatches:
            if not len(queries):
                return
            for indices in self._runner.iterate(self.indices_near(queries, box_squared_radii)):
                indices = indices[radii[indices] >= 0]
                squared_radii = to_squared(radii[indices])
                for i, j, squared in _near_pairs(queries, self.points[indices], squared_radii):
                    yield i, indices[j], squared

        return search

    def indices_near(self, queries: Array, squared_radius: Array | float) -> Iterator[Array]:
        """Yield in batches the indices of the points whose box is near the box of the queries.

        Args:
            queries: At least one point.
            squared_radius: The maximum squared distance between the two boxes, as one number or
                as an array with an entry for each box of this index.
        """
        starts = self._box_starts
        if self.has_boxes and len(starts):
            gaps = np.maximum(
                self._low_corners - queries.max(axis=0), queries.min(axis=0) - self._high_corners
            )
            starts = starts[squared_norms(gaps.clip(0)) <= squared_radius * (1 + 1e-9)]

        for first in range(0, len(starts), _BOXES_PER_STEP):
            indices = (
                starts[first : first + _BOXES_PER_STEP, None] + np.arange(_POINTS_PER_BOX)
            ).reshape(-1)
            yield indices[indices < len(self.points)]

    def _reduce_by_box(self, reduction: np.ufunc, values: Array) -> Array:
        """Reduce per-point `values` over each box, with `np.minimum` or `np.maximum`."""

        def reduce_chunk(boxes: slice) -> Array:
            chunk = values[boxes.start * _POINTS_PER_BOX : boxes.stop * _POINTS_PER_BOX]
            return np.asarray(
                reduction.reduceat(chunk, np.arange(0, len(chunk), _POINTS_PER_BOX)), float
            )

        width = MAX_BOXED_WIDTH * _POINTS_PER_BOX
        return self._runner.build_array(len(self._box_starts), reduce_chunk, width)


def nearest_squared(sites: BoxIndex, clients: Array) -> Array:
    """Return each client's squared distance to the nearest site.

    The sites within the clients' bounding box are searched first. That gives each client an upper
    bound, which rules out most other sites.
    """
    if not sites.has_boxes or len(sites.points) <= _POINTS_PER_BOX or not len(clients):
        return _nearest_squared(sites.points, clients)
    low_corner = clients.min(axis=0).astype(float)
    high_corner = clients.max(axis=0).astype(float)

    def sites_near_box(squared_radius: float) -> Iterator[tuple[Array, Array]]:
        """Yield batches of sites, with their squared distances from the clients' box."""
        for indices in sites.indices_near(clients, squared_radius):
            points = sites.points[indices].astype(float)
            yield points, squared_norms(points - points.clip(low_corner, high_corner))

    inside = [points[squared_gaps == 0] for points, squared_gaps in sites_near_box(0.0)]
    # One arbitrary site keeps the bounds finite if the box holds none.
    nearest = _nearest_squared(np.concatenate([sites.points[:1], *inside]), clients)
    for points, squared_gaps in sites_near_box(nearest.max()):
        for _, j, squared in _near_pairs(points[squared_gaps > 0], clients, nearest):
            np.minimum.at(nearest, j, squared)
    return nearest


def _nearest_squared(sites: Array, clients: Array) -> Array:
    """Return each client's squared distance to the nearest site.

    A recursive search among every eighth site gives the radius within which to search all.
    """
    if len(sites) > 8:
        nearest = _nearest_squared(sites[::8], clients)
    else:
        nearest = np.full(len(clients), np.inf)
    for _, j, squared in _near_pairs(sites, clients, nearest):
        np.minimum.at(nearest, j, squared)
    return nearest


def _near_pairs(first: Array, second: Array, squared_radii: Array) -> PairBatches:
    """Yield at least all pairs first[i], second[j] within the squared distance squared_radii[j]."""
    padded_squared_radii = squared_radii * (1 + 1e-9)
    for i, j in _near_groups(first, second, padded_squared_radii):
        points = first.take(i, 0)
        for batch in np.array_split(j, len(i) * len(j) // STEP_CELLS + 1):
            rows, columns = _filter_by_product(
                points, second.take(batch, 0), padded_squared_radii[batch]
            )
            near_i = i[rows]
            near_j = batch[columns]
            yield near_i, near_j, pair_distances(first, near_i, second, near_j)


def near_matrices(first: Array, second: Array, squared_radii: Array) -> PairBatches:
    """Yield indices i and j, with the matrix of squared distances from first[i] to second[j].

    Together the matrices hold every pair within a squared distance of squared_radii[j], each once,
    and many others. In few dimensions, that is several times faster than listing the near pairs.
    """
    first_by_axis = np.ascontiguousarray(first.T, float)
    second_by_axis = np.ascontiguousarray(second.T, float)
    for i, j in _near_groups(first, second, squared_radii * (1 + 1e-9)):
        for batch in np.array_split(j, len(i) * len(j) // _MATRIX_CELLS + 1):
            squared = np.zeros((len(i), len(batch)))
            for first_axis, second_axis in zip(first_by_axis, second_by_axis, strict=True):
                differences = np.subtract.outer(first_axis[i], second_axis[batch])
                squared += np.square(differences, out=differences)
            yield i, batch, squared


def _near_groups(
    first: Array, second: Array, squared_radii: Array
) -> Iterator[tuple[Array, Array]]:
    """Divide `first` into groups, and yield each with the points of `second` that may be near it.

    As in a k-d tree, `first` is split recursively at the median of its axis of highest variance.
    Each half keeps only the points of `second` that are within their radius of its bounding box.
    """
    if not len(first):
        return
    uses_boxes = first.shape[1] <= MAX_BOXED_WIDTH
    leaf_points = _BOXED_LEAF_POINTS if uses_boxes else _UNBOXED_LEAF_POINTS

    stack = [(np.arange(len(first)), np.arange(len(second)))]
    while stack:
        i, j = stack.pop()
        points = first.take(i, 0)
        if uses_boxes:
            others = second.take(j, 0).astype(float, copy=False)
            nearest_in_box = others.clip(points.min(axis=0), points.max(axis=0))
            j = j[squared_norms(others - nearest_in_box) <= squared_radii[j]]

        if len(i) <= leaf_points or len(i) * len(j) <= STEP_CELLS // 16:
            yield i, j
            continue
        sample = points[:: len(i) // 100]
        axis = sample.std(axis=0, dtype=float).argmax()
        middle = len(i) // 2
        i = i[np.argpartition(points[:, axis], middle)]
        stack.append((i[:middle], j))
        stack.append((i[middle:], j))


def _filter_by_product(first: Array, second: Array, squared_radii: Array) -> tuple[Array, Array]:
    """Return the indices of the pairs that one matrix product cannot prove to be too far apart.

    For a point a of `first` and a point b of `second` with the radius r, |a − b|² ≤ r² is the same
    as 2·a·b − |a|² + (r² − |b|²) ≥ 0. The rounding error of that sum is proportional to
    |a|² + |b|², so both are shrunk by a margin that covers it. Moving the origin to one of the
    points keeps them small.
    """
    origin = first[len(first) // 2].astype(float)
    shrink_factor = 1 - (first.shape[1] + 8) * 2.0**-49
    a = first - origin
    b = second - origin
    finite_squared_radii = np.minimum(squared_radii, 1e300)
    left = np.column_stack([2 * a, -shrink_factor * squared_norms(a), np.ones(len(a))])
    right = np.column_stack(
        [b, np.ones(len(b)), finite_squared_radii - shrink_factor * squared_norms(b)]
    )
    return np.divmod(np.flatnonzero(left @ right.T >= 0), max(len(b), 1))
