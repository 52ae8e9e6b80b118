"""--overlap: drops each row that shares a run of N words with a row of --against.

The rows of --against are never dropped, and those of the input are not compared with each other.
So no row's fate depends on another's, and each split of the input decides its own rows. Every task
holds an index of the runs of --against, which is small beside a corpus.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError, quoted_list
from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.rows.rows import IS_PREVIOUS, Records, Rows
from submod_core.base.tasks.stage import Record, Stage, map_stage, numbered_names, single_task_stage
from submod_core.data.inputs.row_text import row_texts
from submod_core.data.inputs.words import words_of
from submod_core.data.neighbours.run_index import (
    MIN_CONTAINED_WORDS,
    RunIndex,
    first_matches,
    index_runs,
)
from submod_core.data.request.options import required

from .context import DedupContext, SplitTable, small_blocks
from .representatives import NO_REPRESENTATIVE, REPRESENTATIVE, Decision

RUN = "run"  # the column of the verdicts and of duplicates/ that has the shared words
_MAX_AGAINST_WORDS = 2**24  # their index takes about 80 bytes for each


@dataclass(eq=False)
class OverlapSearch:
    """The stages of the search, and access to its results once they have run."""

    context: DedupContext
    _index: RunIndex | None = None
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def stages(self) -> list[Stage]:
        """Return the stages that decide all rows. The survey must be done."""
        work = self.context.work
        return [
            single_task_stage("Read --against", work, "against-texts", self._read_against),
            map_stage("Search for its runs", work, self._records, self._search_split),
        ]

    def decision(self) -> Decision:
        """Return the outcome, in the form that the rounds give for a threshold."""
        dropped = sum(self.context.work.get_all(self._records, "dropped"))
        return Decision(0.0, (0.0,), [], [dropped], has_inexact_clusters=False)

    def verdicts(self, split: int) -> Rows:
        """Return what `Representatives.verdicts` does, with the further column `RUN`.

        The "closeness" of a dropped row is the number of words in its run.
        """
        verdicts: Rows = self.context.work.get(self._records[split], "verdicts")
        return verdicts

    def kept_from_warm_start(self) -> int:
        """Return how many rows of --start-from are kept."""
        return sum(self.context.work.get_all(self._records, "stayed"))

    def notes(self) -> Iterator[str]:
        """Yield the notes on the texts of --against that are joined, or shorter than a run."""
        size = self._run_words
        against = self.context.against  # None for an empty collection in Beam
        columns = against.encoder.request.text_sources if against else ()
        if len(columns) > 1:
            yield (
                f"The columns {quoted_list(list(columns))} of --against are joined into one text, "
                f"so a row that quotes only a cell of fewer than {size} words is kept. To drop "
                "it too, run once for each column."
            )

        counts = self.context.work.get("against-texts", "word_counts")
        too_short = min(size, MIN_CONTAINED_WORDS)
        whole_count = np.count_nonzero((counts >= too_short) & (counts < size))
        if whole_count:
            yield (
                f"Texts of --against with fewer than {size} words match where they occur whole: "
                f"{whole_count:,} of {len(counts):,}."
            )
        equal_count = np.count_nonzero(counts < too_short)
        if equal_count:
            yield (
                f"Texts of --against with fewer than {too_short} words match only a row that has "
                f"no other words: {equal_count:,} of {len(counts):,}. To find them within rows, "
                "give a smaller --overlap."
            )

    @property
    def _run_words(self) -> int:
        return required(self.context.user_request.overlap)

    @property
    def _records(self) -> list[str]:
        return numbered_names("overlaps", len(self.context.table))

    def _read_against(self) -> Record:
        """Return a record of the usable rows of --against, with their texts and word counts."""
        against = self.context.against
        splits = range(len(against)) if against else ()
        keys = [no_ints()]
        groups = [no_ints()]
        word_counts = [no_ints()]
        texts = []
        total_words = 0
        for split in splits:
            for rows, block_texts in _usable_texts(required(against), split):
                keys.append(rows.keys + self.context.table.rows)
                groups.append(_groups_of(rows))
                texts.append(block_texts)
                word_counts.append(np.diff(words_of(block_texts).offsets))
                total_words += int(word_counts[-1].sum())
                if total_words > _MAX_AGAINST_WORDS:
                    raise InputError(
                        f"With --overlap, --against may have at most {_MAX_AGAINST_WORDS:,} words. "
                        "Give it in parts, each with the output of the last run as the input."
                    )
        return {
            "keys": np.concatenate(keys),
            "groups": np.concatenate(groups),
            "word_counts": np.concatenate(word_counts),
            "texts": pa.table({"text": pa.chunked_array(texts, pa.large_string())}),
        }

    def _shared_index(self) -> RunIndex:
        """Return the index of --against, which the threads of a process build only once."""
        with self._lock:
            if self._index is None:
                work = self.context.work
                words = words_of(work.get("against-texts", "texts")["text"].combine_chunks())
                groups = work.get("against-texts", "groups")
                self._index = index_runs(words, groups, self._run_words)
            return self._index

    def _search_split(self, split: int) -> Record:
        index = self._shared_index()
        against_keys = self.context.work.get("against-texts", "keys")
        no_rows = Rows(no_ints(), {})
        parts = [_verdicts_on(no_rows, pa.array([], pa.large_string()), index, against_keys)]
        stayed = 0
        for rows, texts in _usable_texts(self.context.table, split):
            parts.append(_verdicts_on(rows, texts, index, against_keys))
            is_kept = parts[-1][REPRESENTATIVE] == NO_REPRESENTATIVE
            stayed += int(np.count_nonzero(is_kept & rows.columns.get(IS_PREVIOUS, False)))

        verdicts = Rows.concat(parts)
        dropped = int(np.count_nonzero(verdicts[REPRESENTATIVE] != NO_REPRESENTATIVE))
        return {"verdicts": verdicts, "dropped": dropped, "stayed": stayed}


def _usable_texts(table: SplitTable, split: int) -> Iterator[tuple[Rows, pa.Array]]:
    """Yield the encoded rows of a split and their texts, block by block, without the bad rows."""
    for block in small_blocks(table.blocks(split)):
        rows, _ = table.encoder(block)
        texts = row_texts(table.encoder.request, block)
        yield rows, texts.take(rows.keys - block.first)


def _groups_of(rows: Rows) -> Ints:
    return np.asarray(rows.columns.get("group", np.zeros(len(rows), np.int64)))


def _verdicts_on(rows: Rows, texts: pa.Array, index: RunIndex, against_keys: Ints) -> Rows:
    """Return the verdicts on some rows, given the key of each text in the index."""
    words = words_of(texts)
    matches, first_words = first_matches(index, words, _groups_of(rows))
    representatives = np.full(len(rows), NO_REPRESENTATIVE)
    lengths = np.zeros(len(rows))
    runs = [""] * len(rows)
    for row in np.flatnonzero(matches >= 0):
        length = index.lengths[matches[row]]
        representatives[row] = against_keys[matches[row]]
        lengths[row] = length
        runs[row] = words.spell(first_words[row], length)
    run_column = Records(pa.table({RUN: pa.array(runs, pa.string())}))
    return Rows(rows.keys, {REPRESENTATIVE: representatives, "closeness": lengths, RUN: run_column})
