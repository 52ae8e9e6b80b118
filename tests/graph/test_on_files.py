"""The neighbour graph through Beam: the same rows as in memory, checkpoints, and --graph."""

import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from harness import ROOT, refusal, result_in, run, submod, without_times
from submod_beam import Select, select_files
from submod_beam.checkpoints.file_store import FileStore
from submod_core import InputError, evaluate, select
from submod_core.inputs.tables import Table

RANDOM = np.random.default_rng(0)
COLUMNS = {
    "wide": RANDOM.normal(size=(400, 20)).astype(np.float32),
    "narrow": RANDOM.normal(size=(400, 2)),
    "score": RANDOM.random(400),
    "kind": RANDOM.integers(0, 4, 400),
}
TABLE = Table(COLUMNS).arrow(list(COLUMNS))
WORDS = ("in", "--objective", "facility-location", "--features", "wide", "-k", "10%")


@pytest.fixture(autouse=True)
def table(here, small_shards):
    Path("in").mkdir()
    for part in range(2):
        pq.write_table(TABLE.slice(200 * part, 200), f"in/{part}.parquet")


@pytest.fixture
def written(monkeypatch):
    """The names of the records that are stored, in order."""
    names, put = [], FileStore.put
    monkeypatch.setattr(
        FileStore, "put", lambda store, name, fields: (put(store, name, fields), names.append(name))
    )
    return names


@pytest.mark.parametrize(
    ("objective", "options"),
    [
        ("facility-location", {"features": "wide", "metric": "cosine", "at_most": "kind=10"}),
        (
            "facility-location",
            {"features": "narrow", "metric": "haversine", "include": [3, 1], "target": 1},
        ),
        (
            "0.01*linear + facility-location",
            {"features": "wide", "weight": "score", "search": "approximate"},
        ),
        ("graph-cut", {"features": "narrow", "utility": "score", "standardize": True}),
    ],
    ids=["products", "tree", "cells", "graph-cut"],
)
@pytest.mark.one_in(2)
def test_beam_and_memory_choose_the_same_rows(objective, options):
    options = {"k": "10%", "nearest": 12, "passes": 2, **options}
    replay = ["--direct_runner_bundle_repeat=1"]
    result = select_files(
        "in", objective, output="out", beam_options=replay, passes_per_job=2, **options
    )
    assert without_times(result) == without_times(select(COLUMNS, objective, **options))
    assert result.table.to_pylist() == TABLE.take(result.ranking).to_pylist()
    assert not list(Path("out/checkpoints").glob("work-*"))


def test_with_no_pass_the_cost_is_measured_and_nothing_is_claimed():
    assert submod("select", *WORDS, "--nearest", 8, "--passes", 0, "--output", "out") == 0
    result, points = result_in("out"), COLUMNS["wide"].astype(float)
    distances = np.linalg.norm(points[:, None] - points[result["ranking"]], axis=2)
    assert result["cost_all_rows"] == pytest.approx(distances.min(axis=1).mean())
    assert (len(result["ranking"]), result["certified"], result["passes"]) == (40, 0, [])


@pytest.mark.slow
def test_a_kill_while_the_graph_is_built_loses_only_unfinished_tasks(written, monkeypatch):
    """The folder is copied as a kill would leave it, after some of the records."""
    copies, put = {}, FileStore.put

    def put_and_copy(store, name, fields):
        put(store, name, fields)
        if name in ("routed-0-200", "vectors-1", "within-2", "across-1", "pairs-0", "summary"):
            copies[shutil.copytree("out", f"killed-{name}")] = set(written)

    words = (*WORDS, "--nearest", 12, "--workers", 1)
    with monkeypatch.context() as patch:
        patch.setattr(FileStore, "put", put_and_copy)
        expected, everything = without_times(run(*words)), set(written)
    assert len(copies) == 6
    for folder, done in copies.items():
        written.clear()
        assert without_times(run(*words, output=folder)) == expected
        assert set(written) == everything - done


