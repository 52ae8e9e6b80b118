"""A value and a bound, as the figures that a result states."""

import math
from typing import Any

from ..problem.problem import Problem
from ..proof.bound import certified


def offset_of(problem: Problem) -> float:
    return problem.objective.wording.cost_offset or 0.0


def figures_of(problem: Problem, value: float, bound: float, any_row: bool) -> dict[str, Any]:
    """Without any row, and without a radius, there is no distance to speak of."""
    wording = problem.objective.wording
    is_cost = wording.cost_offset is not None and (any_row or wording.empty_set_has_cost)
    offset, is_proven = offset_of(problem), bound < math.inf
    upper_bound = bound + offset
    if offset and bound > value:
        upper_bound = math.nextafter(upper_bound, math.inf)
    return {
        "value": value + offset,
        "upper_bound": upper_bound if is_proven else None,
        "certified": certified(value, bound) if is_proven else 0.0,
        "cost": abs(value) if is_cost else None,
        "cost_lower_bound": max(0.0, -bound) if is_cost and is_proven else None,
    }
