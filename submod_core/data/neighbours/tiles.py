"""The index for Euclidean points in many dimensions: filter by matrix products, then measure.

A k-d tree prunes too little there, so every pair is tested by its dot product, one *tile* of the
matrix of all pairs at a time. The products are in 8-bit integers (`byte_filter.py`) where that is
fast and precise enough, and otherwise in float32 (`scaling.py` has the test). The pairs that pass
are measured in float64. `index.py` describes the interface.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import Floats, Ints, read_only, read_only_floats
from submod_core.base.kernels.byte_products import has_byte_products
from submod_core.base.kernels.compiling import kernel
from submod_core.base.kernels.simd import LANES, lanes_above, lowest_bit

from .byte_filter import RELATIVE_SLACK, ByteFilter
from .distance_matrix import squared_distance_matrix
from .geometry import squared_distance
from .index import (
    BATCH_PAIRS,
    NeighbourIndex,
    Pairs,
    RangeSearch,
    TileScan,
    first_pairs,
    pair_buffers,
)
from .scaling import Floats32, PointScaling, centre_and_unit

# A tile of float32 products takes half a megabyte, which stays in cache.
_TILE_HEIGHT = 256
_TILE_WIDTH = 512
_SAMPLE_SIZE = 100  # for the scaling and the choice of filter, which only affect the speed
# Building a filter takes about as long as measuring this many query rows against all reference
# rows. So an index measures its first ones without a filter, if their pairs fit into one batch.
_UNFILTERED_ROWS = 64


@kernel
def _scan_products(
    products: Floats32,
    thresholds: tuple[Floats32, Floats32],
    tile: tuple[int, int, int, int],
    out: Pairs,
    size: int,
) -> int:
    """Append a tile's pairs whose product reaches the sum of their thresholds. Return the new size.

    Args:
        products: The tile's products, flattened, and padded by `LANES` numbers.
        thresholds: Those of all query rows, and those of all reference rows padded by `LANES`.
        tile: Its first query row, its height, its first reference row, and its width.
        out: The buffers for the pairs.
        size: The number of pairs that `out` already holds.
    """
    row_thresholds, reference_thresholds = thresholds
    top, height, left, width = tile
    rows, references, _ = out
    for i in range(height):
        for start in range(0, width, LANES):
            near = lanes_above(
                products,
                i * width + start,
                reference_thresholds,
                left + start,
                row_thresholds[top + i],
            )
            while near:
                j = start + lowest_bit(near)
                near &= near - 1
                rows[np.uint64(size)] = top + i
                references[np.uint64(size)] = left + j
                # Without a branch: a pair beyond the tile's width is overwritten by the next.
                size += j < width
    return size


class _Float32Filter:
    """The filter by float32 products. It has the same interface as `ByteFilter`."""

    tile_height = _TILE_HEIGHT
    max_overshoot = _TILE_HEIGHT * _TILE_WIDTH + 1

    def __init__(self, references: Floats, scaling: PointScaling) -> None:
        self._scaling = scaling
        scaled, self._half_norms = scaling.to_float32(references)
        self._transposed_tiles = [
            scaled[left : left + _TILE_WIDTH].T.copy()
            for left in range(0, len(references), _TILE_WIDTH)
        ]

    def within(self, radius_terms: Floats) -> Callable[[Floats], TileScan]:
        """Return a function that prepares query points for scanning with these radii."""
        thresholds = np.append(self._half_norms - radius_terms, np.zeros(LANES))
        return partial(self._make_scan, thresholds.astype(np.float32))

    def _make_scan(self, reference_thresholds: Floats32, points: Floats) -> TileScan:
        scaled, half_norms = self._scaling.to_float32(points)
        thresholds = half_norms.astype(np.float32), reference_thresholds

        def scan(top: int, span: range, out: Pairs, size: int) -> tuple[int, range]:
            queries = scaled[top : top + _TILE_HEIGHT]
            references = self._transposed_tiles[span.start // _TILE_WIDTH]
            height = len(queries)
            width = references.shape[1]

            products = np.empty(height * width + LANES, np.float32)
            np.matmul(queries, references, out=products[:-LANES].reshape(height, width))
            size = _scan_products(products, thresholds, (top, height, span.start, width), out, size)
            return size, span[width:]

        return scan


@kernel
def _measure_pairs(points: Floats, reference_points: NDArray[Any], pairs: Pairs) -> None:
    """Fill in the squared distance of each pair."""
    rows, references, squared = pairs
    for i in range(len(rows)):
        squared[i] = squared_distance(points[rows[i]], reference_points[references[i]])


class TiledIndex(NeighbourIndex):
    """An index that filters all pairs by their products, and measures those that pass.

    Whichever filter is used, the pairs within the radii and their distances are the same. A search
    also returns the pairs that passed the filter and then turned out to be too far apart.

    Args:
        points: The reference points. Measuring is limited by memory bandwidth, so pass them in
            float32 if that loses nothing.
    """

    def __init__(self, points: NDArray[Any]) -> None:
        self.order = np.arange(len(points))
        self._points = read_only(points)
        is_small = _UNFILTERED_ROWS * len(points) <= BATCH_PAIRS
        self._unfiltered_rows_left = _UNFILTERED_ROWS if is_small else 0

    def _sample(self) -> Floats:
        return read_only_floats(self._points[:: len(self._points) // _SAMPLE_SIZE + 1])

    @cached_property
    def _scaling(self) -> PointScaling:
        return PointScaling(*centre_and_unit(self._sample()))

    @cached_property
    def _median_squared_norm(self) -> float:
        squared_norms = ((self._sample() - self._scaling.centre) ** 2).sum(axis=1)
        return float(np.median(squared_norms))

    @cached_property
    def _singles(self) -> _Float32Filter:
        """The filter in single precision."""
        return _Float32Filter(read_only_floats(self._points), self._scaling)

    @cached_property
    def _bytes(self) -> ByteFilter:
        """The filter in 8 bits."""
        return ByteFilter(read_only_floats(self._points), self._scaling)

    def _filter(self, radii: Floats) -> _Float32Filter | ByteFilter:
        """Choose the 8-bit filter if half of the non-zero radii are well above its slack.

        Bytes are too coarse for tight clusters that lie far apart, and would let most pairs pass.
        """
        sample = radii[:: len(radii) // _SAMPLE_SIZE + 1]
        is_large = sample > 2 * RELATIVE_SLACK * self._median_squared_norm
        bytes_suffice = 2 * np.count_nonzero(is_large) >= np.count_nonzero(sample)
        return self._bytes if bytes_suffice and has_byte_products() else self._singles

    def matrix(self, points: Floats, radius: float) -> Floats:
        return squared_distance_matrix(points, self._points)

    def within(self, radii: Floats) -> RangeSearch:
        if not self._unfiltered_rows_left:
            return self._filtered_search(radii)
        radii = radii.copy()  # which the caller may change before it searches
        filtered_search = cache(partial(self._filtered_search, radii))

        def search(points: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            # Threads may race on this count, which can only change the speed.
            self._unfiltered_rows_left = max(self._unfiltered_rows_left - len(points), 0)
            if not self._unfiltered_rows_left:
                return filtered_search()(points, spans)
            return [self._all_pairs(read_only_floats(points), span) for span in spans]

        return search

    def _all_pairs(self, points: Floats, span: range) -> Iterator[Pairs]:
        """Yield one batch with every pair of a query point and a reference row of the span."""
        # The few query points stay in the cache, so each reference row is loaded only once.
        rows = np.tile(np.arange(len(points), dtype=np.uint32), len(span))
        references = np.arange(span.start, span.stop, dtype=np.uint32).repeat(len(points))
        pairs = rows, references, np.empty(len(rows))
        _measure_pairs(points, self._points, pairs)
        yield pairs

    def _filtered_search(self, radii: Floats) -> RangeSearch:
        pair_filter = self._filter(radii)
        with np.errstate(over="ignore"):  # a radius that overflows lets every pair pass
            make_scan = pair_filter.within(radii * self._scaling.radius_factor)

        def search(points: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            points = read_only_floats(points)
            scan = make_scan(points)
            return [self._batches(pair_filter, scan, points, span) for span in spans]

        return search

    def _batches(
        self, pair_filter: _Float32Filter | ByteFilter, scan: TileScan, points: Floats, span: range
    ) -> Iterator[Pairs]:
        """Scan all tiles of a span, and yield the measured pairs whenever a batch is full."""
        buffers = pair_buffers(BATCH_PAIRS + pair_filter.max_overshoot)

        def measure(size: int) -> Pairs:
            pairs = first_pairs(buffers, size)
            _measure_pairs(points, self._points, pairs)
            return pairs

        size = 0
        for top in range(0, len(points), pair_filter.tile_height):
            remaining = span
            while remaining:
                size, remaining = scan(top, remaining, buffers, size)
                if size >= BATCH_PAIRS:
                    yield measure(size)
                    size = 0
        yield measure(size)

    def subset(self, references: Ints) -> NeighbourIndex:
        return TiledIndex(self._points[references])
