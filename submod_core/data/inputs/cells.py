"""Converts the cells of an Arrow column to numbers, lists, labels or codes.

These functions know nothing of options or of bad rows, which `readers.py` adds on top of them.

- A cell that is not a number becomes NaN.
- A *label* is a cell as text, such as the name of a group, an item or an id.
- A *code* is the 64-bit integer that stands for a label: the number itself if the label is a
  non-negative integer without leading zeros (up to `LARGEST_PLAIN`), and otherwise a negative hash.

If a column's type rules out a conversion, the function raises a `TypeError`. Its message completes
the sentence "column 'x' …", and `readers.py` turns it into an `InputError`.
"""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Floats, Ints, Mask, offsets_of
from submod_core.base.rows.codes import LARGEST_PLAIN, text_codes

# A decimal number, with an optional sign and exponent.
NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
# A printed vector: [1, 2] or [[1, 2]], perhaps within array(…) or tensor(…).
_BRACKETED = r"^\s*((array|tensor)\()?(\[[^\]]*\]|\[\[[^\[\]]*\]\])([^\[\]]*\))?\s*$"
# array([1, 2], dtype=…) or tensor([1, 2]). The group is the list.
_WRAPPED = r"^\s*(?:array|tensor)\((\[[^\]]*\]\]?)[^\[\]]*\)\s*$"
# np.float64(1.5) or np.str_('a'). The group is the value.
_NUMPY_SCALAR = r"""np\.[a-z]+[0-9_]*\(('(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[^()]*)\)"""
# A list that was printed with an ellipsis, as in [1, 2, ..., 9].
_TRUNCATED = r"\[(?s:.*)[\s,]\.\.\.[\s,\]]"

TRUNCATED_FAULT = (
    "was cut short when it was printed. Save the whole lists, as Parquet or with tolist()"
)


def is_text(data_type: pa.DataType) -> bool:
    """Return whether a type is `string` or `large_string`. A string view does not count."""
    return bool(pa.types.is_string(data_type) or pa.types.is_large_string(data_type))


def is_list(data_type: pa.DataType) -> bool:
    """Return whether a type is a list of variable or fixed size. Maps and views do not count."""
    return isinstance(data_type, pa.ListType | pa.LargeListType | pa.FixedSizeListType)


