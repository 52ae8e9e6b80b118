"""Matches the column names in a request with those of a table, and lists the columns it reads.

A user may type a name in another letter case or with stray spaces, or give a pattern such as
`px_*`. `resolve` replaces all of these by the table's own names. The other functions say which
columns a request uses, and whether as numbers or as labels, so that file readers load only those.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import pyarrow as pa

from submod_core.base.errors import InputError, did_you_mean
from submod_core.data.request.needs import AllColumns
from submod_core.data.request.options import flag, required
from submod_core.data.request.table_request import TOKENS, VECTOR, WORDS, AnyRequest, TableRequest

from .cells import NUMBER
from .readers import NO_FEATURE, POINTS

SOLE_COLUMN = "features"  # the name of the one column that a bare array becomes

# The names under which an unnamed pandas index comes back from a file. The empty name is one.
_UNNAMED_INDEX = re.compile(r"|unnamed: 0(\.[0-9]+)?|__index_level_[0-9]+__")
# One word of a name in snake_case or camelCase, or a run of capitals.
_WORD = re.compile(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\d_A-Z]*")
_LATITUDE_WORDS = {"lat", "latitude", "breite", "latitud"}
_LONGITUDE_WORDS = {"lon", "long", "lng", "longitude", "länge", "longitud"}


def fold_name(name: str) -> str:
    """Return a name in lower case and with single spaces, for comparing it with others."""
    return " ".join(name.split()).casefold()


class ColumnNames:
    """Finds columns by name, ignoring letter case and spaces as long as one column matches.

    In a pattern, `*` matches any text. A name with a `*` is taken literally if a column has it.
    """

    def __init__(self, names: Sequence[str], source: str) -> None:
        """Index the names of a table's columns. `source` is what error messages call the table."""
        self._names = list(names)
        self._source = source
        self._by_folded: dict[str, list[str]] = {}
        for name in names:
            self._by_folded.setdefault(fold_name(name), []).append(name)

    def __contains__(self, name: str) -> bool:
        return fold_name(name) in self._by_folded

    def one(self, name: str) -> str:
        """Return the table's spelling of a name. An exact match wins over the others.

        Raises:
            InputError: No column matches, or several do.
        """
        similar = self._by_folded.get(fold_name(name), [])
        matches = [other for other in similar if other == name] or similar
        if not matches:
            raise InputError(f"{self._source} has no column {name!r}. {self._hint_for(name)}")
        if len(matches) > 1:
            raise InputError(f"{self._source} has several columns called {name!r}. Rename one.")
        return matches[0]

    def _hint_for(self, name: str) -> str:
        """Return a hint for an unknown name: a similar name, a missing header, or the columns."""
        own_names = [other for other in self._names if other not in (VECTOR, WORDS)]
        hint = did_you_mean(name, own_names)
        if hint.startswith("Did"):
            return hint
        return self._missing_header_hint() or hint

    def _missing_header_hint(self) -> str | None:
        """Return a hint if a name is a number, as when a row of data was taken for the header."""
        numbers = [name for name in self._names if re.match(NUMBER, name.replace(",", ".", 1))]
        are_positions = self._names == [str(position) for position in range(len(self._names))]
        if not numbers or are_positions:
            return None
        return (
            f"Its header seems to be missing, as {numbers[0]!r} stands where a name belongs. "
            "Add one, or name the columns with --column-names A,B,… (in pandas, with names=[…])."
        )

    def _is_pattern(self, name: str) -> bool:
        return "*" in name and name not in self

    def match_all(self, patterns: Sequence[str]) -> tuple[str, ...]:
        """Return the columns that match some names or patterns, each once, in the order given.

        Raises:
            InputError: A name or pattern matches nothing, or is ambiguous.
        """
        columns = []
        for pattern in patterns:
            if self._is_pattern(pattern):
                columns += self._expand(pattern)
            else:
                columns.append(self.one(pattern))
        return tuple(dict.fromkeys(columns))

    def _expand(self, pattern: str) -> list[str]:
        literal_parts = fold_name(pattern).split("*")
        regex = re.compile(".*".join(map(re.escape, literal_parts)))
        matches = [self.one(name) for name in self._names if regex.fullmatch(fold_name(name))]
        if not matches:
            hint = did_you_mean(pattern, self._names)
            raise InputError(f"No column of {self._source} matches {pattern!r}. {hint}")
        return matches

    def match_existing(self, patterns: Sequence[str]) -> tuple[str, ...]:
        """Match like `match_all`, but skip any name or pattern that is unknown or ambiguous."""
        columns: list[str] = []
        for pattern in patterns:
            with suppress(InputError):
                columns += self.match_all([pattern])
        return tuple(dict.fromkeys(columns))

    def match_excluding(
        self, patterns: Sequence[str], other_uses: Mapping[str, str]
    ) -> tuple[tuple[str, ...], dict[str, str]]:
        """Match names and patterns, without letting a pattern take columns that have other uses.

        So `--features '*'` does not take the id. Such a column is still taken if it is named in
        full, or if nothing else matches.

        Args:
            patterns: The names and patterns.
            other_uses: The columns that have another use, each with a description of that use.

        Returns:
            The columns that are taken, and the entries of `other_uses` that were left out.
        """
        named_in_full = {self.one(name) for name in patterns if not self._is_pattern(name)}
        matches = self.match_all(patterns)
        left_out = {
            name: other_uses[name]
            for name in matches
            if name in other_uses and name not in named_in_full
        }
        taken = tuple(name for name in matches if name not in left_out)
        if not taken:
            return matches, {}
        return taken, left_out


