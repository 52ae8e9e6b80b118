"""The table of sites, into which a list of pairs or an unusual matrix is pivoted.

Solvers need one row for each candidate. So `pairs.py` and `matrices.py` first convert such input to
a `Pivot`, and the run then reads that in place of the input. Its terms are:

    site     a candidate, which becomes one row
    client   what a site serves
    route    a client that a site can serve, with the distance to it

For coverage, the sites are the rows to select from, and the clients are their items. For
`cut`, both are the nodes of a graph, and the routes are its edges.

This module declares the options for such input, derives the requests for the tables before and
after the conversion, and has the steps that both conversions share.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints
from submod_core.data.request.options import Names, Option, check_bool, parse_names, required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from . import cells
from .columns import label_columns, numeric_columns
from .pair_sides import WEIGHT
from .readers import MATRIX_WIDTH

ROUTES = "submod routes"  # the sites' column of distances by client, or of items


def _parse_pair_columns(label: str, value: Any) -> tuple[str, ...]:
    columns = parse_names(label, value)
    if len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(
            f"{label} takes the column of the sites and that of the clients, as in SITE,CLIENT."
        )
    return columns


class PairOptions(TypedDict, total=False):
    """The option for input in long format, with distances, items or edges."""

    pairs: Annotated[
        Names,
        Option(
            "SITE,CLIENT",
            "the input has a line for each pair, with its distance in --features; "
            "coverage: a line for each item of a row; cut: a line for each edge",
            _parse_pair_columns,
        ),
    ]


class UndirectedOptions(PairOptions, total=False):
    """The options for pairs whose two ends may be of one kind."""

    undirected: Annotated[
        bool,
        Option(
            "", "each of the --pairs counts both ways, and a row serves itself", check_bool, False
        ),
    ]


class ListedOptions(UndirectedOptions, total=False):
    """The options of the objectives that can take their distances from the input itself."""

    similarities: Annotated[
        bool,
        Option(
            "", "the listed numbers are similarities, and --radius is the least", check_bool, False
        ),
    ]
    transpose: Annotated[
        bool,
        Option(
            "", "the matrix's columns are the sites, and its rows the clients", check_bool, False
        ),
    ]


@dataclass(frozen=True)
class Pivot:
    """The input as a table of sites. Checkpoints store the `summary`, so field names must stay.

    Attributes:
        sites: A row for each site, with its `ROUTES` and every column that has one value for it.
        clients: The name and the weight of each client, in the order in which routes number them.
        id: The column that names the sites, if there is one.
        features: The input's columns of distances, similarities or amounts.
        roles: What the input's other columns were used for, in words for the user.
        lines: The number of rows of the input that were used.
        notes: Sentences for the user about how the input was read.
        top: With --similarities, the number that converts between the two scales, as
            similarity = top − distance. Otherwise 0.
        radius: The radius as a distance, or None if there is none.
    """

    sites: pa.Table
    clients: pa.Table
    id: str | None
    features: list[str]
    roles: dict[str, str]
    lines: int
    notes: list[str]
    top: float = 0.0
    radius: float | None = None

    def summary(self) -> dict[str, Any]:
        """Return every field except the two tables, by name."""
        tables = ("sites", "clients")
        return {name: value for name, value in vars(self).items() if name not in tables}


def is_pivoted(request: TableRequest) -> bool:
    """Return whether a request is for a table of sites, as `site_request` returns one."""
    return ROUTES in (*request.features, request.items, request.options.get("neighbors"))


def has_items(request: TableRequest) -> bool:
    """Return whether the pairs of a request list items or edges, and not distances."""
    return request.metric != "precomputed"


def has_edges(request: TableRequest) -> bool:
    """Return whether the pairs of a request are the edges of a graph to cut."""
    reads_edges = any(column.name == "edges" for column in request.needs.columns)
    return reads_edges and bool(request.pairs) and request.options["neighbors"] in (None, ROUTES)


def amount_column(request: Request) -> str | None:
    """Return the column with the amount of each listed item, or the weight of each listed edge."""
    return request.column_named_by("edge_weights") if has_edges(request) else request.amount


def pre_pivot_request(request: Request) -> TableRequest:
    """Return the request for reading the input, such as a list in long format, before the pivot.

    It requires only the columns of --pairs, as any other column may be in --reference.
    """
    if not request.features and not has_items(request):
        request = request.with_options(features=("*",))  # any column may be the distance
    ends = request.pairs or ()
    labels = [*ends, request.id, *label_columns(request)]
    numbers = [*numeric_columns(request), request.reference_weight, amount_column(request)]
    return TableRequest.to_read_all(numbers, labels, present=ends)


def reference_request(request: Request) -> TableRequest:
    """Return the request by which --reference is read for a pivot.

    That table need not have the columns of --pairs, and a pattern of --features must not apply to
    it. So the features are replaced by a name that matches nothing.
    """
    input_request = pre_pivot_request(request.with_options(features=(ROUTES,)))
    columns = required(input_request.needs.all_columns)
    return TableRequest.to_read_all(columns.numbers, columns.labels, role="reference")


def site_request(request: Request, summary: dict[str, Any], clients: Any) -> Request:
    """Return the request by which the table of sites is read, in place of the input.

    Args:
        request: The user's request.
        summary: The `Pivot.summary`.
        clients: The table of clients, in any form that --reference takes.
    """
    request = request.with_options(id=summary["id"])
    if has_edges(request):
        return request.with_options(neighbors=ROUTES)
    if has_items(request):
        # Giving a separator turns off all guesses about how the items are written.
        return request.with_options(items=ROUTES, item_separator=",")

    request = request.with_options(
        features=(ROUTES,), reference=clients, reference_weight=WEIGHT, radius=summary["radius"]
    )
    return request.with_findings(top_similarity=summary["top"])


def as_distances(
    request: TableRequest, values: Floats, notes: list[str]
) -> tuple[Floats, float, float | None]:
    """Convert similarities to distances, as top − similarity. Distances are returned as they are.

    `top` is the largest similarity. If --radius is given, it is the minimum similarity, and any
    lower one becomes an infinite distance. Otherwise the minimum is 0, or the lowest listed
    similarity if that is negative.

    Args:
        request: The request.
        values: The listed numbers, in any shape. Infinity stands for a pair that is not listed.
        notes: A list to which any note for the user is appended.

    Returns:
        The distances, and the `top` and the `radius` of a `Pivot`.
    """
    if not request.similarities:
        return values, 0.0, request.radius

    is_listed = values < np.inf
    listed = values[is_listed]
    min_similarity = float(listed.min(initial=0.0)) if request.radius is None else request.radius
    if min_similarity < 0 and request.radius is None:
        notes.append(
            f"A pair that is not listed counts as the lowest similarity, {min_similarity:g}."
        )

    top = float(listed.max(initial=min_similarity)) + 0.0  # negated distances would give −0.0
    if top == min_similarity:  # the radius must be positive
        top += abs(top) + 1

    distances = np.where(is_listed & (values >= min_similarity), top - values, np.inf)
    return distances, top, top - min_similarity


def sparse_routes(site_count: int, client_count: int, pairs: Ints, distances: Floats) -> pa.Array:
    """Return for each site a map from a client's number to its distance.

    Args:
        site_count: The number of sites.
        client_count: The number of clients.
        pairs: Distinct pairs, each as site · `client_count` + client.
        distances: The distance of each pair. A pair at an infinite one is left out.
    """
    route_positions = np.flatnonzero(distances < np.inf)
    is_sorted = (np.diff(pairs) > 0).all()
    if not is_sorted:
        route_positions = route_positions[np.argsort(pairs[route_positions])]
    pairs = pairs[route_positions]

    offsets = np.searchsorted(pairs, np.arange(site_count + 1) * client_count).astype(np.int32)
    clients = (pairs % client_count).astype(np.int32)
    return pa.MapArray.from_arrays(offsets, pa.array(clients), pa.array(distances[route_positions]))


def append_routes(sites: pa.Table, routes: pa.Array, client_count: int) -> pa.Table:
    """Return the sites with the column `ROUTES`, marked as a matrix if it holds distances."""
    holds_amounts = pa.types.is_map(routes.type) and cells.is_text(routes.type.key_type)
    holds_items = holds_amounts or pa.types.is_large_list(routes.type)
    metadata = None if holds_items else {MATRIX_WIDTH: str(client_count)}
    return sites.append_column(pa.field(ROUTES, routes.type, metadata=metadata), routes)
