"""Detects a file's format, compression and character encoding from its first bytes.

`inspection.py` calls `sniff` on every input file. The readers of binary formats are tried first. A
file that none of them recognizes is treated as text: its compression and character encoding are
detected, and its first characters then decide between the JSON formats and delimited text.
"""

import codecs
from collections.abc import Sequence
from dataclasses import replace

from submod_core.base.errors import InputError

from ..settings import Settings
from .compression import detect_compression, read_decompressed
from .encoding import choose_encoding, retry_with_code_page
from .formats import binary_reader, text_reader
from .formats.base import PROBE_BYTES, Probe
from .head import BYTE_ORDER_MARK, read_opening
from .plan import InputFile

_UNSUPPORTED_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "a spreadsheet of the old .xls kind, or one with a password",
    b"SQLite format 3\0": "an SQLite database, such as a GeoPackage or the data of coverage.py",
}
# Parquet, Arrow, .npy, and the zip archives among which are .xlsx and .npz.
_BINARY_SIGNATURES = (b"PAR1", b"ARROW1", b"\x93NUMPY", b"PK\x03\x04")


def sniff_text_storage(probe: Probe, settings: Settings) -> InputFile:
    """Return a text file with its compression and character encoding set in its dialect.

    Raises:
        InputError: If the file has the signature of a format that submod does not read.
    """
    file = probe.file
    first_bytes = probe.start
    # The reader of either format would have recognized an intact zip archive.
    if first_bytes.startswith(b"PK") and file.path.lower().endswith((".xlsx", ".npz")):
        raise InputError(f"{file.name} is cut short or damaged.")

    file = detect_compression(file, first_bytes)
    if file.dialect.is_compressed:
        first_bytes = next(read_decompressed(file, PROBE_BYTES), b"")
        if first_bytes.startswith(_BINARY_SIGNATURES):
            raise InputError(
                f"{file.name} holds a binary file, and only text is read from within "
                f"{file.dialect.compression}. Unpack it first."
            )

    for signature, description in _UNSUPPORTED_SIGNATURES.items():
        if first_bytes.startswith(signature):
            raise InputError(f"{file.name} is {description}. Save it as Parquet, CSV or .xlsx.")
    return choose_encoding(file, first_bytes, settings.encoding)


def sniff(file: InputFile, settings: Settings, wanted: Sequence[str]) -> InputFile | None:
    """Return the file with its kind and dialect, or None if it is blank.

    Args:
        file: A file of which only the path, size and version are known.
        settings: The user's options for reading.
        wanted: The column names and patterns that the request mentions.
    """
    probe = Probe(file)
    reader = binary_reader(probe)
    if reader:
        return reader.inspect(replace(file, kind=reader.kind), settings, wanted)

    text_file = sniff_text_storage(probe, settings)
    _, sniffed = retry_with_code_page(
        text_file, lambda tried: _sniff_text(tried, settings, wanted), wanted
    )
    return sniffed


def _sniff_text(file: InputFile, settings: Settings, wanted: Sequence[str]) -> InputFile | None:
    """Return a text file with its kind and dialect, or None if blank. Its encoding must be set."""
    opening = read_opening(file)
    if opening.startswith(BYTE_ORDER_MARK):
        opening = opening[1:]
        file = replace(file, dialect=replace(file.dialect, start=len(codecs.BOM_UTF8)))
    if "\0" in opening:
        raise InputError(
            f"{file.name} is neither text nor a known format. If it is text, give --encoding."
        )

    reader = text_reader(file, opening)
    return reader.inspect_text(replace(file, kind=reader.kind), settings, wanted)
