"""Lists the files that an input's paths refer to, and checks later that they have not changed.

A path is a file, a folder or a glob pattern, local or remote. A folder is searched recursively, and
these files are skipped:

- hidden files, and those that the run itself may write;
- files that a Delta table's log has removed;
- files without the extension of a supported format, unless no file has such an extension.
"""

import os
import posixpath
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from pathlib import Path, PurePosixPath

from submod_core.base.errors import InputError, did_you_mean

from ..storage import Entry, display_path, is_remote, real_path, storage_of
from .file_paths import (
    PartitionValues,
    add_partition_columns,
    notes_on_dataset_splits,
    notes_on_order,
)
from .formats import is_data_ending
from .plan import InputFile
from .table_formats import current_files
from .versions import check_version, content_version

_HUGGING_FACE_METADATA = ("dataset_info.json", "dataset_dict.json", "state.json")
_HIDDEN_NAME = re.compile(r"\.|_(?!.*=)|~\$")
# Beside tables, such files are usually the download that they came from, or a map.
_SECONDARY_ENDINGS = (".zip", ".xz", ".bz2", ".geojson", ".geojsonl")
# Local inputs up to this total size get content hashes as their versions, so that a run can resume
# after they are copied or touched. Larger ones would take too long to hash before each job.
_MAX_HASHED_BYTES = 2**25


def find_files(
    inputs: Sequence[str], is_output: Callable[[str], bool] = lambda _: False
) -> tuple[list[InputFile], list[str]]:
    """Return the files in name order, and notes on how they were found.

    Args:
        inputs: Files, folders and patterns.
        is_output: Returns whether the run may write a file at a path. Such files are skipped, and
            an input that has no other files is an error.

    Raises:
        InputError: If an input has no file to read.
    """
    lister = _FileLister(is_output)
    entries = {entry.path: entry for name in inputs for entry in lister.list_input(name)}

    is_small = sum(entry.size for entry in entries.values()) <= _MAX_HASHED_BYTES
    files = []
    for path, entry in sorted(entries.items()):
        version = content_version(path) if is_small and not is_remote(path) else entry.version
        is_delta = path in lister.delta_partitions
        files.append(InputFile(path, entry.size, version, may_lack_columns=is_delta))

    notes = lister.notes + notes_on_dataset_splits(inputs, files) + notes_on_order(files)
    return add_partition_columns(inputs, files, lister.delta_partitions), notes


def check_unchanged(files: Sequence[InputFile]) -> None:
    """Raise an `InputError` if any of the files is no longer the version that was found."""
    # The files of one bucket are looked up together, as a single listing may find many of them.
    current: dict[str, Entry | None] = {}
    for _, group in groupby(sorted(file.path for file in files), _bucket_of):
        paths = list(group)
        current.update(zip(paths, storage_of(paths[0]).stat_all(paths), strict=True))
    for file in files:
        check_version(file.entry, current[file.path])


def has_data_ending(path: str) -> bool:
    """Return whether a file's name suggests a table that submod can read, perhaps compressed."""
    uncompressed = re.sub(r"\.(gz|zstd?)$", "", path.lower())
    return is_data_ending(PurePosixPath(uncompressed).suffix)


