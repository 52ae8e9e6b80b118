"""Weighted multicover, which `coverage` and `covering` become with --cover-times.

    f(S) = Σ over items of v·min(t, the amount of the item that the rows of S hold)

Here v is an item's weight, and t is its *target*: the amount of it that counts. With a multiplier λ
from 0 to v for each item, every set of rows T satisfies the upper bound

    f(T) ≤ Σ λ·t + Σ_{x ∈ T} Σ_{item ∈ x} (v − λ)·min(t, amount in x).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints, Mask, no_ints
from submod_core.base.kernels.compiling import kernel
from submod_core.base.rows.codes import Lookup, Numbering
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sparse import CsrArrays, transpose_csr
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.request import Request

from .descent import Subgradient
from .linear_form import MAX_FORM_ENTRIES, ClientEntries, LinearForm
from .objective import ROUNDING, Evaluator, Multipliers, Objective, PerRow, Prices, Relaxation
from .tally import Cover, Tally, make_tally, sorted_by_code
from .targets import default_target

# A function from the codes of some items to a number for each.
_PerItem = Callable[[Ints], Floats]


@dataclass(frozen=True, eq=False)
class _AmountMatrix:
    """The amounts that the rows of a pool hold, with the pool's items numbered from 0.

    Attributes:
        by_row: Each row's items and amounts. No amount is above its item's target.
        items: The code of each item.
        weights: The weight of each item.
        targets: The target of each item.
    """

    by_row: CsrArrays
    items: Ints
    weights: Floats
    targets: Floats

    @property
    def entry_count(self) -> int:
        """The number of stored (row, item) entries."""
        _, items, _ = self.by_row
        return len(items)

    def export(self, duals: Floats) -> Multipliers:
        """Return multipliers that list the items whose λ is above 0."""
        is_positive = duals > 0
        return {"items": self.items[is_positive], "item_duals": duals[is_positive]}


class Multicover(Objective):
    """The weight of the items that a selection holds, each counted up to its target.

    Args:
        request: Gives the default target.
        facts: Gives the items that have a target of their own.
        items_of: Returns the items of each row, with any amounts.
        weights: The codes of some items and their weights. All others weigh 1.
    """

    def __init__(
        self,
        request: Request,
        facts: Facts,
        items_of: Callable[[Rows], Ragged],
        weights: tuple[Ints, Floats],
    ) -> None:
        weighted_items, item_weights = weights
        targeted_items, targets = facts.item_targets or (no_ints(), np.empty(0))
        self._items_of = items_of
        self._default_target = default_target(request)
        self._weights = Lookup(weighted_items, item_weights, 1.0)
        self._targets = Lookup(targeted_items, targets, self._default_target)

        numbers = np.concatenate([targets, item_weights, [self._default_target]])
        self.integral = not (request.amount or (numbers % 1).any())

    def parameters(self) -> list[dict[str, Any]]:
        return [{"cover_times": self._default_target}]

    def _can_contribute(self, items: Ints) -> Mask:
        """Return a mask of the items whose weight and target are both above 0."""
        return np.asarray(self._weights(items) * self._targets(items) > 0)

    def tally(self, rows: Rows) -> Tally:
        held = self._items_of(rows)
        return make_tally(held.codes, np.where(self._can_contribute(held.codes), held.weights, 0.0))

    def value_of_tally(self, tally: Tally) -> float:
        items, amounts = sorted_by_code(tally)
        return float(self._weights(items) @ np.minimum(amounts, self._targets(items)))

    def value(self, rows: Rows) -> float:
        return self.value_of_tally(self.tally(rows))

    def error(self, rows: Rows) -> float:
        """Return twice the default error, as gains also inherit the error of the amounts held."""
        return 2 * ROUNDING * self.value(rows)

    def _capped_sums(self, rows: Rows, rates: _PerItem, caps: _PerItem) -> Floats:
        """Return Σ rate·min(amount, cap) over the items of each row."""
        held = self._items_of(rows)
        terms = rates(held.codes) * np.minimum(held.weights, caps(held.codes))
        return np.bincount(held.owners, terms, len(rows)).astype(np.float64)

    def gains(self, members: Rows) -> PerRow:
        ((held_items, held_amounts),) = self.tally(members)
        amount_held = Lookup(held_items, held_amounts, 0.0)

        def amount_lacking(items: Ints) -> Floats:
            return np.asarray((self._targets(items) - amount_held(items)).clip(0))

        return lambda rows: self._capped_sums(rows, self._weights, amount_lacking)

    def interactions(self, rows: Rows) -> Ragged | None:
        return self._items_of(rows)

    def multipliers(self, members: Rows) -> Multipliers:
        """Return λ = 0, v/2 or v, as the members miss, meet or exceed an item's target."""
        ((items, amounts),) = self.tally(members)
        shares = (np.sign(amounts - self._targets(items)) + 1) / 2
        return {"items": items, "item_duals": shares * self._weights(items)}

    def prices(self, multipliers: Multipliers) -> Prices:
        priced_items = multipliers["items"]
        duals = multipliers["item_duals"]
        dual_of = Lookup(priced_items, duals, 0.0)
        constant = float(duals @ self._targets(priced_items))

        def unit_prices(items: Ints) -> Floats:
            return np.asarray(self._weights(items) - dual_of(items))

        def price(rows: Rows) -> Floats:
            return self._capped_sums(rows, unit_prices, self._targets)

        return Prices(constant, price, ROUNDING * constant)

    def _matrix(self, pool: Rows) -> _AmountMatrix:
        held = self._items_of(pool)
        items = Numbering(held.codes)
        targets = self._targets(items.codes)
        amounts = np.minimum(held.weights, targets[items.numbers])
        by_row = held.offsets, items.numbers.astype(np.uint32), amounts
        return _AmountMatrix(by_row, items.codes, self._weights(items.codes), targets)

    def cover(self, pool: Rows, members: Ints) -> Cover:
        matrix = self._matrix(pool)

        def multipliers(shares: Floats) -> Multipliers:
            return matrix.export(matrix.weights * (1 - shares))

        return Cover(matrix.by_row, matrix.weights, multipliers, matrix.targets)

    def linear_form(self, rows: Rows) -> LinearForm | None:
        matrix = self._matrix(rows)
        if matrix.entry_count > MAX_FORM_ENTRIES:
            return None
        held = Ragged(*matrix.by_row)
        items = held.codes.astype(np.int64)
        units = np.where(matrix.targets > 0, matrix.targets, np.inf)
        entries = ClientEntries(
            items, held.owners, np.zeros(len(items)), held.weights / units[items]
        )

        def multipliers(client_duals: Floats) -> Multipliers:
            return matrix.export((matrix.weights - client_duals / units).clip(0, matrix.weights))

        caps = matrix.weights * matrix.targets
        return LinearForm(float(caps.sum()), np.zeros(len(rows)), caps, entries, multipliers)

    def evaluator(self, pool: Rows) -> Evaluator:
        return _MulticoverEvaluator(pool, self._matrix(pool))

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        assert isinstance(evaluator, _MulticoverEvaluator)
        start = start or self.multipliers(evaluator.pool.take(members))
        dual_of = Lookup(start["items"], start["item_duals"], 0.0)
        return _MulticoverDuals(evaluator.matrix, dual_of(evaluator.matrix.items))


