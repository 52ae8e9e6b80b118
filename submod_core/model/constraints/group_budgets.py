"""Declares --budget-per: each group of a column has a budget of its own, all of the same limit.

The survey lists the groups, so that each has a number among the budgets of `budgets.py`. The costs
are encoded as "costs:NAME", and the groups as "group:NAME", like those of quotas.
"""

from collections.abc import Iterator
from typing import Annotated, Any, TypedDict

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import no_ints
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.ranking import Ranking
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import read_codes, read_numbers
from submod_core.data.request.constraint_options import BudgetPerGroup, Limits, is_mapping
from submod_core.data.request.needs import ColumnLookup, ColumnSet, Needs
from submod_core.data.request.options import Option, invalid_value_error
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.request.values import ConstraintValues

from .budgets import COSTS, GroupBudgets, with_tolerance
from .declaration import ConstraintDeclaration
from .group_quotas import split_after_column
from .overall_budgets import parse_budgets

_SYNTAX = "GROUP:COST=B"


def _parse(label: str, value: Any) -> tuple[BudgetPerGroup, ...]:
    """Parse texts such as "tutor:credits=2", or a mapping such as {"tutor": {"credits": 2}}."""
    if is_mapping(value):
        flat: dict[Any, Any] = {}
        for name, limit in value.items():
            if is_mapping(limit):
                flat |= {f"{name}:{cost}": amount for cost, amount in limit.items()}
            else:
                flat[name] = limit
        value = flat

    entries = []
    for budget in parse_budgets(label, value, _SYNTAX):
        group, _, cost = budget.column.partition(":")
        if not (group and cost):
            requirement = f"{_SYNTAX}, with a column of groups and a column of costs"
            raise invalid_value_error(label, requirement, f"{budget.column}={budget.limit:.15g}")
        entries.append(BudgetPerGroup(group, cost, budget.limit))
    return tuple(entries)


class GroupBudgetOptions(TypedDict, total=False):
    """The option that gives each group a budget."""

    budget_per: Annotated[
        Limits,
        Option(
            _SYNTAX,
            "for each value of the column GROUP, the selected rows' costs sum to at most B",
            _parse,
            default=(),
            repeatable=True,
        ),
    ]


class _BudgetGroupColumns(ColumnSet):
    """Encodes the columns of groups, and resolves the names of both kinds of columns."""

    def roles(self, request: TableRequest) -> dict[str, str]:
        return {entry.group: "budget_per" for entry in ConstraintValues.of(request).budget_per}

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        entries = ConstraintValues.of(request).budget_per
        return request.with_options(budget_per=tuple(_resolve(entry, table) for entry in entries))

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        for name in self.names(request):
            yield f"group:{name}", read_codes(block, name)


class _BudgetCostColumns(ColumnSet):
    """Encodes the columns of costs."""

    are_numbers = True

    def roles(self, request: TableRequest) -> dict[str, str]:
        return {entry.cost: "budget_per" for entry in ConstraintValues.of(request).budget_per}

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        return request

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        for name in self.names(request):
            yield f"{COSTS}:{name}", read_numbers(block, name, faults, low=0.0)


def _resolve(entry: BudgetPerGroup, table: ColumnLookup) -> BudgetPerGroup:
    """Return an entry with the table's spelling of its columns, whose names may contain colons."""
    group = entry.group
    cost = entry.cost
    if not (group in table and cost in table):
        group, cost = split_after_column(f"{group}:{cost}", table)
    return BudgetPerGroup(table.one(group), table.one(cost), entry.limit)


def _check_one_limit_each(request: TableRequest) -> None:
    """Raise an `InputError` if the same pair of columns has two different limits."""
    limits: dict[tuple[str, str], float] = {}
    for entry in ConstraintValues.of(request).budget_per:
        first_limit = limits.setdefault((entry.group, entry.cost), entry.limit)
        if first_limit != entry.limit:
            raise InputError(
                f"--budget-per gives {entry.group}:{entry.cost} two limits: {first_limit:.15g} "
                f"and {entry.limit:.15g}."
            )


def budgets_per_group(request: Request, facts: Facts) -> list[GroupBudgets]:
    """Return the budgets of each entry of --budget-per.

    Before the survey has listed the groups in `facts`, they all share the last budget. That still
    gives each row by itself the right limit. Afterwards, the last budget pays for no row.
    """
    families = []
    for entry in request.budget_per:
        sizes = facts.group_sizes.get(entry.group)
        codes = no_ints() if sizes is None else sizes[0]
        limits = np.full(len(codes) + 1, entry.limit)
        families.append(GroupBudgets(entry.group, entry.cost, codes, limits))
    return families


def _certificate_entries(request: Request) -> dict[str, Any]:
    entries = [
        {
            "column": f"group:{entry.group}",
            "name": repr(entry.group),
            "costs": f"{COSTS}:{entry.cost}",
            "limit": entry.limit,
        }
        for entry in request.budget_per
    ]
    return {"budgets_per_group": entries}


def _violations(request: Request, facts: Facts, rows: Ranking) -> Iterator[str]:
    for family in budgets_per_group(request, facts):
        exceeded = np.count_nonzero(family.spent_by(rows) > with_tolerance(family.limits))
        if exceeded:
            groups = "1 group" if exceeded == 1 else f"{exceeded:,} groups"
            yield f"--budget-per {family.group}:{family.cost} is exceeded in {groups}"


def _requirements(request: Request) -> dict[str, str]:
    flags = (
        f"--budget-per {entry.group}:{entry.cost}={entry.limit:.15g}"
        for entry in request.budget_per
    )
    return {COSTS: f"costs within {' and '.join(flags)}"}


def _to_json(entries: tuple[BudgetPerGroup, ...]) -> list[str]:
    return [f"{entry.group}:{entry.cost}={entry.limit!r}" for entry in entries]


_NEEDS = Needs(
    column_sets=(_BudgetGroupColumns(), _BudgetCostColumns()), name_checks=(_check_one_limit_each,)
)

DECLARATION = ConstraintDeclaration(
    GroupBudgetOptions,
    needs=lambda _: _NEEDS,
    build=budgets_per_group,
    stated=_certificate_entries,
    violations=_violations,
    requirements=_requirements,
    is_linear=True,
    to_json={"budget_per": _to_json},
)
