"""The R-regularized Newton scheme. Stationarity is checked by formulas written out here."""

import runpy

import numpy as np
import pytest
import ufl
from cases import FLOWS, TARGETS, constant, duct, everywhere, heat, interpolated, poisson, somewhere
from dolfinx import fem, la
from dolfinx.fem.petsc import LinearProblem
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT
from scipy.sparse.linalg import aslinearoperator
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.solvers.rrn.polish import ActiveSetPolish

# name -> (the prior of a weight, ψ, ψ′)
PRIORS = {
    "bridge": (
        lambda w, **k: sc.Bridge(w, 0.75, **k),
        lambda s: s**0.75 / 0.75,
        lambda s: s**-0.25,
    ),
    "fraction": (
        lambda w, **k: sc.Fraction(w, 2, **k),
        lambda s: 2 * s / (1 + 2 * s),
        lambda s: 2 / (1 + 2 * s) ** 2,
    ),
    "logarithmic": (
        lambda w, **k: sc.Logarithmic(w, 2, **k),
        lambda s: np.log(1 + 2 * s),
        lambda s: 2 / (1 + 2 * s),
    ),
}


def assert_descends_and_converges(result):
    objectives = np.array([each.objective for each in result.history])
    assert result.converged, result.message
    assert np.all(np.diff(objectives) <= 1e-13 * abs(objectives[1:]))


