"""The objective `relevance`: how similar the selected rows are to some queries.

    f(S) = Σ_{x ∈ S} max_q sim(x, q)

The queries q are the rows of --reference, and sim is a similarity kernel. As f is linear, the bound
needs no multipliers: its constant is 0, and a row's price is its own term.
"""

import math
from typing import Any

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.needs import Needs
from submod_core.data.request.request import Request

from .common.declaration import ObjectiveDeclaration
from .common.linear_form import LinearForm
from .common.objective import ROUNDING, Evaluator, Multipliers, Objective, PerRow, Prices
from .common.options import ReferenceOptions
from .common.similarity import KernelOptions, Similarity, similarity_needs
from .linear import LinearEvaluator


class Relevance(Objective):
    """The sum of each selected row's highest similarity to a query."""

    def __init__(self, request: Request, facts: Facts) -> None:
        self._similarity = Similarity(request, facts)
        self._queries = Similarity.as_columns(self._similarity.points(facts.reference))
        # A value sums at most k similarities.
        self._similarity_error = facts.k * self._similarity.error

    def parameters(self) -> list[dict[str, Any]]:
        return [self._similarity.parameters]

    def prepare(self, rows: Rows) -> Rows:
        """Add the column "relevance", with each row's highest similarity to a query."""
        points = self._similarity.points(rows)
        highest = self._similarity.reduce_rows(points, self._queries, lambda tile: tile.max(axis=1))
        return rows.with_columns({"relevance": highest})

    def value(self, rows: Rows) -> float:
        return math.fsum(rows["relevance"])

    def error(self, rows: Rows) -> float:
        return ROUNDING * self.value(rows) + self._similarity_error

    def gains(self, members: Rows) -> PerRow:
        return _relevance

    def interactions(self, rows: Rows) -> Ragged | None:
        return Ragged.empty(len(rows))

    def linear_form(self, rows: Rows) -> LinearForm:
        return LinearForm.of_weights(_relevance(rows))

    def evaluator(self, pool: Rows) -> Evaluator:
        return LinearEvaluator(pool, _relevance(pool))

    def multipliers(self, members: Rows) -> Multipliers:
        return {}

    def prices(self, multipliers: Multipliers) -> Prices:
        return Prices(constant=0.0, of=_relevance, error=self._similarity_error)


def _relevance(rows: Rows) -> Floats:
    return np.asarray(rows["relevance"])


class RelevanceOptions(KernelOptions, ReferenceOptions, total=False):
    """The options of `relevance`."""


def _needs(request: Request) -> Needs:
    if request.reference is None:
        raise InputError("relevance needs --reference: the rows that the selected should be like.")
    return similarity_needs(request, "relevance", ("rbf", "cosine"))


DECLARATION = ObjectiveDeclaration(
    name="relevance", options=RelevanceOptions, required="features", needs=_needs, build=Relevance
)