def resolve(request: AnyRequest, schema: pa.Schema, source: str) -> AnyRequest:
    """Return the request with the table's own column names in place of those that were typed.

    Args:
        request: A request, which may have been resolved before.
        schema: The table's schema. Only the names and the metadata of its fields matter.
        source: What error messages call the table.

    Raises:
        InputError: A column is missing or ambiguous, or a required option is not given.
    """
    text_columns = derived_text_columns(request, schema.names)
    if request.text:
        request = request.with_findings(text_columns=text_columns)
    added = [name for name in text_columns if name not in schema.names]
    names = ColumnNames([*schema.names, *added], source)

    if request.needs.all_columns:
        all_columns = _resolve_all_columns(request.needs.all_columns, names)
        return replace(request, needs=replace(request.needs, all_columns=all_columns))

    request = _default_required_columns(request, schema, names)
    request = _resolve_text(request, schema, names)
    request = _resolve_options(request, schema, names)
    for check in request.needs.name_checks:
        check(request)

    # The features come last, as their patterns leave out the columns of all other options.
    if request.needs.features:
        request = _resolve_features(request, schema, names)
    return request


def _resolve_all_columns(all_columns: AllColumns, names: ColumnNames) -> AllColumns:
    """Resolve the names. A column that is listed as both numbers and labels is read as labels."""
    labels = names.match_all(all_columns.present) + names.match_existing(all_columns.labels)
    labels = tuple(dict.fromkeys(labels))
    numbers = tuple(
        name for name in names.match_existing(all_columns.numbers) if name not in labels
    )
    return replace(all_columns, numbers=numbers, labels=labels)


def _default_required_columns(
    request: AnyRequest, schema: pa.Schema, names: ColumnNames
) -> AnyRequest:
    """Fill in each required option that is not given, where the table leaves only one choice.

    That choice is the column of a bare array, or for --features a single column of point geometry.
    """
    geometries = [field.name for field in schema if POINTS in (field.metadata or {})]
    for objective, option in request.needs.required:
        if request.options[option]:
            continue
        if SOLE_COLUMN in names:
            value = (SOLE_COLUMN,) if option == "features" else SOLE_COLUMN
            request = request.with_options(**{option: value})
        elif option == "features" and len(geometries) == 1:
            request = request.with_options(features=tuple(geometries))
        else:
            raise InputError(f"{objective} needs {flag(option)}.")
    return request


