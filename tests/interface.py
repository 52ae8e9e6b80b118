"""Describes the public interface, through that interface alone.

`python tests/interface.py` prints it, and `make release-fixtures` records it for a release.
"""

import contextlib
import inspect
import io
import json
import re
import runpy
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import get_args, get_type_hints
from unittest.mock import patch

import submod_beam
import submod_core


def _command(*words):
    """What the command prints."""
    printed = io.StringIO()
    with (
        patch.object(sys, "argv", ["submod", *words]),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        contextlib.suppress(SystemExit),
    ):
        runpy.run_module("submod_beam", run_name="__main__")
    return printed.getvalue()


def _members():
    for package in (submod_core, submod_beam):
        for name in package.__all__:
            member = getattr(package, name)
            yield f"{package.__name__}.{name}", member
            for own in vars(member) if inspect.isclass(member) else ():
                if not own.startswith("_") and callable(getattr(member, own)):
                    yield f"{package.__name__}.{name}.{own}", getattr(member, own)


def _parameters(function):
    def default(parameter):
        is_required = parameter.default is parameter.empty and "VAR" not in parameter.kind.name
        return "required" if is_required else repr(parameter.default)

    return [
        {"name": each.name, "kind": each.kind.name, "default": default(each)}
        for each in inspect.signature(function).parameters.values()
    ]


def _keywords(function):
    """Those of `**options: Unpack[...]`."""
    hint = get_type_hints(function.__init__ if inspect.isclass(function) else function)
    return [name for each in get_args(hint.get("options")) for name in each.__annotations__]


def _properties(members):
    """Yield the full name of each public property of the public classes."""
    for name, member in members.items():
        for own, value in vars(member).items() if inspect.isclass(member) else ():
            if not own.startswith("_") and isinstance(value, property | cached_property):
                yield f"{name}.{own}"


def _is_job_key(key, command="select"):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.toml").write_text(f'{key} = "x"')
        return "unknown key" not in _command(command, "--job", f"{folder}/job.toml")


def _choices(option, objective):
    """The values that the refusal of an unknown one lists."""
    try:
        submod_core.select([1.0], objective, **({option: "?"} if option else {}))
    except submod_core.InputError as error:
        return re.findall(r"'([\w-]+)'", str(error).split("Known:")[1])


def describe():
    members = dict(_members())
    errors = {n: m for n, m in members.items() if inspect.isclass(m) and issubclass(m, Exception)}
    functions = {name: member for name, member in members.items() if name not in errors}
    flags = {
        f"{command} {flag}": bool(value)
        for command in ("select", "evaluate", "dedup", "verify", "warm")
        for flag, value in re.findall(r"^  (--?[a-z-]+)( \S)?", _command(command, "--help"), re.M)
    }
    keys = {"input", "refine", "beam-options"}
    keys |= {flag.split()[1].lstrip("-") for flag in flags if not flag.startswith("dedup")}
    dedup_keys = {flag.split()[1].lstrip("-") for flag in flags if flag.startswith("dedup")}
    result = submod_core.select([1.0], "linear", k=1).to_dict()
    fitted = submod_core.Selector(1, "linear").fit([1.0])
    choices = {"objective": _choices(None, "?")} | {
        option: _choices(option, "linear")
        for option in ("metric", "concave", "kernel", "on_bad_row")
    }
    present = {
        "keywords": [f"{name} {each}" for name, f in functions.items() for each in _keywords(f)],
        "job keys": filter(_is_job_key, sorted(keys)),
        "dedup job keys": [key for key in dedup_keys if _is_job_key(key, "dedup")],
        "properties": _properties(members),
        "choices": [f"{option} {each}" for option, known in choices.items() for each in known],
        "result keys": [*result, *(f"passes.{key}" for key in result["passes"][0])],
        "dedup result keys": submod_core.dedup([[1.0], [2.0]], radius=0).to_dict(),
        "selector attributes": [name for name in vars(fitted) if not name.startswith("_")],
    }
    return {
        "signatures": {name: _parameters(function) for name, function in functions.items()},
        "errors": {name: error.__base__.__name__ for name, error in errors.items()},
        "flags": flags,  # whether each takes a value
        **{part: dict.fromkeys(names, True) for part, names in present.items()},
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1, sort_keys=True))