def sensing(n=200, seed=0):
    rng = np.random.default_rng(seed)
    matrix = np.linalg.qr(rng.normal(size=(n, n // 4))).Q.T
    truth = rng.permutation(np.append(rng.choice([-1, 1], n // 25), np.zeros(n - n // 25)))
    return matrix, matrix @ truth + rng.normal(0, 0.005, n // 4), truth


def slope_of_tracking(problem):
    """The derivative of ½‖y − target‖² by each owned value of the control, over its weight."""
    space = problem.state.function_space
    p, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    adjoint = LinearProblem(
        inner(grad(p), grad(v)) * dx,
        (problem.state - interpolated(space, TARGETS["smooth"])) * v * dx,
        bcs=[sc.Domain(space.mesh).dirichlet(space, 0.0)],
        petsc_options_prefix="adjoint_",
        petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13},
    ).solve()
    sums = [fem.assemble_vector(fem.form(f * v * dx)) for f in (adjoint, interpolated(space, ones))]
    for each in sums:
        each.scatter_reverse(la.InsertMode.add)
    owned = space.dofmap.index_map.size_local
    return sums[0].array[:owned] / sums[1].array[:owned], problem.control.x.array[:owned]


def ones(x):
    return np.ones(x.shape[1])


@pytest.mark.parametrize("name", PRIORS)
def test_the_weight_vanishes_and_convergence_is_superlinear(name):
    make, psi, first = PRIORS[name]
    matrix, data, _ = sensing()
    problem = sc.ArrayProblem(
        sc.LeastSquares(matrix, data), make(1e-3, huber=1e-3), x0=data @ matrix
    )
    result = sc.solve(problem, "rrn", rtol=1e-12)
    assert_descends_and_converges(result)
    weights = [each.details["regularization"] for each in result.history[1:]]
    assert weights[0] == 1 and weights[-1] == 0
    residuals = np.array([each.residual for each in result.history])
    assert min(residuals[-2:] / residuals[-3:-1]) < 1e-3
    x, m = result.x, np.maximum(abs(result.x), 1e-3)
    assert (matrix @ x - data) @ matrix + 1e-3 * first(m) * x / m == pytest.approx(0, abs=1e-11)
    relaxed = psi(m) - psi(1e-3) + first(1e-3) * np.minimum(abs(x), 1e-3) ** 2 / 2e-3
    misfit = np.sum((matrix @ x - data) ** 2) / 2
    assert result.objective == pytest.approx(misfit + 1e-3 * relaxed.sum(), rel=1e-12)


def test_reweighting_keeps_the_weight_and_takes_over_twice_the_iterations():
    counts = {"rrn": 0, "irls": 0}
    for seed in range(3):
        matrix, data, _ = sensing(400, seed)
        loss, prior = (
            sc.LeastSquares(aslinearoperator(matrix), data),
            sc.Bridge(1e-3, 0.75, huber=1e-3),
        )
        for method in counts:
            result = sc.solve(sc.ArrayProblem(loss, prior, x0=data @ matrix), method)
            assert_descends_and_converges(result)
            counts[method] += result.iterations
    assert {each.details["regularization"] for each in result.history[1:]} == {1}
    assert counts["irls"] > 2 * counts["rrn"]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("prior", "first", "at_zero", "bound"),
    [
        (sc.Bridge(1e-4, 0.75), lambda s: s**-0.25, np.inf, None),
        (sc.Fraction(1e-2, 0.05), lambda s: 0.05 / (1 + 0.05 * s) ** 2, 0.05, None),
        (sc.Logarithmic(2e-3, 0.1), lambda s: 0.1 / (1 + 0.1 * s), 0.1, 60),
    ],
)
def test_a_control_from_zero_ends_stationary_with_exact_zeros(prior, first, at_zero, bound):
    problem = poisson(12, "smooth", 0, 0, bound, penalty=prior)
    result = sc.solve(problem)
    assert_descends_and_converges(result)
    assert result.method == "rrn" and 0 < result.support_fraction < 0.5
    slope, u = slope_of_tracking(problem)
    on, limited = u != 0, abs(u[u != 0]) == bound
    excess = slope[on] * np.sign(u[on]) + prior.weight * first(abs(u[on]))
    assert everywhere(abs(excess[~limited]) < 1e-9) and everywhere(excess[limited] < 0)
    assert everywhere(abs(slope[~on]) <= prior.weight * at_zero)
    assert somewhere(limited) == bool(bound) and everywhere(abs(u) <= (bound or np.inf))
    assert sc.solve(problem).iterations == 0


@pytest.mark.parallel
def test_h1_control_with_a_fixed_huber_parameter():
    problem = poisson(12, "smooth", 0, 0)
    y, u, space = problem.state, problem.control, problem.state.function_space
    v, wall = ufl.TestFunction(space), sc.Domain(space.mesh).dirichlet(space, 0.0)
    result = sc.solve(
        sc.ControlProblem(
            residual=inner(grad(y), grad(v)) * dx - u * v * dx,
            cost=0.5 * (y - interpolated(space, TARGETS["smooth"])) ** 2 * dx
            + 0.5 * constant(space.mesh, 1e-16) * inner(grad(u), grad(u)) * dx,
            state=y,
            control=u,
            bcs=[wall],
            penalty=sc.Bridge(1e-4, 0.75, huber=0.1),
        )
    )
    assert_descends_and_converges(result)
    assert result.history[-1].details["regularization"] < 0.1
    slope, values = slope_of_tracking(problem)
    assert everywhere(abs(slope + 1e-4 * values * np.maximum(abs(values), 0.1) ** -1.25) < 1e-9)


@given(st.floats(0.1, 3), st.sampled_from([1e-6, 1.0, 1e6]))
def test_one_unknown_reaches_its_global_minimum_from_zero_in_any_units(data, unit):
    loss = sc.LeastSquares(None, np.array([data * unit]))
    result = sc.solve(sc.ArrayProblem(loss, sc.Bridge(0.5 * unit**1.5, 0.5)))
    x = np.linspace(0, 3, 30_001)
    assert result.converged
    assert result.objective / unit**2 == pytest.approx(min((x - data) ** 2 / 2 + x**0.5), rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize("huber", [None, 1e-6])
def test_concave_total_variation_restores_plateaus(huber):
    truth = np.repeat([0.0, 1.0, 0.4], 20)
    data = truth + 0.03 * np.random.default_rng(0).normal(size=60)
    prior = sc.Bridge(0.05, 0.5, sc.grid_differences((60,)), huber)
    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(None, data), prior))
    assert_descends_and_converges(result)
    jumps = np.diff(result.x)
    assert np.flatnonzero(abs(jumps) > (huber or 1e-12)).tolist() == [19, 39]
    stress = np.cumsum(result.x - data)[[19, 39]]
    assert stress == pytest.approx(0.05 * jumps[[19, 39]] * abs(jumps[[19, 39]]) ** -1.5, rel=1e-6)


def plateaus(prior):
    data = np.repeat([0.0, 1.0, 0.4], 20) + 0.03 * np.random.default_rng(0).normal(size=60)
    return sc.ArrayProblem(sc.LeastSquares(None, data), prior)


def test_a_huber_lost_in_rounding_ends_the_run_with_a_remedy_that_works():
    differences = sc.grid_differences((60,))
    result = sc.solve(plateaus(sc.Bridge(0.05, 0.5, differences, 1e-12)))
    assert not result.converged and result.iterations < 60
    assert "so small a huber" in result.message and "huber=None" in result.message
    exact = sc.solve(plateaus(sc.Bridge(0.05, 0.5, differences)))
    assert exact.converged and result.objective == pytest.approx(exact.objective, rel=1e-5)


def test_a_run_that_finds_no_exact_zeros_ends_with_a_remedy_that_works(monkeypatch):
    monkeypatch.setattr(ActiveSetPolish, "solve", lambda *_: [])
    differences = sc.grid_differences((60,))
    result = sc.solve(plateaus(sc.Bridge(0.05, 0.5, differences)))
    assert not result.converged and result.iterations < 100
    assert "no exact zeros. A small huber" in result.message
    assert sc.solve(plateaus(sc.Bridge(0.05, 0.5, differences, 1e-6))).converged


def test_a_list_mixes_convex_terms_with_a_prior_of_ones_own():
    matrix, data, _ = sensing()
    own = sc.ConcavePrior(
        1e-3, np.arctan, lambda s: 1 / (1 + s**2), lambda s: -2 * s / (1 + s**2) ** 2
    )
    result = sc.solve(sc.ArrayProblem(sc.LeastSquares(matrix, data), [own, sc.L1(2e-3)]))
    assert_descends_and_converges(result)
    x, on = result.x, result.x != 0
    slope = (matrix @ x - data) @ matrix
    assert slope[on] == pytest.approx(-np.sign(x[on]) * (2e-3 + 1e-3 / (1 + x[on] ** 2)), abs=1e-8)
    assert abs(slope[~on]).max() <= 3e-3 and 0 < on.sum() < 50


@pytest.mark.parametrize("isotropic", [False, True])
def test_convex_terms_meet_the_reference(isotropic):
    result = sc.solve(duct(32, isotropic, 0.15), "rrn")
    assert_descends_and_converges(result)
    assert result.objective == pytest.approx(FLOWS[isotropic, 0.15][32], rel=1e-8)


def test_without_a_hessian():
    matrix, data, truth = sensing()
    loss = sc.SmoothFunction(
        lambda x: np.sum((matrix @ x - data) ** 2) / 2, lambda x: (matrix @ x - data) @ matrix
    )
    result = sc.solve(sc.ArrayProblem(loss, sc.Bridge(1e-3, 0.5), x0=np.zeros(len(truth))))
    assert_descends_and_converges(result)
    assert np.array_equal(np.sign(result.x), truth)


@pytest.mark.parametrize("reaction", [None, lambda y: y**3], ids=["linear", "cubic"])
def test_time_dependent_controls(reaction):
    problem = heat(6, 3, 1e-5, sc.Bridge(1e-3, 0.5), reaction)
    idle = sc.solve(heat(6, 3, 1e-5, None, reaction), "semismooth-newton", max_iterations=0)
    result = sc.solve(problem)
    assert_descends_and_converges(result)
    assert 0 < result.support_fraction < 0.4 and result.objective < 0.8 * idle.objective


def test_the_demo_tracks_as_well_on_far_less(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    outcomes = runpy.run_path(str(ROOT / "demos" / "concave_control.py"))["main"](32)
    (convex, convex_error), (bridge, error) = outcomes["L1"], outcomes["bridge"]
    assert convex.converged and bridge.converged and error < 1.1 * convex_error
    assert bridge.support_fraction < 0.06 and convex.support_fraction > 0.2
    assert (tmp_path / "out" / "concave_control.png").exists()
