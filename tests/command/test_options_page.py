"""Checks the manual's page of options against what job files and the Python functions accept."""

import re
from functools import partial
from pathlib import Path

import pytest

import list_options
from submod_beam import dedup_files, select_files
from submod_beam.command.arguments import DEDUP_OPTIONS, SELECT_OPTIONS, parse
from submod_core import InputError, dedup, evaluate, select
from submod_core.data.request.options import flag

GROUPS = {"select": SELECT_OPTIONS, "dedup": DEDUP_OPTIONS}
TABLE = {"score": [1, 2]}


def keywords_of(command):
    groups = GROUPS[command].values()
    return [name for group in groups for name, option in group.items() if option.help]


def listed_exceptions(place):
    """Return the flags that the page says are not available in a place, such as a job file."""
    lines = list_options.PAGE.read_text("utf-8").splitlines()
    [row] = [line for line in lines if line.startswith(f"| {place} |")]
    return set(re.findall(r"`(-[\w-]+)`", row))


def error_of(function, *arguments, **keywords):
    """Return the message of the `InputError` that a call raises, or "" if it succeeds."""
    try:
        function(*arguments, **keywords)
    except InputError as error:
        return str(error)
    return ""


def test_the_page_of_options_is_that_of_their_declarations():
    assert list_options.PAGE.read_text("utf-8") == list_options.page(), "run: make option-list"


@pytest.mark.parametrize("command", GROUPS)
def test_the_page_names_the_options_that_a_job_file_refuses(here, command):
    refused = set()
    for keyword in keywords_of(command):
        key = flag(keyword).lstrip("-")
        Path("job.toml").write_text(f'{key} = "1"')
        if "unknown key" in error_of(parse, [command, "--job", "job.toml"]):
            refused.add(flag(keyword))

    assert refused == listed_exceptions("a job file")


@pytest.mark.parametrize(
    ("command", "call"),
    [
        ("select", partial(select_files, "table.csv", objective="linear", output="out")),
        ("dedup", partial(dedup_files, "table.csv", output="out")),
        ("select", partial(select, TABLE, objective="linear")),
        ("select", partial(evaluate, TABLE, [0], objective="linear")),
        ("dedup", partial(dedup, TABLE)),
    ],
    ids=lambda value: value if isinstance(value, str) else value.func.__name__,
)
def test_the_page_names_the_options_that_a_function_refuses(here, command, call):
    refused = set()
    for keyword in set(keywords_of(command)) - call.keywords.keys():
        # None stands for an option's default, so only its name can be at fault.
        if f"no option {keyword!r}" in error_of(call, **{keyword: None}):
            refused.add(flag(keyword))

    assert refused == listed_exceptions(f"`{call.func.__name__}()`")
