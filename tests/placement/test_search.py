"""`place_actuators` with cases, limits and schedules, against exhaustive searches and Clarabel."""

import itertools
import json
from dataclasses import asdict, replace

from mpi4py import MPI

import daqp
import numpy as np
import pytest
from cases import square
from plates import Plate
from test_tuning import DATA, heaters, limited, loads

import sparsecontrol as sc
from sparsecontrol.placement import strategy

TIMES = np.linspace(0, 1, 6)


def exhaustive(plate, count, limits, ceiling, budget):
    """The least error over all choices of up to ``count`` vertices, with every limit as a row."""
    stiffness, mass = (matrix.toarray() for matrix in plate.matrices())
    green, n = np.linalg.inv(stiffness + 10 * mass), len(mass)
    gram, best = green @ mass @ green, [np.inf]
    misses = [source / 10 - level * plate.shape.x.array for _, source, level in DATA]
    for size in range(1, count + 1):
        best.append(best[-1])
        for nodes in map(list, itertools.combinations(range(n), size)):
            rows, cost = np.vstack([green[:, nodes], np.ones(size)]), 0
            for weight, miss, (_, source, _) in zip((1, 2), misses, DATA, strict=True):
                upper = np.r_[[limits[1]] * size, [ceiling - source / 10] * n, budget]
                lower = np.r_[[limits[0]] * size, [-1e30] * (n + 1)]
                slope = green[nodes] @ mass @ miss
                _, value, status, _ = daqp.solve(
                    gram[np.ix_(nodes, nodes)], slope, rows, upper, lower, primal_tol=1e-12
                )
                cost += weight * (value + miss @ mass @ miss / 2) if status == 1 else np.inf
            best[-1] = min(best[-1], np.sqrt(2 * cost))
    return best[1:]


@pytest.mark.parametrize(
    ("limits", "ceiling", "budget"), [((0, 9), 1.6, 99.0), ((0, 7), 2.0, 13.0)]
)
def test_three_devices_with_cases_and_limits_match_the_exhaustive_search(limits, ceiling, budget):
    plate = limited(4, ceiling=ceiling, budget=budget)
    found = sc.place_actuators(plate.problem, 3, limits=limits, cases=plate.cases())
    assert found.converged and found.strengths.shape == (3, 2)
    np.testing.assert_allclose(found.errors, exhaustive(plate, 3, limits, ceiling, budget), 1e-6)


def test_the_search_meets_limits_that_fewer_devices_cannot():
    plate = limited(8, bottom=0.75)
    found = sc.place_actuators(plate.problem, 2, radius=0.1, limits=(0, 7))
    assert [layout.violation > 1e-8 for layout in found.layouts] == [True, False]
    assert found.converged and plate.y.x.array.min() >= 0.75 - 1e-8
    short = sc.place_actuators(plate.problem, 1, radius=0.1, limits=(0, 7), start=found.layouts)
    assert not short.converged and "lower limit of state_bounds" in short.message


def test_placed_pads_get_the_schedules_of_clarabel_and_a_stopped_run_goes_on():
    more = {"ceiling": 1.2, "budget": 10.0}
    plate = limited(8, TIMES, **more)
    given = heaters(plate, (0, 6), max_rate=8.0)[3:]
    options = {"radius": 0.15, "limits": (0, 6), "max_rate": 8.0, "devices": given}
    found = sc.place_actuators(plate.problem, 2, **options)
    assert found.converged and found.strengths.shape == (2, 5)
    columns = loads(plate)[3:]
    for device in found.devices[1:]:
        sc.tune_devices(plate.problem, [replace(device, strength=1)])
        columns.append(plate.matrices()[1] @ plate.u.x.array)
    strengths, cost, _ = plate.optimum(columns, (0, 6), rate=8.0, **more)
    np.testing.assert_allclose([d.strength for d in found.devices], strengths.T, atol=1e-6)
    assert found.objective == pytest.approx(cost, rel=1e-8)
    start = [sc.Layout(**json.loads(json.dumps(asdict(found.layouts[0]))))]
    resumed = sc.place_actuators(plate.problem, 2, start=start, **options)
    np.testing.assert_allclose(resumed.positions, found.positions, atol=1e-9)


def test_devices_planted_in_a_nonlinear_equation_are_found():
    plate, planted = Plate(6, cubic=5.0), {(1 / 6, 0.5): 4.0, (5 / 6, 4 / 6): 7.0}
    devices = [sc.Device(position=p, strength=s) for p, s in planted.items()]
    plate.shape.x.array[:] = sc.tune_devices(plate.problem, devices).cases[0].states[0].x.array
    found = sc.place_actuators(plate.problem, 2, limits=(0, 20))
    assert found.converged
    np.testing.assert_allclose(found.positions, list(planted))
    np.testing.assert_allclose(found.strengths, list(planted.values()), rtol=1e-7)


@pytest.mark.parallel
def test_point_sources_with_cases_and_limits_are_the_same_on_any_number_of_ranks():
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        plate = limited(square(15, comm), ceiling=2.0)
        found.append(sc.place_actuators(plate.problem, 2, limits=(0, 9), cases=plate.cases()))
    np.testing.assert_allclose(found[0].positions, found[1].positions, atol=1e-12)
    np.testing.assert_allclose(found[0].strengths, found[1].strengths, rtol=1e-9)


@pytest.mark.parametrize(
    "options", [pytest.param({"ignore": "mean"}, marks=pytest.mark.parallel), {"radius": 0.1}]
)
def test_a_coarse_model_comes_within_one_percent_in_half_the_solves(options, monkeypatch):
    problem = Plate(square(24), bounds=(0, None)).problem
    fine = sc.place_actuators(problem, 2, **options)
    monkeypatch.setitem(strategy._LARGE, 2, 100)
    coarse = sc.place_actuators(problem, 2, **options)
    assert coarse.converged and coarse.tracking_error <= 1.01 * fine.tracking_error
    assert coarse.pde_solves <= fine.pde_solves / 2


def test_devices_far_too_weak_take_few_solves_and_heed_a_stop():
    plate, polls = Plate(24), itertools.count()
    found = sc.place_actuators(plate.problem, 2, limits=(0, 1e-4))
    assert found.converged and found.pde_solves < 1000 and "At a limit: 2" in found.message
    stopped = sc.place_actuators(plate.problem, 2, radius=0.1, stop=lambda: next(polls) > 20)
    assert not stopped.converged and stopped.pde_solves <= 20
