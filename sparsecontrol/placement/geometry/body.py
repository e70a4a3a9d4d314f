"""A shape at a position, and its distance from others.

Two convex sets are at least as far apart as their extents along any direction are. Gaps are the
greatest of these over a few directions, which never overrates a distance, and finds it exactly
for a ball and at flat faces. Where the sets overlap, it is minus the depth.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from math import pi

import numpy as np

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.placement.geometry.simplices import edges, nearest_on_edges, unit
from sparsecontrol.placement.shapes import Disk, Rectangle, Rod, Shape

_UNIT_BALL = (1.0, 2.0, pi, 4 * pi / 3)
# A body on a boundary covers no facet whose normal has a smaller cosine with its own.
_FACING = 0.1
#: Faces whose normals have a greater cosine are parallel.
PARALLEL = 0.9
# Those that are nearer than this share of a body's outer radius count as one.
_STEP = 0.2


@dataclass(frozen=True, eq=False)
class Body:
    """The product of a box along the first axes of a frame and a ball in the others.

    Attributes:
        centre: Three coordinates.
        tangents: Orthonormal rows along which the region extends there.
        frame: Three orthonormal rows.
        half: Half the box's side along each of the first rows.
        radius: That of the ball.
        normal: The outward normal on a boundary, and otherwise None.
    """

    centre: Array
    tangents: Array = field(default_factory=lambda: np.eye(3))
    frame: Array = field(default_factory=lambda: np.eye(3))
    half: Array = field(default_factory=lambda: np.empty(0))
    radius: float = 0.0
    normal: Array | None = None

    @cached_property
    def extents(self) -> Array:
        """Half its width along each of the region's dimensions."""
        return np.append(self.half, [self.radius] * 3)[: len(self.tangents)]

    @cached_property
    def outer_radius(self) -> float:
        """That of the least ball around it."""
        return float(np.hypot(np.linalg.norm(self.half), self.radius))

    @property
    def measure(self) -> float:
        """Its length, area or volume in the region, where that is flat."""
        return float(self.extents.prod()) * (
            2.0 ** len(self.tangents)
            if len(self.half) == 3
            else 2.0 ** len(self.half) * _UNIT_BALL[len(self.tangents) - len(self.half)]
        )

    def faces(self, points: Array, normals: Array) -> Mask:
        """Which facets it can cover: none behind a wall, around a corner, or on another level."""
        if self.normal is None:
            return np.ones(len(normals), bool)
        # Along an arc, a chord rises from the tangent at one end and falls from the other's.
        offsets, step = points - self.centre, _STEP * self.outer_radius
        rises = np.array([offsets @ self.normal, np.sum(offsets * normals, axis=1)])
        stepped = (rises > step).all(axis=0) | (rises < -step).all(axis=0)
        cosines = normals @ self.normal
        return (cosines > _FACING) & ~(stepped & (cosines > PARALLEL))

    def reach(self, directions: Array) -> Array:
        """How far it extends from its centre along each unit vector."""
        local, flat = directions @ self.frame.T, len(self.half)
        return np.abs(local[..., :flat]) @ self.half + self.radius * _norm(local[..., flat:])

    def local(self, points: Array) -> Array:
        """Rows of points as columns of coordinates in its frame."""
        return self.frame @ (points - self.centre).swapaxes(-1, -2)

    def depths(self, local: Array) -> list[tuple[float, Array]]:
        """For each pair of faces and for the round side: its extent, and how far inside it."""
        sides = [(float(half), half - np.abs(local[..., k, :])) for k, half in enumerate(self.half)]
        if squares := [local[..., k, :] ** 2 for k in range(len(self.half), 3)]:
            sides.append((self.radius, self.radius - np.sqrt(reduce(np.add, squares))))
        return sides

    def depth(self, local: Array) -> Array:
        """How far inside each point is. Outside it is negative, and at most the distance."""
        return reduce(np.minimum, (depth for _, depth in self.depths(local)))

    def gaps_to(self, corners: Array) -> tuple[Array, Array]:
        """The gap to each simplex, and the direction toward it."""
        offsets = corners - self.centre
        directions = [nearest_on_edges(offsets)]
        sides = edges(offsets)[1]
        if corners.shape[1] == 3:
            directions.append(np.cross(sides[:, :1], sides[:, 1:2]))
        if len(self.half) == 1:
            directions.append(nearest_on_edges(offsets @ self.frame[1:].T @ self.frame[1:]))
        for axis in self.frame[: len(self.half)]:
            directions += [np.broadcast_to(axis, (len(corners), 1, 3)), np.cross(sides, axis)]
        candidates = self._along_region(np.concatenate(directions, axis=1))
        gaps = (candidates @ offsets.transpose(0, 2, 1)).min(axis=2) - self.reach(candidates)
        gaps[~candidates.any(axis=2)] = -np.inf
        best = np.arange(len(corners)), gaps.argmax(axis=1)
        return gaps[best], candidates[best]

    def gap_to(self, other: "Body") -> tuple[float, Array]:
        """The gap to another body, and the direction toward it."""
        offset = other.centre - self.centre
        mine, theirs = self.frame[: len(self.half)], other.frame[: len(other.half)]
        axes = np.vstack([mine, theirs])
        across = offset - (axes @ offset)[:, None] * axes
        crossed = np.cross(mine[:, None], theirs[None]).reshape(-1, 3)
        candidates = np.vstack([offset, self.tangents, axes, across, crossed])
        candidates = np.vstack([unit(offset), self._along_region(candidates)])
        gaps = candidates @ offset - self.reach(candidates) - other.reach(candidates)
        gaps[~candidates.any(axis=1)] = -np.inf
        return float(gaps.max()), candidates[gaps.argmax()]

    def _along_region(self, directions: Array) -> Array:
        """Both senses of each as unit vectors, or zero where the body cannot move that way."""
        directions = unit(directions)
        directions *= _norm(directions @ self.tangents.T)[..., None] > 0.3
        return np.concatenate([directions, -directions], axis=-2)


