"""Recognizes Delta, Hudi and Iceberg tables among the files that `find_files` lists.

The folder of such a table also keeps Parquet files that are no longer part of it, so reading all of
them would bring deleted rows back. The deltalake library lists the current files of a Delta table
from its transaction log, and those are then read as plain Parquet. The other two formats are
refused.
"""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import pyarrow as pa

from submod_core.base.errors import InputError

from .. import storage
from ..storage import Entry, display_path, storage_of
from .file_paths import PartitionValues

if TYPE_CHECKING:
    from deltalake import DeltaTable

_LOG = "/_delta_log/"
# A data file as Delta writers name it, below any partition folders. Group 1 is the table's root.
_DATA_FILE = re.compile(r"(.*?)(/[^/=]+=[^/]*)*/part-[0-9]+-[-0-9a-f]{36}[^/]*\.parquet")
# The folder of two random characters in which a writer may put a file instead.
_PREFIX_FOLDER = re.compile(r"(?<=[^/])/[0-9A-Za-z]{2}$")
# The commits, checkpoints and sidecar files of the log. The first two start with their version.
_LOG_FILE = re.compile(r"([0-9]{20}\.|_sidecars/\w)[\w.-]+")
_CHECKPOINT = re.compile(r"([0-9]{20})\.checkpoint\.parquet")
_OUTSIDE_TABLE = re.compile(r"\w+:/|/|\.\./")  # a URL, an absolute path or a parent folder
_OTHER_FORMATS = {
    "Hudi": re.compile(r"/\.hoodie/"),
    "Iceberg": re.compile(r"/metadata/.*\.metadata\.json$"),
}
# Deletion vectors and column mapping are refused only where a table makes use of them.
_ACCEPTED_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "vacuumProtocolCheck",
    "variantType",
    "variantType-preview",
}


def current_files(
    entries: list[Entry], folder_listing: list[Entry], notes: list[str]
) -> tuple[list[Entry], dict[str, PartitionValues]]:
    """Return the entries without the files that a Delta table has dropped.

    Args:
        entries: The files that an input refers to.
        folder_listing: All files of the input, hidden ones too, if it is a folder.
        notes: A list to which a note on each Delta table is appended.

    Returns:
        The remaining entries, and the partition values of every Delta table's files, by path.

    Raises:
        InputError: If a table cannot be read correctly as plain Parquet files.
    """
    whole_tables = {entry.path.partition(_LOG)[0] for entry in folder_listing if _LOG in entry.path}
    # A pattern or a partition's folder reaches a table's files without listing its log.
    data_files = (_DATA_FILE.fullmatch(entry.path) for entry in entries)
    possible_tables = {match[1] for match in data_files if match}
    if not folder_listing:
        possible_tables |= {_PREFIX_FOLDER.sub("", folder) for folder in possible_tables}

    partitions: dict[str, PartitionValues] = {}
    for root in sorted(whole_tables | possible_tables):
        log = storage_of(root).list_folder(f"{root}{_LOG.removesuffix('/')}")
        if not log:
            continue
        live_files, version = _live_files(root, log)
        partitions |= live_files
        if root in whole_tables:
            _check_all_present(root, set(live_files), entries)

        prefix = f"{root}/"
        entries = [
            entry
            for entry in entries
            if entry.path in live_files or not entry.path.startswith(prefix)
        ]
        # A Delta table may carry the metadata of the other formats too, which then does no harm.
        folder_listing = [entry for entry in folder_listing if not entry.path.startswith(prefix)]
        notes.append(f"{display_path(root)} is read as a Delta table, at its version {version}.")

    _refuse_other_formats(folder_listing)
    return entries, partitions


def _check_all_present(root: str, live_paths: set[str], entries: list[Entry]) -> None:
    """Raise an `InputError` if a file that a Delta table's log lists is not among the entries."""
    missing = live_paths - {entry.path for entry in entries}
    if missing:
        raise InputError(
            f"The Delta table {display_path(root)} lacks its file {display_path(min(missing))}."
        )


def _refuse_other_formats(folder_listing: list[Entry]) -> None:
    """Raise an `InputError` if the listing has the metadata of a Hudi or an Iceberg table."""
    for format_name, metadata_pattern in _OTHER_FORMATS.items():
        for entry in folder_listing:
            match = metadata_pattern.search(entry.path)
            if match:
                root = entry.path[: match.start()]
                raise _unsupported_table_error(root, f"is a table of {format_name}")


def _unsupported_table_error(root: str, reason: str) -> InputError:
    return InputError(
        f"{display_path(root)} {reason}, which submod cannot follow. Its files may hold rows that "
        "were deleted. Export the table as plain Parquet."
    )


def _live_files(root: str, log: list[Entry]) -> tuple[dict[str, PartitionValues], int]:
    """Return the partition values of a Delta table's current files by path, and its version."""
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(
            f"{display_path(root)} is a Delta table, which needs the delta extra: "
            "pip install 'submod-beam[delta]'."
        ) from None

    with tempfile.TemporaryDirectory() as local_root:
        _copy_log(root, log, local_root)
        try:
            table = DeltaTable(local_root)
            files = pa.table(table.get_add_actions())
            unsupported = _unsupported_feature(table, files)
        except (DeltaError, OSError) as error:
            reason = str(error).partition("\n")[0]  # a Rust backtrace may follow
            unsupported = f"a damaged or unsupported log ({reason})"

    if unsupported:
        raise _unsupported_table_error(root, f"is a Delta table with {unsupported}")
    if not files.num_rows:
        raise InputError(f"The Delta table {display_path(root)} has no rows.")
    paths = [f"{root}/{unquote(path)}" for path in files["path"].to_pylist()]
    return dict(zip(paths, _partition_values(files), strict=True)), table.version()


def _partition_values(files: pa.Table) -> list[PartitionValues]:
    """Return the partition values in each of a table's add actions."""
    if "partition" not in files.column_names:
        return [{} for _ in range(len(files))]
    partitions = files["partition"]
    as_text = pa.struct([(field.name, pa.string()) for field in partitions.type])
    return [values or {} for values in partitions.cast(as_text).to_pylist()]


def _copy_log(root: str, log: list[Entry], destination: str) -> None:
    """Copy a table's log, from its last checkpoint on, into a local folder.

    Given the table's URL, deltalake would use its own storage clients. Those find credentials
    differently from submod's, and do not support all the same stores.
    """
    names = [entry.path.removeprefix(f"{root}{_LOG}") for entry in log]
    checkpoints = (_CHECKPOINT.fullmatch(name) for name in names)
    last_checkpoint = max((match[1] for match in checkpoints if match), default="")
    for name in names:
        if name >= last_checkpoint and _LOG_FILE.fullmatch(name):
            copy = Path(f"{destination}{_LOG}{name}")
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(storage.read(f"{root}{_LOG}{name}"))


def _unsupported_feature(table: DeltaTable, files: pa.Table) -> str:
    """Return a phrase for what prevents reading a table as plain Parquet, or "" if nothing does.

    Args:
        table: The table.
        files: Its add actions, one for each current file.
    """
    features = set(table.protocol().reader_features or ())
    if "deletion_vector" in files.column_names:
        has_deletion_vectors = any(files["deletion_vector"].to_pylist())
    else:  # older releases of deltalake do not list them, so any file may have one
        has_deletion_vectors = "deletionVectors" in features

    if has_deletion_vectors:
        return "deletion vectors"
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        return "column mapping"
    if any(map(_OUTSIDE_TABLE.match, files["path"].to_pylist())):
        return "files in other places"
    return ", ".join(sorted(features - _ACCEPTED_FEATURES))
