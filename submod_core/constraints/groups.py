"""The quotas that a request puts on each column."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..blocks.arrays import Ints, Mask
from ..errors import InputError
from ..inputs.cells import codes_of
from ..request.limits import Quota
from ..request.options import flag
from ..request.request import Request
from .base import UNLIMITED, GroupLimit


@dataclass(frozen=True)
class ColumnQuotas:
    """A quota for one value takes the place of the column's general one."""

    name: str
    upper: int
    uppers: dict[int, int]
    lower: int
    lowers: dict[int, int]
    named: dict[int, str]  # the values that quotas name, by code

    @property
    def has_lower(self) -> bool:
        return self.lower > 0 or any(self.lowers.values())

    def limit(self, groups: Ints | None = None) -> GroupLimit:
        """The limit, with the general lower quota on each of these groups."""
        general = dict.fromkeys([] if groups is None else groups.tolist(), self.lower)
        return GroupLimit(f"group:{self.name}", self.upper, self.uppers, general | self.lowers)

    def limits(self, codes: Ints) -> Mask:
        """Which of these groups have any quota."""
        if self.upper < UNLIMITED or self.lower:
            return np.ones(len(codes), bool)
        return np.isin(codes, list(self.named))


def column_quotas(request: Request) -> dict[str, ColumnQuotas]:
    found = {}
    for name in request.quota_columns:
        named: dict[int, str] = {}
        uppers = _by_code("at_most", name, request.at_most, named)
        lowers = _by_code("at_least", name, request.at_least, named)
        upper, lower = uppers.pop(None, UNLIMITED), lowers.pop(None, 0)
        for code in (None, *named):
            least, most = lowers.get(code, lower), uppers.get(code, upper)
            if least > most:
                group = name if code is None else f"{name}:{named[code]}"
                raise InputError(f"{group} cannot have at least {least} and at most {most} rows.")
        found[name] = ColumnQuotas(name, upper, _specific(uppers), lower, _specific(lowers), named)
    return found


def _specific(limits: dict[int | None, int]) -> dict[int, int]:
    return {code: limit for code, limit in limits.items() if code is not None}


def _by_code(
    option: str, name: str, quotas: Sequence[Quota], named: dict[int, str]
) -> dict[int | None, int]:
    limits: dict[int | None, int] = {}
    for quota in quotas:
        if quota.column != name:
            continue
        code = None if quota.value is None else int(codes_of([quota.value])[0])
        if code is not None:
            named[code] = str(quota.value)
        if limits.setdefault(code, quota.limit) != quota.limit:
            group = name if code is None else f"{name}:{quota.value}"
            raise InputError(
                f"{flag(option)} gives {group} two limits: {limits[code]} and {quota.limit}."
            )
    return limits
