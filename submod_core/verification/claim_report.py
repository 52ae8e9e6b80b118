"""Compares each claim of a selection's result with what the checker's scan has computed.

`claims.py` gives a `ClaimReport` the scan's findings. A claim that holds is listed as confirmed,
one that cannot be decided as unconfirmed, and a false one raises `Refuted`. A stated value must
match within the checker's tolerance. A stated bound must be no tighter than the proven one.

The checker always maximises, so its value for facility location is −cost. A result states both the
cost and a value of offset − cost, where the *offset* is a constant (see `_value_offset`). The
methods here convert between the two conventions.

Where a stated number could be NaN, a test is written `if not condition`, so that NaN is refuted.
"""

import math
from collections.abc import Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR
from typing import Any

from submod_core.base.figures import format_number
from submod_core.data.graph.sizes import CHECKED_ROWS
from submod_core.data.inputs.text import unverified_model_claims
from submod_core.data.neighbours.geometry import UNITS
from submod_core.data.request.request import Request
from submod_core.run.results.result import Result

from .checker.arrays import Block, Refuted
from .checker.formulas.base import Formula
from .checker.formulas.cuts import SparseGraphCutFormula
from .checker.formulas.facility_location import FacilityLocationFormula, facility_location_term
from .checker.recall import estimate_recall
from .checker.scan import ScanFindings

# For each value of `Result.proof_about`: the words that restrict a claim to what the proof covers.
_SCOPE_PHRASES = {
    "table": "",
    "sample": " on the certificate's sample of reference rows",
    "graph": " on the certificate's neighbour graph",
}


