"""Inputs on which rounding, a far row or an empty set could make a claim false or useless."""

from decimal import Decimal, localcontext
from itertools import combinations

import numpy as np
import pytest

from soak import exact
from soak.trial import judge, trial
from submod_core import evaluate, select, verify

SENTINEL = 999_999_999


def judged(it, **options):
    result = select(it.table, it.objective, **it.options, **options)
    judge(it, result, it.optimum())
    verify(it.table, result)
    return result


@pytest.fixture(autouse=True)
def many_digits():
    with localcontext(prec=exact.DIGITS):
        yield


@pytest.mark.parametrize("first", range(0, 300, 100))
@pytest.mark.one_in(3)
def test_a_slice_of_the_soak(first):
    assert [trial(seed) for seed in range(first, first + 100)].count("solved") > 90


def test_huge_weights_that_cancel_between_parts_leave_the_rest_of_the_value():
    table = {"x": [0.0, 1.0, 10.0, 11.0], "weight": [2e16, 0.0, 0.0, -2e16]}
    options = {"features": "x", "weight": "weight", "k": 2, "include": [0, 3], "part_rows": 2}
    result = select(table, "facility-location + linear", **options)
    assert result.parts == 2
    assert result.value == pytest.approx(-0.5)
    verify(table, result)


def test_covering_with_multipliers_a_hair_below_one():
    """Found by the soak: the check's own rounding refuted a true bound."""
    assert trial(1915) == "solved"


@pytest.mark.parametrize("seed", [22681, 54321])
def test_small_amounts_count_towards_huge_targets(seed):
    assert trial(seed) == "solved"


def test_a_bound_from_gains_verifies_where_a_client_is_a_hair_beyond_the_radius():
    """The included row covers the client only within the tolerance, and three others well."""
    sites, clients = {"x": [-1 - 8e-10, 0.1, 0.2, 0.3]}, {"x": [0.0, 9.0]}
    options = {"features": "x", "reference": clients, "radius": 1.0, "k": 4, "include": [0]}
    result = select(sites, "covering", **options, refine=False)
    assert verify(sites, result, reference=clients).bound == pytest.approx(1.0)


def test_so_does_one_with_targets_where_standardizing_blurs_the_radius():
    assert trial(27203) == "solved"


@pytest.mark.parametrize("seed", [18424, 23608])
def test_covering_all_of_whole_weights_whose_sum_is_rounded(seed):
    assert trial(seed) == "solved"


@pytest.mark.parametrize("include", [[], [0, 1, 2, 3]])
@pytest.mark.parametrize("stamped", [[2], [1, 2]])
def test_log_det_with_nanosecond_timestamps(stamped, include):
    random = np.random.default_rng(0)
    points = random.normal(size=(12, 3))
    points[:, stamped] = 1.7e18 + random.integers(0, 10**15, (12, 1))
    gram = exact.decimals(points) @ exact.decimals(points).T
    it = exact.Exact(12, {"features": points}, {"k": 4, "include": include}, "log-det")
    it.value = lambda rows: exact.log_det_of(gram[np.ix_(rows, rows)]) if rows else exact.ZERO
    it.demands = [set(include).issubset]
    assert judged(it).certified > (0.99 if len(stamped) == 1 or include else 0.5)


@pytest.mark.parametrize("seed", range(10))
def test_cosine_on_nearly_parallel_rows_with_a_small_radius(seed):
    points = np.random.default_rng(seed).normal(size=(10, 3)) + 1e12
    units = exact.units(exact.decimals(points))
    distances = np.minimum(exact.squared_between(units, units) / 2, Decimal.from_float(3e-25))
    options = {"k": 3, "metric": "cosine", "radius": 3e-25}
    it = exact.Exact(10, {"features": points}, options, "facility-location", is_cost=True)
    it.value = lambda rows: (
        -distances[list(rows)].min(axis=0, initial=Decimal.from_float(3e-25)).sum() / 10
    )
    it.blur = lambda rows: 1e-27
    assert judged(it).certified > 0.9


def test_terms_that_cancel():
    sizes, weights = [6, 6, 7, 2, 3], [-0.6, -0.6, -0.7, -0.2, -0.3]
    items = [[f"{row}-{item}" for item in range(size)] for row, size in enumerate(sizes)]
    options = {"items": "items", "weight": "w", "k": 5}
    it = exact.Exact(5, {"items": items, "w": weights}, options, "0.1*coverage + linear")
    it.value = lambda rows: sum(
        (Decimal.from_float(0.1) * sizes[r] + Decimal(weights[r]) for r in rows), exact.ZERO
    )
    it.blur = lambda rows: 1e-15
    assert judged(it).upper_bound < 1e-8


