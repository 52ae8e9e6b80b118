"""The steps of `Dedup` that decide which rows are kept, by running the core's stages on Beam.

The core's `run/dedup/steps.py` hands over one list of stages after another, and how many there are
depends on the data. The driver runs each list as a job. A user's pipeline is fixed before any row
is read, so it has parallel steps for the lists that a run usually has. One worker then runs
whatever is left. A run that needs more rounds is therefore slower, but its answer is complete.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList, AsSingleton

from submod_core.base.rows.block import Block
from submod_core.base.tasks.stage import MemoryStore, Stage, Work, run_stages
from submod_core.data.inputs.columns import needed_columns
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup import steps
from submod_core.run.dedup.context import DedupContext, SplitTable
from submod_core.run.dedup.options import DedupRequest
from submod_core.run.dedup.representatives import Decision

from ..checkpoints.file_store import FileStore
from .numbering import CollectionSummary
from .preparing import PreparedRows
from .stages import RunWork, numbered_slots

_PARALLEL_ROUNDS = 3  # most runs need one
# The usual numbers of stages. If a step has more, one worker runs the rest.
_SURVEY_SLOTS = 3
_GRAPH_SLOTS = 10  # including round 0, except for sets
_OVERLAP_SLOTS = 2
_ROUND_SLOTS = 3
_REPRESENTATIVE_SLOTS = 8

_MakeStages = Callable[[DedupContext], list[Stage]]


@dataclass(frozen=True, eq=False)
class StoredCollection:
    """A collection whose blocks are in a store, from which any task can read them.

    Each batch of the collection is one split, and has one or more blocks.
    """

    store: FileStore
    encoder: Encoder[TableRequest]
    source: str

    def write_block(self, block: Block) -> None:
        """Store those of a block's columns that the encoder reads."""
        request = self.encoder.request
        names = needed_columns(request, block.table.schema)
        names += request.found.text_columns or ()
        self.store.put(f"block-{block.first}", {"table": block.table.select(names)})

    def split_table(self) -> SplitTable:
        """Return the table as the core's stages read it. All its blocks must have been stored."""
        offsets = self.store.get("offsets", "offsets")

        def read_split(index: int) -> Iterator[Block]:
            first = int(offsets[index])
            while first < offsets[index + 1]:
                table = self.store.get(f"block-{first}", "table")
                yield Block(table, first, self.source, first)
                first += table.num_rows

        return SplitTable(self.encoder, offsets, read_split)


@dataclass(frozen=True, eq=False)
class DedupRun:
    """A deduplication inside a user's pipeline. It is sent with every task, so it holds no rows.

    Attributes:
        request: The request as the user made it.
        folder: The folder of this run's work files.
        table: The rows to deduplicate.
        against: The rows of the option `against`, if there are any.
    """

    request: DedupRequest
    folder: str
    table: StoredCollection
    against: StoredCollection | None

    def context(self) -> DedupContext:
        """Return the tables and the stores as the core's stages take them."""
        against = self.against.split_table() if self.against else None
        store_of = partial(_store_in, self.folder)
        threads = self.request.workers or 1
        return DedupContext(self.request, self.table.split_table(), against, store_of, threads)


@dataclass(eq=False)
class FindDuplicates(beam.PTransform):
    """Takes one `DedupRun`, and returns it in a pair with its `Decision` once all stages have run.

    `request` is the user's, which decides the steps of the pipeline.
    """

    request: DedupRequest

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, run: beam.PCollection) -> beam.PCollection:
        threads = self.request.workers or 1
        for title, count in self._slot_counts().items():
            step = RunWork(partial(_work_titled, title), numbered_slots(count), threads)
            run = run | title.capitalize() >> step

        decided = run | "Finish the rounds" >> RunWork(_remaining_work, [], threads)
        slots = numbered_slots(_REPRESENTATIVE_SLOTS)
        return decided | "Representatives" >> RunWork(_representative_work, slots, threads)

    def _slot_counts(self) -> dict[str, int]:
        """Return the usual number of stages, by the title under which the core hands them over."""
        if self.request.overlap:
            return {"survey": _SURVEY_SLOTS, "overlap": _OVERLAP_SLOTS}
        slot_counts = {"survey": _SURVEY_SLOTS, "graph": _GRAPH_SLOTS}
        first_round = 0 if self.request.compares_sets else 1
        for number in range(first_round, _PARALLEL_ROUNDS + 1):
            slot_counts[f"round {number}"] = _ROUND_SLOTS
        return slot_counts


