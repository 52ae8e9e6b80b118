"""Cloud Storage through Google's client, which has the conditional writes that Beam's lacks."""

import io
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from functools import cache
from typing import IO, Any

import pyarrow as pa
from google.api_core import exceptions
from google.auth.exceptions import GoogleAuthError
from google.cloud import storage
from google.cloud.storage.retry import DEFAULT_RETRY

from submod_core.errors import InputError

from ..errors import RunError
from .base import Entry

_RETRY = DEFAULT_RETRY.with_delay(initial=0.1, maximum=20.0)
_READ_AHEAD = 2**20


@cache
def _client() -> Any:
    return storage.Client(project=None)


def _split(path: str) -> tuple[Any, str]:
    bucket, _, name = path.removeprefix("gs://").partition("/")
    return _client().bucket(bucket), name


def _entry(blob: Any) -> Entry:
    return Entry(f"gs://{blob.bucket.name}/{blob.name}", int(blob.size), str(blob.generation))


@contextmanager
def _reaching(path: str) -> Iterator[None]:
    try:
        yield
    except (
        exceptions.NotFound,
        exceptions.Forbidden,
        exceptions.Unauthorized,
        GoogleAuthError,
    ) as error:
        raise InputError(f"Cannot use {path}: {error}") from None
    except (exceptions.GoogleAPIError, OSError) as error:
        raise RunError(f"Cloud Storage failed on {path}: {error}") from None


class CloudStorage:
    def stat(self, path: str) -> Entry | None:
        with _reaching(path):
            bucket, name = _split(path)
            blob = bucket.get_blob(name, retry=_RETRY) if name else None
        return None if blob is None else _entry(blob)

    def _listed(self, prefix: str) -> list[Entry]:
        with _reaching(prefix):
            bucket, name = _split(prefix)
            blobs = bucket.list_blobs(prefix=name, retry=_RETRY)
            return [_entry(blob) for blob in blobs if not blob.name.endswith("/")]

    def below(self, folder: str) -> list[Entry]:
        return self._listed(folder + "/")

    def matching(self, pattern: str) -> list[Entry]:
        def matches(path: str) -> bool:
            if "**" in pattern:
                return fnmatchcase(path, pattern.replace("**/", "*"))
            return fnmatchcase(path, pattern) and path.count("/") == pattern.count("/")

        return [
            entry for entry in self._listed(re.split(r"[*?\[]", pattern)[0]) if matches(entry.path)
        ]

    def open(self, path: str) -> pa.NativeFile:
        with _reaching(path):
            bucket, name = _split(path)
            blob = bucket.blob(name)
            blob.reload(retry=_RETRY)  # which also pins every read to this generation
        return pa.PythonFile(io.BufferedReader(_Ranges(blob, path), _READ_AHEAD), mode="r")

    def write(self, path: str, content: bytes, replace: bool = True, durable: bool = True) -> None:
        with _reaching(path), suppress(exceptions.PreconditionFailed):
            bucket, name = _split(path)
            kind = (
                "text/html; charset=utf-8" if name.endswith(".html") else "application/octet-stream"
            )
            only_new = None if replace else 0
            bucket.blob(name).upload_from_string(
                content, kind, if_generation_match=only_new, retry=_RETRY
            )

    @contextmanager
    def create(self, path: str) -> Iterator[IO[bytes]]:
        """Through a local file, so that the upload can be retried, or left undone."""
        with tempfile.TemporaryFile() as file:
            yield file
            with _reaching(path):
                bucket, name = _split(path)
                bucket.blob(name).upload_from_file(
                    file,
                    rewind=True,
                    size=file.tell(),
                    content_type="application/octet-stream",
                    retry=_RETRY,
                )

    def delete(self, path: str) -> None:
        with _reaching(path), suppress(exceptions.NotFound):
            bucket, name = _split(path)
            bucket.delete_blob(name, retry=_RETRY)


class _Ranges(io.RawIOBase):
    def __init__(self, blob: Any, path: str) -> None:
        self._blob, self._path, self._size, self._at = blob, path, int(blob.size), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        size = min(len(buffer), self._size - self._at)
        if size <= 0:
            return 0
        with _reaching(self._path):
            buffer[:size] = self._blob.download_as_bytes(
                start=self._at,
                end=self._at + size - 1,
                raw_download=True,
                checksum=None,
                retry=_RETRY,
            )
        self._at += size
        return size
