"""`dedup_files`, and the driver that executes a deduplication as a chain of Beam jobs.

A deduplication surveys the rows, finds the pairs of near duplicates, decides which rows to keep,
and writes the kept and the dropped rows. The core's `run/dedup/steps.py` lists the stages of each
step. `DedupDriver` runs each list as one job, and skips the lists whose records already exist.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np

from submod_core.base.errors import InputError, VerificationError
from submod_core.base.rows.block import Block
from submod_core.base.tasks.stage import Stage
from submod_core.data.graph.sizes import GraphSizes
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup import steps
from submod_core.run.dedup.context import DedupContext, SplitTable
from submod_core.run.dedup.options import DedupRequest, rows_request
from submod_core.run.dedup.representatives import Decision
from submod_core.run.dedup.result import Deduplication

from .. import progress
from ..checkpoints.earlier_work import has_unchecked_work, mark_as_checked
from ..checkpoints.names import DEDUP_FOLDERS
from ..errors import DamagedWork
from ..output.certificate_files import read_json
from ..output.dedup_shards import DedupWriter
from ..reading.blocks import read_blocks
from ..reading.finding import find_files
from ..reading.inspection import inspect
from ..reading.manifest import Manifest
from ..reading.plan import Plan
from ..reading.summary import summarize_files
from ..settings import DedupFileOptions, Settings
from ..storage import display_path, is_remote, storage_of
from .dedup_tables import dedup_source, inspect_against, inspect_input, read_input_pairs
from .driver import Driver, Pause
from .graph_jobs import SEARCH_TASK_WEIGHT, check_disk_space
from .parsing import parse_table
from .run import Run, load_plan
from .source import Source, StrPath
from .upgrade_checks import check_dedup_input
from .verification import verify_folder
from .work_tables import ensure_tables, write_table

_VECTOR_COPIES_ON_DISK = 3  # the copies of each row's vector that the disk estimate assumes


def dedup_files(
    inputs: StrPath | Sequence[StrPath], *, output: StrPath, **options: Unpack[DedupFileOptions]
) -> Deduplication:
    """Remove near duplicates from files with Apache Beam, and write the result to a folder.

    This is the command `submod dedup` as a function. Repeating an interrupted call resumes the run.

    Args:
        inputs: One or more files, folders or glob patterns, local or remote. Together they form
            one table.
        output: The folder for the result. Its subfolder kept/ gets the rows that remain, and
            duplicates/ lists each dropped row with its representative, both as Parquet.
        **options: The options of `submod_core.dedup`, such as `features` and `radius`, with side
            tables given as paths. Further ones say where to run (`runner`, `beam_options`), what
            to reuse (`restart`, `vectors_from`), and how to read the files (`encoding`,
            `delimiter`, `decimal`, `header_line`, `column_names`, `sheet`).
            docs/reference/deduplication.md describes them.

    Returns:
        The counts of kept and dropped rows, as in result.json. The rows are only in the folders,
        so `kept`, `table`, `duplicates` and `certificate` are None.

    Raises:
        InputError: If the options or the table are invalid, or if `output` holds the checkpoints
            of a different run or a file that the result would overwrite.
        RunError: If a Beam job or a storage operation fails.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import pyarrow.parquet as pq
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table = Path(folder, "points.csv")
        ...     _ = table.write_text("name,x,y\\na,0,0\\nb,0,0.1\\nc,5,5\\n")
        ...     output = Path(folder, "out")
        ...     result = dedup_files(
        ...         table, output=output, features=["x", "y"], metric="euclidean", radius=1
        ...     )
        ...     kept = pq.read_table(output / "kept")
        >>> result.duplicate_rows, kept["name"].to_pylist()
        (1, ['a', 'c'])
    """
    with DedupDriver(inputs, output, options).open() as driver:
        return driver.complete()


@dataclass(frozen=True)
class _WorkerContext:
    """The context of a deduplication's jobs. It is pickled into each, so it holds no rows.

    Attributes:
        run: The folder, the settings and the encoder of the rows.
        user_request: The request as the user made it. With --pairs it differs from the encoder's,
            which describes the rows that were derived from the pairs.
        against: The encoder of the --against table, if there is one.
    """

    run: Run[DedupRequest]
    user_request: DedupRequest
    against: Encoder[TableRequest] | None

    def plans(self) -> list[Plan]:
        """Return the plan of the input, followed by that of --against if it is given."""
        if self.against is None:
            return [self.run.plan()]
        return [self.run.plan(), load_plan(f"{self.run.folder.work}/against", self.run.call_id)]

    def dedup_context(self) -> DedupContext:
        """Return the tables and the stores as the `DedupContext` that the core's stages take."""
        plans = self.plans()
        table = self._split_table(plans[0], self.run.encoder)
        against = self._split_table(plans[1], self.against) if self.against else None
        return DedupContext(
            self.user_request, table, against, self.run.folder.work_store, self.run.threads
        )

    def _split_table(self, plan: Plan, encoder: Encoder[TableRequest]) -> SplitTable:
        """Return a table as the key ranges of its splits, with a function that reads one split."""
        first_keys = [split.first for split in plan.splits]
        offsets = np.array([*first_keys, plan.rows])
        threads_per_split = max(self.run.threads // len(plan.splits), 1)

        def read_split(index: int) -> Iterator[Block]:
            return read_blocks(plan, plan.splits[index], encoder, threads_per_split)

        return SplitTable(encoder, offsets, read_split)

    def stages(self, make_stages: Callable[[DedupContext], list[Stage]]) -> list[Stage]:
        """Return the stages that `make_stages` builds for this run."""
        return make_stages(self.dedup_context())

    def writing_stages(self, decision: Decision, context: DedupContext) -> list[Stage]:
        """Return the stages that find each dropped row's representative, and write the result."""
        writer = DedupWriter(
            self.run.folder, context.work, context, decision, self.plans(), self.run.check_input
        )
        return steps.representative_stages(decision, context) + writer.stages()


class DedupDriver(Driver[Deduplication, DedupRequest]):
    """Executes a deduplication. For --pause-after, deciding which rows to keep is its one pass.

    The arguments are those of `dedup_files`.
    """

    _worker_context: _WorkerContext  # set by `_survey`

    def __init__(
        self, inputs: StrPath | Sequence[StrPath], output: StrPath, options: Mapping[str, Any]
    ) -> None:
        source = dedup_source(inputs, output, options)
        super().__init__(source, inspect_input(source), output, DEDUP_FOLDERS)
        self._user_request = self._input_source.request

    def _check(self, source: Source[DedupRequest], encoder: Encoder[TableRequest]) -> None:
        inspect_against(source, encoder)  # raises if that table lacks the input's columns

    def _complete(self) -> Deduplication:
        if self._is_finished():
            self._verify_earlier_result()
        else:
            self._survey()
            decision = steps.decide_kept_rows(
                self._worker_context.dedup_context(), self._run_stages
            )
            self._write(decision)
        return Deduplication.from_dict(read_json(self._folder.path, "result.json"))

    def _advance(self, until: int) -> Pause:
        if self._is_finished():
            self._verify_earlier_result()
        else:
            self._survey()
            if until:
                steps.decide_kept_rows(self._worker_context.dedup_context(), self._run_stages)
        return Pause(passes=min(until, 1), stopped="decided" if until else None)

    def _pivot(
        self, source: Source[DedupRequest], manifest: Manifest
    ) -> tuple[Source[DedupRequest], Manifest]:
        """Store the pairs of --pairs, and return the source and manifest of the rows.

        The rows are those of --reference if it is given, and otherwise all that the pairs mention.
        """
        rows_path = f"{self._folder.work}/named.parquet"

        def derive() -> dict[str, Any]:
            progress.begin("Reading the pairs")
            pairs = read_input_pairs(source, manifest)
            write_table(rows_path, pairs.rows)
            summary = pairs.reading_summary() | {
                "files": summarize_files(manifest.files, manifest.splits)
            }
            return {**pairs.to_record(), "about": summary}

        ensure_tables(self._folder.work_store("work"), "pairs", [rows_path], derive)

        files = source.side_tables["reference"]
        if files:
            settings = source.settings.for_other_tables()
        else:
            settings = Settings()
            files, _ = find_files([rows_path])
        request = rows_request(self._user_request)
        derived = replace(source.replace_input(files), request=request, settings=settings)
        return derived, inspect(files, request, settings)

    def _describe_input(self) -> dict[str, Any]:
        description = super()._describe_input()
        description["notes"] = self._plan.notes
        description["pairs"] = None
        if self._user_request.pairs:
            description["pairs"] = self._folder.work_store("work").get("pairs", "about")
            description["reading"]["files"] = description["pairs"].pop("files")
        return description

    def _survey(self) -> None:
        """Parse and survey the input and the --against table, and commit the first checkpoint."""
        self._prepare_table()
        source = self._source
        folder = self._folder

        against = inspect_against(source, self._run.encoder)
        if against:
            plan = source.plan(against.manifest, f"{folder.work}/against")
            parse_table(folder, plan, "against/", source.runner)
        folder.save("about", self._describe_input())

        against_encoder = against.encoder if against else None
        self._check_earlier_work(
            partial(check_dedup_input, self._run, against_encoder, self._run_job)
        )
        self._worker_context = _WorkerContext(self._run, self._user_request, against_encoder)
        context = self._worker_context.dedup_context()
        needs_graph = self._run.encoder.request.on_graph
        if needs_graph and not is_remote(folder.work) and not context.work.has("facts"):
            self._check_disk_space()

        steps.run_survey(self._run_stages)
        self._run.check_input()
        if not folder.has_survey():
            folder.delete_result()
            folder.commit_survey(self._identity, context.facts, None)

    def _verify_earlier_result(self) -> None:
        """Verify a finished result if an earlier release has written it, and nobody has checked it.

        A scan would not do here, as the kept rows have columns that no digest covers.
        """
        folder = self._folder
        if not has_unchecked_work(folder):
            return
        try:
            verify_folder(folder.path, moved={})
        except VerificationError as error:
            raise InputError(
                f"The result in {display_path(folder.path)} is of an earlier release, and cannot "
                f"be reused. Give --restart to discard it, or another --output.\n{error}"
            ) from None
        mark_as_checked(folder, self._identity)

    def _check_disk_space(self) -> None:
        """Raise an `InputError` if the vectors alone would not fit on the disk."""
        encoder = self._run.encoder
        rows = sum(plan.rows for plan in self._worker_context.plans())
        vector_bytes = _VECTOR_COPIES_ON_DISK * encoder.vector_bytes
        sizes = GraphSizes(rows, encoder.width, degree=0, is_exact=True)
        row_bytes = sizes.bytes_kept(vector_bytes)
        check_disk_space(rows * row_bytes, self._folder.work)

    def _write(self, decision: Decision) -> None:
        """Write the result, or those of its files that an earlier call has not written."""
        # The record "schemas" is stored just before the first output shard is written. Until then,
        # any result in the folder is that of another run.
        if not self._worker_context.dedup_context().work.has("schemas"):
            self._folder.delete_result()
        self._run_stages("write", partial(self._worker_context.writing_stages, decision))

        # A task is skipped if its record exists, even if its file has been deleted since.
        if not self._is_finished():
            raise DamagedWork(
                f"A file of the result in {display_path(self._folder.path)} is missing."
            )

    def _is_finished(self) -> bool:
        """Return whether all result files exist. Opening the folder has checked their content."""
        folder = self._folder

        def are_present(names: Iterable[str]) -> bool:
            paths = [f"{folder.path}/{name}" for name in names]
            return all(storage_of(folder.path).stat_all(paths))

        return (
            folder.has_survey()
            and are_present(["result.json", "certificate.json", "report.html"])
            and are_present(read_json(folder.path, "certificate.json")["output"])
        )

    def _run_stages(self, step: str, make_stages: Callable[[DedupContext], list[Stage]]) -> None:
        """Run the stages that `make_stages` builds as one job, unless they are done."""
        stages = self._worker_context.stages(make_stages)
        if not stages or not stages[-1].missing():
            return
        if len(stages[0].records) == 1:  # a stage of one task shows no progress of its own
            progress.begin(stages[0].title)

        tasks = max(len(stage.records) for stage in stages)
        if step == "graph":
            tasks *= SEARCH_TASK_WEIGHT
        build = self._run.stages_job(
            step.capitalize(), partial(self._worker_context.stages, make_stages)
        )
        self._run_job(step, build, tasks)
