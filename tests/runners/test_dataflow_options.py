"""The options that are refused or warned of before a Dataflow job, and the workers it asks for."""

import re
import tomllib

import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.dataflow.dataflow_runner import DataflowRunner
from apache_beam.transforms.resources import MinRamHint

from cloud import BUCKET
from harness import ROOT, refusal, submod
from submod_beam.runners.dataflow_options import check_dataflow_options
from submod_beam.runners.dataflow_workers import configure_workers

SELECTION = (f"{BUCKET}/in/a.parquet", "--objective", "linear", "--weight", "x", "-k", 2)
REQUIRED = ("--project=demo", "--region=europe-west1", f"--temp_location={BUCKET}/tmp")


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        (f"--temp_location={BUCKET}", "Did you mean: 'gs://bucket/"),
        ("--temp_location=/tmp/beam", "Invalid GCS path (/tmp/beam)"),
        (f"--staging_location={BUCKET}", "staging_location"),
        ("--project=123456", "not project number"),
        ("--num_workers=0", "needs to be positive"),
        ("--num_workers=5", "num_workers (5) cannot exceed max_num_workers (4)"),
        ("--resource_hints=min_ram=plenty", "min_ram has invalid value plenty"),
        ("--streaming", "--streaming does not apply"),
        ("--update", "--update replaces a streaming job"),
        ("--dry_run=true", "submod's own --dry-run"),
        (f"--template_location={BUCKET}/template", "Use submod_beam.Select"),
    ],
)
def test_a_wrong_option_is_refused_before_any_job(dataflow, flag, message, capsys):
    words = (*SELECTION, "--workers", 4, *dataflow.flags, flag)
    assert message in refusal(capsys, *words, output=f"{BUCKET}/out")
    assert not dataflow.jobs


def test_a_dry_run_checks_the_options_too(dataflow, capsys):
    words = (*SELECTION, "--dry-run", *dataflow.flags, f"--temp_location={BUCKET}")
    assert "Invalid GCS path" in refusal(capsys, *words, output=f"{BUCKET}/out")


def warnings_for(caplog, *flags):
    check_dataflow_options([*REQUIRED, *flags], DataflowRunner(), max_workers=None)
    return [record.getMessage() for record in caplog.records if record.name == "submod"]


@pytest.mark.parametrize(
    "flags",
    [
        "",
        "--job_name=Not_A_Valid_Name",
        "--no_use_public_ips --sdk_container_image=example/submod",
        "--machine_type=n1-standard-1",  # 4.03 GB, of which the task takes 3 and the system 1
        "--machine_type=n2-standard-4",
        "--machine_type=n1-highmem-8",
        "--machine_type=n2-custom-2-32768-ext",
        "--machine_type=m1-ultramem-40",
        "--machine_type=c2d-highcpu-8 --number_of_worker_harness_threads=4",
    ],
)
def test_sound_options_get_no_warning_and_need_no_request(flags, proxy, caplog):
    requests = proxy.requests
    assert warnings_for(caplog, *flags.split()) == []
    assert proxy.requests == requests


@pytest.mark.parametrize(
    ("flag", "pattern"),
    [
        ("--no_use_public_ips", "Cloud NAT.*--sdk_container_image"),
        ("--machine_tipe=n2-highmem-4", "--machine_tipe. Did you mean 'machine_type'"),
        ("--machine_type=n2-highcpu-2", r"2 at a time in 2 GiB. Choose a highmem \w+ type\.$"),
        ("--machine_type=e2-medium", "2 at a time in 4 GiB"),
        ("--machine_type=custom-4-8192", "4 at a time in 8 GiB.*harness_threads=2"),
        ("--machine_type=c2d-highcpu-8", "8 at a time in 16 GiB.*harness_threads=4"),
        ("--number_of_worker_harness_threads=12", "e2-highmem-2 runs 12 at a time"),
    ],
)
def test_a_doubtful_option_gets_a_warning(flag, pattern, caplog):
    (warning,) = warnings_for(caplog, flag)
    assert re.search(pattern, warning)


def test_a_small_machine_type_is_warned_of_but_used(dataflow, capsys):
    dataflow.forced_state = "CANCELLED"
    flags = (*dataflow.flags, "--machine_type=n2-highcpu-4")
    assert submod("select", *SELECTION, "--output", f"{BUCKET}/out", *flags) == 1
    assert capsys.readouterr().err.count("Workers may run out of memory") == 1
    (pool,) = dataflow.jobs[0].request["environment"]["workerPools"]
    assert pool["machineType"] == "n2-highcpu-4"


def test_prime_is_asked_for_memory_and_not_for_a_machine_type(dataflow):
    dataflow.forced_state = "CANCELLED"
    flags = (*dataflow.flags, "--dataflow_service_options=enable_prime")
    assert submod("select", *SELECTION, "--output", f"{BUCKET}/out", *flags) == 1
    (job,) = dataflow.jobs
    assert not job.request["environment"]["workerPools"][0].get("machineType")
    environments = job.graph.components.environments.values()
    assert {each.resource_hints[MinRamHint.urn] for each in environments} == {b"16000000000"}


@pytest.mark.parametrize(
    ("flag", "expected"),
    [
        (
            "--resource_hints=min_ram=64GB",
            {"machine_type": None, "resource_hints": ["min_ram=64GB"]},
        ),
        (
            "--min_cpu_platform=AMD Milan",
            {"machine_type": None, "resource_hints": ["min_ram=16GB"]},
        ),
        ("--autoscaling_algorithm=THROUGHPUT_BASED", {"autoscaling_algorithm": "THROUGHPUT_BASED"}),
        ("--flexrs_goal=COST_OPTIMIZED", {"autoscaling_algorithm": None}),
    ],
)
def test_the_defaults_give_way_to_the_users_options(flag, expected):
    options = PipelineOptions([flag])
    configure_workers(options, tasks=1, max_workers=None)
    values = options.get_all_options()
    assert {name: values[name] for name in expected} == expected


def test_the_gcp_extra_names_the_google_clients_that_submod_imports():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = {re.split(r"[^\w-]", each)[0] for each in project["optional-dependencies"]["gcp"]}
    clients = {"google-cloud-storage", "google-cloud-dataflow-client"}
    assert names >= {"google-api-core", "google-auth", *clients}
