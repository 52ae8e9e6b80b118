"""Chooses the number and the machine type of a Dataflow job's workers, and checks their memory.

In a batch job, Dataflow starts one Python process for each vCPU, and runs one task in each. So what
counts is a machine's memory per vCPU, and not its total.
"""

import math
import re
from typing import NamedTuple

from apache_beam.options.pipeline_options import (
    DebugOptions,
    GoogleCloudOptions,
    PipelineOptions,
    StandardOptions,
    WorkerOptions,
)
from apache_beam.transforms.resources import MinRamHint, resource_hints_from_options

from submod_core.data.request.task_memory import MAX_TASK_BYTES

_TASKS_PER_WORKER = 8  # starting a worker takes about as long as running this many tasks
_DEFAULT_MAX_WORKERS = 8  # a new project's quota of IP addresses allows no more

# The E2 series needs no CPU quota of its own. This type has 8 GiB for each of its two vCPUs.
_DEFAULT_MACHINE_TYPE = "e2-highmem-2"
# For jobs whose machine type Dataflow chooses. It is enough for up to four vCPUs.
_MIN_RAM = "16GB"

# What a worker needs, in GB.
_TASK_GB = MAX_TASK_BYTES / 1e9  # including the process that runs it
_PROCESS_GB = 0.5  # an idle Python process that has imported Beam and submod
_SYSTEM_GB = 1.0  # the operating system and Dataflow's own processes

_GB_PER_GIB = 2**30 / 1e9


class MachineSize(NamedTuple):
    """The number of vCPUs and the memory of a Compute Engine machine type."""

    vcpus: int
    memory_gib: float


_SHARED_CORE_TYPES = {
    "f1-micro": MachineSize(1, 0.6),
    "g1-small": MachineSize(1, 1.7),
    "e2-micro": MachineSize(2, 1),
    "e2-small": MachineSize(2, 2),
    "e2-medium": MachineSize(2, 4),
}
# The GiB for each vCPU, by a type's series and class, or else by its class. Where the series of a
# class differ, the class has their largest figure, so that no warning is a false alarm.
_GIB_PER_VCPU = {
    "n1-highcpu": 0.9,
    "e2-highcpu": 1,
    "n2-highcpu": 1,
    "n2d-highcpu": 1,
    "highcpu": 2,
    "n1-standard": 3.75,
    "standard": 4,
    "n1-highmem": 6.5,
    "highmem": 8,
}


def configure_workers(options: PipelineOptions, tasks: int, max_workers: int | None) -> None:
    """Fill in the options for one job's workers, except those that the user has set.

    Args:
        options: The job's options, which are changed in place.
        tasks: Roughly how many of the job's tasks can run at once.
        max_workers: The value of --workers, if it was given.
    """
    _set_worker_count(options, tasks, max_workers)
    _request_memory(options)


def _set_worker_count(options: PipelineOptions, tasks: int, max_workers: int | None) -> None:
    """Size the worker pool for the tasks, and keep it at that size.

    Autoscaling estimates the work from the bytes of a job's input, which here is only a short list
    of tasks. It would also release workers in each stage of one task, which the next stage needs.
    """
    workers = options.view_as(WorkerOptions)
    workers.max_num_workers = workers.max_num_workers or max_workers
    if workers.num_workers is None:
        needed = max(math.ceil(tasks / _TASKS_PER_WORKER), 1)
        workers.num_workers = min(needed, workers.max_num_workers or _DEFAULT_MAX_WORKERS)

    # FlexRS manages its own pool of preemptible machines.
    if not options.view_as(GoogleCloudOptions).flexrs_goal:
        workers.autoscaling_algorithm = workers.autoscaling_algorithm or "NONE"


def _request_memory(options: PipelineOptions) -> None:
    """Ask for machines that can run a task on each vCPU, unless the user has named a type."""
    workers = options.view_as(WorkerOptions)
    if workers.machine_type:
        return

    # Prime accepts no machine type, E2 no CPU platform, and a type could contradict the hints.
    hints = resource_hints_from_options(options)
    if not (hints or workers.min_cpu_platform or _uses_prime(options)):
        workers.machine_type = _DEFAULT_MACHINE_TYPE
    elif MinRamHint.urn not in hints:
        standard = options.view_as(StandardOptions)
        standard.resource_hints = [*standard.resource_hints, f"min_ram={_MIN_RAM}"]


def _uses_prime(options: PipelineOptions) -> bool:
    """Return whether the options turn on Dataflow Prime, in either of the two ways."""
    service_options = options.view_as(GoogleCloudOptions).dataflow_service_options or []
    experiments = options.view_as(DebugOptions).experiments or []
    return bool({"enable_prime", "enable_prime=true"} & {*service_options, *experiments})


def memory_warning(options: PipelineOptions) -> str | None:
    """Return a warning if the machine type is known to be too small for the largest tasks.

    That is no error, because the tasks of a small table need far less.
    """
    machine_type = options.view_as(WorkerOptions).machine_type
    size = _size_of(machine_type or "")
    if size is None:
        return None

    tasks = options.view_as(DebugOptions).number_of_worker_harness_threads or size.vcpus
    gb_for_tasks = size.memory_gib * _GB_PER_GIB - _SYSTEM_GB - size.vcpus * _PROCESS_GB
    fitting_tasks = math.floor(gb_for_tasks / (_TASK_GB - _PROCESS_GB))
    if fitting_tasks >= tasks:
        return None

    remedy = "Choose a highmem machine type"
    if fitting_tasks > 0:
        remedy += f", or give --number_of_worker_harness_threads={fitting_tasks}"
    return (
        f"Workers may run out of memory. A task can need {_TASK_GB:g} GB, and {machine_type} runs "
        f"{tasks} at a time in {size.memory_gib:g} GiB. {remedy}."
    )


def _size_of(machine_type: str) -> MachineSize | None:
    """Return the size that a machine type's name implies, or None for an unfamiliar name."""
    if custom := re.search(r"custom-(\d+)-(\d+)", machine_type):
        vcpus, memory_mib = map(int, custom.groups())
        return MachineSize(vcpus, memory_mib / 1024)

    if predefined := re.match(r"(\w+)-(standard|highcpu|highmem)-(\d+)", machine_type):
        series, machine_class = predefined[1], predefined[2]
        vcpus = int(predefined[3])
        gib_per_vcpu = _GIB_PER_VCPU.get(f"{series}-{machine_class}", _GIB_PER_VCPU[machine_class])
        return MachineSize(vcpus, vcpus * gib_per_vcpu)
    return _SHARED_CORE_TYPES.get(machine_type)
