"""Local files, buckets and the web behind the few operations that a run needs."""

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from submod_core.errors import InputError

from .base import PARTIAL, SCHEMES, Entry, Spans, Storage, is_remote, located, shown, without_commit
from .local import LocalStorage, locked

__all__ = [
    "PARTIAL",
    "Entry",
    "Spans",
    "Storage",
    "claimed",
    "extra_for",
    "frozen",
    "is_remote",
    "located",
    "read",
    "shown",
    "storage_of",
    "without_commit",
    "writable",
]


def _module_for(path: str) -> str:
    return SCHEMES[path.partition("://")[0]][0] if is_remote(path) else "local"


def extra_for(path: str) -> str:
    return SCHEMES[path.partition("://")[0]][1] if is_remote(path) else ""


def storage_of(path: str) -> Storage:
    if not is_remote(path):
        return LocalStorage()
    try:
        storage: Storage = import_module(f".{_module_for(path)}", __name__).STORAGE
    except ImportError:
        scheme, extra = path.partition("://")[0], extra_for(path)
        raise InputError(
            f"{scheme}:// paths need the {extra} extra: pip install 'submod-beam[{extra}]'."
        ) from None
    return storage


def frozen(path: str) -> str:
    """The path of an input, with a commit in place of any branch."""
    if _module_for(path) != "hub":
        return path
    storage_of(path)
    from .hub import at_commit

    return at_commit(path)


def writable(path: str) -> str:
    if _module_for(path) in ("web", "hub"):
        raise InputError(f"Cannot write to {path}, which serves only as input.")
    return path


@contextmanager
def claimed(folder: str, option: str = "--output") -> Iterator[None]:
    """A lock keeps other runs out of a local folder. In a bucket, create-only writes must."""
    if not is_remote(folder):
        with locked(folder, option):
            yield
        return
    if _module_for(folder) == "objects":  # some stores that speak S3 pass over the condition
        storage, probe = storage_of(folder), f"{folder}/lock"
        for content in (b"first", b"second"):
            storage.write(probe, content, replace=False)
        if read(probe) != b"first":
            storage.delete(probe)
            raise InputError(
                f"The store of {folder} overwrites a file that it is told only to create, so "
                f"checkpoints are not safe there. Upgrade it, or give another {option}."
            )
    yield


def read(path: str) -> bytes:
    with storage_of(path).open(path) as file:
        return bytes(file.read())
