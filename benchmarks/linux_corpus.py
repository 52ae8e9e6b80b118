"""Corpora of whole documents, from Debian's packages of two releases of Linux.

The folder DATA must hold linux-doc-6.1, linux-doc-6.12, linux-source-6.1 and linux-source-6.12, as
`apt-get download` saves them. Each corpus is written once, as Parquet with the columns `id` and
`body`.
"""

import itertools
import subprocess
import tarfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from datasets import public
from measuring import FOLDER

Document = dict[str, str]

_SOURCE_SUFFIXES = (".c", ".h", ".S", ".dts", ".dtsi", ".yaml")
_MAX_SOURCE_BYTES = 10**6
_ROW_GROUP_ROWS = 1_000
_SCHEMA = pa.schema({"id": pa.string(), "body": pa.string()})


def docs() -> Path:
    """Return the Parquet file with the sources of the manual's pages."""
    return _write_once("linux-docs", _manual_pages())


def source() -> Path:
    """Return the Parquet file with the source files."""
    return _write_once("linux-source", _source_files())


def source_part(one_in: int) -> Path:
    """Return a Parquet file with a share of the source files, each in both of its releases."""

    def is_drawn(document: Document) -> bool:
        _, path_in_release = document["id"].split("/", 1)
        return zlib.crc32(path_in_release.encode()) % one_in == 0

    return _write_once(f"linux-source-{one_in}", filter(is_drawn, read(source())))


def read(path: Path) -> Iterator[Document]:
    """Yield the documents of a corpus."""
    for batch in pq.ParquetFile(path).iter_batches(_ROW_GROUP_ROWS):
        yield from batch.to_pylist()


def _write_once(name: str, documents: Iterable[Document]) -> Path:
    """Write the documents that are not blank, unless the file exists, and return its path."""
    path = FOLDER / f"{name}.parquet"
    if path.exists():
        return path
    FOLDER.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    remaining = (document for document in documents if document["body"].strip())
    with pq.ParquetWriter(unfinished, _SCHEMA) as writer:
        while rows := list(itertools.islice(remaining, _ROW_GROUP_ROWS)):
            writer.write_table(pa.Table.from_pylist(rows, _SCHEMA))
    return unfinished.rename(path)


def _packaged_files(pattern: str) -> Iterator[tuple[tarfile.TarFile, tarfile.TarInfo]]:
    """Yield each file of the packages whose names match a pattern, with its archive."""
    for package in sorted(public(".").glob(pattern)):
        command = ["dpkg-deb", "--fsys-tarfile", package]
        with (
            subprocess.Popen(command, stdout=subprocess.PIPE) as process,
            tarfile.open(fileobj=process.stdout, mode="r|") as archive,
        ):
            yield from ((archive, member) for member in archive if member.isfile())


def _document(archive: tarfile.TarFile, member: tarfile.TarInfo) -> Document:
    return {"id": member.name, "body": archive.extractfile(member).read().decode(errors="replace")}


def _manual_pages() -> Iterator[Document]:
    for archive, member in _packaged_files("linux-doc-*.deb"):
        if "/html/_sources/" in member.name and member.name.endswith(".txt"):
            yield _document(archive, member)


def _source_files() -> Iterator[Document]:
    for package, tarball in _packaged_files("linux-source-*.deb"):
        if not tarball.name.endswith(".tar.xz"):
            continue
        with tarfile.open(fileobj=package.extractfile(tarball), mode="r|xz") as archive:
            for member in archive:
                is_source = member.isfile() and member.name.endswith(_SOURCE_SUFFIXES)
                if is_source and member.size < _MAX_SOURCE_BYTES:
                    yield _document(archive, member)
