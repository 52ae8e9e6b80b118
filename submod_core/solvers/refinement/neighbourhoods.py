"""Large neighbourhood search, for a problem that is too large for one integer program.

Each step frees a few members that share clients, and fixes all others. HiGHS then chooses among the
freed members and the rows that could best take their place. The parts of the sparse solver play no
role here, so a neighbourhood may cross their borders.
"""

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask

from .linear_problem import LinearProblem
from .selection_program import SelectionProgram

# The number of members that the first step frees. It grows by this factor after a search that has
# finished without a gain, and shrinks by it after one that has not finished.
_FIRST_FREED_MEMBERS = 12
_GROWTH = 1.5
# This many steps in a row without a gain end the search.
_PATIENCE = 12
# Members that are more than this many shared clients apart count as unrelated.
_MAX_HOPS = 8
# Of the rows that may enter, about one in this many is taken for its place in the caller's order,
# wherever it lies, so that a member can move far.
_ROWS_PER_FAR_ROW = 4


def search_neighbourhoods(
    linear: LinearProblem,
    incumbent: Ints,
    order: Ints,
    *,
    enough: float,
    steps: int,
    max_size: int,
    max_nodes: int,
) -> Ints:
    """Return a selection that is at least as good as the incumbent.

    Args:
        linear: The problem.
        incumbent: A feasible selection.
        order: The rows that may enter, the most promising first.
        enough: The value at which to stop.
        steps: The maximum number of neighbourhoods.
        max_size: The number of rows and entries that may be free in a neighbourhood.
        max_nodes: The limit on the nodes of each search.
    """
    random = np.random.default_rng(linear.problem.request.seed)
    value = linear.value(incumbent)
    freed_count = float(_FIRST_FREED_MEMBERS)
    last_gain = 0
    for step in range(1, steps + 1):
        if value >= enough or step - last_gain > _PATIENCE:
            break
        freed = _related_members(linear, incumbent, round(freed_count), random)
        with_others_fixed = linear.with_fixed(np.setdiff1d(incumbent, freed))
        entering = _entering_rows(with_others_fixed, incumbent, order, max_size)
        positions = np.union1d(incumbent, entering)

        neighbourhood = with_others_fixed.on_rows(positions)
        program = SelectionProgram(neighbourhood, np.searchsorted(positions, incumbent))
        outcome = program.search(max_nodes)
        chosen = positions[outcome.chosen]
        if linear.value(chosen) > value and linear.is_feasible(chosen):
            incumbent = chosen
            value = linear.value(chosen)
            last_gain = step
        elif outcome.bound < np.inf:
            freed_count = min(freed_count * _GROWTH, len(incumbent))
        if outcome.bound == np.inf:
            freed_count = max(freed_count / _GROWTH, 2)
    return incumbent


def _related_members(
    linear: LinearProblem, incumbent: Ints, count: int, random: np.random.Generator
) -> Ints:
    """Return up to `count` members around a random one, by breadth-first search through clients."""
    form = linear.form
    members = random.permutation(np.setdiff1d(incumbent, linear.fixed))
    # Every row can serve every client of facility location, so only the nearest ones are links.
    links = form.truncated(form.nth_least_costs(incumbent, 1)).entries
    member_links = links.where(form.mask_of(incumbent)[links.rows])

    hops = np.full(len(linear.rows), _MAX_HOPS + 1)
    hops[members[:1]] = 0
    for hop in range(1, _MAX_HOPS + 1):
        # Members that share no client, as in a tight cover, are linked by a row that could enter.
        for step_links in (member_links, links):
            is_near: Mask = hops < hop
            is_near_client = np.bincount(links.clients, is_near[links.rows], len(form.caps)) > 0
            reached = step_links.rows[is_near_client[step_links.clients]]
            if (hops[reached] > hop).any():
                hops[reached] = np.minimum(hops[reached], hop)
                break
        if np.count_nonzero(hops[members] <= hop) >= count:
            break
    return members[np.argsort(hops[members], kind="stable")[:count]]


def _entering_rows(linear: LinearProblem, incumbent: Ints, order: Ints, max_size: int) -> Ints:
    """Return the rows that fit beside the fixed ones and best replace the others, up to a size."""
    form = linear.form
    candidates = order[~form.mask_of(incumbent)[order]]
    fits = linear.problem.matchoid.can_join(
        linear.rows.take(candidates), linear.rows.take(linear.fixed)
    )
    candidates = candidates[fits]

    # A row is near the freed members if it would gain by their leaving.
    freed_gains = (form.savings() - form.given(incumbent).savings())[candidates]
    places = np.arange(len(candidates))
    is_near = freed_gains > 0
    place_among_near = np.where(is_near, np.cumsum(is_near), np.inf)
    priorities = np.minimum(place_among_near, _ROWS_PER_FAR_ROW * places)
    candidates = candidates[np.argsort(priorities, kind="stable")]

    sizes = 1 + np.bincount(form.entries.rows, minlength=len(linear.rows))
    room = max_size - sizes[np.setdiff1d(incumbent, linear.fixed)].sum()
    return candidates[np.cumsum(sizes[candidates]) <= room]
