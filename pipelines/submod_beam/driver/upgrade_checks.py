"""Checks that an earlier release read the same table from the input files as this one does.

A release may correct how some input is read. To reuse what an earlier one has computed from such an
input would give a false proof. The survey has stored a digest (checksum) of each encoded column, so
one more scan detects a difference of any kind. The drivers make that scan once for each run of an
earlier release, and refuse to resume if anything differs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.digests import add_digests, column_digests, format_digests
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.tasks.stage import Record, Stage, map_stage, numbered_names
from submod_core.data.graph.graph import NeighbourGraph
from submod_core.data.inputs.corrections import known_misreading
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.table_request import TableRequest
from submod_core.model.survey.reference import reference_blocks
from submod_core.model.survey.targets import read_item_table
from submod_core.run.dedup.context import small_blocks

from ..checkpoints.earlier_work import misread_error, stored_facts
from ..checkpoints.file_store import FileStore
from ..reading.blocks import read_blocks
from ..reading.plan import Plan
from .jobs import SideTableReader
from .run import Run, RunJob, load_plan


@dataclass(frozen=True)
class _CheckedTable:
    """The input or the table of --against, in a form that can be pickled into a job.

    Attributes:
        run: The run that reads the table.
        encoder: The table's encoder.
        is_against: Whether it is the table of --against.
    """

    run: Run[TableRequest]
    encoder: Encoder[TableRequest]
    is_against: bool = False

    @property
    def plan(self) -> Plan:
        """The plan for reading the table, which must have been parsed."""
        if self.is_against:
            return load_plan(f"{self.run.folder.work}/against", self.run.call_id)
        return self.run.plan()

    def rows(self, split: int) -> Iterator[Rows]:
        """Yield the usable rows of a split, encoded, in blocks that are not empty."""
        plan = self.plan
        for block in small_blocks(read_blocks(plan, plan.splits[split], self.encoder, 1)):
            rows, _ = self.encoder(block)
            if len(rows):
                yield rows


def check_selection_input(run: Run, run_job: RunJob) -> None:
    """Raise an `InputError` unless a selection's stored survey is of the tables as read today."""
    _refuse_known_misreading(run)
    facts = stored_facts(run.folder)
    if facts.digests:
        records = _scan(_CheckedTable(run, run.encoder), _digest_split, run_job)
        _compare_digests(run, facts.digests, _total_digests(records))
    else:
        # Release 0.1 stored no digests, so only the rows in its last checkpoint can be compared.
        records = _scan(_CheckedTable(run, run.encoder), _digest_stored_rows_in_split, run_job)
        stored = format_digests(column_digests(_stored_rows(run)))
        current = _total_digests(records)
        _compare_digests(run, stored, {name: current[name] for name in current.keys() & stored})

    # The digests cover only the input, but the survey holds the content of the side tables.
    if not _has_same_reference(run, facts):
        raise misread_error(run.folder, "it read other rows from --reference")
    if not _has_same_item_numbers(run, facts):
        raise misread_error(run.folder, "it read other weights or targets for the items")


def check_dedup_input(
    run: Run[TableRequest], against: Encoder[TableRequest] | None, run_job: RunJob
) -> None:
    """Raise an `InputError` unless a deduplication's survey is of the tables as read today.

    `against` is the encoder of the table of --against, if there is one.
    """
    _refuse_known_misreading(run)
    records = _scan(_CheckedTable(run, run.encoder), _digest_split, run_job)
    digests = _total_digests(records)
    if against:
        against_records = _scan(
            _CheckedTable(run, against, is_against=True), _digest_split, run_job
        )
        for name, digest in _total_digests(against_records).items():
            digests[f"against {name}"] = digest
        records += against_records
    _compare_digests(run, stored_facts(run.folder).digests, digests)

    # These texts are encoded as they were in release 0.3, but are no longer all duplicates.
    wordless_texts = {code for record in records for code in record["wordless_texts"]}
    if len(wordless_texts) > 1:
        raise misread_error(run.folder, "it took all texts without words for duplicates")


def has_same_features(graph: NeighbourGraph, run: Run, run_job: RunJob) -> bool:
    """Return whether a finished graph holds the features that this run's survey has read."""
    # The records are named after the graph, as it may be replaced between two calls.
    names = numbered_names(f"graph-{graph.facts().token}", len(graph.shards))
    records = _run_tasks(run, names, partial(_digest_shard, run), run_job)
    facts: Facts = run.folder.load("facts")
    return _total_digests(records)["features"] == facts.digests["features"]


def _refuse_known_misreading(run: Run[TableRequest]) -> None:
    """Raise an `InputError` that names the cause, if the first rows already show one."""
    misreading = known_misreading(run.encoder.request)
    if misreading:
        raise misread_error(run.folder, f"it {misreading}")


