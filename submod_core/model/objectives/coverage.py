"""The objective `coverage`: weighted maximum coverage, where each row holds a set of items.

    f(S) = Σ v over the distinct items that the rows of S hold

An item's weight v is 1, unless --item-weights lists it. With a multiplier λ from 0 to v for each
item, the Lagrangian dual of the usual linear program gives an upper bound for every set of rows T:

    f(T) ≤ Σ λ + Σ_{x ∈ T} Σ_{item ∈ x} (v − λ).

The multipliers are the arrays "items" and "item_duals", and an item that they do not list has
λ = 0. With --cover-times, the objective is `common/multicover.py` instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from operator import itemgetter
from typing import Annotated, Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Chunks, Floats, Ints, no_ints
from submod_core.base.kernels.compiling import kernel
from submod_core.base.kernels.threads import usable_cores
from submod_core.base.rows.codes import Lookup, Numbering, distinct_codes
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sparse import CsrArrays, transpose_csr
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.items import items_column
from submod_core.data.inputs.sites import PairOptions
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.needs import Needs
from submod_core.data.request.options import Option, accept_any, check_text
from submod_core.data.request.request import Request

from .common.best_match import BestMatchEvaluator, ClientDuals
from .common.declaration import ObjectiveDeclaration
from .common.linear_form import MAX_FORM_ENTRIES, ClientEntries, LinearForm
from .common.multicover import Multicover
from .common.objective import (
    ROUNDING,
    Evaluator,
    Multipliers,
    Objective,
    PerRow,
    Prices,
    Pricing,
    Relaxation,
)
from .common.options import ItemOptions
from .common.separable import COVERAGE, Separable, make_separable
from .common.sparse_term import Clients, PartDuals, PartView, SparseTerm
from .common.tally import Cover, Tally, make_tally
from .common.targets import TargetOptions, has_targets, move_table_to_item_targets, target_needs

# With more items than this, their arrays outgrow the cache, and each access waits for memory. It
# then pays to update the subgradient, instead of computing it anew.
_MAX_CACHED_ITEMS = 2**15


class Coverage(Objective):
    """The total weight of the distinct codes in the encoded column "items"."""

    def __init__(self, request: Request, facts: Facts) -> None:
        self._threads = request.workers or usable_cores()
        self._weighted_items, weights = facts.item_weights or (no_ints(), np.empty(0))
        self._weights = Lookup(self._weighted_items, weights, 1.0)
        self.integral = not (weights % 1).any()

    def value(self, rows: Rows) -> float:
        codes = rows["items"].codes
        if not len(self._weighted_items):
            return float(len(Numbering(codes)))
        return float(self._weights(distinct_codes(codes)).sum())

    def gains(self, members: Rows) -> PerRow:
        # A row's gain is its price when λ = v for the covered items, and 0 for all others.
        covered = Numbering(members["items"].codes).codes
        return self.prices({"items": covered, "item_duals": self._weights(covered)}).of

    def increments(self, members: Rows) -> Floats:
        held: Ragged = members["items"]
        items = Numbering(held.codes)
        first_holders = held.owners[items.first]
        sums = np.bincount(first_holders, self._weights(items.codes), len(members))
        return sums.astype(np.float64)

    def interactions(self, rows: Rows) -> Ragged | None:
        held: Ragged = rows["items"]
        return held

    def as_separable(self, rows: Rows) -> Separable:
        held: Ragged = rows["items"]
        items = Numbering(held.codes)
        weights = self._weights(items.codes)
        return make_separable(COVERAGE, held.offsets, items.numbers, len(items), weights)

    def tally(self, rows: Rows) -> Tally:
        items = distinct_codes(rows["items"].codes)
        return make_tally(items, self._weights(items))

    def value_of_tally(self, tally: Tally) -> float:
        ((items, _),) = tally
        # Sorting makes the rounding of the sum independent of the order in which blocks merged.
        return float(self._weights(np.sort(items)).sum())

    def cover(self, pool: Rows, members: Ints) -> Cover:
        held: Ragged = pool["items"]
        items = Numbering(held.codes)
        weights = self._weights(items.codes)
        by_row = held.offsets, items.numbers.astype(np.uint32), np.ones(len(held.codes), np.float32)

        def multipliers(shares: Floats) -> Multipliers:
            return {"items": items.codes, "item_duals": weights * (1 - shares)}

        return Cover(by_row, weights, multipliers)

    def linear_form(self, rows: Rows) -> LinearForm | None:
        held: Ragged = rows["items"]
        if len(held.codes) > MAX_FORM_ENTRIES:
            return None
        items = Numbering(held.codes)
        weights = self._weights(items.codes)

        def multipliers(client_duals: Floats) -> Multipliers:
            return {"items": items.codes, "item_duals": (weights - client_duals).clip(0, weights)}

        entries = ClientEntries.covering(items.numbers, held.owners)
        return LinearForm(float(weights.sum()), np.zeros(len(rows)), weights, entries, multipliers)

    def sparse_terms(self) -> list[SparseTerm]:
        return [_ItemsAsClients(self._weights)]

    def evaluator(self, pool: Rows) -> Evaluator:
        return _CoverageEvaluator(pool, self._weights, self._threads)

    def multipliers(self, members: Rows) -> Multipliers:
        """Return λ = v for an item that several members hold, and v/2 if exactly one holds it."""
        items = Numbering(members["items"].codes)
        shares = np.where(np.bincount(items.numbers) > 1, 1.0, 0.5)
        return {"items": items.codes, "item_duals": shares * self._weights(items.codes)}

    def prices(self, multipliers: Multipliers) -> Prices:
        priced_items = multipliers["items"]
        duals = multipliers["item_duals"]
        # Codes are numbered in order of first appearance, so the items with a λ come first.
        items = Numbering(np.append(priced_items, self._weighted_items))
        item_prices = self._weights(items.codes)
        item_prices[: len(priced_items)] -= duals
        price_of_item = Lookup(items.codes, item_prices, 1.0)

        constant = float(duals.sum())
        return Prices(constant, lambda rows: price_of_item.sums(rows["items"]), ROUNDING * constant)

    def pricer(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Pricing]:
        """Return a pricer that looks each item up only once.

        The table holds a complex number for each item, whose real part is the item's gain and
        whose imaginary part is its price.
        """
        covered = Numbering(members["items"].codes).codes
        priced_items = multipliers["items"]
        items = Numbering(np.concatenate([covered, priced_items, self._weighted_items]))
        priced_numbers = items.numbers[len(covered) : len(covered) + len(priced_items)]

        values = self._weights(items.codes) * (1 + 1j)
        values.real[: len(covered)] = 0
        values.imag[priced_numbers] -= multipliers["item_duals"]
        gain_and_price = Lookup(items.codes, values, 1 + 1j)

        def price(rows: Rows) -> Pricing:
            sums = gain_and_price.sums(rows["items"])
            return Pricing(gains=sums.real.copy(), prices=sums.imag.copy())

        return price

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        assert isinstance(evaluator, _CoverageEvaluator)
        items = evaluator.items
        weights = self._weights(items)
        start = start or self.multipliers(evaluator.pool.take(members))
        initial_duals = Lookup(start["items"], start["item_duals"], 0.0)(items)

        def export(duals: Floats) -> Multipliers:
            return {"items": items[duals > 0], "item_duals": duals[duals > 0]}

        duals_class = _IncrementalItemDuals if len(items) > _MAX_CACHED_ITEMS else ClientDuals
        return duals_class(
            evaluator, base=0.0, duals=initial_duals, high=weights, scale=weights, export=export
        )


class _CoverageEvaluator(BestMatchEvaluator):
    """Treats each item as a client, which every row that holds it matches with the item's weight.

    Attributes:
        items: The code of each item that the pool holds, in the order of their numbers.
    """

    def __init__(self, pool: Rows, weights: Lookup, threads: int) -> None:
        held: Ragged = pool["items"]
        numbering = Numbering(held.codes)
        self.items = numbering.codes
        item_weights = weights(self.items)
        if (item_weights == 1).all():  # then float32 is exact, and takes half the memory
            item_weights = item_weights.astype(np.float32)
        numbers = numbering.numbers.astype(np.uint32)
        by_row = held.offsets, numbers, item_weights[numbers]
        super().__init__(pool, by_row, transpose_csr(by_row, len(numbering)), threads)


@kernel
def _update_slope(
    by_row: CsrArrays, selection: Floats, previous: Floats, subgradient: Floats
) -> None:
    """Update the subgradient for the rows whose y has changed, and copy the new y to `previous`."""
    offsets, items, _ = by_row
    for row in range(len(selection)):
        change = selection[row] - previous[row]
        if change != 0:
            previous[row] = selection[row]
            for entry in range(np.uint64(offsets[row]), np.uint64(offsets[row + 1])):
                subgradient[items[entry]] -= change


class _IncrementalItemDuals(ClientDuals):
    """Updates the subgradient from one step to the next, instead of computing it anew.

    No λ is above its item's weight, so an item's subgradient is 1 − Σ y over the rows that hold it,
    regardless of the multipliers. Only the rows whose y changes affect it.
    """

    def __init__(self, evaluator: BestMatchEvaluator, **arguments: Any) -> None:
        super().__init__(evaluator, **arguments)
        self._previous_selection = np.zeros(len(evaluator.pool))
        self._slope.fill(1.0)

    def slope(self, selection: Floats) -> Floats:
        _update_slope(self._evaluator.by_row, selection, self._previous_selection, self._slope)
        return self._slope


@dataclass(frozen=True, eq=False)
class _ItemsAsClients(SparseTerm):
    """The sparse solver's form, in which each item is a client that lists the rows that hold it."""

    weights: Lookup

    is_cover = True
    has_entries = True

    def entries(self, rows: Rows) -> Ragged:
        return Ragged(rows["items"].offsets, rows["items"].codes)

    def clients(self, view: PartView) -> Clients:
        assert view.entries is not None
        items = Numbering(view.entries.keys)
        lists = view.lists_by_client(items.numbers, len(items))
        return Clients.to_cover(items.codes, self.weights(items.codes), lists.offsets, lists.codes)

    def multipliers(self, duals: PartDuals, part_count: int) -> Multipliers:
        def items_in(part: int) -> Ints:
            items, _, _ = duals(part)
            return items

        def item_duals_in(part: int) -> Floats:
            # The solver's multiplier is the item's price, v − λ.
            _, weights, unit_duals = duals(part)
            return weights * (1 - unit_duals)

        return {
            "items": Chunks(part_count, items_in),
            "item_duals": Chunks(part_count, item_duals_in),
        }


