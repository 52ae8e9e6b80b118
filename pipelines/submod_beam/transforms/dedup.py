"""`Dedup`, the public transform that removes near-duplicates inside a user's own pipeline.

This module checks the options and the input. `dedup_stages.py` and `dedup_outputs.py` add the steps
to the pipeline.
"""

from os import PathLike
from typing import Any, Unpack

import apache_beam as beam
import pyarrow as pa
from apache_beam.pvalue import AsSingleton

from submod_core.api.warm_start import apply_start_from
from submod_core.base.errors import InputError
from submod_core.base.rows.block import Block
from submod_core.data.inputs.columns import resolve
from submod_core.data.inputs.encoder import Encoder
from submod_core.data.inputs.tables import Table
from submod_core.data.inputs.text import add_text_columns
from submod_core.data.request.table_request import TableRequest
from submod_core.run.dedup.options import (
    DedupOptions,
    DedupRequest,
    against_request,
    make_dedup_request,
)
from submod_core.run.dedup.overlap import RUN
from submod_core.run.dedup.thresholds import ThresholdScale

from ..storage import normalize_path, require_writable
from .checks import (
    check_keep_type,
    check_side_collection,
    refuse_options,
    require_whole_collection,
)
from .dedup_outputs import EmitVerdicts, duplicate_type
from .dedup_stages import FindDuplicates, add_storing_steps
from .elements import output_type
from .preparing import PreparedRows, PrepareRows, add_truncation_note, encoder_for

# `keep` tries as many thresholds as the data require, and a fixed pipeline has steps for one. The
# others need a second table that matches the input row by row, or by name.
_UNSUPPORTED_OPTIONS = ("keep", "pairs", "with_")
_AGAINST_SOURCE = "The table of --against"


