"""Mixed cells become triangles or tetrahedra that fit together, with their groups and fields."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_checks import middles, noted
from sample_meshes import COMM, is_inlet, matches, modeller, msh_text, size, written

from sparsecontrol.linalg.collective import on_root
from sparsecontrol.mesh.data import Block, RawMesh
from sparsecontrol.mesh.gather import geometry_degree
from sparsecontrol.mesh.validate import facet_keys, tidy

ORDERS = [{}, {"ElementOrder": 2}, {"ElementOrder": 2, "SecondOrderIncomplete": 1}]


def layered(path, dim, **options):
    """Quadrilaterals beside triangles, or hexahedra and prisms under pyramids and tetrahedra."""
    with modeller(MeshSizeMin=0.5, MeshSizeMax=0.5, **options) as gmsh:
        shapes, model = gmsh.model.occ, gmsh.model
        halves = [(2, shapes.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)]
        shapes.removeAllDuplicates()
        if dim == 3:
            layer = shapes.extrude(halves, 0, 0, 0.5, [1], recombine=True)
            shapes.extrude([layer[0], layer[6]], 0, 0, 0.5)
        shapes.synchronize()
        model.mesh.setRecombine(2, 1)
        for number, (kind, name, low, high) in enumerate(
            [(dim, "a", 0, 1), (dim, "b", 1, 2), (dim - 1, "inlet", 0, 0)], 1
        ):
            inside = model.getEntitiesInBoundingBox(low - 0.1, -1, -1, high + 0.1, 2, 2, kind)
            model.addPhysicalGroup(kind, [tag for _, tag in inside], number, name)
        model.mesh.generate(dim)
        gmsh.write(str(path))
        nodes, x, _ = model.mesh.getNodes()
        cells = np.concatenate(model.mesh.getElements(dim)[1])
        right = np.isin(
            cells,
            np.concatenate(
                [
                    e
                    for t in model.getEntitiesForPhysicalGroup(dim, 2)
                    for e in model.mesh.getElements(dim, t)[1]
                ]
            ),
        )
        gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
        views = {"NodeData": (nodes, x[::3] + 2 * x[1::3]), "ElementData": (cells, 1.0 * right)}
        for kind, data in views.items() if path.suffix == ".msh" else []:
            view = gmsh.view.add(kind)
            gmsh.view.addHomogeneousModelData(view, 0, "", kind, *data)
            gmsh.view.write(view, str(path), append=True)
    return path


@pytest.mark.parametrize(
    "order", [*ORDERS[:2], pytest.param(ORDERS[2], marks=pytest.mark.parallel)]
)
@pytest.mark.parametrize(("dim", "suffix"), [(2, "msh"), (3, "msh"), (3, "inp")])
def test_a_mixed_mesh_keeps_its_shape_groups_and_fields(shared_path, dim, suffix, order):
    order = {} if suffix == "inp" else order  # Abaqus has only linear pyramids
    domain, notes = noted(on_root(COMM, lambda: layered(shared_path / f"m.{suffix}", dim, **order)))
    kinds = ["quadrilateral", "triangle"] if dim == 2 else ["hexahedron", "prism", "pyramid"]
    assert all(kind in notes for kind in [*kinds, "were split"])
    assert [size(domain, name) for name in "ab"] == pytest.approx([1, 1])
    assert is_inlet(domain, "inlet")
    outside = np.array(middles(domain)) / [2, 1, 1][:dim]
    assert np.isin(outside, [0, 1]).any(axis=1).all()  # no gap between cells
    assert geometry_degree(domain.mesh) == order.get("ElementOrder", 1)
    if suffix == "msh":
        assert matches(domain.fields["NodeData"], lambda x: x[0] + 2 * x[1])
        assert matches(domain.fields["ElementData"], lambda x: x[0] > 1)


@given(st.integers(0, 2**32 - 1))
def test_distorted_cells_in_any_numbering_fill_their_box_once(seed):
    generator = np.random.default_rng(seed)
    grid = np.indices((4, 4, 4)).reshape(3, -1).T
    numbers = generator.permutation(64).reshape(4, 4, 4)
    points = np.zeros((64, 3))
    points[numbers.ravel()] = grid + generator.uniform(-0.2, 0.2, grid.shape) * (grid % 3 > 0)
    blocks = []
    for i, j, k in itertools.product(range(3), repeat=3):
        c = numbers[[i, i + 1, i + 1, i], [j, j, j + 1, j + 1]][:, k : k + 2].T.ravel()
        if i == j:
            blocks.append(Block("prism", c[None, [0, 1, 2, 4, 5, 6]]))
            blocks.append(Block("hexahedron", c[None, [0, 2, 3, 3, 4, 6, 7, 7]]))  # collapsed
        else:
            blocks.append(Block("hexahedron", c[None]))
    data = tidy(RawMesh(points, blocks, "vtk"))
    corners = data.points[data.cells]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() == pytest.approx(6 * 27)
    assert np.sum(np.unique(facet_keys(data), return_counts=True)[1] == 1) == 6 * 9 * 2


def test_a_quadrilateral_that_is_not_convex_is_cut_inside(tmp_path):
    points = [(0, 0, 0), (1, 0.2, 0), (2, 0, 0), (1, 9, 0), (3, 9, 0)]
    text = msh_text(points, [(3, 1, 1, 2, 3, 4), (2, 2, 3, 5, 4)])
    assert size(noted(written(tmp_path / "m.msh", text))[0], 1) == pytest.approx(8.8)


@pytest.mark.parametrize("suffix", ["msh", "inp", "bdf", "vtk"])
def test_curved_prisms_stay_curved(tmp_path, suffix):
    path = tmp_path / f"m.{suffix}"
    with modeller(ElementOrder=2, SecondOrderIncomplete=1, MeshSizeMax=0.4) as gmsh:
        disk = gmsh.model.occ.addDisk(0, 0, 0, 1, 1)
        gmsh.model.occ.extrude([(2, disk)], 0, 0, 1, [2], recombine=True)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(3)
        gmsh.write(str(path))
    assert size(noted(path)[0]) == pytest.approx(np.pi, rel=2e-4)  # flat: 2.5 % off


def tidied(points, blocks):
    """The mesh, and the corners of the facets that only one cell has."""
    data = tidy(RawMesh(np.array(points, float), blocks, "vtk"))
    _, first, copies = np.unique(facet_keys(data), return_index=True, return_counts=True)
    corners = data.cells[:, data.cell.facets].reshape(-1, data.cell.dim)
    return data, data.points[corners[first[copies == 1]]]


def test_collapsed_quadrilaterals_leave_no_boundary_inside():
    points = [(x, y) for y in range(3) for x in range(3)]
    cells = [[0, 1, 4, 3], [1, 2, 5, 5], [1, 5, 4, 4], [3, 4, 7, 6], [4, 5, 8, 7]]
    data, outside = tidied(points, [Block("quadrilateral", np.array(cells))])
    assert len(data.cells) == len(outside) == 8 and not np.all(outside == 1, axis=2).any()


@given(st.permutations(range(12)))
def test_a_hexahedron_is_cut_to_fit_the_two_triangles_that_meet_its_face(numbers):
    numbers, points = np.array(numbers), np.zeros((12, 3))
    points[numbers] = [(x, y, z) for z in range(3) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
    blocks = [
        Block("hexahedron", numbers[None, :8]),
        Block("prism", numbers[[[4, 5, 6, 8, 9, 10], [4, 6, 7, 8, 10, 11]]]),
    ]
    data, outside = tidied(points, blocks)
    sides = np.diff(data.points[data.cells], axis=1)
    assert abs(np.linalg.det(sides)).sum() / 6 == pytest.approx(2) and len(outside) == 20
