"""The objective `facility-location`: a low mean distance from clients to their nearest member.

    value(S) = −Σ_r u(r)·min(cap, min_{x ∈ S} d(x, r))

This is the k-median problem. The clients r are the reference rows, and their weights u sum to 1.
d is the distance under --metric. The cap is --radius, or else a distance that no pair exceeds. With
a multiplier μ from 0 to the cap for each client, every set of rows T satisfies the upper bound

    value(T) ≤ −Σ_r u·μ + Σ_{x ∈ T} Σ_r u·max(0, μ − d(x, r)).

This module declares the options, most of which `covering` and `k-center` share. The other modules
of the package are:

* `objective.py`: the `Objective`.
* `demand.py`: the clients in a spatial index, with nearest members, gains and prices.
* `boxes.py`: the same gains and prices for large blocks of narrow rows.
* `savings.py`: the evaluator for local search on a pool.
* `exchanges.py`: the incremental values for the streaming pass.
* `seeds.py`: k-means centroids, near which the initial solution is sought.
* `linear_form.py`: the form for an integer program.
* `sparse.py`: the forms for the sparse solver.
"""

from dataclasses import replace
from typing import Annotated

from submod_core.base.errors import InputError
from submod_core.data.inputs.items import items_column
from submod_core.data.inputs.sites import ListedOptions
from submod_core.data.neighbours.geometry import (
    MetricOptions,
    features_for,
    point_needs,
    with_note_on_radius,
)
from submod_core.data.neighbours.kd_tree import WIDEST_FOR_KD_TREE
from submod_core.data.request.graph_options import DIRECT_METRICS, GraphOptions
from submod_core.data.request.needs import GraphNeeds, Needs, ReferenceRows
from submod_core.data.request.options import Option, check_bool, check_positive, flag, real_number
from submod_core.data.request.request import Request
from submod_core.model.constraints import constraints_of
from submod_core.model.objectives.common.declaration import ObjectiveDeclaration
from submod_core.model.objectives.common.options import (
    ItemOptions,
    PointOptions,
    ReferenceOptions,
    graph_needs,
    reference_needs,
)

from .objective import FacilityLocation

# The sample of clients grows with k, as a selection would overfit a small one.
_REFERENCE = ReferenceRows(per_selected=200, default_range=(10_000, 200_000), max_rows=1_000_000)
# Each row of a precomputed matrix holds a distance for each client, and so takes much memory.
_MAX_DISTANCE_COLUMNS = 100_000
# With --similarities a radius may be negative, so its sign is checked later.
_ANY_NUMBER = real_number("a number", lambda number: abs(number) < 1e100)


class DistanceOptions(
    PointOptions, ItemOptions, MetricOptions, ReferenceOptions, ListedOptions, total=False
):
    """The options of any objective on the distances between rows and clients."""

    radius: Annotated[
        float,
        Option("R", "count any longer distance as R; covering: how far a row covers", _ANY_NUMBER),
    ]
    assign: Annotated[
        bool,
        Option(
            "",
            "also say which selected row serves each row, and how many each serves",
            check_bool,
            False,
            may_change=True,
        ),
    ]


class FacilityLocationOptions(DistanceOptions, GraphOptions, total=False):
    """The options of `facility-location`."""


def distance_needs(request: Request, reference: ReferenceRows, objective: str) -> Needs:
    """Return the needs of an objective on the distances between rows and clients.

    Args:
        request: The user's options.
        reference: The default and the maximum number of clients.
        objective: The objective's name, as users type it.

    Raises:
        InputError: If the options contradict each other.
    """
    metric = request.metric
    covers_only_copies = objective == "covering" and request.radius == 0
    if request.radius is not None and not (request.similarities or covers_only_copies):
        check_positive("--radius", request.radius)

    needs = Needs(slow_past_width=WIDEST_FOR_KD_TREE, request_checks=(_check_items,))
    if metric == "jaccard" and request.items and not request.features:
        # The sets of items take the place of the features.
        needs += Needs(columns=(items_column("features"),), slow_past_width=0)
        needs += Needs(sparse_obstacles=("--items",))
        features_for(metric, request.standardize)  # only to refuse --standardize
    else:
        needs = needs + point_needs(request, metric) + Needs(required=((objective, "features"),))
    if metric in DIRECT_METRICS:
        needs = replace(needs, ranges=metric != "jaccard", slow_past_width=0)

    if metric == "precomputed":
        return needs + _precomputed_needs(request, reference)
    return needs + reference_needs(request, reference)


def _precomputed_needs(request: Request, reference: ReferenceRows) -> Needs:
    """Return the needs of listed distances, where each column of the matrix is a client."""
    if request.reference_size is not None:
        raise InputError("--reference-size contradicts --metric precomputed.")
    # With these options, --reference may describe the sites, and then it needs no weights.
    has_named_sites = request.pairs or request.transpose
    if not has_named_sites and (request.reference is None) != (request.reference_weight is None):
        raise InputError(
            "With --metric precomputed, give --reference and --reference-weight together: "
            "a table with one weight for each distance column."
        )
    return Needs(
        reference=replace(reference, are_columns=True),
        max_width=_MAX_DISTANCE_COLUMNS,
        lists_clients=True,
    )


def _check_items(request: Request) -> None:
    """Refuse options on items that no term uses, or that conflict between the terms of a sum."""
    columns = request.needs.columns
    column_names = {column.name for column in columns}
    if request.items and column_names.isdisjoint({"items", "features"}):
        raise InputError("Distances take --items only with --metric jaccard, and no --features.")
    if request.pairs and "items" in column_names:
        raise InputError("--pairs lists either distances or items, and this sum needs both.")
    if request.item_separator and not _reads_lists(request):
        raise InputError(f"--item-separator does not apply to {request.objective_name}.")
    features = request.needs.features
    if request.metric == "jaccard" and features and not features.may_be_sparse:
        raise InputError("--metric jaccard leaves no points for the other terms.")


def _reads_lists(request: Request) -> bool:
    """Return whether any constraint or term splits table cells at --item-separator."""
    constraints = constraints_of(request)
    if any("item_separator" in constraint.shared_options for constraint in constraints):
        return True
    columns = request.needs.columns
    return any("items" in column.labels or "neighbors" in column.labels for column in columns)


def with_implied_metric(request: Request) -> Request:
    """Return the request with --metric precomputed, if an option on listed distances implies it.

    Raises:
        InputError: If those options contradict each other or the metric.
    """
    if request.undirected and not request.pairs:
        raise InputError("--undirected applies only with --pairs.")
    if request.transpose and request.pairs:
        raise InputError("--transpose is for a matrix. With --pairs, name the sites' column first.")
    given = [flag(name) for name in ("pairs", "similarities", "transpose") if request.options[name]]
    if not given:
        return with_note_on_radius(request, request.metric)
    if request.metric not in ("euclidean", "precomputed"):  # the first is the default
        raise InputError(
            f"{given[0]} is for listed numbers, which contradicts --metric {request.metric}."
        )
    return request.with_options(metric="precomputed")


def _needs(request: Request) -> Needs:
    metric = request.metric
    needs = distance_needs(request, _REFERENCE, "facility-location")
    if metric == "precomputed":
        return needs
    if metric != "jaccard":
        needs += Needs(far_rows=metric, seeds=metric not in DIRECT_METRICS)
    return needs + graph_needs(request, GraphNeeds(metric, approximates=True))


DECLARATION = ObjectiveDeclaration(
    name="facility-location",
    options=FacilityLocationOptions,
    required=None,
    needs=_needs,
    build=FacilityLocation,
    implied=with_implied_metric,
    is_sparse=True,
)
