"""One pass as a transform from state to state.

previous state, threshold ─────────── side inputs ───────────┐
                                                             ▼
source ─► blocks ─► Screen (all workers) ─► survivors ─► LocalSearch (stateful) ─┐
                       └─► pool and bound (CombineFn) ───────────────────────► Close
"""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import apache_beam as beam
from apache_beam.coders import PickleCoder
from apache_beam.metrics import Metrics
from apache_beam.pvalue import AsList, AsSingleton, TaggedOutput
from apache_beam.transforms.userstate import (
    BagStateSpec,
    ReadModifyWriteStateSpec,
    TimerSpec,
    on_timer,
)

from submod_core.inputs.encoder import Block
from submod_core.local_search import LanePass, Progress, room_is_full
from submod_core.passes import close_pass, next_threshold, timed
from submod_core.problem import Problem
from submod_core.rows import Rows
from submod_core.scan import Harvest, Scan, Screened
from submod_core.schedule import Threshold
from submod_core.state import State
from submod_core.stopping import stop_reason
from submod_core.threads import single_threaded_blas

from ..progress import count_rows
from .gathering import Merge, Threaded

# Gives the blocks of the input once the first argument has an element. The second is a label.
Source = Callable[[beam.PCollection, str], beam.PCollection]


@dataclass(frozen=True)
class _Schedule:
    threshold: Threshold
    began: float


@dataclass(eq=False)
class OnePass(beam.PTransform):
    """A state at which the run has stopped goes through unchanged, and no file is read for it."""

    source: Source
    problem: beam.PCollection
    threads: int
    only_bracket: bool = False

    def __post_init__(self) -> None:
        super().__init__()

    def display_data(self) -> dict[str, Any]:
        return {"threads": self.threads}

    def expand(self, state: beam.PCollection) -> beam.PCollection:
        problem = AsSingleton(self.problem)
        schedule = state | "Schedule" >> beam.FlatMap(_schedule, problem, self.only_bracket)
        sides = problem, AsSingleton(state), AsList(schedule)
        screened = self.source(schedule, "Read") | "Screen" >> beam.ParDo(
            Screen(self.threads), *sides
        ).with_outputs("harvest", main="survivors")
        survivors = screened.survivors | "Keyed" >> beam.Map(lambda pair: pair).with_output_types(
            tuple[int, Any]
        )
        ends = survivors | "LocalSearch" >> beam.ParDo(LocalSearch(), *sides)
        harvest = screened.harvest | "Merge" >> beam.CombineGlobally(Merge())
        return harvest | "Close" >> beam.Map(_close, *sides, AsList(ends))


def _schedule(state: State, problem: Problem, only_bracket: bool) -> Iterator[_Schedule]:
    if state.lanes is None if only_bracket else stop_reason(problem, state) is None:
        yield _Schedule(next_threshold(problem, state), time.time())


class Screen(Threaded):
    def begin(self, *side_inputs: Any) -> None:
        problem, state, schedule = side_inputs
        self._lanes = len(state.lanes or [])
        self._scan = Scan(problem, state, schedule[0].threshold) if schedule else None

    def pieces(self, element: Block) -> Iterable[Block]:
        return self._scan.pieces(element, self._threads) if self._scan else []

    def work(self, element: Block) -> Screened:
        assert self._scan is not None
        return self._scan.add(element)

    def outputs(self, result: Screened) -> Iterable[Any]:
        count_rows(result.rows)
        Metrics.counter("submod", "rows_screened_in").inc(sum(map(len, result.survivors)))
        return [(lane, rows) for lane, rows in enumerate(result.survivors) if len(rows)]

    def last_outputs(self) -> Iterable[Any]:
        if self._scan is None:
            return []
        # A timer fires only for a key that had an element, and most passes have no survivors.
        sentinels = [(lane, None) for lane in range(self._lanes)]
        return [*sentinels, TaggedOutput("harvest", self._scan.harvest)]


class LocalSearch(beam.DoFn):
    """The paper's pass, with one key for each lane. All that it knows is in Beam state."""

    SETTING = ReadModifyWriteStateSpec("setting", PickleCoder())  # timers get no side inputs
    SOLUTION = ReadModifyWriteStateSpec("solution", PickleCoder())
    ROOM = BagStateSpec("room", PickleCoder())
    LOAD = ReadModifyWriteStateSpec("load", PickleCoder())
    END = TimerSpec("end", beam.TimeDomain.WATERMARK)

    def process(
        self,
        element: tuple[int, Rows | None],
        problem: Problem,
        state: State,
        schedule: list[_Schedule],
        window: Any = beam.DoFn.WindowParam,
        setting: Any = beam.DoFn.StateParam(SETTING),
        solution: Any = beam.DoFn.StateParam(SOLUTION),
        room: Any = beam.DoFn.StateParam(ROOM),
        load: Any = beam.DoFn.StateParam(LOAD),
        end: Any = beam.DoFn.TimerParam(END),
    ) -> None:
        number, survivors = element
        assert state.lanes is not None
        lane = LanePass(problem, state.lanes[number], schedule[0].threshold)
        if (waiting := load.read()) is None:
            setting.write(lane)
            solution.write(lane.start())
            end.set(window.max_timestamp())
            waiting = (0, 0)
        if survivors is not None:
            room.add(survivors)
            waiting = (waiting[0] + len(survivors), waiting[1] + survivors.nbytes)
            if room_is_full(*waiting):
                with single_threaded_blas():
                    solution.write(lane.work_off(solution.read(), list(room.read())))
                room.clear()
                waiting = (0, 0)
        load.write(waiting)

    @on_timer(END)
    def finish(
        self,
        number: Any = beam.DoFn.KeyParam,
        setting: Any = beam.DoFn.StateParam(SETTING),
        solution: Any = beam.DoFn.StateParam(SOLUTION),
        room: Any = beam.DoFn.StateParam(ROOM),
    ) -> Iterator[tuple[int, Progress]]:
        lane: LanePass = setting.read()
        with single_threaded_blas():
            progress = lane.finish(lane.work_off(solution.read(), list(room.read())))
        Metrics.counter("submod", "rows_accepted").inc(progress.accepted)
        yield number, progress


def _close(
    harvest: Harvest | None,
    problem: Problem,
    state: State,
    schedule: list[_Schedule],
    ends: list[tuple[int, Progress]],
) -> State:
    if not schedule:
        return state
    assert harvest is not None
    by_lane = dict(ends)
    with single_threaded_blas():
        state = close_pass(
            problem, state, [by_lane[lane] for lane in range(len(state.lanes or []))], harvest
        )
    return timed(state, time.time() - schedule[0].began)
