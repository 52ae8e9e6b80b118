"""The weights of reference rows, as a column to read."""

from ..kernels.arrays import Floats
from ..request.needs import Column
from ..request.request import Request
from ..rows.block import Block, Faults
from .readers import read_numbers


def _weights(request: Request, block: Block, faults: Faults) -> Floats:
    return read_numbers(block, request.reference_weight, faults, 0.0)


REFERENCE_WEIGHT = Column("reference_weight", _weights, numbers=("reference_weight",))
