"""The jobs of a Beam job server that outlives the driver, such as Flink's."""

import time
from typing import Any

import grpc  # type: ignore[import-untyped]
from apache_beam.portability.api import beam_job_api_pb2 as api
from apache_beam.portability.api import beam_job_api_pb2_grpc as stubs

from ..errors import RunError

_POLL_SECONDS = 1.0
_ENDED = ("DONE", "FAILED", "CANCELLED", "DRAINED", "UPDATED")


class PortableJobs:
    def __init__(self, endpoint: str, timeout: int) -> None:
        self._endpoint, self._timeout = endpoint, timeout
        self._service = stubs.JobServiceStub(grpc.insecure_channel(endpoint))

    def _ask(self, method: Any, request: Any) -> Any:
        try:
            return method(request, timeout=self._timeout, wait_for_ready=True)
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.DEADLINE_EXCEEDED:
                raise
            raise RunError(f"No job server answers at {self._endpoint}.") from None

    def running(self, tag: str) -> list[str]:
        try:
            jobs = self._ask(self._service.GetJobs, api.GetJobsRequest()).job_info
        except grpc.RpcError as error:
            if error.code() != grpc.StatusCode.UNIMPLEMENTED:
                raise
            return []
        ours = (job for job in jobs if job.job_name.endswith(tag))
        return [job.job_id for job in ours if _state_of(job) not in _ENDED]

    def wait(self, job: str) -> str | None:
        request = api.GetJobStateRequest(job_id=job)
        while (state := _state_of(self._ask(self._service.GetState, request))) not in _ENDED:
            time.sleep(_POLL_SECONDS)
        return None if state == "DONE" else f"It ended as {state}."

    def cancel(self, job: str) -> None:
        self._ask(self._service.Cancel, api.CancelJobRequest(job_id=job))


def _state_of(job: Any) -> str:
    return str(api.JobState.Enum.Name(job.state))
