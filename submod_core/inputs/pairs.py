"""A long table with a line for each site and client, as one row for each site with its routes.

For coverage, the sites are the rows to select from, and the clients their items.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

import numpy as np
import pyarrow as pa

from ..errors import InputError, quoted
from ..kernels.arrays import Floats, Ints
from ..request.needs import LARGEST
from ..request.options import Names, Option, names, switch
from ..request.request import Request
from ..rows.block import Block, Faults
from ..rows.codes import EMPTY, distinct_codes
from . import cells, distances
from .columns import ColumnNames, label_columns, no_features, numeric_columns
from .pair_advice import on_pairs
from .pair_sides import WEIGHT, Side, stacked, with_site_columns, with_weights
from .readers import MATRIX_WIDTH, check_range, read_codes, reading

ROUTES = "submod routes"  # the sites' column of distances by client, or of items
_PADDING = 2**31 - 1  # a search that finds too few fills up with the hit −1, at least this far away


def _two_columns(label: str, value: Any) -> tuple[str, ...]:
    if len(both := names(label, value)) != 2 or both[0] == both[1]:
        raise InputError(
            f"{label} takes the column of the sites and that of the clients, as in SITE,CLIENT."
        )
    return both


class PairOptions(TypedDict, total=False):
    pairs: Annotated[
        Names,
        Option(
            "SITE,CLIENT",
            "the input has a line for each pair, with its distance in --features; "
            "coverage: a line for each item of a row",
            _two_columns,
        ),
    ]


class ListedOptions(PairOptions, total=False):
    undirected: Annotated[
        bool,
        Option("", "each of the --pairs counts both ways, and a row serves itself", switch, False),
    ]
    similarities: Annotated[
        bool,
        Option("", "the listed numbers are similarities, and --radius is the least", switch, False),
    ]
    transpose: Annotated[
        bool,
        Option("", "the matrix's columns are the sites, and its rows the clients", switch, False),
    ]


@dataclass(frozen=True)
class Pivot:
    sites: pa.Table  # with every column that has one value for each, and their ROUTES
    clients: pa.Table
    id: str | None  # the column that names the sites
    features: list[str]  # the input's columns of numbers
    roles: dict[str, str]  # of its others
    lines: int
    notes: list[str]
    top: float = 0.0  # a similarity is this less the distance
    radius: float | None = None  # as a distance

    def summary(self) -> dict[str, Any]:
        """All but the tables."""
        return {name: each for name, each in vars(self).items() if name not in ("sites", "clients")}


def is_pivoted(request: Request) -> bool:
    """Whether it is for a table of sites."""
    return ROUTES in (*request.options.get("features", ()), request.options.get("items"))


def _has_items(request: Request) -> bool:
    return request.options.get("metric") != "precomputed"


def long_request(request: Request) -> Request:
    """What to read of the input. A column that it lacks may be in --reference."""
    ends, is_listed = request.pairs or (), not _has_items(request)
    request = request.with_options(features=request.features or ("*",) * is_listed)
    labels = [*ends, request.id, *label_columns(request)]
    numbers = [*numeric_columns(request), request.reference_weight]
    return Request.to_read_all(numbers, labels, present=ends)


def reference_request(request: Request) -> Request:
    """No pattern for the distance applies there, and its columns may have other names."""
    return long_request(request.with_options(features=(ROUTES,))).with_options(present=())


def site_request(request: Request, summary: dict[str, Any], clients: Any) -> Request:
    """The request for the table of sites, with the clients as its reference."""
    request = request.with_options(id=summary["id"])
    if _has_items(request):
        return request.with_options(items=ROUTES, item_separator=",")
    listed = {"features": (ROUTES,), "reference": clients, "reference_weight": WEIGHT}
    return request.with_options(**listed, top=summary["top"], radius=summary["radius"])


def as_distances(
    request: Request, numbers: Floats, notes: list[str]
) -> tuple[Floats, float, float | None]:
    """Also the `top` and the `radius`. No route is infinite, in the numbers too."""
    if not request.similarities:
        return numbers, 0.0, request.radius
    listed = numbers[numbers < np.inf]
    least = float(listed.min(initial=0.0)) if request.radius is None else request.radius
    top = float(listed.max(initial=least))
    top += (abs(top) + 1) * (top == least)
    if least < 0 and request.radius is None:
        notes.append(f"A pair that is not listed counts as the lowest similarity, {least:g}.")
    return (
        np.where((numbers >= least) & (numbers < np.inf), top - numbers, np.inf),
        top,
        top - least,
    )


def pair_columns(request: Request, block: Block) -> list[str]:
    """The columns of the site, the client and any distance."""
    known = ColumnNames(block.table.column_names, block.source)
    ends = [known.one(name) for name in request.pairs]
    if _has_items(request):
        return ends
    named = [*ends, request.id, request.reference_weight, *label_columns(request)]
    named += numeric_columns(request.with_options(features=()))
    others = dict.fromkeys(known.matching([name for name in named if name]), "")
    found = known.features(request.features or ["*"], no_features(block.table.schema) | others)[0]
    if len(found) != 1:
        listed = ", ".join(map(repr, found[:5]))
        raise InputError(f"With --pairs, give one of {listed} as --features: the distance.")
    return [*ends, found[0]]


def _checked(request: Request, block: Block, columns: list[str]) -> tuple[Any, Floats, Faults, int]:
    """Which lines are good, their numbers, the faults, and how many lines are only padding."""
    faults, numbers, is_padding = Faults(block), np.zeros(len(block)), np.zeros(len(block), bool)
    for name in columns[: 1 + len(columns[2:])]:  # a row may have no item
        faults.in_column(read_codes(block, name) == EMPTY, name, "names nothing")
    if columns[2:]:
        with reading(block, columns[2]) as column:
            numbers = cells.numbers(column)
            distances.check_text(column, numbers, columns[2], faults)
        if (is_far := np.abs(numbers) >= _PADDING).any():
            ends = np.stack([read_codes(block, name) for name in columns[:2]])
            is_padding = is_far & (ends == cells.codes_of([-1])).any(axis=0)
        numbers = distances.with_gaps(np.where(is_padding, np.inf, numbers), np.ones(1))
        low = -LARGEST if request.similarities else 0.0
        check_range(distances.finite(numbers)[:, None], columns[2], faults, low)
    if faults.bad.any() and request.on_bad_row != "skip":
        raise InputError(
            f"{faults.listed(1)[0][1]}. Mend it, or leave such rows out with --on-bad-row skip."
        )
    return ~(faults.bad | is_padding), numbers, faults, int(is_padding.sum())


def _sides(request: Request, block: Block, columns: list[str]) -> list[Side]:
    site, client, *distance = columns
    if request.undirected:  # a line's other cells could be about either of its rows
        return [Side(site, [site]), Side(client, [client])]
    known = ColumnNames(block.table.column_names, block.source)
    weights = known.matching([request.reference_weight] if request.reference_weight else [])
    unused = [client, *distance, *weights, *no_features(block.table.schema)]
    own = [name for name in block.table.column_names if name not in unused or name == site]
    return [Side(site, own), Side(client, [client, *weights])]


def _both_ways(table: pa.Table, ends: list[str]) -> pa.Table:
    first, second = (table.select(ends[::step]).rename_columns(ends) for step in (1, -1))
    return stacked([first, second])


def pivot_pairs(request: Request, blocks: Iterable[Block], reference: Iterable[Block]) -> Pivot:
    """Sites and clients are in the order of their names, so that of the lines does not matter."""
    sides, parts, notes, bad = list[Side](), list[Floats](), list[str](), list[str]()
    lines = skipped = padded = 0
    for block in blocks:
        if not sides:
            sides = _sides(request, block, columns := pair_columns(request, block))
        is_good, numbers, faults, padding = _checked(request, block, columns)
        table = block.table if is_good.all() else cells.without_views(block.table).filter(is_good)
        lines, skipped, padded = lines + len(table), skipped + faults.bad.sum(), padded + padding
        table = _both_ways(table, columns[:2]) if request.undirected else table
        for side in sides:
            side.add(table, read_codes(Block(table, source=block.source), side.name))
        parts += [numbers[is_good]] * (1 + request.undirected)
        bad = bad or [fault for _, fault in faults.listed(1)]
        notes += block.notes
    if not lines:
        raise InputError("The input has no rows to select from.")
    notes += [f"Skipped {skipped:,} bad line{'s' * int(skipped > 1)}, such as {it}." for it in bad]
    notes += [f"{padded:,} lines with the hit -1 are a search's padding, and were left out."] * (
        padded > 0
    )
    (sites, site_of), (clients, client_of) = (side.numbered() for side in sides)
    others = list(reference)
    table = stacked([each.table for each in others]) if others else None
    notes += [note for each in others for note in each.notes]
    labels = cells.labels(sites[columns[0]]), cells.labels(clients[columns[1]])
    numbers, top, radius = np.concatenate(parts), 0.0, None
    notes += on_pairs(
        request, columns, labels, (site_of, client_of), numbers, list(sides[0].varying)
    )
    sites = with_site_columns(request, sites, sides[0], table)
    clients = with_weights(request, clients, sides[1], table)
    pairs = site_of.astype(np.int64) * len(clients) + client_of
    if _has_items(request):
        routes = _items(len(sites), labels[1], pairs)
    else:
        if request.undirected:
            pairs, numbers = _with_own_pairs(
                request, len(sites), len(clients), pairs, numbers, notes
            )
        lengths, top, radius = as_distances(request, numbers, notes)
        routes = routes_of(
            len(sites), len(clients), *_once(request, labels, clients, pairs, lengths, top)
        )
    what = ("the rows", "their items") if _has_items(request) else ("the sites", "the clients")
    roles = dict(zip(columns, what, strict=False))
    roles |= {request.reference_weight: "their weights"} if request.reference_weight else {}
    sites, name = with_routes(sites, routes, len(clients)), request.id or columns[0]
    return Pivot(sites, clients, name, columns[2:], roles, lines, notes, top, radius)


def _with_own_pairs(
    request: Request, sites: int, clients: int, pairs: Ints, numbers: Floats, notes: list[str]
) -> tuple[Ints, Floats]:
    """Each row with itself. Both sides have the same names, and so the same numbers."""
    own, nearest = np.arange(sites) * (clients + 1), 0.0
    if request.similarities:
        nearest = float(numbers[numbers < np.inf].max(initial=1.0))
        if len(own := np.setdiff1d(own, pairs)):
            notes.append(f"Where it is not listed, a row's similarity to itself is {nearest:g}.")
    return np.append(pairs, own), np.append(numbers, np.full(len(own), nearest))


def _once(
    request: Request, labels: Any, clients: pa.Table, pairs: Ints, lengths: Floats, top: float
) -> tuple[Ints, Floats]:
    """In order. Without a direction, the nearer of two lines counts, as the two ways may differ."""
    order = np.lexsort((lengths, pairs)) if request.undirected else np.argsort(pairs)
    pairs, lengths = pairs[order], lengths[order]
    del order
    is_repeat = pairs[1:] == pairs[:-1]
    differing = np.flatnonzero(is_repeat & (lengths[1:] != lengths[:-1]))
    for at in differing[: not request.undirected].tolist():
        both = lengths[at : at + 2]
        low, high = sorted(top - both if request.similarities else both)
        site, client = divmod(int(pairs[at]), len(clients))
        first, second = quoted(labels[0][site].as_py()), quoted(labels[1][client].as_py())
        raise InputError(
            f"The pair of {first} and {second} "
            f"has two {'similarities' if request.similarities else 'distances'}, {low:g} and "
            f"{high:g}. Keep one line for each pair."
        )
    is_first = np.append(True, ~is_repeat)
    return pairs[is_first], lengths[is_first]


def routes_of(sites: int, clients: int, pairs: Ints, lengths: Floats) -> pa.Array:
    """A pair is its site times the number of clients, plus its client."""
    kept = np.flatnonzero(lengths < np.inf)
    kept = kept if (np.diff(pairs) > 0).all() else kept[np.argsort(pairs[kept])]
    pairs, lengths = pairs[kept], lengths[kept]
    offsets = np.searchsorted(pairs, np.arange(sites + 1) * clients).astype(np.int32)
    return pa.MapArray.from_arrays(
        offsets, pa.array((pairs % clients).astype(np.int32)), pa.array(lengths)
    )


def _items(sites: int, labels: pa.Array, pairs: Ints) -> pa.Array:
    pairs = distinct_codes(pairs)
    offsets = np.searchsorted(pairs, np.arange(sites + 1) * len(labels))
    return pa.LargeListArray.from_arrays(offsets, labels.take(pairs % len(labels)))


def with_routes(sites: pa.Table, routes: pa.Array, clients: int) -> pa.Table:
    width = None if pa.types.is_large_list(routes.type) else {MATRIX_WIDTH: str(clients)}
    return sites.append_column(pa.field(ROUTES, routes.type, metadata=width), routes)
