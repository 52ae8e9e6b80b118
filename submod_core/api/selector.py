"""A selector in the style of scikit-learn and apricot."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..inputs.columns import SOLE_COLUMN
from ..inputs.tables import Table, take
from .memory import select

_TARGET = "y"


class Selector:
    """Selects `k` rows of X. It takes the options of `select`, and quotas may name "y".

    After `fit`, `ranking` holds the row numbers, `gains` what each adds, and `result` the proof.

    >>> X = np.array([[0.0], [1.0], [2.0], [10.0], [11.0], [12.0]])
    >>> sorted(Selector(2).fit(X).ranking.tolist())
    [1, 4]
    """

    def __init__(self, k: int, objective: Any = "facility-location", **options: Any) -> None:
        self._parameters = {"k": k, "objective": objective, **options}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return dict(self._parameters)

    def set_params(self, **parameters: Any) -> Selector:
        self._parameters.update(parameters)
        return self

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self._parameters.items())
        return f"Selector({listed})"

    def fit(self, X: Any, y: Any = None) -> Selector:
        options, columns = self.get_params(), Table(X).columns
        if (
            not any(name in options for name in ("features", "items", "weight"))
            and SOLE_COLUMN not in columns
        ):
            columns = {SOLE_COLUMN: np.column_stack(list(columns.values()))}
        self.result = select(columns if y is None else {**columns, _TARGET: y}, **options)
        self.ranking = np.array(self.result.ranking, np.int64)
        self.gains = np.array(self.result.gains)
        return self

    def transform(self, X: Any, y: Any = None) -> Any:
        """The selected rows of X, or of X and y."""
        if not hasattr(self, "result"):
            raise InputError("Call fit before transform.")
        if (rows := len(Table(X))) != self.result.rows:
            raise InputError(
                f"X has {rows:,} rows, and the selector was fitted on {self.result.rows:,}."
            )
        return (
            take(X, self.ranking) if y is None else (take(X, self.ranking), take(y, self.ranking))
        )

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        return self.fit(X, y).transform(X, y)
