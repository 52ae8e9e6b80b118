"""Escapes text that a spreadsheet would run as a formula, and undoes that when it is read back.

The escape is a leading apostrophe. `output/spreadsheet.py` applies it to selection.csv, which may
then be given to --selection or --start-from.
"""

import re

from submod_core.data.inputs.cells import NUMBER

# U+FF1D and the next three are the full-width forms of = + - @, which some spreadsheets accept too.
_FORMULA_START = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def escape_formula(text: str) -> str:
    """Return the text with an apostrophe in front if it would start a formula, unlike -1."""
    if _FORMULA_START.match(text) and not re.fullmatch(NUMBER, text.strip(" ")):
        return "'" + text
    return text


def unescape_formula(text: str) -> str:
    """Return the text without its leading apostrophe, if `escape_formula` would have added that."""
    original = text.removeprefix("'")
    return original if escape_formula(original) == text else text
