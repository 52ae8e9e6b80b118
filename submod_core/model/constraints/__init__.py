"""The constraints on a selection, and their registry.

Each kind of constraint has one module, with its options, its matroid or other rule, and a
`DECLARATION` that ties them together, as described in `declaration.py`. The kinds are:

    exact_size        --exactly                          a lower limit on the number of rows
    group_quotas      --at-most, --at-least, --balance   laminar matroids, in quotas.py
    overall_budgets   --budget                           knapsack constraints, in budgets.py
    group_budgets     --budget-per                       one of those for each group
    mix               --mix                              one of those for each share
    spacing           --min-distance                     no two rows too close
    degree            --degree                           a b-matching
    slots             --slots                            a transversal matroid
    forest            --acyclic                          a graphic matroid
    own               --matroid                          the user's own independence oracle

`base.py` has the interface of a matroid. `matchoid.py` joins all constraints of a request into the
one object that solvers use.
"""

from importlib import import_module
from pkgutil import iter_modules

from submod_core.data.request.constraint_options import IncludeOptions, SizeOptions
from submod_core.data.request.options import declared_in
from submod_core.data.request.request import Request

from . import (
    degree,
    exact_size,
    forest,
    group_budgets,
    group_quotas,
    mix,
    overall_budgets,
    own,
    slots,
    spacing,
)
from .declaration import ConstraintDeclaration

# Messages and certificates list the constraints in this order.
CONSTRAINTS: tuple[ConstraintDeclaration, ...] = (
    exact_size.DECLARATION,
    group_quotas.DECLARATION,
    overall_budgets.DECLARATION,
    group_budgets.DECLARATION,
    mix.DECLARATION,
    spacing.DECLARATION,
    degree.DECLARATION,
    slots.DECLARATION,
    forest.DECLARATION,
    own.DECLARATION,
)


class ConstraintOptions(
    SizeOptions,
    exact_size.ExactSizeOptions,
    group_quotas.QuotaOptions,
    overall_budgets.BudgetOptions,
    group_budgets.GroupBudgetOptions,
    mix.MixOptions,
    degree.DegreeOptions,
    slots.SlotOptions,
    spacing.SpacingOptions,
    forest.ForestOptions,
    own.OwnMatroidOptions,
    IncludeOptions,
    total=False,
):
    """All options that constrain a selection, in the order of the command's help."""


def constraints_of(request: Request) -> list[ConstraintDeclaration]:
    """Return the declarations of the constraints that a request gives."""
    return [constraint for constraint in CONSTRAINTS if constraint.given_options(request)]


def check_registry() -> None:
    """Raise a `TypeError` unless every constraint is in both `CONSTRAINTS` and `ConstraintOptions`.

    This runs on import. Otherwise the option of a new constraint could be accepted and ignored.
    """
    for module_info in iter_modules(__path__):
        module = import_module(f".{module_info.name}", __name__)
        for value in vars(module).values():
            if isinstance(value, ConstraintDeclaration) and value not in CONSTRAINTS:
                raise TypeError(f"The constraint in {module_info.name}.py is not in CONSTRAINTS.")

    option_classes: list[type] = [SizeOptions, IncludeOptions]
    option_classes += [constraint.options for constraint in CONSTRAINTS]
    registered = {name for options in option_classes for name in declared_in(options)}
    differing = registered ^ declared_in(ConstraintOptions).keys()
    if differing:
        raise TypeError(f"ConstraintOptions and CONSTRAINTS differ in {sorted(differing)}.")


check_registry()
