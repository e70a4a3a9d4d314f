"""STEP files: joined solids, a group for each solid and face, units, and the picture of groups."""

import re

import matplotlib.image
import numpy as np
import pytest
from mesh_checks import SAMPLES, box, middles, noted
from sample_meshes import COMM, cell_count, modeller, size, written

from sparsecontrol import SparseControlError, read_mesh
from sparsecontrol.cli.mesh import mesh_report

MOULD = SAMPLES / "mould.step"


@pytest.mark.parallel
def test_the_mould_is_one_piece_with_a_group_for_each_solid_and_face():
    domain, notes = noted(MOULD, size=14)
    assert not notes and box(domain) == [[0, 0, 0], [200, 120, 40]]
    assert domain.regions == [f"solid {i}" for i in range(1, 6)]
    assert domain.boundaries == [f"face {i}" for i in range(1, 24)]
    assert size(domain) == pytest.approx(200 * 120 * 40 - 120 * 70 * 8)
    assert [size(domain, i) for i in range(2, 6)] == pytest.approx([np.pi * 25 * 120] * 4, rel=0.08)
    assert {z for _, _, z in middles(domain, "face 1")} == {0}
    assert set(middles(domain)) < set(middles(domain, domain.boundaries))
    with pytest.raises(SparseControlError, match="lies inside the mesh"):
        domain.ds("face 6")  # between the block and a cartridge


def cad_file(path, build):
    with modeller() as gmsh:
        build(gmsh.model.occ)
        gmsh.model.occ.synchronize()
        gmsh.write(str(path))
    return path.read_text()


def test_inches_stay_inches_and_named_solids_that_overlap_keep_their_names(tmp_path):
    text = cad_file(tmp_path / "m.step", lambda cad: [cad.addBox(x, 0, 0, 2, 1, 1) for x in (0, 1)])
    inch = "( CONVERSION_BASED_UNIT('INCH',#90001) LENGTH_UNIT() NAMED_UNIT(#90003) )"
    millimetre = "( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.) )"
    added = f"""DATA;\n#90001 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),#90002);
#90002 = {millimetre};\n#90003 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);"""
    text = text.replace(millimetre, inch).replace("DATA;", added)
    text = re.sub(r"Open CASCADE STEP translator [\d.]+ \d+\.2", "heater", text)
    domain, notes = noted(written(tmp_path / "M.STP", text), size=0.25)
    assert np.allclose(box(domain), [[0, 0, 0], [3, 1, 1]]) and 500 < cell_count(domain) < 2500
    assert [size(domain, name) for name in (1, "solid 2", "heater")] == pytest.approx([2, 2, 2])
    assert "inches" in notes and "0.0254" in notes and "solid 1 and solid 2 overlap" in notes


def test_flat_faces_give_a_2d_mesh_of_a_size_that_suits(tmp_path):
    cad_file(tmp_path / "m.step", lambda cad: [cad.addRectangle(x, 0, 3, 1, 1) for x in (0, 1)])
    domain, notes = noted(tmp_path / "m.step")
    assert (domain.regions, len(domain.boundaries)) == (["face 1", "face 2"], 7)
    assert (domain.mesh.geometry.dim, domain.height, notes) == (2, 3, "")
    assert size(domain) == pytest.approx(2) and 2000 < cell_count(domain) < 10_000


def test_sizes_and_files_that_are_refused(tmp_path):
    with pytest.raises(SparseControlError, match=r"size of 0\.004 .* limit of 10,000,000"):
        read_mesh(MOULD, size=0.004)
    with pytest.raises(SparseControlError, match="size must be a positive"):
        read_mesh(MOULD, size=0)
    with pytest.raises(SparseControlError, match="size is for STEP"):
        read_mesh(SAMPLES / "raised.msh", size=1)
    text = MOULD.read_text()
    for content, cause in [(text[:30000], "truncated"), (text.replace("#714 =", "#7 ="), "#714")]:
        with pytest.raises(SparseControlError, match=cause):
            read_mesh(written(tmp_path / "m.step", content))


@pytest.mark.parallel
def test_the_picture_shows_each_group_where_it_lies(shared_path):
    file, picture = SAMPLES / "cae_same_name.inp", shared_path / "groups.png"
    assert f"Wrote {picture}" in mesh_report(file, COMM, size=None, picture=picture, as_json=False)
    red, _, blue = np.moveaxis(matplotlib.image.imread(picture)[..., :3], 2, 0)
    # Two tiles: the region is the right half of the first, the boundary the second's left edge.
    region, boundary = (
        np.nonzero(a > b + 0.3)[1] / red.shape[1] for a, b in ((blue, red), (red, blue))
    )
    assert 0.24 < region.min() < region.max() < 0.5 < boundary.min() < boundary.max() < 0.56


def test_solids_a_rounding_error_apart_are_joined_and_names_keep_their_slashes(tmp_path):
    starts = (0, 50 + 1e-4, 100 + 5e-5)
    text = cad_file(tmp_path / "m.step", lambda c: [c.addBox(x, 0, 0, 50, 20, 20) for x in starts])
    text = re.sub(r"Open CASCADE STEP translator [\d.]+ \d+\.2", "1/4 bar", text)
    domain, notes = noted(written(tmp_path / "m.step", text), size=20)
    assert not notes and len(domain.boundaries) == 16
    assert size(domain, "1/4 bar") == pytest.approx(20_000, rel=1e-4)
    with pytest.warns(UserWarning, match=r"\['face 8'\] lie inside the mesh"):
        domain.ds(["face 1", "face 8"])


def test_a_wire_far_thinner_than_the_cells_is_meshed_and_its_lost_volume_is_noted(tmp_path):
    def build(cad):
        block, wire = cad.addBox(0, 0, 0, 100, 100, 10), cad.addCylinder(50, 50, 0, 0, 0, 10, 0.5)
        cad.cut([(3, block)], [(3, wire)], removeTool=False)

    cad_file(tmp_path / "m.step", build)
    domain, notes = noted(tmp_path / "m.step", size=12)
    assert size(domain) == pytest.approx(100_000)
    assert f"solid 2 ({size(domain, 2) / (2.5 * np.pi) - 1:+.0%})" in notes
