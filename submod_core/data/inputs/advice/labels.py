"""Checks for likely mistakes among the distinct labels of groups or vertices."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from submod_core.base.errors import quoted, quoted_list
from submod_core.data.inputs.columns import fold_name

from .lists import find_list_like

# What R, NumPy, databases and spreadsheets write for a missing value.
_MISSING_MARKERS = {"NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N", "-"}
_NUMBER_WITH_ZERO_DECIMALS = re.compile(r"(-?[0-9]+)[.,]0+")
_COMMENT_MARKS = ("#", "%")
# If a larger share of the labels starts with such a mark, they are hashtags, colours or the like.
_MAX_COMMENT_SHARE = 0.25


def group_advice(column: str, labels: list[str]) -> Iterator[str]:
    """Warn if a group of a quota seems to list several, or if two groups look alike."""
    list_like = find_list_like(labels)
    if list_like:
        yield (
            f"{quoted(list_like)} in column {column!r} counts as one group. If such a row "
            f"takes a place in any one of the groups that it lists, add --slots {column}. If "
            f"it takes one in each, give --degree {column}=N."
        )
    yield from look_alike_advice([column], labels, "groups")


def vertex_advice(columns: Sequence[str], labels: list[str]) -> Iterator[str]:
    """Warn if two vertices look alike, or if one looks like a comment or a missing value."""
    yield from look_alike_advice(columns, labels, "vertices")
    yield from comment_advice(columns, labels)
    markers = _MISSING_MARKERS.intersection(labels)
    if markers:
        yield (
            f"{min(markers)!r} in {describe_columns(columns)} counts as a vertex. If it stands for "
            "none, leave such cells empty."
        )


def comment_advice(columns: Sequence[str], labels: list[str]) -> Iterator[str]:
    """Warn if a few labels start with # or %, as those of a comment among the rows would."""
    marked = [label for label in labels if label.startswith(_COMMENT_MARKS)]
    if 0 < len(marked) <= _MAX_COMMENT_SHARE * len(labels):
        yield (
            f"{quoted(min(marked))} in {describe_columns(columns)} is read as data. If its line is "
            "a comment, delete it: only comments above the first row are skipped."
        )


def look_alike_advice(columns: Sequence[str], labels: list[str], plural: str) -> Iterator[str]:
    """Warn of two labels that look alike. `plural` is what they name, such as "groups"."""
    look_alikes = _find_look_alikes(labels)
    if look_alikes:
        first, second = look_alikes
        # Labels that differ only in their Unicode form look the same unless they are escaped.
        show = ascii if _normalized(first) == _normalized(second) else quoted
        yield (
            f"{show(first)} and {show(second)} in {describe_columns(columns)} count as different "
            f"{plural}."
        )


def skipped_group_advice(column: str, labels: list[str]) -> Iterator[str]:
    """Warn of the groups that a general lower quota misses, as all their rows were skipped."""
    if labels:
        yield (
            f"--at-least does not apply to {quoted_list(labels)} in column {column!r}, as all rows "
            "with such a value were skipped."
        )


def describe_columns(columns: Sequence[str]) -> str:
    """Return a phrase such as "column 'a'" or "columns 'a', 'b'"."""
    noun = "column" if len(columns) == 1 else "columns"
    return f"{noun} {quoted_list(list(columns))}"


def _normalized(label: str) -> str:
    return unicodedata.normalize("NFKC", label)


def _find_look_alikes(labels: list[str]) -> tuple[str, str] | None:
    """Return two labels that differ only in case, spacing, Unicode form, a final period or ".0"."""
    if all(label.isascii() and label.isdigit() for label in labels):  # the usual large graph
        return None

    first_by_folded: dict[str, str] = {}
    for label in sorted(labels):
        folded = fold_name(_normalized(label)).rstrip(".")
        number = _NUMBER_WITH_ZERO_DECIMALS.fullmatch(folded)
        first = first_by_folded.setdefault(number[1] if number else folded, label)
        if first != label:
            return first, label
    return None
