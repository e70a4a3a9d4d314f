"""`place_actuators`, against planted devices and against dense linear algebra."""

import itertools
import json
from dataclasses import asdict

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from cases import TARGETS, constant, integral, interpolated, poisson, square, zero_on_boundary
from dolfinx import fem, mesh
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.spatial.distance import cdist, pdist
from ufl import div, dx, grad, inner, sym

import sparsecontrol as sc
from sparsecontrol.placement.screened import screening
from sparsecontrol.placement.screened.box_qp import minimise

SELF = MPI.COMM_SELF


class Dense:
    """The serial problem a(y, v) = load in dense matrices, with y = 0 where ``held``."""

    def __init__(self, grid, element=("Lagrange", 1), form=None, held=None):
        self.space = space = fem.functionspace(grid, element)
        y, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        forms = (form or laplace)(y, v), inner(y, v) * dx
        stiffness, self.mass = (fem.assemble_matrix(fem.form(f)).to_dense() for f in forms)
        self.points = space.tabulate_dof_coordinates()[:, : grid.geometry.dim]
        self.block = space.dofmap.index_map_bs
        rim = np.isclose(self.points * (1 - self.points), 0).any(axis=1)
        self.free = ~(held(self.points.T) if held else rim)
        free = np.ix_(*[np.repeat(self.free, self.block)] * 2)
        self.green = np.zeros_like(stiffness)
        self.green[free] = np.linalg.inv(stiffness[free])

    def nodes(self, positions):
        gaps = cdist(positions, self.points)
        assert gaps.min(axis=1).max() < 1e-12
        return gaps.argmin(axis=1)

    def state(self, positions, strengths):
        load = np.zeros((len(self.points), self.block))
        load[self.nodes(positions)] = np.reshape(strengths, (len(positions), -1))
        return self.green @ load.ravel()

    def spread(self, values, grid):
        """The same field on a distributed copy of the mesh."""
        space = fem.functionspace(grid, self.space.ufl_element())
        nodes = cdist(space.tabulate_dof_coordinates()[:, : grid.geometry.dim], self.points)
        function = fem.Function(space)
        function.x.array[:] = values.reshape(-1, self.block)[nodes.argmin(axis=1)].ravel()
        return function

    def error(self, nodes, target, limits=(-np.inf, np.inf)):
        """The least L² error with scalar sources at these nodes."""
        if not hasattr(self, "root"):
            self.root = np.linalg.cholesky(self.mass).T
            self.effects = self.root @ self.green
        wanted = self.root @ target(self.points.T)
        return np.sqrt(2 * lsq_linear(self.effects[:, list(nodes)], wanted, limits, "bvls").cost)


def laplace(y, v):
    return inner(grad(y), grad(v)) * dx


def elastic(y, v):
    return (2 * inner(sym(grad(y)), sym(grad(v))) + div(y) * div(v)) * dx


def left(x):
    return np.isclose(x[0], 0)


def tracking(target, form=laplace, held=None, region=dx, element=None, **options):
    """Track a Function, with the state held at zero on the whole boundary or where ``held``."""
    space = target.function_space
    controls = fem.functionspace(space.mesh, element or ("Lagrange", 1, space.value_shape))
    y, u, v = fem.Function(space), fem.Function(controls), ufl.TestFunction(space)
    bc = zero_on_boundary(space)
    if held:
        bc = fem.dirichletbc(fem.Function(space), fem.locate_dofs_geometrical(space, held))
    arguments = {
        "residual": form(y, v) - inner(u, v) * region,
        "cost": 0.5 * inner(y - target, y - target) * dx,
    }
    return sc.ControlProblem(state=y, control=u, bcs=[bc], region=region, **arguments | options)


def assert_recovered(found, positions, strengths):
    assert found.converged
    np.testing.assert_allclose(found.positions, positions, atol=1e-12)
    np.testing.assert_allclose(found.strengths, strengths, rtol=1e-9, atol=1e-9)
    assert found.tracking_error < 1e-10 * found.errors[0]


@pytest.fixture(scope="module")
def dense():
    return Dense(square(24, SELF))


FOUR = np.array([[5, 6], [7, 17], [16, 8], [19, 19]]) / 24, [1.0, -0.7, 2.0, 0.5]


