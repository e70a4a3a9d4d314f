"""Arrays of which each rank holds a run of rows, the runs following the order of the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sparsecontrol.linalg.ranks import private_comm


def even_share(comm: MPI.Comm, total: int) -> NDArray:
    """The rows that this rank holds if all hold about as many."""
    return np.arange(total * comm.rank // comm.size, total * (comm.rank + 1) // comm.size)


class Route:
    """The way between some rows of such an array and the ranks that hold them. Collective.

    The work is proportional to the rows that move, whatever the number of ranks.

    Args:
        comm: The ranks.
        held: How many rows this rank holds.
        wanted: The global numbers of the rows that it reads or writes.
    """

    def __init__(self, comm: MPI.Comm, held: int, wanted: NDArray) -> None:
        self._comm = private_comm(comm)
        ends = np.cumsum(self._comm.allgather(held))
        holders = np.searchsorted(ends, wanted, side="right")
        self._order = np.argsort(holders, kind="stable")
        self._parts = np.split(self._order, np.bincount(holders, minlength=comm.size).cumsum()[:-1])
        self._asked = [rows - (ends[comm.rank] - held) for rows in self._send(wanted)]

    def fetch(self, held: Any) -> Any:
        """The wanted rows of an array or a CSR matrix, given the rows that this rank holds."""
        if self._comm.size == 1:
            return held[self._asked[0]]
        parts = self._comm.alltoall([held[rows] for rows in self._asked])
        joined = sparse.vstack(parts, "csr") if sparse.issparse(held) else np.concatenate(parts)
        return joined[np.argsort(self._order)]

    def store(self, values: NDArray, priority: NDArray | None = None) -> NDArray:
        """The rows that this rank holds, given the wanted ones. Every row must be given.

        Of several values for a row, that of highest priority holds, and then that of the last rank.
        """
        rows, given = np.concatenate(self._asked), np.concatenate(self._send(values))
        if priority is not None:
            order = np.argsort(np.concatenate(self._send(priority)), kind="stable")
            rows, given = rows[order], given[order]
        held = np.empty((rows.max(initial=-1) + 1, *values.shape[1:]), values.dtype)
        held[rows] = given
        return held

    def _send(self, values: NDArray) -> list[NDArray]:
        if self._comm.size == 1:
            return [values]
        return self._comm.alltoall([values[part] for part in self._parts])
