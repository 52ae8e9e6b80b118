"""The checker's entry point: one scan of the table, which evaluates a selection and its proof.

`scan` finds the constraints that the selection breaks, its value, and the bound that the
certificate's multipliers prove. It compares nothing with the result's claims. Its caller does that
with the `ScanFindings`. There are three kinds of problem, each with its own argument.

**Maximising f.** `linear_bound.py` gives a constant c and a price w(x) for each row, with
f(T) ≤ c + Σ w(x) over x in T for every set T. Hence

    OPT ≤ c + the highest total price of a feasible set,

and `price_bound.py` bounds that total from above. Facility location is a cost to minimise, and
is treated as f = −cost.

**Reaching a goal τ at the least cost** (`--until`). A set T that reaches the goal has
τ ≤ f(T) ≤ c + Σ w(x). So for any multiplier θ ≥ 0, which a proof stores as "exchange_rate",

    cost(T) ≥ cost(T) + θ·(τ − c − Σ w(x)) ≥ θ·τ − θ·c − the highest total of θ·w(x) − cost(x).

**k-center.** If no feasible set covers enough weight of clients within a radius, then the optimal
radius is larger. `k_center.py` has the details.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .arrays import Array, Block, ChunkRunner, FetchRows, PerRow, Refuted, round_up
from .feasibility import ConstraintChecker
from .formulas import formula_class
from .formulas.base import Formula, LinearBound
from .formulas.facility_location import facility_location_term
from .goal import SetValue, Tally
from .k_center import KCenterCheck
from .linear_bound import (
    bound_from_gains,
    bound_from_multipliers,
    value_and_tolerance,
    value_rounded_up,
    weighted_sum,
)
from .price_bound import TotalPriceBound
from .table_cost import TableCost

# The objectives whose bound may be f(all rows), which `goal.py` computes from tallies.
_OBJECTIVES_WITH_TALLY = ("linear", "coverage", "feature-based", "probabilistic-coverage")


@dataclass(frozen=True)
class ScanInput:
    """The rows that a scan works on.

    Attributes:
        selected: The selected rows and any rows of `--given`, each once.
        fetch_rows: Returns any other rows that the certificate names by number.
        reference: The reference rows, as `Formula.reference` describes them.
        blocks: All usable rows of the table. They are read once.
        runner: Provides threads and memory for large arrays.
    """

    selected: Block
    fetch_rows: FetchRows
    reference: Block
    blocks: Iterable[Block]
    runner: ChunkRunner


@dataclass
class ScanFindings:
    """What a scan has computed. A field is None if it does not apply or could not be computed.

    For facility location and k-center, `value` and `bound` are minus the cost.

    Attributes:
        terms: The formulas of the objective's terms. Empty if one is the user's own objective.
        violations: A phrase for each constraint that the selection breaks.
        value: The selection's value.
        tolerance: How far another correct computation of the value can differ from `value`.
        bound: A proven upper bound on the optimum. It is infinite if nothing is proven.
        cost_all_rows: For facility location, the mean distance to the selection that
            `table_cost.py` measures on the whole input.
        cost_tolerance: How far another correct computation can differ from `cost_all_rows`.
        value_all_rows: For `--until`, the value of all rows together.
        selection_cost: For `--until`, the selection's cost, or its size if rows have no costs.
        least_needed: For `--until`, a proven lower bound on the cost of reaching the goal.
    """

    terms: list[Formula]
    violations: list[str] = field(default_factory=list)
    value: float | None = None
    tolerance: float = 0.0
    bound: float | None = None
    cost_all_rows: float | None = None
    cost_tolerance: float = 0.0
    value_all_rows: float = 0.0
    selection_cost: float = 0.0
    least_needed: float | None = None


def scan(
    problem: dict[str, Any], claim: dict[str, Any], proof: dict[str, Any] | None, table: ScanInput
) -> ScanFindings:
    """Read the table once, and return the selection's violations and value, and the proven bound.

    Args:
        problem: The objective's "terms", the constraints under "limits", and the "scaling". The
            caller has derived them from the options and the input.
        claim: The certificate's `claim`.
        proof: The certificate's `proof`, if it has one. Nothing in it is trusted.
        table: The rows.

    Raises:
        Refuted: A row is selected twice, or the proof is not a valid one.
    """
    constraints = _build_constraints(problem, claim, proof, table.runner)
    if len(table.selected["row"]) < len(claim["ranking"]) + len(constraints.given):
        raise Refuted("a row is selected twice")

    if problem["terms"][0]["name"] == "k-center":
        return _scan_k_center(problem, constraints, proof, table)

    terms = _build_formulas(problem, table)
    if claim.get("until"):
        return _scan_goal(terms, constraints, proof, claim["until"]["share"], table)
    return _MaximisationScan(terms, constraints, proof, claim["rests_on"], table).run()


def _build_constraints(
    problem: dict[str, Any],
    claim: dict[str, Any],
    proof: dict[str, Any] | None,
    runner: ChunkRunner,
) -> ConstraintChecker:
    """Return the constraint checker, set up to confirm the proof's maximum selection size."""
    stated = problem["limits"]
    given_count = len(stated.get("given", ()))
    size = proof["size"] - given_count if proof else 0
    usable_rows = claim["rows"] - claim["skipped"] - given_count
    # No selection exceeds k or the table, so these two sizes need no evidence from the budgets.
    size_to_confirm = 0 if size in (stated["k"], usable_rows) else size
    return ConstraintChecker(stated, size_to_confirm, problem["scaling"], runner)


