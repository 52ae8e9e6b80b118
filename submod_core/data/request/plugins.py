"""Loads the user's own objectives and matroids, and reports the errors that they raise.

Such an object is called an *oracle*. An objective needs a method `value(rows)`, and a matroid a
method `is_independent(rows)`. A plain function of the rows also serves as an objective.
"""

import importlib
from collections.abc import Callable
from types import FunctionType
from typing import Any

from submod_core.base.errors import InputError, did_you_mean


class FunctionOracle:
    """Gives a plain function of a list of rows the interface of an objective.

    The function may state its properties as attributes, as in `function.monotone = True`.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.value = function
        self.submodular = getattr(function, "submodular", False)
        self.monotone = getattr(function, "monotone", False)
        self.non_negative = getattr(function, "non_negative", False)


def load_oracle(oracle: Any, method: str) -> Any:
    """Return an instance of a user's oracle.

    Args:
        oracle: An instance, a class that takes no arguments, for an objective a function, or the
            text `module:Name`, which names any of those.
        method: The name of the method that the oracle must have.

    Raises:
        InputError: The oracle cannot be imported or constructed, or it lacks the method.
    """
    if isinstance(oracle, str):
        name = oracle
        oracle = _import_oracle(name)
    else:
        name = getattr(oracle, "__name__", type(oracle).__name__)

    if isinstance(oracle, type):
        oracle = wrap_user_errors(oracle)()
    elif method == "value" and callable(oracle) and not hasattr(oracle, method):
        oracle = FunctionOracle(oracle)
    if not callable(getattr(oracle, method, None)):
        raise InputError(f"{name} needs a method {method}(rows).")
    return oracle


def _import_oracle(name: str) -> Any:
    """Return the object that a text of the form `module:Name` refers to."""
    module_name, _, attribute = name.partition(":")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        raise InputError(f"Cannot import {module_name!r} for {name}: {error}.") from error

    if not hasattr(module, attribute):
        public_names = (known for known in vars(module) if not known.startswith("_"))
        hint = did_you_mean(attribute, public_names)
        raise InputError(f"{module_name} has no {attribute!r}. {hint}")
    return getattr(module, attribute)


def wrap_user_errors(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a user's function, so that any error in it becomes an `InputError` that names it.

    The user then sees that the fault is in their code. The original error remains as the cause.
    """

    def call(*arguments: Any) -> Any:
        try:
            return function(*arguments)
        except Exception as error:
            name = getattr(function, "__qualname__", repr(function))
            raise InputError(f"{name} raised {type(error).__name__}: {error}") from error

    return call


def oracle_name(oracle: Any) -> str:
    """Return `module:Name` for an oracle in any of the forms that `load_oracle` takes."""
    if isinstance(oracle, str):
        return oracle
    definition = oracle if isinstance(oracle, type | FunctionType) else type(oracle)
    return f"{definition.__module__}:{definition.__name__}"
