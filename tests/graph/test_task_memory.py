"""The limits that bound a task's memory hold, leave the answers alone, and show in a dry run."""

import gc
import pickle
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from harness import built_graph, submod
from submod_beam import select_files
from submod_beam.driver.run import Run, unpin_cached_objects
from submod_core import dedup, select
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import MemoryStore
from submod_core.data.graph import nearest_lists, radius_lists
from submod_core.data.graph.memory import GraphMemory
from submod_core.data.graph.sample import Sample, join_samples
from submod_core.data.neighbours import cells
from submod_core.data.neighbours.vectors import Vectors
from submod_core.run.dedup import rounds

MAX_LOADED = "submod_core.data.neighbours.chunked_vectors.MAX_LOADED_NUMBERS"
EXEMPLARS = ("select", "--objective", "facility-location", "--metric", "cosine", "-k")


def points_of(rows, width=12):
    return np.random.default_rng(0).normal(size=(rows, width)).astype(np.float32)


def recorded_sizes(monkeypatch, owner, name, size_of):
    """Patch a function, and return the list that gets `size_of(*arguments)` for each call."""
    sizes = []
    function = getattr(owner, name)

    def recording(*arguments):
        sizes.append(size_of(*arguments))
        return function(*arguments)

    monkeypatch.setattr(owner, name, recording)
    return sizes


@pytest.fixture
def dry_run(here, monkeypatch, capsys):
    """A function that returns the stated GB and all that a dry run prints for 10⁹ × 768."""
    monkeypatch.setattr("submod_beam.driver.dry_run._count_rows", lambda _: (10**9, True))

    def run(command, *words, dtype=np.float32):
        np.save("x.npy", np.random.default_rng(0).normal(size=(50, 768)).astype(dtype))
        assert submod(command, "x.npy", *words, "--dry-run") == 0
        printed = capsys.readouterr().out
        assert "1,000,000,000 rows" in printed
        assert [path.name for path in here.iterdir()] == ["x.npy"]
        (gigabytes,) = re.findall(r"largest task needs up to ([\d,.]+) GB", printed)
        return float(gigabytes.replace(",", "")), printed

    return run


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize(
    "words",
    [
        (*EXEMPLARS, 100),
        (*EXEMPLARS, 1_000),
        (*EXEMPLARS, 1_000, "--reference-size", 20_000),
        (*EXEMPLARS, "0.1%"),
        (*EXEMPLARS, "10%", "--assign"),
        (*EXEMPLARS, "50%"),
        ("dedup", "--similarity", 0.95),
        ("dedup", "--keep", "80%"),
    ],
    ids=lambda words: " ".join(map(str, words[-2:])),
)
def test_no_task_needs_over_3_gb_for_a_billion_rows(dry_run, words, dtype):
    gigabytes, printed = dry_run(*words, dtype=dtype)
    assert 1 < gigabytes <= 3
    assert "more than the usual" not in printed


@pytest.mark.parametrize(
    "words", [(4_000,), ("10%", "--search", "exact"), ("10%", "--part-rows", 10**7)], ids=str
)
def test_a_dry_run_says_when_a_task_does_not_fit(dry_run, words):
    gigabytes, printed = dry_run(*EXEMPLARS, *words)
    assert gigabytes > 3
    assert "more than the usual 3 GB" in printed


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (("--pairs", "a,b"), "One task holds all rows and pairs"),
        (("--items", "a", "--similarity", 0.5), "A task holds about 64 MB of sets"),
    ],
    ids=["pairs", "items"],
)
def test_a_dry_run_of_dedup_without_vectors_says_what_a_task_holds(words, said, here, capsys):
    (here / "t.csv").write_text("a,b\nx,y\ny,z\n")
    assert submod("dedup", "t.csv", *words, "--dry-run", "--output", "out") == 0
    assert said in capsys.readouterr().out
    assert not (here / "out").exists()


def test_workers_load_the_reference_rows_of_the_survey_job_from_the_folder(here, monkeypatch):
    monkeypatch.setattr("submod_beam.runners.runner.Runner.fanout", lambda *_: 2)
    points = points_of(600, 64)
    np.save("x.npy", points)
    share = Run.share_new_problem

    def share_new_problem(run, encoder, facts):
        """Return the problem as a worker gets it that has not built it."""
        pickled = pickle.dumps(share(run, encoder, facts))
        assert len(pickled) < points.nbytes / 4
        Path("was-shared").touch()
        unpin_cached_objects()
        gc.collect()
        loaded = pickle.loads(pickled)
        assert loaded.facts is not facts
        return loaded

    monkeypatch.setattr(Run, "share_new_problem", share_new_problem)
    result = select_files("x.npy", "facility-location", output="out", k=5)
    assert result.selected == select(points, "facility-location", k=5).selected
    assert (here / "was-shared").exists()


def test_a_union_that_copies_part_by_part_gives_the_same_rows(monkeypatch):
    def part(keys, dtype):
        vectors = np.random.default_rng(len(keys)).normal(size=(len(keys), 3)).astype(dtype)
        return Rows(np.array(keys, np.int64), {"x": vectors, "first": vectors[:, 0]})

    parts = [
        part([7, 2], np.float16),
        part([], np.float16),
        part([9, 2, 9, 0], np.float32),
        part([7], np.float32),
    ]
    expected = Rows.concat(parts).take([5, 1, 0, 2])
    monkeypatch.setattr("submod_core.base.rows.rows._MAX_CONCATENATED_BYTES", 0)
    union = Rows.union(parts)
    assert union.keys.tolist() == [0, 2, 7, 9]
    for name in ("x", "first"):
        np.testing.assert_array_equal(union[name], expected[name], strict=True)


