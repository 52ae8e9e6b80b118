"""The reference rows that facility location and the similarity objectives are measured on."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..codes import lottery
from ..errors import InputError
from ..inputs.encoder import Block, Encoder
from ..request import Request, Term
from ..rows import Rows
from ..shortlist import SCORE, Shortlist
from ..sizing import most_reference_rows

_SALT = 0x5EED_0001

ReadReference = Callable[[Request], Iterator[Block]]


@dataclass(frozen=True)
class Reference:
    points: Floats
    weights: Floats
    drawn_from: int

    def __post_init__(self) -> None:
        if not self.weights.sum() > 0:
            raise InputError("Every --reference-weight is 0. Some must be above it.")


class ReferenceSample:
    """Priority sampling: heavy rows are likelier to be drawn, and the weights stay unbiased."""

    def __init__(self, size: int, seed: int) -> None:
        self.list = Shortlist(size + 1)
        self._seed = seed ^ _SALT

    def offer(self, rows: Rows) -> None:
        kept = rows.only(
            *(name for name in ("features", "reference_weight") if name in rows.columns)
        )
        self.list.offer(
            kept, kept.columns.get("reference_weight", 1.0) / lottery(rows.keys, self._seed)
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


def external_reference(request: Request, width: int, read: ReadReference) -> Reference:
    """The rows of --reference: all of them, unless --reference-size asks for fewer."""
    if request.precomputed:
        wanted = Request((Term("linear"),), weight=request.reference_weight)
        weights = np.concatenate([rows["weight"] for rows, _ in _encoded(wanted, read)])
        if len(weights) != width or weights.min() < 0:
            raise InputError(
                f"--reference needs {width} weights of 0 or more, one for each distance column "
                f"in order. It has {len(weights)}, and the least is {weights.min():g}."
            )
        return Reference(np.empty(0), weights, width)
    points_only = ("features", "metric", "standardize", "kernel", "reference_weight")
    wanted = Request(
        (Term("facility-location"),), **{name: getattr(request, name) for name in points_only}
    )
    size = request.reference_size or most_reference_rows(request, width)
    sample, count = ReferenceSample(size, request.seed), 0
    for rows, found in _encoded(wanted, read):
        if found != width:
            raise InputError(
                f"The reference rows have {found} features, and the table has {width}."
            )
        sample.offer(rows)
        count += len(rows)
        if count > size and request.reference_size is None:
            raise InputError(
                f"--reference has more than {size:,} rows, which is the limit here. "
                "Give --reference-size to use a sample of them."
            )
    return sample.drawn(size, count)


def _encoded(wanted: Request, read: ReadReference) -> Iterator[tuple[Rows, int]]:
    encoder = None
    for block in read(wanted):
        encoder = encoder or Encoder(wanted, block, may_skip=False)
        yield encoder(block)[0], encoder.width
