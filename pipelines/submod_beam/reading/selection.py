"""Reads the selection that `submod evaluate` is to score."""

import json
from typing import Any

from submod_core.errors import InputError
from submod_core.request.needs import Column, Needs
from submod_core.request.request import Request

from ..settings import Settings
from ..storage import located
from .finding import find_files
from .manifest import inspect
from .sniffing import sniff_bytes
from .streams import pieces, reading_errors


def read_selection(path: str, id_column: str | None) -> list[Any]:
    """Ids from a result.json, a JSON list, a table with the id column, .npy, or one per line."""
    files, _ = find_files([located(path)], lambda _: False)
    file, settings = sniff_bytes(files[0], Settings()), Settings()
    if not file.kind:
        with reading_errors(file):
            text = b"".join(pieces(file)).decode().removeprefix("\ufeff")
        if (listed := _from_json(text)) is not None:
            return listed
        lines = [line.strip() for line in text.splitlines() if line.strip()]
        if not lines or (id_column or "\n").casefold() not in lines[0].casefold():
            return _from_lines(lines, file.name, id_column)
    column = "features" if file.kind == "npy" else id_column
    if column is None:
        raise InputError(f"Give --id, to say which column of {file.name} names the rows.")
    as_typed = Column("ids", lambda _, block, __: block.table, labels=("ids",))
    manifest = inspect(files, Request.to_read(Needs(columns=(as_typed,)), ids=column), settings)
    ids = [cell for block in manifest.blocks(8_192) for cell in block.table.column(0).to_pylist()]
    if file.kind == "npy":
        return [each for line in ids for each in line]
    # selection.csv shields cells that look like formulas.
    return [
        c[1:]
        if isinstance(c, str) and c[:2] in ("'=", "'+", "'-", "'@") and file.kind == "csv"
        else c
        for c in ids
    ]


def _from_json(text: str) -> list[Any] | None:
    try:
        content = json.loads(text)
    except ValueError:
        return None
    listed = content.get("selected") if isinstance(content, dict) else content
    return listed if isinstance(listed, list) else None


def _from_lines(lines: list[str], name: str, id_column: str | None) -> list[Any]:
    if id_column is None and not all(line.isdigit() for line in lines):
        raise InputError(
            f"{name} must hold a row number on each line. For a table or other ids, give --id."
        )
    return lines
