"""What one pass hands to the next. Only on the graph does its size depend on the rows."""

import math
from dataclasses import dataclass, field

from ..graph.measuring import NOTHING_FOUND, Found
from ..kernels.arrays import Ints
from ..objectives.common.objective import Multipliers
from ..rows.reloading import Reloadable
from ..rows.rows import Rows
from .bound import LimitDuals
from .goal import Goal


@dataclass(frozen=True, eq=False)
class SearchState:
    """One copy of the paper's algorithm: the only one, or that for one guess of the optimum."""

    solution: Rows  # in the order of entry
    guess: float = 0.0  # τ; for one of the searches, τ ≤ OPT ≤ 2τ
    alpha: float = 0.0
    buffer: int = 0  # m; the monotone algorithm has no buffer


@dataclass(frozen=True)
class PassRecord:
    value: float
    bound: float
    survivors: int
    accepted: int
    seconds: float
    reached: float | None = None  # for --until: f of the incumbent


@dataclass(frozen=True)
class Measured:
    """A selection, measured on the whole table."""

    value: float | None  # for the problem that the proof is about; None where that is known
    cost: float | None  # the mean distance from every row
    error: float = 0.0  # its standard error, where a sample estimates it


@dataclass(frozen=True, eq=False)
class DualSolution:
    """All that it takes to prove a bound from prices again."""

    bound: float
    kept: int | None  # the place of the matroid that is not relaxed
    limit_duals: LimitDuals
    multipliers: Multipliers | None  # without any, the prices are gains over the given rows
    given: Ints | None = None
    exchange_rate: float | None = None  # for --until


@dataclass(frozen=True, eq=False)
class State(Reloadable):
    incumbent: Rows  # the best feasible selection so far
    value: float
    bound: float
    searches: (
        list[SearchState] | None
    )  # None until a scan has bracketed the optimum of a non-monotone f
    multipliers: Multipliers
    limit_duals: LimitDuals
    pool: Rows  # the columns that refinement keeps for its next round
    paper_bound: float  # the bound from the thresholds alone
    pool_bound: float = -math.inf  # the multipliers' bound on the pool alone; no scan gives less
    is_rough: bool = True  # the last refinement left out the fine work
    maximal: bool = False  # a whole scan found no row that fits beside the incumbent
    measured: Measured | None = None  # the incumbent, once a pass on the graph has measured it
    # On the graph: nodes that were found to list no member, and their greatest squared distance.
    unserved: Found = NOTHING_FOUND
    duals: DualSolution | None = None  # of the least bound from prices
    # For --until, whose value is minus the cost. `exchange_rate` turns prices into costs.
    goal: Goal | None = None
    is_reached: bool = False
    exchange_rate: float = 0.0
    history: list[PassRecord] = field(default_factory=list)
