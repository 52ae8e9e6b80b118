"""A Delta table gives the rows of its latest version, or is refused."""

import json
import sys
from pathlib import Path

import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake

import stores
from cloud import upload
from harness import noted, refusal, run
from reading.file_runs import rows_of
from submod_beam.reading.finding import find_files

HEAVIEST = "--objective", "linear", "--weight", "w", "--id", "id", "-k", 1
VECTOR = {
    "storageType": "u",
    "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^",
    "offset": 4,
    "sizeInBytes": 40,
    "cardinality": 1,
}


@pytest.fixture(autouse=True)
def table(here):
    """Write versions 0 to 2, each of which replaces the one row by a lighter one."""
    for name, weight in (("a", 9), ("b", 5), ("c", 1)):
        rows = pa.table({"id": [name], "w": [weight], "place": ["50% café"]})
        write_deltalake("t", rows, mode="overwrite", partition_by=["place"])


def commit(version):
    return Path(f"t/_delta_log/{version:020}.json")


def edit(version, old, new):
    text = commit(version).read_text()
    assert old in text
    commit(version).write_text(text.replace(old, new))


def require(feature):
    features = {"readerFeatures": [feature], "writerFeatures": [feature]}
    protocol = {"minReaderVersion": 3, "minWriterVersion": 7, **features}
    commit(3).write_text(json.dumps({"protocol": protocol}))


def add_deletion_vector():
    require("deletionVectors")
    edit(2, '"add":{', f'"add":{{"deletionVector":{json.dumps(VECTOR)},')


def lose_commit_after_checkpoint():
    DeltaTable("t", version=0).create_checkpoint()
    commit(1).unlink()


def lose_current_file():
    (path,) = (each.path for each in find_files(["t"])[0])
    Path(path).unlink()


@pytest.mark.parametrize("source", ["t", "t/place=50%25%20caf%C3%A9", "t/*/*.parquet"])
def test_only_the_latest_version_is_read(source):
    result = run(source, *HEAVIEST)
    assert (result["selected"], result["rows"]) == (["c"], 1)
    assert noted(result, "at its version 2")


@pytest.mark.parametrize("feature", ["deletionVectors", "columnMapping", "timestampNtz"])
def test_a_feature_that_changes_no_row_is_accepted(feature):
    require(feature)
    files, _ = find_files(["t"])
    assert len(files) == 1


def write_sides(name, side):
    rows = pa.table({"id": ["a", "b", "c"], "w": [3, 2, 1], side: [7, 7, None]})
    write_deltalake(name, rows, partition_by=[side])


def move_into_prefix_folders(name):
    """Move each file as a writer with `delta.randomizeFilePrefixes` would have placed it."""
    log = Path(f"{name}/_delta_log/{0:020}.json")
    for number, folder in enumerate(list(Path(name).glob("*=*"))):
        log.write_text(log.read_text().replace(f"{folder.name}/", f"x{number}/"))
        folder.rename(f"{name}/x{number}")


@pytest.mark.parametrize("source", ["sides", "sides/*/*.parquet"])
def test_partition_values_come_from_the_log(source):
    write_sides("sides", "side")
    move_into_prefix_folders("sides")
    assert sorted(rows_of(source)) == [["a", 3, 7], ["b", 2, 7], ["c", 1, None]]


def test_a_partition_whose_name_starts_with_an_underscore():
    write_sides("sides", "_p")
    assert run("sides", *HEAVIEST, "-k", 3, "--at-most", "_p=1")["selected"] == ["a", "c"]


def test_a_column_that_was_added_is_null_in_the_older_files():
    write_deltalake("grown", pa.table({"id": ["a", "b"], "w": [4, 3]}))
    newer = pa.table({"id": ["c", "d"], "w": [2, 1], "side": ["n", "n"]})
    write_deltalake("grown", newer, mode="append", schema_mode="merge")
    assert run("grown", *HEAVIEST, "-k", 3, "--at-most", "side=1")["selected"] == ["a", "c"]


MAPPED = '"configuration":{"delta.columnMapping.mode":"name"}'
REFUSED = {
    "with deletion vectors": add_deletion_vector,
    "with column mapping": lambda: edit(0, '"configuration":{}', MAPPED),
    "files in other places": lambda: edit(2, '"add":{"path":"', '"add":{"path":"../other/'),
    "with typeWidening": lambda: require("typeWidening"),
    "notYetInvented": lambda: require("notYetInvented"),
    "version 1 is missing": lambda: commit(1).unlink(),
    "unsupported log": lose_commit_after_checkpoint,
    "damaged": lambda: commit(2).write_text(commit(2).read_text()[:-30]),
    "lacks its file": lose_current_file,
    "has no rows": lambda: DeltaTable("t").delete(),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_table_that_its_files_would_misrepresent_is_refused(message, capsys):
    REFUSED[message]()
    assert message in refusal(capsys, "t", *HEAVIEST)


def test_without_the_library_the_extra_is_named(capsys, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    assert "submod-beam[delta]" in refusal(capsys, "t", *HEAVIEST)


@pytest.mark.parametrize("store", ["gs", "s3"])
def test_a_table_in_a_bucket(store):
    DeltaTable("t", version=1).create_checkpoint()
    (current,) = find_files(["t"])[0]
    with getattr(stores, store)() as (root, _):
        for path in Path("t").rglob("*.*"):
            upload(f"{root}/{path}", path.read_bytes())
        files, _ = find_files([f"{root}/t"])
    assert [each.path for each in files] == [f"{root}/{current.path}"]
