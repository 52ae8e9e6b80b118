"""Work on the blocks of a bundle with several threads, and merge what bundles gathered."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from typing import Any

import apache_beam as beam
from apache_beam.transforms.window import GlobalWindows

from submod_core.blocks.threads import OrderedExecutor, single_threaded_blas

# Gives the blocks of the input once the first argument has an element. The second is a label.
Source = Callable[[beam.PCollection, str], beam.PCollection]


class Threaded(beam.DoFn):
    """Hands each element to a thread, so that reading goes on meanwhile.

    What it keeps on `self` lasts for one bundle, and a replayed bundle starts afresh.
    """

    def __init__(self, threads: int) -> None:
        super().__init__()
        self._threads = threads

    def begin(self, *side_inputs: Any) -> None:
        """Called before the first element of a bundle."""

    def pieces(self, element: Any) -> Iterable[Any]:
        """What the threads are handed of an element."""
        return [element]

    def work(self, element: Any) -> Any:
        """Called on a thread."""
        raise NotImplementedError

    def outputs(self, result: Any) -> Iterable[Any]:
        return [result]

    def last_outputs(self) -> Iterable[Any]:
        return []

    def start_bundle(self) -> None:
        self._executor: OrderedExecutor[Any] | None = None
        self._open = ExitStack()

    def teardown(self) -> None:
        if hasattr(self, "_open"):  # still open if the bundle failed
            self._open.close()

    def process(self, element: Any, *side_inputs: Any) -> Iterator[Any]:
        if self._executor is None:
            self._open.enter_context(single_threaded_blas())
            self.begin(*side_inputs)
            self._executor = OrderedExecutor(self._threads)
            self._open.callback(self._executor.close)
        for piece in self.pieces(element):
            for result in self._executor.push(self.work, piece):
                yield from self.outputs(result)

    def finish_bundle(self) -> Iterator[Any]:
        if self._executor is None:
            return
        with self._open:
            rest = [output for result in self._executor.drain() for output in self.outputs(result)]
            rest += self.last_outputs()
        for output in rest:
            if isinstance(output, beam.pvalue.TaggedOutput):
                yield beam.pvalue.TaggedOutput(
                    output.tag, GlobalWindows.windowed_value(output.value)
                )
            else:
                yield GlobalWindows.windowed_value(output)


class Merge(beam.CombineFn):
    """Combines objects that have `merge(other)`. With no input, the result is None."""

    def create_accumulator(self) -> Any:
        return None

    def add_input(self, merged: Any, part: Any) -> Any:
        if merged is None:
            return copy.deepcopy(part)  # Beam forbids changing an input
        merged.merge(part)
        return merged

    def merge_accumulators(self, parts: Iterable[Any]) -> Any:
        merged = None
        for part in parts:
            if part is not None:
                merged = self.add_input(merged, part)
        return merged

    def extract_output(self, merged: Any) -> Any:
        return merged


class Spread(beam.PTransform):
    """For each element, the tasks that a function lists, spread over the workers."""

    def __init__(self, tasks: Callable[..., Iterable[Any]], *side_inputs: Any) -> None:
        super().__init__()
        self._tasks, self._side_inputs = tasks, side_inputs

    def expand(self, start: beam.PCollection) -> beam.PCollection:
        tasks = self._tasks
        listed = beam.FlatMap(lambda _, *sides: enumerate(tasks(*sides)), *self._side_inputs)
        return (
            start
            | "List" >> listed.with_output_types(tuple[int, Any])
            | "Spread" >> beam.GroupByKey()
            | "Tasks" >> beam.FlatMap(lambda pair: pair[1])
        )
