"""A quote in tab-separated or plain text is part of the text, unless it encloses a cell."""

import csv
import io
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness import submod
from reading.file_runs import kept, notes_of, rows_of
from submod_core import InputError

pytestmark = pytest.mark.usefixtures("here")

EXACT_TEXT = ("--text", "text", "--radius", 0)


def unquoted_tsv(texts, line_end="\n"):
    lines = ["id\ttext\tn", *(f"{number}\t{text}\t7" for number, text in enumerate(texts))]
    return "".join(line + line_end for line in lines).encode()


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "texts",
    [
        ['"Old mill', "meadow", 'culvert 12"', '"Green" hill'],
        ['"Old mill', 'culvert 12"'],
        ['"Old mill', "meadow"],
        ["meadow", '"Old mill'],
        ['"', '"', '"a" and "b"'],
        ['"Old mill', *["meadow"] * 50, 'culvert 12"'],
    ],
)
def test_lines_with_all_their_tabs_are_rows(texts, line_end):
    Path("in.tsv").write_bytes(unquoted_tsv(texts, line_end))
    assert [text for _, text, _ in rows_of("in.tsv")] == texts


def test_a_literal_quote_without_a_header():
    Path("in.tsv").write_text('1\t"Old mill\t5\n2\tmeadow\t6\n')
    rows = rows_of("in.tsv", column_names="id,text,n")
    assert rows == [["1", '"Old mill', "5"], ["2", "meadow", "6"]]


def test_literal_quotes_far_down_and_across_splits(monkeypatch):
    monkeypatch.setattr("submod_beam.reading.formats.SPLIT_BYTES", 900)
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 100)
    texts = [f"place {number}" for number in range(200)]
    texts[130] = '"Old mill'
    texts[133] = 'culvert 12"'
    texts[170] = '"Green" hill'
    Path("in.tsv").write_bytes(unquoted_tsv(texts))
    assert kept("in.tsv", *EXACT_TEXT)["text"] == texts


@settings(max_examples=100)
@given(
    texts=st.lists(st.text('a "', min_size=1).map("{}a".format), min_size=1, max_size=30),
    chunk_bytes=st.integers(5, 200),
)
def test_unquoted_cells_read_back_however_the_text_is_cut(texts, chunk_bytes):
    with (
        tempfile.TemporaryDirectory() as folder,
        patch("submod_beam.reading.streams.CHUNK_BYTES", chunk_bytes),
    ):
        Path(folder, "in.tsv").write_bytes(unquoted_tsv(texts))
        assert [text for _, text, _ in rows_of(f"{folder}/in.tsv")] == texts


def test_quoted_cells_keep_their_tabs_and_line_breaks():
    rows = [["1", 'say "hi"'], ["2", "def f():\n\treturn 1"], ["3", "a\tb"], ["4", "one\ntwo"]]
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows([["id", "text"], *rows])
    Path("in.tsv").write_bytes(text.getvalue().encode())
    assert rows_of("in.tsv") == rows


def test_a_quoted_cell_that_is_cut_short_is_refused():
    Path("in.tsv").write_text('id\ttext\n1\ta\n2\tb\n3\t"one\ntwo')
    with pytest.raises(InputError, match="a line of 1 cells"):
        rows_of("in.tsv", id="id")


def test_plain_text_has_a_row_for_each_line():
    lines = ['"We go on', "to the end.", 'That is all," she said.', "to the end.", '"Good night."']
    Path("in.txt").write_text("\n".join(lines))
    texts = kept("in.txt", "--column-names", "text", *EXACT_TEXT)["text"]
    assert texts == [*lines[:3], lines[4]]


def test_a_run_that_joined_lines_does_not_resume(capsys, monkeypatch):
    Path("in.txt").write_text('"a\nb" c\nd\n')
    words = ("dedup", "in.txt", "--column-names", "text", *EXACT_TEXT, "--output", "out")
    with monkeypatch.context() as as_in_0_3:
        as_in_0_3.setattr("submod_beam.reading.quotes.is_quoted_column", lambda _: True)
        assert submod(*words, "--pause-after", 0) == 0
    (plan,) = Path("out/checkpoints").glob("work-*/plan")
    plan.unlink()  # the text that 0.3 has parsed is never reused
    assert submod(*words) == 2
    assert "misread the table" in capsys.readouterr().err


def test_plain_text_may_have_one_open_quote_or_start_with_a_hash():
    Path("in.txt").write_text('# Title\n"We go on; you, too\n')
    assert rows_of("in.txt", column_names="text") == [["# Title"], ['"We go on; you, too']]


@pytest.mark.parametrize("name", ["in.txt", "in.csv"])
def test_one_column_that_is_quoted_as_in_csv(name):
    Path(name).write_text('"one\ntwo"\nthree\n')
    assert rows_of(name, column_names="text") == [["one\ntwo"], ["three"]]
    assert ("quotes" in notes_of(name, column_names="text")) == (name == "in.txt")
