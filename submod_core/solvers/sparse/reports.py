"""The client costs that parts exchange before they search, which are called *reports*.

All parts search at the same time, and none sees another's rows. So the part that owns a client
tells each of them the client's *outside cost*: what it would pay without that part's rows. The
sweep stage of a round computes these reports, and sends them along with the multipliers.

In this file, `owners` has the number of the part that owns each candidate, own or in the halo.
"""

import math
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, read_only
from submod_core.base.kernels.compiling import kernel

from .measuring import reachable_weights, two_least_costs, unserved_shares
from .model import CostLists, Part
from .moves import Start
from .multipliers import ESTIMATE, INCLUDED_PENALTY, SLOPE
from .solution import PartSolution

# This share of each client's weight always counts as uncovered. The parts divide a goal's slack in
# proportion to their uncovered weight, so there must always be some.
MIN_UNCOVERED_SHARE = 1e-6

# Reports assume slightly more rounded rows than fit. With too few, several parts would all add a
# row for the same clients, which costs more than a gap that the next round fills.
_ROOM_MARGIN = 1.05


class ClientReport(NamedTuple):
    """The outside costs of a part's own clients. Each client's is the same for all parts but one.

    Attributes:
        serving_parts: For each client, the part that serves it or must cover it, or −1 if none.
        for_serving_part: The client's outside cost for that part.
        for_other_parts: Its outside cost for every other part.
        uncovered: With a goal, how much of the client's weight is uncovered at the start.
    """

    serving_parts: Ints
    for_serving_part: Floats
    for_other_parts: Floats
    uncovered: Floats | None = None

    def columns(self, clients: Ints, readers: Ints) -> dict[str, Floats]:
        """Return the columns to send, with a row for each client and the part that will read it."""
        is_serving = self.serving_parts[clients] == readers
        outside = np.where(
            is_serving, self.for_serving_part[clients], self.for_other_parts[clients]
        )
        if self.uncovered is None:
            return {"outside": outside}
        return {"outside": outside, "lack": self.uncovered[clients]}


@kernel
def _least_costs_by_part(
    lists: CostLists, chosen: Mask, owners: Ints
) -> tuple[Floats, Ints, Floats]:
    """Return each client's least cost, the part that offers it, and the least in any other part.

    Where there is no such selected row, the cost is infinite and the part is −1.
    """
    offsets, rows, costs = lists
    least = np.full(len(offsets) - 1, np.inf)
    least_elsewhere = np.full(len(offsets) - 1, np.inf)
    serving_parts = np.full(len(least), -1)
    for client in range(len(least)):
        for entry in range(np.uint64(offsets[client]), np.uint64(offsets[client + 1])):
            row = rows[entry]
            if not chosen[row]:
                continue
            if serving_parts[client] < 0:
                least[client] = costs[entry]
                serving_parts[client] = owners[row]
            elif serving_parts[client] != owners[row]:
                least_elsewhere[client] = costs[entry]
                break
    return least, serving_parts, least_elsewhere


@kernel
def _parts_of_best_candidates(lists: CostLists, scores: Floats, owners: Ints) -> Ints:
    """Return the part that owns each client's candidate of highest score, or −1 if it has none."""
    offsets, rows, _ = lists
    parts = np.full(len(offsets) - 1, -1)
    for client in range(len(parts)):
        best_score = -np.inf
        for row in rows[offsets[client] : offsets[client + 1]]:
            if scores[row] > best_score:
                parts[client] = owners[row]
                best_score = scores[row]
    return parts


def cost_report(
    part: Part, lists: CostLists, solution: PartSolution, start: Start, owners: Ints
) -> ClientReport:
    """Return the clients' outside costs for a problem without --until.

    Each part assumes that the other parts keep the rows from which their searches start.
    """
    charges = part.charges
    if len(solution.far):
        charges = np.maximum(charges, solution.far)
    if not len(part.halo_nodes):  # only this part can serve its clients
        return ClientReport(np.full(len(charges), owners[0]), charges, charges)

    starting_rows = start.rows(solution.chosen, solution.shares)
    if start is Start.SHARES:
        starting_rows &= solution.shares > _least_share_that_fits(solution.shares[: len(part)])
    least, serving_parts, least_elsewhere = _least_costs_by_part(
        lists, read_only(starting_rows), owners
    )
    return ClientReport(
        serving_parts,
        for_serving_part=np.minimum(least_elsewhere, charges),
        for_other_parts=np.minimum(least, charges),
    )


def _least_share_that_fits(shares: Floats) -> float:
    """Return roughly the share below which rounding has no room for a row, judging by one part.

    Rounding takes rows by falling share until the limits are reached. If a part counted on the
    rows that the others then leave out, nobody would serve those rows' clients.
    """
    room = math.ceil(_ROOM_MARGIN * shares.sum())
    if room >= len(shares):
        return 0.0
    return float(-np.partition(-shares, room)[room])


def goal_report(
    part: Part, lists: CostLists, solution: PartSolution, start: Start, owners: Ints, draws: Floats
) -> ClientReport:
    """Return the report for --until, which makes one part responsible for covering each client.

    To all other parts the client counts as covered, so that they can drop rows without breaking
    the cover. `draws` has a random number for the owner of each candidate. Of several parts that
    cover a client, the one with the highest draw is responsible.
    """
    estimates = solution.candidates[:, ESTIMATE]
    if start is Start.SHARES:
        scores = solution.shares + 1e-3 * np.tanh(estimates)  # the estimates only break ties
        unserved = unserved_shares(lists, solution.shares)
    else:
        # Selected rows score from 3 to 4. For greedy the others score from 2 to 3, so that a random
        # part gets each uncovered client. Otherwise they score their share, which is at most 1.
        scores = np.where(solution.chosen, 3.0, 2.0) + draws
        if start is not Start.GREEDY:
            scores = np.where(solution.chosen, scores, solution.shares)
        is_uncovered = two_least_costs(lists, solution.chosen).nearest == np.inf
        unserved = is_uncovered.astype(np.float64)

    # An included row outscores all others. `Part.is_fixed` does not cover the halo, so included
    # rows are recognised by their tiny slope.
    is_included = solution.candidates[:, SLOPE] < 1e9 * INCLUDED_PENALTY
    scores = np.where(is_included, scores + 4, scores)

    weights = reachable_weights(part, lists)
    return ClientReport(
        _parts_of_best_candidates(lists, scores, owners),
        for_serving_part=weights,
        for_other_parts=np.zeros_like(weights),
        uncovered=weights * (unserved + MIN_UNCOVERED_SHARE),
    )
