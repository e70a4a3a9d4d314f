"""The checkpoint of a run: when it is written, and which run may continue from it."""

import hashlib
import time
from pathlib import Path
from typing import Any

from mpi4py import MPI

from sparsecontrol.errors import SparseControlError
from sparsecontrol.io.checkpoints import checkpoint_state, load_checkpoint, save_checkpoint
from sparsecontrol.linalg.collective import global_any, on_root
from sparsecontrol.study.study import Study

# A checkpoint is due once the run has gone on for this many times as long as the last one took.
_WORK_PER_SAVE = 20


class Checkpoint:
    """The file ``checkpoint.npz`` in an output folder. Its methods are collective."""

    def __init__(self, folder: Path, study: Study, command: str, comm: MPI.Comm) -> None:
        self._file = folder / "checkpoint.npz"
        self._comm = comm
        self._identity = {"command": command, "study": on_root(comm, lambda: _fingerprint(study))}
        self._due = 0.0

    def recall(self) -> dict[str, Any] | None:
        """What an earlier run of the same problem noted, or None if there is no checkpoint."""
        if not on_root(self._comm, self._file.exists):
            return None
        state = checkpoint_state(self._file, self._comm)
        for key, difference in (("command", "command"), ("study", "study, mesh or target")):
            if state.get(key) != self._identity[key]:
                raise SparseControlError(
                    f"{self._file} was written for another {difference}. Only the title, [solver] "
                    "and the number of actuators may change. Leave out --resume to start afresh."
                )
        return state

    def restore(self, functions: dict[str, Any]) -> None:
        """Fill Functions with their stored values."""
        load_checkpoint(self._file, functions)

    def due(self) -> bool:
        """Whether enough work has been done since the last checkpoint to pay for another."""
        return global_any(self._comm, time.perf_counter() >= self._due)

    def save(self, functions: dict[str, Any], **state: Any) -> None:
        """Replace the checkpoint in one step."""
        began = time.perf_counter()
        save_checkpoint(self._file, functions, state | self._identity)
        now = time.perf_counter()
        self._due = now + _WORK_PER_SAVE * (now - began)


def _fingerprint(study: Study) -> str:
    """A digest of what defines the problem, which comments, order and letter case do not."""
    free = ("title", "solver", "placement")
    tables = [table for table in _canonical(study.document) if table[0] not in free]
    digest = hashlib.sha256(repr((tables, study.placement | {"actuators": 0})).encode())
    for file in (study.mesh.source, study.target and study.target.file):
        if isinstance(file, Path):
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def _canonical(value: Any) -> Any:
    if isinstance(value, dict):
        pairs = [(key.lower(), _canonical(item)) for key, item in value.items()]
        return sorted(pairs, key=lambda pair: pair[0])
    if isinstance(value, list):
        return [_canonical(item) for item in value]
    return float(value) if type(value) is int else value
