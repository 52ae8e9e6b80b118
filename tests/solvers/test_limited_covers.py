"""--until beside limits: those that do not bind must not matter, and the others are respected."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from submod_core import select, verify

ROWS = 400
ITEMS = 80
COVER = {"objective": "coverage", "items": "items", "cost": "cost"}
SLACK_LIMITS = {
    "k": {"k": 200},
    "targets of 1": {"cover_times": 1},
    "quotas": {"at_most": {"g": 40}, "at_least": {"h": 1}},
    "budget": {"budget": {"w": 1_000}},
    "budget for each group": {"budget_per": "g:w=200"},
}


@cache
def random_sets(seed):
    """Return a table of sets, and the matrix that says which items each holds."""
    random = np.random.default_rng(seed)
    holds = random.random((ROWS, ITEMS)) < 0.05
    table = {
        "items": [np.flatnonzero(line).tolist() for line in holds],
        "cost": random.integers(1, 50, ROWS),
        "g": np.arange(ROWS) % 8,
        "h": np.arange(ROWS) % 3,
        "w": random.integers(1, 6, ROWS),
    }
    return table, holds


def least_cost(seed, share, limits=(), is_integer=True):
    """Return the optimum by HiGHS. Each limit is a matrix over the rows, with its two sides."""
    table, holds = random_sets(seed)
    constraints = [
        LinearConstraint(np.hstack([holds.T, -np.eye(ITEMS)]), 0),
        LinearConstraint(np.append(np.zeros(ROWS), np.ones(ITEMS)), share * ITEMS),
    ]
    for matrix, low, high in limits:
        padded = np.hstack([matrix, np.zeros((len(matrix), ITEMS))])
        constraints.append(LinearConstraint(padded, low, high))
    costs = np.append(table["cost"], np.zeros(ITEMS))
    found = milp(costs, constraints=constraints, integrality=int(is_integer), bounds=Bounds(0, 1))
    return found.fun


def solved(table, **options):
    result = select(table, **options)
    assert not verify(table, result).unconfirmed
    return result


@pytest.mark.parametrize("share", [1.0, 0.9])
@pytest.mark.parametrize("seed", range(2))
def test_a_limit_that_does_not_bind_does_not_matter(seed, share):
    table, _ = random_sets(seed)
    plain = solved(table, **COVER, until=share)
    assert plain.cost == pytest.approx(least_cost(seed, share))
    for name, limit in SLACK_LIMITS.items():
        limited = solved(table, **COVER, until=share, **limit)
        assert limited.cost == plain.cost, name
        assert limited.least_needed >= plain.least_needed, name


def binding_limits(table, name):
    """Return a limit as options, and as the arguments for `least_cost`."""
    in_group = table["g"] == np.arange(8)[:, None]
    return {
        "k": ({"k": 19}, [(np.ones((1, ROWS)), 0, 19)]),
        "exactly": ({"k": 45, "exactly": True}, [(np.ones((1, ROWS)), 45, 45)]),
        "at most": ({"at_most": {"g": 3}}, [(in_group, 0, 3)]),
        "at least": ({"at_least": {"g": 5}}, [(in_group, 5, np.inf)]),
        "budget": ({"budget": {"w": 50}}, [(table["w"][None], 0, 50)]),
        "budget per": ({"budget_per": "g:w=7"}, [(in_group * table["w"], 0, 7)]),
    }[name]


@cache
def least_costs_under(name):
    """Return the optimum under one of those limits, and that of the linear relaxation."""
    table, _ = random_sets(0)
    _, limits = binding_limits(table, name)
    return least_cost(0, 1.0, limits), least_cost(0, 1.0, limits, is_integer=False)


@pytest.mark.parametrize("name", ["k", "exactly", "at most", "at least", "budget", "budget per"])
@pytest.mark.parametrize("is_large", [False, True])
def test_a_limit_that_binds_is_in_the_search_and_in_the_bound(name, is_large, monkeypatch):
    if is_large:  # the sparse solver takes it, whose dual values are less exact
        monkeypatch.setattr("submod_core.solvers.sparse.sizing._MAX_POOL_ROWS", 0)
    table, _ = random_sets(0)
    options, _ = binding_limits(table, name)
    optimum, relaxed = least_costs_under(name)
    assert relaxed > least_cost(0, 1.0, is_integer=False)

    result = solved(table, **COVER, until=1.0, **options)
    assert optimum - 1e-6 <= result.cost <= 1.01 * optimum
    least_bound = 0.97 * relaxed if is_large else math.ceil(relaxed - 1e-3)
    assert least_bound <= result.least_needed <= optimum + 1e-6


@pytest.mark.parametrize("part_rows", [None, 30])
def test_the_bound_counts_the_rows_that_lower_quotas_force(part_rows):
    table = {"items": [[row % 4] for row in range(100)], "g": np.arange(100) // 10}
    options = {"items": "items", "until": "100%", "at_least": "g=1", "part_rows": part_rows}
    result = solved(table, objective="coverage", **options)
    assert result.cost == result.least_needed == 10


@pytest.mark.parametrize("objective", ["linear", "feature-based"])
def test_lower_quotas_also_bound_an_objective_that_is_no_cover(objective):
    random = np.random.default_rng(0)
    table = {"w": random.uniform(1, 2, 100), "g": np.arange(100) // 10}
    options = {"weight": "w"} if objective == "linear" else {"features": "w"}
    result = solved(table, objective=objective, until="5%", at_least="g=2", **options)
    assert result.cost == result.least_needed == 20
