"""`submod verify` on a run's folder."""

import json
import shutil
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest

from harness import PLACES_FLAGS, ROOT, places, run, submod
from submod_beam import select_files
from submod_core import select, verify


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    pyarrow.csv.write_csv(places(), folder / "places.csv")
    run(folder / "places.csv", *PLACES_FLAGS, output=folder / "out")
    return folder


@pytest.fixture
def project(finished, here):
    """A copy, as another person would get it."""
    shutil.copytree(finished, here, dirs_exist_ok=True, copy_function=shutil.copy)
    shutil.rmtree("out/checkpoints")


def edited(path, edit):
    content = json.loads(Path(path).read_text())
    edit(content.get("claim", content))
    Path(path).write_text(json.dumps(content))


def in_both(edit):
    for name in ("result", "certificate"):
        edited(f"out/{name}.json", edit)


def replaced(path, old, new):
    text = Path(path).read_text()
    assert old in text
    Path(path).write_text(text.replace(old, new, 1))


def test_a_true_result_is_confirmed(project, capsys):
    assert submod("verify", "out") == 0
    printed = capsys.readouterr().out
    assert printed.count("Confirmed: ") == 5 and "Not confirmed" not in printed
    Path("places.csv").unlink()
    pq.write_table(places(), "elsewhere.parquet")
    assert submod("verify", "out") == 1
    assert submod("verify", "out", "--input", "elsewhere.parquet") == 0


@pytest.mark.parametrize("command", ["select", "dedup"])
def test_a_row_count_beyond_any_disk_is_refuted(project, command, capsys):
    if command == "dedup":
        words = "places.csv", "--features", "x,y", "--radius", 0.1, "--output", "out"
        shutil.rmtree("out")
        assert submod("dedup", *words) == 0
        edited("out/result.json", lambda content: content.update(rows=2**52))
    else:
        in_both(lambda content: content.update(rows=2**52))
    assert submod("verify", "out") == 1
    assert f"it had {2**52:,} rows, and has 300" in capsys.readouterr().err


def test_a_true_row_count_passes_the_extra_scan(project, monkeypatch):
    monkeypatch.setattr("submod_core.verification.reading._MAX_UNCONFIRMED_ROWS", 0)
    assert submod("verify", "out") == 0
    words = "places.csv", "--features", "x,y", "--radius", 0.1, "--against", "out/selection.csv"
    assert submod("dedup", *words, "--output", "apart") == 0
    assert submod("verify", "apart") == 0


CHANGES = {
    "the result has upper_bound": lambda: edited(
        "out/result.json", lambda r: r.update(upper_bound=1)
    ),
    "the result has value": lambda: edited("out/result.json", lambda r: r.update(value=99)),
    "other selected rows": lambda: edited("out/result.json", lambda r: r["ranking"].pop()),
    "and not 'p999'": lambda: edited("out/result.json", lambda r: r.update(selected=["p999"] * 6)),
    "the multipliers prove": lambda: in_both(lambda r: r.update(cost_lower_bound=r["cost"])),
    "the cost of the selected rows is": lambda: in_both(lambda r: r.update(cost=0.1)),
    "selection.csv has changed": lambda: replaced("out/selection.csv", "p", "q"),
    "selection.parquet has changed": lambda: pq.write_table(places(6), "out/selection.parquet"),
    "the input places.csv has changed": lambda: replaced("places.csv", "red", "tan"),
    "certificate.npz is damaged": lambda: Path("out/certificate.npz").write_bytes(b"PK"),
    "certificate.json is damaged": lambda: replaced("out/certificate.json", "{", "["),
    "result.json is damaged": lambda: edited("out/result.json", lambda r: r.pop("value")),
    "the certificate is damaged": lambda: replaced("out/certificate.json", '"proof"', '"roof"'),
}


@pytest.mark.parametrize("reason", CHANGES)
def test_a_change_exits_with_1_and_its_reason(project, capsys, reason):
    CHANGES[reason]()
    assert submod("verify", "out") == 1
    errors = capsys.readouterr().err
    assert reason in errors and "submod: Not verified: " in errors and "Traceback" not in errors


def test_a_large_input_is_known_by_its_cells(here, capsys, monkeypatch):
    monkeypatch.setattr("submod_beam.reading.finding._MAX_HASHED_BYTES", 0)
    pyarrow.csv.write_csv(places(), "places.csv")
    result = select_files(
        "places.csv", "linear", weight="worth", k=3, at_most="kind=1", output="out"
    )
    assert verify(places(), result).bound == result.upper_bound
    replaced("places.csv", "red", "red")
    assert submod("verify", "out") == 0
    replaced("places.csv", "red", "tan")
    assert submod("verify", "out") == 1 and "its 'kind' differs" in capsys.readouterr().err


def test_nothing_to_verify_exits_with_2(project, capsys):
    replaced("out/certificate.json", '"format": 1', '"format": 3')
    assert submod("verify", "out") == 2 and "has format 3" in capsys.readouterr().err
    assert submod("verify", "nowhere") == 2 and "no result.json" in capsys.readouterr().err


def test_a_certificate_imports_no_code(project, capsys):
    Path("planted.py").write_text("open('imported', 'w')")
    replaced("out/certificate.json", '"options": {', '"options": {"matroid": ["planted:X"],')
    assert submod("verify", "out") == 0 and not Path("imported").exists()


@pytest.mark.parametrize(
    "folder", sorted((ROOT / "tests/fixtures/certificate-1").glob("*/")), ids=lambda path: path.name
)
def test_stored_certificates_of_format_1_still_hold(folder):
    assert submod("verify", folder) == 0


@pytest.mark.parametrize("ending", ["csv", "parquet"])
@pytest.mark.one_in(2)
def test_ids_of_every_type_are_recognised(here, ending):
    table = pa.table(
        {
            "when": pa.array([10**18, 2 * 10**18 + 5_000, None], pa.timestamp("ns")),
            "day": pa.array([1, 2, 3], pa.date32()),
            "text": [" a ", "", "007"],
            "code": ["1.10", "1.1", "2"],
            "real": [0.1, float("nan"), 3.0],
            "worth": [1.5, 2.0, 3.0],
        }
    )
    (pq.write_table if ending == "parquet" else pyarrow.csv.write_csv)(table, f"t.{ending}")
    for name in table.column_names:
        problem = {"weight": "worth", "k": 3, "id": name}
        assert len(select_files(f"t.{ending}", "linear", output=name, **problem).selected) == 3
        assert submod("verify", name) == 0 and verify(table, select(table, "linear", **problem))
