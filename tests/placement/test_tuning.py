"""`tune_devices`, against Clarabel on the whole discrete problem and against plain solves."""

import gc
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import scipy.optimize
from cases import integral, square
from hypothesis import given, settings
from hypothesis import strategies as st
from plates import STRIPS, Plate
from scipy.sparse.linalg import spsolve
from ufl import dx

import sparsecontrol as sc
from sparsecontrol.pde import state_equation
from sparsecontrol.placement.strengths.qp import solve_qp

DATA = (10, 0, 0.8), (10, -4, 1.2)  # those of `Plate.cases`
EVEN, UNEVEN = np.linspace(0, 1, 11), np.linspace(0, 1, 9) ** 1.5


def places(plate):
    return [plate.domain.dx(name) for name in STRIPS] + [plate.domain.ds("top")]


def heaters(plate, limits=(0, 9), **options):
    return [sc.Device(f"h{k}", p, limits=limits, **options) for k, p in enumerate(places(plate))]


def loads(plate):
    return [plate.load(place) for place in places(plate)]


def limited(grid, times=None, terminal=False, **more):
    """The plate with the limits that `Plate.optimum` takes."""
    constraints = [sc.Budget(more["budget"])] if "budget" in more else []
    bounds = more.get("bottom"), more.get("ceiling")
    plate = Plate(grid, times, terminal=terminal, state_bounds=bounds, constraints=constraints)
    if "mean" in more:
        plate.problem.constraints = [*constraints, sc.Constraint(plate.y * dx, upper=more["mean"])]
    return plate


@pytest.mark.parametrize(
    ("limits", "more"),
    [
        ((0, 9), {}),
        ((0, 5), {"ceiling": 1.4}),
        ((-9, 9), {"budget": 12.0}),
        ((0, 9), {"bottom": 0.9, "budget": 16.0}),
        ((-9, 9), {"mean": 1.0, "ceiling": 1.2}),
    ],
)
def test_strengths_in_two_cases_match_clarabel(limits, more):
    plate = limited(8, **more)
    found = sc.tune_devices(plate.problem, heaters(plate, limits), cases=plate.cases())
    assert found.converged, found.message
    best = [plate.optimum(loads(plate), limits, data=data, **more) for data in DATA]
    for k, (strengths, _, states) in enumerate(best):
        np.testing.assert_allclose(np.array(found.strengths)[:, k], strengths[0], atol=1e-6)
        np.testing.assert_allclose(found.cases[k].states[0].x.array, states[0], atol=1e-6)
    assert found.objective == pytest.approx(best[0][1] + 2 * best[1][1], rel=1e-8)
    assert (plate.level.value, plate.source.value) == (1, 0)


@pytest.mark.parametrize(
    ("times", "terminal", "more"),
    [
        (EVEN, False, {"rate": 4.0, "ceiling": 1.1}),
        (EVEN, True, {"budget": 9.0, "mean": 0.8}),
        (UNEVEN, True, {"rate": 4.0, "budget": 10.0, "ceiling": 1.1}),
    ],
)
def test_schedules_match_clarabel(times, terminal, more):
    plate = limited(8, times, terminal, **more)
    found = sc.tune_devices(plate.problem, heaters(plate, max_rate=more.get("rate")))
    strengths, cost, states = plate.optimum(loads(plate), (0, 9), terminal=terminal, **more)
    assert found.converged, found.message
    np.testing.assert_allclose(np.transpose(found.strengths), strengths, atol=1e-6)
    np.testing.assert_allclose([y.x.array for y in found.cases[0].states[1:]], states, atol=1e-6)
    assert found.objective == pytest.approx(cost, rel=1e-8)


def test_a_schedule_ramps_up_from_off_or_from_the_nearest_limit():
    plate = Plate(4, EVEN[:4])
    plate.level.value = 100
    for least in (0, 2):
        found = sc.tune_devices(plate.problem, heaters(plate, (least, 9), max_rate=5.0)[:1])
        np.testing.assert_allclose(found.strengths[0], least + np.array([0.5, 1, 1.5]))


def test_cases_share_one_factorisation_and_a_device_costs_one_run(monkeypatch):
    made, solver = [], state_equation.LinearSolver
    monkeypatch.setattr(
        state_equation, "LinearSolver", lambda *a, **k: made.append(1) or solver(*a, **k)
    )
    plate = Plate(8, EVEN)
    found = sc.tune_devices(plate.problem, heaters(plate), cases=plate.cases())
    assert len(made) == 1 and found.converged
    assert found.pde_solves <= 10 * (4 + 2 * 3)  # A case: at rest, with its strengths, adjoint.


