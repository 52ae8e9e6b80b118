"""The description of a kind of constraint, through which the rest of the code uses it.

The code that parses a request, builds the matchoid, writes a certificate or reports an error loops
over the declarations in `CONSTRAINTS`. So a new constraint needs no change in any of those places.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any

from submod_core.base.rows.ranking import Ranking
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.constraint_options import Budget
from submod_core.data.request.needs import ConstraintTraits, Needs
from submod_core.data.request.options import declared_in
from submod_core.data.request.request import Request

from .base import Matroid
from .budgets import GroupBudgets

if TYPE_CHECKING:
    from .exact_size import MinimumSize
    from .spacing import Spacing


class Position(IntEnum):
    """Where a constraint's matroids stand in the matchoid. Checkpoints depend on this order.

    The first matroid is truncated to k, if k needs enforcing. It is also the one that the
    Lagrangian bound optimises over exactly, while the other constraints are relaxed.
    """

    BEFORE_QUOTAS = 0
    QUOTAS = 1
    AFTER_QUOTAS = 2
    LAST = 3


@dataclass(frozen=True)
class ConstraintDeclaration:
    """One kind of constraint. Its functions are called only if one of its options is given.

    Some solvers and fast paths work only with matroids, or only with linear constraints. They
    refuse a constraint that does not declare the matching trait, `is_matroid` or `is_linear`.

    Attributes:
        options: A `TypedDict` of the constraint's annotated options.
        needs: Returns the columns that the constraint reads, and raises an `InputError` for options
            that contradict it. The request already includes the objective's needs.
        build: Returns the constraint's matroids, minimum size, budgets or minimum distance. A k
            that was given as a percentage has been converted to a number of rows by then.
        stated: Returns the constraint's entries in a certificate's `limits`, for the checker. The
            lists under "counts" of all constraints are concatenated.
        violations: Returns a phrase for each way in which a selection violates the constraint.
        requirements: Returns phrases that complete "no selection has …", for the error about
            conflicting constraints. A key is the encoded column of a linear constraint, `CLIQUES`
            for the minimum distance, or `FLAT` for a matroid that is not a limit on groups.
        is_matroid: Whether `build` returns only matroids, or a minimum size.
        is_linear: Whether `build` returns only budgets, and limits on groups.
        position: Where the constraint's matroids stand among those of the other constraints.
        uncapped: The options that do not limit the size of a selection by themselves.
        shared_options: The options of objectives that the constraint also reads. With this
            constraint, they are allowed under any objective.
        to_json: For each option whose value is not plain JSON, a function that converts it.
        from_json: The inverse functions, for the options whose parser does not accept that JSON.
    """

    options: type
    needs: Callable[[Request], Needs]
    build: Callable[
        [Request, Facts], Sequence[Matroid | MinimumSize | Budget | GroupBudgets | Spacing]
    ]
    stated: Callable[[Request], dict[str, Any]]
    violations: Callable[[Request, Facts, Ranking], Iterable[str]]
    requirements: Callable[[Request], Mapping[str, str]]
    is_matroid: bool = False
    is_linear: bool = False
    position: Position = Position.AFTER_QUOTAS
    uncapped: tuple[str, ...] = ()
    shared_options: tuple[str, ...] = ()
    to_json: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    from_json: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)

    def given_options(self, request: Request) -> list[str]:
        """Return the names of this constraint's options that are not at their defaults."""
        return [
            name
            for name, option in declared_in(self.options).items()
            if request.options[name] != option.default
        ]

    def needs_of(self, request: Request) -> Needs:
        """Return this constraint's needs, with the traits of each of its options that is given."""
        traits = tuple(
            ConstraintTraits(
                option=name,
                is_matroid=self.is_matroid,
                is_linear=self.is_linear,
                caps_size=name not in self.uncapped,
            )
            for name in self.given_options(request)
        )
        return self.needs(request) + Needs(constraints=traits)
