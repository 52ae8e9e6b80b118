"""Shows the progress of the running step on standard error.

The `submod` command turns the display on with `show_progress`. Outside that context the functions
here show nothing, so a call from Python is silent. Workers in other processes show nothing either,
and report only through the Beam counter of `count_rows`.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn

_PLAIN_INTERVAL = 5.0  # seconds between progress lines when standard error is not a terminal
_TINY = 1e-9  # a floor for divisors that may be zero


class _Display:
    """A live progress bar on a terminal, and plain lines of text elsewhere."""

    def __init__(self) -> None:
        self.console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
        self.bar = Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            BarColumn(24),
            TextColumn("{task.fields[pace]}"),
            console=self.console,
            transient=True,
            disable=not sys.stderr.isatty(),
        )
        self._task = self.bar.add_task("", pace="", visible=False)
        self._step = ""
        self._unit = ""
        self._total = 0
        self._done = 0
        self._started_at = 0.0
        self._printed_at = 0.0

    def begin(self, step: str, total: int, unit: str) -> None:
        """Reset the display for a new step."""
        self._step = step
        self._unit = unit
        self._total = total
        self._done = 0
        self._started_at = time.monotonic()
        self._printed_at = self._started_at

        self.bar.reset(self._task, total=total or None, description=step, visible=True, pace="")
        if self.bar.disable:
            self.console.print(f"{step}: {total:,} {unit}" if total else step)

    def advance(self, amount: int) -> None:
        """Count more units as done, and update the rate and the estimate of the remaining time."""
        self._done += amount
        now = time.monotonic()
        rate = self._done / max(now - self._started_at, _TINY)

        # One job may scan the table several times, so the count wraps around.
        scanned = (self._done - 1) % max(self._total, 1) + 1
        if scanned < self._total:
            seconds_left = round((self._total - scanned) / max(rate, _TINY))
            remaining = f"{timedelta(seconds=seconds_left)} left"
        else:
            remaining = "finishing"
        pace = f"{rate:,.0f} {self._unit}/s, {remaining}"

        # The bar stays short of its end, at which rich would stop the spinner.
        self.bar.update(self._task, completed=min(scanned, self._total - 1), pace=pace)
        if self.bar.disable and now - self._printed_at >= _PLAIN_INTERVAL:
            self._printed_at = now
            self.console.print(f"{self._step}: {scanned / max(self._total, 1):.0%}, {pace}")


_display: _Display | None = None


@contextmanager
def show_progress() -> Iterator[None]:
    """Show the progress and the messages of this process for the duration of the block."""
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
    """Announce a step that will process `total` units. A total of 0 means that it is unknown."""
    if _display:
        _display.begin(step, total, unit)


def advance(amount: int) -> None:
    """Count `amount` more units of the current step as done."""
    if _display and amount:  # the display would take a count of 0 for a finished scan
        _display.advance(amount)


def print_line(line: str) -> None:
    """Print a message above the progress bar."""
    if _display:
        _display.console.print(line)


def count_rows(rows: int) -> None:
    """Count rows as read, both on the display and in the Beam counter `rows_read`."""
    from apache_beam.metrics import Metrics  # imported late, as Beam is slow to load

    Metrics.counter("submod", "rows_read").inc(rows)
    advance(rows)
