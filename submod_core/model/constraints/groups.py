"""Turns the quotas of a request into lower and upper numbers of rows for each group.

`group_quotas.py` parses the options into a list of `Quota`s. This module collects them by column,
converts shares of k to rows, and refuses quotas that contradict each other. Two things are known
only after the survey has counted the groups: the quotas of --balance, and which groups a *general*
lower quota (one for every value of a column) applies to. The result is a `GroupLimit` per column.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.rows.codes import NO_GROUP
from submod_core.data.inputs.cells import codes_of
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.constraint_options import Quota
from submod_core.data.request.options import flag, required
from submod_core.data.request.request import Request

from .base import UNLIMITED, GroupLimit

# For each column, an array of shape (2, groups): the groups' codes, and their numbers of rows.
GroupSizes = dict[str, Ints]


@dataclass(frozen=True)
class ColumnQuotas:
    """All quotas on one column, in rows. A group's own quota replaces the general one.

    Attributes:
        name: The column's name in the table.
        upper: The general upper quota, or `UNLIMITED`.
        uppers: The upper quotas of single groups, by code.
        lower: The general lower quota, or 0.
        lowers: The lower quotas of single groups, by code.
        named: The values that the options name, as the user wrote them, by code.
        is_balanced: Whether the quotas come from --balance. Those are unset until the survey ends.
        has_given_rows: Whether the run has --given, whose rows are encoded as `NO_GROUP`.
    """

    name: str
    upper: int
    uppers: dict[int, int]
    lower: int
    lowers: dict[int, int]
    named: dict[int, str]
    is_balanced: bool = False
    has_given_rows: bool = False

    @property
    def has_lower(self) -> bool:
        """Whether any lower quota is above 0."""
        return self.lower > 0 or any(self.lowers.values())

    def to_group_limit(self, groups: Ints | None = None) -> GroupLimit:
        """Return the quotas as a limit on the encoded column.

        Args:
            groups: The codes of the groups to which the general lower quota applies.
        """
        general_lowers = {} if groups is None else dict.fromkeys(groups.tolist(), self.lower)
        lowers = general_lowers | self.lowers
        uppers = self.uppers | {NO_GROUP: UNLIMITED} if self.has_given_rows else self.uppers
        return GroupLimit(f"group:{self.name}", self.upper, uppers, lowers)

    def applies_to(self, codes: Ints) -> Mask:
        """Return which of the groups with these codes have any quota."""
        if self.upper < UNLIMITED or self.lower or self.is_balanced:
            return np.ones(len(codes), bool)
        return np.isin(codes, list(self.named))

    def certificate_entry(self) -> dict[str, Any]:
        """Return the quotas as a certificate states them."""
        groups = []
        for code in sorted(self.named):
            lower = self.lowers.get(code, self.lower)
            upper = self.uppers.get(code, self.upper)
            groups.append({"code": code, **stated_bounds(lower, upper)})

        entry: dict[str, Any] = {"column": f"group:{self.name}", "name": repr(self.name)}
        entry |= stated_bounds(self.lower, self.upper)
        if self.is_balanced:
            entry["is_balanced"] = True
        entry["groups"] = groups
        return entry


def stated_bounds(lower: int, upper: int) -> dict[str, Any]:
    """Return a group's lower and upper quota in the format of a certificate."""
    return {"at_least": lower, "at_most": None if upper == UNLIMITED else upper}


def group_limits(request: Request, facts: Facts) -> dict[str, GroupLimit]:
    """Return the limit on each column that has quotas, once the survey has found its groups."""
    return {
        name: quotas.to_group_limit(facts.lower_groups.get(name))
        for name, quotas in column_quotas(request, facts.group_sizes).items()
    }


