"""Recognizes what may come before the table in a text file: comments, or another format's header.

Matrix Market, DIMACS and TSPLIB files hold a table below a header that changes its meaning. That
header could pass for rows of data, so these formats are refused by name.
"""

import re

from submod_core.base.errors import InputError

from .head import head_lines
from .plan import InputFile

_COMMENT_MARKS = ("#", "%")

_MATRIX_MARKET = re.compile(r"%%MatrixMarket\b", re.IGNORECASE)
_DIMACS = re.compile(r"(?:c(?:[ \t].*)?\r?\n|\r?\n)*+p[ \t]+[a-z]+[ \t]+[0-9]+[ \t]+[0-9]+\s")
_TSPLIB = re.compile(r"(?:[A-Z_]+ *:.*\n)++[A-Z_]+_SECTION\b")


def count_comment_lines(head: str) -> int:
    """Return the number of leading lines up to the last one that starts with # or %.

    Only blank lines may lie between them. If all lines are such, they are data, and the count is 0.
    """
    count = 0
    for number, line in enumerate(head_lines(head), 1):
        if line.startswith(_COMMENT_MARKS):
            count = number
        elif line.strip():
            return count
    return 0


def refuse_known_preambles(file: InputFile, head: str) -> None:
    """Raise an `InputError` that says how to read a Matrix Market, DIMACS or TSPLIB file."""
    if _MATRIX_MARKET.match(head):
        size_line = count_comment_lines(head) + 1
        raise InputError(
            f"{file.name} is a Matrix Market file. To read its entries as rows, give --header-line "
            f"{size_line} and --column-names, such as u,v,w. A symmetric matrix lists each pair "
            "only once."
        )
    if preamble := _DIMACS.match(head):
        raise InputError(
            f"{file.name} is a DIMACS file. To read the lines below its p line as rows, give "
            f"--header-line {_last_line_of(preamble)} and --column-names, such as kind,u,v."
        )
    if preamble := _TSPLIB.match(head):
        raise InputError(
            f"{file.name} is a TSPLIB file. To read its coordinates as rows, delete the lines "
            f"after them, such as EOF, and give --header-line {_last_line_of(preamble)} and "
            "--column-names, such as node,x,y."
        )


def _last_line_of(preamble: re.Match[str]) -> int:
    return preamble[0].rstrip().count("\n") + 1
