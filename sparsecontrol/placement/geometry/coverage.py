"""The share ∫_shape φ_i / ∫φ_i of each basis function that a body covers.

A piece that the body's surface cuts is divided evenly, and integrated by the midpoint rule. The
surface is blurred over about one such part, so the shares vary smoothly with the position.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from math import ceil, isqrt
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array, Mask
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.geometry.pieces import Indices, Pieces

# By dimension: how often the blur goes into half a body's width, the least and the most parts
# along a piece, and the blur in radii of a part.
_PARTS = {1: (64, 16, 1024, 2.0), 2: (16, 6, 64, 1.5), 3: (2.5, 2, 16, 1.3)}
_DIVISIONS = np.array([2, 3, 4, 6, 8, 9, 12, 16, 25, 36, 49, 64, 256, 1024])
_PIECES_AT_ONCE, _MEASURES_AT_ONCE = 512, 50_000
# A small simplex inside a large one is not of the same shape, and reaches this much farther.
_CLUSTER_RADIUS = 1.5


class Coverage:
    """Integrates the basis functions of a space over bodies. Its methods are collective."""

    def __init__(self, space: fem.FunctionSpace, pieces: Pieces) -> None:
        self._pieces, self._dofs = pieces, space.dofmap.list
        self._element = space.ufl_element().basix_element
        self._linear = basix.create_element(basix.ElementFamily.P, pieces.kind, 1)
        self._sums = la.vector(space.dofmap.index_map)
        self._owned = space.dofmap.index_map.size_local
        self._rules: dict[tuple[int, int], _Rule] = {}
        middle = basix.geometry(pieces.kind).mean(axis=0, keepdims=True)
        slopes = self._linear.tabulate(1, middle)[1:, 0, :, 0]
        everything = np.arange(len(pieces.cells))
        self._measures = np.empty(len(everything))
        for some in np.array_split(everything, 1 + len(everything) // _MEASURES_AT_ONCE):
            jacobians = slopes @ pieces.corners(some)
            squares = np.linalg.det(jacobians @ jacobians.transpose(0, 2, 1))
            self._measures[some] = np.sqrt(np.abs(squares)) * basix.cell.volume(pieces.kind)
        points, weights = basix.make_quadrature(pieces.kind, 2 * self._element.degree + 1)
        sides = range(len(pieces.local_vertices))
        self._means = np.array([weights @ self._basis(points, s)[1] for s in sides]) / weights.sum()
        self._whole = self._assemble(everything, self._means[pieces.sides]).copy()

    def _basis(self, points: Array, side: int) -> tuple[Array, Array]:
        """The weights of a piece's vertices at its reference points, and the basis there."""
        pieces, weights = self._pieces, self._linear.tabulate(0, points)[0, :, :, 0]
        in_cell = weights @ basix.geometry(pieces.mesh.basix_cell())[pieces.local_vertices[side]]
        basis = self._element.tabulate(0, in_cell)[0, :, :, 0]
        return weights, np.where(np.abs(basis) > 1e-13, basis, 0)

    def _assemble(self, which: Indices, means: Array) -> Array:
        dofs, values = self._dofs[self._pieces.cells[which]], self._measures[which, None] * means
        self._sums.array.fill(0)
        np.add.at(self._sums.array, dofs.ravel(), values.ravel())
        self._sums.scatter_reverse(la.InsertMode.add)
        return self._sums.array[: self._owned]

    def shares(self, body: Body) -> tuple[Indices, Array, float]:
        """The owned nodes that have a share, their shares, and the measure that the body covers."""
        covered = self.integrals(body)
        nodes = np.flatnonzero(covered != 0)
        measure = global_sum(self._pieces.comm, covered[nodes])
        nodes = nodes[self._whole[nodes] > 0]
        return nodes, covered[nodes] / self._whole[nodes], measure

    def integrals(self, body: Body) -> Array:
        """∫_shape φ_i for each owned node. The next call overwrites them."""
        pieces = self._pieces
        wanted, least, most, width = _PARTS[pieces.dimension]
        near = pieces.around(body.centre, body.outer_radius, 3)
        if body.normal is not None:
            near = near[body.faces(pieces.centres[near], pieces.normals[near])]
        radii, depths = pieces.radii[near], body.depth(body.local(pieces.centres[near]))
        needed = np.clip(0.9995 * wanted * width * radii / body.extents.min(), least, most)
        divisions = _DIVISIONS[np.searchsorted(_DIVISIONS, needed)]
        blur = width * radii / divisions
        inside, cut = _classify(body, depths, radii, blur)
        met = inside | cut
        near, divisions, cut = near[met], divisions[met], cut[met]
        radii, blur = radii[met], blur[met]
        means = self._means[pieces.sides[near]]
        kinds = len(self._means) * divisions + pieces.sides[near]
        for kind in np.unique(kinds[cut]).tolist():
            parts, side = divmod(kind, len(self._means))
            if (parts, side) not in self._rules:
                points = _midpoints(pieces.kind, parts)
                flat = self._basis(points.reshape(-1, pieces.dimension), side)
                self._rules[parts, side] = _Rule(*(a.reshape(*points.shape[:2], -1) for a in flat))
            group = np.flatnonzero(cut & (kinds == kind))
            for some in np.array_split(group, ceil(len(group) / _PIECES_AT_ONCE)):
                corners = body.local(pieces.corners(near[some]))
                means[some] = self._rules[parts, side].means(body, corners, radii[some], blur[some])
        return self._assemble(near, means)


