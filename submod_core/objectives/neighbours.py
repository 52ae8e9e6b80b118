"""Finds the pairs of a row and a reference row that lie within that reference row's reach.

Filters only ever rule out pairs that are surely too far apart. What is left is measured in
float64, pair by pair, so no result depends on how rows fall into blocks or tiles.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, kernel, simd_kernel
from .best_match import Index
from .geometry import frozen, squared_distance

Pairs = tuple[Index, Index, Floats]  # rows, reference rows, distances; each ascends for the other
Search = Callable[[Floats], Iterator[Pairs]]  # the next batch overwrites the one before
_Singles = NDArray[np.float32]

_FAN = 32  # points in a leaf, and leaves in a branch
_WIDEST_FOR_BOXES = 16
_BATCH = 2**15
_TILE_ROWS, _TILE_REFERENCES = 256, 512  # half a megabyte, which stays in cache


class Neighbours(ABC):
    """Reference rows are numbered as in `order`."""

    order: Ints

    @abstractmethod
    def within(self, reach: Floats) -> Search:
        """A search for at least the pairs closer than each reference row's reach."""


def neighbours_of(points: Floats) -> Neighbours:
    """An index over points, for squared Euclidean distances."""
    return Boxes(points) if points.shape[1] <= _WIDEST_FOR_BOXES else Tiles(points)


def _buffers(size: int) -> Pairs:
    return np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size)


class Listed(Neighbours):
    """For rows that list their distances themselves."""

    def __init__(self, count: int) -> None:
        self.order = np.arange(count)

    def within(self, reach: Floats) -> Search:
        def search(distances: Floats) -> Iterator[Pairs]:
            rows, references = np.nonzero(distances < reach)
            yield rows.astype(np.uint32), references.astype(np.uint32), distances[rows, references]

        return search


@simd_kernel
def _box_gaps(point: Floats, low: Floats, high: Floats, gaps: Floats) -> None:
    for box in range(len(gaps)):
        gaps[box] = 0.0
    for axis in range(len(point)):
        x = point[axis]
        for box in range(len(gaps)):
            below, above = low[axis, box] - x, x - high[axis, box]
            gap = below if below > above else above
            gap = gap if gap > 0 else 0.0
            gaps[box] += gap * gap


@simd_kernel
def _leaf_distances(point: Floats, leaf: Floats, squared: Floats) -> None:
    for i in range(_FAN):
        squared[i] = 0.0
    for axis in range(len(point)):
        x = point[axis]
        for i in range(_FAN):
            squared[i] += (leaf[axis, i] - x) ** 2


@kernel
def _search_boxes(
    points: Floats,
    first: int,
    leaves: Floats,
    boxes: tuple[Floats, Floats, Floats, Floats],
    reaches: tuple[Floats, Floats, Floats],
    out: Pairs,
) -> tuple[int, int]:
    branch_low, branch_high, leaf_low, leaf_high = boxes
    branch_reach, leaf_reach, reach = reaches
    rows, references, distances = out
    branch_gaps, leaf_gaps, squared = np.empty(len(branch_reach)), np.empty(_FAN), np.empty(_FAN)
    size, row = np.uint64(0), first
    while row < len(points) and size < _BATCH:
        point, start = points[row], size
        _box_gaps(point, branch_low, branch_high, branch_gaps)
        for branch in range(len(branch_reach)):
            if branch_gaps[branch] >= branch_reach[branch]:
                continue
            _box_gaps(point, leaf_low[branch], leaf_high[branch], leaf_gaps)
            for twig in range(_FAN):
                leaf = branch * _FAN + twig
                if leaf_gaps[twig] >= leaf_reach[leaf]:
                    continue
                _leaf_distances(point, leaves[leaf], squared)
                near = False
                for i in range(_FAN):
                    near |= squared[i] < reach[leaf, i]
                if near:
                    for i in range(_FAN):
                        references[size], distances[size] = leaf * _FAN + i, squared[i]
                        size += np.uint64(squared[i] < reach[leaf, i])
        rows[start:size] = row
        row += 1
    return row, int(size)


