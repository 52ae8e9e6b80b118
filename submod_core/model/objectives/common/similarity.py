"""The similarity kernels of log-det, graph-cut, saturated-coverage and relevance.

    rbf:     sim(x, y) = exp(−‖x − y‖² / 2h²), with the bandwidth h
    cosine:  sim(x, y) = (1 + cos(x, y)) / 2

Both lie between 0 and 1. Both are positive semi-definite, which the bounds of log-det and graph-cut
rely on. Both are computed from squared distances, which for cosine are taken between unit vectors.
The linear kernel, which only log-det accepts, is in `log_det/linear_kernel.py`. The user's own
matrix is in `precomputed_kernel.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, read_only_floats
from submod_core.base.kernels.compiling import simd_kernel
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.geometry import Geometry, point_needs
from submod_core.data.request.needs import Needs, ReferenceRows
from submod_core.data.request.options import Option, OptionValues, check_positive, one_of
from submod_core.data.request.request import Request

from .options import PointOptions, reference_needs

# The number of similarities that are computed at once, as one *tile* of the matrix. A larger tile
# saves Python calls, and a smaller one stays in the cache.
_TILE_SIZE = 2**16
# Keeps the square of the bandwidth from underflowing to 0.
_MIN_BANDWIDTH = 1e-100
# Every row is compared with every client, so the sample of clients must be small.
DENSE_REFERENCE = ReferenceRows(per_selected=0, default_range=(2_048, 2_048), max_rows=20_000)


class KernelOptions(PointOptions, total=False):
    """The options that choose a similarity kernel."""

    kernel: Annotated[
        str,
        Option(
            "NAME",
            "log-det: linear (default) or rbf; other objectives: rbf (default) or cosine; or "
            "precomputed, if the features are a square matrix of similarities",
            one_of("linear", "rbf", "cosine", "precomputed"),
        ),
    ]
    bandwidth: Annotated[
        float,
        Option("H", "of the rbf kernel (default: the spread of the features)", check_positive),
    ]


class KernelValues(OptionValues):
    """The validated values of `KernelOptions`. None means that the option was not given."""

    kernel: str | None
    bandwidth: float | None

    @staticmethod
    def check_bandwidth(request: Request) -> None:
        """Raise an `InputError` if --bandwidth is given, and no term uses it."""
        if KernelValues.of(request).bandwidth is not None and not request.needs.bandwidth:
            raise InputError("--bandwidth applies only to --kernel rbf.")


def kernel_needs(request: Request, objective: str, kernels: tuple[str, ...]) -> Needs:
    """Return the needs of the objective with this name, which accepts the given `kernels`.

    The first of them is its default. If they include "precomputed", the caller handles that case.

    Raises:
        InputError: If --kernel names another one.
    """
    kernel = KernelValues.of(request).kernel or kernels[0]
    if kernel not in kernels:
        *others, last = kernels
        raise InputError(f"{objective} takes --kernel {', '.join(others)} or {last}.")
    metric = "cosine" if kernel == "cosine" else "euclidean"
    is_rbf = kernel == "rbf"
    return point_needs(request, metric) + Needs(
        request_checks=(KernelValues.check_bandwidth,), moments=is_rbf, bandwidth=is_rbf
    )


def similarity_needs(
    request: Request, objective: str, kernels: tuple[str, ...] = ("rbf", "cosine", "precomputed")
) -> Needs:
    """Return the needs of an objective that compares each row with all clients."""
    if request.metric == "precomputed":
        raise InputError("--metric precomputed leaves no points for a similarity kernel.")
    needs = kernel_needs(request, objective, kernels)
    return needs + reference_needs(request, DENSE_REFERENCE) + Needs(slow_past_width=0)


@simd_kernel
def _squared_distances(points: Floats, columns: Floats) -> Floats:
    """Return the squared distance from each row of `points` to each column of `columns`.

    This does not use BLAS, whose result for one row can depend on the rows beside it.
    """
    squared = np.zeros((len(points), columns.shape[1]))
    for row in range(len(points)):
        sums = squared[row]
        for axis in range(len(columns)):
            coordinate = points[row, axis]
            others = columns[axis]
            for j in range(len(sums)):
                sums[j] += (others[j] - coordinate) ** 2
    return squared


@simd_kernel
def row_products(matrix: Floats, weights: Floats) -> Floats:
    """Return `matrix @ weights`, in such a way that no row's result depends on the other rows."""
    products = np.empty(len(matrix))
    for row in range(len(matrix)):
        total = 0.0
        for j in range(len(weights)):
            total += matrix[row, j] * weights[j]
        products[row] = total
    return products


