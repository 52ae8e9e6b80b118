"""Builds the two sides of listed distances: a table of the sites, and one of the clients.

In a list of --pairs, each site and each client appears on many *lines* (rows of the input). A
`SideCollector` finds the distinct ones of one side, numbers them, and keeps the columns that have
one value for each, such as a site's cost. The functions after it add what only --reference has:
further columns of the sites, and the weights of the clients. `matrices.py` uses those for a matrix
too.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError, quoted
from submod_core.base.kernels.arrays import Floats, Ints, offsets_of
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import Numbering
from submod_core.data.request.needs import MAX_MAGNITUDE
from submod_core.data.request.request import Request

from . import cells
from .columns import ColumnNames, label_columns, numeric_columns
from .matching import best_match
from .readers import open_column

# The columns of the table of clients.
CLIENT = "client"
WEIGHT = "weight"


class PairColumns(NamedTuple):
    """The columns of a list of pairs.

    Attributes:
        site: The column that names each line's site, or for coverage its row.
        client: The column that names its client, or for coverage its item.
        value: The column of distances, similarities or amounts, or None if there is none.
    """

    site: str
    client: str
    value: str | None

    @property
    def names(self) -> list[str]:
        """The two or three names, in that order."""
        return [name for name in self if name is not None]


@dataclass(frozen=True, eq=False)
class NumberedSide:
    """The distinct sites or the distinct clients of a list of pairs, sorted by name as text.

    Attributes:
        table: A row for each site or client, with the columns that have one value on all of its
            lines.
        labels: Their names, as text.
        of_line: For each line of the list, the row of its site or client in `table`, as uint32.
        varying: The columns that were dropped, each with the name of a site or client whose lines
            differ in it.
    """

    table: pa.Table
    labels: pa.Array
    of_line: Ints
    varying: dict[str, str]


class SideCollector:
    """Collects the sites or the clients of a list of pairs, block by block.

    Of each block it keeps only the distinct ones and a 32-bit number per line.

    Attributes:
        name: The column that names the sites or the clients.
    """

    def __init__(self, name: str, columns: list[str]) -> None:
        """Start with no lines.

        Args:
            name: The column that names the sites or the clients.
            columns: The columns to keep, including `name`. A column is dropped as soon as it
                differs between the lines of one site or client.
        """
        self.name = name
        self._columns = columns
        self._varying: dict[str, str] = {}
        self._distinct_by_block: list[pa.Table] = []
        self._numbers_by_block: list[Any] = []  # of each line, among its block's distinct ones

    def add(self, table: pa.Table, codes: Ints) -> None:
        """Add the lines of a block. `codes` has the code of each line's cell in column `name`."""
        groups = Numbering(codes)
        table = self._drop_varying_columns(table.select(self._columns), groups)
        self._distinct_by_block.append(table.take(groups.first))
        self._numbers_by_block.append(groups.numbers.astype(np.uint32))

    def finish(self) -> NumberedSide:
        """Merge the blocks, and number the distinct sites or clients. Call this only once."""
        # A site whose lines are in several blocks has one row here for each of those blocks.
        merged = stack_tables([table.select(self._columns) for table in self._distinct_by_block])
        groups = Numbering(cells.to_codes(merged[self.name]))
        distinct = self._drop_varying_columns(merged, groups).take(groups.first)

        by_name = np.asarray(pc.sort_indices(cells.to_labels(distinct[self.name])))
        ranks = np.argsort(by_name).astype(np.uint32)
        number_of_merged_row = ranks[groups.numbers]

        block_starts = offsets_of(np.array([len(table) for table in self._distinct_by_block]))
        of_line = np.concatenate(
            [
                number_of_merged_row[start + numbers]
                for start, numbers in zip(block_starts[:-1], self._numbers_by_block, strict=True)
            ]
        )
        self._numbers_by_block = []  # to free their memory

        table = distinct.take(by_name)
        return NumberedSide(table, cells.to_labels(table[self.name]), of_line, self._varying)

    def _drop_varying_columns(self, table: pa.Table, groups: Numbering) -> pa.Table:
        """Stop keeping each column that varies within a group, and return the table without it."""
        for column, row in _varying_columns(table.drop_columns(self.name), groups):
            self._varying[column] = str(table[self.name][row].as_py())
            self._columns.remove(column)
        return table.select(self._columns)


