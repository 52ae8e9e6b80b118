"""The interface that every objective implements, with generic defaults for its optional parts.

An objective is a set function f on the rows of a table. The solvers use it in three ways:

* `Objective` evaluates f and its marginal gains on any block of rows. A scan of the table needs
  nothing else. Only `value` and `gains` are required: the rest makes a run fast or its bound tight.
* `Evaluator` keeps the gains up to date while local search adds and removes the rows of a *pool*,
  which is the set of candidates that are in memory.
* `Relaxation` fits the Lagrange multipliers of the bound on that pool.

The formulas in this package write S for a selection, T for any set of rows, x for a row, and
f(x | S) for the marginal gain f(S + x) − f(S).

An objective's *bound* is an upper bound on the optimum, which proves how good a selection is. Every
bound has the same form. From its *multipliers*, an objective derives a constant c and a *price*
w(x) for each row, such that

    value(T) ≤ c + Σ_{x ∈ T} w(x)    for every set T.

The optimum is then at most c plus the highest total price of a feasible set. The inequality must
hold for any multipliers, so fitting them badly, or on a sample, can only loosen the bound.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs.facts import Facts

from .chain import Chain, OracleChain
from .linear_form import LinearForm
from .separable import Separable
from .sparse_term import SparseTerm
from .tally import Cover, Tally

# The relative error that proofs allow for rounding. It is above the worst case for a float64 sum of
# a million terms.
ROUNDING = 2.0**-32
# Gains whose relative error may be larger than this are not used in any proof.
_MAX_TRUSTED_GAIN_ERROR = 2.0**-10

# A function that gives one number for each row of a block.
PerRow = Callable[[Rows], Floats]
# Arrays and `Rows` by name. Checkpoints and certificates store them, so the keys must not change.
Multipliers = dict[str, Any]


@dataclass(frozen=True)
class Prices:
    """A linear upper bound: value(T) ≤ constant + Σ_{x ∈ T} of(x), for each T of up to k rows.

    The inequality holds in exact arithmetic once `error` is added to the constant, and each price
    is raised by `rounding` times its magnitude.

    Attributes:
        constant: The constant c of the bound.
        of: Computes the price of each row of a block.
        error: The absolute rounding error of the bound. If it is infinite, nothing is proven.
        rounding: The relative rounding error of each price.
    """

    constant: float
    of: PerRow
    error: float
    rounding: float = ROUNDING


@dataclass(frozen=True)
class Pricing:
    """What a scan computes for each row of a block.

    Attributes:
        gains: The marginal gain over the current selection.
        prices: The price under the current multipliers.
        nearest_member: The position of a member near the row, so that the pool can keep some
            candidates near each member. None if the objective has no distances.
        locality: A number from 0 to 1 that is close for similar rows, so that the pool can keep
            candidates from all over the table. None if the objective has no distances.
    """

    gains: Floats
    prices: Floats
    nearest_member: Ints | None = None
    locality: Floats | None = None


@dataclass(frozen=True)
class Wording:
    """How a result presents the objective's values to the user.

    Attributes:
        unit: The unit of the values, if they have one.
        cost_offset: If set, the objective is a negated cost. The result then reports that cost, and
            reports this offset minus the cost as its `value`.
        empty_set_has_cost: Whether the cost of the empty set is meaningful, as with --radius.
        constant: A number that the result adds to every value and bound.
        total: The total weight of all clients, if the value is the part of it that is covered.
    """

    unit: str | None = None
    cost_offset: float | None = None
    empty_set_has_cost: bool = False
    constant: float = 0.0
    total: float | None = None

    @property
    def offset(self) -> float:
        """The number that a result adds to the value that the solver maximises."""
        return self.cost_offset or self.constant


class Objective(ABC):
    """A set function, evaluated on blocks of rows. All but k-center are submodular.

    `value` need not be 0 for the empty set. The normalised function is f(S) = value(S) − value(∅).

    A method that raises `NotImplementedError` here is called only on objectives that declare the
    matching capability, which its docstring names.

    Attributes:
        is_submodular: False for a user's objective that is not stated to be submodular.
        is_modular: Whether a row's gain is the same over every set.
        monotone: Whether no marginal gain is negative.
        non_negative: Whether no value is negative.
        ceiling: An upper bound on every value.
        integral: Whether every value is a whole number, so that a bound may be rounded down.
        tries_singleton_bound: Whether f(T) ≤ Σ f({x}) can be tighter than the objective's own
            prices, so that a scan should compute both.
        resumes_fit: Whether `relaxation` goes on from `start`, so that a second round on the same
            pool can tighten the bound.
        rounding: The relative rounding error of a gain.
        min_singleton_gain: A lower bound on any row's gain over the empty set, or −inf if none is
            known.
        needs_a_row: Whether a selection must be non-empty. The value of the empty set is then only
            a placeholder.
        wording: How results present the values.
        reach: The distance beyond which a selected row serves no client.
        has_distances: Whether the objective, or one of its terms, is a mean distance.
        outliers: For k-center, how many clients may stay unserved. None for other objectives.
        needs_table_scan: Whether the cost over all input rows differs from the cost over the
            clients, and so has to be measured by a scan with `distances`.
    """

    is_submodular = True
    is_modular = False
    monotone = True
    non_negative = True
    ceiling = math.inf
    integral = False
    tries_singleton_bound = False
    resumes_fit = True
    rounding = ROUNDING
    min_singleton_gain = 0.0
    needs_a_row = False
    wording = Wording()
    reach = math.inf
    has_distances = False
    outliers: int | None = None
    needs_table_scan = False

    # Values and gains.

    def prepare(self, rows: Rows) -> Rows:
        """Return the rows with any derived columns that the other methods read.

        Callers prepare each block once, so that an expensive column is computed only once.
        """
        return rows

    @abstractmethod
    def value(self, rows: Rows) -> float:
        """Return the value of the selection that consists of these rows."""

    @abstractmethod
    def gains(self, members: Rows) -> PerRow:
        """Return a function that gives f(x | members) for each row x of a block.

        The function's result for a row that is already a member is unspecified.
        """

    def gains_for_bound(self, members: Rows) -> PerRow:
        """Return `gains`, raised by any rounding error that is not in proportion to the gain."""
        return self.gains(members)

    def increments(self, members: Rows) -> Floats:
        """Return each member's incremental value: its gain over the members before it."""
        evaluator = self.evaluator(members)
        return np.array([evaluator.add(row) for row in range(len(members))], np.float64)

    def magnitude(self, rows: Rows) -> float:
        """Return the size of the terms that `value` sums, which determines its rounding error."""
        return abs(self.value(rows))

    def error(self, rows: Rows) -> float:
        """Return an upper bound on the difference between `value` and the exact value."""
        return ROUNDING * self.magnitude(rows)

    @property
    def has_accurate_gains(self) -> bool:
        """Whether the gains are precise enough for a proof to rest on them."""
        return self.rounding <= _MAX_TRUSTED_GAIN_ERROR

    def parameters(self) -> list[dict[str, Any]]:
        """Return the parameters of each term's formula, defaults included, for a certificate."""
        return [{}]

    def with_costlier_empty_set(self, premium: float) -> Objective:
        """Return a copy in which each row gains at least `premium` more over the empty set.

        This applies only if `needs_a_row` is set. A weighted sum uses it to make any one row
        better than none, whatever that row costs in the other terms.
        """
        return self

    # Bounds.

    def multipliers(self, members: Rows) -> Multipliers:
        """Return initial multipliers that suit this selection, before any fitting."""
        return {"empty_set": members.none()}

    def prices(self, multipliers: Multipliers) -> Prices:
        """Return the linear upper bound of these multipliers. It is valid even for poor ones.

        The default is f(T) ≤ Σ f({x}), which holds for any submodular f.
        """
        return gain_prices(self, multipliers["empty_set"])

    def pricer(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Pricing]:
        """Return a function that computes both the gains and the prices of a block.

        Override this where the two computations can share work.
        """
        gains = self.gains(members)
        prices = self.prices(multipliers)
        return lambda rows: Pricing(gains(rows), prices.of(rows))

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        """Return the Lagrangian dual on the evaluator's pool, ready to be fitted.

        Args:
            evaluator: The result of this objective's `evaluator_near`.
            members: The positions in the pool of a good selection.
            start: Multipliers to continue from, or None to derive them from the members. Some
                objectives ignore this, and always start from the members.
        """
        multipliers = self.multipliers(evaluator.pool.take(members))
        return FixedRelaxation(self, evaluator.pool, multipliers)

    # Search.

    def interactions(self, rows: Rows) -> Ragged | None:
        """Return a list of codes for each row, such as its items, or None if all rows may interact.

        Two rows that have no code in common must not affect each other's gains.
        """
        return None

    def chain(self, rows: Rows, size: int) -> Chain:
        """Return a `Chain` on these rows, whose initial members are the first `size` of them."""
        return OracleChain(self, rows, size)

    def evaluator(self, pool: Rows) -> Evaluator:
        """Return an evaluator on the pool, with nothing selected yet."""
        return RebuildingEvaluator(self, pool)

    def evaluator_near(self, pool: Rows, around: Ints, loss_scale: float) -> Evaluator:
        """Return an evaluator that has to be exact only for selections similar to a given one.

        Args:
            pool: The candidates.
            around: The positions in the pool of that selection. The evaluator still starts empty.
            loss_scale: The typical size of the losses that the search compares, or 0 for no limit.
                Far larger ones may be capped: a loss of 10¹⁸, as from leaving a far client
                unserved, would otherwise swamp all others through rounding.
        """
        return self.evaluator(pool)

    def sketch(self, size: int, detail: int = 1) -> Objective:
        """Return a cheaper approximation to guide a search, or `self` if none is needed.

        Args:
            size: The number of rows in the pool that will be searched.
            detail: The minimum number of clients that the approximation should keep.
        """
        return self

    def as_separable(self, rows: Rows) -> Separable:
        """Return the objective on these rows as plain arrays. Requires `Needs.is_separable`."""
        raise NotImplementedError

    def linear_form(self, rows: Rows) -> LinearForm | None:
        """Return the objective on these rows as the arrays of an integer program.

        Return None if the objective has no such form, or if the form would be too large.
        """
        return None

    def sparse_terms(self) -> list[SparseTerm]:
        """Return each term in the sparse solver's form. Requires the declaration's `is_sparse`."""
        raise NotImplementedError

    # Reaching a goal with --until.

    def tally(self, rows: Rows) -> Tally:
        """Return the totals that determine these rows' value, in a form that adds up over blocks.

        Requires the declaration's `has_tally`.
        """
        raise NotImplementedError

    def value_of_tally(self, tally: Tally) -> float:
        """Return the value of the rows that have this tally. Requires `has_tally`."""
        raise NotImplementedError

    def notes_on_all_rows(self, tally: Tally) -> list[str]:
        """Return notes for the user on the tally of the whole table, such as missed targets."""
        return []

    def cover(self, pool: Rows, members: Ints) -> Cover | None:
        """Return the pool as a weighted set-cover instance, or None if the objective is not one.

        To save memory, the item lists of rows other than the members may be left empty.
        """
        return None

    # Objectives on distances.

    def distances(self, members: Rows) -> Callable[[Floats], Floats]:
        """Return a function from rows' features to each row's distance to its nearest member.

        Requires an objective on distances: one that sets `has_distances`, or k-center.
        """
        raise NotImplementedError

    def mean_distance(self, members: Rows) -> float:
        """Return the weighted mean distance from the clients to their nearest member."""
        return -self.value(members)

    def unreached_clients(self, members: Rows) -> tuple[Ints, float]:
        """Return the clients that have no route to any member, and the cost of each such client.

        Requires an objective on precomputed distances, of which some are missing.
        """
        raise NotImplementedError

    def seed_cells(self) -> Callable[[Floats], tuple[Ints, Floats]]:
        """Cluster the clients with k-means. Requires `Needs.seeds`.

        Returns:
            A function from rows' features to each row's cell and its distance to the centroid.
        """
        raise NotImplementedError

    def sampled_facts(self, size: int) -> Facts:
        """Return the facts with a weighted sample of `size` clients. Requires `Needs.seeds`."""
        raise NotImplementedError

    def extend_multipliers(self, sampled: Facts, sample_multipliers: Multipliers) -> Multipliers:
        """Extend multipliers that were fitted on the result of `sampled_facts` to all clients."""
        raise NotImplementedError


