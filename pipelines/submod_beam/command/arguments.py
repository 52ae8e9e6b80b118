"""The command line and job files, as one dict of options."""

import argparse
from collections.abc import Sequence
from importlib import metadata
from typing import Annotated, Any, NoReturn, TypedDict

from submod_core.duplicates.options import dedup_options
from submod_core.errors import InputError, did_you_mean
from submod_core.objectives import BUILT_IN, objective_options
from submod_core.request.limits import LimitOptions
from submod_core.request.options import Option, anything, declared_in, flag
from submod_core.request.request import RunOptions, TableOptions
from submod_core.results.certificate import TABLE_ROLES

from ..settings import JobOptions, ReadingOptions, RunnerOptions
from .job_file import read_job

_EXAMPLES = """\
examples:
  25 hubs, at most one in each state:
    submod select airports.csv --objective facility-location --metric haversine \\
        --features latitude,longitude -k 25 --at-most state=1 --id iata --output hubs

  a class-balanced training subset from embeddings:
    submod select 'train/*.parquet' --objective facility-location --metric cosine \\
        --features embedding -k 1000 --at-most label=100 --output subset

  a corpus without near-duplicates, with the best copy of each:
    submod dedup s3://corpus/in --text body --similarity 0.95 --prefer quality --output clean

  up to three reviewers for each paper but at least one, and at most five papers for each reviewer:
    submod select bids.csv --objective linear --weight score \\
        --at-most paper=3 --at-least paper=1 --at-most reviewer=5 --output assignment

  on Dataflow, with the problem in a job file:
    submod select --job job.toml --runner DataflowRunner -- \\
        --project=P --region=R --temp_location=gs://B/tmp

  score another tool's selection:
    submod evaluate --job job.toml --selection theirs.csv

  check a result without trusting the solver:
    submod verify hubs

exit status: 0 done, 1 the run or the check failed, 2 wrong input or options,
130 interrupted, 143 terminated
"""


class _CommandOptions(TypedDict, total=False):
    objective: Annotated[
        str,
        Option(
            "NAME",
            f"{', '.join(BUILT_IN)}, module:Class, or a sum such as 'linear + 0.5*log-det'",
            anything,
        ),
    ]
    output: Annotated[
        str,
        Option(
            "DIR",
            "for the rows, the report and the checkpoints; local, gs://, s3:// or az://",
            anything,
            is_path=True,
        ),
    ]
    job: Annotated[
        str,
        Option(
            "FILE.toml", "read options from a job file; the command line overrides it", anything
        ),
    ]
    pause_after: Annotated[
        int, Option("N", "for schedulers: go up to pass N, and print the status as JSON", anything)
    ]
    verbose: Annotated[bool, Option("", "show Beam's log, and tracebacks", anything, False)]


