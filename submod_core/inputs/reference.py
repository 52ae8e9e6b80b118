"""The weights of reference rows, as a column to read."""

from ..blocks.arrays import Floats
from ..blocks.block import Block, Faults
from ..request.needs import Column
from ..request.request import Request
from .readers import read_numbers


def _weights(request: Request, block: Block, faults: Faults) -> Floats:
    return read_numbers(block, request.reference_weight, faults, 0.0)


REFERENCE_WEIGHT = Column("reference_weight", _weights, numbers=("reference_weight",))
