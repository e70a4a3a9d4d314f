"""Bounds, weights and targets as values at the degrees of freedom of a space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_arguments, extract_coefficients
from ufl.core.expr import Expr
from ufl.domain import extract_domains

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_max, global_min, user_code
from sparsecontrol.linalg.space import Array
from sparsecontrol.pde.forms.compilation import compile_expression
from sparsecontrol.pde.forms.dofs import owned_count
from sparsecontrol.pde.forms.validation import refuse_unknowns

_KEPT_EXPRESSIONS = 32


def as_numbers(given: Any) -> Array:
    """Numbers and Constants as an array. NumPy alone would index a UFL expression without end."""
    if isinstance(given, fem.Constant):
        return np.array(given.value, float)
    if given is None or callable(given):
        raise TypeError("not a number")
    if isinstance(given, list | tuple):
        return np.array([as_numbers(each) for each in given], float)
    return np.asarray(given, float)


@dataclass(eq=False)
class Part:
    """A space or some of its components: the ``element``, and its ``dofs`` in each cell."""

    element: Any
    dofs: NDArray[np.int32]

    def split(self) -> list["Part"]:
        """A mixed element's parts follow each other, and a vector's components alternate."""
        elements = self.element.sub_elements
        if self.element.is_mixed:
            ends = np.cumsum([each.dim for each in elements])[:-1]
            return list(map(Part, elements, np.split(self.dofs, ends, axis=1)))
        return [Part(each, self.dofs[:, i :: len(elements)]) for i, each in enumerate(elements)]

    def scalars(self) -> list["Part"]:
        """The parts that split no further."""
        return [scalar for part in self.split() for scalar in part.scalars()] or [self]


class FieldReader:
    """Reads what a user may give for each degree of freedom of a scalar, vector or mixed space.

    That is a number, a Constant, a Function, a UFL expression or a function of x, either for all
    components or in a list with one for each.

    Args:
        space: The space.
        name: What its function is called in messages.
        unknowns: The problem's unknowns by name, on which data must not depend.
    """

    def __init__(
        self, space: fem.FunctionSpace, name: str, unknowns: dict[str, fem.Function]
    ) -> None:
        self._space, self._name, self._unknowns = space, name, unknowns
        self._compiled: dict[tuple[Any, bytes], fem.Expression] = {}

    def read(self, given: Any, subject: str, missing: float = np.nan) -> Array:
        """One value for each owned degree of freedom. None in a list stands for ``missing``."""
        space, count = self._space, owned_count(self._space)
        block, index_map = space.dofmap.index_map_bs, space.dofmap.index_map
        try:
            numbers = as_numbers(given).ravel()
            if numbers.size in (1, block):
                return np.tile(numbers, count // numbers.size)
        except (TypeError, ValueError):
            pass
        if isinstance(given, fem.Function) and not given.function_space.component():
            self._check(given, subject)
            if given.function_space == space:
                return given.x.array[:count].copy()
            if given.ufl_shape == space.value_shape and not self._by_component:
                local = fem.Function(space)
                local.interpolate(given)
                return local.x.array[:count].copy()
        values = np.zeros(block * (index_map.size_local + index_map.num_ghosts))
        self._fill(values, self._whole, given, subject, missing)
        return values[:count]

    @cached_property
    def _whole(self) -> Part:
        nodes, block = self._space.dofmap.list, self._space.dofmap.bs
        dofs = block * nodes[:, :, None] + np.arange(block, dtype=np.int32)
        return Part(self._space.ufl_element(), dofs.reshape(len(nodes), block * nodes.shape[1]))

    @cached_property
    def _by_component(self) -> bool:
        element = self._space.ufl_element()
        return bool(element.is_mixed or element.is_real)

    def _check(self, expression: Expr, subject: str) -> None:
        mesh = self._space.mesh.ufl_domain()
        if extract_arguments(expression) or any(d != mesh for d in extract_domains(expression)):
            raise SparseControlError(
                f"{subject} must have the mesh and shape of the {self._name}, and no test function."
            )
        refuse_unknowns(extract_coefficients(expression), self._unknowns, subject)

    def _fill(self, values: Array, part: Part, given: Any, subject: str, missing: float) -> None:
        """Set the entries of ``values`` that belong to ``part`` of the space."""
        parts, scalars = part.split(), part.scalars()
        given = given.value if isinstance(given, fem.Constant) else given
        if isinstance(given, Expr):
            self._check(given, subject)
            if given.ufl_shape:
                given = [given[index] for index in np.ndindex(given.ufl_shape)]
            elif not extract_domains(given):
                given = float(given)
        elif isinstance(given, np.ndarray):
            given = list(given.ravel())
        if isinstance(given, list | tuple):
            pieces = next((p for p in ([part], parts, scalars) if len(p) == len(given)), None)
            if not pieces:
                raise self._misshapen(subject)
            for piece, each in zip(pieces, given, strict=True):
                self._fill(values, piece, each, subject, missing)
            return
        for k, scalar in enumerate(scalars):
            dofs = scalar.dofs
            if isinstance(given, Expr):
                found = self._evaluate(given, scalar, subject).reshape(dofs.shape)
            elif callable(given):
                found = self._call(given, scalar, len(scalars), subject)[k].reshape(dofs.shape)
            else:
                try:
                    found = np.array(missing if given is None else float(given))
                except (TypeError, ValueError):
                    raise self._misshapen(subject) from None
            if scalar.element.is_real:
                self._require_uniform(found, subject)
            values[dofs] = found

    def _require_uniform(self, found: Array, subject: str) -> None:
        comm = self._space.mesh.comm
        low, high = global_min(comm, found), global_max(comm, found, -np.inf)
        if not np.isclose(low, high, rtol=1e-12, atol=0):
            raise SparseControlError(f"{subject} varies in space, but the {self._name} does not.")

    def _misshapen(self, subject: str) -> SparseControlError:
        return SparseControlError(
            f"{subject} must be a number, a Function, a UFL expression or a function of x, or a "
            f"list of these with one for each component, of which the {self._name} has "
            f"{len(self._whole.scalars())}. To vary it in time, use time or before_step."
        )

    def _evaluate(self, expression: Expr, scalar: Part, subject: str) -> Array:
        """The values at the nodes of each cell, ghosts included."""
        mesh, element = self._space.mesh, scalar.element
        if element.reference_value_shape or not element.basix_element.interpolation_is_identity:
            raise SparseControlError(
                f"{subject} must be a number or a Function, since the values of the {self._name} "
                "are not values at points."
            )
        points = element.basix_element.points
        if (key := (expression, points.tobytes())) not in self._compiled:
            if len(self._compiled) == _KEPT_EXPRESSIONS:
                self._compiled.clear()
            self._compiled[key] = compile_expression(expression, points, mesh.comm, subject.lower())
        return self._compiled[key].eval(mesh, np.arange(len(scalar.dofs), dtype=np.int32))

    def _call(self, given: Any, scalar: Part, count: int, subject: str) -> Array:
        """A function of x at the nodes of each cell, with a row for each of ``count`` parts."""
        mesh = self._space.mesh
        points = self._evaluate(ufl.SpatialCoordinate(mesh), scalar, subject)
        x = np.zeros((3, scalar.dofs.size))
        x[: mesh.geometry.dim] = points.reshape(-1, mesh.geometry.dim).T
        with user_code(mesh.comm):
            found = given(x)
            try:
                return np.broadcast_to(as_numbers(found), (count, x.shape[1]))
            except (TypeError, ValueError):
                raise SparseControlError(
                    f"{subject} must take coordinates of shape (3, n), and return n values or "
                    "a row of them for each component."
                ) from None
