"""Searches for very many narrow points at once, which ask an index only once for each box of them.

The points are sorted into boxes of `LANES` near ones. All points of a box are within half its
diagonal of its midpoint. So by the triangle inequality, one search from the midpoint finds every
target that can matter to any of them. Those targets are then measured against the whole box in a
few vector operations. No result depends on which points share a box.
"""

from collections.abc import Iterator

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.kernels.compiling import kernel
from submod_core.base.kernels.simd import LANES, near_points

from .index import Pairs
from .kd_order import kd_order
from .kd_tree import KdTree
from .nearest import SearchPoints
from .neighbour_lists import NeighbourLists
from .vectors import SQUARES
from .z_order import z_order

# A search radius is widened by this factor and this term, so that rounding cannot lose a target.
_RELATIVE_MARGIN = 1 + 1e-9
_ABSOLUTE_MARGIN = 1e-300


class BoxedPoints:
    """At least one Euclidean point of up to six columns, sorted into boxes."""

    def __init__(self, points: Floats) -> None:
        points = read_only_floats(points)
        tree = KdTree(points, z_order(points))
        self._boxes = tree.levels.points
        # The position of each point among the lanes of all boxes.
        self._lanes = np.empty(len(points), np.int64)
        self._lanes[tree.order] = np.arange(len(points))

        low, high = tree.leaf_corners()
        self._midpoints = low / 2 + high / 2
        half_sides = np.maximum(high - self._midpoints, self._midpoints - low)
        self._half_diagonals = np.sqrt(np.square(half_sides).sum(axis=1))
        self._midpoint_index = KdTree(self._midpoints, np.arange(len(self._midpoints)))

    def nearest(self, targets: Floats) -> tuple[Ints, Floats]:
        """Return the position of each point's nearest target, and their squared distance.

        There must be a target. Of equally near ones, the first is taken.
        """
        targets = read_only_floats(targets)
        lists = NeighbourLists.empty(len(self._midpoints), 1)
        ordered_targets = SearchPoints(targets[kd_order(targets)], 0, SQUARES)
        SearchPoints(self._midpoints, None, SQUARES).search(lists, ordered_targets)
        # No point is farther from the midpoint's nearest target than this.
        longest = np.sqrt(lists.radii) + self._half_diagonals

        nearest = np.zeros((len(self._boxes), LANES), np.int64)
        squared = np.full((len(self._boxes), LANES), np.inf)
        for pairs in self._pairs_within(targets, longest):
            _keep_nearest(pairs, targets, self._boxes, nearest, squared)
        return nearest.take(self._lanes), squared.take(self._lanes)

    def weights_within(self, targets: Floats, weights: Floats, squared_radii: Floats) -> Floats:
        """Return the weight of the targets within each radius of each point, as (radii, points).

        A target counts if it is strictly nearer than the radius.
        """
        targets = read_only_floats(targets)
        sums = np.zeros((len(squared_radii), len(self._boxes), LANES))
        for pairs in self._pairs_within(targets, np.sqrt(squared_radii.max())):
            _add_weights(pairs, targets, weights, self._boxes, squared_radii, sums)
        return sums.reshape(len(squared_radii), -1).take(self._lanes, axis=1)

    def _pairs_within(self, targets: Floats, lengths: Floats | float) -> Iterator[Pairs]:
        """Yield at least the pairs of a target and a box with a point within the box's length."""
        squared_radii = np.square(lengths + self._half_diagonals)
        search = self._midpoint_index.within(squared_radii * _RELATIVE_MARGIN + _ABSOLUTE_MARGIN)
        (batches,) = search(targets, [range(len(self._boxes))])
        return batches


@kernel
def _keep_nearest(
    pairs: Pairs, targets: Floats, boxes: Floats, nearest: Ints, least_squared: Floats
) -> None:
    """Update the nearest target of each lane of each box, with pairs of a target and a box."""
    squared = np.empty(LANES)
    pair_targets, pair_boxes, _ = pairs
    for pair, box in enumerate(pair_boxes):
        target = pair_targets[pair]
        if near_points(targets, target, boxes, least_squared, box, squared):
            for lane in range(LANES):
                is_nearer = squared[lane] < least_squared[box, lane]
                nearest[box, lane] = target if is_nearer else nearest[box, lane]
                least_squared[box, lane] = min(least_squared[box, lane], squared[lane])


@kernel
def _add_weights(
    pairs: Pairs,
    targets: Floats,
    weights: Floats,
    boxes: Floats,
    squared_radii: Floats,
    sums: Floats,
) -> None:
    """Add each paired target's weight to `sums[radius, box, lane]`, if it is within the radius."""
    squared = np.empty(LANES)
    largest = squared_radii.max()
    pair_targets, pair_boxes, _ = pairs
    for pair, box in enumerate(pair_boxes):
        target = pair_targets[pair]
        if near_points(targets, target, boxes, largest, box, squared):
            weight = weights[target]
            for radius, squared_radius in enumerate(squared_radii):
                for lane in range(LANES):
                    sums[radius, box, lane] += weight if squared[lane] < squared_radius else 0.0
