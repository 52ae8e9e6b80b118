"""Ordered parallel maps on threads, and the number of cores that they may use.

Threads can keep all cores busy, because kernels, NumPy and Arrow all release the GIL. Results
always come back in the order of the inputs, so they do not depend on the number of threads.
"""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar, cast

from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Out = TypeVar("_Out")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Return how many cores this process may use, given its affinity and any container's quota."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return min([cores, *_cpu_quotas()])


@cache
def _cpu_quotas() -> list[int]:
    """Return the CPU quotas of this process's cgroups and their ancestors, rounded up to cores."""
    cgroups = {Path()}
    with suppress(OSError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            cgroup = Path(line.split(":", 2)[-1].lstrip("/"))
            cgroups |= {cgroup, *cgroup.parents}

    quotas = []
    for cgroup in cgroups:
        v1_folder = _CGROUP_ROOT / "cpu" / cgroup
        v1_files = [v1_folder / "cpu.cfs_quota_us", v1_folder / "cpu.cfs_period_us"]
        v2_files = [_CGROUP_ROOT / cgroup / "cpu.max"]
        for files in (v2_files, v1_files):
            # Without a quota, cgroup v2 has "max", which raises ValueError, and v1 has −1.
            with suppress(OSError, ValueError):
                text = " ".join(file.read_text() for file in files)
                quota, period = map(int, text.split())
                if quota > 0:
                    quotas.append(-(-quota // period))
    return quotas


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """Limit BLAS to one thread, until the returned context exits.

    Our own threads already use all cores, and multi-threaded BLAS would make the rounding of sums
    depend on the number of cores.
    """
    return cast(AbstractContextManager[object], _controller().limit(limits=1, user_api="blas"))


class Locked:
    """A base class for picklable objects that have a lock. An unpickled copy gets a new lock."""

    def __init__(self) -> None:
        self.lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=threading.Lock())


class OrderedExecutor(Generic[_Out]):
    """A thread pool that returns results in order, and bounds the number of items in memory.

    Args:
        threads: The size of the pool. With 1, each result is awaited as soon as it is submitted.
        ahead: How many items may wait for a thread while the caller reads the next one.
    """

    def __init__(self, threads: int, ahead: int = 1) -> None:
        self._executor = ThreadPoolExecutor(threads)
        self._max_pending = threads + ahead if threads > 1 else 0
        self._pending: deque[Future[_Out]] = deque()

    def push(self, function: Callable[[_Item], _Out], item: _Item) -> Iterator[_Out]:
        """Submit `function(item)`, and yield the oldest results while too many are pending.

        This is a generator, so nothing is submitted unless the caller iterates over it.
        """
        self._pending.append(self._executor.submit(function, item))
        while len(self._pending) > self._max_pending:
            yield self._pending.popleft().result()

    def drain(self) -> Iterator[_Out]:
        """Wait for all pending results, and yield them in the order of submission."""
        while self._pending:
            yield self._pending.popleft().result()

    def close(self) -> None:
        """Cancel the calls that have not started, and wait for the running ones."""
        self._executor.shutdown(cancel_futures=True)


@cache
def _shared_pool(process_id: int, threads: int) -> ThreadPoolExecutor:
    """Return a long-lived pool. Each process has its own, as threads do not survive a fork."""
    return ThreadPoolExecutor(threads)


def parallel_map(
    function: Callable[[_Item], _Out], items: Sequence[_Item], threads: int
) -> list[_Out]:
    """Return `[function(item) for item in items]`, computed on up to `threads` threads.

    This suits short calls, for which starting threads would take too long: it uses a shared pool,
    and the calling thread does its share of the work.
    """
    if min(threads, len(items)) <= 1:
        return [function(item) for item in items]

    results: dict[int, _Out] = {}
    unclaimed = iter(range(len(items)))  # shared by all threads

    def work() -> None:
        for position in unclaimed:
            results[position] = function(items[position])

    extra_threads = min(threads, len(items)) - 1
    futures = [_shared_pool(os.getpid(), threads - 1).submit(work) for _ in range(extra_threads)]
    try:
        work()
    finally:
        # Exhaust the iterator, so that after an error the other threads start nothing new.
        deque(unclaimed, maxlen=0)
        for future in futures:
            was_cancelled = future.cancel()
            if not was_cancelled:
                future.result()
    return [results[position] for position in range(len(items))]


def parallel_imap(
    function: Callable[[_Item], _Out], items: Iterable[_Item], threads: int
) -> Iterator[_Out]:
    """Yield `function(item)` for each item in order, computed on `threads` threads.

    The items are read lazily, and only a few more than there are threads are in memory at a time.
    """
    remaining = iter(items)
    head = deque(islice(remaining, 2))
    if len(head) < 2:  # starting a thread can take longer than a small table's only block
        yield from map(function, head)
        return

    executor = OrderedExecutor[_Out](threads)
    try:
        while head:  # which must not keep its items in memory
            yield from executor.push(function, head.popleft())
        for item in remaining:
            yield from executor.push(function, item)
        yield from executor.drain()
    finally:
        executor.close()
