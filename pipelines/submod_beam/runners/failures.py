"""Turns the failure of a Beam job into one clear error.

A local runner wraps a worker's exception in its own, and a remote one passes on only its text.
`Runner` uses this module to recover submod's own errors from either, so that the driver can react
to their types, and the user sees one sentence instead of a traceback.
"""

import re
from collections.abc import Iterator

from submod_core.base.errors import InputError

from ..errors import DamagedSolution, DamagedWork, MissingFile, RunError

# The errors that keep their meaning when a worker raises them, each before its base classes.
_OWN_ERRORS = (DamagedSolution, DamagedWork, InputError, RunError)

# The error to raise for each class name that a remote traceback may show.
_ERROR_BY_NAME: dict[str, type[Exception]] = {
    **{kind.__name__: kind for kind in _OWN_ERRORS},
    MissingFile.__name__: InputError,
    "NotEncoded": InputError,
}
# Matches the class name and the message, without the step label that Beam appends.
_OWN_ERROR_IN_TEXT = re.compile(
    rf"\b({'|'.join(_ERROR_BY_NAME)}): (.+?)(?: \[while running .*)?$", re.MULTILINE
)
# Python's messages when there is no memory for a thread's stack, or for a shared library.
_OUT_OF_MEMORY_TEXT = re.compile("can't start new thread|failed to map segment")


class JobFailed(Exception):
    """A job did not succeed. The message is that of the runner or its job service."""


def exception_chain(error: BaseException | None) -> Iterator[BaseException]:
    """Yield an exception, and then the ones that led to it, back to the first."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether a lack of memory led to an error. Beam and numba wrap it in their own."""
    return any(
        isinstance(cause, MemoryError) or _OUT_OF_MEMORY_TEXT.search(str(cause))
        for cause in exception_chain(error)
    )


def out_of_memory_error(subject: str) -> RunError:
    """Return the error for a job or a run that had too little memory. `subject` names which."""
    return RunError(
        f"{subject} ran out of memory. Allow it more, or give fewer --workers. The same command "
        "resumes from the last pass."
    )


def error_for_failed_job(error: BaseException, job: str, suffix: str = "") -> Exception:
    """Return the error to report for a failed job.

    Args:
        error: What the runner raised. A remote runner passes on submod's own errors only as text.
        job: The job's name, as the subject of a sentence.
        suffix: Text to append to the message of one of submod's own errors.
    """
    for cause in exception_chain(error):
        for error_type in _OWN_ERRORS:
            if isinstance(cause, error_type):
                message = re.sub(r" \[while running .*", "", str(cause))
                return error_type(message + suffix)

    if (match := _OWN_ERROR_IN_TEXT.search(str(error))) is not None:
        class_name, message = match.groups()
        return _ERROR_BY_NAME[class_name](message + suffix)

    if is_out_of_memory(error):
        return out_of_memory_error(job)

    lines = str(error).strip().splitlines()
    last_line = lines[-1] if lines else "no message"
    if isinstance(error, JobFailed):
        return RunError(f"{job} failed: {last_line}")
    return RunError(f"{job} failed: {type(error).__name__}: {last_line}")