def _norm(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def _completed(rows: Array) -> Array:
    """Three orthonormal rows that begin with these."""
    return np.vstack([rows, np.linalg.svd(rows)[2][len(rows) :]])


def place_shape(shape: Shape, centre: Array, tangents: Array, normal: Array | None) -> Body:
    """The body of a shape in a region that extends along ``tangents``."""
    dimension = len(tangents)
    if isinstance(shape, Disk):
        return Body(centre, tangents, radius=shape.radius, normal=normal)
    if isinstance(shape, Rod):
        return _rod(shape, centre, tangents, normal)
    assert isinstance(shape, Rectangle)
    if len(shape.size) != dimension and (dimension, len(shape.size)) != (1, 2):
        raise SparseControlError(
            f"The region has {dimension} dimension(s), so size needs as many lengths, not "
            f"{list(shape.size)}."
        )
    half = np.array([*shape.size[:dimension], *[max(shape.size)] * (3 - dimension)]) / 2
    return Body(centre, tangents, _completed(tangents), half, normal=normal)


def _rod(rod: Rod, centre: Array, tangents: Array, normal: Array | None) -> Body:
    if normal is not None:
        raise SparseControlError("A rod lies in cells. On a boundary, use a disk or a rectangle.")
    axis = unit(np.pad(np.asarray(rod.axis), (0, 3 - len(rod.axis))))
    if len(tangents) == 3:
        frame = _completed(axis[None])
        return Body(centre, tangents, frame, np.array([rod.length / 2]), rod.radius)
    inside = float(_norm(tangents @ axis))
    if inside < 1e-9:
        return Body(centre, tangents, radius=rod.radius)
    if inside < 1 - 1e-9:
        raise SparseControlError("The axis of a rod must lie in a plane mesh, or be normal to it.")
    across = np.cross(_completed(tangents)[2], axis)
    half = np.array([rod.length / 2, rod.radius, rod.radius])
    return Body(centre, tangents, _completed(np.array([axis, across])), half)
