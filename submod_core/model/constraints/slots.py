"""--slots: each selected row must fill one place, in any one of the groups that it lists.

For example, a player may play in several positions, and a team has a fixed number of places for
each. The quotas of --at-most on that column give each group's number of places. A set of rows is
independent if all of them can be assigned at once, which is a bipartite matching with capacities.
Such sets form a transversal matroid.

`_match` finds an assignment by augmenting paths. `_find_room` then follows alternating paths
backwards, to find for every group at once which member must leave so that one more row fits.
"""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, TypedDict

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints, Mask
from submod_core.base.kernels.compiling import inlined_kernel, kernel
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.codes import Lookup, Numbering, as_sets
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Ragged, Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.printed_lists import split_items
from submod_core.data.inputs.readers import open_column
from submod_core.data.request.column_types import ColumnLike
from submod_core.data.request.needs import Column, Needs
from submod_core.data.request.options import Option, check_text, required
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest
from submod_core.data.request.values import ConstraintValues

from .base import FITS, FLAT, LOOP, Exchange, GroupLimit, Matroid, Tracker
from .declaration import ConstraintDeclaration, Position
from .groups import quotas_on

SLOTS = "slots"  # the encoded column, with the codes of each row's groups

# Marks a missing row, group or entry, and the end of a linked list. The kernels test for it by its
# sign, which lets the compiler drop the code for negative indices.
_NONE = -1
_NO_LIMIT = -1  # the `max_rows` with which `_match` never stops early
# Marks a group that can take a row with no eviction. It is above every position, so that the
# maximum over a row's groups is its best choice: no eviction, or else that of the latest member.
_HAS_ROOM = 2**62


class SlotGraph(NamedTuple):
    """The bipartite graph between some rows and their groups, which are numbered from 0.

    Attributes:
        offsets: Where each row's entries start in `groups`.
        groups: The groups that each row may be assigned to, row by row.
        capacities: The capacity of each group.
    """

    offsets: Ints
    groups: Ints
    capacities: Ints


@kernel
def _match(graph: SlotGraph, rows: Ints, max_rows: int) -> Ints:
    """Assign rows to groups in their order, and return the group of each, or `_NONE`.

    For each new row, a breadth-first search looks for an augmenting path: a chain of assigned rows
    that can each move to another of their groups, the last one into a free place. So earlier rows
    may move, but none loses its place. Within the kernel, a row is known by its index in `rows`.

    Args:
        graph: The rows' groups, and the groups' capacities.
        rows: The positions in `graph` of the rows to assign.
        max_rows: The number of assigned rows after which to stop, or `_NO_LIMIT`.
    """
    offsets, groups, capacities = graph
    assigned = np.full(len(rows), _NONE)
    free_places = capacities.copy()
    # The rows that are assigned to each group, as a linked list.
    first_row = np.full(len(capacities), _NONE)
    next_row = np.full(len(rows), _NONE)
    # The search: the groups that it has reached, and the row that would move into each.
    queue = np.empty(len(capacities), np.int64)
    is_reached = np.zeros(len(capacities), np.bool_)
    entering_row = np.empty(len(capacities), np.int64)

    assigned_count = 0
    for new_row in range(len(rows)):
        if assigned_count == max_rows:
            break

        row = new_row
        head = 0
        tail = 0
        open_group = _NONE
        while row >= 0 and open_group < 0:
            for entry in range(offsets[rows[row]], offsets[rows[row] + 1]):
                group = groups[entry]
                if not is_reached[group]:
                    is_reached[group] = True
                    entering_row[group] = row
                    queue[tail] = group
                    tail += 1
                    if free_places[group] > 0:
                        open_group = group

            # Go on with the next row of the same group, or else the first of the next group.
            row = next_row[row]
            while row < 0 and head < tail:
                row = first_row[queue[head]]
                head += 1

        if open_group < 0:
            # No path leads out of the reached groups, now or later. They stay marked, so that no
            # other search enters them again.
            continue

        for position in range(tail):
            is_reached[queue[position]] = False
        _augment(open_group, entering_row, assigned, first_row, next_row)
        free_places[open_group] -= 1
        assigned_count += 1
    return assigned


@inlined_kernel
def _augment(
    open_group: int, entering_row: Ints, assigned: Ints, first_row: Ints, next_row: Ints
) -> None:
    """Move each row on an augmenting path to its next group, ending with the new row.

    The arrays are those of `_match`, and the last three are modified.
    """
    group = open_group
    while group >= 0:
        row = entering_row[group]
        old_group = assigned[row]

        if old_group >= 0:  # unlink the row from that group's list
            if first_row[old_group] == row:
                first_row[old_group] = next_row[row]
            else:
                previous = first_row[old_group]
                while next_row[previous] != row:
                    previous = next_row[previous]
                next_row[previous] = next_row[row]

        assigned[row] = group
        next_row[row] = first_row[group]
        first_row[group] = row
        group = old_group


