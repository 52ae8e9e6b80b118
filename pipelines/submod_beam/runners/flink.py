"""Flink's own jobs. Beam's job server forgets a job that it is told to cancel, and that runs on."""

import json
import time
import urllib.request
from collections.abc import Iterator
from typing import Any

from .. import progress
from ..errors import RunError
from .job_service import JobService

_POLL_SECONDS, _TIMEOUT = 1.0, 60
_ENDED = ("FINISHED", "FAILED", "CANCELED")


class FlinkJobs:
    """Through Flink's REST API, and through the job server for a job that is still on its way."""

    def __init__(self, master: str, server: JobService | None) -> None:
        self._address = (master if "://" in master else f"http://{master}").rstrip("/")
        self._server = server
        self._owners: dict[str, JobService] = {}

    def _ask(self, route: str, method: str = "GET") -> Any:
        request = urllib.request.Request(f"{self._address}/jobs/{route}", method=method)
        try:
            with urllib.request.urlopen(request, timeout=_TIMEOUT) as answer:
                return json.load(answer)
        except (OSError, ValueError) as error:
            raise RunError(f"Flink does not answer at {self._address}: {error}") from None

    def running(self, tag: str) -> Iterator[str]:
        """Flink is asked last, when the caller has dealt with the server's jobs."""
        if self._server:
            for job in self._server.running(tag):
                self._owners[job] = self._server
                yield job
        try:
            jobs = self._ask("overview")["jobs"]
        except RunError as error:  # the job server may reach it all the same
            progress.say(f"{error}. Its jobs cannot be found again or cancelled from here.")
            return
        yield from (it["jid"] for it in jobs if it["name"].endswith(tag) and _runs(it))

    def wait(self, job: str) -> str | None:
        if job in self._owners:
            return self._owners[job].wait(job)
        while _runs(found := self._ask(job)):
            time.sleep(_POLL_SECONDS)
        return None if found["state"] == "FINISHED" else f"It ended as {found['state']}."

    def cancel(self, job: str) -> None:
        if job in self._owners:
            self._owners[job].cancel(job)
        else:
            self._ask(f"{job}?mode=cancel", "PATCH")


def _runs(job: dict[str, Any]) -> bool:
    return job["state"] not in _ENDED
