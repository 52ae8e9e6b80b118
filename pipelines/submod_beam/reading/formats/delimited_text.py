"""Readers of delimited text such as CSV, and of workbooks, whose sheets are read as CSV.

These classes only connect the steps. `header.py` or `given_names.py` detects the dialect,
`layouts.py` and `workbook.py` rewrite other layouts as delimited text, `quotes.py` finds where
records end, and `delimited.py` parses the cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any, ClassVar

import pyarrow as pa

from submod_core.base.errors import InputError, did_you_mean, quoted_list
from submod_core.data.inputs.columns import ColumnNames, fold_name

from ...settings import Settings
from .. import delimited, quotes, workbook
from ..given_names import apply_column_names
from ..head import read_head
from ..header import detect_header, is_aligned
from ..layouts import ALIGNED, PHYLIP, is_phylip
from ..plan import Dialect, InputFile, Split
from ..preamble import refuse_known_preambles
from ..streams import read_chunks
from .base import Probe, untyped_schema
from .text import TextReader


class DelimitedReader(TextReader):
    """Reads delimited text, aligned columns and PHYLIP matrices. It is the fallback for text."""

    kind = "csv"
    label = "delimited text"
    endings: ClassVar[tuple[str, ...]] = (".csv", ".tsv")
    has_untyped_cells = True

    def recognizes_text(self, file: InputFile, opening: str) -> bool:
        """Return False, as this reader is the fallback, whatever its place in the registry."""
        return False

    def inspect_text(
        self, file: InputFile, settings: Settings, wanted: Sequence[str]
    ) -> InputFile | None:
        head = read_head(file)
        if not head.strip():
            return None
        if not settings.header_line:
            refuse_known_preambles(file, head)
        table = _detect_dialect(file, head, settings, wanted)
        if table and len(table.names) == 1:
            return _detect_plain_text(table, head)
        return table

    def schema(self, file: InputFile) -> pa.Schema:
        return untyped_schema(file.names)

    def record_end(self, file: InputFile, text: bytes) -> tuple[int, bool]:
        if file.dialect.is_plain_text:
            return quotes.line_end(text), False
        if _may_have_literal_quotes(file):
            return quotes.tsv_record_end(text, len(file.names))
        return quotes.csv_record_end(text, file.dialect.delimiter)

    def chunks(self, file: InputFile, split: Split) -> Iterator[bytes]:
        record_end = partial(self.record_end, file)
        may_end_in_quotes = _may_have_literal_quotes(file)
        return read_chunks(file, split.start, split.stop, record_end, may_end_in_quotes)

    def parse(self, file: InputFile, chunk: bytes) -> pa.Table:
        if _may_have_literal_quotes(file):
            chunk = quotes.escape_literal_quotes(chunk, len(file.names))
        return delimited.parse(file, chunk)

    def details(self, file: InputFile) -> dict[str, Any]:
        dialect = file.dialect
        if dialect.sheet is not None:
            return {"format": WorkbookReader.label, "sheet": dialect.sheet}
        return super().details(file) | {"delimiter": dialect.delimiter, "decimal": dialect.decimal}


def _may_have_literal_quotes(file: InputFile) -> bool:
    return file.dialect.delimiter == "\t" and len(file.names) > 1


def _detect_dialect(
    file: InputFile, head: str, settings: Settings, wanted: Sequence[str]
) -> InputFile | None:
    """Return the file with its column names, layout and delimiter, or None if it has no record."""
    if settings.column_names:
        return apply_column_names(file, head, settings)
    if not (settings.delimiter or settings.header_line) and is_phylip(head):
        return _detect_header_in_layout(file, PHYLIP, settings, wanted)
    if not settings.delimiter and is_aligned(head, settings, wanted):
        return _detect_header_in_layout(file, ALIGNED, settings, wanted)
    return detect_header(file, head, settings, wanted)


def _detect_plain_text(file: InputFile, head: str) -> InputFile:
    """Return a file of one column, marked as plain text unless its name or quotes suggest CSV."""
    suffixes = PurePosixPath(file.dialect.zip_member or file.path.lower()).suffixes
    if ".csv" in suffixes:
        return file
    if quotes.is_quoted_column(head):
        return file.with_note(
            "has quotes around whole lines, which were read as in CSV: they are removed, and the "
            "lines between a pair of them are one row. If they belong to the text, use JSON Lines."
        )
    return replace(file, dialect=replace(file.dialect, is_plain_text=True))


def _detect_header_in_layout(
    file: InputFile, layout: str, settings: Settings, wanted: Sequence[str]
) -> InputFile | None:
    """Set the file's layout, and detect the header in the text as converted to tabs."""
    file = replace(file, dialect=replace(file.dialect, layout=layout, start=0))
    options = {**settings.options, "delimiter": "\t"}
    if layout == PHYLIP:  # the rewriting puts the header first, and its names may be numbers
        options["header_line"] = 1
    return detect_header(file, read_head(file), Settings(**options), wanted)


class WorkbookReader(DelimitedReader):
    """Chooses a sheet of an .xlsx file, which is from then on a file of delimited text."""

    kind = "xlsx"
    label = "a workbook"
    endings = (".xlsx", ".xlsm")

    def recognizes(self, probe: Probe) -> bool:
        return "xl/workbook.xml" in (probe.zip_members or ())

    def inspect(
        self, file: InputFile, settings: Settings, wanted: Sequence[str]
    ) -> InputFile | None:
        """Choose the sheet: that of --sheet, or else the visible one that best matches `wanted`."""
        names = _candidate_sheets(file, settings.sheet)
        sheets = _inspect_sheets(file, names, settings, wanted)
        hits = [_count_wanted(sheet, wanted) for sheet in sheets]
        best = [sheet for sheet, count in zip(sheets, hits, strict=True) if count == max(hits)]
        if len(best) > 1 or (not best and len(names) > 1):
            listed = quoted_list([str(sheet.dialect.sheet) for sheet in best] or names)
            raise InputError(
                f"{file.name} has several sheets that could be meant: {listed}. Give --sheet."
            )
        return best[0] if best else None


def _candidate_sheets(file: InputFile, given: str | None) -> list[str]:
    """Return the names of the sheets that match --sheet, or without it of all visible ones."""
    sheets = workbook.sheet_visibility(file.entry)
    if not given:
        return [name for name, is_visible in sheets.items() if is_visible]
    names = [name for name in sheets if fold_name(name) == fold_name(given)]
    if not names:
        raise InputError(f"{file.name} has no sheet {given!r}. {did_you_mean(given, sheets)}")
    return names


def _inspect_sheets(
    file: InputFile, names: list[str], settings: Settings, wanted: Sequence[str]
) -> list[InputFile]:
    """Return each of the named sheets that holds a table, as a file of delimited text."""
    csv_settings = Settings(**{**settings.options, "delimiter": ","})
    tables = []
    for name in names:
        sheet = replace(file, kind=DelimitedReader.kind, dialect=Dialect(sheet=name))
        try:
            table = _detect_dialect(sheet, read_head(sheet), csv_settings, wanted)
        except InputError:
            if len(names) == 1:
                raise
            continue  # this sheet holds no table, but another one may
        if table:
            tables.append(table)
    return tables


def _count_wanted(sheet: InputFile, wanted: Sequence[str]) -> int:
    """Return how many of the wanted names and patterns match a column of the sheet."""
    return sum(1 for name in wanted if ColumnNames(sheet.names, "").match_existing([name]))