@pytest.mark.usefixtures("small_shards")
@pytest.mark.parametrize("radius", [None, 0.3])
@pytest.mark.parametrize("in_groups", [False, True])
def test_a_sample_in_chunks_gives_the_same_graph(radius, in_groups, request, monkeypatch):
    if in_groups:
        request.getfixturevalue("relays")
    monkeypatch.setattr("submod_core.data.graph.sizes._MIN_SHARDS", 9)
    points = points_of(1_500)
    points[::3] = points[0]  # a crowded cell, and a tight cluster
    options = {"nearest": 5, "metric": "cosine", "search": "approximate"}
    whole = built_graph(points, radius, **options)

    monkeypatch.setattr(MAX_LOADED, 200 * 12)
    chunks = recorded_sizes(monkeypatch, Sample, "vectors", lambda sample, _: sample.chunk_rows)
    chunked = built_graph(points, radius, **options)
    assert max(chunks[0]) < 200
    assert chunked.name == whole.name
    assert chunked.facts().token == whole.facts().token
    assert chunked.layout.checked_keys.tolist() == whole.layout.checked_keys.tolist()


def test_a_sample_in_chunks_is_not_empty_even_if_no_row_is_drawn(monkeypatch):
    monkeypatch.setattr(MAX_LOADED, 10)
    blocks = [Rows(np.array([key]), {"features": points_of(1)}) for key in range(5)]
    whole, chunked = (join_samples(blocks, 1e-9, size, MemoryStore(), "s") for size in (1, 99))
    assert len(whole.head(9)) == 1
    assert chunked.head(9).keys.tolist() == whole.head(9).keys.tolist()


@pytest.mark.parametrize("max_ungrouped", [10, 512])
def test_a_thin_sample_makes_no_more_cells_than_the_limit(max_ungrouped, monkeypatch):
    monkeypatch.setattr(cells, "MAX_UNGROUPED_CELLS", max_ungrouped)
    sample = Vectors.of_points(points_of(900, 200))
    unlimited = cells.fit_cells(sample, 100, threads=1)
    monkeypatch.setattr(cells, "_UNLIMITED_CENTROID_NUMBERS", 0)
    limited = cells.fit_cells(sample, 100, threads=1)
    assert 80 < len(limited) <= cells.max_cells(100, 200) < len(unlimited)
    assert set(map(bytes, limited.centroids)) < set(map(bytes, unlimited.centroids))


@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_no_shard_exceeds_the_limit(search, monkeypatch):
    monkeypatch.setattr(GraphMemory, "max_shard_rows", 150)
    graph = built_graph(points_of(2_000), nearest=4, search=search)
    assert np.diff(graph.offsets).max() <= 150
    assert graph.layout.is_exact or graph.facts().recall > 0.95


def test_the_centroids_are_released_once_the_rows_are_routed(monkeypatch):
    def centroids_held(graph, *_):
        return len(graph.build_plan.cells) + len(vars(graph).get("cells", ()))

    held = recorded_sizes(monkeypatch, nearest_lists, "_search_region", centroids_held)
    built_graph(points_of(99), nearest=4, search="approximate")
    assert held == [0]


def test_a_region_over_the_limit_is_searched_in_steps_and_loses_no_pair(monkeypatch):
    monkeypatch.setattr(GraphMemory, "max_region_rows", 200)
    searched = recorded_sizes(monkeypatch, nearest_lists, "_search_region", lambda *a: len(a[1]))
    points = points_of(450)
    graph = built_graph(points, nearest=4, search="approximate")
    assert max(searched) == 200

    true = np.sort(cdist(points[graph.keys(0)], points, "sqeuclidean"))[:, :4]
    assert np.isclose(graph.nearest(0).squared, true).mean() > 0.99


@pytest.mark.parametrize("scope", ["against", "within"])
def test_a_region_without_k_means_is_searched_in_leaves(scope, monkeypatch):
    monkeypatch.setattr(radius_lists, "_LEAF_ROWS", 20)
    monkeypatch.setattr(radius_lists, "_LARGE_LEAF_ROWS", 50)
    monkeypatch.setattr("submod_core.run.dedup.missed_pairs._SEARCHED_ROWS", 70)
    points = points_of(600, 3)
    table = {"x": points, "group": np.arange(600) % 30}
    options = {"features": "x", "radius": 0.5, "within": "group"}
    if scope == "against":
        table, options = points[:30], {"radius": 0.2, "against": points[30:]}
    exact = dedup(table, search="exact", **options)

    searched = recorded_sizes(
        monkeypatch, radius_lists.Leaders, "near", lambda leaders, *_: len(leaders.vectors)
    )
    approximate = dedup(table, search="approximate", **options)
    assert max(searched) <= 80
    assert exact.duplicate_rows > 5
    assert approximate.duplicates.equals(exact.duplicates)


@pytest.mark.usefixtures("small_shards")
def test_a_round_of_dedup_keeps_to_its_limit_where_duplicates_are_concentrated(monkeypatch):
    monkeypatch.setattr("submod_core.data.graph.sizes._MIN_SHARDS", 32)
    monkeypatch.setattr(rounds, "TASK_SIZE", 150)
    points = np.arange(800.0)
    points[:100] = points[:100] // 2 * 2 + points[:100] % 2 / 64  # only these have duplicates
    monkeypatch.setattr(
        "submod_core.run.dedup.thresholds.ThresholdScale.stricter_radii", lambda *_: []
    )
    sizes = recorded_sizes(
        monkeypatch, rounds, "decide_rows", lambda rows, links, _: len(rows) + len(links)
    )
    assert dedup(points, radius=1 / 50).duplicate_rows == 50
    assert max(sizes) <= 150
