"""What is called converged is right, also where one mode or one unit dwarfs the others."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from cases import constant, duct, everywhere, heat, interpolated, square, zero_on_boundary
from dense_reference import judge
from dolfinx import fem
from random_problems import draw
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.solvers.method import Method

NAMED = ["semismooth-newton", "interior-point", "oesom", "reduced-oesom", "gsom", "rrn", "fista"]


def parts(n=16, distort=0.0):
    grid = square(n)
    x = grid.geometry.x
    x[:, :2] += distort * (np.sin(2 * np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1]))[:, None]
    V = fem.functionspace(grid, ("Lagrange", 1))
    return V, fem.Function(V), fem.Function(V), ufl.TestFunction(V)


def reacting(V, y, u, v, target, reaction, alpha, **words):
    residual = (inner(grad(y), grad(v)) + constant(V.mesh, reaction) * y * v - u * v) * dx
    cost = 0.5 * ((y - target) ** 2 + constant(V.mesh, alpha) * u**2) * dx
    return sc.ControlProblem(residual=residual, cost=cost, state=y, control=u, **words)


@pytest.mark.parallel
def test_a_nearly_insulated_plate_at_300_kelvin():
    V, y, u, v = parts()
    target = interpolated(V, lambda x: 300 + np.prod(np.sin(2 * np.pi * x[:2]), axis=0))
    result = sc.solve(reacting(V, y, u, v, target, 1e-6, 1e-8, penalty=sc.L1(1e-3)))
    assert result.converged and result.objective == pytest.approx(0.0229028, rel=1e-5)  # Clarabel


@pytest.mark.parametrize("n", [20, 24])
def test_one_huge_eigenvalue_does_not_lengthen_the_path(n):
    V, y, u, v = parts(n)
    target = interpolated(V, lambda x: 300 + np.prod(np.sin(2 * np.pi * x[:2]), axis=0))
    result = sc.solve(reacting(V, y, u, v, target, 1e-6, 1e-8, penalty=sc.L1(1e-3)))
    assert result.converged and result.iterations < 30


@pytest.mark.parametrize(("lower", "rtol"), [(1e-3, 1e-8), (1e-8, 1e-4)])
def test_a_bound_that_is_never_active_sets_no_scale(lower, rtol):
    V, y, u, v = parts(8)
    data, wall = fem.Function(V), [zero_on_boundary(V)]
    problem = sc.ControlProblem(
        residual=u * inner(grad(y), grad(v)) * dx - 10 * v * dx,
        cost=0.5 * (y - data) ** 2 * dx + 1e-6 * inner(grad(u), grad(u)) * dx,
        state=y,
        control=u,
        bcs=wall,
        bounds=(2, 2),
    )
    sc.solve(problem)
    data.x.array[:], u.x.array[:], problem.bounds = y.x.array, 1, (lower, 10)
    assert sc.solve(problem, rtol=rtol).converged
    assert u.x.array == pytest.approx(2, abs=1e-6)


@pytest.mark.parallel
def test_total_variation_with_a_bound_that_excludes_zero():
    V, y, u, v = parts(10, distort=0.03)
    words = {"bcs": [zero_on_boundary(V)], "penalty": sc.TotalVariation(1e-5), "bounds": (0.5, 30)}
    result = sc.solve(reacting(V, y, u, v, interpolated(V, lambda x: 1 + 0 * x[0]), 0, 0, **words))
    assert result.converged and everywhere(u.x.array >= 0.5)


@pytest.mark.parametrize("solver", ["auto", "pcg"])
def test_total_variation_in_time_with_no_l2_term(solver):
    problem = heat(5, 4, 0.0, sc.TotalVariation(1e-3), bounds=(-30, 30))
    result, relaxed = sc.solve(problem, linear_solver=solver), sc.solve(problem, "rrn")
    assert result.converged and result.objective == pytest.approx(relaxed.objective, rel=1e-7)


def test_the_units_of_a_mixed_control_do_not_matter():
    def optimum(unit):
        V, y, _, v = parts(6)
        p1 = basix.ufl.element("Lagrange", "triangle", 1)
        u = fem.Function(fem.functionspace(V.mesh, basix.ufl.mixed_element([p1, p1])))
        (a, b), factor = ufl.split(u), constant(V.mesh, unit)
        left = interpolated(V, lambda x: x[0] < 0.5)
        problem = sc.ControlProblem(
            residual=(inner(grad(y), grad(v)) - (left * a + (1 - left) * factor * b) * v) * dx,
            cost=(0.5 * (y - 1) ** 2 + 0.5e-4 * (a**2 + (factor * b) ** 2)) * dx,
            state=y,
            control=u,
            bcs=[zero_on_boundary(V)],
            bounds=([0, 0], [50, 50 / unit]),
        )
        return sc.solve(problem)

    scaled = optimum(1e-10)
    assert not scaled.converged or scaled.objective == pytest.approx(optimum(1).objective, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", *NAMED])
def test_one_large_column_hides_no_other(method):
    """The columns are orthogonal, so each entry is a soft threshold."""
    scales, data = np.array([1e9, 1.0, 0.1]), np.array([1.0, 2.0, 3.0])
    problem = sc.ArrayProblem(sc.LeastSquares(np.diag(scales), data), sc.L1(0.1))
    result = sc.solve(problem, method, max_iterations=300)
    optimum = np.sum(0.1 * data / scales - 0.005 / scales**2)
    assert result.converged or method not in ("auto", "interior-point")
    assert not result.converged or result.objective == pytest.approx(optimum, rel=1e-7)
    assert result.converged == (result.residual <= 1e-8)


@pytest.mark.parametrize("hessian", [None, lambda x, v: np.cosh(x - [100, 1, 2, 3]) * v])
def test_a_loss_that_is_huge_at_zero(hessian):
    centre = np.array([100.0, 1, 2, 3])
    loss = (lambda x: np.cosh(x - centre).sum(), lambda x: np.sinh(x - centre), hessian)
    result = sc.solve(sc.ArrayProblem(sc.SmoothFunction(*loss), x0=centre + 3))
    assert result.converged and result.objective == pytest.approx(4, rel=1e-8)


def test_a_stiff_wall_beside_the_iterate_hides_no_descent():
    def depth(x):
        return np.maximum(1 - x, 0)

    wall = sc.SmoothFunction(
        lambda x: np.sum(1e14 * depth(x) ** 2 + (x - 5) ** 2) / 2 + 1,
        lambda x: x - 5 - 1e14 * depth(x),
        lambda x: np.diag(1 + 1e14 * (x < 1)),
    )
    result = sc.solve(sc.ArrayProblem(wall, x0=np.zeros(3)))
    assert result.converged and result.objective == pytest.approx(1)


def test_an_exact_fit_converges_at_its_rounding_error():
    V, y, u, v = parts(6)
    target = fem.Function(V)
    problem = reacting(V, y, u, v, target, 0, 0, bcs=[zero_on_boundary(V)], bounds=(2, 2))
    sc.solve(problem)
    target.x.array[:], u.x.array[:], problem.bounds = y.x.array, 0, None
    result = sc.solve(problem)
    assert result.converged and abs(result.objective) < 1e-28 and result.iterations < 10


@pytest.mark.parametrize("method", ["auto", "gsom", "rrn"])
def test_a_flow_that_has_stopped_converges(method):
    result = sc.solve(duct(8, False, 0.5), method)
    assert result.converged and result.objective == pytest.approx(0, abs=1e-15)


def test_a_saddle_point_is_not_converged():
    problem = sc.ArrayProblem(sc.Quadratic(np.diag([1.0, -1]), [-1, 0]), bounds=(-2, 2))
    result = sc.solve(problem, "fista")
    assert not result.converged and "saddle" in result.message


def test_a_run_that_has_stalled_stops_and_says_so():
    @dataclass(frozen=True)
    class Idle(Method):
        name = "idle"

        def _obstacle(self, problem):
            return None

        def _iterate(self, problem, settings):
            while True:
                yield problem.measure(problem.first)

    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(None, [1.0])), Idle())
    assert "stalled" in result.message and result.iterations < 60


def test_the_critical_weight_of_total_variation_ignores_an_offset():
    data = np.random.default_rng(0).normal(size=30)
    exact = np.abs(np.cumsum(data - data.mean())).max()
    for offset in (10, 1e4):
        problem = sc.ArrayProblem(sc.LeastSquares(None, data + offset), sc.TotalVariation(1))
        assert sc.critical_weight(problem) == pytest.approx(exact, rel=2e-3)


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="The problems are made on one rank.")
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(40))
def test_random_convex_problems_match_clarabel(seed):
    """A sample of benchmarks/correctness.py, on few kinds of element so that few forms compile."""
    drawn = draw(seed, cell="triangle", degree=1, cellwise=0, region="all")
    result = sc.solve(drawn.problem)
    excess, misreport = judge(drawn, result)
    assert result.converged and -np.inf < excess <= 1 and misreport <= 1, drawn.words
