"""Declares --budget: a limit on the total cost of all selected rows, for each of some columns.

`budgets.py` has the classes that enforce it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, TypedDict

import numpy as np

from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.ranking import Ranking
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import read_numbers
from submod_core.data.request.constraint_options import Budget, Limits, is_mapping
from submod_core.data.request.needs import ColumnLookup, ColumnSet, Needs
from submod_core.data.request.options import Option, invalid_value_error, parse_list, real_number
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.request.values import ConstraintValues

from .budgets import COSTS, Budgets, spent_by
from .declaration import ConstraintDeclaration


def parse_budgets(label: str, value: Any, syntax: str = "COL=B") -> tuple[Budget, ...]:
    """Parse a mapping from columns to limits, or one or more texts such as "cost=2.5".

    `syntax` is the form of such a text, as an error message shows it.
    """
    if is_mapping(value):
        pairs = list(value.items())
    else:
        entries = (value,) if isinstance(value, str) else parse_list(label, value)
        pairs = [_split_budget(label, entry, syntax) for entry in entries]

    check_limit = real_number("a number, 0 or more", lambda number: 0 <= number < 1e100)
    return tuple(Budget(str(column), check_limit(label, limit)) for column, limit in pairs)


def _split_budget(label: str, entry: Any, syntax: str) -> tuple[str, float]:
    """Split a text such as "cost=2.5" into the column and the limit."""
    column, _, limit = str(entry).rpartition("=")
    error = invalid_value_error(label, f"{syntax}, with B a number", entry)
    if not column:
        raise error
    try:
        return column, float(limit)
    except ValueError:
        raise error from None


class BudgetOptions(TypedDict, total=False):
    """The option that sets budgets."""

    budget: Annotated[
        Limits,
        Option(
            "COL=B",
            "the selected rows' costs in this column sum to at most B",
            parse_budgets,
            default=(),
            repeatable=True,
        ),
    ]


class _CostColumns(ColumnSet):
    """Encodes the cost columns of all budgets as the one matrix `COSTS`."""

    are_numbers = True

    def roles(self, request: TableRequest) -> dict[str, str]:
        return {budget.column: "budget" for budget in ConstraintValues.of(request).budget}

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        budgets = ConstraintValues.of(request).budget
        resolved = tuple(replace(budget, column=table.one(budget.column)) for budget in budgets)
        return request.with_options(budget=resolved)

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        budgets = ConstraintValues.of(request).budget
        costs = [read_numbers(block, budget.column, faults, low=0.0) for budget in budgets]
        yield COSTS, np.stack(costs, axis=1)


def _violations(request: Request, _: Facts, rows: Ranking) -> Iterator[str]:
    limits = Budgets(request.budget).limits
    for budget, spent, limit in zip(request.budget, spent_by(request, rows), limits, strict=True):
        if spent > limit:
            yield f"it costs {spent:.9g} in {budget.column!r}, past its --budget"


def _requirements(request: Request) -> dict[str, str]:
    flags = (f"--budget {budget.column}={budget.limit:.15g}" for budget in request.budget)
    return {COSTS: f"costs within {' and '.join(flags)}"}


def _to_json(budgets: tuple[Budget, ...]) -> list[str]:
    return [f"{budget.column}={budget.limit!r}" for budget in budgets]


DECLARATION = ConstraintDeclaration(
    BudgetOptions,
    needs=lambda _: Needs(column_sets=(_CostColumns(),)),
    build=lambda request, _: request.budget,
    stated=lambda request: {"budgets": [budget.limit for budget in request.budget]},
    violations=_violations,
    requirements=_requirements,
    is_linear=True,
    to_json={"budget": _to_json},
)
