"""The driver's memory in a large sharded run on Flink: python benchmarks/sharded.py [ROWS]

It needs what `make cluster-test` does, and as that, a network of its own.
"""

import sys
import tempfile
from pathlib import Path

import duckdb
import engines
import numpy as np
import pandas as pd

import conftest  # noqa: F401, as it keeps cloud clients from looking for credentials
import datasets
from measuring import print_table, run_once

if __name__ == "__main__":
    rows = int(sys.argv[1]) if sys.argv[1:] else 6_250_000
    with tempfile.TemporaryDirectory() as name:
        folder, points = Path(name), datasets.clusters(rows, 4).astype(np.float32)
        table = pd.DataFrame(points, columns=list("abcd")).rename_axis("id").reset_index()
        table.to_parquet(folder / "in.parquet", row_group_size=2**19)
        flink, output = engines.Flink(folder), folder / "out"
        try:
            flink.open(gigabytes=6)
            words = (
                *("select", folder / "in.parquet", "--objective", "facility-location", "-k", "80%"),
                *("--features", "a,b,c,d", "--id", "id", "--passes", 1, "--assign", "--sharded"),
            )
            seconds, gigabytes, _ = run_once(
                ["-m", "submod_beam", *words, "--output", output, *flink.flags], None
            )
        except RuntimeError:
            print(*(log.read_text()[-6_000:] for log in folder.glob("task-manager-*.log")))
            raise
        finally:
            flink.close()
        line = [f"{rows:,}", f"{seconds:.0f}", f"{gigabytes:.2f}"]
        for each in ("selection", "assignments", "certificate"):
            [(count,)] = duckdb.sql(f"select count(*) from '{output}/{each}/*.parquet'").fetchall()
            assert count == len(pd.read_parquet(output / each))
            line.append(f"{count:,}")
        print(run_once(["-m", "submod_beam", "verify", output], None)[2])
    header = "rows", "seconds", "the driver's GB", "selection", "assignments", "certificate"
    print_table("80% of the rows, sharded, on Flink", header, [line])
