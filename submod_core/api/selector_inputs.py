"""Turns the X, y and sample arrays of a `Selector` into the table and the options of `select`."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.data.inputs.columns import (
    SOLE_COLUMN,
    ColumnNames,
    named_columns,
    non_feature_columns,
)
from submod_core.data.inputs.tables import Table
from submod_core.data.request.request import Request
from submod_core.model.parsing import make_request, request_options

from .array_options import is_array, with_arrays_as_columns
from .selection import with_resolved_rows

# The name by which options refer to the `y` of `fit`.
_TARGET = "y"
# If any of these options is given, the user has said which columns the objective reads.
_COLUMN_OPTIONS = ("features", "items", "pairs", "text", "neighbors")
# These metrics need the column names: haversine to tell latitude from longitude, and precomputed
# to name the point that each column of distances refers to.
_METRICS_NEEDING_NAMES = ("haversine", "precomputed")


@dataclass(frozen=True)
class AsTable:
    """Converts an X and any `y` to one dict of columns, which `select` takes.

    Attributes:
        stacked_columns: The columns to stack into one matrix, so that a feature named "y" cannot
            clash with the labels. If there are any, the matrix replaces all columns of X.
        named_columns: The columns and index levels that options name. They are always kept.
    """

    stacked_columns: tuple[str, ...]
    named_columns: tuple[str, ...]

    def __call__(self, X: Any, y: Any = None, source: str = "X") -> dict[str, Any]:
        """Return the columns. `source` is what error messages call X."""
        table = Table(X)
        columns = table.columns
        if self.stacked_columns and SOLE_COLUMN not in columns:
            names = ColumnNames(list(columns), source)
            features = [columns[names.one(name)] for name in self.stacked_columns]
            columns = {SOLE_COLUMN: np.column_stack(features)}

        # The rows of `predict` need only the features.
        available = table.columns | table.index
        kept = {name: available[name] for name in self.named_columns if name in available}
        labels = {} if y is None else {_TARGET: y}
        return columns | kept | labels


def with_sample_options(
    options: Mapping[str, Any], sample_weight: Any, sample_cost: Any
) -> dict[str, Any]:
    """Return a selector's options with the arguments of `fit`, as `Selector.fit` describes them.

    Raises:
        InputError: An option contradicts one of the arguments.
    """
    options = dict(options)
    if sample_weight is not None:
        _refuse_options("sample_weight", options, "reference", "reference_weight")
        options["reference_weight"] = sample_weight

    if sample_cost is None:
        return options
    budget = options.get("budget")
    if options.get("until") is not None:
        _refuse_options("sample_cost", options, "cost")
        options["cost"] = sample_cost
    elif isinstance(budget, Real):
        options["budget"] = (sample_cost, budget)
    else:
        _refuse_options("sample_cost", options, "budget")
        # A float below 1 is a share of the rows, which cannot limit a cost.
        if not (isinstance(options["k"], Real) and float(options["k"]) >= 1):
            raise InputError("sample_cost needs a limit. Give the Selector a number as budget.")
        if options.get("exactly"):
            raise InputError(
                "With sample_cost, k is the maximum total cost, and exactly needs a number of "
                "rows. Give the Selector a number as budget, so that k counts rows."
            )
        options["budget"] = (sample_cost, options.pop("k"))
    return options


def _refuse_options(argument: str, options: Mapping[str, Any], *names: str) -> None:
    for name in names:
        if options.get(name) is not None:
            raise InputError(f"{argument} contradicts the Selector's option {name}.")


def select_arguments(
    X: Any, options: Mapping[str, Any], has_labels: bool
) -> tuple[dict[str, Any], AsTable]:
    """Return the keywords for `select`, and the function that makes its table from X and y."""
    # An array of weights names no column, so it leaves all of them as features.
    names_weights = options.get("weight") is not None and not is_array(options["weight"])

    # Whatever refers to a pandas index must be resolved here, as `select` gets only the columns.
    options = with_arrays_as_columns(X, options, request_options())
    table = Table(X, beside=options.get("with_"))
    options = with_resolved_rows(table, options)
    table = Table(X)
    keywords = dict(options)
    request = make_request(keywords.pop("objective"), keywords)
    named = _named_by_options(table, request, has_labels)

    if request.needs_whole_rows:
        # The user's own oracle reads columns by their names. Even `features=None` keeps those.
        has_column_option = not options.keys().isdisjoint({*_COLUMN_OPTIONS, "weight"})
    else:
        has_column_option = names_weights or any(
            options.get(name) is not None for name in _COLUMN_OPTIONS
        )

    # By default, all other columns are features. A bare array (`SOLE_COLUMN`) is their matrix
    # already. GeoPandas geometries are not stacked, nor are columns whose names are needed.
    stacked_columns: tuple[str, ...] = ()
    if not has_column_option and SOLE_COLUMN not in table.columns:
        has_name_clash = has_labels and _TARGET in table.columns
        if options.get("metric") in _METRICS_NEEDING_NAMES and not has_name_clash:
            others = [name for name in table.columns if name not in named]
            options["features"] = table.geometry_columns or others
        elif not table.geometry_columns:
            stacked_columns = _feature_columns(table, named)

    reference = options.get("reference")
    has_reference_points = reference is not None and options.get("metric") != "precomputed"
    if stacked_columns and has_reference_points and not isinstance(reference, str | PathLike):
        # The reference rows must have the same matrix. Another column may hold their weights.
        stacked = AsTable(stacked_columns, ())(reference, source="The reference table")
        options["reference"] = Table(reference).columns | stacked
    return options, AsTable(stacked_columns, named)


def _named_by_options(table: Table, request: Request, has_labels: bool) -> tuple[str, ...]:
    """Return the columns and index levels of X that the options name, such as an id or a group."""
    typed_names = named_columns(request)
    # A quota may be written as COLUMN:VALUE.
    typed_names += [name.partition(":")[0] for name in typed_names]
    if has_labels:
        typed_names = [name for name in typed_names if name != _TARGET]
    return ColumnNames([*table.columns, *table.index], "X").match_existing(typed_names)


def _feature_columns(table: Table, named: tuple[str, ...]) -> tuple[str, ...]:
    """Return a table's columns, except the `named` ones and saved indexes such as "Unnamed: 0"."""
    # Only the names matter here, so the schema has placeholder types.
    schema = pa.schema([(name, pa.null()) for name in table.columns])
    excluded = {*non_feature_columns(schema), *named}
    features = tuple(name for name in table.columns if name not in excluded)
    return features or tuple(table.columns)
