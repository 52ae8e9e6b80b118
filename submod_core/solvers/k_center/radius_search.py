"""The search for the shortest radius on a pool of rows, which runs between two scans of the table.

It starts from Gonzalez's farthest-first selection. It then repeatedly sets a shorter target radius,
and searches by swaps for a selection that covers the active set of clients within that. It also has
`lower_bound.py` find a radius that is proven too short.

A pool in which most rows are near duplicates of others goes to `dense_search.py` instead.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.rows.rows import Rows

from .active_set import ActiveSet
from .dense_search import LANDMARK_SPACING, place_members, polish
from .instance import SMALL_SIZE, MeasuredSelection, PoolInstance
from .lower_bound import RadiusProof, prove_lower_bound
from .swaps import search_cover

# A selection of a dense pool is only polished if new clients have raised its radius by less than
# this factor. Otherwise its members are placed anew.
_SETTLED_GROWTH = 1.2
# More rows hardly change the linear program of a dense pool. So a proof is sought again only if the
# scan has confirmed less than this share of the last one's radius, and only up to this multiple
# of that radius.
_CONFIRMED_SHARE = 0.985
_MAX_PROOF_GROWTH = 1.005

# The effort of shortening the radius, which trades time against the result.
_FIRST_STRIDE = 0.08  # the share by which a target is below the best radius, before any failure
_MAX_COVER_SEARCHES = 60
_MAX_FAILURES = 5
_BASE_STEPS = 10_000  # of one cover search
_STEPS_PER_MEMBER = 40
_MAX_STEPS_PER_POOL_ROW = 200


@dataclass(frozen=True)
class Trial:
    """The result of a search on a pool, which the next scan checks on the whole table.

    Checkpoints store the fields under these names.

    Attributes:
        selection: The best selection.
        radius: Its radius on the clients that the search knew, or 0 after a rough search.
        critical: The keys of the clients in the final active set, apart from any net.
        is_dense: Whether most of the pool's rows are near duplicates of others.
        clients: The clients of the proof, each with its "weight".
        too_short: The radius that those weights rule out for the pool, or 0.
        constraint_duals: The proof's dual values of the quotas, by column.
    """

    selection: Rows
    radius: float
    critical: Rows
    is_dense: bool
    clients: Rows
    too_short: float
    constraint_duals: dict[str, Any]


def search_radius(
    instance: PoolInstance,
    starts: list[Ints],
    previous: Trial | None,
    lower_bound: float,
    target: float,
    is_rough: bool,
) -> Trial:
    """Return the best selection that the search finds, and a proof of a radius too short.

    Args:
        instance: The pool and its clients.
        starts: Feasible selections. Each is completed, and the search goes on from the best.
        previous: The result of the search before this one, whose active set is taken over.
        lower_bound: A radius that is already proven too short for the whole table.
        target: The search ends once `lower_bound` is this share of the radius.
        is_rough: Whether to skip the work that new rows from the next scan would make obsolete.
    """
    good_enough = lower_bound / target
    completed = [instance.measure(instance.complete(start)) for start in starts]
    best = min(completed, key=lambda selection: selection.radius)

    candidates = _spread_candidates(instance, best.radius)
    is_dense = len(candidates) < len(instance.pool)
    is_settled = bool(is_dense and previous and best.radius < _SETTLED_GROWTH * previous.radius)
    critical = no_ints()
    if previous:
        critical = np.flatnonzero(instance.clients.is_in(previous.critical))

    if is_rough or not is_dense:
        active = ActiveSet(instance, permanent=no_ints())
        active.reset(candidates, best, critical)
        if not is_rough:
            best = _shorten(instance, active, best, good_enough)
        critical = active.added_clients()
    elif previous and is_settled:
        best, critical = polish(instance, best, previous.radius, critical, good_enough)
    elif best.radius > good_enough:
        placed, expected_radius = place_members(instance, candidates, best, good_enough)
        polished, critical = polish(instance, placed, expected_radius, no_ints(), good_enough)
        best = min(best, polished, key=lambda selection: selection.radius)

    last_proven = previous.too_short if previous and is_settled else 0.0
    if is_settled and lower_bound >= _CONFIRMED_SHARE * last_proven:
        proof = RadiusProof.none(instance)
    else:
        high = min(best.radius, _MAX_PROOF_GROWTH * last_proven) if last_proven else best.radius
        proof = prove_lower_bound(instance, candidates, critical, best, lower_bound, high, is_rough)

    return Trial(
        selection=instance.pool.take(np.sort(instance.complete(best.rows))),
        radius=0.0 if is_rough else best.radius,
        critical=instance.clients.take(critical).only(),
        is_dense=is_dense,
        clients=proof.clients,
        too_short=proof.radius,
        constraint_duals=proof.constraint_duals,
    )


def _spread_candidates(instance: PoolInstance, radius: float) -> Ints:
    """Return landmarks, or all rows if they are few, far apart, or without coordinates."""
    if len(instance.pool) <= SMALL_SIZE or "features" not in instance.clients.columns:
        return np.arange(len(instance.pool))
    spacing = LANDMARK_SPACING * radius
    landmarks = instance.distances.epsilon_net(instance.points, spacing, instance.random)
    if instance.max_net_size < len(landmarks) < len(instance.pool):
        return instance.net(instance.points, spacing)
    return landmarks


def _shorten(
    instance: PoolInstance, active: ActiveSet, best: MeasuredSelection, good_enough: float
) -> MeasuredSelection:
    """Search for covers within ever shorter target radii, and return the best selection.

    A target lies one stride below the best radius, and is kept until all clients are covered within
    it. Each failure halves the stride, and the last try is for any improvement.
    """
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
        stride = _FIRST_STRIDE / 2**failures
        if not 0 < target_radius <= best.radius:
            is_last_try = failures + 1 == _MAX_FAILURES
            target_radius = best.radius if is_last_try else best.radius * (1 - stride)

        if best.radius < 0.95 * active.reach:  # lists that were cut may have few near rows left
            active.reset(active.candidates, best, no_ints())
        active.add_farthest_clients(current, target_radius, best.radius)
        current, steps = search_cover(instance, active, current, target_radius, max_steps)
        if current.radius < best.radius:
            best = current

        if steps > max_steps:  # even the active clients could not be covered
            current = best
            target_radius = 0.0
            failures += 1
            active.weights[:] = 1.0
        elif current.radius >= target_radius and steps < max_steps / 50:
            # The active clients were easy, but others are uncovered. A slightly tighter cover of
            # the active ones leaves a margin for those.
            target_radius *= 1 - stride / 8
    return best
