"""--overlap drops exactly the rows that share a run of words with --against."""

from dataclasses import replace

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pytest
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from plain_documents import overlaps, overlaps_in, pages_with_questions, random_words, typed

from submod_beam import Dedup
from submod_core import Deduplication, InputError, VerificationError, dedup, verify
from submod_core.data.inputs.words import words_of

QUESTION = "A farmer has 12 cows and sells 5 of them. How many cows are left?"
PAGES = {"text": [f"Solve each task. {QUESTION.upper()} Answer: seven.", "Rivers carry silt."]}
OPTIONS = {"text": "text", "overlap": 13, "against": {"text": [QUESTION]}}


def random_case(seed):
    random = np.random.default_rng(seed)
    lengths = random.choice([1, 4, 7, 8, 10, 13, 25], 12)
    questions = [typed(random, random_words(random, length)) for length in lengths]
    questions += [questions[0], "???"]
    return random, questions, [*pages_with_questions(random, 80, questions), "???", "!!"]


@pytest.mark.parametrize("seed", range(12))
def test_random_pages_agree_with_a_plain_loop(seed, small_set_shards):
    random, questions, pages = random_case(seed)
    size = [3, 8, 13][seed % 3]
    table = {"body": pages, "kind": random.integers(2, size=len(pages))}
    against = {"question": questions, "kind": random.integers(2, size=len(questions))}
    within = "kind" if seed % 2 else None
    result = dedup(
        table, text="body", against=against, against_text="question", overlap=size, within=within
    )

    groups = (table["kind"], against["kind"]) if within else ()
    expected = overlaps(pages, questions, size, *groups)
    assert expected
    assert overlaps_in(result.duplicates) == expected
    assert result.against_rows == result.duplicate_rows == len(expected)
    assert verify(table, result).confirmed[-1] == "no kept row overlaps --against"


def test_colliding_hashes_change_nothing(monkeypatch):
    def with_equal_hashes(texts):
        words = words_of(texts)
        return words._replace(prefix_hashes=np.zeros_like(words.prefix_hashes))

    monkeypatch.setattr("submod_core.run.dedup.overlap.words_of", with_equal_hashes)
    _, questions, pages = random_case(0)
    result = dedup({"text": pages}, text="text", against={"text": questions}, overlap=10)
    assert overlaps_in(result.duplicates) == overlaps(pages, questions, 10)


def test_the_result_names_the_run_and_counts_short_texts():
    against = {"text": ["Yes", "one two three four five six seven eight", QUESTION]}
    result = dedup(PAGES, **OPTIONS | {"against": against})
    run = "a farmer has 12 cows and sells 5 of them how many cows"
    assert result.duplicates.to_pylist() == [{"row": 0, "kept_row": 2, "run": run, "against": True}]
    assert "fewer than 13 words match where they occur whole: 1 of 3" in result.notes[0]
    assert "fewer than 8 words match only a row that has no other words: 1 of 3" in result.notes[1]
    assert "dropped 1 that overlap --against, by a shared run of 13 words" in str(result)
    assert Deduplication.from_dict(result.to_dict()) == result


def test_bad_rows_of_either_table_are_skipped():
    table = {"text": [None, *PAGES["text"]], "id": ["a", "b", "c"]}
    against = {"text": [" ", QUESTION], "id": ["x", "y"]}
    result = dedup(table, **OPTIONS | {"against": against}, id="id", on_bad_row="skip")
    assert result.kept.tolist() == [2]
    assert result.duplicates["kept_id"].to_pylist() == ["y"]
    assert verify(table, result).confirmed

    result = dedup(table, **OPTIONS | {"against": {"text": [" "]}}, on_bad_row="skip")
    assert result.kept.tolist() == [1, 2]


def test_verify_refutes_a_wrong_run_and_a_missed_row():
    result = dedup(PAGES, **OPTIONS)
    other_run = result.duplicates.set_column(2, "run", pa.array(["solve each task"]))
    with pytest.raises(VerificationError, match="another run"):
        verify(PAGES, replace(result, duplicates=other_run))

    counts = {"kept_rows": 2, "duplicate_rows": 0, "against_rows": 0}
    all_kept = replace(result, kept=np.arange(2), duplicates=result.duplicates[:0], **counts)
    with pytest.raises(VerificationError, match="row 0 is kept"):
        verify(PAGES, all_kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"against": None}, "--overlap needs --against"),
        ({"similarity": 0.8}, "a rule of its own"),
        ({"shingles": 5}, "a rule of its own"),
        ({"prefer": "text"}, "--prefer does not apply"),
        ({"against_text": "question"}, "has no column 'question'"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        dedup(PAGES, **OPTIONS | options)


def test_too_large_a_test_set_is_refused(monkeypatch):
    monkeypatch.setattr("submod_core.run.dedup.overlap._MAX_AGAINST_WORDS", 10)
    with pytest.raises(InputError, match="at most 10 words"):
        dedup(PAGES, **OPTIONS)


def test_against_text_takes_a_list_of_columns():
    against = {"question": [QUESTION], "answer": ["seven"]}
    options = OPTIONS | {"against": against, "against_text": ["question", "answer"]}
    result = dedup(PAGES, **options)

    assert result.kept.tolist() == [1]
    assert verify(PAGES, result).confirmed


def test_a_note_says_that_joined_columns_hide_a_short_question():
    against = {"question": ["A farmer has 12 cows and sells 5 of them."], "answer": ["7"]}
    alone = dedup(PAGES, **OPTIONS | {"against": against, "against_text": "question"})
    joined = dedup(PAGES, **OPTIONS | {"against": against, "against_text": "question,answer"})

    assert alone.kept.tolist() == [1]
    assert not any("joined" in note for note in alone.notes)
    assert joined.kept.tolist() == [0, 1]
    assert any("run once for each column" in note for note in joined.notes)


@pytest.mark.parametrize(("kind", "is_noted"), [("7.0", True), ("7", False), (7.0, False)])
def test_a_note_shows_groups_that_the_tables_spell_differently(kind, is_noted):
    against = {"text": [QUESTION], "kind": [kind]}
    result = dedup(PAGES | {"kind": [7, 8]}, **OPTIONS | {"against": against}, within="kind")

    note = "'7' and '7.0' in column 'kind' count as different groups."
    assert (note in result.notes) == is_noted
    assert result.kept.tolist() == ([0, 1] if is_noted else [1])


def test_an_empty_collection_of_questions_drops_nothing(tmp_path):
    with beam.Pipeline(FnApiRunner()) as pipeline:
        pages = pipeline | "Pages" >> beam.Create([{"text": text} for text in PAGES["text"]])
        questions = pipeline | "Questions" >> beam.Create([])
        outputs = pages | Dedup(folder=str(tmp_path), **OPTIONS | {"against": questions})

        assert_that(outputs["result"] | beam.Map(lambda result: result.kept_rows), equal_to([2]))
