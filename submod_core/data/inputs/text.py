"""Derives columns from the raw text of --text, and adds them to each block as it is read.

The other options then name those columns like any others, so no objective knows about text:

    VECTOR   the text's embedding, which stands in for --features
    WORDS    its words, which stand in for --items
    TOKENS   its number of tokens, which a user may name in an option such as --budget

A request passes through this module in three steps. `with_text_as_input` points --features or
--items at the derived columns, `with_text_needs` checks that they suit the objective, and
`with_model` pins the model. `add_text_columns` then computes them for any block. `row_text.py`
builds each row's text, and the model runs in `data/text/`.
"""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints
from submod_core.base.kernels.threads import usable_cores
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.rows import Rows
from submod_core.data.request.needs import Column, Needs
from submod_core.data.request.options import flag, required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TOKENS, VECTOR, WORDS, AnyRequest, TableRequest
from submod_core.data.text.embedding import digests_of, embedder_of
from submod_core.data.text.model import EmbeddingModel, resolve_model
from submod_core.data.text.tokenizer import count_unreadable

from . import cells
from .columns import derived_text_columns, fold_name, numeric_columns
from .readers import SKIP_ADVICE
from .row_text import row_texts

_HASH_BYTES = 16  # of the hash that finds exact copies: enough that no two texts share one
_DRY_RUN_TEXTS = 128  # a dry run embeds only this many texts of a block, and repeats them
_MULTILINGUAL_MODEL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
_MANY_TRUNCATED = 0.1  # the share of truncated texts from which a corpus counts as long documents
_PROFILE_ROWS = 1_024  # enough to estimate the usual length of a text

# The start of a list of objects, in JSON or as Python prints it.
_JSON_OBJECTS = r"""^\[\s*\{\s*["']"""
# Scripts that are written without spaces. Each of their characters counts as a word.
_UNSPACED_CHARACTER = r"([\p{Han}\p{Hiragana}])"
# Anything but letters, combining marks and digits.
_WORD_SEPARATOR = r"[^\p{L}\p{M}\p{N}]+"


def with_text_as_input(request: AnyRequest, for_features: bool, for_items: bool) -> AnyRequest:
    """Return the request with columns derived from --text as its --features or --items.

    An option that the user gave is left alone. Under the Jaccard metric, the words take the place
    of the features.

    Args:
        request: The request, which need not have --text.
        for_features: Whether the objective reads --features.
        for_items: Whether it reads --items.

    Raises:
        InputError: --model is given without --text, or --pairs with it.
    """
    if not request.text:
        if request.model:
            raise InputError("--model applies only with --text.")
        return request
    if request.pairs:
        raise InputError("--pairs lists its own values, which contradicts --text.")

    uses_words = for_items
    if for_features and request.features in ((), (VECTOR,)):
        if request.metric == "jaccard":
            uses_words = True
        else:
            request = _use_vectors_as_features(request)

    if uses_words and not request.items:
        request = request.with_options(items=WORDS)
    return request


def _use_vectors_as_features(request: AnyRequest) -> AnyRequest:
    """Make the texts' vectors the features. If only exact copies count, the vectors are hashes.

    A model truncates long texts, and so would mistake two texts with the same beginning for copies.
    """
    wants_exact_copies = request.radius == 0 or request.options.get("similarity") == 1
    has_other_terms = isinstance(request, Request) and len(request.terms) > 1
    request = request.with_options(features=(VECTOR,))
    return request.with_findings(hashes_texts=wants_exact_copies and not has_other_terms)


def with_text_needs(request: AnyRequest) -> AnyRequest:
    """Validate --text against the request's other needs, and add the encoded column `TEXT`.

    Raises:
        InputError: The objective cannot use embeddings, or --text or --model would have no effect.
    """
    if not request.text:
        return request

    has_vectors = request.features == (VECTOR,)
    if has_vectors:
        _check_takes_embeddings(request)

    counts_tokens = TOKENS in map(fold_name, numeric_columns(request))
    if not (has_vectors or counts_tokens):
        if request.items != WORDS:
            raise InputError("--text would not be read. Leave out either it or what it stands for.")
        if request.model:
            raise InputError("--model does not apply, as the words of --text need none.")
    return replace(request, needs=request.needs + Needs(columns=(TEXT,)))


def _check_takes_embeddings(request: TableRequest) -> None:
    """Raise an `InputError` if the objective or the metric cannot use embeddings as features."""
    features = request.needs.features
    if not features:
        return
    if features.low >= 0 or features.are_bits or features.latitude_first:
        if isinstance(request, Request) and request.metric == "cosine":
            cause = request.objective_name
        else:
            cause = f"--metric {request.metric}"
        raise InputError(f"--text gives vectors of any sign, which {cause} does not take.")


