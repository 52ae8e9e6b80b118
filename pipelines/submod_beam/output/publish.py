"""Writes the selection, the report, the certificate and, last of all, result.json."""

import json
import math
from dataclasses import replace
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from submod_core.blocks.threads import in_parallel, usable_cores
from submod_core.inputs.cells import is_text
from submod_core.problem.problem import Problem
from submod_core.request.request import Request
from submod_core.results import outcome
from submod_core.results.assignment import serves_input
from submod_core.results.certificate import Certificate, certificate_of
from submod_core.results.result import Result
from submod_core.streaming.state import State

from ..checkpoints.folder import Folder
from ..reading.blocks import Fetched
from ..reading.plan import Plan
from .assignments import loads_of, with_loads, write_assignments
from .certificate_files import TABLES, sha256_of, write_certificate
from .collecting import Buckets
from .report import report_page
from .spreadsheet import csv_header, csv_rows

_MOST_THREADS = 4  # each holds a bucket of rows, and its text


def publish(
    folder: Folder,
    plan: Plan,
    rows: dict[str, Any],
    problem: Problem,
    state: State,
    stopped: str,
    reading: dict[str, Any],
    asked: Request,
    origin: dict[str, Any],
) -> Result:
    """`rows` is what the last job committed. The result has its `table` only if that is small.

    `asked` is the user's own request, and `origin` says where the input is.
    """
    ranking, request = rows["ranking"], problem.request
    buckets = Buckets.of(ranking.keys, plan, problem.encoder.width, folder.work_store("rows"))
    names = [] if request.pairs else plan.files[0].names  # the sites' routes are not collected

    assigned = rows.get("assigned")
    loads = loads_of(assigned, len(ranking)) if assigned else None

    def prepared(bucket: int) -> tuple[Fetched, Any]:
        fetched = buckets.read(rows["collected"], names, bucket)
        if loads:
            both = (
                with_loads(each, loads, bucket * buckets.size)
                for each in (fetched.table, fetched.as_typed)
            )
            fetched = Fetched(fetched.keys, *both)
        return fetched, csv_rows(fetched.as_typed)

    with folder.create("selection.parquet") as parquet, folder.create("selection.csv") as sheet:
        parts = in_parallel(prepared, range(len(buckets)), min(usable_cores(), _MOST_THREADS))
        head, head_text = next(parts)
        sheet.write(
            csv_header(head.as_typed.column_names, all(each["ascii"] for each in rows["collected"]))
        )
        id_parts, labels = list[pa.Array](), list[pa.Table]()
        with pq.ParquetWriter(parquet, head.table.schema) as writer:
            for fetched, text in chain([(head, head_text)], parts):
                writer.write_table(fetched.table)
                sheet.write(text)
                id_parts += fetched.table[request.id].chunks if request.id else []
                labels.append(fetched.as_typed.select(request.quota_columns))
        ids = pa.chunked_array(id_parts, head.table[request.id].type) if request.id else None
        if ids is not None and is_text(ids.type) and any(f.kind == "csv" for f in plan.all_files):
            ids = pc.utf8_trim_whitespace(ids)  # as --include reads them
        result = outcome.build_result(problem, state, stopped, ranking, ids, rows["measured"])
        result = replace(loads.added_to(result) if loads else result, reading=reading)
        report = report_page(result, problem, ranking, head.as_typed, pa.concat_tables(labels))
        content = {**result.to_dict(), "selected": [_json_id(each) for each in result.selected]}
        document = json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
        folder.withdraw_result()
    if assigned:
        write_assignments(
            folder, assigned, ranking.keys, ids, ids is not None and serves_input(problem)
        )
    folder.write("report.html", report.encode())
    if certificate := certificate_of(result, problem, state, asked):
        certificate["input"] |= origin
        certificate["output"] = {
            name: sha256_of(f"{folder.path}/{name}") for name in TABLES[: 2 + bool(assigned)]
        }
        write_certificate(folder, certificate)
    folder.write("result.json", document.encode())
    table = head.table if len(buckets) == 1 else None
    return replace(result, table=table, certificate=certificate and Certificate(certificate))


def _json_id(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
