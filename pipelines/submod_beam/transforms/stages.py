"""Stages of tasks on Beam. Rows pass between them through a store, which is their checkpoint."""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import apache_beam as beam
from apache_beam.pvalue import AsList

from submod_core.kernels.threads import single_threaded_blas
from submod_core.tasks.stage import Stage

from .. import progress
from .gathering import Spread, Threaded

_LATEST: dict[str, list[Stage]] = {}


@dataclass(frozen=True)
class _Stages:
    """A job's graph holds the way to make them, and each process does that once."""

    make: Callable[[], list[Stage]]
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self) -> list[Stage]:
        if (stages := _LATEST.get(self.name)) is None:
            forget_stages()
            _LATEST[self.name] = stages = self.make()
        return stages


def forget_stages() -> None:
    _LATEST.clear()


@dataclass(eq=False)
class RunStages(beam.PTransform):
    """Takes one element, and gives it again once all tasks of all stages are done."""

    stages: Callable[[], list[Stage]]
    threads: int

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, start: beam.PCollection) -> beam.PCollection:
        stages = _Stages(self.stages)
        for at, stage in enumerate(stages()):
            if len(stage.records) == 1:
                start = start | stage.title >> beam.Map(_run_alone, stages, at)
                continue
            tasks = start | f"{stage.title}: tasks" >> Spread(_missing, stages, at)
            done = tasks | stage.title >> beam.ParDo(_Task(stages, at, self.threads))
            start = start | f"{stage.title}: wait" >> beam.Map(lambda it, _: it, AsList(done))
        return start


def _run_alone(start: Any, stages: _Stages, at: int) -> Any:
    with single_threaded_blas():
        stages()[at].run(0)
    return start


def _missing(_: Any, stages: _Stages, at: int) -> list[int]:
    if tasks := (stage := stages()[at]).missing():
        progress.begin(stage.title, len(tasks), "tasks")
    return tasks


class _Task(Threaded):
    ahead = 1_000  # numbers take no room, and a long task must not hold up the others

    def __init__(self, stages: _Stages, at: int, threads: int) -> None:
        super().__init__(threads)
        self._stages, self._at = stages, at

    def begin(self, *side_inputs: Any) -> None:
        self._stages()  # before the threads ask for them

    def work(self, element: int) -> None:
        self._stages()[self._at].run(element)
        progress.advance(1)

    def outputs(self, result: None) -> Iterable[Any]:
        return []
