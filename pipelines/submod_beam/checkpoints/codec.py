"""The checkpoint format: a zip of one JSON document and the arrays that it points to. No pickle."""

import io
import json
import math
import zipfile
from dataclasses import fields, is_dataclass
from tokenize import TokenError
from typing import Any

import numpy as np
import pyarrow as pa

from submod_core.blocks.arrow_stream import table_bytes
from submod_core.blocks.rows import Records
from submod_core.errors import InputError

from .. import storage
from ..errors import RunError
from .stored_names import class_named, renamed_for_storing, renamed_from_stored, stored_name

FORMAT = 1
# What reading a damaged zip of arrays can raise.
DAMAGE = (
    zipfile.BadZipFile,
    KeyError,
    TypeError,
    ValueError,
    OSError,
    EOFError,
    RuntimeError,
    SyntaxError,
    TokenError,
)


def dumps(content: Any) -> bytes:
    buffer = io.BytesIO()
    members: dict[int, str] = {}  # by the array's id, so that a shared one is stored once
    with zipfile.ZipFile(buffer, "w") as archive:

        def attach(ending: str, data: bytes) -> str:
            name = f"{len(archive.filelist)}.{ending}"
            archive.writestr(zipfile.ZipInfo(name), data)
            return name

        def encode(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                if id(value) in members:
                    return {"array": members[id(value)]}
                name, is_huge = f"{len(archive.filelist)}.npy", value.nbytes > 2**30
                with archive.open(zipfile.ZipInfo(name), "w", force_zip64=is_huge) as member:
                    np.save(member, value, allow_pickle=False)
                members[id(value)] = name
                return {"array": name}
            if isinstance(value, Records):
                return {"records": encode(value.table)}
            if isinstance(value, pa.Table):
                return {"table": attach("arrow", table_bytes(value))}
            if is_dataclass(value):
                named = {field.name: getattr(value, field.name) for field in fields(value)}
                named = renamed_for_storing(type(value), named)
                return {
                    stored_name(type(value)): {key: encode(each) for key, each in named.items()}
                }
            if isinstance(value, dict):
                return {"dict": {key: encode(each) for key, each in value.items()}}
            if isinstance(value, list | tuple):
                return [encode(each) for each in value]
            if isinstance(value, float) and not math.isfinite(value):
                return {"float": str(value)}
            return value.item() if isinstance(value, np.generic) else value

        document = json.dumps({"format": FORMAT, "content": encode(content)})
        archive.writestr(zipfile.ZipInfo("content.json"), document)
    return buffer.getvalue()


def load(path: str, remedy: str, field: str | None = None) -> Any:
    """The content of a checkpoint, or one field of it. What is read is checked by its CRC."""
    try:
        with storage.storage_of(path).open(path) as file, zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read("content.json"))
            if document["format"] == FORMAT:
                content = document["content"]
                return _decode(
                    content if field is None else content["dict"].get(field), archive, {}
                )
    except (InputError, RunError):
        raise
    except DAMAGE as error:
        raise InputError(
            f"The checkpoint {storage.shown(path)} is damaged ({error}). {remedy}"
        ) from None
    raise InputError(
        f"The checkpoint {storage.shown(path)} has format {document['format']}, and this submod "
        f"reads format {FORMAT}. Upgrade submod, or give --restart."
    )


def read_array(archive: zipfile.ZipFile, name: str, tries: int = 3) -> Any:
    try:
        with archive.open(name) as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # to the end, where the CRC is checked
    except SystemError:  # Python 3.11 can fail when two threads parse a header at once
        if tries == 1:
            raise
        return read_array(archive, name, tries - 1)
    return array


def _decode(value: Any, archive: zipfile.ZipFile, arrays: dict[str, Any]) -> Any:
    if isinstance(value, list):
        return [_decode(each, archive, arrays) for each in value]
    if not isinstance(value, dict):
        return value
    ((kind, inner),) = value.items()
    if kind == "array":
        if inner not in arrays:
            arrays[inner] = read_array(archive, inner)
        return arrays[inner]
    if kind == "table":
        return pa.ipc.open_stream(archive.read(inner)).read_all()
    if kind == "records":
        return Records(_decode(inner, archive, arrays))
    if kind == "float":
        return float(inner)
    named = {key: _decode(each, archive, arrays) for key, each in inner.items()}
    if kind == "dict":
        return named
    stored_class = class_named(kind)
    return stored_class(**renamed_from_stored(stored_class, named))
