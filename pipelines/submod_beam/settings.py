"""The options that say how to read files and where to run, as opposed to what to select.

Each option is one annotated key of a `TypedDict`. That declaration gives the keyword argument, the
command-line flag, its help and the function that validates it. `Settings` holds the validated
values. The options that define the problem itself are in the core's request.

A validator takes `label`, the option's name for error messages, and the user's value. It returns
the normalised value, or raises an `InputError`.
"""

import codecs
import os
from collections.abc import Sequence
from typing import Annotated, Any, TypedDict

from submod_core.base.errors import InputError
from submod_core.data.request.options import (
    Names,
    Option,
    OptionValues,
    accept_any,
    check_bool,
    check_options,
    check_text,
    declared_in,
    invalid_value_error,
    parse_names,
    whole_number,
)
from submod_core.model.parsing import Options
from submod_core.run.dedup.options import DedupOptions

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}


def is_dataflow(runner: Any) -> bool:
    """Return whether a value of --runner means Dataflow. This needs no import of Beam."""
    return str(runner).lower() in ("dataflow", "dataflowrunner")


def _check_beam_flags(_: str, value: Any) -> Sequence[str]:
    if not isinstance(value, list | tuple) or not all(isinstance(flag, str) for flag in value):
        raise InputError("beam_options must be a list of text, such as ['--project=demo'].")
    return value


def _check_encoding(label: str, value: Any) -> str:
    """Return the canonical name of a character encoding. "utf-8-sig" counts as "utf-8"."""
    try:
        "".encode(value)
    except (LookupError, TypeError):
        raise InputError(f"There is no {label} {value!r}. Try cp1252 or utf-16.") from None
    return codecs.lookup(value).name.removesuffix("-sig")


def _check_delimiter(label: str, value: Any) -> str:
    """Return the delimiter that is given as a character or by its name, such as "tab"."""
    delimiter = _DELIMITER_NAMES.get(str(value), str(value))
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n\0':
        raise invalid_value_error(label, "one ASCII character, or tab", value)
    return delimiter


def _check_decimal_mark(label: str, value: Any) -> str:
    if value not in (".", ","):
        raise InputError(f"{label} must be . or , and not {value!r}.")
    return str(value)


def _check_path(label: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise invalid_value_error(label, "a path", value)
    return str(os.fspath(value))


class RunnerOptions(TypedDict, total=False):
    """The options for executing a run, which selection and deduplication share."""

    restart: Annotated[
        bool, Option("", "discard the checkpoints in DIR", check_bool, False, may_change=True)
    ]
    runner: Annotated[
        str,
        Option(
            "NAME",
            "a Beam runner, whose options follow --",
            accept_any,
            "DirectRunner",
            may_change=True,
        ),
    ]
    vectors_from: Annotated[
        str | os.PathLike[str],
        Option(
            "DIR",
            "an earlier output, whose vectors of --text are taken for the same texts",
            _check_path,
            is_path=True,
        ),
    ]
    beam_options: Annotated[Sequence[str], Option("", "", _check_beam_flags, (), may_change=True)]


class JobOptions(RunnerOptions, total=False):
    """The options for executing a selection."""

    graph: Annotated[
        str | os.PathLike[str],
        Option(
            "DIR",
            "use a neighbour graph, and keep it here for runs with another k or other constraints",
            _check_path,
            is_path=True,
        ),
    ]
    sharded: Annotated[
        bool,
        Option(
            "",
            "have the workers write the results, as folders of Parquet shards (default: by size)",
            check_bool,
            False,
            may_change=True,
        ),
    ]
    passes_per_job: Annotated[
        int, Option("N", "unroll this many passes in each job", whole_number(1), 1, may_change=True)
    ]


class ReadingOptions(TypedDict, total=False):
    """The options that override what submod detects about text files and workbooks."""

    encoding: Annotated[
        str,
        Option("NAME", "of text files (default: detected)", _check_encoding),
    ]
    delimiter: Annotated[str, Option("CHAR", "between cells (default: detected)", _check_delimiter)]
    decimal: Annotated[
        str, Option("CHAR", "the decimal mark, . or , (default: detected)", _check_decimal_mark)
    ]
    header_line: Annotated[
        int,
        Option(
            "N",
            "the line of the column names, or with --column-names the line above the first row, "
            "from 1 (default: detected)",
            whole_number(1),
        ),
    ]
    column_names: Annotated[
        Names, Option("A,B,…", "the input has no header, and these are its columns", parse_names)
    ]
    sheet: Annotated[
        str, Option("NAME", "of a workbook (default: the one that has the columns)", check_text)
    ]


class FileOptions(Options, JobOptions, ReadingOptions, total=False):
    """The keyword arguments of `select_files`. Each is also a flag of the command."""


class DedupFileOptions(DedupOptions, RunnerOptions, ReadingOptions, total=False):
    """The keyword arguments of `dedup_files`."""


SETTINGS = declared_in(JobOptions) | declared_in(ReadingOptions)


class Settings(OptionValues):
    """The validated values of the options in `SETTINGS`, with defaults for those not given."""

    restart: bool
    runner: Any
    vectors_from: str | None
    beam_options: Sequence[str]
    graph: str | None
    sharded: bool
    passes_per_job: int
    encoding: str | None
    delimiter: str | None
    decimal: str | None
    header_line: int | None
    column_names: tuple[str, ...] | None
    sheet: str | None

    def __init__(self, **given: Any) -> None:
        self.options = check_options(SETTINGS, given)

    def for_other_tables(self) -> "Settings":
        """Return the settings for a side table, which ignores --column-names and --sheet."""
        return Settings(**{**self.options, "column_names": None, "sheet": None})
