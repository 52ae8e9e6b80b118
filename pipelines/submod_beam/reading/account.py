"""The files' part of the account of how the table is read."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from .code_pages import notes_on_encodings
from .plan import InputFile, Part

_FORMATS = {
    "parquet": "Parquet",
    "npy": ".npy",
    "npy-item": ".npy of one row",
    "npz": ".npz",
    "arrow": "Arrow",
    "csv": "delimited text",
    "jsonl": "JSON Lines",
}


def notes_on_text(files: Sequence[InputFile]) -> list[str]:
    units = [
        f"The first row of {file.name} has no number where the others do, and was read as data. If "
        "it holds units or labels for the columns, delete it."
        for file in files
        if file.dialect.has_units
    ]
    return notes_on_encodings(files) + units[:1]


def files_account(files: Sequence[InputFile], parts: Sequence[Part]) -> list[dict[str, Any]]:
    """The rows of a file are None until they have been counted."""
    counts: Counter[int] = Counter()
    for part in parts:
        counts[part.file] += part.rows
    accounts = []
    for number, file in enumerate(files):
        rows = 1 if file.kind == "npy-item" else counts[number] if counts[number] >= 0 else None
        account = {"name": file.name, "format": _FORMATS[file.kind], "rows": rows}
        dialect = file.dialect
        if dialect.sheet is not None:
            account |= {"format": "a workbook", "sheet": dialect.sheet}
        elif file.is_text:
            account["encoding"] = dialect.encoding
            if file.kind == "csv":
                account |= {"delimiter": dialect.delimiter, "decimal": dialect.decimal}
        accounts.append(account)
    return accounts
