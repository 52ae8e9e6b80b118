"""Ranks the rows of a final answer by lazy greedy, so that each prefix is a good selection too."""

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.ranking import GAIN
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.independent_set import Incidence, IndependentSet
from submod_core.model.problem import Problem

from .compiled_greedy import compiled_greedy
from .search import PoolSearch

# A gain below this share of an earlier one may be lost in the evaluator's rounding. The evaluator
# is then built again for the smaller scale, but at most `_MAX_REBUILDS` times, as that is
# expensive.
_RELATIVE_NOISE = 1e-10
_MAX_REBUILDS = 3


def in_greedy_order(problem: Problem, chosen: Rows) -> Rows:
    """Return the rows in the order that greedy takes them, each with its gain over those before.

    The rows of --given come first.
    """
    given = chosen.positions(problem.given_rows)
    order: Ints | list[int]
    if problem.has_compiled_pass:
        separable = problem.objective.as_separable(chosen)
        no_quotas = Incidence(chosen, [])
        order = compiled_greedy(separable, no_quotas, len(chosen), given)
    else:
        order = _greedy_order(problem, chosen, given)
    return with_gains(problem, chosen.take(order))


def with_gains(problem: Problem, rows: Rows) -> Rows:
    """Return the rows in the same order, each with its gain over those before it."""
    return rows.with_columns({GAIN: problem.objective.increments(rows)})


def _greedy_order(problem: Problem, chosen: Rows, first: Ints) -> list[int]:
    """Return the positions of all rows in greedy's order after `first`, under a sketch.

    A sketch is a cheaper approximation of the objective.
    """
    sketch = problem.objective.sketch(len(chosen))
    evaluator = sketch.evaluator(chosen)
    order: list[int] = first.tolist()
    for rebuilds in range(_MAX_REBUILDS + 1):
        may_rebuild = rebuilds < _MAX_REBUILDS and sketch.has_distances
        unconstrained = IndependentSet(Incidence(chosen, []), len(chosen), [])
        search = PoolSearch(evaluator, unconstrained, np.array(order, np.int64), monotone=True)
        largest_gain = 0.0
        for row, gain in search.lazy_greedy():
            largest_gain = max(largest_gain, gain)
            if may_rebuild and gain < _RELATIVE_NOISE * largest_gain:
                break
            search.add(row)
            order.append(row)
        if len(order) == len(chosen):
            break
        scale = sketch.magnitude(chosen.take(order))
        evaluator = sketch.evaluator_near(chosen, np.array(order), scale)
    return order
