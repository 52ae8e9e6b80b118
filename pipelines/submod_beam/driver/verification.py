"""`submod verify`: reads a run's files again, in this process alone, and changes none of them."""

import posixpath
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from submod_core.checker.arrays import Means, Refuted
from submod_core.errors import VerificationError
from submod_core.inputs import pairs
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.tables import Table, read_reference
from submod_core.problem.stored import restored_options
from submod_core.request.request import Request
from submod_core.request.sizing import block_rows
from submod_core.results.result import Result
from submod_core.rows.block import Block, blocks_of
from submod_core.survey.reference import ReadReference
from submod_core.verification.claims import (
    Verification,
    check_format,
    check_same_claims,
    refutations,
    selection_of,
    verified,
)
from submod_core.verification.reading import ReadInput

from .. import progress
from ..checkpoints.folder import part_name
from ..output.certificate_files import TABLES, read_json, read_part, sha256_of, with_arrays
from ..reading.finding import is_content_hash
from ..reading.manifest import inspect
from ..storage import is_remote, located, storage_of
from .dedup_driver import dedup_source
from .dedup_verification import verified_folder
from .long_table import read_pairs
from .source import ROLES, Source
from .spilling import Spill

_Tables = tuple[Encoder, ReadInput, ReadReference]


def verify_folder(folder: str, moved: dict[str, Sequence[str]]) -> Verification:
    """`moved` has the paths of tables that are no longer where the run found them, by role."""
    folder = located(folder)
    stored, document = read_json(folder, "result.json"), read_json(folder, "certificate.json")
    means = Means(zeros=(spill := Spill()).zeros, release=spill.release)
    if stored.get("command") == "dedup" and document.get("format") == stored.get("format"):
        with refutations():
            _check_hashes(folder, _parts_in(folder, document, ("kept", "duplicates")), document)
            return verified_folder(
                folder, stored, document, _source(folder, document, moved), means
            )
    check_format(document)
    content = with_arrays(folder, document, means)
    try:
        result = Result.from_dict(stored)
    except (KeyError, TypeError) as error:
        raise VerificationError(f"Not verified: result.json is damaged ({error!r}).") from None
    with refutations():
        names = [name for name in TABLES if storage_of(folder).stat(f"{folder}/{name}")]
        if result.folders:
            names += _parts_in(folder, content, ("selection", "assignments"))
        _check_hashes(folder, names, content)
        in_parts = partial(_selection_in, folder, result, content)
        selection = in_parts if result.folders else selection_of(result)
        check_same_claims(result, selection, content)
        source = _source(folder, content, moved)
        tables = _of_pairs(source) if source.request.pairs else _of_rows(source, result.rows)
        return verified(result, selection, content, *tables, means)


def _check_hashes(folder: str, names: list[str], content: dict[str, Any]) -> None:
    for name in names:
        if sha256_of(f"{folder}/{name}") != content["output"].get(name):
            raise Refuted(f"{name} has changed since the run wrote it")


def _parts_in(folder: str, content: dict[str, Any], tables: Sequence[str]) -> list[str]:
    """All that a reader of the tables' folders would take for a part."""
    below = (storage_of(folder).below(f"{folder}/{name}") for name in tables)
    names = sorted(each.path[len(folder) + 1 :] for each in chain(*below))
    names = [name for name in names if not posixpath.basename(name).startswith((".", "_"))]
    for name in sorted(content["output"].keys() - set(names)):
        raise Refuted(f"{name} is missing")
    return names


def _selection_in(folder: str, result: Result, content: dict[str, Any]) -> Iterator[Any]:
    """The numbers and ids that the parts of a sharded result hold."""
    name, done = content["id_column"], 0
    for number in range(sum(each.startswith("selection/") for each in content["output"])):
        table = read_part(folder, part_name("selection", number))
        if not np.array_equal(table[0], np.arange(done, done := done + len(table))):
            raise Refuted("the selection's parts are not in the order of their ranks")
        yield table[1].to_numpy(), table[name or 1].to_pylist()
    if done != result.selected_rows:
        raise Refuted(f"the selection has {done:,} rows, and not {result.selected_rows!r}")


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
    is_dedup = "objective" not in content["options"]
    options = (dict if is_dedup else restored_options)(content["options"]) | origin["reading"]
    options |= {role: paths[role][0] for role in ROLES[1:] if role in paths}
    if is_dedup:
        source = dedup_source(paths["table"], folder, options)
    else:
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


def _of_rows(source: Source, rows: int) -> _Tables:
    manifest = source.manifest()
    encoder = Encoder(manifest.request, manifest.head())

    def blocks() -> Iterator[Block]:
        progress.begin("Reading", rows)
        for block in manifest.blocks(
            block_rows(encoder.request, encoder.width), encoder.request.id
        ):
            yield block
            progress.advance(len(block))

    def reference(wanted: Request) -> Iterator[Block]:
        files = getattr(source, wanted.options.get("table", "reference"))
        return inspect(files, wanted, source.settings.for_other_tables()).blocks(8_192)

    return encoder, blocks, reference


def _of_pairs(source: Source) -> _Tables:
    pivot = read_pairs(source, source.manifest())[0]
    request = pairs.site_request(source.request, pivot.columns[0], pivot.clients)
    sites = Table(pivot.sites, "The table of sites").block_for(request)
    encoder = Encoder(request, sites)
    blocks = partial(blocks_of, sites, block_rows(request, encoder.width))
    return encoder, blocks, partial(read_reference, request)
