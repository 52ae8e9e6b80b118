"""Parses the `submod` command line and its job file into one dict of options for `cli.py`.

Options are declared once, beside the code that uses them, each as an `Option` under its Python
keyword. This module groups those declarations for --help, and builds an argparse parser from them.
The dict has only the options that the user gave. Defaults are applied and values are checked later,
in the same way as for the Python API.
"""

import argparse
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated, Any, NoReturn, TypedDict

from submod_core.base.errors import InputError, did_you_mean
from submod_core.data.request.options import Option, accept_any, declared_in, flag
from submod_core.data.request.request import RunOptions
from submod_core.data.request.side_tables import certified_tables
from submod_core.data.request.table_request import TableOptions
from submod_core.model.constraints import ConstraintOptions
from submod_core.model.objectives import BUILT_IN, objective_options
from submod_core.model.parsing import request_options
from submod_core.run.dedup.options import dedup_options

from ..settings import JobOptions, ReadingOptions, RunnerOptions
from .daily import DailyJob, parse_date
from .help_examples import EXAMPLES
from .job_file import read_job

# Options by keyword, under the titles of the sections of --help.
_OptionGroups = dict[str, dict[str, Option]]

# The tables for which `verify` accepts a new path: the input, and then the side tables.
_SIDE_TABLES = tuple(certified_tables(request_options() | dedup_options()))
MOVABLE_TABLES = ("table", *_SIDE_TABLES)

_ABOUT = "Pick the best rows of a large table, and prove how close to the best possible they are."
_EXIT_STATUS = """\
exit status: 0 done, 1 the run or the check failed, 2 wrong input or options,
130 interrupted, 143 terminated"""
_HELP_STYLE: dict[str, Any] = {
    "epilog": _EXIT_STATUS,
    "formatter_class": argparse.RawDescriptionHelpFormatter,
    "allow_abbrev": False,
}

_PURPOSES = {
    "select": "pick the best rows, and prove how close to the best possible they are",
    "dedup": "drop near-duplicates, and keep one representative for each dropped row",
    "evaluate": "score a given selection with the same objective, constraints and bound",
    "verify": "check a run's feasibility, value and bound on its input, without the solver",
    "warm": "compile submod's kernels now, so that no first run waits for them",
}
# The commands that run jobs on a table, each with the middle of its usage line.
_RUN_COMMANDS = {
    "select": "--objective NAME [options] --output DIR",
    "dedup": "--text COL --similarity S [options] --output DIR",
    "evaluate": "--objective NAME [options] --selection FILE",
}


class _CommandOptions(TypedDict, total=False):
    """The options that only the command line declares.

    In the Python API, `objective` and `output` are ordinary arguments, and the rest do not exist.
    """

    objective: Annotated[
        str,
        Option(
            "NAME",
            f"{', '.join(BUILT_IN)}, module:Class, or a sum such as 'linear + 0.5*log-det'",
            accept_any,
        ),
    ]
    output: Annotated[
        str,
        Option(
            "DIR",
            "for the rows, the report and the checkpoints; local, gs://, s3:// or az://",
            accept_any,
            is_path=True,
        ),
    ]
    job: Annotated[
        str,
        Option(
            "FILE.toml", "read options from a job file; the command line overrides it", accept_any
        ),
    ]
    date: Annotated[
        str,
        Option(
            "YYYY-MM-DD",
            "run the job file for this day: fills in {date}, and writes to OUTPUT/YYYY-MM-DD",
            accept_any,
        ),
    ]
    pause_after: Annotated[
        int,
        Option("N", "for schedulers: go up to pass N, and print the status as JSON", accept_any),
    ]
    verbose: Annotated[bool, Option("", "show Beam's log, and tracebacks", accept_any, False)]


def _all_options(groups: _OptionGroups) -> dict[str, Option]:
    return {name: option for group in groups.values() for name, option in group.items()}


def _without(options: dict[str, Option], *names: str) -> dict[str, Option]:
    return {name: option for name, option in options.items() if name not in names}


def _with_usual_first(usual: str, groups: _OptionGroups) -> _OptionGroups:
    """Return the groups, preceded by a new group of the most commonly used options.

    `usual` has the keywords of those options, separated by spaces. An option that is in several
    groups stays only in the first of them.
    """
    unplaced = _all_options(groups)
    arranged = {"common options": {name: unplaced[name] for name in usual.split()}}
    unplaced = _without(unplaced, *usual.split())
    for title, group in groups.items():
        arranged[title] = {name: unplaced[name] for name in group if name in unplaced}
        unplaced = _without(unplaced, *group)
    return arranged


