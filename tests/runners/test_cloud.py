"""Cloud Storage on an emulator, and Beam's real DataflowRunner against a local endpoint."""

import re
import time
from pathlib import Path

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import pytest
from apache_beam.internal.gcp import auth
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.dataflow import dataflow_runner

from cloud import Dataflow, cloud_storage, serving
from harness import PLACES_FLAGS, places, refusal, result_in, run, submod, without_times
from submod_beam import storage
from submod_beam.runners.runner import job_name
from submod_beam.storage import cloud as client

BUCKET = "gs://bucket"


@pytest.fixture
def proxy(here, monkeypatch):
    with cloud_storage() as (proxy, address):
        monkeypatch.setenv("STORAGE_EMULATOR_HOST", address)
        client._client.cache_clear()
        pq.write_table(places().slice(0, 200), "a.parquet")
        pyarrow.csv.write_csv(places().slice(200), "b.csv")
        pyarrow.csv.write_csv(places(50, seed=1), "served.txt")
        for name, folder in (("a.parquet", "in"), ("b.csv", "in"), ("served.txt", "other")):
            upload(f"{BUCKET}/{folder}/{name}", Path(name).read_bytes())
        yield proxy
    client._client.cache_clear()


def upload(path, content, **how):
    storage.storage_of(path).write(path, content, **how)


def downloaded(folder):
    Path("copy").mkdir(exist_ok=True)
    for name in ("result.json", "selection.csv", "selection.parquet", "report.html"):
        Path("copy", name).write_bytes(storage.read(f"{folder}/{name}"))
    return result_in("copy")


@pytest.mark.parametrize(("failing_every", "source"), [(0, "in"), (7, "in/?.*")])
def test_from_bucket_to_bucket_equals_the_local_run(proxy, failing_every, source):
    local = run("a.parquet", "b.csv", *PLACES_FLAGS, "--reference", "served.txt")
    proxy.failing_every = failing_every
    words = (f"{BUCKET}/{source}", *PLACES_FLAGS, "--reference", f"{BUCKET}/other/served.txt")
    assert submod("select", *words, "--output", f"{BUCKET}/out") == 0
    assert without_times(downloaded(f"{BUCKET}/out")) == without_times(local)
    assert Path("copy/selection.csv").read_bytes() == Path("out/selection.csv").read_bytes()
    assert (proxy.failed > 5) == bool(failing_every)


def test_a_bucket_resumes_refuses_a_change_and_restarts(proxy, capsys):
    words, output = (f"{BUCKET}/in", *PLACES_FLAGS, "--no-refine"), f"{BUCKET}/out"
    assert submod("select", *words, "--passes", 1, "--output", output) == 0
    first = downloaded(output)
    assert submod("select", *words, "--passes", 2, "--output", output) == 0
    assert downloaded(output)["passes"][0] == first["passes"][0]
    upload(f"{BUCKET}/in/b.csv", Path("b.csv").read_bytes() + b"last,0,0,1,red\n")
    assert "b.csv has changed" in refusal(capsys, *words, output=output)
    assert submod("select", *words, "--passes", 1, "--output", output, "--restart") == 0
    assert downloaded(output)["rows"] == 301
    assert "no file or folder gs://bucket/none" in refusal(capsys, f"{BUCKET}/none", *PLACES_FLAGS)


def test_the_first_writer_of_a_checkpoint_wins(proxy):
    for content in (b"first", b"second"):
        upload(f"{BUCKET}/checkpoint", content, replace=False)
    assert storage.read(f"{BUCKET}/checkpoint") == b"first"


@pytest.fixture
def dataflow(proxy, here, monkeypatch):
    # Beam would spend half a minute on looking for credentials, and polls every five seconds.
    monkeypatch.setattr(auth._Credentials, "_credentials_init", True)
    hurried = type(
        "Time", (), {"time": time.time, "sleep": staticmethod(lambda _: time.sleep(0.02))}
    )
    monkeypatch.setattr(dataflow_runner, "time", hurried)
    assignment = Dataflow(here)
    with serving(assignment) as port:
        assignment.flags = (
            *(
                "--runner",
                "DataflowRunner",
                "--",
                "--project=demo",
                "--region=europe-west1",
                "--no_auth",
            ),
            *(f"--temp_location={BUCKET}/tmp", f"--dataflow_endpoint=http://localhost:{port}"),
        )
        try:
            yield assignment
        finally:
            assignment.close()


def par_dos(job, ending):
    transforms = job.graph.components.transforms.values()
    return [
        beam_runner_api_pb2.ParDoPayload.FromString(t.spec.payload)
        for t in transforms
        if t.unique_name.endswith(ending) and "pardo" in t.spec.urn
    ]


