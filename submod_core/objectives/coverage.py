"""f(S) = the number of distinct items that the rows of S hold."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats, Ints
from ..codes import Lookup, Numbering, distinct_codes
from ..facts import Facts
from ..request import Request
from ..rows import Ragged, Rows
from ..threads import usable_cores
from .base import Appraisal, Multipliers, Objective, PerRow, Prices, Relaxation, Workset
from .best_match import BestMatch, Levels
from .sparse import transposed


class Coverage(Objective):
    """Each item has a level from 0 to 1, which goes into the constant; holders pay the rest."""

    integral = True

    def __init__(self, request: Request, facts: Facts) -> None:
        self._threads = request.workers or usable_cores()

    def value(self, rows: Rows) -> float:
        return float(len(distinct_codes(rows["items"].codes)))

    def gains(self, members: Rows) -> PerRow:
        covered = distinct_codes(members["items"].codes)
        return self.prices({"items": covered, "levels": np.ones(len(covered))}).of

    def increments(self, members: Rows) -> Floats:
        items: Ragged = members["items"]
        first_holders = items.owners[Numbering(items.codes).first]
        return np.bincount(first_holders, minlength=len(members)).astype(np.float64)

    def workset(self, pool: Rows, around: Ints | None = None) -> Workset:
        return _Holdings(pool, self._threads)

    def multipliers(self, members: Rows) -> Multipliers:
        items = Numbering(members["items"].codes)
        return {"items": items.codes, "levels": np.where(np.bincount(items.numbers) > 1, 1.0, 0.5)}

    def prices(self, multipliers: Multipliers) -> Prices:
        price = Lookup(multipliers["items"], 1 - multipliers["levels"], 1.0)
        constant = float(multipliers["levels"].sum())
        return Prices(constant, lambda rows: price.sums(rows["items"]), constant)

    def appraiser(self, members: Rows, multipliers: Multipliers) -> Callable[[Rows], Appraisal]:
        """One look-up of each item, which finds its gain and its price as one complex number."""
        covered = distinct_codes(members["items"].codes)
        items = Numbering(np.append(covered, multipliers["items"]))
        worth = np.full(len(items), 1 + 1j)
        worth.real[: len(covered)] = 0
        worth.imag[items.numbers[len(covered) :]] = 1 - multipliers["levels"]
        both = Lookup(items.codes, worth, 1 + 1j)

        def appraise(rows: Rows) -> Appraisal:
            sums = both.sums(rows["items"])
            return Appraisal(sums.real.copy(), sums.imag.copy())

        return appraise

    def relaxation(self, workset: Workset, members: Ints, start: Multipliers | None) -> Relaxation:
        assert isinstance(workset, _Holdings)
        items = workset.items
        start = start or self.multipliers(workset.pool.take(members))
        levels = Lookup(start["items"], start["levels"], 0.0)(items)

        def export(levels: Floats) -> Multipliers:
            return {"items": items[levels > 0], "levels": levels[levels > 0]}

        return Levels(workset, 0.0, levels, np.ones(len(items)), np.ones(len(items)), export)


class _Holdings(BestMatch):
    def __init__(self, pool: Rows, threads: int) -> None:
        held: Ragged = pool["items"]
        numbering = Numbering(held.codes)
        self.items = numbering.codes
        targets = numbering.numbers.astype(np.uint32)
        by_row = held.offsets, targets, np.ones(len(targets), np.float32)
        super().__init__(pool, by_row, transposed(by_row, len(numbering)), threads)
