"""A diving heuristic, which rounds a fractional cover a few rows at a time.

It solves the relaxation, selects the rows of the highest fractional values, and repeats on what
remains. The relaxation has the side constraints, so the result keeps them or comes close.
"""

import numpy as np

from submod_core.base.kernels.arrays import Ints, argsort_descending, no_ints

from .instance import CoverInstance
from .relaxation import CoverRelaxation, reoptimize

# A round selects a share of the rows that are still to be chosen. A small share gives a better
# cover, so it is the least that the work allows, but no more than this.
_MAX_SHARE = 0.2
# A row with this fractional value is selected in any case, and one below the second is never.
_CERTAIN_VALUE = 0.95
_NEGLIGIBLE_VALUE = 0.01
# The limits on each solve of the relaxation: work for each matrix entry, and the relative gap.
_WORK_PER_ENTRY = 300
_TOLERANCE = 1e-3
_ROUND_WORK = 5e6  # for the Python calls of a round


def _affordable_share(instance: CoverInstance, max_work: float) -> float:
    # The instance shrinks by the share in each round, so the work is a geometric series.
    first_work = _ROUND_WORK + _WORK_PER_ENTRY * len(instance.items.codes)
    return first_work / max_work


def is_dive_affordable(instance: CoverInstance, max_work: float) -> bool:
    """Return whether a dive would stay within this much work."""
    return _affordable_share(instance, max_work) <= _MAX_SHARE


def dive(instance: CoverInstance, relaxation: CoverRelaxation, max_work: float) -> Ints:
    """Return the rows that diving selects, in that order. They need not be a complete cover.

    Args:
        instance: The instance.
        relaxation: An approximate solution of its relaxation, to start from.
        max_work: Roughly how many matrix entries may be read in all. A dive that
            `is_dive_affordable` rejects takes longer.
    """
    share = min(_affordable_share(instance, max_work), _MAX_SHARE)

    rows = np.arange(len(instance))
    selected = [no_ints()]
    while instance.weights.sum() > instance.slack:
        work = _WORK_PER_ENTRY * len(instance.items.codes)
        relaxation = reoptimize(instance, relaxation, work, _TOLERANCE)
        fractional = relaxation.fractional
        if relaxation.rules_out(instance) or fractional.max() < _NEGLIGIBLE_VALUE:
            break

        certain = int(np.count_nonzero(fractional >= _CERTAIN_VALUE))
        count = max(certain, int(share * fractional.sum()), 1)
        chosen, others = np.split(argsort_descending(fractional), [count])
        selected.append(rows[chosen])

        others = np.sort(others)
        rows = rows[others]
        instance = instance.after_selecting(chosen, others)
        relaxation = relaxation.restricted_to(others)
    return np.concatenate(selected)
