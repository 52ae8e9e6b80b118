"""Reads the rows of one split of a `Plan`, on a worker.

A scan calls `read_blocks`, which yields the needed columns of every row. It reads the staged Arrow
files if the format is staged, and otherwise the input file. Writing the output calls `fetch_rows`,
which yields all columns of a few rows, always from the input file. Both add the columns of --with,
a second table with more columns for the same rows.
"""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block, split_block
from submod_core.data.inputs.cells import column_of
from submod_core.data.inputs.columns import label_columns
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.rare_types import make_writable
from submod_core.data.inputs.sites import ROUTES, is_pivoted
from submod_core.data.inputs.text import add_text_columns
from submod_core.data.request.sizing import block_rows
from submod_core.data.request.table_request import TableRequest

from ..errors import DamagedWork, MissingFile
from ..storage import display_path, storage_of
from . import delimited
from .columns import append_derived_columns, concat_columns, zip_columns
from .formats import read_split, reader_of
from .formats.text import TextReader
from .plan import Plan, Split, unmerged

# The number of rows that `fetch_rows` reads at a time. It is small, as they have all columns.
_FETCH_BLOCK_ROWS = 8_192
_MAX_COALESCED_BYTES = 2**25  # a limit on rows alone does not bound a block of long documents


# Scanning


def read_blocks(
    plan: Plan, split: Split, encoder: Encoder[TableRequest], threads: int
) -> Iterator[Block]:
    """Yield the needed columns of a split, in blocks.

    Args:
        plan: The plan, with all splits staged.
        split: One of its splits.
        encoder: The table's encoder. The wider its encoded rows are, the fewer rows a block has.
        threads: How many threads the file's reader may use.
    """
    size = block_rows(encoder.request, encoder.width)
    for member in unmerged([split]):
        tables = _read_tables(plan, member, encoder, size, threads)
        if plan.with_table:
            tables = zip_columns(tables, _read_same_rows(plan.with_table, member, encoder, size))
        for block in _as_blocks(plan, member, tables, size):
            yield add_text_columns(block, encoder.request)


def read_column(plan: Plan, split: Split, names: Sequence[str], size: int) -> Iterator[Block]:
    """Yield some columns in blocks of up to `size` rows, without --with and without an encoder."""
    tables = _read_tables(replace(plan, needed=list(dict.fromkeys(names))), split, None, size, 1)
    yield from _as_blocks(plan, split, tables, size)


def smallest_splits(plan: Plan) -> Iterator[Split]:
    """Yield the plan's splits, with each staged one divided into a split for each staged file."""
    for split in unmerged(plan.splits):
        if not split.staged:
            yield split
        offset = 0
        staged_files = zip(split.staged, split.staged_rows, split.checksums, strict=True)
        for name, rows, checksum in staged_files:
            yield replace(
                split,
                staged=[name],
                checksums=[checksum],
                rows=min(rows, split.rows - offset),  # the last file may end in a row of totals
                first=split.first + offset,
                first_in_file=split.first_in_file + offset,
            )
            offset += rows


def _as_blocks(plan: Plan, split: Split, tables: Iterable[pa.Table], size: int) -> Iterator[Block]:
    """Yield a split's tables as blocks of at most `size` rows, with their keys and file name."""
    file_name = plan.files[split.file].name
    offset = 0
    for table in tables:
        block = Block(table, split.first + offset, file_name, split.first_in_file + offset, 1)
        yield from split_block(block, size)
        offset += table.num_rows


def _read_tables(
    plan: Plan, split: Split, encoder: Encoder[TableRequest] | None, size: int, threads: int
) -> Iterator[pa.Table]:
    """Yield the needed columns of a split of one table, as Arrow tables of about `size` rows."""
    file = plan.files[split.file]
    reader = reader_of(file)
    if not reader.is_staged:
        yield from read_split(plan.files, split, plan.needed, size, threads)
        return

    rows_left = split.rows
    for staged in _coalesce(_staged_tables(plan, split), size):
        table = staged.slice(0, rows_left)  # leaves out a final row of totals
        rows_left = max(rows_left - len(staged), 0)
        if encoder and encoder.request.needs_whole_rows and reader.has_untyped_cells:
            table = delimited.cast_columns(table, _output_types(plan, encoder))
        yield append_derived_columns(file, table, plan.needed)


