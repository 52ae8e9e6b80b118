"""The cover solver's state between two scans."""

import math
from dataclasses import dataclass
from typing import Any, Self

from submod_core.model.bound import ConstraintDuals
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.solvers.common.state import PoolState, StoredState


@dataclass(frozen=True, eq=False, kw_only=True)
class CoverState(PoolState):
    """The cheapest selection so far, and the prices for the next scan.

    Until a selection reaches the goal, the incumbent is the one of highest objective value.

    Attributes:
        multipliers: The objective's Lagrange multipliers, which give each row its price.
        constraint_duals: The dual values of the constraints.
        exchange_rate: θ, which turns those prices into costs.
        pool_bound: The bound that these prices give on the pool alone.
        has_searched: Whether a pool has been searched yet.
    """

    multipliers: Multipliers
    constraint_duals: ConstraintDuals
    exchange_rate: float = 0.0
    pool_bound: float = math.inf
    has_searched: bool = False

    @property
    def is_ready(self) -> bool:
        return self.goal is not None

    @classmethod
    def from_record(cls, record: StoredState, **own: Any) -> Self:
        # A state is stored only once it has a goal, and by then a pool has been searched.
        return super().from_record(record, has_searched=True)