class _FileLister:
    """Lists the files that inputs refer to, and collects notes on those that it skips."""

    def __init__(self, is_output: Callable[[str], bool]) -> None:
        self._is_output = is_output
        self.notes: list[str] = []
        self.delta_partitions: dict[str, PartitionValues] = {}

    def list_input(self, name: str) -> list[Entry]:
        """Return the files of an input, which is tried as a file, a folder and then a pattern."""
        entry = storage_of(name).stat(name)
        if entry:
            return self._without_output([entry])

        entries = self._list_folder(name)
        if not entries and _is_pattern(name):
            matching = self._without_output(storage_of(name).list_matching(name))
            entries = self._current_files(matching, [])
        if not entries:
            raise InputError(_explain_no_files(name))
        return entries

    def _list_folder(self, folder: str) -> list[Entry]:
        """Return the data files in a folder and its subfolders, and note those that are skipped."""
        all_entries = storage_of(folder).list_folder(folder)
        visible = [entry for entry in all_entries if _is_visible(entry.path[len(folder) :])]
        entries = self._current_files(self._without_output(visible), all_entries)
        if any(entry.path.endswith(".arrow") for entry in entries):
            entries = [entry for entry in entries if not _is_hugging_face_extra(entry.path)]

        tables = _data_files(entries)
        if tables:
            others = list({entry.path for entry in entries} - {entry.path for entry in tables})
            self._note_skipped(others, "files for their endings")
        underscored = [
            entry.path for entry in all_entries if _is_underscored_table(entry.path[len(folder) :])
        ]
        self._note_skipped(underscored, "files whose names start with _")
        self._note_skipped(list(_linked_folders(folder)), "subfolders that are links")
        return tables or entries

    def _current_files(self, entries: list[Entry], folder_listing: list[Entry]) -> list[Entry]:
        """Return the entries that no Delta table has dropped, and record their partitions."""
        entries, partitions = current_files(entries, folder_listing, self.notes)
        self.delta_partitions |= partitions
        return entries

    def _without_output(self, entries: list[Entry]) -> list[Entry]:
        """Return the entries that the run will not write. Raise if it would overwrite its input."""
        others = [entry for entry in entries if not self._is_output(entry.path)]
        # Output from an earlier attempt can be skipped, but a link to it was meant to be read.
        for entry in others:
            if os.path.islink(entry.path) and self._is_output(real_path(entry.path)):
                raise _overwrite_error(entry.path)
        if entries and not others:
            raise _overwrite_error(min(entry.path for entry in entries))
        return others

    def _note_skipped(self, paths: list[str], description: str) -> None:
        if paths:
            self.notes.append(
                f"Skipped {len(paths):,} of a folder's {description}, such as "
                f"{display_path(min(paths))}."
            )


def _data_files(entries: list[Entry]) -> list[Entry]:
    """Return the entries with the ending of a table, or else those with a secondary ending."""
    tables = [entry for entry in entries if has_data_ending(entry.path)]
    return tables or [entry for entry in entries if entry.path.lower().endswith(_SECONDARY_ENDINGS)]


def _overwrite_error(path: str) -> InputError:
    return InputError(
        f"{display_path(path)} would be overwritten by the run that reads it. "
        "Give another --output."
    )


def _is_visible(relative_path: str) -> bool:
    """Return whether no component is hidden, Spark's metadata (_) or an Office lock file (~$).

    As in Spark, a partition's folder such as `_p=1` is visible.
    """
    return not any(_HIDDEN_NAME.match(name) for name in relative_path.split("/"))


def _is_underscored_table(relative_path: str) -> bool:
    """Return whether a data file is skipped only because its name starts with an underscore."""
    folder, name = posixpath.split(relative_path)
    return name.startswith("_") and has_data_ending(name) and _is_visible(folder)


def _is_hugging_face_extra(path: str) -> bool:
    """Return whether a file is the metadata or the cache of a saved Hugging Face dataset."""
    name = posixpath.basename(path)
    return name in _HUGGING_FACE_METADATA or (name.startswith("cache-") and name.endswith(".arrow"))


def _linked_folders(folder: str) -> Iterator[str]:
    """Yield the symbolic links to folders that are not hidden. A listing does not follow them."""
    for parent, names, _ in os.walk(folder):
        for name in names:
            path = os.path.join(parent, name)
            if os.path.islink(path) and _is_visible(path[len(folder) :]):
                yield path


def _is_pattern(name: str) -> bool:
    return any(wildcard in name for wildcard in "*?[")


def _bucket_of(path: str) -> list[str]:
    """Return a key that is equal for the files of one bucket, and for all local files."""
    return path.split("/")[:3] if is_remote(path) else []


def _explain_no_files(name: str) -> str:
    """Return the error message for an input that matches no files."""
    path = Path(name)
    if _is_pattern(name):
        return f"No file matches {display_path(name)}."
    if os.path.isdir(path):  # unlike `Path.is_dir`, this accepts a name that is too long
        return f"The folder {display_path(name)} holds no files."
    if os.path.exists(path):
        return (
            f"{display_path(name)} is not a regular file. The passes must be able to read it again."
        )

    message = f"There is no file or folder {display_path(name)}."
    siblings = os.listdir(path.parent) if os.path.isdir(path.parent) else []
    hint = did_you_mean(path.name, siblings)
    # Without a close match, the hint would list the whole folder.
    return f"{message} {hint}" if hint.startswith("Did") else message
