"""Reads the input of a deduplication for the checker, and sets up the distances between its rows.

`dedup_claims.py` calls `read_dedup_table` and then `build_distances`. The table has the form that
`checker/duplicates.py` describes: columns indexed by row number, in which the rows of `--against`
follow those of the input.
"""

from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from submod_core.base.kernels.arrays import Ints, narrow_losslessly
from submod_core.base.rows import digests
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice import mask_empty_triangle
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.row_text import row_texts
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup.context import small_blocks
from submod_core.run.dedup.options import DedupRequest, RuleValues
from submod_core.run.dedup.pairs_table import PairsTable
from submod_core.run.dedup.result import Deduplication

from .checker.arrays import Block, ChunkRunner, Refuted, look_up, to_entries
from .checker.duplicate_distances import DuplicateDistances, ListedDistances, PointDistances
from .checker.duplicate_sets import PackedRows, SetDistances
from .checker.duplicate_texts import OverlapDistances, shingles_in
from .reading import ReadInput, confirm_large_row_count, to_checker_block
from .scatter import ExternalScatter
from .selected_ids import hash_ids


class _EncodedBlock(NamedTuple):
    """One block of a table.

    Attributes:
        rows: Its usable rows, with the hash of any id in the column "id".
        checksums: The checksum of each encoded column, over those rows.
        size: Its number of rows, bad ones included.
        texts: The texts of the usable rows, if they are compared by runs of words.
    """

    rows: Rows
    checksums: dict[str, int]
    size: int
    texts: pa.Array | None


def read_dedup_table(
    result: Deduplication,
    certificate: Mapping[str, Any],
    request: DedupRequest,
    sources: Sequence[tuple[Encoder[TableRequest], ReadInput]],
    runner: ChunkRunner,
) -> Block:
    """Return all rows as one table, in which each usable row is still marked as kept.

    Feature vectors are in the column "features". Precomputed distances are instead under the key
    "listed_features", as a block that has only the usable rows. The codes of sets are under "sets",
    and the texts for --shingles and --overlap under "texts", both as `PackedRows`.

    Args:
        result: The result, for its counts of rows.
        certificate: The certificate's content, for the checksums.
        request: The certificate's options.
        sources: The encoder and the reader of the input, and then of any table of `--against`.
        runner: Provides the memory for large arrays.

    Raises:
        Refuted: The tables are not those of the run.
    """
    input_encoder, _ = sources[0]
    sizes = [result.rows]
    if len(sources) > 1:
        sizes.append(certificate["against_rows"])
    for (_, read), size in zip(sources, sizes, strict=True):
        confirm_large_row_count(size, read)
    builder = _TableBuilder(sum(sizes), input_encoder, request, runner)

    checksums: dict[str, int] = {}
    for table_index, ((encoder, read), size) in enumerate(zip(sources, sizes, strict=True)):
        is_input = table_index == 0
        prefix = "" if is_input else "against "
        count = 0
        for block in runner.iterate(_encode_blocks(encoder, read, request.compares_runs)):
            prefixed_checksums = {
                prefix + name: checksum for name, checksum in block.checksums.items()
            }
            checksums = digests.add_digests(checksums, prefixed_checksums)
            count += block.size
            if count > size:
                break
            builder.add(block, 0 if is_input else result.rows, is_input)
        if count != size:
            raise Refuted(f"the input has changed: it had {size:,} rows")
    if digests.format_digests(checksums) != certificate["input"]["digests"]:
        raise Refuted("the input has changed: a checksum of its columns differs")

    table = builder.finish()
    if result.changes:  # with --start-from, ties in priority are broken by the previous run
        table["ties_in_any_order"] = True
    if result.rows - runner.total(table["is_input"]) != result.skipped:
        raise Refuted("the input has another number of bad rows")
    return table


def _encode_blocks(
    encoder: Encoder[TableRequest], read: ReadInput, with_texts: bool
) -> Iterator[_EncodedBlock]:
    id_column = encoder.request.id
    for block in small_blocks(read()) if with_texts else read():
        rows = encoder(block)[0]
        checksums = digests.column_digests(rows)
        if id_column:
            ids = cells.to_plain_array(block.table[id_column]).take(rows.keys - block.first)
            rows = rows.with_columns({"id": hash_ids(ids.to_pylist())})
        texts = None
        if with_texts:
            texts = row_texts(encoder.request, block).take(rows.keys - block.first)
        yield _EncodedBlock(rows, checksums, len(block), texts)