def test_four_planted_sources_are_recovered_and_no_fifth_is_added(dense):
    problem = tracking(dense.spread(dense.state(*FOUR), square(24)))
    found = sc.place_actuators(problem, 5)
    assert_recovered(found, *FOUR)
    assert [len(layout.positions) for layout in found.layouts] == [1, 2, 3, 4, 4]
    assert integral(problem.control * dx) == pytest.approx(sum(FOUR[1]))


@pytest.mark.parametrize("seed", range(4))
def test_sources_that_crowd_together_are_recovered(dense, seed):
    random = np.random.default_rng(seed)
    cells = np.sort(random.choice(49, 4, replace=False))
    positions = (np.column_stack(divmod(cells, 7)) + 4 * seed + 1) / 24
    strengths = random.uniform(0.2, 2, 4) * random.choice([1, 1, -1], 4)
    problem = tracking(dense.spread(dense.state(positions, strengths), square(24, SELF)))
    assert_recovered(sc.place_actuators(problem, 4), positions, strengths)


def test_discs_far_below_the_cells_are_hat_functions_and_the_control_makes_the_state(dense):
    covered = cdist(FOUR[0][:2], dense.points) <= 1e-9
    density = FOUR[1][:2] / (covered @ dense.mass.sum(axis=1)) @ covered
    grid = square(24, SELF)
    problem = tracking(dense.spread(dense.green @ dense.mass @ density, grid))
    with pytest.warns(UserWarning, match="far below the cells' size"):
        assert_recovered(sc.place_actuators(problem, 2, radius=1e-9), FOUR[0][:2], FOUR[1][:2])
    np.testing.assert_allclose(problem.control.x.array, dense.spread(density, grid).x.array, 1e-8)


def test_a_source_is_a_dirac_load_for_a_quadratic_state_and_a_cellwise_control():
    fine, planted = Dense(square(8, SELF), ("Lagrange", 2)), ([[0.25, 0.5], [0.75, 0.125]], [1, 2])
    problem = tracking(fine.spread(fine.state(*planted), square(8, SELF)), element=("DG", 0))
    assert_recovered(sc.place_actuators(problem, 2), *planted)
    assert integral(problem.control * dx) == pytest.approx(3)


@pytest.mark.parallel
def test_forces_on_the_boundary_of_a_solid_are_recovered():
    solid = Dense(square(10, SELF), ("Lagrange", 1, (2,)), elastic, left)
    planted = [[0.4, 1.0], [1.0, 0.3]], [[0.5, -1.0], [0.0, 2.0]]
    problem = tracking(solid.spread(solid.state(*planted), square(10)), elastic, left, ufl.ds)
    assert_recovered(sc.place_actuators(problem, 2), *planted)
    held = sc.place_actuators(problem, 1, limits=([0, -1], [0, 1]), radius=0.15)
    assert held.converged
    assert np.all(held.strengths[:, 0] == 0) and held.strengths[:, 1].max() == 1


def test_sources_on_a_face_of_a_cube_are_recovered_with_multigrid():
    def cube():
        return mesh.create_unit_cube(SELF, 4, 4, 4)

    solid, planted = Dense(cube(), held=left), ([[0.5, 0.25, 1.0], [1.0, 0.75, 0.5]], [2, -1])
    problem = tracking(solid.spread(solid.state(*planted), cube()), held=left, region=ufl.ds)
    assert_recovered(sc.place_actuators(problem, 2, linear_solver="multigrid"), *planted)


@pytest.mark.parallel
def test_sources_are_recovered_from_measurements(dense):
    planted, sensors = (FOUR[0][:2], FOUR[1][:2]), np.arange(3, 625, 17)
    misfit = sc.PointMisfit(dense.points[sensors], dense.state(*planted)[sensors])
    problem = poisson(24, "smooth", 0, 0, cost=None, misfit=misfit)
    assert_recovered(sc.place_actuators(problem, 2), *planted)


def test_two_measurements_need_no_more_than_two_devices():
    misfit = sc.PointMisfit([[0.3, 0.3], [0.6, 0.7]], [1.0, -2.0])
    found = sc.place_actuators(poisson(8, "smooth", 0, 0, cost=None, misfit=misfit), 50)
    assert found.converged and len(found.errors) == 50
    assert len(found.positions) == 2 and found.tracking_error < 1e-10


