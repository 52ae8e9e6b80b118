"""When a run takes the neighbour graph, and how large the graph may be."""

import math
from collections.abc import Iterator
from typing import Annotated, TypedDict

from ..errors import InputError
from .options import Option, flag, one_of, whole
from .request import Request
from .sizing import most_k, reference_rows

DIRECT = ("manhattan", "jaccard")  # the metrics that are no function of Euclidean distance
MOST_PAIRS = 2**30  # rows × degree; refinement holds about 20 bytes for each
WIDEST_FOR_TREE = 10  # columns; past them, a tree rules out too few points
_MOST_EXACT_WORK = 2**42  # rows² × width: about a minute on two cores
_LEAST_ROWS = 10_000  # up to which all pairs are quick
_LEAST_DEGREE, _MOST_DEGREE, _USUAL_DEGREE = 8, 1_024, 32
# k over the rows from which the graph is taken: in place of a sample, and in place of all pairs.
_SHARE_OVER_SAMPLE, _SHARE_OVER_ALL = 0.01, 0.04
# Points on a map crowd so unevenly that no one degree suits them all, and their pairs are quick.
_WIDEST_MAP, _MOST_K_ON_MAPS = 3, 20_000


class GraphOptions(TypedDict, total=False):
    nearest: Annotated[
        int,
        Option(
            "K",
            "use a graph of each row's K nearest rows, itself included (default: 3·rows/k + 2)",
            whole(2),
        ),
    ]
    search: Annotated[
        str,
        Option(
            "exact|approximate",
            "use such a graph, and find its neighbours this way (default: by size)",
            one_of("exact", "approximate"),
        ),
    ]


def _obstacles(request: Request) -> Iterator[str]:
    yield from request.needs.graph_obstacles
    if not (wanted := request.needs.graph):
        yield request.objective_name
    if len({each.lists for each in wanted}) < len(wanted):
        yield "a term that stands twice"
    if len({each.metric.removeprefix("sq") for each in wanted}) > 1:
        yield "a --metric and a --kernel that differ"
    yield from (
        flag(name)
        for name in ("until", "budget", "acyclic", "matroid", "epsilon", "buffer")
        if request.options[name]
    )
    if not request.refine:
        yield flag("refine")


def may_take_graph(request: Request) -> bool:
    return not any(_obstacles(request))


def require_graph(request: Request) -> None:
    for obstacle in _obstacles(request):
        raise InputError(
            f"The neighbour graph (--nearest, --search, --graph) does not work with {obstacle}."
        )


def takes_graph(request: Request, rows: int, width: int) -> bool:
    """For a request whose k is a number, if it has one."""
    if request.nearest or request.search:
        return True
    if not request.k or not may_take_graph(request):
        return False
    if request.k > most_k(request, width):
        return True
    if rows <= _LEAST_ROWS or not all(each.approximates for each in request.needs.graph):
        return False
    if request.needs.graph[0].metric in DIRECT:  # whose search is many times as slow
        return False
    if reference_rows(request, request.k, width) < rows:
        share = _SHARE_OVER_SAMPLE
    elif width <= _WIDEST_MAP and request.k <= _MOST_K_ON_MAPS:
        return False
    else:
        share = _SHARE_OVER_ALL
    return bool(request.k >= share * rows) and rows * wanted_degree(request, rows) <= MOST_PAIRS


def wanted_degree(request: Request, rows: int) -> int:
    """With 3·rows/k neighbours, about 95% of the rows list a random selected one."""
    usual = math.ceil(3 * rows / request.k) + 2 if request.k else _USUAL_DEGREE
    return min(request.nearest or min(max(usual, _LEAST_DEGREE), _MOST_DEGREE), rows)


def graph_degree(request: Request, rows: int) -> int:
    if rows * (degree := wanted_degree(request, rows)) > MOST_PAIRS:
        raise InputError(
            f"A graph of {rows:,} rows with {degree:,} neighbours each is past the limit of "
            f"{MOST_PAIRS:,} pairs. Lower --nearest, or split the table and select from each part."
        )
    return degree


def searches_exactly(
    search: str | None, rows: int, width: int, is_direct: bool, has_radius: bool = False
) -> bool:
    """A direct metric has neither trees nor products. A radius allows products of bytes."""
    work = rows**2 * max(width, 32) * (16 if is_direct else 0.25 if has_radius else 1)
    is_cheap = (width <= WIDEST_FOR_TREE and not is_direct) or work <= _MOST_EXACT_WORK
    return is_cheap if search is None else search == "exact"
