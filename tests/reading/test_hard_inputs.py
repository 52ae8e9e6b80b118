"""Inputs that break tools of this kind."""

import csv
import gzip
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from harness import opened, places, refusal, run, submod
from submod_beam.checkpoints import codec
from submod_core import InputError, select

LINEAR = ("--objective", "linear", "--weight", "worth")
POINT_OBJECTIVES = ["facility-location", "feature-based", "log-det", "saturated-coverage"]
RANDOM = np.random.default_rng(0).random((12, 3))

pytestmark = pytest.mark.usefixtures("here")


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("objective", [*POINT_OBJECTIVES, "coverage"])
@pytest.mark.parametrize(
    "points", [np.vstack([np.ones((8, 3)), RANDOM[:2]]), np.ones((10, 3)), np.zeros((10, 3))]
)
def test_equal_rows_are_different_rows(points, objective, refine):
    assert len(set(select(points, objective, k=8, refine=refine).ranking)) == 8


@pytest.mark.parametrize("objective", POINT_OBJECTIVES)
@pytest.mark.parametrize("k", [0, 11, 12, 13])
def test_k_at_the_edges(objective, k):
    result = select(RANDOM, objective, k=k)
    assert len(result.selected) == min(k, 12) and (result.certified > 0.999 or k == 11)
    assert ("only 12 of the 13 rows" in "".join(result.notes)) == (k == 13)


def test_nothing_to_select_still_writes_every_file():
    pq.write_table(places(20), "in.parquet")
    result = run(
        "in.parquet",
        "--objective",
        "facility-location",
        "--features",
        "x,y",
        "-k",
        3,
        "--at-most",
        "kind=0",
        "--id",
        "name",
    )
    assert result["selected"] == [] and "only 0 of the 3" in result["notes"][0]
    assert result["cost"] is None and result["certified"] == 1
    assert pq.read_table("out/selection.parquet").schema == places(20).schema


def test_a_sample_larger_than_the_table():
    result = select(RANDOM, "facility-location", k=2, reference_size=500)
    assert result.reference_rows == 12 and result.cost_all_rows == result.cost


@pytest.mark.parametrize("objective", [*POINT_OBJECTIVES, "graph-cut"])
def test_one_feature_and_one_row(objective):
    more = {"redundancy": 0.5} if objective == "graph-cut" else {}
    assert len(select(RANDOM[:, 0], objective, k=2, **more).selected) == 2
    assert select(RANDOM[:1], objective, k=2, **more).selected == [0]


def test_a_constant_column_with_standardize():
    padded = np.column_stack([RANDOM, np.full(12, 0.1)])
    plain, result = (
        select(each, "facility-location", k=3, standardize=True) for each in (RANDOM, padded)
    )
    assert (result.ranking, result.cost) == (plain.ranking, pytest.approx(plain.cost))


def test_ties_fall_the_same_way_for_every_block_size_and_worker_count(cramped, monkeypatch):
    answers = set()
    for size, workers in ((1, 1), (3, 4), (7, 2), (100, 1)):
        monkeypatch.setattr("submod_core.data.request.sizing._MAX_BLOCK_ROWS", size)
        results = (
            select(np.eye(40), name, k=5, workers=workers)
            for name in ("coverage", "facility-location")
        )
        answers.add(tuple(tuple(result.ranking) for result in results))
    assert len(answers) == 1


def test_every_group_is_served_or_the_small_one_is_named(cramped):
    table = {"worth": np.arange(100, 0, -1), "kind": ["many"] * 90 + ["few"] * 9 + ["single"]}
    for refine in (True, False):
        result = select(table, "linear", weight="worth", k=4, at_least="kind=1", refine=refine)
        assert set(result.table["kind"]) == {"many", "few", "single"}
    with pytest.raises(InputError, match="group 'single' of column 'kind' has 1 row, and needs 2"):
        select(table, "linear", weight="worth", k=9, at_least="kind=2")


def test_text_ids_stay_as_typed_and_whole_rows_come_out():
    Path("in.csv").write_text(
        "code,worth,zip,note\n007,1,01234,a\n7,2,99999,b\n7.0,9,12345,c\n1e3,8,54321,d\n"
    )
    result = run("in.csv", *LINEAR, "-k", 3, "--id", "code", "--include", "007")
    assert result["selected"] == ["7.0", "1e3", "007"]
    assert pq.read_table("out/selection.parquet").to_pylist()[2] == {
        "code": "007",
        "worth": 1,
        "zip": "01234",
        "note": "a",
    }


