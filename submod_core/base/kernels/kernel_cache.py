"""A disk cache for the machine code of kernels, with one file for each kernel and signature.

This replaces `cache=True`, which in numba 0.68 keeps running stale code after a callee in another
file has changed, and so gives wrong results. That cache also raises an error if no folder can be
written or an entry is damaged. It loads its first kernel in 0.5 s, and this cache in 0.04 s.

A file's name has a digest of the source of the kernel's module and of its callees' modules, so an
edit to any of them causes a miss. The file holds a SHA-256 checksum, and then the pickled code.
"""

import hashlib
import inspect
import logging
import os
import pickle
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import compiler, registry, serialize
from numba.core.runtime import rtsys

_PACKAGE = Path(__file__).parents[2]
# The driver sends its compiled kernels to Beam's workers in this subfolder of the package.
SHIPPED = "compiled"
_CHECKSUM_BYTES = 32  # of SHA-256


class KernelCache:
    """The cache of one kernel, with the interface that numba's dispatcher expects.

    An entry is executable code, and is trusted as much as a .pyc file is.
    """

    cache_path = None  # the dispatcher reads this for its statistics

    def __init__(self, function: FunctionType) -> None:
        self._function = function

    def _file_name(self, signature: Any) -> str:
        function = self._function
        digest = _digest(_digest_of_source(function), function.__module__, signature)
        return f"{function.__name__}-{digest}.kernel"

    def has(self, signature: Any) -> bool:
        """Return whether any folder has an entry for this signature, without validating it."""
        return any((folder / self._file_name(signature)).exists() for folder in folders())

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Return the cached code for a signature, or None to make numba compile it."""
        for folder in folders():
            # An entry that is missing or damaged is compiled again.
            with suppress(Exception):
                content = (folder / self._file_name(signature)).read_bytes()
                checksum = content[:_CHECKSUM_BYTES]
                payload = content[_CHECKSUM_BYTES:]
                if hashlib.sha256(payload).digest() == checksum:
                    rtsys.initialize(context)
                    return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

        announce_compiling()
        context.refresh()  # loads numba's implementations, which only compiling needs
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Write newly compiled code to the cache atomically, or do nothing if that fails."""
        if compiled.library.has_dynamic_globals:  # the code holds addresses of this process
            return
        folder = writable_folder()
        if folder is None:
            return

        payload = serialize.dumps(compiled._reduce())
        temporary = folder / uuid.uuid4().hex
        try:
            temporary.write_bytes(hashlib.sha256(payload).digest() + payload)
            temporary.replace(folder / self._file_name(signature))
        except OSError:  # if the disk is full, the next run simply compiles again
            with suppress(OSError):
                temporary.unlink()


@cache
def announce_compiling() -> None:
    """Warn the user, once in each process, that compiling will delay the run."""
    logging.getLogger("submod").warning(
        "Compiling the numerical code that this kind of problem needs. It is saved for later runs."
        if writable_folder()
        else "Compiling numerical code. To save it, set NUMBA_CACHE_DIR to a writable folder."
    )


def writable_folder() -> Path | None:
    """Return the first cache folder that can be written, creating it, or None if there is none."""
    for folder in folders()[:-1]:
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


@cache
def folders() -> list[Path]:
    """Return the cache folders for this processor and these versions, in order of preference.

    The last one holds the kernels that were shipped with the package, and is never written.
    """
    processor = registry.cpu_target.target_context.codegen().magic_tuple()
    versions = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
    settings = numba.config.BOUNDSCHECK, numba.config.OPT
    name = f"kernels-{_digest(processor, versions, settings)}"
    return [root / name for root in (*_cache_roots(), _PACKAGE / SHIPPED)]


def _cache_roots() -> Iterator[Path]:
    """Yield the folder that the user chose for the cache, or else the default ones."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    if chosen:
        yield Path(chosen).absolute()
        return

    yield _PACKAGE / "__pycache__"
    with suppress(RuntimeError):  # the user has no home directory
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "submod"
    if (temporary := _private_temporary_folder()) is not None:
        yield temporary


def _private_temporary_folder() -> Path | None:
    """Return this user's temporary folder, or None if another user could have put code there."""
    with suppress(OSError, AttributeError):  # Windows has no os.getuid
        folder = Path(tempfile.gettempdir()) / f"submod-{os.getuid()}"
        folder.mkdir(0o700, exist_ok=True)
        status = folder.lstat()
        if status.st_uid == os.getuid() and not status.st_mode & 0o077:
            return folder
    return None


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@cache
def _digest_of_source(function: FunctionType) -> str:
    """Return a digest of a kernel's module and, recursively, of those of the kernels it calls."""
    digests = [_digest_of_module(function.__module__)]
    for name in function.__code__.co_names:
        callee = getattr(function.__globals__.get(name), "__wrapped__", None)
        if isinstance(callee, FunctionType) and callee is not function:
            digests.append(_digest_of_source(callee))
    return _digest(*digests)


@cache
def _digest_of_module(name: str) -> str:
    return _digest(inspect.getsource(import_module(name)))