def _read_same_rows(
    with_plan: Plan, input_split: Split, encoder: Encoder[TableRequest], size: int
) -> Iterator[pa.Table]:
    """Yield the rows of the --with table from a split's first key on, at least up to its last."""
    for split in _overlapping_splits(with_plan, input_split):
        to_skip = max(input_split.first - split.first, 0)
        for table in _read_tables(with_plan, split, encoder, size, 1):
            yield table.slice(min(to_skip, len(table)))
            to_skip = max(to_skip - len(table), 0)


def _overlapping_splits(with_plan: Plan, input_split: Split) -> Iterator[Split]:
    """Yield the splits of the --with table that share keys with a split of the input."""
    stop = input_split.first + input_split.rows
    for split in unmerged(with_plan.splits):
        if split.first < stop and input_split.first < split.first + split.rows:
            yield split


def _coalesce(tables: Iterator[pa.Table], size: int) -> Iterator[pa.Table]:
    """Concatenate consecutive tables of one schema up to `size` rows, to reduce overhead."""
    pending: list[pa.Table] = []
    for table in tables:
        if pending:
            is_too_large = sum(map(len, pending)) + len(table) > size
            is_too_large |= sum(held.nbytes for held in pending) > _MAX_COALESCED_BYTES
            if is_too_large or table.schema != pending[0].schema:
                yield pa.concat_tables(pending)
                pending = []
        pending.append(table)
    if pending:
        yield pa.concat_tables(pending)


def _staged_tables(plan: Plan, split: Split) -> Iterator[pa.Table]:
    for name, checksum in zip(split.staged, split.checksums, strict=True):
        yield from _read_staged_file(f"{plan.work_folder}/{name}", checksum)


def _read_staged_file(path: str, checksum: int) -> list[pa.Table]:
    """Return the tables of a staged file. Each is an IPC stream of its own, as types may differ.

    Raises:
        DamagedWork: If the file is missing, or its CRC-32 is not `checksum`.
    """
    try:
        with storage_of(path).open(path) as file:
            content = file.read_buffer()
    except MissingFile as error:
        raise DamagedWork(str(error)) from None
    if zlib.crc32(content) != checksum:
        raise DamagedWork(f"The file {display_path(path)} is damaged (its checksum differs).")

    streams = pa.BufferReader(content)
    tables = []
    while streams.tell() < streams.size():
        tables.append(pa.ipc.open_stream(streams).read_all())
    return tables


def _output_types(plan: Plan, encoder: Encoder[TableRequest]) -> dict[str, str]:
    """Return the types to give the columns of delimited text. A column without one stays text.

    Ids and groups are never made floats, as 1.10 and 1.1 must stay different.
    """
    labels = {encoder.request.id, *label_columns(encoder.request)}
    return {
        name: column_type
        for name, column_type in plan.types.items()
        if not (name in labels and column_type == "double")
    }


# Fetching whole rows


@dataclass(frozen=True)
class FetchedRows:
    """Rows of the input with all their columns.

    Attributes:
        keys: The key of each row.
        table: The rows, with the columns of delimited text cast to their types.
        as_text: The same rows, with the cells of delimited text as they are written in the file,
            except that decimal commas are replaced by points.
    """

    keys: Ints
    table: pa.Table
    as_text: pa.Table


def fetch_rows(
    plan: Plan, split: Split, keys: Ints, encoder: Encoder[TableRequest]
) -> Iterator[FetchedRows]:
    """Yield the rows of a split that have these keys, with all columns, in ascending key order.

    `keys` may be in any order, and those outside the split are ignored.
    """
    if split.members:
        keys = _keys_in_range(keys, split.first, split.rows)
        for member in split.members:
            yield from fetch_rows(plan, member, keys, encoder)
        return

    batches = _fetch_from_table(plan, split, keys, encoder)
    if plan.with_table is None:
        yield from batches
        return

    keys = _keys_in_range(keys, split.first, split.rows)
    with_batches: list[FetchedRows] = []
    for with_split in _overlapping_splits(plan.with_table, split):
        with_batches += _fetch_from_table(plan.with_table, with_split, keys, encoder)
    for batch in batches:
        yield _add_with_columns(batch, with_batches)


