"""The shortcuts of large problems: a few multigrid cycles, and factors near the support alone."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import BANG_BANG, BOUNDED, OPTIMA, TINY_ALPHA, WAVY, heat, poisson
from dense import definite, gathered, matrix, vector
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.linalg.chebyshev import chebyshev
from sparsecontrol.linalg.linear_solver import LinearSolver
from sparsecontrol.pde import state_equation
from sparsecontrol.pde.steady import quadratic_cost
from sparsecontrol.solvers.newton import assembled, local

pytestmark = pytest.mark.parallel


def calls(monkeypatch, owner, name, note=lambda *_: None):
    """A list that gets a ``note`` of the arguments at each call."""
    seen, original = [], getattr(owner, name)

    def noting(*arguments, **keywords):
        seen.append(note(*arguments))
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, noting)
    return seen


@pytest.mark.parametrize("error", [0.3, 1e-2, 1e-6])
def test_chebyshevs_iteration_is_a_symmetric_inverse_within_its_error(error):
    dense = definite(np.random.default_rng(0), 9)
    solve = chebyshev(matrix(dense), lambda r: r.copy(), np.linalg.eigvalsh(dense)[[0, -1]], error)
    inverse = np.array([gathered(solve(vector(unit))) for unit in np.eye(9)])
    assert inverse == pytest.approx(inverse.T, abs=1e-12)
    assert error / 30 < np.abs(np.linalg.eigvals(inverse @ dense) - 1).max() <= error


@pytest.mark.parametrize("case", [WAVY, BOUNDED, TINY_ALPHA, BANG_BANG])
def test_multigrid_is_accurate_only_at_the_first_and_the_last_point(monkeypatch, case):
    accurate = calls(monkeypatch, LinearSolver, "attempt")
    result = sc.solve(poisson(32, *case), linear_solver="multigrid")
    assert result.converged and result.objective == pytest.approx(OPTIMA[case][32], rel=1e-8)
    assert len(accurate) <= (6 if case[1] else result.pde_solves / 2)


def test_cycles_that_are_far_too_few_cost_time_and_no_accuracy(monkeypatch):
    monkeypatch.setattr(
        LinearSolver, "approximate_inverse", lambda self, _: lambda b: b / self.matrix.getDiagonal()
    )
    result = sc.solve(poisson(32, *WAVY), linear_solver="multigrid")
    assert result.converged and result.objective == pytest.approx(OPTIMA[WAVY][32], rel=1e-8)


def test_a_run_that_is_cut_short_reports_the_true_objective(monkeypatch):
    monkeypatch.setattr(quadratic_cost, "ROUGH", (0.3, 0.3))
    problem = poisson(32, *WAVY)
    short = sc.solve(problem, linear_solver="multigrid", max_iterations=1)
    there = sc.solve(problem, max_iterations=0)
    assert (short.objective, short.residual) == pytest.approx((there.objective, there.residual))


@pytest.mark.parametrize(("quick", "direct"), [(15, False), (1, True)])
def test_a_solid_leaves_the_direct_solver_early_if_multigrid_is_quick(monkeypatch, quick, direct):
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, 7, 7, 7)
    expected = sc.solve(poisson(cube, *WAVY)).objective
    monkeypatch.setattr(state_equation, "_INEXACT_FROM", 0)
    monkeypatch.setattr(state_equation, "_QUICK", quick)
    result = sc.solve(problem := poisson(cube, *WAVY))
    assert problem.reduced_cost.equation.factorised().direct == direct
    assert result.converged and result.objective == pytest.approx(expected, rel=1e-10)


def test_without_an_l2_cost_only_a_part_of_the_mesh_is_factorised(monkeypatch):
    monkeypatch.setattr(local, "_LEAST_STATES", 0)
    sizes = calls(monkeypatch, assembled.KKTSystem, "factorise", lambda _, b, *__: b.state.size[0])
    result = sc.solve(poisson(64, *BANG_BANG))
    assert result.converged and result.objective == pytest.approx(OPTIMA[BANG_BANG][64], rel=1e-8)
    assert sizes and max(sizes) < 0.5 * 63**2


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="The counts are those of one rank.")
@pytest.mark.parametrize("start", [1, 0])
def test_a_small_l2_cost_in_time_takes_at_most_thirteen_times_the_solves(start):
    problems = [heat(16, 20, alpha, sc.L1(1e-3)) for alpha in (1e-4, 1e-8)]
    for problem in problems:
        problem.previous.x.array[:] *= start
    large, small = map(sc.solve, problems)
    assert large.converged and small.converged and small.pde_solves <= 13 * large.pde_solves


@pytest.mark.parametrize("stiffness", [2e11, 1e-9])
def test_groups_without_an_l2_cost_take_the_same_path_in_any_units(stiffness):
    def solved(k):
        grid = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
        space = fem.functionspace(grid, ("Lagrange", 1, (2,)))
        (y, u), v = (fem.Function(space) for _ in range(2)), ufl.TestFunction(space)
        x, k = ufl.SpatialCoordinate(grid), fem.Constant(grid, k)
        error = y - ufl.as_vector([x[0] * x[1], 1 - x[0]])
        problem = sc.ControlProblem(
            residual=(k * (inner(grad(y), grad(v)) + inner(y, v)) - inner(u, v)) * dx,
            cost=0.5 * inner(error, error) * dx,
            state=y,
            control=u,
            penalty=sc.GroupL1(1e-3 / float(k)),
        )
        return sc.solve(problem)

    plain, scaled = solved(1.0), solved(stiffness)
    assert plain.converged and scaled.converged and scaled.iterations <= plain.iterations + 3
    assert scaled.objective == pytest.approx(plain.objective, rel=1e-8)
