"""Loads a model's tokenizer, and finds the texts that the model cannot read.

A tokenizer replaces what its vocabulary lacks by one unknown token. Unrelated texts in a script
that the model does not know therefore get equal or similar vectors.
"""

import json
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Mask

from .libraries import import_text_library
from .model import DEFAULT_MODEL, EmbeddingModel
from .repository import TOKENIZER

# A text is unreadable if the vocabulary lacks this share of its characters. An English model lacks
# about that many in Japanese, and a stray symbol in an English sentence stays far below it.
_UNKNOWN_SHARE = 0.2
_NON_ASCII = r"[^[:ascii:]\pZ]"
_NON_LATIN_LETTER = r"[^\PL\p{Latin}]"


def load_tokenizer(model: EmbeddingModel) -> Any:
    """Return the model's tokenizer, with its own padding and truncation turned off."""
    settings = model.repository.json(TOKENIZER)
    if not settings:
        raise InputError(f"The model {model.name} has no {TOKENIZER}.")

    settings = settings | {"padding": None, "truncation": None}
    tokenizer = import_text_library("tokenizers").Tokenizer.from_str(json.dumps(settings))
    if hasattr(tokenizer, "compile"):  # from tokenizers 1.0 on
        return tokenizer.compile()
    return tokenizer


def count_unreadable(model: EmbeddingModel, texts: pa.Array) -> int:
    """Return how many texts are largely in characters that the model does not know."""
    # Every model knows ASCII, so an English corpus is done here and needs no tokenizer.
    texts = texts.filter(_share_matching(texts, _NON_ASCII) >= _UNKNOWN_SHARE)
    if not len(texts):
        return 0

    is_unreadable = _has_many_unknown_characters(model, texts)
    if model.pinned == DEFAULT_MODEL:
        # Its vocabulary has the single letters of Cyrillic, Arabic and others, but not their words.
        is_unreadable |= _share_matching(texts, _NON_LATIN_LETTER) > 0.5
    return int(is_unreadable.sum())


def _has_many_unknown_characters(model: EmbeddingModel, texts: pa.Array) -> Mask:
    """Return which texts have an unknown token, and many characters that are unknown alone."""
    strings = texts.to_pylist()
    characters = [character for character in set().union(*strings) if not character.isascii()]
    is_unknown = _has_unknown_token(model, characters)
    if not is_unknown.any():
        return np.zeros(len(texts), bool)

    unknown = "".join(np.compress(is_unknown, characters))
    is_unreadable = _share_matching(texts, f"[{unknown}]") >= _UNKNOWN_SHARE
    # A vocabulary may have a word without having its letters.
    suspects = texts.filter(is_unreadable).to_pylist()
    is_unreadable[is_unreadable.copy()] = _has_unknown_token(model, suspects)
    return is_unreadable


def _has_unknown_token(model: EmbeddingModel, texts: list[str]) -> Mask:
    """Return for each text whether the tokenizer gives it the unknown token."""
    tokenizer, unknown_id = _tokenizer_and_unknown_id(model)
    if model.lowercases:
        texts = [text.lower() for text in texts]
    return np.array([unknown_id in tokenizer.encode(text).ids for text in texts], bool)


@lru_cache(maxsize=1)
def _tokenizer_and_unknown_id(model: EmbeddingModel) -> tuple[Any, int | None]:
    """Return the tokenizer and the id of its unknown token. One that works on bytes has none."""
    tokenizer = load_tokenizer(model)
    settings = model.repository.json(TOKENIZER)["model"]
    if "unk_id" in settings:  # as in a Unigram model, whose vocabulary is a list
        return tokenizer, settings["unk_id"]
    return tokenizer, settings["vocab"].get(settings.get("unk_token"))


def _share_matching(texts: pa.Array, character_class: str) -> Floats:
    """Return the share of each text's characters, apart from spaces, that match a regex."""
    others = pc.replace_substring_regex(texts, f"{character_class}+", "")
    lengths = np.asarray(pc.utf8_length(texts))
    matches = lengths - np.asarray(pc.utf8_length(others))
    spaces = np.asarray(pc.count_substring(texts, " "))
    shares: Floats = matches / np.maximum(lengths - spaces, 1)
    return shares
