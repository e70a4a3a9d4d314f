"""Spread a mesh over the ranks.

It comes in slices: each rank has a ``MeshData`` with a run of the cells and a run of the nodes. The
cells refer to nodes by global numbers, and the groups to the rank's own cells. At first rank 0's
slice is the whole mesh.
"""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx import mesh as dmesh
from numpy.typing import NDArray
from scipy.sparse import csr_array

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.slices import Route
from sparsecontrol.mesh.validate import facet_keys


def as_slices(comm: MPI.Comm, data: MeshData | None) -> tuple[MeshData, int]:
    """Rank 0's ``data`` or else an empty slice of it, and the most cells that share a facet."""
    none = np.zeros(0, np.int64)
    header = data and (
        replace(
            data,
            points=data.points[:0],
            cells=data.cells[:0],
            regions=dict.fromkeys(data.regions, none),
            boundaries=dict.fromkeys(data.boundaries, none),
            node_fields={name: values[:0] for name, values in data.node_fields.items()},
            cell_fields={name: values[:0] for name, values in data.cell_fields.items()},
        ),
        _links(data),
    )
    empty, links = private_comm(comm).bcast(header)
    return data or empty, links


def distribute(comm: MPI.Comm, data: MeshData, links: int) -> Domain:
    """The domain of these slices."""
    mesh = mesh_of_slices(comm, data, links)
    dim = mesh.topology.dim
    mesh.topology.create_entities(dim - 1)
    facets = mesh.topology.connectivity(dim, dim - 1).array
    share = fetch_cells(comm, data, mesh.topology.original_cell_index)
    domain = Domain(mesh, share.regions, {key: facets[at] for key, at in share.boundaries.items()})
    domain.height = data.height
    on_nodes = {}
    if data.node_fields:
        route = Route(comm, len(data.points), share.cells.ravel())
        on_nodes = {name: route.fetch(values) for name, values in data.node_fields.items()}
    for degree, fields in ((0, share.cell_fields), (share.cell.degree, on_nodes)):
        for name, values in fields.items():
            width = values.shape[-1]
            space = nodal_space(mesh, degree, (width,) if width > 1 else ())
            domain.fields[name] = function = fem.Function(space, name=name)
            dofs = space.dofmap.list
            function.x.array.reshape(-1, width)[dofs] = values.reshape(*dofs.shape, width)
    return domain


def create_mesh(comm: MPI.Comm, data: MeshData | None) -> dmesh.Mesh:
    """The DOLFINx mesh of rank 0's ``data``."""
    return mesh_of_slices(comm, *as_slices(comm, data))


def mesh_of_slices(comm: MPI.Comm, data: MeshData, links: int) -> dmesh.Mesh:
    """The DOLFINx mesh of these slices, with a layer of ghost cells for jumps."""
    split = partitioner(comm, round(global_sum(comm, len(data.cells))), links)
    element = _lagrange(data.cell, (data.points.shape[1],))
    return dmesh.create_mesh(comm, data.cells, ufl.Mesh(element), data.points, split, links)


def fetch_cells(comm: MPI.Comm, data: MeshData, wanted: NDArray) -> MeshData:
    """The cells of these global numbers, with their groups and fields. Nodes do not move."""
    route = Route(comm, len(data.cells), wanted)

    def fetched(groups: dict[Label, NDArray], per_cell: int) -> dict[Label, NDArray]:
        if not groups:
            return {}
        # One matrix for all groups, with a row for each cell and a column for each local facet.
        rows, local = np.divmod(np.concatenate(list(groups.values())), per_cell)
        group = np.repeat(np.arange(len(groups)), [len(at) for at in groups.values()])
        entries = np.ones(len(rows), dtype=bool), (rows, group * per_cell + local)
        shape = len(data.cells), len(groups) * per_cell
        mine = route.fetch(csr_array(entries, shape=shape)).tocsc()
        columns = np.arange(shape[1]).repeat(np.diff(mine.indptr))
        members = mine.indices.astype(np.int64) * per_cell + columns % per_cell
        return dict(zip(groups, np.split(members, mine.indptr[per_cell:-1:per_cell]), strict=True))

    return replace(
        data,
        cells=route.fetch(data.cells),
        regions=fetched(data.regions, 1),
        boundaries=fetched(data.boundaries, len(data.cell.facets)),
        cell_fields={name: route.fetch(values) for name, values in data.cell_fields.items()},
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
