"""An index of the runs of words in some texts, for finding them in others (Rabin–Karp).

Hashes only say where to look. The words of each match are then compared byte by byte, so a
collision neither makes a match nor hides one.
"""

from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask, concat_ranges, read_only
from submod_core.base.kernels.compiling import inlined_kernel, kernel
from submod_core.base.rows.codes import mix
from submod_core.data.inputs.words import Hashes, Words, hash_run, run_factors

# A text that is shorter than a run is searched for as a whole. With fewer words than this, it would
# occur in unrelated texts by chance, so it matches only a text that has no other words.
MIN_CONTAINED_WORDS = 8
# The filter has this many slots for each run, so that few look-ups need the binary search.
_FILTER_SLOTS_PER_RUN = 16


class RunIndex(NamedTuple):
    """The runs of some texts, in ascending order of their hash and then of their text.

    Attributes:
        words: The words of the texts.
        groups: The code of each text's group. Only texts of the same group match.
        hashes: The hash of each run, together with its group.
        first_words: The number of each run's first word.
        texts: The position of each run's text.
        lengths: The number of words in each text's runs.
        contained_lengths: The distinct lengths that may match within a longer text.
        is_slot_used: A Bloom filter of `hashes`, with one hash function.
    """

    words: Words
    groups: Ints
    hashes: Ints
    first_words: Ints
    texts: Ints
    lengths: Ints
    contained_lengths: Ints
    is_slot_used: Mask


def index_runs(words: Words, groups: Ints, size: int) -> RunIndex:
    """Return the index of all runs of `size` words. A shorter text is a single run."""
    word_counts = np.diff(words.offsets)
    lengths = np.minimum(word_counts, size)
    run_counts = word_counts - lengths + 1
    first_words = concat_ranges(words.offsets[:-1], run_counts)
    texts = np.arange(len(run_counts)).repeat(run_counts)

    groups = read_only(groups)
    hashes = _hash_runs(words, run_factors(), groups, lengths, first_words, texts)
    order = np.argsort(hashes, kind="stable")
    is_slot_used = np.zeros(1 << (_FILTER_SLOTS_PER_RUN * len(hashes)).bit_length(), bool)
    is_slot_used[hashes & (len(is_slot_used) - 1)] = True
    contained_lengths = np.unique(lengths[lengths >= min(size, MIN_CONTAINED_WORDS)])
    return RunIndex(
        words,
        groups,
        hashes[order],
        first_words[order],
        texts[order],
        lengths,
        contained_lengths,
        is_slot_used,
    )


def first_matches(index: RunIndex, words: Words, groups: Ints) -> tuple[Ints, Ints]:
    """Find for each text the first indexed text with which it shares a run.

    Returns:
        The position of that text, or −1, and the number in `words` of the first word of the first
        run that they share. The run's length is the indexed text's entry of `index.lengths`.
    """
    return _first_matches(index, words, read_only(groups), run_factors())


@inlined_kernel
def _hash_in_group(words: Words, factors: Hashes, first_word: int, length: int, group: int) -> int:
    run_hash = hash_run(words.prefix_hashes, factors, first_word, length)
    return int(np.int64(mix(np.uint64(run_hash ^ group))))


@kernel
def _hash_runs(
    words: Words, factors: Hashes, groups: Ints, lengths: Ints, first_words: Ints, texts: Ints
) -> Ints:
    hashes = np.empty(len(texts), np.int64)
    for run, text in enumerate(texts):
        hashes[run] = _hash_in_group(words, factors, first_words[run], lengths[text], groups[text])
    return hashes


@inlined_kernel
def _is_same_run(index: RunIndex, run: int, words: Words, first_word: int, length: int) -> bool:
    """Return whether an indexed run is spelt like the run of `length` words from `first_word`."""
    start = words.starts[first_word]
    size = words.starts[first_word + length] - start
    indexed_word = index.first_words[run]
    indexed_start = index.words.starts[indexed_word]
    indexed_stop = index.words.starts[indexed_word + index.lengths[index.texts[run]]]
    if indexed_stop - indexed_start != size:
        return False
    equal = 0
    while equal < size and (
        words.characters[start + equal] == index.words.characters[indexed_start + equal]
    ):
        equal += 1
    return bool(equal == size)


@kernel
def _first_matches(
    index: RunIndex, words: Words, groups: Ints, factors: Hashes
) -> tuple[Ints, Ints]:
    matched_texts = np.full(len(groups), -1)
    matched_words = np.zeros(len(groups), np.int64)
    slot_mask = len(index.is_slot_used) - 1
    for row, group in enumerate(groups):
        start = words.offsets[row]
        stop = words.offsets[row + 1]
        lengths = index.contained_lengths
        if stop - start < MIN_CONTAINED_WORDS:
            lengths = np.append(lengths, stop - start)

        best = len(index.groups)
        for length in lengths:
            for first_word in range(start, stop - length + 1):
                run_hash = _hash_in_group(words, factors, first_word, length, group)
                if not index.is_slot_used[run_hash & slot_mask]:
                    continue
                for run in range(np.searchsorted(index.hashes, run_hash), len(index.hashes)):
                    text = index.texts[run]
                    if index.hashes[run] != run_hash or text >= best:
                        break
                    is_in_group = index.groups[text] == group
                    if is_in_group and _is_same_run(index, run, words, first_word, length):
                        best = text
                        matched_texts[row] = text
                        matched_words[row] = first_word
    return matched_texts, matched_words
