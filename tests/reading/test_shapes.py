"""Tables of unusual shape: files whose columns differ, many files, many columns, huge cells."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from harness import noted, refusal, result_in, run, submod
from reading.file_runs import kept, rows_of
from submod_beam.checkpoints import codec
from submod_beam.reading.limits import MAX_COLUMNS, MAX_NESTING
from submod_beam.reading.plan import unmerged
from submod_core import InputError, select
from submod_core.data.neighbours.vectors import Vectors

pytestmark = pytest.mark.usefixtures("here")

HEAVIEST = ("--objective", "linear", "--weight", "w", "--id", "id")
EXACT_TEXT = ("--text", "text", "--radius", 0, "--id", "id")


def write(path, **columns):
    Path(path).parent.mkdir(exist_ok=True)
    if path.endswith(".parquet"):
        pq.write_table(pa.table(columns), path)
    else:
        lines = [columns, *zip(*columns.values(), strict=True)]
        Path(path).write_text("".join(",".join(map(str, line)) + "\n" for line in lines))


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_files_may_differ_in_unused_columns(ending, capsys):
    write(f"in/0.{ending}", id=["a", "b"], text=["x", "y"], w=[1, 2], old=[0.5, 1.5])
    write(f"in/1.{ending}", new=["p", "q"], id=["c", "d"], text=["x", "z"], w=[3, 4])
    columns = kept("in", *EXACT_TEXT)
    assert columns["id"] == ["a", "b", "d"]
    assert (columns["old"], columns["new"]) == ([0.5, 1.5, None], [None, None, "q"])

    result = run("in", *HEAVIEST, "-k", 1, output="selected")
    assert result["selected"] == ["d"] and noted(result, "lacks 'new'")
    for used in (("--at-most", "new=1"), ("--id", "new", "-k", 1)):
        assert "has no column 'new'" in refusal(capsys, "in", *HEAVIEST, *used, output="refused")


def write_small_files(count, ending="csv"):
    for number in range(count):
        extra = {"late": ["x"]} if number == count - 1 else {}
        text = f"t{number % 30}"
        write(f"in/{number:03}.{ending}", id=[f"r{number}"], text=[text], w=[number], **extra)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_many_small_files_share_their_output_shards(ending, monkeypatch):
    monkeypatch.setattr("submod_beam.reading.merging._MAX_MEMBERS", 25)
    write_small_files(40, ending)
    columns = kept("in", *EXACT_TEXT, "--prefer", "w")
    assert columns["w"] == list(range(10, 40))
    assert columns["late"] == [None] * 29 + ["x"]
    assert len(list(Path("out/kept").glob("*.parquet"))) == 2
    assert [file["rows"] for file in result_in("out")["reading"]["files"]] == [1] * 40


def test_many_small_files_beside_another_table_and_with_a_bad_row():
    write_small_files(40)
    write("in/033.csv", id=["r33"], text=["t"], w=["none"])
    write("sides.csv", side=[number % 2 for number in range(40)])
    words = ("in", *HEAVIEST, "--with", "sides.csv", "--at-most", "side=1", "--on-bad-row", "skip")
    assert submod("select", *words, "--output", "out", "--pause-after", 0) == 0
    result = run(*words)
    assert result["selected"] == ["r39", "r38"]
    assert "033.csv, row 1" in result["skipped_rows"][0]


def test_a_run_that_began_with_a_split_for_each_file_keeps_them(monkeypatch):
    write_small_files(40)
    with monkeypatch.context() as as_in_0_3:
        as_in_0_3.setattr("submod_beam.reading.merging._MIN_FILES", 99)
        assert submod("dedup", "in", *EXACT_TEXT, "--output", "out", "--pause-after", 0) == 0
    (path,) = Path("out/checkpoints").glob("work-*/plan")
    plan = codec.load(str(path), "")
    unchecked = [replace(split, checksums=[]) for split in unmerged(plan.splits)]
    path.write_bytes(codec.dumps(replace(plan, splits=unchecked, merges_small_files=False)))

    assert submod("dedup", "in", *EXACT_TEXT, "--output", "out") == 0
    assert submod("verify", "out") == 0
    assert pq.read_table("out/kept")["w"].to_pylist() == list(range(30))


@pytest.mark.slow
def test_ten_thousand_columns():
    write("in.csv", id=["a", "b"], w=[1, 2], **{f"c{number}": [0, 1] for number in range(10_000)})
    assert run("in.csv", *HEAVIEST, "-k", 1)["selected"] == ["b"]


def test_too_many_columns_are_refused():
    Path("in.csv").write_text(",".join(f"c{number}" for number in range(MAX_COLUMNS + 1)))
    with pytest.raises(InputError, match=f"the limit is {MAX_COLUMNS:,}"):
        rows_of("in.csv")


def test_a_parquet_column_that_is_nested_too_deeply_is_refused():
    cell = 1
    for _ in range(MAX_NESTING + 1):
        cell = {"a": cell}
    pq.write_table(pa.table({"deep": [cell]}), "in.parquet", store_schema=False)
    with pytest.raises(InputError, match=f"'deep' is nested more than {MAX_NESTING} levels"):
        rows_of("in.parquet")


def test_a_cell_of_50_mb_is_refused_in_csv_and_verified_in_parquet(capsys):
    columns = {"id": ["a", "b"], "text": ["word " * 10**7, "x"], "w": [2, 1]}
    write("in.csv", **columns)
    assert "more than 16 MB" in refusal(capsys, "in.csv", *HEAVIEST, "-k", 1)
    write("in.parquet", **columns)
    assert run("in.parquet", *HEAVIEST, "-k", 2)["selected"] == ["a", "b"]


@pytest.mark.parametrize("spread", [0, 1e-3])
def test_min_distance_on_a_crowd_measures_few_pairs(spread, monkeypatch):
    measured = []
    measure = Vectors.measure

    def counting(self, positions, *others):
        measured.append(len(positions))
        return measure(self, positions, *others)

    monkeypatch.setattr(Vectors, "measure", counting)
    rows = 20_000
    table = {"x": np.linspace(0, spread, rows), "w": np.arange(rows)}
    result = select(table, "linear", weight="w", features="x", min_distance=1)
    assert result.selected == [rows - 1] and result.certified > 0.99
    assert sum(measured) < 100 * rows


def test_ids_that_selection_csv_escapes_are_read_back():
    write("in.csv", id=["=a", "@b", "'c", "-1", "d"], w=[5, 4, 3, 2, 1])
    words = ("in.csv", *HEAVIEST, "-k", 4)
    run(*words)
    assert submod("evaluate", *words, "--selection", "out/selection.csv", "--output", "score") == 0
    assert result_in("score")["value"] == 14
    again = run(*words, "--start-from", "out/selection.csv", output="again")
    assert again["changes"]["stayed"] == 4
