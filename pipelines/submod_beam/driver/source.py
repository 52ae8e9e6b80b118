"""Turns the arguments of a run into a `Source`: validated options, and the files that they name.

This is the first step of every run on files, and of `submod verify`. Building a `Source` writes
nothing. The drivers then use it to inspect the input, to compute the run's identity and to open
the output folder.

A table's *role* is "table" for the main input, and the name of its option for a side table.
"""

from __future__ import annotations

import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from itertools import chain
from typing import Any, Generic, Self

from submod_core.base.errors import InputError
from submod_core.base.kernels.threads import single_threaded_blas
from submod_core.data.inputs.account import account_before_pivot, account_of
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.matrices import needs_pivot
from submod_core.data.inputs.previous_selection import id_column, with_previous_selection
from submod_core.data.inputs.sites import pre_pivot_request
from submod_core.data.request.options import Option, declared_in, flag
from submod_core.data.request.request import Request, RequestT
from submod_core.data.request.side_tables import side_tables
from submod_core.data.request.table_request import AnyRequest, TableRequest
from submod_core.model.parsing import make_request, request_options
from submod_core.solvers.choice import check_solvable, require_graph

from ..checkpoints.folder import Folder
from ..checkpoints.identity import (
    Identity,
    file_versions,
    identity_of,
    relative_to_output,
    token_of,
)
from ..checkpoints.names import VECTORS_FOLDER, ReservedPaths
from ..checkpoints.ownership import check_output
from ..checkpoints.receipts import Receipts
from ..checkpoints.saved_graph import check_graph_folder
from ..checkpoints.saved_vectors import SavedVectors
from ..reading import staging
from ..reading.finding import find_files, has_data_ending
from ..reading.inspection import inspect
from ..reading.manifest import Manifest
from ..reading.plan import InputFile, Plan
from ..reading.selection import read_previous_selection
from ..reading.summary import notes_on_text, summarize_files
from ..runners.runner import Runner
from ..settings import SETTINGS, ReadingOptions, Settings
from ..storage import (
    claim_folder,
    display_path,
    normalize_path,
    pin_revision,
    real_path,
    require_writable,
)
from .earlier_runs import (
    OPTIONS_NAMING_EARLIER_RUNS,
    expand_to_earlier_runs,
    holds_its_own_input,
    resolve_dedup_output,
    resolve_run_output,
)

StrPath = str | os.PathLike[str]


