"""XDMF files of several grids: steps in time, and parts of one mesh."""

import pytest
from mesh_checks import noted
from sample_meshes import cell_count, size, written


def grid(name, cells, width=1, value=0.0):
    return f"""<Grid Name="{name}">
<Topology Type="Triangle"><DataItem DataType="Int">{cells}</DataItem></Topology>
<Geometry Type="XY"><DataItem Dimensions="4 2">0 0 {width} 0 {width} 1 0 1</DataItem></Geometry>
<Attribute Name="T"><DataItem>{f"{value} " * 4}</DataItem></Attribute></Grid>"""


def collection(path, kind, *grids):
    whole = f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'
    return noted(written(path / "m.xmf", f"<Xdmf><Domain>{whole}</Domain></Xdmf>"))[0]


@pytest.mark.parametrize("width", [1, 2])
def test_a_mesh_that_changes_in_time_is_that_of_the_last_step(tmp_path, width):
    steps = grid("a", "0 1 2 0 2 3"), grid("b", "0 1 3 1 2 3", width, 7.0)
    domain = collection(tmp_path, "Temporal", *steps)
    assert cell_count(domain) == 2 and size(domain) == pytest.approx(width)
    assert not domain.regions and set(domain.fields["T"].x.array) == {7}


def test_grids_that_share_the_cells_out_are_regions(tmp_path):
    domain = collection(tmp_path, "Spatial", grid("steel", "0 1 2"), grid("copper", "0 2 3"))
    assert {name: size(domain, name) for name in domain.regions} == {"steel": 0.5, "copper": 0.5}
