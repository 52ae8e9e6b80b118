"""The command line and job files, as one dict of options."""

import argparse
import os
import re
import tomllib
from collections.abc import Sequence
from importlib import metadata
from typing import Any, NoReturn

from submod_core.errors import InputError, did_you_mean
from submod_core.request import CHOICES, OBJECTIVES

JOB_FORMAT = 1

_EXAMPLES = """\
examples:
  25 hubs, at most one in each state:
    submod select airports.csv --objective facility-location --metric haversine \\
        --features latitude,longitude -k 25 --at-most state=1 --id iata --output hubs

  a class-balanced training subset from embeddings:
    submod select 'train/*.parquet' --objective facility-location --metric cosine \\
        --features embedding -k 1000 --at-most label=100 --output subset

  three reviewers for each paper, and at most five papers for each reviewer:
    submod select bids.csv --objective linear --weight score \\
        --at-most paper=3 --at-most reviewer=5 --output assignment

  on Dataflow, with the problem in a job file:
    submod select --job job.toml --runner DataflowRunner -- \\
        --project=P --region=R --temp_location=gs://B/tmp

  score another tool's selection:
    submod evaluate --job job.toml --selection theirs.csv

exit status: 0 done, 1 the run failed, 2 wrong input or options, 130 interrupted
"""

_MANY: dict[str, Any] = {"action": "append"}
_GROUPS: dict[str, list[tuple[str, str, str, dict[str, Any]]]] = {
    "objective": [
        (
            "--objective",
            "NAME",
            f"{', '.join(OBJECTIVES)}, module:Class, or a sum such as 'linear + 0.5*log-det'",
            {},
        ),
        (
            "--features",
            "COLS",
            "columns of numbers or vectors, with commas between; * is a wildcard",
            {},
        ),
        ("--metric", "NAME", f"{', '.join(CHOICES['metric'])} (default: euclidean)", {}),
        (
            "--standardize",
            "",
            "scale each feature to mean 0 and deviation 1",
            {"action": "store_true"},
        ),
        ("--reference", "FILE", "the rows to be served (default: the input's own)", {}),
        (
            "--reference-size",
            "N",
            "how many reference rows to draw (default: grows with k)",
            {"type": int},
        ),
        ("--reference-weight", "COL", "the weight of each reference row", {}),
        ("--radius", "R", "count any longer distance as R", {"type": float}),
        ("--concave", "NAME", "feature-based: sqrt (default), log or sigmoid", {}),
        ("--items", "COL", "coverage: the items that a row holds", {}),
        ("--item-separator", "TEXT", "between the items of a cell (default: a comma)", {}),
        ("--weight", "COL", "linear: the weight of a row", {}),
        (
            "--kernel",
            "NAME",
            "log-det: linear (default) or rbf; other objectives: rbf (default) or cosine",
            {},
        ),
        (
            "--bandwidth",
            "H",
            "of the rbf kernel (default: the spread of the features)",
            {"type": float},
        ),
        ("--redundancy", "L", "graph-cut: the weight of redundancy (default: 1)", {"type": float}),
        (
            "--saturation",
            "A",
            "saturated-coverage: the share that saturates (default: k/rows)",
            {"type": float},
        ),
        ("--neighbors", "COL", "cut: the ids that a row has an edge to", {}),
        ("--edge-weights", "COL", "cut: the weights of those edges (default: 1)", {}),
    ],
    "limits": [
        ("-k", "N", "at most N rows", {"type": int}),
        (
            "--at-most",
            "COL[:VALUE]=N",
            "a quota for each value of a column, or for one (repeatable)",
            _MANY,
        ),
        ("--at-least", "COL[:VALUE]=N", "a lower quota (repeatable)", _MANY),
        ("--degree", "COLS=N", "rows are edges, and each vertex is in at most N of them", _MANY),
        ("--acyclic", "U,V", "the selected edges form a forest", {}),
        ("--matroid", "module:Class", "a matroid of your own (repeatable)", _MANY),
        ("--include", "ID,…", "rows that must be selected", _MANY),
    ],
    "run": [
        (
            "--output",
            "DIR",
            "for the selection, the report and the checkpoints; local or gs://",
            {},
        ),
        ("--job", "FILE.toml", "read options from a job file; the command line overrides it", {}),
        ("--id", "COL", "names the rows in results (default: row numbers from 0)", {}),
        (
            "--target",
            "SHARE",
            "stop once this share of the optimum is certified (default: 0.99)",
            {"type": float},
        ),
        ("--passes", "N", "the most passes (default: 10)", {"type": int}),
        ("--epsilon", "E", "stop once the thresholds prove the factor p + 1 + E", {"type": float}),
        ("--buffer", "N", "rows in the buffer of the randomized algorithm", {"type": int}),
        (
            "--no-refine",
            "",
            "the paper's algorithm alone, from an empty start",
            {"action": "store_false", "dest": "refine"},
        ),
        ("--seed", "N", "for sampling and every random choice (default: 0)", {"type": int}),
        ("--restart", "", "discard the checkpoints in DIR", {"action": "store_true"}),
        ("--runner", "NAME", "a Beam runner (default: DirectRunner); its options follow --", {}),
        (
            "--workers",
            "N",
            "local threads (default: all cores), or the most Dataflow workers",
            {"type": int},
        ),
        (
            "--passes-per-job",
            "N",
            "unroll this many passes in each job (default: 1)",
            {"type": int},
        ),
        (
            "--pause-after",
            "N",
            "for schedulers: go up to pass N, and print the status as JSON",
            {"type": int},
        ),
        ("--verbose", "", "show Beam's log, and tracebacks", {"action": "store_true"}),
    ],
    "reading": [
        ("--on-bad-row", "fail|skip", "for an empty or non-finite number (default: fail)", {}),
        (
            "--encoding",
            "NAME",
            "of text files (default: UTF-8, or what a byte-order mark says)",
            {},
        ),
        ("--delimiter", "CHAR", "between cells (default: detected)", {}),
        ("--decimal", "CHAR", "the decimal mark, . or , (default: detected)", {}),
        (
            "--header-line",
            "N",
            "the line of the column names, from 1 (default: detected)",
            {"type": int},
        ),
    ],
}
_FLAGS = [flag for group in _GROUPS.values() for flag, *_ in group]
_COMMANDS = {
    "select": "pick the best rows, and prove how close to the best possible they are",
    "evaluate": "score a given selection with the same objective, limits and bound",
}
_PATHS = ("output", "reference", "selection")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See {self.prog} --help.")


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
    for name, purpose in _COMMANDS.items():
        needs = "--output DIR" if name == "select" else "--selection FILE"
        usage = f"submod {name} INPUT... --objective NAME [options] {needs} [-- BEAM_OPTIONS]"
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
            help="Parquet, CSV, JSON Lines or .npy: files, folders or patterns",
        )
        if name == "evaluate":
            command.add_argument(
                "--selection",
                metavar="FILE",
                help="a result.json, a table with the --id column, or one id on each line",
            )
        for title, options in _GROUPS.items():
            group = command.add_argument_group(title)
            for flag, metavar, text, more in options:
                group.add_argument(
                    flag, help=text, **({"metavar": metavar, **more} if metavar else more)
                )
    return parser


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
    for word in rest:
        if word.startswith("-"):
            raise InputError(
                f"There is no option {word}. {did_you_mean(word.split('=')[0], _FLAGS)}"
            )
    options = vars(known)
    if options["command"] is None:
        raise InputError("Name a command: select or evaluate. See submod --help.")
    if rest:  # inputs that stand after an option
        options["input"] = options.get("input", []) + rest
    if "include" in options:
        options["include"] = ",".join(options["include"])
    job = _read_job(options.pop("job")) if "job" in options else {}
    if options["command"] == "evaluate":
        job.pop("output", None)  # that folder holds the job's own selection
    beam_options = job.get("beam_options", [])
    if words[cut + 1 :] and isinstance(beam_options, list):
        options["beam_options"] = [*beam_options, *words[cut + 1 :]]
    return job | options