def test_negative_features_suit_distances_but_not_feature_based():
    table = {"x": [1.0, -1.0, 1.0], "y": [2.0, -2.0, 2.0]}
    assert select(
        table, "facility-location", features="x,y", metric="cosine", k=1
    ).cost == pytest.approx(2 / 3)
    with pytest.raises(InputError, match=r"row 1, column 'x': -1\.0 is negative"):
        select(table, "feature-based", features="x,y", k=1)


@pytest.mark.parametrize("bad", [",1", "NaN,1", "-inf,1", "n/a,1", "1e999,1", "0,0"])
@pytest.mark.one_in(2)
def test_a_bad_cell_is_named_or_skipped_and_listed(bad, capsys):
    Path("a.csv").write_text("x,y\n1,2\n")
    Path("b.csv").write_text(f"x,y\n2,1\n{bad}\n-3,1\n")
    words = (
        "*.csv",
        "--objective",
        "facility-location",
        "--metric",
        "cosine",
        "--features",
        "x,y",
        "-k",
        9,
    )
    assert "b.csv, row 2, column 'x'" in refusal(capsys, *words)
    result = run(*words, "--on-bad-row", "skip")
    assert sorted(result["selected"]) == [0, 1, 3] and (result["rows"], result["skipped"]) == (4, 1)
    assert result["skipped_rows"][0].startswith("b.csv, row 2, column 'x'")


def test_a_block_of_only_bad_rows_is_skipped(cramped):
    weights = [np.nan] * 12 + [1.0, 2.0]
    assert select(weights, "linear", k=5, on_bad_row="skip").selected == [13, 12]
    for objective in POINT_OBJECTIVES:
        assert select(weights, objective, k=5, on_bad_row="skip").skipped == 12
    with pytest.raises(InputError, match="All 12 are bad"):
        select(weights[:12], "linear", k=5, on_bad_row="skip")


def test_an_empty_group_and_one_called_na_are_groups_of_their_own():
    Path("in.csv").write_text("kind,worth\n,9\n,8\nNA,7\nNA,6\nnull,5\n")
    assert run("in.csv", *LINEAR, "--at-most", "kind=1")["selected"] == [0, 2, 4]


@pytest.mark.parametrize("width", [2, 40])
def test_coordinates_near_ten_million_are_as_accurate_as_near_zero(width):
    points = np.random.default_rng(0).integers(0, 6, (200, width)).astype(float)
    near, far = (select(points + shift, "facility-location", k=5) for shift in (0, 1e7))
    assert far.cost == pytest.approx(near.cost, rel=1e-12)
    assert far.cost_lower_bound == pytest.approx(near.cost_lower_bound, rel=1e-3)


def peak_bytes(job):
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("objective", ["coverage", "feature-based"])
def test_memory_follows_the_non_zeros(objective):
    columns = np.random.default_rng(0).integers(0, 10**6, 5_000)
    matrix = scipy.sparse.csr_array(
        (np.ones(5_000), columns, np.arange(0, 5_001, 5)), (1_000, 10**6)
    )
    assert select(matrix, objective, k=10).value == 50
    assert peak_bytes(lambda: select(matrix, objective, k=10)) < 8 * 10**6  # one dense row


def test_what_a_run_keeps_does_not_grow_with_the_rows():
    def kept(rows):
        points = np.random.default_rng(0).random((rows, 2))
        state = opened(points, "facility-location", k=5, reference_size=200).run_pass()
        return state.pool.nbytes + state.incumbent.nbytes

    assert kept(200_000) <= kept(20_000)


@pytest.mark.slow
def test_seven_million_rows_show_progress_and_need_nothing_square(capsys, monkeypatch):
    monkeypatch.setattr("submod_beam.progress._PLAIN_INTERVAL", 0.2)
    np.save("in.npy", np.random.default_rng(0).random((7_000_000, 2), np.float32))
    result = run(
        "in.npy", "--objective", "facility-location", "-k", 4, "--reference-size", 64, "--passes", 1
    )
    assert result["rows"] == 7_000_000 and result["cost_all_rows"] < 0.25
    assert "rows/s" in capsys.readouterr().err


def test_a_column_that_turns_to_decimals_late():
    Path("in.csv").write_text("worth\n" + "1\n" * 100_000 + "2.5\n")
    assert run("in.csv", *LINEAR, "-k", 2)["gains"] == [2.5, 1]
    assert pq.read_table("out/selection.parquet")["worth"].to_pylist() == [2.5, 1.0]


