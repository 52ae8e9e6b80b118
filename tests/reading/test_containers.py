"""Compressed files and zip archives, comments above a table, and formats that are refused."""

import bz2
import io
import lzma
import sqlite3
import zipfile
from contextlib import closing
from pathlib import Path

import pytest

from harness import run
from reading.file_runs import kept, notes_of, rows_of
from submod_beam.reading.plan import Dialect
from submod_core import InputError

pytestmark = pytest.mark.usefixtures("here")

TABLE = b"id\ttext\n1\tone\n2\tone\n3\ttwo\n"
ROWS = [["1", "one"], ["2", "one"], ["3", "two"]]


def zipped(members):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


def zipped_on_a_mac(data):
    return zipped({"d/": "", "d/0001.csv": data, "d/README.md": "x", "__MACOSX/._0001.csv": "x"})


PACKERS = {"xz": lzma.compress, "bz2": bz2.compress, "zip": zipped_on_a_mac}


@pytest.mark.parametrize("ending", PACKERS)
def test_compressed_text_in_a_folder(ending):
    Path("in").mkdir()
    Path(f"in/rows.{ending}").write_bytes(PACKERS[ending](TABLE))
    Path("in/NOTES").write_text("about")
    assert kept("in", "--text", "text", "--radius", 0)["id"] == [1, 3]


def test_an_archive_beside_its_unpacked_table_is_passed_over():
    Path("in").mkdir()
    Path("in/rows.tsv").write_bytes(TABLE)
    Path("in/rows.zip").write_bytes(zipped({"rows.tsv": TABLE}))
    assert rows_of("in") == ROWS


@pytest.mark.parametrize("ending", PACKERS)
def test_damaged_compression_is_named(ending):
    packed = PACKERS[ending](TABLE + b"".join(b"%d\tx\n" % number for number in range(5_000)))
    middle = len(packed) // 2
    for damaged in (packed[:middle], packed[:middle] + bytes(20) + packed[middle + 20 :]):
        Path("in").write_bytes(damaged)
        with pytest.raises(InputError, match="cut short or damaged"):
            rows_of("in")


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a.csv": TABLE, "b.csv": TABLE}, "several files: 'a.csv', 'b.csv'"),
        ({"a.parquet": b"PAR1"}, "Unpack it"),
        ({"mimetype": "x", "content.xml": "x"}, "spreadsheet other than .xlsx"),
        ({"README": "x"}, "without a table"),
    ],
)
def test_a_zip_archive_without_one_table_of_text(members, message):
    Path("in.zip").write_bytes(zipped(members))
    with pytest.raises(InputError, match=message):
        rows_of("in.zip")


def test_the_compression_that_release_0_3_stored():
    assert Dialect(gzip=True).compression == "gzip"
    assert Dialect(zstd=True).compression == "zstd"


def test_a_geopackage_is_named():
    with closing(sqlite3.connect("in.gpkg")) as database:
        database.execute("create table sites (name text)")
    with pytest.raises(InputError, match=r"SQLite.*GeoPackage"):
        rows_of("in.gpkg")


def test_names_that_are_aligned_to_the_right():
    Path("in.txt").write_text(
        " sp0  sp1  sp10  pond\n"
        "   1    0     0 amber\n"
        "   0    1     1 birch\n"
        "   0    0     1  dune\n"
    )
    words = ("in.txt", "--objective", "coverage", "--items", "sp*", "-k", 2)
    assert run(*words, "--id", "pond")["selected"] == ["birch", "amber"]
    assert run(*words, "--restart")["value"] == 3


def test_an_edge_list_below_comments():
    Path("in.txt").write_text("# A graph\n# Nodes: 4\n# From\tTo\n0\t1\n0\t2\n1\t2\n0\t3\n")
    result = run(
        "in.txt", "--column-names", "u,v", "--objective", "coverage", "--pairs", "u,v", "-k", 1
    )
    assert (result["selected"], result["value"]) == ([0], 3)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("delimiter", ["\t", ",", " ", "   "])
@pytest.mark.parametrize(
    "comment",
    ["% sym unweighted\r\n", "# From{0}To\n", "#u{0}v\n", '# "café\n\n#\n', "#x\n" * 500],
    ids=range(5),
)
def test_leading_comments_are_no_rows(comment, delimiter, encoding):
    Path("in.txt").write_bytes((comment + "0{0}1\n1{0}2\n").format(delimiter).encode(encoding))
    assert rows_of("in.txt", column_names="u,v") == [["0", "1"], ["1", "2"]]


def test_a_first_cell_that_starts_with_a_hash_is_data_with_a_note():
    Path("in.csv").write_text("#tag,3\nword,2\n")
    assert rows_of("in.csv", column_names="tag,n") == [["#tag", "3"], ["word", "2"]]
    assert "--header-line 1" in notes_of("in.csv", column_names="tag,n")


def test_a_header_below_a_long_comment():
    Path("in.tsv").write_bytes(b"# about\n" * 200 + TABLE)
    assert rows_of("in.tsv", id="id") == ROWS


def test_given_names_replace_those_of_the_header_line():
    Path("in.tsv").write_bytes(b"A title\n" + TABLE)
    assert rows_of("in.tsv", column_names="n,word", header_line=2) == ROWS


@pytest.mark.parametrize(
    ("name", "preamble", "lines"),
    [
        ("Matrix Market", "%%MatrixMarket matrix coordinate real general\n% a path\n3 3 2\n", 3),
        ("DIMACS", "c a graph\nc\np edge 3 2\n", 3),
        ("TSPLIB", "NAME : two\nTYPE: TSP\nDIMENSION: 2\nNODE_COORD_SECTION\n", 4),
    ],
)
def test_another_format_is_named_with_advice_that_works(name, preamble, lines):
    Path("in").write_text(preamble + "1 2 5\n2 3 6\n")
    for options in ({}, {"column_names": "a,b,c"}, {"column_names": "a,b,c,d"}):
        with pytest.raises(InputError, match=f"{name}.*--header-line {lines} "):
            rows_of("in", **options)
    rows = rows_of("in", column_names="a,b,c", header_line=lines)
    assert rows == [["1", "2", "5"], ["2", "3", "6"]]