def _read_text_codes(request: TableRequest, block: Block, faults: Faults) -> Ints:
    """Return the 64-bit code of each text, and record a row with an empty text as bad."""
    texts = row_texts(request, block)
    faults.add_in_column(np.asarray(pc.equal(texts, "")), request.text_sources[0], "is no text")
    return cells.to_codes(texts)


@dataclass(frozen=True)
class TextProfile:
    """What the first texts of a table are like, for comparing them with those of another table.

    Attributes:
        median_length: Their median number of characters.
        max_length: The number of characters in the longest.
        is_json: Whether most are lists of objects that were stored as JSON text.
    """

    median_length: float
    max_length: int
    is_json: bool


def _profile_texts(request: AnyRequest, head: Block) -> AnyRequest:
    """Return the request with the `TextProfile` of a table's first rows, if it has any."""
    if not len(head):
        return request
    texts = row_texts(request, replace(head, table=head.table.slice(0, _PROFILE_ROWS)))
    lengths = np.asarray(pc.utf8_length(texts))
    is_json = np.asarray(pc.match_substring_regex(texts, _JSON_OBJECTS))
    profile = TextProfile(float(np.median(lengths)), int(lengths.max()), bool(is_json.mean() > 0.5))
    return request.with_findings(text_profile=profile)


# An encoded column that no solver reads. Its digest ties a certificate to the texts themselves.
TEXT = Column("text", _read_text_codes, detect_format=_profile_texts)


def check_texts(request: TableRequest, block: Block) -> None:
    """Raise an `InputError` if a text is empty, unless bad rows are to be skipped.

    The encoder would find that too, but only after the embedding, which may take hours.
    """
    faults = Faults(block)
    _read_text_codes(request, block, faults)
    if faults.bad.any() and request.on_bad_row == "fail":
        _, first_fault = faults.messages(1)[0]
        raise InputError(f"{first_fault}.{SKIP_ADVICE}")


@dataclass(frozen=True)
class BlockEmbedder:
    """Runs a model on the texts of a block.

    A run on files replaces it by a subclass that looks up the vectors which it has saved.

    Attributes:
        model: The model.
        with_vectors: Whether to compute vectors. Otherwise only the tokens are counted.
    """

    model: EmbeddingModel
    with_vectors: bool

    def __call__(self, request: TableRequest, block: Block) -> Rows:
        """Return the columns "tokens", "is_cut" and "vector", in the order of the block's rows."""
        check_texts(request, block)
        texts = row_texts(request, block)
        if request.dry_run:
            texts = texts.take(np.arange(len(texts)) % _DRY_RUN_TEXTS)
        embedder = embedder_of(self.model, self.with_vectors)
        return embedder(texts.to_pylist(), request.workers or usable_cores())

    def count_unreadable(self, request: TableRequest, block: Block) -> int:
        """Return how many of a block's texts are embedded, though the model cannot read them."""
        return count_unreadable(self.model, row_texts(request, block)) if self.with_vectors else 0

    def notes(self, request: TableRequest) -> list[str]:
        """Return the notes that tell the user which model was used, and how."""
        model = self.model
        action = "embedded" if self.with_vectors else "split into tokens"
        note = f"Column {request.text!r} is {action} by {model.name} at {model.revision[:12]}."
        if self.with_vectors and model.pooling is None:
            note += " It declares no pooling, so the mean is taken."
        return [note]


def needs_model(request: TableRequest, names: Sequence[str]) -> bool:
    """Return whether a model must embed or tokenize, for a table with columns of these names."""
    return TOKENS in derived_text_columns(request, names) or _needs_embeddings(request)


def _needs_embeddings(request: TableRequest) -> bool:
    return request.features == (VECTOR,) and not request.found.hashes_texts


def with_model(
    request: AnyRequest, names: Sequence[str], model: EmbeddingModel | None = None
) -> AnyRequest:
    """Return the request with --model pinned to one revision, or unset if no model is needed.

    Args:
        request: The request.
        names: The names of the table's own columns.
        model: The model, if the caller knows it already. Otherwise --model is looked up, which may
            download its settings.
    """
    if not (request.text and needs_model(request, names)):
        return request.with_options(model=None)
    model = model or resolve_model(request.model)
    embed = BlockEmbedder(model, with_vectors=_needs_embeddings(request))
    return request.with_options(model=model.pinned).with_findings(embed=embed)


