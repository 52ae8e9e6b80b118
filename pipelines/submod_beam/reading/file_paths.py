"""Derives information from the paths of input files, for `find_files`.

Folders such as `label=0/` (Hive partitioning) become columns. Names that suggest a mistake become
notes: a training and a test set in one input, or numbers that sort differently as text.
"""

import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any
from urllib.parse import unquote

from ..storage import printable_name
from .plan import InputFile

_PARTITION_FOLDER = re.compile(r"([^/=]+)=([^/]*)/")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"
_INT64 = re.compile("0|-?[1-9][0-9]{0,17}")  # without leading zeros, which would be lost
_DATASET_SPLIT = re.compile(
    r"(?<![a-z])(train(?:ing)?|test(?:ing)?|val(?:id|idation)?|dev|eval)(?![a-z])"
)
_FROM_FIRST_WILDCARD_COMPONENT = re.compile(r"/[^/]*[*?\[]")


PartitionValues = dict[str, str | None]  # a file's value in each partition column, as text


def add_partition_columns(
    inputs: Sequence[str], files: Sequence[InputFile], logged: Mapping[str, PartitionValues]
) -> list[InputFile]:
    """Return the files with a constant column for each `name=value/` folder below the inputs.

    A file that lacks such a folder has None in that column.

    Args:
        inputs: The files, folders and patterns that the user gave.
        files: The files that they refer to.
        logged: The values that a Delta table's log has for a file, which needs no such folders.
    """
    partitions = [
        logged.get(file.path, {}) | _partition_values(path)
        for file, path in zip(files, _relative_paths(inputs, files), strict=True)
    ]
    names = dict.fromkeys(name for partition in partitions for name in partition)
    columns = {
        name: _parse_column([partition.get(name) for partition in partitions]) for name in names
    }
    return [
        replace(file, constants={name: values[number] for name, values in columns.items()})
        for number, file in enumerate(files)
    ]


def notes_on_dataset_splits(inputs: Sequence[str], files: Sequence[InputFile]) -> list[str]:
    """Return a note if the files belong to several splits of a dataset, such as train and test."""
    matches = (_DATASET_SPLIT.search(path.lower()) for path in _relative_paths(inputs, files))
    splits = sorted({match[1] for match in matches if match})
    if len(splits) < 2:
        return []
    return [
        f"The files of the splits {' and '.join(splits)} are read as one table. For one of them, "
        f"give a pattern such as '*{splits[-1]}*'."
    ]


def notes_on_order(files: Sequence[InputFile]) -> list[str]:
    """Return a note if sorting the names as text misorders their numbers, such as 10 before 2.

    The order fixes the row numbers, and a --with table may have been written in either order.
    """
    for first, second in pairwise(files):
        if _natural_sort_key(first.path) > _natural_sort_key(second.path):
            return [
                "The files are read in the order of their names as text, so "
                f"{posixpath.basename(first.name)} comes before "
                f"{posixpath.basename(second.name)}. Row numbers and --with follow that order. For "
                "the order of their numbers, pad those with zeros."
            ]
    return []


def _relative_paths(inputs: Sequence[str], files: Sequence[InputFile]) -> list[str]:
    """Return each file's path relative to the common prefix of the inputs.

    The prefix consists of whole path components, and ends before the first one with a wildcard.
    """
    fixed_prefixes = [_FROM_FIRST_WILDCARD_COMPONENT.split(name)[0] for name in inputs]
    depth = len(posixpath.commonprefix([prefix.split("/") for prefix in fixed_prefixes]))
    return [printable_name("/".join(file.path.split("/")[depth:])) for file in files]


def _partition_values(path: str) -> PartitionValues:
    return {
        unquote(name): None if value == _HIVE_NULL else unquote(value)
        for name, value in _PARTITION_FOLDER.findall(path)
    }


def _parse_column(texts: list[str | None]) -> list[Any]:
    """Return a partition column's values, as integers if all are."""
    are_integers = all(_INT64.fullmatch(text) for text in texts if text is not None)
    convert = int if are_integers else str
    return [None if text is None else convert(text) for text in texts]


def _natural_sort_key(path: str) -> list[Any]:
    """Return the path as alternating text and integers."""
    tokens = re.split("([0-9]+)", path)
    return [int(token) if position % 2 else token for position, token in enumerate(tokens)]
