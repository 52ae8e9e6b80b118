"""Times calls, and commands in fresh processes with their peak memory."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / "out" / "benchmark"
TIME_LIMIT = 480  # seconds for one tool's call

# A child starts with its parent's peak memory on record, so a small process launches the command.
_LAUNCHER = """
import os, signal, subprocess, sys
child = subprocess.Popen(sys.argv[2:])
_, status, usage = os.wait4(child.pid, 0)
open(sys.argv[1], "w").write(f"{usage.ru_maxrss * 1024} {usage.ru_utime + usage.ru_stime}")
code = os.waitstatus_to_exitcode(status)
sys.exit(0 if code == -signal.SIGALRM else code)
"""


class Measured(NamedTuple):
    seconds: float
    gigabytes: float
    result: object
    cpu_seconds: float | None = None

    @property
    def cells(self):
        return f"{self.seconds:,.{int(self.seconds < 100)}f}", f"{self.gigabytes:.2f}"


def timed(job, *given, **options):
    began = time.perf_counter()
    return job(*given, **options), time.perf_counter() - began


def scratch():
    FOLDER.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(dir=FOLDER)


def run_once(words, **environment):
    """Python with these words. The result is what it prints."""
    with tempfile.NamedTemporaryFile("r") as usage:
        launch = sys.executable, "-S", "-c", _LAUNCHER, usage.name, sys.executable, *map(str, words)
        done, seconds = timed(
            subprocess.run, launch, capture_output=True, text=True, env=os.environ | environment
        )
        if done.returncode:
            raise RuntimeError(f"{words} failed:\n{done.stderr[-2000:]}")
        peak_bytes, cpu_seconds = map(float, usage.read().split())
        return Measured(seconds, peak_bytes / 1e9, done.stdout, cpu_seconds)


def tool(name, points, k):
    """One of contenders.py, from data in memory. The result is None past the time limit."""
    with scratch() as folder:
        np.save(path := Path(folder, "points.npy"), points)
        run = run_once([Path(__file__).with_name("contenders.py"), name, path, k])
    result = json.loads(run.result.splitlines()[-1]) if "ranking" in run.result else None
    return Measured(result["seconds"] if result else TIME_LIMIT, run.gigabytes, result)


def submod(*words, **environment):
    """The whole command, whose words end with its output folder. The result is result.json."""
    run = run_once(["-m", "submod_beam", *words], **environment)
    return run._replace(result=json.loads(Path(words[-1], "result.json").read_text()))


def as_parquet(path, batches):
    """Each batch is a dict of columns, in which a matrix becomes a column of vectors."""

    def column(cells):
        if getattr(cells, "ndim", 1) == 1:
            return cells
        return pa.FixedSizeListArray.from_arrays(cells.reshape(-1), cells.shape[1])

    tables = (pa.table({name: column(cells) for name, cells in it.items()}) for it in batches)
    with pq.ParquetWriter(path, (first := next(tables)).schema, use_dictionary=False) as writer:
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)
    return path


def on_file(batches, command, *words):
    with scratch() as folder:
        path = as_parquet(f"{folder}/in.parquet", batches)
        return submod(command, path, *words, "--output", f"{folder}/out")


def certified(result):
    """Rounded down, with what it is about unless that is the table."""
    if not result or not result.get("passes"):
        return "–"
    about = {"sample": " on a sample", "graph": " on its graph"}.get(result["proof_about"], "")
    return f"{np.floor(1e3 * result['certified'] + 1e-4) / 1e3:.3f}{about}"
