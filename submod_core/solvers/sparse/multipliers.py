"""Optimises the clients' Lagrange multipliers μ by coordinate steps on an augmented Lagrangian.

Relaxing the rule that each client is served once gives a bound for any μ up to the clients' caps,
and any dual values π of the constraint rows. For every feasible selection S, up to a constant,

    value(S) ≤ −Σ μ + Σ π·limit + Σ over candidates x of max(0, w(x) + own(x) − dual cost(x)).

Here w(x) = Σ max(0, μ − cost), over the clients that list x, is the candidate's *savings*. own(x)
is its linear term, and its *dual cost* is the sum of its constraint coefficients times π. The
quantity w + own − dual cost is its *reduced price*. As the bound holds for any such μ, this module
affects only how tight it is. `bound.py` computes it.

Minimising the bound is a linear program, whose own multipliers are a fractional solution y. The
augmented Lagrangian, with a penalty parameter ρ for each candidate, defines the *primal estimate*

    y + ρ·(reduced price),

which is clipped to [0, 1] to give the next y. A *sweep* goes through the clients forwards and then
backwards, and sets each μ so that the primal estimates of the candidates that serve that client add
up to 1. A round in `round.py` runs up to two sweeps in each part.

All parts sweep at the same time, as in a Jacobi iteration, so together they could overshoot. Each
part therefore gets a share θ of each candidate, and takes its slope to be ρ / θ. That is stable if
a candidate's shares add up to 1. They follow the number of its *active* clients in each part: those
whose μ exceeds their cost for it. Equal shares would be up to ten times too small in many
dimensions, where most parts that list a candidate have no active client for it.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, read_only_floats
from submod_core.base.kernels.compiling import borrowing_kernel, inlined_kernel, kernel, simd_kernel

from .model import CostLists, Part

# The columns of the `candidates` array, which has one row for each candidate.
ESTIMATE = 0  # the primal estimate
SLOPE = 1  # the derivative of the estimate with respect to the candidate's savings

# The columns of the scratch array `active`, which has a row for each candidate that may serve the
# current client. At a multiplier μ above its cost, a candidate's primal estimate is
# base + slope·(μ − cost).
_ACTIVE_COST = 0
_ACTIVE_BASE = 1
_ACTIVE_SLOPE = 2

# A candidate's ρ is this number divided by the scale of its savings. A higher value moves y faster,
# and the multipliers more slowly.
_PENALTY = 2.5
# At first ρ is divided by this power of the number of parts that list the candidate. The power
# falls to 0 over this many rounds.
_WARM_UP_POWER = 0.6
_WARM_UP_ROUNDS = 4
# No scale counts as less than this share of the median, which keeps ρ moderate for tiny savings.
_MIN_RELATIVE_SCALE = 0.1
_MEDIAN_SAMPLE = 1_000  # candidates from which that median is estimated
# The ρ of an included row, which is so small that no multiplier moves its primal estimate.
INCLUDED_PENALTY = 1e-300

# Each part that lists a candidate counts as having this many more active clients, so that it has a
# share even without one.
_PRIOR_CLIENTS = 0.1

# Newton's method stops once the sum is within this tolerance of 1. It may take this many steps,
# plus one for each active candidate, as each can add a discontinuity.
_NEWTON_TOLERANCE = 1e-6
_MAX_NEWTON_STEPS = 30


def penalties_for(savings: Floats, thresholds: Floats) -> Floats:
    """Return each candidate's penalty ρ, which is inversely proportional to its scale.

    Args:
        savings: Each candidate's w.
        thresholds: The savings at which its reduced price would be 0.
    """
    scales = np.maximum(savings, np.abs(thresholds))
    sample = scales[:: len(scales) // _MEDIAN_SAMPLE + 1]
    positive = sample[sample > 0]
    typical = np.median(positive) if len(positive) else (scales.max() or 1.0)
    min_scale = max(_MIN_RELATIVE_SCALE * typical, 1e-290)  # so that ρ stays finite
    return np.asarray(_PENALTY / np.maximum(scales, min_scale))


def penalty_warm_up(part: Part, rounds_since_seeding: int) -> Floats | float:
    """Return the factor by which each own candidate's ρ is lowered in the first rounds.

    The first multipliers come from a greedy selection in which no part saw the others' rows. So
    the more parts list a candidate, the further they are off. A low ρ lets them take long steps.
    """
    remaining = 1 - rounds_since_seeding / _WARM_UP_ROUNDS
    if remaining <= 0:
        return 1.0
    return np.asarray(part.spread ** (-_WARM_UP_POWER * remaining))


def candidates_to_publish(part: Part, estimates: Floats, rho: Floats, demand: Floats) -> Floats:
    """Return the estimates of a part's own candidates, and their ρ times their `total_demand`.

    A row of --include gets an estimate above 1, so it always counts as selected. A row that exceeds
    a budget gets −inf, so it never does.
    """
    estimates = np.where(part.is_affordable, estimates, -np.inf)
    estimates = np.where(part.is_fixed, 2.0, estimates)
    rho = np.where(part.is_fixed, INCLUDED_PENALTY, rho)
    return np.stack([estimates, rho * demand], axis=1)


def total_demand(part: Part, reverse_lists: CostLists, multipliers: Floats) -> Floats:
    """Return for each own candidate its active clients in all parts, with `_PRIOR_CLIENTS`.

    A part's share θ is its own such count divided by this total.
    """
    active = _active_in_reverse_lists(reverse_lists, read_only_floats(multipliers))
    return np.asarray(active + _PRIOR_CLIENTS * part.spread)


@simd_kernel
def _active_in_reverse_lists(reverse_lists: CostLists, multipliers: Floats) -> Floats:
    """Return the number of active clients in each candidate's list."""
    offsets, clients, costs = reverse_lists
    counts = np.empty(len(offsets) - 1)
    for row in range(len(counts)):
        count = 0
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            count += multipliers[clients[entry]] > costs[entry]
        counts[row] = count
    return counts


