"""Errors and reductions that every rank agrees on.

A rank that raises alone leaves the others waiting in their next collective call, so any check
on distributed data goes through this module. It communicates on the package's own communicators.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.ranks import group_of, private_comm, wait_or_abort


@contextmanager
def shared_errors(comm: MPI.Comm) -> Iterator[None]:
    """Raise on every rank what the lowest failing rank raised. The block must not communicate."""
    comm = private_comm(comm)
    try:
        yield
    except Exception as error:
        _share(comm, error, patient=True)
        raise
    _share(comm, None)


@contextmanager
def user_code(comm: MPI.Comm) -> Iterator[None]:
    """`shared_errors` for a block that calls the user's function, which may communicate.

    The other ranks may then wait inside it for one that has raised. If they do not come out in
    time, that rank prints its traceback and ends the job.
    """
    if comm.size == 1:
        yield
        return
    group = group_of(comm)
    group.work.Barrier()  # The time allowed must not go to ranks that have yet to arrive.
    with group.level() as level:
        try:
            yield
        except BaseException as error:
            _share(level, error)
            raise
        _share(level, None)


@contextmanager
def failing_together(comm: MPI.Comm) -> Iterator[None]:
    """Let an exception leave a block that communicates only if one leaves it on every rank.

    Otherwise, as when one rank runs out of memory, that rank prints its traceback and ends the
    job. Nothing is exchanged unless something fails.
    """
    group = group_of(comm) if comm.size > 1 else None
    try:
        yield
    except (SparseControlError, GeneratorExit):  # These are raised on every rank.
        raise
    except BaseException as error:
        if group:
            wait_or_abort(group.failures.Ibarrier(), error)
        raise


def _share(comm: MPI.Comm, error: BaseException | None, patient: bool = False) -> None:
    """Raise the error of the lowest failing rank, on all ranks but that one."""
    if comm.size == 1:
        return
    lowest = np.array(comm.size if error is None else comm.rank)
    request = comm.Iallreduce(MPI.IN_PLACE, lowest, MPI.MIN)
    if error is None or patient:
        request.Wait()
    else:
        wait_or_abort(request, error)
    if error is not None and lowest == comm.rank:
        comm.bcast(_portable(error), comm.rank)
    elif lowest < comm.size:
        # Held in a variable, the error would form a cycle with its traceback. That would keep the
        # callers' PETSc objects until each rank's collector happens to run.
        raise comm.bcast(None, int(lowest))


def _portable(error: BaseException) -> BaseException:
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
    return private_comm(comm).bcast(value, root=0)


def allreduce(
    comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM
) -> NDArray[np.float64]:
    """Each entry combined over the ranks, in one exchange and with no pickling."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        private_comm(comm).Allreduce(MPI.IN_PLACE, result, operation)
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
