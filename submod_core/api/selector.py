"""A selector in the style of scikit-learn and apricot."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from ..errors import InputError
from ..inputs.columns import SOLE_COLUMN, no_features
from ..inputs.tables import Table, take
from .memory import select

_TARGET = "y"


def _columns(X: Any, y: Any, is_stacked: bool) -> dict[str, Any]:
    columns = Table(X).columns
    if is_stacked:
        left_out = no_features(pa.schema([(name, pa.null()) for name in columns]))
        kept = [each for name, each in columns.items() if name not in left_out]
        columns = {SOLE_COLUMN: np.column_stack(kept or list(columns.values()))}
    return columns if y is None else {**columns, _TARGET: y}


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
        options, table = self.get_params(), Table(X)
        is_named = any(name in options for name in ("features", "items", "weight", "pairs"))
        is_stacked = False
        if not is_named and SOLE_COLUMN not in table.columns:
            # Columns of numbers keep their names, by which weights and coordinates are matched.
            if options.get("metric") in ("haversine", "precomputed") and (
                y is None or _TARGET not in table.columns
            ):
                options["features"] = table.geometries or list(table.columns)
            else:
                is_stacked = not table.geometries
        options["include"] = table.labelled(options.get("include"), options.get("id"))
        as_table = partial(_columns, y=y, is_stacked=is_stacked)
        result = select(as_table(X), **options)
        certificate = result.certificate and replace(result.certificate, as_table=as_table)
        self.result = replace(result, certificate=certificate)
        self._rows = len(table)
        self.ranking = np.array(self.result.ranking, np.int64)
        self.gains = np.array(self.result.gains)
        return self

    def transform(self, X: Any, y: Any = None) -> Any:
        """The selected rows of X, or of X and y."""
        if not hasattr(self, "result"):
            raise InputError("Call fit before transform.")
        if (rows := len(Table(X))) != self._rows:
            raise InputError(f"X has {rows:,} rows, and the selector was fitted on {self._rows:,}.")
        return (
            take(X, self.ranking) if y is None else (take(X, self.ranking), take(y, self.ranking))
        )

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        return self.fit(X, y).transform(X, y)
