"""--dry-run on files: reports how they are read and what a run would take, and writes nothing."""

from dataclasses import replace
from typing import NamedTuple

from submod_core.data.inputs.account import account_before_pivot, account_of
from submod_core.data.inputs.columns import check_same_length
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.sites import site_request
from submod_core.data.inputs.tables import Table
from submod_core.data.request.graph_options import check_nodes
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup.options import DedupRequest
from submod_core.run.dedup.sizing import ASSUMED_DUPLICATES_PER_ROW, dedup_task_bytes
from submod_core.run.results.dry_run import describe_largest_task, dry_run_result
from submod_core.run.results.reading import reading_lines
from submod_core.run.results.result import Result
from submod_core.solvers.choice import choose_solver

from ..reading.formats import parse_split, reader_of
from ..reading.manifest import Manifest
from ..reading.plan import Split
from .dedup_tables import inspect_against, inspect_input
from .embedding import pin_model
from .pivoting import read_pivot
from .source import Source

# The rows of larger text inputs are estimated, as counting them would make a dry run slow.
_MAX_COUNTED_BYTES = 2**26
_ASSUMED_COMPRESSION_RATIO = 3  # of gzip or zstd on text, for that estimate
_COUNTING_BLOCK_ROWS = 2**16  # large, as the blocks are only counted

_ALL_PAIRS_IN_ONE_TASK = (
    "One task holds all rows and pairs, so its memory grows with the table, and is not estimated."
)
_INDEX_IN_EACH_TASK = "Each worker holds an index of --against, of about 80 bytes for each word."
_SETS_IN_SHARDS = (
    "A task holds about 64 MB of sets at a time, and needs about 0.5 GB in all. The work files "
    "take about 30 bytes for each shingle or item, and 3 kB for each row."
)


class _RowCount(NamedTuple):
    rows: int
    is_exact: bool  # False if `rows` is extrapolated from the start of the first file


def dry_run(source: Source) -> Result:
    """Return a result that selects no rows, and describes the input and the planned run."""
    source, manifest = pin_model(source, source.manifest(), None)
    if manifest.needs_pivot:
        return _dry_run_on_pivot(source, manifest)

    encoder = manifest.encoder(Request)
    rows, is_exact = _count_rows(manifest)
    if manifest.with_table and is_exact:
        with_table_count = _count_rows(manifest.with_table)
        if with_table_count.is_exact:
            check_same_length(rows, with_table_count.rows)

    reading = source.reading_summary(encoder, source.plan(manifest, ""))
    reading["rows"] = rows if is_exact else None
    notes = list(source.notes)
    if not is_exact:
        notes.append(f"By its first lines, the input has about {rows:,} rows.")

    is_staged = True if source.graph_folder else None  # None lets the sizes decide
    return dry_run_result(choose_solver(encoder, rows, is_staged), rows, reading, notes)


def dedup_dry_run(source: Source[DedupRequest]) -> str:
    """Return the text that describes the input of a deduplication, and the memory of its tasks."""
    source = replace(source, request=source.request.with_options(dry_run=True))
    source, manifest = pin_model(source, inspect_input(source), None)
    rows, is_exact = _count_rows(manifest)
    lines = list(source.notes)
    if not is_exact:
        lines.append(f"By its first lines, the input has about {rows:,} rows.")

    if source.request.pairs:
        lines += [f"The input lists {rows:,} pairs.", _ALL_PAIRS_IN_ONE_TASK]
    else:
        encoder = manifest.encoder(TableRequest)
        reading = source.reading_summary(encoder, source.plan(manifest, ""))
        reading["rows"] = rows if is_exact else None
        lines = [*reading_lines(reading), *lines, _note_on_dedup_memory(source, encoder, rows)]
    return "\n".join([*lines, "A dry run drops nothing."])


def _note_on_dedup_memory(
    source: Source[DedupRequest], encoder: Encoder[TableRequest], rows: int
) -> str:
    """Return a note on the largest task of a deduplication whose input has this many rows."""
    against = inspect_against(source, encoder)
    if source.request.overlap:
        return _INDEX_IN_EACH_TASK
    if source.request.compares_sets:
        return _SETS_IN_SHARDS
    if not encoder.request.on_graph:
        return _ALL_PAIRS_IN_ONE_TASK
    if against:
        rows += _count_rows(against.manifest).rows
    check_nodes(rows)
    note = describe_largest_task(dedup_task_bytes(source.request, encoder, rows))
    return (
        f"{note} This assumes that a row has about {ASSUMED_DUPLICATES_PER_ROW} duplicates or "
        "fewer, apart from large sets of near copies."
    )


def _dry_run_on_pivot(source: Source, manifest: Manifest) -> Result:
    """Plan a run on pairs or a distance matrix, which is read in full and pivoted in memory."""
    pivot, summary = read_pivot(source, manifest)
    request = site_request(source.request, summary, pivot.clients)
    encoder = Encoder(request, Table(pivot.sites, "The table of sites").block_for(request))
    reading = account_before_pivot(account_of(encoder, None), summary) | {"files": summary["files"]}
    rows = len(pivot.sites)
    return dry_run_result(choose_solver(encoder, rows), rows, reading, source.notes + pivot.notes)


def _count_rows(manifest: Manifest) -> _RowCount:
    """Count a table's rows from its metadata or by reading it, or estimate them for large text."""
    if all(split.rows >= 0 for split in manifest.splits):  # a negative count means unknown
        return _RowCount(sum(split.rows for split in manifest.splits), is_exact=True)

    total_bytes = sum(file.size for file in manifest.files)
    first_file = manifest.files[0]
    if total_bytes > _MAX_COUNTED_BYTES and reader_of(first_file).is_text:
        sample_bytes, sample = next(parse_split(first_file, Split(0, 0, first_file.size)))
        if first_file.dialect.is_compressed:
            total_bytes *= _ASSUMED_COMPRESSION_RATIO
        return _RowCount(total_bytes * len(sample) // sample_bytes, is_exact=False)

    rows = sum(len(block) for block in manifest.blocks(_COUNTING_BLOCK_ROWS))
    return _RowCount(rows, is_exact=True)
