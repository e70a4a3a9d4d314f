"""Meshes for the tests, and measurements of them that need no compiled form."""

from contextlib import contextmanager

from mpi4py import MPI

import basix
import numpy as np
import pytest
from dolfinx import fem
from dolfinx import mesh as dmesh

from sparsecontrol.linalg.collective import on_root

COMM = MPI.COMM_WORLD
SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
HALVES = [(2, 1, 1, 2, 3), (2, 1, 1, 3, 4)]


def msh_text(points=SQUARE, elements=HALVES, names=(), extra=""):
    """An MSH 2.2 file. An element is its type, its physical group and its nodes."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(names)]
    lines += [f'{dim} {number} "{name}"' for dim, number, name in names]
    lines += ["$EndPhysicalNames", "$Nodes", len(points)]
    lines += [f"{i} {x} {y} {z}" for i, (x, y, z) in enumerate(points, 1)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, group, *nodes) in enumerate(elements, 1):
        lines.append(f"{i} {kind} 2 {group} 1 {' '.join(map(str, nodes))}")
    return "\n".join(map(str, [*lines, "$EndElements", extra]))


def written(path, content):
    data = content.encode() if isinstance(content, str) else content
    on_root(COMM, lambda: path.write_bytes(data))
    return path


@contextmanager
def modeller(**options):
    """Gmsh with these Mesh options."""
    try:
        import gmsh
    except OSError as error:
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh
    finally:
        gmsh.finalize()


def two_blocks(path, dim, tensor=False, view=False, partitions=0, untagged=False, **options):
    """Two unit blocks along x: regions "a" (1), "b" (2), "both" (3), and "inlet" (1) at x = 0.

    The view is the field x + 2 y.
    """
    with modeller(**options) as gmsh:
        shapes, model = gmsh.model.occ, gmsh.model
        for x in (0, 1):
            shapes.addRectangle(x, 0, 0, 1, 1) if dim == 2 else shapes.addBox(x, 0, 0, 1, 1, 1)
        shapes.removeAllDuplicates()
        shapes.synchronize()
        for number, name, blocks in [(1, "a", [1]), (2, "b", [2]), (3, "both", [1, 2])]:
            if number == 1 or not untagged:
                model.addPhysicalGroup(dim, blocks, number, name)
        inlet = model.getEntitiesInBoundingBox(-0.1, -1, -1, 0.1, 2, 2, dim - 1)
        model.addPhysicalGroup(dim - 1, [inlet[0][1]], 1, "inlet")
        gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.5)
        if tensor:
            model.mesh.setTransfiniteAutomatic()
        model.mesh.generate(dim)
        if partitions:
            model.mesh.partition(partitions)
        gmsh.write(str(path))
        if view:
            nodes, x, _ = model.mesh.getNodes()
            tag, values = gmsh.view.add("wanted"), x[::3] + 2 * x[1::3]
            for step in (0, 1):
                gmsh.view.addHomogeneousModelData(tag, step, "", "NodeData", nodes, step * values)
            gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
            gmsh.view.write(tag, str(path), append=True)
    return path


def cell_count(domain):
    return domain.mesh.topology.index_map(domain.mesh.topology.dim).size_global


def size(domain, region=None):
    """The length, area or volume of a region."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    cells = domain.cells(region)
    cells = cells[cells < mesh.topology.index_map(dim).size_local]
    points, weights = basix.make_quadrature(mesh.basix_cell(), 8)
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
    jacobians = np.einsum("dqn,cnx->cqdx", element.tabulate(1, points)[1:, :, :, 0], nodes)
    densities = np.sqrt(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3)))
    return mesh.comm.allreduce(np.sum(densities @ weights))


def is_inlet(domain, name):
    """Whether a boundary is exactly the facets at x = 0, ghosts included."""
    expected = dmesh.locate_entities(
        domain.mesh, domain.mesh.topology.dim - 1, lambda x: x[0] < 1e-9
    )
    return np.array_equal(domain.facets(name), np.sort(expected))


def interpolated(mesh, formula, element=("Lagrange", 1)):
    function = fem.Function(fem.functionspace(mesh, element))
    function.interpolate(formula)
    return function


def matches(function, formula):
    expected = fem.Function(function.function_space)
    expected.interpolate(formula)
    return np.allclose(function.x.array, expected.x.array, rtol=0, atol=1e-11)
