"""The reference rows that facility location and the similarity objectives are measured on."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ..blocks.arrays import Floats
from ..blocks.block import Block, Faults
from ..blocks.rows import Rows
from ..errors import InputError
from ..inputs.encoder import Encoder
from ..inputs.readers import read_numbers
from ..inputs.reference import REFERENCE_WEIGHT
from ..request.needs import LARGEST, Column, Needs
from ..request.request import Request
from ..request.sizing import most_reference_rows
from ..sampling.priority import PrioritySample, Reference

ReadReference = Callable[[Request], Iterator[Block]]


def external_reference(request: Request, width: int, read: ReadReference) -> Reference:
    """The rows of --reference: all of them, unless --reference-size asks for fewer."""
    needs = request.needs
    assert needs.reference is not None
    if needs.reference.are_columns:
        column = Column("weight", _signed_weights, numbers=("reference_weight",))
        wanted = Request.to_read(
            Needs(columns=(column,)), reference_weight=request.reference_weight
        )
        weights = np.concatenate([rows["weight"] for rows, _ in _encoded(wanted, read)])
        if len(weights) != width or weights.min() < 0:
            raise InputError(
                f"--reference needs {width} weights of 0 or more, one for each distance column "
                f"in order. It has {len(weights)}, and the least is {weights.min():g}."
            )
        return Reference(np.empty(0), weights, width)
    assert needs.features is not None
    # Another term of a sum may ask more of the candidates, such as no negative features.
    points = replace(needs.features, low=-LARGEST, high=LARGEST)
    columns = (REFERENCE_WEIGHT,) if request.reference_weight else ()
    wanted = Request.to_read(
        Needs(features=points, columns=columns),
        features=request.features,
        reference_weight=request.reference_weight,
    )
    size = request.reference_size or most_reference_rows(request, width)
    sample, count = PrioritySample(size, request.seed), 0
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


def _signed_weights(request: Request, block: Block, faults: Faults) -> Floats:
    return read_numbers(block, request.reference_weight, faults, -LARGEST)


def _encoded(wanted: Request, read: ReadReference) -> Iterator[tuple[Rows, int]]:
    encoder = None
    for block in read(wanted):
        encoder = encoder or Encoder(wanted, block, may_skip=False)
        yield encoder(block)[0], encoder.width