_COMMAND_OPTIONS = declared_in(_CommandOptions)

# The options of `select` and `evaluate`.
SELECT_OPTIONS = _with_usual_first(
    "objective features text items weight metric k at_most budget until id output",
    {
        "more constraints": declared_in(ConstraintOptions),
        "more objective options": objective_options(),
        "run options": declared_in(RunOptions) | declared_in(JobOptions) | _COMMAND_OPTIONS,
        "reading files": declared_in(ReadingOptions),
    },
)
DEDUP_OPTIONS = _with_usual_first(
    "text features similarity prefer against id output",
    {
        "more options for comparing rows": _without(dedup_options(), *declared_in(TableOptions)),
        "run options": (
            declared_in(TableOptions)
            | declared_in(RunnerOptions)
            | {"dry_run": declared_in(RunOptions)["dry_run"]}
            | _without(_COMMAND_OPTIONS, "objective")
        ),
        "reading files": declared_in(ReadingOptions),
    },
)


def _groups_of(command: str | None) -> _OptionGroups:
    return DEDUP_OPTIONS if command == "dedup" else SELECT_OPTIONS


class _RaisingParser(argparse.ArgumentParser):
    """A parser that raises an `InputError` instead of printing its usage and exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def _build_parser() -> argparse.ArgumentParser:
    paragraphs = [_ABOUT, *EXAMPLES[None], "Each command has a --help with all its options."]
    parser = _RaisingParser(prog="submod", description="\n\n".join(paragraphs), **_HELP_STYLE)
    parser.add_argument(
        "--version", action="version", version=f"submod {metadata.version('submod-beam')}"
    )
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name in _RUN_COMMANDS:
        _add_run_command(commands, name)
    _add_verify(commands)
    _add_warm(commands)
    return parser


def _add_run_command(commands: Any, name: str) -> None:
    purpose = _PURPOSES[name]
    command = commands.add_parser(
        name,
        help=purpose,
        description="\n\n".join([f"{purpose.capitalize()}.", *EXAMPLES[name]]),
        usage=f"submod {name} INPUT... {_RUN_COMMANDS[name]} [-- BEAM_OPTIONS]",
        argument_default=argparse.SUPPRESS,  # so that no default overrides the job file
        **_HELP_STYLE,
    )
    command.add_argument(
        "input",
        nargs="*",
        metavar="INPUT",
        help="Parquet, Arrow, CSV, xlsx, JSON Lines, .npy or .npz: files, folders or patterns",
    )
    if name == "evaluate":
        command.add_argument(
            "--selection",
            metavar="FILE",
            help="a result.json, a table with the --id column, or one id on each line",
        )
    for title, options in _groups_of(name).items():
        group = command.add_argument_group(title)
        for keyword, option in options.items():
            if option.help:  # Beam's options have no flag, and follow the --
                group.add_argument(flag(keyword), dest=keyword, **_argparse_settings(option))


def _add_verify(commands: Any) -> None:
    command = commands.add_parser(
        "verify",
        help=_PURPOSES["verify"],
        description=f"{_PURPOSES['verify'].capitalize()}.",
        epilog="exit status: 0 no claim is refuted, 1 one is, 2 there is nothing to verify, "
        "3 with --strict one is not confirmed",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    command.add_argument("output", metavar="DIR", help="the --output of a run")
    if_moved = "where that table is now, if it has moved"
    command.add_argument("--input", dest="table", metavar="FILE", nargs="+", help=if_moved)
    for role in _SIDE_TABLES:
        command.add_argument(flag(role), dest=role, metavar="FILE", nargs=1, help=if_moved)
    command.add_argument("--strict", action="store_true", help="fail if a claim is not confirmed")
    command.add_argument("--verbose", action="store_true", help="show tracebacks")


def _add_warm(commands: Any) -> None:
    command = commands.add_parser("warm", help=_PURPOSES["warm"], description=_PURPOSES["warm"])
    command.add_argument("objectives", nargs="*", metavar="OBJECTIVE", help="by default, all")
    command.add_argument("--verbose", action="store_true", help="show tracebacks")


def help_text(option: Option) -> str:
    """Return an option's help text, with its default and whether it may be repeated."""
    text = option.help
    if option.keyword_type is not bool and option.default not in (None, ()):
        text += f" (default: {option.default})"
    if option.repeatable:
        text += " (repeatable)"
    return text


