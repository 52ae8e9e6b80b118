import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from harness import PLACES_FLAGS, PLACES_OPTIONS, places, refusal, result_in, run, submod
from submod_core import select


@pytest.fixture(autouse=True)
def table(here):
    pq.write_table(places(), "places.parquet")
    return places()


def test_a_run_writes_whole_rows_and_closes_with_a_sentence(table, capsys):
    result = run("places.parquet", *PLACES_FLAGS)
    assert result["format"] == 1 and (result["p"], result["rows"]) == (1, 300)
    assert result["selected"] == select(table, "facility-location", **PLACES_OPTIONS).selected
    assert result["certified"] == result["cost_lower_bound"] / result["cost"]
    assert {"beta", "guarantee", "value", "upper_bound", "survivors", "accepted", "seconds"} <= set(
        result["passes"][0]
    )
    assert pq.read_table("out/selection.parquet") == table.take(result["ranking"])
    assert pyarrow.csv.read_csv("out/selection.csv") == table.take(result["ranking"])
    printed = capsys.readouterr()
    assert "no selection can do better than" in printed.out.split("\nProblem: ")[0].splitlines()[-1]
    assert "Pass 1: 300 rows" in printed.err and "\x1b" not in printed.err
    assert sorted(os.listdir("out")) == [
        "certificate.json",
        "certificate.npz",
        "checkpoints",
        "report.html",
        "result.json",
        "selection.csv",
        "selection.parquet",
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["place.parquet"], "Did you mean 'places.parquet'"),
        (["places.parquet", "--at-mots", "kind=1"], "Did you mean '--at-most'"),
        (["places.parquet", "--metric", "cosin"], "Did you mean 'cosine'"),
        (["places.parquet", "--features", "x,why"], "places.parquet has no column 'why'"),
        (["places.parquet", "-k", "many"], "-k must be a whole number"),
        (["places.parquet", "--runner", "Datflow"], "Did you mean 'DataflowRunner'"),
        (["places.parquet", "--runner", "DataflowRunner"], "cannot reach places.parquet"),
        (["places.parquet", "--", "--direct_num_workers=two"], "Beam option is wrong"),
        (["places.parquet", "--concave", "log"], "--concave does not apply"),
        (["places.parquet", "--encoding", "klingon"], "no --encoding 'klingon'"),
        (["places.parquet", "--job", "none.toml"], "Cannot read the job file"),
        (["places.parquet", "--at-least", "kind:pink=1"], "no row has 'pink'"),
        (["places.parquet", "--output", "places.parquet"], "Cannot use the folder"),
        (["ftp://127.0.0.1/places.parquet"], "s3://"),
        ([], "Give an INPUT"),
    ],
)
def test_wrong_input_gets_one_message_and_leaves_no_result(words, message, capsys):
    assert message in refusal(capsys, *PLACES_FLAGS, *words)
    assert not [path for path in Path("out").rglob("*") if path.is_file() and path.name != "lock"]


def test_a_job_file_holds_the_options_and_the_command_line_overrides_it(table, capsys):
    Path("jobs").mkdir()
    job = Path("jobs/job.toml")
    job.write_text(
        'format = 1\ninput = "../places.parquet"\noutput = "done"\nobjective = "linear"\n'
        'weight = "worth"\nk = 9\nno-refine = true\npasses = 2\n[at-most]\nkind = { red = 0 }\n'
    )
    assert submod("select", "--job", job, "-k", 3) == 0
    expected = select(
        table, "linear", weight="worth", k=3, at_most="kind:red=0", refine=False, passes=2
    )
    assert result_in("jobs/done")["selected"] == expected.selected
    for text, message in (
        ("objetive = 1", "Did you mean 'objective'"),
        ("format = 2", "has format 2"),
        ("k = ", "not TOML"),
    ):
        job.write_text(text)
        assert message in refusal(capsys, "--job", job)


@pytest.mark.slow
def test_evaluate_reads_a_selection_in_any_form(capsys):
    result = run("places.parquet", *PLACES_FLAGS)
    Path("names.txt").write_text("\n".join(result["selected"]))
    Path("numbers.txt").write_text("\n".join(map(str, result["ranking"])))
    np.save("numbers.npy", result["ranking"])
    for name in (
        "out/result.json",
        "out/selection.csv",
        "out/selection.parquet",
        "names.txt",
        "numbers.txt",
        "numbers.npy",
    ):
        flags = PLACES_FLAGS[:-2] if name.startswith("numbers") else PLACES_FLAGS
        capsys.readouterr()
        assert submod("evaluate", "places.parquet", *flags, "--selection", name) == 0
        assert f"mean distance {result['cost']:.6g};" in capsys.readouterr().out
    Path("names.txt").write_text("p001\np1000")
    assert submod("evaluate", "places.parquet", *PLACES_FLAGS, "--selection", "names.txt") == 2
    assert "'p1000', which no usable row has" in capsys.readouterr().err


def test_own_oracles_come_from_the_working_folder_and_beam_stays_quiet(table):
    pyarrow.csv.write_csv(table, "places.csv")
    Path("mine.py").write_text(
        "class Worth:\n    monotone = True\n"
        "    def value(self, rows): return sum(row['worth'] for row in rows)\n"
        "class OneOfAKind:\n"
        "    def is_independent(self, rows): return len({r['kind'] for r in rows}) == len(rows)\n"
    )
    words = ["select", "places.csv", "--objective", "mine:Worth", "--matroid", "mine:OneOfAKind"]
    done = subprocess.run(
        [Path(sys.executable).with_name("submod"), *words, "--output", "out"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert all(
        line.startswith(("Reading", "Parsing", "Survey", "Pass", "Collecting", "Compiling"))
        for line in done.stderr.splitlines()
    )
    assert (
        result_in("out")["value"] == select(table, "linear", weight="worth", at_most="kind=1").value
    )
    with open("out/selection.csv", newline="") as file:
        assert sorted(row["kind"] for row in csv.DictReader(file)) == ["blue", "green", "red"]


def test_an_output_inside_the_input_folder_is_no_input(capsys):
    Path("notes.md").write_text("not data")
    first = run(".", *PLACES_FLAGS)
    assert run(".", *PLACES_FLAGS) == first and first["rows"] == 300
    assert "notes.md" in first["notes"][0]
    assert "would be overwritten" in refusal(capsys, "out/selection.csv", *PLACES_FLAGS)


def test_pausing_reports_the_status_and_writes_no_result(capsys):
    assert (
        submod("select", "places.parquet", *PLACES_FLAGS, "--output", "out", "--pause-after", 0)
        == 0
    )
    assert json.loads(capsys.readouterr().out) == {"passes": 0, "stopped": None}
    assert not Path("out/result.json").exists()


def test_unusual_column_types_reach_every_output():
    columns = {
        "day": pa.array([0, 1], pa.timestamp("ns")),
        "worth": pa.array([1, 2]).cast(pa.decimal128(21, 2)),
        "raw": [b"\xff", b"a"],
        "nested": [{"a": [1]}, None],
        "kind": pa.array(["x", "y"]).dictionary_encode(),
    }
    pq.write_table(pa.table(columns), "odd.parquet")
    result = run(
        "odd.parquet",
        "--objective",
        "linear",
        "--weight",
        "worth",
        "--at-most",
        "kind=1",
        "--id",
        "worth",
    )
    assert result["selected"] == ["2.00", "1.00"]
    assert pq.read_table("out/selection.parquet").to_pylist()[1]["raw"] == b"\xff"
