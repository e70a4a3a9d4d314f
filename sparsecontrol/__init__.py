"""Sparse optimal control of PDEs on DOLFINx, PETSc and MPI.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from mpi4py import MPI  # noqa: F401  (must load the MPI library before PETSc does)

from sparsecontrol.errors import SparseControlError

__all__ = [
    "SparseControlError",
]
