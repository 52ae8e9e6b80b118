"""`dedup`, which removes near-duplicates from a table in memory.

The kept rows are the greedy maximal independent set of the graph whose edges join duplicates. The
algorithm is in `run/dedup/`, as stages of tasks that the Beam driver also runs. This module reads
the tables, runs those stages in this process, and builds a `Deduplication` from their output.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from submod_core.base.kernels.threads import single_threaded_blas, usable_cores
from submod_core.base.rows.block import split_block
from submod_core.base.rows.rows import Rows
from submod_core.base.tasks.stage import MemoryStore, Stage, run_stages
from submod_core.data.inputs.tables import Table
from submod_core.data.request.sizing import block_rows
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup import steps
from submod_core.run.dedup.context import DedupContext, SplitTable
from submod_core.run.dedup.options import (
    DedupOptions,
    DedupRequest,
    against_request,
    dedup_options,
    make_dedup_request,
    rows_request,
    with_id_if_any,
)
from submod_core.run.dedup.pairs_table import PairsTable, pairs_table_request, read_pairs
from submod_core.run.dedup.representatives import NO_REPRESENTATIVE
from submod_core.run.dedup.result import (
    Deduplication,
    build_result,
    certificate_of,
    duplicates_table,
    with_pairs_reading,
)
from submod_core.run.results.certificate import Certificate

from .array_options import with_arrays_as_columns
from .tables import get_side_tables, read_ids, read_table, with_default_text
from .warm_start import apply_start_from


@dataclass(frozen=True, eq=False)
class LoadedTables:
    """The input tables of a deduplication, and the context in which its stages run.

    Attributes:
        context: The context that is passed to every task. It has the options, the stores for
            intermediate results, and `table` and `against` in the form that tasks read.
        table: The rows to deduplicate. With the option `pairs`, these are the rows of `reference`
            if it is given, and otherwise the rows that the pairs name.
        against: The table of the option `against`, if it is given.
        pairs: The listed duplicates, if the input is a table of pairs.
        notes: Sentences for the user on how the tables were read.
    """

    context: DedupContext
    table: Table
    against: Table | None
    pairs: PairsTable | None
    notes: list[str]


def dedup(data: Any, **options: Unpack[DedupOptions]) -> Deduplication:
    """Remove near-duplicate rows from a table in memory.

    The rows are visited in priority order, and a row is kept unless it duplicates a row that is
    already kept. So every dropped row has a kept duplicate, and no two kept rows are duplicates.

    On a large table the search for duplicates may be approximate, and may miss some pairs. The
    result's `missed` then estimates how many. Pass `search="exact"` to rule this out.

    Args:
        data: A table of any kind that `select` takes.
        **options: Options of `submod dedup`, with underscores for hyphens. `features` or `text`
            names the columns to compare. Set the threshold with one of `radius` (the largest
            distance between duplicates), `similarity` (their smallest similarity) or `keep` (the
            share of rows to keep). `prefer` names a column whose highest values have priority;
            the default is input order. `against` is a second table: rows of `data` that duplicate
            one of its rows are dropped too. For whole documents, `shingles` compares the runs of
            so many words in `text`, and `overlap` drops the rows that share such a run with
            `against`. docs/reference/deduplication.md describes all options.

    Returns:
        A `Deduplication`. Its `kept` has the positions of the kept rows, `table` has those rows,
        and `duplicates` pairs each dropped row with the row that it duplicates.

    Raises:
        InputError: An option is wrong, or the table cannot be read as the options say.

    Example:
        Row 1 is within the radius of row 0, and is dropped. Row 2 is kept, because its only
        duplicate is the dropped row 1.

        >>> result = dedup([0.0, 0.8, 1.6, 5.0], radius=1)
        >>> result.kept.tolist()
        [0, 2, 3]
        >>> result.duplicates["kept_row"].to_pylist()
        [0]
    """
    named_options = with_arrays_as_columns(data, options, dedup_options())
    request = apply_start_from(make_dedup_request(with_default_text(data, named_options)))
    inputs = read_dedup_inputs(data, request)
    context = inputs.context

    def run_step(_title: str, make_stages: Callable[[DedupContext], list[Stage]]) -> None:
        """Run one step's stages in this process. Only the Beam driver uses the title."""
        # `run_stages` deletes the records that a stage has consumed. With `keep`, several
        # thresholds are tried on the same records, so it gets an empty store to delete from.
        store_to_clean = MemoryStore() if request.keep else context.work
        run_stages(make_stages(context), store_to_clean, context.threads)

    with single_threaded_blas():
        steps.run_survey(run_step)
        decision = steps.decide_kept_rows(context, run_step)
        run_stages(steps.representative_stages(decision, context), context.work, context.threads)

    # A table in memory is a single split, whose number is 0. For each dropped row, the column
    # "keeper" has the key of its representative: the kept row that it duplicates.
    verdicts = steps.verdict_source(context, decision).verdicts(0)
    is_kept = verdicts["keeper"] == NO_REPRESENTATIVE
    kept = verdicts.keys[is_kept]
    dropped = verdicts.take(~is_kept)
    # The keys of the rows of `against` start at the number of rows in the main table.
    dropped_by_against = int(np.sum(dropped["keeper"] >= context.table.rows))

    duplicates = _list_duplicates(inputs, dropped)
    result = build_result(context, decision, dropped_by_against)
    if inputs.pairs:
        result = with_pairs_reading(result, inputs.pairs.reading_summary())
    return replace(
        result,
        notes=result.notes + inputs.notes,
        kept=kept,
        table=inputs.table.take(kept),
        duplicates=duplicates,
        certificate=Certificate(certificate_of(context), get_side_tables(request, dedup_options())),
    )


