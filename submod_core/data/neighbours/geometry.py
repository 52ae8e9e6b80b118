"""The metrics: what each requires of the features, and how each maps to Euclidean space.

`Geometry` turns a row's features into a *point*, such that the user's metric is an increasing
function of the squared Euclidean distance s between points. So the same searches serve them all:

    metric                 point                          distance
    euclidean              the features                   √s
    sqeuclidean, hamming   the features                   s
    cosine                 the features, normalized       s / 2
    haversine              a point on the unit sphere     2·R·arcsin(√s / 2)

R is the radius of the Earth. No such mapping exists for Manhattan and Jaccard (`DIRECT_METRICS`) or
for precomputed distances. For them, whatever is called a squared distance is the distance itself.
"""

import itertools
import math
from functools import cached_property
from typing import Annotated, Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import NDArray

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, read_only, read_only_floats
from submod_core.base.kernels.compiling import simd_kernel
from submod_core.base.rows.block import Faults
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.graph_options import DIRECT_METRICS
from submod_core.data.request.needs import Features, Needs
from submod_core.data.request.options import Option, one_of
from submod_core.data.request.sizing import is_scanned_in_boxes
from submod_core.data.request.table_request import AnyRequest, TableRequest

EARTH_RADIUS_KM = 6371.0088  # the mean radius
UNITS = {"haversine": "km", "sqeuclidean": "squared"}  # how results label these metrics' distances
_METRICS = (
    "euclidean",
    "sqeuclidean",
    "cosine",
    "haversine",
    *DIRECT_METRICS,
    "hamming",
    "precomputed",
)
_ROUNDING_MARGIN = 1 + 1e-9  # keeps an upper bound true despite the relative errors of float64

# The series of the arcsine is cut off at this relative error, far below what proofs allow for. That
# takes few terms as long as no distance is above a quarter of the way around the Earth.
_SERIES_ERROR = 2.0**-46
_MAX_SQUARED_CHORD_FOR_SERIES = 2.0


class DistanceSeries(NamedTuple):
    """A metric in a form that vector code can evaluate: p(s)·s or p(s)·√s, for a polynomial p.

    Attributes:
        takes_root: Whether the factor is √s.
        coefficients: Those of p, starting with the highest power.
    """

    takes_root: bool
    coefficients: Floats


class MetricOptions(TypedDict, total=False):
    """The option `--metric`, which objectives on distances and deduplication share."""

    metric: Annotated[str, Option("NAME", ", ".join(_METRICS), one_of(*_METRICS), "euclidean")]


def features_for(metric: str, standardize: bool) -> Features:
    """Return the requirements that a metric places on the features.

    Raises:
        InputError: If the metric makes no sense on standardized features.
    """
    if standardize and metric in ("haversine", "jaccard", "hamming", "precomputed"):
        raise InputError(f"--standardize contradicts --metric {metric}.")
    if metric == "haversine":
        return Features(
            latitude_first=True, checks=(_check_degrees,), width_checks=(_check_two_wide,)
        )
    if metric == "cosine" and not standardize:
        return Features(checks=(_check_direction,))
    if metric == "jaccard":
        return Features(
            low=0.0, may_be_sparse=True, checks=(_check_bits,), advice=" Give sets as --items."
        )
    if metric == "hamming":  # on bits, it is the squared Euclidean distance
        return Features(are_bits=True)
    if metric == "precomputed":
        return Features(low=0.0, may_be_sparse=True, are_distances=True, may_have_gaps=True)
    return Features()


def point_needs(request: TableRequest, metric: str) -> Needs:
    """Return what a run needs to treat the features as points under this metric."""
    features = features_for(metric, request.standardize)
    return Needs(features=features, ranges=True, moments=request.standardize)


def with_note_on_radius(request: AnyRequest, metric: str) -> AnyRequest:
    """Return the request, with a note for the user if `--radius` looks like a similarity.

    People think of cosine and Jaccard as similarities, and may give 0.9 where they mean 0.1.
    """
    if metric not in ("cosine", "jaccard"):
        return request
    radius = request.radius or 0
    if not 0.5 <= radius <= 1:
        return request

    measure = "cos" if metric == "cosine" else "the Jaccard similarity"
    return request.with_guess(
        f"--radius is 1 − {measure}, so {radius:g} is a similarity of {1 - radius:g}. A similarity "
        f"of {radius:g} is --radius {1 - radius:g}."
    )


def _check_two_wide(width: int) -> None:
    if width != 2:
        raise InputError("--metric haversine takes two --features: latitude, then longitude.")


