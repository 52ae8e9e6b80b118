"""--pairs on files: the driver turns the long table into a work file of sites, the run's input."""

from dataclasses import replace
from typing import Any

import pyarrow.parquet as pq

from submod_core.inputs import pairs

from .. import progress
from ..checkpoints.folder import Folder
from ..reading.account import files_account
from ..reading.finding import check_unchanged, find_files
from ..reading.manifest import Manifest, inspect
from ..settings import Settings
from ..storage import storage_of
from .source import Source

_LINES_AT_ONCE = 2**18
_GROUP_PAIRS = 2**19  # in a row group


def read_pairs(source: Source, manifest: Manifest) -> tuple[pairs.Pivot, dict[str, Any]]:
    """Also what a result says of the long table."""
    manifest.head()  # fails if there are no rows
    reference: Any = []
    if source.reference:
        wanted = pairs.reference_request(source.request)
        other = inspect(source.reference, wanted, source.settings.for_other_tables())
        reference = other.blocks(_LINES_AT_ONCE)
    pivot = pairs.pivot(source.request, manifest.blocks(_LINES_AT_ONCE), reference)
    check_unchanged(source.files + source.reference + source.beside)
    return pivot, {
        "columns": pivot.columns,
        "lines": pivot.lines,
        "weight": source.request.reference_weight,
        "files": files_account(manifest.files, manifest.parts),
        "notes": pivot.notes,
    }


def pivoted(source: Source, manifest: Manifest, folder: Folder) -> tuple[Source, Manifest]:
    """The source and manifest of the sites, which an earlier call may have left."""
    store = folder.work_store("pairs")
    paths = [f"{folder.work}/{name}.parquet" for name in ("sites", "clients")]
    if not (store.has("summary") and all(storage_of(path).stat(path) for path in paths)):
        progress.begin("Reading the pairs")
        pivot, summary = read_pairs(source, manifest)
        routes = len(pivot.sites[pairs.ROUTES].chunk(0).values) // len(pivot.sites)
        for path, table in zip(paths, (pivot.sites, pivot.clients), strict=True):
            with storage_of(path).create(path) as file:
                pq.write_table(table, file, row_group_size=_GROUP_PAIRS // (routes + 1) + 1)
        store.put("summary", {"summary": summary})
    summary = store.get("summary", "summary")
    sites, clients = (find_files([path], lambda _: False)[0] for path in paths)
    request = pairs.site_request(source.request, summary["columns"][0], paths[1])
    source = replace(
        source,
        files=sites,
        reference=clients,
        beside=[],
        notes=source.notes + summary["notes"],
        long_table=summary,
    )
    return source, inspect(sites, request, Settings())
