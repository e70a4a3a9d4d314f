"""Uniform refinement that keeps groups, fields and curved geometry.

DOLFINx numbers a refined mesh differently on each number of ranks and drops curved geometry.
Stored fields rely on the order of the cells and of their corners, so here each rank refines a run
of the cells, and the result is the same to the last bit on any number of ranks.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.distribute import fetch_cells, mesh_of_slices, nodal_space
from sparsecontrol.mesh.slices import Route, even_share


def refined(comm: MPI.Comm, data: MeshData, links: int) -> MeshData:
    """The slices with every edge halved. The children of a cell follow one another."""
    data = fetch_cells(comm, data, even_share(comm, round(global_sum(comm, len(data.cells)))))
    finer = Cell(data.cell.shape, 2 * data.cell.degree)
    lattice, count = _lattice(comm, data, links)
    old, cells = _numbered(data.cells)
    new, lattice = _numbered(lattice)
    from_old = Route(comm, len(data.points), old)
    to_new = Route(comm, len(even_share(comm, count)), new)
    basis = data.cell.basis(finer.element.points)
    basis[abs(basis) < 1e-12] = 0
    # Cells that share a node round differently there. The one where it comes last decides.
    place = np.zeros(len(new), np.int16)
    for column, nodes in enumerate(lattice.T):
        place[nodes] = column

    def interpolated(held: NDArray) -> NDArray:
        values, result = from_old.fetch(held), np.empty((len(new), held.shape[1]))
        for nodes, weights in zip(lattice.T, basis, strict=True):
            # Skipping zero weights keeps the NaN of a partial field from spreading.
            result[nodes] = sum(weights[k] * values[cells[:, k]] for k in weights.nonzero()[0])
        return to_new.store(result, place)

    fields = {name: interpolated(values) for name, values in data.node_fields.items()}
    points = interpolated(data.points)
    children = halved(replace(data, cell=finer, points=to_new.fetch(points), cells=lattice))
    return replace(children, points=points, cells=new[children.cells], node_fields=fields)


def _lattice(comm: MPI.Comm, data: MeshData, links: int) -> tuple[NDArray, int]:
    """The nodes of each cell's children and their total, from a space of twice the degree."""
    mesh = mesh_of_slices(comm, data, links)
    dofmap = nodal_space(mesh, 2 * data.cell.degree).dofmap
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    numbers = np.append(np.arange(*dofmap.index_map.local_range), dofmap.index_map.ghosts)
    route = Route(comm, len(data.cells), mesh.topology.original_cell_index[:owned])
    count = dofmap.index_map.size_global
    return _in_order_of_use(comm, route.store(numbers[dofmap.list[:owned]]), count), count


def _in_order_of_use(comm: MPI.Comm, cells: NDArray, count: int) -> NDArray:
    """The cells with their nodes numbered as they first appear, which the ranks do not affect."""
    nodes, first, places = np.unique(cells, return_index=True, return_inverse=True)
    route, rank = Route(comm, len(even_share(comm, count)), nodes), np.full(len(nodes), comm.rank)
    mine = route.fetch(route.store(rank, priority=-rank)) == comm.rank
    before = sum(private_comm(comm).allgather(int(mine.sum()))[: comm.rank])
    numbers = np.zeros(len(nodes), np.int64)
    numbers[mine] = before + first[mine].argsort().argsort()
    return route.fetch(route.store(numbers, priority=mine))[places].reshape(cells.shape)


def _numbered(cells: NDArray) -> tuple[NDArray, NDArray]:
    """The global numbers of the nodes of these cells, and the cells by places in that list."""
    nodes, places = np.unique(cells, return_inverse=True)
    return nodes, places.reshape(cells.shape)


def halved(data: MeshData) -> MeshData:
    """Split cells of even degree into children of half the degree, on the same nodes."""
    cell, points, lattice = Cell(data.cell.shape, data.cell.degree // 2), data.points, data.cells
    nodes = cell.child_nodes()
    diagonals = np.diff(points[lattice[:, nodes[:, -1, :2]]], axis=2)
    way = np.sum(diagonals**2, axis=(2, 3)).argmin(axis=1)  # the shortest keeps cells well shaped
    cells = np.take_along_axis(lattice, nodes.reshape(len(nodes), -1)[way], axis=1)
    count, on_facet = nodes.shape[1], _child_facets(cell)

    def child_facets(facets: NDArray) -> NDArray:
        parent, local = np.divmod(facets, len(cell.facets))
        first = parent * count * len(cell.facets)
        return (first[:, None] + on_facet[way[parent], local]).ravel()

    return MeshData(
        cell,
        points,
        cells.reshape(-1, nodes.shape[2]),
        {key: (at[:, None] * count + np.arange(count)).ravel() for key, at in data.regions.items()},
        {key: child_facets(at) for key, at in data.boundaries.items()},
        data.node_fields,
        {name: np.repeat(values, count, axis=0) for name, values in data.cell_fields.items()},
        data.height,
    )


def _child_facets(cell: Cell) -> NDArray:
    """For each way to split and each facet, the facets of the children that lie in it."""
    ways = []
    for children in cell.children():
        middles = children[:, cell.facets].mean(axis=2).reshape(-1, cell.dim)
        weights = Cell(cell.shape).basis(middles)
        ways.append([np.flatnonzero(weights[:, f].sum(axis=1) > 1 - 1e-9) for f in cell.facets])
    return np.array(ways)
