"""Tokenizes and embeds texts in batches, and skips the texts whose results are already known.

`data/inputs/text.py` calls an `Embedder` for each block of --text. Results are held as `Rows` whose
keys are 64-bit hashes of the texts, with these columns:

    tokens   the number of tokens before truncation, not counting the special ones
    is_cut   whether the text was truncated to the model's length before it was embedded
    vector   the embedding as float16, which has no entries if only tokens are counted
"""

import hashlib
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import chain
from typing import Any

import numpy as np

from submod_core.base.errors import InputError, RunError
from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.kernels.threads import parallel_imap, single_threaded_blas
from submod_core.base.rows.rows import Rows

from .model import EmbeddingModel
from .networks import load_embedding_network
from .repository import Repository
from .tokenizer import load_tokenizer

# How many texts are grouped by length together. More give fuller batches, and take more memory.
TEXTS_AT_ONCE = 4_096
_TOKENIZED_AT_ONCE = 256  # bounds the memory of the tokenizer's output for long texts
_BATCH_TOKENS = 512  # larger batches fall out of the processor's cache

# An embedder keeps its latest results up to this size. It keeps at least three, whatever their
# size, as one call may read three tables: its input, --reference and --against.
_CACHE_BYTES = 2**27
_MIN_CACHED_RESULTS = 3

_LOCK = threading.Lock()  # guards the loading of models, and changes to the caches


def digests_of(texts: Sequence[str], size: int) -> bytes:
    """Return the concatenated BLAKE2b digests of some texts, of `size` bytes each."""
    return b"".join(hashlib.blake2b(text.encode(), digest_size=size).digest() for text in texts)


def hashes_of(texts: Sequence[str]) -> Ints:
    """Return the 64-bit key of each text. Saved vectors are stored under these keys."""
    return np.frombuffer(digests_of(texts, 8), "<i8").astype(np.int64)


