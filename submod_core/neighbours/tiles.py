"""The index for many dimensions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints, frozen
from ..blocks.compiling import kernel, simd_kernel
from .geometry import squared_distance
from .index import BATCH, Neighbours, Pairs, Search, buffers

Singles = NDArray[np.float32]
_RowTile = tuple[int, Singles, Floats]  # the first row, the rows, and half their squared norms
_TILE_ROWS, _TILE_REFERENCES = 256, 512  # half a megabyte, which stays in cache
_SCALED_BY = 100  # points


@kernel
def _search_tile(
    products: Singles,
    thresholds: tuple[Singles, Singles],
    points: tuple[Floats, Floats],
    corner: tuple[int, int],
    out: Pairs,
    size: int,
) -> int:
    rows, references, distances = out
    row_thresholds, reference_thresholds = thresholds
    for i in range(len(products)):
        line, threshold, near = products[i], row_thresholds[i], np.int32(0)
        for j in range(len(line)):
            near += np.int32(line[j] - reference_thresholds[j] >= threshold)
        j = 0
        while near:
            if line[j] - reference_thresholds[j] >= threshold:
                row, reference = corner[0] + i, corner[1] + j
                rows[size], references[size] = row, reference
                distances[size] = squared_distance(points[0][row], points[1][reference])
                size += 1
                near -= np.int32(1)
            j += 1
    return size


class Scaling:
    """Centres and scales points, so that float32 products of them can rule pairs out.

    |x − r|² < s needs x·r ≥ half(x) + half(r) − half_reach(s), where `half` is half a squared norm,
    and all three carry a margin for rounding.
    """

    def __init__(self, centre: Floats, unit: float) -> None:
        self._centre, self._unit = centre, max(unit, 1e-100)
        # A float32 product x·r, and the comparison, err by less than this times |x|² + |r|².
        self._margin = (len(centre) + 16) * 2.0**-23
        self.half_reach = (0.5 + self._margin) / self._unit / self._unit  # for a reach of 1

    def reduced(self, points: NDArray[Any]) -> tuple[Singles, Floats]:
        """The points in float32, and their halves."""
        singles, norms = _scaled(points, self._centre, 1 / self._unit)
        return singles, norms * (0.5 - self._margin) - 1e-30


def centre_and_unit(sample: NDArray[Any]) -> tuple[Floats, float]:
    """Medians, as a few far rows must not push all others below float32's resolution."""
    centre = np.median(sample, axis=0).astype(np.float64)
    spreads = np.abs(sample - centre).max(axis=1)
    return centre, float(np.median(spreads[spreads > 0])) if spreads.any() else 1.0


@simd_kernel
def _scaled(points: NDArray[Any], centre: Floats, factor: float) -> tuple[Singles, Floats]:
    singles, norms = np.empty(points.shape, np.float32), np.empty(len(points))
    for row in range(len(points)):
        norm = 0.0
        for j in range(len(centre)):
            x = (points[row, j] - centre[j]) * factor
            singles[row, j] = x
            norm += x * x
        norms[row] = norm
        if norm > 1e30:  # too far out for float32, so it is measured against every other point
            singles[row], norms[row] = 0, -np.inf
    return singles, norms


class Tiles(Neighbours):
    """Float32 matrix products, with a margin for their rounding."""

    def __init__(self, points: Floats) -> None:
        self.order = np.arange(len(points))
        self._points = frozen(points)
        self._scaling = Scaling(*centre_and_unit(points[:: len(points) // _SCALED_BY + 1]))
        singles, self._half_norms = self._scaling.reduced(self._points)
        starts = range(0, len(points), _TILE_REFERENCES)
        self._tiles = [singles[at : at + _TILE_REFERENCES].T.copy() for at in starts]

    def within(self, reach: Floats) -> Search:
        with np.errstate(over="ignore"):
            half_reach = reach * self._scaling.half_reach
            thresholds = (self._half_norms - half_reach).astype(np.float32)

        def batches(points: Floats, tiles: list[_RowTile], span: range) -> Iterator[Pairs]:
            both = frozen(points), self._points
            out, size = buffers(BATCH + _TILE_ROWS * _TILE_REFERENCES), 0
            space = np.empty(_TILE_ROWS * _TILE_REFERENCES, np.float32)
            for top, singles, half_norms in tiles:
                row_thresholds = half_norms.astype(np.float32)
                for left in span[::_TILE_REFERENCES]:
                    tile = self._tiles[left // _TILE_REFERENCES]
                    products = space[: len(singles) * tile.shape[1]].reshape(len(singles), -1)
                    np.matmul(singles, tile, out=products)
                    size = _search_tile(
                        products, (row_thresholds, thresholds[left:]), both, (top, left), out, size
                    )
                    if size >= BATCH:
                        yield out[0][:size], out[1][:size], out[2][:size]
                        size = 0
            yield out[0][:size], out[1][:size], out[2][:size]

        def search(points: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            tops = range(0, len(points), _TILE_ROWS)
            tiles = [
                (top, *self._scaling.reduced(frozen(points[top : top + _TILE_ROWS])))
                for top in tops
            ]
            return [batches(points, tiles, span) for span in spans]

        return search

    def part(self, references: Ints) -> Neighbours:
        return Tiles(self._points[references])
