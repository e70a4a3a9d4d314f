"""Devices with a shape: their control, where they may stand, and how they slide."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import integral, square
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from plates import Plate
from scipy.optimize import linprog
from scipy.spatial.distance import pdist
from test_placement import elastic, left, tracking
from ufl import dx

import sparsecontrol as sc
from sparsecontrol.placement.geometry.body import place_shape

SELF = MPI.COMM_SELF


def holed(n, comm=SELF):
    """The unit square without its middle ninth."""
    whole = square(n, comm)
    cells = mesh.locate_entities(whole, 2, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 1 / 6 - 1e-9)
    return mesh.create_submesh(whole, 2, cells)[0]


def moments(control, centre):
    """The integral of a control, and its mean offset from a point."""
    values = control.function_space.tabulate_dof_coordinates()[:, : len(centre)] - centre
    weights = fem.assemble_vector(fem.form(ufl.TestFunction(control.function_space) * dx)).array
    return weights @ control.x.array, (weights * control.x.array) @ values


@pytest.mark.parametrize(
    ("shape", "inside"),
    [
        (sc.Disk(0.21), lambda x, y: x**2 + y**2 < 0.21**2),
        (sc.Rectangle((0.5, 0.13)), lambda x, y: (abs(x) < 0.25) & (abs(y) < 0.065)),
        (
            sc.Rod(0.05, 0.5, (3, 4)),
            lambda x, y: (abs(3 * x + 4 * y) < 1.25) & (abs(4 * x - 3 * y) < 0.25),
        ),
    ],
)
def test_the_control_is_the_share_of_each_basis_function_that_is_covered(shape, inside):
    plate, centre = Plate(8), np.array([0.43, 0.52])
    sc.tune_devices(plate.problem, [sc.Device(position=centre, shape=shape, strength=3)])
    x, y = (np.mgrid[:1000, :1000].reshape(2, -1) + np.array([[0.5], [0.3]])) / 1000
    x, y = np.array([x, y])[:, inside(x - centre[0], y - centre[1])]
    shares = []
    for node in plate.space.tabulate_dof_coordinates():
        a, b = 8 * (x - node[0]), 8 * (y - node[1])
        shares.append(np.maximum(1 - np.max(np.abs([a, b, a - b]), axis=0), 0).mean())
    stiffness, mass = plate.matrices()
    control = 3 * np.array(shares) / mass.sum(axis=1)
    np.testing.assert_allclose(plate.u.x.array, control, atol=0.005 * control.max())
    residual = (stiffness + 10 * mass) @ plate.y.x.array - mass @ plate.u.x.array
    assert np.abs(residual).max() < 1e-12


@pytest.mark.filterwarnings("ignore:The radius of a device")
@pytest.mark.parametrize("shape", [sc.Disk(0.2), sc.Rod(0.06, 0.7, (1, 1, 0)), sc.Disk(0.01)])
def test_in_a_solid_the_control_has_the_total_and_the_centre_of_the_shape(shape):
    plate, centre = Plate(mesh.create_unit_cube(SELF, 4, 4, 4)), [0.43, 0.52, 0.61]
    sc.tune_devices(plate.problem, [sc.Device(position=centre, shape=shape, strength=1)])
    total, offset = moments(plate.u, centre)
    assert total == pytest.approx(1) and np.abs(offset).max() < 0.003


def test_a_bound_on_the_density_limits_the_strength_by_the_true_area():
    plate = Plate(20, bounds=(0, 100))
    plate.level.value = 50
    found = sc.place_actuators(plate.problem, 1, radius=0.112)
    assert found.converged and found.strengths[0] == pytest.approx(100 * np.pi * 0.112**2)
    assert plate.u.x.array.max() == pytest.approx(100, rel=0.002)


def test_planted_shapes_are_found_between_the_nodes():
    plate, shape = Plate(12), sc.Rectangle((0.2, 0.1))
    planted = {(0.213, 0.377): 2.0, (0.741, 0.668): 3.0}
    devices = [sc.Device(position=p, shape=shape, strength=s) for p, s in planted.items()]
    plate.shape.x.array[:] = sc.tune_devices(plate.problem, devices).cases[0].states[0].x.array
    found = sc.place_actuators(plate.problem, 2, shape=shape)
    assert found.converged
    np.testing.assert_allclose(found.positions, list(planted), atol=1e-5)
    np.testing.assert_allclose(found.strengths, list(planted.values()), rtol=1e-4)


@pytest.mark.parallel
def test_disks_stay_on_the_plate_off_its_hole_and_apart_on_any_number_of_ranks():
    found = []
    for comm in (MPI.COMM_WORLD, SELF):
        plate = Plate(holed(12, comm), bounds=(0, None))
        plate.shape.interpolate(lambda x: np.exp(-9 * (x[0] - 0.1) ** 2 - 9 * (x[1] - 0.4) ** 2))
        plate.loss.value = 200
        found.append(sc.place_actuators(plate.problem, 2, radius=0.13, clearance=0.02))
    np.testing.assert_allclose(found[0].positions, found[1].positions, atol=1e-4)
    offsets = np.abs(found[0].positions - 0.5)
    assert offsets.max() == pytest.approx(0.5 - 0.15) and not found[0].warnings
    assert np.linalg.norm(np.maximum(offsets - 1 / 6, 0), axis=1).min() >= 0.15 - 1e-9
    assert pdist(found[0].positions).min() >= 0.26 - 1e-9


def test_a_shape_overhangs_only_if_it_may_or_must():
    plate = Plate(8)
    plate.shape.interpolate(lambda x: np.exp(-6 * x[0] - 6 * x[1]))
    inside = sc.place_actuators(plate.problem, 1, radius=0.3)
    np.testing.assert_allclose(inside.positions, [[0.3, 0.3]])
    cut = sc.place_actuators(plate.problem, 1, radius=0.3, overhang=True)
    assert cut.tracking_error < inside.tracking_error and not cut.warnings
    assert cut.positions.min() >= -1e-12 and integral(plate.u * dx) == pytest.approx(
        cut.strengths[0]
    )
    with pytest.warns(UserWarning, match="overhang|No place"):
        assert sc.place_actuators(plate.problem, 1, radius=0.6).converged
    resumed = sc.place_actuators(plate.problem, 2, radius=0.3, start=cut.layouts)
    assert resumed.converged and np.abs(resumed.positions - 0.5).max() <= 0.2 + 1e-9


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:These devices overlap")
@pytest.mark.parametrize("allowed", ["bottom", "both"])
def test_what_lies_on_the_far_side_of_a_thin_plate_is_no_obstacle(allowed):
    grid = mesh.create_box(MPI.COMM_WORLD, [[0, 0, 0], [1, 1, 0.05]], [6, 6, 1])
    faces = {
        "bottom": lambda x: x[2] < 1e-9,
        "patch": lambda x: (x[2] > 0.049) & (np.abs(x[:2] - 0.5).max(axis=0) < 0.17),
        "side": lambda x: x[0] < 1e-9,
    }
    domain, space = sc.Domain(grid, {}, faces), fem.functionspace(grid, ("Lagrange", 1))
    y, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    region = domain.ds("bottom") + domain.ds("patch") if allowed == "both" else domain.ds("bottom")
    residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) + 30 * y * v) * dx - u * v * region
    target, keywords = fem.Function(space), {"state": y, "control": u, "region": region}
    problem = sc.ControlProblem(residual=residual, cost=0.5 * (y - target) ** 2 * dx, **keywords)
    planted = sc.Device(position=(0.3, 0.55, 0), shape=sc.Disk(0.15), strength=1)
    target.x.array[:] = sc.tune_devices(problem, [planted]).cases[0].states[0].x.array
    idle = [sc.Device(region=domain.ds(name), strength=0) for name in ("patch", "side")]
    if allowed == "both":
        idle.append(sc.Device(position=(0.5, 0.5, 0.05), shape=sc.Disk(0.15), strength=0))
    found = sc.place_actuators(problem, 1, radius=0.15, limits=(0, 2), devices=idle, floor=True)
    np.testing.assert_allclose(found.devices[-1].position, planted.position, atol=1e-3)
    assert found.floor <= found.tracking_error + 1e-12
    assert len(found.warnings) == (allowed == "both")  # The pad on the patch does overlap it.


@pytest.mark.parallel
def test_a_pad_stays_on_its_own_fin():
    """Two fins, 0.1 apart. The pad's ball reaches the upper one, and they are joined at x = 0."""
    whole = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [1, 0.15]], [20, 3])
    parts = [lambda x: x[1] < 0.051, lambda x: x[1] > 0.099, lambda x: x[0] < 0.051]
    solid = np.unique(np.concatenate([mesh.locate_entities(whole, 2, each) for each in parts]))
    faces = {"lower": lambda x: abs(x[1] - 0.05) < 1e-9, "upper": lambda x: x[1] > 0.149}
    domain = sc.Domain(mesh.create_submesh(whole, 2, solid)[0], {}, faces)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    y, u, target, v = *(fem.Function(space) for _ in range(3)), ufl.TestFunction(space)
    region = domain.ds("lower") + domain.ds("upper")
    residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) + 30 * y * v) * dx - u * v * region
    cost = 0.5 * (y - target) ** 2 * dx
    problem = sc.ControlProblem(residual=residual, cost=cost, state=y, control=u, region=region)
    planted = sc.Device(position=(0.53, 0.05), shape=sc.Disk(0.2), strength=1)
    target.x.array[:] = sc.tune_devices(problem, [planted]).cases[0].states[0].x.array
    assert integral(u * domain.ds("upper")) == 0
    for other in ({"region": domain.ds("upper")}, {"position": (0.5, 0.15), "shape": sc.Disk(0.2)}):
        given = [sc.Device(strength=0, **other)]
        found = sc.place_actuators(problem, 1, radius=0.2, limits=(0, 2), devices=given, floor=True)
        np.testing.assert_allclose(found.devices[-1].position, planted.position, atol=1e-3)
        assert found.floor <= found.tracking_error + 1e-12 and not found.warnings
    with pytest.raises(sc.SparseControlError, match="outside the control's region"):
        sc.tune_devices(problem, [sc.Device(position=(0.5, 0), shape=sc.Disk(0.2))])


