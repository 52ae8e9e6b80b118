"""Builds ε-nets of limited size, which stand in for the rows or the clients of a dense pool."""

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Rows
from submod_core.model.objectives.k_center.distances import ClientDistances

# The spacing of a net that is too large grows by this factor, at most this many times.
_SPACING_GROWTH = 1.3
_MAX_GROWTHS = 12


def limited_net(
    distances: ClientDistances,
    points: Rows,
    spacing: float,
    max_size: int,
    random: np.random.Generator,
) -> Ints:
    """Return the positions of an ε-net of at most `max_size` points, with ε at least `spacing`.

    Cutting a finer net short would lose isolated points, which often decide the radius. So that is
    only the last resort.
    """
    net = distances.epsilon_net(points, spacing, random)
    for _ in range(_MAX_GROWTHS):
        if len(net) <= max_size:
            break
        spacing *= _SPACING_GROWTH
        net = distances.epsilon_net(points, spacing, random)
    return net[:max_size]
