"""Facility location: minus the weighted mean distance from each client to its nearest member.

    value(S) = −Σ_r u(r)·min(cap, min_{x ∈ S} d(x, r)),    where Σ u = 1

The clients r have weights u, and d is the distance. The *cap* is the maximum cost of a client, and
so is also the cost of the empty set. The usual submodular form is cap + value(S). Working with
costs instead keeps that large offset out of every ratio and every rounding error.

The upper bound for a set of rows T is the Lagrangian relaxation of the k-median problem, with a
multiplier μ from 0 to the cap for each client:

    value(T) ≤ −Σ_r u·μ + Σ_{x ∈ T} Σ_r u·max(0, μ − d(x, r)).

The stored multipliers "mu" are in the order of the reference rows. All other arrays by client are
in the order of the spatial index.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import (
    Floats,
    Ints,
    argsort_descending,
    narrow_losslessly,
    no_ints,
    read_only_floats,
)
from submod_core.base.kernels.threads import parallel_map, usable_cores
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.neighbours.all_pairs import all_pairs_index
from submod_core.data.neighbours.boxed_points import BoxedPoints
from submod_core.data.neighbours.centres import CentreIndex, compact_points, distances_to_nearest
from submod_core.data.neighbours.geometry import UNITS, Geometry
from submod_core.data.neighbours.index import NeighbourIndex, PrecomputedIndex
from submod_core.data.neighbours.kd_tree import WIDEST_FOR_KD_TREE, KdTree
from submod_core.data.neighbours.tiles import TiledIndex
from submod_core.data.request.graph_options import DIRECT_METRICS
from submod_core.data.request.request import Request
from submod_core.model.objectives.common.best_match import ClientDuals
from submod_core.model.objectives.common.chain import Chain
from submod_core.model.objectives.common.linear_form import LinearForm
from submod_core.model.objectives.common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Pricing,
    Relaxation,
    Wording,
)
from submod_core.model.objectives.common.sparse_term import SparseTerm
from submod_core.model.sampling.priority import PrioritySample

from .demand import Assignment, Demand
from .dense import DistanceMatrixEvaluator
from .exchanges import LeadsChain
from .linear_form import linear_form_of_demand
from .savings import SavingsEvaluator, savings_evaluator
from .seeds import seed_centroids
from .sparse import ListedRoutes, NearestRows

# The number of nearest members that is recorded for each client. `evaluator_near` places a client's
# cutoff between the last two.
_ASSIGNMENT_DEPTH = 3
# The number of selections whose assignments are cached, as refinement alternates between a few.
_CACHED_ASSIGNMENTS = 3

# An evaluator keeps every pair of a pool row and a client if there are at most this many.
_DENSE_PAIRS = 2**20
# It also does if the pool's rows list their distances, and they list at most this many in total.
_MAX_LISTED_ROUTES = 2**22

# The highest cost of a client without a route, as a multiple of the longest distance. With a higher
# one, the real distances would be lost in rounding.
_MAX_NO_ROUTE_PENALTY = 1e4
# A search need not tell distances apart once one client alone costs this many times the loss scale.
_LOSS_SCALE_MULTIPLE = 16
# The number of clients in one task of `extend_multipliers`. It trades overhead against parallelism.
_CLIENTS_PER_TASK = 2**13
# Clients of up to this size stay in the processor's cache, so narrowing them would gain nothing.
_CACHE_BYTES = 2**20


def _cap_of(request: Request, facts: Facts, geometry: Geometry, premium: float) -> float:
    """Return the maximum cost of a client: --radius, or else a distance that no pair exceeds.

    Without --radius, `premium` is added, so that in a weighted sum any row is better than none. If
    some distances are missing, the result is also multiplied by a penalty for an unreached client.
    """
    if request.radius is not None:
        return float(request.radius)
    if facts.has_gaps:
        # Reaching one more client should beat any saving on the others, as far as float64 allows.
        weights = facts.reference_weights[facts.reference_weights > 0]
        penalty = min(weights.sum() / weights.min() + 1, _MAX_NO_ROUTE_PENALTY)
        longest = facts.high.max() or 1.0
        return float((longest + premium) * penalty)
    if request.metric == "precomputed":
        return float(facts.high.max()) + premium
    return geometry.diameter(facts.low, facts.high) + premium


def build_index(geometry: Geometry, features: Floats) -> NeighbourIndex:
    """Return the index of clients with these features that suits their metric and width."""
    points = geometry.points(features)
    if geometry.metric in DIRECT_METRICS:
        return all_pairs_index(geometry.metric, points)
    if points.shape[1] <= WIDEST_FOR_KD_TREE:
        return KdTree(points)
    if points.nbytes <= _CACHE_BYTES:
        return TiledIndex(points)
    return TiledIndex(narrow_losslessly(points, [np.float32]))


class FacilityLocation(Objective):
    """Minus the weighted mean distance from the clients to their nearest member.

    Args:
        request: Gives the metric and any --radius.
        facts: Gives the clients, their weights and the ranges of the features.
        premium: What to add to the cap, if there is no --radius. See `with_costlier_empty_set`.

    Attributes:
        cap: The maximum cost of a client.
    """

    has_distances = True
    non_negative = False
    ceiling = 0.0

    def __init__(self, request: Request, facts: Facts, premium: float = 0.0) -> None:
        self._request = request
        self._facts = facts
        self._premium = premium
        self._geometry = Geometry(request.metric, request, facts)
        self._is_precomputed = request.metric == "precomputed"
        self._threads = request.workers or usable_cores()
        # By the members' keys, with the most recently used last.
        self._assignments: dict[bytes, Assignment] = {}

        self.cap = _cap_of(request, facts, self._geometry, premium)
        self.needs_a_row = request.radius is None
        if request.similarities:
            self.wording = Wording("similarity", constant=request.found.top_similarity)
        else:
            self.wording = Wording(
                UNITS.get(request.metric),
                cost_offset=self.cap,
                empty_set_has_cost=request.radius is not None,
            )

        is_sampled = len(facts.reference) < facts.reference_population
        clients_differ_from_rows = request.reference is not None or is_sampled
        is_listed = self._is_precomputed or facts.graph is not None
        self.needs_table_scan = clients_differ_from_rows and not is_listed

    def parameters(self) -> list[dict[str, Any]]:
        request = self._request
        parameters = {"metric": request.metric, "radius": request.radius, "unserved": self.cap}
        if request.similarities:
            parameters["top"] = request.found.top_similarity
        return [parameters]

    def with_costlier_empty_set(self, premium: float) -> Objective:
        return FacilityLocation(self._request, self._facts, premium)

    def linear_form(self, rows: Rows) -> LinearForm | None:
        constant = self._value_at(np.zeros(len(self._demand.weights)))
        return linear_form_of_demand(self._demand, rows, constant, self._export)

    def sparse_terms(self) -> list[SparseTerm]:
        term_class = ListedRoutes if self._is_precomputed else NearestRows
        return [term_class(self._facts, self._geometry, self.cap)]

    # Values and gains.

    @cached_property
    def _demand(self) -> Demand:
        index = self._client_index()
        weights = self._facts.reference_weights
        shares = weights[index.order] / weights.sum()
        return Demand(index, shares, self._geometry, self.cap, self._threads)

    def _client_index(self) -> NeighbourIndex:
        if self._is_precomputed:
            return PrecomputedIndex(np.arange(len(self._facts.reference_weights)))
        return build_index(self._geometry, self._facts.reference)

    def _assignment(self, members: Rows) -> Assignment:
        """Return the assignment of the clients to these members, from the cache if possible."""
        # The cache is replaced and never changed in place, as threads share the objective.
        cache = dict(self._assignments)
        key = members.keys.tobytes()
        assignment = cache.pop(key, None)
        if assignment is None:
            assignment = self._demand.assign(members["features"], _ASSIGNMENT_DEPTH)
        cache[key] = assignment
        self._assignments = dict(list(cache.items())[-_CACHED_ASSIGNMENTS:])
        return assignment

    def _nearest(self, members: Rows) -> Floats:
        """Return each client's capped distance to its nearest member."""
        return np.asarray(self._assignment(members).nearest[0])

    def _cost_error(self, distances: Floats) -> float:
        """Return a bound on the rounding error of a cost whose distances are at most these."""
        errors = ROUNDING * distances + self._geometry.rounding_errors(distances)
        return float(self._demand.weights @ errors)

    def value(self, rows: Rows) -> float:
        if not len(rows):
            return -self.cap
        return -float((self._demand.weights * self._nearest(rows)).sum())

    def error(self, rows: Rows) -> float:
        return self._cost_error(self._nearest(rows))

    def increments(self, members: Rows) -> Floats:
        assignment = self._assignments.get(members.keys.tobytes())
        if assignment is None:
            assignment = self._demand.assign(members["features"], depth=1)
        return assignment.increments

    def gains(self, members: Rows) -> PerRow:
        return self._demand.savings(self._nearest(members))

    def chain(self, rows: Rows, size: int) -> Chain:
        return LeadsChain(self._demand, rows, self._assignment(rows.between(0, size)))

    def unreached_clients(self, members: Rows) -> tuple[Ints, float]:
        routes = members["features"]
        weights = self._facts.reference_weights
        if isinstance(routes, Ragged):
            is_reached = np.bincount(routes.codes, minlength=len(weights)) > 0
        else:
            is_reached = (routes < np.inf).any(axis=0)
        return np.flatnonzero(~is_reached & (weights > 0)), self.cap

    def distances(self, members: Rows) -> Callable[[Floats], Floats]:
        if not len(members):
            return lambda features: np.full(len(features), self.cap)
        geometry = self._geometry
        site_points = compact_points(geometry, members["features"])
        sites = CentreIndex(geometry, site_points)

        def capped_distances(features: Floats) -> Floats:
            # The distances are the same either way. Boxes pay only if each is near few members.
            if geometry.suits_boxes(len(features)) and len(members) < len(features) / 8:
                _, squared = BoxedPoints(geometry.points(features)).nearest(site_points)
                distances = geometry.distances(squared)
            else:
                _, distances = sites.nearest(features)
            return np.minimum(distances, self.cap)

        return capped_distances

    # The bound.

    def multipliers(self, members: Rows) -> Multipliers:
        """Return initial multipliers that lie between each client's two nearest members."""
        first, second, _ = self._assignment(members).nearest
        second = np.where(second < self.cap, second, first)
        mu = first + 0.25 * (second - first)
        return self._export(np.minimum(mu, self._max_relevant_distances(-self.value(members))))

    def _max_relevant_distances(self, loss_scale: float) -> Floats:
        """Return for each client the distance at which it alone costs far more than `loss_scale`.

        The result is at most the cap, and is the cap for a `loss_scale` of 0.
        """
        prohibitive_cost = _LOSS_SCALE_MULTIPLE * (loss_scale or np.inf)
        with np.errstate(divide="ignore", over="ignore"):
            return np.minimum(prohibitive_cost / self._demand.weights, self.cap)

    def _export(self, mu: Floats) -> Multipliers:
        """Convert μ from the order of the index to stored multipliers."""
        stored = np.empty(len(mu))
        stored[self._demand.index.order] = mu
        return {"mu": stored}

    def _mu(self, multipliers: Multipliers) -> Floats:
        """Convert stored multipliers to μ in the order of the index, between 0 and the cap."""
        return np.asarray(np.clip(multipliers["mu"][self._demand.index.order], 0, self.cap))

    def prices(self, multipliers: Multipliers) -> Prices:
        mu = self._mu(multipliers)
        constant = -float((self._demand.weights * mu).sum())
        return Prices(constant, self._demand.savings(mu), self._cost_error(mu))

    def pricer(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Pricing]:
        assignment = self._assignment(members)
        mu = self._mu(multipliers)
        by_boxes = self._geometry.suits_boxes(self._facts.usable)
        return self._demand.pricer(assignment.nearest[0], mu, assignment.owners, by_boxes)

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return a relaxation on the evaluator's matrix of savings u·(cutoff − distance).

        In those terms a client's multiplier is λ = u·(cutoff − μ), so that saving − λ is the
        u·(μ − distance) of the bound.
        """
        assert isinstance(evaluator, SavingsEvaluator)
        weights = self._demand.weights
        cutoffs = evaluator.cutoffs
        selection = evaluator.pool.take(members)
        mu = self._mu(start or self.multipliers(selection))

        # Each μ moves in proportion to the client's distance plus the mean distance. If the pool is
        # the whole table, fitting has only one round, so a remote client needs longer steps.
        nearest = self._nearest(selection)
        pool_is_table = len(evaluator.pool) == self._facts.usable
        lengths = np.maximum(cutoffs, nearest) if pool_is_table else nearest
        scale = self._step_scale(lengths + (weights * nearest).sum())

        def export(duals: Floats) -> Multipliers:
            fitted_mu = cutoffs - duals / np.maximum(weights, 1e-300)
            return self._export(np.where(weights > 0, fitted_mu, 0))

        return ClientDuals(
            evaluator,
            base=self._value_at(cutoffs),
            duals=weights * (cutoffs - mu),
            high=weights * cutoffs,
            scale=scale,
            export=export,
        )

    def _value_at(self, distances: Floats) -> float:
        """Return the value of a selection that serves each client at this distance."""
        return -float((self._demand.weights * distances).sum())

    def _step_scale(self, lengths: Floats) -> Floats:
        """Return the relative step of each λ, given the relative step of each μ."""
        return self._demand.weights * lengths

    # Local search.

    def _can_keep_all_pairs(self, pool: Rows) -> bool:
        """Return whether an evaluator can hold every pair of a row of the pool and a client."""
        routes = pool["features"]
        has_route_lists = self._is_precomputed and isinstance(routes, Ragged)
        if has_route_lists and len(routes.codes) <= _MAX_LISTED_ROUTES:
            return True
        return len(pool) * len(self._demand.weights) <= _DENSE_PAIRS

    def evaluator(self, pool: Rows) -> Evaluator:
        if not self._can_keep_all_pairs(pool):
            return super().evaluator(pool)
        # Covering also fits its multipliers on this evaluator, which takes one of savings.
        if self._demand.cover_radius is None and not isinstance(pool["features"], Ragged):
            return DistanceMatrixEvaluator(self._demand, pool)
        cutoffs = np.full(len(self._demand.weights), self.cap)
        return savings_evaluator(self._demand, pool, cutoffs, exact=True)

    def evaluator_near(self, pool: Rows, around: Ints, loss_scale: float) -> Evaluator:
        cutoffs = self._max_relevant_distances(loss_scale)
        if self._can_keep_all_pairs(pool):
            return savings_evaluator(self._demand, pool, cutoffs, exact=True)
        # After one swap, no client is further than its second-nearest member is now.
        _, second, third = self._assignment(pool.take(around)).nearest
        cutoffs = np.minimum(0.75 * second + 0.25 * third, cutoffs)
        is_exact = bool((second == self.cap).all())
        return savings_evaluator(self._demand, pool, cutoffs, is_exact)

    # Samples of the clients.

    @cached_property
    def _far_clients(self) -> Ints:
        """The positions among the reference rows of the far clients, which any sample must keep.

        A client is far if its weighted distance from the data's median point exceeds a tenth of
        what all clients would cost at the median distance. The costliest comes first.
        """
        if not self._request.needs.far_rows:
            return no_ints()
        points = self._geometry.points(self._facts.reference)
        weights = self._facts.reference_weights
        middle = np.median(points[:: len(points) // 100 + 1], axis=0)
        distances = distances_to_nearest(self._geometry, points, middle[None])
        costs = weights * distances
        threshold = weights.sum() * np.median(distances) / 10
        return argsort_descending(costs)[: np.count_nonzero(costs > threshold)]

    def seed_cells(self) -> Callable[[Floats], tuple[Ints, Floats]]:
        facts = self._facts
        far = self._far_clients[: facts.k]  # first, as it makes its own copy of the points
        points = self._geometry.points(facts.reference)
        centroids = seed_centroids(
            points, facts.reference_weights, far, facts.k, self._request.seed, self._threads
        )
        return CentreIndex(self._geometry, read_only_floats(centroids)).nearest

    def sketch(self, size: int, detail: int = 1) -> Objective:
        """Return the objective on a sample of clients, small enough for a dense evaluator."""
        client_count = max(_DENSE_PAIRS // max(size, 1), detail, 1)
        if client_count >= len(self._facts.reference_weights) or self._is_precomputed:
            return self
        return type(self)(self._request, self.sampled_facts(client_count), self._premium)

    def sampled_facts(self, size: int) -> Facts:
        facts = self._facts
        client_count = len(facts.reference_weights)
        columns = {"features": facts.reference, "reference_weight": facts.reference_weights}
        clients = Rows(np.arange(client_count), columns)
        sampler = PrioritySample(size, seed=0)
        sampler.offer(clients)
        far = clients.take(self._far_clients[: size // 10])
        sample = sampler.draw(size, client_count, certain=far)
        return replace(facts, reference=sample.points, reference_weights=sample.weights)

    def extend_multipliers(self, sampled: Facts, sample_multipliers: Multipliers) -> Multipliers:
        """Give each client the μ of the nearest client in the sample."""
        sample = CentreIndex(self._geometry, compact_points(self._geometry, sampled.reference))
        clients = self._facts.reference
        pieces = np.array_split(clients, len(clients) // _CLIENTS_PER_TASK + 1)
        nearest = parallel_map(lambda piece: sample.nearest(piece)[0], pieces, self._threads)
        return {"mu": sample_multipliers["mu"][np.concatenate(nearest)]}