@dataclass(frozen=True)
class Source(Generic[RequestT]):
    """The validated options of a run, and the files that they name.

    Attributes:
        request: The options that define the problem.
        declared: The declaration of each option that the request can have, by keyword.
        settings: The options for reading and executing.
        runner: Submits the run's jobs.
        graph_folder: The folder of --graph, if that option is given.
        files: The files of the input.
        side_tables: The files of each side table of the command, by option. The list is empty for
            a table that was not given.
        notes: What the user should know about how the files were found.
        origin: Where the tables are and how they are read, as a certificate states it.
        earlier_runs: The output folders that the run reads from.
        skipped_outputs: The tables that a folder or pattern also matched, and that were left out
            because they have the names of output files.
        pivot_summary: The summary of the pairs or the matrix that the input was derived from.
    """

    request: RequestT
    declared: Mapping[str, Option]
    settings: Settings
    runner: Runner
    graph_folder: str | None
    files: list[InputFile]
    side_tables: dict[str, list[InputFile]]
    notes: list[str]
    origin: dict[str, Any]
    earlier_runs: list[str]
    skipped_outputs: list[str]
    pivot_summary: dict[str, Any] | None = None

    @staticmethod
    def for_selection(
        inputs: StrPath | Sequence[StrPath],
        objective: Any,
        output: StrPath | None,
        options: Mapping[str, Any],
        given: Any = None,
    ) -> Source:
        """Validate the options of a selection, and find its files.

        Args:
            inputs: The files, folders or patterns of the input.
            objective: The objective, as the user gave it.
            output: The output folder, or None if nothing will be written.
            options: The keyword arguments of `select_files`.
            given: The selection to score, for `submod evaluate`. None means to search for one.
        """
        settings, problem_options = split_options(options)
        request = make_request(objective, problem_options, given)
        check_solvable(request)
        return Source.from_request(inputs, request, request_options(), settings, output)

    @staticmethod
    def from_request(
        inputs: StrPath | Sequence[StrPath],
        request: AnyRequest,
        declared: Mapping[str, Option],
        settings: Settings,
        output: StrPath | None,
    ) -> Source[AnyRequest]:
        """Find the files of the input and of all side tables among the `declared` options."""
        input_paths = _input_paths(inputs)
        output_folder = None if output is None else require_writable(normalize_path(output))
        graph_folder = require_writable(normalize_path(settings.graph)) if settings.graph else None
        if graph_folder and isinstance(request, Request):
            require_graph(request)
        finder = _FileFinder(ReservedPaths(output_folder, graph_folder))

        side_paths = {
            role: _side_table_paths(request, role, output_folder) for role in side_tables(declared)
        }
        if "against" in side_paths:  # a pattern of earlier runs may not match anything yet
            request = request.with_options(against=side_paths["against"] or None)

        # Of several earlier runs, a warm start uses the latest.
        start_paths = side_paths.pop("start_from")[-1:]
        start_files, start_notes = finder.find([resolve_run_output(path) for path in start_paths])
        request = _with_previous_selection(request, start_files)

        runner = Runner(settings, request)
        if runner.is_dataflow:  # there, --workers counts machines and not threads
            request = request.with_options(workers=None)
        folders = [folder for folder in (graph_folder, output_folder) if folder]
        runner.check_workers([*input_paths, *start_paths, *chain(*side_paths.values()), *folders])

        paths_by_role = {"table": [_resolve_input(path, output_folder) for path in input_paths]}
        for role, paths in side_paths.items():
            paths_by_role[role] = [resolve_dedup_output(path) for path in paths]
        files_by_role, notes = finder.find_by_role(paths_by_role)

        side_files = {role: files_by_role[role] for role in side_paths}
        return Source(
            request=request,
            declared=declared,
            settings=settings,
            runner=runner,
            graph_folder=graph_folder,
            files=files_by_role["table"],
            side_tables=side_files | {"start_from": start_files},
            notes=list(dict.fromkeys(notes + start_notes)),
            origin=_origin(paths_by_role, files_by_role, settings, output_folder or "."),
            earlier_runs=_dedup_outputs(chain(*paths_by_role.values())) + start_paths,
            skipped_outputs=finder.skipped_outputs,
        )

    @property
    def with_files(self) -> list[InputFile]:
        """The files of --with, whose columns are read as part of the input."""
        return self.side_tables["with_"]

    def replace_input(self, files: list[InputFile], **changed_tables: list[InputFile]) -> Self:
        """Return a copy for a derived table, whose `files` replace the input and --with.

        `changed_tables` has the new files of side tables, by role.
        """
        tables = {**self.side_tables, "with_": [], **changed_tables}
        return replace(self, files=files, side_tables=tables)

    def _side_tables_except(self, *roles: str) -> dict[str, list[InputFile]]:
        return {role: files for role, files in self.side_tables.items() if role not in roles}

    def identity(self, request: TableRequest, output: str) -> Identity:
        """Return the run's identity. The arguments are those of `identity_of`."""
        tables = self._side_tables_except("with_")
        return identity_of(
            request, self.settings, self.files, self.with_files, tables, output, self.declared
        )

    @contextmanager
    def open_output(
        self, output: str, identity: Identity, subfolders: Iterable[str]
    ) -> Iterator[Folder]:
        """Lock the output folder for this run, and yield it.

        Before anything changes, this raises an `InputError` if the run would overwrite a file that
        submod did not write, or if the folder has the checkpoints of another run and --restart is
        not given.

        Args:
            output: The folder's path.
            identity: The identity of this run.
            subfolders: The subfolders that the run's result will be written to.
        """
        if self.request.found.embed:
            subfolders = [*subfolders, VECTORS_FOLDER]
            SavedVectors.load(output)  # raises if there is a model.json that is not submod's
        earlier_results = check_output(output, subfolders)
        if self.graph_folder:
            check_graph_folder(self.graph_folder)
        self._warn_of_skipped_outputs()

        with (
            claim_folder(f"{output}/checkpoints"),
            self.runner.managing_jobs(output, self.settings.restart),
            single_threaded_blas(),
        ):
            folder = Folder(output, token_of(identity))
            if folder.has_survey() and not self.settings.restart:
                folder = folder.resume(identity)
            Receipts(output).put_all(earlier_results.new_receipts)

            if self.settings.restart:
                folder.clear()
            elif folder.last_pass() and not folder.has_survey():
                folder.delete_checkpoints()  # passes cannot be resumed without their survey

            try:
                yield folder
            except InputError:
                if not folder.has_survey():  # so there is nothing to resume
                    folder.delete_work_files()
                raise

    def _warn_of_skipped_outputs(self) -> None:
        if self.skipped_outputs:
            logging.getLogger("submod").warning(
                "Skipped %s of the files to read, such as %s, as output of an earlier run.",
                f"{len(set(self.skipped_outputs)):,}",
                display_path(min(self.skipped_outputs)),
            )

    def manifest(self: Source[Request]) -> Manifest:
        """Inspect the input of a selection. If it must be pivoted, all its columns will be read."""

        @cache
        def plain_manifest() -> Manifest:
            return inspect(self.files, self.request, self.settings, self.with_files)

        if needs_pivot(self.request, lambda: plain_manifest().head()):
            return inspect(
                self.files, pre_pivot_request(self.request), self.settings, self.with_files
            )
        return plain_manifest()

    def plan(self, manifest: Manifest, work_folder: str) -> Plan:
        """Return the plan for reading a table, whose text will be parsed into `work_folder`."""
        # --with is part of the input, and --start-from has already been read in full.
        tables = self._side_tables_except("with_", "start_from")

        def plan_for(table: Manifest, folder: str, notes: list[str]) -> Plan:
            splits = staging.assign_keys(table.splits)
            return Plan(table.files, splits, folder, table.needed, table.numeric, {}, tables, notes)

        plan = plan_for(manifest, work_folder, self.notes)
        if manifest.with_table:
            return replace(
                plan, with_table=plan_for(manifest.with_table, f"{work_folder}/with", [])
            )
        return plan

    def reading_summary(self, encoder: Encoder[TableRequest], plan: Plan) -> dict[str, Any]:
        """Return a result's `reading` field: how the files and their columns were interpreted."""
        is_counted = all(split.rows >= 0 for split in plan.splits)  # negative until parsed
        reading = account_of(encoder, plan.rows if is_counted else None)
        if self.pivot_summary:
            return account_before_pivot(reading, self.pivot_summary) | {
                "files": self.pivot_summary["files"]
            }

        files = summarize_files(plan.files, plan.splits)
        if plan.with_table:
            files += summarize_files(plan.with_table.files, plan.with_table.splits)
        guesses = reading["guesses"] + notes_on_text(plan.all_files)
        return reading | {"files": files, "guesses": guesses}