def gain_prices(objective: Objective, given: Rows) -> Prices:
    """Return the bound f(T) ≤ f(S) + Σ_{x ∈ T} f(x | S), where S is `given`.

    The caller must ensure that the objective is monotone or that S is empty.
    """
    value = objective.value(given)
    gains = objective.gains_for_bound(given)

    def price(rows: Rows) -> Floats:
        return np.where(rows.is_in(given), 0.0, gains(rows))

    is_trusted = objective.has_accurate_gains or not len(given)
    error = objective.error(given) if is_trusted else math.inf
    rounding = objective.rounding if len(given) else ROUNDING
    return Prices(value, price, error, rounding)


class Evaluator(ABC):
    """Computes gains and losses while a selection from a fixed pool changes.

    Rows are identified by their positions in the pool. The selection starts empty.

    Attributes:
        pool: The candidates.
        all_gains: The current gain of every row, if that is cheap to maintain. A subclass that
            leaves it None must override `gains`.
        exact: Whether gains and losses are those of the objective, and not approximations.
        is_modular: Whether a row's gain is the same over every set.
        has_leave_one_out_gains: Whether `leave_one_out_gains` is the fastest way to find swaps.
        batch: How many gains a search should ask for in one call.
        step_cost: The work of trying to replace one member, where 1 is some tens of microseconds.
            Searches limit their effort by such counts, never by the clock, to stay deterministic.
    """

    all_gains: Floats | None = None
    exact = True
    is_modular = False
    has_leave_one_out_gains = False
    batch = 32
    step_cost = 1.0

    def __init__(self, pool: Rows) -> None:
        self.pool = pool

    def gains(self, rows: Ints) -> Floats:
        """Return the marginal gain of each of these unselected rows."""
        assert self.all_gains is not None
        return self.all_gains[rows]

    def gain(self, row: int) -> float:
        """Return the marginal gain of one unselected row."""
        if self.all_gains is not None:
            return float(self.all_gains[row])
        return float(self.gains(np.array([row]))[0])

    @abstractmethod
    def add(self, row: int) -> float:
        """Select a row, and return its gain."""

    @abstractmethod
    def remove(self, row: int) -> float:
        """Deselect a member, and return its loss."""

    def improving_swaps(self, member: int, margin: float) -> Ints | None:
        """Return the unselected rows x with f(S − member + x) > f(S) + margin.

        Return None if finding them is no cheaper than trying the swaps.
        """
        return None

    def leave_one_out_gains(self, members: Ints) -> Floats:
        """Return f(x | S − m) for each member m (rows) and each pool row x (columns).

        `members` lists all of S, in any order. A member's own column has its loss, and those of
        the other members are unspecified. Requires `has_leave_one_out_gains` or `is_modular`.
        """
        raise NotImplementedError


