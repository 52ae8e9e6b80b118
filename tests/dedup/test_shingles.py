"""--shingles, --metric jaccard and --items drop the rows that a plain loop over sets drops."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pytest
from plain_documents import documents, dropped_by_sets, jaccard, shingles_of
from plain_rule import dropped_in

from submod_core import Deduplication, InputError, VerificationError, dedup, verify
from submod_core.data.inputs.words import words_of
from submod_core.verification.checker.duplicate_texts import words_in


def template_pages(count, own_words, template_words=60):
    """Return pages that share a template. `own_words(page)` is the length of the rest."""
    template = " ".join(f"t{word}" for word in range(template_words))
    return [
        " ".join([template, *(f"p{page}w{word}" for word in range(own_words(page)))])
        for page in range(count)
    ]


@pytest.fixture
def small_buckets(monkeypatch):
    monkeypatch.setattr("submod_core.run.dedup.set_shards._SHARD_ITEMS", 30_000)
    monkeypatch.setattr("submod_core.run.dedup.minhash_buckets._MAX_MEMBERS", 40)
    monkeypatch.setattr("submod_core.run.dedup.minhash_buckets._MAX_PAIRS_PER_MEMBER", 4)
    monkeypatch.setattr("submod_core.run.dedup.minhash_buckets._MAX_HEADS", 16)
    monkeypatch.setattr("submod_core.run.dedup.minhash_search._BATCH_BYTES", 50_000)


@pytest.mark.parametrize("seed", range(24))
def test_random_documents_follow_the_rule(seed, request):
    if seed % 4:
        request.getfixturevalue("small_set_shards")
    random = np.random.default_rng(seed)
    texts = documents(random, 110)
    size = int(random.choice([1, 2, 5]))
    similarity = float(random.choice([0.3, 0.5, 0.75, 0.8, 0.9, 1]))
    sets = [shingles_of(text, size) for text in texts]
    groups = random.integers(2, size=110)
    table = {"body": texts[:90], "kind": groups[:90], "worth": random.integers(5, size=90)}

    options = {"search": [None, None, "exact", "approximate"][seed % 4]}
    plain = {}
    if random.random() < 0.5:
        options["prefer"] = "worth"
        plain["prefer"] = table["worth"]
    if random.random() < 0.5:
        options["within"] = "kind"
        plain |= {"groups": groups[:90], "old_groups": groups[90:]}
    if random.random() < 0.5:
        options |= {"against": {"q": texts[90:], "kind": groups[90:]}, "against_text": "q"}
        plain["old_sets"] = sets[90:]
    result = dedup(table, text="body", shingles=size, similarity=similarity, **options)

    assert dropped_in(result.duplicates) == dropped_by_sets(sets[:90], similarity, **plain)
    for line in result.duplicates.to_pylist():
        expected = jaccard(sets[line["row"]], sets[line["kept_row"] + 90 * line["against"]])
        assert line["similarity"] == pytest.approx(float(expected))
    for stricter in result.stricter[:2]:
        expected = dropped_by_sets(sets[:90], stricter["threshold"], **plain)
        assert stricter["duplicate_rows"] == len(expected)
    assert result.search == ("approximate" if seed % 2 and similarity < 1 else "exact")
    assert "no two kept rows" in verify(table, result).confirmed[-1]


@pytest.mark.parametrize("search", ["exact", "approximate"])
def test_items_follow_the_rule_with_empty_sets_and_another_table(search, small_set_shards):
    random = np.random.default_rng(0)
    lists = [np.flatnonzero(random.random(9) < 0.3).tolist() for _ in range(170)]
    table = {"tags": lists[:160]}
    result = dedup(
        table, items="tags", similarity=0.6, search=search, against={"tags": lists[160:]}
    )
    sets = [set(items) for items in lists]
    assert dropped_in(result.duplicates) == dropped_by_sets(sets[:160], 0.6, old_sets=sets[160:])
    assert "no two kept rows" in verify(table, result).confirmed[-1]


def test_words_are_compared_with_another_table_and_wordless_texts_differ():
    table = {"text": ["How many legs has a spider?", "Rivers carry silt.", "🎉", "???", "🎉"]}
    against = {"text": ["how many legs has a spider", "!!"]}
    result = dedup(table, text="text", metric="jaccard", similarity=0.8, against=against)
    assert dropped_in(result.duplicates) == {0: (0, True), 4: (2, False)}
    assert verify(table, result).confirmed


@pytest.mark.parametrize(
    "text",
    [
        "今天的天气很好所以我们一起去公园散步然后在湖边吃了午饭下午又去图书馆借了三本关于历史的书",
        "きょうはてんきがいいのでみんなでこうえんにいってみずうみのそばでひるごはんをたべました",
        "วันนี้อากาศดีมากเราจึงไปเดินเล่นที่สวนสาธารณะแล้วกินข้าวกลางวันริมทะเลสาบ",
    ],
)
def test_scripts_without_spaces_are_compared_by_runs_of_characters(text):
    table = {"body": [text, text[:-1] + text[0], text[::-1]]}
    result = dedup(table, text="body", shingles=5, similarity=0.8)
    assert result.kept.tolist() == [0, 2]
    assert verify(table, result).confirmed


def test_case_and_unicode_forms_do_not_matter():
    table = {
        "body": ["Straße ﬁn café", "STRASSE fin cafe\u0301", "strasse fin cafe", "strasse fin"]
    }
    result = dedup(table, text="body", shingles=5, similarity=0.1)
    assert result.kept.tolist() == [0, 2, 3]
    assert verify(table, result).confirmed


def test_many_equal_sets_need_no_pairs(monkeypatch):
    monkeypatch.setattr("submod_core.run.dedup.pair_lists.MAX_PAIRS_PER_SHARD", 10)
    result = dedup(
        {"tags": ["a,b,c", "c,b,a,d"] * 3_000}, items="tags", similarity=0.7, search="exact"
    )
    assert result.kept.tolist() == [0]


def test_a_small_table_with_too_many_pairs_goes_to_minhash(monkeypatch):
    monkeypatch.setattr("submod_core.run.dedup.set_lists._MAX_ENTRIES_BY_DEFAULT", 1_000)
    monkeypatch.setattr("submod_core.run.dedup.pair_lists.MAX_PAIRS_PER_SHARD", 50_000)
    table = {"body": template_pages(400, lambda _: 1)}
    result = dedup(table, text="body", shingles=5, similarity=0.8)
    assert (result.search, result.kept.tolist()) == ("approximate", [0])
    with pytest.raises(InputError, match="leave out --search exact"):
        dedup(table, text="body", shingles=5, similarity=0.8, search="exact")


@pytest.mark.parametrize(
    "own_words",
    [lambda _: 1, lambda _: 12, lambda _: 60, lambda page: 1 + page * 7 % 12],
    ids=["all duplicates", "nearly duplicates", "far apart", "mixed"],
)
def test_pages_that_share_a_template_follow_the_rule(own_words, small_buckets):
    texts = template_pages(300, own_words)
    texts += [f"{text} again" for text in texts[200:230]]
    table = {"body": texts}
    result = dedup(table, text="body", shingles=5, similarity=0.8, search="approximate")
    expected = dropped_by_sets([shingles_of(text, 5) for text in texts], 0.8)
    assert sorted(dropped_in(result.duplicates)) == sorted(expected)
    assert verify(table, result).confirmed


def test_the_verdict_owns_the_misses_in_crowded_buckets(small_buckets):
    """The heads are far from every page, so the pages that are near each other never meet."""
    texts = template_pages(400, lambda page: 15 if page < 340 else 3)
    table = {"body": texts}
    result = dedup(table, text="body", shingles=5, similarity=0.8, search="approximate")
    left_over = np.count_nonzero(result.kept >= 340)
    assert left_over > 1
    assert result.missed["found"] == left_over
    assert f"more often among {result.missed['crowded']:,} rows" in str(result)
    assert not result.stricter
    assert f"{left_over} have one" in verify(table, result).unconfirmed[0]


def test_the_verdict_states_the_chance_of_a_miss():
    table = {"body": documents(np.random.default_rng(0), 50)}
    result = dedup(table, text="body", shingles=5, similarity=0.8, search="approximate")
    assert (1 - 0.8**5) ** 36 < result.missed["pair_chance"] <= 1e-6
    assert str(result).endswith("with a chance of at most 1 in 1,500,000.")
    assert "between their runs of 5 words" in str(result)
    assert Deduplication.from_dict(result.to_dict()) == result


@pytest.mark.parametrize("search", [None, "approximate"])
def test_keep_finds_a_similarity(search):
    texts = documents(np.random.default_rng(1), 150)
    result = dedup({"body": texts}, text="body", shingles=2, keep=0.55, search=search)
    assert abs(result.kept_rows - 0.55 * 150) <= 5
    sets = [shingles_of(text, 2) for text in texts]
    assert dropped_in(result.duplicates) == dropped_by_sets(sets, result.similarity)


def test_verify_refutes_a_drop_that_colliding_hashes_cause(monkeypatch):
    monkeypatch.setattr(
        "submod_core.data.inputs.words._hash_shingles", lambda *given: given[-1].fill(7)
    )
    table = {"body": ["one two", "three four"]}
    result = dedup(table, text="body", shingles=2, similarity=0.8)
    assert result.kept.tolist() == [0]
    with pytest.raises(VerificationError, match="is no duplicate of it"):
        verify(table, result)


def test_verify_refutes_a_kept_duplicate_and_another_shingle_size():
    table = {"body": template_pages(30, lambda page: 1 if page < 2 else 40)}
    result = dedup(table, text="body", shingles=5, similarity=0.8)
    assert result.duplicate_rows == 1
    all_kept = replace(
        result, kept=np.arange(30), kept_rows=30, duplicate_rows=0, duplicates=result.duplicates[:0]
    )
    with pytest.raises(VerificationError, match="is kept, and so is its duplicate"):
        verify(table, all_kept)
    with pytest.raises(VerificationError, match="another rule"):
        verify(table, replace(result, shingles=4))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": None}, "--shingles needs --text"),
        ({"similarity": None}, "Say what a duplicate is"),
        ({"shingles": 0}, "1 or more"),
        ({"shingles": 1_000}, "at most 256 words"),
        ({"metric": "cosine"}, "contradicts --metric cosine"),
        ({"features": "x"}, "--features does not apply with --shingles"),
        ({"model": "a/b"}, "--model does not apply"),
        ({"against_text": "body"}, "--against-text needs --against"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    table = pa.table({"body": ["a"], "x": [1]})
    with pytest.raises(InputError, match=message):
        dedup(table, **{"text": "body", "shingles": 5, "similarity": 0.8} | options)


def test_items_in_two_forms_are_refused():
    bits = {"tags": ["0110" * 16, "1010" * 16]}
    with pytest.raises(InputError, match="different forms"):
        dedup({"tags": ["red,green"]}, items="tags", similarity=0.8, against=bits)


def test_the_kernel_and_the_checker_split_any_characters_alike():
    random = np.random.default_rng(0)
    alphabet = list("aZ9 _-\n\0éİßﬁ\u0301Ж中あカก\u0e31—🎉𠀀²")
    texts = ["".join(random.choice(alphabet, random.integers(12))) for _ in range(2_000)]
    words = words_of(pa.array(texts, pa.large_string()))
    stored = [np.frombuffer(text.encode(), np.uint8) for text in texts]
    for row, (start, stop) in enumerate(pairwise(words.offsets)):
        assert tuple(words.spell(word, 1) for word in range(start, stop)) == words_in(stored, row)


def test_the_checksum_in_a_certificate_never_changes():
    """Otherwise `verify` would take the input of a stored result for a changed one."""
    texts = ["The quick brown fox jumps over the lazy hippopotamus", "東京タワー Straße", "???"]
    result = dedup({"body": texts}, text="body", shingles=3, similarity=0.8)
    assert result.certificate.content["input"]["digests"] == {"features": "63ffba26e9593bc8"}
