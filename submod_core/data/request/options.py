"""How an option is declared, and the checks that declarations share.

An option is one key of a `TypedDict`, annotated with an `Option`:

    class RunOptions(TypedDict, total=False):
        buffer: Annotated[int, Option("N", "rows in the buffer", whole_number(1))]

That one line gives the typed keyword in Python, the command's flag and its help, the key in job
files, the default and the check. The code reads the checked value as an attribute of an
`OptionValues`, which states its type.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self, TypeVar, get_args, get_type_hints

from submod_core.base.errors import InputError, did_you_mean

# A check takes the option's label for error messages, and the value that the user gave. It returns
# the value in its canonical form, or raises an `InputError`.
Check = Callable[[str, Any], Any]

# Column names, as a list or as one text with commas.
Names = str | Sequence[str]

_Value = TypeVar("_Value")
_IRREGULAR_FLAGS = {"k": "-k", "refine": "--no-refine"}


@dataclass(frozen=True)
class Option:
    """The declaration of one option.

    Attributes:
        metavar: The placeholder for its value in the command's help. It is empty for a switch.
        help: Its line in that help.
        check: Validates and converts a value that the user gave.
        default: Its value if it is not given. The check does not run on it.
        repeatable: Whether its flag may be given several times.
        is_path: Whether it names files. In a request, that declares a side table, as
            `side_tables.py` describes.
        may_change: Whether it may differ between a run and one that resumes from its checkpoints.
        keyword_type: The type of its keyword in Python, which `declared_in` fills in.
    """

    metavar: str
    help: str
    check: Check
    default: Any = None
    repeatable: bool = False
    is_path: bool = False
    may_change: bool = False
    keyword_type: Any = None


@cache
def declared_in(keywords: type) -> dict[str, Option]:
    """Return the options of a `TypedDict` by name. The result is cached, so do not modify it."""
    options = {}
    for name, hint in get_type_hints(keywords, include_extras=True).items():
        keyword_type, option = get_args(hint)
        options[name] = replace(option, keyword_type=keyword_type)
    return options


def check_options(declared: Mapping[str, Option], user_values: Mapping[str, Any]) -> dict[str, Any]:
    """Check the options that the user gave, and return a value for every declared option.

    Args:
        declared: The options that exist, by name.
        user_values: The user's values, by name. An option that is absent or None gets its default.

    Raises:
        InputError: An option is unknown, or its value fails its check.
    """
    given = {}
    for name, value in user_values.items():
        # An option whose name is reserved in Python, such as "with", is declared as "with_".
        declared_name = f"{name}_" if f"{name}_" in declared else name
        if declared_name not in declared:
            hint = did_you_mean(name, declared, "The command's --help has them all.")
            raise InputError(f"There is no option {name!r}. {hint}")
        given[declared_name] = value

    values = {}
    for name, option in declared.items():
        if given.get(name) is None:
            values[name] = option.default
        else:
            values[name] = option.check(flag(name), given[name])
    return values


class OptionValues:
    """Exposes checked options as attributes. A subclass states the name and the type of each.

    Attributes:
        options: The checked value of every option, by name.
    """

    options: Mapping[str, object]

    @classmethod
    def of(cls, source: "OptionValues") -> Self:
        """Return a view of a request's options that has the typed attributes of this class."""
        values = cls()
        values.options = source.options
        return values

    if not TYPE_CHECKING:  # so that mypy knows only the attributes that a subclass states

        def __getattr__(self, name: str) -> object:
            try:
                # While an instance is being unpickled, `self.options` would call this again.
                return vars(self)["options"][name]
            except KeyError:
                raise AttributeError(name) from None


def required(value: _Value | None) -> _Value:
    """Return a value that an earlier check has shown to be set, with None removed from its type."""
    assert value is not None
    return value


def flag(name: str) -> str:
    """Return the command-line flag of an option, such as "--at-most" for "at_most"."""
    if name in _IRREGULAR_FLAGS:
        return _IRREGULAR_FLAGS[name]
    return "--" + name.rstrip("_").replace("_", "-")


def invalid_value_error(label: str, requirement: str, value: Any) -> InputError:
    """Return the error for an invalid value. `requirement` completes "It must be …"."""
    return InputError(f"{label} must be {requirement}, not {value!r}.")


def whole_number(minimum: int) -> Check:
    """Return a check that accepts an integer of at least `minimum` and below 2⁶², but no bool."""

    def check(label: str, value: Any) -> int:
        is_integer = isinstance(value, Integral) and not isinstance(value, bool)
        if not (is_integer and minimum <= int(value) < 2**62):
            raise invalid_value_error(label, f"a whole number, {minimum} or more", value)
        return int(value)

    return check


def real_number(requirement: str, is_valid: Callable[[float], bool]) -> Check:
    """Return a check that accepts a finite number, if it satisfies a condition.

    Args:
        requirement: The condition in words, to complete the sentence "It must be …".
        is_valid: Tests the condition.
    """

    def check(label: str, value: Any) -> float:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and math.isfinite(value) and is_valid(float(value))):
            raise invalid_value_error(label, requirement, value)
        return float(value)

    return check


check_count = whole_number(0)
check_positive = real_number("a number above 0", lambda number: 1e-100 < number < 1e100)
check_share = real_number("above 0 and at most 1", lambda number: 0 < number <= 1)


def one_of(*choices: str) -> Check:
    """Return a check that accepts these choices, and suggests the nearest one for anything else."""

    def check(label: str, value: Any) -> str:
        if value not in choices:
            raise InputError(f"There is no {label} {value!r}. {did_you_mean(str(value), choices)}")
        return str(value)

    return check


def check_text(label: str, value: Any) -> str:
    """Accept a string that is not empty."""
    if not isinstance(value, str) or not value:
        raise invalid_value_error(label, "text", value)
    return value


def check_bool(label: str, value: Any) -> bool:
    """Accept True or False, but no other value that has a truth value, such as 0 or "no"."""
    if not isinstance(value, bool):
        raise invalid_value_error(label, "true or false", value)
    return value


def parse_list(label: str, value: Any) -> tuple[Any, ...]:
    """Return the entries of an iterable, or of a text with commas. NumPy scalars are unwrapped."""
    if isinstance(value, str):
        return tuple(part.strip() for part in value.split(","))
    if not hasattr(value, "__iter__"):
        raise invalid_value_error(label, "a list", value)

    entries = tuple(value)
    if any(getattr(entry, "ndim", 0) > 0 and entry.shape != (1,) for entry in entries):
        raise InputError(f"{label} cannot take an array here. Give the name of a column.")
    return tuple(entry.item() if hasattr(entry, "item") else entry for entry in entries)


def parse_names(label: str, value: Any) -> tuple[str, ...]:
    """Return the entries of an iterable, or of a text with commas, as strings."""
    return tuple(map(str, parse_list(label, value)))


def accept_any(_: str, value: Any) -> Any:
    """Accept any value, for an option such as a table, which is checked when it is read."""
    return value