def _read_job(path: str) -> dict[str, Any]:
    """Keys are the flags' names. Relative paths start at the job file."""
    try:
        with open(path, "rb") as file:
            data = file.read()
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        job = {key.replace("-", "_"): value for key, value in tomllib.loads(text).items()}
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"The job file {path} is not TOML in UTF-8: {error}.") from None
    if (version := job.pop("format", JOB_FORMAT)) != JOB_FORMAT:
        raise InputError(
            f"The job file {path} has format {version!r}, and this submod reads format "
            f"{JOB_FORMAT}."
        )
    if "no_refine" in job:
        given = job.pop("no_refine")
        job["refine"] = not given if isinstance(given, bool) else given
    keys = {flag.lstrip("-").replace("-", "_") for flag in _FLAGS} - {"job", "pause_after"}
    keys |= {"input", "refine", "beam_options"}
    for key in job.keys() - keys:
        raise InputError(
            f"The job file {path} has an unknown key {key!r}. {did_you_mean(key, keys)}"
        )

    def beside(name: Any) -> str:
        if not isinstance(name, str):
            raise InputError(f"The job file {path} has {name!r} where a path belongs.")
        return name if re.match(r"\w+://|~", name) else os.path.join(os.path.dirname(path), name)

    if "input" in job:
        job["input"] = [
            beside(each)
            for each in (job["input"] if isinstance(job["input"], list) else [job["input"]])
        ]
    return job | {key: beside(job[key]) for key in _PATHS if key in job}
