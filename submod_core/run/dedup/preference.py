"""Reads the column of --prefer as one number for each row. The highest has priority.

The column holds numbers or ISO 8601 dates. A date counts as its microseconds since 1970, and a row
without a value goes last. "2021" can be either a number or a year, so the table's first rows decide
how all blocks are read.
"""

import re
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.kernels.arrays import Floats, Mask
from submod_core.base.rows.block import Block, Faults
from submod_core.data.inputs import cells
from submod_core.data.inputs.advice import HEAD_ROWS
from submod_core.data.inputs.readers import check_range, open_column, read_numbers
from submod_core.data.request.needs import MAX_MAGNITUDE, Column
from submod_core.data.request.options import required
from submod_core.data.request.table_request import AnyRequest, TableRequest

# The preference of a row without a value. It is below all others, and finite so that such rows tie.
_LAST = -2 * MAX_MAGNITUDE
# An empty cell, or what R, pandas, databases and spreadsheets write for one.
_MISSING = r"(?i)^\s*(|na|n/a|#n/a|<na>|nan|nat|none|null)\s*$"
# A year or a fuller date, which may start an interval. "2020/05" is a month, and must not match.
_DATE_OR_INTERVAL = re.compile(r"([0-9]{4}(?:-[^/]+)?)(?:/[0-9]{4}.*|(?<=-..)/[0-9-]+)?")


def _detect_dates(request: AnyRequest, head: Block) -> AnyRequest:
    """Return the request with the finding whether --prefer holds dates, if its first rows tell."""
    name = required(request.column_named_by("prefer"))
    with open_column(head, name) as column:
        column = column.slice(0, HEAD_ROWS)
        is_missing = _is_missing(column)
        values = column.filter(~is_missing)
        holds_dates = _holds_dates(values) if len(values) else None

    if is_missing.any():
        request = request.with_guess(f"The rows without a value of {name!r} are preferred least.")
    return request.with_findings(prefers_dates=holds_dates)


def _holds_dates(values: pa.Array) -> bool:
    """Return whether cells with values are mostly dates, and those are not all bare years."""
    if not cells.is_text(values.type):
        return _is_date_type(values.type)
    is_date = ~np.isnan(_to_microseconds(values))
    is_number = ~np.isnan(cells.to_numbers(values))
    return bool((is_date & ~is_number).any() and is_date.sum() > (is_number & ~is_date).sum())


def _read_preference(request: TableRequest, block: Block, faults: Faults) -> Floats:
    """Return each row's preference, and record a cell that is no number or date as bad."""
    name = required(request.column_named_by("prefer"))
    with open_column(block, name) as column:
        if cells.is_list(column.type):
            return read_numbers(block, name, faults, -MAX_MAGNITUDE)

        is_missing = _is_missing(column)
        holds_dates = request.found.prefers_dates
        if holds_dates is None:
            holds_dates = _holds_dates(column.filter(~is_missing))

        if holds_dates:
            values = _to_microseconds(column)
            fault = "is no date such as 2020-05-04, 2020-05 or 2020, as the other cells are"
        else:
            values = cells.to_numbers(column)
            fault = "is not a number. For dates, the first rows must have the form 2020-05-04"

    faults.add_in_column(np.isnan(values) & ~is_missing, name, fault)
    check_range(np.where(is_missing, 0.0, values)[:, None], name, faults, -MAX_MAGNITUDE)
    return np.where(is_missing, _LAST, values)


def _is_missing(column: pa.Array) -> Mask:
    if cells.is_text(column.type):
        return np.asarray(pc.match_substring_regex(column, _MISSING).fill_null(True))
    return np.asarray(column.is_null(nan_is_null=True))


def _is_date_type(data_type: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(data_type) or pa.types.is_date(data_type))


def _to_microseconds(column: pa.Array) -> Floats:
    """Return dates as microseconds since 1970, with NaN for each cell that is not a date."""
    if not _is_date_type(column.type):
        column = _parse_dates(cells.to_labels(column))
    zone = getattr(column.type, "tz", None)
    timestamps = column.cast(pa.timestamp("us", zone), safe=False)
    return cells.to_numbers(timestamps.cast(pa.int64()))


def _parse_dates(texts: pa.Array) -> pa.Array:
    """Return texts as timestamps, with null for each that is not a date."""
    texts = pc.if_else(_is_missing(texts), None, pc.utf8_trim_whitespace(texts))
    # Arrow is fast, but needs full dates, of which either all or none have a UTC offset.
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            return texts.cast(pa.timestamp("us", zone))
    return pa.array(map(_parse_start, texts.to_pylist()), pa.timestamp("us", "UTC"))


def _parse_start(text: str | None) -> datetime | None:
    """Return the start of an ISO 8601 year, month, date, time or interval, or else None."""
    match = _DATE_OR_INTERVAL.fullmatch(text or "")
    if not match:
        return None
    start = match[1]
    while len(start) < len("YYYY-MM-DD"):
        start += "-01"
    try:
        moment = datetime.fromisoformat(start)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC)


PREFER = Column("prefer", _read_preference, numbers=("prefer",), detect_format=_detect_dates)
