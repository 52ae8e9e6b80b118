"""The Beam job that embeds the texts of one table. `embedding.py` runs it for each table.

It has three stages:

1. A task for each split reads and checks its texts, so that a bad one is reported before any time
   is spent on the model.
2. The embedding tasks run the model, and save the vectors of each block as soon as it is done.
3. One task writes the index of the saved vectors.

A split can be a Parquet row group of a million texts, which would keep one core busy for hours. On
a cluster, where a task has one core, a long split is therefore divided among several embedding
tasks. Reading cannot start in the middle of a split, so the first stage copies each of those tasks'
texts to a work record. A local run needs no copy, as one task uses all cores.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import chain, groupby
from typing import Any, NamedTuple

import apache_beam as beam
import pyarrow as pa

from submod_core.base.rows.block import Block
from submod_core.base.tasks.stage import Record, Stage, map_stage, single_task_stage
from submod_core.data.inputs.row_text import row_texts
from submod_core.data.inputs.text import BlockEmbedder, check_texts
from submod_core.data.request.table_request import TableRequest
from submod_core.data.text.embedding import TEXTS_AT_ONCE, embedder_of, hashes_of
from submod_core.data.text.tokenizer import count_unreadable

from .. import progress
from ..checkpoints import saved_vectors
from ..checkpoints.file_store import FileStore
from ..checkpoints.folder import Folder
from ..checkpoints.saved_vectors import ReusableVectors, SavedVectors
from ..reading.blocks import read_column, smallest_splits
from ..reading.finding import check_unchanged
from ..reading.plan import Plan, Split
from ..runners.runner import Runner
from ..transforms.stages import clear_stage_cache, run_known_stages

# `Runner` chooses the number of workers from the number of tasks. Embedding a block can take
# minutes, so it counts as this many tasks, which asks for one worker for every four blocks.
_TASKS_PER_BLOCK = 2


class _RowRange(NamedTuple):
    """The rows of one embedding task, which embeds the blocks that start in this range.

    Attributes:
        split: The split that has the rows.
        start: The key of the first row.
        rows: The number of rows.
    """

    split: Split
    start: int
    rows: int

    @property
    def name(self) -> str:
        """The suffix of the names of this range's work records."""
        return f"{self.start}-{self.start + self.rows}"

    @property
    def is_whole_split(self) -> bool:
        """Whether the task reads the split itself, and not a copy of its texts."""
        return self.rows == self.split.rows


