"""Checks for a table of edges or nodes that describes another graph than the user has in mind."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pyarrow as pa

from submod_core.base.errors import quoted, quoted_list
from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import hash_pairs
from submod_core.base.rows.rows import Ragged
from submod_core.data.inputs import cells
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.label_sets import LabelColumn, edge_columns, read_labels, vertex_sets
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from .head import HEAD_ROWS
from .labels import describe_columns
from .lists import find_list_like, find_other_separator


def separator_advice(request: TableRequest, table: pa.Table) -> Iterator[str]:
    """Warn if a vertex of --degree or a neighbour seems to list several."""
    if not isinstance(request, Request):
        return
    for columns in vertex_sets(request):
        for column in columns:
            if column.splits_text and column.separator is None:
                yield from _list_separator_advice(request, table, column)

    for names in dict.fromkeys(degree.columns for degree in request.degree):
        if len(names) > 1:
            yield from _listed_end_advice(request, table, names)


def _list_separator_advice(request: Request, table: pa.Table, column: LabelColumn) -> Iterator[str]:
    """Warn if the cells of a column of lists seem to have another separator than commas."""
    _, labels = read_labels(request, Block(table), column)
    texts = cells.to_labels(labels).to_pylist()
    suspect = find_other_separator(texts, len(table), expects_lists=True)
    if suspect:
        label, separator = suspect
        yield (
            f"{quoted(label)} in column {column.name!r} counts as one vertex. If it lists several, "
            f"give --item-separator {separator!r}."
        )


def _listed_end_advice(request: Request, table: pa.Table, names: Sequence[str]) -> Iterator[str]:
    """Warn if the cells of several columns, which hold one vertex each, seem to be lists."""
    labels = set()
    for column in edge_columns(request, names):
        _, vertices = read_labels(request, Block(table), column)
        labels.update(cells.to_labels(vertices).to_pylist())
    list_like = find_list_like(list(labels))
    if list_like:
        yield (
            f"{quoted(list_like)} in {describe_columns(names)} counts as one vertex. If it lists "
            "several, give --item-separator."
        )


def short_edge_advice(names: Sequence[str], count: int) -> Iterator[str]:
    """Warn of the rows that have fewer distinct vertices than `min_edge_size` expects.

    Args:
        names: The columns of one --degree.
        count: The number of such rows.
    """
    if not count:
        return
    if len(names) == 2:
        rows = "1 row is a loop or lacks" if count == 1 else f"{count:,} rows are loops or lack"
        first, second = names
        yield (
            f"--degree treats equal values in {describe_columns(names)} as one vertex, and {rows} "
            "an end. If the columns name different kinds of things, give "
            f"--at-most {first}=N --at-most {second}=N instead. Otherwise such a row can be "
            "selected, and counts once at any vertex that it has."
        )
    else:
        rows = "1 row has" if count == 1 else f"{count:,} rows have"
        yield f"{rows} no vertex in {describe_columns(names)}, so --degree allows any of them."


def min_edge_size(names: Sequence[str]) -> int:
    """Return the number of distinct vertices that a row should have at least, in these columns."""
    return 2 if len(names) == 2 else 1


def reversed_edge_advice(names: Sequence[str], selected: Ragged) -> Iterator[str]:
    """Warn if the selected edges, given as lists of vertices, include both u → v and v → u."""
    starts = selected.offsets[:-1][selected.lengths == 2]
    tails = selected.codes[starts]
    heads = selected.codes[starts + 1]
    count = np.count_nonzero(np.isin(hash_pairs(tails, heads), hash_pairs(heads, tails)))
    if count:
        yield (
            f"Edges are listed in both directions in {describe_columns(names)}, and {count:,} "
            "selected rows are the reverse of another. If such rows are one edge, list it once."
        )


def direction_advice(request: Request, edges: Ints, reversed_edges: Ints) -> Iterator[str]:
    """Warn if an edge list suggests the opposite of what --undirected says.

    Args:
        request: A request for a cut of an edge list.
        edges: A number for each edge, other than loops.
        reversed_edges: The number that each edge would have in the other direction.
    """
    has_reverse = np.isin(reversed_edges[:HEAD_ROWS], edges)
    if request.undirected and has_reverse.any():
        yield (
            "Some edges are listed in both directions, and so count twice with --undirected. If "
            "such lines are one edge, list it once."
        )
    elif not request.undirected and not has_reverse.all():
        yield (
            "Each line is an edge in one direction, which is cut only if its first node is "
            "selected and its second is not. For an undirected graph, give --undirected."
        )


def unknown_neighbour_advice(
    columns: Sequence[str], ids: Collection[str], neighbours: Collection[str]
) -> Iterator[str]:
    """Warn of the neighbours that have no row. `columns` are those of --id and --neighbors."""
    unknown = sorted(set(neighbours).difference(ids))
    if unknown:
        id_column, neighbour_column = columns
        count = "1 neighbour" if len(unknown) == 1 else f"{len(unknown):,} neighbours"
        yield (
            f"Column {neighbour_column!r} has {count} that column {id_column!r} lacks: "
            f"{quoted_list(unknown)}. Such a node is never selected, so an edge to it is cut "
            "whenever its row is selected. Check that both columns name the nodes alike."
        )


def unknown_vertex_advice(
    columns: Sequence[str], vertices: Sequence[str], labels: Collection[str]
) -> Iterator[str]:
    """Warn of the vertices with a capacity of their own that are not among the columns' labels."""
    unknown = [vertex for vertex in vertices if vertex not in labels]
    if unknown:
        yield (
            f"A limit of --degree has no effect: no row has {quoted_list(unknown)} in "
            f"{describe_columns(columns)}."
        )


def negative_weight_advice(request: Request, facts: Facts) -> Iterator[str]:
    """Explain an empty selection, if its cause is that the weights of `linear` are negative."""
    is_linear = all(term.kind == "linear" for term in request.terms)
    if is_linear and facts.least_weight < 0 and facts.k and facts.given is None:
        yield (
            "No row is selected, as the weights of all rows that fit are negative or 0. If they "
            "are negated costs, require rows with -k and --exactly, or with --at-least. For the "
            "cheapest spanning tree, -k is one less than the number of vertices."
        )
