"""Bend a cantilever into a wave. GroupL1 switches a whole force on or off at each point."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

grid = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 0.5)], (96, 12))
domain = sc.Domain(grid, boundaries={"wall": lambda x: x[0] < 1e-9})
V = fem.functionspace(grid, ("Lagrange", 1, (2,)))
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(grid)
stress = 2 * ufl.sym(grad(y)) + 1.5 * ufl.div(y) * ufl.Identity(2)

problem = sc.ControlProblem(
    residual=inner(stress, grad(v)) * dx - inner(u, v) * dx,
    cost=0.5 * (y[1] - 0.05 * (1 - ufl.cos(2 * x[0]))) ** 2 * dx + 0.5e-4 * inner(u, u) * dx,
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, (0, 0), on="wall")],
    penalty=sc.GroupL1(2e-4),
)
result = sc.solve(problem)

sc.plot("out/elastic_beam.png", {"force": u, "displacement": y})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/elastic_beam.png")
