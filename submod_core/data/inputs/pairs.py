"""Pivots a list of --pairs into a table with one row for each site.

The input is in long format. Each of its rows, called a *line* here to tell it from the rows of the
result, names a site and a client and gives the distance between them. For coverage, a line names a
row and one of its items, perhaps with an amount. `sites.py` describes the result.

Sites and clients are numbered in the order of their names, so that the order of the lines does not
affect the answer. A pair is then held as one integer, site · (number of clients) + client.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Floats, Ints, Mask
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import EMPTY, distinct_codes
from submod_core.data.request.needs import MAX_MAGNITUDE
from submod_core.data.request.options import required
from submod_core.data.request.request import Request

from . import cells, distances
from .advice.pairs import pair_advice
from .columns import ColumnNames, label_columns, non_feature_columns, numeric_columns
from .pair_sides import (
    NumberedSide,
    PairColumns,
    SideCollector,
    add_site_columns,
    load_reference,
    stack_tables,
    weigh_clients,
)
from .readers import SKIP_ADVICE, check_range, open_column, read_codes
from .sites import Pivot, append_routes, as_distances, has_items, sparse_routes

# A nearest-neighbour search that finds too few hits pads its output with the id −1, at a distance
# of at least this.
_PADDING_DISTANCE = 2**31 - 1


@dataclass(eq=False)
class _PairList:
    """The good lines of the input. With --undirected, each is held once in each direction.

    Attributes:
        columns: The input's columns.
        sites: The distinct sites, and the site of each line.
        clients: The distinct clients, and the client of each line.
        values: The distance, similarity or amount of each line, or 0 if there is no such column.
        line_count: The number of good lines, not counting any twice.
    """

    columns: PairColumns
    sites: NumberedSide
    clients: NumberedSide
    values: Floats
    line_count: int


def pivot_pairs(request: Request, blocks: Iterable[Block], reference: Iterable[Block]) -> Pivot:
    """Read a whole list of pairs, and return it as a table of sites.

    Args:
        request: A request with --pairs.
        blocks: All blocks of the input.
        reference: All blocks of --reference, or none if that is not given.

    Raises:
        InputError: A line is bad, the lines contradict each other, or there are none.
    """
    notes: list[str] = []
    pair_list = _load_pairs(request, blocks, notes)
    columns = pair_list.columns
    reference_table = load_reference(reference, notes)
    notes += pair_advice(request, columns, pair_list.sites, pair_list.clients, pair_list.values)

    sites = add_site_columns(
        request, pair_list.sites.table, columns.site, pair_list.sites.varying, reference_table
    )
    clients = weigh_clients(
        request, pair_list.clients.table, columns.client, pair_list.clients.varying, reference_table
    )

    pairs = pair_list.sites.of_line.astype(np.int64) * len(clients) + pair_list.clients.of_line
    if has_items(request):
        amounts = None if columns.value is None else pair_list.values
        routes = _item_lists(len(sites), pair_list.clients.labels, pairs, amounts)
        top_similarity = 0.0
        radius = None
    else:
        if request.undirected:
            # Rebinding frees the old arrays, which are as long as the input.
            pairs, pair_list.values = _add_self_pairs(
                request, len(sites), len(clients), pairs, pair_list.values, notes
            )
        pair_distances, top_similarity, radius = as_distances(request, pair_list.values, notes)
        pairs, pair_distances = _merge_repeats(
            request, pair_list, len(clients), pairs, pair_distances, top_similarity
        )
        routes = sparse_routes(len(sites), len(clients), pairs, pair_distances)

    return Pivot(
        sites=append_routes(sites, routes, len(clients)),
        clients=clients,
        id=request.id or columns.site,
        features=[] if columns.value is None else [columns.value],
        roles=_describe_columns(request, columns),
        lines=pair_list.line_count,
        notes=notes,
        top=top_similarity,
        radius=radius,
    )


def _load_pairs(request: Request, blocks: Iterable[Block], notes: list[str]) -> _PairList:
    """Read and check all blocks, and append notes on them and on any lines that were left out."""
    columns = None
    collectors: list[SideCollector] = []
    value_parts: list[Floats] = []
    line_count = 0
    bad_count = 0
    padding_count = 0
    first_fault = None

    for block in blocks:
        if columns is None:
            columns = _find_columns(request, block)
            collectors = _make_collectors(request, block, columns)

        is_padding = find_padding(block, columns.names)
        values, faults = _check_lines(request, block, columns, is_padding)
        is_good = ~(faults.bad | is_padding)
        table = block.table if is_good.all() else cells.without_views(block.table).filter(is_good)

        line_count += len(table)
        bad_count += int(faults.bad.sum())
        padding_count += int(is_padding.sum())
        if first_fault is None and faults.bad.any():
            _, first_fault = faults.messages(1)[0]
        notes.extend(block.notes)

        good_values = values[is_good]
        value_parts.append(good_values)
        if request.undirected:
            table = _in_both_directions(table, columns)
            value_parts.append(good_values)
        for collector in collectors:
            collector.add(table, read_codes(Block(table, source=block.source), collector.name))

    if columns is None or not line_count:
        raise InputError("The input has no rows to select from.")
    if bad_count:
        noun = "lines" if bad_count > 1 else "line"
        notes.append(f"Skipped {bad_count:,} bad {noun}, such as {first_fault}.")
    if padding_count:
        notes.append(
            f"{padding_count:,} lines with the hit -1 are a search's padding, and were left out."
        )

    sites, clients = (collector.finish() for collector in collectors)
    return _PairList(columns, sites, clients, np.concatenate(value_parts), line_count)


def _find_columns(request: Request, block: Block) -> PairColumns:
    """Resolve the columns of the list.

    Without --features, the distance is the one column that has no other use.
    """
    names = ColumnNames(block.table.column_names, block.source)
    site, client = (names.one(name) for name in required(request.pairs))
    if has_items(request):
        return PairColumns(site, client, names.one(request.amount) if request.amount else None)

    other_options = [site, client, request.id, request.reference_weight, *label_columns(request)]
    other_options += numeric_columns(request.with_options(features=()))
    used_otherwise = names.match_existing([name for name in other_options if name])
    other_uses = non_feature_columns(block.table.schema) | dict.fromkeys(used_otherwise, "")
    candidates, _ = names.match_excluding(request.features or ["*"], other_uses)
    if len(candidates) != 1:
        listed = ", ".join(map(repr, candidates[:5]))
        raise InputError(f"With --pairs, give one of {listed} as --features: the distance.")
    return PairColumns(site, client, candidates[0])


def _make_collectors(request: Request, block: Block, columns: PairColumns) -> list[SideCollector]:
    """Return a collector for the sites, and one for the clients.

    The column of --reference-weight describes the clients, and any other column the sites.
    """
    site = columns.site
    client = columns.client
    if request.undirected:  # a line's other cells could be about either of its ends
        return [SideCollector(site, [site]), SideCollector(client, [client])]

    names = ColumnNames(block.table.column_names, block.source)
    weights = names.match_existing([request.reference_weight] if request.reference_weight else [])
    other_columns = {client, columns.value, *weights, *non_feature_columns(block.table.schema)}
    excluded = other_columns - {site}
    site_columns = [name for name in block.table.column_names if name not in excluded]
    return [SideCollector(site, site_columns), SideCollector(client, [client, *weights])]


def find_padding(block: Block, columns: list[str]) -> Mask:
    """Return which lines are only the padding of a nearest-neighbour search, and not real pairs.

    Such a line has the id −1 at one end, and a huge distance.

    Args:
        block: The lines.
        columns: The columns of the two ends, followed by that of the distance if there is one.
    """
    is_far = np.zeros(len(block), bool)
    for name in columns[2:]:
        with open_column(block, name) as column:
            is_far = np.abs(cells.to_numbers(column)) >= _PADDING_DISTANCE
    if not is_far.any():
        return is_far

    ends = np.stack([read_codes(block, name) for name in columns[:2]])
    has_no_hit = (ends == cells.codes_of([-1])).any(axis=0)
    return np.asarray(is_far & has_no_hit)


def _check_lines(
    request: Request, block: Block, columns: PairColumns, is_padding: Mask
) -> tuple[Floats, Faults]:
    """Return the value of each line, with infinity for a missing one, and the bad lines' faults.

    Raises:
        InputError: A line is bad, and --on-bad-row is not "skip".
    """
    faults = Faults(block)
    faults.add_in_column(read_codes(block, columns.site) == EMPTY, columns.site, "names nothing")

    if columns.value is None:  # then a line may name no item, for a row that has none
        values = np.zeros(len(block))
    else:
        has_no_client = read_codes(block, columns.client) == EMPTY
        faults.add_in_column(has_no_client, columns.client, "names nothing")

        with open_column(block, columns.value) as column:
            values = cells.to_numbers(column)
            distances.check_gap_markers(column, values, columns.value, faults)
        if has_items(request):
            faults.add_in_column(~np.isfinite(values), columns.value, "is no amount")
        values = distances.normalize(np.where(is_padding, np.inf, values), largest=np.ones(1))
        low = -MAX_MAGNITUDE if request.similarities else 0.0
        check_range(distances.zero_gaps(values)[:, None], columns.value, faults, low)

    if faults.bad.any() and request.on_bad_row != "skip":
        _, first_fault = faults.messages(1)[0]
        raise InputError(f"{first_fault}.{SKIP_ADVICE}")
    return values, faults


def _in_both_directions(table: pa.Table, columns: PairColumns) -> pa.Table:
    """Return the two ends of all lines, followed by the same lines with their ends swapped."""
    ends = [columns.site, columns.client]
    forward = table.select(ends)
    backward = table.select(ends[::-1]).rename_columns(ends)
    return stack_tables([forward, backward])


def _add_self_pairs(
    request: Request,
    site_count: int,
    client_count: int,
    pairs: Ints,
    values: Floats,
    notes: list[str],
) -> tuple[Ints, Floats]:
    """Return the pairs and their values, with a pair of each site and itself, for --undirected.

    Both sides then have the same names, and so site i is client i. Its distance to itself is 0. Its
    similarity to itself, unless that is listed, is the largest in the list, but at least 1.
    """
    self_pairs = np.arange(site_count) * (client_count + 1)
    self_value = 0.0
    if request.similarities:
        self_value = float(values[values < np.inf].max(initial=1.0))
        self_pairs = np.setdiff1d(self_pairs, pairs)
        if len(self_pairs):
            notes.append(f"Where it is not listed, a row's similarity to itself is {self_value:g}.")
    return np.append(pairs, self_pairs), np.append(values, np.full(len(self_pairs), self_value))


def _merge_repeats(
    request: Request,
    pair_list: _PairList,
    client_count: int,
    pairs: Ints,
    pair_distances: Floats,
    top_similarity: float,
) -> tuple[Ints, Floats]:
    """Return the distinct pairs in ascending order, and the distance of each.

    With --undirected, the two directions of a pair may differ, and the shorter distance counts.
    `pair_list` and `top_similarity` serve only to word the error.

    Raises:
        InputError: A pair has two different distances, without --undirected.
    """
    order = np.lexsort((pair_distances, pairs)) if request.undirected else np.argsort(pairs)
    pairs = pairs[order]
    pair_distances = pair_distances[order]
    del order  # frees an array as long as the input

    is_repeat = pairs[1:] == pairs[:-1]
    conflicts = np.flatnonzero(is_repeat & (pair_distances[1:] != pair_distances[:-1]))
    if len(conflicts) and not request.undirected:
        position = int(conflicts[0])
        site, client = divmod(int(pairs[position]), client_count)
        conflicting = pair_distances[position : position + 2]
        low, high = sorted(top_similarity - conflicting if request.similarities else conflicting)
        noun = "similarities" if request.similarities else "distances"
        raise InputError(
            f"The pair of {quoted(pair_list.sites.labels[site].as_py())} and "
            f"{quoted(pair_list.clients.labels[client].as_py())} has two {noun}, {low:g} and "
            f"{high:g}. Keep one line for each pair."
        )

    is_first = np.append(True, ~is_repeat)
    return pairs[is_first], pair_distances[is_first]


def _item_lists(
    row_count: int, item_labels: pa.Array, pairs: Ints, amounts: Floats | None
) -> pa.Array:
    """Return each row's distinct items: as a list, or as a map to the sum of each one's amounts."""
    item_count = len(item_labels)
    distinct_pairs = distinct_codes(pairs)
    offsets = np.searchsorted(distinct_pairs, np.arange(row_count + 1) * item_count)
    items = item_labels.take(distinct_pairs % item_count)
    if amounts is None:
        return pa.LargeListArray.from_arrays(offsets, items)

    sums = np.bincount(np.searchsorted(distinct_pairs, pairs), amounts)
    return pa.MapArray.from_arrays(offsets.astype(np.int32), items, pa.array(sums))


def _describe_columns(request: Request, columns: PairColumns) -> dict[str, str]:
    """Return what each column other than the value is used for, in words for the user."""
    if has_items(request):
        roles = {columns.site: "the rows", columns.client: "their items"}
    else:
        roles = {columns.site: "the sites", columns.client: "the clients"}
    if request.reference_weight:
        roles[request.reference_weight] = "their weights"
    return roles
