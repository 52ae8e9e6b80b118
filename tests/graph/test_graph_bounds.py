"""No bound on the neighbour graph is false for what `proof_about` names."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.spatial.distance import cdist

from effort import one_in
from harness import opened
from instances import CONSTRAINTS, check_against_enumeration, instance
from instances.base import Instance
from instances.programs import highs_optimum, random_limits
from submod_core import InputError, evaluate, select

LIMITS = [name for name in CONSTRAINTS if not re.search("forest|own-matroid|slots", name)]

pytestmark = pytest.mark.usefixtures("small_shards")


def checked_on_graph(it, **options):
    """The result, or None where the graph does not take the instance or nothing is feasible."""
    if "reference" in it.options or "acyclic" in it.options:
        return None
    try:
        return select(it.table, it.objective, **it.options, **options)
    except InputError:
        assert it.optimum() is None
        return None


@pytest.mark.parametrize("metric", ["euclidean", "sqeuclidean", "cosine", "haversine"])
def test_an_exact_graph_bounds_the_table(metric):
    checked = []
    for turn, constraint in enumerate(LIMITS):
        for seed in one_in(4, range(8), turn):
            it = instance(metric, constraint, seed, n=10)
            if result := checked_on_graph(it, nearest=2 + seed % 4, seed=seed):
                check_against_enumeration(replace(it, monotone=False), result)
                assert result.proof_about == "table" and result.cost_all_rows == result.cost
            checked.append(bool(result))
    assert np.mean(checked) > 50 / (8 * len(LIMITS))


def clumps(random, count, width):
    """Points with duplicates, a tight cluster and far rows."""
    points = random.normal(size=(count, width))[random.integers(0, count * 2 // 3, count)]
    points[: count // 4] = 9 + points[: count // 4] * random.choice([0, 1e-6, 0.1])
    points[-2:] *= random.choice([1, 1e3, 1e9])
    return points


def graph_costs(table, objective, **options):
    """By candidate and reference row: the distance if it is listed, and else the cap."""
    listed, squared = opened(table, objective, **options).lists()
    return np.sqrt(np.where(listed, squared, np.nanmax(squared, axis=1, keepdims=True))).T


@pytest.mark.usefixtures("few_probes")
@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_quality_plus_spread_against_enumeration(search):
    for number, constraint in enumerate(LIMITS * 3):
        random, it = np.random.default_rng(number), Instance(11)
        points, scores = clumps(random, 11, 2), random.uniform(-0.2 * (number % 2), 0.5, 11)
        it.table, it.objective = {"x": points, "score": scores}, "linear + 2*facility-location"
        it.options = {"features": "x", "weight": "score", "radius": 1e4}
        CONSTRAINTS[constraint](random, it)
        options = {"nearest": 2 + number % 3, "search": search}
        if not (result := checked_on_graph(it, **options)):
            continue
        costs, empty = cdist(points, points), 1e4
        if search == "approximate":
            costs = graph_costs(it.table, it.objective, **it.options, **options)
            empty = costs.max(axis=0)

        def value(rows, costs=costs, empty=empty, scores=scores):
            nearest = np.minimum(costs[list(rows)].min(axis=0) if rows else empty, 1e4)
            return math.fsum(scores[list(rows)]) - 2 * nearest.mean()

        it.value, it.monotone = value, False
        check_against_enumeration(it, result)
        assert result.proof_about == ("table" if search == "exact" else "graph")


@pytest.mark.parametrize("utility", [False, True])
def test_graph_cut_against_enumeration(utility):
    for number, constraint in enumerate(LIMITS * 3):
        random, it = np.random.default_rng(number), Instance(10, objective="graph-cut")
        points, scores = clumps(random, 10, 3), random.uniform(-0.2, 2, 10)
        weight = float(random.choice([0.3, 1, 3]))
        it.table = {"x": points, "score": scores}
        it.options = {
            "features": "x",
            "bandwidth": 2,
            "redundancy": weight,
            "nearest": 2 + number % 9,
        }
        it.options |= {"utility": "score"} if utility else {}
        CONSTRAINTS[constraint](random, it)
        if not (result := checked_on_graph(it)):
            continue
        listed = opened(it.table, "graph-cut", **it.options).lists()[0]
        similar = np.exp(-cdist(points, points, "sqeuclidean") / 8) * (listed | listed.T)
        own = scores + weight if utility else similar.sum(axis=1)

        def value(rows, similar=similar, own=own, weight=weight):
            return (
                own[list(rows)].sum() - weight * similar[np.ix_(rows, rows)].sum() if rows else 0.0
            )

        it.value, it.monotone = value, False
        check_against_enumeration(it, result)
        assert result.proof_about == "graph"


def test_graph_cut_with_a_utility_is_the_same_on_a_complete_graph():
    random = np.random.default_rng(0)
    table = {"x": random.normal(size=(12, 2)), "score": random.random(12)}
    options = {"features": "x", "utility": "score", "redundancy": 0.2, "k": 4, "bandwidth": 1}
    similar = np.exp(-cdist(table["x"], table["x"], "sqeuclidean") / 2) - np.eye(12)
    plain = table["score"][:4].sum() - 0.2 * similar[:4, :4].sum()
    for more in ({}, {"nearest": 12}):
        assert evaluate(table, range(4), "graph-cut", **options, **more).value == pytest.approx(
            plain
        )


def least_cost(costs, limits, lower, upper):
    """By HiGHS, with a variable for each pair."""
    count = len(costs)
    rows, targets = np.divmod(np.arange(count * count), count)
    matrix = sparse.block_array(
        [
            [limits, None],
            [-sparse.eye_array(count, format="csr")[rows], sparse.eye_array(len(rows))],
            [None, sparse.eye_array(count, format="csr")[targets].T],
        ]
    )
    most = np.concatenate([upper, np.zeros(len(rows)), np.ones(count)])
    least = np.concatenate([lower, np.full(len(rows), -np.inf), np.ones(count)])
    gains = np.append(np.zeros(count), -costs.reshape(-1))
    return -highs_optimum(gains, matrix, least, most, np.arange(len(gains)) < count) / count


@pytest.mark.usefixtures("few_probes")
@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_against_highs(search):
    for seed in range(12):
        random = np.random.default_rng(seed)
        table, options, limits, lower, upper = random_limits(random, 40, seed)
        points = table["features"] = clumps(random, 40, (2, 12)[seed % 2])
        options |= {"nearest": (3, 6, 14)[seed % 3], "search": search, "radius": 1e3}
        result = select(table, "facility-location", **options)
        costs = (
            cdist(points, points)
            if search == "exact"
            else graph_costs(table, "facility-location", **options)
        )
        costs, chosen = np.minimum(costs, 1e3), np.bincount(result.ranking, minlength=40)
        assert (lower <= limits @ chosen).all() and (limits @ chosen <= upper).all()
        assert result.cost == pytest.approx(costs[result.ranking].min(axis=0).mean(), rel=1e-12)
        best = least_cost(costs, limits, lower, upper)
        assert max(each.cost_lower_bound for each in result.passes) <= best + 1e-6
