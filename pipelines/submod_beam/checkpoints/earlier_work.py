"""Tells whether an output folder holds work for which an earlier release read the input.

Such work is *unchecked* until `driver/upgrade_checks.py` has shown that this release reads the same
table from the same files. The identity in the survey's checkpoint says who read the input. Before
that checkpoint exists, the work file "identity" does.
"""

from submod_core.base.errors import InputError
from submod_core.data.inputs.corrections import READING_VERSION
from submod_core.data.inputs.facts import Facts

from ..storage import display_path
from . import codec
from .folder import Folder
from .identity import READING_VERSION_KEY, Identity
from .names import SURVEY

# Checkpoints never change, so this separate record says that the survey has passed the check.
_CHECKED_RECORD = f"checked-reading-{READING_VERSION}"


def has_survey_of_earlier_release(output: str) -> bool:
    """Return whether an output folder has a survey's checkpoint of another reading version."""
    path = f"{output}/{SURVEY}"
    if not codec.is_checkpoint(path):
        return False
    version = codec.load(path, codec.DELETE_AND_RERUN, "identity", READING_VERSION_KEY)
    return bool(version != READING_VERSION)


def has_unchecked_work(folder: Folder) -> bool:
    """Return whether the folder has checkpoints or work files that cannot be trusted yet."""
    if folder.has_survey():
        is_earlier = folder.load_survey("identity", READING_VERSION_KEY) != READING_VERSION
        return is_earlier and not folder.solutions.has(_CHECKED_RECORD)
    if folder.has("identity"):
        return bool(folder.load("identity").get(READING_VERSION_KEY) != READING_VERSION)
    return folder.has("plan")


def stored_facts(folder: Folder) -> Facts:
    """Return the table's statistics from the survey's checkpoint, or else from the work files."""
    facts: Facts = folder.load_survey("facts") if folder.has_survey() else folder.load("facts")
    return facts


def mark_as_checked(folder: Folder, identity: Identity) -> None:
    """Record that the work in the folder has passed the check, so that later calls skip it."""
    if folder.has_survey():
        folder.solutions.put(_CHECKED_RECORD, {})
    folder.save("identity", identity)


def misread_error(folder: Folder, cause: str) -> InputError:
    """Return the error for stored work that rests on another reading of the same files.

    `cause` is a clause that says what differs.
    """
    return InputError(
        f"The checkpoints in {display_path(folder.path)} are of an earlier release, which misread "
        f"the table: {cause}. Give --restart to discard them, or another --output."
    )
