"""Reads hashes as vectors of bits, for --metric hamming.

A hash may be stored as an integer, as raw bytes, as text in base 2, 10 or 16, or as a list of bits,
bytes or words. `features.py` detects the format from a column's first rows, and then reads every
block in that format. Each bit becomes one feature of 0 or 1, the most significant first.

Digits alone do not show their base: "1818" may be decimal or hex. A side table, such as that of
--against, therefore takes the input's format wherever its cells could be written in that.
"""

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Mask
from submod_core.base.rows.block import Faults

from . import cells

_HEX = r"^(0[xX])?[0-9a-fA-F]+$"
_DECIMAL = "^(0|[1-9][0-9]*)$"
HEX_DIGITS_PER_WORD = 16
_FLOAT_EXACT_BELOW = 2**53  # a float holds every whole number below this
_DESCRIPTIONS = {2: "a string of", 10: "a number of", 16: "hex digits for", 256: "bytes for"}


@dataclass(frozen=True)
class HashFormat:
    """How the cells of a column hold their bits.

    Attributes:
        base: 2 or 16 for text in that base, 10 for numbers and decimal text, or 256 for bytes.
        bits_per_number: The number of bits that one number stands for.
        list_length: How many numbers a cell has, or None if it is a single number.
        digits: The length of the longest first cell, if they are all in unsigned digits without
            letters, and so could be in another base. Otherwise 0.
        is_text: Whether those digits are stored as text, and not as numbers.
    """

    base: int
    bits_per_number: int
    list_length: int | None = None
    digits: int = 0
    is_text: bool = False

    @property
    def width(self) -> int:
        """The number of bits in a cell."""
        return self.bits_per_number * (self.list_length or 1)

    def could_be(self, other: "HashFormat") -> bool:
        """Return whether the cells that suggested this format could be written in another."""
        if other.base == 2:
            return self.digits == other.width
        if other.base != 16:
            return False
        full_length = other.width // 4
        if self.is_text:  # leading zeros may have been dropped
            return full_length - HEX_DIGITS_PER_WORD < self.digits <= full_length
        return self.digits == full_length  # as when pandas has read hex digits as integers

    def __str__(self) -> str:
        if self.list_length:
            return f"{self.list_length:,} numbers of {self.bits_per_number} bits each"
        return f"{_DESCRIPTIONS[self.base]} {self.bits_per_number:,} bits"


def looks_like_hex(column: pa.Array) -> bool:
    """Return whether most cells are hexadecimal text, and some of those cannot be decimal."""
    if not cells.is_text(column.type):
        return False
    texts = _trimmed_texts(column)
    hex_texts = texts.filter(pc.match_substring_regex(texts, _HEX))
    if 2 * len(hex_texts) <= len(column):
        return False
    return not pc.all(pc.match_substring_regex(hex_texts, _DECIMAL)).as_py()


def detect_hash_format(head: pa.Array, is_only_column: bool) -> HashFormat:
    """Infer the format of a column of hashes from its first cells.

    Args:
        head: The column's first cells.
        is_only_column: Whether no other column holds features. If so, each number is a complete
            hash. Otherwise it may be a single bit or a byte.
    """
    if _is_binary(head.type):
        longest = pc.max(pc.binary_length(head)).as_py() or 1
        return HashFormat(256, 8 * longest)

    string_length = cells.bit_string_width(head)
    if string_length:
        return HashFormat(2, string_length, digits=string_length, is_text=True)

    if looks_like_hex(head):
        digits = pc.replace_substring_regex(_trimmed_texts(head), "^0[xX]", "")
        longest = pc.max(pc.utf8_length(digits)).as_py()
        words = -(
            -longest // HEX_DIGITS_PER_WORD
        )  # rounded up, as leading zeros may have been dropped
        return HashFormat(16, 64 * words)

    if cells.is_list(head.type) or cells.is_bracketed(head):
        offsets, entries = cells.flatten_lists(_as_lists(head))
        length_counts = np.bincount(np.diff(offsets), minlength=2)
        usual_length = int(length_counts[1:].argmax()) + 1  # not counting the empty lists
        return HashFormat(10, _bits_per_number(entries, is_one_of_several=True), usual_length)

    bit_count = _bits_per_number(head, is_one_of_several=not is_only_column)
    return HashFormat(10, bit_count, digits=_count_digits(head), is_text=cells.is_text(head.type))


def _count_digits(column: pa.Array) -> int:
    """Return the length of the longest whole number in a column, or 0 if any is negative."""
    texts = _trimmed_texts(column)
    numbers = texts.filter(pc.match_substring_regex(texts, "^-?[0-9]+$"))
    if pc.any(pc.starts_with(numbers, "-")).as_py():
        return 0
    return pc.max(pc.utf8_length(numbers)).as_py() or 0


def reconcile_formats(side: HashFormat, main: HashFormat, name: str, source: str) -> HashFormat:
    """Return the format in which to read a side table, so that equal cells have equal bits.

    Args:
        side: The format that the side table's first rows suggest.
        main: The format in which the input is read.
        name: The column's name, for the error message.
        source: What that message calls the side table.

    Raises:
        InputError: The side table shows that the input may have been read in the wrong base.
    """
    if side.could_be(main):
        return main
    if main.could_be(side):
        raise InputError(
            f"{source}: a cell of {name!r} is {side}, but the input's first cells look like "
            f"{main}. Write the hashes of both tables alike, such as in hex with 0x before each."
        )
    return side


