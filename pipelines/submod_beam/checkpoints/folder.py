"""The output folder of a run: its checkpoints, work files and results."""

import os
import posixpath
import re
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from glob import escape as glob_escape
from typing import IO, Any

from submod_core.errors import InputError
from submod_core.graph.staging import COLUMNS, VECTORS
from submod_core.inputs.facts import Facts
from submod_core.kernels.threads import in_parallel
from submod_core.proof.state import State

from ..storage import PARTIAL, Storage, shown, storage_of
from . import codec
from .file_store import FileStore
from .identity import Identity, differences

_OF_SOME_RUNS = ("certificate.json", "certificate.npz", "assignments.parquet")
RESULTS = ("result.json", "selection.parquet", "selection.csv", "report.html", *_OF_SOME_RUNS)
VECTORS_FOLDER = "vectors"  # of --text, which outlast --restart
_FOLDERS = ("selection", "assignments", "certificate", "kept", "duplicates")  # of parts
_PART = rf"(?P<folder>{'|'.join(_FOLDERS)})/(?P=folder)-\d{{5,}}\.parquet"
_MARKERS = (
    "/plan",
    "-summary.ckpt",
    "-attached.ckpt",
    "-facts.ckpt",
    f"-{VECTORS}.ckpt",
    f"-{COLUMNS}.ckpt",
)
_OWN = re.compile(
    rf"({'|'.join(map(re.escape, RESULTS))}|{_PART}"
    rf"|{VECTORS_FOLDER}/(model\.json|\w+-[0-9a-f]{{32}}\.ckpt)"
    r"|checkpoints/(lock|survey\.ckpt|pass-\d+-[0-9a-f]{12}\.ckpt"
    rf"|(work|parts)-[0-9a-f]{{12}}/.+))(\.[0-9a-f]{{8}}{re.escape(PARTIAL)})?"
)


def part_name(folder: str, number: int) -> str:
    return f"{folder}/{folder}-{number:05}.parquet"


def is_own(output: str, path: str) -> bool:
    """Whether a run with this output folder would have written the file."""
    return path.startswith(output + "/") and bool(_OWN.fullmatch(path[len(output) + 1 :]))


