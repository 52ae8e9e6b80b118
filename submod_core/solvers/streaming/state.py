"""What one pass of the paper's algorithm hands to the next."""

import math
from dataclasses import dataclass

from submod_core.base.kernels.arrays import Ints
from submod_core.model.bound import ConstraintDuals
from submod_core.model.objectives.common.objective import Multipliers
from submod_core.solvers.common.state import DualSolution, PoolState, SearchState


@dataclass(frozen=True, eq=False, kw_only=True)
class StreamingState(PoolState):
    """The searches' solutions, and the prices for the next scan.

    Attributes:
        searches: One search, or one for each guess of the optimum. It is None until a scan has
            bracketed the optimum of an objective that is not monotone.
        multipliers: The objective's Lagrange multipliers, which give each row its price.
        constraint_duals: The dual values of the constraints.
        paper_bound: The bound from the thresholds alone.
        pool_bound: The multipliers' bound on the pool alone. No scan can give a lower one.
        is_rough: Whether the last refinement was a rough one, without fine-tuning.
        maximal: Whether the last pass left the incumbent unchanged. This is taken to mean that no
            further row fits beside it.
        all_rows: The bound that is the value of all rows together.
        idle_above: The value ρ such that a pass with a threshold β above it would accept no row.
        greedy_order: The keys of an initial solution that needs no further ranking, in that order.
    """

    searches: list[SearchState] | None
    multipliers: Multipliers
    constraint_duals: ConstraintDuals
    paper_bound: float = math.inf
    pool_bound: float = -math.inf
    is_rough: bool = True
    maximal: bool = False
    all_rows: DualSolution | None = None
    idle_above: float = math.inf
    greedy_order: Ints | None = None

    @property
    def is_ready(self) -> bool:
        return self.searches is not None
