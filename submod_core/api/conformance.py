"""Randomized checks that a user's objective is submodular, or that a constraint is a matroid.

`select` assumes these properties without testing them, and its bound can be wrong if they do not
hold. Each trial draws a few rows at random, and checks the axioms on every subset of them. A
failure gives a counterexample. Passing is evidence, but not a proof.

An objective f is submodular if, for each set S and rows x and y outside it,

    f(S + x + y) − f(S + y) ≤ f(S + x) − f(S).

A family of independent sets is a matroid if the empty set is independent, every subset of an
independent set is independent, and the exchange axiom holds: for independent S and T with
|T| = |S| + 1, there is a row x in T − S such that S + x is independent.
"""

from collections.abc import Callable, Iterator
from itertools import combinations
from typing import Any

import numpy as np

from submod_core.data.inputs.tables import Table
from submod_core.data.request.options import whole_number
from submod_core.data.request.plugins import load_oracle

# A set of row numbers.
Subset = frozenset[int]
# Takes a set and some rows outside it, and returns one answer for each of those rows.
BatchOracle = Callable[[Subset, list[int]], Any]

# Seven rows have 128 subsets, which even a slow objective evaluates quickly.
_ROWS_PER_TRIAL = 7
# The rounding error that is allowed, relative to the largest absolute value in a trial.
_TOLERANCE = 1e-9


def check_objective(objective: Any, data: Any, *, trials: int = 20, seed: int = 0) -> None:
    """Test on random rows that your own objective has the properties that `select` assumes.

    The objective must be submodular, and its value must not depend on the order of the rows. If
    its attribute `monotone` or `non_negative` is true, that property is tested too. If it has a
    method `gains(selected, rows)`, that must return the marginal gain of each of `rows`.

    Args:
        objective: A function of `rows`, which is a list of dicts, or an object with a method
            `value(rows)`, or the name of either as `"module:attribute"`.
        data: A table of any kind that `select` takes.
        trials: How many samples of seven rows to test. Every subset of a sample is evaluated.
        seed: The seed for the samples.

    Raises:
        AssertionError: A property fails. The message gives the counterexample by row numbers.
        InputError: The objective cannot be loaded, the table cannot be read, or `trials` is 0.

    Example:
        >>> class SquaredSum:
        ...     def value(self, rows):
        ...         return sum(row["weight"] for row in rows) ** 2
        >>> check_objective(SquaredSum(), {"weight": [1, 2]})
        Traceback (most recent call last):
        AssertionError: Not submodular: row 0 adds 1 to rows [], but 5 once row 1 is there too.
    """
    oracle = load_oracle(objective, "value")
    records = _read_records(data)
    rng = np.random.default_rng(seed)

    def value(subset: Subset) -> float:
        # The rows are shuffled on every call, so that two calls expose any dependence on order.
        shuffled = rng.permutation(sorted(subset)).astype(int)
        return float(oracle.value([records[row] for row in shuffled]))

    def gains(subset: Subset, rows: list[int]) -> Any:
        return oracle.gains([records[row] for row in subset], [records[row] for row in rows])

    for ground_set in _draw_ground_sets(len(records), trials, rng):
        check_set_function(
            ground_set,
            value,
            gains if hasattr(oracle, "gains") else None,
            monotone=bool(getattr(oracle, "monotone", False)),
            non_negative=bool(getattr(oracle, "non_negative", False)),
        )


def check_matroid(matroid: Any, data: Any, *, trials: int = 20, seed: int = 0) -> None:
    """Test on random rows that the independent sets of your own constraint form a matroid.

    If the constraint has a method `can_add(selected, rows)`, that must return for each of `rows`
    whether `selected` stays independent when that row is added.

    Args:
        matroid: An object with a method `is_independent(rows)`, where `rows` is a list of dicts,
            or its name as `"module:attribute"`.
        data: A table of any kind that `select` takes.
        trials: How many samples of seven rows to test. Every subset of a sample is evaluated.
        seed: The seed for the samples.

    Raises:
        AssertionError: An axiom fails. The message gives the counterexample by row numbers.
        InputError: The matroid cannot be loaded, the table cannot be read, or `trials` is 0.

    Example:
        >>> class OnePerColour:
        ...     def is_independent(self, rows):
        ...         return len({row["colour"] for row in rows}) == len(rows)
        >>> check_matroid(OnePerColour(), {"colour": ["red", "red", "blue"]})
    """
    oracle = load_oracle(matroid, "is_independent")
    records = _read_records(data)
    rng = np.random.default_rng(seed)

    def is_independent(subset: Subset) -> bool:
        return bool(oracle.is_independent([records[row] for row in subset]))

    def can_add(subset: Subset, rows: list[int]) -> Any:
        return oracle.can_add([records[row] for row in subset], [records[row] for row in rows])

    optional_can_add = can_add if hasattr(oracle, "can_add") else None
    for ground_set in _draw_ground_sets(len(records), trials, rng):
        check_independence(ground_set, is_independent, optional_can_add)