class RebuildingEvaluator(Evaluator):
    """An evaluator for any objective, which calls `Objective.gains` anew after each change."""

    batch = 4
    step_cost = 20.0

    def __init__(self, objective: Objective, pool: Rows) -> None:
        super().__init__(pool)
        self._objective = objective
        self._members: list[int] = []
        self._gains: PerRow | None = None

    def gains(self, rows: Ints) -> Floats:
        if self._gains is None:
            self._gains = self._objective.gains(self.pool.take(self._members))
        return self._gains(self.pool.take(rows))

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._members.append(row)
        self._gains = None
        return gain

    def remove(self, row: int) -> float:
        self._members.remove(row)
        self._gains = None
        return self.gain(row)


class Relaxation(ABC):
    """Multipliers that are being fitted, with the prices that they give the rows of a pool.

    The caller alternates `prices` and `step`, and passes `step` the feasible selection of highest
    total price. These prices only guide the fitting: the proof uses `Objective.prices` on the whole
    table, with the multipliers that result.

    Attributes:
        cost: The number of arithmetic operations in one step, roughly.
        steps: The number of steps after which more are unlikely to help.
        has_partial_pricing: Whether `prices` saves work when it is given a `focus`.
    """

    cost = 0.0
    steps = 0
    has_partial_pricing = False

    @abstractmethod
    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        """Return the constant of the bound and the price of each row of the pool.

        With partial pricing, only the rows in `focus` are priced anew. The others keep their
        previous prices.
        """

    @abstractmethod
    def multipliers(self) -> Multipliers:
        """Return the current multipliers, in the form that `Objective.prices` takes."""

    @abstractmethod
    def step(self, selection: Floats, decrease: float) -> None:
        """Move the multipliers, aiming to lower the bound at a fractional solution by `decrease`.

        Args:
            selection: The fractional solution y, with a number from 0 to 1 for each pool row.
            decrease: Sets the length of a subgradient step. Other methods ignore it.
        """


class FixedRelaxation(Relaxation):
    """The relaxation of an objective that has no way to improve its multipliers."""

    def __init__(self, objective: Objective, pool: Rows, multipliers: Multipliers) -> None:
        self._multipliers = multipliers
        prices = objective.prices(multipliers)
        self._constant = prices.constant
        self._prices = prices.of(pool)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        return self._constant, self._prices

    def multipliers(self) -> Multipliers:
        return self._multipliers

    def step(self, selection: Floats, decrease: float) -> None:
        """Leave the multipliers as they are."""
