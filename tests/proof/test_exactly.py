"""--exactly, against the spanning trees and assignments of SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.sparse import coo_array
from scipy.sparse.csgraph import minimum_spanning_tree

from submod_core import InputError, Selector, evaluate, select, verify

PATH = {"u": [0, 1, 2, 0], "v": [1, 2, 3, 2], "w": [-1.0, -2.0, -7.0, -4.0], "fee": [1, 2, 3, 4]}


def graph_with_costly_leaves(vertices, edges, seed):
    """Return random edges with costs. Five leaves each hang on one edge that a sample may miss."""
    random = np.random.default_rng(seed)
    ends = np.unique(np.sort(random.integers(vertices - 5, size=(edges, 2))), axis=0)
    ends = ends[ends[:, 0] < ends[:, 1]]
    leaves = np.column_stack([np.arange(5), np.arange(vertices - 5, vertices)])
    costs = np.append(random.uniform(0.1, 1, len(ends)), np.full(5, 50.0))
    u, v = np.vstack([ends, leaves]).T
    return pd.DataFrame({"u": u, "v": v, "cost": costs, "w": -costs})


@pytest.mark.parametrize(("vertices", "edges"), [(15, 80), (200, 20_000)])
def test_the_cheapest_spanning_tree(vertices, edges):
    table = graph_with_costly_leaves(vertices, edges, seed=vertices)
    matrix = coo_array((table.cost, (table.u, table.v)), (vertices, vertices))
    cheapest = minimum_spanning_tree(matrix).sum()

    result = select(table, "linear", weight="w", acyclic="u,v", k=vertices - 1, exactly=True)

    assert len(result.selected) == vertices - 1
    assert result.value == pytest.approx(-cheapest)
    assert result.upper_bound == pytest.approx(-cheapest)
    assert verify(table, result).bound == pytest.approx(-cheapest)


@pytest.mark.parametrize("limits", [{"at_most": ["job=1", "worker=1"]}, {"degree": "job,worker=1"}])
@pytest.mark.parametrize("shape", [(6, 6), (8, 13), (40, 40)])
def test_the_cheapest_assignment(shape, limits):
    costs = np.random.default_rng(shape).integers(1, 1_000, shape)
    jobs, workers = np.indices(shape).reshape(2, -1)
    table = {"job": jobs, "worker": workers + 100, "w": -costs.ravel()}
    cheapest = costs[linear_sum_assignment(costs)].sum()

    result = select(table, "linear", weight="w", k=shape[0], exactly=True, target=1, **limits)

    assert result.value == -cheapest
    assert result.upper_bound == pytest.approx(-cheapest)
    assert f"value -{cheapest:,}; " in str(result)
    verify(table, result)


@pytest.mark.parametrize(
    ("objective", "options"),
    [("linear + 0.3*log-det", {"weight": "score"}), ("graph-cut", {"redundancy": 50})],
)
def test_there_are_k_rows_where_fewer_would_score_higher(objective, options):
    random = np.random.default_rng(0)
    table = {"features": random.normal(size=(300, 4)), "score": random.normal(size=300) - 3}
    free = select(table, objective, features="features", k=20, **options)

    result = select(table, objective, features="features", k=20, exactly=True, **options)

    assert len(free.selected) < len(result.selected) == 20
    # The bound is about selections of 20 rows, so a smaller one may exceed it.
    assert result.value <= result.upper_bound < free.value
    assert result.proven_factor is None and result.expected_factor is None
    verify(table, result)


def test_a_budget_is_not_spent_before_the_last_row():
    random = np.random.default_rng(0)
    fees = random.integers(4, 100, 5_000)
    table = {"fee": fees, "points": fees**1.2 * random.random(5_000)}
    # By dynamic programming: the most points for each number of rows and each limit on the fees.
    best = np.full((26, 401), -np.inf)
    best[0] = 0
    for fee, points in zip(fees, table["points"], strict=True):
        best[1:, fee:] = np.maximum(best[1:, fee:], best[:-1, :-fee] + points)

    result = select(table, "linear", weight="points", budget="fee=400", k=25, exactly=True)

    assert len(result.selected) == 25
    assert 0.99 * best[25, 400] <= result.value
    assert best[25, 400] <= result.upper_bound
    verify(table, result)


def test_a_share_of_the_rows_in_parts():
    random = np.random.default_rng(0)
    table = {"items": list(random.integers(300, size=(400, 3))), "w": random.uniform(-9, -4, 400)}
    options = {"items": "items", "weight": "w", "k": "10%", "exactly": True}
    whole = select(table, "linear + coverage", **options)
    in_parts = select(table, "linear + coverage", part_rows=100, **options)
    assert len(in_parts.selected) == 40
    assert in_parts.value == pytest.approx(whole.value, rel=0.02)
    verify(table, in_parts)


def test_the_guarantee_is_claimed_only_under_one_matroid():
    table = PATH | {"w": [1.0, 9.0, 1.0, 2.0]}
    options = {"weight": "w", "k": 2, "exactly": True, "refine": False, "passes": 1}
    forest = select(table, "linear", acyclic="u,v", **options)
    matching = select(table, "linear", degree="u,v=1", **options)
    assert forest.p == 1 and forest.passes[0].guarantee is not None
    # The one perfect matching is worth 2, and the heaviest edge alone 9.
    assert matching.value == 2 and matching.passes[0].guarantee is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"acyclic": "u,v"}, "--exactly needs -k, the number of rows. A spanning tree"),
        ({"k": 5}, "needs 5 rows, but the table allows at most 4"),
        ({"k": 4, "acyclic": "u,v"}, "needs 4 rows, but --acyclic allows at most 3"),
        ({"k": 4, "at_most": "u=1"}, "needs 4 rows, but --at-most on 'u' allows at most 3"),
        ({"k": 3, "budget": "fee=5"}, "needs 3 rows, but --budget on 'fee' allows at most 2"),
        (
            {"k": 2, "degree": "u,v=1", "include": [1]},
            "--exactly conflicts with the other constraints: no selection has 2 rows, and ",
        ),
    ],
)
def test_an_impossible_size_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        select(PATH, "linear", weight="w", exactly=True, **options)


@pytest.mark.parametrize("edges", [40, 20_000])
def test_a_graph_in_two_pieces_has_no_spanning_tree(edges):
    table = graph_with_costly_leaves(200, 20_000, seed=0).tail(edges)
    table = pd.concat([table, pd.DataFrame({"u": [900], "v": [901], "w": [-1.0]})])
    k = len({*table.u, *table.v}) - 1
    with pytest.raises(InputError, match=f"needs {k} rows, but .* allows at most"):
        select(table, "linear", weight="w", acyclic="u,v", k=k, exactly=True)


def test_too_few_given_rows_are_a_violation():
    result = evaluate(PATH, [0, 1], "linear", weight="w", k=3, exactly=True)
    assert result.violations == ["it has 2 of the 3 rows that --exactly needs"]
    verify(PATH, result)


def test_solvers_that_cannot_keep_the_size_say_so():
    with pytest.raises(InputError, match="--exactly does not apply to k-center"):
        select(PATH, "k-center", features="u,v", k=2, exactly=True)
    with pytest.raises(InputError, match="--exactly"):
        Selector(objective="linear", weight="w", k=2, exactly=True).partial_fit(pd.DataFrame(PATH))


def test_a_goal_is_reached_with_the_cheapest_k_rows():
    table = {"line": [1, 2, 2, 3, 4, 5, 5, 6], "seconds": [2, 2, 1, 1, 3, 3, 1, 1]}
    result = select(table, "coverage", items="line", until="50%", cost="seconds", k=5, exactly=True)
    assert len(result.selected) == 5
    assert result.least_needed <= result.cost == 6
    verify(table, result)
