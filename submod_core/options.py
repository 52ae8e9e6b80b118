"""Checks the options that users give, as text or as Python values, and makes a request of them."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from numbers import Integral, Real
from typing import Any, TypedDict

from .errors import InputError, did_you_mean
from .request import CHOICES, KERNELS, NO_LIMIT, OBJECTIVES, Degree, Quota, Request, Term, flag

_TERM = re.compile(r"\s*(?:([0-9.]+(?:[eE][-+]?[0-9]+)?)\s*\*)?\s*([^+*\s][^+*]*?)\s*(?:\+(?!$)|$)")

Names = str | Sequence[str]
Limits = str | Sequence[str] | Mapping[Any, Any]


class Options(TypedDict, total=False):
    """The keyword arguments of `select`. Each is also a flag of the command."""

    k: int | None
    features: Names
    metric: str
    standardize: bool
    reference: Any
    reference_size: int
    reference_weight: str
    radius: float
    concave: str
    items: str
    item_separator: str
    weight: str
    kernel: str
    bandwidth: float
    redundancy: float
    saturation: float
    neighbors: str
    edge_weights: str
    at_most: Limits
    at_least: Limits
    degree: Limits
    acyclic: Names
    matroid: Any
    include: str | Sequence[Any]
    id: str
    seed: int
    passes: int
    target: float
    epsilon: float
    buffer: int
    refine: bool
    workers: int
    on_bad_row: str


def make_request(objective: Any, options: Mapping[str, Any], given: Any = None) -> Request:
    """Check the options and put them in one form. An option set to None is left out."""
    for name in options:
        if name not in _PARSERS:
            raise InputError(f"There is no option {name!r}. {did_you_mean(name, _PARSERS)}")
    parsed = {
        name: _PARSERS[name](name, value) for name, value in options.items() if value is not None
    }
    if given is not None:
        parsed["given"] = _ids("selection", given)
        parsed.setdefault("k", len(parsed["given"]))
    request = Request(_terms(objective), **parsed)
    _check_objective_options(request)
    _check_limits(request)
    return request


def _check_objective_options(request: Request) -> None:
    defaults = {field.name: field.default for field in fields(Request)}
    for option in sorted({option for taken in OBJECTIVES.values() for option in taken}):
        value, default = getattr(request, option), defaults[option]
        is_set = value is not None if default is None else value != default
        if is_set and not request.takes(option):
            raise InputError(f"{flag(option)} does not apply to {request.objective_name}.")
    kernels = [term.kind for term in request.terms if term.built_in and term.kind in KERNELS]
    for kind in kernels:
        if request.kernel_of(kind) not in KERNELS[kind]:
            raise InputError(f"{kind} takes --kernel {' or '.join(KERNELS[kind])}.")
    if request.bandwidth is not None and "rbf" not in map(request.kernel_of, kernels):
        raise InputError("--bandwidth applies only to --kernel rbf.")
    if request.uses("cut") and request.id is None:
        raise InputError("cut needs --id: the column of the names that --neighbors lists.")
    if request.standardize and request.metric in ("haversine", "precomputed"):
        raise InputError(f"--standardize contradicts --metric {request.metric}.")
    if request.precomputed:
        if request.reference_size is not None:
            raise InputError("--reference-size contradicts --metric precomputed.")
        if request.uses("saturated-coverage", "graph-cut"):
            raise InputError("--metric precomputed leaves no points for a similarity kernel.")
        if (request.reference is None) != (request.reference_weight is None):
            raise InputError(
                "With --metric precomputed, give --reference and --reference-weight together: "
                "a table with one weight for each distance column."
            )


def _check_limits(request: Request) -> None:
    if request.is_unlimited and not request.may_be_non_monotone:
        raise InputError(NO_LIMIT)
    if request.acyclic and len(request.acyclic) != 2:
        raise InputError("--acyclic takes the two columns of an edge's ends, as in U,V.")


def _terms(objective: Any) -> tuple[Term, ...]:
    if isinstance(objective, Mapping):
        pairs = list(objective.items())
    elif isinstance(objective, str):
        found = list(_TERM.finditer(objective))
        if not found or "".join(match[0] for match in found) != objective:
            raise InputError(
                f"Cannot read the objective {objective!r}. Give a name, or a sum such as "
                "'linear + 0.5*log-det'."
            )
        pairs = [(match[2], _float_or_text(match[1] or "1")) for match in found]
    else:
        pairs = [(objective, 1.0)]
    terms = tuple(Term(kind, _positive("objective's weight", weight)) for kind, weight in pairs)
    if not terms:
        raise InputError("The objective has no terms.")
    for term in terms:
        if term.built_in and term.kind not in OBJECTIVES:
            hint = did_you_mean(term.kind, OBJECTIVES)
            raise InputError(f"There is no objective {term.kind!r}. {hint}")
    return terms


def _float_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _wrong(name: str, wanted: str, value: Any) -> InputError:
    return InputError(
        f"{flag(name) if name in _PARSERS else 'The ' + name} must be {wanted}, not {value!r}."
    )


def _whole(least: int) -> Callable[[str, Any], int]:
    def parse(name: str, value: Any) -> int:
        if (
            isinstance(value, bool)
            or not isinstance(value, Integral)
            or not least <= int(value) < 2**62
        ):
            raise _wrong(name, f"a whole number, {least} or more", value)
        return int(value)

    return parse


def _real(wanted: str, holds: Callable[[float], bool]) -> Callable[[str, Any], float]:
    def parse(name: str, value: Any) -> float:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and holds(float(value))):
            raise _wrong(name, wanted, value)
        return float(value)

    return parse


_count = _whole(0)
_positive = _real("a number above 0", lambda number: 1e-100 < number < 1e100)
_share = _real("above 0 and at most 1", lambda number: 0 < number <= 1)


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise _wrong(name, "text", value)
    return value


def _switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool):
        raise _wrong(name, "true or false", value)
    return value


def _choice(name: str, value: Any) -> str:
    if value not in CHOICES[name]:
        hint = did_you_mean(str(value), CHOICES[name])
        raise InputError(f"There is no {flag(name)} {value!r}. {hint}")
    return str(value)


def _ids(name: str, value: Any) -> tuple[Any, ...]:
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(","))
    if not hasattr(value, "__iter__"):
        raise _wrong(name, "a list", value)
    return tuple(item.item() if hasattr(item, "item") else item for item in value)


def _names(name: str, value: Any) -> tuple[str, ...]:
    return tuple(map(str, _ids(name, value)))


def _assignments(name: str, value: Any, form: str) -> list[tuple[Any, Any]]:
    """Pairs from a mapping, or from text such as 'state=1'."""
    if isinstance(value, Mapping):
        return list(value.items())
    pairs = []
    for text in [value] if isinstance(value, str) else _ids(name, value):
        left, _, right = str(text).rpartition("=")
        if not left or not re.fullmatch(r"\s*[0-9]+\s*", right):
            raise _wrong(name, f"{form}, with N a whole number", text)
        pairs.append((left, int(right)))
    return pairs


def _quotas(name: str, value: Any) -> tuple[Quota, ...]:
    """`COL:VALUE` stays whole here, as only the table can say where the column's name ends."""
    quotas = []
    for column, limit in _assignments(name, value, "COL=N or COL:VALUE=N"):
        if isinstance(limit, Mapping):
            for group, number in limit.items():
                quotas.append(
                    Quota(str(column), "" if group is None else group, _count(name, number))
                )
        else:
            quotas.append(Quota(str(column), None, _count(name, limit)))
    return tuple(quotas)


