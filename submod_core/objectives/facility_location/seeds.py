"""Where good sites are likely to be: near the centres that k-means finds in the reference rows."""

import numpy as np

from ...blocks.arrays import Floats, Ints, descending, frozen
from ...blocks.codes import uniform_hash
from ...neighbours.cells import k_means
from ...neighbours.scaling import Scaling, centre_and_unit

_STEPS = 10
_PER_CENTRE, _LEAST_ROWS = 60, 12_000  # of the reference rows, to fit on
_MOST_WORK = 2**36  # products of two numbers in one step
_SALT = 0x5EED_0004


def seed_centres(
    points: Floats, weights: Floats, far: Ints, k: int, seed: int, threads: int
) -> Floats:
    """Up to k centres, and the far rows, each of which would else drag a centre away."""
    priorities = weights / uniform_hash(np.arange(len(points)), seed ^ _SALT)
    priorities[far] = 0
    size = min(max(_PER_CENTRE * k, _LEAST_ROWS), max(_MOST_WORK // (k * points.shape[1]), k))
    order = descending(priorities)[: np.count_nonzero(priorities)]
    if not len(drawn := order[:size]):
        return points[far]
    least = priorities[order[size]] if len(order) > size else 0.0
    sample, shares = frozen(points.take(drawn, axis=0)), np.maximum(weights[drawn], least)
    scaling = Scaling(*centre_and_unit(sample[:100]))
    centres, _ = k_means(sample, shares / shares.max(), k, scaling, _STEPS, threads)
    return np.concatenate([points[far], centres])