def _resolve_text(request: AnyRequest, schema: pa.Schema, names: ColumnNames) -> AnyRequest:
    """Resolve --text, which names one column or several. A bare list of texts has any name."""
    if not request.text:
        return request
    if request.text in names:
        return request.with_options(text=names.one(request.text)).with_findings(text_sources=())

    ignored = {VECTOR, WORDS, TOKENS, *non_feature_columns(schema)}
    if set(schema.names) - ignored == {SOLE_COLUMN}:
        return request.with_findings(text_sources=(SOLE_COLUMN,))

    try:
        sources = tuple(map(names.one, _split_names(request.text)))
    except InputError as error:
        if request.role == "against":
            raise InputError(f"{error} Name its text column with --against-text.") from None
        raise
    return request.with_findings(text_sources=sources)


def _resolve_options(request: AnyRequest, schema: pa.Schema, names: ColumnNames) -> AnyRequest:
    """Resolve the column names in every option except --features and --text."""
    options = _single_column_options(request)
    has_item_columns = "items" in options and _names_several_columns(request.items, names)
    if has_item_columns:
        options = [option for option in options if option != "items"]

    resolved = {}
    for option in options:
        name = request.column_named_by(option)
        if name:
            resolved[option] = names.one(name)
    request = request.with_options(**resolved)

    for column_set in request.needs.column_sets:
        request = column_set.resolve(request, names)

    if has_item_columns:
        without_items = request.with_options(items=None).with_findings(item_columns=())
        other_uses = non_feature_columns(schema) | column_roles(without_items)
        item_columns, _ = names.match_excluding(_split_names(required(request.items)), other_uses)
        request = request.with_findings(item_columns=item_columns)
    return request


def _single_column_options(request: TableRequest) -> list[str]:
    """Return the options that each name one column, whether or not they are set."""
    options: list[str] = []
    for column in request.needs.columns:
        options += column.numbers + column.labels
    return [*options, *request.own_column_options]


def _names_several_columns(items: str | None, names: ColumnNames) -> bool:
    """Return whether --items is a list or a pattern, and not the name of one column."""
    if not items:
        return False
    return ("," in items or "*" in items) and items not in names


def _split_names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _resolve_features(request: AnyRequest, schema: pa.Schema, names: ColumnNames) -> AnyRequest:
    other_uses = non_feature_columns(schema) | column_roles(request)
    features, left_out = names.match_excluding(request.features, other_uses)
    request = request.with_options(features=features)
    request = request.with_findings(left_out=request.found.left_out + tuple(left_out.items()))
    if required(request.needs.features).latitude_first:
        return _put_latitude_first(request)
    return request


def _put_latitude_first(request: AnyRequest) -> AnyRequest:
    """Swap two features if their names show that the longitude is first, and note any guess."""
    if len(request.features) != 2:
        return request

    first, second = request.features
    if latitude_score(first) < latitude_score(second):
        guess = f"By their names, {second!r} is the latitude and {first!r} the longitude."
        return request.with_options(features=(second, first)).with_guess(guess)
    if latitude_score(first) == latitude_score(second):
        return request.with_guess(
            f"By their order, {first!r} is the latitude and {second!r} the longitude. If not, swap "
            "them in --features."
        )
    return request


def latitude_score(name: str) -> int:
    """Return 1 if a name suggests a latitude, −1 for a longitude, and 0 for neither or both."""
    words = {word.casefold() for word in _WORD.findall(name)}
    score = 0
    if words & _LATITUDE_WORDS:
        score += 1
    if words & _LONGITUDE_WORDS:
        score -= 1
    return score


def derived_text_columns(request: TableRequest, names: Sequence[str]) -> tuple[str, ...]:
    """Return the columns to derive from --text, for a table whose own columns have these names.

    Tokens are counted only if an option names that column, and the table has none of that name.
    """
    if not request.text or request.found.text_columns is not None:
        return tuple(request.found.text_columns or ())

    derived = sorted({VECTOR, WORDS} & {*request.features, request.items})
    wants_tokens = TOKENS in map(fold_name, numeric_columns(request))
    if wants_tokens and TOKENS not in map(fold_name, names):
        derived.append(TOKENS)
    return tuple(derived)


