"""Runs commands in fresh processes, and takes medians of their time and peak memory."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

TIME_LIMIT = 480  # seconds for one tool's call
# With VERIFY=1, each result of submod is also checked. That spoils the figures of whole processes.
VERIFY = bool(os.environ.get("VERIFY"))

# A child starts with its parent's peak memory on record, so a small process launches the command.
_LAUNCHER = """
import os, signal, subprocess, sys
child = subprocess.Popen(sys.argv[2:])
_, status, usage = os.wait4(child.pid, 0)
open(sys.argv[1], "w").write(str(usage.ru_maxrss * 1024))
code = os.waitstatus_to_exitcode(status)
sys.exit(0 if code == -signal.SIGALRM else code)
"""


@dataclass(frozen=True)
class Measured:
    whole: float  # seconds of the whole process
    call: float  # seconds that the tool reported for its own call, or of the first pass
    gigabytes: float
    result: object  # of submod, as in result.json

    @property
    def survivors(self):
        return max(each["survivors"] for each in self.result["passes"])


def run_once(command, cores):
    with tempfile.NamedTemporaryFile("r") as peak:
        began = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-S", "-c", _LAUNCHER, peak.name, sys.executable, *map(str, command)],
            capture_output=True,
            text=True,
            preexec_fn=cores
            and (lambda: os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])),
        )
        seconds = time.perf_counter() - began
        if done.returncode:
            raise RuntimeError(f"{command} failed:\n{done.stderr[-2000:]}")
        return seconds, int(peak.read()) / 1e9, done.stdout


def _report_check(name, result, run, check):
    what = f"{result['objective']}, {result['k']:,} of {result['rows']:,}; {name}"
    print(f"verified in {check:.1f} s, {check / run:.1f}× the run: {what}", file=sys.stderr)


def tool(name, path, k, *how):
    def run():
        seconds, gigabytes, printed = run_once(
            [Path(__file__).with_name("contenders.py"), name, path, k, *how], None
        )
        if "seconds" not in printed:
            return Measured(seconds, math.inf, gigabytes, {"ranking": []})
        result = json.loads(printed.splitlines()[-1])
        if "verified in" in result:
            _report_check(f"{name}, k={k:,}", result, result["seconds"], result["verified in"])
        return Measured(seconds, result["seconds"], gigabytes, result)

    return run


def command(*words, cores=None):
    def run():
        with tempfile.TemporaryDirectory() as output:
            seconds, gigabytes, _ = run_once(
                ["-m", "submod_beam", "select", *words, "--output", output], cores
            )
            result = json.loads(Path(output, "result.json").read_text())
            if VERIFY:
                check, memory, _ = run_once(["-m", "submod_beam", "verify", output], None)
                _report_check(f"the command, {memory:.2f} GB", result, seconds, check)
        return Measured(seconds, result["passes"][0]["seconds"], gigabytes, result)

    return run


def python(*words):
    def run():
        seconds, gigabytes, _ = run_once(words, None)
        return Measured(seconds, seconds, gigabytes, None)

    return run


def timed(job):
    def run():
        began = time.perf_counter()
        result = job()
        seconds = time.perf_counter() - began
        return Measured(seconds, seconds, 0.0, result)

    return run


def medians(runs, repeats):
    """The contenders take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {
        name: Measured(
            *(
                median(getattr(each[name], field) for each in rounds)
                for field in ("whole", "call", "gigabytes")
            ),
            rounds[0][name].result,
        )
        for name in runs
    }


def print_table(title, header, lines):
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|---|{'--:|' * (len(header) - 1)}")
    for line in lines:
        print(f"| {' | '.join(map(str, line))} |", flush=True)
