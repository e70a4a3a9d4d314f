"""The positions at which devices lie inside their region and clear of each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.body import Body, place_shape
from sparsecontrol.placement.geometry.pieces import Pieces
from sparsecontrol.placement.geometry.simplices import Simplices, unit
from sparsecontrol.placement.shapes import Shape
from sparsecontrol.placement.strengths.qp import solve_qp

_ROUNDS = 30
# An overlap of this share of a body's size is rounding.
_TOUCHING = 1e-9
_TYPED = 1e-5  # The same for a position that a user has typed.


@dataclass(frozen=True, eq=False)
class Terrain:
    """A region, as every rank knows it.

    Attributes:
        dimension: That of the region.
        edge: Where it ends, with vectors that point out.
        surface: All of it, if it is a boundary or a curved mesh.
    """

    dimension: int
    edge: Simplices
    surface: Simplices | None

    @staticmethod
    def of(pieces: Pieces) -> "Terrain":
        """The region that these make up. Collective."""
        return Terrain(pieces.dimension, pieces.edge(), pieces.surface())

    def body(self, shape: Shape, point: Array) -> Body:
        """The shape at a point, or at the nearest one on the surface."""
        if self.surface is None:
            return place_shape(shape, point, np.eye(3)[: self.dimension], None)
        index, point = self.surface.nearest(point)
        corners, normal = self.surface.corners[index], self.surface.normals[index]
        basis = np.linalg.qr((corners[1:] - corners[0]).T)[0]
        projector = basis @ basis.T
        axes = np.argsort(-np.round(np.diagonal(projector), 9), kind="stable")[: self.dimension]
        tangents, signs = np.linalg.qr(projector[:, np.sort(axes)])
        tangents = (tangents * np.sign(np.diagonal(signs))).T
        return place_shape(shape, point, tangents, normal if normal.any() else None)

    def gap(self, body: Body, inside: bool, clearance: float = 0.0) -> tuple[float, Array]:
        """How far a body can move before it is within ``clearance`` of the edge, and which way.

        It belongs ``inside`` or outside. The gap is negative if it is too near or on the wrong
        side, and may be infinite if it is positive.
        """
        edge, centre = self.edge, body.centre
        # The nearest edge of a surface may be that of another face, and so cannot tell the side.
        astray = not inside and self._holds(body)
        if not len(edge.corners):
            return -body.outer_radius if astray else np.inf, body.tangents[0]
        index, foot = edge.nearest(centre)
        offset, normal = centre - foot, edge.normals[index] * (1 if inside else -1)
        rounding = _TOUCHING * (edge.radii[index] + body.outer_radius)
        beyond = offset @ normal
        if self.surface is not None:
            beyond = np.linalg.norm(offset) * (1 if astray else -1)
        if beyond > -rounding:
            way = unit(offset) if beyond > rounding else normal
            return -float(way @ offset + body.reach(way)) - clearance, way
        near = edge.around(centre, body.outer_radius + clearance)
        near = near[body.depth(body.local(edge.centres[near])) + edge.radii[near] + clearance >= 0]
        if not len(near := near[body.faces(edge.centres[near], edge.facing[near])]):
            return np.inf, normal
        gaps, ways = body.gaps_to(edge.corners[near])
        worst = np.argmax(gaps <= gaps.min() + 0.1 * _TOUCHING * body.outer_radius)
        return float(gaps[worst]) - clearance, ways[worst]

    def _holds(self, body: Body) -> bool:
        """Whether there is a surface, and the body's centre lies on it."""
        if self.surface is None:
            return False
        index, foot = self.surface.nearest(body.centre)
        return bool(np.linalg.norm(foot - body.centre) <= _TYPED * self.surface.radii[index])

    def excludes(self, body: Body, inside: bool) -> bool:
        """Whether a part of a body that belongs ``inside``, or outside, is on the other side."""
        return self.gap(body, inside)[0] < -_TYPED * body.outer_radius

    def may_meet(self, first: Body, second: Body) -> bool:
        """Whether two bodies are near each other, and on a boundary can cover the same facet."""
        if np.linalg.norm(first.centre - second.centre) >= first.outer_radius + second.outer_radius:
            return False
        if self.surface is None or first.normal is None or second.normal is None:
            return True
        if first.faces(second.centre[None], second.normal[None])[0]:
            return True
        index, between = self.surface.nearest((first.centre + second.centre) / 2)
        normals = self.surface.normals[[index]]
        return all(body.faces(between[None], normals)[0] for body in (first, second))

    def overlap(self, first: Body, second: Body) -> bool:
        """Whether two bodies do more than touch."""
        size = first.outer_radius + second.outer_radius
        return self.may_meet(first, second) and first.gap_to(second)[0] < -_TYPED * size


