"""Distributed vectors with a weighted inner product."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparsecontrol.linalg.collective import global_sum

type Array = NDArray[np.float64]
type Mask = NDArray[np.bool_]
type Vec = PETSc.Vec
type Mat = PETSc.Mat


def persistent_comm(comm: MPI.Comm) -> MPI.Comm:
    """A communicator with the same ranks that outlives ``comm``, where there is one.

    In parallel PETSc frees dropped objects only when asked to, on their communicator. Every mesh
    has its own copy of that, so objects made on it would be stranded once the mesh is gone.
    """
    for candidate in (MPI.COMM_SELF, MPI.COMM_WORLD):
        if comm.Compare(candidate) in (MPI.IDENT, MPI.CONGRUENT):
            return candidate
    return comm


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
