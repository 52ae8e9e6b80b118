"""Files as people save them give the clean file's rows, or a message that names the fix."""

import csv
import gzip
import io
import json
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import noted, refusal, run
from submod_beam.reading import staging
from submod_beam.reading.blocks import read_blocks
from submod_beam.reading.finding import find_files
from submod_beam.reading.inspection import inspect
from submod_beam.reading.plan import Plan
from submod_beam.settings import Settings
from submod_core import select
from submod_core.data.inputs.encoder import Encoder
from submod_core.model.parsing import make_request

ROWS = [
    ("Zürich", 47.37, 8.54, "north"),
    ("Genève", 46.2, 6.14, "west"),
    ("Lugano", 46.0, 8.95, "south"),
    ("Basel", 47.56, 7.59, "north"),
    ("Sion", 46.23, 7.36, "west"),
    ("Chur", 46.85, 9.53, "south"),
]
HEADER = ("town", "lat", "lon", "side")
CLEAN = "".join(",".join(map(str, line)) + "\n" for line in (HEADER, *ROWS))
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
FLAGS = (
    "--objective",
    "facility-location",
    "--features",
    "lat,lon",
    "-k",
    2,
    "--at-most",
    "side=1",
    "--id",
    "town",
)
JSON_LINES = "".join(json.dumps(dict(zip(HEADER, row, strict=True))) + "\n" for row in ROWS)

pytestmark = pytest.mark.usefixtures("here")


def assert_as_clean(result):
    table = dict(zip(HEADER, map(list, zip(*ROWS, strict=True)), strict=True))
    clean = select(table, "facility-location", features="lat,lon", k=2, at_most="side=1", id="town")
    assert (result["selected"], result["cost"], result["rows"]) == (clean.selected, clean.cost, 6)


FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "decimal commas": GERMAN.replace("\n", "\r\n").encode(),
    "old Mac line ends": CLEAN.replace("\n", "\r").encode(),
    "Excel's hint": ("sep=;\n" + GERMAN).encode(),
    "title": ("Towns of Switzerland, 2024\n\n" + CLEAN).encode(),
    "padded title": ("Towns;;;\n;;;\n" + GERMAN).encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n  \n").encode(),
    "spaces and case": CLEAN.replace("town,lat,lon,side", " Town ,LAT,Lon ,side")
    .replace(",", " , ")
    .encode(),
    "gzip": gzip.compress(GERMAN.encode("utf-16")),
    "json lines": JSON_LINES.encode(),
    "json lines, mixed": (
        "\ufeff" + JSON_LINES.replace("46.0", '"46.0"').replace("\n", "\r\n\r\n")
    ).encode(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.one_in(3)
def test_a_form_gives_the_clean_selection(form):
    Path("towns.data").write_bytes(FORMS[form])
    assert_as_clean(run("towns.data", *FLAGS))


def test_a_code_page_is_guessed_with_a_note_unless_it_is_named():
    Path("towns.csv").write_bytes(CLEAN.encode("cp1252"))
    assert_as_clean(guessed := run("towns.csv", *FLAGS))
    assert_as_clean(named := run("towns.csv", *FLAGS, "--encoding", "cp1252", "--restart"))
    assert noted(guessed, "cp1252") and not named["notes"]


@pytest.mark.parametrize("spelling", ['"[{}, {}]"', "[{} {}]", '"[ {},\n {} ]"'])
def test_vectors_in_a_cell(spelling):
    lines = [f"{town},{spelling.format(lat, lon)},{side}\n" for town, lat, lon, side in ROWS]
    Path("towns.csv").write_text("town,place,side\n" + "".join(lines), "utf-8")
    assert_as_clean(run("towns.csv", *FLAGS, "--features", "place"))


@pytest.mark.parametrize(
    "layout", [np.asarray, np.asfortranarray, lambda a: a.astype(">f4"), np.float16]
)
def test_npy_embeddings(layout):
    points = layout(np.random.default_rng(0).integers(0, 99, (40, 3)))
    np.save("points.npy", points)
    assert (
        run("points.npy", "--objective", "facility-location", "-k", 3)["selected"]
        == select(points.astype(float), "facility-location", k=3).selected
    )


@pytest.mark.parametrize(
    ("text", "message", "settling", "value"),
    [
        ("name;w\na;1,234\nb;2,500\n", "--decimal", ("--decimal", ","), 2.5),
        ("name;w\na;1.234\nb;2.500\n", "--decimal", ("--decimal", ","), 2500),
        ('name,w\na,"1,234"\nb,7\n', "--decimal", ("--decimal", "."), 1234),
        ("w;b,w\n1;2,3\n", "--delimiter", ("--delimiter", ";"), 1),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(text, message, settling, value, capsys):
    Path("in.csv").write_text(text)
    words = ("in.csv", "--objective", "linear", "--weight", "w", "-k", 1)
    assert message in refusal(capsys, *words)
    assert run(*words, *settling)["value"] == value


@pytest.mark.parametrize("text", ['n,w\na,"1,234.5"\nb,"1,500"\n', "n;w\na;1.234,5\nb;1.500\n"])
def test_a_number_with_both_marks_settles_the_others(text):
    Path("in.csv").write_text(text)
    assert run("in.csv", "--objective", "linear", "--weight", "w", "-k", 1)["value"] == 1500


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"0.5,1.5\n2.5,3.5\n", "--header-line 1"),
        (b"a;b\n1,5;2\n1.5;2\n", "decimal mark"),
        (b"a,b\n1,2\n1,2\n3\n", "a line of 1 cells"),
        (b"a,a\n1,2\n", "2 columns called 'a'"),
        (b'a,b\n1,2\n3,"4\n', "ends inside a quoted cell"),
        (
            b'a\n"[1, 2]"\n"[1, 2]"\n"[1, 2, 3]"\n',
            "row 3, column 'a': '[1, 2, 3]' is not a vector of 2",
        ),
        (b'{"a": 1}\n{"a": 2\n', "not one JSON object"),
        (b'{"a": 1}\n{"b": 2, "a": "x"}\n', "row 1, column 'b': the cell is empty"),
        (b'[{"a": 1},]', "JSON array"),
        (b"PK\x03\x04 a workbook", "spreadsheet"),
        (b"a,b\n1," + b"2" * 21_000_000, "more than 16 MB"),
    ],
    ids=range(11),
)
def test_nothing_is_misread_in_silence(content, message, capsys):
    Path("in.txt").write_bytes(content)
    assert message in refusal(
        capsys, "in.txt", "--objective", "facility-location", "--features", "*", "-k", 1
    )