def check_set_function(
    ground_set: list[int],
    value: Callable[[Subset], float],
    gains: BatchOracle | None,
    monotone: bool,
    non_negative: bool,
) -> None:
    """Raise AssertionError unless `value` is submodular on all subsets of a small ground set.

    Args:
        ground_set: The row numbers.
        value: The set function.
        gains: Returns each row's marginal gain. If given, it must agree with `value`.
        monotone: Whether to require that no gain is negative.
        non_negative: Whether to require that no value is negative.
    """
    values = {subset: value(subset) for subset in _all_subsets(ground_set)}
    tolerance = _TOLERANCE * max(map(abs, values.values()))

    for subset, subset_value in values.items():
        label = _describe_subset(subset)
        _require(
            abs(value(subset) - subset_value) <= tolerance,
            f"The value of {label} depends on their order, or on chance.",
        )
        if non_negative:
            _require(
                subset_value >= -tolerance,
                f"Not non-negative: {label} have the value {subset_value:g}.",
            )

        outside = [row for row in ground_set if row not in subset]
        true_gains = {row: values[subset | {row}] - subset_value for row in outside}
        if monotone:
            for row, gain in true_gains.items():
                _require(gain >= -tolerance, f"Not monotone: row {row} adds {gain:g} to {label}.")

        for row, other in combinations(outside, 2):
            later_gain = values[subset | {row, other}] - values[subset | {other}]
            _require(
                later_gain <= true_gains[row] + tolerance,
                f"Not submodular: row {row} adds {true_gains[row]:g} to {label}, but "
                f"{later_gain:g} once row {other} is there too.",
            )

        if gains and outside:
            for row, gain in zip(outside, gains(subset, outside), strict=True):
                _require(
                    abs(gain - true_gains[row]) <= tolerance,
                    f"gains says that row {row} adds {gain:g} to {label}, and value says "
                    f"{true_gains[row]:g}.",
                )


def check_independence(
    ground_set: list[int],
    is_independent: Callable[[Subset], bool],
    can_add: BatchOracle | None,
) -> None:
    """Raise AssertionError unless the independent subsets of a small ground set form a matroid.

    Args:
        ground_set: The row numbers.
        is_independent: The independence oracle.
        can_add: Returns whether each row keeps a set independent. If given, it must agree with
            `is_independent`.
    """
    independent_sets = {subset for subset in _all_subsets(ground_set) if is_independent(subset)}
    _require(frozenset() in independent_sets, "Not a matroid: the empty set must be independent.")

    for subset in independent_sets:
        label = _describe_subset(subset)
        for row in subset:
            _require(
                subset - {row} in independent_sets,
                f"Not a matroid: {label} are independent, but not without row {row}.",
            )

        outside = [row for row in ground_set if row not in subset]
        addable = {row for row in outside if subset | {row} in independent_sets}
        # The exchange axiom: every independent set with one more row contains an addable row.
        for larger in independent_sets:
            if len(larger) == len(subset) + 1 and larger.isdisjoint(addable):
                raise AssertionError(
                    f"Not a matroid: {label} cannot take any of the larger independent set "
                    f"{sorted(larger)}."
                )

        if can_add and outside:
            answers = can_add(subset, outside)
            claimed = {row for row, fits in zip(outside, answers, strict=True) if fits}
            _require(
                claimed == addable,
                f"can_add and is_independent differ on adding rows {sorted(claimed ^ addable)} to "
                f"{label}.",
            )


def _require(holds: bool, counterexample: str) -> None:
    """Raise AssertionError unless a condition holds. `assert` would vanish under `python -O`."""
    if not holds:
        raise AssertionError(counterexample)


def _describe_subset(subset: Subset) -> str:
    """Return the phrase for a subset in a message, such as "rows [0, 3]"."""
    return f"rows {sorted(subset)}"


def _read_records(data: Any) -> list[dict[str, Any]]:
    """Return each row of a table as a dict, which is how a user's oracle receives it."""
    table = Table(data)
    return list(table.to_arrow(list(table.columns)).to_pylist())


def _draw_ground_sets(row_count: int, trials: int, rng: np.random.Generator) -> Iterator[list[int]]:
    """Yield the sorted row numbers of each trial. A table that fits in one trial gets only one."""
    trials = whole_number(1)("trials", trials)
    if row_count <= _ROWS_PER_TRIAL:
        trials = 1
    size = min(row_count, _ROWS_PER_TRIAL)
    for _ in range(trials):
        yield sorted(rng.choice(row_count, size, replace=False).tolist())


def _all_subsets(ground_set: list[int]) -> Iterator[Subset]:
    """Yield every subset, the smallest first, so that a counterexample is a small one."""
    for size in range(len(ground_set) + 1):
        for rows in combinations(ground_set, size):
            yield frozenset(rows)
