"""Lets a Python caller give an array wherever an option takes the name of a column.

    weight=scores      balance=y      features=vectors      at_most=(y, 5)      budget=(costs, 100)

Each such array becomes a column of the side table `with_`, and the option gets that column's name.
The rest of a run therefore sees only names, and the certificate keeps the arrays for `verify`.
"""

from collections.abc import Mapping, Sized
from numbers import Real
from os import PathLike
from typing import Any

from submod_core.base.errors import InputError
from submod_core.data.inputs.columns import ColumnNames
from submod_core.data.inputs.frames import is_pandas, length_of
from submod_core.data.inputs.tables import Table
from submod_core.data.request.options import Option

# These options take a list of names. All others with the placeholder COL take a single name.
_LIST_OPTIONS = ("features", "text", "balance", "acyclic")
# These take a dict from names to limits. An array cannot be a key, so it comes in a pair.
_LIMIT_OPTIONS = ("at_most", "at_least", "budget", "budget_per", "mix", "degree")


def with_arrays_as_columns(
    data: Any, options: Mapping[str, Any], declared: Mapping[str, Option]
) -> dict[str, Any]:
    """Return the options with a column's name in place of each array, and the arrays in `with_`.

    `declared` has the declarations of the options that the calling function takes.

    Raises:
        InputError: An array does not have one entry for each row of the table.
    """
    options = _with_client_weights(options)
    candidates = [name for name in _column_options(declared) if is_array(options.get(name))]
    if not candidates:
        return options

    # `with` is a keyword of Python, so callers may spell the option either way.
    beside = options.pop("with", None)
    beside = options.get("with_", beside)
    added = _AddedColumns(data, beside)
    for name in candidates:
        if name == "budget_per":
            options[name] = added.group_budgets(name, options[name])
        elif name in _LIMIT_OPTIONS:
            options[name] = added.limits(name, options[name])
        elif name in _LIST_OPTIONS:
            options[name] = added.names(name, options[name])
        else:
            options[name] = added.add(name, options[name])

    if added.columns:
        beside = added.columns if beside is None else Table(beside).columns | added.columns
    return {**options, "with_": beside}


def is_array(value: Any) -> bool:
    """Return whether a value is an array, a matrix, a data frame or a list."""
    if isinstance(value, str | bytes | Mapping):
        return False
    if hasattr(value, "shape"):
        return len(value.shape) > 0
    return isinstance(value, Sized)


def _column_options(declared: Mapping[str, Option]) -> list[str]:
    """Return those of the declared options that name columns of the input."""
    single = [name for name, option in declared.items() if option.metavar == "COL"]
    others = [name for name in (*_LIST_OPTIONS, *_LIMIT_OPTIONS) if name in declared]
    return list(dict.fromkeys([*single, *others]))


def _with_client_weights(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with any array of weights for the rows of `reference` in that table."""
    weights = options.get("reference_weight")
    reference = options.get("reference")
    has_other_clients = reference is not None or options.get("metric") == "precomputed"
    if not (is_array(weights) and has_other_clients) or isinstance(reference, str | PathLike):
        return dict(options)

    columns = {}
    name = "reference_weight"
    if reference is not None:
        added = _AddedColumns(reference, None, "the reference table")
        name = added.add(name, weights)
        columns = Table(reference).columns
    return {**options, "reference": columns | {name: weights}, "reference_weight": name}


class _AddedColumns:
    """Collects the arrays of some options, under names that a table does not use.

    Attributes:
        columns: The arrays so far, by name.
    """

    def __init__(self, data: Any, beside: Any, source: str = "the table") -> None:
        table = Table(data, beside=beside)
        self._data = data
        self._source = source
        self._row_count = len(table)
        self._own_names = [*table.columns, *table.index]
        self.columns: dict[str, Any] = {}

    def add(self, option: str, array: Any) -> str:
        """Add an array as a column, and return its name. One array always gets the same name."""
        for name, column in self.columns.items():
            if column is array:
                return name

        if length_of(array) != self._row_count:
            raise InputError(
                f"{option} has {length_of(array):,} entries, and {self._source} "
                f"{self._row_count:,} rows."
            )
        if is_pandas(array) and is_pandas(self._data) and not array.index.equals(self._data.index):
            raise InputError(f"{option} has another index than {self._source}. Give its .values.")

        taken = ColumnNames([*self._own_names, *self.columns], self._source)
        name = option
        while name in taken:
            name += "_"
        self.columns[name] = array
        return name

    def names(self, option: str, value: Any) -> Any:
        """Return a list of names for one array, or for a list of names and arrays."""
        if self._holds_data(value):
            return [self.add(option, value)]
        if not isinstance(value, list | tuple):
            return value
        return [self.add(option, entry) if is_array(entry) else entry for entry in value]

    def limits(self, option: str, value: Any) -> Any:
        """Return a dict for a pair (column, limit) or a list of pairs. Leave other values."""
        pairs = [value] if _is_pair(value) and is_array(value[0]) else value
        if _is_pair(value) and _is_pair(value[1]):  # two pairs, as a limit is never a pair
            pairs = value
        if not (isinstance(pairs, list | tuple) and pairs and all(map(_is_pair, pairs))):
            return value

        limits = {}
        for column, limit in pairs:
            if option == "degree":
                column = tuple(self.names(option, column))
            elif is_array(column):
                column = self.add(option, column)
            limits[column] = limit
        return limits

    def group_budgets(self, option: str, value: Any) -> Any:
        """Return a dict for a triple (groups, costs, limit) or a list of them. Leave the rest."""
        triples = [value] if _is_triple(value) and isinstance(value[2], Real) else value
        if not (isinstance(triples, list | tuple) and triples and all(map(_is_triple, triples))):
            return value

        budgets = {}
        for *columns, limit in triples:
            groups, costs = (self.add(option, each) if is_array(each) else each for each in columns)
            budgets[f"{groups}:{costs}"] = limit
        return budgets

    def _holds_data(self, value: Any) -> bool:
        """Return whether an array has a value for each row, and is not a list of columns."""
        if getattr(value, "ndim", 1) > 1:
            return True
        if len(value) != self._row_count:
            # This is data only by mistake, so choose the reading with the more helpful error.
            is_array_of_numbers = getattr(getattr(value, "dtype", None), "kind", "O") in "biuf"
            return is_array_of_numbers and len(value) > len(self._own_names)
        if any(is_array(entry) for entry in value):  # a list of vectors
            return True

        # Labels such as 0 and 1 may also be names of columns, but labels repeat.
        entries = [str(entry) for entry in value]
        if len(set(entries)) < len(entries):
            return True
        columns = ColumnNames(self._own_names, self._source)
        return not all(
            "*" in name or name.partition(".")[0] in columns or name in columns for name in entries
        )


def _is_pair(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 2


def _is_triple(value: Any) -> bool:
    return isinstance(value, tuple) and len(value) == 3
