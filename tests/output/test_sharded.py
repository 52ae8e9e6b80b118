"""Results as folders of parts, against those in single files."""

import json
import shutil
from pathlib import Path

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from test_large_selections import in_small_buckets, write_mixed_json

from harness import PLACES_FLAGS, ROOT, places, result_in, run, submod, without_times
from submod_beam import select_files
from submod_beam.checkpoints.folder import Folder
from submod_beam.runners.runner import Runner
from submod_core import Result

ON_GRAPH = (*PLACES_FLAGS[:4], "-k", "40%", "--at-most", "kind=45", "--id", "name", "--nearest", 6)
BY_ROW = ("selected", "ranking", "gains", "counts", "weights")
DRIVES = (
    "--objective",
    "facility-location",
    "--pairs",
    "depot,town",
    "--features",
    "minutes",
    "-k",
    2,
    "--assign",
)


@pytest.fixture(autouse=True)
def small_parts(here, small_shards, monkeypatch):
    in_small_buckets(monkeypatch)
    monkeypatch.setattr("submod_beam.output.collecting._SHARDED_BUCKET_FACTOR", 3)
    monkeypatch.setattr("submod_beam.output.selection_shards._ASSIGNMENTS_PER_SHARD", 100)
    monkeypatch.setattr("submod_beam.output.certificate_files._VALUES_PER_SHARD", 100)
    monkeypatch.setattr("submod_core.solvers.sparse.solver._PIECE_ROWS", 25)
    Path("in").mkdir()
    for part in range(3):
        pq.write_table(places().slice(100 * part, 100), f"in/{part}.parquet")


def check_same(words):
    whole, sharded = run(*words, output="whole"), run(*words, "--sharded")
    about = {"format": 2, "selected_rows": len(whole["ranking"]), "folders": sharded["folders"]}
    rest = {name: value for name, value in whole.items() if name not in BY_ROW}
    assert without_times(sharded) == without_times(rest | about)
    assert not {"selection.csv", "certificate.npz"} & {path.name for path in Path("out").iterdir()}

    selection = pq.read_table(f"out/{sharded['folders']['selection']}")
    assert selection.columns[0].to_pylist() == list(range(len(whole["ranking"])))
    assert [each.to_pylist() for each in selection.columns[1:3]] == [
        whole["ranking"],
        whole["gains"],
    ]
    rows = selection.select(range(3, selection.num_columns))
    assert rows.equals(pq.read_table("whole/selection.parquet"))
    if "--assign" in words:
        assert pq.read_table("out/assignments").equals(pq.read_table("whole/assignments.parquet"))
    for folder in sharded["folders"].values():
        count = duckdb.sql(f"select count(*) from 'out/{folder}/*.parquet'").fetchall()[0][0]
        assert count == len(pd.read_parquet(f"out/{folder}"))
    return sharded


@pytest.mark.parametrize(
    "words",
    [
        ("in", *ON_GRAPH, "--assign", "--reference-weight", "worth"),
        ("in", *ON_GRAPH, "--search", "approximate", "--passes", 2, "--target", 1),
        ("in", *PLACES_FLAGS, "--assign", "--reference-size", 50),
        ("in", *PLACES_FLAGS, "-k", 0, "--assign"),
        ("in", "--objective", "linear", "--weight", "worth", "--until", "80%"),
        (ROOT / "examples/drives.csv", *DRIVES),
    ],
    ids=["graph", "approximate", "sample", "empty", "until", "pairs"],
)
@pytest.mark.one_in(2)
def test_the_parts_hold_what_the_files_do(words, relays):
    assert "certificate" in check_same(words)["folders"]


@pytest.mark.parametrize("write", [pyarrow.csv.write_csv, write_mixed_json])
@pytest.mark.one_in(2)
def test_text_with_bad_rows_and_columns_of_our_names(write, relays):
    table = places(100).rename_columns({"worth": "rank"}).append_column("row", pa.array(range(100)))
    write(table.set_column(1, "x", pa.array([None] * 30 + table["x"].to_pylist()[30:])), "in.data")
    check_same(("in.data", *ON_GRAPH, "--assign", "--on-bad-row", "skip"))
    assert pq.read_table("out/selection").column_names[:3] == ["rank_", "row_", "gain"]