def _check_degrees(request: TableRequest, points: Floats, faults: Faults) -> None:
    """Record a fault for each latitude or longitude that is out of range."""
    latitude = request.features[0]
    longitude = request.features[-1]  # the same column, if one holds both
    faults.add_in_column(np.abs(points[:, 0]) > 90, latitude, "is no latitude (it comes first)")
    faults.add_in_column(np.abs(points[:, 1]) > 360, longitude, "is no longitude")


def _check_bits(request: TableRequest, points: Floats, faults: Faults) -> None:
    """Record a fault for each row with a feature that is neither 0 nor 1."""
    fault = "--metric jaccard takes --features of 0 and 1"
    is_not_a_bit = (points != 0) & (points != 1)
    faults.add(np.asarray(is_not_a_bit.any(axis=1)), lambda _: fault)


def _check_direction(request: TableRequest, points: Floats, faults: Faults) -> None:
    """Record a fault for each row that is a zero vector."""
    names = ", ".join(map(repr, request.features[:3]))
    if len(request.features) > 3:
        names += ", …"
    fault = f"column {names}: a zero vector has no direction for cosine"
    faults.add(np.asarray(~points.any(axis=1)), lambda _: fault)


@simd_kernel
def squared_distance(a: Floats, b: Floats) -> float:
    """Return the squared Euclidean distance of two points, in float64 even for float32 input."""
    total = 0.0
    for i in range(len(a)):
        total += (np.float64(a[i]) - np.float64(b[i])) ** 2
    return total


@simd_kernel
def _normalize(points: Floats) -> Floats:
    """Return each non-zero point divided by its norm."""
    units = np.zeros(points.shape)
    for row in range(len(points)):
        # Dividing by the largest coordinate first prevents overflow and underflow.
        largest = 0.0
        for x in points[row]:
            largest = max(largest, abs(x))
        squared_norm = 0.0
        for j in range(points.shape[1]):
            units[row, j] = points[row, j] / largest
            squared_norm += units[row, j] ** 2

        norm = np.sqrt(squared_norm)
        for j in range(points.shape[1]):
            units[row, j] /= norm
    return units


@simd_kernel
def _to_unit_sphere(degrees: Floats) -> Floats:
    """Return the Cartesian coordinates of (latitude, longitude) pairs on the unit sphere."""
    points = np.empty((len(degrees), 3))
    for row in range(len(degrees)):
        latitude = np.radians(degrees[row, 0])
        longitude = np.radians(degrees[row, 1])
        points[row, 0] = np.cos(latitude) * np.cos(longitude)
        points[row, 1] = np.cos(latitude) * np.sin(longitude)
        points[row, 2] = np.sin(latitude)
    return points


