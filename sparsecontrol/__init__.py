"""Sparse optimal control of PDEs on DOLFINx, PETSc and MPI.

The names in ``__all__`` are the public interface. Submodules are internal.
"""

from mpi4py import MPI  # noqa: F401  (must load the MPI library before PETSc does)

from sparsecontrol.arrays.losses import (
    Cauchy,
    LeastSquares,
    Logistic,
    LogSumExp,
    MultinomialLogistic,
    Quadratic,
    SmoothedHinge,
)
from sparsecontrol.arrays.operators import dct_filters, graph_differences, grid_differences
from sparsecontrol.arrays.own_loss import SmoothFunction
from sparsecontrol.arrays.problem import ArrayProblem
from sparsecontrol.errors import SparseControlError
from sparsecontrol.io.domain import Domain
from sparsecontrol.io.mesh import read_mesh
from sparsecontrol.pde.control import ControlProblem
from sparsecontrol.pde.energy import EnergyProblem
from sparsecontrol.pde.misfits import L1Misfit, PointMisfit
from sparsecontrol.penalties.penalty import L1, GroupL1, TotalVariation
from sparsecontrol.solvers.driver import solve
from sparsecontrol.solvers.oesom import OESOM, InexactOESOM, ReducedOESOM
from sparsecontrol.solvers.result import Iteration, Result
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton
from sparsecontrol.solvers.taylor import taylor_test

__all__ = [
    "L1",
    "OESOM",
    "ArrayProblem",
    "Cauchy",
    "ControlProblem",
    "Domain",
    "EnergyProblem",
    "GroupL1",
    "InexactOESOM",
    "Iteration",
    "L1Misfit",
    "LeastSquares",
    "LogSumExp",
    "Logistic",
    "MultinomialLogistic",
    "PointMisfit",
    "Quadratic",
    "ReducedOESOM",
    "Result",
    "SemismoothNewton",
    "SmoothFunction",
    "SmoothedHinge",
    "SparseControlError",
    "TotalVariation",
    "dct_filters",
    "graph_differences",
    "grid_differences",
    "read_mesh",
    "solve",
    "taylor_test",
]
