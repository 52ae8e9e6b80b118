"""Where the tasks that build a graph leave their results for one another."""

from collections.abc import Mapping
from typing import Any, Protocol


class Store(Protocol):
    """Named records, each written whole and once. A field can be read without the others."""

    def put(self, name: str, fields: Mapping[str, Any]) -> None: ...

    def get(self, name: str, field: str) -> Any:
        """The field of an existing record, or None if it has no such field."""

    def has(self, name: str) -> bool: ...

    def delete(self, name: str) -> None: ...


class MemoryStore:
    def __init__(self) -> None:
        self._records: dict[str, Mapping[str, Any]] = {}

    def put(self, name: str, fields: Mapping[str, Any]) -> None:
        self._records[name] = fields

    def get(self, name: str, field: str) -> Any:
        return self._records[name].get(field)

    def has(self, name: str) -> bool:
        return name in self._records

    def delete(self, name: str) -> None:
        self._records.pop(name, None)