class ClaimReport:
    """Collects the verdicts on the claims of one result, from which a `Verification` is built.

    Attributes:
        confirmed: The claims that hold.
        unconfirmed: The claims that could not be decided.
        trusted: The parts of the result that are not checked.
        bound: The confirmed bound. It bounds the cost if the result has one, and else the value.
    """

    def __init__(
        self, result: Result, request: Request, claim: Mapping[str, Any], reference: Block
    ) -> None:
        """Start the report, after the input has been confirmed to be unchanged.

        Raises:
            Refuted: The result is wrong about whether its proof covers the whole table.
        """
        self._result = result
        self._request = request
        self._reference = reference
        self._size = len(claim["ranking"])
        self._has_members = bool(self._size or request.given)
        self._rests_on = claim["rests_on"]
        self._offset: float = 0.0  # the result's value minus the checker's

        self._scope = _proof_scope(reference)
        if self._scope != result.proof_about:
            raise Refuted(f"the proof is about the {self._scope}, and not the {result.proof_about}")
        self._scope_phrase = _SCOPE_PHRASES[self._scope]

        skipped = f", of which {result.skipped:,} are left out as bad" if result.skipped else ""
        grouped = " once its pairs are grouped" if request.pairs else ""
        self.confirmed = [f"the input is unchanged, with {result.rows:,} rows{grouped}{skipped}"]
        self.unconfirmed: list[str] = []
        self.trusted = ["the order and gains of the rows, the passes, the notes and the report"]
        self.trusted += unverified_model_claims(request)
        if result.changes:
            self.trusted.append("the changes from --start-from")
        self.bound: float | None = None

    def check(self, findings: ScanFindings, selected: Block) -> None:
        """Add a verdict on each claim to the report, or raise `Refuted` at the first false one."""
        self._check_feasibility(findings.violations)
        if findings.value is None:
            self.unconfirmed.append(
                "the value and the bound, which rest on an objective of your own"
            )
            return

        if "neighbours" in self._reference:
            self._check_graph(findings.terms)
        if self._reference.get("is_sample"):
            verdicts = self.confirmed if self._reference["is_drawn"] else self.unconfirmed
            verdicts.append(f"that the sample is the one that the seed {self._request.seed} draws")

        if self._result.until:
            self._check_goal(self._result.until, findings)
        else:
            self._offset = self._value_offset(findings.terms)
            self._check_applicable_fields(findings.terms)
            self._check_unserved_clients(findings.terms, selected)
            self._check_value(findings.value, findings.tolerance)
            self._check_cost_on_all_rows(findings.cost_all_rows, findings.cost_tolerance)
            self._check_bound(findings.bound)
        self._check_factors()
        self._check_optimality()

    def _check_feasibility(self, violations: list[str]) -> None:
        """Check that the result reports violations if and only if the selection has any."""
        result = self._result
        has_own_matroid = bool(self._request.matroid)  # which the checker cannot test
        if violations and not result.violations:
            raise Refuted(f"the selection violates a constraint: {violations[0]}")
        if result.violations and not (violations or has_own_matroid):
            raise Refuted("the selection satisfies the constraints that it is said to violate")
        if result.violations and result.certified:
            raise Refuted("a selection that violates a constraint is not certified")

        if violations:
            self.confirmed.append(
                f"the selection violates a constraint, as stated: {violations[0]}"
            )
        else:
            self.confirmed.append(f"the {self._size:,} selected rows satisfy the constraints")
        if has_own_matroid:
            self.unconfirmed.append("that they are independent in a matroid of your own")

    def _check_graph(self, terms: list[Formula]) -> None:
        """Check that the options ask for this graph, and that its lists have the stated recall."""
        graph = self._result.graph
        graph_terms = [
            term
            for term in terms
            if isinstance(term, FacilityLocationFormula | SparseGraphCutFormula)
        ]
        if not (graph and graph_terms and self._graph_matches_options(graph, len(graph_terms))):
            raise Refuted("the certificate's graph is not one that its options ask for")

        recall = estimate_recall(graph_terms[0])
        if graph["search"] == "exact":
            stated_recall = 1.0
            allowance = 0.0
        else:
            stated_recall = graph["recall"]
            # The stated standard error could be forged, so use the checker's own.
            allowance = 10 * recall.standard_error + 0.01
        recall_phrase = (
            f"the lists of {recall.rows:,} rows that it drew "
            f"hold {recall.mean:.1%} of their nearest"
        )
        if recall.mean < stated_recall - allowance:
            raise Refuted(f"{recall_phrase}, and not {stated_recall:.1%}")

        self.confirmed.append(recall_phrase)
        if recall.rows < len(self._reference["neighbours"]):
            self.trusted.append("that the other rows' lists are as good")

    def _graph_matches_options(self, graph: Mapping[str, Any], graph_term_count: int) -> bool:
        """Return whether the options, the result's `graph` and the stored lists all agree."""
        request = self._request
        node_count, degree = self._reference["neighbours"].shape
        is_exact = graph["search"] == "exact"
        return (
            graph_term_count == len(request.needs.graph)
            and request.search in (None, graph["search"])
            and graph["nearest"] == degree == min(request.nearest or degree, node_count)
            and is_exact == (graph["recall"] is None)
            # An exact graph that only stands in for true distances gives a proof about the table.
            and not (is_exact and all(need.approximates for need in request.needs.graph))
        )

    def _check_goal(self, until: Mapping[str, Any], findings: ScanFindings) -> None:
        """Check the figures of a run with `--until`, and its lower bound on the cost."""
        result = self._result
        value_all_rows = findings.value_all_rows
        cost = findings.selection_cost
        assert findings.least_needed is not None
        if result.least_needed is None or result.cost_all_rows is not None or result.no_route:
            raise Refuted("the result has other figures than a goal gives")

        _check_close("value of the selected rows", result.value, findings.value, findings.tolerance)
        tolerance = findings.tolerance + 1e-9 * value_all_rows
        _check_close("value of all rows", until["all_rows"], value_all_rows, tolerance)
        _check_close("cost of the selected rows", result.cost, cost, 1e-12 * cost)

        share = min(result.least_needed / cost, 1) if cost else 1
        if result.least_needed != result.cost_lower_bound or result.certified > share + 1e-12:
            raise Refuted("the bounds on the cost and the certified share do not agree")
        if not (result.upper_bound or 0) >= value_all_rows - findings.tolerance:
            raise Refuted("all rows together do better than the bound on the value")

        self.bound = min(result.least_needed, findings.least_needed)
        if self.bound < result.least_needed:
            if not self._request.matroid:
                raise Refuted(f"the multipliers prove only that {self.bound!r} is needed")
            self.unconfirmed.append("the stated bound, which rests on a matroid of your own")
        bound_text = format_number(self.bound, ROUND_FLOOR)
        reached = f"{format_number(result.value)} of {format_number(value_all_rows)}"
        self.confirmed += [
            f"they reach {reached}{self._scope_phrase}",
            f"they cost {format_number(cost)}",
            f"no selection that reaches the goal{self._scope_phrase} costs less than {bound_text}",
        ]

    def _value_offset(self, terms: list[Formula]) -> Any:
        """Return the constant that a result adds to the checker's value.

        With `--similarities`, the checker works on distances of "top" − similarity, so the offset
        is the weighted sum of the terms' "top". Otherwise, if facility location is the only term, a
        result's value is the saving over serving no client, so the offset is the unserved cost.
        """
        if self._request.similarities:
            return sum(term.term["weight"] * term.term.get("top", 0) for term in terms)
        location = _sole_facility_location(terms)
        return location.term["unserved"] if location else 0.0

    def _check_applicable_fields(self, terms: list[Formula]) -> None:
        """Check that the result has a cost and a unit exactly if its objective does."""
        result = self._result
        location = facility_location_term(terms)
        sole_location = _sole_facility_location(terms)

        unit = None
        has_cost = False
        may_have_cost_all_rows = False
        if self._request.similarities:
            unit = "similarity" if sole_location else None
        elif location:
            unit = UNITS.get(location.metric)
            is_cost_defined = self._has_members or location.term["radius"] is not None
            has_cost = sole_location is not None and is_cost_defined
            may_have_cost_all_rows = True

        if (
            (result.cost is not None) != has_cost
            or (result.cost_lower_bound is not None) != has_cost
            or result.least_needed is not None
            or result.unit != unit
            or (result.cost_all_rows is not None and not may_have_cost_all_rows)
        ):
            raise Refuted("the result has other figures than its objective gives")

    def _check_unserved_clients(self, terms: list[Formula], selected: Block) -> None:
        """Check the stated number of k-center outliers, or of clients without a route.

        A client has no route if no distance is listed between it and any selected row.
        """
        result = self._result
        location = facility_location_term(terms)
        if result.outliers != (location.term.get("outliers") if location else None):
            raise Refuted("the result has other outliers than its options")
        if result.outliers is not None:
            if result.no_route or result.cost_all_rows is not None:
                raise Refuted("the result has other figures than its objective gives")
            return

        # Only precomputed distances can be missing. With a radius, such a client just costs that.
        if not location or location.metric != "precomputed" or location.term["radius"] is not None:
            return
        unreachable_count = location.count_unreachable(selected) if self._has_members else 0
        stated = result.no_route or {"clients": 0}
        if stated["clients"] != unreachable_count:
            raise Refuted(
                f"{unreachable_count:,} clients have no route, and not {stated['clients']:,}"
            )
        if unreachable_count:
            penalty = location.term["unserved"]
            _check_close("cost of no route", stated["counted_as"], penalty, 1e-12 * penalty)
            self.confirmed.append(
                f"{unreachable_count:,} have no route, and each counts as {format_number(penalty)}"
            )

    def _check_value(self, value: float, tolerance: float) -> None:
        """Check the stated value, and any stated cost, against the checker's value."""
        result = self._result
        if result.cost is not None:
            _check_close("cost of the selected rows", result.cost, -value, tolerance)
        tolerance = tolerance + 1e-15 * abs(self._offset)
        _check_close("value of the selected rows", result.value, value + self._offset, tolerance)

        if result.cost is None:
            self.confirmed.append(
                f"their value is {format_number(result.value)}{self._scope_phrase}"
            )
        else:
            self.confirmed.append(f"their cost is {format_number(result.cost)}{self._scope_phrase}")

    def _check_cost_on_all_rows(self, measured: float | None, tolerance: float) -> None:
        """Check any stated `cost_all_rows`. `measured` is None if the checker has no figure."""
        result = self._result
        stated = result.cost_all_rows
        if stated is None:
            return
        claim = f"that their cost on all rows is {format_number(stated)}"

        if measured is None:
            repeats_cost_of_empty_set = not self._has_members and stated == result.cost
            if not repeats_cost_of_empty_set:
                self.unconfirmed.append(claim)
        elif self._scope == "graph" and result.rows - result.skipped > CHECKED_ROWS:
            # On a graph this large, the run has estimated the cost from a sample.
            self.confirmed.append(f"their cost on all rows is {format_number(measured)}")
            standard_error = min(result.cost_all_rows_error or 0, 0.05 * measured)
            if abs(stated - measured) > 4 * standard_error + tolerance:
                self.unconfirmed.append(claim)
        else:
            _check_close("cost on all rows of the selected rows", stated, measured, tolerance)
            if self._scope != "table" or stated != result.cost:
                self.confirmed.append(claim)

    def _check_bound(self, proven: float | None) -> None:
        """Check the stated bound and the certified share, given the checker's bound `proven`."""
        result = self._result
        assert proven is not None and result.upper_bound is not None
        value, stated_bound, conversion_error = self._stated_value_and_bound(result.upper_bound)
        if not (stated_bound >= value or result.violations):
            shown = self._format_bound(stated_bound)
            raise Refuted(f"the selected rows do better than the bound of {shown}")

        share = _certified_share(value + conversion_error, stated_bound - conversion_error)
        if self._request.similarities:
            share = _certified_share(result.value, result.upper_bound)
            # Converting the similarities to distances has rounded them.
            proven = proven + conversion_error
        if not result.certified <= share + 1e-12:
            raise Refuted(f"value and bound certify {share!r}, and not {result.certified!r}")

        if stated_bound + conversion_error >= proven:
            confirmed = max(stated_bound, proven)
        else:
            self._report_unproven_bound(stated_bound, proven)
            confirmed = proven
        if math.isfinite(confirmed):
            self.bound = self._to_result_convention(confirmed)
            shown = self._format_bound(confirmed)
            self.confirmed.append(f"no selection can do better than {shown}{self._scope_phrase}")

    def _stated_value_and_bound(self, upper_bound: float) -> tuple[float, float, float]:
        """Return the result's value and bound in the checker's convention, and the rounding error.

        Raises:
            Refuted: The result's bound on the value is tighter than its bound on the cost.
        """
        result = self._result
        conversion_error = 1e-15 * abs(self._offset)
        if result.cost is None or result.cost_lower_bound is None:
            return result.value - self._offset, upper_bound - self._offset, conversion_error
        if not upper_bound >= self._offset - result.cost_lower_bound - conversion_error:
            raise Refuted("the bounds on the value and on the cost do not agree")
        return -result.cost, -result.cost_lower_bound, 0.0

    def _report_unproven_bound(self, stated: float, proven: float) -> None:
        """Handle a stated bound that is tighter than the proven one.

        It is listed as unconfirmed if it comes from an argument that the checker cannot repeat: the
        guarantee of the solver's passes, or a user's own matroid. Otherwise it is refuted.
        """
        if self._rests_on == "passes":
            cause = "the passes themselves"
        elif self._rests_on == "oracle" and self._request.matroid:
            cause = "a matroid of your own"
        else:
            raise Refuted(
                f"the multipliers prove a bound of {self._to_result_convention(proven)!r}, and not "
                f"{self._to_result_convention(stated)!r}"
            )
        shown = self._format_bound(stated)
        self.unconfirmed.append(f"the stated bound of {shown}, which rests on {cause}")

    def _check_factors(self) -> None:
        """List each approximation factor as unconfirmed unless the confirmed bound implies it."""
        result = self._result
        if self.bound is None:
            value_bound = math.inf
        elif result.cost is not None and not result.until:
            value_bound = self._offset - self.bound
        else:
            value_bound = self.bound

        factors = {"proven": result.proven_factor, "expected": result.expected_factor}
        for name, factor in factors.items():
            if factor and (result.until or value_bound > factor * result.value * (1 + 1e-9)):
                self.unconfirmed.append(
                    f"the {name} factor of {format_number(factor, ROUND_CEILING)}"
                )

    def _check_optimality(self) -> None:
        """Confirm a claim of optimality if the confirmed bound implies it, or else qualify it."""
        result = self._result
        if not result.optimal:
            return
        if result.violations or self._scope != "table":
            raise Refuted(
                "only a feasible selection with a proof about the whole table can be optimal"
            )

        reached = result.value if result.cost is None else result.cost
        stated = result.upper_bound if result.cost is None else result.cost_lower_bound
        if _closes_gap(reached, self.bound):
            self.confirmed.append("the selection is optimal")
        elif _closes_gap(reached, stated):
            self.unconfirmed.append("that the selection is optimal, which rests on that bound")
        else:
            self.trusted.append("that the selection is optimal, which rests on a search by HiGHS")

    def _to_result_convention(self, bound: float) -> float:
        """Convert the checker's bound to one on the result's cost, or else on its value."""
        if self._result.cost is None:
            return float(bound + self._offset)
        return float(0.0 - bound)  # which, unlike -bound, is never −0

    def _format_bound(self, bound: float) -> str:
        """Format the checker's bound in the result's convention, rounded so that it stays valid."""
        rounding = ROUND_CEILING if self._result.cost is None else ROUND_FLOOR
        return format_number(self._to_result_convention(bound), rounding)


