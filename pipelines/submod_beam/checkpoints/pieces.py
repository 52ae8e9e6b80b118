"""Work files of many pieces, each of which is read with one request and next to no parsing.

A piece is the length of its JSON document, that document, the arrays and tables that it points to,
and a checksum. After the pieces come the number, start and stop of each, their count, and the mark.
"""

import json
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from submod_core.errors import InputError
from submod_core.tasks.store import Pieces

from ..storage import is_remote, shown, storage_of
from . import codec

_MARK = b"pieces 1"
_WORD, _USUAL_TAIL, _LEAST_MAPPED = 8, 2**14, 2**24


def _word(number: int) -> bytes:
    return (number % 2**64).to_bytes(_WORD, "little")


def _checksum(content: Any) -> int:
    """It reveals what a power cut leaves, in a tenth of the time of a CRC."""
    whole = len(content) // _WORD * _WORD
    words = np.frombuffer(content[:whole], "<u8")
    return int(words.sum(dtype=np.uint64)) + int.from_bytes(content[whole:], "little")


def _packed(content: Any) -> Iterator[Any]:
    members, size = list[Any](), 0

    def attach(member: Any) -> Any:
        nonlocal size
        array = np.frombuffer(member, np.uint8) if isinstance(member, bytes) else member
        members.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
        start, size = size, size + array.nbytes + -array.nbytes % _WORD
        return [start, array.dtype.str, array.shape]

    document = json.dumps(codec.encoded(content, attach)).encode()
    members[:0] = _word(len(document)), document
    for member in members:
        yield from (member, bytes(-len(member) % _WORD))
    yield _word(1 + sum(map(_checksum, members)))


def _unpacked(piece: memoryview) -> Any:
    if piece[-_WORD:] != _word(1 + _checksum(piece[:-_WORD])):
        raise ValueError("its checksum differs")
    end = _WORD + int.from_bytes(piece[:_WORD], "little")

    def member(_: str, place: Any) -> Any:
        start, kind, shape = place
        count, offset = int(np.prod(shape)), end + -end % _WORD + start
        return np.frombuffer(piece, kind, count, offset).reshape(shape)

    return codec.decoded(json.loads(bytes(piece[_WORD:end])), member)


def write_pieces(file: IO[bytes], pieces: Pieces) -> None:
    places = []
    for number, make in pieces:
        start = file.tell()
        file.writelines(_packed(make()))
        places.append((number, start, file.tell()))
    file.write(np.array(places, "<i8").tobytes() + _word(len(places)) + _MARK)


def read_pieces(path: str, number: int) -> list[Any]:
    try:
        with storage_of(path).open(path) as file:
            places = _places(file)
            spans = places[places[:, 0] == number, 1:].tolist()
            if is_remote(path) or sum(stop - start for start, stop in spans) < _LEAST_MAPPED:
                return [_unpacked(_read(file, start, stop)) for start, stop in spans]
        with pa.memory_map(path) as mapped:  # which saves a copy, as a record never changes
            return [_unpacked(_read(mapped, start, stop)) for start, stop in spans]
    except InputError:
        raise
    except codec.DAMAGE as error:
        raise InputError(
            f"The work file {shown(path)} is damaged ({error}). Delete its folder, and run again."
        ) from None


def _read(file: pa.NativeFile, start: int, stop: int) -> memoryview:
    file.seek(start)
    return memoryview(file.read_buffer(stop - start)).cast("B")


def _places(file: pa.NativeFile) -> Any:
    size = file.size()
    tail = _read(file, max(size - _USUAL_TAIL, 0), size)
    if tail[-_WORD:] != _MARK:
        raise ValueError("it is cut short")
    length = (3 * int.from_bytes(tail[-2 * _WORD : -_WORD], "little") + 2) * _WORD
    tail = tail[-length:] if length <= len(tail) else _read(file, size - length, size)
    return np.frombuffer(tail[: -2 * _WORD], "<i8").reshape(-1, 3)
