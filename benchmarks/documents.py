"""`submod dedup` on whole documents, beside brute force, rensa and datatrove."""

import json
import subprocess
import unicodedata
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import scipy.sparse

import linux_corpus
from measuring import ROOT, Measured, as_parquet, scratch, submod

Line = tuple[str, ...]

_PEER_PYTHON = ROOT / ".engines/minhash/bin/python"
_SHINGLES = "--text", "body", "--shingles", 5, "--similarity", 0.8
_RENSA = "rensa, on submod's words", "rensa, split at spaces"
_QUESTIONS = 60
_PAGES_PER_BATCH = 20_000
_TEMPLATE_WORDS = 100


def run_submod(corpus: Path | str, *words: object) -> tuple[Measured, set[int]]:
    """Run the whole command, and return its measurements and the rows that it drops."""
    with scratch() as folder:
        run = submod("dedup", corpus, *words, "--output", folder)
        return run, set(pq.read_table(f"{folder}/duplicates")["row"].to_pylist())


def submod_cells(run: Measured, dropped: set[int]) -> Line:
    """Return the CPU seconds, the peak memory and the number of dropped rows as text."""
    return f"{run.cpu_seconds:.1f}", f"{run.gigabytes:.2f}", f"{len(dropped):,}"


def describe_errors(dropped: set[int], expected: set[int]) -> str:
    """Return how the dropped rows differ from those that should be dropped."""
    return f"{len(expected - dropped):,} missed, {len(dropped - expected):,} others"


def describe_corpus(name: str, corpus: Path) -> str:
    """Return the name of a corpus with its number of rows and its size."""
    batches = pq.ParquetFile(corpus).iter_batches(1_000, columns=["body"])
    lengths = np.concatenate([pc.binary_length(batch["body"]) for batch in batches])
    return f"{name}: {len(lengths):,} files, {lengths.sum() / 1e6:,.0f} MB"


def dropped_by_brute_force(corpus: Path) -> set[int]:
    """Return the rows that the rule drops, from the intersections of all pairs of shingle sets."""
    numbers: dict[str, int] = {}
    sets = []
    for document in linux_corpus.read(corpus):
        text = pa.array([unicodedata.normalize("NFKC", document["body"]).casefold()])
        text = pc.replace_substring_regex(text, r"([\p{Han}\p{Hiragana}])", r" \1 ")
        pieces = pc.split_pattern_regex(text, r"[^\p{L}\p{M}\p{N}]+")[0].as_py()
        words = [piece for piece in pieces if piece]
        runs = {" ".join(words[start : start + 5]) for start in range(max(len(words) - 4, 1))}
        sets.append([numbers.setdefault(run, len(numbers)) for run in runs])

    sizes = np.array([len(shingles) for shingles in sets])
    entries = np.ones(sizes.sum(), np.int32), np.concatenate(sets), np.append(0, sizes.cumsum())
    matrix = scipy.sparse.csr_array(entries)
    shared = (matrix @ matrix.T).toarray()
    is_kept = np.zeros(len(sets), bool)
    for row in range(len(sets)):
        unions = sizes[row] + sizes - shared[row]
        is_kept[row] = not (is_kept & (5 * shared[row] >= 4 * unions)).any()
    return set(np.flatnonzero(~is_kept).tolist())


def beside_peers(name: str, make_corpus: Callable[[], Path], *peers: str) -> Iterator[Line]:
    """Yield a line for submod on a corpus, and one for each of the peers."""
    corpus = make_corpus()
    label = describe_corpus(name, corpus)
    yield label, "submod", *submod_cells(*run_submod(corpus, *_SHINGLES))
    for peer in peers:
        with scratch() as folder:
            script = Path(__file__).with_name("document_peers.py")
            printed = subprocess.check_output([_PEER_PYTHON, script, peer, corpus, folder])
        outcome = json.loads(printed.splitlines()[-1])
        dropped = "–" if outcome["dropped"] is None else f"{outcome['dropped']:,}"
        yield label, peer, f"{outcome['cpu_seconds']:.1f}", "–", dropped


def on_docs() -> Iterator[Line]:
    """Yield the line that compares submod with brute force."""
    corpus = linux_corpus.docs()
    run, dropped = run_submod(corpus, *_SHINGLES)
    errors = describe_errors(dropped, dropped_by_brute_force(corpus))
    yield describe_corpus("docs", corpus), "`--shingles 5`", *submod_cells(run, dropped), errors


