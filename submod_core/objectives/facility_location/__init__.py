"""facility-location: a low mean distance from the reference rows to their nearest selected row."""

from dataclasses import replace
from typing import Annotated

from ...errors import InputError
from ...graph.graph import LISTED_BY
from ...inputs.facts import Facts
from ...inputs.pairs import PairOptions
from ...neighbours.geometry import MetricOptions
from ...neighbours.kd_tree import WIDEST_FOR_KD_TREE
from ...request.graph_choice import GraphOptions
from ...request.needs import Needs, ReferenceRows
from ...request.options import Option, positive, switch
from ...request.request import Request
from ..common.declaration import Declaration
from ..common.objective import Objective
from ..common.options import (
    PointOptions,
    ReferenceOptions,
    graph_needs,
    point_needs,
    reference_needs,
)
from .objective import FacilityLocation
from .on_graph import GraphFacilityLocation

_REFERENCE = ReferenceRows(per_selected=200, usual=(10_000, 200_000), most=1_000_000)
_MOST_DISTANCE_COLUMNS = 100_000


class Options(
    PointOptions, MetricOptions, ReferenceOptions, GraphOptions, PairOptions, total=False
):
    radius: Annotated[float, Option("R", "count any longer distance as R", positive)]
    assign: Annotated[
        bool,
        Option(
            "",
            "also say which selected row serves each row, and how many each serves",
            switch,
            False,
            may_change=True,
        ),
    ]


def _needs(request: Request) -> Needs:
    needs = point_needs(request, request.metric) + Needs(slow_past_width=WIDEST_FOR_KD_TREE)
    if request.metric != "precomputed":
        graph = graph_needs(request, request.metric, LISTED_BY, approximates=True)
        reference = reference_needs(request, _REFERENCE) + Needs(far_rows=request.metric)
        return needs + reference + graph
    if request.reference_size is not None:
        raise InputError("--reference-size contradicts --metric precomputed.")
    if not request.pairs and (request.reference is None) != (request.reference_weight is None):
        raise InputError(
            "With --metric precomputed, give --reference and --reference-weight together: "
            "a table with one weight for each distance column."
        )
    columns = replace(_REFERENCE, are_columns=True)
    return needs + Needs(
        reference=columns, widest=_MOST_DISTANCE_COLUMNS, graph_obstacles=("--metric precomputed",)
    )


def _implied(request: Request) -> Request:
    if not request.pairs:
        return request
    if request.metric not in ("euclidean", "precomputed"):  # the first is the default
        raise InputError(
            f"--pairs lists the distances, which contradicts --metric {request.metric}."
        )
    return request.with_options(metric="precomputed")


def _build(request: Request, facts: Facts) -> Objective:
    return (GraphFacilityLocation if facts.graph else FacilityLocation)(request, facts)


DECLARATION = Declaration(
    "facility-location", Options, "features", _needs, _build, implied=_implied, works_on_graph=True
)