def column_roles(request: TableRequest) -> dict[str, str]:
    """Return the columns that options other than --features name, each with its option's flag."""
    uses: list[tuple[str | None, str]] = []
    for column_set in request.needs.column_sets:
        uses += column_set.roles(request).items()
    uses += [(name, "text") for name in request.text_sources]
    for option in _single_column_options(request):
        uses.append((request.column_named_by(option), option))

    if request.found.item_columns:
        uses = [(name, option) for name, option in uses if option != "items"]
        uses += [(name, "items") for name in request.found.item_columns]
    return {name: flag(option) for name, option in uses if name}


def non_feature_columns(schema: pa.Schema) -> dict[str, str]:
    """Return the columns that are artefacts of saving a table, each with a description.

    A saved index is one example. No pattern takes such a column as a feature.
    """
    columns = {}
    for name in schema.names:
        if _UNNAMED_INDEX.fullmatch(fold_name(name)):
            columns[name] = "an unnamed index"

    # A file reader gives this name to a first column whose header cell is blank.
    if schema.names[:1] == ["column 1"] and "column 2" not in schema.names:
        columns["column 1"] = "an unnamed index"

    for field in schema:
        if NO_FEATURE in (field.metadata or {}):
            columns[field.name] = field.metadata[NO_FEATURE].decode()
    return columns


def feature_columns(request: TableRequest) -> tuple[str, ...]:
    """Return the columns of --features, or none if nothing in the request reads features."""
    return tuple(request.features) if request.needs.features else ()


def numeric_columns(request: TableRequest) -> list[str]:
    """Return the columns that are read as numbers or as vectors of numbers, each once."""
    if request.needs.all_columns:
        return list(request.needs.all_columns.numbers)

    names: list[str | None] = list(feature_columns(request))
    for column in request.needs.columns:
        names += [request.column_named_by(option) for option in column.numbers]
    for column_set in request.needs.column_sets:
        if column_set.are_numbers:
            names += column_set.names(request)
    names.append(request.cost_column)
    return list(dict.fromkeys(filter(None, names)))


def label_columns(request: TableRequest) -> list[str]:
    """Return the columns whose cells keep their spelling: groups, items and ids.

    A column appears once for each use.
    """
    if request.needs.all_columns:
        return list(request.needs.all_columns.labels)

    names: list[str | None] = []
    for column_set in request.needs.column_sets:
        if not column_set.are_numbers:
            names += column_set.names(request)
    for column in request.needs.columns:
        names += [request.column_named_by(option) for option in column.labels]
    names += request.text_sources
    if request.keeps_ids_as_typed:
        names.append(request.id)

    if request.found.item_columns:
        names = [name for name in names if name != request.items]
        names += request.found.item_columns
    return [name for name in names if name]


def named_columns(request: TableRequest) -> list[str]:
    """Return every column name and pattern that a request mentions, as the user typed it.

    Unlike `needed_columns`, this is for a request that has not been resolved against a table yet.
    """
    names = [*numeric_columns(request), *label_columns(request)]
    if request.id:
        names.append(request.id)
    for listed in (request.items, request.text):
        if listed and "," in listed:
            names += _split_names(listed)
    return names


def needed_columns(request: TableRequest, schema: pa.Schema) -> list[str]:
    """Return the columns of a table that must be loaded to encode it, for a resolved request."""
    if request.needs_whole_rows or request.needs.all_columns:
        return list(schema.names)
    used = dict.fromkeys(numeric_columns(request) + label_columns(request))
    derived = derived_text_columns(request, schema.names)
    return [name for name in used if name not in derived]


def check_added_columns(input_names: Sequence[str], added_names: Sequence[str]) -> None:
    """Raise an `InputError` if a column that --with adds has the name of one of the input's."""
    taken = set(map(fold_name, input_names))
    for name in added_names:
        if fold_name(name) in taken:
            raise InputError(f"Both the input and --with have a column {name!r}. Rename one.")


def check_same_length(own: int, added: int) -> None:
    """Raise an `InputError` unless the input and the table of --with have equally many rows."""
    if own != added:
        raise InputError(
            f"The input has {own:,} rows, and --with has {added:,}. They are put side by side, so "
            "they must be as many, and in the same order."
        )
