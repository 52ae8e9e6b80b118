"""Pick the best k rows under quotas, and prove how close to the best possible they are.

The names listed here are the public interface. Every submodule is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError
from .result import Result

if TYPE_CHECKING:
    from .conformance import check_matroid, check_objective
    from .memory import evaluate, select
    from .selector import Selector

__all__ = [
    "InputError",
    "Result",
    "Selector",
    "check_matroid",
    "check_objective",
    "evaluate",
    "select",
]

# Loaded on first use, so that the command's help need not wait for numba.
_HOMES = {
    "check_matroid": "conformance",
    "check_objective": "conformance",
    "evaluate": "memory",
    "select": "memory",
    "Selector": "selector",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