def test_one_far_row_does_not_spoil_facility_location():
    points = np.vstack([np.random.default_rng(0).normal(size=(3_000, 2)), [[SENTINEL] * 2]])
    result = select(points, "facility-location", metric="sqeuclidean", k=11)
    assert result.cost <= 0.325 and result.certified >= 0.97
    assert result.gains == sorted(result.gains, reverse=True)
    assert verify(points, result).bound == result.cost_lower_bound


@pytest.mark.parametrize("form", ["plain", "wide", "weighted", "standardized", "map", "reference"])
def test_far_rows_that_a_sample_misses_are_served(form):
    random = np.random.default_rng(0)
    points, far = random.normal(size=(20_000, 20 if form == "wide" else 2)), [7, 12_345]
    points[7], points[12_345, 0] = SENTINEL, -SENTINEL / 1_000
    options = {
        "weighted": {"reference_weight": "w"},
        "standardized": {"standardize": True, "metric": "sqeuclidean"},
        "map": {"metric": "haversine"},
        "reference": {"reference": {"x": points}},
    }.get(form, {})
    if form == "map":
        points = points / 100 + (48, 11)
        points[far] = (0, 0), (-48, 11)
    table = {"x": points, "w": 1 + random.random(len(points))}
    result = select(table, "facility-location", features="x", k=5, reference_size=400, **options)
    assert set(far) <= set(result.ranking) and result.reference_rows == 400
    assert result.cost == pytest.approx(result.cost_all_rows, rel=0.15)
    verify(table, result)


@pytest.mark.parametrize("form", ["own rows", "weights", "reference"])
def test_saturated_coverage_follows_the_manual(form):
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=(9, 2)), "w": random.integers(1, 9, 9) * 1.0}
    served, weights, options = table["x"], np.ones(9), {}
    if form == "weights":
        weights, options = table["w"], {"reference_weight": "w"}
    elif form == "reference":
        served, weights = random.normal(size=(5, 2)), np.ones(5)
        options = {"reference": {"x": served}}

    def similarities(points):
        return np.exp(-((points[:, None] - served) ** 2).sum(axis=2) / 2)

    for given, share in ((0.2, 0.2), (None, 3 / weights.sum())):
        caps = share * weights @ similarities(served)
        best = max(
            weights @ np.minimum(similarities(table["x"][list(rows)]).sum(axis=0), caps)
            for rows in combinations(range(9), 3)
        )
        problem = {"features": "x", "bandwidth": 1, "saturation": given, "k": 3, **options}
        assert select(table, "saturated-coverage", **problem).value == pytest.approx(best)


@pytest.mark.parametrize("search", [{}, {"refine": False}, {"nearest": 8}])
@pytest.mark.parametrize("price", [0.05, 100, 1e12])
def test_opening_costs_give_the_uncapacitated_problem(price, search):
    random = np.random.default_rng(0)
    points, costs = random.normal(size=(8, 2)), price * (1 + random.random(8))
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    sets = [list(rows) for size in range(1, 9) for rows in combinations(range(8), size)]
    best = max(-distances[rows].min(axis=0).mean() - costs[rows].sum() for rows in sets)
    table, problem = {"x": points, "w": -costs}, {"features": "x", "weight": "w"}
    result = select(table, "facility-location + linear", **problem, **search)
    assert result.ranking and result.value - 1e-9 <= best <= result.upper_bound
    if "refine" not in search:
        assert result.value == pytest.approx(best) and result.certified > 0.98
    verify(table, result)
    verify(table, evaluate(table, [], "facility-location + linear", k=2, **problem, **search))


def test_with_a_radius_no_row_may_be_best():
    table = {"x": [0.0, 1.0], "w": [-9.0, -9.0]}
    result = select(table, "facility-location + linear", features="x", weight="w", radius=2)
    assert (result.ranking, result.value) == ([], -2)


@pytest.mark.parametrize("seed", [517, 1237, 2032, 8080])
def test_a_goal_under_limits_is_reached_though_one_pool_lacks_the_rows(seed):
    assert trial(seed) == "solved"


def test_whole_costs_may_sum_past_64_bits():
    items = [[0, 1], [1, 2], [2, 0], [3, 4], [4, 5], [5, 3]]  # the bound is three of them
    for fee in (1.0, 5e18):  # the first call sets the types that a kernel is compiled for
        table = {"items": items, "fee": [fee] * 6}
        result = select(table, "coverage", items="items", until="100%", cost="fee")
        assert result.cost == 4 * fee


def test_verify_confirms_log_det_on_nearly_dependent_columns():
    assert trial(97139) == "solved"


@pytest.mark.parametrize("limits", [{}, {"at_most": "kind:first=0"}])
def test_the_passes_alone_select_a_row_where_none_gains(limits):
    table = {"x": np.full((3, 2), 7.0), "kind": ["first", "other", "other"]}
    problem = {"features": "x", "metric": "precomputed", "k": 1}
    result = select(table, "facility-location", refine=False, **problem, **limits)
    assert len(result.ranking) == 1 and result.cost == 7
    verify(table, result)
