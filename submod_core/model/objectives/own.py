"""A user's own objective, given as a value oracle.

    f(S) = oracle.value(the rows of S, as dicts)

The oracle may also have a faster `gains(selected, rows)`, and the attributes `monotone`,
`non_negative` and `submodular`. The last is true by default for an object, and false for a plain
function. If it is false, the search is the same, and no bound or factor is claimed.

Nothing is known of its structure, so a set of rows T gets the generic upper bound of `gain_prices`:

    f(T) ≤ f(S) + Σ_{x ∈ T} f(x | S).

It holds for an empty S, and for any S if the oracle declares itself monotone.
"""

import math
from collections.abc import Callable
from typing import Any, TypedDict

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Rows
from submod_core.data.request.needs import Needs
from submod_core.data.request.plugins import (
    FunctionOracle,
    load_oracle,
    oracle_name,
    wrap_user_errors,
)

from .common.declaration import ObjectiveDeclaration
from .common.objective import Evaluator, Objective, PerRow

# A whole row of the user's table, by column name.
_Record = dict[str, Any]


class OwnObjective(Objective):
    """Adapts a user's oracle to the `Objective` interface, and checks what the oracle returns.

    Nothing is assumed that the oracle does not declare, because each assumption enters a proof.
    """

    def __init__(self, oracle: Any) -> None:
        self._oracle = load_oracle(oracle, "value")
        self._name = oracle_name(oracle).rpartition(":")[2]
        if not isinstance(self._oracle, FunctionOracle):
            self._name += ".value"
        self.is_submodular = bool(getattr(self._oracle, "submodular", True))
        self.monotone = bool(getattr(self._oracle, "monotone", False))
        is_declared_non_negative = bool(getattr(self._oracle, "non_negative", False))
        self.non_negative = is_declared_non_negative or (
            self.monotone and self._oracle_value([]) >= 0
        )
        self.min_singleton_gain = 0.0 if self.monotone else -math.inf

    def _oracle_value(self, records: list[_Record]) -> float:
        # The oracle gets a copy of the list, in case it changes its argument.
        value = wrap_user_errors(self._oracle.value)(list(records))
        if not hasattr(value, "__float__") or not math.isfinite(value):
            raise InputError(f"{self._name} returned {value!r}, not a finite number.")
        return float(value)

    def _oracle_gains(self, selected: list[_Record], candidates: list[_Record]) -> Floats:
        """Return the candidates' gains, from the oracle's `gains` or else from its `value`."""
        if not (candidates and hasattr(self._oracle, "gains")):
            before = self._oracle_value(selected)
            after = [self._oracle_value([*selected, candidate]) for candidate in candidates]
            return np.array([value - before for value in after], np.float64)

        gains = np.array(
            wrap_user_errors(self._oracle.gains)(list(selected), list(candidates)), np.float64
        )
        if gains.shape != (len(candidates),) or not np.isfinite(gains).all():
            name = type(self._oracle).__name__
            raise InputError(f"{name}.gains must return one finite number for each row.")
        return gains

    def value(self, rows: Rows) -> float:
        return self._oracle_value(rows["records"].dicts)

    def error(self, rows: Rows) -> float:
        # Every bound includes this error, so an infinite one means that nothing is proven.
        return super().error(rows) if self.is_submodular else math.inf

    def gains(self, members: Rows) -> PerRow:
        selected = members["records"].dicts

        def gains_of(rows: Rows) -> Floats:
            # Members are skipped, as the oracle must never see a row twice in one set.
            outside = np.flatnonzero(~rows.is_in(members))
            candidates = [rows["records"].dicts[row] for row in outside]
            gains = np.zeros(len(rows))
            gains[outside] = self._oracle_gains(selected, candidates)
            return gains

        return gains_of

    def evaluator(self, pool: Rows) -> Evaluator:
        return _OracleEvaluator(pool, self._oracle_gains)


class _OracleEvaluator(Evaluator):
    """Calls the oracle for every gain, but converts the pool's rows to dicts only once."""

    batch = 4

    def __init__(
        self, pool: Rows, oracle_gains: Callable[[list[_Record], list[_Record]], Floats]
    ) -> None:
        super().__init__(pool)
        self._oracle_gains = oracle_gains
        self._records = pool["records"].dicts
        self._selected: dict[int, _Record] = {}

    def gains(self, rows: Ints) -> Floats:
        candidates = [self._records[row] for row in rows]
        return self._oracle_gains(list(self._selected.values()), candidates)

    def add(self, row: int) -> float:
        gain = self.gain(row)
        self._selected[row] = self._records[row]
        self.step_cost = 4 + len(self._selected) / 2
        return gain

    def remove(self, row: int) -> float:
        del self._selected[row]
        return self.gain(row)


class _NoOptions(TypedDict):
    """The options of an oracle, which takes none."""


def declaration(oracle: Any) -> ObjectiveDeclaration:
    """Return the declaration of a user's oracle. The oracle is not loaded until `build` runs."""
    needs = Needs(whole_rows=True, may_be_non_monotone=True)
    return ObjectiveDeclaration(
        name="an objective of your own",
        options=_NoOptions,
        required=None,
        needs=lambda request: needs,
        build=lambda request, facts: OwnObjective(oracle),
    )
