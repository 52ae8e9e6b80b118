"""Work on blocks with all cores, in order, with a bounded number of blocks in memory."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, Generic, TypeVar, cast

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """Our threads fill the cores already, and BLAS sums must not depend on the core count."""
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


class Locked:
    """An object with a lock, which can still travel between workers."""

    def __init__(self) -> None:
        self.lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.Lock())


class Conveyor(Generic[_Out]):
    """Runs jobs on threads while the caller reads ahead, and hands results back in order."""

    def __init__(self, threads: int) -> None:
        self._executor = ThreadPoolExecutor(threads)
        self._depth = threads + 1 if threads > 1 else 0
        self._running: deque[Future[_Out]] = deque()

    def push(self, job: Callable[[_Item], _Out], item: _Item) -> Iterator[_Out]:
        self._running.append(self._executor.submit(job, item))
        while len(self._running) > self._depth:
            yield self._running.popleft().result()

    def drain(self) -> Iterator[_Out]:
        while self._running:
            yield self._running.popleft().result()

    def close(self) -> None:
        self._executor.shutdown(cancel_futures=True)


@cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One for each process, as a thread does not survive a fork."""
    return ThreadPoolExecutor(1)


def both(
    first: Callable[[], _Item], second: Callable[[], _Out], at_once: bool
) -> tuple[_Item, _Out]:
    """Two short jobs, for which starting threads would take too long."""
    if not at_once:
        return first(), second()
    other = _helper(os.getpid()).submit(second)
    return first(), other.result()


def in_parallel(
    job: Callable[[_Item], _Out], items: Iterable[_Item], threads: int
) -> Iterator[_Out]:
    conveyor = Conveyor[_Out](threads)
    try:
        for item in items:
            yield from conveyor.push(job, item)
        yield from conveyor.drain()
    finally:
        conveyor.close()
