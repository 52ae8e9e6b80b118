"""numba's cache of machine code, with a faster start and a key that covers a kernel's callees."""

import hashlib
import inspect
from functools import cache
from importlib import import_module
from types import FunctionType
from typing import Any

from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys


class KernelCache(FunctionCache):  # type: ignore[misc]
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """numba would first load its whole compiler and scipy, which takes half a second."""
        try:
            rtsys.initialize(target_context)
            return self._load_overload(sig, target_context)
        except (AttributeError, TypeError, OSError):  # another numba, or a file in use
            return super().load_overload(sig, target_context)

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        """numba would miss a change to a kernel in another file, and run the old code."""
        return super()._index_key(sig, codegen), _digest_of_callees(self._py_func)


@cache
def _digest_of_callees(function: FunctionType) -> str:
    digest = hashlib.sha256()
    for name in function.__code__.co_names:
        callee = getattr(function.__globals__.get(name), "__wrapped__", None)
        if isinstance(callee, FunctionType) and callee is not function:
            digest.update(_source_of(callee.__module__) + _digest_of_callees(callee).encode())
    return digest.hexdigest()


@cache
def _source_of(module: str) -> bytes:
    return inspect.getsource(import_module(module)).encode()
