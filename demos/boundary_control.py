"""Choose where on a plate's edge to feed heat, so that its middle follows a profile."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(
    mesh.create_unit_square(MPI.COMM_WORLD, 48, 48),
    regions={"middle": lambda x: (abs(x[0] - 0.5) < 0.34) & (abs(x[1] - 0.5) < 0.34)},
    boundaries={"base": lambda x: x[1] < 1e-9, "edge": lambda x: x[1] > 0.1},
)
V = fem.functionspace(domain.mesh, ("Lagrange", 2))
y, v = fem.Function(V), ufl.TestFunction(V)
u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
x = ufl.SpatialCoordinate(domain.mesh)

problem = sc.ControlProblem(
    residual=inner(grad(y), grad(v)) * dx + y * v * ufl.ds - u * v * domain.ds("edge"),
    cost=0.5 * (y - 1 - x[0]) ** 2 * domain.dx("middle"),
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, 0.0, on="base")],
    penalty=sc.L1(2e-3),
    bounds=(0, 30),
    region=domain.ds("edge"),
)
result = sc.solve(problem)

sc.plot("out/boundary_control.png", {"flux": u, "state": y}, on={"flux": domain.ds("edge")})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/boundary_control.png")