def _build_formulas(problem: dict[str, Any], table: ScanInput) -> list[Formula]:
    """Return a formula for each term, or none at all if any term is the user's own objective."""
    on_graph = "neighbours" in table.reference
    classes = []
    for term in problem["terms"]:
        formula = formula_class(term, on_graph)
        if formula is None:
            return []
        classes.append(formula)

    return [
        formula(term, table.fetch_rows, table.reference, problem["scaling"], table.runner)
        for formula, term in zip(classes, problem["terms"], strict=True)
    ]


class _MaximisationScan:
    """Evaluates the selection, and bounds the maximum of the objective.

    The bound is the minimum of up to three: the bound from the prices, the value of all rows
    together, and the value of the included rows if no further row fits beside them.
    """

    def __init__(
        self,
        terms: list[Formula],
        constraints: ConstraintChecker,
        proof: dict[str, Any] | None,
        rests_on: str,
        table: ScanInput,
    ) -> None:
        """Prepare the scan.

        `rests_on` says where the claimed bound comes from. The value of all rows is computed only
        if it is "all rows".
        """
        self._terms = terms
        self._constraints = constraints
        self._table = table
        self._has_selection = len(table.selected["row"]) > 0
        self._is_integral = True  # as far as the blocks so far show

        location = facility_location_term(terms)
        # Without a radius, facility location is defined only for nonempty sets.
        self._must_be_nonempty = location is not None and location.term["radius"] is None

        self._pricing: _PriceBoundParts | None = None
        if terms and proof:
            best_total = TotalPriceBound(
                constraints, proof, self._must_be_nonempty, table.fetch_rows
            )
            constant, price = _linear_bound(terms, proof, table.fetch_rows)
            self._pricing = _PriceBoundParts(constant, price, best_total)

        self._table_cost: TableCost | None = None
        if location and self._has_selection:
            self._table_cost = TableCost(location, table.selected)
        self._all_rows = _start_value_of_all_rows(terms) if rests_on == "all rows" else None

    def run(self) -> ScanFindings:
        """Read the table, and return the findings."""
        for block, prices in self._table.runner.map(self._price_block, self._table.blocks):
            self._add_block(block, prices)

        terms = self._terms
        selected = self._table.selected
        findings = ScanFindings(terms, list(self._constraints.violations(selected)))
        if not terms:
            return findings

        summands = [term.summands(selected) for term in terms]
        findings.value, findings.tolerance = value_and_tolerance(terms, summands)
        if self._table_cost:
            location_summands = summands[terms.index(self._table_cost.formula)]
            findings.cost_all_rows, findings.cost_tolerance = self._table_cost.result(
                location_summands
            )
        findings.bound = self._bound(findings.value)
        return findings

    def _price_block(self, block: Block) -> tuple[Block, Array | None]:
        """Return a block with its prices, if there is a proof. This runs on several threads."""
        prices = self._pricing.price(block) if self._pricing else None
        return block, prices

    def _add_block(self, block: Block, prices: Array | None) -> None:
        self._constraints.count(block)
        if self._pricing and prices is not None:
            self._pricing.best_total.add(block, prices)
        if self._all_rows:
            self._all_rows.add(self._all_rows.tally(block))
            # Only a monotone objective is at most the value of all rows.
            if not all(term.is_monotone(block) for term in self._terms):
                raise Refuted("the bound is the value of all rows, but the objective can fall")
        if self._table_cost:
            self._table_cost.add(block)
        self._is_integral &= all(term.is_integral(block) for term in self._terms)

    def _bound(self, selection_value: float) -> float:
        """Return the best upper bound after the last block, which is infinite if there is none."""
        bound = math.inf
        if self._pricing:
            bound = round_up(self._pricing.constant + self._pricing.best_total.total())
            if not math.isfinite(bound):
                raise Refuted("the multipliers prove no finite bound")
        if self._all_rows:
            bound = min(bound, round_up(self._all_rows.value()))
        if len(self._constraints.included) >= self._constraints.max_size():  # no other row fits
            bound = min(bound, self._value_of_included_rows())

        if self._must_be_nonempty and not self._has_selection:
            # The prices have covered only nonempty sets, so the empty selection is added here.
            bound = max(bound, selection_value)
        return _tighten(bound, self._terms, self._is_integral)

    def _value_of_included_rows(self) -> float:
        """Return the value of the rows of `--include` and `--given`, rounded up."""
        numbers = np.append(self._constraints.included, self._constraints.given)
        included = self._table.fetch_rows(numbers)
        values = (self._table.runner.total(term.summands(included)) for term in self._terms)
        return value_rounded_up(self._terms, included, values)