def with_planted_questions() -> Iterator[Line]:
    """Yield the line on questions of 8 to 40 words, each planted in one long page of the docs.

    Their words are drawn from the page itself, and are planted in upper case, one to a line.
    """
    random = np.random.default_rng(0)
    texts = pq.read_table(linux_corpus.docs())["body"].to_pylist()
    long_rows = [row for row, text in enumerate(texts) if len(text) > 20_000 and text.isascii()]
    planted = random.choice(long_rows, _QUESTIONS, replace=False).tolist()
    questions = []
    for row in planted:
        pieces = texts[row].split(" ")
        words = random.choice([word for word in pieces if word.isalpha()], random.integers(8, 41))
        questions.append(" ".join(words) + "?")
        pieces.insert(random.integers(len(pieces)), "\n".join(words).upper())
        texts[row] = " ".join(pieces)

    with scratch() as folder:
        corpus = as_parquet(f"{folder}/pages.parquet", [{"body": texts}])
        against = as_parquet(f"{folder}/test.parquet", [{"question": questions}])
        words = "--text", "body", "--against", against, "--against-text", "question"
        run, dropped = run_submod(corpus, *words, "--overlap", 13)
    label = f"docs, with {_QUESTIONS} planted questions"
    yield label, "`--overlap 13`", *submod_cells(run, dropped), describe_errors(dropped, {*planted})


def dropped_by_lengths(own_words: np.ndarray) -> set[int]:
    """Return the pages that the rule drops, if they share nothing but the template.

    With u and v words of their own, two pages are duplicates if u + v is at most a quarter of the
    template's shingles. So only the shortest kept page matters.
    """
    dropped = set()
    shortest_kept = np.inf
    for page, length in enumerate(own_words.tolist()):
        if 4 * (length + shortest_kept) <= _TEMPLATE_WORDS - 4:
            dropped.add(page)
        else:
            shortest_kept = min(shortest_kept, length)
    return dropped


def with_template(count: int, fewest: int, most: int) -> Iterator[Line]:
    """Yield the line on pages that consist of one template and `fewest` to `most` other words.

    The last 1,000 pages repeat earlier ones, with one more word.
    """
    own_words = np.random.default_rng(0).integers(fewest, most + 1, count - 1_000)
    originals = np.random.default_rng(1).choice(len(own_words), 1_000, replace=False)
    template = " ".join(f"t{word}" for word in range(_TEMPLATE_WORDS))

    def text_of(page: int) -> str:
        if page >= len(own_words):
            return f"{text_of(originals[page - len(own_words)])} again"
        return " ".join([template, *(f"p{page}w{word}" for word in range(own_words[page]))])

    batches = (
        {"body": [text_of(page) for page in range(start, start + _PAGES_PER_BATCH)]}
        for start in range(0, count, _PAGES_PER_BATCH)
    )
    with scratch() as folder:
        run, dropped = run_submod(as_parquet(f"{folder}/pages.parquet", batches), *_SHINGLES)

    # A repeat stays only if its original is dropped, and its extra word takes it too far.
    expected = dropped_by_lengths(np.append(own_words, own_words[originals] + 1))
    for repeat, original in enumerate(originals.tolist(), len(own_words)):
        if original not in expected:
            expected.add(repeat)
    label = f"{count:,} pages: a template of {_TEMPLATE_WORDS} words, and {fewest} to {most} others"
    yield label, "`--shingles 5`", *submod_cells(run, dropped), describe_errors(dropped, expected)


TABLES = {
    "shingles": (
        ("input", "tool", "CPU seconds", "GB", "dropped"),
        [
            partial(beside_peers, "source", linux_corpus.source, *_RENSA),
            partial(beside_peers, "10% of it", partial(linux_corpus.source_part, 10)),
            partial(beside_peers, "1% of it", partial(linux_corpus.source_part, 100), "datatrove"),
        ],
    ),
    "documents": (
        ("input", "rule", "CPU seconds", "GB", "dropped", "errors"),
        [
            on_docs,
            with_planted_questions,
            partial(with_template, 1_000_000, 1, 5),
            partial(with_template, 1_000_000, 1, 100),
        ],
    ),
}
