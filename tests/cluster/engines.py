"""Starts Flink with Beam's job server, and Prism, as processes of their own, and stops them.

Their ports are fixed and some listen on every interface, so `make cluster-test` gives them a
network of their own, which has only loopback.
"""

import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import suppress
from pathlib import Path

from harness import ROOT, bare_environment

ENGINES = ROOT / ".engines"
FLINK = ENGINES / "flink" / "pyflink"
# The job server uploads its class path with each job, so Flink's table jars are left out.
_FLINK_JARS = [*FLINK.glob("lib/flink-dist-*.jar"), *FLINK.glob("lib/log4j-*.jar")]
_JARS = os.pathsep.join(map(str, [*_FLINK_JARS, ENGINES / "beam" / "*"]))
JOB_PORT, REST_PORT, PRISM_PORT = 8099, 8081, 8073
_OPENED = ("java.lang", "java.net", "java.io", "java.nio", "sun.nio.ch", "java.util", "java.time")
_JAVA = (
    *(
        "java",
        "-XX:TieredStopAtLevel=1",
        f"-Dlog4j.configurationFile={Path(__file__).parent}/log4j.properties",
    ),
    *(f"--add-opens=java.base/{package}=ALL-UNNAMED" for package in _OPENED),
)
_CONFIGURATION = """
jobmanager.rpc.address: 127.0.0.1
jobmanager.bind-host: 127.0.0.1
jobmanager.memory.process.size: 1200m
taskmanager.host: 127.0.0.1
taskmanager.bind-host: 127.0.0.1
taskmanager.memory.process.size: {gigabytes}g
taskmanager.memory.task.off-heap.size: {off_heap}m
taskmanager.memory.managed.fraction: 0.2
taskmanager.numberOfTaskSlots: 2
taskmanager.load-balance.mode: SLOTS
taskmanager.network.sort-shuffle.min-buffers: 64
rest.address: 127.0.0.1
rest.bind-address: 127.0.0.1
classloader.resolve-order: parent-first
classloader.check-leaked-classloader: false
heartbeat.interval: 2000
restart-strategy.type: fixed-delay
restart-strategy.fixed-delay.attempts: 3
restart-strategy.fixed-delay.delay: 30 s
io.tmp.dirs: {folder}
"""


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if found := condition():
                return found
        time.sleep(0.2)
    raise TimeoutError(condition)


def _listens(port):
    with socket.create_connection(("127.0.0.1", port)):
        return True


class Processes:
    """Each leads a session, so that its workers end with it."""

    def __init__(self, folder):
        assert [name for _, name in socket.if_nameindex() if _is_up(name)] == ["lo"]
        self.folder, self.running = folder, {}

    def start(self, name, *command, **environment):
        with open(self.folder / f"{name}.log", "a") as log:
            self.running[name] = subprocess.Popen(
                list(map(str, command)),
                cwd=self.folder,
                env=os.environ | {"PYTHONPATH": ""} | environment,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def kill(self, name):
        for process in map(int, filter(str.isdigit, os.listdir("/proc"))):
            with suppress(ProcessLookupError):
                if os.getsid(process) == self.running[name].pid:
                    os.kill(process, signal.SIGKILL)
        self.running.pop(name).wait()

    def close(self):
        for name in list(self.running):
            self.kill(name)


def _is_up(interface):
    return ",UP" in subprocess.check_output(["ip", "link", "show", interface], text=True)


class Flink(Processes):
    """A job manager, two task managers and the job server. Workers have only the staged wheel."""

    def open(self, gigabytes=2):
        configuration = _CONFIGURATION.format(
            folder=self.folder, gigabytes=gigabytes, off_heap=200 * gigabytes
        )
        (self.folder / "config.yaml").write_text(configuration)
        entry = "org.apache.flink.runtime.entrypoint.StandaloneSessionClusterEntrypoint"
        self.start("job-manager", *_JAVA, "-cp", _JARS, entry, "--configDir", ".")
        for name in ("task-manager-1", "task-manager-2"):
            bare_environment(self.folder / name)
            self.start_task_manager(name)
        self.start(
            *("job-server", *_JAVA, "-cp", _JARS),
            "org.apache.beam.runners.flink.FlinkJobServerDriver",
            *(f"--flink-master=127.0.0.1:{REST_PORT}", f"--job-port={JOB_PORT}"),
            *("--job-host=127.0.0.1", f"--artifacts-dir={self.folder}/artifacts"),
        )
        (boot := self.folder / "boot").write_text(
            f'#!/bin/sh\nexec "{ENGINES}/container" --semi_persist_dir="$(mktemp -d)" "$@"\n'
        )
        boot.chmod(0o755)
        self.options = [
            *(f"--job_endpoint=127.0.0.1:{JOB_PORT}", "--environment_type=PROCESS"),
            f"--flink_master=127.0.0.1:{REST_PORT}",
            *(f"--environment_options=process_command={boot}", "--parallelism=2"),
        ]
        self.flags = ("--runner", "PortableRunner", "--", *self.options)
        wait_for(lambda: _listens(JOB_PORT) and len(self.ask("taskmanagers")["taskmanagers"]) == 2)

    def start_task_manager(self, name):
        sizes = subprocess.check_output(
            [
                *("java", "-cp", f"{FLINK}/bin/*:{FLINK}/lib/*"),
                "org.apache.flink.runtime.util.bash.BashJavaUtils",
                *("GET_TM_RESOURCE_PARAMS", "--configDir", self.folder),
            ],
            text=True,
            stderr=subprocess.DEVNULL,
        )
        of_java, of_flink = (line.split(":", 1)[1].split() for line in sizes.splitlines()[-2:])
        self.start(
            *(name, *_JAVA, *of_java, "-cp", _JARS),
            *("org.apache.flink.runtime.taskexecutor.TaskManagerRunner", "--configDir", "."),
            *of_flink,
            PATH=f"{self.folder / name / 'bin'}{os.pathsep}{os.environ['PATH']}",
            TMPDIR=str(self.folder),
            RUN_PYTHON_SDK_IN_DEFAULT_ENVIRONMENT="1",
            PIP_NO_INDEX="1",
        )

    def ask(self, route):
        with urllib.request.urlopen(f"http://127.0.0.1:{REST_PORT}/{route}") as answer:
            return json.load(answer)

    def jobs(self):
        return sorted(self.ask("jobs/overview")["jobs"], key=lambda job: job["start-time"])


class Prism(Processes):
    def open(self):
        self.start("prism", ENGINES / "prism", f"--job_port={PRISM_PORT}", "--serve_http=false")
        self.options = [f"--job_endpoint=127.0.0.1:{PRISM_PORT}", "--environment_type=LOOPBACK"]
        wait_for(lambda: _listens(PRISM_PORT))
