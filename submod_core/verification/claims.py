"""Holds a result's claims against its certificate, and against what the checker finds."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from decimal import ROUND_CEILING, ROUND_FLOOR
from textwrap import shorten
from typing import Any

import numpy as np

from ..checker.arrays import Means, Refuted
from ..checker.scan import Findings, scan
from ..errors import InputError, VerificationError
from ..inputs.cells import codes_of
from ..inputs.encoder import Encoder
from ..kernels.threads import in_parallel, single_threaded_blas, usable_cores
from ..problem.stored import oracle_name
from ..request.request import Request
from ..results.certificate import CLAIMS, FORMAT, SHARDED_FORMAT, stated_limits
from ..results.result import Result, figure
from ..survey.item_weights import read_item_weights
from ..survey.reference import ReadReference
from .naming import Names, Selection
from .reading import Reader, ReadInput

_SCOPES = {
    "table": "",
    "sample": " on the certificate's sample of reference rows",
    "graph": " on the certificate's neighbour graph",
}


@dataclass(frozen=True, repr=False)
class Verification:
    """No claim is refuted. `bound` is the one that was confirmed, on the cost if there is one."""

    problem: str
    bound: float | None
    confirmed: list[str]
    unconfirmed: list[str]

    def __str__(self) -> str:
        lines = [f"Problem: {self.problem}.", *(f"Confirmed: {each}." for each in self.confirmed)]
        return "\n".join(lines + [f"Not confirmed: {each}." for each in self.unconfirmed])

    def __repr__(self) -> str:
        return f"<Verification: {' '.join(str(self).splitlines())}>"


@contextmanager
def refutations() -> Iterator[None]:
    """The run could read its input and its certificate, so any failure to is a change to them."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Refuted as error:
        raise VerificationError(f"Not verified: {error}.") from None
    except InputError as error:
        raise VerificationError(f"Not verified: the input is not the run's. {error}") from None
    except (
        LookupError,
        TypeError,
        ValueError,
        ArithmeticError,
        AttributeError,
        NotImplementedError,
    ) as error:
        raise VerificationError(f"Not verified: the certificate is damaged ({error!r}).") from error


def check_format(content: Mapping[str, Any]) -> None:
    if content.get("format") not in (FORMAT, SHARDED_FORMAT):
        raise InputError(
            f"The certificate has format {content.get('format')!r}, and this submod reads "
            f"{FORMAT} and {SHARDED_FORMAT}."
        )


def selection_of(result: Result) -> Selection:
    """Of one that is not sharded."""
    return lambda: [(np.array(result.ranking, np.int64), result.selected)]


def check_same_claims(result: Result, selection: Selection, content: Mapping[str, Any]) -> None:
    claim, done = content["claim"], 0
    for name in CLAIMS:
        if (stated := getattr(result, name)) != claim.get(name):
            raise Refuted(
                f"the result has {name} {stated!r}, and its certificate {claim.get(name)!r}"
            )
    is_same = result.folders or result.ranking == claim["ranking"].tolist()
    for rows, _ in selection():
        is_same = is_same and np.array_equal(
            rows, claim["ranking"][done : (done := done + len(rows))]
        )
    if not is_same or done != len(claim["ranking"]):
        raise Refuted("the result has other selected rows than its certificate")


def verified(
    result: Result,
    selection: Selection,
    content: Mapping[str, Any],
    encoder: Encoder,
    read: ReadInput,
    read_reference: ReadReference,
    means: Means | None = None,
) -> Verification:
    """The encoder is for the certificate's options. Raises `Refuted`."""
    request = encoder.request.for_rows(result.rows - result.skipped)
    _check_problem(request, content["problem"])
    means = replace(means or Means(), threaded=on_all_cores)
    reader = Reader(content, encoder, read, Names(selection, result.rows, request.id, means))
    included = content["problem"]["limits"]["included"]
    if not np.array_equal(reader.rows(included).get("id", included), codes_of(request.include)):
        raise Refuted("the included rows are not those of --include")
    reference = reader.reference(read_reference)
    about = (
        "graph"
        if "neighbours" in reference
        else "sample"
        if reference.get("is_sample")
        else "table"
    )
    if about != result.proof_about:
        raise Refuted(f"the proof is about the {about}, and not the {result.proof_about}")
    if request.needs.item_weights:
        reference["item_weights"] = read_item_weights(read_reference, [])
    asked = request.until and (float(request.until), request.cost)
    if asked != (result.until and (result.until["share"], result.until["cost"])):
        raise Refuted("the result has another goal than its options")
    with single_threaded_blas():
        found = scan(dict(content), reader.chosen(), reader.rows, reference, reader.blocks(), means)
    said = _Said(result, content, found, bool(request.matroid))
    return Verification(_described(content), said.bound, said.confirmed, said.unconfirmed)