def _proof_scope(reference: Block) -> str:
    """Return the `proof_about` that these reference rows allow."""
    if "neighbours" in reference:
        return "graph"
    return "sample" if reference.get("is_sample") else "table"


def _sole_facility_location(terms: list[Formula]) -> FacilityLocationFormula | None:
    """Return the objective's only term, if that is facility location with the weight 1."""
    if len(terms) == 1 and terms[0].term["weight"] == 1:
        return facility_location_term(terms)
    return None


def _check_close(name: str, stated: Any, computed: Any, tolerance: float) -> None:
    """Raise `Refuted` unless a stated figure is within the tolerance of the computed one."""
    if not abs(stated - computed) <= tolerance + 1e-300:
        raise Refuted(f"the {name} is {float(computed)!r}, and not {stated!r}")


def _closes_gap(reached: float, bound: float | None) -> bool:
    """Return whether a bound agrees with a value or a cost to nine digits.

    For a whole number, it must also rule out the next one.
    """
    gap = math.inf if bound is None else abs(bound - reached)
    return gap <= 1e-9 * abs(reached) and (gap < 1 or not float(reached).is_integer())


def _certified_share(value: float, bound: float) -> float:
    """Return the share of the optimum that a value is proven to reach, given an upper bound."""
    if value >= bound:
        return 1.0
    if value > 0:
        return value / bound
    if bound < 0:  # both are negated costs
        return bound / value
    return 0.0
