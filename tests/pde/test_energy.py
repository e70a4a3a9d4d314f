"""Viscoplastic flow and other energies, by the default method."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from cases import FLOWS, duct, everywhere, integral, interpolated, square, zero_on_boundary
from dolfinx import fem, mesh
from independent import free_dofs, matrix, minimise, vector
from scipy.optimize import minimize
from scipy.spatial import Delaunay
from ufl import dx, grad, inner

import sparsecontrol as sc


def check(case, n, **options):
    result = sc.solve(duct(n, *case), **options)
    assert result.converged and result.method == "interior-point" and result.iterations <= 30
    assert result.objective == pytest.approx(FLOWS[case][n], rel=1e-8)


@pytest.mark.parallel
@pytest.mark.parametrize("case", FLOWS, ids=str)
@pytest.mark.parametrize("n", [32, 64])
def test_the_default_meets_the_table(case, n):
    check(case, n)


@pytest.mark.parametrize("beta", [0.05, 0.15])
def test_the_default_meets_the_finest_column(beta):
    check((False, beta), 256)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["pcg", "schwarz", "multigrid"])
def test_the_interior_path_takes_each_cg_solver(solver):
    check((False, 0.15), 32, method="interior-point", linear_solver=solver)


@pytest.mark.parallel
@pytest.mark.parametrize(("isotropic", "critical"), [(False, 0.25), (True, 1 / (2 + np.pi**0.5))])
def test_the_flow_stops_at_the_critical_yield_stress(isotropic, critical):
    problem = duct(32, isotropic, 1.001 * critical)
    problem.unknown.x.array[:] = 0.01
    result = sc.solve(problem)
    assert result.converged and result.objective == 0
    assert everywhere(problem.unknown.x.array == 0) and everywhere(result.rigid.x.array == 1)
    assert sc.solve(duct(32, isotropic, 0.9 * critical)).objective < 0


def disc(rings, comm=MPI.COMM_WORLD):
    """Unstructured triangles in the unit disc."""
    points = [0j] + [
        ring / rings * np.exp(2j * np.pi * (k + 0.37 * ring) / (6 * ring))
        for ring in range(1, rings + 1)
        for k in range(6 * ring)
    ]
    x = np.column_stack([np.real(points), np.imag(points)])
    cells = Delaunay(x).simplices.astype(np.int64)
    element = square(1, MPI.COMM_SELF).ufl_domain().ufl_coordinate_element()
    mine = slice(None) if comm.rank == 0 else slice(0)
    return mesh.create_mesh(comm, cells[mine], ufl.Mesh(element), x[mine])


@pytest.mark.parallel
def test_the_disc_has_its_exact_flow_plug_and_stress():
    beta, errors = 0.21, []
    for rings in (6, 12, 24):
        problem = duct(grid := disc(rings), True, beta)
        result, x = sc.solve(problem), ufl.SpatialCoordinate(grid)
        r = ufl.max_value(ufl.sqrt(inner(x, x)), 2 * beta)
        errors.append(
            integral((problem.unknown - (1 - r**2) / 4 + beta * (1 - r)) ** 2 * dx) ** 0.5
        )
    assert np.log2(errors[0] / errors[-1]) / 2 > 1.3 and errors[-1] < 2e-4
    plug = integral(result.rigid * dx)
    assert plug == pytest.approx(np.pi * (2 * beta) ** 2, rel=0.15)
    slope = inner(grad(problem.unknown), grad(problem.unknown))
    assert integral(result.rigid * slope * dx) < 1e-10 * integral(slope * dx)
    # Outside the plug the stress is −x/2. Inside it is not unique, but below the yield stress.
    error = result.stress + x / 2
    assert integral((1 - result.rigid) * inner(error, error) * dx) < 1e-3
    sizes = np.linalg.norm(result.stress.x.array.reshape(-1, 2), axis=1)
    assert everywhere(np.where(result.rigid.x.array, sizes < beta + 1e-5, sizes > beta - 1e-5))


MESHES = {
    "triangles": lambda comm: disc(6, comm),
    "quadrilaterals": lambda comm: square(10, comm, cell_type=mesh.CellType.quadrilateral),
    "tetrahedra": lambda comm: mesh.create_unit_cube(comm, 4, 4, 4),
}


def distorted(kind, comm):
    grid = MESHES[kind](comm)
    x = grid.geometry.x[:, : grid.geometry.dim]
    x += 0.03 * np.sin(7 * x[:, ::-1])
    return grid


@pytest.mark.parallel
@pytest.mark.parametrize("kind", MESHES)
@pytest.mark.parametrize("isotropic", [False, True])
def test_any_cell_matches_clarabel_on_any_number_of_ranks(kind, isotropic):
    beta, grid = 0.06, distorted(kind, MPI.COMM_SELF)
    space, dim = fem.functionspace(grid, ("Lagrange", 1)), grid.geometry.dim
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    degree = 2 if kind == "quadrilaterals" else 0
    import basix.ufl

    element = basix.ufl.quadrature_element(grid.basix_cell(), (dim,), degree=degree)
    samples = ufl.TestFunction(fem.functionspace(grid, element))
    weights = vector(sum(samples) * dx(degree=degree))
    free = free_dofs(space, [zero_on_boundary(space)])
    rows = sp.diags_array(1 / weights) @ matrix(inner(grad(trial), samples) * dx(degree=degree))
    expected, _ = minimise(
        matrix(inner(grad(trial), grad(test)) * dx)[free][:, free],
        -vector(test * dx)[free],
        norms=[(rows[:, free], 0, beta * weights[:: dim if isotropic else 1])],
    )
    result = sc.solve(duct(distorted(kind, MPI.COMM_WORLD), isotropic, beta))
    assert result.converged and result.iterations <= 30
    assert result.objective == pytest.approx(expected, rel=2e-8)


def test_quadratic_elements_approach_the_fine_grid_value():
    result = sc.solve(duct(16, True, 0.05, degree=2))
    assert result.converged
    assert result.objective == pytest.approx(FLOWS[True, 0.05][64], rel=2e-3)
    with pytest.raises(sc.SparseControlError, match="lumped weights"):
        sc.solve(duct(4, True, 0, degree=2, penalty=sc.L1(1)))


def test_operators_spell_total_variation():
    for penalty, case in [(sc.L1, (False, 0.05)), (sc.GroupL1, (True, 0.05))]:
        problem = duct(32, *case, penalty=penalty(0.025, operator=lambda u: 2 * grad(u)))
        assert sc.solve(problem).objective == pytest.approx(FLOWS[case][32], rel=1e-8)


def shear_thickening(grid, penalty, **options):
    space = fem.functionspace(grid, ("Lagrange", 1))
    u = fem.Function(space)
    rate = inner(grad(u), grad(u))
    energy = (rate / 2 + rate**2 - 20 * u) * dx
    wall = sc.Domain(grid).dirichlet(space, lambda x: x[0] / 10)
    return sc.EnergyProblem(
        energy=energy, unknown=u, bcs=[wall], penalty=penalty, **options
    ), energy


def test_a_quartic_energy_with_a_moving_wall_matches_slsqp():
    grid = mesh.create_unit_interval(MPI.COMM_SELF, 12)
    problem, _ = shear_thickening(grid, sc.TotalVariation(3.0), bounds=(None, 0.3))
    assert sc.taylor_test(problem, size=0.1).hessian_order == pytest.approx(3, abs=0.2)

    def slopes(z):
        return 12 * np.diff(np.r_[0, z[:11], 0.1])

    def energy(z):
        return (
            np.mean(slopes(z) ** 2 / 2 + slopes(z) ** 4 + 3 * z[11:])
            - 20 * (z[:11].sum() + 0.05) / 12
        )

    above = {
        "type": "ineq",
        "fun": lambda z: np.r_[z[11:] - slopes(z), z[11:] + slopes(z), 0.3 - z[:11]],
    }
    expected = minimize(
        energy, np.zeros(23), constraints=above, tol=1e-14, options={"maxiter": 500}
    )
    result = sc.solve(problem)
    assert result.converged and result.objective == pytest.approx(expected.fun, rel=1e-7)
    assert problem.unknown.x.array.max() == 0.3


@pytest.mark.parallel
@pytest.mark.parametrize("isotropic", [False, True])
def test_a_quartic_energy_is_the_same_on_any_number_of_ranks(isotropic):
    results = [
        sc.solve(shear_thickening(square(12, comm), sc.TotalVariation(2.0, isotropic))[0])
        for comm in (MPI.COMM_WORLD, MPI.COMM_SELF)
    ]
    assert results[0].converged and results[0].iterations <= 30
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-8)


@pytest.mark.parallel
def test_an_obstacle_is_touched_exactly():
    """−u″ = 1 under u ≤ 1/32 leaves the obstacle at 1/4 and 3/4, which are nodes."""
    grid = mesh.create_unit_interval(MPI.COMM_WORLD, 64)
    problem = duct(grid, False, 0, penalty=None, bounds=(None, 1 / 32))
    assert sc.solve(problem, rtol=1e-12).converged
    exact = interpolated(
        problem.unknown.function_space,
        lambda x: 1 / 32 - np.maximum(np.abs(x[0] - 0.5) - 0.25, 0) ** 2 / 2,
    )
    assert everywhere(np.abs(problem.unknown.x.array - exact.x.array) < 1e-12)