def _varying_columns(table: pa.Table, groups: Numbering) -> Iterator[tuple[str, int]]:
    """Yield each column that is not constant within every group, with a row that shows this."""
    first_row_of_group = groups.first[groups.numbers]
    for name in table.column_names:
        try:
            column = cells.to_plain_array(table[name])
            if pa.types.is_floating(column.type):
                column = pc.if_else(pc.is_nan(column), None, column)
            first_cells = column.take(first_row_of_group)
            both_missing = pc.and_(column.is_null(), first_cells.is_null())
            is_same = pc.coalesce(pc.equal(column, first_cells), both_missing)
        except pa.ArrowNotImplementedError:  # lists, which cannot be compared
            yield name, 0
        else:
            if not pc.all(is_same).as_py():
                yield name, int(np.asarray(is_same).argmin())


def stack_tables(tables: list[pa.Table]) -> pa.Table:
    """Concatenate tables with the same columns. A column whose type varies becomes text."""
    columns = {}
    for name in tables[0].column_names:
        parts = [cells.to_plain_array(table[name]) for table in tables]
        if len({part.type for part in parts}) > 1:
            parts = [cells.to_labels(part) for part in parts]
        columns[name] = pa.concat_arrays(parts)
    return pa.table(columns)


def load_reference(blocks: Iterable[Block], notes: list[str]) -> pa.Table | None:
    """Return the blocks of --reference as one table, or None, and append their notes to `notes`."""
    tables = []
    for block in blocks:
        tables.append(block.table)
        notes.extend(block.notes)
    return stack_tables(tables) if tables else None


def add_site_columns(
    request: Request,
    sites: pa.Table,
    site_column: str,
    varying: Mapping[str, str],
    reference: pa.Table | None,
) -> pa.Table:
    """Return the sites with each column that an option names, joined from --reference if need be.

    Args:
        request: The request.
        sites: A row for each site.
        site_column: The column that names the sites.
        varying: As in `NumberedSide`.
        reference: The table of --reference, if there is one.

    Raises:
        InputError: A column that an option names has no single value for each site.
    """
    option_columns = [
        request.id,
        *label_columns(request),
        *numeric_columns(request.with_options(features=())),
    ]
    for name in filter(None, option_columns):
        # In a quota such as `state:TX`, the column's name may end at any colon.
        spellings = [name, *(name[:end] for end, letter in enumerate(name) if letter == ":")]

        varying_column = _find_column(list(varying), spellings)
        if varying_column is not None:
            raise InputError(
                f"Column {varying_column!r} differs between the lines of site "
                f"{quoted(varying[varying_column])}. With --pairs, each site needs one value."
            )

        if reference and _find_column(sites.column_names, spellings) is None:
            column = _find_column(reference.column_names, spellings)
            if column is not None:
                rows, _ = _find_reference_rows(site_column, sites[site_column], reference, column)
                sites = sites.append_column(column, reference[column].take(rows))

        is_missing = _find_column(sites.column_names, spellings) is None
        if is_missing and (request.undirected or request.transpose):
            raise InputError(f"Give a table of the sites with their {name!r} as --reference.")

    return restore_integer_names(sites, site_column)


def _find_column(columns: list[str], spellings: list[str]) -> str | None:
    """Return the first column that one of the spellings matches, or None."""
    matches = ColumnNames(columns, "").match_existing(spellings)
    return matches[0] if matches else None


