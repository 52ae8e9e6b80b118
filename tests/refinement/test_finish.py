"""The finish with HiGHS, and `optimal`, against independent integer programs and enumeration."""

import itertools
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.optimize import linear_sum_assignment, linprog

from harness import opened, run
from instances import check_against_enumeration, instance
from instances.mixed import MixedProblem, value_and_bound
from submod_core import Result, VerificationError, evaluate, select, verify
from submod_core.solvers.refinement.finishing import finish

FINISHING = "submod_core.solvers.refinement.finishing"
LINEAR_OBJECTIVES = ["coverage", "signed", "euclidean", "covering", "cut"]


def shortfall(problem, optimum, **options):
    """Return a result that makes no false claim, and the share by which it misses the optimum."""
    result = select(problem.table, problem.objective, **problem.options, **options)
    value, bound = value_and_bound(result)
    missed = (optimum - value) / abs(optimum)
    assert missed >= -1e-8 and bound >= optimum - 1e-8 * abs(optimum), problem.name
    assert missed <= 1e-8 or not result.optimal, problem.name
    return result, missed


def check_mixed_problems(seeds):
    """Check that each problem ends within 1% of its optimum, and nearly all at it on request."""
    are_optimal = []
    say_so = []
    for seed in seeds:
        problem = MixedProblem(seed)
        optimum = problem.optimum()
        assert shortfall(problem, optimum)[1] <= 0.01, seed
        result, missed = shortfall(problem, optimum, target=1)
        assert not verify(problem.table, result).unconfirmed
        are_optimal.append(missed <= 1e-8)
        say_so.append(result.optimal)
    assert np.mean(are_optimal) >= 0.97 and np.mean(say_so) >= 0.9


def test_one_mixed_problem_of_each_objective():
    check_mixed_problems(range(9))


@pytest.mark.slow
def test_two_hundred_mixed_problems():
    check_mixed_problems(range(200))


@pytest.mark.parametrize("objective", ["coverage", "multicover", "plant_location", "covering"])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.one_in(3)
def test_the_form_gives_the_objectives_values(objective, seed):
    problem = MixedProblem(seed, objective=objective, limits="count")
    started = opened(problem.table, problem.objective, **problem.options)
    pool = started.all_rows()
    form = started.problem.objective.linear_form(pool)
    chosen = problem.random.choice(problem.n, 12, replace=False)
    value = started.problem.objective.value(pool.take(chosen))
    assert form.value(chosen) == pytest.approx(value, rel=1e-12)
    assert form.given(chosen[:7]).value(chosen) == pytest.approx(value, rel=1e-12)
    assert form.truncated(form.caps / 20).value(chosen) >= value - 1e-12 * abs(value)


@pytest.mark.parametrize(
    "constraint",
    ["forest-and-quota", "lower-crossing", "budget-per-and-others", "slots-and-budget"],
)
@pytest.mark.parametrize("objective", LINEAR_OBJECTIVES)
def test_a_finished_search_agrees_with_enumeration(objective, constraint):
    for seed in range(3):
        problem = instance(objective, constraint, seed)
        if problem.optimum() is not None:
            result = select(problem.table, problem.objective, **problem.options, target=1)
            check_against_enumeration(problem, result)
            assert result.optimal or not result.ranking


@pytest.mark.parametrize("penalty", [1e6, 1e9, 1e15])
@pytest.mark.parametrize("target", [0.99, 1])
def test_huge_penalties_do_not_hide_the_cheapest_assignment(penalty, target):
    random = np.random.default_rng(3)
    costs = np.where(random.random((6, 6)) < 0.4, penalty, random.integers(1, 100, (6, 6)))
    np.fill_diagonal(costs, 99)  # so that one assignment avoids every penalty
    tasks, workers = np.divmod(np.arange(36), 6)
    table = {"a": tasks, "b": workers, "w": -costs.ravel()}
    limits = {"at_least": "a=1", "at_most": ["a=1", "b=1"]}
    result = select(table, "linear", weight="w", target=target, **limits)
    assert result.value == -costs[linear_sum_assignment(costs)].sum() > -penalty
    assert result.certified > 0.999


@pytest.mark.parametrize("offset", [0, 1e6, 1e9, 1e12])
@pytest.mark.parametrize("cost_unit", [1, 1e9])
def test_optimal_is_true_to_the_last_unit_of_whole_weights(offset, cost_unit):
    for seed in range(4):
        random = np.random.default_rng(seed)
        weights = offset + random.integers(1, 30, 12)
        costs = cost_unit * random.integers(1, 4, (2, 12)) + random.integers(0, 3, (2, 12))
        limit = 8 * cost_unit + 4
        best = max(
            weights[list(rows)].sum()
            for size in range(9)
            for rows in itertools.combinations(range(12), size)
            if (costs[:, list(rows)].sum(axis=1) <= limit).all()
        )
        table = {"w": weights, "a": costs[0], "b": costs[1]}
        result = select(table, "linear", weight="w", budget={"a": limit, "b": limit}, target=1)
        assert result.value == best or not result.optimal
        assert result.optimal or offset > 1e6 or cost_unit > 1


def test_uncapacitated_location_is_certified_at_the_bound_of_its_relaxation():
    random = np.random.default_rng(0)
    size = 30
    opening = random.uniform(50, 300, size)
    distances = random.uniform(2, 10, (size, size)) * (3 - opening / 150)[:, None]
    distances *= random.integers(1, 6, size)
    result = select(
        {"features": distances, "w": -opening},
        f"{size}*facility-location + linear",
        metric="precomputed",
        weight="w",
        k=size,
        target=1,
    )

    serves_if_open = np.hstack([-np.eye(size).repeat(size, axis=0), np.eye(size**2)])
    is_served = np.hstack([np.zeros((size, size)), np.tile(np.eye(size), size)])
    costs = np.append(opening, distances)
    relaxed = linprog(costs, serves_if_open, np.zeros(size**2), is_served, np.ones(size)).fun
    assert -result.upper_bound == pytest.approx(relaxed, rel=1e-6)
    assert result.optimal


