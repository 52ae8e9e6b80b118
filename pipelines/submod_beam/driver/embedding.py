"""Runs a text model over the column of --text in each table, before the survey.

The model computes each text's vector, or only counts its tokens. The results are saved in the
folder vectors/ of the output (see `checkpoints/saved_vectors.py`), from which every later scan
reads them. Texts that an earlier run has embedded with the same model are looked up, and not
embedded again.

A request's `found.embed` is the function that gives a block of rows its vectors. `pin_model` sets
it to one that runs the model, and `embed_texts` replaces that by the saved vectors.
"""

from dataclasses import replace

from submod_core.base.errors import InputError
from submod_core.data.inputs.text import TEXT, BlockEmbedder, needs_model, with_model
from submod_core.data.request.needs import Needs
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.data.text.model import EmbeddingModel
from submod_core.data.text.repository import HUB_NAME, split_revision

from ..checkpoints.folder import Folder
from ..checkpoints.saved_vectors import SavedVectors
from ..reading.inspection import inspect
from ..reading.manifest import Manifest, no_rows_error
from ..reading.plan import Plan
from ..storage import display_path, normalize_path
from .embedding_job import EmbeddingJob
from .parsing import parse_table
from .source import Source


def pin_model(
    source: Source[AnyRequest], manifest: Manifest, output: str | None
) -> tuple[Source[AnyRequest], Manifest]:
    """Return the source and the manifest with an exact revision of the model, if one is needed.

    If `output` already has saved vectors of that model, their revision is used, so that a resumed
    run does not mix two revisions. `output` is None for a dry run.
    """
    if not (manifest.request.text and needs_model(manifest.request, ())):
        return _set_model(source, manifest, None, None)
    saved_model = _saved_model(source.request.model, output)
    request = with_model(manifest.request, (), saved_model)
    return _set_model(source, manifest, request.model, request.found.embed)


def _saved_model(requested: str | None, output: str | None) -> EmbeddingModel | None:
    """Return the model of the vectors in `output` if it is the requested hub model, or None."""
    name, revision = split_revision(requested or "")
    if not (output and HUB_NAME.fullmatch(name)):
        return None
    saved = SavedVectors.load(output)
    if saved and name == saved.model.name and revision in (None, saved.model.revision):
        return saved.model
    return None


def _set_model(
    source: Source[AnyRequest], manifest: Manifest, model: str | None, embed: BlockEmbedder | None
) -> tuple[Source[AnyRequest], Manifest]:
    """Return copies whose requests have this model name and this embedding function."""
    user_request = source.request.with_options(model=model).with_findings(embed=embed)
    table_request = manifest.request.with_options(model=model).with_findings(embed=embed)
    return replace(source, request=user_request), replace(manifest, request=table_request)


def use_saved_vectors(source: Source[AnyRequest], output: str) -> Source[AnyRequest]:
    """Return a source that reads the vectors saved in `output`, so that `verify` needs no model.

    Raises:
        InputError: If the request names a model whose vectors are not there.
    """
    if not source.request.model:
        return source
    saved = SavedVectors.load(output)
    if not saved or saved.model.pinned != source.request.model:
        raise InputError(f"{display_path(output)}/vectors lacks those of {source.request.model}.")
    return replace(source, request=source.request.with_findings(embed=saved))


def embed_texts(
    source: Source[AnyRequest], manifest: Manifest, folder: Folder
) -> tuple[Source[AnyRequest], Manifest]:
    """Embed the texts of all tables, and return a source and a manifest that read the vectors."""
    request = manifest.request
    embed = request.found.embed
    if not embed:
        return source, manifest

    input_plan = parse_table(folder, source.plan(manifest, folder.work), "", source.runner)
    if not input_plan.rows:
        raise no_rows_error(source.files)
    tables = {"table": (request, input_plan)}
    if embed.with_vectors:  # a side table needs no token counts
        for role in ("reference", "against"):
            if source.side_tables.get(role):
                tables[role] = _parse_side_table(source, request, role, folder)

    reusable = _find_reusable_vectors(source, folder.path, embed)
    summaries = {}
    for role, (table_request, plan) in tables.items():
        prefix = "" if role == "table" else _side_table_prefix(role)
        plan_name = prefix + _name_of_text_plan(table_request, plan)
        job = EmbeddingJob(
            folder,
            plan_name,
            table_request,
            embed,
            reusable,
            source.runner.threads,
            divides_splits=not source.runner.is_local,
        )
        summaries[role] = job.run(source.runner)

    saved = SavedVectors(embed.model, embed.with_vectors, folder.path, summaries)
    saved.commit()
    return _set_model(source, manifest, request.model, saved)


def _name_of_text_plan(request: TableRequest, plan: Plan) -> str:
    """Return the name of the plan with the texts: the table's own, or that of --with.

    Raises:
        InputError: If both tables have some of the columns of --text.
    """
    in_own_table = [name in plan.needed for name in request.text_sources]
    if all(in_own_table):
        return "plan"
    if any(in_own_table):
        raise InputError("The columns of --text must be all in the input, or all in --with.")
    return "with/plan"


def _side_table_prefix(role: str) -> str:
    """Return the name prefix of the work files that hold a side table's parsed texts."""
    return f"{role}-text/"


def _parse_side_table(
    source: Source[TableRequest], input_request: TableRequest, role: str, folder: Folder
) -> tuple[TableRequest, Plan]:
    """Parse only the text columns of a side table, and return the request and plan to read it."""
    request = TableRequest.to_read(Needs(columns=(TEXT,)), features=(), items=None)
    text = input_request.options.get("against_text") or input_request.text
    request = request.with_options(text=text)
    manifest = inspect(source.side_tables[role], request, source.settings.for_other_tables())

    plan = source.plan(manifest, f"{folder.work}/{role}-text")
    request = manifest.request.with_options(on_bad_row=input_request.on_bad_row)
    return request, parse_table(folder, plan, _side_table_prefix(role), source.runner)


def _find_reusable_vectors(
    source: Source[TableRequest], output: str, embed: BlockEmbedder
) -> list[SavedVectors]:
    """Return this model's saved vectors in the output, in --vectors-from and in input folders.

    Raises:
        InputError: If --vectors-from has none.
    """

    def is_compatible(saved: SavedVectors | None) -> bool:
        return (
            saved is not None
            and saved.model.key == embed.model.key
            and bool(saved.with_vectors) == embed.with_vectors
        )

    vectors_from = source.settings.vectors_from
    required_folders = [normalize_path(vectors_from)] if vectors_from else []
    folders = (output, *required_folders, *source.earlier_runs)
    by_folder = {folder: SavedVectors.load(folder) for folder in folders}
    for folder in required_folders:
        if not is_compatible(by_folder[folder]):
            raise InputError(f"{display_path(folder)} keeps no vectors of {embed.model.pinned}.")
    return [saved for saved in by_folder.values() if saved and is_compatible(saved)]