@pytest.mark.parametrize(
    ("limits", "spacing"), [((-np.inf, np.inf), 0), ((-0.5, 1), 0), ((0, 9), 0.55), ((2, 3), 0)]
)
def test_the_best_of_all_choices_is_found_on_a_coarse_mesh(limits, spacing):
    coarse, target = Dense(square(5, SELF)), TARGETS["smooth"]
    problem = poisson(square(5, SELF), "smooth", 1e-3, 1)
    found = sc.place_actuators(problem, 3, limits=limits, spacing=spacing)
    best = np.inf
    for count, error in enumerate(found.errors, 1):
        for nodes in itertools.combinations(np.flatnonzero(coarse.free), count):
            if np.all(pdist(coarse.points[list(nodes)]) >= spacing):
                best = min(best, coarse.error(nodes, target, limits))
        assert error == pytest.approx(best, rel=1e-9)
    assert np.all((limits[0] <= found.strengths) & (found.strengths <= limits[1]))


def test_the_error_is_five_percent_below_greedy_selection_with_refit(dense):
    target = TARGETS["smooth"]
    found = sc.place_actuators(poisson(square(24, SELF), "smooth", 0, 0), 10)
    assert found.tracking_error == pytest.approx(dense.error(dense.nodes(found.positions), target))
    effects, miss = dense.effects[:, dense.free], dense.root @ target(dense.points.T)
    for count, error in enumerate(found.errors, 1):
        lengths = np.linalg.norm(effects, axis=0) + 1e-13
        unit = (effects / lengths)[:, np.argmax(np.abs(miss @ effects) / lengths)]
        miss, effects = miss - unit * (unit @ miss), effects - np.outer(unit, unit @ effects)
        assert error <= (0.95 if count in (4, 6, 10) else 1 + 1e-9) * np.linalg.norm(miss)


def in_a_corner(comm, n=12, scale=1.0):
    """A symmetric problem, full of ties, whose region lies on few of the ranks."""
    grid = square(n, comm)
    domain = sc.Domain(grid, regions={"corner": lambda x: np.maximum(x[0], x[1]) < 0.51})
    target = interpolated(fem.functionspace(grid, ("Lagrange", 1)), lambda x: 1 - x[0] - x[1])
    grid.geometry.x[:] *= scale
    return tracking(target, region=domain.dx("corner"), bounds=(0, None))


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"spacing": 0.2}, {"limits": (-0.1, 0.4)}])
def test_any_number_of_ranks_gives_the_same_devices(options):
    problem = in_a_corner(MPI.COMM_WORLD)
    found, serial = (sc.place_actuators(p, 3, **options) for p in (problem, in_a_corner(SELF)))
    np.testing.assert_allclose(found.positions, serial.positions, atol=1e-12)
    np.testing.assert_allclose(found.strengths, serial.strengths, rtol=1e-9)
    assert found.positions.max() <= 0.5 + 1e-12
    assert pdist(found.positions).min() >= options.get("spacing", 0.01)
    assert found.strengths.min() >= options.get("limits", [0])[0]


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:These devices overhang", "ignore:No place was found")
def test_a_disk_that_is_wider_than_the_region_stands_alike_on_all_ranks():
    problems = [poisson(square(8, comm), "smooth", 0, 0, 2) for comm in (MPI.COMM_WORLD, SELF)]
    found, serial = (sc.place_actuators(problem, 1, radius=0.55) for problem in problems)
    np.testing.assert_allclose(found.positions, serial.positions, atol=1e-6)
    assert integral(problems[0].control * dx) == pytest.approx(found.strengths[0])
    assert np.abs(problems[1].control.x.array).max() <= 2 + 1e-12


def test_other_units_give_the_same_devices():
    metres, millimetres = (sc.place_actuators(in_a_corner(SELF, scale=s), 2) for s in (1, 1000))
    np.testing.assert_allclose(millimetres.positions, 1000 * metres.positions)
    np.testing.assert_allclose(millimetres.strengths, metres.strengths)


def test_a_source_and_a_warm_boundary_only_shift_the_target(dense):
    grid = square(24, SELF)
    space = fem.functionspace(grid, ("Lagrange", 1))
    y, u, v = fem.Function(space), fem.Function(space), ufl.TestFunction(space)
    rest = 300 + dense.green @ dense.mass.sum(axis=1)
    target = dense.spread(rest + dense.state(FOUR[0][:2], FOUR[1][:2]), grid)
    problem = sc.ControlProblem(
        residual=laplace(y, v) - (1 + constant(grid, 4) * u) * v * dx,
        cost=0.5 * (y - target) ** 2 * dx,
        state=y,
        control=u,
        bcs=[sc.Domain(grid).dirichlet(space, 300.0)],
    )
    found = sc.place_actuators(problem, 2)
    np.testing.assert_allclose(found.strengths, np.array(FOUR[1][:2]) / 4, rtol=1e-8)
    np.testing.assert_allclose(y.x.array, target.x.array, atol=1e-9)


