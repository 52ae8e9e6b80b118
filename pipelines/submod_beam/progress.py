"""Progress of the running step. Workers in other processes report through Beam's counters alone."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

_PLAIN_INTERVAL = 5.0  # seconds between lines, where there is no terminal


class _Display:
    """A live bar on a terminal, and plain lines elsewhere. Both go to standard error."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.bar = Progress(
            *(SpinnerColumn(), TextColumn("{task.description}", markup=False), BarColumn(24)),
            TextColumn("{task.fields[pace]}"),
            console=self.console,
            transient=True,
            disable=not sys.stderr.isatty(),
        )
        self._task = self.bar.add_task("", pace="", visible=False)
        self._step, self._unit, self._total, self._done = "", "", 0, 0
        self._began = self._printed = 0.0

    def begin(self, step: str, total: int, unit: str) -> None:
        self._step, self._unit, self._total, self._done = step, unit, total, 0
        self._began = self._printed = time.monotonic()
        self.bar.reset(self._task, total=total or None, description=step, visible=True, pace="")
        if self.bar.disable:
            self.console.print(f"{step}: {total:,} {unit}" if total else step)

    def advance(self, amount: int) -> None:
        self._done += amount
        now = time.monotonic()
        rate = self._done / max(now - self._began, 1e-9)
        scanned = (self._done - 1) % max(self._total, 1) + 1  # a job may scan more than once
        left = timedelta(seconds=round((self._total - scanned) / max(rate, 1e-9)))
        pace = f"{rate:,.0f} {self._unit}/s, " + (
            f"{left} left" if scanned < self._total else "working on the results"
        )
        self.bar.update(self._task, completed=min(scanned, self._total - 1), pace=pace)
        if self.bar.disable and now - self._printed >= _PLAIN_INTERVAL:
            self._printed = now
            self.console.print(f"{self._step}: {scanned / max(self._total, 1):.0%}, {pace}")


_display: _Display | None = None


@contextmanager
def displayed() -> Iterator[None]:
    global _display
    _display = _Display()
    try:
        if _display.bar.disable:
            yield
        else:
            with _display.bar:
                yield
    finally:
        _display = None


def begin(step: str, total: int = 0, unit: str = "rows") -> None:
    if _display:
        _display.begin(step, total, unit)


def advance(amount: int) -> None:
    if _display:
        _display.advance(amount)


def say(line: str) -> None:
    if _display:
        _display.console.print(line)


def count_rows(rows: int) -> None:
    from apache_beam.metrics import Metrics

    Metrics.counter("submod", "rows_read").inc(rows)
    advance(rows)
