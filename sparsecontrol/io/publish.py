"""Replace the results in an output folder all at once, or not at all.

A run writes to a hidden folder inside the output folder. Renaming that to ``.complete`` is the
one step that decides; the files are then moved up, and whoever comes next finishes a move that
was interrupted. Files that no run wrote are left alone.
"""

import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

from sparsecontrol.files.archive import flush, writing
from sparsecontrol.linalg.collective import on_root

_COMPLETE, _MANIFEST, _STAGING = ".complete", ".published", ".staging-"
_ABANDONED_AFTER = 7 * 24 * 3600  # seconds; a younger staging folder may be a live run's


def check_writable(folder: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Make the folder and try writing to it, so that a run does not find out at its end."""
    on_root(comm, lambda: _stage(Path(folder)).rmdir())


@contextmanager
def publishing(
    folder: str | os.PathLike, comm: MPI.Comm = MPI.COMM_WORLD, keep_earlier: bool = False
) -> Iterator[Path]:
    """An empty folder whose contents replace the earlier run's if the block ends normally.

    With ``keep_earlier``, the earlier run goes to the subfolder ``previous`` and stays there.
    """
    staging = on_root(comm, lambda: _stage(Path(folder)))
    try:
        yield staging
        on_root(comm, lambda: _commit(staging, Path(folder), keep_earlier))
    finally:
        if comm.rank == 0:
            shutil.rmtree(staging, ignore_errors=True)


def finish_publishing(folder: Path) -> None:
    """Move a complete run into place, if one is waiting. For one rank to call."""
    complete = folder / _COMPLETE
    if not os.path.isdir(complete):
        return
    with writing(folder):
        if (complete / _MANIFEST).exists():
            stale = _listed(folder) - _listed(complete)
            for entry in folder.iterdir():
                if entry.name in stale:
                    _remove(entry)
            # The manifest goes last, since it is what says that the move is unfinished.
            for entry in sorted(complete.iterdir(), key=lambda entry: entry.name == _MANIFEST):
                if entry.is_dir():
                    _remove(folder / entry.name)
                entry.replace(folder / entry.name)
        complete.rmdir()


def _stage(folder: Path) -> Path:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        finish_publishing(folder)
        for other in folder.glob(f"{_STAGING}*"):
            if time.time() - other.stat().st_mtime > _ABANDONED_AFTER:
                _remove(other)
        return Path(tempfile.mkdtemp(prefix=_STAGING, dir=folder))


def _commit(staging: Path, folder: Path, keep_earlier: bool) -> None:
    with writing(folder):
        names = sorted(entry.name for entry in staging.iterdir())
        (staging / _MANIFEST).write_text("\n".join([*names, ""]), encoding="utf-8")
        if keep_earlier and (earlier := _listed(folder)):
            kept = staging / _place_for_earlier(folder)
            kept.mkdir()
            for entry in folder.iterdir():
                if entry.name in earlier or entry.name == _MANIFEST:
                    (shutil.copytree if entry.is_dir() else shutil.copy2)(entry, kept / entry.name)
        for entry in staging.rglob("*"):
            if entry.is_file():
                flush(entry)
        staging.rename(folder / _COMPLETE)
    finish_publishing(folder)


def _place_for_earlier(folder: Path) -> str:
    """``previous``, unless the user has something of their own by that name."""
    name = "previous"
    while os.path.lexists(folder / name) and not os.path.exists(folder / name / _MANIFEST):
        name += "_run"
    return name


def _listed(folder: Path) -> set[str]:
    manifest = folder / _MANIFEST
    return set(manifest.read_text(encoding="utf-8").split("\n")) if manifest.exists() else set()


def _remove(entry: Path) -> None:
    if entry.is_dir() and not entry.is_symlink():
        shutil.rmtree(entry)
    else:
        entry.unlink(missing_ok=True)
