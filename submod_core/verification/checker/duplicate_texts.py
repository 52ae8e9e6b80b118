"""The words of a text and their runs, as plain Python strings and tuples, with no hash of our own.

`duplicate_sets.py` measures shingles with these. `OverlapDistances` is the rule of --overlap, in
the form of a distance that `duplicates.py` can check.
"""

import unicodedata
from collections.abc import Iterator

import numpy as np

from .arrays import Array, ChunkRunner, chunk_slices
from .duplicate_distances import RowPairs
from .duplicate_sets import PackedRows

Run = tuple[str, ...]

# Thai and Lao, Myanmar, Khmer, Hiragana and Han, in which each character is a word.
_UNSPACED = (
    range(0x0E00, 0x0F00),
    range(0x1000, 0x10A0),
    range(0x1780, 0x1800),
    range(0x3005, 0x3008),
    range(0x3040, 0x30A0),
    range(0x3400, 0xA000),
    range(0xF900, 0xFB00),
    range(0x20000, 0x40000),
)
# A text of --against with fewer words than this, and than a run, must equal a whole row.
_MIN_CONTAINED_WORDS = 8
_TEXT_WIDTH = 2**12  # the `width` to pass to `chunk_slices` for documents


class _WordTable(dict[int, str]):
    """A table for `str.translate` that leaves only words, with spaces between them."""

    def __missing__(self, code_point: int) -> str:
        replacement = chr(code_point)
        if unicodedata.category(replacement)[0] not in "LMN":
            replacement = " "
        elif any(code_point in block for block in _UNSPACED):
            replacement = f" {replacement} "
        self[code_point] = replacement
        return replacement


_WORD_TABLE = _WordTable()


def words_in(texts: PackedRows, row: int) -> Run:
    """Return the words of a row's text, which is stored as UTF-8. A text without any is one."""
    text = unicodedata.normalize("NFKC", texts[row].tobytes().decode()).casefold()
    return tuple(text.translate(_WORD_TABLE).split()) or (text,)


def runs_in(words: Run, length: int) -> Iterator[Run]:
    """Return all runs of exactly this many words."""
    return zip(*(words[start:] for start in range(length)), strict=False)


def shingles_in(texts: PackedRows, size: int, row: int) -> set[Run]:
    """Return a row's runs of `size` words, or all its words as one run if they are fewer."""
    words = words_in(texts, row)
    return set(runs_in(words, min(size, len(words))))


class OverlapDistances:
    """The distance 0 from a row of the input to a row of --against that it overlaps, and else 1.

    Args:
        texts: The text of each row.
        size: The number of words in a run.
        input_rows: The number of rows in the input, which is that of the first row of --against.
        runner: Releases the texts that have been read.
    """

    inner_radius = 0.0
    outer_radius = 0.0

    def __init__(self, texts: PackedRows, size: int, input_rows: int, runner: ChunkRunner) -> None:
        self._texts = texts
        self._size = size
        self._input_rows = input_rows
        self._runner = runner

    def shared_runs(self, row: int, other: int) -> set[Run]:
        """Return the runs by which `row` overlaps `other`, if that is a row of --against."""
        if not row < self._input_rows <= other:
            return set()
        length = min(self._size, len(words_in(self._texts, other)))
        own_runs = self._searched_runs(words_in(self._texts, row), length)
        return shingles_in(self._texts, self._size, other).intersection(own_runs)

    def between(self, first: Array, second: Array) -> Array:
        """Return the distance of each pair first[i], second[i]."""
        pairs = zip(first, second, strict=True)
        return np.array([0.0 if self.shared_runs(row, other) else 1.0 for row, other in pairs])

    def near_pairs(self, first: Array, second: Array) -> RowPairs:
        """Yield the pairs of a row of `first` and a row of --against in `second` that overlap."""
        holders: dict[Run, list[int]] = {}
        lengths = set()
        for other in second[second >= self._input_rows].tolist():
            lengths.add(min(self._size, len(words_in(self._texts, other))))
            for run in shingles_in(self._texts, self._size, other):
                holders.setdefault(run, []).append(other)
        if not holders:
            return

        for chunk in self._runner.iterate(chunk_slices(len(first), _TEXT_WIDTH)):
            for row in first[chunk]:
                words = words_in(self._texts, row)
                for length in lengths:
                    for shared in holders.keys() & self._searched_runs(words, length):
                        yield np.full(len(holders[shared]), row), np.array(holders[shared])

    def _searched_runs(self, words: Run, length: int) -> Iterator[Run]:
        """Return those runs of a row that a run of --against with this length may match."""
        if length >= min(self._size, _MIN_CONTAINED_WORDS) or length == len(words):
            return runs_in(words, length)
        return iter(())
