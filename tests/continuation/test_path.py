"""`regularization_path` and `critical_weight`, for every class of problem."""

import json
from dataclasses import asdict

from mpi4py import MPI

import numpy as np
import pytest
import scipy.ndimage
import ufl
from cases import TARGETS, constant, integral, interpolated, poisson, square, zero_on_boundary
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.continuation.critical_weight import with_weight
from sparsecontrol.linalg.linear_solver import LinearSolver


def wavy(grid, weight=1.0):
    return poisson(grid, "wavy", 2e-5, weight)


def heat(penalty):
    space = fem.functionspace(square(6), ("Lagrange", 1))
    y, before, u = (fem.Function(space) for _ in range(3))
    v, target = ufl.TestFunction(space), interpolated(space, TARGETS["smooth"])
    return sc.TimeDependentProblem(
        residual=(10 * (y - before) * v + inner(grad(y), grad(v)) - u * v) * dx,
        cost=0.5 * (y - target) ** 2 * dx + 0.5 * constant(space.mesh, 1e-4) * u**2 * dx,
        state=y,
        previous=before,
        control=u,
        times=[0, 0.1, 0.2, 0.3],
        bcs=[zero_on_boundary(space)],
        penalty=penalty,
    )


def semilinear():
    space = fem.functionspace(square(8), ("Lagrange", 1))
    y, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    target = interpolated(space, lambda x: 10 * TARGETS["smooth"](x))
    return sc.ControlProblem(
        residual=(inner(grad(y), grad(v)) + y**3 * v - u * v) * dx,
        cost=0.5 * (y - target) ** 2 * dx + 0.5 * constant(space.mesh, 1e-4) * u**2 * dx,
        state=y,
        control=u,
        bcs=[zero_on_boundary(space)],
    )


def outliers():
    return poisson(8, "smooth", 0, 1, 30, cost=None, misfit=sc.L1Misfit(0.3))


def lasso(seed=0, **options):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(20, 6)), random.normal(size=20) + 1
    return sc.ArrayProblem(sc.LeastSquares(a, b), **options), a, b


