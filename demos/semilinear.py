"""Heat a plate that also radiates: a nonlinear state equation, with no adjoint to derive."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 48, 48))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(domain.mesh)
target = 30 * x[0] ** 2 * (1 - x[0]) * x[1] * (1 - x[1])

problem = sc.ControlProblem(
    residual=(inner(grad(y), grad(v)) + 10 * y**4 * v - u * v) * dx,
    cost=0.5 * (y - target) ** 2 * dx + 0.5e-5 * u**2 * dx,
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, 0.0)],
    penalty=sc.L1(2e-3),
    bounds=(0, None),
)
taylor = sc.taylor_test(problem, size=10)
result = sc.solve(problem)

sc.plot("out/semilinear.png", {"control": u, "state": y})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/semilinear.png")
