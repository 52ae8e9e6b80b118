"""The part of a request that says which columns of a table to read, and how.

A `TableRequest` is all that the code in `data/inputs/` needs. The requests for a selection and for
a deduplication extend it. A side table, such as that of --reference, is read with a plain one.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, ClassVar, Self, TypedDict, TypeVar

from .column_types import ColumnLike
from .findings import Findings
from .needs import AllColumns, Needs
from .options import (
    Option,
    accept_any,
    check_options,
    check_text,
    declared_in,
    one_of,
    parse_names,
    whole_number,
)
from .values import TableValues

# The names of the columns that are derived from --text, and added to each block as it is read.
VECTOR = "vector of the text"
WORDS = "words of the text"
TOKENS = "tokens"  # the number of tokens, which users may name in options such as --budget


def parse_text_columns(label: str, value: Any) -> str:
    """Return the names of one or several columns of text as one string, with commas between."""
    if isinstance(value, list | tuple):
        value = ",".join(parse_names(label, value))
    return check_text(label, value)


class TextOptions(TypedDict, total=False):
    """The options for raw text."""

    text: Annotated[
        ColumnLike,
        Option(
            "COLS",
            "raw text or lists of messages, in place of --features, or of --items for its words",
            parse_text_columns,
        ),
    ]
    model: Annotated[
        str,
        Option(
            "NAME",
            "embeds --text: OWNER/NAME[@REVISION] on the Hugging Face hub, or a folder "
            "(default: all-MiniLM-L6-v2)",
            check_text,
        ),
    ]


class TableOptions(TextOptions, total=False):
    """The options of any command that reads a table."""

    id: Annotated[
        ColumnLike,
        Option("COL", "names the rows in results (default: row numbers from 0)", check_text),
    ]
    workers: Annotated[
        int,
        Option(
            "N",
            "local threads (default: all cores), or the most Dataflow workers",
            whole_number(1),
            may_change=True,
        ),
    ]
    with_: Annotated[
        Any,
        Option(
            "FILE",
            "a table of as many rows, whose columns go beside the input's",
            accept_any,
            is_path=True,
        ),
    ]
    start_from: Annotated[
        Any,
        Option(
            "DIR",
            "an earlier output, whose rows stay, by --id, unless replacing them gains something",
            accept_any,
            is_path=True,
        ),
    ]
    on_bad_row: Annotated[
        str,
        Option(
            "fail|skip", "for an empty or non-finite number", one_of("fail", "skip"), default="fail"
        ),
    ]


def default_table_options() -> dict[str, object]:
    """Return a value for each attribute of `TableValues`, as if the user gave no option."""
    return {
        **check_options(declared_in(TableOptions), {}),
        "features": (),
        "metric": "euclidean",
        **dict.fromkeys(("radius", "items", "item_separator", "amount", "pairs")),
        **dict.fromkeys(("standardize", "undirected", "similarities", "transpose"), False),
        "reference_weight": None,
        "dry_run": False,
    }


@dataclass(frozen=True)
class TableRequest(TableValues):
    """What to read from one table. Each option is a typed attribute, as in `request.id`.

    The input has the subclass for its command: `Request` or `DedupRequest`. Instances are
    immutable, and the `with_…` methods return modified copies.

    Attributes:
        options: The checked value of every option, by name.
        needs: What must be read and surveyed.
        on_graph: Whether the rows get a neighbour graph.
        role: The option that names the table, or "table" for the input.
        found: What reading has discovered so far.
        wants_advice: Whether to look for signs that the table does not mean what the options say.
        own_column_options: The options that each name a column, apart from those in `needs`.
    """

    options: Mapping[str, object]
    needs: Needs
    on_graph: bool = False
    role: str = "table"
    found: Findings = field(default_factory=Findings)

    wants_advice: ClassVar[bool] = False
    own_column_options: ClassVar[tuple[str, ...]] = ("id",)

    @staticmethod
    def to_read(needs: Needs, role: str = "table", **options: object) -> TableRequest:
        """Return a request for the columns that `needs` and some table options name."""
        return TableRequest(default_table_options(), needs, role=role).with_options(**options)

    @staticmethod
    def to_read_all(
        numbers: Sequence[str | None],
        labels: Sequence[str | None] = (),
        present: Sequence[str] = (),
        role: str = "table",
    ) -> TableRequest:
        """Return a request for every column of a table.

        The first three arguments are the fields of `AllColumns`. An entry of `numbers` or `labels`
        may be None, for an option that is not set.
        """
        all_columns = AllColumns(
            numbers=tuple(filter(None, numbers)),
            labels=tuple(filter(None, labels)),
            present=tuple(present),
        )
        return TableRequest.to_read(Needs(all_columns=all_columns), role)

    def with_options(self, **changes: object) -> Self:
        """Return the request with other values for some of its options, which are not checked."""
        unknown = changes.keys() - self.options.keys()
        if unknown:
            raise KeyError(f"{sorted(unknown)} are no options.")
        return replace(self, options={**self.options, **changes})

    def with_findings(self, **changes: Any) -> Self:
        """Return the request with other values for some fields of its `Findings`."""
        return replace(self, found=replace(self.found, **changes))

    def with_guess(self, guess: str) -> Self:
        """Return the request with a sentence that tells the user of a guess about the table."""
        if guess in self.found.guesses:
            return self
        return self.with_findings(guesses=(*self.found.guesses, guess))

    def column_named_by(self, option: str) -> str | None:
        """Return the column that an option such as "weight" names, or None if it is not set."""
        name = self.options[option]
        assert isinstance(name, str | None)
        return name

    @property
    def text_sources(self) -> tuple[str, ...]:
        """The table's columns that hold --text, once the request is resolved."""
        if not self.text:
            return ()
        return self.found.text_sources or (self.text,)

    @property
    def needs_whole_rows(self) -> bool:
        """Whether every column is kept as it is, for the user's own objective or matroid."""
        return self.needs.whole_rows

    @property
    def has_warm_start(self) -> bool:
        """Whether the run has a warm start, so that the encoded rows have `IS_PREVIOUS`."""
        return self.found.previous_selection is not None

    @property
    def reads_ids(self) -> bool:
        """Whether options name rows by their id, so that the encoded rows must hold it."""
        return False

    @property
    def keeps_ids_as_typed(self) -> bool:
        """Whether the column of --id is read as labels, whatever it seems to hold."""
        return False

    @property
    def cost_column(self) -> str | None:
        """The column with each row's cost, if there is one."""
        return None


# For a function that returns a request of the same class as the one that it takes.
AnyRequest = TypeVar("AnyRequest", bound=TableRequest)
