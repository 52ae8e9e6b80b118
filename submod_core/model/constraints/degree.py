"""--degree: rows are the edges of a graph or hypergraph, and the selection must be a b-matching.

Each vertex may be in at most b selected edges, unless it has a capacity of its own. That is one
uniform matroid for each vertex, and an edge with r vertices takes part in r of them, so the
constraint is an r-matchoid. The code treats it as a limit on groups, in which the groups are the
vertices and a row is in several of them.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Any, TypedDict

import numpy as np

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.label_sets import edge_columns, read_union
from submod_core.data.request.constraint_options import (
    Degree,
    Limits,
    VertexCapacity,
    is_mapping,
    parse_named_limits,
)
from submod_core.data.request.needs import ColumnLookup, ColumnSet, Needs
from submod_core.data.request.options import Option, check_count, parse_names
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.request.values import ConstraintValues

from .base import FITS, UNLIMITED, Exchange, GroupLimit, Matroid
from .declaration import ConstraintDeclaration, Position
from .groups import stated_bounds
from .independent_set import Incidence
from .quotas import Occupancy, Quotas


class DegreeLimit(Matroid):
    """The uniform matroids of all vertices, for one --degree."""

    is_on_groups = True

    def __init__(self, limit: GroupLimit, max_edge_size: int) -> None:
        """Create the matroids for edges that have up to `max_edge_size` vertices each."""
        self.limits = (limit,)
        self.overlap = max(max_edge_size, 1)

    def exchange(self, members: Rows) -> Exchange:
        """Return a function that evicts the last member at each saturated vertex of a new edge."""
        (limit,) = self.limits
        occupancy = Occupancy(limit, members)

        def find_evicted(rows: Rows) -> Ints:
            vertices = limit.groups(rows)
            capacities = limit.upper(vertices.codes)
            full_entries = np.flatnonzero(occupancy.count(vertices.codes) >= capacities)
            edges = vertices.owners[full_entries]
            ends = full_entries - vertices.offsets[edges]  # each vertex's position in its edge

            evicted = np.full((len(rows), self.overlap), FITS)
            evicted[edges, ends] = occupancy.last(vertices.codes[full_entries])
            return evicted

        return find_evicted

    def greedy(self, rows: Rows, max_rows: int) -> Ints:
        return Incidence(rows, self.limits).take_in_order(np.arange(len(rows)), UNLIMITED, max_rows)

    def truncated(self, k: int) -> list[Matroid]:
        """Return a separate uniform matroid for k, as only a single matroid can be truncated."""
        return [Quotas([], k), self]


def _parse_degrees(label: str, value: Any) -> tuple[Degree | VertexCapacity, ...]:
    """Parse texts such as "u,v=2" and "u,v:hub=5", or mappings such as {"u,v": {"hub": 5}}.

    A name of the form `COLS:VERTEX` is split later, by `_resolve_entry`. A column's name may
    contain a colon, so the split depends on which columns the table has.
    """
    if isinstance(value, tuple) and all(isinstance(one, Degree | VertexCapacity) for one in value):
        return value

    entries: list[Degree | VertexCapacity] = []
    for names, limit in parse_named_limits(label, value, "COLS=N or COLS:VERTEX=N"):
        columns = parse_names(label, names)
        if isinstance(names, str) and ":" in names:
            columns = tuple(names.split(","))  # the spaces may be part of a vertex's name
        if not is_mapping(limit):
            entries.append(Degree(columns, check_count(label, limit)))
            continue
        for vertex, capacity in limit.items():
            entries.append(VertexCapacity(columns, vertex, check_count(label, capacity)))
    return tuple(entries)


def _resolve_entry(entry: Degree | VertexCapacity, table: ColumnLookup) -> Degree | VertexCapacity:
    """Return an entry with the table's spelling of its columns, and any `COLS:VERTEX` split in two.

    The split is at the first colon that ends a list of the table's columns.
    """
    name = ",".join(entry.columns)
    try:
        return replace(entry, columns=table.match_all(entry.columns))
    except InputError:
        if isinstance(entry, VertexCapacity) or ":" not in name:
            raise

    colons = [position for position, letter in enumerate(name) if letter == ":"]
    errors = []
    for colon in colons:
        try:
            columns = table.match_all(name[:colon].split(","))
        except InputError as error:
            errors.append(error)
        else:
            return VertexCapacity(columns, name[colon + 1 :], entry.limit)
    raise errors[0]


class DegreeOptions(TypedDict, total=False):
    """The option that limits the degree of the vertices."""

    degree: Annotated[
        Limits,
        Option(
            "COLS[:VERTEX]=N",
            "rows are edges, and each vertex, or that one, is in at most N of them",
            _parse_degrees,
            default=(),
            repeatable=True,
        ),
    ]


class _VertexColumns(ColumnSet):
    """Encodes one column for each constraint, with the list of each edge's vertices."""

    def roles(self, request: TableRequest) -> dict[str, str]:
        entries = ConstraintValues.of(request).degree
        return {name: "degree" for entry in entries for name in entry.columns}

    def resolve(self, request: AnyRequest, table: ColumnLookup) -> AnyRequest:
        entries = ConstraintValues.of(request).degree
        return request.with_options(degree=tuple(_resolve_entry(one, table) for one in entries))

    def encode(
        self, request: TableRequest, block: Block, faults: Faults
    ) -> Iterator[tuple[str, Any]]:
        for column, degree in degrees_by_encoded_column(request).items():
            yield column, read_union(request, block, edge_columns(request, degree.columns))


