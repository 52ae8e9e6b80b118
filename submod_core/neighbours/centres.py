"""Finds the nearest of some fixed points, for any others."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints, frozen, narrowest
from ..request.graph_choice import WIDEST_FOR_TREE
from .geometry import Geometry
from .kd_order import kd_order
from .nearest import NO_NODES, Nearest, Points
from .tiles import Scaling, centre_and_unit


def compact(geometry: Geometry, features: Floats) -> NDArray[Any]:
    return geometry.compact_points(narrowest(features))


class Centres:
    """Of centres that are equally near a point, it is always the same one that is found."""

    def __init__(self, geometry: Geometry, points: NDArray[Any]) -> None:
        self._geometry, self._scaling = geometry, None
        if points.shape[1] <= WIDEST_FOR_TREE:
            self._order = kd_order(frozen(points))
        else:
            self._order = np.arange(len(points))
            self._scaling = Scaling(*centre_and_unit(points[:: len(points) // 100 + 1]))
        ordered = points[self._order]
        ordered.flags.writeable = False
        self._points = Points(ordered, 0, self._scaling)

    def nearest(self, features: Floats) -> tuple[Ints, Floats]:
        """For each row: the place of its nearest centre, and their distance."""
        nearest = Nearest.within(np.full(len(features), np.inf), 1)
        if len(features):
            points = compact(self._geometry, features)
            Points(points, NO_NODES, self._scaling).search(nearest, self._points)
        return self._order[nearest.nodes[:, 0]], self._geometry.distances(nearest.reach)
