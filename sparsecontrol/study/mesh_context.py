"""Coefficients on a mesh: checked there, and turned into UFL or into nodal values."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from numpy.typing import NDArray

from sparsecontrol.linalg.collective import shared_errors
from sparsecontrol.mesh.domain import Domain
from sparsecontrol.pde.forms.compilation import compile_form
from sparsecontrol.study.parts import left_out, parts
from sparsecontrol.study.syntax.coefficients import DEFAULT, Coefficient, Components
from sparsecontrol.study.syntax.section import Names, blame
from sparsecontrol.study.values import check, evaluate

type Indices = NDArray[np.int32]
type Pieces = list[tuple[Indices, Components]]


class MeshContext:
    """The mesh, the clock and the load case that coefficients refer to. Methods are collective.

    Args:
        cases: For each load case, the coefficients that it replaces, by their keys.

    Attributes:
        domain: The mesh with its groups.
        times: The time levels, the initial one first. Empty if the study is steady.
        time: The current time, for forms.
        on_case: What to call with the number of a load case as it is entered.
    """

    def __init__(
        self,
        domain: Domain,
        times: NDArray[np.float64],
        degree: int,
        cases: Sequence[Mapping[str, Coefficient]] = (),
    ) -> None:
        self.domain = domain
        self.mesh = domain.mesh
        self.comm = domain.mesh.comm
        self.tdim: int = self.mesh.topology.dim
        self.gdim: int = self.mesh.geometry.dim
        self.times = times
        self.time = self.constant(0.0)
        self.on_case: list[Callable[[int], None]] = []
        self._cases, self._case = list(cases) or [{}], 0
        self._quadrature_degree = 2 * degree + 4
        self._has_formulas = False
        self._fillers: list[Callable[[int, float], None]] = []
        self._compiled: dict[Any, Any] = {}
        self._indicators: dict[tuple[tuple[str, ...], int], Any] = {}

    @property
    def has_moving_values(self) -> bool:
        """Whether any nodal values depend on time."""
        return bool(self._fillers)

    @property
    def points(self) -> NDArray[np.float64]:
        """The nodes of the geometry, as formulas see them: a flat mesh at its height."""
        x, height = self.mesh.geometry.x, self.domain.height
        return x + np.array([0.0, 0.0, height]) if height else x

    def lowered(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Rows of x, y and z, in which the height of a flat mesh has become its z of zero."""
        level = np.isclose(points[:, 2], self.domain.height, rtol=1e-5, atol=0)
        return np.column_stack([points[:, :2], np.where(level, 0.0, points[:, 2])])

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

    def vanishes(self, coefficient: Coefficient) -> bool:
        """Whether it is written as zero in every load case, so that its term can be left out."""
        return all(variant.is_zero for variant in self._variants(coefficient))

    def symbolic(self, coefficient: Coefficient, on: Names | None = None, state: Any = None) -> Any:
        """A coefficient in UFL, checked in the cells, or on the boundaries ``on``.

        Load cases that differ in numbers alone share one formula, whose Constants they set.
        """
        constants: list[Any] = []
        numbers: list[list[float]] = []
        formulas: dict[Any, int] = {}

        def constant(value: float) -> Any:
            if len(numbers[-1]) == len(constants):
                constants.append(self.constant(value))
            numbers[-1].append(value)
            return constants[len(numbers[-1]) - 1]

        chosen = []
        for variant in self._variants(coefficient):
            numbers.append([])
            formula = self._formula(variant, on, state, constant)
            chosen.append(formulas.setdefault(formula, len(formulas)))
        selector = self.constant(0.0)

        def enter(case: int) -> None:
            selector.value = chosen[case]
            for each, value in zip(constants, numbers[case], strict=False):
                each.value = value

        if len(chosen) > 1:
            self.on_case.append(enter)
        if len(formulas) == 1:
            return formula
        terms = [_where(ufl.eq(selector, index), formula) for formula, index in formulas.items()]
        return sum(terms[1:], terms[0])

    def nodal(self, coefficient: Coefficient, space: Any, needed: Indices | None = None) -> Any:
        """A coefficient interpolated into a space. It follows `set_time`, from the end time.

        A node between two regions takes the mean of their values. Only the nodes ``needed``
        must have a finite value; others are zero where they have none.
        """
        points = self._coordinates(space)
        needed = np.arange(len(points), dtype=np.int32) if needed is None else needed
        variants = self._variants(coefficient)
        function = fem.Function(space)
        values = function.x.array.reshape(len(points), space.dofmap.index_map_bs)
        layouts: list[tuple[Pieces, NDArray[np.float64]]] = []

        def interpolate(case: int, time: float) -> None:
            pieces, counts = layouts[case % len(layouts)]
            values[:] = 0.0
            for nodes, part in pieces:
                values[nodes] += evaluate(part, points[nodes], time) / counts[nodes, None]

        def fill(case: int, time: float) -> None:
            interpolate(case, time)
            values[~np.isfinite(values)] = 0.0

        for case, variant in enumerate(variants):
            moving = "t" in variant.variables
            pieces, counts = [], np.zeros(len(points))
            with blame(variant.key):
                for cells, part in parts(variant, self.domain, self.domain.cells(), whole=False):
                    nodes = self.nodes(space, self.tdim, cells)
                    pieces.append((np.intersect1d(nodes, needed) if moving else nodes, part))
                    counts[nodes] += 1
                layouts.append((pieces, counts))
                with shared_errors(self.comm):
                    if not counts[needed].all():
                        raise left_out()
                    for time in self.times[1:] if moving else [0.0]:
                        interpolate(case, time)
                        check(variant, values[needed], points[needed], time)
        end = self.times[-1] if len(self.times) else 0.0
        fill(0, end)
        if any("t" in variant.variables for variant in variants):
            self._fillers.append(fill)
        if len(variants) > 1:
            self.on_case.append(lambda case: fill(case, end))
        return function

    def set_time(self, time: float) -> None:
        """Bring all coefficients to a time. It does not communicate."""
        self.time.value = time
        for fill in self._fillers:
            fill(self._case, time)

    def set_case(self, case: int) -> None:
        """Give all coefficients the values of a load case. It does not communicate."""
        self._case = case
        for enter in self.on_case:
            enter(case)

    def check_at(self, coefficient: Coefficient, state: Any) -> None:
        """Refuse a coefficient that leaves its range at the values that ``state`` holds."""
        space = state.function_space
        points = self._coordinates(space)
        with blame(coefficient.key):
            for cells, part in parts(coefficient, self.domain, self.domain.cells()):
                nodes = self.nodes(space, self.tdim, cells)
                at, values = points[nodes], state.x.array[nodes]
                with shared_errors(self.comm):
                    check(coefficient, evaluate(part, at, state=values), at, state=values)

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

    def _variants(self, coefficient: Coefficient) -> list[Coefficient]:
        """The coefficient in each load case, or just itself if none replaces it."""
        if not any(coefficient.key in case for case in self._cases):
            return [coefficient]
        return [case.get(coefficient.key, coefficient) for case in self._cases]

    def _formula(
        self, coefficient: Coefficient, on: Names | None, state: Any, constant: Callable[..., Any]
    ) -> Any:
        point = ufl.SpatialCoordinate(self.mesh)
        flat = (0.0, 0.0, float(self.domain.height))
        variables = {name: point[i] if i < self.gdim else flat[i] for i, name in enumerate("xyz")}
        variables |= {"t": self.time, "state": state}
        self._has_formulas |= bool(coefficient.variables)
        dim = self.tdim if on is None else self.tdim - 1
        terms: list[Any] = []
        with blame(coefficient.key):
            for entities, part in parts(coefficient, self.domain, self.entities(dim, on)):
                self._check_inside(coefficient, part, dim, entities)
                items = [item.to_ufl(variables, constant) if item else 0.0 for item in part]
                term: Any = ufl.as_vector(items) if coefficient.vector else items[0]
                if list(coefficient.parts) != [DEFAULT]:
                    key = (tuple(coefficient.parts), len(terms))
                    if key not in self._indicators:
                        self._indicators[key] = self.indicator(entities)
                    term = _where(ufl.gt(self._indicators[key], 0.5), term)
                terms.append(term)
        return sum(terms[1:], terms[0])

    def _coordinates(self, space: Any) -> NDArray[np.float64]:
        """Where the nodes lie. Rounding must not put one at x = -1e-17, where sqrt(x) is NaN."""
        geometry, points = self.mesh.geometry, space.tabulate_dof_coordinates()
        corners = self.mesh.ufl_cell().num_vertices
        points[space.dofmap.list[:, :corners]] = geometry.x[geometry.dofmaps[0][:, :corners]]
        if geometry.cmaps[0].degree == 1 and len(points):
            points = np.clip(points, geometry.x.min(axis=0), geometry.x.max(axis=0))
        points[:, 2] += self.domain.height
        return points

    def _check_inside(
        self, coefficient: Coefficient, part: Components, dim: int, entities: Indices
    ) -> None:
        """Check at the centres and next to the corners: no quadrature point lies on an edge."""
        if any(item and "state" in item.variables for item in part):
            return
        self.mesh.topology.create_connectivity(dim, self.tdim)
        self.mesh.topology.create_connectivity(self.tdim, dim)
        entities = entities if coefficient.variables else entities[:1]
        corners = mesh.entities_to_geometry(self.mesh, dim, entities).T
        x = self.points
        with shared_errors(self.comm):
            centres: Any = sum(x[corner] for corner in corners) / len(corners)
            for time in self.times[1:] if "t" in coefficient.variables else [0.0]:
                check(coefficient, evaluate(part, centres, time), centres, time)
                for corner in corners:
                    points = centres + 0.98 * (x[corner] - centres)
                    check(coefficient, evaluate(part, points, time), points, time)


def _where(condition: Any, term: Any) -> Any:
    """The term, or zero. A product would spread a NaN from where the condition fails."""
    return ufl.conditional(condition, term, ufl.zero(*term.ufl_shape))
