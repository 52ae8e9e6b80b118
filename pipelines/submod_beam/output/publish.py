"""Writes the selection, the report and, last of all, result.json."""

import io
import json
import math
from dataclasses import replace
from typing import Any

import pyarrow.compute as pc
import pyarrow.parquet as pq

from submod_core.inputs.cells import is_text
from submod_core.problem.problem import Problem
from submod_core.results import outcome
from submod_core.results.result import Result
from submod_core.streaming.state import State

from ..checkpoints.folder import Folder
from ..reading.plan import Plan
from .report import report_page
from .spreadsheet import spreadsheet_csv


def publish(
    folder: Folder, plan: Plan, rows: dict[str, Any], problem: Problem, state: State, stopped: str
) -> Result:
    table, ranking, name = rows["table"], rows["ranking"], problem.request.id
    ids = table[name] if name else None
    if ids is not None and is_text(ids.type) and any(f.kind == "csv" for f in plan.files):
        ids = pc.utf8_trim_whitespace(ids)  # as --include reads them
    result = outcome.build_result(problem, state, stopped, ranking, ids, rows["sums"])
    pq.write_table(table, parquet := io.BytesIO())
    content = {**result.to_dict(), "selected": [_json_id(each) for each in result.selected]}
    files = {
        "selection.parquet": parquet.getvalue(),
        "selection.csv": spreadsheet_csv(rows["as_typed"]),
        "report.html": report_page(result, problem, ranking, rows["as_typed"]).encode(),
        "result.json": (
            json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n"
        ).encode(),
    }
    folder.withdraw_result()
    for file_name, data in files.items():
        folder.write(file_name, data)
    return replace(result, table=table)


def _json_id(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)
