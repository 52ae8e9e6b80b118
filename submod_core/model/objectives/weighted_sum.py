"""A sum of objectives with positive weights, such as "facility-location + 0.5*linear".

    f(S) = Σ_i a_i·f_i(S)

The upper bound is the same weighted sum of the terms' bounds: constants, prices and errors all add
up. The multipliers are those of the terms, in a list under the key "parts". Likewise, the chain,
the evaluator and the relaxation of a sum each wrap one such object for each term.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.rows import Rows

from .common.chain import Chain
from .common.linear_form import LinearForm
from .common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Pricing,
    Relaxation,
    Wording,
)
from .common.sparse_term import SparseTerm
from .common.tally import Tally


class _TermWeights(tuple[float, ...]):
    """The weight of each term."""

    def total(self, values: Iterable[Any]) -> Any:
        """Return the weighted sum of `values`, which has one number or array for each term."""
        return sum(map(operator.mul, self, values))

    def total_price(self, prices_by_term: Iterable[Floats]) -> Floats:
        """Return the weighted sum of the terms' prices, each of which is rounded up first.

        The terms may cancel, so an allowance relative to their sum would be too small.
        """
        total: Floats = self.total(prices + ROUNDING * np.abs(prices) for prices in prices_by_term)
        return total


def weighted_sum(terms: Sequence[Objective], weights: Sequence[float]) -> Objective:
    """Return the weighted sum of some objectives.

    If a term needs a non-empty selection, the cost of its empty set is raised by more than any one
    row can cost in the other terms. A search of the sum then prefers every single row to none.
    """
    weighted_terms = list(zip(terms, weights, strict=True))
    highest_row_cost = -sum(
        weight * term.min_singleton_gain
        for term, weight in weighted_terms
        if math.isfinite(term.min_singleton_gain)
    )
    adjusted = [
        term.with_costlier_empty_set(2 * highest_row_cost / weight)
        for term, weight in weighted_terms
    ]
    return WeightedSum(adjusted, weights)


class WeightedSum(Objective):
    """A weighted sum of objectives. The methods on distances use the first term that has any."""

    def __init__(self, terms: Sequence[Objective], weights: Sequence[float]) -> None:
        self._terms = terms
        self._weights = _TermWeights(weights)
        self.min_singleton_gain = self._weights.total(term.min_singleton_gain for term in terms)
        self.needs_a_row = any(term.needs_a_row for term in terms)
        self.is_submodular = all(term.is_submodular for term in terms)
        # A modular term's prices are its gains, so the other terms decide how to bound the sum.
        others = [term for term in terms if not term.is_modular] or terms
        self.tries_singleton_bound = all(term.tries_singleton_bound for term in others)
        self.resumes_fit = any(term.resumes_fit for term in others)
        self.monotone = all(term.monotone for term in terms)
        self.non_negative = all(term.non_negative for term in terms)
        self.rounding = max(term.rounding for term in terms)

        self._distance_term = next((term for term in terms if term.has_distances), terms[0])
        self.has_distances = self._distance_term.has_distances
        self.needs_table_scan = self._distance_term.needs_table_scan
        self.reach = math.inf if self.has_distances else min(term.reach for term in terms)

        units = (term.wording.unit for term in terms)
        unit = next((unit for unit in units if unit and unit != "similarity"), None)
        constant = self._weights.total(term.wording.constant for term in terms)
        self.wording = Wording(unit, constant=constant)

    def parameters(self) -> list[dict[str, Any]]:
        return [parameters for term in self._terms for parameters in term.parameters()]

    def distances(self, members: Rows) -> Callable[[Floats], Floats]:
        return self._distance_term.distances(members)

    def unreached_clients(self, members: Rows) -> tuple[Ints, float]:
        return self._distance_term.unreached_clients(members)

    def mean_distance(self, members: Rows) -> float:
        return self._distance_term.mean_distance(members)

    def linear_form(self, rows: Rows) -> LinearForm | None:
        forms = []
        for term in self._terms:
            form = term.linear_form(rows)
            if form is None:
                return None
            forms.append(form)
        return LinearForm.weighted_sum(forms, self._weights)

    def sparse_terms(self) -> list[SparseTerm]:
        return [sparse_term for term in self._terms for sparse_term in term.sparse_terms()]

    def prepare(self, rows: Rows) -> Rows:
        for term in self._terms:
            rows = term.prepare(rows)
        return rows

    def value(self, rows: Rows) -> float:
        return float(self._weights.total(term.value(rows) for term in self._terms))

    def magnitude(self, rows: Rows) -> float:
        return float(self._weights.total(term.magnitude(rows) for term in self._terms))

    def error(self, rows: Rows) -> float:
        return float(self._weights.total(term.error(rows) for term in self._terms))

    def gains(self, members: Rows) -> PerRow:
        gains_by_term = [term.gains(members) for term in self._terms]
        return lambda rows: self._weights.total(gains(rows) for gains in gains_by_term)

    def gains_for_bound(self, members: Rows) -> PerRow:
        gains_by_term = [term.gains(members) for term in self._terms]
        return lambda rows: self._weights.total_price(gains(rows) for gains in gains_by_term)

    def increments(self, members: Rows) -> Floats:
        increments: Floats = self._weights.total(term.increments(members) for term in self._terms)
        return increments

    def tally(self, rows: Rows) -> Tally:
        return [entry for term in self._terms for entry in term.tally(rows)]

    def value_of_tally(self, tally: Tally) -> float:
        values = [
            term.value_of_tally([entry]) for term, entry in zip(self._terms, tally, strict=True)
        ]
        return float(self._weights.total(values))

    def evaluator(self, pool: Rows) -> Evaluator:
        return _SumEvaluator(pool, [term.evaluator(pool) for term in self._terms], self._weights)

    def evaluator_near(self, pool: Rows, around: Ints, loss_scale: float) -> Evaluator:
        evaluators = [
            term.evaluator_near(pool, around, loss_scale / weight)
            for term, weight in zip(self._terms, self._weights, strict=True)
        ]
        return _SumEvaluator(pool, evaluators, self._weights)

    def chain(self, rows: Rows, size: int) -> Chain:
        return _SumChain([term.chain(rows, size) for term in self._terms], self._weights)

    def sketch(self, size: int, detail: int = 1) -> Objective:
        sketches = [term.sketch(size, detail) for term in self._terms]
        return self if sketches == list(self._terms) else WeightedSum(sketches, self._weights)

    def multipliers(self, members: Rows) -> Multipliers:
        return {"parts": [term.multipliers(members) for term in self._terms]}

    def prices(self, multipliers: Multipliers) -> Prices:
        bounds = [
            term.prices(term_multipliers)
            for term, term_multipliers in zip(self._terms, multipliers["parts"], strict=True)
        ]
        return Prices(
            constant=self._weights.total(bound.constant for bound in bounds),
            of=lambda rows: self._weights.total_price(bound.of(rows) for bound in bounds),
            error=self._weights.total(bound.error for bound in bounds),
        )

    def pricer(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Pricing]:
        pricers = [
            term.pricer(members, term_multipliers)
            for term, term_multipliers in zip(self._terms, multipliers["parts"], strict=True)
        ]

        def price(rows: Rows) -> Pricing:
            pricings = [pricer(rows) for pricer in pricers]
            # The pool is stratified by the first term that reports the rows' nearest members.
            with_locations = (pricing for pricing in pricings if pricing.nearest_member is not None)
            located = next(with_locations, pricings[0])
            return Pricing(
                self._weights.total(pricing.gains for pricing in pricings),
                self._weights.total_price(pricing.prices for pricing in pricings),
                located.nearest_member,
                located.locality,
            )

        return price

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        assert isinstance(evaluator, _SumEvaluator)
        starts = start["parts"] if start else [None] * len(self._terms)
        by_term = zip(self._terms, evaluator.terms, starts, strict=True)
        relaxations = [
            term.relaxation(term_evaluator, members, term_start)
            for term, term_evaluator, term_start in by_term
        ]
        return _SumRelaxation(relaxations, self._weights)


class _SumChain(Chain):
    """A chain whose gains and incremental values are the weighted sums of the terms' chains."""

    def __init__(self, terms: list[Chain], weights: _TermWeights) -> None:
        self._terms = terms
        self._weights = weights
        self.increments = weights.total(term.increments for term in terms)

    def gains(self, rows: Ints) -> Floats:
        gains: Floats = self._weights.total(term.gains(rows) for term in self._terms)
        return gains

    def exchange(self, evicted: Sequence[int], row: int) -> None:
        for term in self._terms:
            term.exchange(evicted, row)
        self._update_increments(np.array([row]))

    def refresh(self, members: Ints) -> Ints:
        changed_by_term = [term.refresh(members) for term in self._terms]
        changed = np.unique(np.concatenate(changed_by_term))
        self._update_increments(changed)
        return changed

    def _update_increments(self, members: Ints) -> None:
        by_term = (term.increments[members] for term in self._terms)
        self.increments[members] = self._weights.total(by_term)


