"""Which Windows code page a file is in, if it is not UTF-8 and does not say."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from .plan import InputFile
from .streams import CHUNK, not_encoded, reading_errors, unpacked

_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]


def _sample(file: InputFile) -> bytes:
    """Whole lines from the first piece that is not ASCII."""
    with file.open() as raw, reading_errors(file):
        stream = unpacked(file, raw)
        while (piece := stream.read(CHUNK)) and piece.isascii():
            pass
    whole = bytes(piece[: piece.rfind(b"\n") + 1])
    return bytes(piece) if whole.isascii() else whole


def in_code_page(file: InputFile, wanted: Sequence[str]) -> InputFile:
    """The page in which most of the wanted names appear. Without such a sign, it is Western."""
    if not file.dialect.is_guessed or file.dialect.encoding != "utf-8":
        raise not_encoded(file)
    sample, scores = _sample(file), {}
    with suppress(UnicodeError):
        sample.decode()
        raise not_encoded(file)  # it starts as UTF-8, and only then goes wrong
    letters = re.findall(rb"[\x80-\xff]+", sample)
    # Western words have an accent here and there, and Cyrillic ones nothing but such bytes.
    is_cyrillic = 2 * sum(len(run) > 2 and min(run) >= 0xA8 for run in letters) > len(letters)
    for page in _PAGES:
        with suppress(UnicodeError):
            text = sample.decode(page).casefold()
            hits = sum(name.strip("*").casefold() in text for name in wanted if not name.isascii())
            scores[page] = hits, is_cyrillic and page == "cp1251"
    if not scores:
        raise not_encoded(file)
    return replace(
        file, dialect=replace(file.dialect, encoding=max(scores, key=scores.__getitem__))
    )


def notes_on_encodings(files: Sequence[InputFile]) -> list[str]:
    guessed = [
        each for each in files if each.dialect.is_guessed and each.dialect.encoding.startswith("cp")
    ]
    return [
        f"{file.name} is not UTF-8, and was read as the Windows code page {page}. If its letters "
        "come out wrong, name another with --encoding."
        for page, file in {each.dialect.encoding: each for each in reversed(guessed)}.items()
    ]
