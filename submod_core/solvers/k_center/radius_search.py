"""The search for the shortest radius on a pool of rows, which runs between two scans of the table.

It starts from Gonzalez's farthest-first selection. It then repeatedly sets a shorter target radius,
and searches by swaps for a selection that covers the active set of clients within that. It also has
`lower_bound.py` find a radius that is proven too short.

In a *dense* pool, most rows are near duplicates of others. The search then first uses only
*landmarks*, a well spread subset of the pool, to cover an ε-net of the clients. That small problem
settles where the members go. The search then *polishes* the selection with the rows near them.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Ints, argsort_descending, no_ints
from submod_core.base.rows.rows import Rows

from .active_set import SMALL_SIZE, ActiveSet
from .instance import MeasuredSelection, PoolInstance, first_few_of_each
from .lower_bound import RadiusProof, prove_lower_bound
from .swaps import search_cover

# In a dense pool, closer landmarks and more neighbours give a finer choice, but longer lists.
_LANDMARK_SPACING = 0.1  # as a share of the radius
_NEIGHBOURS_PER_MEMBER = 40
# The effort for covering the net. A target falls quickly after an easy cover, and slowly otherwise.
_NET_STEPS_PER_MEMBER = 300
_EASY_STEPS_PER_MEMBER = 3
_QUICK_FALL = 0.97
_SLOW_FALL = 0.993
# A net with more clients than this for each member, as in many dimensions, is too slow to search.
_MAX_NET_PER_MEMBER = 150
# A coarser net stays active during polishing, so that no member leaves a whole region unserved.
_COARSE_NET_SPACING = 0.35
# The first stride of each round of polishing. Each round draws new rows near the members.
_POLISHING_STRIDES = 0.04, 0.01, 0.01
# More rows hardly change the linear program of a dense pool. So a proof is sought again only if the
# scan has confirmed less than this share of the last one's radius.
_CONFIRMED_SHARE = 0.985

# The effort of shortening the radius, which trades time against the result.
_FIRST_STRIDE = 0.08  # the share by which a target is below the best radius, before any failure
_MAX_COVER_SEARCHES = 60
_MAX_STEPS_PER_POOL_ROW = 200


class _Effort(NamedTuple):
    """The limits on a series of cover searches.

    Attributes:
        failures: How many searches may fail.
        base_steps: The steps of one search, apart from those for each member.
        steps_per_member: The further steps for each member.
    """

    failures: int
    base_steps: int
    steps_per_member: int


_SEARCHING = _Effort(failures=5, base_steps=10_000, steps_per_member=40)
_POLISHING = _Effort(failures=3, base_steps=3_000, steps_per_member=20)


@dataclass(frozen=True)
class Trial:
    """The result of a search on a pool, which the next scan checks on the whole table.

    Checkpoints store the fields under these names.

    Attributes:
        selection: The best selection.
        radius: Its radius on the clients that the search knew, or 0 after a rough search.
        critical: The keys of the clients in the final active set, apart from any net.
        landmarks: If the pool is dense, a subset such that every pool row has a landmark close by.
            Otherwise it is empty.
        clients: The clients of the proof, each with its "weight".
        too_short: The radius that those weights rule out for the pool, or 0.
        constraint_duals: The proof's dual values of the quotas, by column.
    """

    selection: Rows
    radius: float
    critical: Rows
    landmarks: Rows
    clients: Rows
    too_short: float
    constraint_duals: dict[str, Any]


class RadiusSearch:
    """One search on one pool. Rows are known by their positions in the pool."""

    def __init__(self, instance: PoolInstance) -> None:
        self._instance = instance
        self._active = ActiveSet(instance, permanent=no_ints())

    def run(
        self,
        starts: list[Ints],
        previous: Trial | None,
        lower_bound: float,
        target: float,
        is_rough: bool,
    ) -> Trial:
        """Return the best selection that the search finds, and a proof of a radius too short.

        Args:
            starts: Feasible selections. Each is completed, and the search goes on from the best.
            previous: The result of the search before this one, whose active set is taken over.
            lower_bound: A radius that is already proven too short for the whole table.
            target: The search ends once `lower_bound` is this share of the radius.
            is_rough: Whether to skip the work that new rows from the next scan would make obsolete.
        """
        instance = self._instance
        good_enough = lower_bound / target
        completed = [instance.measure(instance.complete(start)) for start in starts]
        best = min(completed, key=lambda selection: selection.radius)

        candidates = self._spread_candidates(best.radius)
        is_dense = len(candidates) < len(instance.pool)
        known_clients = no_ints()
        if previous:
            known_clients = np.flatnonzero(instance.clients.is_in(previous.critical))

        # Landmarks are too coarse to improve a selection that is nearly as good as it was before.
        is_settled = bool(is_dense and previous and best.radius < 1.05 * previous.radius)
        if is_rough or not is_dense:
            self._active.reset(candidates, best, known_clients)
            if not is_rough:
                best = self._shorten(best, good_enough, _FIRST_STRIDE, _SEARCHING)
        elif best.radius > good_enough:
            start = best if is_settled else self._search_landmarks(candidates, best, good_enough)
            polished = self._polish(start, known_clients if is_settled else no_ints(), good_enough)
            best = min(best, polished, key=lambda selection: selection.radius)

        if is_settled and previous and lower_bound >= _CONFIRMED_SHARE * previous.too_short:
            proof = RadiusProof.none(instance)
        else:
            clients = self._active.added_clients()
            proof = prove_lower_bound(instance, candidates, clients, best, lower_bound, is_rough)

        return Trial(
            selection=instance.pool.take(np.sort(instance.complete(best.rows))),
            radius=0.0 if is_rough else best.radius,
            critical=instance.clients.take(self._active.added_clients()).only(),
            landmarks=instance.points.take(candidates if is_dense else no_ints()),
            clients=proof.clients,
            too_short=proof.radius,
            constraint_duals=proof.constraint_duals,
        )

    def _activate_net(self, spacing: float) -> bool:
        """Start a new active set that keeps an ε-net of the clients, unless that is too large.

        Returns:
            Whether the set has the net.
        """
        instance = self._instance
        net = instance.distances.epsilon_net(instance.clients, spacing, instance.random)
        fits = len(net) <= _MAX_NET_PER_MEMBER * instance.matchoid.k + SMALL_SIZE
        self._active = ActiveSet(instance, permanent=net if fits else no_ints())
        return fits

    def _search_landmarks(
        self, landmarks: Ints, start: MeasuredSelection, good_enough: float
    ) -> MeasuredSelection:
        """Return landmarks that cover a net of the clients within the shortest radius found.

        Clients outside the net may be a little farther away, which polishing then corrects.
        """
        instance = self._instance
        # A client of the net stands for any number of others, so it cannot count as one outlier.
        spacing = _COARSE_NET_SPACING if instance.outliers else _LANDMARK_SPACING
        has_net = self._activate_net(spacing * start.radius)
        self._active.reset(landmarks, start, no_ints())
        if instance.outliers or not has_net:
            return self._shorten(start, good_enough, _FIRST_STRIDE, _SEARCHING)

        k = instance.matchoid.k
        steps_left = _SEARCHING.base_steps + _NET_STEPS_PER_MEMBER * k
        cover = start
        target_radius = _QUICK_FALL * start.radius
        for _ in range(_MAX_COVER_SEARCHES):
            attempt, steps = self._cover(cover, target_radius, steps_left)
            if steps >= steps_left:
                break
            cover = attempt
            steps_left -= steps
            target_radius *= _QUICK_FALL if steps < _EASY_STEPS_PER_MEMBER * k else _SLOW_FALL
        return cover

    def _polish(
        self, best: MeasuredSelection, known_clients: Ints, good_enough: float
    ) -> MeasuredSelection:
        """Shorten a selection's radius on all clients, by moving its members to rows near them."""
        self._activate_net(_COARSE_NET_SPACING * best.radius)
        for stride in _POLISHING_STRIDES:
            self._active.reset(self._rows_near(best), best, known_clients)
            best = self._shorten(best, good_enough, stride, _POLISHING)
        return best

    def _spread_candidates(self, radius: float) -> Ints:
        """Return landmarks, or all rows if they are few, far apart, or without coordinates."""
        instance = self._instance
        if len(instance.pool) <= SMALL_SIZE or "features" not in instance.clients.columns:
            return np.arange(len(instance.pool))
        spacing = _LANDMARK_SPACING * radius
        return instance.distances.epsilon_net(instance.points, spacing, instance.random)

    def _rows_near(self, selection: MeasuredSelection) -> Ints:
        """Return some of the pool's rows that are close to each member."""
        instance = self._instance
        members = instance.points.take(selection.rows)
        nearest, distances = instance.distances.nearest_finder(instance.points)(members)

        # The very nearest rows would hardly move a member. So all rows within two spacings of the
        # landmarks get a chance, by a random floor under their distances.
        floors = 2 * _LANDMARK_SPACING * selection.radius * instance.random.random(len(nearest))
        order = np.argsort(np.maximum(distances, floors))
        return first_few_of_each(nearest, order, _NEIGHBOURS_PER_MEMBER)

    def _shorten(
        self, best: MeasuredSelection, good_enough: float, stride: float, effort: _Effort
    ) -> MeasuredSelection:
        """Search for covers within ever shorter target radii, and return the best selection.

        A target lies the share `stride` below the best radius, and is kept until all clients are
        covered within it. Each failure halves the stride, and the last try is for any improvement.
        """
        instance = self._instance
        active = self._active
        max_steps = min(
            effort.base_steps + effort.steps_per_member * instance.matchoid.k,
            _MAX_STEPS_PER_POOL_ROW * len(instance.pool),
        )
        current = best
        target_radius = 0.0  # none yet
        failures = 0
        for _ in range(_MAX_COVER_SEARCHES):
            if best.radius <= good_enough or failures == effort.failures:
                break
            if not 0 < target_radius <= best.radius:
                is_last_try = failures + 1 == effort.failures
                shortening = 0.0 if is_last_try else stride / 2**failures
                target_radius = best.radius * (1 - shortening)

            if best.radius < 0.95 * active.reach:  # lists that were cut may have few near rows left
                active.reset(active.candidates, best, no_ints())
            active.add_farthest_clients(current, target_radius, best.radius)
            current, steps = self._cover(current, target_radius, max_steps)
            if current.radius < best.radius:
                best = current

            if steps > max_steps:  # even the active clients could not be covered
                current = best
                target_radius = 0.0
                failures += 1
                active.weights[:] = 1.0
            elif current.radius >= target_radius and steps < max_steps / 50:
                # The active clients were easy, but others are uncovered. A slightly tighter cover
                # of the active ones leaves a margin for those.
                target_radius *= 1 - stride / 2**failures / 8
        return best

    def _cover(
        self, start: MeasuredSelection, radius: float, max_steps: int
    ) -> tuple[MeasuredSelection, int]:
        """Search for a cover of the active clients, and return the last selection and the steps.

        More steps than `max_steps` mean that the selection is no cover.
        """
        instance = self._instance
        active = self._active
        real_rows = len(active.candidates)
        outliers = argsort_descending(start.distances[active.clients])[: instance.outliers]
        slack_rows = real_rows + outliers
        rows, steps = search_cover(
            active.cover_matrix(radius),
            active.constraints(),
            start=np.append(active.numbers_of(start.rows), slack_rows),
            fixed=active.numbers_of(instance.fixed),
            weights=active.weights,
            max_steps=max_steps,
            seed=int(instance.random.integers(2**32)),
        )
        return instance.measure(active.candidates[rows[rows < real_rows]]), steps
