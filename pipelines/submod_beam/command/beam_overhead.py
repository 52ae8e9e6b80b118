"""Spares Beam work that it repeats for every transform, which is a third of a small job.

This changes the whole process, so only the command does it. Nothing depends on it but the time.
"""

import sys
from contextlib import suppress
from functools import cache
from types import MethodType
from typing import Any

# What Beam imports only if it is installed, for connectors that a local run never uses.
_CLIENTS: tuple[str, ...] = (
    "google.cloud",
    "google.auth",
    "google.api_core",
    "apitools",
    "pymongo",
    "bson",
)
_CLIENTS += ("apache_beam.io.gcp.bigquery",)


def import_beam_for_files() -> None:
    """As if no cloud client were installed, as those take a third of the import."""
    if "apache_beam" in sys.modules:
        return
    hidden = [name for name in _CLIENTS if name not in sys.modules]
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    try:
        with suppress(ImportError):  # another version of Beam, which is then imported whole
            import apache_beam  # noqa: F401
    finally:
        for name in hidden:
            del sys.modules[name]


@cache
def cut_beam_overhead() -> None:
    with suppress(ImportError, AttributeError):  # another version of Beam
        _remember_signatures()
    with suppress(ImportError, AttributeError):
        import objsize

        # Or weighing any side input begins with a walk through every module.
        objsize.default_settings.exclude_modules_globals = False


def _remember_signatures() -> None:
    """Beam inspects each method of each DoFn eight times, to find its state and timers."""
    from apache_beam.transforms import core

    inspect, known = core.get_function_args_defaults, {}

    def remembered(function: Any) -> Any:
        if not isinstance(function, MethodType):
            return inspect(function)
        if function.__func__ not in known:
            known[function.__func__] = inspect(function)
        return tuple(map(list, known[function.__func__]))

    core.get_function_args_defaults = remembered
