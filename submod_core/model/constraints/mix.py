"""Declares --mix: named groups get shares of --budget, and all other groups share the rest.

Each share is a budget of its own, as in `budgets.py`. So it is an upper limit, which a monotone
objective fills as far as the group's rows allow. What one group leaves is not given to another, as
that would change the mixture.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from typing import Annotated, Any, TypedDict

import numpy as np

from submod_core.base.errors import InputError, quoted
from submod_core.base.figures import format_number
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.ranking import Ranking
from submod_core.data.inputs.cells import codes_of, texts_of
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import read_codes, read_numbers
from submod_core.data.request.constraint_options import (
    GroupShare,
    Limits,
    Share,
    is_mapping,
    parse_share,
)
from submod_core.data.request.needs import ColumnLookup, ColumnSet, Needs
from submod_core.data.request.options import Option, invalid_value_error, parse_list
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.request.values import ConstraintValues

from .budgets import COSTS, GroupBudgets, with_tolerance
from .declaration import ConstraintDeclaration
from .group_quotas import split_after_column

_SYNTAX = "GROUP:VALUE=SHARE"
# Shares that were computed in floating point, such as three of 1/3, may miss 100% by this much.
_SUM_TOLERANCE = Fraction(1, 10**12)


def _parse(label: str, value: Any) -> tuple[GroupShare, ...]:
    """Parse texts such as "source:web=40%", or a mapping such as {"source": {"web": 0.4}}."""
    if isinstance(value, tuple) and all(isinstance(entry, GroupShare) for entry in value):
        return value

    if is_mapping(value):
        pairs = list(value.items())
    else:
        texts = (value,) if isinstance(value, str) else parse_list(label, value)
        pairs = [str(text).rpartition("=")[::2] for text in texts]

    entries = []
    for name, share in pairs:
        if is_mapping(share):
            entries += [_entry(label, str(name), *of_group) for of_group in share.items()]
            continue
        column, colon, group = str(name).partition(":")
        if not (column and colon):
            written = f"{name}={share}" if name else share
            raise invalid_value_error(label, f"{_SYNTAX}, such as source:web=40%", written)
        entries.append(_entry(label, column, group, share))
    return tuple(entries)


def _entry(label: str, column: str, group: Any, share: Any) -> GroupShare:
    """Return a checked entry. The group None stands for the rows whose cell is empty."""
    value = "" if group is None else texts_of([group])[0]
    if re.fullmatch(r"\s*0+(\.0*)?\s*%?\s*", str(share)):
        return GroupShare(column, value, Share(0))
    return GroupShare(column, value, parse_share(f"{label} {column}:{value}", share))


class MixOptions(TypedDict, total=False):
    """The option that divides the budget among groups."""

    mix: Annotated[
        Limits,
        Option(
            _SYNTAX,
            "that value gets this share of --budget, such as 40%; the others share the rest",
            _parse,
            default=(),
            repeatable=True,
        ),
    ]


class _MixColumns(ColumnSet):
    """Encodes the columns of groups, and the costs of --budget as `GroupBudgets` reads them."""

    def roles(self, request: TableRequest) -> dict[str, str]:
        return {entry.column: "mix" for entry in ConstraintValues.of(request).mix}

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        entries = ConstraintValues.of(request).mix
        return request.with_options(mix=tuple(_resolve(entry, table) for entry in entries))

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        for name in self.names(request):
            yield f"group:{name}", read_codes(block, name)
        (budget,) = ConstraintValues.of(request).budget
        yield f"{COSTS}:{budget.column}", read_numbers(block, budget.column, faults, low=0.0)


def _resolve(entry: GroupShare, table: ColumnLookup) -> GroupShare:
    """Return an entry with the table's spelling of its column, whose name may contain colons."""
    column = entry.column
    value = entry.value
    if column not in table:
        column, value = split_after_column(f"{column}:{value}", table)
    return replace(entry, column=table.one(column), value=value)


def _check_one_budget(request: Request) -> None:
    if not request.budget:
        raise InputError(
            "--mix divides a budget among groups. Give one, as in --budget tokens=1e6."
        )
    if len(request.budget) > 1:
        raise InputError(f"--mix divides one --budget, and there are {len(request.budget)}.")


