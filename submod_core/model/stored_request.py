"""Converts a request to plain JSON values, and back.

A certificate stores the request in this form, so that `verify` can read the table again as the run
did. Only the options that define the problem are stored.
"""

from collections.abc import Callable, Mapping
from typing import Any

from submod_core.data.inputs.cells import texts_of
from submod_core.data.request.plugins import oracle_name
from submod_core.data.request.request import Request

from .constraints import CONSTRAINTS
from .parsing import request_options

# These options steer the search, but do not change the problem.
_SEARCH_OPTIONS = ("buffer", "refine", "part_rows")


def stored_option_names() -> list[str]:
    """Return the options that can affect the problem, except those that name side tables."""
    return [
        name
        for name, option in request_options().items()
        if not (option.may_change or option.is_path or name in _SEARCH_OPTIONS)
    ]


def stored_request(request: Request) -> dict[str, Any]:
    """Return the objective, and the options that are not at their defaults, as JSON values."""
    declared = request_options()
    to_json: dict[str, Callable[[Any], Any]] = {
        "until": str,
        "include": texts_of,
        "given": texts_of,
    }
    for constraint in CONSTRAINTS:
        to_json |= constraint.to_json
    options = {
        name: to_json.get(name, _tuple_as_list)(request.options[name])
        for name in stored_option_names()
        if request.options[name] != declared[name].default
    }
    if request.k_share:
        options["k"] = str(request.k_share)
    terms = (f"{term.weight!r}*{oracle_name(term.kind)}" for term in request.terms)
    return {"objective": " + ".join(terms), **options}


def restored_options(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Return the objective and the options as `make_request` takes them. No oracle is imported."""
    options = dict(stored)
    for constraint in CONSTRAINTS:
        for name in constraint.from_json.keys() & stored.keys():
            options[name] = constraint.from_json[name](stored[name])
    return options


def _tuple_as_list(value: object) -> object:
    return list(value) if isinstance(value, tuple) else value
