"""`submod verify` for a deduplication: its input and its folders, as the checker takes them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from submod_core.checker.arrays import Means
from submod_core.duplicates.options import rows_request
from submod_core.duplicates.result import Deduplication
from submod_core.inputs.encoder import Encoder
from submod_core.inputs.tables import Table
from submod_core.request.sizing import block_rows
from submod_core.rows.block import blocks_of
from submod_core.verification.claims import Verification
from submod_core.verification.dedup_claims import Read, Tables, Written, verified_dedup

from .. import progress
from ..output.certificate_files import read_part
from ..reading.finding import find_files
from ..reading.manifest import Manifest, inspect
from ..settings import Settings
from .dedup_driver import against_of, pairs_of
from .source import Source


def _read(manifest: Manifest, encoder: Encoder | None = None) -> Read:
    encoder = encoder or Encoder(manifest.request, manifest.head())
    size = block_rows(encoder.request, encoder.width)
    return encoder, partial(manifest.blocks, size, encoder.request.id)


def verified_folder(
    folder: str, stored: dict[str, Any], content: dict[str, Any], source: Source, means: Means
) -> Verification:
    """Its parts are those that the certificate names."""
    result, asked, settings = Deduplication.from_dict(stored), source.request, source.settings
    progress.begin("Checking")
    pairs = pairs_of(source)[0] if asked.pairs else None
    if pairs is None:
        table = _read(inspect(source.files, asked, settings, source.beside))
    elif source.reference:
        table = _read(inspect(source.reference, rows_request(asked), settings.for_other_tables()))
    else:
        named = Table(pairs.named).block_for(request := rows_request(asked))
        table = Encoder(request, named), partial(blocks_of, named, 2**18)
    against = against_of(source, table[0])

    def parts(kind: str) -> list[str]:
        return sorted(
            (it for it in content["output"] if it.startswith(f"{kind}/")),
            key=lambda it: (len(it), it),
        )

    def duplicates() -> Iterator[pa.Table]:
        return (read_part(folder, name) for name in parts("duplicates"))

    kept = None
    if result.kept_rows or any(len(read_part(folder, name)) for name in parts("kept")):
        files = [find_files([f"{folder}/{name}"], lambda _: False)[0][0] for name in parts("kept")]
        kept = _read(inspect(files, table[0].request, Settings()))
    tables = Tables(asked, table, against and _read(against[1], against[0]), pairs)
    return verified_dedup(result, content, tables, Written(duplicates, kept), means)
