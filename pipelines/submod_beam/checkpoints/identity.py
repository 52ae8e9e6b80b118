"""What makes two runs the same run, so that one may go on from the other's checkpoints."""

import hashlib
import inspect
import json
import pickle
import posixpath
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import partial
from typing import Any

from submod_core.errors import InputError
from submod_core.problem.parsing import request_options
from submod_core.request.options import Option, flag
from submod_core.request.plugins import load
from submod_core.request.request import Request

from ..reading.plan import InputFile
from ..settings import SETTINGS, Settings
from ..storage import is_remote, without_commit

Identity = dict[str, Any]


def identity_of(
    request: Request,
    settings: Settings,
    files: Sequence[InputFile],
    reference: Sequence[InputFile],
    beside: Sequence[InputFile],
    output: str,
    declared: Mapping[str, Option] | None = None,
) -> Identity:
    """Options at their defaults are left out, so that a later release may add some.

    They are by default those of `select`.
    """
    values = {**request.options, **settings.options}
    options = {
        name: values[name]
        for name, option in {**(declared or request_options()), **SETTINGS}.items()
        if not (option.may_change or option.is_path) and values[name] != option.default
    }
    if request.k_share:
        options["k"] = str(request.k_share)
    if request.options.get("fingerprint"):  # which submod 0.1 read as plain items
        options["items"] = f"{request.items}, as bits"
    if request.options.get("is_read_anew"):  # in which submod 0.2 saw no sets, tuples or ranges
        options["items"] = f"{request.items}, as printed lists"
    if settings.graph:
        options["graph"] = True
    if request.given is not None:
        options["given"] = request.given
    options["objective"] = [
        [t.kind if t.built_in else _oracle(t.kind, "value"), t.weight] for t in request.terms
    ] or "dedup"
    if request.matroid:
        options["matroid"] = [_oracle(each, "is_independent") for each in request.matroid]

    listed = partial(listed_files, output=output)
    if beside:
        options["with_"] = list(listed(beside))
    identity = {
        "options": options,
        "input": listed([*files, *beside]),
        "reference": listed(reference),
    }
    return dict(json.loads(json.dumps(identity, default=_plain)))


def from_output(path: str, output: str) -> str:
    """Relative paths let a project folder move as a whole."""
    return path if is_remote(output) or is_remote(path) else posixpath.relpath(path, output)


def listed_files(files: Sequence[InputFile], output: str) -> dict[str, Any]:
    return {
        without_commit(from_output(each.path, output)): [each.size, each.version] for each in files
    }


def _plain(value: Any) -> Any:
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)


def _oracle(oracle: Any, method: str) -> str:
    """The name of a user's oracle, with a digest of its code and its attributes."""
    instance = load(oracle, method)
    digest = hashlib.sha256()
    with suppress(OSError, TypeError):
        digest.update(inspect.getsource(type(instance)).encode())
    try:
        state = pickle.dumps(instance, 4)
    except Exception as error:
        raise InputError(
            f"{type(instance).__name__} cannot be sent to workers ({error}). Define it at the top "
            "level of a module."
        ) from None
    digest.update(b"" if isinstance(oracle, str | type) else state)
    return f"{type(instance).__name__} (code {digest.hexdigest()[:8]})"


def token_of(identity: Identity) -> str:
    return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:12]


def differences(old: Identity, new: Identity) -> Iterator[str]:
    for role in ("input", "reference"):
        for path in sorted(old[role].keys() | new[role].keys()):
            before, now = old[role].get(path), new[role].get(path)
            if before != now:
                what = (
                    "is new"
                    if before is None
                    else "is no longer there"
                    if now is None
                    else "has changed"
                )
                yield f"the {role} {posixpath.basename(path)} {what}"
    for name in sorted(old["options"].keys() | new["options"].keys()):
        before, now = old["options"].get(name), new["options"].get(name)
        if before != now:
            option = "the selection to evaluate" if name == "given" else flag(name)
            yield f"{option} was {_said(before)}, and is now {_said(now)}"


def _said(value: Any) -> str:
    if isinstance(value, bool):
        return "given"
    if isinstance(value, dict):
        *names, limit = (_said(each) for each in value.values() if each is not None)
        return f"{':'.join(names)}={limit}"
    if isinstance(value, list):
        return ",".join(
            _said(each) for each in value[:8] if each != 1.0 or isinstance(each, int)
        ) + ",…" * (len(value) > 8)
    return "not given" if value is None else str(value)
