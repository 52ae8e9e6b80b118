"""The state that one pass hands to the next, and the form in which checkpoints store it.

Each solver subclasses `State`. A checkpoint holds any of these as a `StoredState`, which has the
fields of all solvers. The names of that class, of the classes in it and of their fields are part of
the checkpoint format. That is why the records of particular solvers are defined here.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self, TypeVar

from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.reloading import Reloadable
from submod_core.base.rows.rows import Rows
from submod_core.model.bound import ConstraintDuals
from submod_core.model.goal import Goal
from submod_core.model.objectives.common.objective import Multipliers


@dataclass(frozen=True, eq=False)
class SearchState:
    """One instance of the streaming local search, between two passes.

    A monotone objective has a single instance. Any other has one for each guess of the optimum.

    Attributes:
        solution: The current solution S, in order of entry.
        guess: The guess τ. One of the instances has τ ≤ OPT ≤ 2τ.
        alpha: The absolute threshold α of the acceptance test.
        buffer: The capacity m of the randomized algorithm's buffer, or 0 for the monotone one.
    """

    solution: Rows
    guess: float = 0.0
    alpha: float = 0.0
    buffer: int = 0


@dataclass(frozen=True)
class PassRecord:
    """The statistics of one pass, as an entry in the history of a run.

    Attributes:
        value: The incumbent's value after the pass.
        bound: The least upper bound after the pass.
        survivors: How many rows passed the screen.
        accepted: How many of those entered a solution.
        seconds: The time that the pass took.
        reached: For --until, where `value` is minus the cost, the objective value of the incumbent.
        paper_bound: The bound from the thresholds alone. Releases up to 0.3 did not store it.
        scanned: False for an idle pass, whose outcome was known without reading the table.
    """

    value: float
    bound: float
    survivors: int
    accepted: int
    seconds: float
    reached: float | None = None
    paper_bound: float = math.inf
    scanned: bool = True


@dataclass(frozen=True)
class Measurement:
    """A selection's quality on the whole table, where the search saw only a sample or a graph.

    Attributes:
        value: The objective value in the problem that the proof is about, or None if the state
            already has it.
        mean_distance: The mean distance from every row to its nearest selected row, if there are
            distances.
        standard_error: The standard error of that mean, or 0 unless a sample estimates it.
        is_reached: Whether the selection reaches the goal of --until, or None if not measured.
    """

    value: float | None
    mean_distance: float | None
    standard_error: float = 0.0
    is_reached: bool | None = None


@dataclass(frozen=True, eq=False)
class DualSolution:
    """All that a certificate needs to compute a Lagrangian bound again, as in `model/bound.py`.

    Attributes:
        bound: The bound that it proves.
        kept_matroid_index: The position in the matchoid of the matroid that is not relaxed, if
            there is one.
        constraint_duals: The dual values of the relaxed constraints.
        multipliers: The objective's multipliers. None means that each row's price is its gain over
            the `given` rows, or for the sparse solver that the multipliers are in a store.
        given: The keys of those rows.
        exchange_rate: For --until, the multiplier θ of the goal, which turns value into cost.
        count_dual: For the sparse solver, the dual value of the constraint |S| ≤ k.
    """

    bound: float
    kept_matroid_index: int | None
    constraint_duals: ConstraintDuals
    multipliers: Multipliers | None
    given: Ints | None = None
    exchange_rate: float | None = None
    count_dual: float | None = None


@dataclass(frozen=True, eq=False)
class RoundState:
    """The sparse solver's state between two rounds, apart from the fields of `State`.

    Its selections and multipliers grow with the table, so they are records in a store, and only
    the names of those are here. The three arrays have an entry for each constraint row.
    """

    part_rows: int  # the number of candidates in each part but the last
    lists_version: str  # names the version of the parts' lists of clients
    dual_values: Floats  # the Lagrange multipliers π of the constraint rows
    usage: Floats  # the usage of the latest selection
    fractional_usage: Floats  # the usage of the fractional solution
    round: int = 0  # how many rounds have run
    seeding_round: int = 0  # the round that initialised the multipliers
    latest_records: str = ""  # names the records of the latest round
    incumbent_records: str | None = None  # names those with the incumbent, if there is one
    incumbent_size: int = 0  # the number of rows in the incumbent
    proof_records: str | None = None  # names the records with the multipliers of the least bound
    # What the fractional solution leaves unserved: the caps that its clients pay, or for --until
    # their uncovered weight.
    fractional_unserved: float = 0.0
    exhausted_target: float = 0.0  # the --target at which a single-part run has converged, or 0
    lengthening_round: int = 0  # the last round in which the lists were made longer
    listed_pairs: int = 0  # the total length of the lists after that round
    lists_may_grow: bool = True  # False once such a round has added almost no entries
    latest_value: float = 0.0  # the objective value of the latest selection, feasible or not

    # The remaining fields are for --until.
    client_count: int = 0  # the number of clients
    uncovered_weight: float = 0.0  # the weight that the latest selection leaves uncovered
    # The best lower bound on the cost, before it is rounded to an integer.
    cost_bound: float = 0.0
    # The highest multiplier per unit of client weight in `proof_records`.
    max_multiplier_per_weight: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class State(Reloadable, ABC):
    """The state common to all solvers between two passes. Each solver subclasses it.

    Attributes:
        value: The value of the incumbent, the best feasible selection so far. For --until it is
            minus the cost, and for k-center minus the radius.
        bound: The least upper bound on the optimum of that value.
        history: A record of each pass.
        duals: The dual solution of the least bound from prices.
        measured: What the solver has measured on the whole table, if anything.
        goal: What --until asks for, once it is known.
        is_reached: Whether the incumbent reaches that goal.
        searched_bound: An upper bound from a finished search by HiGHS, which no certificate can
            prove. It decides only whether the result is `optimal`.
        finished_target: The highest --target for which such a search has been tried, or 0.
    """

    value: float
    bound: float
    history: list[PassRecord] = field(default_factory=list)
    duals: DualSolution | None = None
    measured: Measurement | None = None
    goal: Goal | None = None
    is_reached: bool = False
    searched_bound: float = math.inf
    finished_target: float = 0.0

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of rows in the incumbent."""

    @property
    def selected_keys(self) -> Ints | None:
        """The incumbent's keys, or None if they are in a store and not in the state."""
        return None

    @property
    def is_ready(self) -> bool:
        """Whether passes can begin. If not, the next scan is preparatory and is not counted."""
        return True

    def as_record(self) -> StoredState:
        """Return the state in the form that checkpoints hold."""
        names = _field_names(type(self)) & _field_names(StoredState)
        return StoredState(**{name: getattr(self, name) for name in names})

    @classmethod
    def from_record(cls, record: StoredState, **own: Any) -> Self:
        """Return the state in a checkpoint. `own` gives the fields that a record does not have."""
        names = _field_names(cls) - own.keys()
        return cls(**{name: getattr(record, name) for name in names}, **own)