@kernel
def _find_room(graph: SlotGraph, members: Ints, assigned: Ints) -> Ints:
    """Return a label for each group that says which member must leave so that one more row fits.

    Room in one group gives room in another if a member can move from the latter to the former. So
    labels are spread along such moves: first from the groups with a free place, and then from each
    member's group, the last member first. A group keeps the first label that reaches it.

    Args:
        graph: The rows' groups, and the groups' capacities.
        members: The positions in `graph` of an independent set.
        assigned: The group of each member.

    Returns:
        For each group, `_HAS_ROOM` if moving members can free a place in it. Otherwise the index of
        the last member whose removal would allow that, or `LOOP` if there is none.
    """
    offsets, groups, capacities = graph
    free_places = capacities.copy()
    # For each group, a linked list of the members' entries that name it. Each stands for a move
    # into that group, out of the member's current one.
    first_move = np.full(len(capacities), _NONE)
    next_move = np.empty(len(groups), np.int64)
    vacated_group = np.empty(len(groups), np.int64)
    for member in range(len(members)):
        free_places[assigned[member]] -= 1
        for entry in range(offsets[members[member]], offsets[members[member] + 1]):
            next_move[entry] = first_move[groups[entry]]
            first_move[groups[entry]] = entry
            vacated_group[entry] = assigned[member]

    labels = np.full(len(capacities), LOOP)
    stack = np.empty(len(capacities), np.int64)
    for group in range(len(capacities)):
        if labels[group] == LOOP and free_places[group] != 0:
            labels[group] = _HAS_ROOM
            _spread_label(group, labels, first_move, next_move, vacated_group, stack)
    for member in range(len(members) - 1, -1, -1):
        group = assigned[member]
        if labels[group] == LOOP:
            labels[group] = member
            _spread_label(group, labels, first_move, next_move, vacated_group, stack)
    return labels


@inlined_kernel
def _spread_label(
    start: int, labels: Ints, first_move: Ints, next_move: Ints, vacated_group: Ints, stack: Ints
) -> None:
    """Copy the label of `start` to each unlabelled group from which a chain of moves leads to it.

    The arrays are those of `_find_room`. `stack` is scratch space for this depth-first search.
    """
    stack[0] = start
    size = 1
    while size > 0:
        size -= 1
        move = first_move[stack[size]]
        while move >= 0:
            group = vacated_group[move]
            if labels[group] == LOOP:
                labels[group] = labels[start]
                stack[size] = group
                size += 1
            move = next_move[move]


def _best_label_by_row(row_groups: Ragged, labels: Ints) -> Ints:
    """Return the greatest label among each row's entries, or `LOOP` for a row that has none."""
    best = np.full(len(row_groups), LOOP)
    np.maximum.at(best, row_groups.owners, labels)
    return best


class Slots(Matroid):
    """The transversal matroid, in which rows are independent if each can get a place of its own.

    Attributes:
        capacity: Returns the capacity of each group, for an array of codes.
    """

    certificate_key = "slots"

    def __init__(self, quotas: GroupLimit) -> None:
        self.capacity = quotas.upper

    @property
    def columns(self) -> list[str]:
        return [SLOTS]

    def graph_of(self, rows: Rows) -> tuple[SlotGraph, Ints]:
        """Return the graph between these rows and their groups, and the code of each group."""
        groups = Numbering(rows[SLOTS].codes)
        offsets = np.array(rows[SLOTS].offsets)
        return SlotGraph(offsets, groups.numbers, self.capacity(groups.codes)), groups.codes

    def assign_groups(self, rows: Rows) -> Ints:
        """Assign each row of an independent set to a group, and return the codes of the groups."""
        graph, codes = self.graph_of(rows)
        return codes[_match(graph, np.arange(len(rows)), len(rows))]

    def exchange(self, members: Rows) -> Exchange:
        graph, codes = self.graph_of(members)
        positions = np.arange(len(members))
        assigned = _match(graph, positions, _NO_LIMIT)
        # A group that no member lists is empty, and so has room unless its capacity is 0.
        label_by_code = Lookup(codes, _find_room(graph, positions, assigned), _HAS_ROOM)

        def find_evicted(rows: Rows) -> Ints:
            row_groups = rows[SLOTS]
            has_capacity = self.capacity(row_groups.codes) > 0
            labels = np.where(has_capacity, label_by_code(row_groups.codes), LOOP)
            best = _best_label_by_row(row_groups, labels)
            return np.where(best == _HAS_ROOM, FITS, best)[:, None]

        return find_evicted

    def greedy(self, rows: Rows, max_rows: int) -> Ints:
        graph, _ = self.graph_of(rows)
        return np.flatnonzero(_match(graph, np.arange(len(rows)), max_rows) != _NONE)

    def tracker(self, pool: Rows) -> Tracker:
        graph, _ = self.graph_of(pool)
        return _RoomTracker(graph)


