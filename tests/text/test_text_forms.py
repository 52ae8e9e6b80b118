"""--text takes several columns, messages and bare lists, and says what it cannot compare."""

import json
from pathlib import Path

import apache_beam as beam
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from apache_beam.testing.util import assert_that, equal_to
from tiny import corpus, plain_vectors

from harness import noted, refusal, result_in, run, submod
from submod_beam import Select
from submod_core import InputError, Selector, dedup, select, verify
from submod_core.data.text import tokenizer
from submod_core.data.text.model import resolve_model

OTHER_SCRIPTS = ["今天下雨了", "火车晚点了", "วันนี้ฝนตก", "w1 w2 w3 w4 w5 w6 ☂", "w7 w8"]
UNREADABLE = "3 of 5 texts are largely in a script or in symbols that the model does not know"


def write_jsonl(path, rows):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in rows))


def kept_ids(*arguments):
    """Deduplicate files, verify the result, and return the ids that stay."""
    assert submod("dedup", *arguments, "--id", "id", "--output", "out") == 0
    assert submod("verify", "out") == 0
    return pq.read_table("out/kept")["id"].to_pylist()


def chat(*contents, roles=("user", "assistant")):
    return [{"role": role, "content": text} for role, text in zip(roles, contents, strict=True)]


def has_note(result, words):
    return any(words in note for note in result.notes)


def test_rows_are_copies_only_if_all_their_text_columns_agree(here):
    Path("qa.csv").write_text("id,Question,answer\na,Why?,So\nb,Why?,No\nc,Why?,So\nd,So,\ne,,So\n")
    assert kept_ids("qa.csv", "--text", "question, answer", "--radius", 0) == ["a", "b", "d", "e"]
    assert result_in("out")["reading"]["columns"]["Question"] == "--text"


def test_several_columns_may_be_a_list_and_one_name_may_have_a_comma():
    table = {"a": ["x", "x", "x"], "b": ["1", "2", "1"], "b,a": ["p", "p", "q"]}
    assert dedup(table, text=["a", "b"], radius=0).kept.tolist() == [0, 1]
    assert dedup(table, text="b,a", radius=0).kept.tolist() == [0, 2]
    with pytest.raises(InputError, match="has no column 'c'"):
        dedup(table, text="a,c", radius=0)
    with pytest.raises(InputError, match="row 1, column 'a': the cell is empty"):
        dedup({"a": ["x", None], "b": ["", " "]}, text="a,b", radius=0)


def test_columns_and_messages_are_embedded_as_their_joined_text(model):
    firsts = corpus(20)
    seconds = corpus(20, seed=1)
    pairs = list(zip(firsts, seconds, strict=True))
    write_jsonl("in.jsonl", [{"a": a, "b": b, "chat": chat(a, b)} for a, b in pairs])
    vectors = plain_vectors(model, [f"{a} {b}" for a, b in pairs]).astype(np.float16)
    expected = select(vectors, "facility-location", metric="cosine", k=3)

    flags = ("in.jsonl", "--objective", "facility-location", "-k", 3, "--model", model)
    for text in ("a,b", "chat"):
        result = run(*flags, "--text", text, output=f"out-{len(text)}")
        assert result["ranking"] == list(expected.ranking)
        assert result["value"] == pytest.approx(expected.value, rel=1e-3)


def test_embedded_columns_must_be_in_one_table(model, capsys):
    Path("a.csv").write_text("a\nw1\nw2\n")
    Path("b.csv").write_text("b\nw3\nw4\n")
    flags = ("--objective", "facility-location", "-k", 1, "--model", model, "--text", "a,b")
    assert "all in --with" in refusal(capsys, "a.csv", "--with", "b.csv", *flags)


def test_chats_are_copies_whatever_the_order_of_their_keys(here):
    reordered = [{"name": None, "content": "Hi", "role": "user"}, chat("", "Hello")[1]]
    first_file = [chat("Hi", "Hello"), chat("Hi", "Bye")]
    second_file = [reordered, chat("Hi", "Hello", roles=("system", "user"))]
    write_jsonl("in/1.jsonl", [{"id": n, "messages": m} for n, m in enumerate(first_file)])
    write_jsonl("in/2.jsonl", [{"id": n, "messages": m} for n, m in enumerate(second_file, 2)])
    assert kept_ids("in", "--text", "messages", "--radius", 0) == [0, 1, 3]


@pytest.mark.parametrize(
    "cell_with",
    [
        lambda word: ["Look", word],
        lambda word: [{"from": "human", "value": word}],
        lambda word: [{"role": "user", "content": [{"type": "text", "text": word}]}],
        lambda word: [{"role": "user", "content": [{"image_url": {"url": word}}]}],
        lambda word: [{"role": "assistant", "content": None, "tool_calls": [{"name": word}]}],
    ],
)
@pytest.mark.parametrize("rule", [{"radius": 0}, {"metric": "jaccard", "similarity": 0.9}])
def test_each_form_of_message_is_read(cell_with, rule):
    table = {"chat": [cell_with("oak"), cell_with("elm"), cell_with("oak")]}
    assert dedup(table, text="chat", **rule).kept.tolist() == [0, 1]


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ([1.0, 2.0], "neither text nor a list of messages"),
        ({"title": "x"}, "fields 'title'. Give one as COLUMN.FIELD"),
        ([{"said": "x"}], "none of the fields 'content'"),
    ],
)
def test_other_nested_cells_are_refused(cell, message):
    with pytest.raises(InputError, match=message):
        dedup({"cell": [cell]}, text="cell", radius=0)


