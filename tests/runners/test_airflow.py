"""The DAG in real Airflow, on SQLite."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from harness import ROOT, places, result_in, submod
from submod_beam.command.arguments import parse

AIRFLOW_PYTHON = os.environ.get("AIRFLOW_PYTHON", sys.executable)  # `make airflow-test` sets it
RUN_THE_DAG = """
import airflow, json
from datetime import UTC, datetime, timedelta
from airflow.utils.db import initdb
from submod_dag import dag

initdb()
for task in dag.tasks:
    task.retry_delay = timedelta(0)
date = "execution_date" if airflow.__version__ < "3" else "logical_date"
run = dag.test(**{date: datetime(2026, 3, 1, tzinfo=UTC)})
tasks = {each.task_id: [str(each.state), each.try_number] for each in run.get_task_instances()}
json.dump({"state": str(run.state), "tasks": tasks}, open("outcome.json", "w"))
"""

# The first try of pass 1 does its work and then fails, as if the connection had dropped.
FLAKY = """#!/bin/sh
"{python}" -m submod_beam "$@" || exit $?
case "$*" in *--pause-after=1*) mkdir "{folder}/failed-once" 2>/dev/null && exit 1;; esac
exit 0
"""


def states_of_the_dag(here):
    """Of each task, after a first try of pass 1 has failed."""
    Path("flaky").write_text(FLAKY.format(python=sys.executable, folder=here))
    Path("flaky").chmod(0o755)
    Path("airflow").mkdir()
    environment = os.environ | {
        "AIRFLOW_HOME": str(here / "airflow"),
        "AIRFLOW__CORE__DAGS_FOLDER": str(ROOT / "deploy"),
        "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
        "PYTHONPATH": str(ROOT / "deploy"),
        "SUBMOD_JOB": str(here / "job.toml"),
        "SUBMOD_COMMAND": str(here / "flaky"),
    }
    subprocess.run([AIRFLOW_PYTHON, "-c", RUN_THE_DAG], env=environment, check=True, timeout=300)
    outcome = json.loads(Path("outcome.json").read_text())
    assert outcome["state"] == "success"
    assert outcome["tasks"]["pass_1"][1] == 2
    return {name: state for name, (state, _) in outcome["tasks"].items()}


@pytest.mark.slow
def test_the_dag_survives_a_failure_and_skips_the_passes_after_a_stop(here):
    pq.write_table(places(), "places.parquet")
    Path("job.toml").write_text(
        'input = "places.parquet"\noutput = "daily"\nobjective = "facility-location"\n'
        'features = "x,y"\nk = 6\nid = "name"\npasses = 3\ntarget = 0.9\nstart-from = "daily/*"'
    )
    assert submod("select", "--job", "job.toml", "--output", "daily/2026-02-27", "-k", 4) == 0
    assert states_of_the_dag(here) == {
        "survey": "success",
        "pass_1": "success",
        "pass_2": "skipped",
        "pass_3": "skipped",
        "publish": "success",
    }
    direct = "--start-from", "daily/2026-02-27", "--output", "direct"
    assert submod("select", "--job", "job.toml", *direct) == 0
    assert result_in("daily/2026-03-01")["selected"] == result_in("direct")["selected"]
    assert result_in("daily/2026-03-01")["changes"]["came"] >= 2


@pytest.mark.slow
def test_the_dag_deduplicates_for_a_job_without_an_objective(here):
    Path("job.toml").write_text(
        'input = "in.parquet"\noutput = "daily"\nfeatures = "x,y"\nradius = 0.2\n'
        'against = "daily/*"'
    )
    pq.write_table(places(seed=1), "in.parquet")
    assert submod("dedup", "--job", "job.toml", "--output", "daily/2026-02-28") == 0
    pq.write_table(places(), "in.parquet")
    assert states_of_the_dag(here) == dict.fromkeys(("survey", "pass_1", "publish"), "success")
    assert (
        submod("verify", "daily/2026-03-01") == 0 and result_in("daily/2026-03-01")["against_rows"]
    )


# Stops the task that runs it, as Airflow would, and notes whether it gets a SIGTERM in turn.
STOPPING = """#!/bin/sh
trap 'echo {how} >> heard; exit 143' TERM
sleep 0.3; kill -{how} $PPID
for _ in $(seq 100); do sleep 0.1; done
"""
STOP_THE_TASK = """
import os, signal, submod_dag
submod_dag.dated_output = lambda: "out"
signal.signal(signal.SIGINT, signal.default_int_handler)
for how in ("TERM", "INT"):
    os.environ["SUBMOD_COMMAND"] = f"./{how}"
    try:
        submod_dag.submod()
    except BaseException as error:
        print(type(error).__name__)
"""


def test_a_stopped_task_passes_sigterm_on(here):
    for how in ("TERM", "INT"):
        Path(how).write_text(STOPPING.format(how=how))
        Path(how).chmod(0o755)
    environment = os.environ | {"AIRFLOW_HOME": str(here), "PYTHONPATH": str(ROOT / "deploy")}
    said = subprocess.check_output([AIRFLOW_PYTHON, "-c", STOP_THE_TASK], env=environment)
    assert said.split()[-2:] == [b"CalledProcessError", b"KeyboardInterrupt"]
    assert Path("heard").read_text().split() == ["TERM", "INT"]


def test_the_deployed_job_file_is_valid_and_the_image_has_the_pinned_beam():
    job = ROOT / "deploy" / "job.toml"
    options = parse(["select", "--job", str(job)])
    assert (
        options["input"] == tomllib.loads(job.read_text())["input"]
        and options["runner"] == "DataflowRunner"
    )
    version = (ROOT / "constraints.txt").read_text().split("apache-beam==")[1].split()[0]
    assert f"_sdk:{version}\n" in (ROOT / "deploy" / "Dockerfile").read_text()
