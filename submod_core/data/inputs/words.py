"""Splits long texts into words in one compiled loop, and hashes the runs of consecutive words.

A *word* is a maximal sequence of letters, combining marks and digits, after NFKC normalization and
case folding. In scripts that are written without spaces, each such character is a word. A text with
no letter or digit at all is a single word, so that it equals only its own copies.

A *shingle* is a run of N consecutive words (Broder, 1997). Runs are hashed as in Rabin and Karp's
algorithm, by a polynomial in the words' hashes modulo 2⁶⁴. Certificates hold a checksum of the
shingles' hashes, so these must never change.
"""

import sys
import unicodedata
from functools import cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Ints, offsets_of
from submod_core.base.kernels.compiling import inlined_kernel, kernel
from submod_core.base.rows.codes import mix
from submod_core.base.rows.rows import Ragged
from submod_core.base.rows.sorted_sets import sorted_sets

from . import cells

Bytes = NDArray[np.uint8]
Hashes = NDArray[np.uint64]

# A polynomial hash modulo 2⁶⁴ has known collisions among sequences of a thousand or more.
MAX_RUN_WORDS = 256

# The first and last code point of each block of the scripts that are written without spaces.
_UNSPACED_BLOCKS = (
    (0x0E00, 0x0EFF),  # Thai and Lao
    (0x1000, 0x109F),  # Myanmar
    (0x1780, 0x17FF),  # Khmer
    (0x3005, 0x3007),  # Han's iteration mark and zero
    (0x3040, 0x309F),  # Hiragana
    (0x3400, 0x9FFF),  # Han
    (0xF900, 0xFAFF),
    (0x20000, 0x3FFFF),
)
# The kinds of character.
_SEPARATOR = 0
_LETTER = 1
_UNSPACED = 2

_SPACE = ord(" ")
_UPPER_A = ord("A")
_UPPER_Z = ord("Z")
_TO_LOWER_CASE = ord("a") - ord("A")
_BYTE_FACTOR = np.uint64(0x9E3779B97F4A7C15)
_WORD_FACTOR = np.uint64(0xD1342543DE82EF95)


class Words(NamedTuple):
    """The words of some texts, numbered consecutively through all of them.

    Attributes:
        offsets: Text i has the words `offsets[i] : offsets[i + 1]`.
        characters: All words in UTF-8, each followed by a space.
        starts: Where each word starts in `characters`, followed by the length of that array.
        prefix_hashes: Entry w is the hash of the first w words.
    """

    offsets: Ints
    characters: Bytes
    starts: Ints
    prefix_hashes: Hashes

    def spell(self, first_word: int, length: int) -> str:
        """Return a run of words, separated by single spaces."""
        start = self.starts[first_word]
        stop = self.starts[first_word + length] - 1
        return self.characters[start:stop].tobytes().decode()


def words_of(texts: pa.Array) -> Words:
    """Return the words of some texts, none of which may be null. Each text has at least one."""
    text_offsets, text_bytes = cells.text_buffers(_normalize(texts))
    # At worst each byte is a word. The system provides memory only for the part that is filled.
    max_words = int(text_offsets[-1] - text_offsets[0]) + len(texts)
    words = Words(
        np.zeros(len(texts) + 1, np.int64),
        np.empty(2 * max_words, np.uint8),
        np.zeros(max_words + 1, np.int64),
        np.zeros(max_words + 1, np.uint64),
    )
    _split_texts(text_offsets, text_bytes, _character_kinds(), words)

    count = words.offsets[-1]
    characters = words.characters[: words.starts[count]]
    return Words(
        words.offsets, characters, words.starts[: count + 1], words.prefix_hashes[: count + 1]
    )


def shingle_sets(texts: pa.Array, size: int) -> Ragged:
    """Return the distinct hashes of each text's runs of `size` words, in ascending order.

    A text with fewer words has one shingle, which consists of all of them.
    """
    words = words_of(texts)
    counts = np.maximum(np.diff(words.offsets) - size + 1, 1)
    offsets = offsets_of(counts)
    hashes = np.empty(offsets[-1], np.int64)
    _hash_shingles(words, size, run_factors(), offsets, hashes)
    return sorted_sets(Ragged(offsets, hashes))


@cache
def run_factors() -> Hashes:
    """Return the table that `hash_run` needs: the powers of the polynomial's base."""
    factors = np.full(MAX_RUN_WORDS + 1, _WORD_FACTOR)
    factors[0] = 1
    return np.cumprod(factors)


