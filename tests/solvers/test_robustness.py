"""The default across parameters, units, starts and linear solvers."""

import importlib.util
import itertools
import random

import numpy as np
import pytest
from cases import (
    BANG_BANG,
    BOUNDED,
    MEASURE,
    OPTIMA,
    TARGETS,
    TINY_ALPHA,
    WAVY,
    constant,
    everywhere,
    interpolated,
    poisson,
    square,
    zero_on_boundary,
)
from dolfinx import fem
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT
from ufl import TestFunction as Test
from ufl import dx, grad, inner

import sparsecontrol as sc

specification = importlib.util.spec_from_file_location("sweep", ROOT / "benchmarks" / "sweep.py")
sweep = importlib.util.module_from_spec(specification)
specification.loader.exec_module(sweep)
SWEEP = list(itertools.product(sweep.ALPHAS, sweep.SHARES, sweep.BOUNDS, sweep.DIFFUSIONS))


@pytest.mark.parametrize("case", random.Random(0).sample(SWEEP, 24), ids=str)
def test_a_sample_of_the_sweep_converges(case):
    result = sweep.solve(20, *case)
    assert result.converged and result.iterations <= 45
    assert (result.support_fraction == 0) == (case[1] > 1)


def in_units(case, length, money):
    """The same problem on a square of side ``length``, with the cost times ``money``."""
    target, alpha, beta, bound = case
    grid = square(24)
    space = fem.functionspace(grid, ("Lagrange", 1))
    wanted = interpolated(space, TARGETS[target])
    grid.geometry.x[:] *= length
    y, u, v = fem.Function(space), fem.Function(space), Test(space)
    diffusion, rate, l2 = (constant(grid, value) for value in (length**2, money, alpha))
    problem = sc.ControlProblem(
        residual=diffusion * inner(grad(y), grad(v)) * dx - u * v * dx,
        cost=rate * ((y - wanted) ** 2 + l2 * u**2) / 2 * dx,
        state=y,
        control=u,
        bcs=[zero_on_boundary(space)],
        penalty=sc.L1(money * beta),
        bounds=bound and (-bound, bound),
    )
    return problem


@pytest.mark.parametrize(
    ("case", "method"),
    [(WAVY, "auto"), (TINY_ALPHA, "auto"), (BANG_BANG, "auto"), (MEASURE, "auto"), (WAVY, "oesom")],
    ids=str,
)
@pytest.mark.parametrize(("length", "money"), [(1000, 1), (1, 1e8), (1, 1e-8), (1e-3, 1e-8)])
def test_units_change_nothing(case, method, length, money):
    plain, scaled = in_units(case, 1, 1), in_units(case, length, money)
    expected, result = sc.solve(plain, method), sc.solve(scaled, method)
    assert result.converged and abs(result.iterations - expected.iterations) <= 1
    assert result.objective == pytest.approx(expected.objective * money * length**2, rel=1e-10)
    u = plain.control.x.array
    assert scaled.control.x.array == pytest.approx(u, abs=1e-5 * np.abs(u).max())


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["auto", "oesom", "reduced-oesom", "interior-point"])
def test_above_the_critical_weight_any_start_ends_at_zero(method):
    problem = poisson(12, "wavy", 2e-5, 1.0)
    problem.control.interpolate(lambda x: 50 * np.sin(9 * x[0]))
    result = sc.solve(problem, method)
    assert result.converged and result.support_fraction == 0
    assert everywhere(problem.control.x.array == 0)


@pytest.mark.parametrize("case", [WAVY, MEASURE], ids=str)
def test_a_warm_start_does_not_tighten_the_tolerance(case):
    problem = poisson(16, *case)
    cold, warm = sc.solve(problem), sc.solve(problem)
    assert (warm.iterations, warm.pde_solves) == (0, 0)
    assert warm.residual == cold.residual


@settings(max_examples=15)
@given(
    st.sampled_from([1e-3, 1e-5, 1e-7, 0.0]),
    st.floats(-4, -2),
    st.sampled_from([(None, None), (0, None), (None, 0), (2, 9), (-4, 15), (3, 3)]),
    st.floats(-100, 100),
)
def test_both_default_methods_agree_and_no_feasible_point_is_better(alpha, power, bounds, start):
    results = []
    for method in ("auto", "interior-point"):
        problem = poisson(8, "smooth", alpha, 10**power, bounds=bounds)
        problem.control.interpolate(lambda x: start * np.cos(7 * x[0] + x[1]))
        results.append(sc.solve(problem, method))
        assert results[-1].converged
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-9)
    problem.control.x.array[:] += np.random.default_rng(0).normal(0, 0.01, 81)
    assert sc.solve(problem, max_iterations=0).objective >= results[1].objective * (1 - 1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", ["multigrid", "pcg", "gmres", "schwarz"])
def test_converged_stays_true_with_iterative_pde_solves(solver):
    problem = poisson(32, *BOUNDED)
    result = sc.solve(problem, linear_solver=solver)
    assert result.converged
    assert result.objective == pytest.approx(OPTIMA[BOUNDED][32], rel=1e-9)
    remeasured = sc.solve(problem, linear_solver="direct", max_iterations=0)
    assert remeasured.residual == pytest.approx(result.residual, abs=1e-10)


def test_the_interior_path_needs_no_factorisation():
    result = sc.solve(poisson(32, *BANG_BANG), linear_solver="multigrid")
    assert result.objective == pytest.approx(OPTIMA[BANG_BANG][32], rel=1e-9)


@pytest.mark.parallel
def test_petsc_options_reach_the_enriched_system_and_the_pde():
    def solves(**options):
        result = sc.solve(poisson(32, *WAVY), "oesom", petsc_options=options)
        assert result.objective == pytest.approx(OPTIMA[WAVY][32], rel=1e-9)
        return result.pde_solves

    assert solves(ksp_rtol=0.1) < solves() < solves(ksp_type="gmres", pc_type="jacobi")
    with pytest.raises(sc.SparseControlError, match=r"state equation failed with DIVERGED_MAX_IT"):
        solves(state_ksp_type="cg", state_pc_type="none", state_ksp_max_it=2)
