"""A control that is constant on a few zones: total variation, L1 and bounds together."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 40, 40))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, v = fem.Function(V), ufl.TestFunction(V)
u = fem.Function(fem.functionspace(domain.mesh, ("DG", 0)))
x = ufl.SpatialCoordinate(domain.mesh)
target = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(2 * ufl.pi * x[1]) * ufl.exp(2 * x[0]) / 6

problem = sc.ControlProblem(
    residual=inner(grad(y), grad(v)) * dx - u * v * dx,
    cost=0.5 * (y - target) ** 2 * dx,
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, 0.0)],
    penalty=[sc.TotalVariation(3e-5), sc.L1(5e-4)],
    bounds=(-60, 60),
)
result = sc.solve(problem)

sc.plot("out/heating_zones.png", {"control": u, "state": y})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/heating_zones.png")
