"""Sections and thinned surfaces keep their place, their area and their values."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from sample_meshes import COMM

from sparsecontrol.mesh.gather import Sampler
from sparsecontrol.plotting.patches import Patch, creases, section
from sparsecontrol.plotting.scene import rim


def area(patch):
    first, second, third = patch.points[patch.pieces.T]
    return np.linalg.norm(np.cross(second - first, third - first), axis=1).sum() / 2


def cube(cells, kind="tetrahedron"):
    mesh = dmesh.create_unit_cube(COMM, *[cells] * 3, dmesh.CellType[kind])
    return Sampler(mesh, 1).sample({})


@pytest.mark.parametrize("kind", ["tetrahedron", "hexahedron"])
def test_a_section_of_a_cube_is_a_square_with_the_field_on_it(kind):
    data = cube(3, kind)
    cut = section(data.points, data.ordered("vtk"), data.points @ [1, 2, 3], False, 1, 0.4)
    assert area(cut) == pytest.approx(1) and cut.points[:, 1] == pytest.approx(0.4)
    assert cut.values == pytest.approx(cut.points @ [1, 2, 3])


def test_a_thin_plate_keeps_both_faces_when_it_is_thinned():
    data = cube(20)
    points = data.points * [1, 1, 1e-3]
    whole = Patch.of(points, rim(data, np.arange(len(data.cells))), points[:, 0])
    thinned = whole.thinned(1500)
    assert 300 < len(thinned.pieces) <= 1500 < len(whole.pieces)
    assert area(thinned) == pytest.approx(2, rel=0.2)
    assert thinned.values == pytest.approx(thinned.points[:, 0])
    ends = points[creases(points, rim(data, np.arange(len(data.cells))), silhouette=False)]
    assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum() == pytest.approx(8.004)
