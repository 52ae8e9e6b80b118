"""What a release has stored opens, verifies and resumes. `make release-fixtures` records it.

A later search may find other rows, so these tests compare only what was stored.
"""

import json
import shutil
import sys
import tomllib
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import make_release_fixtures
from harness import result_in, submod
from make_release_fixtures import FIXTURES, current_release
from submod_core import Deduplication, Result

JOBS = sorted(FIXTURES.glob("release-*/*.toml"))
PAUSED = [job for job in JOBS if job.with_suffix(".status.json").exists()]
FINISHED = [job for job in JOBS if job not in PAUSED]
DAILY = sorted(FIXTURES.glob("release-*/daily/job.toml"))
SOLVERS = ("streaming", "cover", "k-center", "sparse")

pytestmark = pytest.mark.usefixtures("here")


def options_of(job):
    return tomllib.loads(job.read_text())


def command_of(job):
    return "select" if "objective" in options_of(job) else "dedup"


def needs_the_hub(job):
    """The default model is looked up on the hub, even if all of its vectors are saved."""
    options = options_of(job)
    return "text" in options and not options.keys() & {"model", "shingles", "overlap"}


def for_each(jobs):
    ids = [str(job.relative_to(FIXTURES).with_suffix("")) for job in jobs]
    return pytest.mark.parametrize("job", jobs, ids=ids)


def copy_release(job):
    shutil.copytree(job.parent, ".", dirs_exist_ok=True)


def run_again(job, *flags):
    """Run a stored job, verify its output, and return its result."""
    assert submod(command_of(job), "--job", job.name, *flags) == 0
    assert submod("verify", job.stem) == 0
    return result_in(job.stem)


def contents(folder, pattern):
    return {path: path.read_bytes() for path in Path(folder).glob(pattern)}


def assert_unchanged(files):
    assert files
    assert {path: path.read_bytes() for path in files} == files


def written_rows(folder):
    """Return the rows of each table of a result, but not their order or their gains."""
    tables = {}
    for name in ("selection.parquet", "selection", "kept", "duplicates"):
        if Path(folder, name).exists():
            rows = pq.read_table(Path(folder, name)).to_pylist()
            tables[name] = sorted(repr(row | {"rank": None, "gain": None}) for row in rows)
    return tables


OFFLINE = [job for job in FINISHED if not needs_the_hub(job)]
SELECTIONS = [job for job in OFFLINE if command_of(job) == "select"]


@for_each(FINISHED)
def test_a_result_opens_whole_and_verifies(job):
    copy_release(job)
    stored = result_in(job.stem)
    result_class = Result if command_of(job) == "select" else Deduplication
    assert result_class.from_dict(stored).to_dict() == stored
    assert submod("verify", "--strict", job.stem) == 0


@for_each(OFFLINE)
def test_a_lost_result_is_written_again_with_the_same_rows(job):
    copy_release(job)
    stored = result_in(job.stem)
    stored_rows = written_rows(job.stem)
    Path(job.stem, "result.json").unlink()

    result = run_again(job)

    assert stored_rows and written_rows(job.stem) == stored_rows
    for key in stored.keys() & {"value", "upper_bound", "cost", "cost_lower_bound", "kept_rows"}:
        assert result[key] == pytest.approx(stored[key])


@for_each(SELECTIONS)
def test_a_finished_run_resumes_with_more_passes(job):
    copy_release(job)
    stored = result_in(job.stem)
    Path(job.stem, "result.json").unlink()

    result = run_again(job, "--passes", 2)

    for key, figure in stored["passes"][0].items():
        assert result["passes"][0][key] == pytest.approx(figure)
    assert result["certified"] >= stored["certified"] - 1e-9


@for_each(PAUSED)
def test_a_paused_run_resumes_from_its_checkpoints(job, capsys, monkeypatch):
    copy_release(job)
    shutil.copy("released_oracle.py.txt", "released_oracle.py")
    monkeypatch.delitem(sys.modules, "released_oracle", raising=False)  # that of another release
    paused_after = json.loads(job.with_suffix(".status.json").read_text())["passes"]
    checkpoints = contents(job.stem, "checkpoints/*.ckpt")

    result = run_again(job)

    assert_unchanged(checkpoints)
    if paused_after:
        assert f"Going on from pass {paused_after}" in capsys.readouterr().err
    if command_of(job) == "select":
        assert len(result["passes"]) > paused_after
    solver = job.stem.removeprefix("paused-")
    if solver in SOLVERS:
        assert result["solver"] == solver


@for_each([job for job in FINISHED if "graph" in options_of(job)])
def test_a_saved_graph_serves_a_new_run(job):
    copy_release(job)
    graph = contents(options_of(job)["graph"], "*.ckpt")
    one_part = "--part-rows", 1_000  # which takes far fewer Beam jobs
    assert submod("select", "--job", job.name, "-k", 10, *one_part, "--output", "new") == 0
    assert submod("verify", "--strict", "new") == 0
    assert_unchanged(graph)


@for_each([job for job in FINISHED if "model" in options_of(job)])
def test_saved_vectors_serve_a_new_run_without_the_model(job):
    copy_release(job)
    vectors = contents(job.stem, "vectors/*.ckpt")
    result = run_again(job, "-k", 3, "--restart")  # the tests cannot reach the hub
    assert len(result["selected"]) == 3
    assert_unchanged(vectors)


@for_each(DAILY)
def test_a_daily_job_starts_from_its_stored_day(job):
    copy_release(job)
    (stored_day,) = Path("days").iterdir()
    next_day = max(Path().glob("towns-*.csv")).stem.removeprefix("towns-")

    assert submod("select", "--job", job.name, "--date", next_day) == 0

    changes = result_in(f"days/{next_day}")["changes"]
    assert changes["stayed"] + changes["went"] == len(result_in(stored_day)["selected"])


def test_the_current_release_has_fixtures_that_are_not_written_again():
    runs = FIXTURES / f"release-{current_release()}"
    assert (FIXTURES / f"interface-{current_release()}.json").exists()
    assert all((runs / f"paused-{solver}.toml") in PAUSED for solver in SOLVERS)
    with pytest.raises(SystemExit, match="never written again"):
        make_release_fixtures.main()
