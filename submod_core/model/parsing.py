"""Turns the objective and the options that a user gives into a validated `Request`.

`select()`, the command line and the Beam transform all start with `make_request`, before any data
is read. Each objective and each constraint has a *declaration*, which lists its options and its
`Needs`: the columns, survey statistics and size limits that it requires. This module consults those
declarations to reject options that do not apply or that contradict each other, and records the
combined needs in the request.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from submod_core.base.errors import InputError, did_you_mean
from submod_core.data.inputs.given_rows import check_given
from submod_core.data.inputs.text import with_text_as_input, with_text_needs
from submod_core.data.request.constraint_options import NO_LIMIT_MESSAGE, Share
from submod_core.data.request.needs import Needs
from submod_core.data.request.options import (
    Option,
    check_options,
    check_positive,
    declared_in,
    flag,
    parse_list,
)
from submod_core.data.request.request import Request, RunOptions, Term

from .constraints import ConstraintOptions, constraints_of
from .constraints.declaration import ConstraintDeclaration
from .objectives import BUILT_IN, ObjectiveOptions, declaration_of, objective_options
from .objectives.common.declaration import ObjectiveDeclaration

# One term of a sum such as "linear + 0.5*log-det".
_TERM = re.compile(
    r"""
    \s* (?: (?P<weight> [0-9.]+ (?:[eE][-+]?[0-9]+)? ) \s* \* )?
    \s* (?P<name> [^+*\s] [^+*]*? )
    \s* (?: \+(?!$) | $ )  # a plus sign before a further term, or the end
    """,
    re.VERBOSE,
)


class GeneralOptions(ConstraintOptions, RunOptions, total=False):
    """The options that apply to every objective."""


class Options(GeneralOptions, ObjectiveOptions, total=False):
    """The keyword arguments of `select`. Each is also a flag of the command."""


def request_options() -> dict[str, Option]:
    """Return the declaration of every option of a selection, by its keyword."""
    return objective_options() | declared_in(GeneralOptions)


def make_request(objective: Any, options: Mapping[str, Any], evaluated: Any = None) -> Request:
    """Validate an objective and its options, and return them as a request.

    Args:
        objective: A name, a sum such as "linear + 0.5*log-det", a mapping from objectives to their
            weights, or the user's own oracle.
        options: The options by keyword. One that is set to None counts as not given.
        evaluated: For `evaluate`, the selection to evaluate. Its length is the default for k.

    Raises:
        InputError: If an option is invalid, does not apply, or contradicts another.
    """
    request = _parse_request(objective, options, evaluated)
    objectives = [declaration_of(term) for term in request.terms]
    constraints = constraints_of(request)

    applicable = _applicable_options(objectives, constraints)
    _reject_inapplicable_options(request, applicable)

    request = _add_text_defaults(request, objectives, applicable, options.get("metric"))
    for declaration in objectives:
        if declaration.implied:
            request = declaration.implied(request)
    request = _add_needs(request, objectives, constraints)

    for check in request.needs.request_checks:
        check(request)
    check_given(request)
    _check_until(request, objectives)
    _check_solver_options(request, constraints)
    if request.is_unlimited and not request.needs.may_be_non_monotone:
        raise InputError(NO_LIMIT_MESSAGE)
    return request


def _parse_request(objective: Any, options: Mapping[str, Any], evaluated: Any) -> Request:
    """Return a request without needs, in which each option has been validated by itself."""
    values = check_options(request_options(), options)
    if evaluated is not None:
        evaluated = parse_list("The selection", evaluated)
        if values["k"] is None and not values["until"]:
            values["k"] = len(evaluated)

    # A percentage becomes a number only once the table's rows have been counted.
    k_share = values["k"] if isinstance(values["k"], Share) else None
    if k_share:
        values["k"] = None
    terms = _parse_terms(objective)
    return Request(values, Needs(), terms=terms, evaluated=evaluated, k_share=k_share)


def _applicable_options(
    objectives: Sequence[ObjectiveDeclaration], constraints: Sequence[ConstraintDeclaration]
) -> set[str]:
    """Return the names of the objective options that some term or constraint reads."""
    names: set[str] = set()
    for objective in objectives:
        names.update(declared_in(objective.options))
    for constraint in constraints:
        names.update(constraint.shared_options)
    return names


def _reject_inapplicable_options(request: Request, applicable: set[str]) -> None:
    """Raise an `InputError` if an option of some other objective differs from its default."""
    for name, option in sorted(objective_options().items()):
        value = request.options[name]
        # The value may be a table or an array, whose `!=` would compare element by element.
        is_set = value is not None if option.default is None else value != option.default
        if not is_set or name in applicable:
            continue
        message = f"{flag(name)} does not apply to {request.objective_name}."
        if name == "kernel" and value == "precomputed" and "similarities" in applicable:
            message += " For a matrix of similarities, give --similarities instead."
        raise InputError(message)


def _add_text_defaults(
    request: Request,
    objectives: Sequence[ObjectiveDeclaration],
    applicable: set[str],
    given_metric: str | None,
) -> Request:
    """Return the request with --text standing in for --features and --items, where needed."""
    # A stored request names the text's vector in `features`, and omits a metric that is at its
    # usual default. So cosine is implied only if there are no features either.
    if request.text and "metric" in applicable and not (request.features or given_metric):
        request = request.with_options(metric="cosine")
    needs_items = any(objective.required == "items" for objective in objectives)
    return with_text_as_input(request, "features" in applicable, needs_items)


def _add_needs(
    request: Request,
    objectives: Sequence[ObjectiveDeclaration],
    constraints: Sequence[ConstraintDeclaration],
) -> Request:
    """Return the request with the needs of its terms, its constraints and --text, in that order."""
    objective_needs = sum((objective.needs_of(request) for objective in objectives), Needs())
    request = replace(request, needs=objective_needs)
    for constraint in constraints:
        request = replace(request, needs=request.needs + constraint.needs_of(request))
    return with_text_needs(request)


def _check_until(request: Request, objectives: Sequence[ObjectiveDeclaration]) -> None:
    """Raise an `InputError` if --cost lacks --until, or if a term does not support --until."""
    if not request.until:
        if request.cost:
            raise InputError("--cost applies only with --until. To limit the costs, give --budget.")
        return
    for objective in objectives:
        if not objective.has_tally:
            known = ", ".join(name for name, other in BUILT_IN.items() if other.has_tally)
            raise InputError(f"--until does not apply to {objective.name}. It does to {known}.")


def _check_solver_options(request: Request, constraints: Sequence[ConstraintDeclaration]) -> None:
    """Raise an `InputError` if --epsilon, `refine=False` or --passes 0 contradicts the problem."""
    # Either of these options asks for the streaming algorithm of Huang, Thiery and Ward, with its
    # published guarantee.
    guarantee_option = None
    if request.epsilon:
        guarantee_option = "epsilon"
    elif not request.refine:
        guarantee_option = "refine"

    has_matroids_only = not request.until and all(
        constraint.is_matroid for constraint in constraints
    )
    if guarantee_option and not has_matroids_only:
        raise InputError(
            f"{flag(guarantee_option)} is about the paper's guarantee, which needs matroids alone."
        )

    option_needing_pass = "until" if request.until else guarantee_option
    if option_needing_pass and request.passes == 0:
        raise InputError(
            f"{flag(option_needing_pass)} takes at least one pass, which contradicts --passes 0."
        )


def _parse_terms(objective: Any) -> tuple[Term, ...]:
    """Return the weighted terms of an objective, in any form that `make_request` accepts."""
    if isinstance(objective, Mapping):
        pairs = list(objective.items())
    elif isinstance(objective, str):
        pairs = _split_sum(objective)
    else:
        pairs = [(objective, 1.0)]

    terms = tuple(
        Term(kind, check_positive("The objective's weight", weight)) for kind, weight in pairs
    )
    if not terms:
        raise InputError("The objective has no terms.")
    for term in terms:
        if term.is_built_in and term.kind not in BUILT_IN:
            hint = did_you_mean(term.kind, BUILT_IN)
            raise InputError(f"There is no objective {term.kind!r}. {hint}")
    return terms


def _split_sum(text: str) -> list[tuple[str, float | str]]:
    """Return the name and the weight of each term in a sum such as "linear + 0.5*log-det"."""
    matches = list(_TERM.finditer(text))
    if not matches or "".join(match[0] for match in matches) != text:
        raise InputError(
            f"Cannot read the objective {text!r}. Give a name, or a sum such as "
            "'linear + 0.5*log-det'."
        )
    return [(match["name"], _float_or_text(match["weight"] or "1")) for match in matches]


def _float_or_text(text: str) -> float | str:
    """Return the number in a text, or else the text, so that the later error can quote it."""
    try:
        return float(text)
    except ValueError:
        return text
