"""The stages that build the sparse solver's parts from the stored rows or the neighbour graph.

1. With quotas, the parts list their groups, and one task merges those into the constraint rows.
2. Where rows list their clients, as they list items in `coverage`, each entry is sent to the part
   that owns the client.
3. *List the clients.* Each part makes the lists of its own clients. It sends every entry that names
   another part's candidate, a *crossing* entry, to that part.
4. *Join the parts.* Each part makes its halo from the entries that it received, and transposes the
   lists, so that each candidate knows its clients.

The last two run again when neighbour lists are lengthened. `model.py` describes the records.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from submod_core.base.kernels.arrays import Ints, Mask, no_ints, offsets_of
from submod_core.base.rows.codes import Numbering
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.base.rows.sparse import counting_sort, transpose_csr
from submod_core.base.tasks.shuffle import Parcel, Shuffle
from submod_core.base.tasks.stage import Record, Stage, map_stage, single_task_stage
from submod_core.data.graph.graph import NODE
from submod_core.model.objectives.common.sparse_term import Clients, PartView

from .constraint_rows import groups_with_quotas
from .model import (
    CLIENT_BITS,
    HALO_LISTS,
    OWN_LISTS,
    PART_FIELDS,
    REVERSE_LISTS,
    CostLists,
    Part,
    SparseModel,
    client_ids,
    fields_of,
)

# Takes a part's number, and returns the length of each of its nodes' neighbour lists. An empty
# array stands for the lengths that the graph has.
ListLengths = Callable[[int], Ints]

# These columns are dropped from a part's rows once its lists and values have been built.
_OBJECTIVE_COLUMNS = ("items", "features", "weight", "utility", "reference_weight", NODE)


def building_stages(model: SparseModel, lengths: ListLengths) -> list[Stage]:
    """Return all the stages that build the parts."""
    store = model.parts_store
    stages: list[Stage] = []
    if model.problem.matchoid.limits:
        records = model.records("model-groups")
        stages += [
            map_stage("List the groups", store, records, partial(_list_groups, model)),
            single_task_stage(
                "Number the groups", store, "model-groups", partial(_merge_groups, model)
            ),
        ]
    for index, (term, _) in enumerate(model.terms):
        if term.has_entries:
            title = f"Send the entries of term {index + 1}"
            stages += _entry_shuffle(model, index).stages(
                title, partial(_send_entries, model, index)
            )
    return stages + listing_stages(model, lengths)


def listing_stages(model: SparseModel, lengths: ListLengths) -> list[Stage]:
    """Return the last of the building stages, which must run again when lists grow longer."""
    store = model.parts_store
    records = model.records(f"{model.prefix}part")
    crossing = Shuffle(store, f"{model.prefix}crossing", len(model), len(model))
    join = partial(_join_part, model, crossing)
    return [
        *crossing.stages("List the clients", partial(_list_clients, model, lengths)),
        Stage("Join the parts", store, records, join, consumed_prefix=crossing.record_prefix),
        single_task_stage("Finish the parts", store, f"{model.prefix}built", dict),
    ]


def _list_groups(model: SparseModel, part_number: int) -> Record:
    """Return the record of the groups with quotas that occur in one part."""
    return {"codes": groups_with_quotas(model.problem, model.rows(part_number))}


def _merge_groups(model: SparseModel) -> Record:
    """Return the union of the parts' groups, and of those with a lower quota even if empty."""
    groups = [quota.lower_groups for quota in model.problem.matchoid.limits]
    for groups_of_part in model.parts_store.get_all(model.records("model-groups"), "codes"):
        groups = list(map(np.union1d, groups, groups_of_part))
    return {"codes": groups}


def _entry_shuffle(model: SparseModel, term_index: int) -> Shuffle:
    """Return the shuffle that sends one term's entries to the parts that own their clients."""
    return Shuffle(model.parts_store, f"model-entries{term_index}", len(model), len(model))


def _send_entries(model: SparseModel, term_index: int, part_number: int) -> Iterator[Parcel]:
    """Send each client that a part's rows list, with the row's node, to the part that owns it."""
    term, _ = model.terms[term_index]
    lists = term.entries(model.rows(part_number))
    nodes = (model.nodes(part_number).start + lists.owners).astype(np.uint32)
    distances = np.zeros(len(nodes), np.float32) if lists.values is None else lists.values
    codes = lists.codes.astype(np.int64, copy=False)
    yield Parcel(Rows(codes, {"node": nodes, "distance": distances}), codes % len(model))


