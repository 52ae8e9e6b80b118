"""Stand-ins on loopback: Cloud Storage with faults, and an endpoint that takes Dataflow jobs."""

import http.client
import json
import os
import socket
import subprocess
import sys
import sysconfig
import threading
import venv
from contextlib import contextmanager
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qs, quote, urlsplit

from apache_beam.portability.api import beam_runner_api_pb2
from gcp_storage_emulator.server import create_server

from submod_beam import storage


@contextmanager
def serving(answer):
    """A server whose `answer(method, path, headers, body)` gives a status, headers and a body."""

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, headers, content = answer(self.command, self.path, dict(self.headers), body)
            self.send_response(status)
            for name, value in {**headers, "Content-Length": len(content)}.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(content)

        do_GET = do_POST = do_PUT = do_DELETE = handle_any

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


def as_json(content, status=200):
    return status, {"Content-Type": "application/json"}, json.dumps(content).encode()


@dataclass
class StorageProxy:
    """Adds 503s to the emulator, and the create-only writes that it does not enforce."""

    port: int
    failing_every: int = 0
    requests: int = 0
    failed: int = 0
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __call__(self, method, path, headers, body):
        with self.lock:
            self.requests += 1
            if self.failing_every and self.requests % self.failing_every == 0:
                self.failed += 1
                return as_json({"error": {"code": 503, "message": "try again"}}, 503)
            if (
                parse_qs(urlsplit(path).query).get("ifGenerationMatch") == ["0"]
                and b'"name": "' in body
            ):
                name = quote(body.split(b'"name": "')[1].split(b'"')[0], safe="")
                if self._forward("GET", f"/storage/v1/b/bucket/o/{name}", {}, b"")[0] == 200:
                    return as_json({"error": {"code": 412, "message": "exists"}}, 412)
            return self._forward(method, path, headers, body)

    def _forward(self, method, path, headers, body):
        connection = http.client.HTTPConnection("127.0.0.1", self.port)
        connection.request(method, path, body, headers)
        with connection.getresponse() as response:
            kept = {n: v for n, v in response.getheaders() if n.lower() != "content-length"}
            return response.status, kept, response.read()


@contextmanager
def cloud_storage():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    emulator = create_server("127.0.0.1", port, in_memory=True, default_bucket="bucket")
    emulator.start()
    try:
        with serving(proxy := StorageProxy(port)) as front:
            yield proxy, f"http://127.0.0.1:{front}"
    finally:
        emulator.stop()


# Runs each graph whose path comes in on a line, and answers with its counters or its error.
_WORKER = """
import json, sys, traceback
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.portability.api import beam_runner_api_pb2
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.transforms.environments import EmbeddedPythonEnvironment
import submod_core
assert submod_core.__file__.startswith(sys.prefix)
for line in sys.stdin:
    graph = beam_runner_api_pb2.Pipeline.FromString(open(line.strip(), "rb").read())
    for environment in graph.components.environments.values():
        environment.CopyFrom(EmbeddedPythonEnvironment.default().to_runner_api(None))
    try:
        found = FnApiRunner().run_via_runner_api(graph, PipelineOptions([])).metrics().query()
        counters = {}
        for each in found["counters"]:
            counters[each.key.metric.name] = counters.get(each.key.metric.name, 0) + each.result
        print(json.dumps({"counters": counters}), flush=True)
    except Exception:
        print(json.dumps({"error": traceback.format_exc()}), flush=True)
"""


@dataclass
class Job:
    request: dict
    graph: object
    error: str | None = None
    polls: int = 0
    counters: dict = field(default_factory=dict)


class Dataflow:
    """Runs each submitted graph on Beam's local engine, with nothing but the staged code."""

    def __init__(self, folder):
        self.jobs, self.forced_error, self.forced_state = [], None, None
        self._folder, self._worker, self._wheel = Path(folder), None, None

    def __call__(self, method, path, headers, body):
        route = urlsplit(path).path.split("/jobs")[1].split("/")[1:]
        if not route:
            self.jobs.append(self._run(json.loads(body)))
            route = [f"job-{len(self.jobs)}"]
        job = self.jobs[int(route[0].removeprefix("job-")) - 1]
        if route[1:] == ["messages"]:
            said = {
                "messageText": job.error,
                "messageImportance": "JOB_MESSAGE_ERROR",
                "time": "2026-01-01T00:00:00Z",
            }
            return as_json({"jobMessages": [said] if job.error else []})
        state = self.forced_state or ("JOB_STATE_FAILED" if job.error else "JOB_STATE_DONE")
        job.polls += 1
        state = "JOB_STATE_RUNNING" if job.polls < 5 else state
        return as_json({"id": route[0], "name": job.request["name"], "currentState": state})

    def _run(self, request):
        environment = request["environment"]
        serialized = storage.read(environment["sdkPipelineOptions"]["options"]["pipelineUrl"])
        job = Job(request, beam_runner_api_pb2.Pipeline.FromString(serialized), self.forced_error)
        if job.error or self.forced_state:
            return job
        (wheel,) = [
            each
            for each in environment["workerPools"][0]["packages"]
            if each["name"].endswith(".whl")
        ]
        self._install(wheel)
        (self._folder / "graph.pb").write_bytes(serialized)
        print(self._folder / "graph.pb", file=self._worker.stdin, flush=True)
        outcome = json.loads(self._worker.stdout.readline())
        job.error, job.counters = outcome.get("error"), outcome.get("counters", {})
        return job

    def _install(self, staged):
        """Into a new environment. Only the dependencies are borrowed, as tests have no network."""
        if self._worker:
            return
        home, wheel = self._folder / "venv", self._folder / staged["name"]
        wheel.write_bytes(
            storage.read(staged["location"].replace("storage.googleapis.com/", "gs://"))
        )
        venv.create(home)
        python = str(home / "bin" / "python")
        subprocess.run(
            [
                sys.executable,
                "-m",
                "pip",
                "--python",
                python,
                "install",
                "-q",
                "--no-index",
                "--no-deps",
                wheel,
            ],
            check=True,
        )
        next(home.glob("lib/*/site-packages")).joinpath("borrowed.pth").write_text(
            sysconfig.get_path("purelib")
        )
        alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
        self._worker = subprocess.Popen(
            [python, "-c", _WORKER],
            cwd=home,
            env=alone,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def close(self):
        if self._worker:
            self._worker.communicate()