def test_a_small_factor_changes_the_work_and_not_the_answer(dense, monkeypatch):
    monkeypatch.setattr(screening, "_MOST_NUMBERS", 1)
    problem = tracking(dense.spread(dense.state(*FOUR), square(24, SELF)))
    assert_recovered(sc.place_actuators(problem, 4), *FOUR)


@pytest.mark.parallel
def test_a_stopped_run_goes_on_to_the_same_devices():
    problem, seen = poisson(6, "smooth", 0, 0), []
    whole, polls = sc.place_actuators(problem, 3), itertools.count()

    def stop():
        return len(seen) == 2 and next(polls) > 5 and MPI.COMM_WORLD.rank == 0

    part = sc.place_actuators(problem, 3, callback=seen.append, stop=stop)
    assert not part.converged and "2 of 3" in part.message
    assert part.errors == pytest.approx(whole.errors[:2])
    assert integral(problem.control * dx) == pytest.approx(part.strengths.sum())
    stored = [sc.Layout(**row) for row in json.loads(json.dumps([asdict(e) for e in seen]))]
    resumed = sc.place_actuators(problem, 3, start=stored)
    assert resumed.converged
    np.testing.assert_allclose(resumed.strengths, whole.strengths, rtol=1e-10)
    assert len(sc.place_actuators(problem, 3, stop=lambda: True).positions) == 0
    assert len(sc.place_actuators(problem, 3, callback=lambda _: True).errors) == 1


@pytest.mark.parallel
def test_more_devices_than_nodes_and_a_target_that_needs_none():
    assert len(sc.place_actuators(poisson(2, lambda x: 1 + x[0], 0, 0), 6).positions) == 1
    idle = sc.place_actuators(poisson(4, lambda x: 0 * x[0], 0, 0), 3)
    assert idle.converged and idle.positions.shape == (0, 2) and idle.errors == [0, 0, 0]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"count": 0}, "whole number"),
        ({"count": 2.5}, "whole number"),
        ({"radius": -1}, "radius"),
        ({"spacing": np.nan}, "spacing"),
        ({"limits": (2, 1)}, "crossed"),
        ({"limits": 3}, "pair"),
        ({"limits": (5, None)}, "both sides"),
        ({"start": [1]}, "earlier run"),
        ({"callback": 1}, "function"),
    ],
)
def test_bad_arguments_are_refused(options, words):
    with pytest.raises(sc.SparseControlError, match=words):
        sc.place_actuators(poisson(4, "smooth", 0, 0, 1), **{"count": 2} | options)


def test_unsuitable_problems_are_refused():
    target = fem.Function(fem.functionspace(square(4), ("Lagrange", 1)))
    for problem, words in [
        (sc.ArrayProblem(sc.LeastSquares(np.eye(2), np.ones(2))), "steady ControlProblem"),
        (tracking(target, misfit=sc.L1Misfit(target)), "quadratic cost"),
        (tracking(target, region=ufl.ds), "any effect"),
    ]:
        with pytest.raises(sc.SparseControlError, match=words):
            sc.place_actuators(problem, 2)


@given(st.integers(0, 10**6), st.integers(1, 8), st.integers(1, 10))
def test_the_refit_agrees_with_scipy(seed, columns, rows):
    random = np.random.default_rng(seed)
    a = random.normal(size=(rows, columns)) * 10.0 ** random.integers(-2, 3, columns)
    b, lower = random.normal(size=rows), random.uniform(-1, 0.3, columns)
    upper = lower + random.choice([0.5, np.inf], columns)
    x = minimise(a.T @ a, -a.T @ b, lower, upper, random.normal(size=columns))
    assert np.all((lower <= x) & (x <= upper))
    best = lsq_linear(a, b, (lower, upper), "bvls", tol=1e-14).cost
    assert 0.5 * np.sum((a @ x - b) ** 2) <= best * (1 + 1e-9) + 1e-9
