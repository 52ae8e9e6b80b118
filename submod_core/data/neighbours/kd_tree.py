"""The index for Euclidean points in few dimensions: a shallow k-d tree that is searched with SIMD.

The points are put in k-d order (`kd_order.py`). Each 32 consecutive points form a *leaf*, and each
32 consecutive leaves a *branch*. The tree keeps the bounding boxes of both. One vector operation
compares a query point with 32 branches, with the 32 leaves of a branch, or with the 32 points of a
leaf. A box is skipped if it is farther away than the largest radius of the points in it.

`index.py` describes the interface. `nearest.py` searches the same tree for nearest neighbours.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, read_only_floats
from submod_core.base.kernels.compiling import kernel
from submod_core.base.kernels.simd import LANES, lowest_bit, near_boxes, near_points

from .index import (
    BATCH_PAIRS,
    SPAN_UNIT,
    NeighbourIndex,
    Pairs,
    RangeSearch,
    first_pairs,
    pair_buffers,
)
from .kd_order import kd_order

WIDEST_FOR_KD_TREE = 16  # columns; with more, the tree prunes too little to beat matrix products
_BOX_MARGIN = 1 + 1e-9  # widens a box's radius, so that rounding cannot prune a true neighbour


class Levels(NamedTuple):
    """The three levels of a tree, in the groups of `LANES` that the SIMD distance tests read.

    The last group of each level is padded with copies of its last member.

    Attributes:
        branch_boxes: Shape (groups of branches, width, 2 · LANES). The last axis has the minima of
            the group's branches, and then their maxima.
        leaf_boxes: Shape (branches, width, 2 · LANES), with the same for each branch's leaves.
        points: Shape (leaves, width, LANES), with the coordinates of each leaf's points.
    """

    branch_boxes: Floats
    leaf_boxes: Floats
    points: Floats


@kernel
def _near_branches(points: Floats, branch_boxes: Floats, branch_radii: Floats) -> Ints:
    """Return `masks[group, row]`, the bit mask of that group's branches that a query must visit."""
    masks = np.empty((len(branch_boxes), len(points)), np.int64)
    squared = np.empty(LANES)
    for group in range(len(branch_boxes)):
        for row in range(len(points)):
            masks[group, row] = near_boxes(points, row, branch_boxes, branch_radii, group, squared)
    return masks


