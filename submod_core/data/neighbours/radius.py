"""Finds all pairs of rows within one radius, by filters that cannot miss a pair.

The search runs on the leaders of tight clusters (see `tight_clusters.py`). A cluster's *spread* is
the largest distance from its leader to one of its rows. There are three steps:

1. `Leaders.near` finds the pairs of leaders that are within the radius plus both spreads.
2. `classify_cluster_pairs` separates the pairs of clusters whose rows are all within the radius of
   each other from those for which the triangle inequality does not decide.
3. `member_pairs_within` measures the rows of the latter, pair by pair.

In step 1, high-dimensional points are first compared on their leading principal components, with
the norm of the remainder as one more coordinate. By the triangle inequality on the remainders, that
distance is never above the true one.

A *length* is a distance that is not squared, so that the triangle inequality applies to it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from submod_core.base.kernels.arrays import (
    Floats,
    Ints,
    Mask,
    concat_ranges,
    no_ints,
    read_only_floats,
)
from submod_core.base.rows.sparse import group_by_bin

from .all_pairs import Jaccard, Manhattan
from .index import NeighbourIndex
from .kd_tree import WIDEST_FOR_KD_TREE, KdTree
from .tight_clusters import TightClusters, as_lengths, as_squared
from .tiles import TiledIndex
from .vectors import JACCARD, MANHATTAN, SQUARES, PointSet, Vectors

NearPairs = tuple[Ints, Ints, Floats]  # rows, other rows, and their squared distances

_MARGIN = 1 + 1e-9  # the triangle inequality holds for true lengths, and not for rounded ones

# The choice of a projection affects only the speed. Larger samples choose better, and take longer.
_PROJECTION_WIDTHS = (32, 48, 64, 96, 128, 192, 256, 384)
_FITTED_ROWS = 4_096
_TRIAL_ROWS = 1_024
_MEASURING_COST = 40  # measuring a pair takes as long as filtering this many

_MAX_PROJECTED_WIDTH = 8_192  # finding the axes takes memory of width², and time of width³
_FEW_PAIRS = 2**13  # measuring this many pairs takes as long as building an index
_PAIRS_AT_ONCE = 2**20  # bounds the memory for pairs that are enumerated


@dataclass(frozen=True, eq=False)
class Projection:
    """A map to fewer dimensions that never increases a distance.

    Attributes:
        origin: The point that is subtracted first.
        axes: The leading principal components, as orthonormal columns.
    """

    origin: Floats
    axes: Floats

    @property
    def width(self) -> int:
        """The number of coordinates of a projected point."""
        return int(self.axes.shape[1]) + 1

    def __call__(self, points: Floats) -> Floats:
        """Return each point's coordinates on the axes, followed by the norm of its remainder."""
        centred = points - self.origin
        leading = centred @ self.axes
        squared_remainders = _squared_norms(centred) - _squared_norms(leading)
        return np.column_stack([leading, np.sqrt(np.maximum(squared_remainders, 0))])

    def rounding_errors(self, projected: Floats) -> Floats:
        """Return how far rounding can have moved each projected point.

        This is far more than the machine epsilon, because the square root in the last coordinate
        magnifies the error of the difference under it.
        """
        norms = np.sqrt(_squared_norms(projected))
        return np.asarray(norms * np.sqrt(len(self.origin) * self.width * 2.0**-50))