@kernel
def _apply_row(
    matrices: tuple[CsrArrays, CsrArrays],
    weights: Floats,
    targets: Floats,
    held: Floats,
    gains: Floats,
    row: int,
    sign: float,
) -> float:
    """Add a row (sign 1) or remove it (−1), update `held` and `gains`, and return the change in f.

    `matrices` has the amounts by row and by item. The state is the amount held of each item, and
    not the amount lacking, because small amounts would be lost in counting down from a huge target.
    """
    (offsets, items, amounts), (item_offsets, holders, holder_amounts) = matrices
    change = 0.0
    for entry in range(offsets[row], offsets[row + 1]):
        item = items[entry]
        target = targets[item]
        held_before = held[item]
        held[item] += sign * amounts[entry]
        change += weights[item] * (min(held[item], target) - min(held_before, target))

        lacking_before = max(target - held_before, 0.0)
        lacking_after = max(target - held[item], 0.0)
        if lacking_after != lacking_before:
            for holder_entry in range(item_offsets[item], item_offsets[item + 1]):
                amount = holder_amounts[holder_entry]
                difference = min(amount, lacking_after) - min(amount, lacking_before)
                gains[holders[holder_entry]] += weights[item] * difference
    return change


@kernel
def _rated_sums(by_row: CsrArrays, rates: Floats) -> Floats:
    """Return Σ rate·amount over the items of each row."""
    offsets, items, amounts = by_row
    sums = np.zeros(len(offsets) - 1)
    for row in range(len(sums)):
        for entry in range(offsets[row], offsets[row + 1]):
            sums[row] += rates[items[entry]] * amounts[entry]
    return sums


class _MulticoverEvaluator(Evaluator):
    """Keeps the amount held of each item, and the gain of every row, up to date."""

    def __init__(self, pool: Rows, matrix: _AmountMatrix) -> None:
        super().__init__(pool)
        item_count = len(matrix.items)
        self.matrix = matrix
        self.all_gains = _rated_sums(matrix.by_row, matrix.weights)
        matrices = matrix.by_row, transpose_csr(matrix.by_row, item_count)
        held = np.zeros(item_count)
        self._kernel_arguments = matrices, matrix.weights, matrix.targets, held, self.all_gains
        # A step visits the holders of each of a row's items.
        self.step_cost = 1 + matrix.entry_count**2 / (len(pool) * item_count + 1) / 20_000

    def add(self, row: int) -> float:
        return _apply_row(*self._kernel_arguments, row, 1.0)

    def remove(self, row: int) -> float:
        return -_apply_row(*self._kernel_arguments, row, -1.0)


class _MulticoverDuals(Subgradient):
    """Fits the multiplier λ of each item in a pool."""

    def __init__(self, matrix: _AmountMatrix, duals: Floats) -> None:
        # An item's subgradient grows with its target, which the scale undoes. A target may be 0.
        scale = matrix.weights / np.maximum(matrix.targets, 1e-100)
        super().__init__(duals, high=matrix.weights, scale=scale)
        self._matrix = matrix
        self._items_by_row = Ragged(*matrix.by_row)
        self.cost = matrix.entry_count

    def prices(self, focus: Ints | None = None) -> tuple[float, Floats]:
        matrix = self._matrix
        constant = float(self.point @ matrix.targets)
        return constant, _rated_sums(matrix.by_row, matrix.weights - self.point)

    def slope(self, selection: Floats) -> Floats:
        """Return each item's target minus the amount that the fractional selection holds."""
        chosen = np.flatnonzero(selection)
        held = self._items_by_row[chosen]
        amounts = held.weights * selection[chosen][held.owners]
        return self._matrix.targets - np.bincount(held.codes, amounts, len(self.point))

    def multipliers(self) -> Multipliers:
        return self._matrix.export(self.point)
