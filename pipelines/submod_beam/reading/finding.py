"""Finds the input files, and notices when they change."""

import hashlib
import re
from collections.abc import Callable, Sequence
from itertools import groupby
from pathlib import Path, PurePosixPath

from submod_core.errors import InputError, did_you_mean

from .. import storage
from ..storage import Entry, is_remote, shown, storage_of
from .folders import notes_on_order, notes_on_splits, with_folder_columns
from .plan import InputFile
from .table_formats import current_files

_TEXT_ENDINGS = {".csv", ".tsv", ".jsonl", ".ndjson", ".json"}
_ARROW_ENDINGS = {".parquet", ".pq", ".arrow", ".feather", ".ipc"}
_ENDINGS = _TEXT_ENDINGS | _ARROW_ENDINGS | {".npy", ".npz", ".xlsx", ".xlsm"}
_ABOUT_DATASETS = ("dataset_info.json", "dataset_dict.json", "state.json")  # of Hugging Face
_HASHED_BYTES = 2**25
_HASH = "sha256:"


def find_files(
    inputs: Sequence[str], own: Callable[[str], bool]
) -> tuple[list[InputFile], list[str]]:
    """The files in name order without the run's own, and notes on any that were passed over."""
    found: dict[str, Entry] = {}
    notes: list[str] = []
    for name in inputs:
        found.update((each.path, each) for each in _entries_at(name, own, notes))
    # A small local input is known by its content, so that a copy or a touch is no change.
    is_small = sum(each.size for each in found.values()) <= _HASHED_BYTES
    files = [
        InputFile(
            path, each.size, _digest(path) if is_small and not is_remote(path) else each.version
        )
        for path, each in sorted(found.items())
    ]
    notes += notes_on_splits(inputs, files) + notes_on_order(files)
    return with_folder_columns(inputs, files), notes


def _entries_at(name: str, own: Callable[[str], bool], notes: list[str]) -> list[Entry]:
    where = storage_of(name)
    if entry := where.stat(name):
        if own(entry.path):
            raise InputError(f"{shown(name)} would be overwritten. Give another --output.")
        return [entry]
    listed = where.below(name)
    entries = [e for e in listed if _is_visible(e.path[len(name) :]) and not own(e.path)]
    entries = current_files(entries, listed, notes)
    if any(each.path.endswith(".arrow") for each in entries):
        entries = [each for each in entries if not _is_about_dataset(PurePosixPath(each.path).name)]
    others = sorted(shown(each.path) for each in entries if not _has_data_ending(each.path))
    if 0 < len(others) < len(entries):
        notes.append(
            f"Passed over {len(others):,} of a folder's files for their endings, such as "
            f"{others[0]}."
        )
        return [each for each in entries if _has_data_ending(each.path)]
    if not entries and _is_pattern(name):
        entries = [each for each in where.matching(name) if not own(each.path)]
        entries = current_files(entries, [], notes)
    if not entries:
        raise InputError(_nothing_at(name))
    return entries


def _is_about_dataset(name: str) -> bool:
    return name in _ABOUT_DATASETS or (name.startswith("cache-") and name.endswith(".arrow"))


def _is_pattern(name: str) -> bool:
    return any(mark in name for mark in "*?[")


def check_unchanged(files: Sequence[InputFile]) -> None:
    entries: dict[str, Entry | None] = {}
    for _, own in groupby(sorted(file.path for file in files), _place):
        paths = list(own)
        entries |= zip(paths, storage_of(paths[0]).stat_all(paths), strict=True)
    for file in files:
        entry = entries[file.path]
        version = entry and (_digest(file.path) if is_content_hash(file.version) else entry.version)
        if entry is None or (entry.size, version) != (file.size, file.version):
            what = "changed" if entry else "disappeared"
            raise InputError(
                f"The input {file.name} {what} during the run. Give --restart to start afresh."
            )


def _place(path: str) -> list[str]:
    """The bucket, in which one listing may find many files."""
    return path.split("/")[:3] if is_remote(path) else []


def is_content_hash(version: str) -> bool:
    return version.startswith(_HASH)


def _digest(path: str) -> str:
    return _HASH + hashlib.sha256(storage.read(path)).hexdigest()


def _is_visible(path: str) -> bool:
    return not any(part.startswith((".", "_", "~$")) for part in path.split("/"))


def _has_data_ending(path: str) -> bool:
    return PurePosixPath(re.sub(r"\.(gz|zstd?)$", "", path.lower())).suffix in _ENDINGS


def _nothing_at(name: str) -> str:
    path = Path(name)
    if _is_pattern(name):
        return f"No file matches {shown(name)}."
    if path.is_dir():
        return f"The folder {shown(name)} holds no files."
    if path.exists():
        return f"{shown(name)} is not a regular file. The passes must be able to read it again."
    others = [other.name for other in path.parent.iterdir()] if path.parent.is_dir() else []
    hint = did_you_mean(path.name, others)
    return f"There is no file or folder {shown(name)}." + (
        f" {hint}" if hint.startswith("Did") else ""
    )
