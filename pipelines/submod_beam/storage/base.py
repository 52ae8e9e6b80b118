"""What every kind of storage offers, and how its paths are written."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Protocol

import pyarrow as pa

from submod_core.errors import InputError

PARTIAL = ".partial"  # the ending of a file that is still being written


@dataclass(frozen=True)
class Entry:
    path: str
    size: int
    version: str


Spans = Sequence[tuple[int, int]]  # ranges of bytes, each as its start and its stop


class Storage(Protocol):
    at_once: int  # how many operations are worth running side by side

    def stat(self, path: str) -> Entry | None:
        """The file, or None if there is no such file."""

    def stat_all(self, paths: Sequence[str]) -> list[Entry | None]: ...

    def below(self, folder: str) -> list[Entry]:
        """The files in a folder and its subfolders."""

    def matching(self, pattern: str) -> list[Entry]: ...

    def open(self, path: str, known: Entry | None = None, spans: Spans = ()) -> pa.NativeFile:
        """Both hints save requests: what the file was found to be, and which bytes will be read."""

    def write(self, path: str, content: bytes, replace: bool = True, durable: bool = True) -> None:
        """Write all of the file or none of it. Without `replace`, the first writer wins."""

    def create(
        self, path: str, replace: bool = True, durable: bool = True
    ) -> AbstractContextManager[IO[bytes]]:
        """A file to stream into. It is written as by `write` once it is closed without an error."""

    def delete(self, path: str) -> None: ...


def is_remote(path: str) -> bool:
    return path.startswith("gs://")


def located(path: str | os.PathLike[str]) -> str:
    """A path that means the same on every worker."""
    path = os.fspath(path)
    if is_remote(path):
        return path.rstrip("/")
    if "://" in path:
        raise InputError(f"Cannot use {path}: only local paths and gs:// are supported.")
    return Path(os.path.abspath(os.path.expanduser(path))).as_posix()


def shown(path: str) -> str:
    """A path as messages give it: from the working folder, if it lies there."""
    with suppress(ValueError):
        return Path(path).relative_to(Path.cwd()).as_posix()
    return path
