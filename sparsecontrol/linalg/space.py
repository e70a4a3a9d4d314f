"""Distributed vectors with a weighted inner product."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.ranks import group_of

type Array = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type Vec = PETSc.Vec
type Mat = PETSc.Mat


def persistent_comm(comm: MPI.Comm) -> MPI.Comm:
    """A communicator with the same ranks that outlives ``comm``. Collective.

    In parallel PETSc frees dropped objects only when asked to, on their communicator. Every mesh
    has its own copy of that, so objects made on it would be stranded once the mesh is gone.
    """
    return MPI.COMM_SELF if comm.size == 1 else group_of(comm).persistent


def check_index_range(count: float, what: str) -> None:
    """Refuse more of something than PETSc can number. ``count`` is the same on every rank."""
    index = np.iinfo(PETSc.IntType)
    if count > index.max:
        raise SparseControlError(
            f"The problem needs {int(count):,} {what}, and PETSc's {index.bits}-bit indices end at "
            f"{index.max:,}. Make it smaller, as by a coarser mesh or fewer time steps, or use a "
            "PETSc built with 64-bit indices."
        )


def filled(like: Vec, values: ArrayLike) -> Vec:
    """A new vector with the layout of ``like``, holding this rank's ``values``."""
    vector = like.duplicate()
    vector.array_w[:] = values
    return vector


class Space:
    """The vectors of a problem, with the inner product Σ w x y.

    A *point* or a *step* lives in the space. A *gradient* is a plain vector of partial
    derivatives, and dividing it by the weights gives its *slope*, which lives in the space.
    Reductions take this rank's entries and are collective.
    """

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        check_index_range(global_sum(comm, len(weights)), "unknowns")
        self.comm = comm
        self.weights = weights
        self._layout = PETSc.Vec().createMPI((len(weights), None), comm=comm)
        self.size: int = self._layout.getSize()

    def vector(self, values: ArrayLike = 0.0) -> Vec:
        """A new vector holding this rank's ``values``."""
        return filled(self._layout, values)

    def slope(self, gradient: Vec) -> Array:
        """This rank's entries of the vector that represents ``gradient``."""
        return gradient.array_r / self.weights

    def dot(self, left: Array | float, right: Array | float) -> float:
        """The weighted inner product."""
        return global_sum(self.comm, self.weights * left * right)

    def norm(self, values: Array | float) -> float:
        """The weighted norm of a point, a step or a slope."""
        return float(np.sqrt(self.dot(values, values)))

    def dual_norm(self, gradient: Vec) -> float:
        """The norm of the slope of ``gradient``."""
        return self.norm(self.slope(gradient))
