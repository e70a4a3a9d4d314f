"""Reference cells: how file formats number their nodes, and how they split into children."""

import itertools
from dataclasses import dataclass
from functools import cache

import basix
import numpy as np
from dolfinx import cpp
from numpy.typing import NDArray

DIMENSIONS = {
    "point": 0,
    "interval": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "prism": 3,
    "pyramid": 3,
}
MESHIO_NAMES = {
    "vertex": "point",
    "line": "interval",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "hexahedron": "hexahedron",
    "wedge": "prism",
    "pyramid": "pyramid",
}


@dataclass(frozen=True)
class Cell:
    """A shape and the degree of its geometry. Nodes are equispaced, in the order of DOLFINx."""

    shape: str
    degree: int = 1

    @property
    def dim(self) -> int:
        """The topological dimension."""
        return DIMENSIONS[self.shape]

    @property
    def element(self) -> basix.finite_element.FiniteElement:
        """The Lagrange element of the geometry."""
        return _element(self.shape, self.degree)

    @property
    def vertices(self) -> int:
        """The number of corners, which are the first nodes."""
        return len(basix.geometry(basix.CellType[self.shape]))

    @property
    def facets(self) -> NDArray[np.int64]:
        """The corners of each facet."""
        return np.array(basix.topology(basix.CellType[self.shape])[self.dim - 1])

    def basis(self, points: NDArray) -> NDArray[np.float64]:
        """The value of each node's basis function (columns) at reference points (rows)."""
        return self.element.tabulate(0, points)[0, :, :, 0]

    def order(self, convention: str) -> NDArray[np.int64]:
        """For each of our nodes, its place in a cell as ``"gmsh"`` or ``"vtk"`` lists it."""
        permutation = {"gmsh": cpp.io.perm_gmsh, "vtk": cpp.io.perm_vtk}[convention]
        return np.array(permutation(cpp.mesh.to_type(self.shape), self.element.dim), dtype=np.int64)

    def completion(self, convention: str, given: int) -> NDArray[np.float64]:
        """Weights that give the remaining nodes of a serendipity cell from its ``given`` ones."""
        points = self.element.points[np.argsort(self.order(convention))]
        powers = [p for p in itertools.product(range(3), repeat=self.dim) if p.count(2) <= 1]
        monomials = np.prod(points[:, None, :] ** np.array(powers), axis=2)
        return monomials[given:] @ np.linalg.inv(monomials[:given])

    def children(self) -> NDArray[np.float64]:
        """The reference corners of the 2^dim children, indexed by way to split, child, corner.

        A tetrahedron has three ways, one for each inner diagonal, which joins the first two
        corners of its last child. Other shapes have one.
        """
        corners = basix.geometry(basix.CellType[self.shape])
        at_corners = [(corners + corner) / 2 for corner in corners]
        if self.shape == "triangle":
            return np.array([[*at_corners, (corners.sum(axis=0) - corners) / 2]])
        if self.shape != "tetrahedron":
            return np.array([at_corners])
        ways = []
        for a, b, c, d in ((0, 1, 2, 3), (0, 2, 3, 1), (0, 3, 1, 2)):
            ring = [(a, c), (a, d), (b, d), (b, c)]
            edges = [[(a, b), (c, d), ring[i - 1], ring[i]] for i in range(4)]
            ways.append([*at_corners, *corners[np.array(edges)].mean(axis=2)])
        return np.array(ways)

    def child_nodes(self) -> NDArray[np.int64]:
        """The nodes of the children among those of twice the degree, by way, child and node."""
        points = Cell(self.shape).basis(self.element.points) @ self.children()
        finer = _element(self.shape, 2 * self.degree).points
        return np.linalg.norm(points[..., None, :] - finer, axis=-1).argmin(axis=-1)


@cache
def _element(shape: str, degree: int) -> basix.finite_element.FiniteElement:
    return basix.create_element(
        basix.ElementFamily.P, basix.CellType[shape], degree, basix.LagrangeVariant.equispaced
    )