class _SumEvaluator(Evaluator):
    """An evaluator whose gains and losses are the weighted sums of the terms' evaluators."""

    def __init__(self, pool: Rows, terms: list[Evaluator], weights: _TermWeights) -> None:
        super().__init__(pool)
        self.terms = terms
        self._weights = weights
        if all(term.all_gains is not None for term in terms):
            self.batch = max(len(pool), 1)  # as gains are only looked up and added
        else:
            self.batch = min(term.batch for term in terms)
        self.exact = all(term.exact for term in terms)
        self.step_cost = sum(term.step_cost for term in terms)
        others = [term for term in terms if not term.is_modular] or terms
        self.has_leave_one_out_gains = all(term.has_leave_one_out_gains for term in others)

    def gains(self, rows: Ints) -> Floats:
        gains: Floats = self._weights.total([term.gains(rows) for term in self.terms])
        return gains

    def leave_one_out_gains(self, members: Ints) -> Floats:
        gains_by_term = [term.leave_one_out_gains(members) for term in self.terms]
        gains: Floats = self._weights.total(gains_by_term)
        return gains

    def add(self, row: int) -> float:
        gains = [term.add(row) for term in self.terms]
        return float(self._weights.total(gains))

    def remove(self, row: int) -> float:
        losses = [term.remove(row) for term in self.terms]
        return float(self._weights.total(losses))


class _SumRelaxation(Relaxation):
    """A relaxation that fits the multipliers of all terms against the same fractional solution."""

    def __init__(self, terms: list[Relaxation], weights: _TermWeights) -> None:
        self._terms = terms
        self._weights = weights
        self.cost = sum(term.cost for term in terms)
        self.has_partial_pricing = any(term.has_partial_pricing for term in terms)
        self.steps = max(term.steps for term in terms)

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        constants, prices = zip(*(term.prices(focus) for term in self._terms), strict=True)
        return self._weights.total(constants), self._weights.total(prices)

    def multipliers(self) -> Multipliers:
        return {"parts": [term.multipliers() for term in self._terms]}

    def step(self, selection: Floats, decrease: float) -> None:
        """Step each term, dividing the decrease evenly among those with multipliers to fit."""
        adjustable_count = max(sum(1 for term in self._terms if term.steps > 0), 1)
        for term, weight in zip(self._terms, self._weights, strict=True):
            term.step(selection, decrease / weight / adjustable_count)
