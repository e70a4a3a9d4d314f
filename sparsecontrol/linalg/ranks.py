"""The package's own communicators, and the end of a job in which some ranks have failed.

MPI pairs collective calls on a communicator by their order alone. A rank that has left the user's
code early would pair its next reduction with the user's, so ours run on copies that the user
never sees.
"""

import contextlib
import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from types import TracebackType
from typing import NoReturn

from mpi4py import MPI
from petsc4py import PETSc

ABORTED = 3  # the exit status of a job that a failed rank ended
PATIENCE = 10.0  # seconds for which a failed rank waits for the others
_PATIENCE_AT_EXIT = 2.0

# PETSc's handler turns a closed pipe into MPI_Abort, where Python raises BrokenPipeError.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGPIPE, signal.getsignal(signal.SIGPIPE) or signal.SIG_IGN)


class Group:
    """The communicators for one ordered set of ranks. They last as long as the process.

    Attributes:
        work: For the package's reductions.
        failures: For ranks that an exception has taken out of the common order of calls.
        persistent: For PETSc objects.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.work, self.failures = comm.Dup(), comm.Dup()
        self.persistent = MPI.COMM_WORLD if _same_ranks(comm, MPI.COMM_WORLD) else self.work
        # PETSc frees its inner communicator with the last object, which Python's collector may
        # drop on some ranks only. PetscFinalize would then wait for the others for ever.
        self._anchor = PETSc.Vec().create(self.persistent)
        self._levels: list[MPI.Comm] = []
        self._depth = 0

    @contextlib.contextmanager
    def level(self) -> Iterator[MPI.Comm]:
        """A communicator that no enclosing or enclosed block of this kind uses. Collective."""
        if self._depth == len(self._levels):
            self._levels.append(self.work.Dup())
        self._depth += 1
        try:
            yield self._levels[self._depth - 1]
        finally:
            self._depth -= 1


_GROUPS: list[Group] = []


def group_of(comm: MPI.Comm) -> Group:
    """The group with the ranks of ``comm``. The first call for these ranks is collective."""
    for group in _GROUPS:
        if _same_ranks(comm, group.work):
            return group
    if not _GROUPS:  # Ranks that have shared no work, as in a sweep over cases, fail on their own.
        _abort_on_uncaught_errors()
    _GROUPS.append(Group(comm))
    return _GROUPS[-1]


def private_comm(comm: MPI.Comm) -> MPI.Comm:
    """The ranks of ``comm``, on a communicator that the user's code has no access to."""
    return comm if comm.size == 1 else group_of(comm).work


def _same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return first.Compare(second) in (MPI.IDENT, MPI.CONGRUENT)


def wait_or_abort(request: MPI.Request, error: BaseException) -> None:
    """Wait for the other ranks after ``error``. If they stay away, print it and end the job."""
    if not _completes(request, PATIENCE):
        with contextlib.suppress(Exception):
            traceback.print_exception(error)
        _abort_alone()


def _completes(request: MPI.Request, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-4)
    return True


def _abort_on_uncaught_errors() -> None:
    """Python would go on to MPI_Finalize, and wait there for ranks that wait for this one."""
    earlier = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            earlier(kind, error, trace)
        finally:
            if not (MPI.Is_finalized() or sys.flags.inspect or hasattr(sys, "ps1")):
                requests = [group.failures.Ibarrier() for group in _GROUPS]
                if not all(_completes(request, _PATIENCE_AT_EXIT) for request in requests):
                    _abort_alone()

    sys.excepthook = hook


def _abort_alone() -> NoReturn:
    rank = MPI.COMM_WORLD.rank
    with contextlib.suppress(Exception):
        print(f"sparsecontrol: rank {rank} failed as above, so all ranks end.", file=sys.stderr)
    abort(ABORTED)


def abort(status: int) -> NoReturn:
    """End all ranks of the job from this one."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(Exception):
            stream.flush()
    time.sleep(0.2)  # The launcher drops output that it has not yet passed on.
    # MPI_Abort can itself wait for the others. A launcher also ends them when one rank is killed.
    with contextlib.suppress(ValueError):  # Only the main thread may set a handler.
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(5)
    MPI.COMM_WORLD.Abort(status)
    os._exit(status)
