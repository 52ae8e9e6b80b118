"""The objective `graph-cut`: rows that represent many others and are unlike each other.

    f(S) = Σ_{x ∈ S} Σ_r u(r)·sim(x, r) − λ·Σ_{x, y ∈ S} sim(x, y)

Here r is a client (a reference row) of weight u, sim is a similarity kernel, and λ is --redundancy.
The second sum is over ordered pairs, including x = y. With --utility, a column of the table takes
the place of Σ_r u(r)·sim(x, r), and the pairs with x = y are left out.

The upper bound replaces the second sum, which is convex, by a tangent plane: see `objective.py`. On
the neighbour graph it has a multiplier for each edge instead: see `sparse.py`. This module declares
the options.
"""

from dataclasses import replace
from typing import Annotated

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats
from submod_core.base.rows.block import Block, Faults
from submod_core.data.inputs.readers import read_numbers
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.graph_options import GraphOptions
from submod_core.data.request.needs import MAX_MAGNITUDE, Column, GraphNeeds, Needs
from submod_core.data.request.options import Option, check_text, real_number, required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest
from submod_core.model.objectives.common.declaration import ObjectiveDeclaration
from submod_core.model.objectives.common.options import ReferenceOptions, graph_needs
from submod_core.model.objectives.common.precomputed_kernel import is_precomputed, precomputed_needs
from submod_core.model.objectives.common.similarity import (
    KernelOptions,
    KernelValues,
    similarity_needs,
)

from .objective import GraphCut, GraphCutValues

# Computing a value takes time in proportion to k², as it compares all pairs of members.
_MAX_K = 10_000


class GraphCutOptions(KernelOptions, ReferenceOptions, GraphOptions, total=False):
    """The options of `graph-cut`."""

    redundancy: Annotated[
        float,
        Option(
            "L",
            "graph-cut: the weight of redundancy",
            real_number("a number, 0 or more", lambda number: 0 <= number < 1e100),
            1.0,
        ),
    ]
    utility: Annotated[
        ColumnLike,
        Option("COL", "graph-cut: a row's own value, in place of what it represents", check_text),
    ]


def _read_utilities(request: TableRequest, block: Block, faults: Faults) -> Floats:
    return read_numbers(block, required(GraphCutValues.of(request).utility), faults, -MAX_MAGNITUDE)


def _needs(request: Request) -> Needs:
    if is_precomputed(request):
        needs = precomputed_needs(request) + Needs(slow_past_width=0)
    else:
        metric = "cosine" if KernelValues.of(request).kernel == "cosine" else "euclidean"
        needs = similarity_needs(request, "graph-cut")
        needs += graph_needs(request, GraphNeeds(metric, approximates=False))
    if GraphCutValues.of(request).utility:
        if not is_precomputed(request):  # whose reference rows hold the matrix
            needs = replace(needs, reference=None)
        column = Column("utility", _read_utilities, numbers=("utility",))
        needs += Needs(
            columns=(column,), signed=(column.name,), request_checks=(_check_no_reference,)
        )
    return needs + Needs(max_k=_MAX_K, may_be_non_monotone=True)


def _check_no_reference(request: Request) -> None:
    """Refuse options on reference rows if --utility leaves no term that uses them."""
    is_given = request.reference is not None or request.reference_size or request.reference_weight
    is_only_for_matrix = is_precomputed(request) and len(request.terms) == 1
    if is_given and (is_only_for_matrix or not request.needs.reference):
        raise InputError(
            "With --utility, graph-cut has no reference rows. Leave their options out."
        )


DECLARATION = ObjectiveDeclaration(
    name="graph-cut",
    options=GraphCutOptions,
    required="features",
    needs=_needs,
    build=GraphCut,
    is_sparse=True,
)
