"""Checks the dropped and the kept rows of a deduplication, with `checker/duplicates.py`.

`dedup_claims.py` calls these functions with the table that `dedup_table.py` has read. A run writes
one *duplicate record* for each dropped row, with these columns:

    row                       the dropped row's number
    kept_row                  the number of its representative, within that row's own table
    against                   whether that table is the one of `--against`
    distance or similarity    between the two rows, or with `--overlap` the `run` that they share
    id, kept_id               their ids, with `--id`
"""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from submod_core.run.dedup.result import Deduplication, measure_name

from .checker.arrays import Array, Block, ChunkRunner, Refuted, chunk_slices
from .checker.duplicate_distances import DuplicateDistances
from .checker.duplicate_texts import OverlapDistances
from .checker.duplicates import check_dropped, duplicate_pairs
from .dedup_table import similarity_offset
from .selected_ids import hash_ids


def mark_dropped_rows(result: Deduplication, table: Block, records: Iterable[pa.Table]) -> None:
    """Clear the table's "is_kept" for each row that a duplicate record drops.

    Raises:
        Refuted: The records are not of distinct usable rows in order, or not as many as stated.
    """
    last_row = -1
    dropped_count = 0
    dropped_for_against = 0
    for batch in records:
        rows = batch["row"].to_numpy()
        if (np.diff(rows, prepend=last_row) <= 0).any() or not table["is_input"][rows].all():
            raise Refuted("the duplicates are not usable rows of the input, in its order")
        table["is_kept"][rows] = False
        last_row = int(rows.max(initial=last_row))
        dropped_count += len(rows)
        dropped_for_against += int(batch["against"].to_numpy().sum())

    if (dropped_count, dropped_for_against) != (result.duplicate_rows, result.against_rows or 0):
        raise Refuted(
            f"{dropped_count:,} rows are dropped, {dropped_for_against:,} of them for --against"
        )


def check_dropped_rows(
    result: Deduplication, table: Block, distances: DuplicateDistances, records: pa.Table
) -> None:
    """Raise `Refuted` unless these records have valid representatives, distances and ids."""
    rows = records["row"].to_numpy()
    representatives = _representatives(result, len(table["is_kept"]), records)
    measured = check_dropped(table, distances, rows, representatives)

    stated = records[measure_name(result)]
    if isinstance(distances, OverlapDistances):
        is_right = _are_shared_runs(distances, rows, representatives, stated.to_pylist())
    else:
        is_right = _are_as_measured(result, distances, stated.to_numpy(), measured)
    if not is_right.all():
        raise Refuted(f"row {rows[~is_right][0]} has another {measure_name(result)} than is stated")

    if "id" in table:
        for column, numbers in (("id", rows), ("kept_id", representatives)):
            id_hashes = table["id"][numbers]
            # If the table of --against has no ids, its rows have the hash 0.
            is_right = (id_hashes == hash_ids(records[column].to_pylist())) | (id_hashes == 0)
            if not is_right.all():
                raise Refuted(f"the duplicates have another {column} for row {rows[~is_right][0]}")


def _are_shared_runs(
    distances: OverlapDistances, rows: Array, representatives: Array, stated: list[str]
) -> Array:
    """Return for each row whether it shares the stated run with its representative."""
    is_shared = [
        run in map(" ".join, distances.shared_runs(row, representative))
        for row, representative, run in zip(rows, representatives, stated, strict=True)
    ]
    return np.array(is_shared, bool)


def _are_as_measured(
    result: Deduplication, distances: DuplicateDistances, stated: Array, measured: Array
) -> Array:
    """Return whether each stated distance or similarity matches the measured distance."""
    conversion_error = 0.0
    if result.similarity is not None:
        measured = similarity_offset(result) - measured
        conversion_error = 1e-15
    tolerance = (
        1e-9 * np.abs(measured) + distances.outer_radius - distances.inner_radius + conversion_error
    )
    return np.asarray(np.abs(stated - measured) <= tolerance)


def _representatives(result: Deduplication, table_size: int, records: pa.Table) -> Array:
    """Return the number of each record's representative, counting `--against` after the input.

    Raises:
        Refuted: A representative is out of range for the table that the record names.
    """
    stated = records["kept_row"].to_numpy()
    is_of_against = records["against"].to_numpy()
    numbers: Array = stated + result.rows * is_of_against
    is_in_wrong_table = (numbers >= result.rows) != is_of_against
    if ((stated < 0) | is_in_wrong_table | (numbers >= table_size)).any():
        raise Refuted("a row is dropped for one that does not exist")
    return numbers


def kept_row_numbers(table: Block, runner: ChunkRunner, *, of_input: bool) -> Array:
    """Return the ascending numbers of the kept rows of the input, or of those of `--against`."""

    def in_chunk(chunk: slice) -> Array:
        is_wanted = table["is_kept"][chunk] & (table["is_input"][chunk] == of_input)
        return np.flatnonzero(is_wanted) + int(chunk.start)

    # The numbers may not fit in memory, so they are counted first and then written in place.
    chunks = chunk_slices(len(table["is_kept"]), 1)
    count = sum(len(numbers) for numbers in runner.map(in_chunk, chunks))
    all_numbers = runner.zeros((count,), np.int64)
    start = 0
    for numbers in runner.map(in_chunk, chunks):
        all_numbers[start : start + len(numbers)] = numbers
        start += len(numbers)
    return all_numbers


def count_missed_duplicates(
    result: Deduplication,
    table: Block,
    distances: DuplicateDistances,
    tested: Array,
    kept_sets: Iterable[Array],
) -> int:
    """Return how many of the tested rows have a duplicate among the kept ones.

    Args:
        result: The result. After an approximate search, it states the share that may have one.
        table: The table, with its dropped rows marked.
        distances: The distances between its rows.
        tested: The numbers of some kept rows. It may be one of `kept_sets` itself.
        kept_sets: The numbers of the kept rows of the input, and those of `--against`.

    Raises:
        Refuted: An exact search has missed any duplicate, or an approximate search has missed far
            more than the result states.
    """
    missed: set[int] = set()
    for kept in kept_sets:
        for first, second in duplicate_pairs(table, distances, tested, kept):
            if len(first) and not result.missed:
                other = f"row {second[0]}" if second[0] < result.rows else "a row of --against"
                raise Refuted(f"row {first[0]} is kept, and so is its duplicate, {other}")
            missed.update(first.tolist())
            if tested is kept:  # a pair may then come in only one order
                missed.update(second.tolist())

    # The count is roughly Poisson distributed. Allowing six standard deviations, plus 6 for small
    # means, makes it very unlikely that a correct result is refuted.
    expected = len(tested) * result.missed["at_most"] if result.missed else 0
    if not len(missed) <= expected + 6 * np.sqrt(expected) + 6:
        raise Refuted(f"{len(missed):,} of {len(tested):,} kept rows have a duplicate that is kept")
    return len(missed)
