"""The survey: the first step of a deduplication, which scans the input and any --against table.

There is one task for each split (a range of rows). It encodes the rows as numeric arrays, *stages*
them (writes them to the work store), and stores their statistics. A last task merges the statistics
into the record "facts", which `DedupContext.facts` reads. The search for duplicates then reads only
the staged rows, so it never parses the input again.
"""

from functools import partial
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.threads import parallel_imap
from submod_core.base.rows.block import Block
from submod_core.base.rows.digests import format_digests
from submod_core.base.rows.rows import IS_PREVIOUS, Rows
from submod_core.base.tasks.stage import Record, Stage, map_stage, numbered_names, single_task_stage
from submod_core.data.graph.sizes import GraphSizes
from submod_core.data.graph.staging import StagedBlock, Staging
from submod_core.data.inputs.account import notes_on_reading
from submod_core.data.inputs.advice.against import against_advice, within_advice
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.graph_options import check_nodes
from submod_core.model.survey.totals import LISTED_BAD_ROWS, Totals

from .context import DedupContext, SplitTable, small_blocks

# The attributes of `Totals` that the record of a split holds, under these names.
_STORED_TOTALS = ("read", "skipped", "faults", "digests", "ranges", "moments", "earlier")


def staging_of(context: DedupContext) -> Staging:
    """Return the object that stores the encoded rows, and samples them for a graph's layout.

    Vectors need a neighbour graph. Listed pairs, distance matrices and sets of items do not.

    Raises:
        InputError: If a graph is needed, and the features are sparse or there are too many rows.
    """
    row_count = context.table.rows + (context.against.rows if context.against else 0)
    if context.user_request.compares_sets:
        check_nodes(row_count)
    if not context.request.on_graph:
        return Staging(context.work, sample_share=None, is_for_graph=False)
    if context.table.encoder.sparse:
        raise InputError("dedup takes dense --features. Give sets as --items.")
    check_nodes(row_count)
    sizes = GraphSizes(row_count, context.table.encoder.width, degree=0, is_exact=False)
    return Staging(context.work, sizes.sample_rows / row_count, carries_columns=True)


