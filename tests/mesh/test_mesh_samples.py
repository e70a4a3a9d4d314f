"""Small files as other programs write them: the right mesh when sound, our error when damaged."""

import random
import re
import shutil

import numpy as np
import pytest
from mesh_checks import SAMPLES, box, middles, noted
from sample_meshes import cell_count, size, two_blocks, written

from sparsecontrol import SparseControlError, read_mesh

LEFT = [(0, 0.5), (0, 1.5)]
# The area, the regions' areas, the midpoints of the boundaries' facets, and the note.
RIGHT = {
    "cae_edge_set.inp": (4, {}, {"Left": LEFT}, ""),
    "cae_same_name.inp": (4, {"Set-1": 2}, {"Set-1": LEFT}, ""),
    "cae_moved.inp": (4, {}, {}, ""),
    "cae_reference_point.inp": (4, {}, {}, "1 nodes of no cell.*\n.*left out: 'RP'"),
    "abaqus_with_mass.inp": (4, {}, {}, "left out: 1 MASS"),
    "abaqus_cylindrical.inp": (0.75, {}, {}, ""),
    "abaqus_elgen.inp": (4, {"plate": 4}, {}, ""),
    "abaqus_node_surface.inp": (4, {}, {"left": LEFT}, ""),
    "calculix_shell_edge.inp": (4, {}, {"bottom": [(0.5, 0), (1.5, 0)]}, ""),
    "nastran_cylindrical.bdf": (0.75, {"1": 0.75}, {}, ""),
    "nastran_ctriar.bdf": (2, {"1": 1, "2": 1}, {}, "split into 4 triangle cells"),
    "nastran_tabs.bdf": (2, {"1": 1, "2": 1}, {}, ""),
    "xdmf_reference.xmf": (1, {}, {}, ""),
    "mesh.xdmf": (1, {"1": 0.5, "2": 0.5}, {"5": [(0, 0.5)]}, ""),
    "salome_negative_tags.xdmf": (1, {"-7": 0.5, "-6": 0.5}, {}, ""),
    "gmsh22_parametric.msh": (
        1,
        {"plate": 1},
        {"left": [(0, y / 16) for y in range(1, 16, 2)]},
        "",
    ),
    "raised.msh": (1, {"plate": 1}, {"left": [(0, y / 16) for y in range(1, 16, 2)]}, ""),
}


@pytest.mark.parallel
@pytest.mark.parametrize("name", RIGHT)
def test_each_sample_gives_its_mesh_groups_and_notes(name):
    area, regions, boundaries, note = RIGHT[name]
    domain, notes = noted(SAMPLES / name)
    assert (size(domain), domain.mesh.geometry.dim) == (pytest.approx(area), 2)
    assert {each: size(domain, each) for each in domain.regions} == pytest.approx(regions)
    assert {each: middles(domain, each) for each in domain.boundaries} == boundaries
    assert re.search(note, notes) if note else not notes
    assert domain.height == (0.5 if name == "raised.msh" else 0)
    if name == "cae_moved.inp":
        assert box(domain) == [[5, 0], [7, 2]]


def damaged(content, generator):
    at = generator.randrange(len(content))
    lines = content.split(b"\n")
    line = generator.randrange(len(lines))
    patch = generator.choice([b"", b"9", b"-", b"\xff", b",", b"*", b"\n", b"e99", b"9" * 30, b"x"])
    return generator.choice(
        [
            content[:at],
            content[:at] + patch + content[at + 1 :],
            content[:at] + patch + content[at:],
            b"\n".join(lines[:line] + lines[line + 1 :]),
            b"\n".join(lines[: line + 1] + lines[line:]),
        ]
    )


