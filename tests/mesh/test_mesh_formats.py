"""Every format and kind of cell gives the same two blocks, with their groups."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from dolfinx import mesh as dmesh
from launch import ROOT, run
from sample_meshes import (
    COMM,
    cell_count,
    interpolated,
    is_inlet,
    matches,
    modeller,
    size,
    two_blocks,
    written,
)

from sparsecontrol import SparseControlError
from sparsecontrol.linalg.collective import on_root
from sparsecontrol.mesh.read import read_mesh, unit_cube, unit_square

ORDERS = [{}, {"ElementOrder": 2}, {"ElementOrder": 2, "SecondOrderIncomplete": 1}]


def wanted(x):
    return x[0] + 2 * x[1]


def check_blocks(domain, dim, regions=("a", "b", "both"), inlet="inlet"):
    assert domain.mesh.geometry.dim == dim
    assert [size(domain, name) for name in regions] == pytest.approx([1, 1, 2][: len(regions)])
    assert size(domain) == pytest.approx(2)
    assert np.all(dmesh.compute_midpoints(domain.mesh, dim, domain.cells(regions[0]))[:, 0] < 1)
    assert is_inlet(domain, inlet)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_gmsh_versions_keep_overlapping_groups_and_the_last_step_of_a_view(
    tmp_path, version, binary
):
    path = two_blocks(tmp_path / "m.msh", 3, view=True, MshFileVersion=version, Binary=binary)
    domain = read_mesh(path)
    assert (domain.regions, domain.boundaries) == (["a", "b", "both"], ["inlet"])
    check_blocks(domain, 3)
    assert matches(domain.fields["wanted"], wanted)


@pytest.mark.parametrize("options", [{"SaveParametric": 1}, {"partitions": 3}, {"ElementOrder": 3}])
@pytest.mark.parametrize("dim", [2, 3])
def test_other_gmsh_settings(tmp_path, dim, options):
    check_blocks(read_mesh(two_blocks(tmp_path / "m.msh", dim, **options), refine=1), dim)


@pytest.mark.parametrize(
    "order", [*ORDERS[:2], pytest.param(ORDERS[2], marks=pytest.mark.parallel)]
)
@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_refining_any_kind_of_cell_keeps_groups_and_fields(shared_path, dim, tensor, order):
    path = on_root(COMM, lambda: two_blocks(shared_path / "m.msh", dim, tensor, True, **order))
    coarse, fine = read_mesh(path), read_mesh(path, refine=4 - dim)
    split = 2 ** (4 - dim)
    assert cell_count(fine) == split**dim * cell_count(coarse)
    for domain in (coarse, fine):
        check_blocks(domain, dim)
        assert matches(domain.fields["wanted"], wanted)
    exterior = [COMM.allreduce(len(domain.facets())) for domain in (coarse, fine)]
    assert exterior[1] == split ** (dim - 1) * exterior[0]  # the children are joined


@pytest.mark.parametrize("order", ORDERS[:2])
@pytest.mark.parametrize("tensor", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_abaqus_as_gmsh_writes_it(tmp_path, dim, tensor, order):
    path = two_blocks(tmp_path / "m.inp", dim, tensor, SecondOrderIncomplete=1, **order)
    check_blocks(read_mesh(path), dim)


@pytest.mark.parametrize(
    ("suffix", "regions", "inlet"),
    [("med", ("a", "b", "both"), "inlet"), ("BDF", (1, 2), 1)],
)
def test_med_and_nastran_as_gmsh_writes_them(tmp_path, suffix, regions, inlet):
    path = two_blocks(tmp_path / f"m.{suffix.lower()}", 3, ElementOrder=2)
    check_blocks(read_mesh(path.rename(tmp_path / f"é m.{suffix}")), 3, regions, inlet)


@pytest.mark.parametrize(
    ("name", "dim", "tensor", "order", "options"),
    [
        ("m.vtu", 2, False, 1, {}),
        ("m.vtu", 3, True, 2, {"binary": False}),
        ("m.vtk", 3, False, 2, {}),
        ("m.xdmf", 2, True, 2, {"data_format": "XML"}),
        ("m.xdmf", 3, False, 2, {}),
    ],
)
def test_files_converted_by_meshio(tmp_path, name, dim, tensor, order, options):
    source = meshio.read(two_blocks(tmp_path / "m.msh", dim, tensor, ElementOrder=order), "gmsh")
    fields = {"wanted": wanted(source.points.T), "flow": source.points}
    meshio.Mesh(source.points, source.cells, fields, source.cell_data).write(
        tmp_path / name, **options
    )
    domain = read_mesh(tmp_path / name)
    assert (domain.regions, domain.boundaries) == (["1", "2"], ["1"])
    check_blocks(domain, dim, (1, 2), 1)
    assert matches(domain.fields["wanted"], wanted)
    assert matches(domain.fields["flow"], lambda x: x[:dim])


def test_xdmf_with_its_facets_in_a_second_file(tmp_path):
    source = meshio.read(two_blocks(tmp_path / "m.msh", 2), "gmsh")
    for name, kind in (("m.xdmf", "triangle"), ("m_facets.xdmf", "line")):
        tags = {"name_to_read": [source.get_cell_data("gmsh:physical", kind)]}
        cells = {kind: source.get_cells_type(kind)}
        meshio.Mesh(source.points[:, :2], cells, cell_data=tags).write(tmp_path / name)
    check_blocks(read_mesh(tmp_path / "m.xdmf"), 2, (1, 2), 1)
    (tmp_path / "m.h5").unlink()
    with pytest.raises(SparseControlError, match=r"m\.h5 is missing"):
        read_mesh(tmp_path / "m.xdmf")


@pytest.mark.parametrize(
    "shape",
    [
        "triangle",
        "quadrilateral",
        pytest.param("tetrahedron", marks=pytest.mark.parallel),
        "hexahedron",
    ],
)
def test_xdmf_written_by_dolfinx(shared_path, shape):
    dim = 2 if shape in ("triangle", "quadrilateral") else 3
    create = dmesh.create_rectangle if dim == 2 else dmesh.create_box
    mesh = create(COMM, [[0] * dim, [2, 1, 1][:dim]], [4, 3, 2][:dim], dmesh.CellType[shape])
    mesh.topology.create_connectivity(dim - 1, dim)
    cells = dmesh.locate_entities(mesh, dim, lambda x: x[0] < 3)
    sides = 1 + (dmesh.compute_midpoints(mesh, dim, cells)[:, 0] > 1).astype(np.int32)
    inlet = np.sort(dmesh.locate_entities(mesh, dim - 1, lambda x: x[0] < 1e-9))
    with io.XDMFFile(COMM, shared_path / "m.xdmf", "w") as file:
        file.write_mesh(mesh)
        for tags in (
            dmesh.meshtags(mesh, dim, cells, sides),
            dmesh.meshtags(mesh, dim - 1, inlet, 7),
        ):
            tags.name = f"of dimension {tags.dim}"
            file.write_meshtags(tags, mesh.geometry)
        for time in (0, 1):
            file.write_function(interpolated(mesh, lambda x, t=time: t * wanted(x)), time)
    COMM.barrier()
    domain = read_mesh(shared_path / "m.xdmf")
    check_blocks(domain, dim, (1, 2), 7)
    assert matches(domain.fields["f"], wanted)


@pytest.mark.parallel
def test_the_pieces_of_a_parallel_vtu_are_joined(shared_path):
    mesh = unit_square(4).mesh
    with io.VTKFile(COMM, shared_path / "m.pvd", "w") as file:
        file.write_function(interpolated(mesh, wanted))
    COMM.barrier()
    domain = read_mesh(next(shared_path.glob("*.pvtu")))
    assert (cell_count(domain), COMM.allreduce(len(domain.facets())), domain.regions) == (
        32,
        16,
        [],
    )
    assert matches(domain.fields["f"], wanted)


def test_abaqus_as_its_own_tools_write_it(tmp_path):
    written(
        tmp_path / "nodes.inp", "1, 0., 0.\n2, 1., 0.\n3, 2., 0.\n14, 0, 1\n15, 1, 1\n16, 2, 1\n"
    )
    text = """*Heading
