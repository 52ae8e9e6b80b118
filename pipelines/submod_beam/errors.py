"""The error for a run that failed though its input may be right."""


class RunError(RuntimeError):
    """A job failed, or storage did. Finished passes are kept, and the same call resumes."""
