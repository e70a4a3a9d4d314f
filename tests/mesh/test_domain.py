"""Measures and Dirichlet conditions by name."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from hypothesis import given
from hypothesis import strategies as st
from launch import ROOT
from sample_meshes import COMM, HALVES, interpolated, msh_text, size, written

from sparsecontrol import SparseControlError
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.groups import Groups, Label
from sparsecontrol.mesh.read import read_mesh, unit_square

parallel = pytest.mark.parallel


@pytest.fixture(scope="module")
def square():
    return unit_square(4)


@parallel
def test_overlapping_groups_and_plain_measures_work_in_one_form():
    mesh = unit_square(8).mesh
    domain = Domain(
        mesh,
        {
            "west": lambda x: x[0] <= 0.5,
            "band": lambda x: x[1] <= 0.25,
            "dot": lambda x: x[0] + x[1] > 1.7,
        },
        {"low": lambda x: x[1] <= 0.25, "floor": lambda x: x[1] == 0},
    )
    measures = {
        ufl.dx: 1,
        domain.dx(): 1,
        domain.dx("west"): 0.5,
        domain.dx("band")(degree=2): 0.25,
        domain.dx(["band", "west"]): 0.625,
        domain.dx("dot"): 2 / 128,  # some ranks have none of it
        ufl.ds: 4,
        domain.ds("low"): 1.5,
        domain.ds("floor"): 1,
    }
    weights = [fem.Constant(mesh, 0.0) for _ in measures]
    form = fem.form(
        sum(weight * measure for weight, measure in zip(weights, measures, strict=True))
    )
    for weight, expected in zip(weights, measures.values(), strict=True):
        weight.value = 1
        assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(expected)
        weight.value = 0


@given(st.lists(st.sets(st.integers(0, 17), min_size=1), min_size=1, max_size=5))
def test_the_tags_of_a_group_cover_exactly_its_cells(sets):
    mesh = unit_square(3).mesh
    original = mesh.topology.original_cell_index
    members = {Label.of(i): np.flatnonzero(np.isin(original, list(s))) for i, s in enumerate(sets)}
    groups = Groups(mesh, 2, members)
    for label, cells in members.items():
        tagged = groups.tags.indices[np.isin(groups.tags.values, groups.ids(label.name))]
        assert np.array_equal(tagged, cells)


@parallel
def test_the_plate():
    plate = read_mesh(ROOT / "meshes" / "plate.msh")
    assert (plate.regions, plate.boundaries) == (["steel", "copper", "heaters"], ["rim", "holes"])
    areas = [size(plate, names) for names in ("Copper", 3, "3", ["copper", "heaters"])]
    assert areas == pytest.approx([0.008, 0.0294, 0.0294, 0.0294 + 0.04 * 0.06])
    with pytest.raises(SparseControlError, match=r"Did you mean 'heaters'.*'steel', 'copper'"):
        plate.dx("heater")
    with pytest.raises(SparseControlError, match=r"no boundary 'steel'.*'rim', 'holes'"):
        plate.ds("steel")
    for names in ([], 1.5, True):
        with pytest.raises(SparseControlError, match="'steel'"):
            plate.dx(names)


@parallel
def test_empty_regions_and_inner_boundaries(shared_path):
    text = msh_text(elements=[*HALVES, (1, 5, 1, 3), (1, 6, 1, 3)], names=[(2, 9, "void")])
    domain = read_mesh(written(shared_path / "m.msh", text), refine=2)
    assert (domain.regions, domain.boundaries) == (["1"], ["5", "6"])
    with pytest.raises(SparseControlError, match="'void' is empty"):
        domain.dx("void")
    with pytest.raises(SparseControlError, match="inside the mesh"):
        domain.ds(5)
    space = fem.functionspace(domain.mesh, ("Lagrange", 1))
    x, y, _ = space.tabulate_dof_coordinates().T
    assert np.array_equal(
        imposed(space, domain.dirichlet(space, 1, on=6)).x.array, abs(x - y) < 1e-9
    )


@parallel
def test_any_mesh_with_its_tags():
    mesh = dmesh.create_unit_interval(COMM, 8)
    cells = dmesh.locate_entities(mesh, 1, lambda x: x[0] <= 0.25)
    domain = Domain(mesh, dmesh.meshtags(mesh, 1, cells, 4), {"end": lambda x: x[0] == 1})
    assert (domain.regions, domain.boundaries, size(domain, 4)) == (
        ["4"],
        ["end"],
        pytest.approx(0.25),
    )
    with pytest.raises(SparseControlError, match="local entity indices"):
        Domain(mesh, {"bad": [99] if COMM.rank == 0 else []})


def imposed(space, condition):
    function = fem.Function(space)
    condition.set(function.x.array)
    return function


@pytest.mark.parametrize("part", [(), (0,), pytest.param((0, 1), marks=parallel), (1,)])
@pytest.mark.parametrize(
    "kind", ["number", "numbers", "constant", "callable", "function", "coarser"]
)
def test_every_kind_of_dirichlet_value_on_every_kind_of_space(square, part, kind):
    domain = square
    mesh, lagrange = domain.mesh, ("Lagrange", "triangle", 2)
    elements = [basix.ufl.element(*lagrange, shape=(2,)), basix.ufl.element(*lagrange)]
    space = whole = fem.functionspace(
        mesh, basix.ufl.mixed_element(elements) if part else elements[0]
    )
    for index in part:
        space = space.sub(index)
    shape = tuple(space.value_shape)
    numbers = np.array([2.0, 3.0]) if shape and kind != "number" else np.full(shape, 2.0)

    def formula(x):
        return np.multiply.outer(numbers, 1 + x[0])

    value = {
        "number": 2,
        "numbers": numbers.tolist(),
        "constant": fem.Constant(mesh, numbers),
        "callable": formula,
        "function": interpolated(mesh, formula, ("Lagrange", 2, shape)),
        "coarser": interpolated(mesh, formula, ("Lagrange", 1, shape)),
    }[kind]
    function = total = imposed(whole, domain.dirichlet(space, value, on="left"))
    for index in part:
        function = function.sub(index)
    function = function.collapse() if part else function
    on_left = function.function_space.tabulate_dof_coordinates()[:, 0] < 1e-9
    assert function.x.array == pytest.approx(np.multiply.outer(on_left, numbers).ravel())
    assert total.x.array.sum() == pytest.approx(function.x.array.sum())  # nothing else is set


def test_a_dirichlet_value_can_change_later():
    domain = unit_square(2)
    function = interpolated(domain.mesh, lambda x: 0 * x[0])
    space, constant = function.function_space, fem.Constant(domain.mesh, 0.0)
    conditions = [domain.dirichlet(space, value) for value in (function, constant)]
    function.x.array[:] = constant.value = 5
    inner = np.isclose(space.tabulate_dof_coordinates()[:, :2], 0.5).all(axis=1)
    for condition in conditions:
        assert np.array_equal(imposed(space, condition).x.array, 5 * ~inner)


@pytest.mark.parametrize(
    ("element", "value", "cause"),
    [
        (("Lagrange", 1), [1, 2], "must be a number"),
        (("Lagrange", 1), "hot", "must be a number"),
        (("Lagrange", 1), np.nan, "NaN"),
        (("Lagrange", 1), lambda x: np.where(x[0] + x[1] > 1.9, np.inf, 0), "NaN"),
        (("Lagrange", 1, (2,)), lambda x: x[0], "shape"),
        (("Lagrange", 1), lambda x: x[:, 0], "return n values"),
        (("Lagrange", 1), lambda x: None, "return n values"),
        (("Lagrange", 1, (2,)), lambda x: np.ones((2, 1)), "2 rows of n values"),
        (("DG", 0), 0, "continuous"),
    ],
)
@parallel
def test_bad_dirichlet_values(square, element, value, cause):
    with pytest.raises(SparseControlError, match=cause):
        square.dirichlet(fem.functionspace(square.mesh, element), value)


@parallel
def test_a_ufl_expression_on_the_whole_boundary(square):
    space = fem.functionspace(square.mesh, ("Lagrange", 1))
    condition = square.dirichlet(space, 1 + ufl.SpatialCoordinate(square.mesh)[0])
    x = space.tabulate_dof_coordinates()[:, :2]
    outside = abs(x - 0.5).max(axis=1) > 0.49
    assert imposed(space, condition).x.array == pytest.approx(outside * (1 + x[:, 0]))
