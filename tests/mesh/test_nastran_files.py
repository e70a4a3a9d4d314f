"""Bulk data in each field format and coordinate system."""

import numpy as np
import pytest
from mesh_checks import SAMPLES, box, middles, noted
from sample_meshes import is_inlet, size, two_blocks, written

from sparsecontrol import SparseControlError

STRIP = (SAMPLES / "nastran_tabs.bdf").read_text().replace("ENDDATA\n", "")


@pytest.fixture
def read(tmp_path):
    return lambda text: noted(written(tmp_path / "m.bdf", f"{text}\nENDDATA\n"))


@pytest.mark.parametrize(("field_format", "tensor"), [(0, True), (1, False), (2, True)])
def test_free_small_and_large_fields_with_midside_nodes(tmp_path, field_format, tensor):
    options = {"BdfFieldFormat": field_format, "ElementOrder": 2, "SecondOrderIncomplete": 1}
    domain, notes = noted(two_blocks(tmp_path / "m.bdf", 3, tensor, **options))
    assert [size(domain, 1), size(domain, 2)] == pytest.approx([1, 1], rel=1e-5)
    assert is_inlet(domain, 1) and not notes


def test_cells_are_numbered_by_property_as_checkpoints_expect(read):
    domain, _ = read(STRIP.replace("CQUAD4\t1\t1", "CQUAD4\t1\t7"))
    assert domain.mesh.topology.original_cell_index[domain.cells(7)].tolist() == [1]


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ("cord2r,5,,1.+1,0.,0.,10.,0.,1.,+a\nparam,post,0\n+a,10.,1.D0,0.", [[9, 0], [10, 2]]),
        ("CORD2R,5,6,1.,90.,0.,1.,90.,1.\n,2.,90.,0.\nCORD2C,6,,,,,,,1.,1.", [[-1, 1], [0, 3]]),
        (
            "GRID,7,0,5.\nGRID,8,0,5.,0.,-1.\nGRID,9,0,6.\nCORD1R,4,7,9,8,5,7,8,9",
            [[5, -1], [7, 0]],
        ),
    ],
)
def test_coordinate_systems_rest_on_others_and_on_grid_points(read, cards, expected):
    assert box(read(f"{STRIP}GRDSET,,5\n{cards}")[0]) == expected


def test_spherical_grid_points(read):
    grids = "GRID,1\nGRID,2,1,1.,90.\nGRID,3,1,2.,90.,90.\nGRID,4,1,3.\n"
    domain, _ = read(f"CORD2S,1,,,,,,,1.\n,1.\n{grids}CTETRA,1,1,1,2,3,4")
    assert np.allclose(box(domain), [[0, 0, 0], [1, 2, 3]]) and size(domain) == pytest.approx(1)


def test_includes_sets_and_what_is_left_out(read, tmp_path):
    written(tmp_path / "more.blk", "SET3,1,GRID,1,4 $ x = 0\nSET3,2,ELEM,1,THRU,9\nCONM2,7,1,,2.\n")
    domain, notes = read(f"SOL 153\nCEND\nTITLE = a, b\n{STRIP}include 'more.blk'\nRBE2,8,1,123,2")
    assert (middles(domain, "set 1"), size(domain, "set 2")) == ([(0, 0.5)], pytest.approx(2))
    assert "left out: 1 CONM2, 1 RBE2" in notes


@pytest.mark.parametrize(
    ("cards", "cause"),
    [
        ("CTRIAX6,3,1,1,2,3", "card CTRIAX6"),
        ("GRID,7,3,1.", "coordinate system 3 without"),
        ("GRID,7,3\nCORD2R,3,3,,,,,,1.\n,1.", "defined by itself"),
        ("=,*1,=,*1.", "repeats cards"),
        ("BEGIN SUPER=1", "BEGIN SUPER"),
        ("CTRIA6,3,1,1,2,3,4", "CTRIA6 3 lacks"),
        ("GRID 7 0 1. 1. 1.", "8 columns"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(read, cards, cause):
    with pytest.raises(SparseControlError, match=cause):
        read(STRIP + cards)


def test_elements_after_enddata_are_noted(read):
    domain, notes = read(f"{STRIP}ENDDATA\nCTRIA3,99,1,1,2,3")
    assert size(domain) == size(read(STRIP)[0]) and "after its first ENDDATA" in notes
