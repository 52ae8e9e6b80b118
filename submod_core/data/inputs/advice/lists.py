"""Checks for cells that list several labels, but are read as one."""

import re
from collections import Counter, defaultdict


def find_other_separator(
    items: list[str], cell_count: int, expects_lists: bool = False
) -> tuple[str, str] | None:
    """Return an item that seems to list several, and the separator between those, or None.

    The sign of a list is that one of its parts occurs in another item too.

    Args:
        items: The items of the first rows, as split at commas.
        cell_count: The number of those rows.
        expects_lists: Whether one item in each cell is unlikely, so that less evidence is needed.
    """
    distinct_items = set(items)
    has_one_item_per_cell = len(items) <= cell_count
    for separator in "|;\t\n/ ":
        # If commas have already split the cells, only a typical separator is still suspect.
        if not (has_one_item_per_cell or separator in "|;"):
            continue

        parts_by_item = {item: _split_item(item, separator) for item in sorted(distinct_items)}
        part_counts = Counter(part for parts in parts_by_item.values() for part in parts)
        for item, parts in parts_by_item.items():
            is_shared = [part_counts[part] > 1 for part in parts]
            if len(parts) <= 1 or not any(is_shared):
                continue
            # Names have spaces and slashes too, so those need further evidence: a part that is an
            # item by itself, or parts that all recur.
            is_unlike_name = (
                separator not in "/ " or len(parts) > 3 or re.fullmatch("[0-9 ]+", item)
            )
            if expects_lists or is_unlike_name or parts & distinct_items or all(is_shared):
                return item, separator
    return None


def _split_item(item: str, separator: str) -> set[str]:
    parts = {part.strip() for part in item.split(separator)}
    return parts - {""}


def find_list_like(labels: list[str]) -> str | None:
    """Return a label that seems to list several groups, such as "car,bus".

    "Paris, France" has a separator too, but its pieces keep their positions in all labels. So a
    label counts as a list only if it starts with a bracket, or if one of its pieces also occurs
    alone or at another position.
    """
    pieces_by_label = {label: _split_label(label) for label in sorted(labels)}
    positions_by_piece: defaultdict[str, set[int | None]] = defaultdict(set)
    for pieces in pieces_by_label.values():
        for position, piece in enumerate(pieces):
            positions_by_piece[piece].add(position if len(pieces) > 1 else None)

    for label, pieces in pieces_by_label.items():
        is_date_or_missing = re.fullmatch("[0-9/]+|N/A", label)
        if len(pieces) < 2 or is_date_or_missing:
            continue
        has_moving_piece = any(piece and len(positions_by_piece[piece]) > 1 for piece in pieces)
        if label[0] in "[{" or has_moving_piece:
            return label
    return None


def _split_label(label: str) -> list[str]:
    """Split a label at the usual separators of a list, and drop its brackets and quotes."""
    return [piece.strip(" '\"") for piece in re.split("[,;|/]", label.strip("[]{}"))]
