"""Nonlinear forms with fields of unlike size, and with powers that are singular at zero."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc


@pytest.mark.parametrize(("load", "modulus"), [(2e11, 2e11), (1e14, 1.0)])
def test_a_field_that_the_cost_does_not_see_leaves_the_answer(load, modulus):
    domain = sc.Domain(mesh.create_unit_square(MPI.COMM_WORLD, 8, 8))
    p1 = basix.ufl.element("Lagrange", "triangle", 1)
    W = fem.functionspace(domain.mesh, basix.ufl.mixed_element([p1, p1]))
    state, u = fem.Function(W), fem.Function(fem.functionspace(domain.mesh, p1))
    (w, y), (a, b) = ufl.split(state), ufl.TestFunctions(W)
    data = fem.Constant(domain.mesh, (1.0, 1.0))
    other = data[1] * inner(grad(w), grad(a)) - data[0] * a
    problem = sc.ControlProblem(
        residual=(other + inner(grad(y), grad(b)) + (100 * y**3 - u) * b) * dx,
        cost=(0.5 * (y - 1) ** 2 + 0.5e-4 * u**2) * dx,
        state=state,
        control=u,
        bcs=[domain.dirichlet(W.sub(i), 0.0) for i in (0, 1)],
    )
    alike = sc.solve(problem)
    data.value, state.x.array[:], u.x.array[:] = (load, modulus), 0, 0
    unlike = sc.solve(problem)
    assert unlike.converged and unlike.objective == pytest.approx(alike.objective, rel=1e-10)
    assert unlike.iterations <= alike.iterations + 1


def test_the_p_laplacian_from_zero():
    """With unit load a cell's flux is ½ − its midpoint, and the energy −Σ h |flux|^q / q."""
    domain = sc.Domain(mesh.create_unit_interval(MPI.COMM_WORLD, 10))
    u = fem.Function(fem.functionspace(domain.mesh, ("Lagrange", 1)))
    p = fem.Constant(domain.mesh, 3.0)
    problem = sc.EnergyProblem(
        energy=(inner(grad(u), grad(u)) ** (p / 2) / p - u) * dx,
        unknown=u,
        bcs=[domain.dirichlet(u.function_space, 0.0)],
    )
    result = sc.solve(problem)
    assert result.converged
    flux, q = np.linspace(0.45, -0.45, 10), 1.5  # 1/p + 1/q = 1
    assert result.objective == pytest.approx(-np.mean(abs(flux) ** q) / q, rel=1e-8)
    p.value, u.x.array[:] = 1.5, 0
    with pytest.raises(sc.SparseControlError, match="add a small number under it"):
        sc.solve(problem)


def test_a_cost_whose_curvature_is_infinite_at_the_start():
    """With y = u the optimum solves u + 1.5 √u = 7, so u = 4."""
    grid = mesh.create_unit_interval(MPI.COMM_WORLD, 6)
    V = fem.functionspace(grid, ("DG", 0))
    y, u = fem.Function(V), fem.Function(V)
    cost = (0.5 * (y - 7) ** 2 + abs(u) ** 1.5) * dx
    residual = (y - u) * ufl.TestFunction(V) * dx
    assert sc.solve(sc.ControlProblem(residual=residual, cost=cost, state=y, control=u)).converged
    assert np.allclose(u.x.array, 4, rtol=1e-6)