def test_dataflow_jobs_chain_to_the_local_answer(dataflow, monkeypatch):
    Path("own_limit.py").write_text(
        "class Few:\n    def is_independent(self, rows): return len(rows) < 6\n"
    )
    monkeypatch.syspath_prepend(".")
    flags = (*PLACES_FLAGS, "--no-refine", "--passes", 3, "--matroid", "own_limit:Few")
    local = run("a.parquet", "b.csv", *flags)
    words = (f"{BUCKET}/in", *flags, "--passes-per-job", 2, "--output", f"{BUCKET}/out")
    assert submod("select", *words, *dataflow.flags) == 0
    assert without_times(downloaded(f"{BUCKET}/out")) == without_times(local)

    names = [job.request["name"] for job in dataflow.jobs]
    assert [name[7:-9] for name in names] == [
        "parse",
        "survey",
        "passes-1-to-2",
        "pass-3",
        "finish",
    ]
    for job, passes in zip(dataflow.jobs, (0, 0, 2, 1, 0), strict=True):
        searches = par_dos(job, "/LocalSearch")
        assert len(searches) == passes
        assert all("solution" in each.state_specs and each.timer_family_specs for each in searches)
        screens = par_dos(job, "/Screen/ParDo(Screen)")
        assert [len(each.side_inputs) for each in searches + screens] == [3] * (2 * passes)
    first_two = local["passes"][:2]
    assert dataflow.jobs[2].counters == {
        "rows_read": 600,
        "rows_screened_in": sum(each["survivors"] for each in first_two),
        "rows_accepted": sum(each["accepted"] for each in first_two),
    }


def test_a_neighbour_graph_is_built_in_a_bucket_from_the_staged_code(dataflow):
    flags = (*PLACES_FLAGS[:4], "-k", "10%", "--nearest", 20, "--passes", 1)
    local = run("a.parquet", *flags)
    words = (
        f"{BUCKET}/in/a.parquet",
        *flags,
        "--graph",
        f"{BUCKET}/graph",
        "--output",
        f"{BUCKET}/out",
    )
    assert submod("select", *words, *dataflow.flags) == 0
    assert without_times(downloaded(f"{BUCKET}/out")) == without_times(local)
    steps = [job.request["name"][7:-9] for job in dataflow.jobs]
    assert steps == ["survey", "graph", "refine", "pass-1", "finish"]


def test_a_job_graph_holds_no_rows(dataflow, monkeypatch):
    """Pickled functions are compressed, so the test is that no graph grows with the data or k."""
    graphs = []
    for rows, k in ((100, 2), (20_000, 60)):
        pq.write_table(places(rows), sink := pa.BufferOutputStream())
        upload(f"{BUCKET}/{k:02}/in.parquet", sink.getvalue().to_pybytes())
        words = (
            f"{BUCKET}/{k:02}/in.parquet",
            *PLACES_FLAGS[:4],
            "-k",
            k,
            "--reference-size",
            rows // 10,
            "--output",
            f"{BUCKET}/{k:02}/out",
        )
        dataflow.forced_state = "JOB_STATE_CANCELLED"
        # Each job is submitted but not run, and the local runner then does its work.
        for step in (0, 1, None):
            pause = () if step is None else ("--pause-after", step)
            assert submod("select", *words, "--passes", 1, *pause, *dataflow.flags) == 1
            assert submod("select", *words, "--passes", 1, *pause) == 0
        graphs.append([job.graph.ByteSize() for job in dataflow.jobs[-3:]])
    assert graphs[1] == pytest.approx(graphs[0], abs=500) and max(graphs[1]) < 100_000


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        ("Out of memory", 1, "failed"),
        ("Traceback\nInputError: a.parquet is odd. [while running 'Read']", 2, "a.parquet is odd."),
    ],
)
def test_a_failed_job_fails_the_run_with_its_id(dataflow, error, status, message, capsys):
    dataflow.forced_error = error
    assert (
        submod(
            "select", f"{BUCKET}/in", *PLACES_FLAGS, "--output", f"{BUCKET}/out", *dataflow.flags
        )
        == status
    )
    last_line = capsys.readouterr().err.splitlines()[-1]
    assert (
        "Dataflow job job-1" in last_line
        and message in last_line
        and error.splitlines()[-1][12:20] in last_line
    )


def test_dataflow_needs_its_options(capsys):
    words = (f"{BUCKET}/in", *PLACES_FLAGS, "--runner", "DataflowRunner", "--", "--project=demo")
    assert "needs --region" in refusal(capsys, *words, output=f"{BUCKET}/out")


@pytest.mark.parametrize("prefix", ["submod", "9 Lives_Übung!", "", "x" * 200])
def test_job_names_are_valid_and_distinct(prefix):
    names = {job_name(prefix, "passes 1 to 3") for _ in range(20)}
    assert len(names) == 20 and all(
        re.fullmatch("[a-z]([-a-z0-9]{0,61}[a-z0-9])?", name) for name in names
    )
