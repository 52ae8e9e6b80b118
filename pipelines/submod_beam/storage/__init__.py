"""Local files and Cloud Storage behind the few operations that a run needs."""

from submod_core.errors import InputError

from .base import PARTIAL, Entry, Spans, Storage, is_remote, located, shown
from .local import LocalStorage, locked

__all__ = [
    "PARTIAL",
    "Entry",
    "Spans",
    "Storage",
    "is_remote",
    "located",
    "locked",
    "read",
    "shown",
    "storage_of",
]


def storage_of(path: str) -> Storage:
    if not is_remote(path):
        return LocalStorage()
    try:
        from .cloud import CloudStorage
    except ImportError:
        raise InputError("gs:// paths need the gcp extra: install submod-beam[gcp].") from None
    return CloudStorage()


def read(path: str) -> bytes:
    with storage_of(path).open(path) as file:
        return bytes(file.read())
