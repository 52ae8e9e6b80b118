"""What one pass hands to the next. Its size does not depend on the number of rows."""

import math
from dataclasses import dataclass, field

from .arrays import Floats, Ints
from .objectives.base import Multipliers
from .rows import Rows

Tolls = dict[str, tuple[Ints, Floats]]  # by column: groups, and what a row pays for each


@dataclass(frozen=True, eq=False)
class Lane:
    """One run of the paper's algorithm: the only one, or that for one guess of the optimum."""

    solution: Rows  # in the order of entry
    guess: float = 0.0  # τ, hoped to lie between OPT/2 and OPT
    alpha: float = 0.0
    buffer: int = 0  # m; the monotone algorithm has no buffer


@dataclass(frozen=True)
class PassRecord:
    value: float
    bound: float
    survivors: int
    accepted: int
    seconds: float


@dataclass(frozen=True, eq=False)
class State:
    best: Rows  # feasible
    value: float
    bound: float
    lanes: list[Lane] | None  # None until a scan has bracketed the optimum of a non-monotone f
    multipliers: Multipliers
    tolls: Tolls
    pool: Rows  # rows worth another look
    paper_bound: float  # the bound from the thresholds alone
    hope: float = -math.inf  # the bound that the multipliers give on the pool; no scan gives less
    maximal: bool = False  # a whole scan found no row that fits beside `best`
    history: list[PassRecord] = field(default_factory=list)
