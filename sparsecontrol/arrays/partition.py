"""How the entries of an array are shared among ranks, and how users' vectors are read."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, require, shared_errors
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Array


def real_array(values: Any, name: str) -> Array:
    """``values`` as an array of doubles. It is no copy if they are that already."""
    try:
        if np.ma.is_masked(values):
            raise ValueError("some entries are masked")
        if values is None or np.asarray(values).dtype.kind not in "biufO":
            raise TypeError(f"it is {values!r:.60}")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise SparseControlError(f"{name} must hold real numbers, but {error}.") from None


class Partition:
    """A vector of ``size`` entries, of which this rank owns ``local`` consecutive ones."""

    def __init__(self, comm: MPI.Comm, local: int) -> None:
        self.comm, self.local = comm, local
        self._counts = private_comm(comm).allgather(local)
        self.size = sum(self._counts)
        first = sum(self._counts[: comm.rank])
        self.owned = slice(first, first + local)

    @classmethod
    def of(cls, values: Any, name: str) -> "Partition":
        """That of a PETSc vector, or of an array that each rank has for itself."""
        if isinstance(values, PETSc.Vec):
            return cls(values.comm.tompi4py(), values.getLocalSize())
        return cls(MPI.COMM_SELF, real_array(values, name).size)

    def check_ranks(self, given: Any, name: str) -> None:
        """Refuse a PETSc object that lives on other ranks."""
        if self.comm.Compare(given.comm.tompi4py()) not in (MPI.IDENT, MPI.CONGRUENT):
            raise SparseControlError(
                f"{name} lives on {given.comm.size} ranks, but the problem on {self.comm.size}. "
                "A problem is distributed only if the matrix of its loss is a PETSc matrix."
            )

    def read(self, values: Any, name: str, *, number: bool = False, finite: bool = True) -> Array:
        """A copy of this rank's part of a whole array, a PETSc vector or perhaps a ``number``."""
        if global_any(self.comm, distributed := isinstance(values, PETSc.Vec)):
            require(self.comm, distributed, f"{name} is a PETSc vector on some ranks only.")
            self.check_ranks(values, name)
            self._check_shape((values.getSize(),), name)
            message = f"{name} is split among the ranks differently from the matrix."
            require(self.comm, values.getLocalSize() == self.local, message)
            mine = values.array_r.copy()
        else:
            with shared_errors(self.comm):
                whole = real_array(values, name)
                if number and whole.ndim == 0:
                    mine = np.full(self.local, whole)
                else:
                    self._check_shape(whole.shape, name)
                    mine = whole.ravel()[self.owned].copy()
        if finite:
            require(self.comm, np.isfinite(mine), f"{name} holds NaN or infinity.")
        return mine

    def _check_shape(self, shape: tuple[int, ...], name: str) -> None:
        if shape not in ((self.size,), (self.size, 1), (1, self.size)):
            remedy = " Flatten it with ravel()." if np.prod(shape) == self.size else ""
            raise SparseControlError(
                f"{name} must be a vector of {self.size} entries, but has shape {shape}.{remedy}"
            )

    def whole(self, mine: Array) -> Array:
        """A new array of all entries, on every rank."""
        whole = np.empty(self.size)
        private_comm(self.comm).Allgatherv(np.ascontiguousarray(mine), (whole, self._counts))
        return whole
