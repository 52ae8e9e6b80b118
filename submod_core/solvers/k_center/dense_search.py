"""The search for a short radius on a *dense* pool, in which most rows are near duplicates.

Lists of all rows near each client would be far too long there. So `place_members` first uses only
*landmarks*, a well spread subset of the pool, to cover an ε-net of the clients. That small problem
settles where the members go. `polish` then moves them to rows nearby, until all clients are
covered. `radius_search.py` calls both.
"""

import numpy as np

from submod_core.base.kernels.arrays import Ints, no_ints

from .active_set import ActiveSet
from .instance import MeasuredSelection, PoolInstance, first_few_of_each
from .swaps import search_cover

# All spacings and strides are shares of the radius. A stride is how far a target radius falls.
LANDMARK_SPACING = 0.1
_MAX_COVER_SEARCHES = 100  # in each of the two phases

# The effort of placing the members. The stride is halved after each cover that takes more than one
# step for each member, as a long stride beyond the optimum would use up all remaining steps.
_PLACING_BASE_STEPS = 10_000
_PLACING_STEPS_PER_MEMBER = 200
_FIRST_PLACING_STRIDE = 0.03
_MIN_PLACING_STRIDE = 0.005
# While placing, clients outside the active set may be this share farther away than the target.
_PLACING_TOLERANCE = 0.1

# The candidates of a round of polishing are some rows in the neighbourhood of each member. A coarse
# net of rows is added, as a remote client may have no such row within the target.
_NEIGHBOURHOOD = 0.2
_NEIGHBOURS_PER_MEMBER = 40
_COARSE_SPACING = 0.4
# This net of clients stays active, so that no member leaves a whole region unserved.
_POLISHING_CLIENT_SPACING = 0.15

# The effort of polishing, which trades time against the result.
_ROUND_BASE_STEPS = 1_000
_ROUND_STEPS_PER_MEMBER = 20
_POLISHING_STRIDE = 0.004
# A round that fails raises the target by this share of its distance from the best radius. Polishing
# ends once that distance is below the resolution.
_RETREAT = 0.2
_RESOLUTION = 0.0015


def place_members(
    instance: PoolInstance, landmarks: Ints, start: MeasuredSelection, good_enough: float
) -> tuple[MeasuredSelection, float]:
    """Return landmarks that cover a net of the clients, and the shortest radius for which they do.

    Clients outside the net may be a little farther away, which polishing then corrects. The search
    begins at `start`, and ends early once all clients are within `good_enough`.
    """
    k = instance.matchoid.k
    active = ActiveSet(instance, instance.net(instance.clients, LANDMARK_SPACING * start.radius))
    active.reset(landmarks, start, no_ints())

    steps_left = _PLACING_BASE_STEPS + _PLACING_STEPS_PER_MEMBER * k
    stride = _FIRST_PLACING_STRIDE
    placed = start
    placed_radius = start.radius
    current = start
    for _ in range(_MAX_COVER_SEARCHES):
        if placed.radius <= good_enough:
            break
        target = (1 - stride) * placed_radius
        current, steps = search_cover(instance, active, current, target, steps_left)
        steps_left -= steps
        if steps_left < 0:
            break

        if steps > k:
            stride = max(stride / 2, _MIN_PLACING_STRIDE)
        if current.radius <= (1 + _PLACING_TOLERANCE) * target:
            placed = current
            placed_radius = min(target, current.radius)
        else:
            active.add_farthest_clients(current, target, placed_radius)
    return placed, placed_radius


def polish(
    instance: PoolInstance,
    start: MeasuredSelection,
    expected_radius: float,
    known_clients: Ints,
    good_enough: float,
) -> tuple[MeasuredSelection, Ints]:
    """Shorten a selection's radius on all clients, mostly by moving its members to rows nearby.

    Each round draws new candidates, and searches for a cover within a target radius. The target
    falls when all clients are covered, and rises when a round runs out of steps. The clients keep
    their weights throughout, as those record which places are hard to cover.

    Args:
        instance: The pool and its clients.
        start: The selection.
        expected_radius: The radius that the selection is expected to reach with small changes.
        known_clients: Clients that have decided the radius before.
        good_enough: The search ends at a radius that is this short.

    Returns:
        The best selection, and the active clients apart from the net.
    """
    net = instance.net(instance.clients, _POLISHING_CLIENT_SPACING * expected_radius)
    active = ActiveSet(instance, net)
    active.reset(no_ints(), start, known_clients)
    best = _Polishing(instance, active, start, expected_radius, good_enough).run()
    return best, active.added_clients()


class _Polishing:
    """The state of one call of `polish`."""

    def __init__(
        self,
        instance: PoolInstance,
        active: ActiveSet,
        start: MeasuredSelection,
        expected_radius: float,
        good_enough: float,
    ) -> None:
        self._instance = instance
        self._active = active
        self._good_enough = good_enough
        self._coarse_rows = instance.net(instance.points, _COARSE_SPACING * expected_radius)
        self._nearest_members = instance.distances.nearest_finder(instance.points)

        self._best = start
        self._current = start  # the last cover of the active clients
        self._target = min(expected_radius, (1 - _POLISHING_STRIDE) * start.radius)
        self._searches_left = _MAX_COVER_SEARCHES

    def run(self) -> MeasuredSelection:
        """Take one round after another, and return the best selection."""
        while not self._is_done():
            candidates = np.append(self._rows_near_members(), self._coarse_rows)
            self._active.replace_candidates(candidates, self._current, self._target)
            if not self._search_round():
                self._target += _RETREAT * (self._best.radius - self._target)
        return self._best

    def _is_done(self) -> bool:
        radius = self._best.radius
        has_converged = self._target >= (1 - _RESOLUTION) * radius
        return has_converged or radius <= self._good_enough or not self._searches_left

    def _rows_near_members(self) -> Ints:
        """Return some of the pool's rows that are close to each member of the current cover."""
        instance = self._instance
        nearest, distances = self._nearest_members(instance.points.take(self._current.rows))
        # The very nearest rows would hardly move a member. So all rows of its neighbourhood get a
        # chance, by a random floor under their distances.
        floors = _NEIGHBOURHOOD * self._target * instance.random.random(len(nearest))
        order = np.argsort(np.maximum(distances, floors))
        return first_few_of_each(nearest, order, _NEIGHBOURS_PER_MEMBER)

    def _search_round(self) -> bool:
        """Spend a round's steps on the present candidates, and return whether a target was met."""
        instance = self._instance
        active = self._active
        steps_left = _ROUND_BASE_STEPS + _ROUND_STEPS_PER_MEMBER * instance.matchoid.k
        has_met_target = False
        while steps_left >= 0 and not self._is_done():
            active.add_farthest_clients(self._current, self._target, self._target)
            attempt, steps = search_cover(instance, active, self._current, self._target, steps_left)
            self._searches_left -= 1
            steps_left -= steps
            if steps_left >= 0:
                self._current = attempt
            if attempt.radius < self._best.radius:
                self._best = attempt
            if attempt.radius < self._target:
                self._target = (1 - _POLISHING_STRIDE) * attempt.radius
                has_met_target = True
        return has_met_target
