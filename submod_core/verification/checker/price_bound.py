"""An upper bound on the total price Σ w(x) of any feasible set, from one scan of priced rows.

The method is Lagrangian relaxation. The proof *keeps* some constraints, and *relaxes* others with a
dual value π each. Write Σₓ for a sum over the rows x of a feasible set T, and Σᵢ for one over the
relaxed constraints. A constraint Σₓ aᵢ(x) ≤ bᵢ with πᵢ ≥ 0 gives πᵢ·(bᵢ − Σₓ aᵢ(x)) ≥ 0. So does a
lower quota Σₓ aᵢ(x) ≥ bᵢ with πᵢ ≤ 0. Adding these terms gives

    Σₓ w(x) ≤ Σᵢ πᵢ·bᵢ + Σₓ (w(x) − Σᵢ πᵢ·aᵢ(x)),

where the last bracket is the row's *reduced price*. A constraint that is neither kept nor relaxed
is ignored, which can only raise the bound.

It remains to bound the total reduced price under the kept constraints. A proof does that in one of
two ways:

- The kept constraints and the limit on the size form a matroid, so the greedy algorithm finds the
  best set. A row that greedy rejects in a subset of the table is also rejected in the whole table.
  So it is enough to hold the best set so far, and to run greedy on its union with each new block.
- The limit on the size is relaxed too, with the dual value η (`count_dual`). Then the total is at
  most η·size + Σ max(0, reduced price − η) over all rows, and no row needs to be held. An included
  row adds its reduced price − η even if that is negative. If sets have a minimum size m, η
  may be negative. It then relaxes |T| ≥ m, and m takes the place of the size.

The minimum size is k with `--exactly`, and 1 for an objective that needs a row. Greedy then takes
the first m rows even at negative prices, as its first m are the best independent set of that size.

`scan.py` supplies the prices. Every term is rounded up separately, as the terms may cancel.
"""

import math
from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from .arrays import Array, Block, FetchRows, PerRow, Refuted, look_up, round_up, row_sums, take_rows
from .feasibility import ConstraintChecker
from .matroids import MATROIDS
from .quotas import NO_LIMIT, QuotaCheck

_UNCONSTRAINED = -2  # stands for all groups that have no quota; no real group has this code
_ALL_ROWS = "all rows"  # the "column" under which a proof has a dual value for `--exactly`