@dataclass(frozen=True)
class EmbeddingJob:
    """Embeds the texts of one table. It is pickled into its own pipeline.

    Attributes:
        folder: The output folder.
        plan_name: The work file with the plan of the table that has the text columns.
        request: Names the text columns, and says what to do with bad rows.
        embed: The model, and whether vectors or only token counts are needed.
        reusable: The saved vectors in which a text is looked up before it is embedded.
        threads: How many threads run the model.
        divides_splits: Whether to make a task of each block's worth of rows, and not of each split.
    """

    folder: Folder
    plan_name: str
    request: TableRequest
    embed: BlockEmbedder
    reusable: list[SavedVectors]
    threads: int
    divides_splits: bool

    @property
    def _record_name(self) -> str:
        """The name of the job's final work record, and the prefix of its tasks' records."""
        return f"embedded-{self.plan_name.replace('/', '-')}"

    @property
    def _store(self) -> FileStore:
        return self.folder.work_store("text")

    def _copy_name(self, row_range: _RowRange) -> str:
        """Return the name of the work record with the texts of a part of a split."""
        return f"{self._record_name}-copy-{row_range.name}"

    def run(self, runner: Runner) -> dict[str, Any]:
        """Run the job unless an earlier call has, and return the table's entry for model.json."""
        _, embedding_stage, indexing_stage = self.stages()
        if indexing_stage.missing():
            ranges = self._all_ranges(self.folder.load(self.plan_name))
            texts = sum(ranges[index].rows for index in embedding_stage.missing())
            title = "Embedding" if self.embed.with_vectors else "Counting tokens"
            if self.reusable:
                title += ", or reusing saved results"
            progress.begin(title, texts, "texts")

            # A worker runs one task at a time, as the model uses all threads. The empty title hides
            # the progress by task, as the tasks report their progress by text.
            transform = replace(run_known_stages(self.stages, 1), title="")

            def build(pipeline: beam.Pipeline) -> None:
                _ = pipeline | beam.Impulse() | "Embed" >> transform

            runner.run("embed", build, _TASKS_PER_BLOCK * math.ceil(texts / TEXTS_AT_ONCE))
            clear_stage_cache()
            self._store.clear(f"{self._record_name}-copy-")
        return dict(self._store.get(self._record_name, "table"))

    def stages(self) -> list[Stage]:
        """Return the three stages that the module's docstring describes."""
        plan: Plan = self.folder.load(self.plan_name)
        store = self._store
        splits = _nonempty_splits(plan)
        ranges = self._all_ranges(plan)
        load_reusable = cache(partial(ReusableVectors, self.reusable))

        # A run may resume on another runner, which needs the copies that a local one has not made.
        action = "copied" if self.divides_splits else "checked"
        read_records = [f"{self._record_name}-{action}-{split.first}" for split in splits]
        embedded_records = [f"{self._record_name}-rows-{row_range.name}" for row_range in ranges]

        def read_split(index: int) -> Record:
            self._check_and_copy(plan, splits[index])
            return {}

        def embed_range(index: int) -> Record:
            blocks = self._texts_by_block(plan, ranges[index])
            return {"entries": [self._embed_block(texts, load_reusable) for texts in blocks]}

        def write_index() -> Record:
            check_unchanged(plan.files)
            entries = list(chain.from_iterable(store.get_all(embedded_records, "entries")))
            return {"table": saved_vectors.write_index(self.folder.path, entries)}

        return [
            map_stage("Read the texts", store, read_records, read_split),
            map_stage("Embed the texts", store, embedded_records, embed_range),
            single_task_stage("List the vectors", store, self._record_name, write_index),
        ]

    def _all_ranges(self, plan: Plan) -> list[_RowRange]:
        """Return the rows of each embedding task, in the order of the table."""
        return list(chain.from_iterable(map(self._ranges_of, _nonempty_splits(plan))))

    def _ranges_of(self, split: Split) -> list[_RowRange]:
        """Return the rows of each embedding task of one split."""
        size = TEXTS_AT_ONCE if self.divides_splits else split.rows
        return [
            _RowRange(split, split.first + offset, min(size, split.rows - offset))
            for offset in range(0, split.rows, size)
        ]

    def _read_blocks(self, plan: Plan, split: Split) -> Iterator[Block]:
        """Yield a split's text columns in the blocks by which its vectors are saved."""
        return read_column(plan, split, self.request.text_sources, TEXTS_AT_ONCE)

    def _check_and_copy(self, plan: Plan, split: Split) -> None:
        """Check a split's texts, and copy them to a work record for each task if it has several."""
        ranges = self._ranges_of(split)
        blocks = self._read_blocks(plan, split)
        if len(ranges) == 1:
            for block in blocks:
                check_texts(self.request, block)
            return

        def range_of(block: Block) -> _RowRange:
            return ranges[(block.first - split.first) // TEXTS_AT_ONCE]

        for row_range, blocks_in_range in groupby(blocks, range_of):
            tables = []
            for block in blocks_in_range:
                check_texts(self.request, block)
                tables.append(pa.table({"text": row_texts(self.request, block)}))
            self._store.put(self._copy_name(row_range), {"blocks": tables})

        # The last block may start before the last range, which then has none. If it has one, its
        # record exists, and this write does nothing.
        self._store.put(self._copy_name(ranges[-1]), {"blocks": []})

    def _texts_by_block(self, plan: Plan, row_range: _RowRange) -> Iterator[list[str]]:
        """Yield the texts of each block of an embedding task."""
        if row_range.is_whole_split:
            for block in self._read_blocks(plan, row_range.split):
                yield row_texts(self.request, block).to_pylist()
        else:
            for table in self._store.get(self._copy_name(row_range), "blocks"):
                yield table["text"].to_pylist()

    def _embed_block(
        self, texts: list[str], load_reusable: Callable[[], ReusableVectors]
    ) -> dict[str, Any]:
        """Save a block's vectors as a record, unless it exists, and return its index entry."""
        hashes = hashes_of(texts)
        name = saved_vectors.record_name(self.embed, hashes)

        rows = saved_vectors.load_own_record(self.folder.path, name)
        if rows is None:
            embedder = embedder_of(self.embed.model, self.embed.with_vectors)
            known = load_reusable().records_likely_to_hold(hashes)
            rows = embedder(texts, self.threads, known, progress.advance)
            saved_vectors.vector_store_in(self.folder.path).put(name, {"rows": rows})
        else:
            progress.advance(len(texts))

        unreadable = 0
        if self.embed.with_vectors:
            unreadable = count_unreadable(self.embed.model, pa.array(texts, pa.large_string()))
        return saved_vectors.index_entry(name, rows, unreadable)


def _nonempty_splits(plan: Plan) -> list[Split]:
    return [split for split in smallest_splits(plan) if split.rows]
