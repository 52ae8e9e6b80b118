"""Reads a selection's reference rows for the checker, and compares them with the certificate's.

The reference rows, or *clients*, are what an objective such as facility location measures a
selection against. They are rows of the input, rows of the side table `--reference`, or the columns
of precomputed distances. A run may have used only a sample of them, with weights of its own.
`claims.py` calls this module after the first scan of the input.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from submod_core.base.kernels.arrays import Ints
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.cells import to_plain_array
from submod_core.data.inputs.facts import Facts
from submod_core.model.objectives.common.precomputed_kernel import is_precomputed
from submod_core.model.survey.clients import read_client_names, with_clients
from submod_core.model.survey.reference import ReadReference, reference_blocks

from .checker.arrays import Block, Refuted
from .reading import TableReader, indices_of, to_checker_block
from .reference_sample import check_sample_size, highest_undrawn_priority, is_seeded_sample
from .selected_ids import hash_ids


class _StatedRows(NamedTuple):
    """The reference rows that a certificate lists.

    Attributes:
        rows: Those rows, in the certificate's order.
        population: The number of rows that they were sampled from.
        cutoff: The highest sampling priority of a row that was not drawn, or 0 if all were.
    """

    rows: Rows
    population: int
    cutoff: float


def read_reference_rows(reader: TableReader, read: ReadReference) -> tuple[Block, Facts]:
    """Return the reference rows, and all facts about the tables that the problem depends on.

    The block is empty if the objective has no reference rows. Otherwise it is as the checker's
    `Formula.reference` describes it. It also says whether the rows are a sample ("is_sample"), and
    whether that is the one that the seed draws ("is_drawn").

    Raises:
        Refuted: The certificate's reference rows or weights do not fit the options and the tables.
    """
    claim = reader.claim
    facts = reader.totals.fill_in_facts(Facts(rows=claim["rows"], skipped=claim["skipped"]))
    if not reader.stated_reference:
        return {}, facts

    is_whole_input = reader.clients_are_input and reader.holds_all
    if reader.has_graph and not (is_whole_input and reader.is_reordered):
        raise Refuted("the graph is not one of all rows of the input")
    if reader.clients_are_columns:
        return _column_clients(reader, read, facts)
    return _row_clients(reader, read, facts)


def _column_clients(reader: TableReader, read: ReadReference, facts: Facts) -> tuple[Block, Facts]:
    """Return the clients of precomputed distances, which have nothing but a weight."""
    stated = reader.stated_reference
    facts = with_clients(facts, reader.encoder.request, reader.encoder.dimensions, read)
    weights = facts.reference_weights
    if stated["rows"] is not None or not np.array_equal(weights, stated["weights"]):
        raise Refuted("the input has changed: the clients have other weights")
    return {"weight": weights, "is_input": False, "is_sample": False, "is_whole": False}, facts


def _row_clients(reader: TableReader, read: ReadReference, facts: Facts) -> tuple[Block, Facts]:
    """Return the clients that are rows of the input or of `--reference`.

    The certificate's weights are used only for a sample. Otherwise the table's own weights are.
    """
    request = reader.encoder.request
    rows, population, cutoff = _read_stated_rows(reader, read)
    if request.needs.reference:
        check_sample_size(request, len(rows), population, reader.encoder.width)

    is_sample = len(rows) < population
    table_weights = rows.columns.get("reference_weight", np.broadcast_to(1.0, len(rows)))
    weights = reader.stated_reference["weights"] if is_sample else table_weights
    if is_sample and not (weights >= table_weights).all():
        raise Refuted("a sampled reference row weighs less than itself")

    reference = to_checker_block(rows) | {
        "weight": weights,
        "is_input": reader.clients_are_input,
        "is_whole": reader.clients_are_input and not is_sample,
        "is_sample": is_sample,
        "is_drawn": is_sample and is_seeded_sample(rows, weights, population, cutoff, request.seed),
    }
    if reader.has_graph:
        reference["neighbours"] = reader.stated_reference["neighbours"]

    # Deriving the objective's parameters needs the weights, but only one of the points, unless
    # those are the rows of a kernel matrix.
    points = rows["features"] if is_precomputed(request) else rows["features"][:1]
    facts = replace(facts, reference=points, reference_weights=weights)
    if not reader.clients_are_input:
        facts = facts.with_ranges_covering(rows["features"])
    return reference, facts


def _read_stated_rows(reader: TableReader, read: ReadReference) -> _StatedRows:
    request = reader.encoder.request
    numbers = reader.stated_reference["rows"]  # None stands for all rows, in their order
    if reader.clients_are_input:
        table = reader.held
        population = reader.usable_rows
        cutoff = reader.sample_cutoff
    else:
        table = Rows.concat([rows for rows, _ in reference_blocks(request, read, [])])
        population = len(table)
        cutoff = 0.0 if numbers is None else highest_undrawn_priority(table, numbers, request.seed)

    if numbers is not None and not reader.is_reordered:
        if (np.diff(np.sort(numbers)) == 0).any():
            raise Refuted("a reference row occurs twice")
        table = table.take(indices_of(table.keys, numbers, "the reference table"))
    return _StatedRows(table, population, cutoff)


def read_clients(
    reader: TableReader, read: ReadReference, facts: Facts
) -> tuple[Iterator[Block], int]:
    """Return all clients that `--assign` serves, even if the proof has only a sample of them.

    Returns:
        The clients in blocks, and an exclusive upper bound on their row numbers. If the clients
        have ids, the column "name" holds their hashes.
    """
    request = reader.encoder.request
    if reader.clients_are_columns:
        count = len(facts.reference_weights)
        clients: Block = {"row": np.arange(count), "reference_weight": facts.reference_weights}
        ids = read_client_names(request, count, read)
        if ids:
            clients["name"] = hash_ids(ids)
        return iter([clients]), count

    if request.reference is not None:
        blocks = [to_checker_block(rows) for rows, _ in reference_blocks(request, read, [])]
        return iter(blocks), sum(len(block["row"]) for block in blocks)

    id_hashes = _hash_input_ids(reader, facts.rows)
    return (block | {"name": id_hashes[block["row"]]} for block in reader.blocks()), facts.rows


def _hash_input_ids(reader: TableReader, row_count: int) -> Ints:
    """Return the hash of each input row's id by row number, or zeros if there is no `--id`."""
    id_column = reader.encoder.request.id
    hashes: Ints = reader.runner.zeros((row_count,), np.int64)
    if id_column:
        for block in reader.runner.iterate(reader.read_input()):
            ids = to_plain_array(block.table[id_column]).to_pylist()
            hashes[block.first : block.first + len(block)] = hash_ids(ids)
    return hashes
