"""Stir a closed cavity with a few forces. The state is a mixed velocity and pressure."""

from mpi4py import MPI

import basix.ufl
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc

domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 24, 24))
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([velocity, pressure]))
state, u = fem.Function(W), fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1, (2,))))
(y, p), (v, q) = ufl.split(state), ufl.TestFunctions(W)
x = ufl.SpatialCoordinate(domain.mesh)
error = y - ufl.curl((ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])) ** 2) / 100

# In a closed cavity nothing else fixes the level of the pressure.
flow = inner(grad(y), grad(v)) - p * ufl.div(v) - q * ufl.div(y) - 1e-6 * p * q
problem = sc.ControlProblem(
    residual=(flow - inner(u, v)) * dx,
    cost=0.5 * inner(error, error) * dx + 0.5e-6 * inner(u, u) * dx,
    state=state,
    control=u,
    bcs=[domain.dirichlet(W.sub(0), (0, 0))],
    penalty=sc.GroupL1(5e-5),
)
result = sc.solve(problem)

sc.plot("out/stokes.png", {"force": u, "velocity": state.sub(0).collapse()})
if MPI.COMM_WORLD.rank == 0:
    print(result.message, "Picture: out/stokes.png")
