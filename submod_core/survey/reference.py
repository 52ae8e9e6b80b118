"""The reference rows that facility location and the similarity objectives are measured on."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from ..blocks.block import Block
from ..blocks.rows import Rows
from ..errors import InputError
from ..inputs.encoder import Encoder
from ..inputs.reference import REFERENCE_WEIGHT
from ..request.needs import LARGEST, Needs
from ..request.request import Request
from ..request.sizing import most_reference_rows
from ..sampling.priority import PrioritySample, Reference

ReadReference = Callable[[Request], Iterator[Block]]


def external_reference(
    request: Request, width: int, read: ReadReference, notes: list[str]
) -> Reference:
    """The rows of --reference: all, unless --reference-size asks for fewer. Adds to `notes`."""
    needs = request.needs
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
    for rows, found in _encoded(wanted, read, notes):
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
    if width > 1 and len(request.features) == 1:
        notes.append(
            "The entries of the reference rows' vectors go by position, as the input's do."
        )
    return sample.drawn(size, count)


def _encoded(wanted: Request, read: ReadReference, notes: list[str]) -> Iterator[tuple[Rows, int]]:
    encoder = None
    for block in read(wanted):
        encoder = encoder or Encoder(wanted, block, may_skip=False)
        notes += block.notes
        yield encoder(block)[0], encoder.width
