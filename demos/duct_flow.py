"""Bingham flow along a square duct. The plug and the dead corners are hatched."""

from mpi4py import MPI

from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 64, 64))
V = fem.functionspace(domain.mesh, ("Lagrange", 1))
u = fem.Function(V)

problem = sc.EnergyProblem(
    energy=0.5 * inner(grad(u), grad(u)) * dx - u * dx,
    unknown=u,
    bcs=[domain.dirichlet(V, 0.0)],
    penalty=sc.TotalVariation(0.15, isotropic=True),
)
result = sc.solve(problem)

sc.plot("out/duct_flow.png", {"velocity": u, "stress": result.stress}, marked=result.rigid)
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/duct_flow.png")
