"""Simulated annealing for large covers, in which a step adds or drops a single row.

It minimises the cost of the selected rows plus the penalties of the items that they leave
uncovered. A step looks only at one row's score, so a sweep over all rows takes linear time. The
result need not be a cover, and the side constraints enter only through the costs.
"""

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.kernels.compiling import borrowing_kernel

from .instance import CoverInstance
from .selection import CoverSelection, flip, new_selection

# The temperature falls geometrically between these shares of a row's cost.
_FIRST_TEMPERATURE = 0.2
_LAST_TEMPERATURE = 0.07
# A step that is worse by this many temperatures would hardly ever be taken, so it gets no draw.
_MAX_RISE = 9


def anneal(
    instance: CoverInstance, start: Ints, costs: Floats, slack_dual: float, sweeps: int, seed: int
) -> Ints:
    """Return the rows that are selected after annealing.

    Args:
        instance: The instance.
        start: The rows to start from.
        costs: A positive cost for each row, which includes its dual cost.
        slack_dual: The cost that one unit of weight is worth, or 0 to cover all items.
        sweeps: How often each row is tried.
        seed: The seed of the random draws.
    """
    # An item's penalty is what its cheapest holder would charge to cover it.
    items = instance.items
    penalties = np.where(instance.weights > 0, np.inf, 0.0)
    np.minimum.at(penalties, items.codes, costs[items.owners] / items.weights)
    if slack_dual:
        penalties = np.minimum(penalties, slack_dual * instance.weights)

    selection = new_selection(instance, start, penalties, tracks_gains=True)
    _sweep(selection, costs, sweeps, seed)
    return np.flatnonzero(selection.is_member)


@borrowing_kernel
def _sweep(selection: CoverSelection, costs: Floats, sweeps: int, seed: int) -> None:
    """Try to flip each row in turn, by Glauber's acceptance rule, at a falling temperature."""
    np.random.seed(seed)
    scores = selection.scores
    is_member = selection.is_member
    for sweep in range(sweeps):
        cooling = (_LAST_TEMPERATURE / _FIRST_TEMPERATURE) ** (sweep / sweeps)
        temperature = _FIRST_TEMPERATURE * cooling
        for row in range(len(costs)):
            rise = scores[row] - costs[row] if is_member[row] else costs[row] - scores[row]
            if rise >= _MAX_RISE * temperature * costs[row] or selection.is_fixed[row]:
                continue
            if np.random.random() * (1 + np.exp(rise / (temperature * costs[row]))) <= 1:
                flip(selection, row)
