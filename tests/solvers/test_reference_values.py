"""The L¹ methods against the optimal values of an independent solver, and an exact solution."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import (
    BANG_BANG,
    BOUNDED,
    MEASURE,
    OPTIMA,
    SMALL_ALPHA,
    TARGETS,
    WAVY,
    everywhere,
    integral,
    interpolated,
    poisson,
    somewhere,
    square,
    zero_on_boundary,
)
from dolfinx import fem
from independent import free_dofs, matrix, vector
from scipy.sparse.linalg import splu
from ufl import dx, grad, inner

import sparsecontrol as sc

METHODS = ["auto", "oesom", "reduced-oesom", "inexact-oesom"]
# Here Clarabel stopped above the optimum, by 2e-8 and 3e-7. A duality gap proves ours instead.
CERTIFIED = [(SMALL_ALPHA, 32), (MEASURE, 64)]
TABLE = [(case, n) for case in OPTIMA for n in OPTIMA[case] if (case, n) not in CERTIFIED]


def check(case, n, method):
    problem = poisson(n, *case)
    result = sc.solve(problem, method)
    assert result.converged and result.residual <= 1e-8
    assert result.objective == pytest.approx(OPTIMA[case][n], rel=1e-9)
    u, bound = np.abs(problem.control.x.array), case[3] or np.inf
    assert somewhere(u == 0) and everywhere((u == 0) | (u > 1e-7))
    assert everywhere((u == bound) | (u < bound - 1e-7))
    assert case != BANG_BANG or somewhere(u == bound)
    return result


@pytest.mark.parallel
@pytest.mark.parametrize(("case", "n"), [row for row in TABLE if row[1] < 128], ids=str)
def test_the_default_meets_the_table(case, n):
    result = check(case, n, "auto")
    assert result.method == ("semismooth-newton" if case[1] >= 1e-6 else "interior-point")
    assert result.iterations <= 25
    scalars = (result.objective, result.residual, result.pde_solves, result.history[-1].seconds)
    assert len(set(MPI.COMM_WORLD.allgather(scalars))) == 1


@pytest.mark.parametrize("case", [case for case, n in TABLE if n == 128], ids=str)
def test_the_default_meets_the_finest_column(case):
    check(case, 128, "auto")


@pytest.mark.parallel
@pytest.mark.parametrize("case", [WAVY, BOUNDED], ids=str)
@pytest.mark.parametrize("method", [*METHODS[1:], "semismooth-newton", "interior-point"])
def test_each_method_meets_the_table(case, method):
    result = check(case, 32, method)
    assert {line.method for line in result.history} == {method}


@pytest.mark.parametrize("case", [WAVY, BOUNDED], ids=str)
@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("n", [64, 128])
def test_oesom_meets_the_finer_columns(case, method, n):
    result = check(case, n, method)
    assert result.iterations <= 15
    assert np.all(np.diff([line.objective for line in result.history]) <= 1e-14)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "method",
    [
        sc.OESOM(hessian="bfgs"),
        sc.ReducedOESOM(hessian="bfgs", memory=5),
        sc.InexactOESOM(hessian="bfgs"),
        sc.SemismoothNewton(hessian="bfgs"),
        sc.OESOM(enrichment=1e4),
        sc.InexactOESOM(forcing="halving"),
        sc.InexactOESOM(forcing="residual"),
        sc.InexactOESOM(forcing=1e-3),
    ],
    ids=repr,
)
def test_every_variant_converges(method):
    check(WAVY, 32, method)


def test_oesom_as_printed_stalls_where_the_safeguards_converge():
    printed = sc.solve(
        poisson(32, *WAVY), sc.OESOM(enrichment=1e4, safeguards=False), max_iterations=25
    )
    assert printed.objective == pytest.approx(OPTIMA[WAVY][32], rel=1e-6)
    assert not printed.converged
    assert sc.solve(poisson(32, *WAVY), sc.OESOM(enrichment=1e4), max_iterations=25).converged


@pytest.mark.parametrize(("case", "n"), CERTIFIED, ids=str)
def test_a_duality_gap_proves_the_values_below_the_table(case, n):
    target, alpha, beta, _ = case
    problem = poisson(n, *case)
    result = sc.solve(problem, rtol=1e-11)
    space, u = problem.state.function_space, problem.control.x.array
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, weights = matrix(trial * test * dx), vector(test * dx)
    free = free_dofs(space, [zero_on_boundary(space)])
    laplace = splu(matrix(inner(grad(trial), grad(test)) * dx)[free][:, free])

    def state_of(source):
        y = np.zeros_like(source)
        y[free] = laplace.solve((mass @ source)[free])
        return y

    wanted = interpolated(space, TARGETS[target]).x.array
    error = state_of(u) - wanted
    primal = (error @ mass @ error + alpha * u @ mass @ u) / 2 + beta * weights @ np.abs(u)
    # This is a lasso in (error, √α u), and its residual scaled into feasibility is a dual point.
    t = min(1, beta / np.max(np.abs(mass @ (state_of(error) + alpha * u)) / weights))
    dual = -(t**2) * (error @ mass @ error + alpha * u @ mass @ u) / 2 - t * error @ mass @ wanted
    assert result.objective == pytest.approx(primal, rel=1e-12)
    assert primal - dual <= 1e-9 * primal
    assert 1e-8 < OPTIMA[case][n] / primal - 1 < 1e-6


def test_iterations_do_not_depend_on_the_mesh():
    graded = square(64)
    graded.geometry.x[:] = graded.geometry.x**3  # Cell sizes span four orders of magnitude.
    results = [sc.solve(poisson(grid, *WAVY)) for grid in (32, 64, 128, graded, 256)]
    assert all(result.converged for result in results)
    assert np.ptp([result.iterations for result in results]) <= 3
    assert results[-1].objective == pytest.approx(1.56276904413, rel=1e-9)
    assert results[-1].pde_solves <= 60


def exact_solution_error(n, method, reaction=None):
    """Stadler's construction: choose y and p, and let the optimality system give the data."""
    grid, alpha, beta = square(n), 0.05, 0.3
    x, space = ufl.SpatialCoordinate(grid), fem.functionspace(grid, ("Lagrange", 1))
    state = ufl.variable(ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1]))
    p = ufl.sin(2 * ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    best = -ufl.sign(p) * ufl.max_value(abs(p) - beta, 0) / alpha
    best = ufl.max_value(-6, ufl.min_value(10, best))
    source, wanted = -ufl.div(grad(state)) - best, state + ufl.div(grad(p))
    y, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    fine = dx(degree=4)
    residual = inner(grad(y), grad(v)) * dx - u * v * dx - source * v * fine
    if reaction:
        residual += (reaction(y) - reaction(state)) * v * fine
        wanted -= ufl.diff(reaction(state), state) * p
    problem = sc.ControlProblem(
        residual=residual,
        cost=0.5 * (y - wanted) ** 2 * fine + 0.5 * alpha * u**2 * dx,
        state=y,
        control=u,
        bcs=[zero_on_boundary(space)],
        penalty=sc.L1(beta),
        bounds=(-6, 10),
    )
    result = sc.solve(problem, method)
    assert result.converged
    return np.sqrt([integral((a - b) ** 2 * fine) for a, b in ((u, best), (result.adjoint, p))])


@pytest.mark.parametrize(
    ("method", "reaction"), [*((method, None) for method in METHODS), ("auto", lambda y: 5 * y**3)]
)
def test_the_exact_solution_is_approached_at_its_rate(method, reaction):
    errors = np.array([exact_solution_error(n, method, reaction) for n in (12, 24, 48)])
    rates = np.log2(errors[:-1] / errors[1:])
    assert rates[:, 0].min() >= 1 and rates[:, 1].min() >= 1.8