class TotalPriceBound:
    """Bounds the total price of a feasible set. Call `add` on every block, and then `total`."""

    def __init__(
        self,
        constraints: ConstraintChecker,
        proof: dict[str, Any],
        must_be_nonempty: bool,
        fetch_rows: FetchRows,
    ) -> None:
        """Read the dual values and the kept constraints from a proof.

        Args:
            constraints: The problem's constraints. They must count each block before `total`.
            proof: The certificate's `proof`.
            must_be_nonempty: Whether the empty set is excluded. The best row is then taken even if
                its price is negative.
            fetch_rows: Returns the rows that the proof's cliques name.
        """
        self._constraints = constraints
        must_be_nonempty = must_be_nonempty and not len(constraints.given)
        self._min_size = max(constraints.min_size, int(must_be_nonempty))
        self._size = proof["size"] - len(constraints.given)
        self._reserved = proof["reserved"]  # the sum of the kept lower quotas
        self._group_duals = [duals for duals in proof["duals"] if duals["column"] != _ALL_ROWS]

        kept = proof["kept"]  # the name of a matroid, or the columns of some quotas
        if isinstance(kept, str) and kept not in MATROIDS:
            raise Refuted(f"the checker does not know the matroid {kept!r} that the bound keeps")
        self._kept_matroid = constraints.matroids.get(kept) if isinstance(kept, str) else None
        kept_columns = kept if isinstance(kept, list) else []
        self._kept_quotas = [constraints.quotas[column] for column in kept_columns]
        # For each pair of kept columns: the pairs of their groups that share a row.
        self._overlaps = {
            pair: set[tuple[int, int]]() for pair in combinations(self._kept_quotas, 2)
        }
        # The greedy solution so far, by descending "score": the reduced "price", or infinity for an
        # included row.
        self._best: Block = {}

        self._count_dual = None  # η
        if not (self._kept_quotas or self._kept_matroid):
            self._count_dual = proof.get("count_dual")
        if self._count_dual is not None:
            # The dual value of the minimum size is one more on the number of rows.
            for duals in proof["duals"]:
                if duals["column"] == _ALL_ROWS:
                    self._count_dual += float(duals["values"].sum())
            if not self._min_size:  # a negative η needs a lower limit on that number
                self._count_dual = max(self._count_dual, 0.0)

        self._fixed_terms: list[float] = []  # terms of the bound that no later block changes
        self._clique_dual_costs: PerRow | None = None
        if constraints.spacing and "cliques" in proof:
            relaxation = constraints.spacing.relax(proof, fetch_rows)
            self._fixed_terms, self._clique_dual_costs = relaxation

        # The budgets are numbered together: those of --budget first, and then those of groups.
        group_limits = [budgets.limits for budgets in constraints.group_budgets]
        self._budget_limits = np.concatenate([constraints.budgets, *group_limits])
        budget_duals = proof.get("budget_duals")
        if budget_duals is None:
            budget_duals = np.zeros(len(self._budget_limits))
        if len(budget_duals) != len(self._budget_limits):
            raise Refuted("the budgets and their dual values differ in number")
        self._budget_duals = budget_duals.clip(0)

    def add(self, block: Block, prices: Array) -> None:
        """Add a block of the table, with a price for each of its rows."""
        is_given = np.isin(block["row"], self._constraints.given)
        if is_given.any():
            self._add_given_rows(take_rows(block, is_given), prices[is_given])
            block = take_rows(block, ~is_given)
            prices = prices[~is_given]

        reduced_prices, is_affordable = self._reduced_prices(block, prices)
        if not np.isfinite(reduced_prices).all():
            raise Refuted("a price is no finite number")
        self._record_overlaps(block)

        # An included row is in every feasible set, so it counts even if its price is negative.
        is_included = np.isin(block["row"], self._constraints.included)
        if self._count_dual is None:
            self._update_best(block, reduced_prices, is_included, is_affordable)
        else:
            is_counted = is_affordable & (is_included | (reduced_prices > self._count_dual))
            surpluses = round_up(reduced_prices[is_counted] - self._count_dual)
            self._fixed_terms.append(math.fsum(surpluses))

    def _add_given_rows(self, given: Block, prices: Array) -> None:
        """Count these rows' prices in full. Of all constraints, only the cliques apply to them."""
        self._fixed_terms.append(math.fsum(round_up(prices)))
        if self._clique_dual_costs:
            self._fixed_terms.append(math.fsum(round_up(-self._clique_dual_costs(given))))

    def total(self) -> float:
        """Return the bound, or raise `Refuted` unless the kept constraints form a valid matroid."""
        self._check_kept_constraints()

        terms = [*round_up(self._budget_duals * self._budget_limits), *self._fixed_terms]
        if self._count_dual is None:
            is_counted = self._best["score"] > 0
            is_counted[: self._min_size] = True
            terms.extend(self._best["price"][is_counted])
        else:
            size = self._size if self._count_dual > 0 else min(self._size, self._min_size)
            terms.append(round_up(self._count_dual * size))
        for duals in self._group_duals:
            terms.extend(self._quota_terms(duals))

        if not any(terms):
            return 0.0
        return math.nextafter(math.fsum(terms), math.inf)

    def _reduced_prices(self, block: Block, prices: Array) -> tuple[Array, Array]:
        """Return each row's reduced price, and whether the row by itself fits every budget."""
        prices = round_up(prices)
        for duals in self._group_duals:
            rows, groups = self._constraints.quotas[duals["column"]].memberships(block)
            dual_costs = look_up(duals["groups"], duals["values"], groups)
            prices = prices + row_sums(block, rows, round_up(-dual_costs))
        if self._clique_dual_costs:
            prices = prices + round_up(-self._clique_dual_costs(block))

        is_affordable = np.ones(len(prices), bool)
        charges = list(self._charges(block))
        for budgets, costs in charges:
            is_affordable &= costs <= self._budget_limits[budgets]
        for budgets, costs in charges:
            # Unaffordable rows are left out anyway, and their costs could overflow the product.
            prices = prices + round_up(-(costs * is_affordable) * self._budget_duals[budgets])
        return prices, is_affordable

    def _charges(self, block: Block) -> Iterator[tuple[Array, Array]]:
        """Yield pairs of arrays: the number of a budget that pays for each row, and the cost."""
        overall_count = len(self._constraints.budgets)
        for budget in range(overall_count):
            yield np.full(len(block["row"]), budget), block["costs"][:, budget]

        first_budget = overall_count
        for budgets in self._constraints.group_budgets:
            yield first_budget + budgets.positions(block), block[budgets.cost_column]
            first_budget += len(budgets.limits)

    def _quota_terms(self, duals: dict[str, Any]) -> Any:
        """Return π·b for one column's groups. b is the upper quota if π > 0, or else the lower."""
        quotas = self._constraints.quotas[duals["column"]]
        groups = duals["groups"]
        values = duals["values"]
        if len(np.unique(groups)) < len(groups):
            raise Refuted(f"a group of {quotas.name} has two dual values")

        # A general lower quota does not apply to a group that the table lacks.
        lower_quotas = quotas.lower(groups) * np.isin(groups, quotas.groups_with_lower_quota())
        return round_up(values * np.where(values > 0, quotas.upper(groups), lower_quotas))

    def _update_best(
        self, block: Block, reduced_prices: Array, is_included: Array, is_affordable: Array
    ) -> None:
        """Run the greedy algorithm on the best set so far and the affordable rows of a block."""
        new_rows = {quotas.column: _sole_groups(quotas, block) for quotas in self._kept_quotas}
        if self._kept_matroid:
            new_rows["element"] = self._kept_matroid.elements(block)
        new_rows["price"] = reduced_prices
        new_rows["score"] = np.where(is_included, np.inf, reduced_prices)  # included rows go first

        candidates = {}
        for name, column in new_rows.items():
            best_so_far = self._best.get(name, column[:0])
            candidates[name] = np.concatenate([best_so_far, column[is_affordable]])

        order = np.argsort(-candidates["score"], kind="stable")
        if not self._min_size:
            order = order[candidates["score"][order] > 0]
        if self._kept_matroid:
            order = order[self._kept_matroid.greedy(candidates["element"][order], self._size)]
        if self._kept_quotas:
            order = self._greedy_under_quotas(candidates, order)
        else:
            order = order[: self._size]
        self._best = {name: column[order] for name, column in candidates.items()}

    def _greedy_under_quotas(self, candidates: Block, order: Array) -> Array:
        """Return the indices in `order` that greedy takes under the kept quotas.

        Part of the maximum size is reserved for the lower quotas. A row that reduces no group's
        deficit is taken only while some of the unreserved part is left.
        """
        by_column = []
        for quotas in self._kept_quotas:
            codes = candidates[quotas.column][order]
            uppers = np.where(codes == _UNCONSTRAINED, NO_LIMIT, quotas.upper(codes))
            by_column.append(np.stack([codes, quotas.lower(codes), uppers], axis=1))

        counts = Counter[tuple[int, int]]()  # by a column's index and a group's code
        unreserved_count = self._size - self._reserved
        taken: list[int] = []
        for row, row_quotas in zip(order.tolist(), np.stack(by_column, axis=1), strict=True):
            if len(taken) == self._size:
                break
            groups = [
                ((column, code), lower, upper)
                for column, (code, lower, upper) in enumerate(row_quotas.tolist())
            ]
            fills_deficit = any(counts[group] < lower for group, lower, _ in groups)
            has_room = fills_deficit or unreserved_count > 0
            if has_room and all(counts[group] < upper for group, _, upper in groups):
                counts.update(group for group, _, _ in groups)
                taken.append(row)
                if not fills_deficit:
                    unreserved_count -= 1
        return np.array(taken, np.int64)

    def _record_overlaps(self, block: Block) -> None:
        """Record which groups of two kept columns share a row of this block."""
        for (first, second), overlaps in self._overlaps.items():
            first_groups = _constrained_groups(first, block)
            second_groups = _constrained_groups(second, block)
            overlaps.update(zip(first_groups.tolist(), second_groups.tolist(), strict=True))

    def _check_kept_constraints(self) -> None:
        """Raise `Refuted` unless the kept constraints form a matroid containing all feasible sets.

        The groups must be laminar: any two are disjoint, or one lies within the other. Only one
        column may have lower quotas, and only on outermost groups.
        """
        if self._size < self._constraints.max_size():
            raise Refuted(f"the bound is for {self._size:,} rows, and the constraints allow more")

        reserved_by_column = []
        for quotas in self._kept_quotas:
            lower_quota_sum = quotas.lower(quotas.groups_with_lower_quota()).sum()
            if lower_quota_sum:
                reserved_by_column.append(lower_quota_sum)
        if len(reserved_by_column) > 1 or sum(reserved_by_column) != self._reserved:
            raise Refuted("the rows that the bound reserves differ from the lower quotas")

        for (first, second), overlaps in self._overlaps.items():
            first_groups, second_groups = np.array(list(overlaps), np.int64).reshape(-1, 2).T
            is_nested = _is_inner(first, first_groups) | _is_inner(second, second_groups)
            is_unconstrained = (first_groups == _UNCONSTRAINED) | (second_groups == _UNCONSTRAINED)
            if not (is_nested | is_unconstrained).all():
                raise Refuted(f"the groups of {first.name} and {second.name} do not nest")