@pytest.mark.parametrize("objective", ["coverage", "medians", "covering", "coverage_with_costs"])
@pytest.mark.one_in(2)
def test_small_parts_do_as_well_as_one(objective):
    problem = MixedProblem(1, n=100, objective=objective, limits="budgets_and_quotas")
    result, missed = shortfall(problem, problem.optimum(), part_rows=25)
    assert result.parts == 4 and missed <= 0.02
    assert not verify(problem.table, result).unconfirmed


@pytest.mark.parametrize("objective", ["coverage", "medians", "linear"])
def test_neighbourhoods_improve_a_poor_selection_and_prove_nothing(objective, monkeypatch):
    monkeypatch.setattr(f"{FINISHING}._MAX_RELAXATION_SIZE", 0)
    problem = MixedProblem(2, n=60, objective=objective, limits="crossing_quotas")
    started = opened(problem.table, problem.objective, **problem.options, target=0.999)
    pool = started.all_rows()
    order = np.arange(len(pool))
    poor = started.problem.matchoid.independent_set(pool).greedy(order)
    finished = finish(started.problem, pool, poor, order)

    optimum = problem.optimum()
    assert started.problem.objective.value(pool.take(poor)) < optimum - 0.1 * abs(optimum)
    assert started.problem.objective.value(pool.take(finished.chosen)) >= optimum - 0.03 * abs(
        optimum
    )
    assert finished.searched_bound == np.inf


@pytest.fixture(scope="module")
def searched():
    """Return a problem and a result whose optimality only a search can show."""
    problem = MixedProblem(1)
    result = select(problem.table, problem.objective, **problem.options, target=1)
    assert result.optimal and result.certified < 0.99
    return problem, result


def test_the_verdict_and_verify_say_what_optimality_rests_on(searched):
    problem, result = searched
    assert str(result).endswith("a complete search shows that the answer is optimal.")
    report = verify(problem.table, result)
    assert any("search by HiGHS" in phrase for phrase in report.trusted)
    assert report.bound == result.upper_bound > result.value

    table = {"w": [3.0, 1.0, 2.0]}
    by_bound = select(table, "linear", weight="w", k=2)
    assert str(by_bound).endswith("so it is optimal.")
    assert "the selection is optimal" in verify(table, by_bound).confirmed


def test_an_unfinished_search_claims_nothing(searched, monkeypatch):
    problem, _ = searched
    monkeypatch.setattr(f"{FINISHING}._CORE_WORK", 0)
    monkeypatch.setattr(f"{FINISHING}._NEIGHBOURHOOD_STEPS", 0)
    assert select(problem.table, problem.objective, **problem.options).optimal is False


def test_evaluate_calls_only_the_best_rows_optimal(searched):
    problem, result = searched
    options = problem.options | {"target": 1}
    assert evaluate(problem.table, result.ranking, problem.objective, **options).optimal
    worse = evaluate(problem.table, result.ranking[1:], problem.objective, **options)
    assert worse.optimal is False
    with pytest.raises(VerificationError, match="optimal"):
        verify(problem.table, replace(worse, optimal=True))


@pytest.mark.usefixtures("here")
@pytest.mark.parametrize("part_rows", [None, 25])
@pytest.mark.one_in(2)
def test_a_run_on_files_is_finished_again_for_a_higher_target(part_rows, searched, monkeypatch):
    problem, best = searched
    pq.write_table(pa.table(problem.table), "sets.parquet")
    words = ["sets.parquet", "--objective", "coverage", "--items", "items"]
    for column, limit in problem.options["at_most"].items():
        words += ["--at-most", f"{column}={limit}"]
    if part_rows:
        words += ["--part-rows", part_rows]

    with monkeypatch.context() as patched:
        patched.setattr(f"{FINISHING}._CORE_WORK", 0)
        patched.setattr(f"{FINISHING}._NEIGHBOURHOOD_STEPS", 0)
        assert run(*words)["optimal"] is False
    result = run(*words, "--target", 1, "--passes", 20)
    assert result["optimal"] and result["value"] == best.value


def test_a_proof_about_a_sample_is_not_optimal():
    points = {"features": np.random.default_rng(0).random((200, 2))}
    result = select(points, "facility-location", k=3, reference_size=20, target=1)
    assert result.proof_about == "sample" and result.certified > 0.99 and result.optimal is False


def test_a_result_of_an_earlier_release_has_no_claim(searched):
    content = searched[1].to_dict()
    del content["optimal"]
    earlier = Result.from_dict(content)
    assert earlier.optimal is None and earlier.to_dict() == content


@pytest.mark.parametrize(
    ("limits", "best"),
    [
        ({"degree": ["u,v=2", "u,v:1=0"]}, 6),
        ({"at_most": ["u:1=0", "v=1"], "budget": {"w": 100}}, 4),
    ],
)
def test_rows_that_a_quota_of_zero_forbids_do_not_raise_the_bound(limits, best):
    edges = {"u": [1, 1, 1, 2, 3, 2], "v": [2, 3, 4, 3, 4, 4], "w": [5, 6, 7, 1, 2, 3]}
    result = select(edges, "linear", weight="w", **limits)
    assert result.value == best
    assert result.upper_bound == pytest.approx(best)