@dataclass(frozen=True, eq=False)
class _Rule:
    """The midpoints of a piece's parts, in clusters that are smaller pieces themselves.

    Attributes:
        weights: Those of the piece's vertices, by cluster and point.
        basis: The values of the basis functions there.
    """

    weights: Array
    basis: Array

    @cached_property
    def _summary(self) -> tuple[Array, Array, Array]:
        columns = np.ascontiguousarray(self.weights.swapaxes(1, 2))
        return columns, self.weights.mean(axis=1).T.copy(), self.basis.sum(axis=1)

    def means(self, body: Body, corners: Array, radii: Array, blur: Array) -> Array:
        """The mean over each piece of each basis function times the body's indicator.

        The ``corners`` are in the body's frame.
        """
        (weights, centres, sums), (clusters, points, _) = self._summary, self.basis.shape
        reach = _CLUSTER_RADIUS * radii / clusters ** (1 / len(body.tangents))
        inside, cut = _classify(body, body.depth(corners @ centres), reach[:, None], blur[:, None])
        totals, (piece, cluster) = inside @ sums, np.nonzero(cut)
        values = _indicator(body, corners[piece] @ weights[cluster], blur[piece, None])
        for total, part in zip(totals.T, (values[:, None] @ self.basis[cluster]).T, strict=True):
            total += np.bincount(piece, part[0], len(total))
        return totals / (clusters * points)


def _classify(body: Body, depths: Array, radii: Array, blur: Array) -> tuple[Mask, Mask]:
    """Which balls lie wholly in a body, and which meet its blurred surface."""
    inside = depths > radii + blur
    return inside, ~inside & (depths > -radii - blur / 2 - np.maximum(blur - body.extents.min(), 0))


def _indicator(body: Body, local: Array, blur: Array) -> Array:
    """1 inside and 0 outside. A body too thin for the points is widened, and keeps its measure."""
    value = np.ones_like(local[:, 0])
    for k, (extent, depth) in enumerate(body.depths(local)):
        wide = np.maximum(extent, blur)
        t = np.clip(depth / blur + (0.5 + (wide - extent) / blur), 0, 1)
        dimensions = len(body.tangents) - k if k == len(body.half) else k < len(body.tangents)
        value *= t * t * (3 - 2 * t) * (extent / wide) ** dimensions
    return value


def _midpoints(kind: Any, parts: int) -> Array:
    """The centres of the parts^d equal cells of a reference cell, by cluster and point."""
    vertices = basix.geometry(kind)
    d, simplex = vertices.shape[1], len(vertices) == vertices.shape[1] + 1
    # A simplex is the part 1 ≥ x₁ ≥ x₂ ≥ … ≥ 0 of a cube, and each small cube has Kuhn's division.
    inner = (
        np.array([*permutations(range(1, d + 1))]) / (d + 1) if simplex else np.full((1, d), 0.5)
    )
    points = (np.indices([parts] * d).reshape(d, -1).T[:, None] + inner).reshape(-1, d) / parts
    points = points[(np.diff(points, axis=1) < 0).all(axis=1)] if simplex else points
    along = max(k for k in range(1, isqrt(parts) + 2) if not parts % k)
    cubes, within = np.divmod(points * along, 1)
    points = points[np.lexsort([*cubes.T, *(simplex * np.argsort(within, axis=1)).T])]
    points = -np.diff(points, axis=1, append=0) if simplex else points
    return np.ascontiguousarray(points).reshape(along**d, -1, d)
