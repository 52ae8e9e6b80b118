"""--min-distance, against enumeration and against an integer program."""

from dataclasses import replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.spatial.distance import pdist, squareform

from harness import places, run, without_times
from instances import CONSTRAINTS, OBJECTIVES, check_against_enumeration, instance
from instances.spacing import spaced
from soak.trial import trial
from submod_core import InputError, VerificationError, evaluate, select, verify


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("pools", ["whole", "cramped"])
@pytest.mark.one_in(3)
def test_every_objective_beside_other_limits(objective, pools, request):
    if pools == "cramped":
        request.getfixturevalue(pools)
    for seed, constraint in list(enumerate(CONSTRAINTS))[len(objective) % 3 :: 3]:
        it = instance(objective, constraint, seed)
        spaced(np.random.default_rng(seed), it)
        if it.optimum() is None:
            with pytest.raises(InputError):
                select(it.table, it.objective, **it.options)
            continue
        result = select(it.table, it.objective, passes=3, **it.options)
        check_against_enumeration(it, result)
        verify(it.table, result)
        assert "min_distance" not in it.options or result.proven_factor is None


@pytest.mark.parametrize("first", range(0, 120, 20))
@pytest.mark.one_in(3)
def test_wild_numbers_and_goals(first):
    assert "solved" in [trial(seed, is_spaced=True) for seed in range(first, first + 20)]


def clustered(count, seed, width=2):
    random = np.random.default_rng(seed)
    centres = random.uniform(0, 20, (8, width))
    points = centres[random.integers(0, 8, count)] + random.normal(size=(count, width))
    return {"x": points, "worth": random.uniform(1, 10, count)}


def optimum(table, distance, k):
    """Each close pair is in a line. With a line for each pair alone, HiGHS takes many minutes."""
    lengths, lines = squareform(pdist(table["x"])), []
    left = np.triu(is_close := lengths < distance, 1)
    for i, j in sorted(np.argwhere(left).tolist(), key=lambda pair: -lengths[*pair]):
        if left[i, j]:
            inside = [i, j]
            for row in np.flatnonzero(is_close[i] & is_close[j]):
                inside += [row] * bool(row not in inside and is_close[row, inside].all())
            left[np.ix_(inside, inside)] = False
            lines.append(np.bincount(inside, minlength=len(left)))
    limits = [LinearConstraint(lines, ub=1), LinearConstraint(np.ones(len(left)), ub=k)]
    how = {"integrality": 1, "bounds": Bounds(0, 1), "options": {"mip_rel_gap": 1e-6}}
    return -milp(-table["worth"], constraints=limits, **how).fun


@pytest.mark.parametrize(("seed", "distance", "k"), [(0, 1.0, 50), (1, 2.0, 30), (2, 0.5, 200)])
@pytest.mark.one_in(3)
def test_clustered_points_reach_the_optimum_of_an_integer_program(seed, distance, k):
    table = clustered(500, seed)
    result = select(table, "linear", weight="worth", features="x", min_distance=distance, k=k)
    best = optimum(table, distance, k)
    assert pdist(table["x"][result.ranking]).min() >= distance and verify(table, result)
    assert result.value >= 0.99 * best and result.upper_bound >= best and result.certified >= 0.95
    assert result.proven_factor is result.expected_factor is result.passes[0].guarantee is None


def test_balls_price_the_rows_that_no_pool_holds():
    table = clustered(30_000, 0)
    table["worth"] = 100 - np.linalg.norm(table["x"] - table["x"][0], axis=1) * 20
    result = select(table, "linear", weight="worth", features="x", min_distance=1, k=10)
    assert len(result.certificate.content["proof"]["balls"]["values"]) and verify(table, result)
    assert result.certified > 0.95 > result.value / np.sort(table["worth"])[-10:].sum()


@pytest.mark.parametrize("metric", ["euclidean", "haversine"])
def test_rows_at_the_very_distance_may_both_be_selected(metric):
    table = {"lat": np.zeros(9), "lon": np.arange(9) * 0.1, "worth": np.ones(9)}
    step = 0.1 * (np.radians(6371.0088) if metric == "haversine" else 1)
    options = {"weight": "worth", "features": "lat,lon", "metric": metric}
    for distance, most in ((step, 9), (step * 1.000001, 5)):
        result = select(table, "linear", min_distance=distance, **options)
        assert result.value == most and result.certified > 0.999 and verify(table, result)


def test_a_selection_that_is_too_close_is_named_and_false_cliques_are_refuted():
    table = {"x": [0.0, 0.5, 3, 3.5], "worth": [1, 2, 3, 4]}
    options = {"weight": "worth", "features": "x", "min_distance": 1, "standardize": True}
    given = evaluate(table, [0, 1], "linear", **options)
    assert "closer than --min-distance 1" in given.violations[0] and verify(table, given)
    with pytest.raises(VerificationError, match="too close"):
        given.certificate.content["claim"]["violations"] = []
        verify(table, replace(given, violations=[]))
    result = select(table, "linear", **options)
    members = result.certificate.content["proof"]["cliques"]["members"]
    assert sorted(result.ranking) == [1, 3] and verify(table, result).bound < 6.001
    members[0] = 0
    with pytest.raises(VerificationError, match="not too close"):
        verify(table, result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": None}, "--min-distance needs --features"),
        ({"metric": "precomputed"}, "the rows' own places"),
        ({"metric": "cosine", "min_distance": 90}, "No two rows are 90 apart"),
        ({"refine": False}, "needs matroids alone"),
        ({"part_rows": 2}, "does not work with"),
        ({"include": [0, 1]}, "--include violate the constraints"),
        ({"at_least": "g=1", "k": 2}, "its rows 2 apart"),
    ],
)
def test_what_cannot_be_is_named(options, message):
    table = {"x": [1.0, 2.0], "worth": [1, 2], "g": ["a", "b"]}
    with pytest.raises(InputError, match=message):
        select(table, "linear", **{"weight": "worth", "features": "x", "min_distance": 2} | options)


def test_files_give_the_rows_of_memory(here, monkeypatch):
    monkeypatch.setattr("submod_core.data.request.sizing._MIN_POOL_ROWS", 100)
    monkeypatch.setattr("submod_core.data.request.sizing._POOL_PER_ROW", 5)
    pq.write_table(table := places(), "in.parquet", row_group_size=100)
    words = "--weight", "worth", "--features", "x,y", "--min-distance", 1, "-k", 12, "--passes", 3
    result = run("in.parquet", "--objective", "linear", *words, "--", "--direct_num_workers=2")
    expected = select(
        table, "linear", weight="worth", features="x,y", min_distance=1, k=12, passes=3
    )
    assert without_times(result) == without_times(expected)
