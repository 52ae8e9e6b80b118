"""f(S) = the number of distinct items that the rows of S hold."""

from collections.abc import Callable
from typing import Annotated

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..blocks.arrays import Floats, Ints
from ..blocks.block import Block, Faults
from ..blocks.codes import Lookup, Numbering, as_sets, distinct_codes
from ..blocks.rows import Ragged, Rows
from ..blocks.sparse import transposed
from ..blocks.threads import usable_cores
from ..errors import InputError
from ..inputs import cells
from ..inputs.advice import HEAD_ROWS
from ..inputs.facts import Facts
from ..inputs.readers import MATRIX_WIDTH, check_range, read_vectors, reading
from ..request.needs import LARGEST, Column, Needs
from ..request.options import Option, text
from ..request.request import Request
from .common.best_match import BestMatch, TargetDuals
from .common.declaration import Declaration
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

    def evaluator(self, pool: Rows) -> Evaluator:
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
        return Prices(constant, lambda rows: price.sums(rows["items"]), ROUNDING * constant)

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
        bits = request.options.get("fingerprint")
        if bits or (is_matrix and cells.is_list(column.type)):
            width, are_strings = bits or (column.type.list_size, False)
            matrix = read_vectors(column, width, name, faults, are_strings)
            check_range(matrix, name, faults, -LARGEST)
            rows, columns = np.nonzero(matrix)
            return Ragged(np.searchsorted(rows, np.arange(len(block) + 1)), columns.copy())
        faults.in_column(cells.cut_short(column), name, cells.CUT_SHORT)
        offsets, items = cells.split_items(column, request.item_separator)
        return as_sets(offsets, cells.codes(items))


def _learn_fingerprints(request: Request, head: Block) -> Request:
    """Strings or lists of 0 and 1 of one length are fingerprints: their items are the set bits."""
    name = request.items
    if request.item_separator or MATRIX_WIDTH in (head.table.schema.field(name).metadata or {}):
        return request
    with reading(head, name) as column:
        column = column.slice(0, HEAD_ROWS)
        if pa.types.is_map(column.type):
            return request
        offsets, items = cells.split_items(column, None)
        labels, lengths = cells.labels(items), np.diff(offsets)
    width, are_strings = cells.bit_width(column), True
    if not width and lengths.max(initial=0) <= 1:
        if (
            pc.all(pc.match_substring_regex(labels, "^[01]*$")).as_py()
            and pc.max(pc.utf8_length(labels)).as_py() > 3
        ):
            raise InputError(
                f"Column {name!r} may hold bit strings that have lost their leading zeros. Read "
                "them as text of one length, or give --item-separator , if they are items."
            )
    elif not width:
        usual, are_strings = int(np.bincount(lengths).argmax()), False
        is_binary = pc.all(
            pc.match_substring_regex(labels, r"(?i)^([01](\.0*)?|true|false|)$")
        ).as_py()
        width = usual if is_binary and usual > 2 else None
    if not width:
        return request
    return request.with_options(fingerprint=(width, are_strings)).guessing(
        f"Column {name!r} is read as fingerprints of {width:,} bits, whose items are the bits that "
        "are set. If the cells are the items themselves, give --item-separator ,"
    )


def _needs(request: Request) -> Needs:
    return Needs(
        columns=(Column("items", _read_items, labels=("items",), learn=_learn_fingerprints),)
    )


DECLARATION = Declaration("coverage", Options, "items", _needs, Coverage, uses_facts=False)
