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
# Each ASCII letter or digit in lower case, and a space for any other character.
_ASCII_FORMS = np.array(
    [ord(chr(code).lower()) if chr(code).isalnum() else _SPACE for code in range(0x80)], np.uint8
)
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
    characters = np.empty(2 * max_words + 8, np.uint8)
    starts = np.empty(max_words + 2, np.int64)
    tables = _character_kinds(), _ASCII_FORMS
    offsets = _split_texts(text_offsets, text_bytes, *tables, characters, starts)
    starts = starts[: offsets[-1] + 1]
    return Words(offsets, characters[: starts[-1]], starts, _hash_prefixes(characters, starts))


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
def _copy_words(
    text: Bytes, kinds: Bytes, ascii_forms: Bytes, characters: Bytes, starts: Ints, count: int
) -> int:
    """Append the words of one text to the `count` that are there, and return the new count."""
    end = starts[count]
    position = 0
    is_in_word = False
    while position < len(text):
        byte = text[np.uint64(position)]
        if byte < 0x80:
            # A branch at each word's end would often be mispredicted. So every step writes, and
            # the next one overwrites whatever did not count.
            form = ascii_forms[byte]
            is_letter = form != _SPACE
            characters[np.uint64(end)] = form
            end += is_letter | is_in_word
            starts[np.uint64(count + 1)] = end
            count += is_in_word & (not is_letter)
            is_in_word = is_letter
            position += 1
            continue

        code_point, size = _decode(text, position)
        kind = kinds[code_point]
        if is_in_word and kind != _LETTER:
            count += 1
            end = _close_word(characters, starts, count, end)
        if kind != _SEPARATOR:
            for offset in range(size):
                characters[end + offset] = text[position + offset]
            end += size
        if kind == _UNSPACED:
            count += 1
            end = _close_word(characters, starts, count, end)
        is_in_word = kind == _LETTER
        position += size

    if is_in_word:
        count += 1
        _close_word(characters, starts, count, end)
    return count


@inlined_kernel
def _close_word(characters: Bytes, starts: Ints, next_word: int, end: int) -> int:
    """Write a space at `end`, and return where the word with the number `next_word` starts."""
    characters[end] = _SPACE
    starts[next_word] = end + 1
    return end + 1


@kernel
def _split_texts(
    text_offsets: Ints,
    text_bytes: Bytes,
    kinds: Bytes,
    ascii_forms: Bytes,
    characters: Bytes,
    starts: Ints,
) -> Ints:
    """Fill the `characters` and `starts` of `Words`, and return its `offsets`."""
    offsets = np.zeros(len(text_offsets), np.int64)
    starts[0] = 0
    for row in range(len(text_offsets) - 1):
        text = text_bytes[text_offsets[row] : text_offsets[row + 1]]
        count = _copy_words(text, kinds, ascii_forms, characters, starts, offsets[row])
        if count == offsets[row]:
            start = starts[count]
            for position, byte in enumerate(text):
                characters[start + position] = byte
            count += 1
            _close_word(characters, starts, count, start + len(text))
        offsets[row + 1] = count
    return offsets


@kernel
def _hash_prefixes(characters: Bytes, starts: Ints) -> Hashes:
    """Return the `prefix_hashes` of `Words`. `characters` must have 8 spare bytes at its end."""
    prefix_hashes = np.zeros(len(starts), np.uint64)
    for word in range(len(starts) - 1):
        stop = starts[word + 1]
        bits = mix(np.uint64(stop - starts[word]))
        for start in range(starts[word], stop, 8):
            chunk = np.uint64(0)
            for offset in range(8):  # LLVM makes this a single load
                chunk |= np.uint64(characters[np.uint64(start + offset)]) << np.uint64(8 * offset)
            surplus_bits = 8 * max(start + 8 - stop, 0)
            bits = mix(bits ^ (chunk << np.uint64(surplus_bits)))
        prefix_hashes[word + 1] = prefix_hashes[word] * _WORD_FACTOR + bits
    return prefix_hashes


@kernel
def _hash_shingles(words: Words, size: int, factors: Hashes, offsets: Ints, hashes: Ints) -> None:
    """Write the hashes of text i's shingles to `hashes[offsets[i] : offsets[i + 1]]`."""
    for row in range(len(offsets) - 1):
        first_word = words.offsets[row]
        length = min(size, words.offsets[row + 1] - first_word)
        for shingle in range(offsets[row + 1] - offsets[row]):
            run_hash = hash_run(words.prefix_hashes, factors, first_word + shingle, length)
            hashes[offsets[row] + shingle] = run_hash