def survey_stages(context: DedupContext) -> list[Stage]:
    """Return the two stages after which `context.facts` and the staged rows are available."""
    tables = [table for table in (context.table, context.against) if table]
    splits = [(table, split) for table in tables for split in range(len(table))]
    record_names = numbered_names("surveyed", len(splits))
    staging = staging_of(context)

    def survey(task: int) -> Record:
        table, split = splits[task]
        threads = max(context.threads // len(splits), 1)
        return _survey_split(context, staging, table, split, threads)

    return [
        map_stage("Survey", context.work, record_names, survey),
        single_task_stage(
            "Sum up", context.work, "facts", partial(_merge_splits, context, staging, record_names)
        ),
    ]


def _survey_split(
    context: DedupContext, staging: Staging, table: SplitTable, split: int, threads: int
) -> Record:
    """Stage the usable rows of one split, and return a record of its totals and staged blocks."""
    request = context.user_request

    def survey_block(block: Block) -> tuple[Totals, list[StagedBlock]]:
        rows, faults = table.encoder(block)
        skipped = len(block) - len(rows)
        totals = Totals(read=len(block), skipped=skipped, faults=faults.messages(LISTED_BAD_ROWS))
        if not len(rows):
            return totals, []
        totals.measure(rows, table.encoder.request, table.encoder.dimensions)
        if request.overlap:  # its search reads the texts themselves
            return totals, []
        if request.compares_sets:
            totals.entry_count = len(rows["features"].codes)
        rows = _align_with_against(context, rows, is_against=table is context.against)
        return totals, [staging.add(rows)]

    split_totals = Totals()
    staged_blocks = []
    blocks = small_blocks(table.blocks(split)) if request.compares_sets else table.blocks(split)
    for block_totals, staged in parallel_imap(survey_block, blocks, threads):
        split_totals.merge(block_totals, max_named_rows=0)
        staged_blocks += staged
    stored = {name: getattr(split_totals, name) for name in _STORED_TOTALS}
    return {"found": stored | {"blocks": staged_blocks, "items": split_totals.entry_count}}


def _align_with_against(context: DedupContext, rows: Rows, is_against: bool) -> Rows:
    """Return the rows of either table with the keys and columns that let both be staged together.

    The new column "is_old" is true for the rows of --against. Those rows also get keys after the
    input's, and placeholders for the columns that only the input has. Without --against, the rows
    are returned unchanged.
    """
    if not context.against:
        return rows
    columns: dict[str, Any] = {}
    if is_against:
        rows = Rows(rows.keys + context.table.rows, rows.columns)
        if context.user_request.prefer:
            columns["prefer"] = np.zeros(len(rows))
        if context.request.has_warm_start:
            columns[IS_PREVIOUS] = np.zeros(len(rows), bool)
    columns["is_old"] = np.full(len(rows), is_against)
    return rows.with_columns(columns)


def _merge_splits(context: DedupContext, staging: Staging, record_names: list[str]) -> Record:
    """Merge the records of all splits, commit the staged rows, and return the record "facts".

    Its field "items" is the total size of the sets of both tables.
    """
    input_totals = Totals()
    against_totals = Totals()
    staged_blocks: list[Any] = []
    item_count = 0
    for task, stored in enumerate(context.work.get_all(record_names, "found")):
        # The splits of the input come before those of --against.
        table_totals = input_totals if task < len(context.table) else against_totals
        table_totals.merge(_restore_totals(stored), max_named_rows=0)
        staged_blocks += map(tuple, stored["blocks"])
        item_count += stored.get("items", 0)  # release 0.3 did not count them

    if input_totals.read == input_totals.skipped:
        message = "The input has no rows to deduplicate."
        if input_totals.faults:
            message += f" All {input_totals.read:,} are bad, such as {_first_fault(input_totals)}."
        raise InputError(message)
    staging.commit(staged_blocks)
    return {"facts": _make_facts(context, input_totals, against_totals), "items": item_count}


def _restore_totals(stored: Record) -> Totals:
    """Return the `Totals` of a split from its record."""
    totals = Totals()
    for name in _STORED_TOTALS:
        setattr(totals, name, stored[name])
    # A store on files returns each tuple as a list.
    totals.faults = [(key, fault) for key, fault in totals.faults]
    return totals


def _make_facts(context: DedupContext, input_totals: Totals, against_totals: Totals) -> Facts:
    """Return the statistics of the input.

    The features' ranges and the digests cover the --against table too. A deduplication has no
    reference rows, so `reference_population` holds the number of usable rows of --against.
    """
    known_ranges = [
        totals.ranges for totals in (input_totals, against_totals) if totals.ranges is not None
    ]
    # The ranges of a table have shape (2, features). Without vectors there may be none.
    ranges = np.concatenate(known_ranges or [np.empty((1, 0))])
    against_digests = {f"against {name}": digest for name, digest in against_totals.digests.items()}

    notes = list(notes_on_reading(context.table.encoder))
    input_request = context.table.encoder.request
    against_request = context.against.encoder.request if context.against else None
    notes += within_advice(input_request, against_request)
    if against_request:
        notes += against_advice(input_request, against_request)
    if input_totals.skipped:
        notes.append(_note_on_skipped(input_totals, "which neither table of the result has"))
    if against_totals.skipped:
        notes.append(_note_on_skipped(against_totals, "of --against"))

    return Facts(
        rows=input_totals.read,
        skipped=input_totals.skipped,
        skipped_rows=[fault for _, fault in input_totals.faults],
        low=ranges.min(axis=0),
        high=ranges.max(axis=0),
        mean=input_totals.moments.means() if input_totals.moments else np.empty(0),
        deviation=input_totals.moments.deviations() if input_totals.moments else np.empty(0),
        reference_population=against_totals.read - against_totals.skipped,
        digests=format_digests(input_totals.digests | against_digests),
        notes=notes,
        previous_rows=input_totals.earlier,
    )


def _note_on_skipped(totals: Totals, qualifier: str) -> str:
    """Return a sentence on a table's bad rows, in which `qualifier` follows the word "rows"."""
    rows = "rows" if totals.skipped > 1 else "row"
    return f"Skipped {totals.skipped:,} bad {rows} {qualifier}, such as {_first_fault(totals)}."


def _first_fault(totals: Totals) -> str:
    """Return the description of the first bad row."""
    _, fault = totals.faults[0]
    return fault
