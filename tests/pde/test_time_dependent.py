"""Control of the heat equation, linear and not."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from cases import TARGETS, constant, everywhere, heat, interpolated, square, zero_on_boundary
from dolfinx import fem
from independent import free_dofs, matrix, minimise, vector
from ufl import dx, grad, inner

import sparsecontrol as sc
from sparsecontrol.linalg.linear_solver import LinearSolver

UNEVEN = np.array([0, 0.05, 0.2, 0.3, 0.4, 0.7, 1.0])


def by_clarabel(n, times, alpha, penalty, bounds):
    """The space-time problem of ``heat`` with a terminal cost, in all states and controls."""
    space = fem.functionspace(square(n, MPI.COMM_SELF), ("Lagrange", 1))
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = matrix(trial * test * dx), matrix(inner(grad(trial), grad(test)) * dx)
    weights, free = vector(test * dx), free_dofs(space, [zero_on_boundary(space)])
    shape, lengths = interpolated(space, TARGETS["smooth"]).x.array, np.diff(times)
    steps, inside = len(lengths), mass[free][:, free]
    rate = sp.diags_array(1 / lengths) @ (sp.eye_array(steps) - sp.eye_array(steps, k=-1))
    each = sp.eye_array(steps)
    scheme = sp.hstack(
        [
            sp.kron(rate, inside) + sp.kron(each, stiffness[free][:, free]),
            -sp.kron(each, mass[free]),
        ]
    )
    start = np.kron(np.eye(steps)[0] / lengths[0], (mass @ shape)[free] / 2)
    tracked, wave = lengths + np.eye(steps)[-1], np.cos(4 * times[1:])
    quadratic = sp.block_diag(
        [sp.kron(sp.diags_array(tracked), inside), alpha * sp.kron(sp.diags_array(lengths), mass)]
    )
    count = steps * len(weights)
    linear = np.append(-np.kron(tracked * wave, (mass @ shape)[free]), np.zeros(count))
    controls = sp.eye_array(count, len(linear), k=len(linear) - count, format="csr")
    if isinstance(penalty, sc.GroupL1):
        rows = sp.csr_array(sp.diags_array(np.repeat(lengths**0.5, len(weights))) @ controls)
        norm = (rows[np.arange(count).reshape(steps, -1).T.ravel()], 0, penalty.weight * weights)
    elif isinstance(penalty, sc.TotalVariation):
        cellwise = ufl.TestFunction(fem.functionspace(space.mesh, ("DG", 0, (2,))))
        rows = (
            sp.kron(sp.diags_array(lengths), matrix(inner(grad(trial), cellwise) * dx)) @ controls
        )
        norm = (rows, 0, np.full(rows.shape[0], penalty.weight))
    else:
        norm = (controls, 0, penalty.weight * np.kron(lengths, weights))
    value, _ = minimise(quadratic, linear, (scheme, start), [norm], bounds and (controls, *bounds))
    return value + tracked @ wave**2 * (shape @ mass @ shape) / 2


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("alpha", "penalty", "bounds"),
    [
        (1e-4, sc.L1(1e-3), None),
        (1e-4, sc.GroupL1(2e-3), None),
        (1e-4, sc.GroupL1(1e-3), (0, 5)),
        (0, sc.L1(1e-3), (-10, 20)),
        (0, sc.GroupL1(2e-3), None),
        (1e-4, sc.TotalVariation(5e-5), None),
    ],
    ids=str,
)
def test_linear_problems_match_clarabel(alpha, penalty, bounds):
    problem = heat(6, 6, alpha, penalty, terminal=True, times=UNEVEN, bounds=bounds)
    assert sc.taylor_test(problem).passed
    result = sc.solve(problem, rtol=1e-9)
    assert result.converged and result.support_fraction > 0
    assert result.objective == pytest.approx(
        by_clarabel(6, UNEVEN, alpha, penalty, bounds), rel=2e-9
    )


@pytest.mark.parametrize("alpha", [1e-4, 0])
def test_group_actuators_stay_in_place_and_l1_ones_do_not(alpha):
    def switching(penalty):
        result = sc.solve(heat(8, 20, alpha, penalty))
        on = np.array([u.x.array != 0 for u in result.controls])
        assert result.converged and not on.any(axis=0).all()
        return np.sum(on.any(axis=0) != on.all(axis=0))

    assert switching(sc.GroupL1(1e-3)) == 0 < switching(sc.L1(1e-3))


def test_a_linear_step_is_factorised_once_and_solves_grow_with_the_steps(monkeypatch):
    updates, update = [], LinearSolver.update
    monkeypatch.setattr(LinearSolver, "update", lambda *a: updates.append(update(*a)))
    short, long = (sc.solve(heat(8, steps, 1e-4, sc.L1(1e-3))) for steps in (15, 60))
    assert len(updates) == 2 and long.pde_solves <= 5 * short.pde_solves


@pytest.mark.parallel
def test_results_hold_the_history_and_a_second_solve_goes_on_from_it():
    problem = heat(6, 5, 1e-4, sc.L1(1e-3))
    initial = problem.previous.x.array.copy()
    result = sc.solve(problem)
    assert (len(result.controls), len(result.states)) == (5, 6)
    assert everywhere(result.states[0].x.array == initial)
    assert everywhere(problem.previous.x.array == initial)
    assert everywhere(result.states[-1].x.array == problem.state.x.array)
    assert everywhere(result.controls[-1].x.array == problem.control.x.array)
    assert sc.solve(problem).iterations == 0
    problem.control.x.array[:] = 0
    assert sc.solve(problem).history[0].objective == pytest.approx(result.history[0].objective)


@pytest.mark.parallel
def test_more_steps_than_there_are_communicators():
    assert len(sc.solve(heat(2, 1100, 1e-2, sc.L1(1.0))).states) == 1101


@pytest.mark.parallel
def test_a_nonlinear_problem_has_exact_derivatives_and_one_answer():
    def problem(comm, **options):
        return heat(square(6, comm), 4, 1e-4, sc.L1(1e-3), lambda y: 20 * y**3, True, **options)

    taylor = sc.taylor_test(problem(MPI.COMM_WORLD), size=10)
    assert taylor.gradient_order == pytest.approx(2, abs=0.1)
    assert taylor.hessian_order == pytest.approx(3, abs=0.2)
    result = sc.solve(problem(MPI.COMM_WORLD))
    other = sc.solve(problem(MPI.COMM_SELF, gauss_newton=True), "reduced-oesom")
    assert result.converged and result.objective == pytest.approx(other.objective, rel=1e-9)


def midpoint_problem(**options):
    """Crank-Nicolson, a control in the coefficient, and data that follow the time."""
    space = fem.functionspace(square(4), ("Lagrange", 1))
    y, before, u, wall = (fem.Function(space) for _ in range(4))
    v, time, middle = ufl.TestFunction(space), constant(space.mesh, 0), (y + before) / 2
    diffusion = (1 + time) * inner(grad(middle), grad(v))
    arguments = {
        "residual": (10 * (y - before) * v + diffusion + u * middle**2 * v - u * v) * dx,
        "cost": ((middle - 1) ** 2 + 1e-2 * u**2 + 1e-2 * u * before) * dx,
        "bcs": [sc.Domain(space.mesh).dirichlet(space, wall)],
        "before_step": lambda t: wall.x.array.fill(t),
        "times": [0, 0.1, 0.2, 0.3],
        "time": time,
        "penalty": sc.L1(1e-2),
        "previous": before,
    }
    return sc.TimeDependentProblem(state=y, control=u, **arguments | options)


@pytest.mark.parallel
def test_the_adjoint_is_exact_for_any_one_step_scheme():
    problem = midpoint_problem()
    taylor = sc.taylor_test(problem, size=5)
    assert taylor.hessian_order == pytest.approx(3, abs=0.2) and taylor.passed
    result = sc.solve(problem)
    corner = np.abs(problem.state.function_space.tabulate_dof_coordinates()).sum(axis=1) < 1e-9
    assert result.converged
    for t, state in zip(problem.times, result.states, strict=True):
        assert everywhere(state.x.array[corner] == t)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"times": [0, 1, 1]}, "increase"),
        ({"times": 3}, "two or more"),
        ({"time": 0.0}, "Constant"),
        ({"cost": None}, "cost or a terminal_cost"),
        ({"penalty": sc.GroupL1(1, operator=grad)}, "GroupL1 takes no operator"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(sc.SparseControlError, match=cause):
        sc.solve(midpoint_problem(**options))