@dataclass(frozen=True)
class Folder:
    """Checkpoints are written once and never changed, and a pass needs none before it.

    Their names carry the token of the run's identity, so that no other run can take them up.
    """

    path: str
    token: str

    @property
    def _storage(self) -> Storage:
        return storage_of(self.path)

    @property
    def work(self) -> str:
        return f"{self.path}/checkpoints/work-{self.token}"

    def save(self, name: str, content: Any) -> None:
        """As a work file, which may be written anew."""
        self._storage.write(f"{self.work}/{name}", codec.dumps(content))

    def has(self, name: str) -> bool:
        return self._storage.stat(f"{self.work}/{name}") is not None

    def load(self, name: str) -> Any:
        return codec.load(f"{self.work}/{name}", "Delete it, and run the same command again.")

    def work_store(self, name: str) -> FileStore:
        return FileStore(f"{self.work}/{name}-")

    @property
    def solutions(self) -> FileStore:
        """Those of the sparse solver's parts, which the last two states name."""
        return FileStore(f"{self.path}/checkpoints/parts-{self.token}/", is_durable=True)

    @property
    def _survey(self) -> str:
        return f"{self.path}/checkpoints/survey.ckpt"

    def _pass(self, number: int) -> str:
        return f"{self.path}/checkpoints/pass-{number:03}-{self.token}.ckpt"

    def commit_survey(self, identity: Identity, facts: Facts, state: State | None) -> None:
        content = {"identity": identity, "token": self.token, "facts": facts, "state": state}
        self._storage.write(self._survey, codec.dumps(content), replace=False)

    def commit_pass(self, state: State) -> None:
        self._storage.write(self._pass(len(state.history)), codec.dumps(state), replace=False)

    def commit_converted(self, state: State) -> None:
        """In place of one of submod 0.2 after as many passes, which held the rows themselves."""
        self.solutions.put(f"converted-{len(state.history)}", {"state": state})

    def has_survey(self) -> bool:
        return self._storage.stat(self._survey) is not None

    def surveyed(self, *field: str) -> Any:
        """The survey's "facts" or its "state", or a field of them."""
        self.check_survey()
        return self._from_survey(*field)

    def _from_survey(self, *field: str) -> Any:
        return codec.load(self._survey, "Give --restart to start afresh.", *field)

    def check_survey(self, identity: Identity | None = None) -> None:
        changes = list(differences(self._from_survey("identity"), identity)) if identity else []
        if changes or self._from_survey("token") != self.token:
            listed = (
                "; ".join(changes[:4]) + "; and more" * (len(changes) > 4)
                or "another run has replaced them"
            )
            raise InputError(
                f"The checkpoints in {shown(self.path)} are of a different run: {listed}. "
                "Give --restart to discard them, or another --output."
            )

    def last_pass(self) -> int:
        paths = (
            entry.path
            for entry in self._storage.matching(f"{glob_escape(self.path)}/checkpoints/pass-*")
        )
        found = (re.search(rf"/pass-(\d+)-{self.token}\.ckpt$", path) for path in paths)
        return max((int(match[1]) for match in found if match), default=0)

    def state(self, number: int) -> State:
        if not number:
            state: State = self.surveyed("state")
        else:
            state = codec.load(
                self._pass(number), "Delete it, and the same command goes on from the pass before."
            )
        if state.standing is None and self.solutions.has(name := f"converted-{number}"):
            state = self.solutions.get(name, "state")
        return state

    def write(self, name: str, content: bytes) -> None:
        self._storage.write(f"{self.path}/{name}", content)

    def create(self, name: str) -> AbstractContextManager[IO[bytes]]:
        return self._storage.create(f"{self.path}/{name}")

    def withdraw_result(self) -> None:
        """Without result.json, the folder does not claim to hold a finished result."""
        for name in ("result.json", *_OF_SOME_RUNS):
            self._storage.delete(f"{self.path}/{name}")
        self._remove([path for path in self.parts() if not path.endswith(PARTIAL)])

    def withdraw_files(self) -> None:
        """All of a result, which a sharded one must not stand beside."""
        self.withdraw_result()
        for name in RESULTS:
            self._storage.delete(f"{self.path}/{name}")

    def parts(self) -> list[str]:
        entries = (
            entry for name in _FOLDERS for entry in self._storage.below(f"{self.path}/{name}")
        )
        return [entry.path for entry in entries if is_own(self.path, entry.path)]

    def forget_passes(self) -> None:
        """And then the survey, so that no kill leaves a pass without it."""
        self._delete(lambda path: "/checkpoints/pass-" in path[len(self.path) :])
        self._storage.delete(self._survey)

    def tidy(self) -> None:
        """Delete the work files, first those that list others, and what killed writers left."""
        self._delete(
            lambda path: "/checkpoints/work-" in path[len(self.path) :] or path.endswith(PARTIAL)
        )

    def clear(self) -> None:
        """Delete what runs wrote here, in an order that a kill cannot turn into a wrong resume."""
        self.withdraw_result()
        self.tidy()
        self._delete(lambda path: path != self._survey and not path.endswith("/lock"))
        self._storage.delete(self._survey)

    def _delete(self, chosen: Callable[[str], bool]) -> None:
        entries = self._storage.below(f"{self.path}/checkpoints")
        entries += [
            e
            for name in RESULTS
            for e in self._storage.matching(f"{glob_escape(self.path)}/{name}*")
        ]
        paths = [entry.path for entry in entries if is_own(self.path, entry.path)] + self.parts()
        self._remove(list(filter(chosen, paths)))

    def _remove(self, paths: list[str]) -> None:
        for are_markers in (True, False):
            these = [path for path in paths if path.endswith(_MARKERS) == are_markers]
            deque(in_parallel(self._storage.delete, these, self._storage.at_once), maxlen=0)
        folders = {posixpath.dirname(path) for path in paths}
        folders -= {self.path, f"{self.path}/checkpoints"}
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):
                os.rmdir(folder)