def on_all_cores(job: Callable[[Any], Any], items: Iterable[Any]) -> Iterable[Any]:
    def quietly(item: Any) -> Any:
        with np.errstate(all="ignore"):  # which each thread has for itself
            return job(item)

    return in_parallel(quietly, items, usable_cores())


def _described(content: Mapping[str, Any]) -> str:
    """The terms with the parameters that they were checked with, and the other options."""

    def listed(values: Mapping[str, Any], *left_out: str) -> str:
        return ", ".join(
            f"{name}={shorten(repr(value), 80, placeholder=' …')}"
            for name, value in values.items()
            if name not in left_out and value is not None
        )

    terms, options = content["problem"]["terms"], content["options"]
    formulas = (
        f"{each['weight']:g}*" * (each["weight"] != 1)
        + f"{each['name']}({listed(each, 'name', 'weight', 'unserved')})".removesuffix("()")
        for each in terms
    )
    shown = {name for each in terms for name in each} - {"weight"}
    return f"{' + '.join(formulas)}; {listed(options, 'objective', *shown)}"


def _check_problem(request: Request, problem: Mapping[str, Any]) -> None:
    """The problem that the checker gets must be the one that the options ask for."""
    limits, terms = stated_limits(request), problem["terms"]
    is_same = (
        limits
        == {n: each for n, each in problem["limits"].items() if n not in ("included", "sizes")}
        and bool(problem["scaling"]) == request.standardize
        and [(e["name"], e["weight"]) for e in terms]
        == [(oracle_name(t.kind), t.weight) for t in request.terms]
        and all(
            request.options.get(name) in (value, *[None] * (name != "radius"))
            for each in terms
            for name, value in each.items()
            if name != "weight"
        )
    )
    if not is_same:
        raise Refuted("the certificate's problem is not the one that its options ask for")


def _check_close(name: str, stated: Any, own: Any, noise: float) -> None:
    if not abs(stated - own) <= noise + 1e-300:
        raise Refuted(f"the {name} is {float(own)!r}, and not {stated!r}")


