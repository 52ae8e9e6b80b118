"""Determines the character encoding of a text file.

A byte-order mark or --encoding declares it. Otherwise the file is read as UTF-8, or as UTF-16 if it
has NUL bytes. If UTF-8 fails, which may happen deep in the file, charset_normalizer chooses among
the Windows code pages, the file is read again, and the result gets a note on the guess.
"""

import codecs
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import charset_normalizer
from charset_normalizer.utils import iana_name

from .compression import read_decompressed
from .plan import InputFile
from .streams import NotEncoded, not_encoded_error

_Result = TypeVar("_Result")

_BYTE_ORDER_MARKS = {  # the longer ones first, as UTF-32's begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UTF_16 = ["utf-16-le", "utf-16-be"]
# In order of preference, for when several fit equally well.
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
_SAMPLE_BYTES = 2**22  # a larger sample gives a more reliable guess, but takes longer
# charset_normalizer scores each decoding by its "chaos", ideally 0. In a table, a few accents or
# symbols among digits raise the score of the right encoding by up to this much.
_CHAOS_TOLERANCE = 0.06


def choose_encoding(file: InputFile, start: bytes, given: str | None) -> InputFile:
    """Return the file with the encoding in which to try it first.

    Args:
        file: A text file.
        start: Its first bytes, decompressed.
        given: The value of --encoding. A byte-order mark overrides it.
    """
    bom_encodings = (name for mark, name in _BYTE_ORDER_MARKS.items() if start.startswith(mark))
    declared = next(bom_encodings, given)
    if declared:
        encoding = declared
    elif b"\0" in start:
        # UTF-16 often decodes as UTF-8 without an error, so it is detected by its NUL bytes.
        encoding = _guess_encoding(start, _UTF_16)
    else:
        encoding = "utf-8"
    dialect = replace(file.dialect, encoding=encoding, is_guessed=not declared)
    return replace(file, dialect=dialect)


def guess_code_page(file: InputFile, names: Sequence[str] = ()) -> InputFile:
    """Return the file with its encoding set to the Windows code page that fits it best.

    Args:
        file: A text file that is not valid in the encoding of its dialect.
        names: The column names that the request mentions. If any is not ASCII, the code pages in
            which the file contains it are preferred.

    Raises:
        NotEncoded: If its encoding was declared or has been guessed before, or no code page fits.
    """
    if file.dialect.is_guessed and file.dialect.encoding == "utf-8":
        sample = _non_ascii_sample(file)
        pages = [page for page in _CODE_PAGES if _contains_a_name(sample, page, names)]
        encoding = _guess_encoding(sample, pages or _CODE_PAGES)
        if encoding != "utf-8":
            return replace(file, dialect=replace(file.dialect, encoding=encoding))
    raise not_encoded_error(file)


def retry_with_code_page(
    file: InputFile, read: Callable[[InputFile], _Result], names: Sequence[str] = ()
) -> tuple[InputFile, _Result]:
    """Call `read` on a file, and once more with a guessed code page if decoding fails.

    `names` is passed on to `guess_code_page`.

    Returns:
        The file with the encoding that worked, and the result of `read`.
    """
    try:
        return file, read(file)
    except NotEncoded:
        file = guess_code_page(file, names)
        return file, read(file)


def notes_on_encodings(files: Sequence[InputFile]) -> list[str]:
    """Return one note for each guessed encoding other than UTF-8, which names its first file."""
    # In reverse, so that the first file with an encoding is the one that remains.
    guessed = {
        file.dialect.encoding: file
        for file in reversed(files)
        if file.dialect.is_guessed and file.dialect.encoding != "utf-8"
    }
    notes = []
    for encoding, file in guessed.items():
        name = f"the Windows code page {encoding}" if encoding in _CODE_PAGES else encoding
        notes.append(
            f"{file.name} is not UTF-8, and was read as {name}. If its letters come out wrong, "
            "name another with --encoding."
        )
    return notes


def _guess_encoding(sample: bytes, alternatives: list[str]) -> str:
    """Return the first of UTF-8 and `alternatives` that fits the sample about as well as any.

    If none fits, the result is UTF-8. charset_normalizer's own `best` is not used, because short
    names and codes give it little evidence, and on a tie it reads Western European tables as
    Central European or Chinese.
    """
    candidates = ["utf-8", *alternatives]
    # A threshold would reject tables for having more punctuation than prose has.
    matches = charset_normalizer.from_bytes(
        sample, cp_isolation=candidates, threshold=math.inf, preemptive_behaviour=False
    )
    min_chaos = min((match.chaos for match in matches), default=0.0)
    tied = [match for match in matches if match.chaos <= min_chaos + _CHAOS_TOLERANCE]
    fitting = {name for match in tied for name in match.could_be_from_charset}
    return next((encoding for encoding in candidates if iana_name(encoding) in fitting), "utf-8")


def _contains_a_name(sample: bytes, page: str, names: Sequence[str]) -> bool:
    """Return whether the sample, decoded in this code page, has one of the non-ASCII `names`."""
    text = sample.decode(page, "replace").casefold()
    return any(name.strip("*").casefold() in text for name in names if not name.isascii())


def _non_ascii_sample(file: InputFile) -> bytes:
    """Return the first piece of the file that is not ASCII, up to its last line break."""
    pieces = read_decompressed(file, _SAMPLE_BYTES)
    piece = next((piece for piece in pieces if not piece.isascii()), b"")

    # Cut at a line break to keep the last character whole, unless only ASCII would be left.
    lines = piece[: piece.rfind(b"\n") + 1]
    return piece if lines.isascii() else lines
