"""The state that one pass of the k-center solver hands to the next, and its form in checkpoints."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

from submod_core.model.objectives.k_center.objective import KCenter
from submod_core.model.problem import Problem
from submod_core.solvers.common.state import PoolState, StoredState

from .radius_search import Trial


def objective_of(problem: Problem) -> KCenter:
    """Return the problem's objective, which is known to be k-center."""
    assert isinstance(problem.objective, KCenter)
    return problem.objective


@dataclass(frozen=True, eq=False, kw_only=True)
class KCenterState(PoolState):
    """The k-center solver's state, whose value and bound are minus a radius.

    The incumbent is the best selection that a scan has measured on all clients.

    Attributes:
        trial: The selection and the proof that the next scan checks on the whole table.
    """

    trial: Trial

    def as_record(self) -> StoredState:
        """Return the stored form, which keeps most of the trial in its field `multipliers`."""
        trial_fields = dict(vars(self.trial))
        constraint_duals = trial_fields.pop("constraint_duals")
        return replace(
            super().as_record(), constraint_duals=constraint_duals, multipliers=trial_fields
        )

    @classmethod
    def from_record(cls, record: StoredState, **own: Any) -> Self:
        trial_fields = dict(record.multipliers)
        if "landmarks" in trial_fields:  # release 0.3 stored these, and only for a dense pool
            trial_fields["is_dense"] = len(trial_fields.pop("landmarks")) > 0
        trial = Trial(**trial_fields, constraint_duals=record.constraint_duals)
        return super().from_record(record, trial=trial)
