"""The neighbour graph against all pairs."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from harness import opened
from submod_core import select

pytestmark = pytest.mark.usefixtures("small_shards")

FORMS = {
    "plain": lambda points: points,
    "float16": np.float16,
    "grid": lambda points: points.round(),
    "offset": lambda points: points + 1e7,
    "tiny": lambda points: points * 1e-40,
    "huge": lambda points: points * 1e60,
    "far rows": lambda points: points * np.where(np.arange(len(points)) % 97, 1, 1e25)[:, None],
    "duplicates": lambda points: points[np.arange(len(points)) % 7 * (np.arange(len(points)) % 2)],
}


def graph_of(points, **options):
    return opened(points, "facility-location", k=len(points) // 10, target=0.5, **options)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("width", "count"), [(1, 300), (4, 1_500), (20, 500)])
def test_an_exact_graph_lists_the_nearest(width, count, form):
    points = FORMS[form](np.random.default_rng(0).normal(size=(count, width)))
    run = graph_of(points, nearest=9)
    (listed, squared), true = run.lists(), cdist(*[np.float64(points)] * 2, "sqeuclidean")
    assert listed.diagonal().all() and (listed.sum(axis=1) == 9).all()
    np.testing.assert_allclose(squared[listed], true[listed], rtol=1e-13)
    np.testing.assert_allclose(np.nanmax(squared, axis=1), np.sort(true)[:, 8], rtol=1e-13)


def test_a_tree_of_many_branches_finds_the_nearest(monkeypatch):
    monkeypatch.setattr("submod_core.graph.sizes._LEAST_SHARD_ROWS", 10**6)
    points = np.random.default_rng(0).standard_t(3, size=(40_000, 3))
    graph = opened(points, "facility-location", k=20_000, nearest=5, target=0.5).problem.graph
    true = np.sort(cdist(points[graph.keys(0)[::200]], points, "sqeuclidean"))[:, :5]
    np.testing.assert_allclose(graph.nearest(0).squared[::200], true, rtol=1e-13)


@pytest.mark.parametrize("kind", [np.float16, np.float32, np.float64])
def test_vectors_are_kept_as_they_came(kind):
    graph = graph_of(
        np.random.default_rng(0).normal(size=(99, 20)).astype(kind), nearest=4
    ).problem.graph
    assert {graph.store.get(f"vectors-{at}", "features").dtype for at in graph.shards} == {
        np.dtype(kind)
    }


@pytest.mark.usefixtures("few_probes")
def test_an_approximate_graph_states_its_recall_and_the_true_cost(monkeypatch):
    points = np.random.default_rng(0).normal(size=(900, 12))
    true, options = cdist(points, points), {"nearest": 10, "search": "approximate"}
    listed, squared = graph_of(points, **options).lists()
    np.testing.assert_allclose(squared[listed], true[listed] ** 2, rtol=1e-13)
    recall = ((listed & (true <= np.sort(true)[:, 9:10])).sum(axis=1) - 1).mean() / 9
    result = select(points, "facility-location", k=90, **options)
    assert result.graph["recall"] == pytest.approx(recall) and recall < 0.8
    assert result.cost_all_rows == pytest.approx(true[result.ranking].min(axis=0).mean())
    assert result.proof_about == "graph" and result.cost_all_rows_error is None

    monkeypatch.setattr("submod_core.graph.layout.CHECKED_ROWS", 200)
    result = select(points, "facility-location", k=90, **options)
    cost, error = true[result.ranking].min(axis=0).mean(), result.cost_all_rows_error
    assert abs(result.cost_all_rows - cost) < 3 * error < 0.05 * cost
    assert abs(result.graph["recall"] - recall) < 3 * result.graph["recall_error"] < 0.1


@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_threads_and_blocks_change_nothing(search, monkeypatch):
    points, found = np.random.default_rng(0).normal(size=(600, 20)).round(1), set()
    for workers, block in ((1, 1_000), (3, 37)):
        monkeypatch.setattr("submod_core.request.sizing._MOST_BLOCK_ROWS", block)
        result = select(points, "facility-location", k="10%", search=search, workers=workers)
        found.add((*result.ranking, result.cost, result.cost_lower_bound))
    assert len(found) == 1
