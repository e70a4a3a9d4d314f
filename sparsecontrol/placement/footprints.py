"""Which nodes a device with a radius covers."""

from mpi4py import MPI

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.spatial import KDTree

from sparsecontrol.linalg.collective import global_min, global_sum
from sparsecontrol.linalg.space import Array

# Above this mean count of nodes in a footprint, only some nodes serve as centres. That keeps the
# matrix of footprints at about this many entries a node, whatever the radius.
_MOST_NODES = 256
_CENTRES_PER_RADIUS = {1: 128, 2: 8, 3: 4}
_CHUNK = 2048


def footprints(
    comm: MPI.Comm, points: Array, weights: Array, radius: float, dimension: int
) -> tuple[NDArray[np.intp], scipy.sparse.csr_array]:
    """Which of this rank's nodes are centres, and the weights of the nodes around each.

    Args:
        comm: The ranks that share the nodes.
        points: This rank's nodes.
        weights: Their lumped weights.
        radius: That of a footprint.
        dimension: That of the region.

    Returns:
        The indices of the centres, and a row for each over the nodes of all ranks in turn.
    """
    reach = radius * (1 + 1e-9)  # A node on the rim belongs to the footprint, however it rounds.
    numbers = sum(comm.allgather(len(points))[: comm.rank]) + np.arange(len(points))
    near = _with_halo(comm, np.column_stack([points, weights, numbers]), reach)
    tree, size = KDTree(near[:, :3]), comm.allreduce(len(points))
    centres = np.arange(len(points))
    if global_sum(comm, KDTree(points).count_neighbors(tree, reach)) > _MOST_NODES * size:
        corner = np.array([global_min(comm, column) for column in points.T])
        extent = max(-global_min(comm, -column) for column in (points - corner).T)
        pitch = min(radius, extent / 2) / _CENTRES_PER_RADIUS[dimension]
        centres = _one_in_each_box((near[:, :3] - corner) / pitch)
        centres = centres[centres < len(points)]
    blocks = []
    for chunk in np.array_split(centres, len(centres) // _CHUNK + 1):
        pairs = KDTree(points[chunk]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        entries = near[pairs["j"], 3], (pairs["i"], near[pairs["j"], 4].astype(np.int64))
        blocks.append(scipy.sparse.csr_array(entries, shape=(len(chunk), size)))
    return centres, scipy.sparse.vstack(blocks, format="csr")


def _with_halo(comm: MPI.Comm, nodes: Array, reach: float) -> Array:
    """This rank's rows, then those of other ranks that lie within ``reach`` of their box."""
    points = nodes[:, :3]
    box = points.min(axis=0, initial=np.inf) - reach, points.max(axis=0, initial=-np.inf) + reach
    parcels = [
        nodes[((points >= low) & (points <= high)).all(axis=1) & (rank != comm.rank)]
        for rank, (low, high) in enumerate(comm.allgather(box))
    ]
    return np.vstack([nodes, *comm.alltoall(parcels)])


def _one_in_each_box(points: Array) -> NDArray[np.intp]:
    """The point nearest to the middle of each box of a unit grid."""
    shifted = points + np.sqrt([0.21, 0.23, 0.27])  # No node is then on a face, or ties.
    boxes = np.floor(shifted)
    order = np.argsort(np.sum((shifted - boxes - 0.5) ** 2, axis=1))
    return np.sort(order[np.unique(boxes[order], axis=0, return_index=True)[1]])
