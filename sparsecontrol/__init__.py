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
from sparsecontrol.arrays.problem import ArrayProblem
from sparsecontrol.arrays.user_loss import SmoothFunction
from sparsecontrol.composite.result import Iteration, Result
from sparsecontrol.continuation.critical_weight import critical_weight
from sparsecontrol.continuation.path import PathPoint, RegularizationPath, regularization_path
from sparsecontrol.errors import SparseControlError
from sparsecontrol.io.results import load_result
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.read import read_mesh
from sparsecontrol.pde.constraints.statement import Budget, Constraint
from sparsecontrol.pde.energy import EnergyProblem
from sparsecontrol.pde.steady.misfits import L1Misfit, PointMisfit
from sparsecontrol.pde.steady.problem import ControlProblem
from sparsecontrol.pde.transient.problem import TimeDependentProblem
from sparsecontrol.penalties.concave import Bridge, ConcavePrior, Fraction, Logarithmic
from sparsecontrol.penalties.penalty import L1, GroupL1, TotalVariation
from sparsecontrol.placement import (
    Case,
    CaseResult,
    Device,
    Disk,
    Layout,
    Placement,
    Rectangle,
    Rod,
    Tuning,
    place_actuators,
    tune_devices,
)
from sparsecontrol.plotting.pictures import plot
from sparsecontrol.solvers.driver import solve
from sparsecontrol.solvers.first_order.proximal_gradient import FISTA, ISTA
from sparsecontrol.solvers.first_order.subgradient import AcceleratedSubgradient, Subgradient
from sparsecontrol.solvers.gsom.algorithm import GSOM
from sparsecontrol.solvers.oesom.algorithm import OESOM, InexactOESOM, ReducedOESOM
from sparsecontrol.solvers.rrn.algorithm import IRLS, RRN
from sparsecontrol.solvers.semismooth_newton import SemismoothNewton
from sparsecontrol.solvers.taylor import taylor_test

__version__ = "0.1.0"

__all__ = [
    "FISTA",
    "GSOM",
    "IRLS",
    "ISTA",
    "L1",
    "OESOM",
    "RRN",
    "AcceleratedSubgradient",
    "ArrayProblem",
    "Bridge",
    "Budget",
    "Case",
    "CaseResult",
    "Cauchy",
    "ConcavePrior",
    "Constraint",
    "ControlProblem",
    "Device",
    "Disk",
    "Domain",
    "EnergyProblem",
    "Fraction",
    "GroupL1",
    "InexactOESOM",
    "Iteration",
    "L1Misfit",
    "Layout",
    "LeastSquares",
    "LogSumExp",
    "Logarithmic",
    "Logistic",
    "MultinomialLogistic",
    "PathPoint",
    "Placement",
    "PointMisfit",
    "Quadratic",
    "Rectangle",
    "ReducedOESOM",
    "RegularizationPath",
    "Result",
    "Rod",
    "SemismoothNewton",
    "SmoothFunction",
    "SmoothedHinge",
    "SparseControlError",
    "Subgradient",
    "TimeDependentProblem",
    "TotalVariation",
    "Tuning",
    "critical_weight",
    "dct_filters",
    "graph_differences",
    "grid_differences",
    "load_result",
    "place_actuators",
    "plot",
    "read_mesh",
    "regularization_path",
    "solve",
    "taylor_test",
    "tune_devices",
]
