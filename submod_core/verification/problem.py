"""Derives the problem to check from a result's options and its input.

A certificate states the problem: the objective's terms with their parameters, the constraints
(under the key "limits") and the feature scaling. That statement is not trusted, as a forger could
state an easier problem than the options describe. So `claims.py` calls `derive_problem`, which
builds the problem again with the same defaults as a run, and requires the certificate to agree.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from submod_core.base.errors import quoted
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.options import flag
from submod_core.data.request.plugins import oracle_name
from submod_core.data.request.request import Request
from submod_core.model.objectives import build_objective
from submod_core.run.results.certificate import scaling_of, stated_constraints
from submod_core.run.results.result import Result

from .checker.arrays import Refuted
from .checker.feasibility import is_checked

# The keys of `limits` that the options alone do not determine. They are taken from the certificate,
# and confirmed against the input later.
_KEYS_FROM_INPUT = ("included", "given", "sizes")


def derive_problem(
    request: Request, facts: Facts, result: Result, certificate: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the problem's "terms", "scaling" and "limits", as the checker's `scan` takes them.

    Args:
        request: The certificate's options.
        facts: The statistics of the input, as the verification has measured them itself.
        result: The result, which must describe the same problem.
        certificate: The certificate's content.

    Raises:
        Refuted: The certificate or the result describes another problem.
    """
    stated = certificate["problem"]
    sized_facts = replace(facts, k=_selection_size(request, facts, result, certificate["proof"]))
    is_built_in = all(term.is_built_in for term in request.terms)

    terms = [{"name": oracle_name(term.kind), "weight": term.weight} for term in request.terms]
    if is_built_in:
        objective = build_objective(request.terms, request, sized_facts)
        for term, parameters in zip(terms, objective.parameters(), strict=True):
            term.update(parameters)
    constraints = stated_constraints(request)
    scaling = scaling_of(request, facts)

    _check_constraints_are_known(request, constraints)
    _check_terms(terms, stated["terms"], is_built_in)
    _check_constraints(constraints, stated["limits"])
    _check_scaling(scaling, stated["scaling"])
    _check_result_describes_problem(request, facts, result)

    # The checker also needs the radius within which a run counts a client as covered.
    for requested_term, term in zip(request.terms, terms, strict=True):
        if is_built_in and term["name"] == "covering":
            term["reach"] = build_objective([requested_term], request, sized_facts).reach
        if term["name"] == "log-det":  # one of whose bounds holds only up to this size
            term["max_size"] = sized_facts.k
    from_input = {
        "included": stated["limits"]["included"],
        "given": stated["limits"].get("given", np.empty(0, np.int64)),
        "sizes": stated["limits"].get("sizes", {}),
    }
    return {"terms": terms, "scaling": scaling, "limits": constraints | from_input}


def _selection_size(
    request: Request, facts: Facts, result: Result, proof: Mapping[str, Any] | None
) -> int:
    """Return the maximum size of a selection, which the default of `--saturation` depends on.

    The proof's size is safe to use here, because the checker refutes one that is too small.
    """
    largest = facts.usable
    if request.k_with_given is not None:
        largest = min(request.k_with_given, largest)
    return min(proof["size"] if proof else result.k + len(request.given), largest)


def _check_constraints_are_known(request: Request, stated: dict[str, Any]) -> None:
    """Raise `Refuted` if the options have a constraint that the checker would ignore."""
    for constraint in request.needs.constraints:
        # A user's own matroid cannot be checked, and the report says that it is unconfirmed.
        if constraint.option != "matroid" and not is_checked(constraint.option, stated):
            raise Refuted(f"the checker does not know the constraint {flag(constraint.option)}")


def _check_terms(
    derived: list[dict[str, Any]], stated: list[dict[str, Any]], is_built_in: bool
) -> None:
    """Raise `Refuted` unless the certificate states the derived terms.

    If any term is a user's own objective, `is_built_in` is False and only the names and weights are
    derived. The certificate may then state further parameters.
    """

    def is_same(derived_term: dict[str, Any], stated_term: dict[str, Any]) -> bool:
        if is_built_in and derived_term.keys() != stated_term.keys():
            return False
        return _agrees(derived_term, stated_term)

    if len(derived) != len(stated) or not all(map(is_same, derived, stated)):
        raise Refuted("the certificate's objective is not the one that its options ask for")


def _check_constraints(derived: Mapping[str, Any], all_stated: Mapping[str, Any]) -> None:
    """Raise `Refuted` unless the certificate states exactly the constraints of the options."""
    stated = {name: value for name, value in all_stated.items() if name not in _KEYS_FROM_INPUT}
    for name in {**derived, **stated}:
        if name not in derived or name not in stated or derived[name] != stated[name]:
            raise Refuted(
                f"the certificate's constraints are not those of its options: {quoted(name)} "
                "differs"
            )


def _check_scaling(derived: Mapping[str, Any] | None, stated: Mapping[str, Any] | None) -> None:
    """Raise `Refuted` unless the certificate has the derived scaling, or both have none."""
    if not _agrees(derived or {}, stated or {}) or (stated and not derived):
        raise Refuted("the features have another mean or deviation than it states")


def _check_result_describes_problem(request: Request, facts: Facts, result: Result) -> None:
    """Raise `Refuted` unless the result names the right objective, k, goal and reference rows."""
    # A result names a user's own objective by its class, without the module.
    short_terms = (
        replace(term, kind=term.kind.rpartition(":")[2]) if isinstance(term.kind, str) else term
        for term in request.terms
    )
    if result.objective not in (request.objective_name, " + ".join(map(str, short_terms))):
        raise Refuted(f"the result is of {result.objective!r}, and its options are not")

    has_wrong_k = result.k > facts.usable if request.k is None else result.k != request.k
    if has_wrong_k:
        raise Refuted(f"the result has k {result.k:,}, and its options do not")

    goal = {"share": float(request.until or 0), "cost": request.cost}
    if not _agrees(goal, result.until or {"share": 0, "cost": None}):
        raise Refuted("the result has another goal than its options")

    reference_rows = len(facts.reference_weights)
    if (result.reference_rows or 0) != reference_rows and request.needs.reference:
        raise Refuted(f"there are {reference_rows:,} reference rows")


def _agrees(derived: Mapping[str, Any], stated: Mapping[str, Any]) -> bool:
    """Return whether `stated` has each derived entry. Scalar floats may differ by rounding."""

    def is_same(first: Any, second: Any) -> bool:
        if isinstance(first, float) and type(second) in (int, float):
            return math.isclose(first, second, rel_tol=1e-12)
        return np.array_equal(first, second)

    return all(name in stated and is_same(value, stated[name]) for name, value in derived.items())