def test_messages_are_never_compared_with_their_json_in_silence(here, capsys):
    messages = chat("Hi", "Hello")
    result = dedup({"m": [messages]}, text="m", radius=0, against={"m": [json.dumps(messages)]})
    assert has_note(result, "The texts of --against are lists in JSON")

    write_jsonl("in/1.jsonl", [{"m": messages}])
    write_jsonl("in/2.jsonl", [{"m": json.dumps(messages)}])
    assert submod("dedup", "in", "--text", "m", "--radius", 0, "--output", "out") == 2
    assert "give it one type" in capsys.readouterr().err


@pytest.mark.parametrize("container", [list, np.array, pd.Series, pa.array])
@pytest.mark.parametrize("options", [{}, {"text": "text"}])
def test_a_bare_list_of_strings_is_a_text_column(container, options):
    texts = container(["red fox", "grey owl", "red fox", "12"])
    result = dedup(texts, radius=0, against=["grey owl"], **options)
    assert result.kept.tolist() == [0, 3]
    assert verify(texts, result)


def test_a_bare_list_of_strings_is_embedded(model):
    texts = corpus(30)
    expected = dedup({"body": texts}, text="body", model=model, similarity=0.9)
    assert dedup(texts, model=model, similarity=0.9).table == expected.table["body"]
    assert len(expected.kept) < 30


@pytest.mark.parametrize(
    "strings", [["1", "1.5", "9"], ["[0, 1]", "[0, 2]", "[5, 5]"], ["0001", "0011", "1110"]]
)
def test_a_bare_list_of_printed_numbers_stays_features(strings):
    assert dedup(strings, radius=1).kept.tolist() == [0, 2]


def test_texts_that_the_model_cannot_read_are_counted_on_files(model):
    write_jsonl("in.jsonl", [{"id": n, "text": text} for n, text in enumerate(OTHER_SCRIPTS)])
    write_jsonl("old.jsonl", [{"text": "w9"}, {"text": "😀"}])
    flags = ("in.jsonl", "--text", "text", "--model", model)
    kept_ids(*flags, "--similarity", 0.95, "--against", "old.jsonl")
    assert noted(result_in("out"), UNREADABLE)
    assert noted(result_in("out"), "1 of 2 texts of --against are largely")
    assert noted(result_in("out"), "Give a --model")

    selection = ("--objective", "facility-location", "-k", 2, "--vectors-from", "out")
    assert noted(run(*flags, *selection, output="selected"), UNREADABLE)


def test_texts_that_the_model_cannot_read_are_counted_in_memory_and_in_pipelines(model):
    table = pa.table({"text": OTHER_SCRIPTS})
    options = {"text": "text", "model": model}
    assert has_note(dedup(table, similarity=0.95, **options), UNREADABLE)
    assert has_note(select(table, "facility-location", k=2, **options), UNREADABLE)
    assert has_note(Selector(2, **options).partial_fit(table).result, UNREADABLE)
    with beam.Pipeline("FnApiRunner") as pipeline:
        outputs = pipeline | beam.Create([table]) | Select("facility-location", k=2, **options)
        is_noted = outputs["result"] | beam.Map(has_note, UNREADABLE)
        assert_that(is_noted, equal_to([True]))


def test_words_of_the_vocabulary_are_readable_unless_the_model_is_english(model, monkeypatch):
    path = Path(model, "tokenizer.json")
    path.write_text(path.read_text().replace('"w1"', json.dumps("дождь")))
    embedding_model = resolve_model(model)
    texts = pa.array(["дождь дождь", "снег", "w2 unheard"])
    assert tokenizer.count_unreadable(embedding_model, texts) == 1

    monkeypatch.setattr(tokenizer, "DEFAULT_MODEL", embedding_model.pinned)
    assert tokenizer.count_unreadable(embedding_model, texts) == 2


def test_texts_without_words_are_counted_if_they_differ():
    options = {"objective": "facility-location", "text": "text", "metric": "jaccard", "k": 1}
    result = select({"text": ["👍", "!!", "👍", "fine", "fine."]}, **options)
    assert has_note(result, "3 of the first 5 texts have no words, such as '👍' and '!!'")
    assert not has_note(select({"text": ["👍", "👍", "fine"]}, **options), "no words")


def test_a_note_names_overlap_if_a_text_could_contain_one_of_against(model):
    question = "w1 w2 w3"
    page = f"w4 w5 w6 {question} w7 w8"
    options = {"text": "text", "model": model, "similarity": 0.99, "against": {"text": [question]}}
    assert has_note(dedup({"text": [page, "w9"]}, **options), "give --overlap")
    assert not has_note(dedup({"text": ["w4 w5 w6 w7", "w9"]}, **options), "--overlap")
