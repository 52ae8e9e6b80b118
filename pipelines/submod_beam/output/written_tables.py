"""Reads the tables that a run wrote, so that `submod verify` can check them.

The certificate holds the SHA-256 digest of each table file. A file that is missing, extra, changed
or malformed raises `Refuted`. Tables are read in batches, as they may be larger than memory.
"""

import codecs
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from submod_core.base.errors import InputError, quoted_list
from submod_core.run.results.result import Result
from submod_core.verification.assignment_checks import StatedAssignments, loads_of
from submod_core.verification.checker.arrays import Refuted
from submod_core.verification.claims import selection_reader
from submod_core.verification.written_tables import ColumnChecksums, with_row_numbers

from ..checkpoints import codec
from ..checkpoints.names import shard_name
from ..storage import sha256_of, storage_of
from .certificate_files import ASSIGNMENTS_PARQUET, SELECTION_CSV, SELECTION_PARQUET, TABLE_FILES
from .spreadsheet import csv_header, csv_rows, longest_line_bytes

# How much is read at once. Larger batches take more memory, and have less Python overhead.
_BATCH_ROWS = 8_192
_CSV_BLOCK_BYTES = 2**24

# The columns that a run adds to the input's own.
_LEADING_COLUMNS = 3  # rank, row and gain, in a sharded selection
_LOAD_COLUMNS = 2  # assigned_count and assigned_weight, at the end


def read_parquet_batches(folder: str, names: Sequence[str]) -> Iterator[pa.Table]:
    """Yield the rows of Parquet files in batches.

    Each file's batches are preceded by an empty table, so that even an empty file shows its schema.
    """
    for name in names:
        try:
            with storage_of(folder).open(f"{folder}/{name}") as raw, pq.ParquetFile(raw) as file:
                yield file.schema_arrow.empty_table()
                for batch in file.iter_batches(_BATCH_ROWS):
                    yield pa.Table.from_batches([batch])
        except (InputError, *codec.DAMAGE_ERRORS) as error:
            raise Refuted(f"{name} is missing or damaged ({error})") from None


def check_output_shards(
    folder: str, digests: Mapping[str, str], *subfolders: str
) -> list[list[str]]:
    """Check the output shards against their digests, and return each subfolder's names in order.

    Every file that a Parquet reader would take for data counts, so an added file is noticed too.

    Raises:
        Refuted: If the files are not exactly those that the digests describe.
    """
    names = []
    for subfolder in subfolders:
        for file in storage_of(folder).list_folder(f"{folder}/{subfolder}"):
            name = file.path[len(folder) + 1 :]
            if not posixpath.basename(name).startswith((".", "_")):
                names.append(name)

    missing = digests.keys() - set(names)
    if missing:
        raise Refuted(f"{min(missing)} is missing")
    _check_digests(folder, sorted(names), digests)

    # Sorting by length first keeps numeric order when the numbers differ in their digit count.
    names.sort(key=lambda name: (len(name), name))
    return [[name for name in names if name.startswith(f"{prefix}/")] for prefix in subfolders]


def _check_digests(folder: str, names: list[str], digests: Mapping[str, str]) -> None:
    for name in names:
        if sha256_of(f"{folder}/{name}") != digests.get(name):
            raise Refuted(f"{name} has changed since the run wrote it")


