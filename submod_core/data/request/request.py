"""The request for a selection: the terms of the objective, and the checked value of every option.

`model/parsing.py` builds a `Request` from the keywords of `select` or the flags of the command. It
is immutable. Later steps make modified copies of it, as they resolve column names against the
table, turn a k such as 10% into a number, and choose a solver.

This module declares the options that steer the search. The options of an objective or a constraint
are declared beside its code.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Any, Self

from typing_extensions import TypeVar

from .constraint_options import Share
from .needs import SolverNeeds
from .options import Option, check_bool, check_count, check_share, real_number, whole_number
from .plugins import oracle_name
from .table_request import TableOptions, TableRequest
from .values import ConstraintValues, SearchValues, SideTableValues


class RunOptions(TableOptions, total=False):
    """The options that any selection takes, whatever its objective and constraints."""

    target: Annotated[
        float,
        Option(
            "SHARE",
            "stop once this share of the optimum is certified",
            check_share,
            default=0.99,
            may_change=True,
        ),
    ]
    passes: Annotated[
        int,
        Option(
            "N",
            "the most passes (default: 10, or 16 for the sparse solver); "
            "0 answers quickly, and proves nothing",
            check_count,
            may_change=True,
        ),
    ]
    epsilon: Annotated[
        float,
        Option(
            "E",
            "run the passes that prove the factor p + 1 + E for a monotone objective",
            real_number("0.001 or more", lambda number: number >= 0.001),
            may_change=True,
        ),
    ]
    buffer: Annotated[
        int, Option("N", "rows in the buffer of the randomized algorithm", whole_number(1))
    ]
    part_rows: Annotated[
        int,
        Option(
            "N", "solve in parts of so many rows (default: by their lists' size)", whole_number(1)
        ),
    ]
    refine: Annotated[
        bool,
        Option("", "the paper's algorithm alone, from an empty start", check_bool, default=True),
    ]
    seed: Annotated[
        int, Option("N", "for sampling and every random choice", check_count, default=0)
    ]
    dry_run: Annotated[
        bool,
        Option(
            "",
            "say how the table is read and what the run would take, and stop",
            check_bool,
            default=False,
            may_change=True,
        ),
    ]


@dataclass(frozen=True)
class Term:
    """One summand of the objective.

    Attributes:
        kind: The name of a built-in objective, or the user's own objective. That is given as the
            text `module:Class`, as a class, as an instance or as a function.
        weight: The term's coefficient in the sum.
    """

    kind: Any
    weight: float = 1.0

    @property
    def is_built_in(self) -> bool:
        """Whether the term names one of submod's objectives, and not the user's own."""
        return isinstance(self.kind, str) and ":" not in self.kind

    def __str__(self) -> str:
        name = self.kind
        if not isinstance(name, str):
            name = oracle_name(self.kind).rpartition(":")[2]
        return name if self.weight == 1 else f"{self.weight:g}*{name}"


@dataclass(frozen=True, kw_only=True)
class Request(TableRequest, SideTableValues, ConstraintValues, SearchValues):
    """What the user asks of a selection. Each option is a typed attribute, as in `request.k`.

    Attributes:
        terms: The summands of the objective.
        evaluated: The ids or row numbers of a selection to evaluate, or None to search for one.
        k_share: The share of the rows that -k asks for, if it is given as one. The option `k` is
            then None until `for_rows` sets it.
        solver: What the chosen solver needs. It is empty until a solver has been chosen.
    """

    terms: tuple[Term, ...]
    evaluated: tuple[Any, ...] | None = None
    k_share: Share | None = None
    solver: SolverNeeds = field(default_factory=SolverNeeds)

    wants_advice = True
    own_column_options = ("id", "cost")

    def for_rows(self, rows: int) -> Self:
        """Return the request with a k that was given as a share turned into a number.

        Args:
            rows: The number of usable rows, of which the share is taken.
        """
        if not self.k_share:
            return self
        return self.with_options(k=self.k_share.of(rows))

    @property
    def k_with_given(self) -> int | None:
        """The most rows that -k allows in a solver's solution, which holds the given rows too."""
        return None if self.k is None else self.k + len(self.given)

    @property
    def likely_size(self) -> int | None:
        """An estimate of a solution's size from k and the budgets, or None without either."""
        limits = (self.k, self.found.affordable)
        sizes = [limit + len(self.given) for limit in limits if limit is not None]
        return min(sizes, default=None)

    @property
    def has_constraints(self) -> bool:
        """Whether -k or any other constraint is given. --include does not count as one."""
        has_k = self.k is not None or bool(self.k_share)
        return has_k or not self.has_only_k

    @property
    def is_unlimited(self) -> bool:
        """Whether nothing limits the size of a selection: no k, goal or capping constraint."""
        is_capped = any(constraint.caps_size for constraint in self.needs.constraints)
        return self.k is None and not (self.k_share or self.until or is_capped)

    @property
    def has_only_k(self) -> bool:
        """Whether no constraint other than -k is given. -k itself may be absent too."""
        return not self.needs.constraints

    @property
    def reads_ids(self) -> bool:
        return bool(self.id and (self.include or self.given or self.evaluated is not None))

    @property
    def keeps_ids_as_typed(self) -> bool:
        return self.reads_ids or self.assign

    @property
    def cost_column(self) -> str | None:
        return self.cost

    @property
    def has_lower_quotas(self) -> bool:
        """Whether --at-least, --balance or --exactly is given."""
        return bool(self.at_least or self.balance or self.exactly)

    @property
    def objective_name(self) -> str:
        """The objective as messages name it, such as "coverage + 0.5*linear"."""
        return " + ".join(map(str, self.terms))


# The type parameter of classes such as `Encoder`, which work with any kind of request. Most code
# is about a selection, so a bare `Encoder` means `Encoder[Request]`.
RequestT = TypeVar("RequestT", bound=TableRequest, default=Request, covariant=True)