@dataclass(frozen=True, eq=False, kw_only=True)
class PoolState(State):
    """The state of a solver that keeps its rows in memory.

    Attributes:
        incumbent: The best feasible selection so far.
        pool: The candidate rows that the next search may choose from.
    """

    incumbent: Rows
    pool: Rows

    @property
    def size(self) -> int:
        return len(self.incumbent)

    @property
    def selected_keys(self) -> Ints:
        return self.incumbent.keys


def _field_names(state_class: type[State] | type[StoredState]) -> set[str]:
    return {member.name for member in fields(state_class)}


def _no_rows() -> Rows:
    return Rows(no_ints(), {})


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredState:
    """A state as a checkpoint stores it, with the fields of all solvers.

    The subclasses of `State` explain the fields. A field that a solver lacks keeps its default.
    """

    incumbent: Rows = field(default_factory=_no_rows)
    value: float
    bound: float
    searches: list[SearchState] | None = field(default_factory=list)
    multipliers: Multipliers = field(default_factory=dict)
    constraint_duals: ConstraintDuals = field(default_factory=dict)
    pool: Rows = field(default_factory=_no_rows)
    paper_bound: float = math.inf
    pool_bound: float = -math.inf
    is_rough: bool = True
    maximal: bool = False
    round_state: RoundState | None = None
    measured: Measurement | None = None
    duals: DualSolution | None = None
    all_rows: DualSolution | None = None
    idle_above: float = math.inf
    greedy_order: Ints | None = None
    goal: Goal | None = None
    is_reached: bool = False
    searched_bound: float = math.inf
    finished_target: float = 0.0
    exchange_rate: float = 0.0
    history: list[PassRecord] = field(default_factory=list)


_State = TypeVar("_State", bound=State)


def with_pass_duration(state: _State, seconds: float) -> _State:
    """Return the state with `seconds` recorded as the duration of its last pass, if any."""
    if not state.history:
        return state
    last = replace(state.history[-1], seconds=seconds)
    return replace(state, history=[*state.history[:-1], last])
