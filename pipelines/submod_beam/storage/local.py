"""The storage backend for local files, and the lock that keeps other runs out of a folder.

A file is written under a temporary name and then renamed, so that a killed run never leaves half a
file under its real name.
"""

from __future__ import annotations

import errno
import glob
import os
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import pyarrow as pa

from submod_core.base.errors import InputError

from ..errors import MissingFile, RunError
from .base import PARTIAL_SUFFIX, Entry, Spans, Storage, display_path, real_path

# The folders that this process has locked. A file lock excludes only other processes, so this set
# is needed to exclude a second run within the same process.
_LOCKED_FOLDERS: set[str] = set()


class LocalStorage(Storage):
    """The `Storage` for the local file system. A file's version is its modification time."""

    parallelism = 8  # threads overlap the waits for a disk or a network mount

    def stat(self, path: str) -> Entry | None:
        if not os.path.isfile(path):
            return None
        status = os.stat(path)
        return Entry(Path(path).as_posix(), status.st_size, str(status.st_mtime_ns))

    def stat_all(self, paths: Sequence[str]) -> list[Entry | None]:
        return list(map(self.stat, paths))

    def list_folder(self, folder: str) -> list[Entry]:
        paths = (os.path.join(root, name) for root, _, names in os.walk(folder) for name in names)
        return self._stat_files(paths)

    def list_matching(self, pattern: str) -> list[Entry]:
        return self._stat_files(glob.glob(pattern, recursive=True))

    def _stat_files(self, paths: Iterable[str]) -> list[Entry]:
        """Return the entries of the paths that are regular files."""
        return [entry for entry in map(self.stat, paths) if entry is not None]

    def open(self, path: str, known: Entry | None = None, spans: Spans = ()) -> pa.NativeFile:
        try:
            return pa.OSFile(os.fsencode(path))  # as bytes, since a name may not be valid UTF-8
        except OSError as error:
            is_missing = error.errno in (errno.ENOENT, errno.ENOTDIR)
            error_class = MissingFile if is_missing else InputError
            cause = os.strerror(error.errno or errno.EIO)
            raise error_class(f"Cannot open {display_path(path)}: {cause}.") from None

    def write(self, path: str, content: bytes, replace: bool = True, durable: bool = True) -> None:
        with self.create(path, replace, durable) as file:
            file.write(content)

    @contextmanager
    def create(self, path: str, replace: bool = True, durable: bool = True) -> Iterator[IO[bytes]]:
        temporary_path = f"{path}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}"
        try:
            os.makedirs(os.path.dirname(path), exist_ok=True)
            with open(temporary_path, "w+b") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            # A race between the check and the rename is harmless: the driver holds `lock_folder`
            # against other runs, and a task that runs twice writes the same content.
            if replace or not os.path.exists(path):
                os.replace(temporary_path, path)
        except OSError as error:
            raise RunError(
                f"Cannot write {display_path(path)}: {error.strerror or error}. Finished passes "
                "are kept; once this is fixed, the same command resumes from them."
            ) from None
        finally:
            self.delete(temporary_path)  # it still exists unless it was renamed

    def delete(self, path: str) -> None:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.remove(path)


@contextmanager
def lock_folder(folder: str, option: str) -> Iterator[None]:
    """Lock a local folder against other runs for the duration of the context.

    The operating system releases the lock if the process is killed.

    Args:
        folder: The folder, in which the file `lock` is created.
        option: The flag with which the user chose the folder, such as "--output", for messages.

    Raises:
        InputError: Another run has the lock, or the folder cannot be written.
    """
    from fasteners import InterProcessLock

    lock = InterProcessLock(f"{folder}/lock")
    real_folder = real_path(folder)
    try:
        acquired = real_folder not in _LOCKED_FOLDERS and lock.acquire(blocking=False)
    except OSError as error:
        raise InputError(
            f"Cannot use the folder {display_path(folder)}: {error.strerror}."
        ) from None
    if not acquired:
        raise InputError(
            f"Another run is using {display_path(folder)}. Wait for it, or give another {option}."
        )

    _LOCKED_FOLDERS.add(real_folder)
    try:
        yield
    finally:
        _LOCKED_FOLDERS.discard(real_folder)
        lock.release()
