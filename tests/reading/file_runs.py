"""Helpers for tests that read files, with or without a whole run."""

import json
from pathlib import Path

import pyarrow.parquet as pq

from harness import submod
from submod_beam.reading.finding import find_files
from submod_beam.reading.inspection import inspect
from submod_beam.reading.summary import notes_on_text
from submod_beam.settings import Settings
from submod_core.data.request.needs import Needs
from submod_core.data.request.table_request import TableRequest


def inspected(path, id=None, **settings):
    """Return the manifest of a table, for a request that names at most an id."""
    files, _ = find_files([str(Path(path).absolute())])
    return inspect(files, TableRequest.to_read(Needs(), id=id), Settings(**settings))


def rows_of(path, **options):
    """Return the cells of each row as the readers give them, without starting Beam."""
    blocks = inspected(path, **options).blocks(1_000, whole=True)
    return [list(row.values()) for block in blocks for row in block.table.to_pylist()]


def notes_of(path, **options):
    return " ".join(notes_on_text(inspected(path, **options).files))


def kept(*words):
    """Run and verify `submod dedup`, and return the columns of the kept rows."""
    assert submod("dedup", *words, "--output", "out", "--restart") == 0
    assert submod("verify", "out") == 0
    return pq.read_table("out/kept").to_pydict()


def json_lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)