def _list_clients(model: SparseModel, lengths: ListLengths, part_number: int) -> Iterator[Parcel]:
    """Store the lists of a part's own clients, and send each crossing entry to its candidate."""
    nodes = model.nodes(part_number)
    lists, part_fields = _clients_of_all_terms(model, part_number, lengths(part_number))

    crossing = np.flatnonzero((lists.codes < nodes.start) | (lists.codes >= nodes.stop))
    crossing_nodes = lists.codes[crossing].astype(np.int64)
    crossing_clients = np.searchsorted(lists.offsets, crossing, "right") - 1
    receivers = crossing_nodes // model.part_rows

    halo_nodes, halo_positions = _unique_with_inverse(crossing_nodes)
    local_numbers = lists.codes.astype(np.uint32) - np.uint32(nodes.start)
    local_numbers[crossing] = len(nodes) + halo_positions
    own_lists = Ragged(lists.offsets, local_numbers, lists.weights)

    part_fields["halo_nodes"] = halo_nodes
    part_fields["client_readers"] = _distinct_readers(crossing_clients, receivers)
    pieces = (OWN_LISTS, lambda: own_lists), (PART_FIELDS, lambda: part_fields)
    model.parts_store.put_pieces(f"{model.prefix}clients-{part_number}", pieces)

    columns = {"node": crossing_nodes.astype(np.uint32), "cost": lists.weights[crossing]}
    yield Parcel(Rows(client_ids(part_number, crossing_clients), columns), receivers)


def _clients_of_all_terms(
    model: SparseModel, part_number: int, lengths: Ints
) -> tuple[Ragged, dict[str, Any]]:
    """Return a part's own clients' lists of nodes, and the fields of `Part` that terms supply."""
    nodes = model.nodes(part_number)
    rows = model.rows(part_number)
    values = np.zeros(len(rows))
    penalties = np.zeros(len(rows))
    by_term: list[Clients] = []
    for index, (term, weight) in enumerate(model.terms):
        entries = _receive_entries(model, index, part_number) if term.has_entries else None
        view = PartView(nodes, rows, model.problem.graph, part_number, len(model), lengths, entries)
        term_values, term_penalties = term.own_values(view)
        values += weight * term_values
        penalties += weight * term_penalties
        by_term.append(_scale_clients(term.clients(view), weight))

    part_fields = {
        "codes": np.concatenate([clients.codes for clients in by_term]),
        "weights": np.concatenate([clients.weights for clients in by_term]),
        "caps": np.concatenate([clients.caps for clients in by_term]),
        "charges": np.concatenate([clients.charges for clients in by_term]),
        "term_starts": offsets_of(np.array([len(clients.codes) for clients in by_term])),
        "values": values,
        "penalties": penalties,
        "lengths": lengths,
    }

    # The lists are large, so they are not copied unless several terms have some.
    all_lists = [clients.lists for clients in by_term if len(clients.lists)]
    if len(all_lists) > 1:
        return Ragged.concat(all_lists), part_fields
    return (all_lists[0] if all_lists else by_term[0].lists), part_fields


def _receive_entries(model: SparseModel, term_index: int, part_number: int) -> Rows:
    """Return the entries that all rows have for a part's clients, keyed by the client's code."""
    pieces = _entry_shuffle(model, term_index).receive(part_number)
    if not pieces:
        pieces = [Rows(no_ints(), {"node": np.empty(0, np.uint32), "distance": np.empty(0)})]
    return Rows.concat(pieces)


def _scale_clients(clients: Clients, weight: float) -> Clients:
    """Return the clients with all their weights and costs multiplied by their term's weight."""
    if weight == 1:
        return clients
    lists = Ragged(clients.lists.offsets, clients.lists.codes, weight * clients.lists.weights)
    return Clients(
        clients.codes,
        weight * clients.weights,
        lists,
        weight * clients.caps,
        weight * clients.charges,
    )


