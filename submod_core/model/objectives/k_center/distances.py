"""The distance queries between sites and clients that the k-center solver needs.

A *site* is a candidate row. Clients are `Rows` too: either they have "features", or the distances
are precomputed, and then a client's key is its column in each site's list of distances. Results
refer to sites and clients by their positions in the `Rows` that were passed in.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.kernels.threads import parallel_map, usable_cores
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sparse import counting_sort
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.boxed_points import BoxedPoints
from submod_core.data.neighbours.centres import CentreIndex, compact_points
from submod_core.data.neighbours.geometry import Geometry
from submod_core.data.neighbours.index import Pairs, PrecomputedIndex
from submod_core.data.request.request import Request
from submod_core.model.objectives.facility_location.demand import Demand
from submod_core.model.objectives.facility_location.objective import build_index

# The sizes of tasks and batches. Larger ones have less overhead, and smaller ones spread better
# over the threads and take less memory.
_CLIENTS_PER_NEAREST_TASK = 8_192
_CLIENTS_PER_LIST_TASK = 4_096
_MAX_SITES_PER_BATCH = 65_536
# A search finds only what is strictly nearer than its limit, which must therefore be above 0.
_MIN_REACH = 1e-150


class ClientDistances:
    """Measures distances in a request's metric, and limits each to at most `cap`."""

    def __init__(self, request: Request, facts: Facts, cap: float) -> None:
        self._geometry = Geometry(request.metric, request, facts)
        self._cap = cap
        self._has_boxed_scans = self._geometry.suits_boxes(facts.usable)
        self._threads = request.workers or usable_cores()

    def with_rounding(self, distance: float) -> float:
        """Return a positive upper bound on what this distance can become through rounding."""
        return max(self._geometry.max_rounded_distance(distance), _MIN_REACH)

    def demand(self, clients: Rows) -> tuple[Demand, Ints]:
        """Index the clients.

        Returns:
            Their `Demand`, with weights of 1, and the position in `clients` of each client that it
            numbers.
        """
        if "features" in clients.columns:
            index = build_index(self._geometry, clients["features"])
            positions = index.order
        else:
            index = PrecomputedIndex(clients.keys)
            positions = np.arange(len(clients))
        demand = Demand(index, np.ones(len(clients)), self._geometry, self._cap, threads=1)
        return demand, positions

    def nearest(self, sites: Rows, clients: Rows) -> tuple[Ints, Floats]:
        """Return for each client the position of its nearest site, and the distance to that site.

        A client that no site reaches gets position 0 and the cap.
        """
        if not len(sites):
            return np.zeros(len(clients), np.int64), np.full(len(clients), self._cap)
        if "features" not in clients.columns:
            demand, _ = self.demand(clients)
            assignment = demand.assign(sites["features"], depth=1)
            return assignment.owners.clip(0), assignment.nearest[0]

        site_index = CentreIndex(self._geometry, compact_points(self._geometry, sites["features"]))
        pieces = _split(clients, _CLIENTS_PER_NEAREST_TASK)
        by_piece = parallel_map(
            lambda piece: site_index.nearest(piece["features"]), pieces, self._threads
        )
        owners, distances = map(np.concatenate, zip(*by_piece, strict=True))
        return owners, np.minimum(distances, self._cap)

    def nearest_finder(self, clients: Rows) -> Callable[[Rows], tuple[Ints, Floats]]:
        """Return `nearest` as a function of the sites, for clients that are measured often."""
        geometry = self._geometry
        if not geometry.suits_boxes(len(clients)):
            return partial(self.nearest, clients=clients)
        boxes = BoxedPoints(geometry.points(clients["features"]))

        def nearest(sites: Rows) -> tuple[Ints, Floats]:
            if not len(sites):
                return self.nearest(sites, clients)
            owners, squared = boxes.nearest(geometry.points(sites["features"]))
            return owners, np.minimum(geometry.distances(squared), self._cap)

        return nearest

    def epsilon_net(self, rows: Rows, spacing: float, rng: np.random.Generator) -> Ints:
        """Return the positions of a random ε-net: every row is within `spacing` of one of them.

        In high dimensions a net takes nearly all rows. Once that seems likely, all are returned.
        The rows come in random order either way, so that a caller may keep just the first.
        """
        shuffled = rng.permutation(len(rows))
        uncovered = shuffled
        net = no_ints()
        # Add growing batches, until so few rows are uncovered that they can simply all be added.
        while len(uncovered) > len(net) // 8:
            batch, uncovered = np.split(uncovered, [len(net) // 3 + 512])
            net = np.append(net, batch)
            if len(uncovered):
                _, distances = self.nearest_finder(rows.take(uncovered))(rows.take(batch))
                uncovered = uncovered[distances > spacing]
            covered_count = len(rows) - len(net) - len(uncovered)
            if covered_count < len(net):
                return shuffled
        return np.append(net, uncovered)

    def coverage(self, clients: Rows, weights: Floats, radii: Floats) -> Callable[[Rows], Floats]:
        """Return a function that gives the weight of the clients that each site covers.

        Args:
            clients: The clients.
            weights: The weight of each.
            radii: Distances in descending order. A client at exactly a radius is covered.

        Returns:
            A function from sites to the covered weights, with the shape (radii, sites).
        """
        if self._has_boxed_scans:
            return lambda sites: self.coverage_finder(sites)(clients, weights, radii)
        demand, positions = self.demand(clients)
        near_pairs = _pairs_below(demand, np.full(len(clients), np.nextafter(radii[0], np.inf)))

        def covered_weights(sites: Rows) -> Floats:
            # Count each pair at the smallest radius that covers it, and then at all larger ones.
            sums = np.zeros(len(radii) * len(sites))
            for pair_sites, pair_clients, distances in near_pairs(sites):
                smallest = np.searchsorted(-radii, -distances, "right") - 1
                cells = smallest * len(sites) + pair_sites
                np.add.at(sums, cells, weights[positions[pair_clients]])
            ascending = sums.reshape(len(radii), -1)[::-1]
            return ascending.cumsum(axis=0)[::-1]

        return covered_weights

    def coverage_finder(self, sites: Rows) -> Callable[[Rows, Floats, Floats], Floats]:
        """Return a function from the arguments of `coverage` to its result for these sites."""
        if not self._has_boxed_scans:
            return lambda clients, weights, radii: self.coverage(clients, weights, radii)(sites)
        geometry = self._geometry
        boxes = BoxedPoints(geometry.points(sites["features"]))

        def covered_weights(clients: Rows, weights: Floats, radii: Floats) -> Floats:
            points = geometry.points(clients["features"])
            return boxes.weights_within(points, weights, geometry.squared_radii(radii))

        return covered_weights

    def sites_within(self, sites: Rows, clients: Rows, reach: float, max_length: int) -> Ragged:
        """Return for each client the positions of the sites nearer than `reach`, with distances.

        Sites are added in batches, and a client takes no further batch once it lists at least
        `max_length`. So lists may be incomplete, and the sites should come in random order.
        """
        half = (len(clients) + 1) // 2
        pieces = _split(clients, min(half, _CLIENTS_PER_LIST_TASK))
        list_sites = partial(self._lists_of_piece, sites, reach, max_length)
        return Ragged.concat(parallel_map(list_sites, pieces, self._threads))

    def _lists_of_piece(self, sites: Rows, reach: float, max_length: int, clients: Rows) -> Ragged:
        """Compute `sites_within` for some clients in one thread, in doubling batches of sites."""
        demand, positions = self.demand(clients)
        lengths = np.zeros(len(clients), np.int64)
        # Batches of sites, clients and distances. The empty first one sets their types.
        entries: list[Any] = [(np.empty(0, np.uint32), np.empty(0, np.int64), np.empty(0))]

        start = 0
        while start < len(sites) and (lengths < max_length).any():
            stop = start + min(start + max_length, _MAX_SITES_PER_BATCH)
            near_pairs = _pairs_below(demand, np.where(lengths < max_length, reach, 0.0))
            for pair_sites, pair_clients, distances in near_pairs(sites.between(start, stop)):
                lengths += np.bincount(pair_clients, minlength=len(clients))
                entries.append((pair_sites + np.uint32(start), positions[pair_clients], distances))
            start = stop

        all_sites, all_clients, all_distances = map(np.concatenate, zip(*entries, strict=True))
        offsets, order = counting_sort(all_clients.astype(np.uint32), len(clients))
        return Ragged(offsets, all_sites[order], all_distances[order])


def _pairs_below(demand: Demand, cutoffs: Floats) -> Callable[[Rows], Iterator[Pairs]]:
    """Return a function from sites to batches of exactly the pairs below their client's cutoff."""
    search = demand.within(cutoffs)

    def near_pairs(sites: Rows) -> Iterator[Pairs]:
        (batches,) = search(sites["features"], [range(len(cutoffs))])
        for pair_sites, pair_clients, distances in batches:
            is_near = distances < cutoffs[pair_clients]
            yield pair_sites[is_near], pair_clients[is_near], distances[is_near]

    return near_pairs


def _split(rows: Rows, size: int) -> list[Rows]:
    """Divide the rows into consecutive pieces of this size."""
    return [rows.between(start, start + size) for start in range(0, len(rows), size)]
