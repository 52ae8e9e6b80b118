"""CSV that a spreadsheet shows as it is, without running any cell as a formula."""

import csv
import io
import json
import re
from typing import Any

import pyarrow as pa

from submod_core.inputs.cells import NUMBER

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")


def cell_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=str)
    return value.hex() if isinstance(value, bytes) else str(value)


def text_columns(table: pa.Table) -> list[list[str]]:
    columns = []
    for column in table.columns:
        if column.type == pa.float32() or pa.types.is_temporal(column.type):
            column = column.cast(pa.string())  # the shortest digits, and nanoseconds too
        columns.append([cell_text(value) for value in column.to_pylist()])
    return columns


def _inert(text: str) -> str:
    return (
        "'" + text if _FORMULA.match(text) and not re.fullmatch(NUMBER, text.strip(" ")) else text
    )


def spreadsheet_csv(table: pa.Table) -> bytes:
    sheet = io.StringIO()
    lines = [table.column_names, *zip(*text_columns(table), strict=True)]
    csv.writer(sheet).writerows([_inert(cell) for cell in line] for line in lines)
    text = sheet.getvalue()
    # Excel takes a file without a byte-order mark for a legacy code page.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")
