"""Detects how a text file is compressed, and decompresses it as it is read.

The method is known from the file's first bytes. A zip archive counts as the compressed form of the
one table in it.
"""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa
from zstandard import ZstdDecompressor, ZstdError

from submod_core.base.errors import InputError, quoted_list

from .plan import InputFile

_SIGNATURES = {
    "gzip": re.compile(rb"\x1f\x8b"),
    # The second form is a skippable frame, with which the files of pzstd begin.
    "zstd": re.compile(rb"\x28\xb5\x2f\xfd|\x50\x2a\x4d\x18"),
    "xz": re.compile(rb"\xfd7zXZ"),
    "bzip2": re.compile(rb"BZh[1-9](1AY&SY|\x17rE8P)"),  # a block, or the end of an empty stream
    "zip": re.compile(rb"PK\x03\x04"),
}
_DAMAGE_ERRORS = (
    EOFError,
    gzip.BadGzipFile,
    lzma.LZMAError,
    zipfile.BadZipFile,
    zlib.error,
    ZstdError,
)
_BZIP2_DAMAGE = "Invalid data stream"  # bz2 raises a plain OSError with this message

# The files in a zip archive that describe its data, and the ones that only a spreadsheet has.
_DOCUMENTATION = re.compile(r"readme|licen[cs]e|citation", re.IGNORECASE)
_SPREADSHEET_MEMBERS = {"mimetype", "[Content_Types].xml"}

_ZSTD_READ_BYTES = 2**14  # small, because one call's decompressed output has no size limit
_ZSTD_MAX_WINDOW = 2**31  # the window size of `zstd --long=31`


def detect_compression(file: InputFile, start: bytes) -> InputFile:
    """Return the file with the compression that its first bytes `start` show set in its dialect.

    Raises:
        InputError: If the file is a zip archive that does not hold exactly one table.
    """
    methods = (method for method, signature in _SIGNATURES.items() if signature.match(start))
    method = next(methods, None)
    member = _only_zip_member(file) if method == "zip" else None
    return replace(file, dialect=replace(file.dialect, compression=method, zip_member=member))


def read_decompressed(file: InputFile, size: int) -> Iterator[bytes]:
    """Yield the decompressed content of a file, in pieces of `size` bytes.

    Raises:
        InputError: If the compressed data is cut short or damaged.
    """
    with file.open() as raw:
        try:
            stream = _open_stream(file, raw)
            while piece := stream.read(size):
                yield piece
        except (*_DAMAGE_ERRORS, OSError) as error:
            if not isinstance(error, _DAMAGE_ERRORS) and str(error) != _BZIP2_DAMAGE:
                raise
            raise InputError(f"{file.name} is cut short or damaged: {error}.") from None


def _open_stream(file: InputFile, raw: pa.NativeFile) -> Any:
    """Return a stream whose `read(size)` gives the decompressed bytes of the open file `raw`."""
    match file.dialect.compression:
        case "gzip":
            return gzip.GzipFile(fileobj=raw, mode="rb")
        case "zstd":
            return _ZstdStream(raw)
        case "xz":
            return lzma.LZMAFile(raw)
        case "bzip2":
            return bz2.BZ2File(raw)
        case "zip":
            return _open_zip_member(file, raw)
    return raw


def _open_zip_member(file: InputFile, raw: pa.NativeFile) -> Any:
    try:
        return zipfile.ZipFile(raw).open(str(file.dialect.zip_member))
    except (RuntimeError, ValueError, OSError):
        raise InputError(
            f"{file.name} is a zip archive that has a password, uses a rare method such as "
            "Deflate64, or is damaged. Unpack it first."
        ) from None


def _only_zip_member(file: InputFile) -> str:
    """Return the name of the one file in a zip archive that is neither hidden nor documentation."""
    with file.open() as raw:
        try:
            names = zipfile.ZipFile(raw).namelist()
        except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
            raise InputError(
                f"{file.name} is a zip archive or a spreadsheet that is cut short or damaged."
            ) from None
    if _SPREADSHEET_MEMBERS.intersection(names):
        raise InputError(
            f"{file.name} is a document, or a spreadsheet other than .xlsx. Save it as CSV."
        )

    files = [name for name in names if not name.endswith("/") and not _is_hidden(name)]
    tables = [name for name in files if not _DOCUMENTATION.match(PurePosixPath(name).name)]
    if not tables:
        raise InputError(f"{file.name} is a zip archive without a table.")
    if len(tables) > 1:
        raise InputError(
            f"{file.name} is a zip archive of several files: {quoted_list(tables)}. Unpack it, and "
            "name the ones to read."
        )
    return tables[0]


def _is_hidden(member: str) -> bool:
    return member.startswith("__MACOSX/") or PurePosixPath(member).name.startswith(".")


class _ZstdStream:
    """Decompresses a sequence of Zstandard frames, and notices if the last is cut short.

    The libraries' own stream readers do not suffice: Arrow's rejects large window sizes, and
    zstandard's does not detect a truncated file.
    """

    def __init__(self, raw: pa.NativeFile) -> None:
        self._raw = raw
        self._output = bytearray()  # decompressed, and not yet returned
        self._leftover = b""  # the compressed bytes that were read beyond the last frame's end
        self._frame: Any = None  # the decompressor of the current frame, or None between frames

    def read(self, size: int) -> bytes:
        """Return the next `size` bytes, or fewer at the end of the file."""
        while len(self._output) < size:
            compressed = self._leftover or self._raw.read(_ZSTD_READ_BYTES)
            if not compressed:
                if self._frame is not None:
                    raise EOFError("it ends within a frame")
                break
            self._decompress(compressed)

        piece = bytes(self._output[:size])
        del self._output[:size]
        return piece

    def _decompress(self, compressed: bytes) -> None:
        if self._frame is None:
            self._frame = ZstdDecompressor(max_window_size=_ZSTD_MAX_WINDOW).decompressobj()
        self._output += self._frame.decompress(compressed)
        self._leftover = b""
        if self._frame.eof:
            self._leftover = self._frame.unused_data
            self._frame = None
