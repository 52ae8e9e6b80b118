"""facility-location: a low mean distance from the reference rows to their nearest selected row."""

from dataclasses import replace
from typing import Annotated

from ...errors import InputError
from ...inputs.items import items_column
from ...inputs.pairs import PairOptions
from ...neighbours.geometry import MetricOptions, features_for
from ...neighbours.kd_tree import WIDEST_FOR_KD_TREE
from ...request.needs import GraphNeeds, Needs, ReferenceRows
from ...request.options import Option, positive, switch
from ...request.request import Request
from ...request.solver_choice import DIRECT, GraphOptions
from ..common.declaration import Declaration
from ..common.options import (
    ItemOptions,
    PointOptions,
    ReferenceOptions,
    graph_needs,
    point_needs,
    reference_needs,
)
from .objective import FacilityLocation

_REFERENCE = ReferenceRows(per_selected=200, usual=(10_000, 200_000), most=1_000_000)
_MOST_DISTANCE_COLUMNS = 100_000


class DistanceOptions(
    PointOptions, ItemOptions, MetricOptions, ReferenceOptions, PairOptions, total=False
):
    radius: Annotated[
        float,
        Option("R", "count any longer distance as R; covering: how far a row covers", positive),
    ]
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


class Options(DistanceOptions, GraphOptions, total=False):
    pass


def distance_needs(request: Request, reference: ReferenceRows, objective: str) -> Needs:
    """For an objective on the distances between the rows and such reference rows."""
    metric, sizes = (
        request.metric,
        Needs(slow_past_width=WIDEST_FOR_KD_TREE, request_checks=(_check_items,)),
    )
    if metric == "jaccard" and request.items and not request.features:
        needs = sizes + Needs(columns=(items_column("features"),), slow_past_width=0)
        needs += Needs(sparse_obstacles=("--items",))
        features_for(metric, request.standardize)  # for its check
    else:
        needs = sizes + point_needs(request, metric) + Needs(required=((objective, "features"),))
    if metric in DIRECT:
        needs = replace(needs, ranges=metric != "jaccard", slow_past_width=0)
    if metric != "precomputed":
        return needs + reference_needs(request, reference)
    if request.reference_size is not None:
        raise InputError("--reference-size contradicts --metric precomputed.")
    if not request.pairs and (request.reference is None) != (request.reference_weight is None):
        raise InputError(
            "With --metric precomputed, give --reference and --reference-weight together: "
            "a table with one weight for each distance column."
        )
    return needs + Needs(
        reference=replace(reference, are_columns=True),
        widest=_MOST_DISTANCE_COLUMNS,
        lists_clients=True,
    )


def _check_items(request: Request) -> None:
    columns = [each.name for each in request.needs.columns]
    if request.items and not {"items", "features"} & {*columns}:
        raise InputError("Distances take --items only with --metric jaccard, and no --features.")
    if request.item_separator and not any(
        "items" in c.labels or "neighbors" in c.labels for c in request.needs.columns
    ):
        raise InputError(f"--item-separator does not apply to {request.objective_name}.")
    if (
        request.metric == "jaccard"
        and request.needs.features
        and not request.needs.features.may_be_sparse
    ):
        raise InputError("--metric jaccard leaves no points for the other terms.")


def _needs(request: Request) -> Needs:
    needs, metric = distance_needs(request, _REFERENCE, "facility-location"), request.metric
    if metric == "precomputed":
        return needs
    if metric != "jaccard":
        needs += Needs(far_rows=metric, seeds=metric not in DIRECT)
    return needs + graph_needs(request, GraphNeeds(metric, approximates=True))


def implied(request: Request) -> Request:
    if not request.pairs:
        return request
    if request.metric not in ("euclidean", "precomputed"):  # the first is the default
        raise InputError(
            f"--pairs lists the distances, which contradicts --metric {request.metric}."
        )
    return request.with_options(metric="precomputed")


DECLARATION = Declaration(
    "facility-location", Options, None, _needs, FacilityLocation, implied=implied, is_sparse=True
)
