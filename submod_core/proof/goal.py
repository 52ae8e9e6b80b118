"""What --until asks a selection to reach."""

from __future__ import annotations

from dataclasses import dataclass

from ..objectives.common.tally import Tally
from ..problem.problem import Problem
from ..rows.rows import Rows

TOLERANCE = 1e-10  # of the goal, for the rounding of sums


@dataclass(frozen=True)
class Goal:
    whole: float  # the value of all rows together
    value: float  # τ
    items: int | None  # for all of the whole: how many a selection's tally must have

    @staticmethod
    def of(problem: Problem, tally: Tally) -> Goal:
        whole, share = problem.objective.value_of_tally(tally), problem.request.until
        items = sum(len(codes) for codes, _ in tally) if share == 1 else None
        return Goal(whole, whole * float(share) * (1 - TOLERANCE), items)

    def is_reached(self, problem: Problem, rows: Rows) -> bool:
        return problem.objective.value(rows) >= self.value and (
            self.items is None
            or sum(len(codes) for codes, _ in problem.objective.tally(rows)) == self.items
        )
