"""Reads, writes and deletes the files in a run's output folder.

The driver and the workers reach the folder only through `Folder`. It has three kinds of file:

- Checkpoints are what a run resumes from. The first, the *survey*, has the table's statistics and
  the solver's initial state. Each later one has the state after a *pass*, which is one iteration
  of the solver. To *commit* a checkpoint is to write it atomically, unless it exists.
- Work files can be computed again, and are deleted when the run ends.
- Result files are for the user. Each gets a receipt, which allows later runs to replace it.

`names.py` has the layout of the folder.
"""

import os
import posixpath
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from glob import escape as glob_escape
from typing import IO, Any

from submod_core.base.errors import InputError
from submod_core.data.graph.staging import COLUMNS, VECTORS
from submod_core.data.inputs.facts import Facts
from submod_core.solvers.common.state import State

from .. import storage
from ..errors import DamagedSolution, DamagedWork
from ..storage import PARTIAL_SUFFIX, Storage, display_path, storage_of
from . import codec, names
from .bucket_store import BucketStore
from .file_store import FileStore
from .identity import Identity, differences, upgrade_identity
from .ownership import foreign_files_error, own_checkpoints, own_results, unfinished_files
from .receipts import MIN_VERSIONED_BYTES, Receipt, Receipts

# The suffixes of the work files that mark others as complete. They are deleted first, so that an
# interruption cannot leave a marker without its data.
_MARKER_SUFFIXES = (
    "/plan",
    "-summary.ckpt",
    "-attached.ckpt",
    "-facts.ckpt",
    f"-{VECTORS}.ckpt",
    f"-{COLUMNS}.ckpt",
)
_MAX_NAMED_CHANGES = 4  # in an error message