def test_the_driver_loads_neither_the_problem_nor_a_state(monkeypatch):
    is_in_job, run_job, surveyed, state = [], Runner.run, Folder.load_survey, Folder.load_state

    def in_job(*given):
        is_in_job.append(True)
        run_job(*given)
        is_in_job.clear()

    def field(folder, *names):
        assert is_in_job or len(names) > 1
        return surveyed(folder, *names)

    monkeypatch.setattr(Runner, "run", in_job)
    monkeypatch.setattr(Folder, "load_survey", field)
    monkeypatch.setattr(Folder, "load_state", lambda *given: is_in_job[0] and state(*given))
    options = {"features": "x,y", "k": 9, "assign": True, "sharded": True}
    assert select_files("in", "facility-location", output="out", **options).selected_rows == 9


def test_a_large_selection_is_sharded_by_itself(monkeypatch):
    monkeypatch.setattr("submod_beam.driver.selection._MAX_UNSHARDED_PAIRS", 120 * 8 - 1)
    options = {"features": "x,y", "k": "40%", "part_rows": 200, "assign": True, "target": 1}
    for passes in (1, 2):  # also when it goes on
        result = select_files("in", "facility-location", output="out", passes=passes, **options)
        assert result == Result.from_dict(result_in("out")) and len(result.passes) == passes
        assert (result.selected, result.table, result.selected_rows) == (None, None, 120)
    assert str(result).startswith("120 of 300 rows") and "120 more rows" in result._repr_html_()


def test_one_form_replaces_the_other_and_leaves_other_files():
    words = ("in", *ON_GRAPH)
    run(*words, "--assign")
    run(*words, "--sharded", "--assign")
    assert not list(Path("out").glob("*.parquet"))
    run(*words, "--sharded", "--restart", "-k", 3)
    assert len(pd.read_parquet("out/selection")) == 3 and not Path("out/assignments").exists()
    Path("out/selection/mine.txt").write_text("kept")
    assert run(*words, "-k", 3)["format"] == 1
    assert [path.name for path in Path("out").glob("[sc]*[ne]/*")] == ["mine.txt"]


def test_verify_notices_any_change_to_the_parts(capsys):
    run("in", *ON_GRAPH, "--assign", "--sharded", output="honest")
    proof = json.loads(Path("honest/certificate.json").read_text())["proof"]
    multipliers = f"certificate/certificate-{proof['multipliers'][0]['mu']['parts'][0]:05}.parquet"

    def scaled(path):
        table = pq.read_table(path)
        pq.write_table(table.set_column(2, "real", [table["real"].to_numpy() * 0.5]), path)

    def miscounted(path):
        path.write_text(path.read_text().replace('"selected_rows": 120', '"selected_rows": 7'))

    for name, change, message in (
        ("selection/selection-00001.parquet", Path.unlink, "is missing"),
        ("assignments/assignments-00000.parquet", lambda it: it.write_text("x"), "has changed"),
        ("selection/more.parquet", Path.touch, "has changed"),
        (multipliers, Path.unlink, "missing or damaged"),
        (multipliers, scaled, "the multipliers prove"),
        ("result.json", miscounted, "has 120 rows"),
    ):
        shutil.rmtree("out", ignore_errors=True)
        change(Path(shutil.copytree("honest", "out"), name))
        assert submod("verify", "out") == 1 and message in capsys.readouterr().err


def test_a_stored_sharded_result_and_its_graph_open():
    shutil.copytree(ROOT / "tests" / "fixtures" / "format-2", "old")
    stored = result_in("old/run")
    assert submod("verify", "old/run") == 0
    # Later releases say more about the same run.
    added = {"scanned": True, "proven_factor": None, "expected_factor": None}
    stored |= {
        "parts": 1,
        "scans": 1,
        "refine": True,
        "solver": "sparse",
        "optimal": False,
        "passes": [stored["passes"][0] | added],
    }
    assert without_times(run("--job", "old/job.toml", output="old/run")) == without_times(stored)
