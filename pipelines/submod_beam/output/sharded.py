"""The stages in which workers write a result as folders of Parquet parts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from submod_core.results.assignment import Loads, serves_input
from submod_core.rows.rows import Rows
from submod_core.tasks.exchange import Exchange, Parcel
from submod_core.tasks.stage import Record, Stage, each_task, numbered, one_task

from ..checkpoints.folder import Folder, part_name
from .assignments import Assigned, AssignmentWriter, unused
from .certificate_files import sha256_of, write_certificate
from .collecting import Collection
from .publish import Ending, joined_labels, labels_of, loaded, result_json
from .report import SHOWN_ROWS, report_page

_ASSIGNMENTS_IN_A_PART = 2**21


@dataclass(frozen=True, eq=False)
class ShardedResult:
    folder: Folder
    collection: Collection
    ending: Callable[[], Ending]  # which only the tasks that see the whole selection call

    def stages(self) -> list[Stage]:
        store, selection = self.collection.store, self._selection_records
        writing = each_task("Write the selection", store, selection, self._write_selection)
        stages = [writing]
        if self._assigned:
            assignments = numbered("assignments", len(self._runs))
            stages = [
                *self._loads.stages("Add up the loads", self._send_loads),
                writing,
                one_task("Gather the ids", store, "ids", self._gather_ids),
                each_task("Write the assignments", store, assignments, self._write_assignments),
            ]
        return [*stages, one_task("Write the result", store, "published", self._conclude)]

    @property
    def _selection_records(self) -> list[str]:
        return numbered("selection", len(self.collection))

    @property
    def _assigned(self) -> Assigned | None:
        return Assigned(self.collection.store) if self.collection.encoder.request.assign else None

    @property
    def _loads(self) -> Exchange:
        return Exchange(self.collection.store, "loads", 1, len(self.collection))

    @cached_property
    def _runs(self) -> list[list[int]]:
        """For each part of the assignments, the stored ones that it joins."""
        firsts = np.array(self._assigned.firsts if self._assigned else [], np.int64)
        starts = np.unique(firsts // _ASSIGNMENTS_IN_A_PART, return_index=True)[1]
        return [each.tolist() for each in np.split(firsts, starts)[1:]]

    def _send_loads(self, _: int) -> Iterator[Parcel]:
        assert self._assigned is not None
        size, plotted = self.collection.size, self.folder.surveyed("facts", "plot_keys")
        loads, servers = self._assigned.loads(
            size, np.empty(0, int) if plotted is None else plotted
        )
        self.collection.store.put("servers", {"servers": servers, **vars(loads)})
        yield Parcel(
            Rows(np.arange(size), vars(loads)), np.arange(size) // self.collection.bucket_rows
        )

    def _written(self, name: str) -> Record:
        return {"digest": {name: sha256_of(f"{self.folder.path}/{name}")}}

    def _write_selection(self, number: int) -> Record:
        bucket, name = self.collection.read(number), part_name("selection", number)
        rows = bucket.rows
        if self._assigned:
            own = Rows.union(
                [Rows(rows.keys[:0], vars(Loads.none(0))), *self._loads.receive(number)]
            )
            rows = loaded(rows, own["counts"], own["weights"])
        table, ranks = rows.table, bucket.first + np.arange(len(rows.keys))
        for at, (column, values) in enumerate(
            {"rank": ranks, "row": rows.keys, "gain": bucket.gains}.items()
        ):
            table = table.add_column(at, unused(column, table), pa.array(values))
        with self.folder.create(name) as file:
            pq.write_table(table, file)
        head = {} if number else {"head": rows.as_typed.slice(0, SHOWN_ROWS)}
        return {"labels": labels_of(self.collection, rows), **head, **self._written(name)}

    def _labels(self) -> tuple[pa.Array | None, pa.Table]:
        return joined_labels(list(self.collection.store.get_all(self._selection_records, "labels")))

    def _gather_ids(self) -> Record:
        assert self._assigned is not None
        ending, ids = self.ending(), self._labels()[0]
        it = AssignmentWriter.of(
            self._assigned, ending.ranking().keys, ids, serves_input(ending.problem)
        )
        columns = {"key": it.keys} | ({} if ids is None else {"id": ids})
        return {"writer": [pa.table(columns), it.are_cells, it.id_type is not None]}

    @cached_property
    def _writer(self) -> AssignmentWriter:
        table, are_cells, is_typed = self.collection.store.get("ids", "writer")
        ids: Any = table["id"].combine_chunks() if table.num_columns > 1 else None
        return AssignmentWriter(
            table["key"].to_numpy(), ids, are_cells, ids.type if is_typed else None
        )

    def _write_assignments(self, number: int) -> Record:
        assert self._assigned is not None
        parts, name = self._assigned.parts(self._runs[number]), part_name("assignments", number)
        if (first := next(parts, None)) is None:  # all of these rows were bad
            return {"digest": {}}
        with self.folder.create(name) as file:
            self._writer.write(file, chain([first], parts))
        return self._written(name)

    def _conclude(self) -> Record:
        ending, store, (ids, groups) = self.ending(), self.collection.store, self._labels()
        ranking, loads, servers = ending.ranking(), None, None
        if self._assigned:
            loads = Loads(store.get("servers", "counts"), store.get("servers", "weights"))
            servers = store.get("servers", "servers")
        result, head = ending.result(ranking, ids, loads), store.get("selection-0", "head")
        folders = ["selection", *["assignments"] * bool(loads)]
        records = self._selection_records + numbered("assignments", len(self._runs))
        digests = dict(chain.from_iterable(it.items() for it in store.get_all(records, "digest")))
        if certificate := ending.certificate(result, digests):
            certificate["id_column"] = ending.problem.request.id
            write_certificate(self.folder, certificate, in_parts=True)
            folders.append("certificate")
        result = replace(
            result, folders={name: name for name in folders}, selected_rows=len(ranking)
        )
        report = report_page(result, ending.problem, ranking, head, groups, servers)
        self.folder.write("report.html", report.encode())
        self.folder.write("result.json", result_json(result))
        return {}
