"""The methods for total variation with Krylov solvers, on meshes without structure."""

from functools import cache

from mpi4py import MPI

import independent
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from cases import duct, square
from dolfinx import mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import ROOT

import sparsecontrol as sc

KRYLOV = ["pcg", "gmres", "schwarz", "multigrid"]
# Anisotropic total variation at 0.1 on meshes/duct.msh, by the interior-point method at 1e-10.
BOREHOLE = -0.0102034605


@cache
def distorted(dimension):
    grid = square(12) if dimension == 2 else mesh.create_unit_cube(MPI.COMM_WORLD, 5, 5, 5)
    x = grid.geometry.x[:, :dimension]
    inside = np.all((x > 0.01) & (x < 0.99), axis=1, keepdims=True)
    x += 0.01 * dimension * inside * np.sin(997 * x + 613 * np.roll(x, 1, axis=1))
    return grid


@cache
def optimum(dimension, isotropic):
    problem = duct(distorted(dimension), isotropic, 0.08)
    return sc.solve(problem, "interior-point", rtol=1e-10).objective


def borehole():
    return sc.read_mesh(ROOT / "meshes" / "duct.msh").mesh


def assert_solves(method, solver, dimension, isotropic):
    result = sc.solve(duct(distorted(dimension), isotropic, 0.08), method, linear_solver=solver)
    assert result.converged, result.message
    assert result.method == ("augmented-lagrangian" if method == "auto" else method)
    assert result.objective == pytest.approx(optimum(dimension, isotropic), rel=2e-8)


@pytest.mark.parametrize("solver", KRYLOV)
@pytest.mark.parametrize("dimension", [2, 3])
@pytest.mark.parametrize("method", ["auto", "gsom", "rrn"])
def test_anisotropic_total_variation(method, dimension, solver):
    assert_solves(method, solver, dimension, False)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("method", "solver", "dimension", "isotropic"),
    [
        ("auto", "pcg", 3, True),
        ("auto", "multigrid", 2, True),
        ("gsom", "gmres", 2, False),
        ("rrn", "schwarz", 3, True),
    ],
)
def test_on_any_number_of_ranks(method, solver, dimension, isotropic):
    assert_solves(method, solver, dimension, isotropic)


@pytest.mark.parametrize(("method", "most"), [("auto", 10_000), ("gsom", 20_000)])
def test_the_borehole_takes_a_bounded_number_of_cg_iterations(method, most):
    result = sc.solve(duct(borehole(), False, 0.1), method, linear_solver="pcg")
    assert result.converged and result.objective == pytest.approx(BOREHOLE, rel=2e-8)
    assert result.history[-1].details["krylov"] < most
    if method == "gsom":
        first, last = result.history[1:]
        assert not first.details["settled"] and first.objective < 0.8 * BOREHOLE
        assert last.details["settled"] and "safeguard took 1 of the 2 steps" in result.message


@pytest.mark.parallel
@pytest.mark.skipif(MPI.COMM_WORLD.size == 1, reason="one block makes the systems easier")
def test_rrn_gets_through_the_stiffest_systems_of_the_borehole_with_gmres():
    result = sc.solve(duct(borehole(), False, 0.1), "rrn", linear_solver="gmres")
    assert result.converged and result.objective == pytest.approx(BOREHOLE, rel=2e-8)
    assert max(line.details.get("krylov", 0) for line in result.history) < 100_000


def test_the_printed_gsom_says_why_it_stalls():
    result = sc.solve(duct(distorted(2), False, 0.08), sc.GSOM(safeguards=False))
    assert not result.converged and result.iterations < 40
    assert "lock the projection" in result.message
    assert result.objective < 0.5 * optimum(2, False)


def test_the_printed_gsom_names_the_safeguards_wherever_it_stalls():
    loss = sc.LeastSquares(None, np.sin(np.arange(20.0)))
    problem = sc.ArrayProblem(loss, sc.L1(0.3, sc.grid_differences((20,))))
    result = sc.solve(problem, sc.GSOM(safeguards=False), rtol=0)
    assert not result.converged and "safeguards=True" in result.message


def test_a_bridge_prior_on_the_gradient_of_the_borehole():
    from_zero = duct(borehole(), False, 0.0, penalty=sc.Bridge(0.02, 0.5, operator=ufl.grad))
    result = sc.solve(from_zero, "rrn")
    assert result.converged and result.iterations < 400, result.message
    assert result.history[-1].details["huber"] == 0 and result.objective < -0.0045


def test_the_flow_stops_exactly_above_the_critical_weight():
    problem = duct(distorted(2), True, 0.4)
    result = sc.solve(problem, linear_solver="pcg")
    assert result.converged and result.method == "augmented-lagrangian"
    assert not problem.unknown.x.array.any()


@settings(max_examples=10)
@given(st.integers(0, 1000), st.sampled_from([10, 50]), st.booleans(), st.sampled_from([1e-4, 1e3]))
def test_the_augmented_lagrangian_method_agrees_with_clarabel(seed, measurements, bounded, unit):
    rng, rows, identity = np.random.default_rng(seed), sc.grid_differences((6, 6)), sp.eye_array(36)
    matrix = rng.normal(size=(measurements, 36))
    data = matrix @ np.repeat(rng.uniform(-1, 1, 4), 9)
    norms = [(sp.csr_array(rows), 0, np.full(rows.shape[0], 0.7)), (identity, 0, np.full(36, 0.3))]
    least, _ = independent.minimise(
        sp.csc_array(matrix.T @ matrix),
        -data @ matrix,
        norms=norms,
        bounds=(identity, -0.05, 0.5) if bounded else None,
    )
    problem = sc.ArrayProblem(
        sc.LeastSquares(sp.csr_array(matrix), unit * data),
        [sc.L1(0.7 * unit, rows), sc.L1(0.3 * unit)],
        (-0.05 * unit, 0.5 * unit) if bounded else None,
    )
    result = sc.solve(problem, "augmented-lagrangian", linear_solver="pcg")
    assert result.converged, result.message
    assert result.objective / unit**2 == pytest.approx(least + data @ data / 2, rel=1e-7)