class Boxes(Neighbours):
    """For few dimensions: a two-level k-d tree that skips boxes out of reach."""

    def __init__(self, points: Floats) -> None:
        self.order = _kd_order(points)
        self._padding = -len(points) % _FAN**2
        padded = np.pad(points[self.order], ((0, self._padding), (0, 0)), mode="edge")
        self._leaves = _by_axis(padded)
        low, high = _by_axis(self._leaves.min(axis=2)), _by_axis(self._leaves.max(axis=2))
        self._boxes = low.min(axis=2).T.copy(), high.max(axis=2).T.copy(), low, high

    def within(self, reach: Floats) -> Search:
        by_leaf = np.pad(reach, (0, self._padding), constant_values=-1.0).reshape(-1, _FAN)
        leaf_reach = by_leaf.max(axis=1) * (1 + 1e-9)
        reaches = leaf_reach.reshape(-1, _FAN).max(axis=1), leaf_reach, by_leaf

        def search(points: Floats) -> Iterator[Pairs]:
            points, out, row = frozen(points), _buffers(_BATCH + by_leaf.size + 1), 0
            while row < len(points):
                row, size = _search_boxes(points, row, self._leaves, self._boxes, reaches, out)
                yield out[0][:size], out[1][:size], out[2][:size]

        return search


def _by_axis(points: Floats) -> Floats:
    """Groups of points with the coordinates of one axis side by side, as SIMD wants them."""
    return points.reshape(-1, _FAN, points.shape[1]).transpose(0, 2, 1).copy()


def _kd_order(points: Floats) -> Ints:
    """Split on the axis of most spread, at whole leaves and branches."""
    order = np.arange(len(points))
    spans = [order]
    while spans:
        span = spans.pop()
        if len(span) > _FAN:
            unit = _FAN**2 if len(span) > _FAN**2 else _FAN
            half = -(-len(span) // unit) // 2 * unit
            sample = points[span[:: len(span) // 128 + 1]]
            axis = np.abs(sample - sample.mean(axis=0)).sum(axis=0).argmax()
            span[:] = span[np.argsort(points[span, axis], kind="stable")]
            spans += [span[:half], span[half:]]
    return order


@kernel
def _search_tile(
    products: _Singles,
    bars: tuple[_Singles, _Singles],
    points: tuple[Floats, Floats],
    corner: tuple[int, int],
    out: Pairs,
    size: int,
) -> int:
    rows, references, distances = out
    row_bars, reference_bars = bars
    for i in range(len(products)):
        line, bar, near = products[i], row_bars[i], 0
        for j in range(len(line)):
            near += np.int32(line[j] - reference_bars[j] >= bar)
        j = 0
        while near:
            if line[j] - reference_bars[j] >= bar:
                row, reference = corner[0] + i, corner[1] + j
                rows[size], references[size] = row, reference
                distances[size] = squared_distance(points[0][row], points[1][reference])
                size += 1
                near -= 1
            j += 1
    return size


class Tiles(Neighbours):
    """For many dimensions: float32 matrix products, with a margin for their rounding."""

    def __init__(self, points: Floats) -> None:
        self.order = np.arange(len(points))
        self._points = frozen(points)
        self._centre = points.mean(axis=0)
        self._unit = max(float(np.abs(points - self._centre).max()), 1e-100)
        # A float32 product x·r, and the comparison, err by less than this times |x|² + |r|².
        self._margin = (points.shape[1] + 16) * 2.0**-23
        singles, self._half_norms = self._reduced(points)
        self._starts = range(0, len(points), _TILE_REFERENCES)
        self._tiles = [singles[at : at + _TILE_REFERENCES].T.copy() for at in self._starts]

    def _reduced(self, points: Floats) -> tuple[_Singles, Floats]:
        scaled = (points - self._centre) / self._unit
        with np.errstate(over="ignore"):
            norms = np.einsum("ij,ij->i", scaled, scaled)
        # A row too far out for float32 is measured against every reference row.
        beyond = norms > 1e30
        scaled[beyond] = 0
        return scaled.astype(np.float32), np.where(beyond, -np.inf, norms * (0.5 - self._margin) - 1e-30)

    def within(self, reach: Floats) -> Search:
        with np.errstate(over="ignore"):
            half_reach = reach / self._unit / self._unit * (0.5 + self._margin)
            bars = (self._half_norms - half_reach).astype(np.float32)

        def search(points: Floats) -> Iterator[Pairs]:
            both = frozen(points), self._points
            out, size = _buffers(_BATCH + _TILE_ROWS * _TILE_REFERENCES), 0
            space = np.empty(_TILE_ROWS * _TILE_REFERENCES, np.float32)
            for top in range(0, len(points), _TILE_ROWS):
                singles, half_norms = self._reduced(points[top : top + _TILE_ROWS])
                row_bars = half_norms.astype(np.float32)
                for left, tile in zip(self._starts, self._tiles, strict=True):
                    products = space[: len(singles) * tile.shape[1]].reshape(len(singles), -1)
                    np.matmul(singles, tile, out=products)
                    size = _search_tile(products, (row_bars, bars[left:]), both, (top, left), out, size)
                    if size >= _BATCH:
                        yield out[0][:size], out[1][:size], out[2][:size]
                        size = 0
            yield out[0][:size], out[1][:size], out[2][:size]

        return search