def _list_duplicates(inputs: LoadedTables, dropped: Rows) -> Any:
    """Return the Arrow table that names each dropped row and its representative."""
    context = inputs.context
    representatives = dropped["keeper"]
    # The keys of the rows of `against` start at the number of rows in the main table.
    is_in_against = representatives >= context.table.rows

    # The ids of the representatives in the main table (False) and in `against` (True).
    representative_ids = {
        False: read_ids(inputs.table, context.table.encoder, representatives[~is_in_against])
    }
    if inputs.against and context.against:
        row_numbers = representatives[is_in_against] - context.table.rows
        representative_ids[True] = read_ids(inputs.against, context.against.encoder, row_numbers)

    dropped_ids = read_ids(inputs.table, context.table.encoder, dropped.keys)
    return duplicates_table(context, dropped, dropped_ids, representative_ids)


def read_dedup_inputs(data: Any, request: DedupRequest) -> LoadedTables:
    """Read the user's table and any side tables, and create the context for a new run."""
    table = Table(data, beside=request.with_)
    table_request = table.with_model(request)
    stores = defaultdict[str, MemoryStore](MemoryStore)

    pairs = None
    if request.pairs:
        # `data` lists pairs of duplicates, so the rows to deduplicate come from another table.
        pairs = read_pairs(request, [table.block_for(pairs_table_request(request))])
        table_request = rows_request(request)
        stores["work"].put("pairs", pairs.to_record())
        if request.reference is None:
            table = Table(pairs.rows)
        else:
            table = Table(request.reference, "The reference table")
    split_table, notes = _read_as_one_split(table, table_request)

    against = None
    split_against = None
    if request.against is not None:
        against = Table(request.against, "The table of --against")
        side_request = against_request(split_table.encoder.request)
        side_request = with_id_if_any(side_request, request.id, [*against.columns, *against.index])
        split_against, against_notes = _read_as_one_split(against, side_request)
        notes = notes + against_notes

    threads = request.workers or usable_cores()
    context = DedupContext(request, split_table, split_against, stores.__getitem__, threads)
    return LoadedTables(context, table, against, pairs, notes)


def _read_as_one_split(table: Table, request: TableRequest) -> tuple[SplitTable, list[str]]:
    """Return a table as a single split for one task to read, and any notes on how it was read."""
    encoder, all_rows, notes = read_table(table, request)
    rows_per_block = block_rows(encoder.request, encoder.width)
    offsets = np.array([0, len(all_rows)])
    return SplitTable(encoder, offsets, lambda _split: split_block(all_rows, rows_per_block)), notes
