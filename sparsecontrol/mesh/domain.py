"""A distributed mesh with its named regions and boundaries."""

import copy
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike, NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.files.text import fold
from sparsecontrol.linalg.collective import global_any, user_code
from sparsecontrol.mesh.dirichlet import dirichlet_condition
from sparsecontrol.mesh.groups import Groups, Label, Names
from sparsecontrol.typing import Field

type Marking = dmesh.MeshTags | Mapping[Any, ArrayLike | Callable[[NDArray], NDArray]] | None


class Domain:
    """A DOLFINx mesh with named regions and boundaries, which may overlap.

    ``read_mesh`` makes one from a file. Groups are chosen by name, by number, or by a list of
    them, which means their union. Every rank must make the same calls.

    Args:
        mesh: Any DOLFINx mesh.
        regions: Cell tags, or a dictionary from names to local cell indices or to functions of
            the coordinates that are true at every vertex of the region's cells.
        boundaries: The same for facets. A function marks exterior facets only.

    Attributes:
        mesh: The DOLFINx mesh.
        fields: The fields that were stored with the mesh, by name.
        height: The z at which the file has a flat mesh. The DOLFINx mesh has only x and y.
    """

    def __init__(self, mesh: dmesh.Mesh, regions: Marking = None, boundaries: Marking = None):
        if not isinstance(mesh, dmesh.Mesh):
            raise SparseControlError(
                f"A Domain wraps a DOLFINx mesh, not a {type(mesh).__name__}. "
                "Use read_mesh to open a file."
            )
        self.mesh = mesh
        self.fields: dict[str, fem.Function] = {}
        self.height = 0.0
        dim = mesh.topology.dim
        mesh.topology.create_connectivity(dim - 1, dim)
        self._exterior = dmesh.exterior_facet_indices(mesh.topology)
        self._regions = Groups(mesh, dim, _members(mesh, dim, regions))
        self._boundaries = Groups(mesh, dim - 1, _members(mesh, dim - 1, boundaries))

    @property
    def regions(self) -> list[str]:
        """The names of the groups of cells. A group without a name goes by its number."""
        return list(self._regions.names)

    @property
    def boundaries(self) -> list[str]:
        """The names of the groups of facets, interfaces inside the mesh included."""
        return list(self._boundaries.names)

    def with_groups(self, regions: Marking = None, boundaries: Marking = None) -> "Domain":
        """A domain on the same mesh with these groups too, given as to the constructor.

        Take all measures of one form from one of the two domains.

        Raises:
            SparseControlError: If a name is taken, or a new group is empty.
        """
        domain, dim = copy.copy(self), self.mesh.topology.dim
        domain.fields = dict(self.fields)
        domain._regions = _extended(self.mesh, dim, self._regions, regions)
        domain._boundaries = _extended(self.mesh, dim - 1, self._boundaries, boundaries)
        return domain

    def cells(self, names: Names | None = None) -> NDArray[np.int32]:
        """This rank's cells in these regions, or all of them; sorted, ghosts included."""
        if names is not None:
            return self._regions.entities(names)
        cells = self.mesh.topology.index_map(self.mesh.topology.dim)
        return np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)

    def facets(self, names: Names | None = None) -> NDArray[np.int32]:
        """This rank's facets in these boundaries, ghosts included, or its own exterior facets."""
        return self._exterior.copy() if names is None else self._boundaries.entities(names)

    def dx(self, names: Names | None = None) -> ufl.Measure:
        """The measure of these regions, or of the whole mesh."""
        return self._measure("dx", self._regions, names)

    def ds(self, names: Names | None = None) -> ufl.Measure:
        """The measure of the exterior facets of these boundaries, or of the whole boundary."""
        if names is not None:
            several = isinstance(names, Iterable) and not isinstance(names, str)
            keys = list(names) if several else [names]  # type: ignore[arg-type]
            inside = [
                key
                for key in keys
                if not global_any(self.mesh.comm, np.isin(self.facets(key), self._exterior))
            ]
            if inside and len(inside) == len(keys):
                raise SparseControlError(
                    f"The boundary {names!r} lies inside the mesh, so it has no exterior facets "
                    "to integrate over. It can only carry a Dirichlet condition."
                )
            if inside:
                warnings.warn(
                    f"The boundaries {inside!r} lie inside the mesh, so a flux or any other "
                    "integral over the boundary leaves them out.",
                    stacklevel=2,
                )
            names = keys  # type: ignore[assignment]
        return self._measure("ds", self._boundaries, names)

    def dirichlet(
        self, space: fem.FunctionSpace, value: Field | Callable, on: Names | None = None
    ) -> fem.DirichletBC:
        """A Dirichlet condition on these boundaries, or on the whole boundary.

        Args:
            space: A scalar or vector space on this mesh, or a subspace such as ``W.sub(0)``.
            value: A number, a number for each component, a ``Constant``, a ``Function``, a UFL
                expression, or a function of the coordinates.
            on: The boundaries.
        """
        if not isinstance(space, fem.FunctionSpace) or space.mesh is not self.mesh:
            raise SparseControlError("dirichlet needs a function space on this domain's mesh.")
        return dirichlet_condition(space, value, self.facets(on))

    def _measure(self, kind: str, groups: Groups, names: Names | None) -> ufl.Measure:
        whole = ufl.Measure(kind, domain=self.mesh, subdomain_data=groups.tags)
        if names is None:
            return whole
        ids = groups.ids(names)
        return whole(ids[0] if len(ids) == 1 else ids)


def _extended(mesh: dmesh.Mesh, dim: int, groups: Groups, marking: Marking) -> Groups:
    added = _members(mesh, dim, marking)
    kind, entity = (
        ("region", "cell") if dim == mesh.topology.dim else ("boundary", "exterior facet")
    )
    for label, at in added.items():
        if fold(label.name) in map(fold, groups.names):
            raise SparseControlError(
                f"The mesh already has a {kind} {label.name!r}. Choose another name."
            )
        if not global_any(mesh.comm, at.size):
            raise SparseControlError(
                f"The {kind} {label.name!r} is empty: its condition holds at all vertices of no "
                f"{entity}. Check the units, and allow for rounding, as in x < 1e-6."
            )
    return Groups(mesh, dim, groups.members | added) if added else groups


def _members(mesh: dmesh.Mesh, dim: int, marking: Marking) -> dict[Label, NDArray]:
    """The local entities of each group, however the caller marked them."""
    if isinstance(marking, dmesh.MeshTags):
        if marking.dim != dim:
            raise SparseControlError(f"Expected tags of dimension {dim}, not {marking.dim}.")
        numbers = np.unique(np.concatenate(mesh.comm.allgather(np.unique(marking.values))))
        return {Label.of(int(number)): marking.find(number) for number in numbers}
    locate = dmesh.locate_entities if dim == mesh.topology.dim else dmesh.locate_entities_boundary
    index_map = mesh.topology.index_map(dim)
    members = {}
    for key, where in (marking or {}).items():
        with user_code(mesh.comm):
            at = np.asarray(locate(mesh, dim, where) if callable(where) else where)
            inside = (at >= 0) & (at < index_map.size_local + index_map.num_ghosts)
            if at.size and (at.dtype.kind not in "iu" or not inside.all()):
                raise SparseControlError(f"The group {key!r} must hold local entity indices.")
        members[Label.of(key)] = at
    return members
