"""How firmly a search holds on to the rows of --start-from. No bound depends on it.

Such a row counts as worth a little more than it is. That bonus is lowered, turn by turn, only while
the target is out of reach. At its least, all rows' bonuses are a quarter of the allowed gap.
"""

from ..problem.problem import Problem

HOLDS = (6.0, 3.0, 1.5, 0.75, 0.25)  # by turn: all rows' bonuses, in allowed gaps
LAST = len(HOLDS) - 1


def share_held(problem: Problem, turn: int) -> float:
    """The bonus, as a share of a usual row's part in the value or the cost."""
    if not problem.facts.earlier_rows:
        return 0.0
    return min(HOLDS[min(turn, LAST)] * float(1 - problem.request.target), 0.5)
