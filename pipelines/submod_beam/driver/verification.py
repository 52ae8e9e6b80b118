"""`submod verify`: reads a run's files again, in this process alone, and changes none of them."""

import math
import posixpath
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from submod_core.checker.arrays import Refuted
from submod_core.errors import VerificationError
from submod_core.inputs import pairs
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.tables import Table, read_reference
from submod_core.problem.stored import restored_options
from submod_core.request.request import Request
from submod_core.request.sizing import block_rows
from submod_core.results.dry_run import in_bytes
from submod_core.results.result import Result
from submod_core.rows.block import Block, blocks_of
from submod_core.verification.claims import (
    Verification,
    check_format,
    check_same_claims,
    refutations,
    verified,
)

from .. import progress
from ..checkpoints.folder import part_name
from ..errors import RunError
from ..output.certificate_files import TABLES, read_json, read_part, sha256_of, with_arrays
from ..reading.finding import is_content_hash
from ..reading.manifest import inspect
from ..storage import is_remote, located, storage_of
from .long_table import read_pairs
from .source import ROLES, Source

_MOST_BYTES_IN_MEMORY = 2**28


def verify_folder(folder: str, moved: dict[str, Sequence[str]]) -> Verification:
    """`moved` has the paths of tables that are no longer where the run found them, by role."""
    folder = located(folder)
    stored, document = read_json(folder, "result.json"), read_json(folder, "certificate.json")
    check_format(document)
    content = with_arrays(folder, document)
    try:
        result = Result.from_dict(stored)
    except (KeyError, TypeError) as error:
        raise VerificationError(f"Not verified: result.json is damaged ({error!r}).") from None
    with refutations():
        names = [name for name in TABLES if storage_of(folder).stat(f"{folder}/{name}")]
        if result.folders:
            names += _parts_in(folder, content)
        for name in names:
            if sha256_of(f"{folder}/{name}") != content["output"].get(name):
                raise Refuted(f"{name} has changed since the run wrote it")
        result = _with_rows(folder, result, content) if result.folders else result
        check_same_claims(result, content)
        source = _source(folder, content, moved)
        return (_of_pairs if source.request.pairs else _of_rows)(result, content, source)


def _parts_in(folder: str, content: dict[str, Any]) -> list[str]:
    """All that a reader of the tables' folders would take for a part."""
    below = (storage_of(folder).below(f"{folder}/{name}") for name in ("selection", "assignments"))
    names = sorted(each.path[len(folder) + 1 :] for each in chain(*below))
    names = [name for name in names if not posixpath.basename(name).startswith((".", "_"))]
    for name in sorted(content["output"].keys() - set(names)):
        raise Refuted(f"{name} is missing")
    return names


def _with_rows(folder: str, result: Result, content: dict[str, Any]) -> Result:
    """A sharded result with the numbers and ids that its parts hold."""
    name, rows, ids = content["id_column"], list[int](), list[Any]()
    for number in range(sum(each.startswith("selection/") for each in content["output"])):
        table = read_part(folder, part_name("selection", number))
        if not np.array_equal(table[0], len(rows) + np.arange(len(table))):
            raise Refuted("the selection's parts are not in the order of their ranks")
        rows += table[1].to_pylist()
        ids += table[name].to_pylist() if name else ()
    if len(rows) != result.selected_rows:
        raise Refuted(f"the selection has {len(rows):,} rows, and not {result.selected_rows!r}")
    return replace(result, ranking=rows, selected=ids if name else rows)


def _source(folder: str, content: dict[str, Any], moved: dict[str, Sequence[str]]) -> Source:
    origin = content["input"]
    paths = {
        role: moved.get(role)
        or [
            path if is_remote(path) else posixpath.join(folder, path)
            for path in origin[role]["paths"]
        ]
        for role in ROLES
        if role in origin
    }
    options = restored_options(content["options"]) | origin["reading"]
    options |= {role: paths[role][0] for role in ROLES[1:] if role in paths}
    source = Source.found(paths["table"], options.pop("objective"), folder, options)
    for role in paths.keys() - moved.keys():
        before, now = origin[role]["files"], source.origin[role]["files"]
        for path in sorted(before.keys() | now.keys()):
            if path not in before or path not in now:
                raise Refuted(
                    f"the input has changed: {path} is {'new' if path in now else 'gone'}"
                )
            # A copy has another time or generation. Its cells are compared as they are read.
            is_hashed = is_content_hash(before[path][1]) and is_content_hash(now[path][1])
            if before[path][: 1 + is_hashed] != now[path][: 1 + is_hashed]:
                raise Refuted(f"the input {posixpath.basename(path)} has changed")
    return source


def _of_rows(result: Result, content: dict[str, Any], source: Source) -> Verification:
    manifest = source.manifest()
    encoder = Encoder(manifest.request, manifest.head())

    def blocks() -> Iterator[Block]:
        progress.begin("Reading", result.rows)
        for block in manifest.blocks(
            block_rows(encoder.request, encoder.width), encoder.request.id
        ):
            yield block
            progress.advance(len(block))

    def reference(wanted: Request) -> Iterator[Block]:
        files = getattr(source, wanted.options.get("table", "reference"))
        return inspect(files, wanted, source.settings.for_other_tables()).blocks(8_192)

    return verified(result, content, encoder, blocks, reference, _empty)


def _empty(shape: tuple[int, ...], kind: Any) -> Any:
    """A large array lies in a temporary file, so that the table need not fit in memory."""
    if (size := math.prod(shape) * np.dtype(kind).itemsize) <= _MOST_BYTES_IN_MEMORY:
        return np.empty(shape, kind)
    if shutil.disk_usage(folder := tempfile.gettempdir()).free < size:
        raise RunError(
            f"Checking this result needs {in_bytes(size)} in {folder}. Make room, or set TMPDIR."
        )
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, kind, "w+", shape=shape))


def _of_pairs(result: Result, content: dict[str, Any], source: Source) -> Verification:
    pivot = read_pairs(source, source.manifest())[0]
    request = pairs.site_request(source.request, pivot.columns[0], pivot.clients)
    sites = Table(pivot.sites, "The table of sites").block_for(request)
    encoder = Encoder(request, sites)
    blocks = partial(blocks_of, sites, block_rows(request, encoder.width))
    return verified(result, content, encoder, blocks, partial(read_reference, request))