def _bits_per_number(column: pa.Array, is_one_of_several: bool) -> int:
    """Infer from their range and type whether numbers are bits, bytes or longer words."""
    numbers = cells.to_numbers(column)
    numbers = numbers[np.isfinite(numbers)]
    low = numbers.min(initial=0)
    high = numbers.max(initial=0)
    if is_one_of_several and low >= 0 and high <= 1:
        return 1
    if is_one_of_several and low >= -128 and high <= 255:
        return 8
    if pa.types.is_integer(column.type):
        return int(column.type.bit_width)

    # As a float, 2⁶⁴ − 1 rounds up to 2⁶⁴, which would seem to need another word.
    bits = int(high / 1.0000001).bit_length()
    words = -(-bits // 64)  # rounded up
    return 64 * max(words, 1)


def read_bits(column: pa.Array, hash_format: HashFormat, name: str, faults: Faults) -> Floats:
    """Return a matrix with the bits of each cell, and record the cells of another format as bad.

    Args:
        column: The cells of a block.
        hash_format: The format that the first rows have.
        name: The column's name, for error messages.
        faults: Collects the bad rows.
    """
    if pa.types.is_floating(column.type):
        fault = "is no exact whole number. Hashes lose bits as floats: store them as text"
    else:
        fault = f"is not {hash_format}, as the first rows are"

    if hash_format.base in (2, 16) and not _is_binary(column.type):
        # A block whose cells have no letter may have been stored or parsed as numbers.
        column = cells.to_labels(column)

    if not hash_format.list_length:
        bits, is_valid = _unpack(column, hash_format)
        faults.add_in_column(~is_valid, name, fault)
        return bits

    offsets, entries = cells.flatten_lists(_as_lists(column))
    entry_bits, is_valid_entry = _unpack(entries, hash_format)
    lengths = np.diff(offsets)
    is_complete = lengths == hash_format.list_length
    in_complete_list = is_complete.repeat(lengths)

    bits = np.zeros((len(column), hash_format.width))
    bits[is_complete] = entry_bits[in_complete_list].reshape(-1, hash_format.width)

    validity_by_list = is_valid_entry[in_complete_list].reshape(-1, hash_format.list_length)
    is_valid = np.zeros(len(column), bool)
    is_valid[is_complete] = validity_by_list.all(axis=1)
    faults.add_in_column(~is_valid, name, fault)
    return bits


def _unpack(column: pa.Array, hash_format: HashFormat) -> tuple[Floats, Mask]:
    """Return a matrix with the bits of each number, and which numbers fit the format.

    A negative number gives the bits of its two's complement.
    """
    bit_count = hash_format.bits_per_number
    byte_count = -(-bit_count // 8)  # rounded up
    low = -(2 ** (bit_count - 1)) if bit_count > 1 else 0
    high = 2**bit_count

    if pa.types.is_integer(column.type) and byte_count <= 8:
        numbers = column.fill_null(0).to_numpy()
        fits = np.asarray(column.is_valid()) & (numbers >= low) & (numbers < high)
        octets = numbers.astype(">i8").view(np.uint8).reshape(-1, 8)
    else:  # with Python's integers, which have no size limit
        integers = [_parse_integer(cell, hash_format.base) for cell in column.to_pylist()]
        fits = np.array([number is not None and low <= number < high for number in integers], bool)
        packed = b"".join(((number or 0) % high).to_bytes(byte_count) for number in integers)
        octets = np.frombuffer(packed, np.uint8).reshape(-1, byte_count)

    bits = np.unpackbits(octets, axis=1)[:, -bit_count:]
    return bits.astype(np.float64), fits


def _parse_integer(cell: Any, base: int) -> int | None:
    """Return the integer in a cell, or None if it has none, or a float may have rounded it."""
    try:
        if isinstance(cell, bytes):
            return int.from_bytes(cell)
        if isinstance(cell, str) and not (base == 10 and "." in cell):
            return int(cell, base)

        number = cell
        if isinstance(cell, str):
            number = float(cell)
            if int(Decimal(cell).as_tuple().exponent) > 0:  # a spreadsheet's 1.81818E+15
                return None
        may_be_rounded = isinstance(number, float) and abs(number) >= _FLOAT_EXACT_BELOW
        if may_be_rounded or number != int(number):
            return None
        return int(number)
    except (TypeError, ValueError, ArithmeticError):
        return None


def _trimmed_texts(column: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(cells.to_labels(column))


def _is_binary(data_type: pa.DataType) -> bool:
    tests = (pa.types.is_binary, pa.types.is_large_binary, pa.types.is_fixed_size_binary)
    return any(test(data_type) for test in tests)


def _as_lists(column: pa.Array) -> pa.Array:
    """Return a column as Arrow lists, parsing it first if it holds printed lists."""
    if cells.is_text(column.type):
        return cells.split_numbers(column)
    return cells.unwrap_single_vectors(column)
