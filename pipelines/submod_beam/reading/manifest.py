"""Looks at the head of every input file, and checks that they form one table."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import pyarrow as pa

from submod_core.blocks.block import Block
from submod_core.blocks.threads import in_parallel
from submod_core.errors import InputError, did_you_mean
from submod_core.inputs.columns import (
    folded,
    label_columns,
    needed_columns,
    numeric_columns,
    resolve,
)
from submod_core.request.request import Request

from ..settings import Settings
from . import delimited
from .formats import describe, first_rows, read_part
from .plan import InputFile, Part
from .sniffing import sniff

_OPEN_AT_ONCE = 8
_HEAD_ROWS = 1_024


@dataclass(frozen=True)
class Manifest:
    """Files that are not blank, their parts, and the request in the table's own names."""

    files: list[InputFile]
    parts: list[Part]
    request: Request
    needed: list[str]
    numeric: list[str]

    def head(self) -> Block:
        """The first rows, with every column by name and the needed ones filled."""
        for block in self.blocks(_HEAD_ROWS):
            table = block.table.slice(0, _HEAD_ROWS)
            for name in self.files[0].names:
                if name not in self.needed:
                    table = table.append_column(name, pa.nulls(table.num_rows))
            return replace(block, table=table)
        raise no_rows(self.files)

    def blocks(self, size: int) -> Iterator[Block]:
        """All rows, read by the caller alone."""
        first = 0
        for number, file in enumerate(self.files):
            whole = (
                [Part(number, 0, file.size)]
                if file.is_text
                else [p for p in self.parts if p.file == number]
            )
            before = first
            for table in (t for part in whole for t in read_part(file, part, self.needed, size)):
                if table.num_rows:
                    table = (
                        delimited.trimmed(file, table, self.numeric)
                        if file.kind == "csv"
                        else table
                    )
                    yield Block(table, first, file.name, first - before, 1)
                    first += table.num_rows


def no_rows(files: Sequence[InputFile]) -> InputError:
    return InputError(
        f"{files[0].name}{' and the other files have' if files[1:] else ' has'} no rows."
    )


def inspect(found: Sequence[InputFile], request: Request, settings: Settings) -> Manifest:
    wanted = [*numeric_columns(request), *label_columns(request), *filter(None, [request.id])]
    sniffed = in_parallel(lambda file: sniff(file, settings, wanted), found, _OPEN_AT_ONCE)
    files = [file for file in sniffed if file]
    if not files:
        raise no_rows(found)
    described = list(
        in_parallel(lambda pair: describe(pair[1], pair[0]), enumerate(files), _OPEN_AT_ONCE)
    )
    names = described[0][0]
    files = [
        _named(file, own, names, files[0]) for file, (own, _) in zip(files, described, strict=True)
    ]
    schema = pa.schema([(name, pa.null()) for name in names])
    request = resolve(request, schema, files[0].name)
    numeric = numeric_columns(request)

    def with_decimal(file: InputFile) -> InputFile:
        if file.kind != "csv":
            return file
        return delimited.with_decimal(file, first_rows(file), numeric, settings.decimal)

    files = list(in_parallel(with_decimal, files, _OPEN_AT_ONCE))
    if all(file.dialect.decimal == "." or file.kind != "csv" for file in files):
        # A column that also names groups or rows keeps its spelling, and the encoder parses it.
        numeric = [name for name in numeric if name not in label_columns(request)]
    parts = [part for _, own in described for part in own]
    return Manifest(files, parts, request, needed_columns(request, schema) or names[:1], numeric)


def _named(file: InputFile, own: list[str], names: list[str], first: InputFile) -> InputFile:
    """The file with its columns spelt as the first file spells them."""
    for name, count in Counter(own).items():
        if count > 1:
            raise InputError(
                f"{file.name} has {count} columns called {name!r}. Rename all but one."
            )
    if file.kind == "jsonl":  # an object may leave fields out
        return replace(file, names=names)
    spelling = {folded(name): name for name in names} | {name: name for name in names}
    renamed = [spelling.get(name) or spelling.get(folded(name), name) for name in own]
    if sorted(renamed) != sorted(names):
        extra = [name for name in renamed if name not in names] or own
        difference = f"it also has {extra[0]!r}."
        if missing := [name for name in names if name not in renamed]:
            difference = f"it has no column {missing[0]!r}. {did_you_mean(missing[0], extra)}"
        raise InputError(
            f"The columns of {file.name} differ from those of {first.name}: {difference}"
        )
    return replace(file, names=renamed)
