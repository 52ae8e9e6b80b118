"""The weighted clients of a location problem, in an index that finds the rows near each.

Facility location, covering and k-center get their distances to clients through `Demand`. It answers
two questions:

* `assign`: which members are nearest to each client?
* `pricer`: for each row x, what is Σ_r u(r)·max(0, threshold(r) − d(x, r))? If the threshold is the
  distance to the nearest member, that sum is the row's gain. If it is the multiplier μ, the sum is
  its price.

Only pairs that are nearer than the client's threshold matter, and the index skips most others.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.kernels.compiling import kernel
from submod_core.base.kernels.threads import parallel_map
from submod_core.base.rows.rows import Rows
from submod_core.base.rows.sparse import Index
from submod_core.data.neighbours.geometry import Geometry
from submod_core.data.neighbours.index import SPAN_UNIT, NeighbourIndex, Pairs, RangeSearch
from submod_core.data.neighbours.kd_tree import KdTree
from submod_core.model.objectives.common.objective import PerRow, Pricing

from .boxes import RowSavings, savings_by_boxes

# The number of clients in one task of `assign`, which trades overhead against parallelism.
_CLIENTS_PER_TASK = 10 * SPAN_UNIT

# The first batch of members in `assign` has about this many pairs, or more. With fewer, a search
# would spend most of its time in Python.
_MIN_PAIRS_PER_BATCH = 4_096

# Indices into the first axis of `sums` in `_add_savings`. The first two are also the columns of
# `thresholds`, which has the shape (clients, 2).
_GAIN, _PRICE, _CLOSEST_DISTANCE = range(3)


@kernel
def _update_nearest(
    pairs: Pairs, weights: Floats, nearest: Floats, owners: Ints, first: int, increments: Floats
) -> Mask:
    """Update `nearest`, `owners` and `increments` with pairs of a new member and a client.

    The arrays are those of an `Assignment`. In `pairs` and `increments`, member 0 is the member at
    position `first` of the selection. Return a mask of the pairs whose member became the nearest.
    """
    members, clients, distances = pairs
    is_lead = np.empty(len(members), np.bool_)
    for i in range(len(members)):
        client = clients[i]
        distance = distances[i]
        is_lead[i] = distance < nearest[0, client]
        if is_lead[i]:
            increments[members[i]] += weights[client] * (nearest[0, client] - distance)
            owners[client] = first + members[i]
        # Insert the distance into the client's sorted list, from which the largest drops out.
        for rank in range(len(nearest)):
            previous = nearest[rank, client]
            nearest[rank, client] = min(previous, distance)
            distance = max(previous, distance)
    return is_lead


@kernel
def _add_savings(
    pairs: Pairs, weights: Floats, thresholds: Floats, sums: Floats, closest: Ints
) -> None:
    """Add these pairs' terms u·max(0, threshold − distance) to each row's gain and price in `sums`.

    `closest` tracks each row's closest client among those that contribute to its price.
    """
    rows, clients, distances = pairs
    i = 0
    while i < len(rows):
        # Keep the sums in registers for as long as consecutive pairs have the same row.
        row = rows[i]
        gain = sums[_GAIN, row]
        price = sums[_PRICE, row]
        closest_distance = sums[_CLOSEST_DISTANCE, row]
        closest_client = closest[row]
        while i < len(rows) and rows[i] == row:
            client = clients[i]
            distance = distances[i]
            gain += weights[client] * max(thresholds[client, _GAIN] - distance, 0.0)
            price += weights[client] * max(thresholds[client, _PRICE] - distance, 0.0)
            if distance < closest_distance and distance < thresholds[client, _PRICE]:
                closest_distance = distance
                closest_client = client
            i += 1
        sums[_GAIN, row] = gain
        sums[_PRICE, row] = price
        sums[_CLOSEST_DISTANCE, row] = closest_distance
        closest[row] = closest_client


@dataclass(frozen=True)
class Assignment:
    """The assignment of the clients to the members of an ordered selection.

    Attributes:
        nearest: `nearest[i, r]` is the distance from client r to its (i + 1)-th nearest member, or
            the cap if that is less.
        owners: The position of each client's nearest member, or −1 if none is nearer than the cap.
        increments: Each member's gain over the members before it.
        leads: If requested, batches of (members, clients). They list each pair in which the member
            is nearer to the client than all members before it.
    """

    nearest: Floats
    owners: Ints
    increments: Floats
    leads: list[tuple[Index, Index]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Demand:
    """The weighted clients. They are numbered in the order of `index`, not of the reference rows.

    Attributes:
        index: Finds the pairs of a row and a client that lie within a given distance.
        weights: The weight u of each client.
        geometry: Converts features to points, and their squared distances to the metric.
        cap: The distance that a client pays if no member is nearer.
        threads: How many threads may search.
        cover_radius: Set only for covering. A distance up to this counts as 0, and any other as 1.
    """

    index: NeighbourIndex
    weights: Floats
    geometry: Geometry
    cap: float
    threads: int
    cover_radius: float | None = None

    def subset(self, clients: Ints) -> Demand:
        """Return the demand of these clients alone, numbered in the order given."""
        return replace(self, index=self.index.subset(clients), weights=self.weights[clients])

    def spans(self, size: int) -> list[range]:
        """Divide the clients into consecutive ranges of this size."""
        clients = range(len(self.weights))
        return [clients[start : start + size] for start in clients[::size]]

    def within(self, cutoffs: Floats) -> RangeSearch:
        """Return a search that finds all pairs nearer than their client's cutoff, and maybe others.

        Unlike the index's own search, it takes features, and gives distances in the metric's units.
        """
        geometry = self.geometry
        cover_radius = self.cover_radius
        if cover_radius is not None:
            cutoffs = np.where(cutoffs > 0, cover_radius, 0.0)
        search = self.index.within(geometry.squared_radii(cutoffs))

        def in_metric_units(batches: Iterator[Pairs]) -> Iterator[Pairs]:
            for rows, clients, squared in batches:
                distances = geometry.distances(squared)
                if cover_radius is not None:
                    distances = (distances > cover_radius).astype(np.float64)
                yield rows, clients, distances

        def search_features(features: Floats, spans: Sequence[range]) -> list[Iterator[Pairs]]:
            batches_by_span = search(geometry.points(features), spans)
            return [in_metric_units(batches) for batches in batches_by_span]

        return search_features

    def distance_matrix(self, features: Floats) -> Floats:
        """Return the distance from each row to each client, regardless of `cover_radius`.

        A distance of the cap or more may be replaced by any other such number.
        """
        geometry = self.geometry
        (radius,) = geometry.squared_radii(np.array([self.cap]))
        return geometry.distances(self.index.matrix(geometry.points(features), radius))

    def assign(
        self, features: Floats, depth: int, leads: bool = False, before: Floats | None = None
    ) -> Assignment:
        """Find each client's nearest members.

        Args:
            features: The members' features, in order of entry.
            depth: How many nearest members to record for each client.
            leads: Whether to fill `Assignment.leads`.
            before: Each client's distance to an existing selection, to use in place of the cap.
        """
        client_count = len(self.weights)
        nearest = np.full((depth, client_count), self.cap if before is None else before)
        assignment = Assignment(nearest, np.full(client_count, -1), np.zeros(len(features)))

        def update_span(start: int, count: int, batches: Iterator[Pairs]) -> Floats:
            increments = np.zeros(count)
            for pairs in batches:
                is_lead = _update_nearest(
                    pairs, self.weights, nearest, assignment.owners, start, increments
                )
                if leads:
                    members, clients, _ = pairs
                    assignment.leads.append((start + members[is_lead], clients[is_lead]))
            return increments

        # Members join in batches of doubling size. Each batch is searched only within the
        # distances that the earlier ones leave, which shrink quickly. The spans are the same for
        # any number of threads, and so are the sums over them.
        spans = self.spans(_CLIENTS_PER_TASK)
        first_size = max(depth, _MIN_PAIRS_PER_BATCH // max(client_count, 1))
        start = 0
        while start < len(features):
            joining = features[start : 2 * start + first_size]
            batches_by_span = self.within(nearest[-1])(joining, spans)
            update = partial(update_span, start, len(joining))
            increments_by_span = parallel_map(update, batches_by_span, self.threads)
            assignment.increments[start : start + len(joining)] = sum(increments_by_span)
            start += len(joining)
        return assignment

    def pricer(
        self, nearest: Floats, mu: Floats, owners: Ints, by_boxes: bool = False
    ) -> Callable[[Rows], Pricing]:
        """Return a function that computes a block's gains and prices in a single search.

        Args:
            nearest: Each client's distance to its nearest member, the threshold for gains.
            mu: Each client's multiplier, the threshold for prices.
            owners: Each client's nearest member. A row's `nearest_member` is the owner of the
                closest client that contributes to its price.
            by_boxes: Whether the blocks are large and narrow, so that `boxes.py` is faster.
        """
        thresholds = np.stack([nearest, mu], axis=1)
        boxed = None
        if by_boxes and isinstance(self.index, KdTree):
            clients = self.index.ordered_points()
            boxed = savings_by_boxes(self.geometry, clients, self.weights, thresholds)
        sum_savings = boxed or self._savings_by_pairs(thresholds)

        def price(rows: Rows) -> Pricing:
            gains, prices, closest = sum_savings(rows["features"])
            # A spatial index gives close numbers to clients that are near each other.
            locality = np.maximum(closest, 0) / len(owners)
            return Pricing(gains, prices, owners[closest], locality)

        return price

    def _savings_by_pairs(self, thresholds: Floats) -> Callable[[Floats], RowSavings]:
        """Return a function that sums the savings of rows by searching the index for each."""
        search = self.within(np.maximum(*thresholds.T))

        def sum_savings(features: Floats) -> RowSavings:
            sums = np.zeros((3, len(features)))
            sums[_CLOSEST_DISTANCE] = np.inf
            closest = np.full(len(features), -1)
            (batches,) = search(features, [range(len(thresholds))])
            for pairs in batches:
                _add_savings(pairs, self.weights, thresholds, sums, closest)
            return RowSavings(sums[_GAIN], sums[_PRICE], closest)

        return sum_savings

    def savings(self, thresholds: Floats) -> PerRow:
        """Return a function that gives Σ u·max(0, threshold − distance) for each row of a block."""
        price = self.pricer(thresholds, thresholds, np.zeros(len(thresholds), np.int64))
        return lambda rows: price(rows).gains