def test_a_pickled_array_is_never_loaded(capsys):
    np.save("in.npy", np.array([{}, {}]))
    assert "holds object" in refusal(capsys, "in.npy", "--objective", "facility-location", "-k", 1)


def test_dates_in_json_stay_as_typed():
    Path("in.jsonl").write_text('{"day": "2024-01-02", "w": 1}\n')
    assert run("in.jsonl", "--objective", "linear", "--weight", "w", "-k", 1, "--id", "day")[
        "selected"
    ] == ["2024-01-02"]


def read_back(path, options):
    """The table as the passes see it, after parsing in many small parts."""
    request = make_request("linear", {"weight": "amount", "at_most": "label=1"})
    manifest = inspect(find_files([str(path)], lambda _: False)[0], request, Settings(**options))
    plan = Plan(
        manifest.files,
        manifest.splits,
        str(path.parent),
        manifest.needed,
        manifest.numeric,
        {},
        {},
        [],
    )
    while parts := staging.unstaged_splits(plan):
        plan = staging.update_plan(plan, [staging.stage_split(plan, part) for part in parts])
    encoder = Encoder(manifest.request, manifest.head())
    table = pa.concat_tables(
        block.table for part in plan.splits for block in read_blocks(plan, part, encoder, 1)
    )
    return list(zip(*table.to_pydict().values(), strict=True))


@settings(max_examples=150)
@given(
    rows=st.lists(
        st.tuples(st.floats(-1e9, 1e9), st.text("ab7é€ ,;\t|\"'\n=").map(str.strip)),
        min_size=1,
        max_size=12,
    ),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Export of Tuesday"], []], [["Sales", "", ""]]]),
    header=st.sampled_from([("amount", "label", "rest"), (" AMOUNT", "Label ", "rest")]),
    blank_rows=st.booleans(),
    packed=st.booleans(),
    part_bytes=st.integers(8, 400),
)
def test_random_tables_in_random_dialects_read_back_equal(
    rows,
    delimiter,
    decimal,
    encoding,
    line_end,
    quoting,
    title,
    header,
    blank_rows,
    packed,
    part_bytes,
):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=line_end, quoting=quoting)
    writer.writerows([*title, header])
    rows = [(0.5, "first"), *rows]  # which shows the decimal mark
    for amount, label in rows:
        writer.writerows([(repr(amount).replace(".", decimal), label, "x")] + [[]] * blank_rows)
    content = text.getvalue().encode(encoding)
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("submod_beam.reading.formats.SPLIT_BYTES", part_bytes),
        patch("submod_beam.reading.streams.CHUNK_BYTES", 23),
    ):
        path = Path(folder, "table")
        path.write_bytes(gzip.compress(content) if packed else content)
        assert read_back(path, {"encoding": encoding} if encoding == "cp1252" else {}) == rows


def test_what_may_not_be_meant_gets_a_note():
    Path("towns.csv").write_text(
        CLEAN.replace("7.59,north", "7.59,North.") + "Total,280,48,\n", "utf-8"
    )
    groups, total = run("towns.csv", *FLAGS)["notes"]
    assert "'North.' and 'north' in column 'side'" in groups and "says 'Total'" in total
