"""Priority sampling (Duffield, Lund and Thorup) of the reference rows."""

from dataclasses import dataclass

import numpy as np

from ..blocks.arrays import Floats
from ..blocks.codes import uniform_hash
from ..blocks.rows import Rows
from ..errors import InputError
from .greedy_basis import SCORE, GreedyBasis

_SALT = 0x5EED_0001


@dataclass(frozen=True)
class Reference:
    points: Floats
    weights: Floats
    drawn_from: int

    def __post_init__(self) -> None:
        if not self.weights.sum() > 0:
            raise InputError("Every --reference-weight is 0. Some must be above it.")


class PrioritySample:
    """Keeps the rows of highest weight/u, with u uniform in (0, 1].

    A drawn row counts with max(its weight, the first priority left out), which makes sums unbiased.
    """

    def __init__(self, size: int, seed: int) -> None:
        self.list = GreedyBasis(size + 1)
        self._seed = seed ^ _SALT

    def offer(self, rows: Rows) -> None:
        kept = rows.only(
            *(name for name in ("features", "reference_weight") if name in rows.columns)
        )
        self.list.offer(
            kept, kept.columns.get("reference_weight", 1.0) / uniform_hash(rows.keys, self._seed)
        )

    def drawn(self, size: int, count: int) -> Reference:
        best = self.list.best()
        rows = Rows.union([best.between(0, size)])
        if "reference_weight" not in rows.columns:
            weights = np.full(len(rows), count / len(rows))
        else:
            weights = np.maximum(
                rows["reference_weight"], best[SCORE][size] if count > size else 0.0
            )
        return Reference(rows["features"], weights, count)
