"""The options that set a selection's size, and the parts that the constraints' options share.

Each constraint declares its own options in `model/constraints/`. Their parsed values, such as
`Quota` and `Budget`, are defined here, as a `Request` holds them. The names of their fields are
hashed into a run's identity, and so must not change.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from numbers import Integral, Real
from typing import Annotated, Any, TypedDict

from submod_core.base.errors import InputError

from .column_types import ColumnLike
from .options import Option, check_count, check_text, invalid_value_error, parse_list

NO_LIMIT_MESSAGE = "There is no constraint, so every row would be chosen. Give -k."

# How a caller may write limits: "state=1", a list of such texts, or {"state": 1}. For a table in
# memory, a pair such as (array, 1) or a list of pairs does too.
Limits = str | Sequence[Any] | Mapping[Any, Any]


@dataclass(frozen=True)
class Quota:
    """One entry of --at-most or --at-least.

    Attributes:
        column: The column whose values form the groups.
        value: The one group that the quota applies to, or None for each group of the column.
        limit: A number of rows, or a share of k.
    """

    column: str
    value: Any
    limit: "int | Share"


@dataclass(frozen=True)
class Degree:
    """One entry of --degree.

    Attributes:
        columns: The columns that hold the vertices of each edge.
        limit: The maximum number of selected edges at any vertex.
    """

    columns: tuple[str, ...]
    limit: int


@dataclass(frozen=True)
class VertexCapacity:
    """An entry of --degree for one vertex, which replaces the general one on the same columns.

    Attributes:
        columns: The columns that hold the vertices of each edge.
        vertex: The vertex, as the user wrote it.
        limit: The maximum number of selected edges at that vertex.
    """

    columns: tuple[str, ...]
    vertex: Any
    limit: int


@dataclass(frozen=True)
class Budget:
    """One entry of --budget.

    Attributes:
        column: The column of costs.
        limit: The maximum total cost of the selected rows.
    """

    column: str
    limit: float


@dataclass(frozen=True)
class BudgetPerGroup:
    """One entry of --budget-per.

    Attributes:
        group: The column whose values form the groups.
        cost: The column of costs.
        limit: The maximum total cost of each group's selected rows.
    """

    group: str
    cost: str
    limit: float


@dataclass(frozen=True)
class GroupShare:
    """One entry of --mix.

    Attributes:
        column: The column whose values form the groups.
        value: The group, as text.
        share: The part of --budget that its selected rows may cost.
    """

    column: str
    value: str
    share: "Share"


class Share(Fraction):
    """An exact fraction that prints as a percentage.

    As -k it is a share of the usable rows, as a quota a share of k, as --until a share of the
    value of all rows together, and in --mix a share of the budget.
    """

    def of(self, rows: int) -> int:
        """Return this share of a number of rows, rounded down, but at least 1."""
        return max(math.floor(self * rows), 1)

    def __str__(self) -> str:
        return f"{float(self * 100):.15g}%"

    def __format__(self, specification: str) -> str:
        # From Python 3.13 on, the inherited method would write 1/2 for 50%.
        return super().__format__(specification) if specification else str(self)


def _parse_size(label: str, value: Any) -> int | Share:
    """Parse a number of rows, or a share that is written as in "10%" or 0.1."""
    if isinstance(value, Integral):
        return int(check_count(label, value))

    written = str(value).strip() if isinstance(value, str | Real) else ""
    if re.fullmatch("[0-9]{1,18}", written):
        return int(written)

    match = re.fullmatch(r"([0-9]*\.?[0-9]+(?:e-[0-9]{1,2})?)\s*(%?)", written)
    if match:
        number, percent_sign = match.groups()
        share = Fraction(number) / (100 if percent_sign else 1)
        # "1.0" could mean one row or all of them, so the whole must be written as 100%.
        if 0 < share < 1 or (share == 1 and percent_sign):
            return Share(share)
    raise invalid_value_error(
        label, "a whole number, 0 or more, or a share such as 10% or 0.1", value
    )


def parse_quota_limit(label: str, value: Any) -> int | Share:
    """Parse the limit of a quota: a number of rows, or a share of k. Unlike k, it may be 0%."""
    if isinstance(value, str) and re.fullmatch(r"\s*0+\s*%\s*", value):
        return 0
    return _parse_size(label, value)


def is_mapping(value: Any) -> bool:
    """Return whether a value is a mapping. A pandas Series of numbers counts as one."""
    if not hasattr(value, "items"):
        return False
    dtype = getattr(value, "dtype", None)
    return getattr(dtype, "kind", "i") in "iuf"


def parse_named_limits(
    label: str, value: Any, syntax: str, allows_shares: bool = False
) -> list[tuple[Any, Any]]:
    """Return the (name, limit) pairs of a mapping, or of one or more texts such as "state=1".

    A limit in a text becomes an int, unless it is a percentage. Percentages and the values of a
    mapping are returned unchecked.

    Args:
        label: What error messages call the option.
        value: The option's value, as the user gave it.
        syntax: The expected syntax, for error messages, such as "COL=N".
        allows_shares: Whether a limit may be a percentage.
    """
    if is_mapping(value):
        return list(value.items())

    entries = (value,) if isinstance(value, str) else parse_list(label, value)
    pairs: list[tuple[Any, Any]] = []
    for entry in entries:
        name, _, limit = str(entry).rpartition("=")
        is_share = allows_shares and limit.rstrip().endswith("%")
        if not name or not (is_share or re.fullmatch(r"\s*[0-9]+\s*", limit)):
            allowed = "a whole number or a percentage" if allows_shares else "a whole number"
            raise invalid_value_error(label, f"{syntax}, with N {allowed}", entry)
        pairs.append((name, limit if is_share else int(limit)))
    return pairs


def parse_share(label: str, value: Any) -> Share:
    """Parse a share above 0 and at most 100%. A plain 1 means 100% here, and not one row."""
    try:
        parsed = Share(1) if value in (1, "1", "1.0") else _parse_size(label, value)
    except InputError:
        parsed = None
    if not isinstance(parsed, Share):
        raise invalid_value_error(label, "a share such as 95% or 0.95", value)
    return parsed


def _parse_given(label: str, value: Any) -> tuple[Any, ...]:
    """Return the ids of the given rows, and explain the option to a caller who passes vectors."""
    if getattr(value, "ndim", 1) > 1 and value.shape[1] > 1:
        raise InputError(
            f"{label} takes the ids, the positions or a boolean mask of rows in the table. "
            "Append the rows that you already have to the table, and name them."
        )
    return parse_list(label, value)


class SizeOptions(TypedDict, total=False):
    """The options that set the size of a selection, directly or through a goal."""

    k: Annotated[
        int | float | str | None,
        Option("N", "at most N rows, or a share of the usable rows such as 10%", _parse_size),
    ]
    until: Annotated[
        float | str,
        Option(
            "SHARE",
            "the fewest rows that reach this share of what all rows together reach",
            parse_share,
        ),
    ]
    cost: Annotated[
        ColumnLike, Option("COL", "with --until: the cheapest rows by this column", check_text)
    ]


class IncludeOptions(TypedDict, total=False):
    """The options that name rows. They have a class of their own, to come last in the help."""

    include: Annotated[
        str | Iterable[Any],
        Option("ID,…", "rows that must be selected", parse_list, default=(), repeatable=True),
    ]
    given: Annotated[
        str | Iterable[Any],
        Option(
            "ID,…",
            "rows that you already have: they count for the value, and for no quota, budget or k",
            _parse_given,
            default=(),
            repeatable=True,
        ),
    ]