def degrees_by_encoded_column(request: TableRequest) -> dict[str, Degree]:
    """Return the general entry of each constraint, by the name of its encoded column.

    Columns that have only entries for single vertices get a general one with no limit.
    """
    entries = ConstraintValues.of(request).degree
    degrees = [entry for entry in entries if isinstance(entry, Degree)]
    for entry in entries:
        if all(set(entry.columns) != set(degree.columns) for degree in degrees):
            degrees.append(Degree(entry.columns, UNLIMITED))
    return {f"vertices:{number}": degree for number, degree in enumerate(degrees)}


def _capacities_by_code(request: Request, degree: Degree) -> dict[int, int]:
    """Return the capacity of each vertex that has its own in a constraint.

    Raises:
        InputError: A vertex has two different ones.
    """
    capacities: dict[int, int] = {}
    for entry in request.degree:
        if isinstance(entry, Degree) or set(entry.columns) != set(degree.columns):
            continue
        code = int(cells.codes_of([entry.vertex])[0])
        if capacities.setdefault(code, entry.limit) != entry.limit:
            raise InputError(
                f"--degree gives {quoted(entry.vertex)} two limits: {capacities[code]} and "
                f"{entry.limit}."
            )
    return capacities


def degree_limits(request: Request) -> list[GroupLimit]:
    """Return each constraint as a limit whose groups are the vertices."""
    return [
        GroupLimit(column, degree.limit, _capacities_by_code(request, degree))
        for column, degree in degrees_by_encoded_column(request).items()
    ]


def _build(request: Request, facts: Facts) -> list[Matroid]:
    limits_and_sizes = zip(degree_limits(request), facts.edge_ends, strict=False)
    return [DegreeLimit(limit, max_edge_size) for limit, max_edge_size in limits_and_sizes]


def _describe(degree: Degree) -> str:
    return f"--degree on {','.join(degree.columns)}"


def _certificate_entries(request: Request) -> dict[str, Any]:
    counts = []
    for column, degree in degrees_by_encoded_column(request).items():
        capacities = sorted(_capacities_by_code(request, degree).items())
        groups = [{"code": code, **stated_bounds(0, capacity)} for code, capacity in capacities]
        bounds = stated_bounds(0, degree.limit)
        counts.append({"column": column, "name": _describe(degree), **bounds, "groups": groups})
    return {"counts": counts}


def _violations(request: Request, _: Facts, rows: Ranking) -> Iterator[str]:
    for limit in degree_limits(request):
        vertices, degrees = np.unique(limit.groups(rows.whole()).codes, return_counts=True)
        capacities = limit.upper(vertices)
        exceeded = capacities[degrees > capacities]
        if len(exceeded):
            yield f"a vertex is in more than {exceeded.min()} rows, which --degree forbids"


def _requirements(request: Request) -> dict[str, str]:
    requirements = {}
    for column, degree in degrees_by_encoded_column(request).items():
        has_exceptions = bool(_capacities_by_code(request, degree))
        limit = "within its limit" if has_exceptions else f"in at most {degree.limit:,}"
        requirements[column] = f"each vertex {limit} ({_describe(degree)})"
    return requirements


def _to_json(entries: tuple[Degree | VertexCapacity, ...]) -> list[list[Any]]:
    """Return [columns, limit] for each entry. Any vertex follows its last column, as in "v:hub"."""
    stored = []
    for entry in entries:
        columns = list(entry.columns)
        if isinstance(entry, VertexCapacity):
            columns[-1] += f":{cells.texts_of([entry.vertex])[0]}"
        stored.append([columns, entry.limit])
    return stored


def _from_json(stored: list[list[Any]]) -> tuple[Degree, ...]:
    return tuple(Degree(tuple(columns), limit) for columns, limit in stored)


DECLARATION = ConstraintDeclaration(
    DegreeOptions,
    needs=lambda _: Needs(column_sets=(_VertexColumns(),)),
    build=_build,
    stated=_certificate_entries,
    violations=_violations,
    requirements=_requirements,
    is_matroid=True,
    is_linear=True,
    position=Position.LAST,
    shared_options=("item_separator",),
    to_json={"degree": _to_json},
    from_json={"degree": _from_json},
)
