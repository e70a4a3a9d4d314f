"""The cells or facets that make up a region, and the edge of that region."""

from functools import cached_property
from typing import Any

import basix
import numpy as np
import scipy
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_max, global_min
from sparsecontrol.linalg.ranks import private_comm
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.weights import Region
from sparsecontrol.placement.geometry.simplices import Simplices, outward
from sparsecontrol.placement.geometry.sites import distances

type Indices = NDArray[np.intp]

# A boundary that turns by more than about 53° has an edge there, which no device may straddle.
_SMOOTH = 0.6


def entities_of(region: Region) -> NDArray[np.int32]:
    """This rank's rows (cell,) of a region, or (cell, local facet) of a boundary."""
    topology, width = region.mesh.topology, 1 + region.on_boundary
    kind, everything = fem.IntegralType.cell, np.arange(topology.index_map(topology.dim).size_local)
    if region.on_boundary:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        topology.create_connectivity(topology.dim, topology.dim - 1)
        kind, everything = fem.IntegralType.exterior_facet, dmesh.exterior_facet_indices(topology)

    def rows(entities: Any) -> Any:
        own = np.intersect1d(entities, everything).astype(np.int32)
        return fem.compute_integration_domains(kind, topology, own)

    found = []
    for integral in region.integral(fem.Constant(region.mesh, 1.0)).integrals():
        tags = integral.subdomain_data()
        for number in np.atleast_1d(integral.subdomain_id()).tolist():
            if not isinstance(number, int):
                found.append(rows(everything))
            elif isinstance(tags, list):
                found += [entities for tag, entities in tags if tag == number]
            else:
                found.append(rows(tags.find(number)))
    table = np.concatenate([np.empty(0), *found]).astype(np.int32).reshape(-1, width)
    return table if len(found) == 1 else np.unique(table, axis=0)


def measure_of(mesh: Any, entities: NDArray[np.int32]) -> ufl.Measure:
    """The measure of such rows. Its forms are the same for all, so they compile once."""
    kind = "dx" if entities.shape[1] == 1 else "ds"
    return ufl.Measure(kind, domain=mesh, subdomain_data=[(1, entities.ravel())])(1)


