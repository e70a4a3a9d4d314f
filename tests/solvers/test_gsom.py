"""GSOM against the viscoplastic reference values and against Clarabel."""

import runpy

from mpi4py import MPI

import independent
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from cases import BOUNDED, FLOWS, OPTIMA, duct, everywhere, poisson, square
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT

import sparsecontrol as sc

SOLVERS = ["direct", "pcg", "gmres", "multigrid", "schwarz"]


def assert_descends_to(result, optimum, rel=1e-8):
    objectives = np.array([each.objective for each in result.history])
    assert result.converged and result.method == "gsom", result.message
    assert np.all(np.diff(objectives) <= 1e-12 * abs(optimum))
    assert result.objective == pytest.approx(optimum, rel=rel)


def solve_flow(n, beta, solver, optimum):
    method = sc.GSOM(blocks=4, overlap=2) if solver == "schwarz" else "gsom"
    result = sc.solve(duct(n, False, beta), method, linear_solver=solver)
    assert_descends_to(result, optimum)
    assert not any(each.details["settled"] for each in result.history[1:])
    last = result.history[-1].details
    assert (last["krylov"] == last["solves"]) == (solver == "direct")


def blocks_image(n, seed=0):
    image = np.zeros((n, n))
    image[1 : n // 2, 2:-1] = 1
    return image.ravel() + 0.1 * np.random.default_rng(seed).normal(size=n * n)


@pytest.mark.parallel
@pytest.mark.parametrize("solver", SOLVERS)
def test_each_linear_solver_agrees_with_the_interior_point_method(solver):
    alone = duct(square(12, MPI.COMM_SELF), False, 0.15)
    solve_flow(12, 0.15, solver, sc.solve(alone, rtol=1e-10).objective)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("n", [32, 64])
@pytest.mark.parametrize("beta", [0.05, 0.15])
def test_each_linear_solver_meets_the_reference(n, beta, solver):
    solve_flow(n, beta, solver, FLOWS[False, beta][n])


def test_overlap_and_blocks_reach_the_preconditioner():
    def krylov(**options):
        result = sc.solve(duct(16, False, 0.15), sc.GSOM(**options), linear_solver="schwarz")
        return result.history[1].details["krylov"]

    assert 1 == krylov(blocks=1) < krylov(blocks=4, overlap=3) < krylov(blocks=4, overlap=0)


def test_the_flow_stops_above_the_critical_weight_from_any_start():
    problem = duct(12, False, 0.1)
    assert sc.solve(problem, "gsom").objective < 0
    problem.penalty = sc.TotalVariation(0.3)
    result = sc.solve(problem, "gsom")
    assert result.converged and abs(problem.unknown.x.array).max() < 1e-12
    assert everywhere(result.rigid.x.array == 1)


@pytest.mark.parallel
def test_a_distorted_mesh_needs_settling():
    grid = square(8)
    x = grid.geometry.x
    x[:, :2] += 0.03 * (np.sin(2 * np.pi * x[:, 0]) * np.sin(np.pi * x[:, 1]))[:, None]
    result = sc.solve(duct(grid, False, 0.15), "gsom")
    assert_descends_to(result, sc.solve(duct(grid, False, 0.15), rtol=1e-10).objective)
    assert any(each.details["settled"] for each in result.history[1:])


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([10, 50]), st.booleans(), st.sampled_from([1, 2]))
def test_fused_problems_agree_with_clarabel(seed, measurements, bounded, order):
    """The differences on a grid have cycles, so the rows that vanish are rank deficient."""
    rng, rows = np.random.default_rng(seed), sc.grid_differences((6, 6), order)
    matrix = rng.normal(size=(measurements, 36))
    data = matrix @ blocks_image(6, seed)
    identity, bounds = sp.eye_array(36), (-0.05, 0.8) if bounded else None
    least, _ = independent.minimise(
        sp.csc_array(matrix.T @ matrix),
        -data @ matrix,
        norms=[
            (sp.csr_array(rows), 0, np.full(rows.shape[0], 0.7)),
            (identity, 0, np.full(36, 0.3)),
        ],
        bounds=bounds and (identity, *bounds),
    )
    problem = sc.ArrayProblem(sc.LeastSquares(matrix, data), [sc.L1(0.7, rows), sc.L1(0.3)], bounds)
    assert_descends_to(sc.solve(problem, "gsom"), least + data @ data / 2, rel=1e-7)