@dataclass(frozen=True, eq=False)
class Room:
    """The rules for the devices that are to be placed. Nothing here communicates.

    Attributes:
        shape: Theirs, or None for point sources.
        terrain: Their region. Point sources need none.
        spacing: The least distance between two centres.
        clearance: The least distance from a device to the region's edge.
        overhang: Whether only the centre has to lie in the region.
        others: Devices that stand at given positions.
        obstacles: The regions that given devices fill.
    """

    shape: Shape | None
    terrain: Terrain | None
    spacing: float
    clearance: float
    overhang: bool
    others: Sequence[Body]
    obstacles: Sequence[Terrain]

    def body(self, point: Array) -> Body:
        """A device at this point."""
        if self.shape is None or self.terrain is None:
            return Body(point)
        return self.terrain.body(self.shape, point)

    def clash(self, first: Body, second: Body) -> tuple[float, Array] | None:
        """If two devices are too near: minus by how much, and the direction to the second."""
        offset = second.centre - first.centre
        distance, size = float(np.linalg.norm(offset)), first.outer_radius + second.outer_radius
        gap, way = distance - self.spacing, offset / distance if distance else first.tangents[0]
        if self.terrain.may_meet(first, second) if self.terrain else distance < size:
            gap, way = min((gap, way), first.gap_to(second), key=lambda pair: pair[0])
        touching = _TOUCHING * max(size, self.spacing)
        return (gap, way) if gap < -touching or not distance else None

    def _breaches(self, body: Body) -> Iterator[tuple[float, Array]]:
        """Minus the excess and its direction, for each rule that a device breaks by itself."""
        found = [obstacle.gap(body, inside=False) for obstacle in self.obstacles]
        if self.terrain is not None and self.overhang:
            centre = replace(body, half=np.empty(0), radius=0.0)
            found.append(self.terrain.gap(centre, inside=True))
        elif self.terrain is not None:
            found.append(self.terrain.gap(body, inside=True, clearance=self.clearance))
        yield from (each for each in found if each[0] < -_TOUCHING * body.outer_radius)
        yield from filter(None, (self.clash(body, other) for other in self.others))

    def allows(self, bodies: Sequence[Body]) -> bool:
        """Whether these devices keep all the rules."""
        return not any(self._cuts(bodies))

    def _cuts(self, bodies: Sequence[Body]) -> Iterator[tuple[float, Array]]:
        """For each broken rule: moves m, a row a device, mend it if Σ normal · m ≤ the gap."""
        for k, body in enumerate(bodies):
            clashes = [(j, self.clash(body, other)) for j, other in enumerate(bodies[:k])]
            for j, found in [*((None, breach) for breach in self._breaches(body)), *clashes]:
                if found:
                    normal = np.zeros((len(bodies), 3))
                    normal[k] = found[1]
                    if j is not None:
                        normal[j] = -found[1]
                    yield found[0], normal

    def step(
        self, bodies: Sequence[Body], hessian: Array, gradient: Array, radius: float
    ) -> list[Body] | None:
        """The allowed devices that minimise a quadratic in their moves, each up to ``radius``.

        A rule enters as a half space when a trial breaks it. None means that none were found.
        """
        along = radius * scipy.linalg.block_diag(*(body.tangents for body in bodies))
        centres, ones = np.array([body.centre for body in bodies]), np.ones(len(along))
        hessian, gradient = along @ hessian @ along.T, along @ gradient.ravel()
        scale = np.diagonal(hessian).max()
        rows, sides = list[Array](), list[float]()
        for _ in range(_ROUNDS):
            matrix = np.reshape(rows, (-1, len(along)))
            found = solve_qp(
                hessian / scale, gradient / scale, -ones, ones, matrix, np.array(sides)
            )
            if found is None:
                return None
            moved = [self.body(point) for point in centres + (found.x @ along).reshape(-1, 3)]
            if not (cuts := list(self._cuts(moved))):
                return moved
            for gap, normal in cuts:
                rows.append(along @ normal.ravel() / radius)
                sides.append(float(rows[-1] @ found.x) + gap / radius)
        return None

    def settle(self, points: Array) -> list[Body] | None:
        """Devices at these points, moved as little as the rules need, if that is found."""
        bodies = [self.body(point) for point in points]
        if self.allows(bodies):
            return bodies
        if self.shape is None or self.terrain is None:
            return None
        if self.terrain.surface is None and not self.overhang:
            # A long rod that is far through a wall would leave that wall's facets sideways.
            corners = self.terrain.edge.corners.reshape(-1, 3)
            axes = bodies[0].tangents
            margin = (bodies[0].reach(axes) + self.clearance) @ axes
            points = np.clip(points, corners.min(axis=0) + margin, corners.max(axis=0) - margin)
            bodies = [self.body(point) for point in points]
        radius = 2 * (bodies[0].outer_radius + self.clearance + self.spacing)
        return self.step(bodies, np.eye(points.size), np.zeros(points.size), radius)
