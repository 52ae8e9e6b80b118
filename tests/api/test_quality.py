"""Answers against greedy and known optima, on inputs small enough for every run of the tests."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog
from sklearn.datasets import load_digits

from submod_core import select


def test_digits_reach_greedy_and_are_certified():
    result = select(load_digits().data, "feature-based", k=100, target=0.999)
    assert result.value >= 1337.807 and result.certified >= 0.999 and result.stopped == "target"


def test_facility_location_beats_greedy_with_the_rows_sorted_worst_first():
    points = np.random.default_rng(0).standard_t(5, size=(4_000, 3))
    points = points[np.argsort(-np.linalg.norm(points, axis=1))]
    reference = points[::4]
    distances = ((points[:, None] - reference) ** 2).sum(axis=2)
    nearest = np.full(len(reference), np.inf)
    for _ in range(20):
        nearest = np.minimum(
            nearest, distances[np.minimum(nearest, distances).sum(axis=1).argmin()]
        )
    result = select(points, "facility-location", metric="sqeuclidean", reference=reference, k=20)
    assert result.cost < 0.98 * nearest.mean() and result.certified > 0.97
    assert max(each.survivors for each in result.passes) <= 40


def test_a_directed_cut_that_traps_greedy_is_solved():
    # The hub gains most, and then each leaf would lose as much as it brings.
    leaves = [f"leaf {number}" for number in range(20)]
    table = {"node": ["hub", *leaves], "to": [[*leaves, "sink"]] + [["hub"]] * 20}
    table["weights"] = [[1.0] * 20 + [1.0]] + [[19.0]] * 20
    result = select(table, "cut", id="node", neighbors="to", edge_weights="weights")
    assert (sorted(result.selected), result.value) == (sorted(leaves), 380)
    assert result.certified > 0.99


def test_small_max_cuts_are_solved():
    sides = np.array(list(product([0, 1], repeat=14)))
    for seed in range(5):
        random = np.random.default_rng(seed)
        weights = np.triu(random.random((14, 14)) * (random.random((14, 14)) < 0.4), 1)
        weights += weights.T
        table = {"node": range(14), "to": [list(range(14))] * 14, "weights": weights}
        result = select(table, "cut", id="node", neighbors="to", edge_weights="weights")
        assert result.value == pytest.approx(((sides @ weights) * (1 - sides)).sum(axis=1).max())


def test_lower_and_upper_quotas_on_one_column_are_one_matroid():
    random = np.random.default_rng(0)
    table = {"x": random.standard_t(4, size=(20_000, 5)), "kind": random.zipf(2, 20_000) % 12}
    result = select(table, "log-det", features="x", k=40, at_least="kind=2", at_most="kind=5")
    counts = np.bincount(table["kind"][result.ranking], minlength=12)
    assert result.p == 1 and result.certified >= 0.99 and 2 <= counts.min() <= counts.max() <= 5


@pytest.mark.parametrize("power", [1, 4], ids=["uniform", "faint"])
def test_probabilistic_coverage_reaches_greedy_and_is_certified(power):
    random = np.random.default_rng(0)
    chances = random.random((5_000, 1_000)) ** power * (random.random((5_000, 1_000)) < 0.01)
    missed = np.ones(1_000)
    for _ in range(20):
        missed *= 1 - chances[(chances @ missed).argmax()]
    result = select(chances, "probabilistic-coverage", k=20)
    assert result.value >= (1 - missed).sum() - 1e-9 and result.certified >= 0.98


def test_probabilistic_coverage_of_certainties_proves_the_linear_programs_bound():
    sets = (np.random.default_rng(0).random((600, 300)) < 0.03) * 1.0
    lines = np.block([[-sets.T, np.eye(300)], [np.ones((1, 600)), np.zeros((1, 300))]])
    costs, limits = np.append(np.zeros(600), -np.ones(300)), np.append(np.zeros(300), 15)
    relaxed = -linprog(costs, lines, limits, bounds=(0, 1)).fun
    result = select(sets, "probabilistic-coverage", k=15, target=0.999)
    assert relaxed - 1e-6 <= result.upper_bound <= 1.002 * relaxed


def test_the_run_says_why_it_stopped():
    points = np.random.default_rng(0).normal(size=(400, 8))
    stops = [
        select(points, "facility-location", k=15, **options)
        for options in (
            {"target": 0.5},
            {"target": 1, "passes": 1},
            {"target": 0.9999, "passes": 30},
        )
    ]
    assert [each.stopped for each in stops] == ["target", "passes", "stalled"]
    for earlier, later in zip(stops[2].passes, stops[2].passes[1:], strict=False):
        assert later.cost <= earlier.cost and later.cost_lower_bound >= earlier.cost_lower_bound
