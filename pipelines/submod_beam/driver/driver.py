"""The base class of the drivers, which chain the Beam jobs of a run on files.

`Driver` does what selection and deduplication share: it checks the input, locks the output folder,
derives and parses the table, runs the jobs and recovers from damaged work files. It leaves all
computation on rows to the jobs. The steps of each kind of run are in `selection.py` and
`deduplication.py`.

A *derived table* is one that the jobs read in place of the user's input: the rows with the vectors
of --text, or the pivot of an input that lists pairs or is a distance matrix.
"""

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Generic, Self, TypedDict, TypeVar

from submod_core.base.errors import InputError
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.request.request import RequestT
from submod_core.data.request.table_request import TableRequest
from submod_core.run.results.reading import reading_lines

from .. import progress
from ..checkpoints.earlier_work import has_unchecked_work, mark_as_checked, misread_error
from ..checkpoints.folder import Folder
from ..errors import DamagedSolution, DamagedWork
from ..reading.manifest import Manifest
from ..reading.plan import Plan
from ..storage import display_path, normalize_path
from ..transforms.stages import clear_stage_cache
from .embedding import embed_texts, pin_model
from .parsing import parse_table
from .run import Run, unpin_cached_objects
from .source import Source, StrPath

_Result = TypeVar("_Result")
_Outcome = TypeVar("_Outcome")


class Pause(TypedDict):
    """How far a run has come, as --pause-after prints it for schedulers."""

    passes: int  # the number of finished passes
    stopped: str | None  # why the solver has stopped, or None if it has not


