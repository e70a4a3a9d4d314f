"""Heat a plate's middle as far as a highest temperature and a finite power supply allow."""

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import TestFunction, dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(
    mesh.create_unit_square(MPI.COMM_WORLD, 48, 48),
    regions={"middle": lambda x: (abs(x[0] - 0.5) < 0.34) & (abs(x[1] - 0.5) < 0.26)},
)
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
y, u, v = fem.Function(V), fem.Function(V), TestFunction(V)

problem = sc.ControlProblem(
    residual=inner(grad(y), grad(v)) * dx - u * v * dx,
    cost=0.5 * (y - 1) ** 2 * domain.dx("middle"),
    state=y,
    control=u,
    bcs=[domain.dirichlet(V, 0.0)],
    bounds=(0, 100),
    state_bounds=(None, 0.9),
    constraints=[sc.Budget(8)],
)
result = sc.solve(problem)

sc.plot("out/limited_heating.png", {"control": u, "state": y})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/limited_heating.png")
    print(f"One more unit of power would lower the cost by {result.multipliers[0]:.2g}.")
