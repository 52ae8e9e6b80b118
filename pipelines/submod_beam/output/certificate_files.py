"""A certificate on disk: certificate.json, and certificate.npz with the arrays that it names."""

import hashlib
import json
import zipfile
from typing import Any

import numpy as np

from submod_core.errors import InputError, VerificationError

from .. import storage
from ..checkpoints import codec
from ..checkpoints.folder import Folder

TABLES = ("selection.parquet", "selection.csv", "assignments.parquet")


def sha256_of(path: str) -> str:
    digest = hashlib.sha256()
    with storage.storage_of(path).open(path) as file:
        while chunk := file.read(2**23):
            digest.update(chunk)
    return digest.hexdigest()


def write_certificate(folder: Folder, content: dict[str, Any]) -> None:
    arrays = {}

    def plain(value: Any, name: str) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name] = value
            return {"array": name}
        if isinstance(value, dict):
            return {key: plain(each, f"{name}.{key}".lstrip(".")) for key, each in value.items()}
        if isinstance(value, list):
            return [plain(each, f"{name}.{at}") for at, each in enumerate(value)]
        return value

    document = json.dumps(plain(content, ""), indent=2, ensure_ascii=False, allow_nan=False)
    with folder.create("certificate.npz") as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    folder.write("certificate.json", f"{document}\n".encode())


def read_json(folder: str, name: str) -> dict[str, Any]:
    path = f"{folder}/{name}"
    if storage.storage_of(path).stat(path) is None:
        raise InputError(
            f"There is no {name} in {storage.shown(folder)}. Name the --output of a run that has "
            "finished a pass. For one of submod 0.1, run it again with --restart."
        )
    try:
        return dict(json.loads(storage.read(path)))
    except (ValueError, TypeError, RecursionError) as error:
        raise VerificationError(f"Not verified: {name} is damaged ({error}).") from None


def with_arrays(folder: str, document: dict[str, Any]) -> dict[str, Any]:
    def filled(value: Any) -> Any:
        if isinstance(value, dict) and list(value) == ["array"]:
            return codec.read_array(archive, f"{value['array']}.npy")
        if isinstance(value, dict):
            return {key: filled(each) for key, each in value.items()}
        return list(map(filled, value)) if isinstance(value, list) else value

    path = f"{folder}/certificate.npz"
    try:
        with storage.storage_of(path).open(path) as file, zipfile.ZipFile(file) as archive:
            return dict(filled(document))
    except codec.DAMAGE as error:
        raise VerificationError(f"Not verified: certificate.npz is damaged ({error}).") from None
