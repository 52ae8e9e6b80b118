"""JSON Lines, JSON arrays and GeoJSON give their values as written, or a refusal with the cause."""

import gzip
import json
from pathlib import Path

import pytest

from harness import refusal, run, submod
from reading.file_runs import json_lines, kept, rows_of
from submod_beam.reading.limits import MAX_NESTING
from submod_core import InputError, dedup

pytestmark = pytest.mark.usefixtures("here")

EXACT_TEXT = ("--text", "text", "--radius", 0, "--id", "id")
WITHIN_10_KM = ("--metric", "haversine", "--radius", 10)
ROWS = [{"id": "a", "text": "one"}, {"id": "b", "text": "twö"}, {"id": "c", "text": "one"}]

# At 65° north, 0.15° of longitude are 7 km. So b repeats a, and d is 17 km from c.
PLACES = {"a": [20.0, 65.0], "b": [20.15, 65.0], "c": [70.0, 10.0], "d": [70.0, 10.15]}
FEATURES = [
    {
        "type": "Feature",
        "properties": {"name": name},
        "geometry": {"type": "Point", "coordinates": position},
    }
    for name, position in PLACES.items()
]


def write_collection(path, features, **options):
    document = {"type": "FeatureCollection", "features": features}
    Path(path).write_text(json.dumps(document, **options))


@pytest.mark.parametrize("chunk_bytes", [2**22, 40])
def test_large_ids_keep_every_digit(chunk_bytes, monkeypatch):
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", chunk_bytes)
    ids = [5, 2**64 - 615, 2**64 - 614, 2**63 + 191, 7, 10**30 + 1]
    texts = ["one", "two", "three", "two", "three", "four"]
    rows = [{"id": id, "text": text} for id, text in zip(ids, texts, strict=True)]
    Path("in.jsonl").write_text(json_lines(rows))
    written = kept("in.jsonl", *EXACT_TEXT)["id"]
    assert [int(id) for id in written] == [ids[0], ids[1], ids[2], ids[5]]


@pytest.mark.parametrize(
    "values", [[{"n": 2**63 + 1}], [[1, 2**64 - 1]], [-(2**63) - 1], [2**53 + 1, 0.5]]
)
def test_large_integers_are_never_rounded(values):
    Path("in.jsonl").write_text(json_lines({"value": value} for value in values))
    assert [json.loads(cell) for (cell,) in rows_of("in.jsonl")] == values


def test_large_floats_stay_floats():
    Path("in.jsonl").write_text('{"value": 1e30}\n{"value": 2}\n')
    assert rows_of("in.jsonl") == [[1e30], [2.0]]


def test_hashes_of_64_bits():
    hashes = {"a": 2**64 - 1, "b": 2**64 - 2, "c": 5}
    Path("in.jsonl").write_text(json_lines({"id": id, "h": h} for id, h in hashes.items()))
    words = ("--features", "h", "--metric", "hamming", "--radius", 3)
    assert kept("in.jsonl", *words)["id"] == ["a", "c"]


def test_half_an_emoji_does_not_stop_a_run():
    rows = [ROWS[0], {"id": "b", "text": "cut here \ud83d"}, ROWS[2]]
    Path("in.jsonl").write_text(json_lines(rows))
    assert kept("in.jsonl", *EXACT_TEXT)["text"] == ["one", r"cut here \ud83d"]


def test_only_lone_surrogates_stay_escapes():
    Path("in.jsonl").write_text(r'{"a": "\ude00", "\ud83d": ["\ud83d\ude00"], "c": "\\ud83d"}')
    assert rows_of("in.jsonl") == [[r"\ude00", ["😀"], r"\ud83d"]]


def test_keys_that_differ_by_a_space_are_two_columns():
    Path("in.jsonl").write_text(json_lines([{"a": 1, " a": 9}, {"a": 2, " a": 3}]))
    assert run("in.jsonl", "--objective", "linear", "--weight", "a", "-k", 1)["value"] == 2


def test_an_array_is_deduplicated():
    Path("in.json").write_text(json.dumps(ROWS, indent=2))
    assert kept("in.json", *EXACT_TEXT)["id"] == ["a", "b"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_array_in_any_encoding(encoding, pack):
    Path("in").write_bytes(pack(json.dumps(ROWS, ensure_ascii=False).encode(encoding)))
    assert rows_of("in") == [list(row.values()) for row in ROWS]


def test_an_array_may_be_one_line_beyond_the_limit_for_lines(monkeypatch):
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 2**20)
    Path("in.json").write_text(json.dumps([{"text": "x" * 2**16}] * 300))
    assert len(rows_of("in.json")) == 300

    monkeypatch.setattr("submod_beam.reading.formats.json_documents.MAX_DOCUMENT_BYTES", 2**20)
    with pytest.raises(InputError, match="more than 1 MB"):
        rows_of("in.json")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[{"a": 1},\n{"a": 2}', "starts as a JSON array.*line 2"),
        ('[{"a": 1}, 2]', "row 2: 2 is no JSON object"),
        ('{"type": "FeatureCollection"}', "without a list of features"),
        ('{"type": "FeatureCollection", "features": [3]}', "feature 1 is not a GeoJSON feature"),
    ],
)
def test_a_malformed_document_is_named(text, message):
    Path("in.json").write_text(text)
    with pytest.raises(InputError, match=message):
        rows_of("in.json")


