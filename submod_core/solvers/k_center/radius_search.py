"""The search for the shortest radius on a pool of rows, which runs between two scans of the table.

It starts from Gonzalez's farthest-first selection. It then repeatedly sets a shorter target radius,
and searches by swaps for a selection that covers the active set of clients within that. It also has
`lower_bound.py` find a radius that is proven too short.

Where the pool is dense, most rows are near duplicates of others. The search then uses only
*landmarks*, a well spread subset of the pool, and afterwards the rows near those that it has
selected.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Ints, argsort_descending, no_ints
from submod_core.base.rows.rows import Rows

from .active_set import CLIENTS_PER_MEMBER, SMALL_SIZE, ActiveSet
from .instance import MeasuredSelection, PoolInstance, first_few_of_each
from .lower_bound import prove_lower_bound
from .swaps import search_cover

# In a dense pool, closer landmarks and more neighbours give a finer choice, but longer lists.
_LANDMARK_SPACING = 0.1  # as a share of the radius
_NEIGHBOURS_PER_MEMBER = 64
_NEIGHBOURHOOD_SEARCHES = 2

# The effort of shortening the radius, which trades time against the result.
_FIRST_STRIDE = 0.08  # the share by which a target is below the best radius, before any failure
_MAX_FAILURES = 5
_MAX_COVER_SEARCHES = 60
_BASE_STEPS = 10_000  # a cover search gets this many steps, plus some for each member
_STEPS_PER_MEMBER = 40
_MAX_STEPS_PER_POOL_ROW = 200


@dataclass(frozen=True)
class Trial:
    """The result of a search on a pool, which the next scan checks on the whole table.

    Checkpoints store the fields under these names.

    Attributes:
        selection: The best selection.
        radius: Its radius on the clients that the search knew, or 0 after a rough search.
        critical: The keys of the clients in the final active set.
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
        self._active = ActiveSet(instance, CLIENTS_PER_MEMBER)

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
        active = self._active
        good_enough = lower_bound / target
        completed = [instance.measure(instance.complete(start)) for start in starts]
        best = min(completed, key=lambda selection: selection.radius)

        candidates = self._spread_candidates(best.radius)
        is_crowded = len(candidates) < len(instance.pool)
        known_clients = None
        if previous:
            known_clients = np.flatnonzero(instance.clients.is_in(previous.critical))
        active.reset(candidates, best, known_clients)

        # Landmarks are too coarse to improve a selection that is nearly as good as it was before.
        needs_only_polish = is_crowded and previous and best.radius < 1.05 * previous.radius
        if not is_rough and not needs_only_polish:
            best = self._shorten(best, good_enough, _FIRST_STRIDE)

        highest = best.radius
        if is_crowded and previous and previous.radius and previous.too_short:
            # More rows hardly change the linear program of a dense pool.
            highest = min(highest, previous.too_short)
        proof = prove_lower_bound(instance, active, best, (lower_bound, highest), is_rough)

        if is_crowded and not is_rough:
            for _ in range(_NEIGHBOURHOOD_SEARCHES):
                active.reset(self._rows_near(best), best)
                best = self._shorten(best, good_enough, _FIRST_STRIDE / 4)

        return Trial(
            selection=instance.pool.take(np.sort(instance.complete(best.rows))),
            radius=0.0 if is_rough else best.radius,
            critical=instance.clients.take(active.clients).only(),
            landmarks=instance.points.take(candidates if is_crowded else no_ints()),
            clients=proof.clients,
            too_short=proof.radius,
            constraint_duals=proof.constraint_duals,
        )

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
        self, best: MeasuredSelection, good_enough: float, stride: float
    ) -> MeasuredSelection:
        """Search for covers within ever shorter target radii, and return the best selection.

        A target lies the share `stride` below the best radius, and is kept until all clients are
        covered within it. Each failure halves the stride, and the last try is for any improvement.
        """
        instance = self._instance
        active = self._active
        max_steps = min(
            _BASE_STEPS + _STEPS_PER_MEMBER * instance.matchoid.k,
            _MAX_STEPS_PER_POOL_ROW * len(instance.pool),
        )
        current = best
        target_radius = 0.0  # none yet
        failures = 0
        for _ in range(_MAX_COVER_SEARCHES):
            if best.radius <= good_enough or failures == _MAX_FAILURES:
                break
            if not 0 < target_radius <= best.radius:
                is_last_try = failures + 1 == _MAX_FAILURES
                shortening = 0.0 if is_last_try else stride / 2**failures
                target_radius = best.radius * (1 - shortening)

            if best.radius < 0.95 * active.reach:  # lists that were cut may have few near rows left
                active.reset(active.candidates, best)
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
