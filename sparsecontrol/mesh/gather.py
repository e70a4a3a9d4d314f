"""Bring a distributed mesh and its fields to rank 0, for files and pictures."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.mesh.cells import Cell
from sparsecontrol.mesh.data import MeshData
from sparsecontrol.mesh.distribute import nodal_space
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.mesh.groups import Label
from sparsecontrol.mesh.ordering import gather_by_cell, gather_values, ordering


def common_mesh(functions: Iterable[object]) -> dmesh.Mesh:
    """The one mesh that all these functions live on."""
    meshes = []
    for function in functions:
        if not isinstance(function, fem.Function):
            raise SparseControlError(
                f"A field must be a DOLFINx Function, not a {type(function).__name__}."
            )
        meshes.append(function.function_space.mesh)
    if not meshes or any(mesh is not meshes[0] for mesh in meshes):
        raise SparseControlError("Give at least one field, and all fields on the same mesh.")
    return meshes[0]


def plain_parts(name: str, function: fem.Function) -> dict[str, fem.Function]:
    """The function in Lagrange or DG spaces of its own; a mixed one as ``name_0``, ``name_1``."""
    space = function.function_space
    element = space.ufl_element()
    if element.is_mixed:
        parts = [plain_parts(f"{name}_{i}", part) for i, part in enumerate(function.split())]
        return {key: value for part in parts for key, value in part.items()}
    if len(space.component()):
        return plain_parts(name, function.collapse())
    if element.element_family == basix.ElementFamily.P and not element.is_symmetric:
        return {name: function}
    container = ("DG", element.embedded_superdegree, tuple(space.value_shape))
    plain = fem.Function(fem.functionspace(space.mesh, container))
    plain.interpolate(function)
    return {name: plain}


def geometry_degree(mesh: dmesh.Mesh) -> int:
    """The polynomial degree of the cells' shapes."""
    return mesh.ufl_domain().ufl_coordinate_element().degree


def display_degree(functions: Iterable[fem.Function]) -> int:
    """The degree, 1 or 2, of the cells on which to show these functions."""
    spaces = [function.function_space for function in functions]
    return min(2, max(geometry_degree(spaces[0].mesh), *(V.ufl_element().degree for V in spaces)))


def gather_groups(domain: Domain) -> MeshData | None:
    """On rank 0, the mesh with straight cells and all its groups."""
    topology, data = domain.mesh.topology, Sampler(domain.mesh, 1).sample({})
    owned = topology.index_map(topology.dim).size_local
    cells = np.arange(owned)[:, None]
    facets = topology.connectivity(topology.dim, topology.dim - 1).array
    facets = facets.reshape(-1, len(Cell(topology.cell_name()).facets))[:owned]

    def gathered(entities: NDArray, members: NDArray) -> NDArray:
        cell, local = np.nonzero(np.isin(entities, members))
        mine = topology.original_cell_index[cell] * entities.shape[1] + local
        return np.sort(np.concatenate(domain.mesh.comm.gather(mine) or [mine]))

    regions = {Label(name): gathered(cells, domain.cells(name)) for name in domain.regions}
    boundaries = {Label(name): gathered(facets, domain.facets(name)) for name in domain.boundaries}
    return data and replace(data, regions=regions, boundaries=boundaries)


class Sampler:
    """Gathers a mesh on the nodes of some degree, and fields at those nodes or in the cells."""

    def __init__(self, mesh: dmesh.Mesh, degree: int) -> None:
        self._mesh, self._degree = mesh, degree
        self._buffers: dict[tuple[int, ...], fem.Function] = {}
        space = self._buffer(()).function_space
        order = ordering(space)
        self._points = order.gather(space.tabulate_dof_coordinates()[:, : mesh.geometry.dim])
        self._cells = gather_by_cell(mesh, order.rows[space.dofmap.list])

    def sample(
        self,
        fields: Mapping[str, fem.Function],
        measures: Mapping[str, ufl.Measure] | None = None,
    ) -> MeshData | None:
        """On rank 0, the mesh with these plain fields, and a group for each measure."""
        node_fields: dict = {}
        cell_fields: dict = {}
        for name, function in fields.items():
            space = function.function_space
            if space.ufl_element().degree == 0:
                cell_fields[name] = gather_values(function)
                continue
            buffer = self._buffer(tuple(space.value_shape))
            if space.ufl_element() == buffer.function_space.ufl_element():
                node_fields[name] = gather_values(function)  # keeps zeros exact
            else:
                buffer.interpolate(function)
                node_fields[name] = gather_values(buffer)
        covered = {name: self._covered(measure) for name, measure in (measures or {}).items()}
        if self._points is None or self._cells is None:
            return None
        cell = Cell(self._mesh.topology.cell_name(), self._degree)
        data = MeshData(cell, self._points, self._cells, {}, {}, node_fields, cell_fields)
        for name, (is_region, mask) in covered.items():
            (data.regions if is_region else data.boundaries)[Label(name)] = np.flatnonzero(mask)
        return data

    def _buffer(self, shape: tuple[int, ...]) -> fem.Function:
        if shape not in self._buffers:
            self._buffers[shape] = fem.Function(nodal_space(self._mesh, self._degree, shape))
        return self._buffers[shape]

    def _covered(self, measure: ufl.Measure) -> tuple[bool, NDArray]:
        """Whether the measure is one of cells, and which cells or local facets it covers."""
        topology, is_region = self._mesh.topology, measure.integral_type() == "cell"
        if is_region:
            rows = np.arange(topology.index_map(topology.dim).size_local)
            inside = np.ones(len(rows), dtype=bool)
        else:
            topology.create_connectivity(topology.dim - 1, topology.dim)
            rows = topology.connectivity(topology.dim, topology.dim - 1).array
            rows = rows.reshape(-1, len(Cell(topology.cell_name()).facets))
            inside = np.isin(rows, dmesh.exterior_facet_indices(topology))
        if measure.subdomain_id() != "everywhere":
            tags = measure.subdomain_data()
            inside &= np.isin(rows, tags.indices[np.isin(tags.values, measure.subdomain_id())])
        mask = gather_by_cell(self._mesh, inside)
        return is_region, np.zeros(0) if mask is None else mask
