"""Gonzalez's farthest-first traversal, under constraints and with outliers.

It repeatedly takes the client that is farthest from the selection, and adds the nearest row that
the constraints allow. The k-center solver uses it to complete a selection, and `KCenter` to rank
the final one.

Updating all clients after each addition would be slow. So the traversal works on a *frontier* of
the farthest clients, until a client outside it may be the farthest.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, argsort_descending
from submod_core.base.rows.rows import Rows
from submod_core.model.constraints.independent_set import Incidence, IndependentSet

from .distances import ClientDistances

# The clients in a frontier. More make each addition slower, and updates of all clients rarer.
_FRONTIER_SIZE = 2_048


def farthest_first(
    distances: ClientDistances,
    pool: Rows,
    clients: Rows,
    chosen: IndependentSet | None = None,
    outliers: int = 0,
) -> tuple[Ints, Floats]:
    """Add rows of the pool to a selection, until it is full or no client can be served better.

    Args:
        distances: Measures the distances between sites and clients.
        pool: The candidates.
        clients: The clients. If they share the pool's array of features, they are its rows.
        chosen: The selection with its constraints, which is changed in place. The default is an
            empty one without constraints.
        outliers: How many of the farthest clients to skip.

    Returns:
        The positions of the added rows in order, and how much nearer each brought its client.
    """
    chosen = chosen or IndependentSet(Incidence(pool, []), len(pool), [])
    return _Traversal(distances, pool, clients, chosen).run(outliers)


def _largest_first(values: Floats, count: int) -> Ints:
    """Return the positions of the `count` largest values in descending order, ties by position."""
    cut = max(len(values) - count, 0)
    contenders = np.flatnonzero(values >= np.partition(values, cut)[cut])
    return np.asarray(contenders[argsort_descending(values[contenders])[:count]])


class _Traversal:
    """The state of one call of `farthest_first`."""

    def __init__(
        self, distances: ClientDistances, pool: Rows, clients: Rows, chosen: IndependentSet
    ) -> None:
        self._distances = distances
        self._pool = pool
        self._clients = clients
        self._chosen = chosen
        self._nearest = distances.nearest_finder(clients)
        self._clients_are_pool = clients.columns.get("features") is pool["features"]
        # Each client's distance to the selection, as of the last update of all clients. It is set
        # to 0 once no further row can serve the client better.
        _, self._client_distances = self._nearest(pool.take(chosen.chosen))
        self._added: list[int] = []
        self._gains: list[float] = []

    def run(self, outliers: int) -> tuple[Ints, Floats]:
        """Serve one frontier after another, and return the added rows and their gains."""
        while self._can_continue():
            # The appended 0 is the next distance, if the frontier takes all remaining clients.
            padded = np.append(self._client_distances, 0.0)
            farthest = _largest_first(padded, outliers + _FRONTIER_SIZE + 1)[outliers:]
            frontier = farthest[:-1]
            if not len(frontier) or not padded[frontier[0]]:
                break

            added_before = len(self._added)
            self._serve_frontier(frontier, next_distance=padded[farthest[-1]])
            new_sites = self._pool.take(self._added[added_before:])
            _, to_new_sites = self._nearest(new_sites)
            self._client_distances = np.minimum(self._client_distances, to_new_sites)
        return np.array(self._added, np.int64), np.array(self._gains)

    def _can_continue(self) -> bool:
        """Return whether some client could be served better, and some row can still be added."""
        if self._chosen.free_places <= 0 or not self._client_distances.max() > 0:
            return False
        return len(self._chosen.addable(np.arange(len(self._pool)), 1)) > 0

    def _serve_frontier(self, frontier: Ints, next_distance: float) -> None:
        """Add rows for these clients, while the farthest is at least `next_distance` away."""
        demand, order = self._distances.demand(self._clients.take(frontier))
        frontier = frontier[order]
        frontier_distances = self._client_distances[frontier]

        while self._chosen.free_places > 0:
            farthest = frontier_distances.argmax()
            distance = frontier_distances[farthest]
            if not (distance >= next_distance and distance > 0):
                break
            client = frontier[farthest]

            site, new_distance = self._nearest_feasible_site(client, distance)
            if site is not None:
                self._chosen.add(site)
                self._added.append(site)
                self._gains.append(distance - new_distance)
                features = self._pool.take([site])["features"]
                assignment = demand.assign(features, depth=1, before=frontier_distances)
                frontier_distances = assignment.nearest[0]
            if site is None or new_distance == 0:  # nothing more can be done for this client
                frontier_distances[farthest] = 0.0
                self._client_distances[client] = 0.0

    def _nearest_feasible_site(self, client: int, distance: float) -> tuple[int | None, float]:
        """Return the client's nearest row that can be added, and its distance from the client.

        If no such row is nearer than `distance`, return None and that distance.
        """
        if self._clients_are_pool and len(self._chosen.addable(np.array([client]))):
            return int(client), 0.0

        pool = self._pool
        near = self._distances.sites_within(pool, self._clients.take([client]), distance, len(pool))
        by_distance = near.codes[np.argsort(near.weights)].astype(np.int64)
        feasible = self._chosen.addable(by_distance, 1)
        if not len(feasible):
            return None, distance
        site = int(feasible[0])
        (site_distance,) = near.weights[near.codes == site]
        return site, site_distance