class Geometry:
    """Converts features to points, and between the metric's distances and squared distances.

    Args:
        metric: The name of the metric.
        request: Says whether the features are to be standardized.
        facts: The survey's means, deviations and ranges of the features.
    """

    def __init__(self, metric: str, request: TableRequest, facts: Facts) -> None:
        self.metric = metric
        self.standardizes = request.standardize
        self._mean = facts.mean
        self._deviation = np.where(facts.deviation > 0, facts.deviation, 1.0)
        self._low = facts.low
        self._high = facts.high

    def suits_boxes(self, rows: int) -> bool:
        """Return whether it pays to sort this many rows into boxes of near Euclidean points."""
        is_euclidean = self.metric not in (*DIRECT_METRICS, "precomputed")
        return is_euclidean and is_scanned_in_boxes(rows, self._point_width)

    @property
    def _point_width(self) -> int:
        """The number of columns in the result of `points`."""
        has_extra_axis = self.metric == "haversine" or (
            self.metric == "cosine" and self.standardizes
        )
        return len(self._low) + 1 if has_extra_axis else len(self._low)

    @cached_property
    def resolution(self) -> float:
        """Twice the largest error that rounding in `points` can add to a distance between points.

        It is a length between points, and is 0 if the points are the features themselves. Unlike
        other rounding errors, it does not shrink with the distance of the points.
        """
        if self.metric == "cosine":
            return (len(self._low) + 16) * 2.0**-52
        if self.metric == "haversine":
            return 2.0**-47
        if not self.standardizes:
            return 0.0

        extremes = self.points(np.stack([self._low, self._high]))
        farthest_corner = np.abs(extremes).max(axis=0)
        norm_order = 1 if self.metric == "manhattan" else 2
        return 2.0**-50 * float(np.linalg.norm(farthest_corner, norm_order))

    def rounding_errors(self, distances: Floats) -> Floats:
        """Return, for each distance, a bound on the error that rounding in `points` has added."""
        if not self.resolution:
            return np.zeros(len(distances))
        if self.metric == "manhattan":
            return np.minimum(distances, self.resolution)

        chords = np.sqrt(self._to_squared(distances))
        shorter_chords = np.maximum(chords - self.resolution, 0)
        return self.distances(chords**2) - self.distances(shorter_chords**2)

    def max_rounded_distance(self, distance: float) -> float:
        """Return the largest value that a true distance can have after rounding in `points`."""
        if self.metric == "manhattan" or not self.resolution:
            return distance + self.resolution
        chord = np.sqrt(self._to_squared(np.array([distance]))) + self.resolution
        return max(float(self.distances(chord**2)[0]), distance)

    def points(self, features: Floats) -> Floats:
        """Return the point of each row of features, as a read-only float64 matrix.

        Precomputed distances and Jaccard's sets, which may be sparse, are returned as they are.
        """
        if self.metric in ("precomputed", "jaccard"):
            return features

        if self.standardizes:
            features = (features - self._mean) / self._deviation
            if self.metric == "cosine":
                # A row that equals the mean has no direction, so it gets an axis of its own.
                features = np.column_stack([features, ~features.any(axis=1)])

        points = read_only_floats(features)
        if self.metric == "cosine":
            return read_only_floats(_normalize(points))
        if self.metric == "haversine":
            return read_only_floats(_to_unit_sphere(points))
        return points

    def compact_points(self, features: NDArray[Any]) -> NDArray[Any]:
        """Return the points, in float32 for float16 or float32 features that need no mapping."""
        is_identity = not self.standardizes and self.metric not in ("cosine", "haversine")
        if is_identity and features.dtype != np.float64:
            return read_only(features, np.float32)
        return self.points(features.astype(np.float64, copy=False))

    def distances(self, squared: Floats) -> Floats:
        """Convert squared distances between points to the metric. This may overwrite its input."""
        if self.metric == "euclidean":
            return np.sqrt(squared, out=squared)
        if self.metric == "haversine":
            return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(np.sqrt(squared) / 2, 1))
        return squared / 2 if self.metric == "cosine" else squared

    def series(self, max_squared: float) -> DistanceSeries | None:
        """Return `distances` as a series, or None if squared distances are too long for one.

        The series is accurate up to `max_squared`, and goes on rising beyond that.
        """
        if self.metric != "haversine":
            factor = 0.5 if self.metric == "cosine" else 1.0
            return DistanceSeries(self.metric == "euclidean", np.array([factor]))
        if max_squared > _MAX_SQUARED_CHORD_FOR_SERIES:
            return None

        # 2·arcsin(√s / 2) = √s·Σ C(2n, n)·sⁿ / (16ⁿ·(2n + 1)). Each term is below half the last.
        coefficients = []
        for n in itertools.count():
            coefficient = math.comb(2 * n, n) / (16**n * (2 * n + 1))
            if coefficient * max_squared**n < _SERIES_ERROR / 2:
                break
            coefficients.append(EARTH_RADIUS_KM * coefficient)
        return DistanceSeries(True, np.array(coefficients[::-1]))

    def squared_radii(self, distances: Floats) -> Floats:
        """Convert the metric's distances to squared radii, rounded up so that no pair is missed."""
        return self._to_squared(distances) * _ROUNDING_MARGIN

    def _to_squared(self, distances: Floats) -> Floats:
        """Invert `distances`, without a margin."""
        if self.metric == "euclidean":
            return distances**2
        if self.metric == "haversine":
            half_angles = np.minimum(distances / (2 * EARTH_RADIUS_KM), np.pi / 2)
            return np.asarray((2 * np.sin(half_angles)) ** 2)
        return 2 * distances if self.metric == "cosine" else distances

    def diameter(self, low: Floats, high: Floats) -> float:
        """Return an upper bound on the distance of any two rows with features in these ranges."""
        if self.metric == "jaccard":
            return 1.0
        if self.metric == "manhattan":
            squared = float(np.ptp(self.points(np.stack([low, high])), axis=0).sum())
        elif self.metric in ("cosine", "haversine"):
            squared = 4.0  # opposite points of the unit sphere
        else:
            squared = squared_distance(*self.points(np.stack([low, high])))
        return float(self.distances(np.array([squared]))[0]) * _ROUNDING_MARGIN
