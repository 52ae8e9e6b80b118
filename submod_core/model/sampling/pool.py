"""The pool of column generation: the promising rows that a scan keeps for local search.

A scan gives each row a score, such as its reduced price or its gain, and offers it to a `Pool`. The
rows with the best scores overall tend to be near-copies of one another, or to compete for one
quota. So the pool is stratified: it also keeps the best few rows of each *bucket*, under several
ways of dividing the rows into buckets. Each such way has its own *list*, which is a `GreedyBasis`.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.codes import NO_GROUP
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.model.constraints.base import ALL_ROWS, GroupLimit

from .greedy_basis import GreedyBasis

# The temporary column that holds each row's bucket.
_BUCKET = "bucket"
# Under --degree, a row is bucketed by this many of its vertices. Each takes a share of the pool.
_MAX_VERTICES_PER_ROW = 3


class _Bucketing(NamedTuple):
    """One way to divide a block's rows: the bucket of each, and how many to keep of a bucket."""

    buckets: Ints
    quota: int


class Pool:
    """Keeps the best rows overall, and the best of each group, vertex, locality and nearest member.

    Threads may offer rows at once, and pools merge in any order.

    Args:
        size: About how many rows to keep in all.
        k: The maximum size of a selection.
        limits: The constraints on groups, whose columns give the buckets.
    """

    def __init__(self, size: int, k: int, limits: Sequence[GroupLimit]) -> None:
        self._size = size
        self._k = k
        # One group that holds every row would only make the pool smaller.
        self._limits = [limit for limit in limits if limit.column != ALL_ROWS]
        self._lists: dict[str, GreedyBasis] = {}

    def offer(
        self,
        rows: Rows,
        scores: Floats,
        nearest_member: Ints | None = None,
        locality: Floats | None = None,
    ) -> None:
        """Consider a block of rows. The last two arguments are as in `Pricing`."""
        bucketings = self._bucketings_by_limit(rows)
        list_size = self._size // max(len(bucketings), 1)
        if nearest_member is not None:
            if bucketings:
                list_size //= 2
            if locality is not None:
                # Keep rows from everywhere. Multipliers that were fitted without them would give
                # the highest prices to rows just outside the pool.
                list_size = list_size * 4 // 5
                bucketings["locality"] = _Bucketing((locality * list_size).astype(np.int64), 1)
            per_member = max(list_size // max(self._k, 1), 2)
            bucketings["nearest member"] = _Bucketing(nearest_member, per_member)

        overall_size = self._size // 8 if bucketings else self._size
        self._list("all", overall_size, quota=None).offer(rows, scores)
        for name, (buckets, quota) in bucketings.items():
            # No one bucket may take more than about a quarter of its list.
            basis = self._list(name, list_size, min(quota, list_size // 4 + 1))
            basis.offer(rows.with_columns({_BUCKET: buckets}), scores)

    def _bucketings_by_limit(self, rows: Rows) -> dict[str, _Bucketing]:
        """Return the bucketings that follow from the constraints, by the name of their list."""
        bucketings = {}
        for limit in self._limits:
            groups = rows[limit.column]
            upper = min(limit.default_upper, self._k)
            if isinstance(groups, Ragged):  # each row is an edge, and lists its vertices
                for position in range(_MAX_VERTICES_PER_ROW):
                    vertices = _entries_at(groups, position)
                    bucketings[f"{limit.column}:{position}"] = _Bucketing(vertices, 2 * upper + 4)
            else:
                # A group may have the same share of the pool as of the selection.
                quota = max(upper * self._size // max(self._k, 1), 4)
                bucketings[limit.column] = _Bucketing(groups, quota)
        return bucketings

    def _list(self, name: str, size: int, quota: int | None) -> GreedyBasis:
        """Return the list of this name, which is created on first use."""
        if name not in self._lists:
            if quota is None:
                created = GreedyBasis(size)
            else:
                created = GreedyBasis.per_group(size, _BUCKET, quota)
            self._lists.setdefault(name, created)  # unless another thread was quicker
        return self._lists[name]

    def merge(self, other: Pool) -> None:
        """Add the rows that another pool has kept from different blocks."""
        for name, other_list in other._lists.items():
            if name in self._lists:
                self._lists[name].merge(other_list)
            else:
                self._lists[name] = copy.deepcopy(other_list)

    def lists(self) -> list[GreedyBasis]:
        """Return the list of best rows overall, and that of each bucketing."""
        return list(self._lists.values())

    def rows(self, max_rows: int) -> list[Rows]:
        """Return the best `max_rows` rows of each list. A row may be in several lists."""
        lists = [basis.best() for basis in self._lists.values()]
        # `between` copies, which a list that is short enough can do without.
        return [rows.between(0, max_rows) if len(rows) > max_rows else rows for rows in lists]


def _entries_at(lists: Ragged, position: int) -> Ints:
    """Return the code at this position of each list, or `NO_GROUP` if the list is too short."""
    codes = np.full(len(lists), NO_GROUP)
    is_long_enough = lists.lengths > position
    starts = lists.offsets[:-1]
    codes[is_long_enough] = lists.codes[starts[is_long_enough] + position]
    return codes