def split_options(options: Mapping[str, Any]) -> tuple[Settings, dict[str, Any]]:
    """Return the validated settings among a run's options, and the other options as given."""
    settings = Settings(**{name: value for name, value in options.items() if name in SETTINGS})
    others = {name: value for name, value in options.items() if name not in SETTINGS}
    return settings, others


class _FileFinder:
    """Finds the files of tables, and lists the tables that it skips as a run's own output."""

    def __init__(self, reserved: ReservedPaths) -> None:
        self._reserved = reserved
        self.skipped_outputs: list[str] = []

    def find(self, paths: Sequence[str]) -> tuple[list[InputFile], list[str]]:
        """Return the files of one table, and the notes on how they were found."""
        return find_files(paths, self._is_output)

    def find_by_role(
        self, paths_by_role: Mapping[str, list[str]]
    ) -> tuple[dict[str, list[InputFile]], list[str]]:
        """Return the files of each table, and the notes on all of them."""
        files_by_role = {}
        notes = []
        for role, paths in paths_by_role.items():
            files_by_role[role], table_notes = self.find(paths)
            notes += table_notes
        return files_by_role, notes

    def _is_output(self, path: str) -> bool:
        """Return whether a path is reserved for the run's output, and note it if it is a table."""
        if path not in self._reserved:
            return False
        if has_data_ending(path):
            self.skipped_outputs.append(path)
        return True


def _input_paths(inputs: StrPath | Sequence[StrPath]) -> list[str]:
    """Return the full paths of the inputs, with a commit in place of any Hugging Face branch."""
    names = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    paths = [pin_revision(normalize_path(name)) for name in names]
    if not paths:
        raise InputError("Name at least one input: a file, a folder or a pattern.")
    return paths


def _side_table_paths(request: TableRequest, option: str, output: str | None) -> list[str]:
    """Return the full paths that a side table's option names. There are none if it is not given."""
    value = request.options.get(option)
    if value is None:
        return []
    names: Any = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(f"For a run on files, {flag(option)} must be a path.")

    paths = [pin_revision(normalize_path(name)) for name in names]
    if option in OPTIONS_NAMING_EARLIER_RUNS:
        return [run for path in paths for run in expand_to_earlier_runs(path, output)]
    return paths


def _resolve_input(path: str, output: str | None) -> str:
    """Return the path to read for an input, which may be the output of a deduplication.

    If a run uses one folder as both input and output, the folder still stands for the original
    files when the run is repeated, and not for the kept rows that the run wrote.
    """
    if output and real_path(path) == real_path(output) and holds_its_own_input(output):
        return path
    return resolve_dedup_output(path)


def _dedup_outputs(paths: Iterable[str]) -> list[str]:
    """Return the output folders of the deduplications whose kept rows are among the paths."""
    return [path.removesuffix("/kept") for path in paths if path.endswith("/kept")]


def _with_previous_selection(request: AnyRequest, files: list[InputFile]) -> AnyRequest:
    """Return the request with the ids in the `files` of --start-from, if there are any."""
    if request.start_from is None:
        return request
    column = id_column(request)
    if not (column and files):
        return request
    return with_previous_selection(request, read_previous_selection(files, column))


def _origin(
    paths_by_role: Mapping[str, list[str]],
    files_by_role: Mapping[str, list[InputFile]],
    settings: Settings,
    output: str,
) -> dict[str, Any]:
    """Return a certificate's record of where the tables are, and of the options for reading."""
    origin: dict[str, Any] = {}
    for role, paths in paths_by_role.items():
        if paths:
            origin[role] = {
                "paths": [relative_to_output(path, output) for path in paths],
                "files": file_versions(files_by_role[role], output),
            }
    origin["reading"] = {
        name: settings.options[name]
        for name in declared_in(ReadingOptions)
        if settings.options[name] is not None
    }
    return origin