def test_a_case_may_change_the_matrix_and_the_powers_balance_the_loss():
    plate = Plate(8)
    cases = [sc.Case("calm"), sc.Case("windy", setup=lambda: None, values={plate.loss: 14})]
    found = sc.tune_devices(plate.problem, heaters(plate), cases=cases)
    for k, loss in enumerate((10, 14)):
        strengths = np.array(found.strengths)[:, k]
        best = plate.optimum(loads(plate), (0, 9), data=(loss, 0, 1))[0][0]
        np.testing.assert_allclose(strengths, best, atol=1e-6)
        assert strengths.sum() == pytest.approx(loss * integral(found.cases[k].states[0] * dx))


def test_the_result_rates_to_itself_and_fixed_devices_share_the_budget():
    plate = limited(8, EVEN, budget=8.0)
    devices = heaters(plate)
    devices[0] = replace(devices[0], strength=2.5)
    devices.append(sc.Device(position=[0.6, 0.7], shape=sc.Disk(0.15), limits=(0, 9)))
    found = sc.tune_devices(plate.problem, devices, cases=plate.cases())
    assert np.sum(found.strengths, axis=0).max() == pytest.approx(8)
    assert np.all(found.strengths[0] == 2.5) and found.strengths[0].shape == (2, 10)
    rated = sc.tune_devices(plate.problem, found.devices, cases=plate.cases())
    assert rated.converged and rated.objective == pytest.approx(found.objective, rel=1e-12)
    np.testing.assert_allclose(found.centres[[0, 3, 4]], [[0.125, 0.5], [0.5, 1], [0.6, 0.7]])


def test_multipliers_are_the_derivatives_by_the_limits():
    def tuned(ceiling=1.15, budget=11.0, mean=0.8, most=4.0, rate=6.0):
        plate = limited(8, EVEN, ceiling=ceiling, budget=budget, mean=mean)
        devices = heaters(plate, (-9, most), max_rate=rate)
        return sc.tune_devices(plate.problem, devices, cases=plate.cases())

    found = tuned()
    of_limits, of_rates = np.sum(found.device_multipliers, axis=0)
    for key, value, multiplier in [
        ("ceiling", 1.15, found.state_multipliers[1]),
        ("budget", 11, found.multipliers[0]),
        ("mean", 0.8, found.multipliers[1]),
        ("most", 4, of_limits),
        ("rate", 6, of_rates),
    ]:
        fall = found.objective - tuned(**{key: value + 1e-6}).objective
        assert fall / 1e-6 == pytest.approx(multiplier, rel=1e-3) and multiplier > 1e-6, key


def test_limits_that_cannot_be_met_are_named_and_approached():
    plate = limited(8, bottom=1.0, budget=6.0)
    found = sc.tune_devices(plate.problem, heaters(plate))
    assert not found.converged and "lower limit of state_bounds" in found.message
    stiffness, mass = plate.matrices()
    effects = spsolve((stiffness + 10 * mass).tocsc(), np.transpose(loads(plate)))
    rows = np.block([[-effects, -np.ones((len(effects), 1))], [np.ones(4), np.zeros(1)]])
    least = scipy.optimize.linprog([0, 0, 0, 0, 1], rows, [-1] * len(effects) + [6]).fun
    assert found.violation == pytest.approx(least, rel=1e-5)
    assert sum(found.strengths) <= 6 + 1e-9
    rated = sc.tune_devices(plate.problem, heaters(plate, strength=3))
    assert not rated.converged and "the budget, by 6" in rated.message
    assert sc.tune_devices(plate.problem, []).violation == 1


@pytest.mark.parametrize("times", [None, np.linspace(0, 1, 4)])
def test_a_nonlinear_equation_gets_the_strengths_of_a_general_optimiser(times):
    plate = Plate(4, times, cubic=5.0, state_bounds=(None, 1.2))
    devices = heaters(plate, (0, 20))[::2]
    found = sc.tune_devices(plate.problem, devices)
    assert found.converged, found.message
    known = {}

    def rated(x):
        if (key := x.tobytes()) not in known:
            fixed = [replace(d, strength=s) for d, s in zip(devices, x.reshape(2, -1), strict=True)]
            known[key] = sc.tune_devices(plate.problem, fixed)
        return known[key]

    def room(x):
        return 1.2 - np.ravel([y.x.array for y in rated(x).cases[0].states])

    x = np.ravel(found.strengths)
    assert room(x).min() == pytest.approx(0, abs=1e-9)
    # The gradient by differences is a sum of the binding limits' with weights of one sign.
    steps = 1e-5 * np.eye(len(x))
    gradient = [rated(x + e).objective - rated(x - e).objective for e in steps]
    normals = np.array([(room(x + e) - room(x - e))[room(x) < 1e-8] for e in steps])
    assert scipy.optimize.nnls(normals, gradient)[1] < 1e-5 * np.linalg.norm(gradient)