PROBLEMS = {
    "heaters only": lambda: poisson(8, "smooth", 1e-4, 1, bounds=(0, 30)),
    "no l2 cost": lambda: poisson(8, "smooth", 0, 1),
    "cellwise": lambda: poisson(8, "smooth", 1e-4, 1, control_space=("DG", 0)),
    "nonlinear": semilinear,
    "l1 misfit": outliers,
    "heat": lambda: heat(sc.L1(1)),
    "heat in groups": lambda: heat(sc.GroupL1(1)),
    "groups": lambda: lasso(penalty=sc.GroupL1(1, size=2))[0],
    "two penalties": lambda: lasso(penalty=[sc.L1(2), sc.GroupL1(3, size=2)])[0],
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_path_starts_where_the_control_vanishes_and_agrees_with_cold_solves(name):
    problem, cold = PROBLEMS[name](), PROBLEMS[name]()
    given = problem.penalty
    path = sc.regularization_path(problem, relative_weights=[0.2, 1, 0.5, 0.99])
    assert path.converged and problem.penalty is given
    assert [point.relative_weight for point in path] == pytest.approx([1, 0.99, 0.5, 0.2])
    assert [point.actuators > 0 for point in path] == [False, True, True, True]
    assert path[-1].tracking_error < path[0].tracking_error
    cold.penalty = with_weight(given, 0.2 * sc.critical_weight(cold))
    assert path[-1].objective == pytest.approx(sc.solve(cold).objective, rel=1e-8)


def test_warm_starts_take_half_the_solves_and_one_factorisation(monkeypatch):
    grid, subjects, update = square(32), [], LinearSolver.update
    monkeypatch.setattr(
        LinearSolver, "update", lambda self, m: subjects.append(self.subject) or update(self, m)
    )
    path = sc.regularization_path(wavy(grid))
    assert subjects == ["the state equation"]
    cold = [sc.solve(wavy(grid, point.weight)) for point in path]
    assert [p.objective for p in path] == pytest.approx([r.objective for r in cold], rel=1e-10)
    assert sum(point.pde_solves for point in path) <= path.pde_solves
    assert path.pde_solves <= 0.5 * sum(result.pde_solves for result in cold)


@pytest.mark.parallel
def test_error_and_actuators_match_independent_measures():
    serial, measured = wavy(square(24, MPI.COMM_SELF)), []
    space = serial.state.function_space
    miss = (serial.state - interpolated(space, TARGETS["wavy"])) ** 2 * dx

    def measure(point, result):
        image = np.zeros((25, 25))
        image[*np.rint(24 * space.tabulate_dof_coordinates().T[:2]).astype(int)] = (
            serial.control.x.array
        )
        edges = [[1, 1, 0], [1, 1, 1], [0, 1, 1]]
        islands = sum(scipy.ndimage.label(sign * image > 0, edges)[1] for sign in (1, -1))
        measured.append((np.sqrt(integral(miss)), islands))

    sc.regularization_path(serial, steps=5, callback=measure)
    path = sc.regularization_path(wavy(24), steps=5)
    np.testing.assert_allclose([(p.tracking_error, p.actuators) for p in path], measured, 1e-8)


@pytest.mark.parallel
def test_the_flow_stops_at_the_critical_yield_stress():
    space = fem.functionspace(square(12), ("Lagrange", 1))
    u = fem.Function(space)
    energy, bcs = 0.5 * inner(grad(u), grad(u)) * dx - u * dx, [zero_on_boundary(space)]
    problem = sc.EnergyProblem(energy=energy, unknown=u, bcs=bcs, penalty=sc.TotalVariation(1))
    path = sc.regularization_path(problem, relative_weights=[1, 0.99])
    assert path.converged and path[0].tracking_error is None
    assert 0.2 < path.critical_weight <= 0.25  # 1/4 in the limit, and less on a mesh.
    assert abs(path[0].objective) < 1e-4 * -path[1].objective


def test_the_critical_weight_of_total_variation_is_that_of_the_taut_string():
    signal = np.random.default_rng(1).normal(size=30) + 5
    penalty = sc.L1(1, np.diff(np.eye(30), axis=0))
    problem = sc.ArrayProblem(sc.LeastSquares(np.eye(30), signal), penalty=penalty, x0=signal)
    exact = np.abs(np.cumsum(signal - signal.mean())).max()
    assert sc.critical_weight(problem) == pytest.approx(exact, rel=1e-3)
    np.testing.assert_array_equal(problem.x, signal)


def test_entries_with_no_weight_are_fitted_first():
    problem, a, b = lasso(penalty=sc.L1(np.array([0.0, 1, 1, 1, 1, 2])))
    pull = a.T @ (b - a[:, 0] * (a[:, 0] @ b) / (a[:, 0] @ a[:, 0]))
    exact = np.abs(pull[1:] / [1, 1, 1, 1, 2]).max()
    assert sc.critical_weight(problem) == pytest.approx(exact, rel=1e-3)


def test_a_concave_path_gains_actuators():
    path = sc.regularization_path(poisson(8, "smooth", 1e-4, 1, penalty=sc.Bridge(1, 0.5)), steps=3)
    assert path.converged
    assert path[0].support_fraction == 0 < path[1].support_fraction < path[2].support_fraction


@given(st.integers(0, 10**6))
def test_the_critical_weight_of_a_lasso(seed):
    problem, a, b = lasso(seed, bounds=(0, None) if seed % 2 else None)
    pull = a.T @ b if seed % 2 else np.abs(a.T @ b)
    assert sc.critical_weight(problem) == pytest.approx(max(pull.max(), 0), rel=1e-12)


@pytest.mark.parallel
def test_a_stopped_path_goes_on():
    whole, problem, seen = sc.regularization_path(wavy(12), steps=4), wavy(12), []
    part = sc.regularization_path(
        problem,
        steps=4,
        callback=lambda point, _: seen.append(asdict(point)),
        stop=lambda: len(seen) == 2 and MPI.COMM_WORLD.rank == 0,
    )
    assert not part.converged and "2 of 4" in part.message
    start = [sc.PathPoint(**row) for row in json.loads(json.dumps(seen))]
    resumed = sc.regularization_path(problem, steps=4, start=start)
    assert resumed.converged
    assert [p.objective for p in resumed] == pytest.approx([p.objective for p in whole], rel=1e-10)
    with pytest.raises(sc.SparseControlError, match="other weights"):
        sc.regularization_path(problem, steps=5, start=start)


def test_a_solve_that_does_not_converge_is_reported():
    path = sc.regularization_path(wavy(12), [1e-4], max_iterations=1)
    assert not path.converged and "max_iterations" in path.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"weights": [1], "relative_weights": [1]}, "not both"),
        ({"weights": [-1]}, "not negative"),
        ({"weights": 5}, "use steps"),
        ({"steps": 1}, "steps"),
        ({"smallest": 2}, "smallest"),
        ({"method": "newtn"}, "newtn"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(sc.SparseControlError, match=words):
        sc.regularization_path(lasso()[0], **options)


def test_problems_with_no_path_are_refused():
    with pytest.raises(sc.SparseControlError, match="every weight"):
        sc.regularization_path(poisson(4, lambda x: 0 * x[0], 1e-4, 1))
    with pytest.raises(sc.SparseControlError, match="no weight"):
        sc.critical_weight(lasso(penalty=sc.GroupL1(1, size=2), bounds=(0.01, 2))[0])