class Pieces:
    """This rank's cells or facets of a region, taken as straight between their vertices.

    Attributes:
        cells: The cell of each.
        sides: Which facet of that cell it is, or 0.
        kind: Their Basix cell type.
        local_vertices: The vertices of each side in the reference cell.
        vertices: The nodes of the mesh's geometry at the corners of each.
    """

    def __init__(self, mesh: Any, entities: NDArray[np.int32]) -> None:
        self.mesh, self.comm = mesh, private_comm(mesh.comm)
        self.on_boundary = entities.shape[1] == 2
        self.dimension: int = mesh.topology.dim - self.on_boundary
        kinds = basix.cell.subentity_types(mesh.basix_cell())[self.dimension]
        if not self.dimension or len(set(kinds)) > 1:
            raise SparseControlError("No device with a shape fits on the boundary of this mesh.")
        self.kind, self.cells = kinds[0], entities[:, 0]
        self.sides = entities[:, 1] if self.on_boundary else np.zeros(len(entities), np.int32)
        self.local_vertices = np.array(basix.topology(mesh.basix_cell())[self.dimension])
        self._nodes = mesh.geometry.dofmaps[0]
        self.vertices = self._nodes[self.cells[:, None], self.local_vertices[self.sides]]

    def corners(self, which: Any = slice(None)) -> Array:
        """The coordinates of their vertices."""
        return self.mesh.geometry.x[self.vertices[which]]

    @cached_property
    def centres(self) -> Array:
        """The mean of each one's vertices."""
        return sum(self.mesh.geometry.x[k] for k in self.vertices.T) / self.vertices.shape[1]

    @cached_property
    def radii(self) -> Array:
        """How far each extends from its centre."""
        x = self.mesh.geometry.x
        return np.max([np.linalg.norm(x[k] - self.centres, axis=1) for k in self.vertices.T], 0)

    @cached_property
    def largest(self) -> float:
        """A bound on the diameter of any of them. Collective."""
        return 2 * global_max(self.comm, self.radii)

    @cached_property
    def smallest(self) -> float:
        """About the least diameter. Collective."""
        return 2 * global_min(self.comm, self.radii)

    @cached_property
    def _tree(self) -> "tuple[scipy.spatial.KDTree, float]":
        tree = scipy.spatial.KDTree(self.centres, 32, compact_nodes=False, balanced_tree=False)
        return tree, self.radii.max(initial=0)

    def around(self, point: Array, distance: float, radii: float) -> Indices:
        """Those whose centres are within ``distance`` of a point, and so many of their radii."""
        tree, largest = self._tree
        near = np.array(tree.query_ball_point(point, distance + radii * largest), np.intp)
        near.sort()
        return near[distances(self.centres[near], point) < distance + radii * self.radii[near]]

    def size_at(self, point: Array) -> float:
        """About the diameter of those nearest to a point. Collective."""
        gaps = distances(self.centres, point)
        return 2 * global_max(self.comm, self.radii[gaps <= 1.001 * global_min(self.comm, gaps)])

    @cached_property
    def normals(self) -> Array:
        """The outward normal of each facet, and zero for cells."""
        if not self.on_boundary:
            return np.zeros((len(self.cells), 3))
        count = len(basix.geometry(self.mesh.basix_cell()))
        inner = self.mesh.geometry.x[self._nodes[self.cells, :count]].mean(axis=1)
        return outward(self.corners(), inner)

    def nearest(self, point: Array) -> tuple[float, Array]:
        """The distance from a point to these facets, and the normal there. Collective."""
        found = (np.inf, np.zeros(3))
        if len(self.cells):
            near = self.around(point, distances(self.centres, point).min(), 1)
            facets = Simplices(self.corners(near), self.normals[near])
            index, foot = facets.nearest(point)
            found = float(np.linalg.norm(foot - point)), facets.normals[index]
        return min(self.comm.allgather(found), key=lambda each: each[0])

    def _keys(self, vertices: Indices) -> NDArray[np.uint64]:
        """A number for each set of vertices that is the same on all ranks, in any order."""
        mixed = self.mesh.geometry.input_global_indices.astype(np.uint64) + np.uint64(1)
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            mixed *= np.uint64(factor)
            mixed ^= mixed >> np.uint64(31)
        return sum(mixed[column] for column in vertices.T)  # type: ignore[return-value]

    def _everywhere(self, keys: Any, *arrays: Array) -> list[Any]:
        """The rows of all ranks, in the order of their keys."""
        joined = [np.concatenate(self.comm.allgather(array)) for array in (keys, *arrays)]
        order = np.argsort(joined[0], kind="stable")
        return [array[order] for array in joined]

    def surface(self) -> Simplices | None:
        """All of them, if they have fewer dimensions than the space around. Collective."""
        if self.dimension == self.mesh.geometry.dim:
            return None
        _, corners, normals = self._everywhere(
            self._keys(self.vertices), self.corners(), self.normals
        )
        return Simplices(corners, normals)

    def edge(self) -> Simplices:
        """Where the region ends or has a crease, with vectors that point out of it. Collective."""
        local = np.array(basix.topology(self.kind)[self.dimension - 1])
        faces = self.vertices[:, local].reshape(-1, local.shape[1])
        keys, kept = self._keys(faces), np.arange(len(faces))
        if self.dimension == self.mesh.geometry.dim:
            _, first, counts = np.unique(keys, return_index=True, return_counts=True)
            kept = first[counts == 1]
        corners = self.mesh.geometry.x[faces[kept]]
        normals = outward(corners, self.centres[kept // len(local)])
        facing = self.normals[kept // len(local)] if self.on_boundary else normals
        keys, corners, normals, facing = self._everywhere(keys[kept], corners, normals, facing)
        inner = (keys[1:] == keys[:-1]) & (np.sum(normals[1:] * normals[:-1], axis=1) < -_SMOOTH)
        outer = np.ones(len(keys), bool)
        outer[1:] &= ~inner
        outer[:-1] &= ~inner
        return Simplices(corners[outer], normals[outer], facing[outer])