@simd_kernel
def dot_products(points: Floats, others: Floats) -> Floats:
    """Return `points @ others.T`, in such a way that no entry depends on the other rows."""
    products = np.empty((len(points), len(others)))
    for i in range(len(points)):
        point = points[i]
        for j in range(len(others)):
            other = others[j]
            total = 0.0
            for axis in range(len(point)):
                total += point[axis] * other[axis]
            products[i, j] = total
    return products


def map_tiles(function: Callable[[Floats], Floats], points: Floats, width: int) -> Floats:
    """Return `function(points)`, computed on few points at a time to save memory.

    `function` returns a number for each point, and holds `width` similarities for each meanwhile.
    """
    tile_rows = max(_TILE_SIZE // max(width, 1), 1)
    # Without points there is still one empty tile, so that there is something to concatenate.
    starts = range(0, max(len(points), 1), tile_rows)
    return np.concatenate([function(points[start : start + tile_rows]) for start in starts])


class SimilarityKernel(ABC):
    """A symmetric function sim(x, y) of two rows. It works on *points*, one for each row.

    Attributes:
        parameters: The kernel's name and parameters, for a certificate.
        error: An upper bound on the error of any similarity, from the rounding of the points.
        largest: An upper bound on any similarity.
    """

    parameters: dict[str, Any]
    error = 0.0
    largest = 1.0

    @abstractmethod
    def points(self, rows: Rows | Floats) -> Floats:
        """Return the points of some rows, or of their features."""

    @staticmethod
    def as_columns(points: Floats) -> Floats:
        """Return points in the layout of the argument `columns`, whose last axis runs over them."""
        return points.T.copy()

    @abstractmethod
    def between(self, points: Floats, columns: Floats) -> Floats:
        """Return the matrix of similarities between these points and those in `columns`."""

    def diagonal(self, points: Floats) -> Floats:
        """Return sim(x, x) for each point."""
        return np.ones(len(points))

    def reduce_rows(
        self, points: Floats, columns: Floats, reduce_tile: Callable[[Floats], Floats]
    ) -> Floats:
        """Return one number for each point, without holding the whole matrix of similarities.

        `reduce_tile` gets some consecutive rows of that matrix, and returns a number for each.
        """
        return map_tiles(
            lambda some: reduce_tile(self.between(some, columns)), points, columns.shape[-1]
        )

    def weighted_sums(self, points: Floats, columns: Floats, weights: Floats) -> Floats:
        """Return Σ weight(y)·sim(x, y) over the points y in `columns`, for each point x."""
        return self.reduce_rows(points, columns, lambda tile: row_products(tile, weights))


class Similarity(SimilarityKernel):
    """The kernel on the distances of points: cosine if the request asks for it, and else RBF."""

    def __init__(self, request: Request, facts: Facts) -> None:
        options = KernelValues.of(request)
        self._is_cosine = options.kernel == "cosine"
        self._geometry = Geometry("cosine" if self._is_cosine else "euclidean", request, facts)

        # The default bandwidth is the root mean square distance of the points from their mean.
        # After standardizing, the deviation of each feature is 1, unless it is constant.
        deviations = facts.deviation > 0 if request.standardize else facts.deviation
        bandwidth = options.bandwidth or float(np.linalg.norm(deviations)) or 1.0
        bandwidth = max(bandwidth, _MIN_BANDWIDTH)
        self._decay = -0.5 / bandwidth**2

        if self._is_cosine:
            self.parameters = {"kernel": "cosine"}
            length_scale = 1.0
        else:
            self.parameters = {"kernel": "rbf", "bandwidth": bandwidth}
            length_scale = bandwidth
        self.error = min(self._geometry.resolution / length_scale, 1.0)

    def points(self, rows: Rows | Floats) -> Floats:
        """Return the points of some rows or features, standardized and normalized as required."""
        return self._geometry.points(rows["features"] if isinstance(rows, Rows) else rows)

    def between(self, points: Floats, columns: Floats) -> Floats:
        return self.from_squared_distances(_squared_distances(read_only_floats(points), columns))

    def from_squared_distances(self, squared: Floats) -> Floats:
        """Convert squared distances between points to similarities, possibly in place."""
        if self._is_cosine:
            return np.maximum(1 - squared / 4, 0.0)
        with np.errstate(over="ignore"):
            squared *= self._decay
        return np.exp(squared, out=squared)
