"""The array type aliases that all of submod uses, and small helpers for NumPy arrays.

Several helpers work with *offsets*, as in a CSR matrix: n segments that lie end to end are
described by n + 1 ascending integers, and segment i is `offsets[i] : offsets[i + 1]`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .compiling import kernel

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

# The lengths at which an unstable sort is tried first. Shorter arrays gain too little to pay for
# the check for ties, and longer ones lose too much if there is a tie.
_UNSTABLE_SORT_LENGTHS = range(256, 2**16)
_COLUMNS_PER_CACHE_LINE = 8  # of float64, in 64 bytes


@dataclass(frozen=True)
class Chunks:
    """An array that is produced chunk by chunk, so that it never has to fit in memory.

    Attributes:
        count: The number of chunks.
        chunk: Computes or loads the chunk with a given number.
    """

    count: int
    chunk: Callable[[int], NDArray[Any]]

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return map(self.chunk, range(self.count))


def no_ints() -> Ints:
    """Return an empty int64 array."""
    return np.empty(0, np.int64)


def offsets_of(lengths: Ints) -> Ints:
    """Return the offsets of segments with these lengths: 0, and then the cumulative sums."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def concat_ranges(starts: Ints, sizes: Ints) -> Ints:
    """Return the concatenation of `arange(start, start + size)` for each start and size."""
    offsets = offsets_of(sizes)
    shifts = (starts - offsets[:-1]).repeat(sizes)
    return np.asarray(shifts + np.arange(offsets[-1]))


def overlapping_segments(offsets: Ints, span: range) -> Iterator[tuple[int, slice]]:
    """Yield the number of each segment that overlaps a span, and the overlap.

    The overlap is a slice relative to the start of its segment.
    """
    first, last = np.searchsorted(offsets[1:], [span.start, span.stop - 1], "right").tolist()
    for segment in range(first, last + 1):
        start, stop = offsets[segment : segment + 2].tolist()
        overlap_start = max(start, span.start)
        overlap_stop = min(stop, span.stop)
        if overlap_start < overlap_stop:
            yield segment, slice(overlap_start - start, overlap_stop - start)


def argsort_descending(scores: Floats) -> Ints:
    """Return the positions of the scores from highest to lowest. Ties keep their order."""
    if len(scores) in _UNSTABLE_SORT_LENGTHS:
        # The unstable sort is several times as fast, and gives the same order if nothing ties.
        order = np.argsort(-scores)
        ordered = scores[order]
        if (ordered[:-1] > ordered[1:]).all():
            return order
    return np.argsort(-scores, kind="stable")


def read_only(values: NDArray[Any], dtype: type | None = None) -> NDArray[Any]:
    """Return a C-contiguous, read-only view of the values, copying them only if necessary.

    Arrays in Arrow's memory are read-only, and numba treats that as a different type. Passing
    every input in this form lets a kernel compile just once.
    """
    view = np.ascontiguousarray(values, dtype).view()
    view.flags.writeable = False
    return view


def read_only_floats(values: NDArray[Any]) -> Floats:
    """Return the values as a C-contiguous, read-only float64 array. See `read_only` for why."""
    return read_only(values, np.float64)


@kernel
def _interleave(columns: tuple[Floats, ...], matrix: Floats, start: int) -> None:
    """Copy eight columns into `matrix[:, start : start + 8]`, one cache line of a row at a time."""
    a, b, c, d, e, f, g, h = columns
    for row in range(len(matrix)):
        values = (a[row], b[row], c[row], d[row], e[row], f[row], g[row], h[row])
        for j, value in enumerate(values):
            matrix[row, np.uint64(start + j)] = value


def aligned_matrix(height: int, width: int) -> Floats:
    """Return an uninitialized matrix that starts at a cache line, as vector loads prefer."""
    # Arrow's memory pool also reuses pages, which avoids the page faults of a fresh allocation.
    return np.frombuffer(pa.allocate_buffer(8 * height * width)).reshape(height, width)


def stack_columns(columns: Sequence[NDArray[Any]]) -> Floats:
    """Return `np.column_stack(columns)` in float64, computed several times as fast."""
    height = len(columns[0])
    width = len(columns)
    matrix = aligned_matrix(height, width)
    step = _COLUMNS_PER_CACHE_LINE
    if width < step:
        return np.stack(columns, axis=1, out=matrix)

    # The last group overlaps the one before it, so that every group is full.
    group_starts = {min(start, width - step) for start in range(0, width, step)}
    for start in group_starts:
        group = tuple(map(read_only_floats, columns[start : start + step]))
        _interleave(group, matrix, start)
    return matrix


def column_medians(matrix: NDArray[Any]) -> Floats:
    """Return `np.median(matrix, axis=0)`, several times as fast for a few hundred rows."""
    ordered = np.sort(matrix, axis=0)
    return np.asarray((ordered[(len(matrix) - 1) // 2] + ordered[len(matrix) // 2]) / 2)


def narrow_losslessly(
    values: Floats, dtypes: Sequence[type] = (np.float16, np.float32)
) -> NDArray[Any]:
    """Return the values in the first of `dtypes` that holds them exactly, or else unchanged."""
    for dtype in dtypes:
        with np.errstate(over="ignore"):
            # Casts to float16 are slow, so try the first row alone, which rules out most types.
            if (values[:1].astype(dtype) == values[:1]).all():
                narrow: NDArray[Any] = values.astype(dtype)
                if (narrow == values).all():
                    return narrow
    return values