_OF_COMMAND = declared_in(_CommandOptions)
_GROUPS = {
    "command": _OF_COMMAND,
    "objective": objective_options(),
    "limits": declared_in(LimitOptions),
    "run": declared_in(RunOptions) | declared_in(JobOptions),
    "reading": declared_in(ReadingOptions),
}
_DEDUP_GROUPS = {
    "command": {name: each for name, each in _OF_COMMAND.items() if name != "objective"},
    "duplicates": {
        n: it for n, it in dedup_options().items() if n not in declared_in(TableOptions)
    },
    "run": declared_in(TableOptions) | declared_in(RunnerOptions),
    "reading": declared_in(ReadingOptions),
}
_USAGES = {
    "select": "--objective NAME [options] --output DIR",
    "dedup": "--features COLS --similarity S [options] --output DIR",
    "evaluate": "--objective NAME [options] --selection FILE",
}
_COMMANDS = {
    "select": "pick the best rows, and prove how close to the best possible they are",
    "dedup": "drop near-duplicates, so that each has a kept duplicate and no two kept rows are",
    "evaluate": "score a given selection with the same objective, limits and bound",
    "verify": "check a run's feasibility, value and bound on its input, without the solver",
    "warm": "compile submod's kernels now, so that no first run waits for them",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


def _groups_of(command: str | None) -> dict[str, dict[str, Option]]:
    return _DEDUP_GROUPS if command == "dedup" else _GROUPS


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "epilog": _EXAMPLES,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    about = (
        "Pick the best k rows of a large table under quotas, with a proven bound on the optimum."
    )
    parser = _Parser(prog="submod", description=about, **style)
    parser.add_argument(
        "--version", action="version", version=f"submod {metadata.version('submod-beam')}"
    )
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, needs in _USAGES.items():
        purpose, usage = _COMMANDS[name], f"submod {name} INPUT... {needs} [-- BEAM_OPTIONS]"
        command = commands.add_parser(
            name,
            help=purpose,
            description=purpose,
            usage=usage,
            argument_default=argparse.SUPPRESS,
            **style,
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
                    group.add_argument(flag(keyword), dest=keyword, **_as_argument(option))
    _add_verify(commands)
    _add_warm(commands)
    return parser


def _add_verify(commands: Any) -> None:
    command = commands.add_parser(
        "verify",
        help=_COMMANDS["verify"],
        description=_COMMANDS["verify"],
        epilog="exit status: 0 no claim is refuted, 1 one is, 2 there is nothing to verify, "
        "3 with --strict one is not confirmed",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    )
    command.add_argument("output", metavar="DIR", help="the --output of a run")
    for role in TABLE_ROLES:
        command.add_argument(
            "--input" if role == "table" else flag(role),
            dest=role,
            metavar="FILE",
            nargs="+" if role == "table" else 1,
            help="where that table is now, if it has moved",
        )
    command.add_argument("--strict", action="store_true", help="fail if a claim is not confirmed")
    command.add_argument("--verbose", action="store_true", help="show tracebacks")


def _add_warm(commands: Any) -> None:
    command = commands.add_parser("warm", help=_COMMANDS["warm"], description=_COMMANDS["warm"])
    command.add_argument("objectives", nargs="*", metavar="OBJECTIVE", help="by default, all")
    command.add_argument("--verbose", action="store_true", help="show tracebacks")


def _as_argument(option: Option) -> dict[str, Any]:
    text = option.help.replace("%", "%%")
    if option.keyword_type is bool:
        return {"help": text, "action": "store_false" if option.default else "store_true"}
    if option.default not in (None, ()):
        text += f" (default: {option.default})"
    if option.repeatable:
        return {"help": text + " (repeatable)", "metavar": option.metavar, "action": "append"}
    convert = {int: int, int | None: int, float: float}.get(option.keyword_type, str)
    return {"help": text, "metavar": option.metavar, "type": convert}


def parse(words: Sequence[str]) -> dict[str, Any]:
    """The options of the job file, overridden by those of the command line."""
    cut = words.index("--") if "--" in words else len(words)
    parser = _parser()
    if not words:
        parser.print_help()
        raise SystemExit(2)
    if words[0] not in _COMMANDS and not words[0].startswith("-"):
        raise InputError(f"There is no command {words[0]!r}. {did_you_mean(words[0], _COMMANDS)}")
    known, rest = parser.parse_known_args(words[:cut])
    declared = {n: it for group in _groups_of(known.command).values() for n, it in group.items()}
    for word in rest:
        if word.startswith("-"):
            flags = [flag(name) for name, option in declared.items() if option.help]
            raise InputError(
                f"There is no option {word}. {did_you_mean(word.split('=')[0], flags)}"
            )
    options = vars(known)
    if options["command"] is None:
        raise InputError(
            "Name a command: select, dedup, evaluate, verify or warm. See submod --help."
        )
    if options["command"] == "warm":
        return options | {"objectives": options["objectives"] + rest}
    if options["command"] == "verify":
        if rest:
            raise InputError(f"verify takes one folder. Give --input {rest[0]} for a moved input.")
        return options
    if rest:  # inputs that stand after an option
        options["input"] = options.get("input", []) + rest
    for name in options.keys() & {"include", "balance"}:
        options[name] = ",".join(options[name])
    keys = {name: each for name, each in declared.items() if name not in ("job", "pause_after")}
    job = read_job(options.pop("job"), keys) if "job" in options else {}
    if options["command"] == "evaluate":
        job.pop("output", None)  # that folder holds the job's own selection
    beam_options = job.get("beam_options", [])
    if words[cut + 1 :] and isinstance(beam_options, list):
        options["beam_options"] = [*beam_options, *words[cut + 1 :]]
    return job | options
