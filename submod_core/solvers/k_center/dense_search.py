"""The search for a short radius on a *dense* pool, in which most rows are near duplicates.

Lists of all rows near each client would be far too long there. So `place_members` first uses only
*landmarks*, a well spread subset of the pool, to cover an ε-net of the clients. That small problem
settles where the members go. `polish` then moves them to rows nearby, until all clients are
covered. `radius_search.py` calls both.
"""

from collections.abc import Callable

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.rows import Rows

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

# The candidates of a round of polishing are some rows within this distance of each member. A coarse
# net of rows is added, so that a member can also move far.
_NEIGHBOURHOOD = 0.2
_NEIGHBOURS_PER_MEMBER = 40
_COARSE_SPACING = 0.4
# This net of clients stays active, so that no member leaves a whole region unserved.
_POLISHING_CLIENT_SPACING = 0.15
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
    """Return landmarks that roughly cover the clients, and the radius that they do this within.

    They cover the active clients within that radius. The others may be a little farther away.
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
    coarse_rows = instance.net(instance.points, _COARSE_SPACING * expected_radius)
    nearest_members = instance.distances.nearest_finder(instance.points)
    round_steps = _ROUND_BASE_STEPS + _ROUND_STEPS_PER_MEMBER * instance.matchoid.k

    best = start
    current = start  # the last cover of the active clients
    target = min(expected_radius, (1 - _POLISHING_STRIDE) * start.radius)
    steps_left = -1
    for _ in range(_MAX_COVER_SEARCHES):
        if best.radius <= good_enough or target >= (1 - _RESOLUTION) * best.radius:
            break
        if steps_left < 0:
            reach = _NEIGHBOURHOOD * target
            near_rows = _rows_near(instance, nearest_members, current, reach)
            active.replace_candidates(np.append(near_rows, coarse_rows), current, target)
            steps_left = round_steps
            has_improved = False

        active.add_farthest_clients(current, target, target)
        attempt, steps = search_cover(instance, active, current, target, steps_left)
        steps_left -= steps
        if attempt.radius < best.radius:
            best = attempt
        if steps_left >= 0:
            current = attempt
        if best.radius < target:
            target = (1 - _POLISHING_STRIDE) * best.radius
            has_improved = True
        if steps_left < 0 and not has_improved:
            target += _RETREAT * (best.radius - target)
    return best, active.added_clients()


def _rows_near(
    instance: PoolInstance,
    nearest_members: Callable[[Rows], tuple[Ints, Floats]],
    selection: MeasuredSelection,
    reach: float,
) -> Ints:
    """Return some rows for each member, drawn from those within `reach` of it if there are enough.

    `nearest_members` gives each row of the pool its nearest member, and the distance to that.
    """
    nearest, distances = nearest_members(instance.points.take(selection.rows))
    # The very nearest rows would hardly move a member. So all rows within reach get a chance, by a
    # random floor under their distances.
    floors = reach * instance.random.random(len(nearest))
    order = np.argsort(np.maximum(distances, floors))
    return first_few_of_each(nearest, order, _NEIGHBOURS_PER_MEMBER)