def to_plain_array(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Return a column as one array in a basic layout, so that later code has few cases to handle.

    This joins chunks, unwraps extension types, and expands run-end, dictionary and view encodings.
    """
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    if isinstance(column, pa.ExtensionArray):
        column = column.storage
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if pa.types.is_dictionary(column.type):
        column = to_plain_array(column.dictionary).take(column.indices)
    if isinstance(column.type, pa.ListViewType | pa.LargeListViewType):
        offsets = offsets_of(_list_lengths(column))
        column = pa.LargeListArray.from_arrays(offsets, column.flatten(), mask=column.is_null())
    return without_views(column)


def without_views(data: Any) -> Any:
    """Return a table or a column with its string and binary views cast to ordinary types.

    Arrow cannot take rows from a column that is stored as views.
    """
    if isinstance(data, pa.Array | pa.ChunkedArray):
        data_type = _type_without_views(data.type)
        return data if data_type == data.type else data.cast(data_type)

    fields = [field.with_type(_type_without_views(field.type)) for field in data.schema]
    schema = pa.schema(fields, data.schema.metadata)
    return data if schema == data.schema else data.cast(schema)


def _type_without_views(data_type: pa.DataType) -> pa.DataType:
    if pa.types.is_string_view(data_type):
        return pa.large_string()
    if pa.types.is_binary_view(data_type):
        return pa.large_binary()
    if isinstance(data_type, pa.StructType):
        return pa.struct([field.with_type(_type_without_views(field.type)) for field in data_type])
    if isinstance(data_type, pa.DictionaryType):
        return pa.dictionary(
            data_type.index_type, _type_without_views(data_type.value_type), data_type.ordered
        )
    if isinstance(data_type, pa.MapType) and "_view" in str(data_type):
        return pa.map_(
            _type_without_views(data_type.key_type), _type_without_views(data_type.item_type)
        )
    if is_list(data_type):
        value_type = _type_without_views(data_type.value_type)
        if value_type != data_type.value_type:
            return pa.large_list(value_type)
    return data_type


def to_raw_numbers(column: pa.Array) -> NDArray[Any]:
    """Return the cells as numbers, in the column's own numeric type if that avoids a copy.

    Raises:
        TypeError: The column holds neither numbers, bools nor text.
    """
    column = to_plain_array(column)
    if is_text(column.type):
        column = _parse_numbers(column)
    elif pa.types.is_decimal(column.type) or column.type in (pa.bool_(), pa.null()):
        column = column.cast(pa.float64())
    elif not (pa.types.is_floating(column.type) or pa.types.is_integer(column.type)):
        raise TypeError(f"holds {column.type}, not numbers")

    if column.null_count:
        return np.asarray(column.to_numpy(zero_copy_only=False))
    return np.from_dlpack(column)


def to_numbers(column: pa.Array) -> Floats:
    """Return the cells as float64, with NaN for those that are missing or not numbers.

    The result may share its memory with the column.

    Raises:
        TypeError: The column holds neither numbers, bools nor text.
    """
    return to_raw_numbers(column).astype(np.float64, copy=False)


def _parse_numbers(text: pa.Array) -> pa.Array:
    """Cast text to float64, with null for each cell that is not a number."""
    try:
        return text.cast(pa.float64())
    except pa.ArrowInvalid:  # a single bad cell fails the whole cast
        text = pc.utf8_trim_whitespace(text)
        is_number = pc.match_substring_regex(text, NUMBER)
        return pc.if_else(is_number, text, None).cast(pa.float64())


def flatten_lists(lists: pa.Array) -> tuple[Ints, pa.Array]:
    """Return the offsets and the entries of a column of lists or maps, as in a CSR matrix.

    A missing list counts as an empty one. The entries of a map are structs of a key and a value.
    """
    if isinstance(lists.type, pa.FixedSizeListType) and not lists.null_count:
        width = lists.type.list_size
        entries = lists.values.slice(lists.offset * width, len(lists) * width)
        return np.arange(len(lists) + 1) * width, to_plain_array(entries)
    if pa.types.is_map(lists.type):
        entry_type = pa.struct([lists.type.key_field, lists.type.item_field])
        lists = lists.cast(pa.list_(entry_type))
    return offsets_of(_list_lengths(lists)), to_plain_array(lists.flatten())


def _list_lengths(lists: pa.Array) -> Ints:
    lengths: Ints = pc.list_value_length(lists).fill_null(0).to_numpy().astype(np.int64)
    return lengths


def is_bracketed(column: pa.Array) -> bool:
    """Return whether any cell is a printed list, such as the text `[0.1, 0.2]`."""
    if not is_text(column.type):
        return False
    return bool(pc.any(pc.match_substring_regex(column, _BRACKETED)).as_py())


def strip_array_wrappers(text: pa.Array) -> pa.Array:
    """Remove what NumPy and PyTorch print around a list or an entry, such as `array(…)`."""
    if not pc.any(pc.match_substring(text, "(")).as_py():
        return text
    text = pc.replace_substring_regex(text, _WRAPPED, r"\1")
    return pc.replace_substring_regex(text, _NUMPY_SCALAR, r"\1")


def is_truncated(column: pa.Array) -> Mask:
    """Return which cells are printed lists with "..." in place of their middle."""
    if not is_text(column.type) or not pc.any(pc.match_substring(column, "...")).as_py():
        return np.zeros(len(column), bool)
    return np.asarray(pc.match_substring_regex(column, _TRUNCATED).fill_null(False))


def bit_string_width(column: pa.Array) -> int | None:
    """Return the length of a column's bit strings, or None if it does not hold such strings.

    All cells that are not empty must consist of 0 and 1, and over 90% must have the same length.
    Short strings such as "101" could be decimal numbers, so one must have a leading zero.
    """
    if not is_text(column.type):
        return None
    texts = pc.utf8_trim_whitespace(column.drop_null())
    texts = texts.filter(pc.not_equal(texts, ""))
    if not pc.all(pc.match_substring_regex(texts, "^[01]{3,}$")).as_py():
        return None

    lengths = np.asarray(pc.utf8_length(texts))
    width = int(np.bincount(lengths).argmax())
    is_unlike_numbers = width >= 8 or pc.any(pc.starts_with(texts, "0")).as_py()
    return width if is_unlike_numbers and (lengths == width).mean() > 0.9 else None


def split_bits(text: pa.Array) -> pa.Array:
    """Return the list of digits in each bit string, with NaN for any other character."""
    offsets, characters = text_buffers(pc.utf8_trim_whitespace(text).fill_null(""))
    bits = characters[offsets[0] : offsets[-1]] - np.float64(ord("0"))
    bits[(bits != 0) & (bits != 1)] = np.nan
    return pa.LargeListArray.from_arrays(offsets - offsets[0], bits)


def split_numbers(text: pa.Array) -> pa.Array:
    """Split printed vectors, such as `[0.1, 0.2]` or NumPy's `[0.1 0.2]`, into lists of text."""
    contents = pc.utf8_trim(strip_array_wrappers(text), "[] \t\r\n")
    if pc.all(pc.match_substring(contents, ",")).as_py():
        lists = pc.split_pattern(contents, ",")
    else:
        lists = pc.split_pattern_regex(contents, r"\s*[,;]\s*|\s+")
    offsets, entries = flatten_lists(lists)
    return pa.LargeListArray.from_arrays(offsets, pc.utf8_trim_whitespace(entries))


def unwrap_single_vectors(column: pa.Array) -> pa.Array:
    """Turn cells such as [[1, 2]] into [1, 2], if the column holds lists of lists.

    A cell with no inner list, or with several, becomes null.
    """
    if not (is_list(column.type) and is_list(column.type.value_type)):
        return column
    offsets, vectors = flatten_lists(column)
    is_not_single = np.diff(offsets) != 1
    return vectors.take(pa.array(offsets[:-1], mask=is_not_single))


def column_of(values: list[Any]) -> pa.Array:
    """Return Python values as an Arrow array. If they have no common type, they become text."""
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):
        return pa.array(list(map(as_text, values)), pa.string())