def _check_shares(request: TableRequest) -> None:
    """Raise an `InputError` if a group has two shares, or a column's shares exceed 100%."""
    for column, entries in shares_by_column(ConstraintValues.of(request)).items():
        values = [entry.value for entry in entries]
        for value in values:
            if values.count(value) > 1:
                raise InputError(f"--mix gives {column}:{value} two shares.")

        total = sum(entry.share for entry in entries)
        if total > 1 + _SUM_TOLERANCE:
            listed = ", ".join(f"{entry.value}={entry.share}" for entry in entries)
            raise InputError(
                f"The shares of --mix on {column!r} add up to {Share(total)}, which is more than "
                f"100%: {listed}."
            )


def shares_by_column(options: ConstraintValues) -> dict[str, list[GroupShare]]:
    """Return the entries of --mix by their column of groups."""
    by_column: dict[str, list[GroupShare]] = {}
    for entry in options.mix:
        by_column.setdefault(entry.column, []).append(entry)
    return by_column


def mix_budgets(request: Request) -> list[GroupBudgets]:
    """Return for each column of --mix the budgets of its named groups and of the rest."""
    families = []
    for column, entries in shares_by_column(request).items():
        (budget,) = request.budget
        shares: list[Fraction] = [entry.share for entry in entries]
        rest = 1 - sum(shares, Fraction(0))
        shares.append(max(rest, Fraction(0)))
        limits = np.array([float(share * Fraction(budget.limit)) for share in shares])
        codes = codes_of([entry.value for entry in entries])
        families.append(GroupBudgets(column, budget.column, codes, limits))
    return families


def _spending(request: Request, rows: Ranking) -> Iterator[tuple[str, list[str], Floats, Floats]]:
    """Yield each column of --mix, with the name, the spent amount and the limit of each share."""
    entries = shares_by_column(request)
    for family in mix_budgets(request):
        names = [quoted(entry.value) for entry in entries[family.group]]
        yield family.group, [*names, "the rest"], family.spent_by(rows), family.limits


def notes_on_mix(request: Request, rows: Ranking) -> Iterator[str]:
    """Yield for each column of --mix how full a selection makes each share that is not 0."""
    for column, names, amounts, limits in _spending(request, rows):
        phrases = [
            f"{name} {_percent_full(spent, limit)} ({format_number(spent)} of "
            f"{format_number(limit)})"
            for name, spent, limit in zip(names, amounts, limits, strict=True)
            if limit > limits.sum() * _SUM_TOLERANCE
        ]
        if phrases:
            yield f"Each share of --mix on {column!r} is used to this extent: {', '.join(phrases)}."


def _percent_full(spent: float, limit: float) -> str:
    """Return spent / limit as a percentage, rounded down so that only a full share shows 100%."""
    tenths_of_percent = np.floor(1000 * (spent / limit) + 1e-9)
    return f"{tenths_of_percent / 10:g}%"


def _violations(request: Request, _: Facts, rows: Ranking) -> Iterator[str]:
    for column, names, amounts, limits in _spending(request, rows):
        for position in np.flatnonzero(amounts > with_tolerance(limits)).tolist():
            yield f"--mix on {column!r} is exceeded for {names[position]}"


def _certificate_entries(request: Request) -> dict[str, Any]:
    named = shares_by_column(request)
    entries = [
        {
            "column": f"group:{family.group}",
            "name": repr(family.group),
            "costs": f"{COSTS}:{family.cost}",
            "codes": family.codes.tolist(),
            "shares": [_as_ratio(entry.share) for entry in named[family.group]],
        }
        for family in mix_budgets(request)
    ]
    return {"mix": entries}


def _as_ratio(share: Share) -> str:
    """Return a share exactly, as in "2/5"."""
    return f"{share.numerator}/{share.denominator}"


def _to_json(entries: tuple[GroupShare, ...]) -> list[list[str]]:
    return [[entry.column, entry.value, _as_ratio(entry.share)] for entry in entries]


def _from_json(stored: list[list[str]]) -> tuple[GroupShare, ...]:
    return tuple(GroupShare(column, value, Share(ratio)) for column, value, ratio in stored)


_NEEDS = Needs(
    column_sets=(_MixColumns(),), request_checks=(_check_one_budget,), name_checks=(_check_shares,)
)

DECLARATION = ConstraintDeclaration(
    MixOptions,
    needs=lambda _: _NEEDS,
    build=lambda request, _: mix_budgets(request),
    stated=_certificate_entries,
    violations=_violations,
    requirements=lambda _: {COSTS: "costs within the shares of --mix"},
    is_linear=True,
    to_json={"mix": _to_json},
    from_json={"mix": _from_json},
)
