"""State bounds, constraints and budgets, against published and independent values."""

import re
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
import ufl
from cases import (
    everywhere,
    heat,
    integral,
    interpolated,
    poisson,
    somewhere,
    square,
    zero_on_boundary,
)
from dense_reference import judge
from dolfinx import fem
from random_problems import draw
from ufl import ds, dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.solvers.interior_point.algorithm import InteriorPoint

# (α, budget) -> {N: optimum} from Clarabel, with β = 1e-3, |u| ≤ 30 and |y| ≤ 0.15.
LIMITED = {
    (1e-4, None): {32: 3.025808414e-2, 64: 3.047971240e-2},
    (1e-4, 5): {32: 3.025808414e-2},
    (0, None): {32: 2.699633835e-2, 64: 2.711784696e-2},
    (0, 5): {32: 2.700190094e-2, 64: 2.712587418e-2},
}
NODES = {"scheme": "vertex", "degree": 1}


def limited(n, alpha, budget=None, limit=0.15):
    constraints = [sc.Budget(budget)] if budget else []
    return poisson(
        n, "smooth", alpha, 1e-3, 30, state_bounds=(-limit, limit), constraints=constraints
    )


def total(function):
    owned = function.function_space.dofmap.index_map.size_local
    return MPI.COMM_WORLD.allreduce(np.abs(function.x.array[:owned]).sum())


@pytest.mark.parametrize(
    ("case", "n"),
    [
        pytest.param(case, n, marks=[pytest.mark.parallel] * (n == 32))
        for case in LIMITED
        for n in LIMITED[case]
    ],
)
def test_the_table_is_met_with_exact_zeros(case, n):
    result = sc.solve(problem := limited(n, *case))
    assert result.converged and result.violation <= 1e-8 and result.iterations < 45
    assert result.objective == pytest.approx(LIMITED[case][n], rel=1e-7)
    assert everywhere(np.abs(problem.state.x.array) <= 0.15 * (1 + 1e-8))
    assert result.support_fraction < 0.55
    assert [m > 0 for m in result.multipliers] == ([case[0] == 0] if case[1] else [])


def inside(space):
    return interpolated(space, lambda x: np.minimum(x[:2], 1 - x[:2]).min(axis=0) > 1e-9)