def _degrees(name: str, value: Any) -> tuple[Degree, ...]:
    pairs = _assignments(name, value, "COLS=N")
    return tuple(Degree(_names(name, columns), _count(name, limit)) for columns, limit in pairs)


_PARSERS: dict[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(CHOICES, _choice),
    **dict.fromkeys(("k", "seed"), _count),
    **dict.fromkeys(("reference_size", "passes", "buffer", "workers"), _whole(1)),
    **dict.fromkeys(("radius", "bandwidth"), _positive),
    **dict.fromkeys(("target", "saturation"), _share),
    **dict.fromkeys(("standardize", "refine"), _switch),
    **dict.fromkeys(("features", "acyclic"), _names),
    **dict.fromkeys(("at_most", "at_least"), _quotas),
    **dict.fromkeys(("reference_weight", "items", "item_separator", "weight", "id"), _text),
    **dict.fromkeys(("neighbors", "edge_weights"), _text),
    "epsilon": _real("0.001 or more", lambda number: number >= 0.001),
    "redundancy": _real("a number, 0 or more", lambda number: 0 <= number < 1e100),
    "degree": _degrees,
    "include": _ids,
    "matroid": lambda _, value: tuple(value) if isinstance(value, list | tuple) else (value,),
    "reference": lambda _, value: value,
}
