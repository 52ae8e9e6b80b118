"""No search by HiGHS ends below the optimum, on the badly scaled problems of the soak.

Local search nearly always solves these tiny problems, which would hide a false bound. So the finish
starts from a random feasible selection, and enumeration in exact arithmetic is the judge.
"""

from decimal import localcontext
from itertools import combinations

import numpy as np
import pytest

from harness import opened
from soak.exact import DIGITS
from soak.trial import made
from submod_core import InputError
from submod_core.solvers.refinement.finishing import finish


def has_true_searched_bound(seed):
    """Return whether the search finishes on this seed's problem, and fail if its bound is false."""
    exact, _, _ = made(seed, is_spaced=seed % 5 == 0)
    if exact.objective == "k-center":
        return False
    try:
        run = opened(exact.table, exact.objective, **exact.options, target=1)
    except InputError:  # the limits or the goal cannot be met
        return False
    problem = run.problem
    pool = run.all_rows()
    goal = run.state.goal
    if problem.stores or problem.objective.linear_form(pool) is None:
        return False

    sizes = range(int(problem.objective.needs_a_row), exact.n + 1)
    subsets = (rows for size in sizes for rows in combinations(range(exact.n), size))
    feasible = [rows for rows in subsets if exact.feasible(rows)]
    if goal:
        feasible = [rows for rows in feasible if goal.is_reached(problem, pool.take(rows))]
    if not feasible:
        return False
    if goal:
        optimum = -min(problem.costs(pool.take(rows)).sum() for rows in feasible)
    else:
        optimum = problem.objective.value(pool.take(max(feasible, key=exact.value)))

    start = feasible[np.random.default_rng(seed).integers(len(feasible))]
    finished = finish(problem, pool, np.array(start, np.int64), np.arange(exact.n), goal)
    assert tuple(finished.chosen) in feasible, seed
    assert finished.searched_bound >= optimum - 1e-13 * abs(optimum), seed
    return finished.searched_bound < np.inf


@pytest.mark.parametrize("first", range(0, 1_200, 100))
@pytest.mark.one_in(12)
def test_searched_bounds_hold(first):
    with localcontext(prec=DIGITS):
        assert sum(map(has_true_searched_bound, range(first, first + 100))) >= 15
