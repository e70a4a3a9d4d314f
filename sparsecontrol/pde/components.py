"""How many separate patches a control acts on."""

import numpy as np
import scipy.sparse
from dolfinx import fem
from scipy.sparse.csgraph import connected_components

from sparsecontrol.composite.problem import Composite
from sparsecontrol.linalg.space import Mask
from sparsecontrol.pde.unknown import Unknown


def count_patches(unknown: Unknown, solved: Composite) -> int:
    """The patches on which the start of ``solved`` is not zero.

    A steady scalar control's positive and negative patches count apart, even where they touch.
    """
    x, dofs, marks = solved.significant_start(), unknown.dofs, unknown.function.copy()
    block, steps = dofs.space.dofmap.index_map_bs, solved.space.size // dofs.size
    if steps > 1 or block > 1:
        x = x.reshape(-1, steps, dofs.block).any(axis=1).ravel().astype(float)
    marks.x.array[:] = 0
    dofs.write(x, marks)
    nodes = marks.x.array.reshape(-1, block).sum(axis=1)
    return _count_connected(dofs.space, nodes > 0) + _count_connected(dofs.space, nodes < 0)


def _count_connected(space: fem.FunctionSpace, active: Mask) -> int:
    """The connected parts of the ``active`` nodes, which are marked like a function's blocks.

    Nodes of a continuous space are joined by a cell, and cells of a discontinuous one by a vertex.
    Each rank labels its own cells. Only the labels at its border go to the other ranks.
    """
    mesh, dim = space.mesh, space.mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local)
    nodes, index_map = space.dofmap.list[cells], space.dofmap.index_map
    used = active[nodes]
    if space.ufl_element().discontinuous:
        nodes, index_map = mesh.geometry.dofmaps[0][cells], mesh.geometry.index_map()
        used = np.broadcast_to(used.any(axis=1, keepdims=True), nodes.shape)
    size = index_map.size_local + index_map.num_ghosts
    rows, columns = np.nonzero(used)[0], nodes[used]
    incidence = scipy.sparse.csr_array((np.ones(len(rows)), (rows, columns)), (len(cells), size))
    present = np.unique(columns)
    found, labels = connected_components((incidence.T @ incidence)[present][:, present])

    comm, numbers = mesh.comm, index_map.local_to_global(present.astype(np.int32))
    labels = labels + comm.scan(found) - found
    ghosts = np.concatenate(comm.allgather(numbers[present >= index_map.size_local]))
    shared = np.isin(numbers, ghosts)
    label, number = np.hstack(comm.allgather(np.array([labels[shared], numbers[shared]])))
    _, first, inverse = np.unique(number, return_index=True, return_inverse=True)
    found = comm.allreduce(found)
    links = scipy.sparse.csr_array(
        (np.ones(len(label)), (label, label[first][inverse])), (found,) * 2
    )
    return int(connected_components(links, directed=False)[0])