class _PriceBoundParts(NamedTuple):
    """The parts of the bound c + (the highest total price of a feasible set)."""

    constant: float  # c
    price: PerRow  # w
    best_total: TotalPriceBound


def _linear_bound(
    terms: list[Formula], proof: dict[str, Any], fetch_rows: FetchRows
) -> LinearBound:
    """Return c and w from a proof's multipliers, or from the gains over its "given" set of rows."""
    if proof["given"] is None:
        return bound_from_multipliers(terms, proof["multipliers"])
    return bound_from_gains(terms, fetch_rows(np.unique(proof["given"])))


def _start_value_of_all_rows(terms: list[Formula]) -> SetValue:
    """Return an empty `SetValue` for all rows, or raise `Refuted` if the objective has no tally."""
    if not terms or not all(term.term["name"] in _OBJECTIVES_WITH_TALLY for term in terms):
        raise Refuted("the value of all rows cannot be checked for this objective")
    return SetValue(terms)


def _tighten(bound: float, terms: list[Formula], is_integral: bool) -> float:
    """Return a tighter bound if the objective is a single term of weight 1, else the same bound.

    If all values are integers, so is the optimum, and the bound can be rounded down. It is also
    capped at the term's maximum value.
    """
    if len(terms) == 1 and terms[0].term["weight"] == 1 and bound < math.inf:
        if is_integral:
            bound = math.floor(bound)
        bound = min(bound, terms[0].max_value())
    return bound


