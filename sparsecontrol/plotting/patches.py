"""Triangles, segments and dots in space: the surfaces and sections that pictures are made of."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy
from numpy.typing import NDArray

from sparsecontrol.mesh.elements.shapes import corner_keys

# The tetrahedra of a hexahedron whose corners are in the order of VTK.
_TETRAHEDRA = [[0, 6, *pair] for pair in ((1, 2), (2, 3), (3, 7), (7, 4), (4, 5), (5, 1))]
# The triangles in which a plane cuts a tetrahedron with so many corners below it, by their edges.
_CUTS = (
    (1, [(0, 1), (0, 2), (0, 3)]),
    (2, [(0, 2), (0, 3), (1, 3)]),
    (2, [(0, 2), (1, 3), (1, 2)]),
    (3, [(0, 3), (1, 3), (2, 3)]),
)


@dataclass(frozen=True)
class Patch:
    """Pieces of one kind.

    Attributes:
        points: Rows of three coordinates.
        pieces: Rows of one, two or three of those.
        values: One at each point, or none.
        numbers: Those of the points in the mesh, if they are its nodes.
    """

    points: NDArray
    pieces: NDArray
    values: NDArray = field(default_factory=lambda: np.empty(0))
    numbers: NDArray | None = None

    @staticmethod
    def of(points: NDArray, pieces: NDArray, values: NDArray | None = None) -> "Patch":
        """The points that these pieces use. Quadrilaterals are halved."""
        if pieces.shape[1] == 4:
            pieces = np.vstack([pieces[:, :3], pieces[:, [0, 2, 3]]])
        used = np.zeros(len(points), bool)
        used[pieces] = True
        kept = np.empty(0) if values is None else values[used]
        return Patch(points[used], (np.cumsum(used) - 1)[pieces], kept, np.flatnonzero(used))

    @staticmethod
    def loose(corners: NDArray, values: NDArray) -> "Patch":
        """Pieces that share no point, from their corners and the values there."""
        pieces = np.arange(corners.size // 3).reshape(corners.shape[:2])
        return Patch.of(
            corners.reshape(-1, 3), pieces, np.broadcast_to(values, pieces.shape).ravel()
        )

    def thinned(self, most: int) -> "Patch":
        """At most so many pieces. Points in one box of a grid merge, and the least dots go."""
        if self.pieces.shape[1] == 1 and len(self.pieces) > most:
            return Patch.of(self.points, np.argsort(-abs(self.values))[:most, None], self.values)
        patch, boxes = self, math.sqrt(most / 2)
        while len(patch.pieces) > most:
            spans = np.maximum(np.ptp(self.points, axis=0), 1e-6 * np.ptp(self.points))
            grid = ((self.points - self.points.min(axis=0)) / spans * boxes).astype(np.int64)
            keys = grid @ (int(boxes) + 2) ** np.arange(3)
            _, first, box = np.unique(keys, return_index=True, return_inverse=True)
            pieces = box[self.pieces]
            pieces = pieces[(pieces != np.roll(pieces, 1, axis=1)).all(axis=1)]
            patch = Patch.of(self.points, first[pieces], self.values if len(self.values) else None)
            boxes *= 0.95 * math.sqrt(most / max(len(patch.pieces), most))
        return patch


def joined(patches: Sequence[Patch]) -> Patch:
    """Several of one kind as one, without their values."""
    starts = np.cumsum([0, *(len(patch.points) for patch in patches)])
    pieces = [patch.pieces + start for patch, start in zip(patches, starts, strict=False)]
    return Patch(np.vstack([patch.points for patch in patches]), np.vstack(pieces))


def section(
    points: NDArray, cells: NDArray, values: NDArray, by_cell: bool, axis: int, level: float
) -> Patch:
    """Where solid cells meet the plane on which a coordinate has this level."""
    below = (points[:, axis] < level)[cells]
    cut = below.any(axis=1) & ~below.all(axis=1)
    cells = cells[cut]
    at_corners = np.broadcast_to(values[cut, None] if by_cell else values[cells], cells.shape)
    rows = np.concatenate([points[cells], at_corners[..., None]], axis=2)
    rows = rows[:, _TETRAHEDRA].reshape(-1, 4, 4) if cells.shape[1] == 8 else rows
    rows = np.take_along_axis(rows, np.argsort(rows[..., axis], axis=1)[..., None], axis=1)
    counts, triangles = (rows[..., axis] < level).sum(axis=1), []
    for count, edges in _CUTS:
        start, end = (rows[counts == count][:, list(ends)] for ends in zip(*edges, strict=True))
        share = (level - start[..., axis]) / (end[..., axis] - start[..., axis])
        triangles.append(start + share[..., None] * (end - start))
    found = np.concatenate(triangles)
    return Patch.loose(found[..., :3], found[..., 3])


def hull(points: NDArray) -> NDArray:
    """The facets of the convex hull. Joggling gives one also to points that lie flat."""
    centred = (points - points.mean(axis=0)) / (np.ptp(points, axis=0).max() or 1.0)
    return scipy.spatial.ConvexHull(centred, qhull_options="QJ1e-7").simplices


def normals(points: NDArray, pieces: NDArray) -> NDArray:
    """A unit normal of each piece of a surface."""
    first, second, third = points[pieces[:, :3].T]
    found = np.cross(second - first, third - first)
    return found / np.maximum(np.linalg.norm(found, axis=1, keepdims=True), 1e-300)


def creases(seen: NDArray, pieces: NDArray, silhouette: bool = True) -> NDArray:
    """The edges at which a surface ends, bends sharply or turns away from a viewer along z."""
    if pieces.shape[1] == 2:
        return pieces
    edges = np.stack([pieces, np.roll(pieces, 1, axis=1)], axis=2).reshape(-1, 2)
    keys = corner_keys(edges, len(seen))
    order = np.argsort(keys)
    paired = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = np.array([order[paired], order[paired + 1]])
    owners, (start, end) = pairs // pieces.shape[1], seen[edges[pairs[0]].T]
    bend = abs(normals(seen, pieces)[owners].prod(axis=0).sum(axis=1))
    smooth = bend > math.cos(math.radians(40))
    if silhouette:
        side = np.cross(end - start, seen[pieces].mean(axis=1)[owners] - start)[..., 2]
        # A face that is seen edge on lies on neither side.
        side *= abs(side) > 1e-6 * np.sum((end - start) ** 2, axis=1)
        smooth &= (side[0] * side[1] < 0) | ~side.any(axis=0)
    return np.delete(edges, np.append(pairs[1], pairs[0, smooth]), axis=0)
