"""The entry point of the `submod` command, which runs a subcommand and prints its outcome.

`arguments.py` parses the command line, and the drivers in `driver/` do the work. This module sets
up the process for them, prints their results, and turns errors into one line and an exit status.

Beam, numba and rich take seconds to import. They are imported inside the functions that need them,
so that --help and mistakes in the options get an answer at once.
"""

import gc
import json
import logging
import os
import signal
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from submod_core.base.errors import InputError, VerificationError
from submod_core.data.request.options import parse_names
from submod_core.run.results.result import Result, pass_table, remarks

from ..errors import RunError
from ..runners.failures import is_out_of_memory, out_of_memory_error
from .arguments import MOVABLE_TABLES, parse
from .beam_import import import_beam_without_cloud
from .standard_streams import tolerate_closed_streams

# The exit statuses other than 0. The last two follow the shell's convention for signals.
_FAILED = 1
_WRONG_INPUT = 2
_NOT_CONFIRMED = 3
_INTERRUPTED = 128 + signal.SIGINT
_TERMINATED = 128 + signal.SIGTERM

_COLUMN_WIDTH = 11  # characters that a column of figures takes, with its padding
_WIDTH_WITHOUT_TERMINAL = 200  # so that no table is folded in a log file


def command() -> int:
    """Run `main` as the whole process, with settings that a calling program might not want."""
    tolerate_closed_streams()
    gc.set_threshold(20_000)  # Beam and the compiler make many objects, and few cycles
    try:
        return main()
    finally:
        gc.freeze()  # so that the collection at exit does not traverse numba's many objects


