"""Count the parts of a mesh that share no nodes."""

import numpy as np
from dolfinx import la
from dolfinx import mesh as dmesh
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from sparsecontrol.linalg.ranks import private_comm


def components(rows: NDArray, size: int) -> tuple[int, NDArray]:
    """The number of parts and the part of each of ``size`` nodes, if each row joins its nodes."""
    first, others = np.repeat(rows[:, 0], rows.shape[1] - 1), rows[:, 1:].ravel()
    graph = coo_array((np.ones(len(first), dtype=bool), (first, others)), shape=(size, size))
    return connected_components(graph, directed=False)


def count_parts(mesh: dmesh.Mesh) -> int:
    """The number of parts of a distributed mesh. Collective; only the parts' links are gathered."""
    comm, nodes = private_comm(mesh.comm), mesh.geometry.index_map()
    count, part = components(mesh.geometry.dofmaps[0], nodes.size_local + nodes.num_ghosts)
    counts = comm.allgather(count)
    part = part + sum(counts[: comm.rank])
    at_owner = la.vector(nodes)
    at_owner.array[:] = part
    at_owner.scatter_forward()
    links = np.column_stack([part, at_owner.array.astype(int)])[nodes.size_local :]
    return components(np.concatenate(comm.allgather(np.unique(links, axis=0))), sum(counts))[0]


def loose_parts(mesh: dmesh.Mesh) -> str:
    """A sentence for the error of a singular equation, or none for a mesh in one piece."""
    count = count_parts(mesh)
    if count == 1:
        return ""
    return (
        f" The likely cause is that the mesh has {count} parts that share no nodes: each needs a "
        "boundary condition of its own, or they must be joined in the mesher."
    )