def as_text(value: Any) -> str | None:
    """Return a value as JSON, except that a string or None stays as it is."""
    if value is None or isinstance(value, str):
        return value
    return json.dumps(value, default=str)


def to_labels(column: pa.Array) -> pa.Array:
    """Return the cells as text. A missing cell or a NaN becomes the empty text.

    Raises:
        TypeError: The cells cannot be written as text, as with lists.
    """
    column = to_plain_array(column)
    if pa.types.is_floating(column.type):
        column = _floats_as_text(column.cast(pa.float64()))
    try:
        return column.cast(pa.large_string()).fill_null("")
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        message = f"holds {column.type}, which cannot name a group"
        if is_list(column.type):
            message += ". For rows in several groups, use --degree or --slots"
        raise TypeError(message) from None


def _floats_as_text(floats: pa.Array) -> pa.Array:
    """Write whole numbers as integers, and NaN as null.

    pandas turns a column of integers into floats if one is missing. Its labels must not change.
    """
    is_whole = pc.and_(pc.equal(pc.floor(floats), floats), pc.less(pc.abs(floats), 2.0**53))
    as_integers = pc.if_else(is_whole, floats, None).cast(pa.int64()).cast(pa.string())
    as_floats = pc.if_else(pc.is_nan(floats), None, floats).cast(pa.string())
    return pc.coalesce(as_integers, as_floats)


def text_buffers(text: pa.Array) -> tuple[Ints, NDArray[np.uint8]]:
    """Return read-only offsets and UTF-8 bytes of a text array. The first offset need not be 0."""
    text = text.cast(pa.large_string())
    _, offset_buffer, data_buffer = text.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64)[text.offset : text.offset + len(text) + 1]
    characters = np.frombuffer(data_buffer or b"", np.uint8)

    # Otherwise numba would compile a kernel again for each mix of writable and read-only arrays.
    offsets.flags.writeable = False
    characters.flags.writeable = False
    return offsets, characters


def to_codes(column: pa.Array) -> Ints:
    """Return the code of each cell. 7 and "7" have the same code, and "007" has another.

    Raises:
        TypeError: The cells cannot be written as text, as with lists.
    """
    column = to_plain_array(column)
    if not len(column):
        return np.empty(0, np.int64)
    if pa.types.is_integer(column.type) and not column.null_count:
        integers = column.to_numpy()
        if integers.min() >= 0 and integers.max() <= LARGEST_PLAIN:  # each is its own code
            return np.array(integers, np.int64)
    return text_codes(*text_buffers(to_labels(column)))


def texts_of(values: Sequence[Any]) -> list[str]:
    """Return the labels that these Python values would have as cells of a table.

    That lets a value in an option, such as an id of --include, be compared with the table's.

    Raises:
        InputError: A value cannot serve as a label.
    """
    try:
        return [_label_of(value) for value in values]
    except (TypeError, OverflowError, pa.ArrowException) as error:
        raise InputError(f"An id or group must be text or a number: {error}.") from None


def _label_of(value: Any) -> str:
    if isinstance(value, str) or (type(value) is int and abs(value) < 2**63):
        return str(value)
    return str(to_labels(pa.array([value]))[0].as_py())


def codes_of(values: Sequence[Any]) -> Ints:
    """Return the codes that these Python values would have as cells of a table."""
    if not values:
        return np.empty(0, np.int64)
    return to_codes(pa.array(texts_of(values), pa.large_string()))
