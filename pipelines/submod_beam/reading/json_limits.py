"""Checks the shape of JSON text before it is parsed.

Arrow's parser recurses without a limit, and would overflow the stack on deeply nested text. It also
makes a column of every key, so that rows which each have their own keys need quadratic memory.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from submod_core.base.errors import InputError
from submod_core.base.kernels.compiling import kernel

from .limits import MAX_COLUMNS, MAX_NESTING

_MAX_CELLS = 2**28  # the rows of a chunk times its distinct keys
_KEY_SLOTS = 2**20  # the size of the hash table that counts keys; collisions lose up to 5% of them
_HASH_MULTIPLIER = 1_000_003

_QUOTE = ord('"')
_BACKSLASH = ord("\\")
_COLON = ord(":")
_LINE_FEED = ord("\n")
_OPEN_BRACE = ord("{")
_CLOSE_BRACE = ord("}")
_OPEN_BRACKET = ord("[")
_CLOSE_BRACKET = ord("]")


def check_json_shape(
    text: bytes, file_name: str, line_at: Callable[[int], int], outer_levels: int = 0
) -> None:
    """Raise an `InputError` if JSON text is nested too deeply, or has too many different keys.

    Args:
        text: A sequence of JSON values.
        file_name: The file, for messages.
        line_at: Returns the line number in the file of an offset in `text`.
        outer_levels: How many arrays and objects enclose the object of each row.
    """
    max_depth = outer_levels + 1 + MAX_NESTING
    too_deep, values, keys = _measure(np.frombuffer(text, np.uint8), max_depth)
    if too_deep >= 0:
        raise InputError(
            f"{file_name}, line {line_at(too_deep):,}: the JSON is nested more than {MAX_NESTING} "
            "levels deep, which is the limit. Flatten it, or look for brackets that are not closed."
        )
    if keys > MAX_COLUMNS or keys * values > _MAX_CELLS:
        raise InputError(
            f"{file_name} has about {keys:,} different keys, each of which would become a column. "
            f"The limit is {min(MAX_COLUMNS, _MAX_CELLS // max(values, 1)):,} for rows of this "
            "length. Store such data as lists, and not as the keys of objects."
        )


@kernel
def _measure(text: NDArray[np.uint8], max_depth: int) -> tuple[int, int, int]:
    """Return the offset of the first bracket beyond `max_depth` or else −1, and two counts.

    The counts are of the outermost arrays and objects, and of the distinct keys at any depth.
    """
    is_seen = np.zeros(_KEY_SLOTS, np.bool_)
    keys = 0
    values = 0
    depth = 0
    string_start = 0
    string_end = 0
    position = 0
    while position < len(text):
        byte = text[position]
        if byte == _QUOTE:
            position += 1
            string_start = position
            # A string cannot hold a line feed, so one that is not closed ends there.
            while position < len(text) and text[position] != _QUOTE:
                if text[position] == _LINE_FEED:
                    break
                position += 2 if text[position] == _BACKSLASH else 1
            string_end = min(position, len(text))
        elif byte == _COLON:
            slot = 0
            for index in range(string_start, string_end):
                slot = (slot * _HASH_MULTIPLIER + text[index]) % _KEY_SLOTS
            string_start = string_end
            if not is_seen[slot]:
                is_seen[slot] = True
                keys += 1
        elif byte in (_OPEN_BRACE, _OPEN_BRACKET):
            if depth == 0:
                values += 1
            depth += 1
            if depth > max_depth:
                return position, values, keys
        elif byte in (_CLOSE_BRACE, _CLOSE_BRACKET):
            depth = max(depth - 1, 0)
        position += 1
    return -1, values, keys
