"""What a graph in a folder of its own was built from, so that no other table can take it up."""

from submod_core.errors import InputError
from submod_core.graph.layout import Layout
from submod_core.request.options import declared_in, flag
from submod_core.request.request import Request
from submod_core.request.text import VECTOR

from ..reading.plan import Plan
from ..settings import ReadingOptions, Settings
from ..storage import shown
from .file_store import FileStore


def claim_graph(store: FileStore, request: Request, settings: Settings, plan: Plan) -> None:
    """Note this run's input in a new folder. Refuse a folder whose graph is of another."""
    # Other labels may come beside the same vectors.
    columns = [request.text] if request.features == (VECTOR,) else request.features
    files = plan.files if set(columns) <= set(plan.needed) else plan.all_files
    has_text, embed = request.features == (VECTOR,), request.options.get("embed")
    identity = {
        "input": [[file.size, file.version] for file in files],
        "features": list(request.features),
        **({"text": request.text, "model": embed and embed.model.key} if has_text else {}),
        "metric": request.needs.graph[0].metric.removeprefix("sq"),  # both have the same lists
        "standardize": request.standardize,
        "radius": request.needs.graph[0].radius and (request.needs.graph[0].radius, request.metric),
        **{name: settings.options[name] for name in declared_in(ReadingOptions)},
    }
    # Until it has a layout, the folder holds nothing that came from the input.
    if not store.has("layout"):
        store.delete("identity")
        store.put("identity", {"identity": identity})
        return
    stored = store.get("identity", "identity")
    layout: Layout = store.get("layout", "layout")
    others = [
        "another input" if name == "input" else f"another {flag(name)}"
        for name, value in identity.items()
        if stored.get(name) != (list(value) if isinstance(value, tuple) else value)
    ]
    if request.nearest not in (None, layout.degree) and layout.degree < layout.rows:
        others.append(f"--nearest {layout.degree}")
    if request.search not in (None, search := "exact" if layout.is_exact else "approximate"):
        others.append(f"--search {search}")
    if others:
        raise InputError(
            f"The graph in {shown(store.prefix)} was built with {' and '.join(others)}. "
            "Give another --graph, or delete that folder."
        )


def discard_unfinished_format_1(store: FileStore) -> None:
    """Its stages cannot go on, as its cells were of another kind. Its layout goes last."""
    if store.has("layout") and not store.has("summary") and store.get("layout", "format") is None:
        for name in ("rout", "vectors-", "index", "within-", "across-", "nearest-", "pairs-"):
            store.clear(name)
        store.clear("listed-by-")
        store.delete("layout")