def main(words: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return the exit status."""
    verbose = False
    try:
        options = parse(sys.argv[1:] if words is None else words)
        verbose = bool(options.pop("verbose", False))
        with ExitStack() as stack:
            _set_logging(verbose, stack)
            return _run_subcommand(options, stack)
    except KeyboardInterrupt:
        print("submod: interrupted. The same command resumes from the last pass.", file=sys.stderr)
        return _INTERRUPTED
    except SystemExit as stop:
        if stop.code != _TERMINATED:
            raise
        print("submod: terminated. The same command resumes from the last pass.", file=sys.stderr)
        return _TERMINATED
    except Exception as error:
        if verbose:
            logging.exception("The run ended with an error.")
        print(f"submod: {_message_for(error)}", file=sys.stderr)
        return _WRONG_INPUT if isinstance(error, InputError) else _FAILED


def _run_subcommand(options: dict[str, Any], stack: ExitStack) -> int:
    """Run the subcommand, and return its exit status. `stack` is closed when it has ended."""
    subcommand = options.pop("command")
    if daily_job := options.pop("daily_job", None):
        options |= daily_job.expand_earlier_days(options)
    if subcommand == "verify":
        return _verify(options)
    if subcommand == "warm":
        _warm(options["objectives"])
    elif subcommand == "dedup":
        _dedup(options, stack)
    else:
        _select_or_evaluate(subcommand, options, stack)
    return 0


def _message_for(error: Exception) -> str:
    if isinstance(error, InputError | RunError | VerificationError):
        return str(error)
    if is_out_of_memory(error):
        return str(out_of_memory_error("The run"))
    return f"{type(error).__name__}: {error}. --verbose shows where."


def _set_logging(verbose: bool, stack: ExitStack) -> None:
    """Show the whole log if `verbose`. Otherwise hide warnings and most records.

    The previous handlers and warning filters are restored when `stack` is closed.
    """
    if verbose:
        logging.basicConfig(level=logging.INFO)
        return
    stack.enter_context(warnings.catch_warnings(action="ignore"))
    root = logging.getLogger()
    stack.callback(setattr, root, "handlers", root.handlers)
    root.handlers = [_DelayNoticeHandler()]
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")


class _DelayNoticeHandler(logging.Handler):
    """Prints submod's own log records and Beam's notices of retries, and drops all others."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.name == "submod":
            print(record.getMessage(), file=sys.stderr)
        elif record.name == "apache_beam.utils.retry":
            cause = record.getMessage().split("exception: ", 1)[-1].splitlines()[0]
            print(f"Beam will try again, after: {cause}", file=sys.stderr)


@contextmanager
def _pausing_garbage_collection() -> Iterator[None]:
    """Return a context for the first import of Beam, in which the garbage collector is off.

    That import makes many long-lived objects, which the collector would traverse repeatedly.
    """
    if "apache_beam" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _verify(options: dict[str, Any]) -> int:
    """Check a finished run, print the verdict, and return the exit status."""
    with _pausing_garbage_collection():
        from .. import progress
        from ..driver.verification import verify_folder

    moved = {role: options[role] for role in MOVABLE_TABLES if role in options}
    with progress.show_progress():
        verification = verify_folder(options["output"], moved)
    print(verification)
    return _NOT_CONFIRMED if verification.unconfirmed and options.get("strict") else 0


def _warm(objectives: list[str]) -> None:
    from .. import progress
    from .warming import warm

    with progress.show_progress():
        folder = warm(objectives)
    print(f"The compiled kernels are in {folder}.")


def _check_options(options: dict[str, Any], required: Sequence[str]) -> None:
    """Raise an `InputError` if a required option is missing, or --pause-after is negative."""
    for name in required:
        is_waived = name == "output" and options.get("dry_run")
        if not options.get(name) and not is_waived:
            wanted = "an INPUT" if name == "input" else f"--{name}"
            raise InputError(f"Give {wanted}. See submod --help.")
    pause_after = options.get("pause_after", 0)
    if pause_after < 0:
        raise InputError(f"--pause-after must be 0 or more, not {pause_after}.")


def _start_compiling(
    stack: ExitStack, runs: Callable[[], list[str]], options: dict[str, Any]
) -> None:
    """Start compiling kernels in the background, until `stack` is closed.

    `runs` returns the kinds of run whose kernels are needed, such as "dedup/plain". Call this
    before Beam is imported, so that compiling and importing overlap.
    """
    from ..settings import is_dataflow
    from .warming import compiling_ahead

    # On Dataflow the kernels run on other machines, which are what --workers counts.
    if not (options.get("dry_run") or is_dataflow(options.get("runner"))):
        stack.enter_context(compiling_ahead(runs, options.get("workers")))


def _dedup(options: dict[str, Any], stack: ExitStack) -> None:
    """Run a deduplication, and print its result, or its status if it pauses."""
    _check_options(options, ["input", "output"])
    inputs = options.pop("input")
    output = options.pop("output", None)
    pause_after = options.pop("pause_after", None)

    with _pausing_garbage_collection():
        _start_compiling(stack, lambda: ["dedup/plain"], options)
        if not options.get("runner"):
            import_beam_without_cloud()
        from submod_core.run.dedup.result import threshold_table

        from .. import progress
        from ..driver.dedup_tables import dedup_source
        from ..driver.deduplication import DedupDriver
        from ..driver.dry_run import dedup_dry_run

    if options.pop("dry_run", False):
        print(dedup_dry_run(dedup_source(inputs, output, options)))
        return

    with progress.show_progress(), DedupDriver(inputs, output, options).open() as driver:
        result = driver.complete() if pause_after is None else driver.advance(pause_after)
    if isinstance(result, dict):
        print(json.dumps(result))
        return
    table = threshold_table(result) if result.stricter else []
    wrote = f"Wrote kept/, duplicates/, report.html and result.json to {output}."
    _print_report(table, [*result.notes, wrote], str(result))


def _select_or_evaluate(subcommand: str, options: dict[str, Any], stack: ExitStack) -> None:
    """Select rows or score a given selection, and print the result, or the status if it pauses."""
    last_required = "selection" if subcommand == "evaluate" else "output"
    _check_options(options, ["input", "objective", last_required])
    inputs = options.pop("input")
    objective = options.pop("objective")
    output = options.pop("output", None)
    selection = options.pop("selection", None)
    pause_after = options.pop("pause_after", None)

    has_user_code = ":" in str(objective) or options.get("matroid")
    if has_user_code:
        _make_current_folder_importable()

    with _pausing_garbage_collection():
        from .warming import likely_runs

        _start_compiling(stack, partial(likely_runs, inputs, objective, options), options)
        if not (has_user_code or options.get("runner")):  # either might need a cloud connector
            import_beam_without_cloud()
        from .. import progress
        from ..checkpoints.names import ReservedPaths
        from ..driver.dry_run import dry_run
        from ..driver.selection import SelectionDriver
        from ..driver.source import Source
        from ..reading.selection import read_selection
        from ..storage import normalize_path

    given_selection = None
    if selection:
        reserved = ReservedPaths(output and normalize_path(output), graph=None)
        given_selection = read_selection(
            selection, _id_column(options), lambda path: path in reserved
        )
    if options.get("dry_run"):
        print(dry_run(Source.for_selection(inputs, objective, output, options, given_selection)))
        return

    folder = output or stack.enter_context(tempfile.TemporaryDirectory())
    with progress.show_progress():
        source = Source.for_selection(inputs, objective, folder, options, given_selection)
        with SelectionDriver(source, folder).open() as driver:
            result = driver.complete() if pause_after is None else driver.advance(pause_after)
    if isinstance(result, dict):
        print(json.dumps(result))
    else:
        _print_selection(result, output)


def _make_current_folder_importable() -> None:
    """Let this process and local workers import the user's own modules from the current folder."""
    folder = os.getcwd()
    sys.path.append(folder)
    python_path = os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = f"{python_path}{os.pathsep}{folder}" if python_path else folder


def _id_column(options: dict[str, Any]) -> str | None:
    """Return the column that identifies the rows: --id, or else the site column of --pairs."""
    pair_columns = parse_names("--pairs", options["pairs"]) if options.get("pairs") else ()
    return options.get("id") or next(iter(pair_columns), None)


def _print_selection(result: Result, output: str | None) -> None:
    """Print a selection's passes, its remarks, the files in any output folder, and its summary."""
    lines = list(remarks(result))
    if output:
        lines.append(f"Wrote {', '.join(_written_files(result))} and result.json to {output}.")
    _print_report(pass_table(result), lines, str(result))


def _written_files(result: Result) -> list[str]:
    """Return what a selection has written to its output folder, apart from result.json."""
    if result.folders:
        return [*(f"{name}/" for name in result.folders.values()), "report.html"]
    files = ["selection.parquet", "selection.csv", "report.html"]
    if result.counts is not None:
        files.append("assignments.parquet")
    if result.certificate is not None:
        files.append("the certificate")
    return files


def _print_report(table_rows: list[tuple[str, ...]], lines: list[str], summary: str) -> None:
    """Print a table, some lines of text, and a summary in bold.

    The first of `table_rows` is the header. A table with no other row is left out.
    """
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from ..storage import printable_name

    width = None if sys.stdout.isatty() else _WIDTH_WITHOUT_TERMINAL
    console = Console(markup=False, highlight=False, emoji=False, width=width)
    if len(table_rows) > 1:
        header, *body = table_rows
        is_tight = console.width < _COLUMN_WIDTH * len(header)
        padding = 0 if is_tight else 1
        table = Table(box=box.SIMPLE_HEAD, padding=(0, padding), show_edge=not is_tight)
        for name in header:
            table.add_column(name, justify="right", overflow="fold")
        for row in body:
            table.add_row(*row)
        console.print(table)

    for line in lines:
        console.print(printable_name(line), soft_wrap=True)
    console.print(summary, style="bold", soft_wrap=True)