class _Said:
    """What can be said of each claim. One that is false raises `Refuted`."""

    def __init__(
        self, result: Result, content: Mapping[str, Any], found: Findings, has_matroid: bool
    ) -> None:
        self._result, self._found, self._scope = result, found, _SCOPES[str(result.proof_about)]
        self.confirmed = [f"the input is the run's, with {result.rows:,} rows"]
        self.unconfirmed: list[str] = []
        self.bound: float | None = None
        self._limits(len(content["claim"]["ranking"]), has_matroid)
        if found.value is None:
            self.unconfirmed.append(
                "the value and the bound, which rest on an objective of your own"
            )
            return
        if result.until:
            self._until(result.until, has_matroid)
            return
        (first, *others) = content["problem"]["terms"]
        self._offset = first.get("unserved", 0.0) if first["weight"] == 1 and not others else 0.0
        self._value(found.value)
        ground = content["claim"]["rests_on"]
        self._bound(ground if ground == "passes" or has_matroid else "prices")

    def _limits(self, size: int, has_matroid: bool) -> None:
        result, broken = self._result, self._found.broken
        if broken and not result.violations:
            raise Refuted(f"the selection breaks a limit: {broken[0]}")
        if result.violations and not (broken or has_matroid):
            raise Refuted("the selection keeps the limits that it is said to break")
        if broken:
            self.confirmed.append(f"the selection breaks a limit, as stated: {broken[0]}")
        else:
            self.confirmed.append(f"the {size:,} selected rows keep the limits")
        self.unconfirmed += ["that they keep a matroid of your own"] * has_matroid

    def _until(self, until: Mapping[str, Any], has_matroid: bool) -> None:
        result, found = self._result, self._found
        assert found.least_needed is not None and result.least_needed is not None
        for name, stated, own, noise in (
            ("value of the selected rows", result.value, found.value, found.noise),
            ("value of all rows", until["all_rows"], found.whole, found.noise + 1e-9 * found.whole),
            ("cost of the selected rows", result.cost, found.spent, 1e-12 * found.spent),
        ):
            _check_close(name, stated, own, noise)
        share = min(result.least_needed / found.spent, 1) if found.spent else 1
        if result.least_needed != result.cost_lower_bound or result.certified > share + 1e-12:
            raise Refuted("the bounds on the cost and the certified share do not agree")
        if not (result.upper_bound or 0) >= found.whole - found.noise:
            raise Refuted("all rows together do better than the bound on the value")
        self.bound = min(result.least_needed, found.least_needed)
        if self.bound < result.least_needed:
            if not has_matroid:
                raise Refuted(f"the multipliers prove only that {self.bound!r} is needed")
            self.unconfirmed.append("the stated bound, which rests on a matroid of your own")
        self.confirmed += [
            f"they reach {figure(result.value)} of {figure(found.whole)}{self._scope}",
            f"they cost {figure(found.spent)}",
            f"no selection that reaches the goal costs less than {figure(self.bound, ROUND_FLOOR)}",
        ]

    def _value(self, value: float) -> None:
        result, found = self._result, self._found
        figures = [
            ("cost", result.cost, -value, found.noise),
            ("value", result.value, value + self._offset, found.noise + 1e-15 * self._offset),
            ("cost on all rows", result.cost_all_rows, found.cost_all_rows, found.cost_noise),
        ]
        for name, stated, own, noise in figures:
            if stated is not None and own is not None:
                _check_close(f"{name} of the selected rows", stated, own, noise)
        name, stated = ("value", result.value) if result.cost is None else ("cost", result.cost)
        self.confirmed.append(f"their {name} is {figure(stated)}{self._scope}")
        if result.cost_all_rows is not None and result.cost_all_rows != result.cost:
            sure = self.unconfirmed if found.cost_all_rows is None else self.confirmed
            sure.append(f"that their cost on all rows is {figure(result.cost_all_rows)}")

    def _bound(self, ground: str) -> None:
        result, proven = self._result, self._found.bound
        assert proven is not None and result.upper_bound is not None
        value, stated = result.value, result.upper_bound
        slack = 1e-15 * self._offset
        if result.cost is not None and result.cost_lower_bound is not None:
            if not stated >= self._offset - result.cost_lower_bound - slack:
                raise Refuted("the bounds on the value and on the cost do not agree")
            value, stated, slack = -result.cost, -result.cost_lower_bound, 0.0
        else:
            value, stated = value - self._offset, stated - self._offset
        if not (stated >= value or result.violations):
            raise Refuted(f"the selected rows do better than the bound of {self._shown(stated)}")
        share = (
            1.0
            if value >= stated
            else value / stated
            if value > 0
            else stated / value
            if stated < 0
            else 0.0
        )
        if not result.certified <= share * (not result.violations) + 1e-12 and not slack:
            raise Refuted(f"value and bound certify {share!r}, and not {result.certified!r}")
        if stated + slack >= proven:
            proven = stated
        elif ground == "prices":
            raise Refuted(
                f"the multipliers prove a bound of {self._in_terms(proven)!r}, and not "
                f"{self._in_terms(stated)!r}"
            )
        else:
            cause = "a matroid of your own" if ground == "oracle" else "the passes themselves"
            self.unconfirmed.append(
                f"the stated bound of {self._shown(stated)}, which rests on {cause}"
            )
        if math.isfinite(proven):
            self.bound = self._in_terms(proven)
            self.confirmed.append(
                f"no selection can do better than {self._shown(proven)}{self._scope}"
            )

    def _in_terms(self, bound: float) -> float:
        """As the result states it: on the cost, if it has one."""
        return float(bound + self._offset if self._result.cost is None else 0.0 - bound)

    def _shown(self, bound: float) -> str:
        return figure(
            self._in_terms(bound), ROUND_CEILING if self._result.cost is None else ROUND_FLOOR
        )