@kernel
def divide_by_own_demand(lists: CostLists, multipliers: Floats, candidates: Floats) -> None:
    """Turn the published `candidates` into those of one part's sweep, with slopes ρ / θ.

    `lists` and `multipliers` are those of the part's own clients.
    """
    offsets, rows, costs = lists
    demand = np.full(len(candidates), _PRIOR_CLIENTS)
    for client in range(len(multipliers)):
        for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
            if costs[entry] >= multipliers[client]:
                break
            demand[rows[entry]] += 1
    for row in range(len(candidates)):
        candidates[row, SLOPE] /= demand[row]


@simd_kernel
def savings_of(reverse_lists: CostLists, multipliers: Floats) -> Floats:
    """Return each candidate's savings w: the sum of max(0, μ − cost) over its clients."""
    offsets, clients, costs = reverse_lists
    savings = np.empty(len(offsets) - 1)
    for row in range(len(savings)):
        total = 0.0
        for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
            total += max(multipliers[clients[entry]] - costs[entry], 0.0)
        savings[row] = total
    return savings


@inlined_kernel
def _served_share(
    lists: CostLists, candidates: Floats, client: int, multiplier: float
) -> tuple[float, float]:
    """Return the sum of the positive primal estimates that serve a client, and its slope in μ.

    A candidate serves the client if its cost is below the client's multiplier.
    """
    offsets, rows, costs = lists
    total = 0.0
    slope = 0.0
    for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
        if costs[entry] >= multiplier:
            break
        if candidates[rows[entry], ESTIMATE] > 0:
            total += candidates[rows[entry], ESTIMATE]
            slope += candidates[rows[entry], SLOPE]
    return total, slope


@inlined_kernel
def _collect_active(
    lists: CostLists,
    candidates: Floats,
    client: int,
    old_multiplier: float,
    upper: float,
    is_unserved: bool,
    active: Floats,
) -> tuple[int, float]:
    """Write to `active` the client's candidates whose estimates are positive at μ = `upper`.

    Args:
        lists: Each client's candidates, the cheapest first.
        candidates: The primal estimates and their slopes, with the client's μ at `old_multiplier`.
        client: The client whose multiplier is being set.
        old_multiplier: Its multiplier so far.
        upper: An upper limit on its new multiplier.
        is_unserved: Whether no candidate serves it yet, so that `upper` is merely its cap.
        active: The scratch array.

    Returns:
        The number of candidates written, and the upper limit, which may have been lowered.
    """
    offsets, rows, costs = lists
    count = 0
    for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
        cost = costs[entry]
        if cost >= upper:
            break
        slope = candidates[rows[entry], SLOPE]
        base = candidates[rows[entry], ESTIMATE] - slope * max(old_multiplier - cost, 0.0)
        estimate = base + slope * (upper - cost)

        # The entry is always written, and kept by counting it, which needs no branch.
        active[count, _ACTIVE_COST] = cost
        active[count, _ACTIVE_BASE] = base
        active[count, _ACTIVE_SLOPE] = slope
        if estimate > 0:
            count += 1

        if estimate > 1 and is_unserved:  # this candidate alone reaches 1 at a lower μ
            upper = cost + (1 - base) / slope if base < 1 else cost
    return count, upper


