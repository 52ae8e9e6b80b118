"""--text gives the answers of the vectors, words and counts that it stands for."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
import zstandard
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to
from tiny import corpus, plain_vectors, tiny_model

import stores
from cloud import upload
from harness import noted, refusal, result_in, run, submod
from submod_beam import Select, storage
from submod_core import InputError, Selector, VerificationError, dedup, select, verify

TEXTS = [*corpus(119), " ".join(corpus(3, seed=1))]
TABLE = pa.table(
    {"id": [f"d{at}" for at in range(120)], "body": TEXTS, "worth": np.arange(120) % 7}
)


def with_vectors(model, table=TABLE):
    vectors = plain_vectors(model, table["body"].to_pylist()).astype(np.float16)
    return table.append_column("vector", pa.array(list(vectors.astype(float))))


def packed(table):
    return zstandard.compress("\n".join(map(json.dumps, table.to_pylist())).encode())


def kept_by_the_rule(model, texts, least):
    kept, vectors = [], plain_vectors(model, texts)
    for at, vector in enumerate(vectors):
        kept += [at] * (not (vectors[kept] @ vector >= least).any())
    return kept


def dedup_words(model, least=0.9):
    return "--text", "body", "--model", model, "--similarity", least, "--id", "id"


def kept_in(folder):
    return [int(each[1:]) for each in pq.read_table(f"{folder}/kept")["id"].to_pylist()]


@pytest.fixture
def shards(here, monkeypatch):
    """In pieces and records so small that they are cut as those of a large corpus are."""
    monkeypatch.setattr("submod_beam.driver.embedding_job.TEXTS_AT_ONCE", 8)
    monkeypatch.setattr("submod_beam.checkpoints.saved_vectors._SKETCH_SIZE", 2)
    monkeypatch.setattr("submod_beam.reading.streams.CHUNK_BYTES", 900)
    Path("in").mkdir()
    Path("in/a.jsonl.zst").write_bytes(packed(TABLE.slice(0, 50)))
    pyarrow.csv.write_csv(TABLE.slice(50, 40), "in/b.csv")
    pq.write_table(TABLE.slice(90), "in/c.parquet")


@pytest.mark.parametrize(
    ("objective", "options", "of_vectors"),
    [
        ("facility-location", {"k": 5}, {"metric": "cosine"}),
        ("facility-location", {"k": 5, "metric": "euclidean"}, {}),
        ("facility-location", {"k": "25%", "nearest": 8, "assign": True}, {"metric": "cosine"}),
        ("covering", {"radius": 0.3, "until": "100%"}, {"metric": "cosine"}),
        ("log-det", {"k": 5}, {}),
        ("linear", {"weight": "worth", "k": 5, "min_distance": 0.4}, {"metric": "cosine"}),
    ],
)
@pytest.mark.one_in(2)
def test_text_stands_for_its_vectors(model, shards, objective, options, of_vectors):
    expected = select(with_vectors(model), objective, features="vector", **options, **of_vectors)
    result = select(TABLE, objective, text="body", model=model, **options)
    assert result.value == pytest.approx(expected.value, 1e-3)
    assert not verify(TABLE, result).unconfirmed
    flags = (f"-{'-' * (n != 'k')}{n.replace('_', '-')}={it}" for n, it in options.items())
    flags = [each.removesuffix("=True") for each in flags]
    stored = run("in", "--objective", objective, "--text", "Body", "--model", model, *flags)
    assert stored["ranking"] == result.ranking
    for each in (stored, result.to_dict()):
        assert noted(each, "1 of 120 texts are cut to the model's 12") and noted(each, model)
    assert TEXTS[result.ranking[0]] in Path("out/report.html").read_text()
    assert pq.read_schema("out/selection.parquet").names[:3] == TABLE.column_names


def test_reference_rows_are_embedded_alike(model, shards):
    pq.write_table(wanted := pa.table({"body": corpus(9, seed=5)}), "wanted.parquet")
    options = {"features": "vector", "metric": "cosine", "reference": with_vectors(model, wanted)}
    expected = select(with_vectors(model), "facility-location", k=3, **options)
    result = select(TABLE, "facility-location", k=3, text="body", model=model, reference=wanted)
    words = "--text", "body", "--model", model, "--reference", "wanted.parquet", "-k", 3
    stored = run("in", "--objective", "facility-location", *words)
    assert stored["ranking"] == result.ranking == expected.ranking


def test_coverage_covers_words_and_a_budget_counts_tokens(model, shards, embedded):
    texts = ["The cat, THE cat!", "ｃａｔ naïve", "猫が 7 007", "?"]  # noqa: RUF001
    assert select({"t": texts}, "coverage", text="t", until="100%").value == 7
    table = TABLE.append_column("words", pa.array([each.split() for each in TEXTS]))
    table = table.append_column("size", pa.array([len(each.split()) for each in TEXTS]))
    expected = select(table, "coverage", items="words", budget={"size": 40})
    words = "--objective", "coverage", "--text", "body", "--model", model, "--budget", "tokens=40"
    assert run("in", *words)["ranking"] == expected.ranking and not embedded()
    own = TABLE.append_column("tokens", pa.array([20] * 120))
    assert len(select(own, "coverage", text="body", budget={"tokens": 40}).ranking) == 2
    by_words = dedup(TABLE, text="body", metric="jaccard", similarity=0.7)
    assert by_words.kept.tolist() == dedup(table, items="words", similarity=0.7).kept.tolist()


def test_exact_copies_need_no_model_and_see_the_whole_text(here):
    long = " ".join(TEXTS)
    pq.write_table(table := pa.table({"t": [long, long + "!", f" {long}", "a", "A"]}), "t.parquet")
    assert dedup(table, text="t", similarity=1).kept.tolist() == [0, 1, 3, 4]
    assert submod("dedup", "t.parquet", "--text", "t", "--radius", 0, "--output", "out") == 0
    assert result_in("out")["kept_rows"] == 4 and submod("verify", "out", "--strict") == 0


def test_nothing_is_embedded_twice(model, shards, embedded):
    assert submod("dedup", "in", *dedup_words(model), "--output", "out", "--pause-after", 0) == 0
    assert embedded() == len(set(TEXTS))
    assert submod("dedup", "in", *dedup_words(model), "--output", "out") == 0
    assert kept_in("out") == kept_by_the_rule(model, TEXTS, 0.9) != list(range(120))
    assert submod("dedup", "in", *dedup_words(model, 0.8), "--output", "out", "--restart") == 0
    assert kept_in("out") == kept_by_the_rule(model, TEXTS, 0.8)
    lent = "--output", "other", "--vectors-from", "out"
    assert submod("dedup", "in", *dedup_words(model, 0.7), *lent) == 0
    words = "--objective", "facility-location", "--text", "body", "--model", model, "-k", 3
    run("out", *words, output="subset")
    shutil.rmtree(model)
    assert submod("verify", "out", "--strict") == 0 and not embedded()


def test_a_new_day_embeds_only_its_new_texts(model, shards, embedded):
    assert submod("dedup", "in", *dedup_words(model), "--output", "monday") == 0
    texts = [*corpus(10, seed=7), TEXTS[0]]
    pq.write_table(pa.table({"id": [f"d{at}" for at in range(11)], "body": texts}), "new.parquet")
    embedded()
    against = "--against", "monday", "--output", "tuesday"
    assert submod("dedup", "new.parquet", *dedup_words(model), *against) == 0
    assert embedded() <= 11 and submod("verify", "tuesday", "--strict") == 0
    earlier = [TEXTS[at] for at in kept_in("monday")]
    kept = kept_by_the_rule(model, earlier + texts, 0.9)[len(earlier) :]
    assert kept_in("tuesday") == [at - len(earlier) for at in kept]
    in_memory = dedup({"b": texts}, text="b", model=model, similarity=0.9, against={"b": earlier})
    assert in_memory.kept.tolist() == kept_in("tuesday")


def test_in_memory_a_second_threshold_embeds_nothing(model, embedded):
    for least in (0.9, 0.8):
        result = dedup(TABLE, text="body", model=model, similarity=least)
        assert result.kept.tolist() == kept_by_the_rule(model, TEXTS, least)
        assert "the model gives" in str(verify(TABLE, result))
    assert embedded() == len(set(TEXTS))
    with pytest.raises(VerificationError):
        verify(TABLE.set_column(1, "body", pa.array(["w1", *TEXTS[1:]])), result)


def test_another_model_or_text_never_gets_these_vectors(model, shards, capsys):
    words = "in", "--objective", "facility-location", "-k", 30, "--text", "body", "--graph", "graph"
    first = run(*words, "--model", model)
    records = set(os.listdir("out/vectors"))
    tiny_model("model", seed=1)
    assert "--model was" in refusal(capsys, *words, "--model", model)
    lent = "--model", model, "--vectors-from", "out"
    assert "keeps no vectors of" in refusal(capsys, *words, *lent, output="other")
    assert "another --model" in refusal(capsys, *words, "--model", model, "--restart")
    assert run(*words[:-2], "--model", model, "--restart")["value"] != first["value"]
    assert records & set(os.listdir("out/vectors")) == {"model.json"}
    pq.write_table(TABLE.set_column(1, "body", pa.array(TEXTS[::-1])), "moved.parquet")
    assert submod("verify", "out", "--input", "moved.parquet") == 1
    shutil.rmtree("out/vectors")
    assert submod("verify", "out") == 1
    assert re.search("not those that were embedded.*vectors lacks", capsys.readouterr().err, re.S)


@pytest.mark.parametrize("empty", [None, "", " \n"])
def test_empty_text_is_a_bad_row(model, embedded, capsys, empty):
    pq.write_table(pa.table({"body": [*TEXTS[:5], empty, *TEXTS[5:9]]}), "t.parquet")
    words = "t.parquet", "--objective", "log-det", "--text", "body", "--model", model, "-k", 20
    assert "row 6, column 'body'" in refusal(capsys, *words) and not embedded()
    result = run(*words, "--on-bad-row", "skip")
    assert result["skipped"] == 1 and sorted(result["ranking"]) == [0, 1, 2, 3, 4, 6, 7, 8, 9]


@pytest.mark.parametrize(
    ("objective", "options", "said"),
    [
        ("feature-based", {"text": "body"}, "any sign"),
        ("facility-location", {"text": "body", "metric": "hamming"}, "any sign"),
        ("facility-location", {"text": "body", "features": "worth"}, "would not be read"),
        ("facility-location", {"text": "bodies"}, "Did you mean 'body'"),
        ("facility-location", {"features": "worth", "model": "a/b"}, "only with --text"),
        ("coverage", {"text": "body", "model": "a/b"}, "need none"),
        ("coverage", {"text": "turns"}, "neither text nor a list of messages"),
    ],
)
def test_a_wrong_use_is_refused(model, objective, options, said):
    table = TABLE.append_column("turns", pa.array([[len(each)] for each in TEXTS]))
    with pytest.raises(InputError, match=said):
        select(
            table,
            objective,
            k=2,
            **({"model": model} if "bodies" in str(options) else {}),
            **options,
        )


def test_a_dry_run_writes_nothing_and_a_job_file_finds_its_model(model, shards, capsys):
    job = 'input = "in"\nobjective = "log-det"\ntext = "body"\nmodel = "model"\nk = 2'
    Path("job.toml").write_text(job)
    os.chdir("in")
    assert submod("select", "--job", "../job.toml", "--dry-run", "--output", "../out") == 0
    assert "24 wide" in capsys.readouterr().out and not Path("../out").exists()


def test_select_in_a_pipeline_and_a_selector_take_text(model):
    options = {"text": "body", "model": model, "k": 4}
    expected = select(TABLE, "facility-location", **options)
    with beam.Pipeline(FnApiRunner()) as pipeline:
        done = pipeline | beam.Create([TABLE]) | Select("facility-location", passes=2, **options)
        found = done["result"] | beam.Map(lambda it: (it.ranking, it.notes))
        assert_that(found, equal_to([(expected.ranking, expected.notes)]))
    labels = (
        Selector(objective="facility-location", **options).fit(TABLE).predict(TABLE.slice(0, 30))
    )
    vectors = plain_vectors(model, TEXTS)
    assert labels.tolist() == (vectors[:30] @ vectors[expected.ranking].T).argmax(axis=1).tolist()


def test_a_corpus_in_s3_resumes_after_a_kill_and_through_failures(model, embedded):
    killing = (
        "import os, sys, submod_beam.checkpoints.saved_vectors as it; calls = iter(range(2));"
        "index_entry = it.index_entry; it.index_entry = lambda *given: "
        "os.kill(os.getpid(), 9) if next(calls) else index_entry(*given);"
        "from submod_beam.command.cli import main; main(sys.argv[1:])"
    )
    with stores.s3() as (root, proxy):
        for at in range(4):
            upload(f"{root}/in/{at}.jsonl.zst", packed(TABLE.slice(30 * at, 30)))
        words = "dedup", f"{root}/in/", *dedup_words(model), "--output", f"{root}/clean"
        proxy.failing_every = 11
        killed = subprocess.run([sys.executable, "-c", killing, *map(str, words)], check=False)
        assert killed.returncode == -signal.SIGKILL
        assert submod(*words) == submod("verify", f"{root}/clean", "--strict") == 0
        assert 0 < embedded() <= 60 and proxy.failed > 20
        parts = storage.storage_of(root).list_folder(f"{root}/clean/kept")
        kept = pa.concat_tables(pq.read_table(pa.py_buffer(storage.read(it.path))) for it in parts)
    assert kept == TABLE.take(kept_by_the_rule(model, TEXTS, 0.9))