def with_text_of(request: TableRequest, side_request: AnyRequest) -> AnyRequest:
    """Return the request for a side table, set up to read its text just as the input's is read.

    Args:
        request: The request for the input.
        side_request: The request for the side table. It loses --text if it uses no derived column.
    """
    if not {VECTOR, WORDS} & {*side_request.features, side_request.items}:
        return side_request.with_options(text=None).with_findings(text_columns=None, embed=None)

    side_request = replace(side_request, needs=side_request.needs + Needs(columns=(TEXT,)))
    side_request = side_request.with_options(text=request.text, workers=request.workers)
    return side_request.with_findings(
        text_columns=None, embed=request.found.embed, hashes_texts=request.found.hashes_texts
    )


def add_text_columns(block: Block, request: TableRequest) -> Block:
    """Return a block with the columns that a resolved request derives from --text.

    The block's `truncated_texts` and `unreadable_texts` then count the texts that were too long for
    the model, and those that it cannot read.
    """
    names = request.found.text_columns or ()
    if not (names and len(block)):
        return block

    columns = {}
    has_embeddings = VECTOR in names and _needs_embeddings(request)
    if has_embeddings or TOKENS in names:
        embed = required(request.found.embed)
        embedded = embed(request, block)
        block = replace(
            block,
            truncated_texts=int(embedded["is_cut"].sum()),
            unreadable_texts=embed.count_unreadable(request, block),
        )
        columns[TOKENS] = pa.array(embedded["tokens"])
        if has_embeddings:
            columns[VECTOR] = _as_vector_column(embedded["vector"])

    if VECTOR in names and not has_embeddings:
        texts = row_texts(request, block, with_roles=True)
        columns[VECTOR] = _as_vector_column(_hash_vectors(texts))
    if WORDS in names:
        columns[WORDS] = split_words(row_texts(request, block))

    table = block.table
    for name in names:
        table = table.append_column(name, columns[name])
    return replace(block, table=table)


def _as_vector_column(vectors: np.ndarray) -> pa.Array:
    return pa.FixedSizeListArray.from_arrays(vectors.reshape(-1), vectors.shape[1])


def _hash_vectors(texts: pa.Array) -> np.ndarray:
    """Return a vector for each text, made of the bytes of its hash.

    A 1 is put before those, so that no two different vectors are parallel under the cosine metric.
    """
    digests = np.frombuffer(digests_of(texts.to_pylist(), _HASH_BYTES), np.int8)
    hashes = digests.reshape(-1, _HASH_BYTES)
    return np.insert(hashes, 0, 1, axis=1).astype(np.float16)


def split_words(texts: pa.Array) -> pa.Array:
    """Return the list of words in each text, after Unicode normalization and case folding."""
    # Arrow's own normalization does not compose accents with their letters.
    normalized = (unicodedata.normalize("NFKC", text).casefold() for text in texts.to_pylist())
    texts = pa.array(normalized, texts.type)
    texts = pc.replace_substring_regex(texts, _UNSPACED_CHARACTER, r" \1 ")
    return pc.split_pattern_regex(texts, _WORD_SEPARATOR)


def notes_on_model(request: TableRequest) -> list[str]:
    """Return the notes that tell the user how texts were compared."""
    notes = []
    if request.found.hashes_texts:
        notes.append("Texts are compared exactly, ignoring leading and trailing spaces.")
    if request.found.embed:
        notes += request.found.embed.notes(request)
    return notes


def unverified_model_claims(request: TableRequest) -> list[str]:
    """Return what `verify` must take on trust, as its checker does not run the model."""
    embed = request.found.embed
    if not embed:
        return []
    output = "vectors" if embed.with_vectors else "counts of tokens"
    return [f"that the {output} are those that the model gives"]


def notes_on_truncation(request: TableRequest, truncated: int, rows: int) -> list[str]:
    """Return a note on how many of a table's `rows` texts were truncated, if any were."""
    if not truncated or request.dry_run:
        return []
    length = required(request.found.embed).model.length
    note = (
        f"{_some_texts(request, truncated, rows)} are cut to the model's {length:,} tokens, and so "
        "are compared by their beginnings alone."
    )
    takes_shingles = "shingles" in request.options and request.role == "table"
    if takes_shingles and truncated >= _MANY_TRUNCATED * rows:
        note += " To compare whole documents, give --shingles 5."
    return [note]


def notes_on_unreadable(request: TableRequest, unreadable: int, rows: int) -> list[str]:
    """Return a note on how many of a table's `rows` texts the model cannot read, if any."""
    if not unreadable:
        return []
    return [
        f"{_some_texts(request, unreadable, rows)} are largely in a script or in symbols that the "
        "model does not know, so unrelated ones may count as similar. Give a --model that knows "
        f"them, such as {_MULTILINGUAL_MODEL}."
    ]


def _some_texts(request: TableRequest, count: int, rows: int) -> str:
    """Return a phrase such as "3 of 10 texts of --against"."""
    of_table = "" if request.role == "table" else f" of {flag(request.role)}"
    return f"{count:,} of {rows:,} texts{of_table}"