def test_maurer_and_mittelmanns_distributed_problem():
    V = fem.functionspace(square(129), ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    target = interpolated(V, lambda x: 1 + 2 * (x[0] * (x[0] - 1) + x[1] * (x[1] - 1)))
    problem = sc.ControlProblem(
        residual=inner(grad(y), grad(v)) * dx + (y**3 - y - u) * v * dx(**NODES),
        cost=0.5 * inside(V) * ((y - target) ** 2 + 1e-3 * u**2) * dx(**NODES),
        state=y,
        control=u,
        bcs=[zero_on_boundary(V)],
        control_bcs=[zero_on_boundary(V)],
        bounds=(1.5, 4.5),
        state_bounds=(None, 0.185),
    )
    result = sc.solve(problem)
    assert result.converged and result.objective == pytest.approx(0.063184, rel=1e-3)  # Ipopt


@pytest.mark.parametrize(("alpha", "optimum"), [(0.01, 0.19839), (0.0, 0.098329)])  # Ipopt
def test_maurer_and_mittelmanns_boundary_problems(alpha, optimum):
    V = fem.functionspace(square(129), ("Lagrange", 1))
    y, u, v, within = fem.Function(V), fem.Function(V), ufl.TestFunction(V), inside(V)
    target = interpolated(V, lambda x: 3 + 5 * x[0] * (x[0] - 1) * x[1] * (x[1] - 1))
    sides = interpolated(V, lambda x: np.minimum(x[:2], 1 - x[:2]).max(axis=0) > 1e-9)
    problem = sc.ControlProblem(
        # A Robin term this stiff makes y = u on the boundary.
        residual=(inner(grad(y), grad(v)) - 20 * v) * dx + 1e8 * (y - u) * v * ds(**NODES),
        cost=0.5 * within * (y - target) ** 2 * dx(**NODES)
        + 0.5 * fem.Constant(V.mesh, alpha) * sides * u**2 * ds(**NODES),
        state=y,
        control=u,
        region=ds,
        bounds=(0, 10),
        state_bounds=(None, 3.5 + 100 * (1 - within)),
    )
    result = sc.solve(problem)
    assert result.converged and result.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parallel
def test_multipliers_tell_what_a_limit_costs():
    problem = limited(12, 1e-5)

    def solve(budget=4.0, mean=0.02, limit=0.15):
        problem.state_bounds = -limit, limit
        problem.constraints = [sc.Budget(budget), sc.Constraint(problem.state * dx, lower=mean)]
        return sc.solve(problem, rtol=1e-10)

    result = solve()
    costs = {"budget": (4.0, result.multipliers[0]), "mean": (0.02, result.multipliers[1])}
    costs["limit"] = 0.15, total(result.state_multiplier)
    for name, (value, multiplier) in costs.items():
        below, above = (solve(**{name: value * (1 + s)}).objective for s in (-1e-3, 1e-3))
        assert multiplier and (below - above) / (2e-3 * value) == pytest.approx(
            multiplier, rel=1e-2
        )
    touching = result.state_multiplier.x.array != 0
    solve()
    assert everywhere(np.abs(problem.state.x.array[touching]) > 0.15 * (1 - 1e-6))


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="SLSQP is given one rank's functions.")
def test_a_nonlinear_equation_with_curved_constraints_matches_slsqp():
    V = fem.functionspace(square(4), ("Lagrange", 1))
    y, u, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    cost, energy, flux = (0.5 * (y - 1) ** 2 + 0.5e-4 * u**2) * dx, u**2 * dx, y * u * dx
    problem = sc.ControlProblem(
        residual=(inner(grad(y), grad(v)) + (10 * y**3 - u) * v) * dx,
        cost=cost,
        state=y,
        control=u,
        bcs=[zero_on_boundary(V)],
    )
    forms = [fem.form(form) for form in (cost, energy, flux)]

    def figures(x):
        problem.bounds = u.copy(), u.copy()
        problem.bounds[0].x.array[:] = problem.bounds[1].x.array[:] = x
        sc.solve(problem)
        return np.array([*map(fem.assemble_scalar, forms), *y.x.array])

    known = cache(lambda x: figures(np.frombuffer(x)))

    def at(x):
        return known(x.tobytes())

    problem.state_bounds = None, 0.42
    problem.constraints = [sc.Constraint(energy, upper=90), sc.Constraint(flux, 1.8, 1.8)]
    result, x = sc.solve(problem), u.x.array.copy()
    assert result.converged and result.multipliers[1] and result.state_multiplier.x.array.any()
    problem.state_bounds = problem.constraints = None
    limits = [
        {"type": "ineq", "fun": lambda x: np.append(90 - at(x)[1], 0.42 - at(x)[3:])},
        {"type": "eq", "fun": lambda x: at(x)[2] - 1.8},
    ]
    options = {"maxiter": 3, "eps": 1e-6, "ftol": 1e-14}
    other = scipy.optimize.minimize(
        lambda x: 1e4 * at(x)[0], x, method="SLSQP", constraints=limits, options=options
    )
    assert other.fun / 1e4 == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("reaction", [None, lambda y: y**3], ids=["linear", "cubic"])
def test_limits_hold_at_every_step(reaction):
    problem = heat(6, 4, 1e-4, sc.L1(1e-3), reaction, state_bounds=(-0.1, 0.1))
    problem.constraints = [sc.Budget(2), sc.Constraint(problem.state * dx, lower=0.01)]
    result = sc.solve(problem)
    assert result.converged and result.multipliers[0] > 0 > result.multipliers[1]
    assert all(everywhere(np.abs(y.x.array) <= 0.1 + 1e-9) for y in result.states[1:])
    assert min(integral(y * dx) for y in result.states[1:]) == pytest.approx(0.01, rel=1e-7)
    assert max(integral(abs(u) * dx(**NODES)) for u in result.controls) == pytest.approx(
        2, rel=1e-7
    )
    assert len(result.state_multiplier) == 4


