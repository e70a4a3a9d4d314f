"""Points, segments and triangles in space, as arrays by simplex, corner and coordinate."""

import numpy as np
import scipy
from numpy.typing import NDArray

from sparsecontrol.linalg.space import Array


def unit(vectors: Array) -> Array:
    """The vectors scaled to length one. Zero stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def edges(corners: Array) -> tuple[Array, Array]:
    """The start of each edge, and the vector to its end. A point is an edge of no length."""
    count = 3 if corners.shape[1] == 3 else 1
    return corners[:, :count], (np.roll(corners, -1, axis=1) - corners)[:, :count]


def nearest_on_edges(corners: Array) -> Array:
    """The point of each edge that is nearest to the origin."""
    starts, sides = edges(corners)
    squares = np.sum(sides**2, axis=2)
    shares = -np.sum(starts * sides, axis=2) / np.where(squares > 0, squares, 1)
    return starts + np.clip(shares, 0, 1)[:, :, None] * sides


def outward(corners: Array, inner: Array) -> Array:
    """The unit vector normal to each simplex that points away from its ``inner`` point."""
    away, done = corners[:, 0] - inner, list[Array]()
    for k in range(1, min(corners.shape[1], 3)):
        side = corners[:, k] - corners[:, 0]
        done.append(unit(side - sum(e * np.sum(e * side, axis=1, keepdims=True) for e in done)))
        away = away - done[-1] * np.sum(done[-1] * away, axis=1, keepdims=True)
    return unit(away)


class Simplices:
    """Simplices with a unit vector each, which every rank holds.

    Args:
        corners: Their corners. A quadrilateral, in tensor order, becomes two triangles.
        normals: The vectors.
        facing: For the edge of a boundary, the normals of the facets that end there.
    """

    def __init__(self, corners: Array, normals: Array, facing: Array | None = None) -> None:
        facing = normals if facing is None else facing
        if corners.shape[1] == 4:
            corners = np.vstack([corners[:, :3], corners[:, 1:]])
            normals, facing = np.vstack([normals] * 2), np.vstack([facing] * 2)
        self.corners, self.normals, self.facing = corners, normals, facing
        self.centres = corners.mean(axis=1)
        self.radii = np.linalg.norm(corners - self.centres[:, None], axis=2).max(axis=1)
        self._tree, self._largest = scipy.spatial.KDTree(self.centres), self.radii.max(initial=0)

    def around(self, point: Array, distance: float) -> NDArray[np.intp]:
        """All that come within ``distance`` of the point, and some more."""
        found = self._tree.query_ball_point(point, distance + self._largest, return_sorted=True)
        return np.array(found, np.intp)

    def nearest(self, point: Array) -> tuple[int, Array]:
        """The nearest simplex and its nearest point.

        Of those that tie, it is the one that faces the point most squarely. Its vector then tells
        on which side the point lies, also beside a sharp edge.
        """
        near = self.around(point, (1 + 1e-9) * self._tree.query(point)[0])
        corners = self.corners[near] - point
        feet = nearest_on_edges(corners)
        offsets = feet[np.arange(len(near)), np.sum(feet**2, axis=2).argmin(axis=1)]
        if corners.shape[1] == 3:
            starts, sides = edges(corners)
            normal = unit(np.cross(sides[:, 0], sides[:, 1]))
            over = (np.einsum("sed,sd->se", np.cross(starts, sides), normal) > 0).all(axis=1)
            offsets[over] = (normal * np.sum(normal * starts[:, 0], axis=1, keepdims=True))[over]
        distances = np.linalg.norm(offsets, axis=1)
        tie = 1e-9 * self._largest
        facing = np.abs(np.sum(offsets * self.normals[near], axis=1))
        facing[distances > distances.min() + tie] = -np.inf
        best = int(np.argmax(facing >= facing.max() - tie))
        return int(near[best]), point + offsets[best]