@kernel
def _search_branches(
    points: Floats,
    branch_masks: Ints,
    resume_at: tuple[int, int],
    leaves: tuple[Floats, Floats],
    references: tuple[Floats, Floats],
    out: Pairs,
) -> tuple[tuple[int, int], int]:
    """Write the pairs within their radius to `out`, until the branches end or `out` is full.

    The outer loop is over the branches, so that the leaves of each stay in cache.

    Args:
        points: The query points.
        branch_masks: The result of `_near_branches`.
        resume_at: The branch and the query row to start with.
        leaves: The boxes of the leaves, up to the last branch to search, and their radii.
        references: The points of the leaves, and their radii.
        out: The buffers for the pairs.

    Returns:
        The `resume_at` for the next call, and the number of pairs that were written.
    """
    first_branch, resume_row = resume_at
    leaf_boxes, leaf_radii = leaves
    leaf_points, point_radii = references
    out_rows, out_references, out_squared = out
    squared = np.empty(LANES)
    size = 0
    for branch in range(first_branch, len(leaf_boxes)):
        first_row = resume_row if branch == first_branch else 0
        for row in range(first_row, len(points)):
            is_branch_near = (branch_masks[branch // LANES, row] >> (branch % LANES)) & 1
            if not is_branch_near:
                continue
            if size + LANES**2 > len(out_rows):  # the whole branch might not fit
                return (branch, row), size

            near_leaves = near_boxes(points, row, leaf_boxes, leaf_radii, branch, squared)
            while near_leaves:
                leaf = branch * LANES + lowest_bit(near_leaves)
                near_leaves &= near_leaves - 1
                near = near_points(points, row, leaf_points, point_radii, leaf, squared)
                while near:
                    lane = lowest_bit(near)
                    near &= near - 1
                    pair = np.uint64(size)
                    out_rows[pair] = row
                    out_references[pair] = leaf * LANES + lane
                    out_squared[pair] = squared[lane]
                    size += 1
    return (len(leaf_boxes), 0), size


class KdTree(NeighbourIndex):
    """An index that skips the leaves and branches whose bounding boxes are too far away.

    Args:
        points: The reference points.
        order: The positions of the points to index, in an order that keeps near ones together. Any
            order gives correct results. By default, all points are put in k-d order.

    Attributes:
        levels: The tree's boxes and points.
    """

    def __init__(self, points: Floats, order: Ints | None = None) -> None:
        self.order = kd_order(read_only_floats(points)) if order is None else order
        self._points = points

        leaf_points = _aligned_copy(_group_by_lanes(self.ordered_points()))
        leaf_lows = _group_by_lanes(leaf_points.min(axis=2))
        leaf_highs = _group_by_lanes(leaf_points.max(axis=2))
        branch_lows = _group_by_lanes(leaf_lows.min(axis=2))
        branch_highs = _group_by_lanes(leaf_highs.max(axis=2))
        self.levels = Levels(
            branch_boxes=_aligned_copy(np.dstack([branch_lows, branch_highs])),
            leaf_boxes=_aligned_copy(np.dstack([leaf_lows, leaf_highs])),
            points=leaf_points,
        )

    def within(self, radii: Floats) -> RangeSearch:
        branch_boxes, leaf_boxes, leaf_points = self.levels
        point_radii = _negative_radii(len(leaf_points))
        leaf_radii = _negative_radii(len(leaf_boxes))
        branch_radii = _negative_radii(len(branch_boxes))
        flat_leaf_radii = leaf_radii.reshape(-1)
        _propagate_radii(radii, point_radii.reshape(-1), flat_leaf_radii, _BOX_MARGIN)
        _propagate_radii(flat_leaf_radii, flat_leaf_radii, branch_radii.reshape(-1), 1.0)
        references = leaf_points, point_radii

        def batches(points: Floats, masks: Ints, span: range) -> Iterator[Pairs]:
            out = pair_buffers(BATCH_PAIRS + LANES**2)
            boxes = leaf_boxes[: -(-span.stop // SPAN_UNIT)]
            branch = span.start // SPAN_UNIT
            row = 0
            while branch < len(boxes):
                (branch, row), size = _search_branches(
                    points, masks, (branch, row), (boxes, leaf_radii), references, out
                )
                yield first_pairs(out, size)

        def search(points: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            points = read_only_floats(points)
            masks = _near_branches(points, branch_boxes, branch_radii)
            return [batches(points, masks, span) for span in spans]

        return search

    def leaf_corners(self) -> tuple[Floats, Floats]:
        """Return the minima and the maxima of each leaf's box, in the shape (leaves, width)."""
        leaf_count, width, _ = self.levels.points.shape
        lows, highs = (
            corners.transpose(0, 2, 1).reshape(-1, width)[:leaf_count]
            for corners in np.split(self.levels.leaf_boxes, 2, axis=2)
        )
        return lows, highs

    def ordered_points(self) -> Floats:
        """Return the reference points in the order of the index."""
        return self._points.take(self.order, axis=0)

    def subset(self, references: Ints) -> NeighbourIndex:
        return KdTree(self._points, self.order[references])


@kernel
def _propagate_radii(radii: Floats, level: Floats, parent_level: Floats, margin: float) -> None:
    """Copy the radii into `level`, and each group's largest, times `margin`, into its parent."""
    for group in range(-(-len(radii) // LANES)):
        largest = -1.0
        for i in range(group * LANES, min((group + 1) * LANES, len(radii))):
            level[i] = radii[i]
            largest = max(largest, radii[i])
        parent_level[group] = largest * margin


def _group_by_lanes(points: Floats) -> Floats:
    """Return the points as `[group, axis, lane]`, padded with copies of the last point."""
    padding = points[-1:].repeat(-len(points) % LANES, axis=0)
    padded = np.concatenate([points, padding])
    return padded.reshape(-1, LANES, points.shape[1]).transpose(0, 2, 1)


def _negative_radii(groups: int) -> Floats:
    """Return a radius of −1 for each lane of each group. Padding keeps it, and is never found."""
    return _aligned_copy(np.broadcast_to(-1.0, (groups, LANES)))


def _aligned_copy(values: Floats) -> Floats:
    """Return a copy that starts on a cache line, so that no vector load straddles two."""
    buffer = np.empty(values.size + 8)
    bytes_to_boundary = -buffer.ctypes.data % 64
    start = bytes_to_boundary // buffer.itemsize
    copy = buffer[start : start + values.size].reshape(values.shape)
    copy[...] = values
    return copy
