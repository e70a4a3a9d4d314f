"""Coefficients on a mesh: checked there, and turned into UFL or into nodal values."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, shared_errors
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.study.syntax.coefficients import DEFAULT, Coefficient, Components
from sparsecontrol.study.syntax.section import Names, blame

type Indices = NDArray[np.int32]


class MeshContext:
    """The mesh and the clock that a study's coefficients refer to. Its methods are collective.

    Attributes:
        domain: The mesh with its groups.
        times: The time levels, the initial one first. Empty if the study is steady.
        time: The current time, for forms.
    """

    def __init__(self, domain: Domain, times: NDArray[np.float64], degree: int) -> None:
        self.domain = domain
        self.mesh = domain.mesh
        self.comm = domain.mesh.comm
        self.tdim: int = self.mesh.topology.dim
        self.gdim: int = self.mesh.geometry.dim
        self.times = times
        self.time = self.constant(0.0)
        self._quadrature_degree = 2 * degree + 4
        self._has_formulas = False
        self._fillers: list[Callable[[float], None]] = []
        self._compiled: dict[Any, Any] = {}

    @property
    def has_moving_values(self) -> bool:
        """Whether any nodal values depend on time."""
        return bool(self._fillers)

    def constant(self, value: float) -> Any:
        """A number in a form. Forms that differ only in these are compiled once."""
        return fem.Constant(self.mesh, float(value))

    def entities(self, dim: int, names: Names | None) -> Indices:
        """The cells or the facets of some groups, or all cells or the whole boundary."""
        return self.domain.cells(names) if dim == self.tdim else self.domain.facets(names)

    def nodes(self, space: Any, dim: int, entities: Indices) -> Indices:
        """The nodes of a space that lie on some cells or facets of any rank."""
        self.mesh.topology.create_connectivity(dim, self.tdim)
        return fem.locate_dofs_topological(space, dim, entities)

    def symbolic(self, coefficient: Coefficient, on: Names | None = None, state: Any = None) -> Any:
        """A coefficient in UFL, checked in the cells, or on the boundaries ``on``."""
        point = ufl.SpatialCoordinate(self.mesh)
        variables = {name: point[i] if i < self.gdim else 0.0 for i, name in enumerate("xyz")}
        variables |= {"t": self.time, "state": state}
        self._has_formulas |= bool(coefficient.variables)
        dim = self.tdim if on is None else self.tdim - 1
        terms = []
        with blame(coefficient.key):
            for entities, part in self._parts(coefficient, dim, on, whole=True):
                self._check_inside(coefficient, part, dim, entities)
                items = [item.to_ufl(variables, self.constant) if item else 0.0 for item in part]
                term: Any = ufl.as_vector(items) if coefficient.vector else items[0]
                if list(coefficient.parts) != [DEFAULT]:
                    # A product would spread a NaN from outside the region, and this does not.
                    inside = ufl.gt(self.indicator(entities), 0.5)
                    term = ufl.conditional(inside, term, ufl.zero(*term.ufl_shape))
                terms.append(term)
        return sum(terms[1:], terms[0])

    def nodal(self, coefficient: Coefficient, space: Any, needed: Indices | None = None) -> Any:
        """A coefficient interpolated into a space. It follows `set_time`, from the end time.

        A node between two regions takes the mean of their values. Only the nodes ``needed``
        must have a finite value; others are zero where they have none.
        """
        points = self._coordinates(space)
        needed = np.arange(len(points), dtype=np.int32) if needed is None else needed
        moving = "t" in coefficient.variables
        function = fem.Function(space)
        values = function.x.array.reshape(len(points), space.dofmap.index_map_bs)
        counts = np.zeros(len(points))
        pieces: list[tuple[Indices, Components]] = []

        def fill(time: float) -> None:
            values[:] = 0.0
            for nodes, part in pieces:
                values[nodes] += _evaluate(part, points[nodes], time) / counts[nodes, None]

        with blame(coefficient.key):
            for cells, part in self._parts(coefficient, self.tdim, None, whole=False):
                nodes = self.nodes(space, self.tdim, cells)
                pieces.append((np.intersect1d(nodes, needed) if moving else nodes, part))
                counts[nodes] += 1
            with shared_errors(self.comm):
                if not counts[needed].all():
                    raise self._left_out()
                for time in self.times[1:] if moving else [0.0]:
                    fill(time)
                    _check(coefficient, values[needed], points[needed], time)
        values[~np.isfinite(values)] = 0.0
        if moving:
            self._fillers.append(fill)
        return function

    def set_time(self, time: float) -> None:
        """Bring all coefficients to a time. It does not communicate."""
        self.time.value = time
        for fill in self._fillers:
            fill(time)

    def indicator(self, cells: Indices) -> Any:
        """The function that is 1 on some cells and 0 on the others."""
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        function.x.array[function.function_space.dofmap.list[cells, 0]] = 1.0
        function.x.scatter_forward()
        return function

    def integral(self, form: Any) -> float:
        """The value of a functional."""
        if (compiled := self._compiled.get(form)) is None:
            compiled = self._compiled[form] = compile_form(self.with_quadrature(form), "a result")
        return self.comm.allreduce(fem.assemble_scalar(compiled))

    def with_quadrature(self, form: Any) -> Any:
        """The form with a fixed quadrature rule, if the study has formulas.

        UFL's own estimate of the degree grows without bound with the length of a formula.
        """
        if not self._has_formulas:
            return form
        metadata = {"quadrature_degree": self._quadrature_degree}
        return ufl.Form([part.reconstruct(metadata=metadata) for part in form.integrals()])

    def _coordinates(self, space: Any) -> NDArray[np.float64]:
        """Where the nodes lie. Rounding must not put one at x = -1e-17, where sqrt(x) is NaN."""
        geometry, points = self.mesh.geometry, space.tabulate_dof_coordinates()
        corners = self.mesh.ufl_cell().num_vertices
        points[space.dofmap.list[:, :corners]] = geometry.x[geometry.dofmaps[0][:, :corners]]
        if geometry.cmaps[0].degree == 1 and len(points):
            return np.clip(points, geometry.x.min(axis=0), geometry.x.max(axis=0))
        return points

    def _parts(
        self, coefficient: Coefficient, dim: int, on: Names | None, whole: bool
    ) -> Iterator[tuple[Indices, Components]]:
        """Each part with the entities it holds on."""
        entities = self.entities(dim, on)
        named = [name for name in coefficient.parts if name != DEFAULT]
        owner = np.full(len(entities), -1)
        for index, name in enumerate(named):
            cells = self.domain.cells([name])
            for earlier, other in enumerate(named[:index]):
                differ = coefficient.parts[other] != coefficient.parts[name]
                if differ and global_any(self.comm, owner[cells] == earlier):
                    raise SparseControlError(
                        f"the regions {other!r} and {name!r} overlap, and their values differ. "
                        "Name regions that share no cell."
                    )
            cells = cells[owner[cells] < 0]
            owner[cells] = index
            yield cells, self._sized(coefficient, coefficient.parts[name])
        if DEFAULT in coefficient.parts:
            yield entities[owner < 0], self._sized(coefficient, coefficient.parts[DEFAULT])
        elif whole and global_any(self.comm, owner < 0):
            raise self._left_out(
                [
                    name
                    for name in self.domain.regions
                    if global_any(self.comm, owner[self.domain.cells([name])] < 0)
                ]
            )

    def _left_out(self, regions: list[str] | None = None) -> SparseControlError:
        where = f"cells of {', '.join(map(repr, regions))}" if regions else "some cells"
        return SparseControlError(
            f"the table gives no value for {where}. Add their region, or {DEFAULT} = ... for all "
            "that it does not name."
        )

    def _sized(self, coefficient: Coefficient, part: Components) -> Components:
        if not coefficient.vector or len(part) == self.gdim:
            return part
        if len(part) == 1 and part[0] and part[0].constant == 0:
            return part * self.gdim
        raise SparseControlError(
            f"it has {len(part)} component(s), but the mesh is {self.gdim}D. Give {self.gdim}."
        )

    def _check_inside(
        self, coefficient: Coefficient, part: Components, dim: int, entities: Indices
    ) -> None:
        """Check at the centres and next to the corners: no quadrature point lies on an edge."""
        if "state" in coefficient.variables:
            return
        self.mesh.topology.create_connectivity(dim, self.tdim)
        self.mesh.topology.create_connectivity(self.tdim, dim)
        entities = entities if coefficient.variables else entities[:1]
        corners = mesh.entities_to_geometry(self.mesh, dim, entities).T
        x = self.mesh.geometry.x
        with shared_errors(self.comm):
            centres: Any = sum(x[corner] for corner in corners) / len(corners)
            for time in self.times[1:] if "t" in coefficient.variables else [0.0]:
                _check(coefficient, _evaluate(part, centres, time), centres, time)
                for corner in corners:
                    points = centres + 0.98 * (x[corner] - centres)
                    _check(coefficient, _evaluate(part, points, time), points, time)


def _evaluate(part: Components, points: NDArray[np.float64], time: float) -> NDArray[np.float64]:
    variables = dict(zip("xyz", points.T, strict=True)) | {"t": time}
    values = np.zeros((len(points), len(part)))
    for column, expression in enumerate(part):
        if expression:
            values[:, column] = expression.evaluate(variables)
    return values


def _check(
    coefficient: Coefficient, values: NDArray[np.float64], points: NDArray[np.float64], time: float
) -> None:
    allowed = coefficient.allowed
    above = values >= allowed.lower if allowed.closed else values > allowed.lower
    for row, column in np.argwhere(~(above & (values < allowed.upper)))[:1]:
        point = ", ".join(f"{coordinate:.4g}" for coordinate in points[row])
        when = f" and t = {time:g}" if "t" in coefficient.variables else ""
        where = f" at ({point}){when}" if coefficient.variables else ""
        value = "NaN" if np.isnan(values[row, column]) else f"{values[row, column]:.4g}"
        raise SparseControlError(f"it is {value}{where}. Make it {allowed.wording}.")
