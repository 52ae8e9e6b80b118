"""The types of the Python keywords that take a column by its name or by its values."""

from collections.abc import Iterable
from typing import Any

# A column's name, or an array with an entry for each row. Only calls on a table in memory take an
# array. An option for several columns also takes a list of either, or a text with commas.
ColumnLike = str | Iterable[Any]
