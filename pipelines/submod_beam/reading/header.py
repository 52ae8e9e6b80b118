"""Detects the delimiter and the header of delimited text, from the first lines of a file.

Real files have titles above the header, headers of two rows, and any of several delimiters. So each
delimiter is tried, with each of the first records as the header. The *candidates* are ranked by:

1. how many of the *wanted* columns, those that the user's options mention, the header names;
2. whether the header has several cells, and most later records have the same number;
3. the share of later records with as many cells as the header;
4. how early the header ends.

A tie between delimiters is an error that asks for --delimiter. The readers in
`formats/delimited_text.py` call this module with a file's head, which `head.py` reads.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from itertools import islice

from submod_core.base.errors import InputError, quoted
from submod_core.data.inputs.cells import NUMBER
from submod_core.data.inputs.columns import fold_name
from submod_core.data.inputs.distances import NO_ROUTE

from ..settings import Settings
from .head import SAMPLE_RECORDS, HeadRecord, head_records
from .layouts import blanks_to_tabs
from .limits import check_column_count
from .plan import InputFile
from .preamble import count_comment_lines
from .streams import MAX_RECORD_BYTES

DELIMITERS = "\t;,|"

_MAX_HEADER_POSITION = 30  # in records that are not blank
_MAX_TWO_ROW_HEADER_POSITION = 3
_RECORDS_BELOW_TWO_ROW_HEADER = 3  # its lower row, any row that names the index, and a row of data
_RECORDS_CHECKED_FOR_UNITS = 20
_MAX_NUMBER_LENGTH = 400  # in characters; the pattern of a number is slow on longer text

# Excel declares the delimiter in a first line such as `sep=;`.
EXCEL_DELIMITER_HINT = re.compile(r'"?sep=([ -~\t])"?[ \t]*(?=[\r\n])')


@dataclass(frozen=True)
class _Candidate:
    """One way to read the head: a delimiter, and a record as the header.

    Attributes:
        delimiter: The character between cells.
        header: The cells of the header.
        end: The offset after the header, in characters.
        hits: How many wanted columns the header names.
        agreement: The share of later records that have as many cells as the header.
        is_title: Whether the record looks like a title above the table.
    """

    delimiter: str
    header: list[str]
    end: int
    hits: int
    agreement: float
    is_title: bool

    @property
    def splits_well(self) -> bool:
        """Whether there are several columns, and most later records agree on their number."""
        return len(self.header) > 1 and self.agreement > 0.5

    @property
    def rank(self) -> tuple[int, bool, float, int]:
        """The sort key, which is greater for a better candidate."""
        return self.hits, self.splits_well, round(self.agreement, 1), -self.end


def detect_header(
    file: InputFile, head: str, settings: Settings, wanted: Sequence[str]
) -> InputFile | None:
    """Return the file with its column names and its dialect, or None if it has no record.

    Args:
        file: A text file with a known encoding.
        head: Its first lines.
        settings: The user's options, which may fix the delimiter or the header's line.
        wanted: The column names and patterns that the request mentions.

    Raises:
        InputError: If two delimiters fit equally well, or if the file seems to have no header.
    """
    delimiters = settings.delimiter or DELIMITERS
    hint = EXCEL_DELIMITER_HINT.match(head)
    if hint:
        delimiters = hint[1]
        head = " " * hint.end() + head[hint.end() :]  # a blank line keeps the offsets valid

    candidates = _candidates(head, delimiters, settings.header_line, _fold_wanted(wanted))
    if not candidates:
        return None
    best = _best_candidate(file, candidates)
    check_column_count(len(best.header), file.name)

    names = [
        " ".join(cell.split()) or f"column {number}" for number, cell in enumerate(best.header, 1)
    ]
    if not settings.header_line and _looks_like_data(names):
        raise InputError(
            f"{file.name} starts with numbers, {quoted(names[0])}, where column names belong. "
            "Add a header, name the columns with --column-names A,B,…, or give --header-line 1 if "
            "these are the names."
        )

    first_rows = islice(head_records(head[best.end :], best.delimiter), _RECORDS_CHECKED_FOR_UNITS)
    dialect = replace(
        file.dialect,
        start=file.dialect.start + len(head[: best.end].encode()),
        delimiter=best.delimiter,
        has_units=_starts_with_units([record.cells for record in first_rows]),
    )
    return replace(file, names=names, dialect=dialect)


def is_aligned(head: str, settings: Settings, wanted: Sequence[str]) -> bool:
    """Return whether the columns are separated by runs of blanks, and not by a delimiter."""
    wanted = _fold_wanted(wanted)
    delimited = _candidates(head, DELIMITERS, settings.header_line, wanted)
    for candidate in delimited:
        if len(candidate.header) == 1 and len(candidate.header[0].split()) > 1:
            # A pattern may match the whole line of aligned names, so only full names count.
            has_hits = fold_name(candidate.header[0]) in wanted
        else:
            has_hits = candidate.hits > 0
        # Commas alone are weak evidence, as aligned columns may have them in numbers or in text.
        if has_hits or (candidate.splits_well and candidate.delimiter != ","):
            return False

    with_tabs = b"".join(blanks_to_tabs([head.encode()], MAX_RECORD_BYTES)).decode()
    aligned = _choose_header(with_tabs, "\t", settings.header_line, wanted)
    if not (aligned and aligned.splits_well):
        return False
    if aligned.hits:
        return True
    return not wanted and not any(candidate.splits_well for candidate in delimited)


def _fold_wanted(wanted: Sequence[str]) -> list[str]:
    """Return the wanted names normalized by `fold_name`, without match-all patterns such as "*"."""
    return [fold_name(name) for name in wanted if name.strip("*")]


def _candidates(
    head: str, delimiters: str, header_line: int | None, wanted: list[str]
) -> list[_Candidate]:
    """Return the best header for each delimiter that gives any record."""
    candidates = (_choose_header(head, delimiter, header_line, wanted) for delimiter in delimiters)
    return [candidate for candidate in candidates if candidate]


def _best_candidate(file: InputFile, candidates: list[_Candidate]) -> _Candidate:
    """Return the candidate of highest rank, or raise if one with different columns ties with it."""
    best = max(candidates, key=lambda candidate: candidate.rank)
    for rival in candidates:
        if rival.rank == best.rank and rival.header != best.header and len(best.header) > 1:
            raise InputError(
                f"{file.name} could be split at {best.delimiter!r} or at {rival.delimiter!r}. "
                "Give --delimiter."
            )
    return best


def _choose_header(
    head: str, delimiter: str, header_line: int | None, wanted: list[str]
) -> _Candidate | None:
    """Return the best header for one delimiter, or None if the head has no record.

    The best record is the one that matches the largest number of wanted columns. Ties go to a
    record that is not a title, and then to the earliest. A two-row header is chosen instead if it
    matches more wanted columns, or if it matches as many and makes duplicate names unique.
    """
    first_line = header_line or _first_line_to_search(head)
    records = list(islice(head_records(head, delimiter, first_line), SAMPLE_RECORDS))
    if not records:
        return None
    count = min(len(records), 1 if header_line else _MAX_HEADER_POSITION)
    candidates = [_score_header(records, position, delimiter, wanted) for position in range(count)]
    best = max(candidates, key=lambda candidate: (candidate.hits, not candidate.is_title))

    for position, top in enumerate(candidates[:_MAX_TWO_ROW_HEADER_POSITION]):
        joined = _two_row_header(
            top, records[position + 1 :][:_RECORDS_BELOW_TWO_ROW_HEADER], wanted
        )
        if joined is None:
            continue
        resolves_repeats = (
            best is top and _has_repeats(top.header) and not _has_repeats(joined.header)
        )
        if joined.hits > best.hits or (resolves_repeats and joined.hits == best.hits):
            best = joined
    return best


def _first_line_to_search(head: str) -> int:
    """Return 1, or the last line of a leading comment that is too long to be searched."""
    comment_lines = count_comment_lines(head)
    return comment_lines if comment_lines >= _MAX_HEADER_POSITION else 1


def _score_header(
    records: list[HeadRecord], position: int, delimiter: str, wanted: list[str]
) -> _Candidate:
    """Return the candidate that has the record at `position` as its header."""
    cells, end = records[position]
    later_widths = Counter(len(record.cells) for record in records[position + 1 :])
    if later_widths:
        usual_width, _ = later_widths.most_common(1)[0]
        table_width = max(usual_width, len(cells))
        agreement = later_widths[len(cells)] / later_widths.total()
    else:  # the last record is a plausible header only if it is the only one
        table_width = len(cells)
        agreement = 1.0 if position == 0 else 0.0
    hits = _count_hits(cells, wanted)
    return _Candidate(delimiter, cells, end, hits, agreement, _is_title(cells, table_width))


def _two_row_header(
    top: _Candidate, below: list[HeadRecord], wanted: list[str]
) -> _Candidate | None:
    """Return the header that joins `top` with the next record, or None if that one is data.

    pandas writes such a header for columns of two levels, with a third row that may name the index.
    The joined names have the form "upper_lower".

    Args:
        top: The candidate for the upper row.
        below: The next records, up to three. The last of them must look like data.
        wanted: The folded names of the wanted columns.
    """
    if len(below) < 2 or any(len(record.cells) != len(top.header) for record in below):
        return None
    second, third = below[:2]
    if any(map(is_number, second.cells)) or not any(map(is_number, below[-1].cells)):
        return None

    names = _join_header_rows(top.header, second.cells)
    end = second.end

    # A row that names the index has cells only where the two rows above it have none.
    fills_only_gaps = not any(
        name and cell.strip() for name, cell in zip(names, third.cells, strict=True)
    )
    if not names[0] and fills_only_gaps:
        names = [name or cell for name, cell in zip(names, third.cells, strict=True)]
        end = third.end
    return replace(top, header=names, end=end, hits=_count_hits(names, wanted), is_title=False)


def _join_header_rows(upper_row: list[str], lower_row: list[str]) -> list[str]:
    """Return each column's two names joined by "_", or the only one that it has."""
    names = []
    group = ""
    for upper, lower in zip(map(str.strip, upper_row), map(str.strip, lower_row), strict=True):
        # A merged cell is stored only at its left end. It extends over the named columns after it.
        if upper or not lower:
            group = upper
        names.append("_".join(name for name in (group, lower) if name))
    return names


