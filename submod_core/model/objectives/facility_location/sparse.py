"""Facility location in the sparse solver's form, where each client lists its near candidates.

    value(S) = −Σ_r u(r)·min(cap, min_{x ∈ S} d(x, r))

The notation and the upper bound are those of `objective.py`. The bound needs only the listed pairs,
as long as no client's multiplier μ exceeds its distance to any unlisted row. The lists come from
the neighbour graph in `NearestRows`, and from precomputed distances in `ListedRoutes`.
"""

from dataclasses import dataclass

import numpy as np

from submod_core.base.kernels.arrays import Chunks, Floats, Ints, offsets_of
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.graph.lengthening import lengthened_lists
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.geometry import Geometry
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.model.objectives.common.sparse_term import Clients, PartDuals, PartView, SparseTerm

# For a client that lists no member, the nearest member is usually a little beyond the end of its
# list. The search therefore charges it its last listed cost plus this fraction.
_UNSERVED_MARKUP = 0.1


def node_weights(view: PartView) -> Floats:
    """Return the weight of each of a part's rows as a client: its --reference-weight, or 1."""
    return np.asarray(view.rows.columns.get("reference_weight", np.ones(len(view.rows))))


@dataclass(frozen=True, eq=False)
class _DistanceTerm(SparseTerm):
    """A term whose costs are distances, of which none counts for more than `max_distance`."""

    facts: Facts
    geometry: Geometry
    max_distance: float

    def error(self, weights: Floats, unit_duals: Floats) -> float:
        return float(weights @ self.geometry.rounding_errors(unit_duals))


class NearestRows(_DistanceTerm):
    """The term in which every row is a client that lists its K nearest rows.

    A client's cap is the cost of the last row on its list.

    With μ up to that cap, no unlisted pair enters a price. So on an exact graph the bound holds for
    the true distances in the whole table.
    """

    can_lengthen_lists = True

    def distances(self, squared: Floats) -> Floats:
        distances = np.minimum(self.geometry.distances(squared.copy()), self.max_distance)
        distances[squared == np.inf] = self.max_distance  # haversine would stop at the antipode
        return distances

    def clients(self, view: PartView) -> Clients:
        assert view.graph is not None
        lists = lengthened_lists(view.graph, view.nodes, view.list_lengths)
        weights = node_weights(view) / self.facts.weights.total
        costs = self.distances(lists.weights)
        costs *= weights.repeat(lists.lengths)
        caps = costs[lists.offsets[1:] - 1]
        charges = self._charges(weights, caps, lists.lengths, view.graph.layout.degree)
        cost_lists = Ragged(lists.offsets, lists.codes, costs)
        return Clients(np.asarray(view.nodes), weights, cost_lists, caps, charges)

    def _charges(self, weights: Floats, caps: Floats, list_lengths: Ints, degree: int) -> Floats:
        """Return what the search counts for each client if it lists no member.

        In a tight cluster of more than K rows the caps are near 0, however far away all members
        are. So K unserved clients are together charged about what the last selected row gains,
        which a high quantile of the caps estimates.
        """
        positive_caps = caps[caps > 0]
        if len(positive_caps):
            last_gain = float(np.quantile(positive_caps, max(1 - 3 / degree, 0.5)))
        else:
            last_gain = 1e-6 * self.max_distance
        min_markups = np.where(weights > 0, 1.5 * last_gain / list_lengths, 0.0)
        markups = np.maximum(_UNSERVED_MARKUP * caps, min_markups)
        return np.asarray(np.minimum(caps + markups, weights * self.max_distance))

    def multipliers(self, duals: PartDuals, part_count: int) -> Multipliers:
        def mu_in(part: int) -> Floats:
            _, _, mu = duals(part)
            return mu

        return {"mu": Chunks(part_count, mu_in)}


class ListedRoutes(_DistanceTerm):
    """Each row lists its distance to each client that it has a route to.

    A client's code is its column in the matrix of distances.
    """

    has_entries = True

    def entries(self, rows: Rows) -> Ragged:
        routes = rows["features"]
        if isinstance(routes, Ragged):
            return routes
        is_route = routes < np.inf
        _, clients = np.nonzero(is_route)
        return Ragged(offsets_of(is_route.sum(axis=1)), clients, routes[is_route])

    def routes(self, view: PartView) -> tuple[Ints, Ragged]:
        """Return the codes of a part's clients, and for each the rows that have a route to it."""
        assert view.entries is not None
        codes = np.arange(view.part, len(self.facts.reference_weights), view.part_count)
        return codes, view.lists_by_client(view.entries.keys // view.part_count, len(codes))

    def clients(self, view: PartView) -> Clients:
        codes, lists = self.routes(view)
        weights = self.facts.reference_weights[codes] / self.facts.weights.total
        costs = np.minimum(lists.weights, self.max_distance) * weights.repeat(lists.lengths)
        caps = weights * self.max_distance
        return Clients(codes, weights, Ragged(lists.offsets, lists.codes, costs), caps, caps)

    def multipliers(self, duals: PartDuals, part_count: int) -> Multipliers:
        mu = np.empty(len(self.facts.reference_weights))
        for part in range(part_count):
            codes, _, part_mu = duals(part)
            mu[codes] = part_mu
        return {"mu": mu}
