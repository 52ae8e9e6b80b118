"""A long table with a line for each site and client, as one row for each site with its routes."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any, TypedDict

import numpy as np
import pyarrow as pa

from ..errors import InputError, quoted
from ..kernels.arrays import Floats, Ints
from ..request.options import Names, Option, names
from ..request.request import Request
from ..rows.block import Block, Faults
from ..rows.codes import EMPTY
from . import cells, distances
from .columns import ColumnNames, label_columns, no_features, numeric_columns
from .pair_sides import CLIENT, WEIGHT, Side, stacked, with_site_columns, with_weights
from .readers import MATRIX_WIDTH, check_range, read_codes, reading

ROUTES = "submod routes"  # the sites' column of distances by client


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
            "the input has a line for each pair, with its distance in --features",
            _two_columns,
        ),
    ]


@dataclass(frozen=True)
class Pivot:
    """Sites and clients are in the order of their names, so that of the lines does not matter."""

    sites: pa.Table  # with every column that is the same in all lines of a site
    clients: pa.Table
    columns: list[str]  # of the site, the client and the distance
    lines: int
    notes: list[str]


def long_request(request: Request) -> Request:
    """What to read of the long table. A column that it lacks may be in --reference."""
    request = request.with_options(features=request.features or ("*",))
    labels = [*request.pairs, request.id, *label_columns(request)]
    numbers = [*numeric_columns(request), request.reference_weight]
    return Request.to_read_all(numbers, labels, present=request.pairs)


def reference_request(request: Request) -> Request:
    """No pattern for the distance applies there, and its columns may have other names."""
    return long_request(request.with_options(features=request.pairs[:1])).with_options(present=())


def site_request(request: Request, site: str, clients: Any) -> Request:
    """The request for the table of sites, with the clients as its reference."""
    return request.with_options(
        features=(ROUTES,), id=request.id or site, reference=clients, reference_weight=WEIGHT
    )


def pair_columns(request: Request, block: Block) -> list[str]:
    """The columns of the site, the client and the distance."""
    known = ColumnNames(block.table.column_names, block.source)
    ends = [known.one(name) for name in request.pairs]
    named = [*ends, request.id, request.reference_weight, *label_columns(request)]
    named += numeric_columns(request.with_options(features=()))
    others = dict.fromkeys(known.matching([name for name in named if name]), "")
    found = known.features(request.features or ["*"], no_features(block.table.schema) | others)[0]
    if len(found) != 1:
        listed = ", ".join(map(repr, found[:5]))
        raise InputError(f"With --pairs, give one of {listed} as --features: the distance.")
    return [*ends, found[0]]


def _checked(
    block: Block, columns: list[str], skip: bool
) -> tuple[pa.Table, list[Ints], Floats, Faults]:
    """The good lines, their sites' and clients' codes, and their distances."""
    faults = Faults(block)
    ends = [read_codes(block, name) for name in columns[:2]]
    for name, codes in zip(columns, ends, strict=False):
        faults.in_column(codes == EMPTY, name, "names nothing")
    with reading(block, columns[2]) as column:
        numbers = cells.numbers(column)
        distances.check_text(column, numbers, columns[2], faults)
    numbers = distances.with_gaps(numbers, np.ones(1))
    check_range(distances.finite(numbers)[:, None], columns[2], faults, 0.0)
    if not faults.bad.any():
        return block.table, ends, numbers, faults
    if not skip:
        raise InputError(
            f"{faults.listed(1)[0][1]}. Mend it, or leave such rows out with --on-bad-row skip."
        )
    good = ~faults.bad
    return block.table.filter(good), [codes[good] for codes in ends], numbers[good], faults


def pivot(request: Request, blocks: Iterable[Block], reference: Iterable[Block]) -> Pivot:
    sides, parts, notes, lines, bad = list[Side](), list[Floats](), list[str](), 0, list[str]()
    for block in blocks:
        if not sides:
            site, client, distance = columns = pair_columns(request, block)
            known = ColumnNames(block.table.column_names, block.source)
            weights = known.matching([request.reference_weight] if request.reference_weight else [])
            unused = [client, distance, *weights, *no_features(block.table.schema)]
            own = [name for name in block.table.column_names if name not in unused or name == site]
            sides = [Side(site, own), Side(client, [client, *weights])]
        table, ends, numbers, faults = _checked(block, columns, request.on_bad_row == "skip")
        for side, codes in zip(sides, ends, strict=True):
            side.add(table, codes)
        parts.append(numbers)
        lines, bad = lines + len(table), bad or [fault for _, fault in faults.listed(1)]
        notes += block.notes
        skipped = block.first + len(block) - lines
    if not lines:
        raise InputError("The input has no rows to select from.")
    if bad:
        notes.append(f"Skipped {skipped:,} bad line{'s' * (skipped > 1)}, such as {bad[0]}.")
    (sites, site_of), (clients, client_of) = (side.numbered() for side in sides)
    others = list(reference)
    table = stacked([each.table for each in others]) if others else None
    notes += [note for each in others for note in each.notes]
    sites = with_site_columns(request, sites, sides[0], table)
    clients = with_weights(request, clients, sides[1], table)
    routes = _routes(sites[site], clients[CLIENT], site_of, client_of, np.concatenate(parts))
    field = pa.field(ROUTES, routes.type, metadata={MATRIX_WIDTH: str(len(clients))})
    return Pivot(sites.append_column(field, routes), clients, columns, lines, notes)


def _routes(
    sites: pa.Array, clients: pa.Array, site_of: Ints, client_of: Ints, numbers: Floats
) -> pa.Array:
    pairs = site_of.astype(np.int64) * len(clients) + client_of
    order = np.argsort(pairs)
    pairs, numbers = pairs[order], numbers[order]
    del order
    is_repeat = pairs[1:] == pairs[:-1]
    for at in np.flatnonzero(is_repeat & (numbers[1:] != numbers[:-1]))[:1].tolist():
        low, high = sorted(numbers[at : at + 2])
        site, client = divmod(int(pairs[at]), len(clients))
        raise InputError(
            f"The pair of {quoted(sites[site].as_py())} and {quoted(clients[client].as_py())} "
            f"has two distances, {low:g} and {high:g}. Keep one line for each pair."
        )
    kept = (numbers < np.inf) & np.append(True, ~is_repeat)
    pairs, numbers = pairs[kept], numbers[kept]
    offsets = np.searchsorted(pairs, np.arange(len(sites) + 1) * len(clients)).astype(np.int32)
    return pa.MapArray.from_arrays(
        offsets, pa.array((pairs % len(clients)).astype(np.int32)), pa.array(numbers)
    )
