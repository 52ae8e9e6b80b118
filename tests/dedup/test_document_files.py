"""--shingles and --overlap on Beam agree with a plain loop, also after a kill."""

import json
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from plain_documents import documents, dropped_by_sets, overlaps, overlaps_in, shingles_of
from plain_rule import dropped_in

from harness import copied_as_killed, result_in, submod
from submod_beam import Dedup
from submod_beam.output.dedup_differences import differing_passages
from submod_core import dedup
from text.tiny import corpus, tiny_model
from transforms.running import REPLAY, apply

TEXTS = documents(np.random.default_rng(3), 100)
TABLE = pa.table({"id": [f"d{row}" for row in range(90)], "body": TEXTS[:90]})
AGAINST = pa.table({"question": TEXTS[90:]})
TABLES = ("in", "--text", "body", "--id", "id", "--against", "test.jsonl")
RULES = {
    "minhash": {"shingles": 2, "similarity": 0.7},
    "exact": {"shingles": 2, "similarity": 0.7, "search": "exact"},
    "overlap": {"overlap": 13},
}


@pytest.fixture(autouse=True)
def files(here, small_set_shards):
    Path("in").mkdir()
    pq.write_table(TABLE[:40], "in/0.parquet")
    pq.write_table(TABLE[40:], "in/1.parquet")
    write_lines("test.jsonl", AGAINST.to_pylist())


def write_lines(path, rows):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


def run_rule(rule, *more, output="out"):
    flags = [f"--{name}={value}" for name, value in RULES[rule].items()]
    assert (
        submod("dedup", *TABLES, "--against-text=question", *flags, *more, "--output", output) == 0
    )


def in_memory(rule):
    return dedup(
        TABLE, text="body", id="id", against=AGAINST, against_text="question", **RULES[rule]
    )


def assert_follows_plain_loop(rule, output):
    duplicates = pq.read_table(f"{output}/duplicates")
    if rule == "overlap":
        expected = overlaps(TEXTS[:90], TEXTS[90:], 13)
        assert overlaps_in(duplicates) == expected
    else:
        sets = [shingles_of(text, 2) for text in TEXTS]
        expected = dropped_by_sets(sets[:90], 0.7, old_sets=sets[90:])
        assert dropped_in(duplicates) == expected
    assert len(expected) > 5
    kept = [row for row in range(90) if row not in expected]
    assert pq.read_table(f"{output}/kept").equals(TABLE.take(kept))


@pytest.mark.parametrize("rule", RULES)
def test_the_command_agrees_with_a_plain_loop_and_with_memory(rule):
    run_rule(rule)
    assert_follows_plain_loop(rule, "out")
    assert submod("verify", "out") == 0
    stored = result_in("out")
    expected = in_memory(rule)
    assert stored == expected.to_dict() | {key: stored[key] for key in ("reading", "folders")}
    assert pq.read_table("out/duplicates").equals(expected.duplicates)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["minhash", "overlap"])
def test_a_kill_in_any_stage_changes_nothing(rule):
    written = []

    def is_due(path):
        written.append(path)
        return len(written) % (11 if rule == "minhash" else 5) == 3

    with copied_as_killed(is_due):
        run_rule(rule, "--workers", 1)
    killed = list(Path().glob("killed-*"))
    assert len(killed) > 4
    for folder in killed:
        run_rule(rule, output=folder)
        assert_follows_plain_loop(rule, folder)
        assert result_in(folder) == result_in("out")


@pytest.mark.parametrize("rule", ["minhash", "overlap"])
def test_the_transform_agrees_with_memory(rule):
    options = {"text": "body", "against": AGAINST, "against_text": "question", **RULES[rule]}
    outputs = apply(Dedup(folder="work", **options), [TABLE], REPLAY)
    expected = in_memory(rule)
    measure = "run" if rule == "overlap" else "similarity"
    found = {row.element["id"]: getattr(row, measure) for row in outputs["duplicates"]}
    assert found == {line["id"]: line[measure] for line in expected.duplicates.to_pylist()}
    assert str(outputs["result"][0]) == str(expected)


def test_a_dry_run_says_what_a_task_holds(capsys):
    run_rule("minhash", "--dry-run")
    assert "MB of sets" in capsys.readouterr().out
    run_rule("overlap", "--dry-run")
    assert "an index of --against" in capsys.readouterr().out


def test_the_report_shows_where_long_texts_differ():
    start = " ".join(f"start{number}" for number in range(300))
    end = " ".join(f"end{number}" for number in range(300))
    write_lines("long.jsonl", [{"body": f"{start} {word} {end}"} for word in ("cat", "<b>dog")])
    words = "long.jsonl", "--text", "body", "--shingles", 5, "--similarity", 0.8
    assert submod("dedup", *words, "--output", "out") == 0
    page = Path("out/report.html").read_text()
    assert "start299 <mark>cat </mark>end0 " in page
    assert "start299 <mark>&lt;b&gt;dog </mark>end0 " in page


def test_passages_cover_an_added_ending_and_ignore_spacing():
    assert differing_passages("a  b\nc", "a b c") is None
    shorter, longer = differing_passages("one two", "one two three")
    assert [span.text for span in shorter] == ["one two"]
    assert [span.text for span in longer if span.is_different] == ["three"]


@pytest.mark.parametrize("rule", ["minhash", "overlap"])
def test_a_text_column_that_against_lacks_points_to_against_text(rule, capsys):
    flags = [f"--{name}={value}" for name, value in RULES[rule].items()]
    assert submod("dedup", *TABLES, *flags, "--output", "out") == 2
    assert "Name its text column with --against-text" in capsys.readouterr().err


def test_an_insertion_is_the_only_difference_in_a_very_long_text():
    text = " ".join(f"w{number}" for number in range(5_000))
    sides = differing_passages(text, text.replace("w100 ", "w100 new "))
    assert [[span.text for span in side if span.is_different] for side in sides] == [[], ["new "]]


def test_a_model_reads_against_text_and_its_note_names_shingles():
    model = tiny_model("model")
    texts = [" ".join(corpus(4, seed=seed)) for seed in range(3)]
    write_lines("long.jsonl", [{"body": text} for text in texts])
    write_lines("test.jsonl", [{"question": texts[1]}])
    words = "long.jsonl", "--text", "body", "--model", model, "--similarity", 0.9999
    against = "--against", "test.jsonl", "--against-text", "question"
    assert submod("dedup", *words, *against, "--output", "out") == 0
    assert dropped_in(pq.read_table("out/duplicates")) == {1: (0, True)}
    assert any("give --shingles 5" in note for note in result_in("out")["notes"])
    assert submod("verify", "out") == 0


@pytest.mark.parametrize("rule", [("--overlap", 4), ("--shingles", 2, "--similarity", 0.9)])
def test_several_text_columns_and_a_previous_output(rule):
    rows = [{"id": 1, "q": "Who was it?", "a": "Ada"}, {"id": 2, "q": "Why?", "a": "Because"}]
    write_lines("qa.jsonl", rows)
    write_lines("test.jsonl", [{"prompt": "who was it ada"}])
    words = "qa.jsonl", "--text", "q,a", "--id", "id"
    assert submod("dedup", *words, "--radius", 0, "--output", "first") == 0
    against = "--against", "test.jsonl", "--against-text", "prompt"
    assert submod("dedup", *words, *against, *rule, "--start-from", "first", "--output", "out") == 0
    assert pq.read_table("out/kept")["id"].to_pylist() == [2]
    assert result_in("out")["changes"] == {"stayed": 1, "came": 0, "went": 1, "gone": 0}
    assert submod("verify", "out") == 0
