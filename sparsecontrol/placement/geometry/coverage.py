"""The share ∫_shape φ_i / ∫φ_i of each basis function that a body covers.

A piece that the body's surface cuts is divided evenly, and integrated by the midpoint rule. The
surface is blurred over about one such part, so the shares vary smoothly with the position.
"""

from itertools import permutations
from math import ceil
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la

from sparsecontrol.linalg.collective import global_sum
from sparsecontrol.linalg.space import Array
from sparsecontrol.placement.geometry.body import Body
from sparsecontrol.placement.geometry.pieces import Indices, Pieces

# By dimension: the parts in half a body's width, and the least and most along a piece.
_PARTS = {1: (64, 16, 1024), 2: (16, 6, 96), 3: (3, 2, 16)}
_DIVISIONS = np.array([2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 256, 1024])
_POINTS_AT_ONCE = 200_000


class Coverage:
    """Integrates the basis functions of a space over bodies. Its methods are collective."""

    def __init__(self, space: fem.FunctionSpace, pieces: Pieces) -> None:
        self._pieces, self._dofs = pieces, space.dofmap.list
        self._element = space.ufl_element().basix_element
        self._linear = basix.create_element(basix.ElementFamily.P, pieces.kind, 1)
        self._sums = la.vector(space.dofmap.index_map)
        self._owned = space.dofmap.index_map.size_local
        self._tables: dict[tuple[int, int], tuple[Array, Array]] = {}
        middle = basix.geometry(pieces.kind).mean(axis=0, keepdims=True)
        jacobians = self._linear.tabulate(1, middle)[1:, 0, :, 0] @ pieces.corners()
        squares = np.linalg.det(jacobians @ jacobians.transpose(0, 2, 1))
        self._measures = np.sqrt(np.abs(squares)) * basix.cell.volume(pieces.kind)
        points, weights = basix.make_quadrature(pieces.kind, 2 * self._element.degree + 1)
        sides = range(len(pieces.local_vertices))
        self._means = np.array([weights @ self._basis(points, s)[1] for s in sides]) / weights.sum()
        everything = np.arange(len(pieces.cells))
        self._whole = self._assemble(everything, self._means[pieces.sides])

    def _basis(self, points: Array, side: int) -> tuple[Array, Array]:
        """The weights of a piece's vertices at its reference points, and the basis there."""
        pieces, weights = self._pieces, self._linear.tabulate(0, points)[0, :, :, 0]
        in_cell = weights @ basix.geometry(pieces.mesh.basix_cell())[pieces.local_vertices[side]]
        basis = self._element.tabulate(0, in_cell)[0, :, :, 0]
        return weights, np.where(np.abs(basis) > 1e-13, basis, 0)

    def _assemble(self, which: Indices, means: Array) -> Array:
        dofs, values = self._dofs[self._pieces.cells[which]], self._measures[which, None] * means
        self._sums.array[:] = np.bincount(dofs.ravel(), values.ravel(), len(self._sums.array))
        self._sums.scatter_reverse(la.InsertMode.add)
        return self._sums.array[: self._owned].copy()

    def shares(self, body: Body) -> tuple[Array, float]:
        """The share at each owned node, and the measure that the body covers."""
        pieces = self._pieces
        wanted, least, most = _PARTS[pieces.dimension]
        offsets = pieces.centres - body.centre
        near = np.flatnonzero(
            np.einsum("ij,ij->i", offsets, offsets) < (body.outer_radius + 3 * pieces.radii) ** 2
        )
        if body.normal is not None:  # The far side of a thin wall is not covered.
            near = near[pieces.normals[near] @ body.normal > 0.1]
        radii, depths = pieces.radii[near], body.depth(pieces.centres[near])
        needed = np.clip(1.999 * wanted * radii / body.extents.min(), least, most)
        divisions = _DIVISIONS[np.searchsorted(_DIVISIONS, needed)]
        blur = 2 * radii / divisions
        means = self._means[pieces.sides[near]] * (depths > radii + blur)[:, None]
        cut = (depths <= radii + blur) & (depths > -radii - 1.5 * blur)
        for parts, side in {*zip(divisions[cut].tolist(), pieces.sides[near[cut]], strict=True)}:
            if (parts, side) not in self._tables:
                self._tables[parts, side] = self._basis(_midpoints(pieces.kind, parts), side)
            weights, basis = self._tables[parts, side]
            group = np.flatnonzero(cut & (divisions == parts) & (pieces.sides[near] == side))
            for some in np.array_split(group, ceil(len(group) * len(basis) / _POINTS_AT_ONCE)):
                inside = _indicator(body, weights @ pieces.corners(near[some]), blur[some, None])
                means[some] = inside @ basis / len(basis)
        covered = self._assemble(near, means)
        shares = np.divide(covered, self._whole, out=np.zeros_like(covered), where=self._whole > 0)
        return shares, global_sum(pieces.comm, covered)


def _indicator(body: Body, points: Array, blur: Array) -> Array:
    """1 inside and 0 outside. A body too thin for the points is widened, and keeps its measure."""
    value = np.ones(points.shape[:-1])
    for k, (extent, depth) in enumerate(body.depths(points)):
        wide = np.maximum(extent, blur)
        t = np.clip(0.5 + (depth + wide - extent) / blur, 0, 1)
        dimensions = len(body.tangents) - k if k == len(body.half) else k < len(body.tangents)
        value *= t * t * (3 - 2 * t) * (extent / wide) ** dimensions
    return value


def _midpoints(kind: Any, parts: int) -> Array:
    """The centres of the parts^d equal cells into which a reference cell divides."""
    vertices = basix.geometry(kind)
    d = vertices.shape[1]
    grid = np.indices([parts] * d).reshape(d, -1).T
    if len(vertices) > d + 1:
        return (grid + 0.5) / parts
    # Kuhn's division of each cube, kept where 1 ≥ x₁ ≥ x₂ ≥ … ≥ 0, which maps onto the simplex.
    inner = np.array(list(permutations(range(1, d + 1)))) / (d + 1)
    points = (grid[:, None] + inner).reshape(-1, d) / parts
    points = -np.diff(points, axis=1, append=0)
    return np.ascontiguousarray(points[(points > 0).all(axis=1)])
