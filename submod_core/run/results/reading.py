"""Describes in words how a table was read, from the dict that a result holds as `reading`.

The command prints these lines before a run, and dry runs and reports repeat them.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any

from submod_core.base.errors import quoted, quoted_list

_MAX_LISTED_OMISSIONS = 20  # a pattern may leave out many columns of a wide table


def reading_lines(reading: dict[str, Any]) -> Iterator[str]:
    """Yield lines of text on the files, their formats, the use of each column, and any guesses.

    `reading` has the keys that `account_of` returns.
    """
    files = reading["files"]
    source = quoted_list([file["name"] for file in files], 4) if files else "a table in memory"
    rows = "" if reading["rows"] is None else f": {reading['rows']:,} rows"
    yield f"Reading {source}{rows}"

    formats = Counter(_describe_format(file) for file in files)
    for description, count in formats.items():
        count_phrase = f"{count:,} of them " if len(formats) > 1 else ""
        yield f"Reading {count_phrase}as {description}"

    features = reading["features"]
    if features:
        line = f"Reading as features: {quoted_list(features)}"
        if reading["width"] not in (None, len(features)):
            line += f", {reading['width']:,} wide"
        yield line

    for name, role in reading["columns"].items():
        yield f"Reading for {role}: {quoted(name)}"
    for name, reason in list(reading["left_out"].items())[:_MAX_LISTED_OMISSIONS]:
        yield f"Reading no feature from {quoted(name)}, which serves as {reason}"
    for guess in reading["guesses"]:
        yield f"Reading with an assumption. {guess}"


def _describe_format(file: dict[str, Any]) -> str:
    """Return a file's format, followed by its settings, such as the delimiter."""
    settings = [
        f"{key} {value!r}" for key, value in file.items() if key not in ("name", "format", "rows")
    ]
    return ", ".join([file["format"], *settings])
