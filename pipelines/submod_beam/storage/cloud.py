"""Cloud Storage through Google's client, which has the conditional writes that Beam's lacks."""

import posixpath
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from functools import cache
from typing import IO, Any

import pyarrow as pa
from google.api_core import exceptions
from google.auth.exceptions import DefaultCredentialsError, GoogleAuthError
from google.cloud import storage
from google.cloud.storage.retry import DEFAULT_RETRY

from submod_core.errors import InputError
from submod_core.kernels.threads import in_parallel

from ..errors import RunError
from .base import Entry, Spans
from .ranges import Ranges

_RETRY = DEFAULT_RETRY.with_delay(initial=0.1, maximum=20.0)
_AT_ONCE = 32
_LISTED_PER_FILE = 10  # more names take longer to list than the files take to ask for one by one


@cache
def _client() -> Any:
    client = storage.Client(project=None)
    for adapter in client._http.adapters.values():  # which would keep only ten connections
        adapter.init_poolmanager(4, _AT_ONCE)
    return client


def _split(path: str) -> tuple[Any, str]:
    bucket, _, name = path.removeprefix("gs://").partition("/")
    return _client().bucket(bucket), name


def _entry(blob: Any) -> Entry:
    return Entry(f"gs://{blob.bucket.name}/{blob.name}", int(blob.size), str(blob.generation))


@contextmanager
def _reaching(path: str) -> Iterator[None]:
    try:
        yield
    except (exceptions.NotFound, exceptions.Forbidden, DefaultCredentialsError) as error:
        raise InputError(f"Cannot use {path}: {error}") from None
    except (exceptions.GoogleAPIError, GoogleAuthError, OSError) as error:
        # A token that could not be renewed is no fault of the input, so a new try may get through.
        raise RunError(f"Cloud Storage failed on {path}: {error}") from None


class CloudStorage:
    at_once = _AT_ONCE

    def stat(self, path: str) -> Entry | None:
        with _reaching(path):
            bucket, name = _split(path)
            blob = bucket.get_blob(name, retry=_RETRY) if name else None
        return None if blob is None else _entry(blob)

    def stat_all(self, paths: Sequence[str]) -> list[Entry | None]:
        """From a listing, as far as that does not drown in other files."""
        found: dict[str, Entry | None] = {}
        prefix = posixpath.commonprefix(paths)
        if len(paths) > _AT_ONCE and "/" in prefix.removeprefix("gs://"):
            first = _split(min(paths))[1]
            most = _LISTED_PER_FILE * len(paths)
            listed = self._listed(prefix, start_offset=first, max_results=most)
            found |= {entry.path: entry for entry in listed}
        others = [path for path in paths if path not in found]
        found |= zip(others, in_parallel(self.stat, others, _AT_ONCE), strict=True)
        return [found[path] for path in paths]

    def _listed(self, prefix: str, **limits: Any) -> list[Entry]:
        with _reaching(prefix):
            bucket, name = _split(prefix)
            blobs = bucket.list_blobs(prefix=name, retry=_RETRY, **limits)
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

    def open(self, path: str, known: Entry | None = None, spans: Spans = ()) -> pa.NativeFile:
        with _reaching(path):
            bucket, name = _split(path)
            if known is None:
                (blob := bucket.blob(name)).reload(retry=_RETRY)
                known = _entry(blob)

        def fetch(start: int, stop: int) -> bytes:
            return _download(bucket.blob(name, generation=int(known.version)), path, start, stop)

        return pa.PythonFile(Ranges(fetch, known.size, spans), mode="r")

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
    def create(self, path: str, replace: bool = True, durable: bool = True) -> Iterator[IO[bytes]]:
        """Through a local file, so that the upload can be retried, or left undone."""
        with tempfile.TemporaryFile() as file:
            yield file
            with _reaching(path), suppress(exceptions.PreconditionFailed):
                bucket, name = _split(path)
                bucket.blob(name).upload_from_file(
                    file,
                    rewind=True,
                    size=file.tell(),
                    content_type="application/octet-stream",
                    if_generation_match=None if replace else 0,
                    retry=_RETRY,
                )

    def delete(self, path: str) -> None:
        with _reaching(path), suppress(exceptions.NotFound):
            bucket, name = _split(path)
            bucket.delete_blob(name, retry=_RETRY)


def _download(blob: Any, path: str, start: int, stop: int) -> bytes:
    with _reaching(path), suppress(exceptions.NotFound, exceptions.RequestRangeNotSatisfiable):
        content: bytes = blob.download_as_bytes(
            start=start, end=stop - 1, raw_download=True, checksum=None, retry=_RETRY
        )
        if len(content) == stop - start:
            return content
    raise InputError(f"{path} changed or disappeared during the run.")
