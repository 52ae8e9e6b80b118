"""Finds the pairs of a row and a reference row that lie within that reference row's reach.

Filters only ever rule out pairs that are surely too far apart. What is left is measured in
float64, pair by pair, so no result depends on how rows fall into blocks or tiles.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from ..arrays import Floats, Ints, frozen
from ..compiling import kernel
from .geometry import squared_distance
from .kd_order import kd_order
from .simd import LANES, least_lane, lowest_bit, near_boxes, near_points
from .sparse import Index

Pairs = tuple[Index, Index, Floats]  # rows, reference rows, distances; each ascends for the other
# For some points and each span of reference rows: batches, each overwriting the one before.
Search = Callable[[Floats, Sequence[range]], list[Iterator[Pairs]]]
_Singles = NDArray[np.float32]
_RowTile = tuple[int, _Singles, Floats]  # the first row, the rows, and half their squared norms

SPAN_UNIT = LANES**2  # a span starts at a multiple of this
WIDEST_FOR_BOXES = 16
_BATCH = 2**15
_TILE_ROWS, _TILE_REFERENCES = 256, 512  # half a megabyte, which stays in cache


class Neighbours(ABC):
    """Reference rows are numbered as in `order`."""

    order: Ints

    @abstractmethod
    def within(self, reach: Floats) -> Search:
        """A search for at least the pairs closer than each reference row's reach."""

    @abstractmethod
    def part(self, references: Ints) -> Neighbours:
        """An index of these reference rows alone, numbered in the order given."""


def neighbours_of(points: Floats) -> Neighbours:
    """An index over points, for squared Euclidean distances."""
    return Boxes(points) if points.shape[1] <= WIDEST_FOR_BOXES else Tiles(points)


def _buffers(size: int) -> Pairs:
    return np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size)


class Listed(Neighbours):
    """For rows that list their distances themselves."""

    def __init__(self, columns: Ints) -> None:
        self.order = columns

    def within(self, reach: Floats) -> Search:
        def batches(listed: Floats, span: range) -> Iterator[Pairs]:
            distances = listed[:, self.order[span.start : span.stop]]
            rows, columns = np.nonzero(distances < reach[span.start : span.stop])
            references = (span.start + columns).astype(np.uint32)
            yield rows.astype(np.uint32), references, distances[rows, columns]

        return lambda listed, spans: [batches(listed, span) for span in spans]

    def part(self, references: Ints) -> Neighbours:
        return Listed(self.order[references])


@kernel
def _branches_in_reach(points: Floats, boxes: Floats, reach: Floats) -> Ints:
    masks, squared = np.empty((len(boxes), len(points)), np.int64), np.empty(LANES)
    for group in range(len(boxes)):
        for row in range(len(points)):
            masks[group, row] = near_boxes(points, row, boxes, reach, group, squared)
    return masks