def test_geojson_points_have_the_longitude_first():
    write_collection("in.geojson", FEATURES, indent=1)
    columns = kept("in.geojson", "--features", "geometry", "--id", "name", *WITHIN_10_KM)
    assert columns == {"name": ["a", "c", "d"], "geometry": [PLACES[name] for name in "acd"]}


def test_geojson_lines_have_the_longitude_first_in_files_and_in_memory():
    Path("in.geojsonl").write_text(json_lines(FEATURES))
    columns = kept("in.geojsonl", "--features", "geometry.coordinates", *WITHIN_10_KM)
    assert [each["name"] for each in columns["properties"]] == ["a", "c", "d"]

    result = dedup(FEATURES, features="geometry.coordinates", metric="haversine", radius=10)
    assert list(result.kept) == [0, 2, 3]


def test_a_run_that_read_the_longitude_as_the_latitude_does_not_resume(capsys, monkeypatch):
    Path("in.geojsonl").write_text(json_lines(FEATURES))
    words = ("in.geojsonl", "--objective", "facility-location", "-k", 1, "--metric", "haversine")
    words += ("--features", "geometry.coordinates")
    with monkeypatch.context() as as_in_0_3:
        as_in_0_3.setattr("submod_beam.reading.inspection.is_geojson_position", lambda *_: False)
        as_in_0_3.setattr("submod_beam.checkpoints.identity.READING_VERSION", 0)
        assert submod("select", *words, "--output", "out", "--pause-after", 0) == 0
    assert "longitude first" in refusal(capsys, *words)


def test_geojson_with_sorted_keys_an_id_and_an_altitude():
    geometry = {"type": "Point", "coordinates": [1.5, 2.5, 300]}
    features = [{"id": 7, "properties": None, "geometry": geometry}, {"id": 8, "geometry": None}]
    write_collection("in.geojson", features, sort_keys=True)
    assert rows_of("in.geojson") == [[7, [1.5, 2.5]], [8, None]]


def test_other_geometries_are_refused():
    line = {"geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}}
    write_collection("in.json", [*FEATURES, line])
    with pytest.raises(InputError, match=r"feature 5 is a 'LineString'.*GeoJSON"):
        rows_of("in.json")


def nested_lines(depth, opening, closing):
    deep = opening * depth + "1" + closing * depth
    return f'{{"id": 1, "text": "a"}}\n\n{{"id": 2, "text": "[[{{", "deep": {deep}}}\n'


@pytest.mark.parametrize("brackets", [("[", "]"), ('{"a":', "}")])
def test_nesting_up_to_the_limit_is_read(brackets):
    Path("in.jsonl").write_text(nested_lines(MAX_NESTING, *brackets))
    assert kept("in.jsonl", *EXACT_TEXT)["id"] == [1, 2]
    assert (
        run("in.jsonl", "--objective", "linear", "--weight", "id", "-k", 1, output="o")["value"]
        == 2
    )


@pytest.mark.parametrize("depth", [MAX_NESTING + 1, 500, 5_000, 200_000])
@pytest.mark.parametrize("brackets", [("[", "]"), ('{"a":', "}")])
def test_deeper_nesting_is_refused_with_its_line(depth, brackets, capsys):
    Path("in.jsonl").write_text(nested_lines(depth, *brackets))
    message = refusal(capsys, "in.jsonl", "--objective", "linear", "--weight", "id", "-k", 1)
    assert "in.jsonl, line 3" in message and f"{MAX_NESTING} levels" in message


def test_deep_nesting_in_a_later_split_or_in_an_array(capsys, monkeypatch):
    monkeypatch.setattr("submod_beam.reading.formats.SPLIT_BYTES", 500)
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 200)
    Path("in.jsonl").write_text('{"id": 0}\n' * 200 + nested_lines(100, "[", "]"))
    words = ("--objective", "linear", "--weight", "id", "-k", 1)
    assert "line 203" in refusal(capsys, "in.jsonl", *words)

    Path("in.json").write_text("[{},\n" + "[" * 200_000)
    assert "line 2" in refusal(capsys, "in.json", *words, output="array")


def test_rows_that_each_have_their_own_key_are_refused():
    Path("in.jsonl").write_text(json_lines({f"key {number}": 1} for number in range(50_000)))
    with pytest.raises(InputError, match="different keys"):
        rows_of("in.jsonl")
