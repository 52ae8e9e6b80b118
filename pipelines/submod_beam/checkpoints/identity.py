"""Computes a run's identity: everything that must be equal for a call to resume from checkpoints.

The first checkpoint stores the identity, and its hash, the *token*, is in the names of all later
files. `Folder.resume` refuses a call whose identity differs, and lists the differences.

An identity is a JSON object:

    options     those that affect the answer, unless they are at their defaults
    input       the size and version of each file of the input and of --with, by its path
    reference   the same for the files of all side tables
    roles       the paths of each side table, by its option; absent if there is none
    code        a digest of each module of the user's own oracles; absent if there is none
    reading_version
                the version of the rules by which the input was read

An *oracle* is an objective or a matroid that the user has written in Python. Releases up to 0.3
stored none of `roles`, `code` and `reading_version`.

A run may resume under another `reading_version`, as most inputs are read alike by all releases. So
that key counts neither for the token nor as a difference. `earlier_work.py` acts on it.
"""

import hashlib
import inspect
import json
import pickle
import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from typing import Any

from submod_core.base.errors import InputError
from submod_core.base.rows.rows import IS_PREVIOUS
from submod_core.data.inputs.corrections import READING_VERSION
from submod_core.data.inputs.facts import Facts
from submod_core.data.request.options import Option, flag
from submod_core.data.request.plugins import load_oracle
from submod_core.data.request.request import Request
from submod_core.data.request.table_request import TableRequest

from ..reading.plan import InputFile
from ..settings import SETTINGS, Settings
from ..storage import is_remote, printable_name, without_commit
from .user_code import code_digests

Identity = dict[str, Any]

READING_VERSION_KEY = "reading_version"

_PICKLE_PROTOCOL = 4  # fixed, so that an oracle's digest does not change with Python's default
_MAX_LISTED_VALUES = 8  # of a list-valued option, in an error message


def identity_of(
    request: TableRequest,
    settings: Settings,
    files: Sequence[InputFile],
    with_files: Sequence[InputFile],
    side_tables: Mapping[str, Sequence[InputFile]],
    output: str,
    declared: Mapping[str, Option],
) -> Identity:
    """Return the identity of a run.

    Args:
        request: The user's validated options, with the column names as the table spells them.
        settings: How the files are read.
        files: The files of the input.
        with_files: The files of --with.
        side_tables: The files of each other table, by the name of its option.
        output: The output folder, to which the stored paths are relative.
        declared: The declaration of each of the request's options, by name.
    """
    options = _identifying_options(request, settings, declared)
    if with_files:
        options["with_"] = list(file_versions(with_files, output))

    side_versions: dict[str, Any] = {}
    paths_by_role = {}
    for role, side_files in side_tables.items():
        if side_files:
            versions = file_versions(side_files, output)
            side_versions.update(versions)
            paths_by_role[role] = list(versions)

    identity = {
        "options": options,
        "input": file_versions([*files, *with_files], output),
        "reference": side_versions,
        READING_VERSION_KEY: READING_VERSION,
    }
    if paths_by_role:
        identity["roles"] = paths_by_role
    code = code_digests(request)
    if code:
        identity["code"] = code

    # After a round trip through JSON, the identity compares equal to a stored copy of it.
    return dict(json.loads(json.dumps(identity, default=_to_json)))


def _identifying_options(
    request: TableRequest, settings: Settings, declared: Mapping[str, Option]
) -> dict[str, Any]:
    """Return the options that affect the answer.

    Those at their defaults are left out, so that a later release can add options and still resume.
    Paths are left out too, as the identity lists the files themselves.
    """
    values = {**request.options, **settings.options}
    options = {
        name: values[name]
        for name, option in {**declared, **SETTINGS}.items()
        if not (option.may_change or option.is_path) and values[name] != option.default
    }

    # Releases 0.2 and 0.3 added these suffixes, so their identities match only with them.
    if request.found.fingerprint:  # release 0.1 read bit strings as plain items
        options["items"] = f"{request.items}, as bits"
    if request.found.items_differ_from_0_2:  # release 0.2 did not recognize sets, tuples or ranges
        options["items"] = f"{request.items}, as printed lists"
    if settings.graph:
        options["graph"] = True
    if not isinstance(request, Request):
        return options | {"objective": "dedup"}

    if request.k_share:
        options["k"] = str(request.k_share)
    # The key "given" was released for the selection to evaluate, so --given takes another.
    if request.given:
        options["given_rows"] = options.pop("given")
    if request.evaluated is not None:
        options["given"] = request.evaluated
    terms = []
    for term in request.terms:
        kind = term.kind if term.is_built_in else _describe_oracle(term.kind, "value")
        terms.append([kind, term.weight])
    options["objective"] = terms
    if request.matroid:
        options["matroid"] = [
            _describe_oracle(matroid, "is_independent") for matroid in request.matroid
        ]
    return options


def relative_to_output(path: str, output: str) -> str:
    """Return a path relative to the output if both are local, so that they can move together."""
    return path if is_remote(output) or is_remote(path) else posixpath.relpath(path, output)


def file_versions(files: Sequence[InputFile], output: str) -> dict[str, Any]:
    """Return [size, version] for each file, by its path as the identity stores it.

    That path is relative to the output if both are local, and has no Hugging Face commit.
    """
    return {
        without_commit(relative_to_output(file.path, output)): [file.size, file.version]
        for file in files
    }


def _to_json(value: Any) -> Any:
    """Convert an option's value that JSON has no type for."""
    return asdict(value) if is_dataclass(value) and not isinstance(value, type) else str(value)