@kernel
def _search_branches(
    points: Floats,
    masks: Ints,
    start: tuple[int, int],
    branches: tuple[Floats, Floats],
    leaves: tuple[Floats, Floats],
    out: Pairs,
) -> tuple[tuple[int, int], int]:
    """Branch by branch, so that its leaves stay in cache. Returns where to go on, and a count."""
    boxes, box_reach = branches
    members, reach = leaves
    rows, references, distances = out
    squared = np.empty(LANES)
    size = 0
    for branch in range(start[0], len(boxes)):
        for row in range(start[1] if branch == start[0] else 0, len(points)):
            if not masks[branch // LANES, row] >> (branch % LANES) & 1:
                continue
            if size >= _BATCH:
                return (branch, row), size
            twigs = near_boxes(points, row, boxes, box_reach, branch, squared)
            while twigs:
                leaf = branch * LANES + lowest_bit(twigs)
                twigs &= twigs - 1
                near = near_points(points, row, members, reach, leaf, squared)
                while near:
                    lane, at = lowest_bit(near), np.uint64(size)
                    near &= near - 1
                    rows[at], references[at] = row, leaf * LANES + lane
                    distances[at] = squared[lane]
                    size += 1
    return (len(boxes), 0), size


class Boxes(Neighbours):
    """For few dimensions: a two-level k-d tree that skips boxes out of reach."""

    def __init__(self, points: Floats, order: Ints | None = None) -> None:
        self.order = kd_order(frozen(points)) if order is None else order
        self._points = points
        leaves = _in_lanes(points[self.order])
        low, high = _in_lanes(leaves.min(axis=2)), _in_lanes(leaves.max(axis=2))
        branches = np.dstack([_in_lanes(low.min(axis=2)), _in_lanes(high.max(axis=2))])
        self._levels = _aligned(branches), _aligned(np.dstack([low, high])), _aligned(leaves)

    def within(self, reach: Floats) -> Search:
        trunk, boxes, members = self._levels
        by_leaf, by_branch, by_trunk = (_lanes(len(each)) for each in (members, boxes, trunk))
        _spread_reach(reach, by_leaf.reshape(-1), by_branch.reshape(-1), 1 + 1e-9)
        _spread_reach(by_branch.reshape(-1), by_branch.reshape(-1), by_trunk.reshape(-1), 1.0)

        def batches(points: Floats, masks: Ints, span: range) -> Iterator[Pairs]:
            out, at = _buffers(_BATCH + LANES**2), (span.start // SPAN_UNIT, 0)
            branches = boxes[: -(-span.stop // SPAN_UNIT)], by_branch
            while at[0] < len(branches[0]):
                at, size = _search_branches(points, masks, at, branches, (members, by_leaf), out)
                yield out[0][:size], out[1][:size], out[2][:size]

        def search(points: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            points = frozen(points)
            masks = _branches_in_reach(points, trunk, by_trunk)
            return [batches(points, masks, span) for span in spans]

        return search

    def part(self, references: Ints) -> Neighbours:
        return Boxes(self._points, self.order[references])

    def nearest(self, points: Floats) -> Floats:
        """The squared distance from each point to the nearest of the index."""
        return _nearest(frozen(points), *self._levels[1:])


@kernel
def _spread_reach(reach: Floats, lanes: Floats, above: Floats, allowance: float) -> None:
    """Copy the reach into its lanes, and each group's furthest to the level above."""
    for group in range(-(-len(reach) // LANES)):
        furthest = -1.0
        for at in range(group * LANES, min((group + 1) * LANES, len(reach))):
            lanes[at] = reach[at]
            furthest = max(furthest, reach[at])
        above[group] = furthest * allowance


@kernel
def _nearest(points: Floats, boxes: Floats, leaves: Floats) -> Floats:
    nearest = np.empty(len(points))
    squared, to_boxes = np.empty(LANES), np.empty(LANES)
    unused = np.zeros((len(leaves), LANES))  # the reach, as only the distances are wanted
    for row in range(len(points)):
        least = np.inf
        for branch in range(len(boxes)):
            near_boxes(points, row, boxes, unused, branch, to_boxes)
            for leaf in range(branch * LANES, min((branch + 1) * LANES, len(leaves))):
                if to_boxes[leaf % LANES] <= least * (1 + 1e-9):
                    near_points(points, row, leaves, unused, leaf, squared)
                    least = min(least, least_lane(squared))
        nearest[row] = least
    return nearest


def _in_lanes(points: Floats) -> Floats:
    """Groups of points with the coordinates of one axis side by side, as SIMD wants them."""
    padded: Floats = points[np.arange(len(points) + -len(points) % LANES).clip(max=len(points) - 1)]
    return padded.reshape(-1, LANES, points.shape[1]).transpose(0, 2, 1)


def _lanes(groups: int) -> Floats:
    """Reaches that nothing is within."""
    return _aligned(np.broadcast_to(-1.0, (groups, LANES)))


def _aligned(values: Floats) -> Floats:
    """A copy that starts on a cache line, so that no vector load straddles two."""
    space = np.empty(values.size + 8)
    start = -space.ctypes.data % 64 // 8
    copy = space[start : start + values.size].reshape(values.shape)
    copy[...] = values
    return copy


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
        line, bar, near = products[i], row_bars[i], np.int32(0)
        for j in range(len(line)):
            near += np.int32(line[j] - reference_bars[j] >= bar)
        j = 0
        while near:
            if line[j] - reference_bars[j] >= bar:
                row, reference = corner[0] + i, corner[1] + j
                rows[size], references[size] = row, reference
                distances[size] = squared_distance(points[0][row], points[1][reference])
                size += 1
                near -= np.int32(1)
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
        starts = range(0, len(points), _TILE_REFERENCES)
        self._tiles = [singles[at : at + _TILE_REFERENCES].T.copy() for at in starts]

    def _reduced(self, points: Floats) -> tuple[_Singles, Floats]:
        scaled = (points - self._centre) / self._unit
        with np.errstate(over="ignore"):
            norms = np.einsum("ij,ij->i", scaled, scaled)
        # A row too far out for float32 is measured against every reference row.
        beyond = norms > 1e30
        scaled[beyond] = 0
        return scaled.astype(np.float32), np.where(
            beyond, -np.inf, norms * (0.5 - self._margin) - 1e-30
        )

    def within(self, reach: Floats) -> Search:
        with np.errstate(over="ignore"):
            half_reach = reach / self._unit / self._unit * (0.5 + self._margin)
            bars = (self._half_norms - half_reach).astype(np.float32)

        def batches(points: Floats, tiles: list[_RowTile], span: range) -> Iterator[Pairs]:
            both = frozen(points), self._points
            out, size = _buffers(_BATCH + _TILE_ROWS * _TILE_REFERENCES), 0
            space = np.empty(_TILE_ROWS * _TILE_REFERENCES, np.float32)
            for top, singles, half_norms in tiles:
                row_bars = half_norms.astype(np.float32)
                for left in span[::_TILE_REFERENCES]:
                    tile = self._tiles[left // _TILE_REFERENCES]
                    products = space[: len(singles) * tile.shape[1]].reshape(len(singles), -1)
                    np.matmul(singles, tile, out=products)
                    size = _search_tile(
                        products, (row_bars, bars[left:]), both, (top, left), out, size
                    )
                    if size >= _BATCH:
                        yield out[0][:size], out[1][:size], out[2][:size]
                        size = 0
            yield out[0][:size], out[1][:size], out[2][:size]

        def search(points: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            tops = range(0, len(points), _TILE_ROWS)
            tiles = [(top, *self._reduced(points[top : top + _TILE_ROWS])) for top in tops]
            return [batches(points, tiles, span) for span in spans]

        return search

    def part(self, references: Ints) -> Neighbours:
        return Tiles(self._points[references])
