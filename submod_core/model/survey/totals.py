"""The survey's counts of rows and statistics of columns.

A `Totals` is made for each block, and merged into that of all blocks so far. Every statistic is a
minimum, a maximum or an exact sum, so the result does not depend on the order. Deduplication and
the checker's reader use the class too.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from submod_core.base.kernels.arrays import Floats, read_only_floats
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.digests import add_digests, column_digests, format_digests
from submod_core.base.rows.moments import Moments
from submod_core.base.rows.rows import IS_PREVIOUS, Ragged, Rows
from submod_core.data.inputs.distances import zero_gaps
from submod_core.data.inputs.facts import Facts, WeightSummary
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

# A result describes this many of the bad rows, and only counts the others, to stay small.
LISTED_BAD_ROWS = 1_000

# The first axis of an array of ranges, which has the shape (2, features).
_LOW, _HIGH = range(2)


@kernel
def _widen_ranges(low: Floats, high: Floats, points: Floats) -> None:
    """Lower `low` and raise `high` in place, until they enclose all the points."""
    for row in range(len(points)):
        for j in range(len(low)):
            value = points[row, j]
            low[j] = min(low[j], value)
            high[j] = max(high[j], value)


def _feature_ranges(points: Floats) -> Floats:
    """Return the minimum and the maximum of each feature."""
    ranges = np.repeat([[np.inf], [-np.inf]], points.shape[1], axis=1)
    _widen_ranges(ranges[_LOW], ranges[_HIGH], points)
    return ranges


def _route_ranges(distances: Floats | Ragged, client_count: int) -> tuple[Floats, bool]:
    """Return each client's range of finite distances, and whether any pair has no route.

    A client without any route has the range from infinity to 0.
    """
    if not isinstance(distances, Ragged):
        ranges = np.stack([distances.min(axis=0), zero_gaps(distances).max(axis=0)])
        return ranges, bool(distances.max() == np.inf)
    ranges = np.stack([np.full(client_count, np.inf), np.zeros(client_count)])
    np.minimum.at(ranges[_LOW], distances.codes, distances.weights)
    np.maximum.at(ranges[_HIGH], distances.codes, distances.weights)
    return ranges, len(distances.codes) < client_count * len(distances)


def _merge_ranges(first: Floats | None, second: Floats) -> Floats:
    if first is None:
        return second
    low = np.minimum(first[_LOW], second[_LOW])
    high = np.maximum(first[_HIGH], second[_HIGH])
    return np.stack([low, high])


def _merge_moments(first: Moments | None, second: Moments) -> Moments:
    return second if first is None else first + second


class Totals:
    """The counts and statistics of some blocks. Only the statistics that are needed are measured.

    Deduplication stores the attributes from `read` to `earlier` under their names, so those must
    not be renamed.

    Attributes:
        read: The number of rows, bad ones included.
        skipped: The number of bad rows.
        faults: The key and a description of the first bad rows.
        digests: A checksum of each encoded column.
        ranges: The minimum and the maximum of each feature.
        moments: The sums from which each feature's mean and standard deviation follow.
        earlier: The number of rows that are in the previous selection of --start-from.
        minima: The minimum of each column that may be negative. After a merge it is at most 0.
        has_gaps: Whether some precomputed distance is missing, which means that there is no route.
        has_whole_costs: Whether all values of --cost are whole numbers.
        named_rows: The rows whose ids the request names. The caller sets this for a block.
        entry_count: The number of items or routes in all rows, if the solver stores the rows.
    """

    def __init__(
        self, read: int = 0, skipped: int = 0, faults: list[tuple[int, str]] | None = None
    ) -> None:
        self.read = read
        self.skipped = skipped
        self.faults = faults or []
        self.digests: dict[str, int] = {}
        self.ranges: Floats | None = None
        self.moments: Moments | None = None
        self.earlier = 0
        self.minima: dict[str, float] = {}
        self.has_gaps = False
        self.has_whole_costs = True
        self.named_rows: Rows | None = None

        # These are measured only if the solver stores all rows. The weights are those of clients.
        self.entry_count = 0
        self._min_weight = math.inf
        self._has_whole_weights = True
        self._weight_moments: Moments | None = None

    @property
    def usable(self) -> int:
        """The number of rows that are not bad."""
        return self.read - self.skipped

    def measure(self, rows: Rows, request: TableRequest, dimensions: int) -> None:
        """Set the statistics to those of one block. Call this only once, on new totals.

        Args:
            rows: The block's usable rows, of which there must be at least one.
            request: Says which statistics are needed.
            dimensions: The number of clients, if the features are precomputed distances.
        """
        needs = request.needs
        self.digests = column_digests(rows)
        self.earlier = int(np.count_nonzero(rows.columns.get(IS_PREVIOUS, 0)))
        self.has_whole_costs = not (request.cost_column and (rows["cost"] % 1).any())
        self.minima = {name: float(rows[name].min()) for name in needs.signed}
        if needs.features and needs.features.are_distances:
            self.ranges, self.has_gaps = _route_ranges(rows["features"], dimensions)
        elif needs.ranges:
            self.ranges = _feature_ranges(rows["features"])
        if isinstance(request, Request) and request.solver.stores_rows:
            self._measure_for_sparse_solver(rows, request)
        if needs.moments:
            self.moments = Moments.of(rows["features"])

    def _measure_for_sparse_solver(self, rows: Rows, request: Request) -> None:
        """Count the entries of the rows' lists of clients, and sum up the rows' client weights."""
        # On the graph, the features are points. Otherwise they list the distances to clients.
        list_columns = ("items",) if request.on_graph else ("items", "features")
        for name in list_columns:
            lists = rows.columns.get(name)
            if lists is not None:
                self.entry_count += len(lists.codes) if isinstance(lists, Ragged) else lists.size

        weights = rows.columns.get("reference_weight", np.ones(len(rows)))
        self._min_weight = float(weights.min())
        self._has_whole_weights = not (weights % 1).any()
        if "reference_weight" in rows.columns:
            self._weight_moments = Moments.of(read_only_floats(weights[:, None]))

    def merge(self, other: Totals, max_named_rows: int) -> None:
        """Add the totals of some other blocks to these.

        Args:
            other: Those totals.
            max_named_rows: How many named rows to keep. More rows than ids means that an id
                repeats, and then a few are enough to say which.
        """
        self.read += other.read
        self.skipped += other.skipped
        self.earlier += other.earlier
        self.entry_count += other.entry_count
        self.faults = sorted(self.faults + other.faults)[:LISTED_BAD_ROWS]
        self.digests = add_digests(self.digests, other.digests)
        self.has_whole_costs &= other.has_whole_costs
        self.has_gaps |= other.has_gaps
        for name, minimum in other.minima.items():
            self.minima[name] = min(self.minima.get(name, 0.0), minimum)
        if other.ranges is not None:
            self.ranges = _merge_ranges(self.ranges, other.ranges)
        if other.moments is not None:
            self.moments = _merge_moments(self.moments, other.moments)

        self._min_weight = min(self._min_weight, other._min_weight)
        self._has_whole_weights &= other._has_whole_weights
        if other._weight_moments is not None:
            self._weight_moments = _merge_moments(self._weight_moments, other._weight_moments)

        if other.named_rows is not None:
            self._merge_named_rows(other.named_rows, max_named_rows)

    def _merge_named_rows(self, rows: Rows, max_count: int) -> None:
        if self.named_rows is None:
            # Even an empty batch defines the columns.
            self.named_rows = rows
        if len(rows):
            self.named_rows = Rows.union([self.named_rows, rows]).between(0, max_count)

    def fill_in_facts(self, facts: Facts) -> Facts:
        """Return the facts with the statistics of the columns filled in."""
        low, high = (facts.low, facts.high) if self.ranges is None else self.ranges
        facts = replace(
            facts,
            low=low,
            high=high,
            least_weight=self.minima.get("weight", 0.0),
            least_utility=self.minima.get("utility", 0.0),
            has_gaps=self.has_gaps,
            previous_rows=self.earlier,
            digests=format_digests(self.digests),
            has_whole_costs=self.has_whole_costs,
        )
        if self.moments is not None:
            facts = replace(facts, mean=self.moments.means(), deviation=self.moments.deviations())
        return facts

    def node_weights(self) -> WeightSummary:
        """Return a summary of the rows' weights as clients, for a run on the neighbour graph."""
        if self._weight_moments is None:
            total = float(self.usable)
        else:
            total = float(self._weight_moments.sums()[0])
        return WeightSummary(self.usable, total, self._min_weight, self._has_whole_weights)
