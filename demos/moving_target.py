"""Follow a warm spot that circles in time, with heaters that stay in place."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 32, 32))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, before, u, v = fem.Function(V), fem.Function(V), fem.Function(V), ufl.TestFunction(V)
t, steps = fem.Constant(domain.mesh, 0.0), 30
centre = ufl.as_vector([0.5 + 0.25 * ufl.cos(4 * t), 0.5 + 0.25 * ufl.sin(4 * t)])
away = ufl.SpatialCoordinate(domain.mesh) - centre

problem = sc.TimeDependentProblem(
    residual=(steps * (y - before) * v + 0.2 * inner(grad(y), grad(v)) - u * v) * dx,
    cost=0.5 * (y - ufl.exp(-30 * inner(away, away))) ** 2 * dx + 0.5e-4 * u**2 * dx,
    state=y,
    previous=before,
    control=u,
    times=np.linspace(0, 1, steps + 1),
    time=t,
    bcs=[domain.dirichlet(V, 0.0)],
    penalty=sc.GroupL1(5e-3),  # With L1 the heaters would follow the spot.
)
result = sc.solve(problem)

sc.plot(
    "out/moving_target.png",
    {f"t = {problem.times[k + 1]:.2f}": result.controls[k] for k in (4, 14, 24)},
)
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/moving_target.png")
