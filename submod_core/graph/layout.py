"""The plan of a graph: its degree, its search, and the cells that send each row to a shard."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..blocks.arrays import Floats, Ints
from ..neighbours.cells import fit_cells
from ..neighbours.nearest import NO_NODES, Nearest, Points
from ..neighbours.scaling import Scaling, centre_and_unit
from ..request.graph_choice import WIDEST_FOR_TREE, searches_exactly

_SHARD_CELLS = 2**23  # of a shard's vectors, and of its lists
_LEAST_SHARD_ROWS, _LEAST_SHARDS = 1_024, 8
_CELL_ROWS, _SAMPLE_PER_CELL = 512, 8
_LEAST_PROBES, _MOST_PROBES, _WANTED_RECALL = 6, 64, 0.9
_CHECKED_ROWS, _RECALL_ROWS = 5_000, 1_000


@dataclass(frozen=True, eq=False)
class Layout:
    rows: int
    degree: int
    is_exact: bool
    centres: NDArray[Any]  # of the cells
    shard_of_cell: Ints  # ascending
    probes: int  # in how many of its nearest cells a row is looked for
    origin: Floats  # this and the unit scale points for float32
    unit: float
    # A seeded sample, on which an approximate graph is checked against exact searches.
    checked_keys: Ints
    checked_points: NDArray[Any]

    @property
    def shards(self) -> int:
        return int(self.shard_of_cell[-1]) + 1

    @property
    def uses_tree(self) -> bool:
        return self.is_exact and len(self.origin) <= WIDEST_FOR_TREE

    @property
    def is_symmetric(self) -> bool:
        """Whether each product of two shards serves the lists of both."""
        return self.is_exact and not self.uses_tree

    @property
    def recall_points(self) -> NDArray[Any]:
        return self.checked_points[:_RECALL_ROWS]

    @cached_property
    def _scaling(self) -> Scaling:
        return Scaling(self.origin, self.unit)

    def points(self, points: NDArray[Any], first: int = NO_NODES) -> Points:
        """Points that are ready for this layout's kind of search."""
        points = points.view()
        points.flags.writeable = False
        return Points(points, first, None if self.uses_tree else self._scaling)

    def nearest_cells(self, points: NDArray[Any], count: int) -> NDArray[np.int32]:
        """For each point, the nearest first."""
        nearest = Nearest.within(np.full(len(points), np.inf), count)
        self.points(points).search(nearest, self.points(self.centres, 0))
        return np.maximum(nearest.ascending().nodes, 0)


def plan_layout(
    keys: Ints, sample: NDArray[Any], rows: int, degree: int, search: str | None, threads: int
) -> Layout:
    """From the keys and points of a sample in random order, for a table of so many rows."""
    width = sample.shape[1]
    is_exact = searches_exactly(search, rows, width)
    origin, unit = centre_and_unit(sample[:_RECALL_ROWS])
    shard_rows = min(
        max(rows // _LEAST_SHARDS, _LEAST_SHARD_ROWS), _SHARD_CELLS // max(width, degree)
    )
    shards = -(-rows // shard_rows)
    cells = 16 * shards if is_exact else max(rows // max(_CELL_ROWS, 4 * degree), shards)
    centres, sizes = fit_cells(
        sample, max(min(cells, len(sample) // _SAMPLE_PER_CELL), 1), Scaling(origin, unit), threads
    )
    middles = (np.cumsum(sizes) - sizes / 2) / len(sample)
    shard_of_cell = np.unique((middles * shards).astype(np.int64), return_inverse=True)[1]
    checked = slice(0 if is_exact else _CHECKED_ROWS)
    layout = Layout(
        rows,
        degree,
        is_exact,
        centres.astype(sample.dtype),
        shard_of_cell,
        1,
        origin,
        unit,
        keys[checked],
        sample[checked].copy(),
    )
    return layout if is_exact else replace(layout, probes=_probes_needed(layout, sample))


def _probes_needed(layout: Layout, sample: NDArray[Any]) -> int:
    """How many cells hold most of a point's neighbours within the sample.

    Those lie further away than its neighbours in the table, so the graph's recall is higher.
    """
    most = min(_MOST_PROBES, len(layout.centres))
    queries = layout.points(layout.recall_points, 0)
    count = min(max(layout.degree * len(sample) // layout.rows, 2), len(sample) - 1)
    if not count:
        return most
    nearest = Nearest.within(np.full(len(queries), np.inf), count)
    queries.search(nearest, layout.points(sample, 0))
    own_cells = layout.nearest_cells(sample[nearest.nodes.reshape(-1)], 1).reshape(-1, count, 1)
    is_found = own_cells == layout.nearest_cells(queries.points, most)[:, None, :]
    recall = is_found.mean(axis=(0, 1)).cumsum()
    return min(max(int(np.searchsorted(recall, _WANTED_RECALL)) + 1, _LEAST_PROBES), most)
