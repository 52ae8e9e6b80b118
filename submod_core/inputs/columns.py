"""Matching the column names in a request with those of a table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pyarrow as pa

from ..errors import InputError, did_you_mean
from ..request.limits import Degree, Quota
from ..request.options import flag
from ..request.request import Request

SOLE_COLUMN = "features"  # the name of the one column that a bare array becomes


def folded(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(name.split()).casefold()


class ColumnNames:
    """Finds columns by name, forgiving letter case and spaces where that leaves one match."""

    def __init__(self, names: Sequence[str], source: str) -> None:
        self._names = list(names)
        self._source = source
        self._by_folded: dict[str, list[str]] = {}
        for name in names:
            self._by_folded.setdefault(folded(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return folded(name) in self._by_folded

    def one(self, name: str) -> str:
        alike = self._by_folded.get(folded(name), [])
        matches = [other for other in alike if other == name] or alike
        if not matches:
            hint = did_you_mean(name, self._names)
            raise InputError(f"{self._source} has no column {name!r}. {hint}")
        if len(matches) > 1:
            raise InputError(f"{self._source} has several columns called {name!r}. Rename one.")
        return matches[0]

    def many(self, patterns: Sequence[str]) -> tuple[str, ...]:
        found = []
        for pattern in patterns:
            if "*" not in pattern or pattern in self:
                found.append(self.one(pattern))
                continue
            regex = re.compile(".*".join(map(re.escape, folded(pattern).split("*"))))
            matches = [self.one(name) for name in self._names if regex.fullmatch(folded(name))]
            if not matches:
                hint = did_you_mean(pattern, self._names)
                raise InputError(f"No column of {self._source} matches {pattern!r}. {hint}")
            found += matches
        return tuple(dict.fromkeys(found))

    def quota(self, quota: Quota) -> Quota:
        if quota.value is not None or quota.column in self or ":" not in quota.column:
            return replace(quota, column=self.one(quota.column))
        cuts = [at for at, letter in enumerate(quota.column) if letter == ":"]
        cut = next((at for at in cuts if quota.column[:at] in self), cuts[0])
        return Quota(self.one(quota.column[:cut]), quota.column[cut + 1 :], quota.limit)


def resolve(request: Request, schema: pa.Schema, source: str) -> Request:
    """The request with the table's own names in place of patterns and near spellings."""
    names = ColumnNames(schema.names, source)
    request = _with_required_columns(request, names)
    singles = [name for column in request.needs.columns for name in column.numbers + column.labels]
    changes: dict[str, Any] = {
        option: names.one(name) for option in (*singles, "id") if (name := request.options[option])
    }
    if request.needs.features:
        changes["features"] = names.many(request.features)
    return request.with_options(
        at_most=tuple(map(names.quota, request.at_most)),
        at_least=tuple(map(names.quota, request.at_least)),
        degree=tuple(Degree(names.many(each.columns), each.limit) for each in request.degree),
        acyclic=tuple(map(names.one, request.acyclic)),
        **changes,
    )


def _with_required_columns(request: Request, names: ColumnNames) -> Request:
    for objective, option in request.needs.required:
        if not request.options[option]:
            if SOLE_COLUMN not in names:
                raise InputError(f"{objective} needs {flag(option)}.")
            sole = (SOLE_COLUMN,) if option == "features" else SOLE_COLUMN
            request = request.with_options(**{option: sole})
    return request


def feature_columns(request: Request) -> tuple[str, ...]:
    return tuple(request.features) if request.needs.features else ()


def numeric_columns(request: Request) -> list[str]:
    named = (request.options[option] for each in request.needs.columns for option in each.numbers)
    return [*feature_columns(request), *filter(None, named)]


def label_columns(request: Request) -> list[str]:
    """Columns that are read as typed: groups, items, lists and ids."""
    names = [
        *request.quota_columns,
        *(name for degree in request.degree for name in degree.columns),
        *request.acyclic,
        *(request.options[option] for each in request.needs.columns for option in each.labels),
        request.id if request.reads_ids else None,
    ]
    return [name for name in names if name]


def needed_columns(request: Request, schema: pa.Schema) -> list[str]:
    if request.needs_whole_rows:
        return list(schema.names)
    return list(dict.fromkeys(numeric_columns(request) + label_columns(request)))
