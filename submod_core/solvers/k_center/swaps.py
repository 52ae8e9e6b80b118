"""Searches for rows that cover all active clients of k-center within one radius.

`radius_search.py` calls `search_cover` for each target radius, and `covers.py` describes the
problem. It is a set cover without costs, so the local search of `set_cover/` ends at its first
cover. Since k is an upper limit, each of its steps is a swap.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, offsets_of
from submod_core.base.rows.rows import Ragged
from submod_core.solvers.set_cover.instance import CoverInstance, SideConstraints
from submod_core.solvers.set_cover.local_search import StoppingRule, improve

from .covers import NO_QUOTA, CoverConstraints, CoverMatrix


def search_cover(
    matrix: CoverMatrix,
    constraints: CoverConstraints,
    start: Ints,
    fixed: Ints,
    weights: Floats,
    max_steps: int,
    seed: int,
) -> tuple[Ints, int]:
    """Search for rows that cover all clients within the limits.

    Args:
        matrix: Which rows cover which clients.
        constraints: The limits on the rows.
        start: The rows to start from. They must keep the limits, and there must be at least one.
        fixed: Those of them that must stay.
        weights: The weight of each client, which is raised in place.
        max_steps: The number of steps after which the search gives up.
        seed: The seed of the random draws.

    Returns:
        Rows within the limits, and the number of steps. That is `max_steps + 1` if they are no
        cover.
    """
    row_count = len(constraints.of_row)
    ones = np.ones(len(weights))
    instance = CoverInstance(
        items=Ragged(*matrix.by_row),
        holders=Ragged(*matrix.by_client),
        weights=ones,
        costs=np.zeros(row_count),
        is_fixed=np.bincount(fixed, minlength=row_count) > 0,
        slack=0.0,
        constraints=_as_side_constraints(constraints),
    )
    stopping = StoppingRule(cost=0.0, steps=max_steps, work=np.inf)
    result = improve(instance, start, np.ones(row_count), weights, ones, stopping, seed)
    if result.is_feasible:
        return result.rows, result.steps
    keeps_limits = instance.constraints.allow(instance.mask_of(result.rows))
    return result.rows if keeps_limits else start, max_steps + 1


def _as_side_constraints(constraints: CoverConstraints) -> SideConstraints:
    has_limit = constraints.of_row != NO_QUOTA
    coefficients = Ragged(offsets_of(has_limit.sum(axis=1)), constraints.of_row[has_limit])
    low = constraints.low.clip(0).astype(np.float64)
    return SideConstraints(coefficients, low, constraints.high.astype(np.float64))
