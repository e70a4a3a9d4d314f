"""Ending the work between two PDE solves when the caller asks for it."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc

from sparsecontrol.solvers.callbacks import Hooks

_CLEAN_EVERY = 16


class _Stopped(Exception):
    """The caller has asked to stop. It is raised on every rank."""


class Pause:
    """Call it, on every rank, wherever the work may end.

    Attributes:
        stopped: Whether the caller has asked for that.
    """

    def __init__(self, comm: MPI.Comm, hooks: Hooks) -> None:
        self._comm, self._hooks, self._calls = comm, hooks, 0
        self.stopped = self._heeded = False

    def __call__(self) -> None:
        self._calls += 1
        if not self._calls % _CLEAN_EVERY:
            PETSc.garbage_cleanup(self._comm)
        self.stopped = self.stopped or self._hooks.stopped()
        if self.stopped and self._heeded:
            raise _Stopped

    @contextmanager
    def heeded(self) -> Iterator[None]:
        """A block that ends early on request. Work outside it is needed for any result."""
        self._heeded = True
        try:
            yield
        except _Stopped:
            pass
        finally:
            self._heeded = False