class _TableBuilder:
    """Collects encoded rows into columns by row number. Bad rows stay zero, so are not kept."""

    def __init__(
        self,
        size: int,
        input_encoder: Encoder[TableRequest],
        request: DedupRequest,
        runner: ChunkRunner,
    ) -> None:
        self._size = size
        self._has_points = request.on_graph
        self._packed: dict[str, PackedRows] = {}
        if request.compares_sets:
            self._packed["sets"] = PackedRows(size, np.int64, runner)
        if request.compares_runs:
            self._packed["texts"] = PackedRows(size, np.uint8, runner)
        self._columns = ExternalScatter(size, input_encoder.width, runner)
        self._listed_features: list[Rows] = []

        # The input's columns that the table of --against may lack, with their types.
        self._optional_columns: dict[str, type] = {}
        if RuleValues.of(input_encoder.request).prefer:
            self._optional_columns["prefer"] = float
        if input_encoder.request.id:
            self._optional_columns["id"] = np.int64

    def add(self, block: _EncodedBlock, first_number: int, is_input: bool) -> None:
        """Add the usable rows of a block, whose table's row 0 gets the number `first_number`."""
        rows = block.rows
        numbers = rows.keys + first_number
        columns: Block = {
            name: np.zeros(len(rows), dtype) for name, dtype in self._optional_columns.items()
        }
        columns.update(rows.columns)
        columns["is_kept"] = np.ones(len(rows), bool)
        columns["is_input"] = np.full(len(rows), is_input)

        if block.texts is not None:
            self._packed["texts"].add(numbers, *cells.text_buffers(block.texts))
        if "sets" in self._packed:
            self._add_sets(numbers, rows)
            del columns["features"]
        elif self._has_points:
            columns["features"] = narrow_losslessly(columns["features"])
        elif "features" in columns:
            del columns["features"]
            self._listed_features.append(rows.only("features"))
        self._columns.add(numbers, columns)

    def _add_sets(self, numbers: Ints, rows: Rows) -> None:
        """Store the rows' sets. That of a text without words has the text's own code."""
        sets = rows["features"]
        self._packed["sets"].add(numbers, sets.offsets, sets.codes)
        if "text" in rows.columns:
            wordless = np.flatnonzero(sets.lengths == 0)
            offsets = np.arange(len(wordless) + 1)
            self._packed["sets"].add(numbers[wordless], offsets, rows["text"][wordless])

    def finish(self) -> Block:
        """Return the table. "prefer" and "group" are zero without `--prefer` and `--within`."""
        zeros = np.broadcast_to(0, self._size)
        table: Block = {"prefer": zeros, "group": zeros} | self._columns.finish() | self._packed
        if self._listed_features:
            table["listed_features"] = to_checker_block(Rows.concat(self._listed_features))
        return table


def similarity_offset(result: Deduplication) -> int:
    """Return the constant c in similarity = c − distance, for the result's metric."""
    return 0 if result.metric == "precomputed" else 1


def build_distances(
    result: Deduplication,
    request: DedupRequest,
    pairs: PairsTable | None,
    table: Block,
    runner: ChunkRunner,
) -> DuplicateDistances:
    """Return the distances between the rows of a table, with the result's threshold."""
    threshold = result.radius or 0.0
    if result.similarity is not None:
        # In decimals, 1 − 0.9 is exactly the 0.1 that the user meant.
        threshold = float(similarity_offset(result) - Decimal(repr(float(result.similarity))))

    if request.on_graph:
        return PointDistances(table, request.metric, request.standardize, threshold, runner)
    if pairs:
        return _distances_of_pairs(pairs, table, threshold)
    if request.metric == "precomputed":
        return _distances_of_matrix(table["listed_features"], threshold)
    if request.overlap:
        return OverlapDistances(table["texts"], request.overlap, result.rows, runner)
    sets = table["sets"]
    if request.shingles:
        shingles_of = partial(shingles_in, table["texts"], request.shingles)
        return SetDistances(sets, shingles_of, threshold, runner)
    return SetDistances(sets, lambda row: set(sets[row].tolist()), threshold, runner)


def _distances_of_pairs(pairs: PairsTable, table: Block, threshold: float) -> ListedDistances:
    """Return the distances of `--pairs`. A pair that names no usable row is left out."""
    usable = np.flatnonzero(table["is_input"])
    codes = cells.to_codes(cells.to_plain_array(pairs.rows[0]))
    ends = look_up(table["name"][usable], usable, codes, -1)[pairs.ends]
    is_known = (ends >= 0).all(axis=1)
    distances = pairs.distances[is_known]
    return ListedDistances(ends[is_known, 0], ends[is_known, 1], distances, threshold, 0)


def _distances_of_matrix(rows: Block, threshold: float) -> ListedDistances:
    """Return precomputed distances, where a row's features are its distances to all rows."""
    matrix = rows["features"]
    if isinstance(matrix, np.ndarray):
        matrix = mask_empty_triangle(matrix)
    indices, columns, distances = to_entries(matrix, absent=np.inf)
    return ListedDistances(rows["row"][indices], columns.astype(np.int64), distances, threshold, 0)