class Embedder:
    """Runs one model on texts. It loads the model only when a text has no cached result."""

    def __init__(self, model: EmbeddingModel, with_vectors: bool) -> None:
        """Prepare to embed, or without `with_vectors` only to count tokens."""
        self._model = model
        self._with_vectors = with_vectors
        self._cache: deque[Rows] = deque()  # the latest result first
        self._tokenizer: Any = None

    def __call__(
        self,
        texts: Sequence[str],
        threads: int,
        known: Iterable[Rows] = (),
        advance: Callable[[int], None] = lambda _: None,
    ) -> Rows:
        """Return a row of results for each text, in their order. Equal texts are embedded once.

        Args:
            texts: The texts.
            threads: How many batches may run at a time.
            known: Earlier results of the same model. Iteration stops once all texts have been
                found.
            advance: Reports progress. It is called with the number of texts newly done.

        Raises:
            InputError: The model cannot be loaded or run.
            RunError: The hub has failed to deliver it.
        """
        hashes = hashes_of(texts)
        distinct, first_positions, distinct_index, repeats = np.unique(
            hashes, return_index=True, return_inverse=True, return_counts=True
        )
        results, is_new = _look_up(distinct, chain(tuple(self._cache), known))
        advance(int(repeats[~is_new].sum()))

        new_positions = np.sort(first_positions[is_new])
        for start in range(0, len(new_positions), TEXTS_AT_ONCE):
            chunk = new_positions[start : start + TEXTS_AT_ONCE]
            for batch, columns in self._embed([texts[position] for position in chunk], threads):
                positions = chunk[batch]
                results.append(Rows(hashes[positions], columns))
                advance(int(repeats[distinct_index[positions]].sum()))

        rows = Rows.union(results)  # sorted by key, as `distinct` is
        if len(new_positions):
            self._add_to_cache(rows)
        return rows.take(distinct_index)

    def _add_to_cache(self, rows: Rows) -> None:
        with _LOCK:
            self._cache.appendleft(rows)
            while len(self._cache) > _MIN_CACHED_RESULTS and self._cache_bytes() > _CACHE_BYTES:
                self._cache.pop()

    def _cache_bytes(self) -> int:
        return sum(rows.nbytes for rows in self._cache)

    def _embed(self, texts: list[str], threads: int) -> Iterator[tuple[Ints, dict[str, Any]]]:
        """Yield the positions of the texts in each batch, and their columns of results."""
        with _LOCK:
            if self._tokenizer is None:
                self._load()
        with self._reporting_errors():
            token_ids, counts = zip(*self._tokenize(texts), strict=True)
        full_lengths = np.array(counts)

        def run(batch: Ints) -> tuple[Ints, dict[str, Any]]:
            vectors: Any = np.empty((len(batch), 0))
            is_cut = np.zeros(len(batch), bool)
            if self._network:
                with self._reporting_errors():
                    vectors = self._network(np.stack([token_ids[text] for text in batch]))
                is_cut = full_lengths[batch] > self._model.length
            return batch, {
                "tokens": full_lengths[batch] - self._special_count,
                "is_cut": is_cut,
                "vector": vectors.astype(np.float16),
            }

        lengths = np.array([len(ids) for ids in token_ids])
        with single_threaded_blas():
            yield from parallel_imap(run, _equal_length_batches(lengths), threads)

    def _tokenize(self, texts: list[str]) -> Iterator[tuple[Ints, int]]:
        """Yield each text's token ids, truncated for the model, and their number before that."""
        model = self._model
        for start in range(0, len(texts), _TOKENIZED_AT_ONCE):
            inputs = [model.prompt + text for text in texts[start : start + _TOKENIZED_AT_ONCE]]
            if model.lowercases:
                inputs = [text.lower() for text in inputs]

            for encoding in self._tokenizer.encode_batch(inputs):
                # Truncation must keep the special tokens at the end, such as [SEP].
                ids = encoding.ids
                head = ids[: min(len(ids), model.length) - self._trailing_count]
                tail = ids[len(ids) - self._trailing_count :]
                truncated_ids = head + tail
                yield np.array(truncated_ids or [0]), len(ids)  # a network needs at least one token

    def _load(self) -> None:
        """Load the tokenizer and the network, and find out which special tokens a text gets."""
        model = self._model
        if model.repository.is_folder:
            Repository.named(model.pinned)  # raises if this worker's copy of the folder differs

        with self._reporting_errors():
            tokenizer = load_tokenizer(model)
            self._network = load_embedding_network(model) if self._with_vectors else None
            special_ids = tokenizer.encode("").ids
            ids_of_one_word = tokenizer.encode("a").ids

        self._special_count = len(special_ids)
        self._trailing_count = _count_trailing_special_tokens(special_ids, ids_of_one_word)
        self._tokenizer = tokenizer

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn an error of the tokenizer or the network into an `InputError` about the model."""
        try:
            yield
        except (InputError, RunError, MemoryError):
            raise
        except Exception as error:  # these libraries have no common class of errors
            cause = " ".join(str(error).split())[:300]
            raise InputError(f"The model {self._model.name} does not run: {cause}") from None


def _look_up(hashes: Ints, sources: Iterable[Rows]) -> tuple[list[Rows], Mask]:
    """Return the known results for some sorted, distinct hashes, and which hashes have none."""
    results = []
    is_missing = np.ones(len(hashes), bool)
    for rows in sources:
        positions = np.searchsorted(hashes, rows.keys).clip(max=len(hashes) - 1)
        is_wanted = (hashes[positions] == rows.keys) & is_missing[positions]
        if is_wanted.any():
            results.append(rows.take(is_wanted))
            is_missing[positions[is_wanted]] = False
        if not is_missing.any():
            break
    return results, is_missing


def _equal_length_batches(lengths: Ints) -> Iterator[Ints]:
    """Yield batches of about `_BATCH_TOKENS` tokens, as positions of texts, the longest first.

    The texts of a batch have the same length. Nothing is padded, and so no text's vector depends on
    the other texts.
    """
    for length in np.unique(lengths)[::-1]:
        positions = np.flatnonzero(lengths == length)
        batch_count = len(positions) * length // _BATCH_TOKENS + 1
        yield from np.array_split(positions, min(batch_count, len(positions)))


def _count_trailing_special_tokens(special_ids: list[int], text_ids: list[int]) -> int:
    """Return how many special tokens, such as [SEP], the tokenizer appends to a text.

    Args:
        special_ids: The token ids of the empty text, which are all special.
        text_ids: The token ids of any other text.
    """
    pairs = zip(reversed(special_ids), reversed(text_ids), strict=False)
    for count, (special_id, text_id) in enumerate(pairs):
        if special_id != text_id:
            return count
    return len(special_ids)


_cached_embedder = lru_cache(2)(Embedder)


def embedder_of(model: EmbeddingModel, with_vectors: bool) -> Embedder:
    """Return this process's shared embedder for a model, so that it is loaded only once."""
    with _LOCK:
        return _cached_embedder(model, with_vectors)


def forget_models() -> None:
    """Drop the shared embedders, with their models and cached results."""
    _cached_embedder.cache_clear()