class Dedup(beam.PTransform):
    """Removes near-duplicate rows from a `PCollection`, by the rule of `submod_core.dedup`.

    Every dropped row has a kept duplicate, and no two kept rows are duplicates. If the search is
    approximate, the result's `missed` estimates how often the latter fails.

    The input must be bounded and in the global window. Its elements are dicts, named tuples,
    `beam.Row`s, or Arrow tables or record batches. A collection has no order, so pass `prefer` to
    say which of two duplicates stays. Ties depend on how the runner batches the elements.

    The output is a dict of collections:

    - "kept": the rows that remain.
    - "duplicates": a `beam.Row` for each dropped row. Its fields are that row as `element`, the row
      that it is a `duplicate_of`, their `distance` or `similarity`, and `against`, which is true if
      the second row is from the table of that option. With `overlap`, the shared `run` of words
      takes the place of the distance.
    - "result": one `Deduplication`, with the counts but without rows or a certificate.
    - "bad_rows", only with `on_bad_row="skip"`: a `beam.Row` for each skipped row of the input,
      with its `element`, the reason as `msg`, and an empty `stack`.

    If the input is empty or all its rows are skipped, the first three are empty.

    Args:
        folder: A path that all workers can reach. Each run leaves its work files in a subfolder of
            it, for you to delete.
        keep_type: Whether rows are output as the input's own elements, with its schema, and not as
            dicts. Arrow elements then give Arrow elements.
        **options: The options of `submod_core.dedup`, except `keep`, `pairs`, `reference`, `with_`
            and `metric="precomputed"`. `against` is a table in memory or a bounded `PCollection`.

    Raises:
        InputError: If an option is invalid or unsupported. Errors in the rows are found only when
            the pipeline runs, and make it fail.

    Example:
        >>> import tempfile
        >>> import apache_beam as beam
        >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
        >>> rows = [{"x": 0.0, "year": 2020}, {"x": 0.1, "year": 2024}]
        >>> with tempfile.TemporaryDirectory() as folder, beam.Pipeline(FnApiRunner()) as pipeline:
        ...     dedup = Dedup(folder=folder, features="x", radius=1, prefer="year")
        ...     outputs = pipeline | beam.Create(rows) | dedup
        ...     _ = outputs["kept"] | beam.Map(print)
        {'x': 0.1, 'year': 2024}
    """

    def __init__(
        self,
        *,
        folder: str | PathLike[str],
        keep_type: bool = False,
        **options: Unpack[DedupOptions],
    ) -> None:
        super().__init__()
        request = apply_start_from(make_dedup_request(options))
        _check_options(request)
        self._folder = require_writable(normalize_path(folder))
        self._keep_type = check_keep_type(keep_type)

        self._against = request.against
        if self._against is not None:
            # The request is sent with every task, so it only records that there is such a table.
            request = request.with_options(against=pa.table({}))
            if not isinstance(self._against, beam.PCollection):
                table = Table(self._against, _AGAINST_SOURCE)
                self._against = table.to_arrow(list(table.columns))
        self._request = request

    def expand(self, rows: beam.PCollection) -> Any:
        """Add the steps of the deduplication to the pipeline. Beam calls this for `rows | Dedup()`.

        Args:
            rows: The rows to deduplicate.

        Returns:
            A dict of the collections "kept", "duplicates" and "result", and any "bad_rows".

        Raises:
            InputError: If the input or the collection of `against` is unbounded or windowed.

        Example:
            >>> import apache_beam as beam
            >>> from apache_beam.runners.portability.fn_api_runner import FnApiRunner
            >>> rows = beam.Pipeline(FnApiRunner()) | beam.Create([{"x": 1}])
            >>> sorted(rows | Dedup(folder="work", features="x", radius=1))
            ['duplicates', 'kept', 'result']
        """
        require_whole_collection(rows, "Dedup")
        request = self._request
        table = rows | "Prepare" >> PrepareRows(
            request, _input_encoder, self._keep_type, lists_bad_rows=request.on_bad_row == "skip"
        )
        inputs = [rows]
        against = None
        if self._against is not None:
            against_rows = self._against_collection(rows)
            inputs.append(against_rows)
            against = self._prepare_against(against_rows, table)

        measure = RUN if request.overlap else ThresholdScale.of(request, None).name
        emit = EmitVerdicts(
            table,
            against,
            self._keep_type,
            output_type(rows.element_type, self._keep_type),
            duplicate_type(inputs, self._keep_type, measure),
            measure,
        )
        outputs = (
            add_storing_steps(request, self._folder, table, against)
            | "Find" >> FindDuplicates(request)
            | "Emit" >> emit
        )
        if request.text:
            outputs["result"] = add_truncation_note(outputs["result"], table)
        if table.bad_rows is not None:
            outputs["bad_rows"] = table.bad_rows
        return outputs

    def _against_collection(self, rows: beam.PCollection) -> beam.PCollection:
        """Return the table of `against` as a collection in the pipeline of `rows`."""
        if not isinstance(self._against, beam.PCollection):
            return rows.pipeline | "Against" >> beam.Create([self._against])
        check_side_collection(self._against, rows, "against")
        return self._against

    def _prepare_against(self, rows: beam.PCollection, table: PreparedRows) -> PreparedRows:
        """Add the steps that read the rows of `against` with the same columns as the input."""
        request = table.encoder | "Request for against" >> beam.Map(
            lambda encoder: against_request(encoder.request)
        )
        prepared: PreparedRows = rows | "Prepare against" >> PrepareRows(
            AsSingleton(request),
            _against_encoder,
            self._keep_type,
            lists_bad_rows=False,
            source=_AGAINST_SOURCE,
        )
        return prepared


def _check_options(request: DedupRequest) -> None:
    """Raise an `InputError` for options that `dedup` takes, but that `Dedup` does not support."""
    refuse_options(request, _UNSUPPORTED_OPTIONS, "Dedup", use="dedup or dedup_files")
    if request.metric == "precomputed":
        raise InputError(
            "Dedup does not take a matrix of distances, as a collection has no order in which its "
            "rows would match the columns. Use dedup or dedup_files."
        )
    if isinstance(request.against, str | PathLike):
        raise InputError(
            "Dedup takes against= as a collection or a table in memory, not as a path."
        )


def _input_encoder(request: TableRequest, head: Block, _rows: int) -> Encoder[TableRequest]:
    return encoder_for(request, head)


def _against_encoder(request: TableRequest, head: Block, _rows: int) -> Encoder[TableRequest]:
    """Return the encoder of `against`, whose request already has the input's text model."""
    request = resolve(request, head.table.schema, head.source)
    return Encoder(request, add_text_columns(head, request))