** a comment
*Part, name=Slab
*Node
*Include, input=nodes.inp
*Element, type=DC2D4, elset=a
5, 1, 2, 15, 14
*Element, type=DC2D4
6, 2, 3,
16, 15
*Elset, elset="b, right", generate
6, 6, 1
*End Part
*Instance, name=Slab-1, part=Slab
*End Instance
*Elset, elset=both
Slab-1.A, 6
*Nset, nset=held
1, 14,
*Elset, elset=_inlet_S4, internal
5,
*Surface, type=ELEMENT, name=inlet
_inlet_S4, S4
"""
    domain = read_mesh(written(tmp_path / "m.inp", text))
    assert (domain.regions, domain.boundaries) == (["a", "both", "b, right"], ["inlet", "held"])
    check_blocks(domain, 2, ("a", "b, right", "both"))
    assert is_inlet(domain, "held")
    with pytest.raises(SparseControlError, match="includes itself"):
        read_mesh(written(tmp_path / "m.inp", "*Include, input=m.inp\n"))


@pytest.mark.parametrize("incomplete", [0, 1])
def test_a_curved_surface_stays_curved_when_refined(tmp_path, incomplete):
    settings = {"RecombineAll": incomplete, "SubdivisionAlgorithm": incomplete}
    with modeller(
        ElementOrder=2, MeshSizeMax=0.4, SecondOrderIncomplete=incomplete, **settings
    ) as gmsh:
        gmsh.model.occ.addSphere(0, 0, 0, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.mesh.generate(2)
        gmsh.write(str(tmp_path / "m.msh"))
    coarse, fine = read_mesh(tmp_path / "m.msh"), read_mesh(tmp_path / "m.msh", refine=1)
    assert (fine.mesh.topology.dim, fine.mesh.geometry.dim) == (2, 3)
    assert size(coarse) == pytest.approx(4 * np.pi, rel=5e-4)  # flat cells are 2 % off
    assert size(fine) == pytest.approx(size(coarse), rel=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(unit_square, dmesh.create_unit_square), (unit_cube, dmesh.create_unit_cube)],
)
def test_unit_domains_are_those_of_dolfinx(ours, theirs):
    def cells(mesh):
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0]]
        return {cell.tobytes() for cell in corners}

    domain = ours(2, refine=1)
    dim = domain.mesh.topology.dim
    assert set().union(*COMM.allgather(cells(domain.mesh))) == cells(
        theirs(MPI.COMM_SELF, *[4] * dim)
    )
    assert np.all(
        dmesh.compute_midpoints(domain.mesh, dim - 1, domain.facets("top"))[:, dim - 1] == 1
    )
    assert set(domain.facets()) <= set(domain.facets(domain.boundaries))


@pytest.mark.parametrize("name", ["plate", "platen", "bracket", "duct"])
def test_each_committed_mesh_is_what_its_script_makes(tmp_path, name):
    with modeller():
        done = run(ROOT / "meshes" / f"{name}.py", tmp_path / "m.msh")
    assert done.returncode == 0, done.stderr
    kept, made = read_mesh(ROOT / "meshes" / f"{name}.msh"), read_mesh(tmp_path / "m.msh")
    assert (kept.regions, kept.boundaries) == (made.regions, made.boundaries)
    for region in kept.regions:
        assert size(kept, region) == pytest.approx(size(made, region), rel=1e-3)
