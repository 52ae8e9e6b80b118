"""The warm-start bonus, which makes a search keep the rows of --start-from where it can.

In the search, a row of the previous selection counts as slightly more valuable than it is, so that
it is replaced only for a clear gain. No bound depends on the bonus.

The bonus follows a decreasing schedule, whose steps are called *turns*. A solver starts at turn 0,
with the largest bonus, and moves to the next turn, with a smaller one, only while the target is out
of reach. After the last turn it searches from scratch. That result replaces the incumbent only if
its gain exceeds the bonuses of the previous rows that it drops.
"""

import math

from submod_core.model.problem import Problem

# For each turn, the sum of the bonuses of all rows, as a multiple of the gap that --target allows.
_BONUS_BY_TURN = (6.0, 3.0, 1.5, 0.75, 0.25)
LAST_TURN = len(_BONUS_BY_TURN) - 1
# The bonus is at least this share of the actual gap. Where the bound is weak, the target is out of
# reach whatever is selected, and so is no reason to replace rows.
_MIN_SHARE_OF_GAP = 0.25
# The same for --until. A cover's gap is mostly that of the relaxation, and a slightly cheaper cover
# tends to differ in many rows.
_MIN_SHARE_OF_COVER_GAP = 0.7
# The range of the relative bonus. The lower end still breaks ties in favour of the previous rows.
_MIN_BONUS = 1e-9
_MAX_BONUS = 0.5


def relative_bonus(problem: Problem, turn: int, value: float, bound: float) -> float:
    """Return a previous row's bonus, as a share of the mean value or cost of a selected row.

    It is 0 without --start-from.

    Args:
        problem: The objective and the constraints.
        turn: How often the bonus has been lowered. A turn past the last counts as the last.
        value: The incumbent's value.
        bound: The upper bound, or infinity if none is known yet.
    """
    if not problem.facts.previous_rows:
        return 0.0
    gap = (bound - value) / abs(value) if value and math.isfinite(bound - value) else 0.0
    allowed_gap = float(1 - problem.request.target)
    scheduled = _BONUS_BY_TURN[min(turn, LAST_TURN)] * allowed_gap
    share_of_gap = _MIN_SHARE_OF_COVER_GAP if problem.request.until else _MIN_SHARE_OF_GAP
    return min(max(scheduled, share_of_gap * gap, _MIN_BONUS), _MAX_BONUS)


def total_bonus(problem: Problem, value: float, bound: float) -> float:
    """Return how much a selection must gain over the incumbent to replace all previous rows."""
    if not math.isfinite(value):
        return 0.0
    return relative_bonus(problem, LAST_TURN, value, bound) * abs(value)
