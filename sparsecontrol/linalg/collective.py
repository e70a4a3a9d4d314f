"""Errors and reductions that every rank agrees on.

A rank that raises alone leaves the others waiting in their next collective call, so any check
on distributed data goes through this module.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsecontrol.errors import SparseControlError


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the lowest failing rank raised. The block must not communicate."""
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = comm.allreduce(comm.size if failure is None else comm.rank, op=MPI.MIN)
    if first == comm.size:
        return
    portable = comm.bcast(_portable(failure) if comm.rank == first and failure else None, first)
    try:
        raise failure if comm.rank == first and failure else portable
    finally:
        # The traceback holds this frame. As a cycle it would keep the callers' PETSc objects until
        # each rank's collector happens to run, and they must go on all ranks at the same point.
        del failure, portable


def _portable(error: Exception) -> Exception:
    """The error itself if it survives the trip to another rank, and otherwise its text."""
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def on_root[T](comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run ``task`` on rank 0, and give every rank its value or its exception."""
    value = None
    with shared_errors(comm):
        if comm.rank == 0:
            value = task()
    return comm.bcast(value, root=0)


def allreduce(
    comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM
) -> NDArray[np.float64]:
    """Each entry combined over the ranks, in one exchange and with no pickling."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def global_any(comm: MPI.Comm, condition: ArrayLike) -> bool:
    """Whether any entry on any rank is true."""
    return bool(allreduce(comm, np.any(condition), MPI.MAX))


def require(comm: MPI.Comm, condition: ArrayLike, message: str) -> None:
    """Raise ``message`` on every rank unless every entry on every rank is true."""
    if global_any(comm, np.logical_not(condition)):
        raise SparseControlError(message)


def global_sum(comm: MPI.Comm, values: ArrayLike) -> float:
    """The sum over all entries on all ranks."""
    return float(allreduce(comm, np.asarray(values).sum()))


def global_max(comm: MPI.Comm, values: ArrayLike, default: float = 0.0) -> float:
    """The maximum of ``default`` and all entries on all ranks."""
    return float(allreduce(comm, np.asarray(values).max(initial=default), MPI.MAX))


def global_min(comm: MPI.Comm, values: ArrayLike, default: float = np.inf) -> float:
    """The minimum of ``default`` and all entries on all ranks."""
    return float(allreduce(comm, np.asarray(values).min(initial=default), MPI.MIN))
