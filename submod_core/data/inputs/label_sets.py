"""Finds the columns that name one set of things, and reads their labels so that they agree.

The two ends of an edge are such columns, and so are a node's id and its neighbours. A column with
quotas or budgets is a set by itself, whose labels must also agree with the values that the options
name. `detect_label_formats` decides from a table's first rows how each set is written.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.kernels.arrays import Ints, concat_ranges
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import as_sets
from submod_core.base.rows.rows import Ragged
from submod_core.data.request.constraint_options import Degree, GroupShare, Quota, VertexCapacity
from submod_core.data.request.options import required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import AnyRequest, TableRequest

from . import cells
from .printed_lists import split_items
from .readers import open_column
from .whole_numbers import detect_suffix, respell


class LabelColumn(NamedTuple):
    """A column of labels, and how its cells are split.

    Attributes:
        name: The column's name.
        splits_text: Whether a cell of text lists several labels. Otherwise it is one label.
        separator: What separates those, as `split_items` takes it.
    """

    name: str
    splits_text: bool = False
    separator: str | None = None


LabelSet = tuple[LabelColumn, ...]


def _list_column(name: str, separator: str | None) -> LabelColumn:
    return LabelColumn(name, splits_text=True, separator=separator)


def edge_columns(request: TableRequest, names: Sequence[str]) -> LabelSet:
    """Return how the columns of one --degree are split into vertices.

    A single column holds lists. Several hold one vertex each, unless --item-separator is given for
    their sake.
    """
    separator = request.item_separator
    if len(names) == 1:
        is_comma_separated = names[0] in request.found.comma_separated
        return (_list_column(names[0], None if is_comma_separated else separator),)
    splits_text = separator is not None and not _has_other_lists(request)
    return tuple(LabelColumn(name, splits_text, separator) for name in names)


def node_columns(request: TableRequest) -> LabelSet:
    """Return the columns of --id and --neighbors, or nothing if the rows list no neighbours."""
    neighbors = request.options.get("neighbors")
    if not (request.id and isinstance(neighbors, str)) or request.pairs:
        return ()
    return LabelColumn(request.id), _list_column(neighbors, request.item_separator)


def item_columns(request: TableRequest) -> LabelSet:
    """Return the one or several columns of --items, for cells that hold the items themselves."""
    names = request.found.item_columns or [required(request.items)]
    return tuple(_list_column(name, request.item_separator) for name in names)


def vertex_sets(request: Request) -> list[LabelSet]:
    """Return the columns that name the vertices, for each graph that the request describes."""
    sets = [node_columns(request), tuple(map(LabelColumn, request.acyclic))]
    sets += [edge_columns(request, degree.columns) for degree in request.degree]
    return [columns for columns in dict.fromkeys(sets) if columns]


def label_sets(request: TableRequest) -> list[LabelSet]:
    """Return each set of columns whose labels must agree. No column is in two of them."""
    if not isinstance(request, Request):
        return []
    sets = vertex_sets(request)
    sets += [(LabelColumn(name),) for name in request.quota_columns]
    sets += [(LabelColumn(entry.group),) for entry in request.budget_per]
    sets += [(LabelColumn(entry.column),) for entry in request.mix]
    if request.found.item_columns and not request.found.are_indicators:
        sets.append(item_columns(request))
    return _merge_overlapping(sets)


def _merge_overlapping(sets: Iterable[LabelSet]) -> list[LabelSet]:
    merged: list[LabelSet] = []
    for columns in sets:
        names = {column.name for column in columns}
        overlapping = [other for other in merged if any(each.name in names for each in other)]
        merged = [other for other in merged if other not in overlapping]
        merged.append(tuple(dict.fromkeys(sum(overlapping, ()) + columns)))
    return merged


def _has_other_lists(request: TableRequest) -> bool:
    """Return whether an option other than --degree reads lists with --item-separator."""
    return any(request.options.get(name) for name in ("items", "neighbors", "slots"))


def read_labels(request: TableRequest, block: Block, column: LabelColumn) -> tuple[Ints, pa.Array]:
    """Return the offset at which each row's labels start, and all labels in their set's spelling.

    Numbers may keep their type, and a label may be empty or repeated.
    """
    with open_column(block, column.name) as values:
        if column.splits_text or cells.is_list(values.type):
            offsets, labels = split_items(values, column.separator)
        else:
            offsets = np.arange(len(values) + 1)
            labels = values
        cells.to_labels(labels[:0])  # so that an unsuitable type is reported with the column's name
        return offsets, respell(labels, request.found.number_suffixes.get(column.name))


def read_union(request: TableRequest, block: Block, columns: LabelSet) -> Ragged:
    """Return for each row the codes of its distinct labels in these columns, in their order."""
    lists = []
    for column in columns:
        offsets, labels = read_labels(request, block, column)
        lists.append(Ragged(offsets, cells.to_codes(labels)))

    offsets = np.sum([listed.offsets for listed in lists], axis=0)
    codes = np.empty(offsets[-1], np.int64)
    next_entry = offsets[:-1].copy()
    for listed in lists:
        codes[concat_ranges(next_entry, listed.lengths)] = listed.codes
        next_entry += listed.lengths
    return as_sets(offsets, codes)


def detect_label_formats(request: AnyRequest, head: Block) -> AnyRequest:
    """Return the request with findings on how its sets of labels are written in these first rows.

    The groups and vertices that the options name get the same spelling as the table's.
    """
    if not isinstance(request, Request):
        return request
    request = _detect_separators(request, head)

    sets = label_sets(request)
    if not sets:
        return request

    suffixes: dict[str, str] = {}
    for columns in sets:
        parts = [cells.to_labels(read_labels(request, head, column)[1]) for column in columns]
        labels = pa.concat_arrays(parts)
        suffix = detect_suffix(labels)
        if suffix is None:
            continue
        suffixes |= {column.name: suffix for column in columns}
        if respell(labels, suffix) is not labels:
            request = request.with_findings(labels_differ_from_0_3=True)

    request = request.with_findings(number_suffixes=suffixes)
    return request.with_options(
        at_most=tuple(_respell_quota(quota, suffixes) for quota in request.at_most),
        at_least=tuple(_respell_quota(quota, suffixes) for quota in request.at_least),
        degree=tuple(_respell_capacity(entry, suffixes) for entry in request.degree),
        mix=tuple(_respell_share(entry, suffixes) for entry in request.mix),
    )


def _detect_separators(request: AnyRequest, head: Block) -> AnyRequest:
    """Find the lists of --degree that have commas, while --item-separator is for other lists."""
    separator = request.item_separator
    if not (isinstance(request, Request) and separator and _has_other_lists(request)):
        return request

    comma_separated = []
    for name in (degree.columns[0] for degree in request.degree if len(degree.columns) == 1):
        column = cells.to_plain_array(head.table[name])
        if not cells.is_text(column.type):
            continue
        if separator != "," and pc.any(pc.match_substring(column, separator)).as_py():
            # submod 0.3 split these lists at commas in any case.
            request = request.with_findings(labels_differ_from_0_3=True)
        elif pc.any(pc.match_substring_regex(column, r"[,\])}]")).as_py():
            comma_separated.append(name)
    return request.with_findings(comma_separated=tuple(comma_separated))


def _respell_quota(quota: Quota, suffixes: dict[str, str]) -> Quota:
    if quota.value is None:
        return quota
    return replace(quota, value=_respell_value(quota.value, suffixes.get(quota.column)))


def _respell_share(entry: GroupShare, suffixes: dict[str, str]) -> GroupShare:
    value = _respell_value(entry.value, suffixes.get(entry.column))
    return replace(entry, value=str(value))


def _respell_capacity(
    entry: Degree | VertexCapacity, suffixes: dict[str, str]
) -> Degree | VertexCapacity:
    if isinstance(entry, Degree):
        return entry
    return replace(entry, vertex=_respell_value(entry.vertex, suffixes.get(entry.columns[0])))


def _respell_value(value: object, suffix: str | None) -> object:
    """Return an option's value in this spelling. If it already has it, it keeps its type."""
    label = pa.array(cells.texts_of([value]))
    respelled = respell(label, suffix)
    return value if respelled is label else respelled[0].as_py()
