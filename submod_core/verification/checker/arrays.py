"""The types in which the checker receives rows, and the array helpers that its modules share.

A *block* is a set of rows, stored by column. A *code* is the 64-bit integer that stands for a
group, an item or an id. A row's *number* is its position in the input, which the rest of submod
calls its key. Its *index* is its position in a block or an array. Arrays may be larger than memory,
so they are processed in *chunks* of consecutive rows. The *width* of an array is its number of
values per row.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
# Columns by name. "row" holds the rows' numbers, and each other column is an array or
# `SparseEntries`. Where the reference rows are the whole input, "reference_index" may hold each
# row's index among them.
Block = dict[str, Any]
# A function that returns one number for each row of a block.
PerRow = Callable[[Block], Array]
# A function that returns the input's rows with the given numbers, in that order.
FetchRows = Callable[[Array], Block]
# The "mean" and "deviation" of each feature under --standardize, or None without that option.
FeatureScaling = dict[str, Array] | None

_Item = TypeVar("_Item")

# The maximum size of a chunk. Larger chunks have less Python overhead, but take more memory.
_CHUNK_CELLS = 2**22
_CHUNK_ROWS = 2**16

# The relative allowance for rounding. It exceeds the worst error of a float64 sum of 100,000 terms.
_ROUNDING = 2.0**-36


class Refuted(Exception):
    """A claim does not hold, or a stored document is malformed. The message says which."""


class SparseEntries(NamedTuple):
    """A sparse matrix in coordinate form, sorted by row.

    Attributes:
        rows: For each entry, the index of its row in the block.
        codes: For each entry, its column: a feature's index, or the code of an item or a group.
        values: For each entry, its value.
    """

    rows: Array
    codes: Array
    values: Array


@dataclass(frozen=True)
class ChunkRunner:
    """Processes large arrays chunk by chunk, with threads and memory that the caller provides.

    The defaults use one thread and ordinary memory.

    Attributes:
        parallel_map: Works like `map`, possibly on several threads. It preserves the order.
        zeros: Works like `np.zeros(shape, dtype)`, but may memory-map a temporary file.
        release: Drops the pages of those files from memory. It is called after each chunk.
    """

    parallel_map: Callable[[Any, Iterable[Any]], Iterable[Any]] = map
    zeros: Callable[[tuple[int, ...], Any], Array] = np.zeros
    release: Callable[[], None] = lambda: None

    def iterate(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """Yield the items one by one, and release mapped memory after each has been used."""
        for item in items:
            yield item
            self.release()

    def map(self, function: Callable[[Any], _Item], items: Iterable[Any]) -> Iterator[_Item]:
        """Yield `function(item)` for each item, in order. The calls may run on several threads."""
        return self.iterate(self.parallel_map(function, items))

    def map_chunks(
        self, count: int, function: Callable[[slice], _Item], width: int = 1
    ) -> list[_Item]:
        """Return `function(chunk)` for each chunk of `count` rows of `width` values each.

        The function is called at least once, on an empty slice if there are no rows.
        """
        chunks = chunk_slices(count, width)
        if len(chunks) <= 1:
            return [function(slice(0, count))]
        return list(self.map(function, chunks))

    def build_array(
        self, count: int, compute_chunk: Callable[[slice], Array], width: int = 1
    ) -> Array:
        """Return an array of `count` rows, where `compute_chunk(chunk)` gives each chunk's rows.

        `width` is the number of values per row that the computation handles. It sets the chunk
        size.
        """
        chunks = chunk_slices(count, width)
        if len(chunks) <= 1:
            return compute_chunk(slice(0, count))

        for chunk, values in zip(chunks, self.map(compute_chunk, chunks), strict=True):
            if chunk.start == 0:  # the first chunk shows the shape and the dtype
                array = self.zeros((count, *values.shape[1:]), values.dtype)
            array[chunk] = values
        return array

    def total(self, values: Array, transform: Callable[[Array], Any] = np.asarray) -> float:
        """Return the sum of `transform(values)`, rounded only once per chunk and at the end."""

        def chunk_total(chunk: slice) -> float:
            return math.fsum(transform(values[chunk]).tolist())

        return math.fsum(self.map_chunks(len(values), chunk_total))


def round_up(value: Any, *terms: Any) -> Any:
    """Return a computed number or array plus an allowance that covers its rounding error.

    Args:
        value: The result of a floating-point computation.
        terms: The terms that were added to get `value`, if they may have cancelled. The allowance
            is proportional to the sum of their magnitudes, or to that of `value` if none is given.
    """
    magnitude = sum(map(np.abs, terms or [value]))
    return value + _ROUNDING * magnitude


def chunk_slices(row_count: int, width: int) -> list[slice]:
    """Return the slices that divide `row_count` rows of `width` values each into chunks."""
    size = min(_CHUNK_CELLS // max(width, 1) + 1, _CHUNK_ROWS)
    return [slice(start, min(start + size, row_count)) for start in range(0, row_count, size)]


def split_block(block: Block, *names: str) -> list[Block]:
    """Split a block into chunks that have only the named columns, "row" and "reference_index".

    There is always at least one chunk, and exactly one if any of the columns is sparse.
    """
    columns = {name: block[name] for name in ("row", "reference_index", *names) if name in block}
    if any(isinstance(column, SparseEntries) for column in columns.values()):
        return [columns]

    width = max(math.prod(column.shape[1:]) for column in columns.values())
    chunks = chunk_slices(len(block["row"]), width) or [slice(0)]
    return [{name: column[chunk] for name, column in columns.items()} for chunk in chunks]


def take_rows(block: Block, is_kept: Array) -> Block:
    """Return the rows of a block that a mask marks."""
    new_indices = np.cumsum(is_kept) - 1
    taken: Block = {}
    for name, column in block.items():
        if isinstance(column, SparseEntries):
            rows, codes, values = (array[is_kept[column.rows]] for array in column)
            taken[name] = SparseEntries(new_indices[rows], codes, values)
        else:
            taken[name] = column[is_kept]
    return taken


def to_entries(column: Array | SparseEntries, absent: float = 0.0) -> SparseEntries:
    """Return a column in sparse form. Cells of a dense one that equal `absent` are left out."""
    if isinstance(column, SparseEntries):
        return column
    rows, codes = np.nonzero(column != absent)
    return SparseEntries(rows, codes, column[rows, codes].astype(float))


def row_sums(block: Block, rows: Array, values: Array) -> Array:
    """Return an array with a sum for each row of a block, where `values[i]` adds to `rows[i]`.

    `rows` holds indices into the block.
    """
    return np.bincount(rows, values, len(block["row"])).astype(float)


def sum_by_code(codes: Array, values: Array) -> tuple[Array, Array]:
    """Return the distinct codes in ascending order, and the sum of the values of each."""
    distinct, indices = np.unique(codes, return_inverse=True)
    return distinct, np.bincount(indices, values, len(distinct)).astype(float)


def make_lookup(codes: Array, values: Array, default: float = 0) -> Callable[[Array], Array]:
    """Return a function that maps an array of codes to their values, or to `default` if unknown."""
    order = np.argsort(codes)
    sorted_codes = codes[order]
    sorted_values = values[order]

    def values_of(wanted: Array) -> Array:
        if not len(sorted_codes):
            return np.full(len(wanted), default)
        indices = np.searchsorted(sorted_codes, wanted).clip(max=len(sorted_codes) - 1)
        return np.where(sorted_codes[indices] == wanted, sorted_values[indices], default)

    return values_of


def look_up(codes: Array, values: Array, wanted: Array, default: float = 0) -> Array:
    """Return the value of each wanted code, or `default` for one that is not among `codes`."""
    return make_lookup(codes, values, default)(wanted)


def concatenate_pairs(batches: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Join batches of index pairs into two arrays, which are empty if there is no batch."""
    firsts = [np.empty(0, np.int64)]
    seconds = [np.empty(0, np.int64)]
    for first, second in batches:
        firsts.append(first)
        seconds.append(second)
    return np.concatenate(firsts), np.concatenate(seconds)