def _describe_oracle(oracle: Any, method: str) -> str:
    """Return the class name of a user's oracle, with a digest of its code and its attributes.

    Args:
        oracle: An instance, a class, or a string of the form "module:name".
        method: The method that the oracle must have.

    Raises:
        InputError: If the oracle cannot be pickled, and so cannot be sent to workers.
    """
    instance = load_oracle(oracle, method)
    digest = hashlib.sha256()
    with suppress(OSError, TypeError):  # the source may be unavailable, as in a notebook
        digest.update(inspect.getsource(type(instance)).encode())

    try:
        state = pickle.dumps(instance, _PICKLE_PROTOCOL)
    except Exception as error:
        raise InputError(
            f"{type(instance).__name__} cannot be sent to workers ({error}). Define it at the top "
            "level of a module."
        ) from None
    if not isinstance(oracle, str | type):  # otherwise the code alone determines the attributes
        digest.update(state)
    return f"{type(instance).__name__} (code {digest.hexdigest()[:8]})"


def token_of(identity: Identity) -> str:
    """Return the short hash of an identity that the names of the run's files carry."""
    hashed = {key: value for key, value in identity.items() if key != READING_VERSION_KEY}
    return hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()[:12]


def upgrade_identity(
    stored: Identity, current: Identity, load_facts: Callable[[], Facts]
) -> Identity:
    """Return a stored identity with the keys that an earlier release did not record.

    Args:
        stored: The identity in a checkpoint of any release.
        current: The identity of the call that is resuming. Missing values are copied from it,
            unless the checkpoint shows that they were different.
        load_facts: Loads the checkpoint's table statistics, which show what the side tables were
            used for.
    """
    stored = dict(stored)
    if "code" in current:
        stored.setdefault("code", current["code"])

    if stored["reference"] and "roles" not in stored:
        roles = dict(current.get("roles", {}))
        for role, was_given in _roles_shown_by(load_facts(), stored["options"]).items():
            if was_given:
                roles.setdefault(role, list(stored["reference"]))
            else:
                roles.pop(role, None)
        # The files were listed role by role, so two tables that swap roles change the order.
        if list(stored["reference"]) != list(current["reference"]):
            roles = dict(zip(roles, reversed(roles.values()), strict=True))
        stored["roles"] = roles
    return stored


def _roles_shown_by(facts: Facts, options: Mapping[str, Any]) -> dict[str, bool]:
    """Return whether a run had each side table, for the roles where its `Facts` reveal that."""
    if options["objective"] == "dedup":
        was_given = {"against": any(name.startswith("against ") for name in facts.digests)}
        if facts.previous_rows:
            was_given["start_from"] = True
        return was_given
    was_given = {
        "start_from": IS_PREVIOUS in facts.included.columns,
        "item_weights": facts.item_weights is not None,
    }
    # A share of each item's supply, such as "50%", gives a list of targets too.
    if not isinstance(options.get("cover_times"), str):
        was_given["item_targets"] = (
            facts.item_targets is not None and len(facts.item_targets[0]) > 0
        )
    return was_given


def differences(old: Identity, new: Identity) -> Iterator[str]:
    """Yield a phrase for each way in which two identities differ."""
    for key, noun in (("input", "input"), ("reference", "side table")):
        for path, old_value, new_value in _changes(old[key], new[key]):
            yield f"the {noun} {_file_names([path])} {_describe_change(old_value, new_value)}"
    if old["reference"].keys() == new["reference"].keys():  # otherwise the loop above reports it
        for role, old_value, new_value in _changes(old.get("roles", {}), new.get("roles", {})):
            yield f"{flag(role)} was {_file_names(old_value)}, and is now {_file_names(new_value)}"
    for module, old_value, new_value in _changes(old.get("code", {}), new.get("code", {})):
        yield f"the code of the module {module} {_describe_change(old_value, new_value)}"
    for name, old_value, new_value in _changes(old["options"], new["options"]):
        if name == "items" and str(new_value).startswith(f"{old_value}, as "):
            yield "an earlier release read other items from the cells of --items"
            continue
        labels = {"given": "the selection to evaluate", "given_rows": "--given"}
        option = labels.get(name, flag(name))
        yield f"{option} was {_describe_value(old_value)}, and is now {_describe_value(new_value)}"


def _changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    """Yield (key, old value, new value) for each key that differs. A missing value is None."""
    for key in sorted(old.keys() | new.keys()):
        if old.get(key) != new.get(key):
            yield key, old.get(key), new.get(key)


def _describe_change(old_value: Any, new_value: Any) -> str:
    if old_value is None:
        return "is new"
    return "is no longer there" if new_value is None else "has changed"


def _file_names(paths: list[str] | None) -> str:
    if paths is None:
        return _describe_value(None)
    return _describe_value([printable_name(posixpath.basename(path)) for path in paths])


def _describe_value(value: Any) -> str:
    """Return an option's stored value roughly as the user would type it on the command line."""
    if value is None:
        return "not given"
    if isinstance(value, bool):
        return "given"

    if isinstance(value, dict):  # a constraint, such as COLUMN:GROUP=LIMIT
        *names, limit = (_describe_value(field) for field in value.values() if field is not None)
        return f"{':'.join(names)}={limit}"

    if isinstance(value, list):
        # A float of 1.0 is the default weight of an objective's term, which the user did not type.
        items = [
            item for item in value[:_MAX_LISTED_VALUES] if item != 1.0 or isinstance(item, int)
        ]
        text = ",".join(_describe_value(item) for item in items)
        return f"{text},…" if len(value) > _MAX_LISTED_VALUES else text
    return str(value)