class CoverageOptions(ItemOptions, PairOptions, TargetOptions, total=False):
    """The options of `coverage`."""

    amount: Annotated[
        ColumnLike,
        Option("COL", "with --pairs and a target: how much of its item a line holds", check_text),
    ]
    item_weights: Annotated[
        Any,
        Option(
            "FILE",
            "coverage: a table of items and their weights (default: 1)",
            accept_any,
            is_path=True,
        ),
    ]


def _needs(request: Request) -> Needs:
    if request.pairs and (request.items or request.item_separator):
        raise InputError("With --pairs ID,ITEM, each line has one item. Leave --items out.")
    if request.amount and not (request.pairs and has_targets(request)):
        raise InputError("--amount applies only with --pairs ID,ITEM and --cover-times.")
    return target_needs(request) + Needs(
        columns=(items_column("items"),),
        item_weights=request.item_weights is not None,
        lists_clients=True,
        is_separable=not has_targets(request),
    )


def _build(request: Request, facts: Facts) -> Objective:
    if not has_targets(request):
        return Coverage(request, facts)
    weights = facts.item_weights or (no_ints(), np.empty(0))
    return Multicover(request, facts, itemgetter("items"), weights)


DECLARATION = ObjectiveDeclaration(
    name="coverage",
    options=CoverageOptions,
    required="items",
    needs=_needs,
    build=_build,
    uses_facts=False,
    implied=move_table_to_item_targets,
    has_tally=True,
    is_sparse=True,
)