@dataclass(frozen=True)
class Folder:
    """An output folder, as one run sees it.

    Checkpoints are written once and never changed, and a pass's checkpoint needs no earlier one.

    Attributes:
        path: Where the folder is.
        token: The hash of the run's identity. The names of its checkpoints and work files carry
            it, so that no other run can mistake them for its own.
    """

    path: str
    token: str

    @property
    def _storage(self) -> Storage:
        return storage_of(self.path)

    # Work files

    @property
    def work(self) -> str:
        """The path of the folder with the files that can be computed again."""
        return f"{self.path}/checkpoints/work-{self.token}"

    def save(self, name: str, content: Any) -> None:
        """Write a work file, in place of any earlier one of this name."""
        self._storage.write(f"{self.work}/{name}", codec.dumps(content))

    def has(self, name: str) -> bool:
        """Return whether a work file of this name exists."""
        return self._storage.stat(f"{self.work}/{name}") is not None

    def load(self, name: str) -> Any:
        """Return what `save` wrote under this name."""
        return codec.load_work(f"{self.work}/{name}")

    def work_store(self, name: str) -> FileStore:
        """Return a store of work records, whose file names start with `name`."""
        store_class = BucketStore if storage.is_remote(self.work) else FileStore
        return store_class(f"{self.work}/{name}-")

    # Checkpoints

    @property
    def solutions(self) -> FileStore:
        """The store of the sparse solver's solutions, which the last two states refer to."""
        prefix = f"{self.path}/checkpoints/parts-{self.token}/"
        return FileStore(prefix, is_durable=True, error=DamagedSolution)

    @property
    def _survey_path(self) -> str:
        return f"{self.path}/{names.SURVEY}"

    def _pass_path(self, number: int) -> str:
        return f"{self.path}/checkpoints/pass-{number:03}-{self.token}.ckpt"

    def commit_survey(self, identity: Identity, facts: Facts, state: State | None) -> None:
        """Write the first checkpoint, unless there is one. A deduplication has no `state`."""
        content = {"identity": identity, "token": self.token, "facts": facts, "state": state}
        with self._storage.create(self._survey_path, replace=False) as file:
            codec.dump(content, file)

    def commit_pass(self, state: State) -> None:
        """Write the checkpoint of the state's last pass, unless there is one."""
        self._storage.write(self._pass_path(len(state.history)), codec.dumps(state), replace=False)

    def commit_converted(self, state: State) -> None:
        """Store a sparse solver's state that was converted from a checkpoint of release 0.2.

        Checkpoints are never changed, so it is stored separately. `load_state` then returns it in
        place of the old state.
        """
        self.solutions.put(f"converted-{len(state.history)}", {"state": state})

    def has_survey(self) -> bool:
        """Return whether any run has committed its survey here."""
        return self._storage.stat(self._survey_path) is not None

    def has_pass(self, number: int) -> bool:
        """Return whether there is a state after `number` passes. For 0, that is the survey."""
        path = self._pass_path(number) if number else self._survey_path
        return self._storage.stat(path) is not None

    def load_survey(self, *field: str) -> Any:
        """Return the survey's "facts" or "state", or a field at any depth within them.

        Raises:
            InputError: If the survey is damaged, or another run has replaced it since.
        """
        if self._from_survey("token") != self.token:
            raise self._other_run_error(["another run has replaced them"])
        return self._from_survey(*field)

    def _from_survey(self, *field: str) -> Any:
        """Return a field of the survey, whichever run has written it."""
        return codec.load(self._survey_path, "Give --restart to start afresh.", *field)

    def resume(self, identity: Identity) -> "Folder":
        """Check that the checkpoints match `identity`, and return the folder with their token.

        That token differs from the hash of `identity` if an earlier release began the run.

        Raises:
            InputError: If the checkpoints belong to a run with another identity.
        """
        folder = replace(self, token=self._from_survey("token"))
        stored = self._from_survey("identity")
        # An earlier call may have stored an upgraded identity, at the end of this method.
        if stored != identity and folder.solutions.has("identity"):
            stored = codec.load(
                folder.solutions.path("identity"), codec.DELETE_AND_RERUN, "identity"
            )
        if stored == identity:
            return folder

        stored = upgrade_identity(stored, identity, lambda: self._from_survey("facts"))
        changes = list(differences(stored, identity))
        if changes:
            raise self._other_run_error(changes)
        # Store the full identity, so that later calls also check what the old release left out.
        folder.solutions.put("identity", {"identity": identity})
        return folder

    def _other_run_error(self, changes: list[str]) -> InputError:
        listed = changes[:_MAX_NAMED_CHANGES]
        if len(changes) > len(listed):
            listed.append("and more")
        return InputError(
            f"The checkpoints in {display_path(self.path)} are of a different run: "
            f"{'; '.join(listed)}. Give --restart to discard them, or another --output."
        )

    def last_pass(self) -> int:
        """Return the number of the last committed pass, or 0 if there is none."""
        entries = self._storage.list_matching(f"{glob_escape(self.path)}/checkpoints/pass-*")
        numbers = []
        for entry in entries:
            match = names.PASS.fullmatch(self._name_of(entry.path))
            if match and match["token"] == self.token:
                numbers.append(int(match["number"]))
        return max(numbers, default=0)

    def load_state(self, number: int) -> State:
        """Return the state after `number` passes. 0 gives the initial state."""
        if not number:
            state: State = self.load_survey("state")
        else:
            remedy = "Delete it, and the same command resumes from the pass before."
            state = codec.load(self._pass_path(number), remedy)

        # Only a sparse state of release 0.2 lists its keys. See `commit_converted`.
        converted = f"converted-{number}"
        if state.selected_keys is not None and self.solutions.has(converted):
            state = self.solutions.get(converted, "state")
        return state

    # Results

    @contextmanager
    def create(self, name: str, digests: dict[str, str] | None = None) -> Iterator[IO[bytes]]:
        """Open a result file for writing. It appears, with its receipt, when the block ends.

        Args:
            name: The file's path, relative to the folder.
            digests: If given, the SHA-256 digest of the file is added to it under that name.

        Raises:
            InputError: If a file that submod has not written has appeared under that name.
        """
        path = f"{self.path}/{name}"
        receipts = Receipts(self.path)
        with self._storage.create(path) as file:
            yield file
            file.seek(0)
            digest = storage.sha256_of_stream(file)
            size = file.tell()
            # The folder was checked when the run began, which may be hours ago.
            if self._storage.stat(path) and not receipts.covers(name, storage.sha256_of(path)):
                raise foreign_files_error([path])
            receipts.put(Receipt(name, digest))

        # The version of a file is known only once it is in place.
        if size >= MIN_VERSIONED_BYTES:
            entry = self._storage.stat(path)
            if entry:
                receipts.put(Receipt.for_file(name, digest, entry))
        if digests is not None:
            digests[name] = digest

    def write(self, name: str, content: bytes) -> None:
        """Write a result file and its receipt."""
        with self.create(name) as file:
            file.write(content)

    def check_written(self, results: Iterable[str]) -> None:
        """Raise `DamagedWork` if any of these result files, which tasks have written, is gone."""
        paths = [f"{self.path}/{name}" for name in results]
        for path, entry in zip(paths, self._storage.stat_all(paths), strict=True):
            if entry is None:
                raise DamagedWork(f"{display_path(path)} is missing.")

    # Deleting. Files are deleted in an order that leaves a consistent folder if the run is killed.

    def delete_result(self) -> None:
        """Delete all result files. result.json goes first, as it marks the others as complete."""
        receipts = Receipts(self.path)
        receipt_paths = receipts.paths()
        results = own_results(self.path).names
        if "result.json" in results:
            self._storage.delete(f"{self.path}/result.json")
        self._delete(results)
        self._delete(map(self._name_of, receipt_paths))

    def delete_checkpoints(self) -> None:
        """Delete the checkpoints of all passes and of the survey, and the solutions they name."""
        own_names = self._own_checkpoints()
        self._delete(name for name in own_names if names.PASS.fullmatch(name))
        self._storage.delete(self._survey_path)
        self._delete(name for name in own_names if names.SOLUTION.fullmatch(name))

    def delete_work_files(self) -> None:
        """Delete the work files, and the partly written files that killed runs have left."""
        own_names = self._own_checkpoints()
        self._delete(
            name
            for name in own_names
            if names.WORK.fullmatch(name) or name.endswith(PARTIAL_SUFFIX)
        )
        self._delete(map(self._name_of, unfinished_files(self.path)))

    def clear(self) -> None:
        """Delete all that runs have written here, except for the vectors of --text."""
        self.delete_result()
        self.delete_work_files()
        self.delete_checkpoints()

    def _own_checkpoints(self) -> list[str]:
        """Return the names of the pass checkpoints and work files of this and of earlier runs."""
        tokens = {self.token}
        if codec.is_checkpoint(self._survey_path):
            with suppress(InputError):  # it has a later format
                tokens.add(self._from_survey("token"))
        return own_checkpoints(self.path, tokens)

    def _name_of(self, path: str) -> str:
        return path.removeprefix(f"{self.path}/")

    def _delete(self, files: Iterable[str]) -> None:
        """Delete the files with these relative names, and the subfolders that they leave empty."""
        paths = [f"{self.path}/{name}" for name in files]
        storage.delete_all([path for path in paths if path.endswith(_MARKER_SUFFIXES)])
        storage.delete_all([path for path in paths if not path.endswith(_MARKER_SUFFIXES)])

        folders = {posixpath.dirname(path) for path in paths}
        folders -= {self.path, f"{self.path}/checkpoints"}
        for folder in sorted(folders, reverse=True):  # subfolders before their parents
            with suppress(OSError):  # it is not empty, or not local
                os.rmdir(folder)
