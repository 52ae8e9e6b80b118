"""The sparse solver's steps as a transform from state to state. In several parts, a pass is:

previous state, with the prices ───────── side input ─────────┐
                                                              ▼
parts ─► Sweep (all workers) ─► Search (stateful, a key for each part) ─► Set the prices
                                                        └─► Publish ─► Measure ─► Close
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import apache_beam as beam

from submod_core.problem.problem import Problem
from submod_core.proof.state import State, timed
from submod_core.proof.stopping import stop_reason
from submod_core.sparse.passes import blank
from submod_core.sparse.steps import Step, carried_out
from submod_core.tasks.stage import Work

from .stages import RunWork

_Timed = tuple[State | None, float | None]  # with the time at which its pass began, if one did


@dataclass(eq=False)
class InParts(beam.PTransform):
    """A state at which the run has stopped goes through a pass unchanged."""

    problem: Callable[[], Problem]
    steps: list[Step]
    threads: int
    is_pass: bool = False

    def __post_init__(self) -> None:
        super().__init__()

    def expand(self, state: beam.PCollection) -> beam.PCollection:
        problem = self.problem()
        state = state | "Begin" >> beam.Map(_begun, self.problem, self.is_pass)
        for step in self.steps:
            outline = step.work(problem, blank(problem), 1)[0] if step.is_spread else []
            work = partial(_work, step, self.problem, self.threads)
            state = state | step.title >> RunWork(work, outline, self.threads, step.title)
        return state | "End" >> beam.Map(_ended, self.is_pass)


def _begun(state: State | None, problem: Callable[[], Problem], is_pass: bool) -> _Timed:
    has_stopped = is_pass and state and stop_reason(problem(), state)
    return state, None if has_stopped else time.time()


def _work(step: Step, problem: Callable[[], Problem], threads: int, start: _Timed) -> Work:
    state, began = start
    if began is None:
        return [], lambda: start
    if not step.is_spread:
        return [], lambda: (carried_out(step, problem(), state, threads), began)
    stages, close = step.work(problem(), state, threads)
    return stages, lambda: (close(), began)


def _ended(end: _Timed, is_pass: bool) -> Any:
    state, began = end
    return timed(state, time.time() - began) if state and began and is_pass else state
