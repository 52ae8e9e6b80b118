"""Readers of files that are one JSON value: an array of objects, or a GeoJSON FeatureCollection.

Such a file cannot be cut at line breaks. One worker loads it whole and rewrites it as JSON Lines,
which is then parsed like any other.
"""

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import pyarrow as pa

from submod_core.base.errors import InputError, quoted
from submod_core.data.inputs.readers import POINTS

from ...settings import Settings
from .. import streams
from ..json_limits import check_json_shape
from ..plan import InputFile, Split
from .json_lines import JsonLinesReader

MAX_DOCUMENT_BYTES = 2**28  # the parsed document takes several times as much memory

_ARRAY_START = re.compile(r"\s*\[\s*[{\[]")
_COLLECTION_START = re.compile(r'\s*\{[^{]*"FeatureCollection"')
_SECOND_OBJECT = re.compile(r"\}[ \t\r]*+\n\s*+\{")  # which no single JSON value has
_GEOMETRY = "geometry"


class JsonArrayReader(JsonLinesReader):
    """Reads each object of a JSON array as a row.

    Attributes:
        outer_levels: How many arrays and objects enclose the object of each row.
    """

    kind = "json-array"
    label = "a JSON array"
    endings: ClassVar[tuple[str, ...]] = (".json",)
    outer_levels: ClassVar[int] = 1

    def recognizes_text(self, file: InputFile, opening: str) -> bool:
        return bool(_ARRAY_START.match(opening))

    def rows(self, file: InputFile, document: Any) -> Iterator[Any]:
        """Yield the object of each row of the parsed file."""
        yield from document

    def inspect_text(
        self, file: InputFile, settings: Settings, wanted: Sequence[str]
    ) -> InputFile | None:
        """Return the file as it is. Its lines are not examined, as they may have any length."""
        return file

    def describe(
        self, file: InputFile, number: int, split_bytes: int
    ) -> tuple[pa.Schema, list[Split]]:
        return self.schema(file), [Split(number, 0, file.size)]

    def chunks(self, file: InputFile, split: Split) -> Iterator[bytes]:
        """Yield the rows as JSON Lines."""
        chunk = bytearray()
        for number, row in enumerate(self.rows(file, self._load(file)), 1):
            if not isinstance(row, dict):
                raise InputError(f"{file.name}, row {number:,}: {quoted(row)} is no JSON object.")
            chunk += json.dumps(row).encode() + b"\n"
            if len(chunk) >= streams.CHUNK_BYTES:
                yield bytes(chunk)
                chunk.clear()
        if chunk:
            yield bytes(chunk)

    def _load(self, file: InputFile) -> Any:
        """Return the parsed file, or raise an `InputError` if it is too large or malformed."""
        text = _read_whole(file)
        check_json_shape(
            text, file.name, lambda offset: text.count(b"\n", 0, offset) + 1, self.outer_levels
        )
        with streams.reporting_decode_errors(file):
            decoded = text.decode("utf-8-sig")
        try:
            return json.loads(decoded)
        except ValueError as error:
            raise InputError(f"{file.name} starts as {self.label}, but is not: {error}.") from None


def _read_whole(file: InputFile) -> bytes:
    text = bytearray()
    for piece in streams.read_utf8(file):
        text += piece
        if len(text) > MAX_DOCUMENT_BYTES:
            raise InputError(
                f"{file.name} is one JSON value of more than {MAX_DOCUMENT_BYTES >> 20} MB, which "
                "is the limit. Write JSON Lines: one object on each line."
            )
    return bytes(text)


class GeoJsonReader(JsonArrayReader):
    """Reads each point of a FeatureCollection as a row: its id, its properties and `geometry`.

    The column `geometry` is marked as one of points, whose longitude comes first (RFC 7946).
    """

    kind = "geojson"
    label = "GeoJSON"
    endings = ()  # in a folder, `finding.py` takes .geojson only if there are no other tables
    outer_levels = 3  # the collection, its array of features, and the feature

    def recognizes_text(self, file: InputFile, opening: str) -> bool:
        has_ending = file.path.lower().endswith(".geojson")
        may_be_collection = has_ending or bool(_COLLECTION_START.match(opening))
        return may_be_collection and not _SECOND_OBJECT.search(opening)

    def schema(self, file: InputFile) -> pa.Schema:
        fields = [
            field.with_metadata({POINTS: "degrees"}) if field.name == _GEOMETRY else field
            for field in super().schema(file)
        ]
        return pa.schema(fields)

    def rows(self, file: InputFile, document: Any) -> Iterator[Any]:
        match document:
            case {"features": list(features)}:
                for number, feature in enumerate(features, 1):
                    yield _feature_as_row(feature, f"{file.name}, feature {number:,}")
            case _:
                raise InputError(f"{file.name} is GeoJSON without a list of features.")


def _feature_as_row(feature: Any, place: str) -> dict[str, Any]:
    """Return the columns of a GeoJSON feature. `place` names the feature in error messages."""
    point: list[Any] | None
    match feature:
        case {"geometry": {"type": "Point", "coordinates": list(position)}}:
            point = position[:2]  # without any altitude
        case {"geometry": None}:
            point = None
        case {"geometry": {"type": str(shape)}} if shape != "Point":
            raise InputError(
                f"{place} is a {quoted(shape)}, and only the points of GeoJSON are read. Save "
                "points, such as the centroids."
            )
        case _:
            raise InputError(f"{place} is not a GeoJSON feature: {quoted(feature)}.")

    row = {"id": feature["id"]} if "id" in feature else {}
    if isinstance(feature.get("properties"), dict):
        row |= feature["properties"]
    row[_GEOMETRY] = point
    return row