class Driver(ABC, Generic[_Result, RequestT]):
    """Executes a run, or resumes one that an earlier call with the same output folder began.

    Every step skips the work that is already done. The constructor validates all that it can
    without scanning the table, and writes nothing.

    Args:
        source: The run's files and options.
        manifest: How the input is read.
        output: The output folder.
        subfolders: The subfolders of `output` that the result will be written to.
    """

    _folder: Folder  # set by `open`
    # `_prepare_table` sets these for each attempt. They describe the derived table, if any.
    _source: Source[RequestT]
    _run: Run[RequestT]
    _plan: Plan
    _has_unchecked_work: bool  # of an earlier release. See `checkpoints/earlier_work.py`.

    def __init__(
        self,
        source: Source[RequestT],
        manifest: Manifest,
        output: StrPath,
        subfolders: Sequence[str],
    ) -> None:
        self._output = normalize_path(output)
        self._subfolders = subfolders
        source, manifest = pin_model(source, manifest, self._output)

        # A derived table does not exist yet, so it has no encoder and cannot be checked.
        encoder = None
        request: TableRequest
        if manifest.needs_pivot:
            request = source.request
        elif manifest.request.found.embed is not None:
            request = manifest.request
        else:
            encoder = manifest.encoder(type(source.request))
            self._check(source, encoder)
            request = encoder.request

        self._identity = source.identity(request, self._output)
        self._input_source = source
        self._input_manifest = manifest
        self._input_encoder = encoder

    @contextmanager
    def open(self) -> Iterator[Self]:
        """Lock the output folder. `complete` and `advance` must be called within this context."""
        source = self._input_source
        with source.open_output(self._output, self._identity, self._subfolders) as folder:
            self._folder = folder
            yield self

    def complete(self) -> _Result:
        """Run to the end, write the result and return it."""
        try:
            result = self._with_recovery(self._complete)
        except KeyboardInterrupt:
            self._on_interrupt()
            raise
        self._folder.delete_work_files()
        return result

    def advance(self, until: int) -> Pause:
        """Run up to the end of pass `until`, or of the survey if it is 0, and return the status."""
        return self._with_recovery(partial(self._advance, until))

    @abstractmethod
    def _check(self, source: Source[RequestT], encoder: Encoder[RequestT]) -> None:
        """Raise an `InputError` for what the first rows show to be wrong, before any writing."""

    @abstractmethod
    def _complete(self) -> _Result:
        """Make one attempt at `complete`. It is called again if a work file was damaged."""

    @abstractmethod
    def _advance(self, until: int) -> Pause:
        """Make one attempt at `advance`. It is called again if a work file was damaged."""

    @abstractmethod
    def _pivot(
        self, source: Source[RequestT], manifest: Manifest
    ) -> tuple[Source[RequestT], Manifest]:
        """Derive the table of rows from an input of pairs, and return its source and manifest."""

    def _on_interrupt(self) -> None:
        """Save partial results after Ctrl-C. By default, only the checkpoints remain."""

    def _with_recovery(self, attempt: Callable[[], _Outcome]) -> _Outcome:
        """Return the outcome of `attempt`, retrying once for each type of `DamagedWork`.

        Work files refer to one another, so all of them are discarded, and not only the damaged one.
        """
        recovered_from: set[type[DamagedWork]] = set()
        while True:
            try:
                return attempt()
            except DamagedWork as error:
                if type(error) in recovered_from:
                    raise InputError(
                        f"{error} Computing it again did not help. Check the storage of "
                        f"{display_path(self._folder.path)}, or give another --output."
                    ) from None
                recovered_from.add(type(error))

                if isinstance(error, DamagedSolution):
                    progress.print_line(
                        f"{error} The checkpoints need it, so the passes start again."
                    )
                    self._folder.delete_checkpoints()
                else:
                    progress.print_line(f"{error} The work files are computed again.")
                self._folder.delete_work_files()

    def _prepare_table(self) -> None:
        """Derive the table if that is needed, report how it is read, and parse any text files."""
        folder = self._folder
        source = self._input_source
        manifest = self._input_manifest
        encoder = self._input_encoder
        self._take_over_work_files()
        if encoder is None:
            if manifest.needs_pivot:
                source, manifest = self._pivot(source, manifest)
            else:
                source, manifest = embed_texts(source, manifest, folder)
            encoder = manifest.encoder(type(source.request))

        self._source = source
        self._run = Run(
            folder=folder,
            encoder=encoder,
            settings=source.settings,
            threads=source.runner.threads,
            call_id=uuid.uuid4().hex,
            graph_folder=source.graph_folder,
        )

        plan = source.plan(manifest, folder.work)
        for line in reading_lines(source.reading_summary(encoder, plan)):
            progress.print_line(line)
        self._plan = parse_table(folder, plan, "", source.runner)

        # Earlier releases read a row of totals as data, and joined the lines after a stray quote.
        if folder.has_survey() and folder.load_survey("facts", "rows") != self._plan.rows:
            raise misread_error(folder, "it counted another number of rows")

    def _take_over_work_files(self) -> None:
        """Find out whether an earlier release has left work, and discard any that has no survey."""
        folder = self._folder
        self._has_unchecked_work = has_unchecked_work(folder)
        if self._has_unchecked_work and not (folder.has_survey() or folder.has("facts")):
            folder.delete_work_files()  # there is nothing that the input could be compared with
            self._has_unchecked_work = False
        if not self._has_unchecked_work:
            folder.save("identity", self._identity)

    def _check_earlier_work(self, check: Callable[[], None]) -> None:
        """Call `check` if the folder has unchecked work, and record that it has not raised."""
        if self._has_unchecked_work:
            check()
            mark_as_checked(self._folder, self._identity)

    def _describe_input(self) -> dict[str, Any]:
        """Return what the result and its certificate state about the input files."""
        reading = self._source.reading_summary(self._run.encoder, self._plan)
        return {"reading": reading, "origin": self._source.origin}

    def _run_job(self, step: str, build: Callable[[Any], None], tasks: int | None = None) -> None:
        """Run one Beam job, and wait for it to end.

        Args:
            step: The name of the step, for the job's name and for messages.
            build: Adds the job's transforms to an empty pipeline.
            tasks: How many tasks the job has, by which the runner sizes it. By default, there is
                one for each split of the input.
        """
        if tasks is None:
            tasks = len(self._plan.splits)
        self._source.runner.run(step, build, tasks)
        clear_stage_cache()
        unpin_cached_objects()
