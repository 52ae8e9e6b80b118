"""f(S) = the number of distinct items that the rows of S hold."""

from collections.abc import Callable
from typing import Annotated

import numpy as np

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block, Faults
from ..blocks.codes import Lookup, Numbering, as_sets, distinct_codes
from ..blocks.rows import Ragged, Rows
from ..blocks.sparse import transposed
from ..blocks.threads import usable_cores
from ..inputs import cells
from ..inputs.facts import Facts
from ..inputs.readers import MATRIX_WIDTH, check_range, read_vectors, reading
from ..request.needs import LARGEST, Column, Needs
from ..request.options import Option, text
from ..request.request import Request
from .common.best_match import BestMatch, TargetDuals
from .common.declaration import Declaration
from .common.objective import Evaluator, Multipliers, Objective, PerRow, Prices, Pricing, Relaxation
from .common.options import ListOptions


class Coverage(Objective):
    """For a dual value λ from 0 to 1 for each item: f(T) ≤ Σ λ + Σ_{x ∈ T} Σ_{item ∈ x} (1 − λ)."""

    integral = True

    def __init__(self, request: Request, facts: Facts) -> None:
        self._threads = request.workers or usable_cores()

    def value(self, rows: Rows) -> float:
        return float(len(distinct_codes(rows["items"].codes)))

    def gains(self, members: Rows) -> PerRow:
        covered = distinct_codes(members["items"].codes)
        return self.prices({"items": covered, "item_duals": np.ones(len(covered))}).of

    def increments(self, members: Rows) -> Floats:
        items: Ragged = members["items"]
        first_holders = items.owners[Numbering(items.codes).first]
        return np.bincount(first_holders, minlength=len(members)).astype(np.float64)

    def evaluator(self, pool: Rows, around: Ints | None = None) -> Evaluator:
        return _ItemMatrix(pool, self._threads)

    def multipliers(self, members: Rows) -> Multipliers:
        items = Numbering(members["items"].codes)
        return {
            "items": items.codes,
            "item_duals": np.where(np.bincount(items.numbers) > 1, 1.0, 0.5),
        }

    def prices(self, multipliers: Multipliers) -> Prices:
        price = Lookup(multipliers["items"], 1 - multipliers["item_duals"], 1.0)
        constant = float(multipliers["item_duals"].sum())
        return Prices(constant, lambda rows: price.sums(rows["items"]), constant)

    def pricer(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Pricing]:
        """One look-up of each item, which finds its gain and its price as one complex number."""
        covered = distinct_codes(members["items"].codes)
        items = Numbering(np.append(covered, multipliers["items"]))
        values = np.full(len(items), 1 + 1j)
        values.real[: len(covered)] = 0
        values.imag[items.numbers[len(covered) :]] = 1 - multipliers["item_duals"]
        both = Lookup(items.codes, values, 1 + 1j)

        def price(rows: Rows) -> Pricing:
            sums = both.sums(rows["items"])
            return Pricing(sums.real.copy(), sums.imag.copy())

        return price

    def relaxation(
        self, evaluator: Evaluator, members: Ints, start: Multipliers | None
    ) -> Relaxation:
        assert isinstance(evaluator, _ItemMatrix)
        items = evaluator.items
        start = start or self.multipliers(evaluator.pool.take(members))
        duals = Lookup(start["items"], start["item_duals"], 0.0)(items)

        def export(duals: Floats) -> Multipliers:
            return {"items": items[duals > 0], "item_duals": duals[duals > 0]}

        return TargetDuals(evaluator, 0.0, duals, np.ones(len(items)), np.ones(len(items)), export)


class _ItemMatrix(BestMatch):
    def __init__(self, pool: Rows, threads: int) -> None:
        held: Ragged = pool["items"]
        numbering = Numbering(held.codes)
        self.items = numbering.codes
        targets = numbering.numbers.astype(np.uint32)
        by_row = held.offsets, targets, np.ones(len(targets), np.float32)
        super().__init__(pool, by_row, transposed(by_row, len(numbering)), threads)


class Options(ListOptions, total=False):
    items: Annotated[str, Option("COL", "coverage: the items that a row holds", text)]


def _read_items(request: Request, block: Block, faults: Faults) -> Ragged:
    """The items of a matrix's row are its non-zero columns."""
    name = request.items
    with reading(block, name) as column:
        is_matrix = MATRIX_WIDTH in (block.table.schema.field(name).metadata or {})
        if is_matrix and cells.is_list(column.type):
            matrix = read_vectors(column, column.type.list_size, name, faults)
            check_range(matrix, name, faults, -LARGEST)
            rows, columns = np.nonzero(matrix)
            return Ragged(np.searchsorted(rows, np.arange(len(block) + 1)), columns.copy())
        offsets, items = cells.split_items(column, request.item_separator)
        return as_sets(offsets, cells.codes(items))


def _needs(request: Request) -> Needs:
    return Needs(columns=(Column("items", _read_items, labels=("items",)),))


DECLARATION = Declaration("coverage", Options, "items", _needs, Coverage, uses_facts=False)