def _squared_norms(points: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->i", points, points))


def fit_projection(sample: PointSet, squared_radius: float) -> Projection | None:
    """Return the projection with which a search should be fastest, or None if none would help.

    The estimated cost of a pair is the projection's width, plus the cost of measuring the pair
    times the share of pairs that pass the filter. The sample must be in random order.
    """
    widths = [width for width in _PROJECTION_WIDTHS if 2 * width <= sample.width]
    if sample.metric_kind != SQUARES or not widths or sample.width > _MAX_PROJECTED_WIDTH:
        return None

    points = sample.points(np.arange(min(len(sample), _FITTED_ROWS)))
    origin = np.median(points, axis=0)
    # The points are normalized, or else one far row would determine the axes.
    norms = np.linalg.norm(points - origin, axis=1, keepdims=True)
    directions = (points - origin) / np.maximum(norms, 1e-300)
    _, eigenvectors = np.linalg.eigh(directions.T @ directions)
    axes = eigenvectors[:, ::-1]  # by descending eigenvalue

    best = None
    best_cost = float(sample.width)
    for width in widths:
        projection = Projection(origin, np.ascontiguousarray(axes[:, : width - 1]))
        passing_share = _share_within(projection(points[-_TRIAL_ROWS:]), squared_radius)
        cost = width + passing_share * _MEASURING_COST * sample.width
        if cost < best_cost:
            best = projection
            best_cost = cost
    return best


def _share_within(points: Floats, squared_radius: float) -> float:
    """Return roughly the share of the pairs of these points that lie within the radius."""
    half_norms = (points**2).sum(axis=1) / 2
    is_within = half_norms[:, None] + half_norms - points @ points.T <= squared_radius / 2
    return float(np.triu(is_within, 1).mean() * 2)


def build_index(points: NDArray[Any], metric_kind: int) -> NeighbourIndex:
    """Build the index for range searches that suits these points and this metric kind."""
    if metric_kind == MANHATTAN:
        return Manhattan(read_only_floats(points))
    if metric_kind == JACCARD:
        return Jaccard(read_only_floats(points))
    return (
        KdTree(read_only_floats(points))
        if points.shape[1] <= WIDEST_FOR_KD_TREE
        else TiledIndex(points)
    )


@dataclass(frozen=True, eq=False)
class Leaders:
    """The leaders of some tight clusters, ready to be either side of a search.

    Attributes:
        vectors: The leaders' points.
        spreads: The greatest length from each leader to a row of its cluster.
        projection: Reduces the dimension of the points for the filter, if given. Both sides need
            the same one.
        groups: If given, each leader's group. Only leaders of the same group are compared.
    """

    vectors: Vectors
    spreads: Floats
    projection: Projection | None
    groups: Ints | None = None

    def take(self, rows: Ints, with_groups: bool = True) -> Leaders:
        """Return the leaders at these positions, optionally forgetting their groups."""
        groups = self.groups[rows] if with_groups and self.groups is not None else None
        return Leaders(self.vectors.take(rows), self.spreads[rows], self.projection, groups)

    @cached_property
    def _filter_input(self) -> tuple[Floats, Floats]:
        """The points for the filter, and each one's *allowance*: its spread plus rounding error."""
        if self.projection is None:
            return self.vectors.points(), self.spreads
        points = np.concatenate([self.projection(batch) for batch in self.vectors.in_batches()])
        return read_only_floats(points), self.spreads + self.projection.rounding_errors(points)

    @cached_property
    def _index(self) -> NeighbourIndex:
        points, _ = self._filter_input
        return build_index(points, self.vectors.metric_kind)

    def near(self, others: Leaders, squared_radius: float) -> NearPairs:
        """Return the pairs of leaders whose clusters may have a pair of rows within the radius.

        The index is built on `others`, which keeps it for later calls. If `others` is this same
        object, each pair is returned once, and no leader is paired with itself.

        Returns:
            Positions in these leaders, positions in `others`, and the leaders' squared distances.
        """
        if not len(self.spreads) or not len(others.spreads):
            return concat_pairs([])

        metric_kind = self.vectors.metric_kind
        length = as_lengths(squared_radius, metric_kind)
        if self.groups is None:
            candidates = self._candidates(others, length)
        else:
            candidates = self._candidates_by_group(others, length)

        batches = []
        for rows, other_rows in candidates:
            if others is self:
                is_ordered = rows < other_rows
                rows = rows[is_ordered]
                other_rows = other_rows[is_ordered]
            squared = self.vectors.measure(rows, others.vectors, other_rows)
            max_lengths = (length + self.spreads[rows] + others.spreads[other_rows]) * _MARGIN
            is_near = as_lengths(squared, metric_kind) <= max_lengths
            batches.append((rows[is_near], other_rows[is_near], squared[is_near]))
        return concat_pairs(batches)

    def _candidates_by_group(self, others: Leaders, length: float) -> Iterator[tuple[Ints, Ints]]:
        """Yield all pairs of the small groups, and then the `_candidates` of each large group."""
        assert self.groups is not None and others.groups is not None
        # The others in the group of leader i are `order[starts[i] : stops[i]]`.
        order = np.argsort(others.groups, kind="stable")
        sorted_groups = others.groups[order]
        starts = np.searchsorted(sorted_groups, self.groups, "left")
        stops = np.searchsorted(sorted_groups, self.groups, "right")
        sizes = stops - starts
        is_large = np.bincount(starts)[starts] * sizes > _FEW_PAIRS

        in_small_groups = np.flatnonzero(~is_large)
        batch_count = sizes[in_small_groups].sum() // _PAIRS_AT_ONCE + 1
        for rows in np.array_split(in_small_groups, batch_count):
            yield rows.repeat(sizes[rows]), order[concat_ranges(starts[rows], sizes[rows])]

        in_large_groups = np.flatnonzero(is_large)
        for start, positions in group_by_bin(starts[in_large_groups], len(order)):
            rows = in_large_groups[positions]
            other_rows = order[start : stops[rows[0]]]
            group = self.take(rows, with_groups=False)
            other_group = others.take(other_rows, with_groups=False)
            for in_group, in_other_group in group._candidates(other_group, length):
                yield rows[in_group], other_rows[in_other_group]

    def _candidates(self, others: Leaders, length: float) -> Iterator[tuple[Ints, Ints]]:
        """Yield batches of the pairs that pass the filter, as positions here and in `others`.

        An index takes a radius for each of its own points, but none for a query. So the queries
        are divided into classes by their spread, and each class searches with its largest one.
        """
        points, allowances = self._filter_input
        index = others._index
        _, other_allowances = others._filter_input
        whole_index = [range(len(index.order))]

        # A class spans a factor of 4. Allowances that hardly widen the radius share one class.
        _, exponents = np.frexp(np.maximum(allowances, length / 64))
        classes = exponents // 2
        for spread_class in np.unique(classes):
            rows = np.flatnonzero(classes == spread_class)
            lengths = (length + allowances[rows].max() + other_allowances[index.order]) * _MARGIN**2
            # An index finds pairs strictly within a radius, so a radius of 0 must be raised.
            search = index.within(as_squared(lengths, self.vectors.metric_kind) + 1e-300)
            (batches,) = search(points[rows], whole_index)
            for queries, references, _ in batches:
                yield rows[queries], index.order[references]


def concat_pairs(batches: list[NearPairs]) -> NearPairs:
    """Concatenate batches of pairs, of which there may be none."""
    no_pairs = no_ints(), no_ints(), np.empty(0)
    rows, other_rows, squared = zip(no_pairs, *batches, strict=True)
    return np.concatenate(rows), np.concatenate(other_rows), np.concatenate(squared)


def classify_cluster_pairs(
    squared: Floats, spreads: Floats, squared_radius: float, metric_kind: int
) -> tuple[Mask, Mask]:
    """Return which pairs of clusters are entirely within the radius, and which are undecided.

    Args:
        squared: The squared distance of each pair's leaders.
        spreads: The sum of each pair's two spreads.
        squared_radius: The squared search radius.
        metric_kind: How the distances were measured.

    Returns:
        Two masks. In the first are the pairs whose rows are all within the radius of each other. In
        the second are those whose rows must be measured. A pair in neither is beyond the radius.
    """
    max_lengths = (as_lengths(squared, metric_kind) + spreads) * _MARGIN
    is_surely_within = max_lengths <= as_lengths(squared_radius, metric_kind)
    # Without a spread, every pair of rows is at the leaders' distance, and needs no margin.
    is_all_within = np.where(spreads == 0, squared <= squared_radius, is_surely_within)
    return is_all_within, ~is_all_within & (spreads > 0)


def member_pairs_within(
    vectors: Vectors,
    clusters: TightClusters,
    other_vectors: Vectors,
    other_clusters: TightClusters,
    squared_radius: float,
) -> NearPairs:
    """Return the pairs of rows within the radius, between `clusters[i]` and `other_clusters[i]`.

    Every pair of their rows is measured. The results are positions in the two sets of vectors.
    """
    batches = []
    for pair in range(len(clusters)):
        members = clusters.members(pair)
        other_members = other_clusters.members(pair)
        batch_count = min(len(members) * len(other_members) // _PAIRS_AT_ONCE + 1, len(members))
        for batch in np.array_split(members, batch_count):
            rows = np.repeat(batch, len(other_members))
            other_rows = np.tile(other_members, len(batch))
            squared = vectors.measure(rows, other_vectors, other_rows)
            is_near = squared <= squared_radius
            batches.append((rows[is_near], other_rows[is_near], squared[is_near]))
    return concat_pairs(batches)