def _compare_digests(
    run: Run[TableRequest], stored: dict[str, str], current: dict[str, str]
) -> None:
    """Raise an `InputError` that names the first column whose digest is not the stored one."""
    for name in sorted(current):
        if stored.get(name) != current[name]:
            column = name.removeprefix("group:").partition(":")[0].replace("_", " ")
            raise misread_error(run.folder, f"it read other values or rows for {column!r}")


# The jobs


def _scan(
    table: _CheckedTable, summarize_split: Callable[[_CheckedTable, int], Record], run_job: RunJob
) -> list[Record]:
    """Run a job that summarizes each split of a table, and return the summaries."""
    names = numbered_names("against" if table.is_against else "input", len(table.plan.splits))
    return _run_tasks(table.run, names, partial(summarize_split, table), run_job)


def _run_tasks(
    run: Run[TableRequest], names: list[str], task: Callable[[int], Record], run_job: RunJob
) -> list[Record]:
    """Run one task for each record name as a job, and return what the tasks have returned."""
    store = run.folder.work_store("upgrade")
    stages = partial(_stages, store, names, task)
    run_job("upgrade check", run.stages_job("Check", stages), len(names))
    return list(store.get_all(names, "summary"))


def _stages(store: FileStore, names: list[str], task: Callable[[int], Record]) -> list[Stage]:
    title = "Check the work of an earlier release"
    return [map_stage(title, store, names, lambda number: {"summary": task(number)})]


def _total_digests(records: list[Record]) -> dict[str, str]:
    """Return the digests of all the records' rows together, in the form that a survey stores."""
    digests: dict[str, int] = {}
    for record in records:
        digests = add_digests(digests, record["digests"])
    return format_digests(digests)


def _digest_split(table: _CheckedTable, split: int) -> Record:
    """Return the digests of a split, and the codes of up to two of its texts without words."""
    digests: dict[str, int] = {}
    wordless_texts: list[int] = []
    for rows in table.rows(split):
        digests = add_digests(digests, column_digests(rows))
        sets = rows.columns.get("features")
        if isinstance(sets, Ragged) and "text" in rows.columns:
            codes = rows["text"][sets.lengths == 0].tolist()
            wordless_texts = sorted({*wordless_texts, *codes})[:2]
    return {"digests": digests, "wordless_texts": wordless_texts}


def _digest_stored_rows_in_split(table: _CheckedTable, split: int) -> Record:
    """Return the digests of those rows of a split that are in the last checkpoint."""
    keys = _stored_rows(table.run).keys
    digests: dict[str, int] = {}
    for rows in table.rows(split):
        digests = add_digests(digests, _digests_of_keys(rows, keys))
    return {"digests": digests}


def _digest_shard(run: Run, shard: int) -> Record:
    """Return the digest of the features in one shard of the graph."""
    graph = run.workplace.graph(run.folder.load("facts"))
    features = graph.features(shard).astype(np.float64)
    return {"digests": column_digests(Rows(graph.keys(shard), {"features": features}))}


def _digests_of_keys(rows: Rows, keys: Ints) -> dict[str, int]:
    """Return the digests of those rows that have one of these keys."""
    return column_digests(rows.take(np.isin(rows.keys, keys)))


def _stored_rows(run: Run[TableRequest]) -> Rows:
    """Return the selected rows and the candidate rows in the last checkpoint."""
    state = run.folder.load_state(run.folder.last_pass()).as_record()
    return Rows.union([state.incumbent, state.pool])


# The side tables


def _has_same_reference(run: Run, facts: Facts) -> bool:
    """Return whether --reference has the rows that the survey has stored, if it has stored any."""
    request = run.encoder.request
    if request.reference is None or not len(facts.reference):
        return True
    keys = facts.reference_keys
    if keys is None:
        if len(facts.reference) < facts.reference_population:
            return True  # release 0.1 did not store which rows it had sampled
        keys = np.arange(len(facts.reference))

    row_count = 0
    digests: dict[str, int] = {}
    for rows, _ in reference_blocks(request, SideTableReader(run), notes=[]):
        row_count += len(rows)
        digests = add_digests(digests, _digests_of_keys(rows.only("features"), keys))
    stored = column_digests(Rows(keys, {"features": facts.reference}))
    is_same_size = row_count == facts.reference_population
    return is_same_size and format_digests(digests) == format_digests(stored)


def _has_same_item_numbers(run: Run, facts: Facts) -> bool:
    """Return whether --item-weights and --item-targets give what the survey has stored."""
    request = run.encoder.request
    tables = (
        ("weight", request.item_weights, facts.item_weights),
        ("target", request.item_targets, facts.item_targets),
    )
    for quantity, path, stored in tables:
        if path is None or stored is None:
            continue
        table = read_item_table(SideTableReader(run), quantity, notes=[])
        # The listed items come first. Any others have a share of their supply as their target.
        codes, numbers = (array[: len(table.codes)] for array in stored)
        # For `covering`, the survey stores the positions of clients in place of the codes.
        if request.items and not np.array_equal(codes, table.codes):
            return False
        if not table.are_shares and not np.array_equal(numbers, table.numbers):
            return False
    return True