def test_a_finished_run_builds_its_graph_again_to_go_on():
    words = (*WORDS, "--nearest", 12, "--target", 1)
    first, further = run(*words, "--passes", 1), run(*words, "--passes", 2)
    assert further["passes"][0] == first["passes"][0] and len(further["passes"]) == 2


def test_a_kept_graph_serves_another_k_and_other_quotas(written, capsys):
    first = run(*WORDS, "--graph", "in/graph")
    assert first["graph"]["nearest"] == 32 and "found exactly" in capsys.readouterr().out
    written.clear()
    words = (
        *WORDS,
        "-k",
        60,
        "--at-most",
        "kind=15",
        "--metric",
        "sqeuclidean",
        "--graph",
        "in/graph",
    )
    second = run(*words, output="second")
    assert all(name.startswith(("columns", "attached")) for name in written)
    np.save("theirs.npy", second["ranking"])
    assert submod("evaluate", *words, "--selection", "theirs.npy", "--output", "scored") == 0
    assert result_in("scored")["cost"] == second["cost"] and second["certified"] > 0.97
    options = {"features": "wide", "metric": "sqeuclidean"}
    assert second["cost"] == pytest.approx(
        evaluate(COLUMNS, second["ranking"], "facility-location", **options).cost
    )


def test_a_graph_of_anything_else_is_refused(capsys):
    words = (*WORDS, "--graph", "graph")
    run(*words)
    for more, message in (
        (("--features", "narrow"), "another --features"),
        (("--metric", "cosine", "--standardize"), "another --metric and another --standardize"),
        (("--nearest", 5), "--nearest 32"),
        (("--search", "approximate"), "--search exact"),
        (("--no-refine",), "does not work with --no-refine"),
    ):
        assert message in refusal(capsys, *words, *more, output="other")
    shutil.rmtree("graph")
    run(*words, "--nearest", 5, output="other")
    assert "of another neighbour graph" in refusal(capsys, *words)
    Path("graph/nearest-1.ckpt").write_bytes(Path("graph/nearest-1.ckpt").read_bytes()[:-9])
    assert "nearest-1.ckpt is damaged" in refusal(capsys, *words, output="third")
    pq.write_table(TABLE.slice(0, 200).take(np.arange(200)[::-1]), "in/0.parquet")
    assert "another input" in refusal(capsys, *words, output="third")


def test_a_graph_without_rows_that_are_now_usable_is_refused(capsys):
    scores = pa.array(np.append(np.nan, COLUMNS["score"][1:200]))
    pq.write_table(TABLE.slice(0, 200).set_column(2, "score", scores), "in/0.parquet")
    words = (*WORDS, "--graph", "graph", "--on-bad-row", "skip")
    assert run(*words, "--reference-weight", "score")["k"] == 39
    assert "other bad rows were skipped" in refusal(capsys, *words, output="other")


def test_ctrl_c_before_the_first_pass_claims_nothing_about_the_table(monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("submod_beam.driver.jobs.passes", interrupt)
    assert submod("select", *WORDS, "--search", "exact", "--output", "out") == 130
    result = result_in("out")
    assert (result["proof_about"], result["cost_all_rows"], result["certified"]) == (
        "graph",
        None,
        0,
    )
    assert len(result["selected"]) == 40


def test_select_in_a_pipeline_says_that_it_builds_no_graph():
    with pytest.raises(InputError, match="use select_files"):
        Select("facility-location", k="10%", nearest=5)


def test_a_graph_and_a_run_stored_in_format_1_open_and_go_on():
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-1-graph", "old")
    stored, files = result_in("old/run"), {p: p.read_bytes() for p in Path("old/graph").iterdir()}
    assert submod("select", "--job", "old/job.toml", "--passes", 2) == 0
    assert result_in("old/run")["passes"][0]["cost"] == pytest.approx(stored["passes"][0]["cost"])
    assert submod("select", "--job", "old/job.toml", "--restart") == 0
    assert result_in("old/run")["cost"] == pytest.approx(stored["cost"])
    assert all(path.read_bytes() == content for path, content in files.items())