def test_quoted_newlines_where_a_file_is_split(monkeypatch):
    monkeypatch.setattr("submod_beam.reading.formats.SPLIT_BYTES", 64)
    note = 'line\n99,"not, a row"\nend'
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows([("worth", "note"), *((worth, note) for worth in range(30))])
    result = run("in.csv", *LINEAR, "-k", 2)
    assert (result["rows"], result["selected"]) == (30, [29, 28])
    assert pq.read_table("out/selection.parquet")["note"].to_pylist() == [note] * 2


@pytest.mark.parametrize("later", ["same", "larger chunks", "no chunks noted"])
def test_the_selected_rows_are_found_among_many_chunks(later, monkeypatch):
    """Also if the text was staged by a release that cut it otherwise, or noted less."""
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 50)
    worth = np.random.default_rng(0).permutation(200)
    cells = [
        f"{each},row {at}" + "\n" * (70 if at % 45 == 0 else 1) for at, each in enumerate(worth)
    ]
    cells[100] = "bad,row 100\n"  # its chunk stays text, and cannot be joined to the others
    Path("in.csv").write_text("worth,note\n" + "".join(cells))
    words = ("in.csv", *LINEAR, "-k", 8, "--on-bad-row", "skip")
    assert submod("select", *words, "--output", "out", "--pause-after", 1) == 0
    if later == "larger chunks":
        monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 51)
    elif later == "no chunks noted":
        (path,) = Path("out/checkpoints").glob("work-*/plan")
        plan = codec.load(str(path), "")
        parts = [replace(part, chunks=[]) for part in plan.splits]
        path.write_bytes(codec.dumps(replace(plan, splits=parts)))
    best = [at for at in np.argsort(-worth).tolist() if at != 100][:8]
    assert run(*words)["selected"] == best
    assert pq.read_table("out/selection.parquet")["note"].to_pylist() == [
        f"row {at}" for at in best
    ]


def test_empty_parts_are_passed_over_and_no_rows_is_an_error(capsys):
    Path("a.csv").write_text("worth\n")
    Path("b.csv").write_text("")
    with pq.ParquetWriter("c.parquet", pa.schema([("worth", pa.int64())])) as writer:
        for cells in ([], [4, 5], []):
            writer.write_table(pa.table({"worth": pa.array(cells, pa.int64())}))
    assert "a.csv has no rows" in refusal(capsys, "a.csv", *LINEAR, "-k", 1)
    assert "b.csv has no rows" in refusal(capsys, "b.csv", *LINEAR, "-k", 1)
    assert "No file matches *.tsv" in refusal(capsys, "*.tsv", *LINEAR, "-k", 1)
    assert run("?.*", *LINEAR, "-k", 1)["selected"] == [1]


def test_broken_files_are_named(capsys):
    numbers = "\n".join(map(str, np.random.default_rng(0).random(50_000)))
    Path("cut.csv.gz").write_bytes(gzip.compress(f"worth\n{numbers}".encode())[:-2_000])
    pq.write_table(places(), "a.parquet")
    pq.write_table(places().rename_columns({"worth": "wroth"}), "b.parquet")
    Path("cut.parquet").write_bytes(Path("a.parquet").read_bytes()[:-20])
    np.save("cut.npy", RANDOM)
    Path("cut.npy").write_bytes(Path("cut.npy").read_bytes()[:-20])
    for name in ("cut.csv.gz", "cut.parquet", "cut.npy"):
        assert f"{name} is cut short" in refusal(capsys, name, *LINEAR, "-k", 1)
    assert "b.parquet has no column 'worth'. Did you mean 'wroth'?" in refusal(
        capsys, "b.parquet", *LINEAR, "-k", 1
    )
    message = refusal(capsys, "a.parquet", "b.parquet", *LINEAR, "-k", 1)
    assert (
        "b.parquet differ from those of a.parquet" in message and "Did you mean 'wroth'?" in message
    )


def test_formulas_and_markup_stay_text():
    cells = ["=1+1", "+a", "-cmd", "@x", " =2", "\t3", "<script>alert(1)</script>", "-2.5"]
    pq.write_table(pa.table({"=note": cells, "worth": range(8, 0, -1)}), "in.parquet")
    run("in.parquet", *LINEAR, "-k", 8, "--id", "=note", "--at-most", "=note=1")
    with open("out/selection.csv", newline="") as file:
        written = [line[0] for line in csv.reader(file)]
    assert written == ["'=note", *("'" + cell for cell in cells[:6]), *cells[6:]]
    assert pq.read_table("out/selection.parquet")["=note"].to_pylist() == cells
    assert "<script" not in Path("out/report.html").read_text("utf-8")
