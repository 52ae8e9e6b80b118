"""Guards the folder of --graph, in which a neighbour graph is saved for later runs.

The driver calls these functions before it builds or reuses the graph. They decide which files in
the folder are the graph's, whether it is complete, and whether it suits the run. A graph's records
are, in the order of writing:

    identity    what the graph is built from. It shows that the folder's records are submod's own,
                and keeps a run on another table from using them.
    layout      the number of shards and the length of the neighbour lists
    index, and the vectors and neighbour lists of each shard
    summary     marks the graph as finished
"""

from glob import escape
from typing import Any

from submod_core.base.errors import InputError
from submod_core.data.graph.layout import Layout
from submod_core.data.inputs.corrections import READING_VERSION
from submod_core.data.request.options import declared_in, flag
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import VECTOR

from ..reading.plan import Plan
from ..settings import ReadingOptions, Settings
from ..storage import delete_all, display_path, storage_of
from . import codec, names
from .file_store import FileStore
from .identity import READING_VERSION_KEY
from .ownership import foreign_files_error


def graph_store_in(folder: str) -> FileStore:
    """Return the store of a saved graph.

    Other runs may share the graph, so a damaged record is reported to the user and not rebuilt.
    """
    return FileStore(f"{folder}/", error=InputError)


def check_graph_folder(folder: str) -> None:
    """Raise an `InputError` if files have the names of a graph's records, but are not submod's."""
    store = graph_store_in(folder)
    paths = _record_paths(store)
    if paths and not codec.is_checkpoint(store.path("identity")):
        raise foreign_files_error(paths, "--graph")


def is_complete(store: FileStore) -> bool:
    """Return whether a graph is built, and none of its records has been deleted since."""
    if not all(store.has_all(["layout", "index", "summary"])):
        return False
    layout: Layout = store.get("layout", "layout")
    # A graph without a degree lists all neighbours within a radius.
    kinds = ("vectors", "nearest", "listed-by") if layout.degree else ("vectors", "within")
    records = [f"{kind}-{shard}" for kind in kinds for shard in range(layout.shards)]
    return all(store.has_all(records))


def claim_graph(store: FileStore, request: Request, settings: Settings, plan: Plan) -> None:
    """Record what a new graph is built from, or check that the existing graph suits this run.

    Raises:
        InputError: If the folder has a graph of another input, or one built with other options.
    """
    identity = _graph_identity(request, settings, plan)
    if not store.has("layout"):  # without it, no record can be reused
        _discard_graph(store)
        store.delete("identity")
        store.put("identity", {"identity": identity, READING_VERSION_KEY: READING_VERSION})
        return

    mismatches = _identity_mismatches(store.get("identity", "identity"), identity)
    mismatches += _layout_mismatches(store.get("layout", "layout"), request)
    if mismatches:
        raise InputError(
            f"The graph in {display_path(store.prefix)} was built with {' and '.join(mismatches)}. "
            "Give another --graph, or delete that graph's .ckpt files."
        )


def is_of_earlier_release(store: FileStore) -> bool:
    """Return whether a graph was begun by a release that may have read its features differently."""
    return bool(store.get("identity", READING_VERSION_KEY) != READING_VERSION)


def discard_unfinished_format_1(store: FileStore) -> None:
    """Delete an incomplete graph of format 1, which this release cannot finish building."""
    if store.has("layout") and store.get("layout", "format") is None and not is_complete(store):
        _discard_graph(store)


def _graph_identity(request: Request, settings: Settings, plan: Plan) -> dict[str, Any]:
    """Return the files and options that determine a graph. Each key but "input" is an option."""
    uses_text_vectors = request.features == (VECTOR,)
    columns = request.text_sources if uses_text_vectors else request.features
    # --with counts only if it supplies vectors, so the same graph can be used with other labels.
    files = plan.files if set(columns) <= set(plan.needed) else plan.all_files
    identity: dict[str, Any] = {
        "input": [[file.size, file.version] for file in files],
        "features": list(request.features),
    }
    if uses_text_vectors:
        embed = request.found.embed
        identity["text"] = request.text
        identity["model"] = embed.model.key if embed else None

    graph_need = request.needs.graph[0]
    identity["metric"] = graph_need.metric.removeprefix("sq")  # squaring preserves the order
    identity["standardize"] = request.standardize
    # A radius is in the units of the metric, so here squaring does matter.
    radius = graph_need.radius
    identity["radius"] = (radius, request.metric) if radius else radius
    for name in declared_in(ReadingOptions):
        identity[name] = settings.options[name]
    return identity


def _identity_mismatches(stored: dict[str, Any], identity: dict[str, Any]) -> list[str]:
    """Return a phrase for each entry of `identity` that the stored one does not share."""
    mismatches = []
    for name, value in identity.items():
        as_stored = list(value) if isinstance(value, tuple) else value  # JSON has no tuples
        if stored.get(name) != as_stored:
            mismatches.append("another input" if name == "input" else f"another {flag(name)}")
    return mismatches


def _layout_mismatches(layout: Layout, request: Request) -> list[str]:
    """Return the graph's --nearest and --search, where the request asks for other values."""
    mismatches = []
    if request.nearest not in (None, layout.degree) and layout.degree < layout.rows:
        mismatches.append(f"--nearest {layout.degree}")
    search = "exact" if layout.is_exact else "approximate"
    if request.search not in (None, search):
        mismatches.append(f"--search {search}")
    return mismatches


def _record_paths(store: FileStore) -> list[str]:
    """Return the files of a store that have the names of a graph's records."""
    entries = storage_of(store.prefix).list_matching(f"{escape(store.prefix)}*.ckpt")
    start = len(store.prefix)
    return [entry.path for entry in entries if names.GRAPH_RECORD.fullmatch(entry.path[start:])]


def _discard_graph(store: FileStore) -> None:
    """Delete a graph's records, except its identity.

    The summary is deleted first and the layout last, so that an interruption leaves a graph that
    counts as unfinished.
    """
    paths = [path for path in _record_paths(store) if path != store.path("identity")]
    foreign = [path for path in paths if not codec.is_checkpoint(path)]
    if foreign:
        raise foreign_files_error(foreign, "--graph")
    store.delete("summary")
    delete_all([path for path in paths if path != store.path("layout")])
    store.delete("layout")
