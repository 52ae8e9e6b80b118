"""The objective `linear`: the total weight of the selected rows.

    f(S) = Σ_{x ∈ S} weight(x)

The bound is exact and needs no multipliers: its constant is 0, and a row's price is its weight.
Weights may be negative, and then f is not monotone.
"""

import math
from typing import Annotated, TypedDict

import numpy as np

from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.readers import read_numbers
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.needs import MAX_MAGNITUDE, Column, Needs
from submod_core.data.request.options import Option, OptionValues, check_text, required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from .common.declaration import ObjectiveDeclaration
from .common.linear_form import LinearForm
from .common.objective import ROUNDING, Evaluator, Multipliers, Objective, PerRow, Prices
from .common.separable import Separable, linear_separable
from .common.sparse_term import Clients, PartView, SparseTerm
from .common.tally import Tally, make_tally


class Linear(Objective):
    """The sum of the encoded column "weight"."""

    is_modular = True

    def __init__(self, request: Request, facts: Facts) -> None:
        self.monotone = facts.least_weight >= 0
        self.non_negative = self.monotone
        self.min_singleton_gain = facts.least_weight
        self._has_goal = bool(request.until)
        self._goal_is_everything = request.until == 1

    def value(self, rows: Rows) -> float:
        return math.fsum(rows["weight"])

    def magnitude(self, rows: Rows) -> float:
        return float(np.abs(rows["weight"]).sum())

    def error(self, rows: Rows) -> float:
        # `fsum` rounds only once, so cancellation between the weights does no harm.
        return ROUNDING * abs(self.value(rows))

    def gains(self, members: Rows) -> PerRow:
        return _weights

    def increments(self, members: Rows) -> Floats:
        return _weights(members)

    def interactions(self, rows: Rows) -> Ragged | None:
        return Ragged.empty(len(rows))

    def as_separable(self, rows: Rows) -> Separable:
        return linear_separable(_weights(rows))

    def linear_form(self, rows: Rows) -> LinearForm:
        return LinearForm.of_weights(_weights(rows))

    def tally(self, rows: Rows) -> Tally:
        """Return the total weight as a single item.

        A goal of 100% needs every row of positive weight, however light. Each row is then an item
        of its own, so that none is lost in rounding.
        """
        if self._goal_is_everything:
            return make_tally(rows.keys, _weights(rows))
        return make_tally(np.zeros(1, np.int64), np.array([self.value(rows)]))

    def value_of_tally(self, tally: Tally) -> float:
        ((_, amounts),) = tally
        return math.fsum(amounts)

    def evaluator(self, pool: Rows) -> Evaluator:
        return LinearEvaluator(pool, _weights(pool))

    def multipliers(self, members: Rows) -> Multipliers:
        return {}

    def prices(self, multipliers: Multipliers) -> Prices:
        return Prices(constant=0.0, of=_weights, error=0.0)

    def sparse_terms(self) -> list[SparseTerm]:
        return [_WeightsAsClients() if self._has_goal else _WeightsAsOwnValues()]


def _weights(rows: Rows) -> Floats:
    return np.asarray(rows["weight"])


class LinearEvaluator(Evaluator):
    """The evaluator of any objective in which a row's gain is always the same."""

    is_modular = True

    def __init__(self, pool: Rows, weights: Floats) -> None:
        super().__init__(pool)
        self._weights = weights
        self.all_gains = weights

    def add(self, row: int) -> float:
        return float(self._weights[row])

    def remove(self, row: int) -> float:
        return float(self._weights[row])

    def leave_one_out_gains(self, members: Ints) -> Floats:
        return self._weights[None].repeat(len(members), axis=0)


class _WeightsAsOwnValues(SparseTerm):
    """The usual sparse form, with the weights as linear terms and no clients."""

    def own_values(self, view: PartView) -> tuple[Floats, Floats]:
        return _weights(view.rows), np.zeros(len(view.rows))


class _WeightsAsClients(SparseTerm):
    """The sparse form for --until, whose goal must be a weight of clients to cover.

    Each row has a client of its own weight, which only that row covers.
    """

    is_cover = True

    def clients(self, view: PartView) -> Clients:
        nodes = np.asarray(view.nodes)
        offsets = np.arange(len(nodes) + 1)
        return Clients.to_cover(nodes, _weights(view.rows), offsets, nodes)


class LinearOptions(TypedDict, total=False):
    """The options of `linear`."""

    weight: Annotated[ColumnLike, Option("COL", "linear: the weight of a row", check_text)]


class _LinearValues(OptionValues):
    weight: str | None


def _read_weights(request: TableRequest, block: Block, faults: Faults) -> Floats:
    return read_numbers(block, required(_LinearValues.of(request).weight), faults, -MAX_MAGNITUDE)


def _needs(request: Request) -> Needs:
    column = Column("weight", _read_weights, numbers=("weight",))
    return Needs(
        columns=(column,), signed=(column.name,), may_be_non_monotone=True, is_separable=True
    )


DECLARATION = ObjectiveDeclaration(
    name="linear",
    options=LinearOptions,
    required="weight",
    needs=_needs,
    build=Linear,
    uses_facts=False,
    has_tally=True,
    is_sparse=True,
)
