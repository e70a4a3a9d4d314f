"""Spread a mesh that rank 0 holds over all ranks."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.validate import facet_keys


def distribute(comm: MPI.Comm, data: MeshData | None) -> Domain:
    """The domain of ``data``, which only rank 0 has."""
    mesh = create_mesh(comm, data)
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    wanted = comm.gather(mesh.topology.original_cell_index) or []
    share = comm.scatter([_share(data, cells) for cells in wanted] if data else None)
    domain = Domain(mesh, share.regions, {key: facets[at] for key, at in share.boundaries.items()})
    domain.height = share.height
    for degree, fields in ((0, share.cell_fields), (share.cell.degree, share.node_fields)):
        for name, values in fields.items():
            width = values.shape[-1]
            space = nodal_space(mesh, degree, (width,) if width > 1 else ())
            domain.fields[name] = function = fem.Function(space, name=name)
            dofs = space.dofmap.list
            function.x.array.reshape(-1, width)[dofs] = values.reshape(*dofs.shape, width)
    return domain


def create_mesh(comm: MPI.Comm, data: MeshData | None) -> dmesh.Mesh:
    """The DOLFINx mesh of rank 0's ``data``, with a layer of ghost cells for jumps."""
    header = (data.cell, data.points.shape[1], len(data.cells), _links(data)) if data else None
    cell, gdim, count, links = comm.bcast(header)
    cells = data.cells if data else np.zeros((0, cell.element.dim), dtype=np.int64)
    points = data.points if data else np.zeros((0, gdim))
    element = _lagrange(cell, (gdim,))
    return dmesh.create_mesh(
        comm, cells, ufl.Mesh(element), points, partitioner(comm, count, links), links
    )


def partitioner(comm: MPI.Comm, cells: int, links: int = 2) -> Callable | None:
    """How to divide a mesh of this many cells, of which up to ``links`` share a facet."""
    if comm.size == 1:
        return None
    if cells >= 4 * comm.size:
        return dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, links)

    def all_on_first(
        _comm: MPI.Comm, _parts: int, dual: graph.AdjacencyList, _ghosts: bool
    ) -> object:
        return graph.adjacencylist(np.zeros((dual.num_nodes, 1), dtype=np.int32))._cpp_object

    # Graph partitioners fail when there are next to no cells for each rank.
    return dmesh.create_cell_partitioner(all_on_first, dmesh.GhostMode.none, links)


def nodal_space(mesh: dmesh.Mesh, degree: int, shape: tuple[int, ...] = ()) -> fem.FunctionSpace:
    """The space whose degrees of freedom are the nodes of ``Cell(..., degree)``, or the cells."""
    cell = Cell(mesh.topology.cell_name(), degree)
    return fem.functionspace(mesh, _lagrange(cell, shape) if degree else ("DG", 0, shape))


def _lagrange(cell: Cell, shape: tuple[int, ...]) -> ufl.AbstractFiniteElement:
    # Up to degree 2 the default variant has the same nodes, and it is the one users' spaces have.
    variant = basix.LagrangeVariant["equispaced" if cell.degree > 2 else "unset"]
    return basix.ufl.element("Lagrange", cell.shape, cell.degree, variant, shape=shape or None)


def _links(data: MeshData) -> int:
    """The most cells that share a facet: more than two where a surface branches."""
    if data.cell.dim == data.points.shape[1]:
        return 2
    return max(2, int(np.unique(facet_keys(data), return_counts=True)[1].max()))


def _share(data: MeshData, cells: NDArray) -> MeshData:
    """The groups and fields on these cells, in their order. Node fields go cell by cell."""
    position = np.full(len(data.cells), -1)
    position[cells] = np.arange(len(cells))

    def local(members: NDArray, per_cell: int) -> NDArray:
        at = position[members // per_cell]
        return (at * per_cell + members % per_cell)[at >= 0]

    return MeshData(
        data.cell,
        data.points[:0],
        data.cells[:0],
        {key: local(at, 1) for key, at in data.regions.items()},
        {key: local(at, len(data.cell.facets)) for key, at in data.boundaries.items()},
        {name: values[data.cells[cells]] for name, values in data.node_fields.items()},
        {name: values[cells] for name, values in data.cell_fields.items()},
        data.height,
    )
