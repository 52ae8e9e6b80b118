"""`submod verify` for a deduplication: hands its input and its output shards to the checker."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from submod_core.base.rows.block import Block, split_block
from submod_core.data.inputs.corrections import known_misreading
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.tables import Table
from submod_core.data.request.sizing import block_rows
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup.options import DedupRequest, rows_request
from submod_core.run.dedup.pairs_table import PairsTable
from submod_core.run.dedup.result import Deduplication
from submod_core.verification.checker.arrays import ChunkRunner
from submod_core.verification.claims import Verification
from submod_core.verification.dedup_claims import (
    DedupInputs,
    DedupOutputs,
    EncodedSource,
    check_deduplication,
)
from submod_core.verification.earlier_releases import explaining_earlier_release
from submod_core.verification.written_tables import WrittenTable

from .. import progress
from ..checkpoints.earlier_work import has_survey_of_earlier_release
from ..output.written_tables import check_output_shards, read_parquet_batches
from ..reading.inspection import inspect
from ..reading.manifest import DEFAULT_BLOCK_ROWS, Manifest
from .dedup_tables import inspect_against, inspect_input, read_input_pairs
from .pivoting import PAIR_BLOCK_ROWS
from .source import Source

_ReadBlocks = Callable[[], Iterable[Block]]


def verify_deduplication(
    folder: str,
    stored_result: dict[str, Any],
    certificate: dict[str, Any],
    source: Source[DedupRequest],
    table_paths: dict[str, Any],
    is_moved: bool,
    chunk_runner: ChunkRunner,
) -> Verification:
    """Check the claims of a deduplication against its tables.

    Args:
        folder: The output folder.
        stored_result: The content of result.json.
        certificate: The content of certificate.json, whose schema has been validated.
        source: The run's options and files, as the certificate states them.
        table_paths: The paths of the tables and the options for reading them, for the report.
        is_moved: Whether the user has given a new path for any table.
        chunk_runner: Allocates the checker's arrays and runs its loops.
    """
    result = Deduplication.from_dict(stored_result)
    kept, duplicates = check_output_shards(folder, certificate["output"], "kept", "duplicates")

    progress.begin("Checking")
    manifest = inspect_input(source)
    pairs = read_input_pairs(source, manifest) if source.request.pairs else None
    encoder, read_rows, read_whole_rows = _open_rows(source, manifest, pairs)

    against = inspect_against(source, encoder)
    against_reader = _block_reader(against.manifest, against.encoder) if against else None
    tables = DedupInputs(source.request, (encoder, read_rows), against_reader, pairs, table_paths)

    kept_rows = WrittenTable(
        "kept/", partial(read_parquet_batches, folder, kept), read_whole_rows, is_moved
    )
    written = DedupOutputs(partial(read_parquet_batches, folder, duplicates), kept_rows)
    check = partial(check_deduplication, result, certificate, tables, written, chunk_runner)
    # Nothing in a deduplication's result shows which release has written it.
    if not has_survey_of_earlier_release(folder):
        return check()
    with explaining_earlier_release(known_misreading(encoder.request)):
        return check()


def _open_rows(
    source: Source[DedupRequest], manifest: Manifest, pairs: PairsTable | None
) -> tuple[Encoder[TableRequest], _ReadBlocks, _ReadBlocks]:
    """Return the encoder of the rows that were deduplicated, and two functions that read them.

    The first function reads only the columns that the encoder needs, and the second reads all. With
    --pairs, the rows are those of --reference if it is given, and otherwise all rows that the pairs
    mention.
    """
    reference_files = source.side_tables["reference"]  # only allowed with --pairs
    if reference_files:
        settings = source.settings.for_other_tables()
        manifest = inspect(reference_files, rows_request(source.request), settings)
    elif pairs is not None:
        request = rows_request(source.request)
        rows = Table(pairs.rows).block_for(request)
        read_blocks = partial(split_block, rows, PAIR_BLOCK_ROWS)
        return Encoder(request, rows), read_blocks, read_blocks

    encoder, read_rows = _block_reader(manifest, manifest.encoder(TableRequest))
    return encoder, read_rows, partial(manifest.blocks, DEFAULT_BLOCK_ROWS, whole=True)


def _block_reader(manifest: Manifest, encoder: Encoder[TableRequest]) -> EncodedSource:
    """Return the encoder, with a function that reads the table's needed columns and its ids."""
    size = block_rows(encoder.request, encoder.width)
    return encoder, partial(manifest.blocks, size, encoder.request.id)