@pytest.mark.parametrize(
    ("places", "overlap"),
    [
        ([(0.75, 0), (1, 0.25)], False),  # around a corner
        ([(0.4, 0), (0.4, 0.32)], False),  # on the two sides of a wedge
        ([(0.3, 0), (0.6, 0)], True),
    ],
)
def test_only_pads_on_one_face_overlap(places, overlap, recwarn):
    grid = square(6, SELF)
    grid.geometry.x[:, 1] *= 0.2 + 0.3 * grid.geometry.x[:, 0]
    space = fem.functionspace(grid, ("Lagrange", 1))
    y, u, v, ds = fem.Function(space), fem.Function(space), ufl.TestFunction(space), ufl.ds(grid)
    residual = (ufl.inner(ufl.grad(y), ufl.grad(v)) + y * v) * dx - u * v * ds
    problem = sc.ControlProblem(residual=residual, cost=y**2 * dx, state=y, control=u, region=ds)
    rated = sc.tune_devices(problem, [sc.Device(position=p, shape=sc.Disk(0.2)) for p in places])
    assert any("overlap" in each for each in rated.warnings) == overlap


def test_devices_make_room_for_one_more():
    found = sc.place_actuators(Plate(8).problem, 4, radius=0.24, limits=(0, 2))
    assert len(found.positions) == 4 and pdist(found.positions).min() >= 0.48 - 1e-9


