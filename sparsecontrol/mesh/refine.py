"""Uniform refinement that keeps groups, fields and curved geometry.

DOLFINx numbers a refined mesh differently on each number of ranks and drops curved geometry.
Refining before the mesh is distributed keeps the numbering that stored fields rely on.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.distribute import create_mesh, nodal_space


def refined(data: MeshData) -> MeshData:
    """The mesh with every edge halved. The children of a cell follow one another."""
    cell = data.cell
    finer = Cell(cell.shape, 2 * cell.degree)
    # The nodes of the children are the degrees of freedom of a space of twice the degree.
    space = nodal_space(create_mesh(MPI.COMM_SELF, data), finer.degree)
    lattice = np.empty(space.dofmap.list.shape, dtype=np.int64)
    lattice[space.mesh.topology.original_cell_index] = space.dofmap.list
    basis = cell.basis(finer.element.points)
    basis[abs(basis) < 1e-12] = 0

    def interpolated(values: NDArray) -> NDArray:
        result = np.empty((lattice.max() + 1, values.shape[1]))
        for nodes, weights in zip(lattice.T, basis, strict=True):
            # Skipping zero weights keeps the NaN of a partial field from spreading.
            result[nodes] = sum(weights[k] * values[data.cells[:, k]] for k in weights.nonzero()[0])
        return result

    fields = {name: interpolated(values) for name, values in data.node_fields.items()}
    points = interpolated(data.points)
    return halved(replace(data, cell=finer, points=points, cells=lattice, node_fields=fields))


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