def _unique_with_inverse(codes: Ints) -> tuple[Ints, Ints]:
    """Return what `np.unique(codes, return_inverse=True)` does, sorting only the distinct codes."""
    numbering = Numbering(codes)
    distinct = np.sort(numbering.codes)
    return distinct, np.searchsorted(distinct, numbering.codes)[numbering.numbers]


def _distinct_readers(local_numbers: Ints, parts: Ints) -> Ints:
    """Return the distinct pairs of a local number and a part, as an array of shape (2, n).

    They are sorted by part and then by number, which makes the messages of a round quick to put
    together and to take apart.
    """
    packed_pairs = np.sort(Numbering(parts << CLIENT_BITS | local_numbers).codes)
    distinct_parts, numbers = divmod(packed_pairs, 2**CLIENT_BITS)
    return np.stack([numbers, distinct_parts])


def _join_part(model: SparseModel, crossing: Shuffle, part_number: int) -> None:
    """Store a part's second record: its halo's lists, its reverse lists and its `Part`."""
    nodes = model.nodes(part_number)
    own_lists = model.own_lists(part_number)
    clients_record = f"{model.prefix}clients-{part_number}"
    part_fields: dict[str, Any] = next(model.parts_store.pieces([clients_record], PART_FIELDS))
    candidate_count = len(nodes) + len(part_fields["halo_nodes"])

    # Each entry that arrives has another part's client, and one of this part's candidates.
    no_entries = Rows(no_ints(), {"node": np.empty(0, np.uint32), "cost": np.empty(0)})
    entries = Rows.concat([no_entries, *crossing.receive(part_number)])
    candidates = entries["node"] - np.uint32(nodes.start)
    halo_clients, halo_positions = _unique_with_inverse(entries.keys)
    offsets, order = counting_sort(halo_positions.astype(np.uint32), len(halo_clients))
    halo_lists = Ragged(offsets, candidates[order], entries["cost"][order])

    reverse_lists = _reverse_lists(own_lists, halo_lists, len(nodes), candidate_count)
    readers = _distinct_readers(candidates.astype(np.int64), entries.keys >> CLIENT_BITS)
    read_candidates, _ = readers

    # A candidate is exposed if a client of the halo lists it, or an own client that is in a halo.
    shared_clients, _ = part_fields["client_readers"]
    lists_of_shared = Ragged(own_lists.offsets, own_lists.entries)[np.unique(shared_clients)]
    is_exposed = np.zeros(candidate_count, bool)
    is_exposed[candidates] = True
    is_exposed[lists_of_shared.codes] = True

    rows = model.rows(part_number).without(*_OBJECTIVE_COLUMNS)
    included = model.problem.facts.included
    part = Part(
        **part_fields,
        rows=rows,
        taken=model.constraints.coefficients_of(rows),
        is_fixed=rows.is_in(included),
        is_affordable=_is_affordable(model, rows),
        is_allowed=model.problem.matchoid.can_join(rows, included),
        is_exposed=is_exposed[: len(nodes)],
        spread=1 + np.bincount(read_candidates, minlength=len(nodes)),
        halo_clients=halo_clients,
        candidate_readers=readers,
    )
    pieces = (
        (HALO_LISTS, lambda: halo_lists),
        (REVERSE_LISTS, lambda: reverse_lists),
        (PART_FIELDS, lambda: fields_of(part)),
    )
    model.parts_store.put_pieces(f"{model.prefix}part-{part_number}", pieces)


def _reverse_lists(
    own_lists: CostLists, halo_lists: Ragged, own_count: int, candidate_count: int
) -> Ragged:
    """Return the clients of each of the first `own_count` candidates, by transposing the lists."""
    lists = Ragged(*own_lists)
    if len(halo_lists):
        lists = Ragged.concat([lists, halo_lists])
    offsets, clients, costs = transpose_csr(
        (lists.offsets, lists.codes, lists.weights), candidate_count
    )
    end = offsets[own_count]
    return Ragged(offsets[: own_count + 1], clients[:end], costs[:end])


def _is_affordable(model: SparseModel, rows: Rows) -> Mask:
    """Return whether each row fits all budgets by itself."""
    budgets = model.problem.matchoid.budgets
    return budgets.affordable(rows) if budgets else np.ones(len(rows), bool)