@pytest.mark.skipif(MPI.COMM_WORLD.size > 1, reason="The problems are made on one rank.")
@pytest.mark.parametrize("kind", ["steady", "transient"])
@pytest.mark.parametrize("penalty", ["l1", "tv", "isotropic"])
def test_every_convex_penalty_matches_clarabel(kind, penalty):
    plain = {
        "cell": "triangle",
        "degree": 1,
        "cellwise": 0,
        "region": "all",
        "offset": 0,
        "contrast": 1,
    }
    drawn = draw(
        3, kind=kind, penalty=penalty, limits="state+mean+budget", alpha=0, wall="zero", **plain
    )
    result = sc.solve(drawn.problem)
    assert result.converged and abs(judge(drawn, result)[0]) <= 1


HARD = {
    "an equality beside a nearly singular Hessian": 428,
    "an equality whose terms cancel to 2e-8": 1250,
    "a budget beside stiff total variation": 796,
    "a shift that would hold up the gap": 1689,
    "limits far below the first scales": 1006,
    "multipliers far above the first scales": 2260,
    "a solution far above the first scales": 2277,
}


@pytest.mark.parametrize("seed", HARD.values(), ids=list(HARD))
def test_hard_random_problems_agree_with_clarabel(seed):
    drawn = draw(seed)
    result = sc.solve(drawn.problem)
    assert result.converged and abs(judge(drawn, result)[0]) <= 1


@pytest.mark.parallel
def test_an_equality_that_follows_from_others_changes_nothing():
    problem = poisson(16, "smooth", 1e-8, 1e-5)
    u, x = problem.control, ufl.SpatialCoordinate(problem.control.function_space.mesh)
    problem.constraints = [sc.Budget(100), sc.Constraint(u * dx, 4, 4)]
    problem.constraints += [sc.Constraint(x[0] * u * dx, 1, 1)]
    plain = sc.solve(problem)
    problem.constraints += [sc.Constraint((1 - x[0]) * u * dx, 3, 3)]
    u.x.array[:] = 0
    result = sc.solve(problem)
    assert plain.converged and result.converged and result.iterations <= plain.iterations + 3
    assert result.objective == pytest.approx(plain.objective, rel=1e-8)


def test_a_run_that_fails_ends_at_its_best_iterate():
    class Straying(InteriorPoint):
        def _iterate(self, problem, settings):
            path = super()._iterate(problem, settings)
            yield (first := next(path))
            yield next(iterate for iterate in path if iterate.residual < 1e-4)
            yield first
            return "it has strayed"

    result = sc.solve(problem := limited(8, 1e-4), method=Straying())
    assert not result.converged and "strayed" in result.message and result.residual < 1e-4
    assert result.objective == pytest.approx(sc.solve(problem).objective, rel=1e-3)


@pytest.mark.parallel
def test_limits_that_cannot_be_met_end_at_the_nearest_point():
    """The mean of the state is largest with the control on its upper bound."""
    problem = poisson(12, "smooth", 1e-4, 1e-3, bounds=(30, 30))
    sc.solve(problem)
    most = integral(problem.state * dx)
    problem.bounds, problem.constraints = (
        (-30, 30),
        sc.Constraint(problem.state * dx, lower=2 * most),
    )
    result = sc.solve(problem)
    assert not result.converged and result.iterations < 40
    assert "cannot be met" in result.message and "the Constraint by 50 %" in result.message
    assert result.violation == pytest.approx(0.5, rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("words", "named"),
    [
        ({"state_bounds": (0.01, None)}, "Dirichlet.*state_bounds"),
        ({"bounds": (2, 30), "constraints": sc.Budget(1)}, "bounds on the control.*Budget"),
        (
            {
                "state_bounds": (lambda x: 8 * np.prod(x[:2] * (1 - x[:2]), axis=0), None),
                "constraints": sc.Budget(1),
            },
            "Budget.*state_bounds",
        ),
    ],
)
def test_conflicting_limits_are_named(words, named):
    result = sc.solve(poisson(8, "smooth", 1e-4, 1e-3, **words))
    assert not result.converged and result.violation > 0.1 and re.search(named, result.message)