def _add_with_columns(batch: FetchedRows, with_batches: list[FetchedRows]) -> FetchedRows:
    """Return rows of the input with the columns that the --with table has for the same keys."""
    overlapping = [
        other
        for other in with_batches
        if other.keys[0] <= batch.keys[-1] and batch.keys[0] <= other.keys[-1]
    ]
    with_keys = np.concatenate([other.keys for other in overlapping])
    table = take_by_key([other.table for other in overlapping], with_keys, batch.keys, [])
    as_text = take_by_key([other.as_text for other in overlapping], with_keys, batch.keys, [])
    return FetchedRows(
        batch.keys, concat_columns(batch.table, table), concat_columns(batch.as_text, as_text)
    )


def _fetch_from_table(
    plan: Plan, split: Split, keys: Ints, encoder: Encoder[TableRequest]
) -> Iterator[FetchedRows]:
    """Yield the rows of a split that have these keys, without the columns of --with."""
    wanted_keys = np.sort(_keys_in_range(keys, split.first, split.rows))
    if not len(wanted_keys):
        return

    for first_key, table in _read_whole_rows(plan, split, wanted_keys):
        table_keys = _keys_in_range(wanted_keys, first_key, table.num_rows)
        if len(table_keys):
            rows = make_writable(table).take(table_keys - first_key)
            yield _format_rows(plan, split, table_keys, rows, encoder)
        if first_key + table.num_rows > wanted_keys[-1]:
            return


def _format_rows(
    plan: Plan, split: Split, keys: Ints, rows: pa.Table, encoder: Encoder[TableRequest]
) -> FetchedRows:
    """Return rows for the output: typed, and without the distance lists that pivoting adds."""
    if is_pivoted(encoder.request):
        rows = rows.drop_columns(ROUTES)
    if not reader_of(plan.files[split.file]).has_untyped_cells:
        return FetchedRows(keys, rows, rows)
    types = _output_types(plan, encoder)
    return FetchedRows(
        keys, delimited.cast_columns(rows, types), delimited.use_decimal_points(rows, types)
    )


def _keys_in_range(keys: Ints, first_key: int, count: int) -> Ints:
    return keys[(keys >= first_key) & (keys < first_key + count)]


def _read_whole_rows(plan: Plan, split: Split, keys: Ints) -> Iterator[tuple[int, pa.Table]]:
    """Yield (key of the first row, table) for the tables of a split, with all columns.

    A chunk of text that is known to hold none of the `keys` is skipped without being parsed.
    """
    file = plan.files[split.file]
    reader = reader_of(file)
    first_key = split.first
    if not isinstance(reader, TextReader):
        for table in read_split(plan.files, split, None, _FETCH_BLOCK_ROWS):
            yield first_key, table
            first_key += table.num_rows
        return

    recorded_chunks = iter(split.chunks)
    for chunk in reader.chunks(file, split):
        recorded_bytes, recorded_rows = next(recorded_chunks, (0, 0))
        if recorded_bytes != len(chunk):
            # Another release staged the file, and recorded no chunks or different ones.
            recorded_chunks = iter(())
        elif not len(_keys_in_range(keys, first_key, recorded_rows)):
            first_key += recorded_rows
            continue
        table = append_derived_columns(file, reader.parse(file, chunk), None)
        yield first_key, table
        first_key += table.num_rows


def take_by_key(
    tables: Sequence[pa.Table], table_keys: Ints, keys: Ints, first_columns: list[str]
) -> pa.Table:
    """Return the rows that have these keys as one table, in the order of `keys`.

    Args:
        tables: The rows to choose from. Their columns and types may differ, as in JSON Lines.
        table_keys: The key of each row of the tables, in their order.
        keys: The keys of the rows to return, all of which must be in `table_keys`.
        first_columns: The columns that come first in the result. The others follow.
    """
    if not tables:
        return pa.table({})
    table = concat_rows(tables)
    columns = list(dict.fromkeys([*first_columns, *table.column_names]))

    by_key = np.argsort(table_keys)
    positions = by_key[np.searchsorted(table_keys[by_key], keys)]
    return table.select(columns).take(positions).replace_schema_metadata()


def concat_rows(tables: Sequence[pa.Table]) -> pa.Table:
    """Concatenate tables. If Arrow cannot unify their types, rebuild the columns from the cells."""
    try:
        return pa.concat_tables(tables, promote_options="permissive")
    except (pa.ArrowInvalid, pa.ArrowTypeError):
        rows = [row for table in tables for row in table.to_pylist()]
        names = dict.fromkeys(name for table in tables for name in table.column_names)
        return pa.table({name: column_of([row.get(name) for row in rows]) for name in names})
