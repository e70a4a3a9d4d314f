"""One run at a time in an output folder.

The lock is the operating system's, on an open file, so it ends with the process however that
ends. The file alone locks nothing.
"""

import errno
import fcntl
import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.archive import writing
from sparsecontrol.linalg.collective import on_root

# Network file systems pass on the locks of files, and not those of folders.
_NAME = ".lock"
_UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path, comm: MPI.Comm) -> Iterator[None]:
    """Hold the folder for the length of the block, or refuse at once if another run does."""
    with ExitStack() as stack:
        on_root(comm, lambda: stack.enter_context(_holding(folder)))
        yield


@contextmanager
def _holding(folder: Path) -> Iterator[None]:
    path = folder / _NAME
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        while (descriptor := _acquire(path)) is None:
            pass
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(descriptor)


def _acquire(path: Path) -> int | None:
    """The locked file, or None if a run that was just ending has removed it meanwhile."""
    descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
    with ExitStack() as stack:
        stack.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise SparseControlError(
                f"The folder {path.parent} is in use by another run. Wait for it to end, or "
                "choose another folder with -o."
            ) from None
        except OSError as error:
            if error.errno not in _UNSUPPORTED:
                raise
            message = f"The file system of {path.parent} has no locks. Start no second run there."
            warnings.warn(message, stacklevel=1)
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                stack.pop_all()
                return descriptor
    return None
