"""A selection from a stream of batches, which `Selector.partial_fit` and `Select.PerKey` share.

A `Stream` first only collects rows. If it ends before they outgrow one pool, it has seen them all,
and its answer is that of `select`. Otherwise those first rows, the *head*, fix how the table is
read, and the search of `solvers/single_pass/` takes over. That search gets chunks of a fixed size,
so the answer depends on the order of the rows, but not on how they were divided into batches.

The stream also keeps the caller's own form of each row that may still be selected.
"""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from submod_core.base.errors import InputError
from submod_core.base.kernels.arrays import Ints, no_ints
from submod_core.base.kernels.threads import single_threaded_blas
from submod_core.base.rows.block import Block, Faults
from submod_core.base.rows.ranking import Ranking
from submod_core.base.rows.rows import Rows
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.tables import Table
from submod_core.data.inputs.text import notes_on_truncation, notes_on_unreadable
from submod_core.data.request.options import required
from submod_core.data.request.request import Request
from submod_core.data.request.sizing import check_k, pool_rows
from submod_core.model.parsing import make_request, request_options
from submod_core.model.survey.running import RunningSurvey
from submod_core.model.survey.totals import LISTED_BAD_ROWS
from submod_core.run.results import outcome
from submod_core.run.results.certificate import (
    Certificate,
    certificate_of,
    materialize_arrays,
    stated_objective,
)
from submod_core.run.results.result import Result
from submod_core.solvers.choice import SINGLE_PASS, assign_solver
from submod_core.solvers.common.state import with_pass_duration
from submod_core.solvers.single_pass.search import StreamSearch

from .selection import select
from .tables import get_side_tables, read_ids

_SOURCE_NAME = "The stream"  # takes the place of a file's name in error messages


class RowBatch(Protocol):
    """Some rows in the caller's own form."""

    def __len__(self) -> int: ...

    def take(self, positions: Ints) -> Self:
        """Return a copy of the rows at these positions."""

    def followed_by(self, others: Sequence[Self]) -> Self:
        """Return these rows, and after them those of other batches."""

    def as_table(self, columns: Sequence[str]) -> Any:
        """Return the rows as a table that `select` takes.

        `columns` has the names in the stream's head, or none for the head itself. A form in which
        an absent field stands for an empty cell must add those that are missing.
        """


AnyBatch = TypeVar("AnyBatch", bound=RowBatch)


class Skipped(NamedTuple, Generic[AnyBatch]):
    """Bad rows that `on_bad_row="skip"` has left out, and a sentence on each."""

    rows: AnyBatch
    reasons: list[str]


@dataclass(frozen=True)
class Answer(Generic[AnyBatch]):
    """The selection from all rows of a stream so far.

    Attributes:
        result: The result, whose `table` the caller must set.
        rows: The selected rows in greedy order.
        stated: The options and the objective as a certificate states them, even if nothing is
            proven. It is None only if `select` gave no certificate.
    """

    result: Result
    rows: AnyBatch
    stated: Mapping[str, Any] | None


