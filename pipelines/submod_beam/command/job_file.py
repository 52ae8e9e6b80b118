"""Reads job files, which hold the options of a run in TOML. `arguments.py` calls this for --job.

A key is a flag's name, with hyphens or underscores, and `input` has the input files. Only the keys
and the paths are checked here. The values are checked later, like those from any other source.
"""

import json
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from submod_core.base.errors import InputError, did_you_mean
from submod_core.data.request.options import Option

JOB_FORMAT = 1  # the version that a job file may state in its key `format`

# The options whose value is a path only if such a file exists.
_MAYBE_PATHS = ("model", "cover_times")


def read_job(path: str, options: Mapping[str, Option]) -> dict[str, Any]:
    """Return a job file's options by keyword, with relative paths taken from the file's folder.

    Args:
        path: The local path of the job file.
        options: The options that the file may give, by keyword.

    Raises:
        InputError: If the file cannot be read, has another format, or has an unknown key.
    """
    job = {key.replace("-", "_"): value for key, value in _load_toml(path).items()}
    version = job.pop("format", JOB_FORMAT)
    if version != JOB_FORMAT:
        raise InputError(
            f"The job file {path} has format {version!r}, and this submod reads format "
            f"{JOB_FORMAT}."
        )

    # Two flags differ from their keywords.
    if "with" in job:  # a reserved word in Python
        job["with_"] = job.pop("with")
    if "no_refine" in job:  # the option's validator rejects a value that is not a bool
        no_refine = job.pop("no_refine")
        job["refine"] = not no_refine if isinstance(no_refine, bool) else no_refine

    known_keys = {"input", *options}
    for key in job.keys() - known_keys:
        hint = did_you_mean(key, known_keys, "The keys are the options of the command's --help.")
        raise InputError(f"The job file {path} has an unknown key {key!r}. {hint}")

    _resolve_paths(job, path, options)
    return job


def _load_toml(path: str) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            data = file.read()
        # Windows editors and PowerShell write a byte-order mark, or UTF-16.
        return tomllib.loads(data.decode(json.detect_encoding(data)))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise InputError(f"The job file {path} is not TOML in UTF-8: {error}.") from None
    except RecursionError:
        raise InputError(f"The job file {path} is nested too deeply.") from None


def _resolve_paths(job: dict[str, Any], job_path: str, options: Mapping[str, Option]) -> None:
    """Change the job's relative paths in place, so that they start at the job file's folder."""

    def resolve(value: Any) -> str:
        if not isinstance(value, str):
            raise InputError(f"The job file {job_path} has {value!r} where a path belongs.")
        if re.match(r"\w+://|~", value):  # a URL, or a path in a home folder
            return value
        return os.path.join(os.path.dirname(job_path), value)

    for key in _MAYBE_PATHS:
        if isinstance(job.get(key), str) and os.path.exists(resolve(job[key])):
            job[key] = resolve(job[key])
    if "input" in job:
        inputs = job["input"] if isinstance(job["input"], list) else [job["input"]]
        job["input"] = [resolve(value) for value in inputs]
    for key in job.keys() - {"input"}:
        if options[key].is_path:
            job[key] = resolve(job[key])
