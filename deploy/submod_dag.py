"""An Airflow DAG that runs a submod job each day, with one task for each pass.

Put it in the DAG folder beside its job file. The job file names the runner, local or Dataflow.
SUBMOD_JOB may name another job file, and SUBMOD_COMMAND a `submod` in an environment of its own.
"""

import json
import os
import subprocess
import sys
import tomllib
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from airflow.sdk import DAG, get_current_context, task
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

JOB_FILE = Path(os.environ.get("SUBMOD_JOB", Path(__file__).with_name("job.toml")))
JOB = tomllib.loads(JOB_FILE.read_text("utf-8-sig"))
WRONG_INPUT = 2


def dated_output() -> str:
    run = get_current_context()["dag_run"]
    base = JOB["output"] if "://" in JOB["output"] else JOB_FILE.parent / JOB["output"]
    return f"{base}/{run.logical_date or run.run_after:%Y-%m-%d}"


def submod(*more: str) -> str:
    """Run the job. It goes on from its checkpoints, so a retry repeats no finished pass."""
    own = os.environ.get("SUBMOD_COMMAND")
    command = [own] if own else [sys.executable, "-m", "submod_beam"]
    command += ["select", f"--job={JOB_FILE}", f"--output={dated_output()}", *more]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=False)
    if done.returncode == WRONG_INPUT:
        raise AirflowFailException(
            "submod refused its input, which no retry will mend. See the log."
        )
    done.check_returncode()
    return done.stdout


@task(multiple_outputs=False)
def advance(until: int, before: dict[str, Any] | None = None) -> dict[str, Any]:
    if before and before["stopped"]:
        raise AirflowSkipException(f"Stopped after pass {before['passes']}: {before['stopped']}.")
    return dict(json.loads(submod(f"--pause-after={until}").splitlines()[-1]))


@task(trigger_rule="none_failed")
def publish() -> str:
    print(submod())
    return dated_output()


with DAG(
    "submod",
    schedule="@daily",
    start_date=datetime(2026, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=5)},
) as dag:
    steps = [advance.override(task_id="survey")(0)]
    for number in range(1, JOB.get("passes", 10) + 1):
        steps.append(advance.override(task_id=f"pass_{number}")(number, steps[-1]))
    steps >> publish()