def column_quotas(request: Request, sizes: GroupSizes | None = None) -> dict[str, ColumnQuotas]:
    """Return the quotas on each column that has any, except the column of --slots.

    Args:
        request: The request. If a quota is a share of k, then k must be a number of rows by now.
        sizes: The group sizes that the survey counted, for --balance. None before the survey.

    Raises:
        InputError: The quotas on some column contradict each other.
    """
    sizes = sizes or {}
    quotas = {}
    for name in request.quota_columns:
        if name in request.balance:
            quotas[name] = _balanced_quotas(request, name, sizes.get(name))
        else:
            quotas[name] = quotas_on(request, name)
        quotas[name] = replace(quotas[name], has_given_rows=bool(request.given))
    return quotas


def quotas_on(request: Request, name: str) -> ColumnQuotas:
    """Return the quotas that --at-most and --at-least put on one column.

    Raises:
        InputError: A group has two different quotas of one kind, or a lower one above its upper.
    """
    named: dict[int, str] = {}
    general_upper, uppers = _collect_quotas(request, "at_most", name, named)
    general_lower, lowers = _collect_quotas(request, "at_least", name, named)
    upper = UNLIMITED if general_upper is None else general_upper
    lower = 0 if general_lower is None else general_lower

    _check_bounds(name, lower, upper)
    for code, value in named.items():
        _check_bounds(f"{name}:{value}", lowers.get(code, lower), uppers.get(code, upper))
    return ColumnQuotas(name, upper, uppers, lower, lowers, named)


def _check_bounds(group: str, lower: int, upper: int) -> None:
    if lower > upper:
        raise InputError(f"{group} cannot have at least {lower} and at most {upper} rows.")


def _collect_quotas(
    request: Request, option: str, name: str, named: dict[int, str]
) -> tuple[int | None, dict[int, int]]:
    """Return the general quota that one option puts on a column, and those of single groups.

    Args:
        request: The request that holds the quotas.
        option: "at_most" or "at_least".
        name: The name of the column.
        named: Receives each column value that a quota names, under its code.
    """
    quotas = request.at_most if option == "at_most" else request.at_least
    limits: dict[int | None, int] = {}  # by code, and the general one under None
    for quota in quotas:
        if quota.column != name:
            continue

        code = None
        group = name
        if quota.value is not None:
            code = int(codes_of([quota.value])[0])
            group = f"{name}:{quota.value}"
            named[code] = str(quota.value)

        limit = _limit_in_rows(option, quota, request.k)
        if code in limits and limits[code] != limit:
            raise InputError(
                f"{flag(option)} gives {group} two limits: {limits[code]} and {limit}."
            )
        limits[code] = limit

    by_code = {code: limit for code, limit in limits.items() if code is not None}
    return limits.get(None), by_code


def _limit_in_rows(option: str, quota: Quota, k: int | None) -> int:
    """Return a quota as a number of rows. A share of k rounds up for lower quotas, else down."""
    if isinstance(quota.limit, int):
        return quota.limit

    k = required(k)
    if option == "at_least":
        return math.ceil(quota.limit * k)
    if k and quota.limit * k < 1 and quota.value is None:
        raise InputError(f"--at-most {quota.column}={quota.limit} of {k:,} rows allows no row.")
    return math.floor(quota.limit * k)


def _balanced_quotas(request: Request, name: str, sizes: Ints | None) -> ColumnQuotas:
    """Return the quotas of --balance, which are empty until the groups' `sizes` are known.

    A group with n of the table's N rows gets from ⌊k·n/N⌋ to ⌈k·n/N⌉ selected rows.
    """
    if any(quota.column == name for quota in request.at_most + request.at_least):
        raise InputError(f"--balance sets the quotas on {name!r}. Leave its others out.")
    if sizes is None:
        return ColumnQuotas(
            name, upper=UNLIMITED, uppers={}, lower=0, lowers={}, named={}, is_balanced=True
        )

    codes, counts = sizes.tolist()
    table_rows = sum(counts)
    k = min(required(request.k), table_rows)
    lowers = {}
    uppers = {}
    for code, count in zip(codes, counts, strict=True):
        lowers[code], remainder = divmod(k * count, table_rows)
        uppers[code] = lowers[code] + 1 if remainder else lowers[code]

    upper = max(uppers.values(), default=0)
    return ColumnQuotas(name, upper, uppers, lower=0, lowers=lowers, named={}, is_balanced=True)