class SelectionFiles:
    """The tables of a selection, whose digests are checked on construction.

    An unsharded result also lists its rows in result.json, so a user may delete its tables. Only
    those that exist are checked. A sharded result must have all of its files.

    Attributes:
        parquet_files: The names of the Parquet files with the selected rows, in order.
    """

    def __init__(self, folder: str, result: Result, content: Mapping[str, Any]) -> None:
        """Find the tables in `folder`. `content` is the certificate, with its arrays."""
        self._folder = folder
        self._result = result
        self._certificate = content
        digests = content["output"]
        if result.folders:
            names = check_output_shards(folder, digests, "selection", "assignments")
            self.parquet_files, self._assignment_files = names
            self._has_loads = bool(self._assignment_files)
            self._has_csv = False
            self._check_folder_names(result.folders)
        else:
            present = [name for name in TABLE_FILES if storage_of(folder).stat(f"{folder}/{name}")]
            _check_digests(folder, present, digests)
            self.parquet_files = [SELECTION_PARQUET] if SELECTION_PARQUET in present else []
            self._assignment_files = [ASSIGNMENTS_PARQUET] if ASSIGNMENTS_PARQUET in present else []
            self._has_loads = result.counts is not None
            self._has_csv = SELECTION_CSV in present

    def selection(self) -> Iterator[tuple[Any, list[Any]]]:
        """Yield the keys and ids of the selected rows in batches, in the order of their ranks."""
        if not self._result.folders:
            yield from selection_reader(self._result)()
            return

        id_column = self._certificate["id_column"]
        if self.parquet_files != [
            shard_name("selection", number) for number in range(len(self.parquet_files))
        ]:
            raise Refuted("the selection's shards are not numbered in order")
        count = 0
        for table in self._selection_tables():
            # The added columns are found by position, as their names may have a suffix.
            if not np.array_equal(table[0], np.arange(count, count + len(table))):
                raise Refuted("the selection's shards are not in the order of their ranks")
            count += len(table)
            keys = table[1]
            ids = table[id_column] if id_column else keys
            yield keys.to_numpy(), ids.to_pylist()
        if count != self._result.selected_rows:
            raise Refuted(
                f"the selection has {count:,} rows, and not {self._result.selected_rows!r}"
            )

    def rows(self) -> Iterator[pa.Table]:
        """Yield the selected rows in batches, without the columns that the run added."""
        leading = _LEADING_COLUMNS if self._result.folders else 0
        trailing = _LOAD_COLUMNS if self._has_loads else 0
        for table in self._selection_tables():
            yield table.select(range(leading, table.num_columns - trailing))

    def assignments(self) -> StatedAssignments | None:
        """Return readers of the written assignments and loads, or None if there are none."""
        if not self._assignment_files:
            return None
        return StatedAssignments(
            lambda: read_parquet_batches(self._folder, self._assignment_files), self._loads
        )

    def check_csv(self) -> list[str]:
        """Check that selection.csv has the same cells as selection.parquet.

        Returns:
            A description of each claim that could not be confirmed. There is one if the CSV file
            exists without the Parquet file, and otherwise none.

        Raises:
            Refuted: If the two files differ.
        """
        if not self._has_csv:
            return []
        if not self.parquet_files:
            return ["selection.csv, which is checked by selection.parquet"]
        differing = self._columns_that_differ_in_csv()
        if differing:
            raise Refuted(
                f"{SELECTION_CSV} has other cells than {SELECTION_PARQUET}, in "
                f"{quoted_list(list(differing))}"
            )
        return []

    def _check_folder_names(self, stated: dict[str, str]) -> None:
        """Raise `Refuted` unless the folders that result.json lists are the expected ones."""
        expected = ["selection", "certificate"]
        if self._assignment_files:
            expected.append("assignments")
        if stated != {name: name for name in expected}:
            raise Refuted("the result names other folders than it has")

    def _selection_tables(self) -> Iterator[pa.Table]:
        return read_parquet_batches(self._folder, self.parquet_files)

    def _loads(self) -> Iterator[tuple[Any, Any, Any]]:
        """Yield the keys, client counts and weights from result.json and from the Parquet files.

        Both may state the loads, and each that does must be checked.
        """
        if not self._result.folders:
            yield loads_of(self._result)
        ranking = self._certificate["claim"]["ranking"]
        if self.parquet_files:
            for keys, table in with_row_numbers(self._selection_tables(), ranking, "the selection"):
                yield keys, table[-2].to_numpy(), table[-1].to_numpy()  # the two load columns

    def _columns_that_differ_in_csv(self) -> set[str]:
        """Return the columns whose checksums differ between selection.csv and selection.parquet."""
        ranks = np.arange(len(self._result.ranking))
        schema = next(self._selection_tables()).schema
        header = csv_header(schema.names, True)
        text_schema = pa.schema((name, pa.string()) for name in schema.names)

        # Arrow's CSV reader needs blocks that are longer than any line.
        longest_line = max(map(longest_line_bytes, self._selection_tables()))
        block_bytes = _CSV_BLOCK_BYTES + longest_line

        def parquet_as_csv_cells() -> Iterator[pa.Table]:
            for table in filter(len, self._selection_tables()):
                text = pa.BufferReader(header + csv_rows(table))
                yield from _read_csv(text, header, text_schema, block_bytes)

        def csv_cells() -> Iterator[pa.Table]:
            with storage_of(self._folder).open(f"{self._folder}/{SELECTION_CSV}") as file:
                yield from _read_csv(file, header, text_schema, block_bytes)

        def compare(compared_as: pa.Schema, expected: Iterator[pa.Table]) -> set[str]:
            expected_sums = ColumnChecksums(
                compared_as, with_row_numbers(expected, ranks, SELECTION_CSV)
            )
            actual_sums = ColumnChecksums(
                compared_as, with_row_numbers(csv_cells(), ranks, SELECTION_CSV)
            )
            return expected_sums.differing_columns(actual_sums)

        differing = compare(text_schema, parquet_as_csv_cells())

        # The CSV file may spell a number as the input did, and a time in a coarser unit. Such a
        # column counts as different only if its parsed values differ too.
        value_schema = pa.schema(field for field in schema if _has_several_spellings(field.type))
        suspects = differing & set(value_schema.names)
        if suspects:
            differing -= suspects - compare(value_schema, self._selection_tables())
        return differing


def _has_several_spellings(column_type: pa.DataType) -> bool:
    is_number = pa.types.is_integer(column_type) or pa.types.is_floating(column_type)
    return bool(is_number or pa.types.is_temporal(column_type))


def _read_csv(file: Any, header: bytes, schema: pa.Schema, block_bytes: int) -> Iterator[pa.Table]:
    """Yield the rows of a CSV file in batches, after checking that it starts with this header."""
    start = file.read(len(codecs.BOM_UTF8) + len(header))
    if not start.removeprefix(codecs.BOM_UTF8).startswith(header):
        raise Refuted(f"{SELECTION_CSV} has other columns than {SELECTION_PARQUET}")
    file.seek(0)
    reader = csv.open_csv(
        file,
        csv.ReadOptions(
            column_names=schema.names,
            skip_rows_after_names=1,
            block_size=block_bytes,
            use_threads=False,
        ),
        csv.ParseOptions(newlines_in_values=True),
        csv.ConvertOptions(column_types=schema),
    )
    return (pa.Table.from_batches([batch]) for batch in reader)