def test_rods_as_long_as_the_block_slide_across_it_and_avoid_a_given_one():
    plate = Plate(mesh.create_unit_cube(SELF, 4, 4, 4))
    rod = sc.Rod(0.1, 1.0, (0, 0, 1))
    planted = [sc.Device(position=(0.6, 0.32, 0.5), shape=rod, strength=4)]
    plate.shape.x.array[:] = sc.tune_devices(plate.problem, planted).cases[0].states[0].x.array
    found = sc.place_actuators(plate.problem, 1, shape=rod)
    np.testing.assert_allclose(found.positions, [planted[0].position], atol=1e-4)
    cold = [sc.Device(region=plate.domain.dx("middle"), strength=0)]
    found = sc.place_actuators(plate.problem, 1, shape=sc.Rod(0.15, 1, (0, 0, 1)), devices=cold)
    assert found.positions[0, 0] == pytest.approx(0.65) and not found.warnings


@pytest.mark.parallel
def test_a_pad_pushes_along_the_normal_and_stays_on_one_face():
    grid = square(10)
    target = fem.Function(fem.functionspace(grid, ("Lagrange", 1, (2,))))
    problem = tracking(target, elastic, left, ufl.ds)
    pad = {"shape": sc.Disk(0.1), "direction": "normal"}
    planted = sc.tune_devices(problem, [sc.Device(position=(0.63, 1), strength=2, **pad)])
    np.testing.assert_allclose(planted.directions[0], [0, -1], atol=1e-12)
    assert integral(problem.control[1] * ufl.ds) == pytest.approx(-2)
    target.x.array[:] = problem.state.x.array
    found = sc.place_actuators(problem, 1, limits=(0, 5), **pad)
    np.testing.assert_allclose([*found.positions[0], *found.strengths], [0.63, 1, 2], rtol=1e-4)
    target.interpolate(lambda x: np.array([0 * x[0], -(x[0] ** 3)]))
    found = sc.place_actuators(problem, 1, limits=(0, 1e-3), **pad)
    np.testing.assert_allclose(found.positions, [[0.9, 1]])


def test_halving_the_cells_hardly_changes_the_error():
    errors = []
    for n in (32, 64):
        errors.append(sc.place_actuators(Plate(n).problem, 2, radius=0.12, limits=(0, 9)).errors)
    np.testing.assert_allclose(errors[0], errors[1], rtol=0.03)


@given(st.integers(0, 10**6))
def test_a_rectangle_meets_a_segment_exactly_if_their_gap_is_negative(seed):
    random = np.random.default_rng(seed)
    rod = sc.Rod(*random.uniform(0.1, 1, 2), random.normal(size=2))
    body = place_shape(rod, np.zeros(3), np.eye(3)[:2], None)
    ends = np.pad(random.uniform(-1, 1, (2, 2)), ((0, 0), (0, 1)))
    start, along = body.frame[:2] @ ends[0], body.frame[:2] @ (ends[1] - ends[0])
    sides = np.append(body.half[:2] - start, body.half[:2] + start)
    meets = linprog([0], np.append(along, -along)[:, None], sides, bounds=(0, 1)).success
    assert meets == (body.gaps_to(ends[None])[0][0] < 0)
