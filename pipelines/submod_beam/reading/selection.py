"""Reads a selection that the user supplies: for `submod evaluate` to score, or for --start-from."""

import json
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.data.inputs.cells import is_text, to_labels
from submod_core.data.inputs.columns import SOLE_COLUMN
from submod_core.data.inputs.previous_selection import PreviousSelection
from submod_core.data.request.needs import Column, Needs
from submod_core.data.request.table_request import TableRequest

from ..settings import Settings
from ..storage import Entry, normalize_path
from .encoding import retry_with_code_page
from .finding import find_files
from .formats import binary_reader, reader_of, text_reader
from .formats.base import Probe
from .formats.json_documents import JsonArrayReader
from .formula_escapes import unescape_formula
from .inspection import inspect
from .plan import InputFile
from .sniffing import sniff_text_storage
from .streams import read_utf8, reporting_decode_errors

_ID_BLOCK_ROWS = 2**16  # large, as the blocks have only one column


def read_selection(path: str, id_column: str | None, is_output: Callable[[str], bool]) -> list[Any]:
    """Return the ids in a result.json, a JSON list, a table, a .npy file or a list of lines.

    Args:
        path: The file.
        id_column: The column that holds the ids, if the file is a table. Without it, they are row
            numbers.
        is_output: Returns whether the run may write a file at a path, as for `find_files`.
    """
    files, _ = find_files([normalize_path(path)], is_output)
    probe = Probe(files[0])
    reader = binary_reader(probe)
    if reader is None:
        ids = _ids_in_plain_text(sniff_text_storage(probe, Settings()), id_column)
        if ids is not None:
            return ids
    elif reader.is_bare_array:
        vectors = _read_cells(files, SOLE_COLUMN)
        return [number for vector in vectors for number in vector]

    if id_column is None:
        raise InputError(f"Give --id, to say which column of {files[0].name} names the rows.")
    return _read_cells(files, id_column)


def read_previous_selection(files: Sequence[InputFile], id_column: str) -> PreviousSelection:
    """Return the ids in the files of --start-from.

    Unpickling the result reads the files again, so that a Beam pipeline graph contains only their
    paths and not the ids. Each process reads them once.
    """
    return _load_previous_selection(tuple(file.entry for file in files), id_column)


@lru_cache(maxsize=1)
def _load_previous_selection(entries: tuple[Entry, ...], id_column: str) -> PreviousSelection:
    files = [InputFile(entry.path, entry.size, entry.version) for entry in entries]
    ids = [to_labels(cells) for cells in _read_column(files, id_column)]
    selection = PreviousSelection(pa.concat_arrays([pa.array([], pa.large_string()), *ids]))
    return selection.with_loader(partial(_load_previous_selection, entries, id_column))


def _read_column(files: Sequence[InputFile], column: str) -> Iterator[pa.ChunkedArray]:
    """Yield a column's cells in blocks, unparsed, and without the escapes of a selection.csv."""
    unparsed = Column("ids", lambda _, block, __: block.table, labels=("id",))
    request = TableRequest.to_read(Needs(columns=(unparsed,)), id=column)
    manifest = inspect(files, request, Settings())
    is_delimited = all(reader_of(file).has_untyped_cells for file in manifest.files)

    for block in manifest.blocks(_ID_BLOCK_ROWS):
        cells = block.table.column(0)
        if is_delimited and is_text(cells.type) and pc.any(pc.starts_with(cells, "'")).as_py():
            cells = pa.chunked_array([[unescape_formula(text) for text in cells.to_pylist()]])
        yield cells


def _read_cells(files: Sequence[InputFile], column: str) -> list[Any]:
    return [cell for cells in _read_column(files, column) for cell in cells.to_pylist()]


def _read_text(file: InputFile) -> str:
    with reporting_decode_errors(file):
        return b"".join(read_utf8(file)).decode("utf-8-sig")


def _ids_in_plain_text(file: InputFile, id_column: str | None) -> list[Any] | None:
    """Return the ids in JSON or on separate lines, or None if the text is a table."""
    _, text = retry_with_code_page(file, _read_text)
    ids = _ids_in_json(text)
    if ids is not None:
        return ids

    if id_column and isinstance(text_reader(file, text), JsonArrayReader):
        return None

    lines = [line.strip() for line in text.splitlines() if line.strip()]
    if lines and id_column and id_column.casefold() in lines[0].casefold():
        return None
    if id_column is None and not all(line.isdigit() for line in lines):
        raise InputError(
            f"{file.name} must hold a row number on each line. For a table or other ids, give --id."
        )
    return lines


def _ids_in_json(text: str) -> list[Any] | None:
    """Return a JSON list, or the `selected` of a result.json, or None if the text is neither."""
    try:
        content = json.loads(text)
    except (ValueError, RecursionError):
        return None
    ids = content.get("selected") if isinstance(content, dict) else content
    if not isinstance(ids, list) or any(isinstance(entry, dict) for entry in ids):
        return None  # an array of objects is a table
    return ids