@pytest.mark.parametrize("ignore", ["mean", "plane"])
def test_what_is_ignored_is_fitted_like_a_further_device(ignore):
    plate = Plate(8)
    found = sc.tune_devices(plate.problem, heaters(plate, (None, None))[1:], ignore=ignore)
    stiffness, mass = plate.matrices()
    x = plate.space.tabulate_dof_coordinates()
    modes = np.column_stack([np.ones(len(x)), x[:, :2]])[:, : 1 if ignore == "mean" else 3]
    effects = spsolve((stiffness + 10 * mass).tocsc(), np.transpose(loads(plate)[1:]))
    root = np.linalg.cholesky(mass.toarray()).T
    best, square_error = np.linalg.lstsq(
        root @ np.hstack([effects, -modes]), root @ plate.shape.x.array
    )[:2]
    np.testing.assert_allclose(found.strengths, best[:3], rtol=1e-8)
    np.testing.assert_allclose(found.cases[0].ignored[0].x.array, modes @ best[3:], atol=1e-8)
    assert found.tracking_error**2 == pytest.approx(square_error[0])


@pytest.mark.parallel
def test_any_number_of_ranks_gives_the_same_schedules():
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        plate = limited(square(8, comm), EVEN[:5], ceiling=0.5, budget=6.0, mean=0.4)
        devices = heaters(plate, max_rate=5.0)
        devices.append(sc.Device(position=[0.5, 0.6], shape=sc.Rectangle((0.3, 0.2))))
        found.append(sc.tune_devices(plate.problem, devices, cases=plate.cases()))
    assert found[0].converged
    np.testing.assert_allclose(found[0].strengths, found[1].strengths, atol=1e-8)


def test_a_stopped_run_says_so_and_no_run_leaves_a_cycle():
    plate = Plate(8)
    stopped = sc.tune_devices(plate.problem, heaters(plate), stop=lambda: True)
    assert not stopped.converged and "Stopped" in stopped.message
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        sc.place_actuators(plate.problem, 1, stop=lambda: False)
        sc.place_actuators(plate.problem, 1, radius=0.2, limits=(0, 20), floor=True)
        gc.collect()
        kinds = {type(each).__module__ for each in gc.garbage}
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert not [kind for kind in kinds if str(kind).startswith("sparsecontrol")]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("device", "options", "words"),
    [
        ({"position": [3, 3]}, {}, "outside"),
        ({"position": [3, 3], "shape": sc.Disk(0.1)}, {}, "outside"),
        ({"position": [0.5]}, {}, "2 coordinates"),
        ({"shape": sc.Rectangle((1, 1, 1))}, {}, "2 dimension"),
        ({"shape": sc.Rod(0.1, 0.3, (1, 0, 1))}, {}, "axis"),
        ({"strength": [1, 2]}, {}, "a finite number"),
        ({"strength": {"other": 1}}, {"cases": [sc.Case("idle")]}, "names the cases"),
        ({"limits": (2, 1)}, {}, "crossed"),
        ({"max_rate": 1}, {}, "in time"),
        ({"direction": (1, 0)}, {}, "vector control"),
        ({"direction": "normal"}, {}, "on a boundary"),
        ({}, {"cases": [sc.Case("a"), sc.Case("a")]}, "Two cases"),
        ({}, {"cases": [sc.Case(str(k)) for k in range(101)]}, "to 100"),
        ({}, {"ignore": "tilt"}, "ignore"),
    ],
)
def test_bad_devices_and_cases_are_refused(device, options, words):
    problem, device = Plate(square(4)).problem, sc.Device(**{"position": [0.5, 0.5]} | device)
    with pytest.raises(sc.SparseControlError, match=words):
        sc.tune_devices(problem, [device], **options)


@settings(max_examples=50)
@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 10), st.integers(0, 12))
def test_the_dense_program_meets_its_optimality_conditions(seed, n, rank, m):
    random = np.random.default_rng(seed)
    factor, rows = random.normal(size=(rank, n)), random.normal(size=(m, n))
    hessian, slope, sides = factor.T @ factor, factor.T @ random.normal(size=rank), random.random(m)
    found = solve_qp(hessian, slope, -np.ones(n), np.ones(n), rows, sides, polish=True)
    gradient = hessian @ found.x + slope + found.multipliers @ rows
    assert np.abs(np.clip(found.x - gradient, -1, 1) - found.x).max() < 1e-8
    assert np.abs(np.minimum(found.multipliers, sides - rows @ found.x)).max(initial=0) < 1e-8