def add_storing_steps(
    request: DedupRequest, folder: str, table: PreparedRows, against: PreparedRows | None
) -> beam.PCollection:
    """Add the steps that store the rows in a subfolder of `folder`, and return the one `DedupRun`.

    The result is empty if `table` has no usable row.
    """
    run_folder = table.summary | "Folder" >> beam.Map(
        lambda summary: f"{folder}/dedup-{summary.run_id}"
    )
    stored = _store(table, "input", run_folder)
    stored_against = AsList(_store(against, "against", run_folder)) if against else []
    return stored | "Start" >> beam.Map(_start, stored_against, request, AsSingleton(run_folder))


def _store(rows: PreparedRows, name: str, run_folder: beam.PCollection) -> beam.PCollection:
    """Add the steps that store a collection, and return its `StoredCollection` once it is whole."""
    target = rows.encoder | f"Locate {name}" >> beam.Map(
        _open_store, AsSingleton(rows.summary), AsSingleton(run_folder), name, rows.source
    )
    written = (
        rows.blocks
        | f"Store {name}" >> beam.Map(lambda block, to: to.write_block(block), AsSingleton(target))
        | f"Count {name}" >> beam.combiners.Count.Globally()
    )
    # The side input holds the element back until all blocks are written.
    return target | f"Stored {name}" >> beam.Map(lambda whole, _: whole, AsSingleton(written))


def _open_store(
    encoder: Encoder[Any], summary: CollectionSummary, folder: str, name: str, source: str
) -> StoredCollection:
    """Store where a collection's batches begin, and return the object that stores the blocks."""
    store = _store_in(folder, name)
    store.put("offsets", {"offsets": summary.offsets})
    return StoredCollection(store, encoder, source)


def _store_in(folder: str, name: str) -> FileStore:
    return FileStore(f"{folder}/{name}-")


def _start(
    table: StoredCollection, against: list[StoredCollection], request: DedupRequest, folder: str
) -> DedupRun:
    return DedupRun(request, folder, table, next(iter(against), None))


class _StagesReached(Exception):
    """Interrupts the core's steps when they hand over the list of stages that is wanted."""

    def __init__(self, stages: list[Stage]) -> None:
        super().__init__()
        self.stages = stages


def _follow_steps(context: DedupContext, stop_at: str | None = None) -> Decision:
    """Go through the core's steps, run any unfinished stages here, and return the decision.

    Raises:
        _StagesReached: If the steps hand over stages whose title is `stop_at`.
    """

    def run_here(title: str, make_stages: _MakeStages) -> None:
        stages = make_stages(context)
        if title == stop_at:
            raise _StagesReached(stages)
        if stages and stages[-1].missing():
            # The empty store keeps `run_stages` from deleting records, which a retry might need.
            run_stages(stages, MemoryStore(), context.threads)

    steps.run_survey(run_here)
    return steps.decide_kept_rows(context, run_here)


def _work_titled(title: str, run: DedupRun) -> Work:
    """Return the core's stages with this title, or none if all rows are decided before them."""
    try:
        _follow_steps(run.context(), stop_at=title)
    except _StagesReached as reached:
        return reached.stages, lambda: run
    return [], lambda: run


def _remaining_work(run: DedupRun) -> Work:
    """Return work whose outcome is the run and its decision, after any rounds that are left."""
    return [], lambda: (run, _follow_steps(run.context()))


def _representative_work(decided: Any) -> Work:
    """Return the stages that find the representatives. Their outcome is the input, `decided`."""
    run, decision = decided
    return steps.representative_stages(decision, run.context()), lambda: decided