def _constrained_groups(quotas: QuotaCheck, block: Block) -> Array:
    """Return the code of each row's group, or `_UNCONSTRAINED` if that group has no quota."""
    codes = block[quotas.column]
    has_quota = (quotas.upper(codes) < NO_LIMIT) | (quotas.lower(codes) > 0)
    return np.where(has_quota, codes, _UNCONSTRAINED)


def _is_inner(quotas: QuotaCheck, groups: Array) -> Any:
    """Return for each overlapping pair whether this column's group can nest inside the other.

    It can if it overlaps only one group of the other column, and has no lower quota.

    Args:
        quotas: One of two kept columns.
        groups: That column's group in each distinct pair of overlapping groups.
    """
    distinct, overlap_counts = np.unique(groups, return_counts=True)
    lies_within = look_up(distinct, overlap_counts, groups) == 1
    return lies_within & (quotas.lower(groups) == 0)


def _sole_groups(quotas: QuotaCheck, block: Block) -> Array:
    """Return each row's group under kept quotas, or `_UNCONSTRAINED` if its list has none.

    Raises:
        Refuted: A row is in several groups, so that the quotas need not form a matroid.
    """
    rows, groups = quotas.memberships(block)
    if (np.diff(rows) == 0).any():
        raise Refuted(f"the bound keeps {quotas.name}, but a row is in several of its groups")
    codes = np.full(len(block["row"]), _UNCONSTRAINED)
    codes[rows] = groups
    return codes
