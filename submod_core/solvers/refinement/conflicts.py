"""The error messages for lower quotas that cannot be met together with the other constraints."""

from collections import defaultdict
from dataclasses import dataclass

import pyarrow.compute as pc

from submod_core.base.errors import InputError, quoted
from submod_core.data.request.options import flag
from submod_core.model.constraints import constraints_of
from submod_core.model.constraints.base import ALL_ROWS, Matroid
from submod_core.model.constraints.exact_size import too_few_rows_error
from submod_core.model.problem import Problem

# A message names at most this many groups of one column, to stay readable.
_MAX_NAMED_GROUPS = 6


@dataclass(frozen=True)
class CountConstraint:
    """One side of one constraint row, in the terms that a message needs.

    Attributes:
        column: For a quota, the encoded column. Otherwise "k", COSTS, CLIQUES or FLAT.
        count: The limit.
        group: For a quota, the code of its group.
        is_lower: Whether the limit is a lower one.
    """

    column: str
    count: int
    group: int = 0
    is_lower: bool = False


def conflict_error(problem: Problem, constraints: list[CountConstraint]) -> InputError:
    """Return the error for constraints that are proven to be infeasible together."""
    by_side_and_column = defaultdict(list)
    for constraint in constraints:
        by_side_and_column[constraint.is_lower, constraint.column].append(constraint)

    lower_phrases = []
    upper_phrases = []
    lower_columns = []
    for (is_lower, column), column_constraints in by_side_and_column.items():
        phrase = _describe(problem, column_constraints)
        if is_lower:
            lower_phrases.append(phrase)
            lower_columns.append(column.removeprefix("group:"))
        else:
            upper_phrases.append(phrase)
    if problem.request.include:
        upper_phrases.append("the rows of --include")

    return InputError(
        f"{_name_options(problem, lower_columns)} conflicts with the other constraints: no "
        f"selection has {', and '.join([*lower_phrases, *upper_phrases])}. Loosen one of those."
    )


def rank_error(problem: Problem, matroid: Matroid, rank: int) -> InputError:
    """Return the error for a matroid whose rank is below the k of --exactly."""
    if matroid.certificate_key:
        limited_by = flag(matroid.certificate_key)
    elif matroid.limits or not problem.request.matroid:
        limited_by = "the combination of constraints"
    else:
        limited_by = "--matroid"
    if problem.matchoid.budgets:  # the rank may be that of the affordable rows alone
        limited_by += ", within the budgets,"
    return too_few_rows_error(problem.matchoid.min_size, rank, limited_by)


def undecided_error(problem: Problem) -> InputError:
    """Return the error for a search that has neither found a selection nor ruled one out."""
    return InputError(
        f"{_name_options(problem, [])} and the other constraints are so tight that the search "
        "neither found a selection nor ruled one out. Loosen a constraint, or give rows that meet "
        "them as --include."
    )


def _name_options(problem: Problem, columns: list[str]) -> str:
    """Return the options that set lower quotas on these columns, or on all if the list is empty."""
    if not columns:
        columns = list(problem.facts.lower_groups)
        if problem.request.exactly:
            columns.append(ALL_ROWS)

    phrases = []
    for column in columns:
        option = "--balance" if column in problem.request.balance else "--at-least"
        phrases.append("--exactly" if column == ALL_ROWS else f"{option} on {column!r}")
    return " with ".join(phrases)


def _describe(problem: Problem, constraints: list[CountConstraint]) -> str:
    """Return a phrase for constraints of one column and one side, to follow "no selection has"."""
    first = constraints[0]
    if first.column == "k":
        cause = "-k" if problem.facts.k_binds else "all that the other constraints allow"
        return f"at most {first.count:,} rows in all ({cause})"

    # Constraints other than quotas declare their own wording.
    phrases = []
    for declaration in constraints_of(problem.request):
        requirements = declaration.requirements(problem.request)
        if first.column in requirements:
            phrases.append(requirements[first.column])
    if phrases:
        return " and ".join(phrases)

    column = first.column.removeprefix("group:")
    quotas = ", ".join(
        f"{quota.count:,} of {_group_label(problem, column, quota.group)}"
        for quota in constraints[:_MAX_NAMED_GROUPS]
    )
    if len(constraints) > _MAX_NAMED_GROUPS:
        quotas += f" and so on for {len(constraints) - _MAX_NAMED_GROUPS:,} more groups"
    side = "least" if first.is_lower else "most"
    return f"at {side} {quotas} in column {column!r}"


def _group_label(problem: Problem, column: str, code: int) -> str:
    """Return a group's value in quotes, if the survey has kept it."""
    known = problem.facts.group_labels[column]
    labels = known.filter(pc.equal(known["code"], code))["label"].to_pylist()
    return quoted(labels[0]) if labels else "one group"
