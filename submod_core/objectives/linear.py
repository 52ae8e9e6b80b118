"""f(S) = Σ weight(x)."""

import math
from typing import Annotated, TypedDict

import numpy as np

from ..graph.graph import Graph
from ..graph.measuring import Found
from ..inputs.facts import Facts
from ..inputs.readers import read_numbers
from ..kernels.arrays import Floats
from ..request.needs import LARGEST, Column, Needs
from ..request.options import Option, text
from ..request.request import Request
from ..rows.block import Block, Faults
from ..rows.rows import Rows
from .common.declaration import Declaration
from .common.graph_model import GraphModel
from .common.objective import ROUNDING, Evaluator, Fixed, Multipliers, Objective, PerRow, Prices
from .common.tally import Tally, tallied


class Linear(Objective):
    def __init__(self, request: Request, facts: Facts) -> None:
        self.monotone = self.non_negative = facts.least_weight >= 0
        self.least_single = facts.least_weight

    def value(self, rows: Rows) -> float:
        return math.fsum(rows["weight"])

    def magnitude(self, rows: Rows) -> float:
        return float(np.abs(rows["weight"]).sum())

    def error(self, rows: Rows) -> float:
        return ROUNDING * abs(self.value(rows))  # the sum is rounded only once

    def gains(self, members: Rows) -> PerRow:
        return _weights

    def increments(self, members: Rows) -> Floats:
        return _weights(members)

    def tally(self, rows: Rows) -> Tally:
        return tallied(np.zeros(1, np.int64), np.array([self.value(rows)]))

    def value_of_tally(self, tally: Tally) -> float:
        return float(tally[0][1].sum())

    def evaluator(self, pool: Rows) -> Evaluator:
        return Weights(pool, _weights(pool))

    def multipliers(self, members: Rows) -> Multipliers:
        return {}

    def prices(self, multipliers: Multipliers) -> Prices:
        return Prices(0.0, _weights, 0.0)

    def graph_model(self, graph: Graph, rows: Rows, unserved: Found) -> GraphModel:
        return GraphModel(_weights(rows), lambda *_: Fixed(self, rows, {}))


def _weights(rows: Rows) -> Floats:
    return np.asarray(rows["weight"])


class Weights(Evaluator):
    def __init__(self, pool: Rows, weights: Floats) -> None:
        super().__init__(pool)
        self.all_gains = self._weights = weights

    def add(self, row: int) -> float:
        return float(self._weights[row])

    def remove(self, row: int) -> float:
        return float(self._weights[row])


class Options(TypedDict, total=False):
    weight: Annotated[str, Option("COL", "linear: the weight of a row", text)]


def _read_weights(request: Request, block: Block, faults: Faults) -> Floats:
    return read_numbers(block, request.weight, faults, -LARGEST)


def _needs(request: Request) -> Needs:
    column = Column("weight", _read_weights, numbers=("weight",))
    return Needs(columns=(column,), signed=(column.name,), may_be_non_monotone=True)


DECLARATION = Declaration(
    "linear",
    Options,
    "weight",
    _needs,
    Linear,
    uses_facts=False,
    has_tally=True,
    works_on_graph=True,
)
