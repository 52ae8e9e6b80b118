"""Runs a pipeline on the chosen runner, and turns its failure into one clear error."""

import math
import re
import tempfile
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr
from io import StringIO
from typing import Any

import apache_beam as beam
from apache_beam.options.pipeline_options import (
    DirectOptions,
    GoogleCloudOptions,
    PipelineOptions,
    SetupOptions,
    WorkerOptions,
)
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.runners.runner import PipelineState, create_runner

from submod_core.blocks.threads import usable_cores
from submod_core.errors import InputError, did_you_mean
from submod_core.request.request import Request

from .. import progress
from ..errors import RunError
from ..settings import Settings
from ..storage import is_remote, shown
from .wheel import build_wheel

_LOCAL = ("direct", "directrunner", "fnapirunner")
_KNOWN = (
    "DirectRunner",
    "DataflowRunner",
    "PrismRunner",
    "FlinkRunner",
    "SparkRunner",
    "PortableRunner",
)
_OUR_ERROR = re.compile(
    r"\b(InputError|NotEncoded|RunError): (.+?)(?: \[while running .*)?$", re.MULTILINE
)


class _Options(PipelineOptions):  # type: ignore[misc]
    """Beam asks for a view at every transform, and builds a new argument parser each time."""

    def view_as(self, cls: type) -> Any:
        views = self.__dict__.setdefault("_views", {})
        if cls not in views:
            views[cls] = super().view_as(cls)
        return views[cls]


class Runner:
    def __init__(self, settings: Settings, request: Request) -> None:
        self._name, self._flags, self._request = (
            str(settings.runner),
            list(settings.beam_options),
            request,
        )
        self.is_local = self._name.lower() in _LOCAL
        self._is_dataflow = self._name.lower() in ("dataflow", "dataflowrunner")
        # Remote runners start a process for each core themselves.
        self.threads = (request.workers or usable_cores()) if self.is_local else 1
        self._wheel: str | None = None
        if any(flag.split("=")[0] == "--runner" for flag in self._flags):
            raise InputError("Give --runner before the --, with submod's own options.")
        try:
            self._runner()
        except (ValueError, ImportError) as error:
            hint = (
                "Install submod-beam[gcp]."
                if self._is_dataflow
                else did_you_mean(self._name, _KNOWN)
            )
            raise InputError(f"Cannot use the runner {self._name!r}. {hint}") from error
        complaint = StringIO()
        try:
            with redirect_stderr(complaint):
                PipelineOptions(self._flags).get_all_options()
        except SystemExit:
            raise InputError(
                f"A Beam option is wrong: {complaint.getvalue().split('error: ')[-1].strip()}"
            ) from None

    def _runner(self) -> Any:
        # DirectRunner itself would first try to download another engine.
        return FnApiRunner() if self.is_local else create_runner(self._name)

    def fanout(self, parts: int) -> int:
        """How many merges come before the last. None do where one process sees all the parts."""
        workers = PipelineOptions(self._flags).view_as(DirectOptions).direct_num_workers
        return 0 if self.is_local and workers == 1 else max(math.isqrt(parts), 1)

    def check_paths(self, paths: Sequence[str]) -> None:
        if not self._is_dataflow:
            return
        for path in paths:
            if not is_remote(path):
                raise InputError(
                    f"Dataflow's workers cannot reach {shown(path)}. Use a gs:// path."
                )
        cloud = PipelineOptions(self._flags).view_as(GoogleCloudOptions)
        for name in ("project", "region", "temp_location"):
            if not getattr(cloud, name):
                raise InputError(f"Dataflow needs --{name}=… after the --.")
        if cloud.template_location:
            raise InputError(
                "--template_location runs no job, so passes cannot follow one another. Use "
                "submod_beam.Select."
            )

    @contextmanager
    def packaged(self) -> Iterator[None]:
        """While this lasts, jobs ship the code to their workers, unless an image has it."""
        with ExitStack() as stack:
            if (
                self._is_dataflow
                and not PipelineOptions(self._flags).view_as(WorkerOptions).sdk_container_image
            ):
                self._wheel = build_wheel(
                    stack.enter_context(tempfile.TemporaryDirectory()), self._request
                )
            yield

    def _options(self, step: str) -> PipelineOptions:
        options = _Options(self._flags)
        cloud, setup, workers = (
            options.view_as(v) for v in (GoogleCloudOptions, SetupOptions, WorkerOptions)
        )
        cloud.job_name = job_name(cloud.job_name or "submod", step)
        if self._wheel:
            setup.extra_packages = [*(setup.extra_packages or []), self._wheel]
        if self._is_dataflow and self._request.workers and not workers.max_num_workers:
            workers.max_num_workers = self._request.workers
        return options

    def run(self, step: str, build: Callable[[beam.Pipeline], None]) -> None:
        job, name = None, f"The {step} job"
        try:
            pipeline = beam.Pipeline(self._runner(), self._options(step))
            build(pipeline)
            job = pipeline.run()
            if self._is_dataflow:
                name = f"Dataflow job {job.job_id()} ({step})"
                progress.say(f"{name} is submitted.")
            if (state := job.wait_until_finish()) not in (PipelineState.DONE, None):
                raise RuntimeError(f"it ended as {state}")
        except BaseException as error:
            if not any(isinstance(cause, KeyboardInterrupt) for cause in _causes(error)):
                if not isinstance(error, Exception):
                    raise
                raise _explained(
                    error, name, named=job is not None and self._is_dataflow
                ) from error
            if job is not None and not self.is_local:
                job.cancel()
            raise KeyboardInterrupt from None


def job_name(prefix: str, step: str) -> str:
    """Valid for Dataflow, and new each time, as it refuses the name of a running job."""
    words = re.findall("[a-z0-9]+", f"{prefix[:32]} {step}".lower())
    name = "-".join([*words, uuid.uuid4().hex[:8]])
    return name if name[0].isalpha() else f"submod-{name}"


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def _explained(error: Exception, job: str, named: bool) -> Exception:
    """Our own error from inside the pipeline, which a remote runner passes on only as text."""
    where = f" ({job})" * named
    for cause in _causes(error):
        if isinstance(cause, InputError | RunError):
            kind = InputError if isinstance(cause, InputError) else RunError
            return kind(re.sub(r" \[while running .*", "", str(cause)) + where)
    if found := _OUR_ERROR.search(str(error)):
        return (RunError if found[1] == "RunError" else InputError)(found[2] + where)
    lines = str(error).removesuffix(", Error:\nNone").strip().splitlines()
    last_line = lines[-1] if lines else "no message"
    return RunError(f"{job} failed: {type(error).__name__}: {last_line}")
