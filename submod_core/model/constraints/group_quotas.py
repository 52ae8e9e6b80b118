"""Declares --at-most, --at-least and --balance: quotas on the groups of a column.

A *group* is the set of rows that share a value in the column. This module parses the options and
encodes each such column as "group:NAME". `groups.py` turns the parsed quotas into numbers of rows,
and `quotas.py` has the matroid that enforces them.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, TypedDict

from submod_core.base.errors import InputError
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import Lookup
from submod_core.base.rows.ranking import Ranking
from submod_core.data.inputs.cells import texts_of
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import read_codes
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.constraint_options import (
    Limits,
    Quota,
    Share,
    is_mapping,
    parse_named_limits,
    parse_quota_limit,
)
from submod_core.data.request.needs import ColumnLookup, ColumnSet, Needs
from submod_core.data.request.options import Option, parse_names
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.request.values import ConstraintValues

from .base import UNLIMITED, Matroid
from .declaration import ConstraintDeclaration, Position
from .groups import column_quotas, group_limits
from .quotas import Quotas


def _parse_quotas(label: str, value: Any) -> tuple[Quota, ...]:
    """Parse texts such as "state=2" and "state:TX=3", or mappings such as {"state": {"TX": 3}}.

    A name of the form `COL:VALUE` is split later, by `_resolve_quota`. A column's name may contain
    a colon, so the split depends on which columns the table has.
    """
    if isinstance(value, tuple) and all(isinstance(entry, Quota) for entry in value):
        return value

    quotas = []
    pairs = parse_named_limits(label, value, "COL=N or COL:VALUE=N", allows_shares=True)
    for column, limit in pairs:
        if not is_mapping(limit):
            quotas.append(Quota(str(column), None, parse_quota_limit(label, limit)))
            continue
        for group, group_limit in limit.items():
            # As a key, None means the rows whose cell is empty. In a `Quota` it means every group.
            group_value = "" if group is None else group
            quotas.append(Quota(str(column), group_value, parse_quota_limit(label, group_limit)))
    return tuple(quotas)


class QuotaOptions(TypedDict, total=False):
    """The options that set quotas on groups."""

    at_most: Annotated[
        Limits,
        Option(
            "COL[:VALUE]=N",
            "a quota for each value of a column, or for one; N may be a share of k, such as 25%",
            _parse_quotas,
            default=(),
            repeatable=True,
        ),
    ]
    at_least: Annotated[
        Limits, Option("COL[:VALUE]=N", "a lower quota", _parse_quotas, default=(), repeatable=True)
    ]
    balance: Annotated[
        ColumnLike,
        Option(
            "COL",
            "each value gets its share of the table, rounded up or down",
            parse_names,
            default=(),
            repeatable=True,
        ),
    ]


class _GroupColumns(ColumnSet):
    """Encodes each column that has quotas as the code of each row's group."""

    def roles(self, request: TableRequest) -> dict[str, str]:
        options = ConstraintValues.of(request)
        lower = {quota.column: "at_least" for quota in options.at_least}
        upper = {quota.column: "at_most" for quota in options.at_most}
        return lower | upper | dict.fromkeys(options.balance, "balance")

    def names(self, request: TableRequest) -> list[str]:
        """Return the columns with quotas, except that of --slots, which `slots.py` encodes."""
        return ConstraintValues.of(request).quota_columns

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        options = ConstraintValues.of(request)
        return request.with_options(
            at_most=tuple(_resolve_quota(quota, table) for quota in options.at_most),
            at_least=tuple(_resolve_quota(quota, table) for quota in options.at_least),
            balance=tuple(table.one(name) for name in options.balance),
        )

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        for name in ConstraintValues.of(request).quota_columns:
            yield f"group:{name}", read_codes(block, name)


def _resolve_quota(quota: Quota, table: ColumnLookup) -> Quota:
    """Return a quota with the table's spelling of its column, and with `COL:VALUE` split in two."""
    name = quota.column
    if quota.value is not None or name in table or ":" not in name:
        return replace(quota, column=table.one(name))

    column, value = split_after_column(name, table)
    return Quota(table.one(column), value, quota.limit)


def split_after_column(text: str, table: ColumnLookup) -> tuple[str, str]:
    """Split a text at the first colon that ends the name of a column, or else at its first."""
    colons = [position for position, letter in enumerate(text) if letter == ":"]
    split = next((colon for colon in colons if text[:colon] in table), colons[0])
    return text[:split], text[split + 1 :]


def _check_k_is_given(request: Request) -> None:
    """Raise an `InputError` if a quota is relative to k, and there is no -k."""
    if request.k is not None or request.k_share:
        return
    if any(isinstance(quota.limit, Share) for quota in request.at_most + request.at_least):
        raise InputError("A quota that is a share needs -k.")
    if request.balance:
        raise InputError("--balance needs -k.")


def _build(request: Request, facts: Facts) -> list[Matroid]:
    """Return one matroid for each family of columns whose groups the survey found to nest."""
    limit_by_column = group_limits(request, facts)
    matroids: list[Matroid] = []
    for family in facts.nested:
        limits = [limit_by_column[name] for name in family]
        # Lower quotas work by reserving some of the k places in a selection, so they need k.
        has_lower = any(limit.has_lower for limit in limits)
        matroids.append(Quotas(limits, facts.k if has_lower else UNLIMITED))
    return matroids


def _certificate_entries(request: Request) -> dict[str, Any]:
    return {"counts": [quotas.certificate_entry() for quotas in column_quotas(request).values()]}


def _violations(request: Request, facts: Facts, rows: Ranking) -> Iterator[str]:
    for name, limit in group_limits(request, facts).items():
        groups, _, counts = rows.groups(limit.column)
        is_balanced = name in request.balance

        exceeded = int((counts > limit.upper(groups)).sum())
        if exceeded:
            option = "--balance" if is_balanced else "--at-most"
            yield f"{option} on {name!r} is exceeded in {_count_groups(exceeded)}"

        counts_with_lower = Lookup(groups, counts, 0)(limit.lower_groups)
        missed = int((counts_with_lower < limit.lower_quotas).sum())
        if missed:
            option = "--balance" if is_balanced else "--at-least"
            yield f"{option} on {name!r} is missed in {_count_groups(missed)}"


def _count_groups(number: int) -> str:
    return "1 group" if number == 1 else f"{number} groups"


def _to_json(quotas: tuple[Quota, ...]) -> list[list[Any]]:
    stored = []
    for quota in quotas:
        value = None if quota.value is None else texts_of([quota.value])[0]
        limit = quota.limit if isinstance(quota.limit, int) else str(quota.limit)
        stored.append([quota.column, value, limit])
    return stored


def _from_json(option: str, stored: list[list[Any]]) -> tuple[Quota, ...]:
    return tuple(
        Quota(column, value, parse_quota_limit(option, limit)) for column, value, limit in stored
    )


DECLARATION = ConstraintDeclaration(
    QuotaOptions,
    needs=lambda _: Needs(column_sets=(_GroupColumns(),), request_checks=(_check_k_is_given,)),
    build=_build,
    stated=_certificate_entries,
    violations=_violations,
    requirements=lambda _: {},  # the error names each group's quota by itself
    is_matroid=True,
    is_linear=True,
    position=Position.QUOTAS,
    uncapped=("at_least", "balance"),
    to_json={"at_most": _to_json, "at_least": _to_json},
    from_json={name: partial(_from_json, name) for name in ("at_most", "at_least")},
)
