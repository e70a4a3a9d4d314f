"""Sparse optimal control of PDEs on DOLFINx, PETSc and MPI.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from mpi4py import MPI  # noqa: F401  (must load the MPI library before PETSc does)

from sparsecontrol.errors import SparseControlError
from sparsecontrol.io.domain import Domain
from sparsecontrol.io.mesh import read_mesh
from sparsecontrol.pde.control import ControlProblem
from sparsecontrol.pde.misfits import L1Misfit, PointMisfit
from sparsecontrol.penalties.penalty import L1, GroupL1, TotalVariation
from sparsecontrol.solvers.driver import solve
from sparsecontrol.solvers.oesom import OESOM, InexactOESOM, ReducedOESOM
from sparsecontrol.solvers.result import Iteration, Result
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton

__all__ = [
    "L1",
    "OESOM",
    "ControlProblem",
    "Domain",
    "GroupL1",
    "InexactOESOM",
    "Iteration",
    "L1Misfit",
    "PointMisfit",
    "ReducedOESOM",
    "Result",
    "SemismoothNewton",
    "SparseControlError",
    "TotalVariation",
    "read_mesh",
    "solve",
]