def _scan_goal(
    terms: list[Formula],
    constraints: ConstraintChecker,
    proof: dict[str, Any] | None,
    share: float,
    table: ScanInput,
) -> ScanFindings:
    """Evaluate the selection, and bound the cost of reaching `share` of the value of all rows."""
    best_total = None
    constant = 0.0
    price: PerRow = _row_costs  # a placeholder: without a proof, the prices are not used
    theta = 0
    if proof:
        best_total = TotalPriceBound(constraints, proof, False, table.fetch_rows)
        constant, price = bound_from_multipliers(terms, proof["multipliers"])
        theta = max(proof["exchange_rate"], 0)
    all_rows = SetValue(terms)

    def measure_block(block: Block) -> tuple[Block, Array, list[Tally]]:
        return block, price(block), all_rows.tally(block)

    has_integer_costs = True
    for block, prices, tallies in table.runner.map(measure_block, table.blocks):
        constraints.count(block)
        all_rows.add(tallies)
        if not all(term.is_monotone(block) for term in terms):
            raise Refuted("a goal needs a monotone objective")
        if best_total:
            best_total.add(block, round_up(theta * prices) - _row_costs(block))
        has_integer_costs &= not (_row_costs(block) % 1).any()

    findings = _evaluate_against_goal(terms, constraints, all_rows, share, table)

    # These terms add up to minus the lower bound, so rounding their sum up rounds the bound down.
    negated_terms = [0.0]
    if best_total:
        negated_terms = [theta * constant, best_total.total(), -theta * all_rows.goal(share)]
    cost_bound = -round_up(math.fsum(negated_terms), *negated_terms)
    if not math.isfinite(cost_bound):
        raise Refuted("the multipliers prove no finite bound")
    if has_integer_costs:
        cost_bound = math.ceil(cost_bound)
    findings.least_needed = float(max(cost_bound, 0))
    return findings


def _evaluate_against_goal(
    terms: list[Formula],
    constraints: ConstraintChecker,
    all_rows: SetValue,
    share: float,
    table: ScanInput,
) -> ScanFindings:
    """Return the findings about the selection itself. Missing the goal counts as a violation."""
    findings = ScanFindings(
        terms,
        list(constraints.violations(table.selected)),
        value_all_rows=all_rows.value(),
        selection_cost=table.runner.total(_row_costs(table.selected)),
    )
    summands = [term.summands(table.selected) for term in terms]
    findings.value, findings.tolerance = value_and_tolerance(terms, summands)

    borderline_value = weighted_sum(terms, (term.borderline_value for term in terms))
    if all_rows.is_goal_missed(table.selected, summands, share, borderline_value):
        findings.violations.append(f"it does not reach {share * 100:.15g}% of the whole")
    return findings


def _row_costs(block: Block) -> Array:
    """Return each row's cost towards a goal, which is 1 if there is no column of costs."""
    return np.asarray(block.get("cost", np.broadcast_to(1.0, len(block["row"]))))


def _scan_k_center(
    problem: dict[str, Any],
    constraints: ConstraintChecker,
    proof: dict[str, Any] | None,
    table: ScanInput,
) -> ScanFindings:
    """Measure the selection's radius, and test whether the proof rules out a smaller radius R."""
    k_center = KCenterCheck(
        problem["terms"][0],
        table.fetch_rows,
        table.reference,
        problem["scaling"],
        table.selected,
        proof,
        table.runner,
    )
    best_total = TotalPriceBound(constraints, proof, True, table.fetch_rows) if proof else None

    def measure_block(block: Block) -> tuple[Block, Array, Array]:
        return block, k_center.price(block), k_center.client_distances(block)

    for block, prices, distances in table.runner.map(measure_block, table.blocks):
        constraints.count(block)
        k_center.add_distances(distances)
        if best_total:
            best_total.add(block, prices)

    radius, tolerance = k_center.radius_and_tolerance()
    bound = 0.0  # no radius is negative
    if best_total and best_total.total() < k_center.weight_to_cover:
        bound = -k_center.ruled_out_radius
    violations = list(constraints.violations(table.selected))
    return ScanFindings([k_center.location], violations, -radius, tolerance, bound)