def _count_hits(cells: list[str], wanted: list[str]) -> int:
    """Return how many of the wanted names and patterns match a cell."""
    names = {fold_name(cell) for cell in cells}

    def is_present(pattern: str) -> bool:
        if pattern in names:
            return True
        return "*" in pattern and any(fnmatchcase(name, pattern) for name in names)

    return sum(1 for pattern in wanted if is_present(pattern))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with a point or a comma as its decimal mark."""
    cell = cell.strip()
    return len(cell) <= _MAX_NUMBER_LENGTH and bool(re.match(NUMBER, cell.replace(",", ".")))


def _has_repeats(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if cell.strip()]
    return len(set(names)) < len(names)


def _is_title(cells: list[str], table_width: int) -> bool:
    """Return whether a record looks like a title: its first cell is filled, and few others are."""
    filled_count = sum(1 for cell in cells if cell.strip())
    return (
        bool(cells[0].strip())
        and filled_count < table_width
        and filled_count <= max(table_width // 3, 1)
    )


def _looks_like_data(names: list[str]) -> bool:
    """Return whether all names are numbers, other than the defaults 0, 1, 2, … or 1, 2, 3, …."""
    for first in (0, 1):
        if names == [str(number) for number in range(first, first + len(names))]:
            return False
    return all(map(is_number, names))


def _starts_with_units(rows: list[list[str]]) -> bool:
    """Return whether the first data row has no numbers, and has words above columns of numbers."""
    if len(rows) < 3 or any(map(is_number, rows[0])):
        return False

    words = []
    for first_cell, *later_cells in zip(*rows, strict=False):
        number_count = sum(1 for cell in later_cells if is_number(cell))
        if first_cell.strip() and 2 * number_count >= len(later_cells):
            words.append(first_cell.strip())
    if not words:
        return False

    # A row with a name, and with words such as "none" for its missing distances, is data.
    are_missing_values = all(re.match(NO_ROUTE, word) for word in words)
    has_name = bool(rows[0][0].strip())
    return not (are_missing_values and has_name)
