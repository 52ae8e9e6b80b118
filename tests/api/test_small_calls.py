"""The shortcuts of calls on small tables give the answers of plain formulas."""

import pickle
from itertools import combinations

import numpy as np
import pytest

from harness import opened
from submod_core import evaluate, select, verify
from submod_core.data.neighbours.distance_matrix import squared_distance_matrix
from submod_core.data.neighbours.tiles import TiledIndex
from submod_core.solvers.refinement.swap_table import SwapTable


def vectors_and_scores(rows, width, seed=0):
    random = np.random.default_rng(seed)
    return random.normal(size=(rows, width)) / np.sqrt(width), random.uniform(-0.5, 0.5, rows)


def relevance_and_diversity(vectors, scores, rows):
    chosen = vectors[list(rows)]
    return scores[list(rows)].sum() + np.linalg.slogdet(np.eye(len(rows)) + chosen @ chosen.T)[1]


@pytest.mark.parametrize("rows", [0, 1, 2, 3, 5, 9])
def test_the_distance_matrix_is_exact_for_any_shape_and_far_from_the_origin(rows):
    points = 1e9 + vectors_and_scores(rows, 19)[0]
    for others in (points, points[::-1], 1e9 + vectors_and_scores(6, 19, seed=1)[0]):
        expected = ((points[:, None] - others) ** 2).sum(axis=2)
        assert squared_distance_matrix(points, others) == pytest.approx(expected, rel=1e-12)


def test_an_index_finds_the_same_near_pairs_before_and_after_it_builds_its_filter():
    points, _ = vectors_and_scores(90, 40)
    search = TiledIndex(points).within(np.full(90, 1.8))

    def near_pairs():
        (batches,) = search(points[:10], [range(90)])
        pairs = [pair for batch in batches for pair in zip(*batch, strict=True)]
        return sorted(pair for pair in pairs if pair[2] < 1.8)

    first, *later = (near_pairs() for _ in range(9))
    assert len(first) == (((points[:10, None] - points) ** 2).sum(axis=2) < 1.8).sum()
    assert all(pairs == first for pairs in later)


def test_the_swap_table_lists_the_improving_swaps():
    vectors, scores = vectors_and_scores(20, 32)
    run = opened({"x": vectors, "w": scores}, "linear + log-det", features="x", weight="w", k=4)
    evaluator = run.problem.objective.evaluator(run.all_rows())
    for row in (11, 2, 7, 19, 5):
        evaluator.add(row)
    evaluator.remove(7)
    members = {2, 5, 11, 19}
    table = SwapTable(evaluator, np.array(sorted(members)))

    def change_to(rows):
        before = relevance_and_diversity(vectors, scores, members)
        return relevance_and_diversity(vectors, scores, rows) - before

    for member in members:
        others = members - {member}
        outside = sorted(set(range(20)) - members)
        expected = [row for row in outside if change_to(others | {row}) > 0.01]
        assert table.improving_swaps(member, 0.01).tolist() == expected
        assert table.loss(member) == pytest.approx(-change_to(others))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("distinct", [2, 12])
def test_wide_log_det_reaches_and_bounds_the_optimum(seed, distinct):
    vectors, scores = vectors_and_scores(12, 24, seed)
    vectors = vectors[np.arange(12) % distinct]
    scores -= 0.15 * seed  # until most rows lower the value
    subsets = (rows for size in range(5) for rows in combinations(range(12), size))
    optimum = max(relevance_and_diversity(vectors, scores, rows) for rows in subsets)

    result = select(vectors, "linear + log-det", weight=scores, k=4)
    assert result.value == pytest.approx(optimum) and result.upper_bound >= optimum
    verify(vectors, result)


@pytest.mark.parametrize("objective", ["facility-location", "log-det"])
@pytest.mark.parametrize(
    "options", [{}, {"include": [7, 3]}, {"given": [7, 3]}, {"at_most": (np.arange(50) % 3, 2)}]
)
def test_greedy_is_ranked_as_any_other_selection_is(objective, options):
    vectors, _ = vectors_and_scores(50, 40)
    result = select(vectors, objective, k=6, passes=0, **options)
    ranked = evaluate(vectors, sorted(result.ranking), objective, **options)

    assert result.ranking == ranked.ranking
    assert result.gains == pytest.approx(ranked.gains)


def test_a_pickled_encoder_has_its_estimates_and_not_the_rows_behind_them():
    vectors = vectors_and_scores(100, 200)[0].astype(np.float32)
    pickled = pickle.dumps(opened(vectors, "facility-location", k=3).problem.encoder)
    encoder = pickle.loads(pickled)

    assert len(pickled) < vectors.nbytes / 2
    assert encoder.landmark[0] == pytest.approx(np.median(vectors, axis=0), abs=1e-7)
    assert encoder.vector_bytes == 4 * 200