def test_the_nearest_point_of_a_narrow_miss_is_near():
    """With y = 0.1 on all 25 inner nodes the mean is 0.1 · 25 / 36, which misses by 0.8 %."""
    problem = poisson(6, lambda x: 1 + 0 * x[0], 1e-4, 1e-3, state_bounds=(None, 0.1))
    problem.constraints = sc.Constraint(problem.state * dx, lower=0.07)
    result = sc.solve(problem)
    assert "cannot be met" in result.message and 0.003 < result.violation < 0.008


@pytest.mark.parametrize("budget", [1e4, 1e12])
def test_a_budget_far_from_binding_changes_nothing(budget):
    free = sc.solve(poisson(6, "smooth", 1e-4, 1e-3))
    result = sc.solve(poisson(6, "smooth", 1e-4, 1e-3, constraints=sc.Budget(budget)))
    assert result.converged and result.iterations < 12 and result.multipliers == [0]
    assert result.objective == pytest.approx(free.objective, rel=1e-8)


def test_a_limit_that_is_flat_at_the_start_is_still_met():
    """With ∫y² = c the least ½∫y² + α/2 ∫u² is c (1 + αλ²) / 2, for the first eigenvalue λ."""
    problem = poisson(6, lambda x: 0 * x[0], 1e-4, 0.0)
    problem.constraints = sc.Constraint(problem.state**2 * dx, 0.05, 0.05)
    result, y = sc.solve(problem), problem.state
    eigenvalue = integral(inner(grad(y), grad(y)) * dx) / integral(y**2 * dx)
    assert result.converged and eigenvalue == pytest.approx(2 * np.pi**2, rel=0.08)
    assert result.objective == pytest.approx(0.025 * (1 + 1e-4 * eigenvalue**2), rel=1e-7)


def test_a_path_takes_its_scale_from_the_problem_without_limits():
    problem = poisson(8, "smooth", 1e-4, 1e-3)
    critical = sc.critical_weight(problem)
    problem.constraints = sc.Constraint(problem.state * dx, lower=0.05)
    path = sc.regularization_path(problem, steps=3)
    assert path.converged and path.critical_weight == critical and path[0].support_fraction > 0
    assert integral(problem.state * dx) == pytest.approx(0.05) and somewhere(
        problem.control.x.array
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("change", "method", "cause"),
    [
        (
            lambda p: {"state_bounds": (None, 1)},
            "oesom",
            "takes no state_bounds.*auto, interior-point",
        ),
        (
            lambda p: {"constraints": sc.Budget(1), "penalty": sc.Bridge(1, 0.5)},
            "auto",
            "convex penalty",
        ),
        (lambda p: {"state_bounds": (1, 0)}, "auto", "state_bounds are crossed"),
        (lambda p: {"state_bounds": 3}, "auto", "state_bounds.*pair"),
        (lambda p: {"constraints": [p.control * dx]}, "auto", "Constraint and Budget"),
        (lambda p: {"constraints": sc.Constraint(p.control * dx)}, "auto", "needs a number"),
        (lambda p: {"constraints": sc.Constraint(p.control, upper=1)}, "auto", "UFL functional"),
        (lambda p: {"constraints": sc.Constraint(p.control * dx, 2, 1)}, "auto", "crossed"),
        (lambda p: {"constraints": sc.Constraint(p.state.copy() * dx, 0)}, "auto", "must depend"),
        (lambda p: {"constraints": sc.Budget(-1)}, "auto", "not negative"),
    ],
)
def test_mistakes_are_named_before_any_work(change, method, cause):
    problem = poisson(4, "smooth", 1e-4, 1e-3)
    with pytest.raises(sc.SparseControlError, match=cause):
        vars(problem).update(change(problem))
        sc.solve(problem, method)
    assert problem.reduced_cost.pde_solves == 0