@borrowing_kernel
def _solve_multiplier(active: Floats, count: int, multiplier: float) -> float:
    """Lower a multiplier until the positive estimates of the active candidates add up to at most 1.

    The sum is Σ max(0, base + slope·(μ − cost)) over the candidates with cost < μ. It is convex
    between the costs, and jumps at each cost whose base is positive. So Newton's method approaches
    the root from above, and no step may go past the next jump. The first `count` rows of `active`
    must be in ascending order of cost.
    """
    for _ in range(_MAX_NEWTON_STEPS + count):
        total = 0.0
        total_slope = 0.0
        next_jump = 0.0
        for i in range(count):
            cost = active[i, _ACTIVE_COST]
            base = active[i, _ACTIVE_BASE]
            slope = active[i, _ACTIVE_SLOPE]
            estimate = base + slope * (multiplier - cost)
            if cost < multiplier and estimate > 0:
                total += estimate
                total_slope += slope
                if base > 0:
                    next_jump = cost
        if total <= 1 + _NEWTON_TOLERANCE:
            break
        multiplier = max(multiplier - (total - 1) / total_slope, next_jump)
    return multiplier


@inlined_kernel
def _update_estimates(
    lists: CostLists, candidates: Floats, client: int, old_multiplier: float, new_multiplier: float
) -> None:
    """Update the primal estimates of a client's candidates for a change of its multiplier."""
    offsets, rows, costs = lists
    highest = max(new_multiplier, old_multiplier)
    for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
        if costs[entry] >= highest:
            break
        change = max(new_multiplier, costs[entry]) - max(old_multiplier, costs[entry])
        candidates[rows[entry], ESTIMATE] += candidates[rows[entry], SLOPE] * change


@kernel
def sweep_multipliers(
    lists: CostLists, caps: Floats, multipliers: Floats, candidates: Floats, sweeps: int
) -> None:
    """Set each client's multiplier in turn, so that the estimates that serve it add up to 1.

    Args:
        lists: Each client's candidates, the cheapest first.
        caps: The upper limit on each client's multiplier.
        multipliers: Each client's μ, which is changed in place.
        candidates: The columns `ESTIMATE` and `SLOPE`. The estimates are changed in place.
        sweeps: The number of sweeps. Each goes forwards and then backwards, because a single
            direction would propagate oscillations along chains of neighbouring clients.
    """
    client_count = len(caps)
    longest = 0
    for client in range(client_count):
        longest = max(longest, lists.offsets[client + 1] - lists.offsets[client])
    active = np.empty((longest, 3))

    for half_sweep in range(2 * sweeps):
        is_backward = half_sweep % 2 == 1
        for step in range(client_count):
            client = client_count - 1 - step if is_backward else step
            old_multiplier = multipliers[client]

            # The sum rises at least at its present slope, which gives an upper limit on the root.
            upper = caps[client]
            total, slope = _served_share(lists, candidates, client, old_multiplier)
            if slope > 0:
                upper = min(old_multiplier + max(1 - total, 0.0) / slope, upper)

            count, upper = _collect_active(
                lists, candidates, client, old_multiplier, upper, slope == 0, active
            )
            new_multiplier = _solve_multiplier(active, count, upper)
            # With an infinite cap, the result is infinite if no candidate can serve the client.
            if new_multiplier != old_multiplier and new_multiplier < np.inf:
                multipliers[client] = new_multiplier
                _update_estimates(lists, candidates, client, old_multiplier, new_multiplier)
