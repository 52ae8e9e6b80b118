"""Reads the weights and targets of items, and finds the targets that even all rows together miss.

--item-weights and --item-targets are side tables with a number for each item. An item's *target* is
the amount of it that counts in a multicover. --cover-times gives the target of all other items. A
target is a number or a percentage of the item's *supply*, which is its total amount in all rows.

The survey measures the supply, and at its end adds the weights and targets to the facts.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError, missed_target_notes, quoted
from submod_core.base.kernels.arrays import Floats, Ints, no_ints
from submod_core.base.rows.block import Block
from submod_core.base.rows.codes import Lookup, Numbering
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice.amounts import fractional_target_advice
from submod_core.data.inputs.columns import fold_name, non_feature_columns
from submod_core.data.inputs.facts import Facts
from submod_core.data.inputs.items import item_labels
from submod_core.data.inputs.readers import read_codes
from submod_core.data.request.constraint_options import parse_share
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest
from submod_core.model.objectives.common.tally import (
    Tally,
    make_tally,
    merge_tallies,
    sorted_by_code,
)
from submod_core.model.objectives.common.targets import default_target

from .clients import read_client_names, read_non_negative
from .reference import ReadReference

# The maximum number of labels of scarce items to keep. They are needed only for a note.
_MAX_LABELS = 10_000
# A supply that falls short of its target by less than this fraction counts as a rounding error.
_TOLERANCE = 1e-12


class ItemTable(NamedTuple):
    """A side table that gives a weight or a target to each of some items.

    Attributes:
        codes: The code of each item.
        numbers: Its weight or target.
        labels: Its name as text. None if the table has only numbers, which are then for the items
            0, 1, 2 and so on.
        are_shares: Whether the targets were written as percentages of the items' supply. `numbers`
            then holds fractions.
    """

    codes: Ints
    numbers: Floats
    labels: pa.Array | None
    are_shares: bool = False


def _find_columns(block: Block, quantity: str) -> list[str]:
    """Return the name of the column of items, if there is one, and then that of the numbers.

    `quantity` is "weight" or "target".
    """
    names = block.table.column_names
    if len(names) > 2:
        names = [name for name in names if name not in non_feature_columns(block.table.schema)]
    by_folded_name = {fold_name(name): name for name in names}
    if "item" in by_folded_name and quantity in by_folded_name:
        return [by_folded_name["item"], by_folded_name[quantity]]
    if len(names) > 2:
        raise InputError(
            f"{block.source} has {len(names)} columns. For --item-{quantity}s, give the items and "
            f"then their {quantity}s, or call two of them 'item' and {quantity!r}."
        )
    # The numbers come last, unless the name of the first column says otherwise.
    return sorted(names, key=lambda name: fold_name(name) == quantity)


def read_item_table(read: ReadReference, quantity: str, notes: list[str]) -> ItemTable:
    """Read the side table --item-weights or --item-targets.

    Args:
        read: Reads side tables.
        quantity: "weight" or "target".
        notes: Notes on the reading are appended to this.

    Raises:
        InputError: If the columns are unclear, a number is bad, or an item is listed twice.
    """
    role = f"item_{quantity}s"
    first_block = next(read(TableRequest.to_read_all([], role=role)))
    names = _find_columns(first_block, quantity)
    has_item_column = len(names) > 1

    are_shares = quantity == "target" and _has_percentages(first_block.table[names[-1]])
    number_columns = [] if are_shares else names[-1:]
    label_columns = [name for name in names if name not in number_columns]
    read_values = _read_shares if are_shares else read_non_negative

    codes = []
    numbers = []
    labels = []
    for block in read(TableRequest.to_read_all(number_columns, label_columns, role=role)):
        numbers.append(read_values(block, names[-1]))
        if has_item_column:
            codes.append(read_codes(block, names[0]))
        else:
            codes.append(block.first + np.arange(len(block)))
        notes.extend(block.notes)
        labels.append(cells.to_labels(block.table[names[0]]))

    items = Numbering(np.concatenate(codes))
    all_labels = pa.concat_arrays(labels)
    row_count = len(items.numbers)
    if len(items) < row_count:
        first_repeat = int(np.argmax(items.numbers != np.arange(row_count)))
        label = all_labels[first_repeat].as_py()
        raise InputError(f"--item-{quantity}s lists {quoted(label)} twice. Keep one.")
    item_names = all_labels if has_item_column else None
    return ItemTable(items.codes, np.concatenate(numbers), item_names, are_shares)


def _has_percentages(column: pa.ChunkedArray) -> bool:
    values = cells.to_plain_array(column)
    return cells.is_text(values.type) and bool(pc.any(pc.match_substring(values, "%")).as_py())


def _read_shares(block: Block, name: str) -> Floats:
    """Return a column of percentages, such as "45%" or "4,5 %", as fractions.

    Raises:
        InputError: A cell is not a percentage from 0 to 100.
    """
    texts = pc.replace_substring(cells.to_labels(block.table[name]), ",", ".")
    shares = cells.to_numbers(pc.replace_substring_regex(texts, r"[\pZ\s]*%\s*$", "")) / 100
    is_valid = np.asarray(pc.match_substring(texts, "%")) & (shares >= 0) & (shares <= 1)
    if not is_valid.all():
        row = int(is_valid.argmin())
        raise InputError(
            f"{block.locate(row)}: {quoted(block.table[name][row].as_py())} in column {name!r} is "
            "not a share from 0% to 100%. Give all targets as such shares, or all as amounts."
        )
    return shares


def with_item_weights(facts: Facts, sample: Rows, read: ReadReference) -> Facts:
    """Return the facts with the weights of --item-weights.

    An item that the side table does not list may be misspelt. So those in a sample of the input's
    rows are counted, for a note.

    Raises:
        InputError: If the side table lists none of the sample's items.
    """
    notes = list(facts.notes)
    table = read_item_table(read, "weight", notes)
    held = Numbering(sample["items"].codes).codes
    unlisted_count = int(np.count_nonzero(~np.isin(held, table.codes)))
    if unlisted_count:
        if unlisted_count == len(held):
            raise InputError(f"--item-weights lists none of the items of {len(sample):,} rows.")
        notes.append(
            f"{unlisted_count:,} of the {len(held):,} items in the {len(sample):,} rows that were "
            "checked are not in --item-weights. Such an item weighs 1."
        )
    return replace(facts, item_weights=(table.codes, table.numbers), notes=notes)


@dataclass(eq=False)
class ItemSupply:
    """The total amount of each item in some rows. It is empty unless items have targets.

    Attributes:
        request: The user's options.
        tally: The items and their amounts.
        labels: By code, the names of some items whose amount is below the default target.
    """

    request: Request
    tally: Tally = field(default_factory=lambda: [(no_ints(), np.empty(0))])
    labels: dict[int, str] = field(default_factory=dict)

    @staticmethod
    def of(request: Request, block: Block, rows: Rows) -> ItemSupply:
        """Return the supply in one block, given its usable rows."""
        supply = ItemSupply(request)
        if not (request.needs.targets and _targets_are_for_items(request)):
            return supply
        labels = item_labels(request, block)
        supply.tally = make_tally(rows["items"].codes, rows["items"].weights)

        scarce = supply._scarce_items()
        positions = Numbering(cells.to_codes(labels), distinct=True).find(scarce)
        has_label = positions >= 0
        scarce_labels = labels.take(positions[has_label]).to_pylist()
        supply.labels = dict(zip(scarce[has_label].tolist(), scarce_labels, strict=True))
        return supply

    def _scarce_items(self) -> Ints:
        """Return the lowest codes of the items whose amount is below the default target."""
        ((items, amounts),) = self.tally
        return np.sort(items[amounts < default_target(self.request)])[:_MAX_LABELS]

    def merge(self, other: ItemSupply) -> None:
        """Add the supply in some other rows, and drop the labels of items that now have enough."""
        ((other_items, _),) = other.tally
        if not len(other_items):
            return
        self.tally = merge_tallies([self.tally, other.tally])
        labels = self.labels | other.labels
        scarce = self._scarce_items().tolist()
        self.labels = {code: labels[code] for code in scarce if code in labels}


def _targets_are_for_items(request: Request) -> bool:
    """Return whether targets are for the items of `coverage`, and not the clients of `covering`."""
    return any(column.name == "items" for column in request.needs.columns)


def with_targets(facts: Facts, supply: ItemSupply, read: ReadReference) -> Facts:
    """Return the facts with the target of each item or client that has one of its own.

    Args:
        facts: The facts so far, including any clients.
        supply: The supply in the whole table.
        read: Reads the side table of targets.

    Raises:
        InputError: If the table of targets does not match the items or clients.
    """
    request = supply.request
    if not request.needs.targets:
        return facts
    notes = list(facts.notes)
    if request.item_targets is None:
        table = ItemTable(no_ints(), np.empty(0), None)
    else:
        table = read_item_table(read, "target", notes)

    if _targets_are_for_items(request):
        targets = _targets_of_items(table, supply, notes)
        if not table.are_shares:
            notes.extend(fractional_target_advice(request, table.numbers))
    elif table.are_shares:
        raise InputError("For covering, the table of targets needs numbers, and not shares.")
    else:
        targets = _targets_of_clients(table, request, len(facts.reference_weights), read)
    return replace(facts, item_targets=targets, notes=notes)


def _targets_of_items(
    table: ItemTable, supply: ItemSupply, notes: list[str]
) -> tuple[Ints, Floats]:
    """Return the codes and targets of items, and append notes on targets above their supply."""
    request = supply.request
    held, amounts = sorted_by_code(supply.tally)
    is_unlisted = ~np.isin(held, table.codes)
    if len(table.codes) and len(held) and is_unlisted.all():
        raise InputError("The table of targets lists none of the input's items.")
    if len(table.codes) and is_unlisted.any() and request.cover_times is None:
        notes.append(
            f"{is_unlisted.sum():,} items are not in the table of targets. Such a target is 1."
        )

    names = table.codes.tolist() if table.labels is None else table.labels.to_pylist()
    listed_supply = Lookup(held, amounts, 0.0)(table.codes)
    targets = table.numbers * listed_supply if table.are_shares else table.numbers
    is_scarce = listed_supply < targets * (1 - _TOLERANCE)
    scarce_names = [names[i] for i in np.flatnonzero(is_scarce)]
    scarce_count = len(scarce_names)

    codes = table.codes
    if isinstance(request.cover_times, str):
        # Each unlisted item gets a share of its supply as its own target, which can always be met.
        share = float(parse_share("--cover-times", request.cover_times))
        codes = np.append(codes, held[is_unlisted])
        targets = np.append(targets, amounts[is_unlisted] * share)
    else:
        is_below_default = amounts < default_target(request) * (1 - _TOLERANCE)
        scarce = held[is_unlisted & is_below_default].tolist()
        scarce_names += sorted(supply.labels[code] for code in scarce if code in supply.labels)
        scarce_count += len(scarce)

    notes.extend(missed_target_notes(scarce_count, scarce_names, "item"))
    return codes, targets


def _targets_of_clients(
    table: ItemTable, request: Request, client_count: int, read: ReadReference
) -> tuple[Ints, Floats]:
    """Return the positions and targets of clients.

    The table may name the clients if they have names. Otherwise it must list all of them in order.
    """
    names = None
    if request.metric == "precomputed":
        names = read_client_names(request, client_count, read)
    if names and table.labels is not None:
        positions = Numbering(cells.codes_of(names), distinct=True).find(table.codes)
        unknown_count = np.count_nonzero(positions < 0)
        if unknown_count:
            raise InputError(f"The table of targets lists {unknown_count:,} unknown clients.")
        return positions, table.numbers

    lists_all_in_order = table.labels is None and len(table.codes) == client_count
    if request.item_targets is not None and not lists_all_in_order:
        raise InputError(
            "For covering, the table of targets needs a single column, with a line for each of "
            f"the {client_count:,} clients in their order."
        )
    return table.codes, table.numbers
