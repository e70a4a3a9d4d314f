"""The floor, against Clarabel with a device at every place."""

from mpi4py import MPI

import numpy as np
import pytest
from cases import interpolated, square
from dolfinx import fem
from plates import Plate
from test_placement import elastic, left, tracking
from test_tuning import DATA, heaters, limited, loads
from ufl import ds

import sparsecontrol as sc

TIMES = np.linspace(0, 1, 5)


def assert_just_below(floor, cost, share=0.98):
    assert share * np.sqrt(2 * cost) <= floor <= (1 + 1e-7) * np.sqrt(2 * cost)


def pads(plate, side, count):
    """The loads of count² squares that are spread evenly over a plate of 8² cells."""
    middles, offsets = np.linspace(side / 2, 1 - side / 2, count), (np.arange(20) - 9.5) / 20
    nodes, mass = plate.space.tabulate_dof_coordinates(), plate.matrices()[1]
    a, b = (8 * (middles[:, None, None] + side * offsets[:, None] - nodes[:, k]) for k in (0, 1))
    a, b = a[:, None, :, None], b[None, :, None]
    hats = np.maximum(1 - np.maximum(np.maximum(abs(a), abs(b)), abs(a - b)), 0).mean(axis=(2, 3))
    return hats.reshape(count**2, -1) / mass.sum(axis=1) @ mass


@pytest.mark.parametrize(
    ("times", "limits", "more"),
    [
        (None, (0, None), {}),
        (None, (0, 0.4), {"ceiling": 1.4}),
        (None, (-3, 3), {"budget": 9.0}),
        (TIMES, (0, 9), {"rate": 0.3, "mean": 0.8}),
    ],
)
def test_a_point_source_at_every_vertex(times, limits, more):
    plate = limited(6, times, **more)
    found = sc.place_actuators(
        plate.problem, 1, limits=limits, max_rate=more.get("rate"), floor=True
    )
    assert_just_below(
        found.floor, plate.optimum(np.eye(49), (limits[0], limits[1] or 100), **more)[1]
    )


def test_pads_anywhere_in_two_cases_with_a_budget_and_a_ceiling():
    more = {"ceiling": 1.3, "budget": 14.0}
    plate, shape = limited(8, **more), sc.Rectangle((0.4, 0.4))
    found = sc.place_actuators(
        plate.problem, 1, shape=shape, limits=(0, 14), cases=plate.cases(), floor=True
    )
    costs = [plate.optimum(pads(plate, 0.4, 11), (0, 14), data=data, **more)[1] for data in DATA]
    assert_just_below(found.floor, costs[0] + 2 * costs[1])


@pytest.mark.parametrize(
    ("times", "limits", "rate"), [(None, (0, 0.5), None), (TIMES, (0, 9), 0.5)]
)
def test_weak_pads_cannot_do_better_than_tile_the_plate(times, limits, rate):
    plate, shape = Plate(8, times), sc.Rectangle((0.25, 0.25))
    found = sc.place_actuators(
        plate.problem, 1, shape=shape, limits=limits, max_rate=rate, floor=True
    )
    more = {"rate": rate} if rate else {}
    assert_just_below(found.floor, plate.optimum(pads(plate, 0.25, 4), limits, **more)[1], 0.9)


def test_given_devices_beside_any_control_within_its_bounds():
    plate = Plate(6, bounds=(0, 4))
    found = sc.tune_devices(plate.problem, heaters(plate, (0, 2)), floor=True)
    columns = np.vstack([loads(plate), plate.matrices()[1].toarray()])
    assert_just_below(found.floor, plate.optimum(columns, (0, [2] * 4 + [4] * 49))[1])


def test_a_nonlinear_equation_is_taken_as_linearised_at_the_layout():
    plate = Plate(4, cubic=1.0, constraints=[sc.Budget(8)])
    found = sc.place_actuators(plate.problem, 2, limits=(0, 9), floor=True)
    everywhere = [sc.Device(position=x[:2], limits=(0, 9)) for x in plate.domain.mesh.geometry.x]
    best = sc.tune_devices(plate.problem, everywhere).tracking_error
    assert found.floor == pytest.approx(best, rel=0.05) and "linearised" in found.message


@pytest.mark.parallel
@pytest.mark.parametrize("radius", [None, 0.1])
def test_pushes_along_the_normals_of_several_faces_on_any_number_of_ranks(radius):
    floors = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        target = fem.Function(fem.functionspace(square(4, comm), ("Lagrange", 1, (2,))))
        target.interpolate(lambda x: np.array([-0.2 * x[0] * x[1], -(x[0] ** 3)]))
        problem = tracking(target, elastic, left, ds, constraints=[sc.Budget(0.3)])
        options = {"radius": radius, "direction": "normal", "limits": (0, 1), "floor": True}
        found = sc.place_actuators(problem, 1 + 2 * (comm is MPI.COMM_SELF), **options)
        floors.append(found.floor)
    assert floors == pytest.approx([found.tracking_error] * 2, rel=0.02)
    assert max(floors) <= found.tracking_error


def test_pads_on_opposite_faces_do_not_share_their_limits():
    grid = square(8, MPI.COMM_SELF)
    sides = sc.Domain(grid, boundaries={"sides": lambda x: np.abs(x[1] - 0.5) > 0.499}).ds("sides")
    target = interpolated(fem.functionspace(grid, ("Lagrange", 1)), lambda x: x[0])
    problem, pad = tracking(target, held=left, region=sides), {"limits": (0, 0.1)}
    found = sc.place_actuators(problem, 1, radius=0.25, floor=True, **pad)
    places = [(x, y) for x in (0.25, 0.75) for y in (0, 1)]
    tiles = [sc.Device(position=place, shape=sc.Disk(0.25), **pad) for place in places]
    assert_just_below(found.floor, sc.tune_devices(problem, tiles).objective, 0.9)


def test_a_stop_during_the_floor_is_told():
    seen = []
    with pytest.warns(UserWarning, match="Stopped before the floor"):
        found = sc.place_actuators(
            Plate(4).problem, 1, floor=True, callback=seen.append, stop=lambda: bool(seen)
        )
    assert found.floor is None and len(found.positions) == 1