def restore_integer_names(sites: pa.Table, site_column: str) -> pa.Table:
    """Turn the sites' names from text into integers, if all are canonical non-negative integers."""
    codes = cells.to_codes(sites[site_column])
    if cells.is_text(sites[site_column].type) and (codes >= 0).all():
        position = sites.column_names.index(site_column)
        return sites.set_column(position, site_column, pa.array(codes))
    return sites


def _find_reference_rows(
    name_column: str, names: pa.Array, reference: pa.Table, wanted_column: str
) -> tuple[Ints, list[str]]:
    """Look up sites or clients in --reference.

    Args:
        name_column: The input's column that names them. A column of that name is tried first.
        names: The names to look up.
        reference: The table of --reference.
        wanted_column: Its column that the caller will take values from.

    Returns:
        The row of --reference for each name, and the name in each row of --reference.

    Raises:
        InputError: A name is not found.
    """
    labels = cells.to_labels(names).to_pylist()
    same_name = ColumnNames(reference.column_names, "--reference").match_existing([name_column])
    other_columns = [name for name in reference.column_names if name != wanted_column]
    match = best_match(labels, reference, [*same_name, *other_columns])
    if match is None or not match.is_complete:
        missing = labels[int(match.rows.argmin()) if match else 0]
        raise InputError(
            f"--reference has no row for {quoted(missing)} of column {name_column!r}, "
            f"and so no {wanted_column!r}."
        )
    return match.rows, match.labels


def weigh_clients(
    request: Request,
    clients: pa.Table,
    client_column: str,
    varying: Mapping[str, str],
    reference: pa.Table | None,
) -> pa.Table:
    """Return a table with the name (`CLIENT`) and the `WEIGHT` of each client.

    The weights are all 1 without --reference-weight. That column is taken from --reference if it is
    there, and otherwise from the input. If --reference lists further clients of positive weight,
    they are appended, although no site can serve them.

    Args:
        request: The request.
        clients: A row for each client.
        client_column: The column that names the clients.
        varying: As in `NumberedSide`. It can hold only the column of weights.
        reference: The table of --reference, if there is one.

    Raises:
        InputError: A client has no weight, several, or an invalid one.
    """
    labels = cells.to_labels(clients[client_column])
    name = request.reference_weight
    if name is None:
        return pa.table({CLIENT: labels, WEIGHT: np.ones(len(labels))})

    if reference and name in ColumnNames(reference.column_names, ""):
        name = ColumnNames(reference.column_names, "--reference").one(name)
        rows, reference_labels = _find_reference_rows(client_column, labels, reference, name)
        reference_weights = _column_numbers(reference, name, "--reference")
        extra_rows = np.setdiff1d(np.flatnonzero(reference_weights > 0), rows)
        extra_labels = pa.array(reference_labels, labels.type).take(extra_rows)
        labels = pa.concat_arrays([labels, extra_labels])
        weights = reference_weights[np.append(rows, extra_rows)]
    elif varying:
        client = next(iter(varying.values()))
        raise InputError(
            f"Column {name!r} differs between the lines of client "
            f"{quoted(client)}. With --pairs, each client needs one value."
        )
    else:
        name = ColumnNames(clients.column_names, "The input").one(name)
        weights = _column_numbers(clients, name, "The input")

    _check_weights(weights, name, labels)
    return pa.table({CLIENT: labels, WEIGHT: weights})


def read_client_weights(table: pa.Table, name: str, labels: pa.Array) -> Floats:
    """Return the checked weights in some rows of --reference. `labels` names each row's client."""
    weights = _column_numbers(table, name, "--reference")
    _check_weights(weights, name, labels)
    return weights


def _column_numbers(table: pa.Table, name: str, source: str) -> Floats:
    with open_column(Block(table, source=source), name) as column:
        return cells.to_numbers(column)


def _check_weights(weights: Floats, name: str, labels: pa.Array) -> None:
    is_valid = (weights >= 0) & (weights < MAX_MAGNITUDE)
    if not is_valid.all():
        client = labels[int(is_valid.argmin())].as_py()
        raise InputError(f"Client {quoted(client)} needs a number of 0 or more in column {name!r}.")
