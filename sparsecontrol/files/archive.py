"""NumPy archives with a versioned JSON header, written atomically and read without pickles."""

import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError

FORMAT_VERSION = 1
"""The version of summaries, stored fields and checkpoints that this release writes."""


def check_version(header: object, path: Path) -> dict[str, Any]:
    """The header itself, if this release understands its version."""
    version = header.get("format_version") if isinstance(header, dict) else None
    if not isinstance(header, dict) or not isinstance(version, int) or version < 1:
        raise SparseControlError(f"{path} has no format_version: sparsecontrol did not write it.")
    if version > FORMAT_VERSION:
        raise SparseControlError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade sparsecontrol."
        )
    return header


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure of the file system into an error that names ``path``."""
    try:
        yield
    except OSError as error:
        raise SparseControlError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place or free space."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch file that takes the place of ``path`` only once it is whole and on the disk."""
    scratch = path.with_name(f".partial-{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            flush(scratch)
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)


def flush(path: Path) -> None:
    """Wait until a file is on the disk, so that a power cut cannot leave it empty."""
    with path.open("rb") as stream:
        os.fsync(stream.fileno())


def write_archive(path: Path, kind: str, header: Mapping[str, Any], arrays: Mapping) -> None:
    """Store arrays under a header that says what they are."""
    text = json.dumps({"format": kind, "format_version": FORMAT_VERSION, **header}, default=_plain)
    with replacing(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, header=np.frombuffer(text.encode(), np.uint8), **arrays)


@contextmanager
def read_archive(path: Path, kind: str) -> Iterator[tuple[dict[str, Any], Mapping[str, NDArray]]]:
    """The header and the arrays. Whatever the block finds missing counts as damage."""
    try:
        with path.open("rb") as stream, np.lib.npyio.NpzFile(stream, allow_pickle=False) as arrays:
            header = check_version(json.loads(arrays["header"].tobytes()), path)
            if header["format"] != kind:
                raise SparseControlError(f"{path} is a {header['format']} file, not a {kind} file.")
            yield header, arrays
    except OSError as error:
        raise SparseControlError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (zipfile.BadZipFile, EOFError, LookupError, TypeError, ValueError) as error:
        raise SparseControlError(
            f"Cannot read {path}: it is damaged or is not a {kind} file ({error})."
        ) from error


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise SparseControlError(f"A {type(value).__name__} cannot be stored as JSON.")