@pytest.mark.parallel
def test_an_indefinite_hessian_ends_at_a_stationary_point():
    data, rows = blocks_image(8), sc.grid_differences((8, 8))
    data[[5, 30]] += 4
    result = sc.solve(sc.ArrayProblem(sc.Cauchy(None, data, 0.1), sc.L1(3.0, rows)), "gsom")
    assert_descends_to(result, min(each.objective for each in result.history))
    assert max(each.details["shift"] for each in result.history[1:]) > 0
    misfit, jumps = result.x - data, rows @ result.x
    flat = abs(jumps) < 1e-9
    slope = 2 * misfit / (0.01 + misfit**2) + 3 * rows.T @ (np.sign(jumps) * ~flat)
    columns = 3 * rows.toarray()[flat].T
    assert scipy.optimize.lsq_linear(columns, -slope, (-1, 1), method="bvls").cost < 1e-10


def test_entries_that_rest_are_left_out_of_the_system():
    data = np.append(np.zeros(30), 3 * blocks_image(6))
    rows, loss = sc.grid_differences(data.shape), sc.Cauchy(None, data, 4.0)
    results = [
        sc.solve(sc.ArrayProblem(loss, [sc.L1(0.02, rows), sc.L1(0.01)]), sc.GSOM(active_set=used))
        for used in (True, False)
    ]
    assert_descends_to(results[0], results[1].objective)
    assert results[0].history[-1].details["frozen"] >= 29
    assert results[1].history[-1].details["frozen"] == 0


def test_a_plain_l1_control():
    assert_descends_to(sc.solve(poisson(32, *BOUNDED), "gsom"), OPTIMA[BOUNDED][32])


@pytest.mark.parallel
def test_total_variation_on_a_control():
    def problem():
        return poisson(8, "smooth", 1e-5, 0, 20, penalty=[sc.TotalVariation(2e-5), sc.L1(5e-4)])

    assert_descends_to(sc.solve(problem(), "gsom"), sc.solve(problem(), rtol=1e-10).objective)


def test_auto_takes_it_where_there_is_no_hessian():
    data, penalty = blocks_image(6), sc.L1(0.1, sc.grid_differences((6, 6)))
    loss = sc.SmoothFunction(lambda x: np.sum((x - data) ** 2) / 2, lambda x: x - data)
    least = sc.solve(sc.ArrayProblem(sc.LeastSquares(None, data), penalty), rtol=1e-10).objective
    assert_descends_to(sc.solve(sc.ArrayProblem(loss, penalty, x0=0 * data)), least)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: sc.GSOM(enrichment=-1), "enrichment"),
        (lambda: sc.GSOM(blocks=0), "blocks must be a whole number from 1"),
        (lambda: sc.GSOM(overlap=0.2), "overlap must be a whole number"),
        (lambda: sc.solve(duct(4, False, 0.1), sc.GSOM(blocks=2)), 'linear_solver="schwarz"'),
        (lambda: sc.solve(duct(4, True, 0.1), "gsom"), "isotropic.*interior-point"),
        (
            lambda: sc.solve(duct(4, False, 0.1), "gsom", petsc_options={"pc_type": "nothing"}),
            "petsc_options",
        ),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(sc.SparseControlError, match=cause):
        mistake()


def test_the_demo_of_the_papers_tables(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos" / "papers")
    main = runpy.run_path(str(ROOT / "demos" / "papers" / "gsom_viscoplastic.py"))["main"]
    excess, active_set, solvers, blocks = main(20, (0.225, 0.175), (0,), (8,), 12)
    assert max(map(max, excess.values())) < 1e-5 and max(excess["default"]) < 1e-9
    assert active_set[0][2] > 0 == active_set[1][2]
    assert np.ptp([results[0].objective for results in solvers]) < 1e-12
    assert blocks[-1][2] < blocks[0][2] and np.ptp([row[-1] for row in blocks]) < 1e-12