class _RoomTracker(Tracker):
    """Tracks which groups have room, by a new matching whenever the chosen rows have changed."""

    def __init__(self, graph: SlotGraph) -> None:
        self._graph = graph
        self._row_groups = Ragged(graph.offsets, graph.groups)
        # The mask has the wrong length, so that the first call computes the labels.
        self._chosen = np.zeros(0, bool)
        self._labels = np.full(len(graph.capacities), LOOP)

    def addable(self, chosen: Mask, candidates: Ints) -> Ints:
        if not np.array_equal(chosen, self._chosen):
            self._chosen = chosen.copy()
            members = np.flatnonzero(chosen)
            assigned = _match(self._graph, members, _NO_LIMIT)
            has_place = assigned != _NONE
            self._labels = _find_room(self._graph, members[has_place], assigned[has_place])

        row_groups = self._row_groups[candidates]
        best = _best_label_by_row(row_groups, self._labels[row_groups.codes])
        return candidates[np.flatnonzero(best == _HAS_ROOM)]


class SlotOptions(TypedDict, total=False):
    """The option that names a column whose cells list several groups."""

    slots: Annotated[
        ColumnLike,
        Option(
            "COL",
            "a cell lists groups, and the row takes a place of --at-most in any one",
            check_text,
        ),
    ]


def slot_groups(block: Block, request: TableRequest) -> tuple[Ints, pa.Array]:
    """Return the offset at which each row's groups start, and the names of all listed groups.

    Without --item-separator, any of the characters `,;/|` separates the groups in a text.
    """
    with open_column(block, required(ConstraintValues.of(request).slots)) as column:
        if cells.is_text(column.type) and not request.item_separator:
            column = pc.replace_substring_regex(column, "[;/|]", ",")
        offsets, groups = split_items(column, request.item_separator)
        return offsets, cells.to_labels(groups)


def slots_of(request: Request) -> Slots | None:
    """Return the matroid of --slots, or None if that is not given."""
    if not request.slots:
        return None
    return Slots(quotas_on(request, request.slots).to_group_limit())


def _read_slots(request: TableRequest, block: Block, _: Faults) -> Ragged:
    offsets, groups = slot_groups(block, request)
    return as_sets(offsets, cells.to_codes(groups))


def _check_capacities(request: TableRequest) -> None:
    """Raise an `InputError` unless the column has upper quotas, and no others.

    Quotas can be matched with the column only once all names are resolved.
    """
    options = ConstraintValues.of(request)
    name = options.slots
    if name in options.balance or any(quota.column == name for quota in options.at_least):
        raise InputError(f"With --slots, {name!r} takes only --at-most: the number of its places.")
    if not any(quota.column == name for quota in options.at_most):
        raise InputError(f"--slots needs the number of places, such as --at-most {name}=1.")


def _certificate_entries(request: Request) -> dict[str, Any]:
    capacities = quotas_on(request, required(request.slots))
    return {"slots": capacities.certificate_entry() | {"column": SLOTS}}


def _violations(request: Request, _: Facts, rows: Ranking) -> Iterator[str]:
    placed = required(slots_of(request)).greedy(rows.whole(), len(rows))
    unplaced_count = len(rows) - len(placed)
    if unplaced_count:
        yield f"--slots {request.slots} has no place for {unplaced_count:,} of its rows"


_NEEDS = Needs(
    columns=(Column(SLOTS, _read_slots, labels=("slots",)),), name_checks=(_check_capacities,)
)

DECLARATION = ConstraintDeclaration(
    SlotOptions,
    needs=lambda _: _NEEDS,
    build=lambda request, _: [required(slots_of(request))],
    stated=_certificate_entries,
    violations=_violations,
    requirements=lambda _: {FLAT: "a place for each row (--slots)"},
    is_matroid=True,
    position=Position.BEFORE_QUOTAS,  # so that the bound keeps this matroid, and relaxes the quotas
    uncapped=("slots",),  # --at-most gives the number of places
    shared_options=("item_separator",),
)
