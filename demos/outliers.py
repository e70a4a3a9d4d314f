"""Find a source from a temperature field in which one value in twenty is wrong."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, clean, measured = (fem.Function(V) for _ in range(4))
v = ufl.TestFunction(V)
clean.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
measured.interpolate(lambda x: 3.0 * (np.sin(1e4 * x[0] ** 2 + 7e3 * x[1] ** 3) > 0.987))
measured.x.array[:] += clean.x.array

problem = sc.ControlProblem(
    residual=inner(grad(y), grad(v)) * dx - u * v * dx,
    misfit=sc.L1Misfit(measured),
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, 0.0)],
    penalty=sc.L1(1e-3),
)
result = sc.solve(problem)

sc.plot("out/outliers.png", {"measured": measured, "state": y, "source": u})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/outliers.png")
