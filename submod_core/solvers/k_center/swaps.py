"""Searches for rows that cover all active clients of k-center within one radius.

`covers.py` describes the problem. It is a set cover without costs, so the local search of
`set_cover/` ends at its first cover. Since k is an upper limit, each of its steps is a swap.
"""

import numpy as np

from submod_core.base.kernels.arrays import argsort_descending, offsets_of
from submod_core.base.rows.rows import Ragged
from submod_core.solvers.set_cover.instance import CoverInstance, SideConstraints
from submod_core.solvers.set_cover.local_search import StoppingRule, improve

from .active_set import ActiveSet
from .covers import NO_QUOTA, CoverConstraints
from .instance import MeasuredSelection, PoolInstance


def search_cover(
    instance: PoolInstance,
    active: ActiveSet,
    start: MeasuredSelection,
    radius: float,
    max_steps: int,
) -> tuple[MeasuredSelection, int]:
    """Search for candidates that cover the active clients within a radius.

    The search raises the active clients' weights in place. `start` must be a feasible selection of
    at least one candidate.

    Returns:
        A feasible selection, and the number of steps. That is `max_steps + 1` if it is no cover.
    """
    problem = _cover_problem(instance, active, radius)
    real_rows = len(active.candidates)
    outliers = argsort_descending(start.distances[active.clients])[: instance.outliers]
    result = improve(
        problem,
        start=np.append(active.numbers_of(start.rows), real_rows + outliers),
        costs=np.ones(len(problem)),
        penalties=active.weights,
        increments=problem.weights,
        stopping=StoppingRule(cost=0.0, steps=max_steps, work=np.inf),
        seed=int(instance.random.integers(2**32)),
    )
    steps = result.steps if result.is_feasible else max_steps + 1
    if not (result.is_feasible or problem.constraints.allow(problem.mask_of(result.rows))):
        return start, steps
    return instance.measure(active.candidates[result.rows[result.rows < real_rows]]), steps


def _cover_problem(instance: PoolInstance, active: ActiveSet, radius: float) -> CoverInstance:
    """Return the covering problem for a radius, in the form that `set_cover/` takes."""
    matrix = active.cover_matrix(radius)
    constraints = active.constraints()
    row_count = len(constraints.of_row)
    return CoverInstance(
        items=Ragged(*matrix.by_row),
        holders=Ragged(*matrix.by_client),
        weights=np.ones(len(active.clients)),
        costs=np.zeros(row_count),
        is_fixed=np.bincount(active.numbers_of(instance.fixed), minlength=row_count) > 0,
        slack=0.0,
        constraints=_as_side_constraints(constraints),
    )


def _as_side_constraints(constraints: CoverConstraints) -> SideConstraints:
    has_limit = constraints.of_row != NO_QUOTA
    coefficients = Ragged(offsets_of(has_limit.sum(axis=1)), constraints.of_row[has_limit])
    low = constraints.low.clip(0).astype(np.float64)
    return SideConstraints(coefficients, low, constraints.high.astype(np.float64))
