"""One part's share of a selection's value, computed from the lists of the part's own clients.

The *Measure* stage of a round calls these functions once each part knows which candidates of its
halo are selected. Every client belongs to one part, so the parts' sums add up to the whole value.
The keys of the sums that are returned here are stored in checkpoints.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Mask, read_only, read_only_floats
from submod_core.base.kernels.compiling import kernel
from submod_core.data.graph.measuring import SelectedRowLoader, nearest_selected

from .model import CostLists, Part, SparseModel


class LeastCosts(NamedTuple):
    """Each own client's two least costs among the selected rows that it lists, or infinity."""

    nearest: Floats
    second: Floats


@kernel
def _two_least_costs(lists: CostLists, chosen: Mask) -> LeastCosts:
    offsets, rows, costs = lists
    nearest = np.full(len(offsets) - 1, np.inf)
    second = np.full(len(offsets) - 1, np.inf)
    for client in range(len(nearest)):
        for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
            if chosen[rows[entry]]:
                if nearest[client] < np.inf:
                    second[client] = costs[entry]
                    break
                nearest[client] = costs[entry]
    return LeastCosts(nearest, second)


def two_least_costs(lists: CostLists, chosen: Mask) -> LeastCosts:
    """Return each client's two least costs. `chosen` covers the halo's candidates too."""
    return _two_least_costs(lists, read_only(chosen))


@kernel
def _unserved_shares(lists: CostLists, shares: Floats) -> Floats:
    offsets, rows, _ = lists
    unserved = np.ones(len(offsets) - 1)
    for client in range(len(unserved)):
        for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
            unserved[client] -= shares[rows[entry]]
            if unserved[client] <= 0:
                unserved[client] = 0
                break
    return unserved


def unserved_shares(lists: CostLists, shares: Floats) -> Floats:
    """Return the share of each client, from 0 to 1, that a fractional solution leaves unserved."""
    return _unserved_shares(lists, read_only_floats(shares))


def reachable_weights(part: Part, lists: CostLists) -> Floats:
    """Return each own client's weight, or 0 if it lists no candidate.

    A goal is a share of what all rows together cover, so such a client does not count.
    """
    return np.asarray(part.weights * (np.diff(lists.offsets) > 0))


def true_costs(
    model: SparseModel, part_number: int, served: LeastCosts, selected: SelectedRowLoader
) -> Floats:
    """Return what each own client of a part pays.

    A client that lists no selected row pays its cap. On an exact neighbour graph it pays its true
    distance instead, for which `selected` gives the selected points of each shard.
    """
    part = model.part(part_number)
    graph = model.problem.graph
    costs = np.minimum(served.nearest, part.caps)
    if not (graph and graph.layout.is_exact):
        return costs

    nodes = model.nodes(part_number)
    for term, _, clients in model.terms_in(part):
        if not term.can_lengthen_lists:
            continue
        # This term's clients are the part's nodes, which may lie in several shards of the graph.
        for shard, span in graph.pieces(nodes):
            first = clients.start + graph.nodes(shard).start + span.start - nodes.start
            nearest = served.nearest[first : first + span.stop - span.start]
            unserved = np.flatnonzero(nearest == np.inf)
            if len(unserved):
                _, squared = nearest_selected(graph, shard, span.start + unserved, selected)
                costs[first + unserved] = part.weights[first + unserved] * term.distances(squared)
    return costs


def value_sums(
    model: SparseModel, part_number: int, chosen: Mask, served: LeastCosts, costs: Floats
) -> dict[str, Any]:
    """Return a part's share of a selection's "value", total "distance" and "usage".

    The values of different parts may cancel. So "value remainder" has what rounding took from the
    part's value.

    Args:
        model: The parts.
        part_number: The part's number.
        chosen: Whether each candidate is selected. Those of the halo are ignored.
        served: The own clients' two least costs.
        costs: What the own clients pay, from `true_costs`.
    """
    part = model.part(part_number)
    chosen = chosen[: len(model.nodes(part_number))]
    values = part.values[chosen].tolist()
    distance = 0.0
    for term, term_weight, clients in model.terms_in(part):
        weights = part.weights[clients]
        if term.clients_are_edges:  # an edge costs its weight if both of its ends are selected
            values.append(-weights[served.second[clients] < np.inf].sum())
        elif term.is_cover:
            values.append(weights[served.nearest[clients] < np.inf].sum())
        else:
            cost = costs[clients].sum()
            values.append(-cost)
            distance += cost / term_weight
    usage = part.coefficients.usage(chosen, len(model.constraints))
    value = math.fsum(values)
    remainder = math.fsum([*values, -value]) if math.isfinite(value) else 0.0
    return {"value": value, "value remainder": remainder, "distance": distance, "usage": usage}


def goal_sums(weights: Floats, multipliers: Floats) -> dict[str, Any]:
    """Return a part's share of the totals that a goal and its bound need.

    They are the clients' reachable weight, their number, the sum of their multipliers, and the
    highest ratio of multiplier to weight.
    """
    has_weight = weights > 0
    with np.errstate(over="ignore"):
        per_weight = multipliers[has_weight] / weights[has_weight]
    return {
        "whole": weights.sum(),
        "clients": len(weights),
        "duals": multipliers.sum(),
        "most density": per_weight.max(initial=0.0),
    }
