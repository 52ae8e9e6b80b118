"""Records as files in the checkpoint format, through which tasks pass large arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..storage import storage_of
from . import codec


@dataclass(frozen=True)
class FileStore:
    prefix: str  # of each file's path

    def _path(self, name: str) -> str:
        return f"{self.prefix}{name}.ckpt"

    def put(self, name: str, fields: Mapping[str, Any]) -> None:
        # Not synced to disk: a record can be made again, and its CRCs reveal a power cut.
        storage_of(self.prefix).write(self._path(name), codec.dumps(dict(fields)), durable=False)

    def get(self, name: str, field: str) -> Any:
        return codec.load(self._path(name), "Delete its folder, and run again.", field)

    def has(self, name: str) -> bool:
        return storage_of(self.prefix).stat(self._path(name)) is not None

    def delete(self, name: str) -> None:
        storage_of(self.prefix).delete(self._path(name))