def _argparse_settings(option: Option) -> dict[str, Any]:
    """Return the keyword arguments of `add_argument` for an option."""
    text = help_text(option).replace("%", "%%")
    if option.keyword_type is bool:
        return {"help": text, "action": "store_false" if option.default else "store_true"}
    if option.repeatable:
        return {"help": text, "metavar": option.metavar, "action": "append"}
    convert = {int: int, int | None: int, float: float}.get(option.keyword_type, str)
    return {"help": text, "metavar": option.metavar, "type": convert}


def _unknown_option_error(word: str, command: str | None) -> InputError:
    """Return the error for an unknown flag, which suggests a similar one that the command has."""
    if command in _RUN_COMMANDS:
        declared = _all_options(_groups_of(command))
        flags = [flag(name) for name, option in declared.items() if option.help]
    elif command == "verify":
        flags = ["--input", "--strict", *map(flag, _SIDE_TABLES)]
    else:
        flags = []
    pointer = f"See submod {command} --help." if command else "See submod --help."
    return InputError(f"There is no option {word}. {did_you_mean(word, flags, pointer)}")


def parse(words: Sequence[str]) -> dict[str, Any]:
    """Return the options of the command line, on top of those of the job file if one is given.

    The options are under their Python keywords, and "command" has the command's name. With a job
    file, "daily_job" has a `DailyJob`.

    Args:
        words: The command line without the program's name. The words after a "--" are for Beam.

    Raises:
        InputError: If a command, a flag or the job file is wrong.
        SystemExit: After the help or the version has been printed.
    """
    parser = _build_parser()
    if not words:
        parser.print_help()
        raise SystemExit(2)
    if words[0] not in _PURPOSES and not words[0].startswith("-"):
        raise InputError(f"There is no command {words[0]!r}. {did_you_mean(words[0], _PURPOSES)}")

    separator = words.index("--") if "--" in words else len(words)
    namespace, extra_words = parser.parse_known_args(words[:separator])
    options = vars(namespace)
    command = options["command"]

    # The extra words are unknown flags, and positional arguments that come after an option.
    for word in extra_words:
        if word.startswith("-"):
            raise _unknown_option_error(word.split("=")[0], command)

    if command is None:
        raise InputError(
            "Name a command: select, dedup, evaluate, verify or warm. See submod --help."
        )
    if command == "warm":
        options["objectives"] = options["objectives"] + extra_words
        return options
    if command == "verify":
        if extra_words:
            raise InputError(
                f"verify takes one folder. Give --input {extra_words[0]} for a moved input."
            )
        return options

    if extra_words:
        options["input"] = options.get("input", []) + extra_words
    # Each value of these may be a comma-separated list.
    for name in options.keys() & {"include", "given", "balance"}:
        options[name] = ",".join(options[name])
    return _merge_with_job_file(options, beam_flags=words[separator + 1 :])


def _take_job_file(options: dict[str, Any]) -> dict[str, Any]:
    """Remove --job and --date from `options`, and return the job file's options for that day."""
    declared = _all_options(_groups_of(options["command"]))
    job = read_job(options.pop("job"), _without(declared, "job", "date", "pause_after"))
    day = parse_date(options.pop("date")) if "date" in options else None
    daily_job = DailyJob(job.get("output"), day)

    # A path that the command line overrides needs no date.
    keys_in_use = job.keys() - options.keys()
    path_keys = [key for key in keys_in_use if key == "input" or declared[key].is_path]
    return job | daily_job.dated_paths(job, path_keys) | {"daily_job": daily_job}


def _merge_with_job_file(options: dict[str, Any], beam_flags: Sequence[str]) -> dict[str, Any]:
    """Return the options of the --job file, if any, overridden by `options`.

    `beam_flags` are appended to the job file's Beam options, and do not replace them.
    """
    job: dict[str, Any] = {}
    if "job" in options:
        job = _take_job_file(options)
    elif "date" in options:
        raise InputError("--date applies only with --job.")
    if options["command"] == "evaluate":
        job.pop("output", None)  # that folder holds the job's own selection

    # A value that is not a list is left for the option's validator to reject.
    job_beam_flags = job.get("beam_options", [])
    if beam_flags and isinstance(job_beam_flags, list):
        options["beam_options"] = [*job_beam_flags, *beam_flags]
    return job | options