@inlined_kernel
def hash_run(prefix_hashes: Hashes, factors: Hashes, first_word: int, length: int) -> np.int64:
    """Return the hash of a run of words, which does not depend on the words before it."""
    return np.int64(
        prefix_hashes[first_word + length] - prefix_hashes[first_word] * factors[length]
    )


def _normalize(texts: pa.Array) -> pa.Array:
    """Normalize and fold the texts that are not ASCII. The kernel lowers the case of the others."""
    is_other = pc.invert(pc.string_is_ascii(texts))
    others = texts.filter(is_other).to_pylist()
    if not others:
        return texts
    folded = [unicodedata.normalize("NFKC", text).casefold() for text in others]
    return pc.replace_with_mask(texts, is_other, pa.array(folded, texts.type))


@cache
def _character_kinds() -> Bytes:
    """Return the kind of every code point."""
    categories = map(unicodedata.category, map(chr, range(sys.maxunicode + 1)))
    is_in_word = np.fromiter((category[0] in "LMN" for category in categories), bool)
    kinds = np.full(len(is_in_word), _LETTER, np.uint8)
    for first, last in _UNSPACED_BLOCKS:
        kinds[first : last + 1] = _UNSPACED
    kinds[~is_in_word] = _SEPARATOR
    return kinds


@inlined_kernel
def _decode(text: Bytes, position: int) -> tuple[int, int]:
    """Return the code point that starts at a position of valid UTF-8, and its number of bytes."""
    lead = np.int64(text[position])
    if lead < 0x80:
        return int(lead), 1
    size = 2 if lead < 0xE0 else 3 if lead < 0xF0 else 4
    code_point = lead & (0x7F >> size)
    for following in range(position + 1, position + size):
        code_point = code_point << 6 | text[following] & 0x3F
    return int(code_point), size


@inlined_kernel
def _end_of_word(text: Bytes, start: int, stop: int, kinds: Bytes) -> int:
    """Return where the letters that begin at `start` end, which is at `stop` at the latest."""
    position = start
    while position < stop:
        code_point, size = _decode(text, position)
        if kinds[code_point] != _LETTER:
            break
        position += size
    return position


@inlined_kernel
def _append_word(text: Bytes, start: int, stop: int, words: Words, number: int) -> None:
    """Store `text[start:stop]` in lower case as the word with this number, and hash it."""
    end = words.starts[number]
    bits = _BYTE_FACTOR
    for position in range(start, stop):
        byte = np.int64(text[position])
        if _UPPER_A <= byte <= _UPPER_Z:
            byte += _TO_LOWER_CASE
        words.characters[end] = byte
        end += 1
        bits = (bits ^ np.uint64(byte)) * _BYTE_FACTOR
        bits ^= bits >> np.uint64(32)
    words.characters[end] = _SPACE
    words.starts[number + 1] = end + 1
    words.prefix_hashes[number + 1] = words.prefix_hashes[number] * _WORD_FACTOR + mix(bits)


@kernel
def _split_texts(text_offsets: Ints, text: Bytes, kinds: Bytes, words: Words) -> None:
    """Fill the arrays of `words`, which must be large enough and start with zeros."""
    count = 0
    for row in range(len(text_offsets) - 1):
        position = text_offsets[row]
        stop = text_offsets[row + 1]
        while position < stop:
            code_point, size = _decode(text, position)
            end = position + size
            if kinds[code_point] == _LETTER:
                end = _end_of_word(text, end, stop, kinds)
            if kinds[code_point] != _SEPARATOR:
                _append_word(text, position, end, words, count)
                count += 1
            position = end

        if count == words.offsets[row]:
            _append_word(text, text_offsets[row], stop, words, count)
            count += 1
        words.offsets[row + 1] = count


@kernel
def _hash_shingles(words: Words, size: int, factors: Hashes, offsets: Ints, hashes: Ints) -> None:
    """Write the hashes of text i's shingles to `hashes[offsets[i] : offsets[i + 1]]`."""
    for row in range(len(offsets) - 1):
        first_word = words.offsets[row]
        length = min(size, words.offsets[row + 1] - first_word)
        for shingle in range(offsets[row + 1] - offsets[row]):
            run_hash = hash_run(words.prefix_hashes, factors, first_word + shingle, length)
            hashes[offsets[row] + shingle] = run_hash
