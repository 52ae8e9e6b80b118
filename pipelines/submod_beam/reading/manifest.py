"""The `Manifest` of a table: its files, their splits, and the columns that a request needs.

`inspection.py` builds a manifest, and the driver derives the workers' `Plan` from it. A manifest
can also read the whole table in the calling process, without work files. That is how side tables
are read, and how `submod verify` reads the input.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby, pairwise

import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.rows.block import Block
from submod_core.data.inputs.advice import HEAD_ROWS
from submod_core.data.inputs.columns import (
    check_same_length,
    derived_text_columns,
)
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.text import add_text_columns
from submod_core.data.inputs.totals_row import Sums, column_sums, detect_totals_row, merge_sums
from submod_core.data.request.table_request import AnyRequest, TableRequest

from . import delimited
from .columns import concat_columns, zip_columns
from .encoding import guess_code_page
from .formats import read_split, reader_of
from .plan import InputFile, Split
from .streams import NotEncoded
from .summary import notes_on_text

# The block size for a table whose width is not known. It trades overhead per block against memory.
DEFAULT_BLOCK_ROWS = 8_192


@dataclass(frozen=True)
class Manifest:
    """A table whose files have been inspected.

    Attributes:
        files: The files that are not blank.
        splits: The ranges in which they are read. Those to be staged have no row counts yet.
        schema: The names of all columns, without types. Metadata marks any non-feature column.
        request: The request, with its column names spelt as the table spells them.
        needed: The columns that scans read.
        numeric: The needed columns whose text is parsed as numbers.
        with_table: The --with table, which has further columns for the same rows.
    """

    files: list[InputFile]
    splits: list[Split]
    schema: pa.Schema
    request: TableRequest
    needed: list[str]
    numeric: list[str]
    with_table: Manifest | None = None

    @property
    def needs_pivot(self) -> bool:
        """Whether the table lists pairs or distances, from which a run first derives its rows."""
        return self.request.needs.all_columns is not None

    def encoder(self, request_type: type[AnyRequest]) -> Encoder[AnyRequest]:
        """Return the table's encoder. `request_type` is the class of the inspected request."""
        assert isinstance(self.request, request_type)
        return Encoder(self.request, self.head())

    def head(self) -> Block:
        """Return the first rows with all columns. Those not needed, except the id, are null.

        Raises:
            InputError: If the table has no rows.
        """
        fields = list(self.schema)
        if self.with_table:
            fields += self.with_table.schema

        for block in self.blocks(HEAD_ROWS, self.request.id):
            table = block.table.slice(0, HEAD_ROWS)
            present = set(table.column_names)
            absent = pa.schema(field for field in fields if field.name not in present)
            nulls = pa.Table.from_arrays([pa.nulls(len(table))] * len(absent), schema=absent)
            table = concat_columns(table, nulls)
            names = [*(field.name for field in fields), *derived_text_columns(self.request, ())]
            return replace(block, table=table.select(names))
        raise no_rows_error(self.files)

    def blocks(self, size: int, extra: str | None = None, whole: bool = False) -> Iterator[Block]:
        """Yield all rows in order, read in the calling process.

        Args:
            size: The number of rows to aim at for a block. Text comes in chunks of its own size.
            extra: A column to read besides the needed ones, such as the id.
            whole: Whether to yield all columns as the files have them, without parsing numbers in
                text and without the columns that are computed from --text.
        """
        for block in self._joined_blocks(size, extra, whole):
            yield block if whole else add_text_columns(block, self.request)

    def _joined_blocks(self, size: int, extra: str | None, whole: bool) -> Iterator[Block]:
        """Yield the blocks with the columns of --with, and check that both have as many rows."""
        if self.with_table is None:
            yield from self._own_blocks(size, extra, whole)
            return

        row_counts: Counter[str] = Counter()

        def counted_tables(side: str, blocks: Iterator[Block]) -> Iterator[pa.Table]:
            for block in blocks:
                row_counts[side] += len(block)
                yield block.table

        own_tables = counted_tables("own", self._own_blocks(size, extra, whole))
        with_tables = counted_tables("with", self.with_table._joined_blocks(size, extra, whole))
        first_key = 0
        for table in zip_columns(own_tables, with_tables):
            yield Block(table, first_key, "The input", first_key, 1)
            first_key += len(table)

        for _ in chain(own_tables, with_tables):
            pass  # counts the rest of the longer table, for the message
        check_same_length(row_counts["own"], row_counts["with"])

    def _own_blocks(self, size: int, extra: str | None, whole: bool) -> Iterator[Block]:
        """Yield the blocks of this table alone, without the columns of --with."""
        extra_columns = [name for name in self.schema.names if name == extra]
        columns = list(dict.fromkeys([*self.needed, *extra_columns]))

        first_key = 0
        for number, splits in groupby(self.splits, lambda split: split.file):
            name = self.files[number].name
            first_key_of_file = first_key
            for table, notes in self._read_file(number, splits, columns, size, whole):
                if table.num_rows or notes:
                    marked = _copy_field_metadata(table, self.schema)
                    first_in_file = first_key - first_key_of_file
                    yield Block(marked, first_key, name, first_in_file, 1, tuple(notes))
                    first_key += table.num_rows

    def _read_file(
        self, number: int, splits: Iterable[Split], columns: list[str], size: int, whole: bool
    ) -> Iterator[tuple[pa.Table, list[str]]]:
        """Yield the tables of one file, each with any notes on how it was read."""
        yielded_rows = 0
        try:
            for table, notes in self._read_splits(number, splits, columns, size, whole):
                yielded_rows += len(table)
                yield table, notes
        except NotEncoded:
            # A code page is only guessed if the rows so far were ASCII, which it leaves unchanged.
            files = list(self.files)
            files[number] = guess_code_page(files[number])
            recoded = replace(self, files=files)
            for table, notes in recoded._read_splits(number, splits, columns, size, whole):
                yield table.slice(min(yielded_rows, len(table))), notes
                yielded_rows = max(yielded_rows - len(table), 0)

    def _read_splits(
        self, number: int, splits: Iterable[Split], columns: list[str], size: int, whole: bool
    ) -> Iterator[tuple[pa.Table, list[str]]]:
        """Return the tables of `_read_file`, for the encoding that the file is assumed to have."""
        file = self.files[number]
        reader = reader_of(file)
        if reader.is_staged:  # read it as one split, so that none begins inside a quoted cell
            splits = [Split(number, 0, file.size)]

        # The label of a totals row may be in any column, so delimited text is read with all.
        to_read = None if whole or reader.has_untyped_cells else columns
        tables = chain.from_iterable(
            read_split(self.files, split, to_read, size) for split in splits
        )
        if reader.has_untyped_cells:
            return self._parse_delimited(file, tables, columns, whole)
        return ((table, []) for table in tables)

    def _parse_delimited(
        self, file: InputFile, tables: Iterator[pa.Table], columns: list[str], whole: bool
    ) -> Iterator[tuple[pa.Table, list[str]]]:
        """Yield (table, notes) for a delimited file, without any final row of totals.

        Numbers are parsed unless `whole` is true. Only the last table has notes.
        """
        sums: Sums = {}
        nonempty = (table for table in tables if table.num_rows)
        for table, next_table in pairwise(chain(nonempty, [None])):
            assert table is not None
            parsed = delimited.clean_cells(file, table.select(columns), self.numeric)
            sums = merge_sums(sums, column_sums(parsed, self.numeric))
            result = table if whole else parsed
            if next_table is not None:
                yield result, []
                continue

            is_total, notes = detect_totals_row(
                delimited.last_row_labels(table), sums.copy, file.name
            )
            if is_total:
                result = result.slice(0, len(parsed) - 1)
            yield result, notes + notes_on_text([file])


def no_rows_error(files: Sequence[InputFile]) -> InputError:
    """Return the error for a table whose files hold no rows."""
    verb = "and the other files have" if len(files) > 1 else "has"
    return InputError(f"{files[0].name} {verb} no rows.")


def _copy_field_metadata(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """Return the table with the metadata that the schema has for the columns of the same names."""
    metadata = {field.name: field.metadata for field in schema if field.metadata}
    if not metadata:
        return table
    fields = [
        field.with_metadata(metadata[field.name]) if field.name in metadata else field
        for field in table.schema
    ]
    return pa.Table.from_arrays(table.columns, schema=pa.schema(fields))
