"""Turns the failure of a job into one clear error."""

import re
from collections.abc import Iterator

from submod_core.errors import InputError

from ..errors import RunError

_OUR_ERROR = re.compile(
    r"\b(InputError|NotEncoded|RunError): (.+?)(?: \[while running .*)?$", re.MULTILINE
)


class JobFailed(Exception):
    """What a service says of a job that did not end well."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def explained(error: BaseException, job: str, where: str = "") -> Exception:
    """Our own error from inside the pipeline, which a remote runner passes on only as text."""
    for cause in causes(error):
        if isinstance(cause, InputError | RunError):
            kind = InputError if isinstance(cause, InputError) else RunError
            return kind(re.sub(r" \[while running .*", "", str(cause)) + where)
    if found := _OUR_ERROR.search(str(error)):
        return (RunError if found[1] == "RunError" else InputError)(found[2] + where)
    last_line = (str(error).strip().splitlines() or ["no message"])[-1]
    named = "" if isinstance(error, JobFailed) else f"{type(error).__name__}: "
    return RunError(f"{job} failed: {named}{last_line}")
