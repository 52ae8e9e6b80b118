"""--slots, against an assignment solver and an integer program."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from instances.programs import highs_optimum
from submod_core import evaluate, select, verify


def squad(seed, rows, groups):
    random = np.random.default_rng(seed)
    plays = random.random((rows, groups)) < 1.5 / groups
    table = {"points": random.integers(1, 1000, rows), "salary": random.integers(1, 30, rows)}
    table["post"] = [np.flatnonzero(each).tolist() for each in plays]
    return table | {"team": random.integers(0, 5, rows)}, plays, random.integers(0, 4, groups)


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.one_in(3)
def test_it_finds_and_proves_the_best_assignment(seed):
    table, plays, places = squad(seed, [12, 80, 6_000][seed % 3], 3 + seed)
    quotas = {"post": dict(enumerate(places.tolist()))}
    result = select(table, "linear", weight="points", slots="post", at_most=quotas)
    worth = (plays * table["points"][:, None]).repeat(places, axis=1)
    assert result.value == worth[linear_sum_assignment(worth, maximize=True)].sum()
    assert result.certified > 0.999999 and result.p == 1 and result.proven_factor <= 4
    assert not verify(table, result).unconfirmed


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.one_in(2)
def test_the_bound_is_tight_beside_a_budget_and_a_quota(seed):
    table, plays, _ = squad(seed, 300, 8)
    limits = {"at_most": {"post": 3, "team": 6}, "budget": {"salary": 150}}
    result = select(table, "linear", weight="points", slots="post", **limits)
    rows, groups = np.nonzero(plays)
    lines = [np.eye(300)[rows].T, np.eye(8)[groups].T, np.eye(5)[table["team"][rows]].T]
    lines, most = np.vstack([*lines, table["salary"][rows]]), [1] * 300 + [3] * 8 + [6] * 5 + [150]
    best = highs_optimum(table["points"][rows], lines, 0, most, np.ones(len(rows)))
    assert 0.99 * best <= result.value <= best + 1e-6 <= result.upper_bound + 2e-6
    assert result.certified > 0.98 and not verify(table, result).unconfirmed


def test_rows_without_a_place_are_a_violation():
    table = {"w": [1, 2, 3], "post": ["a|b", "a", "a"]}
    result = evaluate(table, [0, 1, 2], "linear", weight="w", slots="post", at_most="post=1")
    assert result.violations == ["--slots post has no place for 1 of its rows"]
    assert "find no place" in str(verify(table, result))
