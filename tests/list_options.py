"""Writes the manual's page of options from their declarations: `make option-list`."""

import inspect
from pathlib import Path
from typing import get_args, get_type_hints

from submod_beam import dedup_files, select_files
from submod_beam.command.arguments import DEDUP_OPTIONS, SELECT_OPTIONS, help_text
from submod_core import dedup, evaluate, select
from submod_core.data.request.options import declared_in, flag

PAGE = Path(__file__).parent.parent / "docs" / "reference" / "options.md"

_NOT_IN_JOB_FILES = ("job", "date", "pause_after")
_OPENING = """\
# Options

<!-- `make option-list` writes this page from the declarations of the options. -->

This page lists the options of `submod select`, `submod evaluate` and `submod dedup`.
`evaluate` also needs `--selection FILE`, the selection to score, which no job file can give.
[`submod verify`](verification.md) has its own page.

`COLS` is a list of columns with commas between them, and may hold `*` patterns. Options for Beam go
at the end of the command, after `--`.

## Job files and Python

Most options are also keys of a [job file](input-files.md#job-files), and arguments of the
[Python functions](python.md). For example, `--at-most` is the key `at-most` and the keyword
`at_most`. Two keywords differ from their flags: `--with` is `with_`, and `--no-refine` is
`refine=False`.
"""


def _flagged_options(groups):
    """Return the options of a command that have a flag, by keyword."""
    return {
        name: option for group in groups.values() for name, option in group.items() if option.help
    }


def _arguments_of(function):
    """Return the names of a function's parameters, including those of its `**options`."""
    [keywords] = get_args(get_type_hints(function)["options"])
    return {*inspect.signature(function).parameters, *declared_in(keywords)}


def _flag_list(names):
    return ", ".join(f"`{flag(name)}`" for name in names)


def _exceptions_table():
    """Yield the table of the options that job files and each Python function do not take."""
    yield "\n| in | every option of the command is available, except |\n|---|---|\n"
    yield f"| a job file | {_flag_list(_NOT_IN_JOB_FILES)} |\n"
    for function, groups in (
        (select_files, SELECT_OPTIONS),
        (dedup_files, DEDUP_OPTIONS),
        (select, SELECT_OPTIONS),
        (evaluate, SELECT_OPTIONS),
        (dedup, DEDUP_OPTIONS),
    ):
        arguments = _arguments_of(function)
        missing = [name for name in _flagged_options(groups) if name not in arguments]
        yield f"| `{function.__name__}()` | {_flag_list(missing)} |\n"


def _option_row(name, option):
    usage = f"{flag(name)} {option.metavar}".strip()
    meaning = help_text(option).replace("*", r"\*")
    cells = [cell.replace("|", r"\|") for cell in (f"`{usage}`", meaning)]
    return f"| {' | '.join(cells)} |\n"


def _option_tables(heading, groups, left_out=()):
    """Yield a section with a table for each group, without the options named in `left_out`."""
    yield f"\n## {heading}\n"
    for title, options in groups.items():
        rows = [
            _option_row(name, option)
            for name, option in options.items()
            if option.help and name not in left_out
        ]
        if rows:
            yield f"\n| {title} | meaning |\n|---|---|\n"
            yield from rows


def page():
    """Return the text of the page."""
    select_options = _flagged_options(SELECT_OPTIONS)
    dedup_options = _flagged_options(DEDUP_OPTIONS)
    shared = [name for name, option in dedup_options.items() if select_options.get(name) == option]
    return "".join(
        [
            _OPENING,
            *_exceptions_table(),
            *_option_tables("select and evaluate", SELECT_OPTIONS),
            *_option_tables("dedup", DEDUP_OPTIONS, left_out=shared),
            f"\nThese options mean the same as for `select`: {_flag_list(shared)}.\n",
        ]
    )


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
