"""The control problem of the OESOM paper. Run it with `mpirun -n 2 python`, or alone."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 64, 64))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, target, v = fem.Function(V), fem.Function(V), fem.Function(V), TestFunction(V)
target.interpolate(lambda x: np.sin(4 * np.pi * x[0]) * np.cos(8 * np.pi * x[1]) * np.exp(2 * x[0]))

problem = sc.ControlProblem(
    residual=inner(grad(y), grad(v)) * dx - u * v * dx,
    cost=0.5 * (y - target) ** 2 * dx + 0.5 * 2e-5 * u**2 * dx,
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, 0.0)],
    penalty=sc.L1(9.4e-4),
)
result = sc.solve(problem, "oesom")

sc.plot("out/poisson_control.png", {"target": target, "control": u, "state": y})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, f"Objective {result.objective:.10f}. Picture: out/poisson_control.png")