@dataclass(frozen=True, eq=False)
class Stream(Generic[AnyBatch]):
    """The state of a selection from a stream. Its methods leave the instance unchanged.

    Attributes:
        objective: The objective, as `select` takes it.
        options: The options of `select`.
        request: Those two, checked.
        rows: The number of rows so far, including bad ones.
        kept: Batches with the rows of the head, or later with those that may still be selected.
        kept_keys: The position in the stream of each kept row, for each batch, in ascending order.
        columns: The names of the head's columns, once the stream has outgrown the head.
        survey: The survey of the head, from then on.
        search: The search, once it has had a chunk.
        pending: Encoded rows that wait for their chunk to fill.
        skipped: The number of bad rows that have been left out.
        skipped_rows: A description of the first few of those.
        truncated_texts: The number of texts that were too long for the model.
        unreadable_texts: The number of texts in characters that the model does not know.
        seconds: The time that the search has spent on its chunks.
    """

    objective: Any
    options: Mapping[str, Any]
    request: Request
    rows: int = 0
    kept: tuple[AnyBatch, ...] = ()
    kept_keys: tuple[Ints, ...] = ()
    columns: tuple[str, ...] = ()
    survey: RunningSurvey | None = None
    search: StreamSearch | None = None
    pending: tuple[Rows, ...] = ()
    skipped: int = 0
    skipped_rows: tuple[str, ...] = ()
    truncated_texts: int = 0
    unreadable_texts: int = 0
    seconds: float = 0.0

    @staticmethod
    def empty(objective: Any, options: Mapping[str, Any]) -> Stream[Any]:
        """Return a stream without rows.

        Raises:
            InputError: If an option is wrong, or does not work in a single pass.
        """
        request = make_request(objective, options)
        for obstacle in SINGLE_PASS.obstacles(request):
            raise InputError(f"A stream is read only once, which does not work with {obstacle}.")
        return Stream(objective, options, request)

    @property
    def head_rows(self) -> int:
        """The number of rows up to which the stream is kept whole."""
        return pool_rows(self.request, required(self.request.k), width=0)

    @property
    def has_outgrown_head(self) -> bool:
        """Whether the rows go to the search, so that the stream no longer keeps them all."""
        return self.survey is not None

    # Adding rows

    def check(self, batch: AnyBatch) -> None:
        """Raise an `InputError` if a batch is bad, even if `add` would not read it yet."""
        # After the head, `add` encodes every row at once, so one row is enough here.
        count = 1 if self.has_outgrown_head else min(len(batch), self.head_rows)
        rows = batch.take(np.arange(count))
        first_key = self.rows

        # The batches will be joined later. Joining an earlier row now shows whether they fit.
        if self.kept:
            latest = self.kept[-1]
            rows = latest.take(np.array([len(latest) - 1])).followed_by([rows])
            first_key -= 1

        if self.has_outgrown_head:
            encoder = required(self.survey).encoder
        else:
            encoder, block = self._read_head(rows, first_key)
            encoder(block)
        read_ids(Table(rows.as_table(self.columns), _SOURCE_NAME), encoder, no_ints())

    def add(self, batch: AnyBatch) -> tuple[Stream[AnyBatch], list[Skipped[AnyBatch]]]:
        """Return the stream after one more batch, and the bad rows that have now been left out.

        Bad rows in the head are found only when the stream outgrows it, or by `finish`.

        Raises:
            InputError: If the rows cannot be read as the options say.
        """
        stream = self
        bad: list[Skipped[AnyBatch]] = []
        start = 0
        while start < len(batch):
            held = sum(map(len, stream.kept))
            if not stream.has_outgrown_head and held == self.head_rows:
                stream = stream._outgrow_head(bad)
                continue
            size = self.head_rows if stream.has_outgrown_head else self.head_rows - held
            piece = batch.take(np.arange(start, min(start + size, len(batch))))
            stream = stream._add_piece(piece, bad)
            start += len(piece)
        return stream, bad

    def _add_piece(self, piece: AnyBatch, bad: list[Skipped[AnyBatch]]) -> Stream[AnyBatch]:
        """Return the stream after a batch that is no larger than the head."""
        stream = replace(
            self,
            rows=self.rows + len(piece),
            kept=(*self.kept, piece),
            kept_keys=(*self.kept_keys, self.rows + np.arange(len(piece))),
        )
        if not self.has_outgrown_head:
            return stream
        encoder = required(self.survey).encoder
        table = Table(piece.as_table(self.columns), _SOURCE_NAME)
        block = _block_at(table, encoder.request, self.rows)
        return stream._encode(encoder, block, piece, bad)._search_full_chunks()

    def _outgrow_head(self, bad: list[Skipped[AnyBatch]]) -> Stream[AnyBatch]:
        """Return the stream after the kept rows have been read, and have started the survey.

        If all of them are bad, they are dropped, and the next rows make a new head.
        """
        head = self._all_kept()
        encoder, block = self._read_head(head, self.rows - len(head))
        stream = self._encode(encoder, block, head, bad)
        if not stream.pending:
            return replace(stream, kept=(), kept_keys=())

        survey = RunningSurvey.from_head(encoder, block)
        columns = tuple(Table(head.as_table(())).columns)
        return replace(stream, survey=survey, columns=columns)._search_full_chunks()

    def _read_head(self, head: AnyBatch, first_key: int) -> tuple[Encoder, Block]:
        """Return an encoder for a stream that begins with these rows, and their block."""
        table = Table(head.as_table(()), _SOURCE_NAME)
        # The option `passes` is for a stream that `select` gets whole.
        request = table.with_model(self.request).with_options(passes=1)
        block = _block_at(table, request, first_key)
        encoder = Encoder(request, block)
        encoder.request = assign_solver(encoder.request, SINGLE_PASS)
        check_k(encoder.request, required(request.k), encoder.width)
        return encoder, block

    def _encode(
        self, encoder: Encoder, block: Block, batch: AnyBatch, bad: list[Skipped[AnyBatch]]
    ) -> Stream[AnyBatch]:
        """Return the stream with a batch's usable rows pending. Append the others to `bad`."""
        rows, faults = encoder(block)
        reasons = _report_skipped(batch, faults, bad)
        return replace(
            self,
            pending=(*self.pending, rows) if len(rows) else self.pending,
            skipped=self.skipped + len(reasons),
            skipped_rows=(*self.skipped_rows, *reasons)[:LISTED_BAD_ROWS],
            truncated_texts=self.truncated_texts + block.truncated_texts,
            unreadable_texts=self.unreadable_texts + block.unreadable_texts,
        )

    def _search_full_chunks(self) -> Stream[AnyBatch]:
        """Return the stream after the search has had all full chunks of the pending rows."""
        encoder = required(self.survey).encoder
        chunk_rows = pool_rows(encoder.request, required(self.request.k), encoder.pool_width)
        stream = self
        while sum(map(len, stream.pending)) >= chunk_rows:
            stream = stream._search_chunk(chunk_rows)

        # The latest row always stays, as a sample of the batches' type and columns.
        live_keys = [np.array([self.rows - 1]), *(rows.keys for rows in stream.pending)]
        if stream.search:
            live_keys.append(stream.search.kept_keys())
        live = np.unique(np.concatenate(live_keys))
        # Dropping rows copies all others, so it waits until there is a chunk's worth to drop.
        if sum(map(len, stream.kept)) - len(live) < chunk_rows:
            return stream
        return replace(stream, kept=(stream._rows_at(live),), kept_keys=(live,))

    def _search_chunk(self, size: int) -> Stream[AnyBatch]:
        """Return the stream after the search has had up to `size` of the pending rows."""
        pending = Rows.concat(self.pending)
        chunk = pending.between(0, size)
        began = time.monotonic()
        with single_threaded_blas():
            if self.search:
                search = self.search.after(chunk)
            else:
                search = StreamSearch.start(required(self.survey), chunk)
        rest = (pending.between(size, len(pending)),) if len(pending) > size else ()
        seconds = self.seconds + time.monotonic() - began
        return replace(self, survey=search.survey, search=search, pending=rest, seconds=seconds)

    def _all_kept(self) -> AnyBatch:
        first, *others = self.kept
        return first.followed_by(others)

    def _rows_at(self, keys: Ints) -> AnyBatch:
        return self._all_kept().take(np.searchsorted(np.concatenate(self.kept_keys), keys))

    # The answer

    def finish(self) -> tuple[Answer[AnyBatch] | None, list[Skipped[AnyBatch]]]:
        """Return the selection from all rows so far, and the bad rows that `add` has not returned.

        The answer is None if there is no usable row. More rows may still be added afterwards.

        Raises:
            InputError: If the rows cannot be read as the options say.
        """
        bad: list[Skipped[AnyBatch]] = []
        stream = self
        if self.kept and not self.has_outgrown_head:
            if not self.skipped:
                return self._answer_by_select(bad), bad
            stream = self._outgrow_head(bad)  # an earlier head had only bad rows
        if stream.pending:
            stream = stream._search_chunk(stream.rows)
        if not stream.search:
            return None, bad
        with single_threaded_blas():
            return stream._answer_by_search(stream.search), bad

    def _answer_by_select(self, bad: list[Skipped[AnyBatch]]) -> Answer[AnyBatch] | None:
        """Return the answer for a stream that has been kept whole."""
        rows = self._all_kept()
        if self.request.on_bad_row == "skip":
            encoder, block = self._read_head(rows, first_key=0)
            _, faults = encoder(block)
            _report_skipped(rows, faults, bad)
            if faults.bad.all():
                return None
        result = select(rows.as_table(()), self.objective, **self.options)
        stated = result.certificate.content if result.certificate else None
        return Answer(result, rows.take(np.array(result.ranking, np.int64)), stated)

    def _answer_by_search(self, search: StreamSearch) -> Answer[AnyBatch]:
        began = time.monotonic()
        problem, state = search.conclude(self.skipped, list(self.skipped_rows))
        state = with_pass_duration(state, self.seconds + time.monotonic() - began)
        ranked = SINGLE_PASS.rank(problem, Rows.union([state.incumbent]))
        ranking = Ranking.of(ranked)
        rows = self._rows_at(ranked.keys)
        ids = None
        if len(rows):
            table = Table(rows.as_table(self.columns))
            ids = read_ids(table, problem.encoder, np.arange(len(rows)))

        result = outcome.build_result(problem, state, "stream", ranking, measured=None)
        result = outcome.with_rows(result, problem, ranked, ids)
        notes = result.notes + notes_on_truncation(problem.request, self.truncated_texts, self.rows)
        notes += notes_on_unreadable(problem.request, self.unreadable_texts, self.rows)

        user_request = self.request.with_options(model=problem.request.model)
        content = materialize_arrays(certificate_of(result, ranking, problem, state, user_request))
        side_tables = get_side_tables(user_request, request_options())
        certificate = Certificate(content, side_tables) if content else None
        result = replace(result, notes=notes, certificate=certificate)
        return Answer(result, rows, stated_objective(problem, user_request))


def _block_at(table: Table, request: Request, first_key: int) -> Block:
    """Return a table as a block whose first row has this position in the stream."""
    return replace(table.block_for(request), first=first_key, first_in_source=first_key)


def _report_skipped(batch: AnyBatch, faults: Faults, bad: list[Skipped[AnyBatch]]) -> list[str]:
    """Append any bad rows of a batch to `bad`, and return the reason for each."""
    reasons = [reason for _, reason in faults.messages(len(batch))]
    if reasons:
        bad.append(Skipped(batch.take(np.flatnonzero(faults.bad)), reasons))
    return reasons