@pytest.mark.parametrize("name", [*RIGHT, "mould.step", "m.med"])
def test_a_damaged_copy_gives_a_mesh_or_our_error(tmp_path, name):
    source = two_blocks(tmp_path / name, 2) if name == "m.med" else SAMPLES / name
    content, generator, refused = source.read_bytes(), random.Random(name), 0
    in_gmsh = name.endswith(("step", "med"))  # each of these starts a process
    copies = [damaged(content, generator) for _ in range(3 if in_gmsh else 30)]
    for copy in (content[: len(content) // 2], *copies):
        path = written(tmp_path / name, copy)
        try:
            domain, _ = noted(path, size=100 if name.endswith("step") else None)
        except SparseControlError as error:
            assert str(error).startswith(f"Cannot read the mesh {path}: ")
            refused += 1
        else:
            assert np.isfinite(domain.mesh.geometry.x).all() and cell_count(domain) > 0
    assert refused


@pytest.mark.parametrize(
    ("name", "content", "format_name"),
    [
        ("m.e", b"CDF\x01\0\0\0\0", "Exodus"),
        ("m.exo", b"\x89HDF\r\n\x1a\n\0", "Exodus"),
        ("m.stl", bytes(84), "STL"),
        ("m.txt", b"solid part\n facet normal 0 0 1\n", "STL"),
        ("m.msh", b'(0 "grid")\n(2 3)\n', "Fluent"),
        ("m.IGS", b"", "IGES"),
        ("m.step", b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("m.vtk", b"# vtk DataFile Version 2.0\nm\nASCII\nDATASET POLYDATA\n", "POLYDATA"),
    ],
)
def test_an_unsupported_format_is_named_and_not_called_damaged(
    tmp_path, name, content, format_name
):
    with pytest.raises(SparseControlError, match=f"{format_name}.* not supported") as error:
        read_mesh(written(tmp_path / name, content))
    assert not re.search("damaged|truncated", str(error.value).partition(": ")[2])


def test_cashocs_names_its_groups_in_a_third_file(tmp_path):
    for name in ("mesh.xdmf", "mesh_boundaries.xdmf"):
        shutil.copy(SAMPLES / name, tmp_path)
    written(tmp_path / "mesh_physical_groups.json", '{"dx": {"low": 1}, "ds": {"inlet": 5}}')
    domain = read_mesh(tmp_path / "mesh.xdmf")
    assert (domain.regions, domain.boundaries) == (["low", "2"], ["inlet"])
    assert middles(domain, 5) == [(0, 0.5)]


XDMF = """<Xdmf><Domain><Grid>
<Topology Type="Triangle" BaseOffset="1"><DataItem ItemType="HyperSlab" Dimensions="2 3">
<DataItem Dimensions="3 2">0 1 1 1 2 3</DataItem>
<DataItem Format="Binary" DataType="Int" Endian="Big" Dimensions="2 4">cells.bin</DataItem>
</DataItem></Topology>
<Geometry Type="X_Y"><DataItem Dimensions="4">0 3 3 0</DataItem>
<DataItem Dimensions="4">0 0 1 1</DataItem></Geometry>
<Set Name="left" SetType="Node"><DataItem Dimensions="2">0 3</DataItem></Set>
<Set Name="low" SetType="Cell"><DataItem Dimensions="1">0</DataItem></Set>
<Attribute Name="flux" Center="Face"><DataItem Dimensions="1">0</DataItem></Attribute>
</Grid><Grid Name="part" GridType="Subset"><DataItem Dimensions="1">0</DataItem>
<Attribute Name="k" Center="Cell"><DataItem Dimensions="1">5</DataItem></Attribute></Grid>
</Domain></Xdmf>"""


def test_xdmf_with_offsets_slabs_separate_coordinates_and_sets(tmp_path):
    np.array([9, 1, 2, 3, 9, 1, 3, 4], ">i4").tofile(tmp_path / "cells.bin")
    domain, notes = noted(written(tmp_path / "m.xmf", XDMF))
    assert (size(domain), size(domain, "low")) == pytest.approx((3, 1.5))
    assert middles(domain, "left") == [(0, 0.5)] and "left out: 'flux'" in notes
    assert "subset grid 'part' was left out" in notes
    for old, new in [("HyperSlab", "Function"), ("Triangle", "2DSMesh"), ("X_Y", "VXVY")]:
        with pytest.raises(SparseControlError, match=f"(?i){new}.* not supported"):
            read_mesh(written(tmp_path / "m.xmf", XDMF.replace(old, new)))


def test_med_keeps_groups_of_nodes_and_refuses_what_gmsh_would_drop(tmp_path):
    import h5py

    path = two_blocks(tmp_path / "m.med", 2)
    with h5py.File(path, "r+") as file:
        file["INFOS_GENERALES"].attrs.modify("MIN", 2)  # as Salome writes it
        (name,) = file["ENS_MAA"]
        (step,) = file["ENS_MAA"][name].values()
        x = step["NOE/COO"][: len(step["NOE/FAM"])]
        step["NOE/FAM"][...] = np.where(x > 1.99, 7, np.where(abs(x - 1) < 1e-9, 8, 0))
        elements = file[f"FAS/{name}/ELEME"]
        model = next(family for family in elements.values() if family["GRO"].attrs["NBR"] == 1)
        file.create_group(f"FAS/{name}/NOEUD", track_order=True)
        for number, group in ((7, b"outlet"), (8, b"seam")):
            file.copy(model, f"FAS/{name}/NOEUD/{number}")
            family = file[f"FAS/{name}/NOEUD/{number}"]
            family.attrs.modify("NUM", number)
            family["GRO/NOM"][0] = np.frombuffer(group.ljust(80), np.int8)
    domain = read_mesh(path)
    assert middles(domain, "outlet") == [(2, 0.25), (2, 0.75)] and not domain.fields
    assert middles(domain, "seam") == [(1, 0.25), (1, 0.75)]
    with h5py.File(path, "r+") as file:
        file.copy(f"ENS_MAA/{name}", "ENS_MAA/other")
    with pytest.raises(SparseControlError, match=r"2 meshes .*'other'"):
        read_mesh(path)
