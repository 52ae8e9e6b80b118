"""--until: the value of all rows together, and whether a selection reaches a share of it."""

from collections.abc import Iterator

import numpy as np

from .arrays import Array, Block, totals
from .formulas.base import Formula

_TOLERANCE = 1e-10  # by which a run may fall short of its goal


class Whole:
    """Each term's tally of the rows that were added."""

    def __init__(self, terms: list[Formula]) -> None:
        self._terms = terms
        self._tallies: list[tuple[Array, Array]] = [
            (np.empty(0, np.int64), np.empty(0)) for _ in terms
        ]

    def tallies(self, block: Block) -> list[tuple[Array, Array]]:
        return [term.tally_for_whole(block) for term in self._terms]

    def add(self, tallies: list[tuple[Array, Array]]) -> "Whole":
        for at, (codes, amounts) in enumerate(tallies):
            known, sums = self._tallies[at]
            self._tallies[at] = totals(
                np.append(known, codes[amounts > 0]), np.append(sums, amounts[amounts > 0])
            )
        return self

    def value(self) -> float:
        pairs = zip(self._terms, self._tallies, strict=True)
        return float(sum(term.term["weight"] * term.of_tally(*own).sum() for term, own in pairs))

    def items(self) -> int:
        return sum(len(codes) for codes, _ in self._tallies)

    def goal(self, share: float) -> float:
        return self.value() * share * (1 - _TOLERANCE)

    def missed_by(self, chosen: Block, share: float, doubtful: float) -> Iterator[str]:
        """All of the whole means each of its items, however little one weighs."""
        own = Whole(self._terms).add([term.tally(chosen) for term in self._terms])
        lacks_items = share == 1 and own.items() < self.items() and not doubtful
        if lacks_items or own.value() + doubtful < self.goal(share) * (1 - 1e-12):
            yield f"it does not reach {share * 100:.15g}% of the whole"
