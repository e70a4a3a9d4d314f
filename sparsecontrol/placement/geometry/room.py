"""The positions at which devices lie inside their region and clear of each other."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.body import Body, place_shape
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


def gap_to_edge(body: Body, edge: Simplices, clearance: float = 0.0) -> tuple[float, Array]:
    """How far a body can move before it is within ``clearance`` of an edge, and which way.

    It is negative for a body that is too near or outside, and may be infinite if it is positive.
    """
    if not len(edge.corners):
        return np.inf, np.zeros(3)
    index, foot = edge.nearest(body.centre)
    offset, normal = body.centre - foot, edge.normals[index]
    rounding = _TOUCHING * (edge.radii[index] + body.outer_radius)
    if offset @ normal > -rounding:
        way = unit(offset) if offset @ normal > rounding else normal
        return -float(way @ offset + body.reach(way)) - clearance, way
    near = edge.around(body.centre, body.outer_radius + clearance)
    near = near[body.depth(body.local(edge.centres[near])) + edge.radii[near] + clearance >= 0]
    if not len(near):
        return np.inf, normal
    gaps, ways = body.gaps_to(edge.corners[near])
    worst = np.argmax(gaps <= gaps.min() + 0.1 * _TOUCHING * body.outer_radius)
    return float(gaps[worst]) - clearance, ways[worst]


def crosses(body: Body, edge: Simplices) -> bool:
    """Whether the body reaches to the side of an edge to which its vectors point."""
    return gap_to_edge(body, edge)[0] < -_TYPED * body.outer_radius


def overhangs(body: Body, terrain: Terrain) -> bool:
    """Whether the region's edge cuts the body."""
    return crosses(body, terrain.edge)


def overlap(first: Body, second: Body) -> bool:
    """Whether two bodies do more than touch."""
    size = first.outer_radius + second.outer_radius
    near = np.linalg.norm(first.centre - second.centre) < size
    return bool(near) and first.gap_to(second)[0] < -_TYPED * size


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
        obstacles: The edges of devices that fill given regions, with vectors that point in.
    """

    shape: Shape | None
    terrain: Terrain | None
    spacing: float
    clearance: float
    overhang: bool
    others: Sequence[Body]
    obstacles: Sequence[Simplices]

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
        if distance < size:
            gap, way = min((gap, way), first.gap_to(second), key=lambda pair: pair[0])
        touching = _TOUCHING * max(size, self.spacing)
        return (gap, way) if gap < -touching or not distance else None

    def _breaches(self, body: Body) -> Iterator[tuple[float, Array]]:
        """Minus the excess and its direction, for each rule that a device breaks by itself."""
        found = [gap_to_edge(body, edge) for edge in self.obstacles]
        if self.terrain is not None and self.overhang:
            centre = replace(body, half=np.empty(0), radius=0.0)
            found.append(gap_to_edge(centre, self.terrain.edge))
        elif self.terrain is not None:
            found.append(gap_to_edge(body, self.terrain.edge, self.clearance))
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
