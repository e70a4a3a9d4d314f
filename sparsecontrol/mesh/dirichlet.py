"""DOLFINx Dirichlet conditions from whatever a user gives as their value."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_constants

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import global_any, require, user_code

_NOT_FINITE = "The Dirichlet value is NaN or infinite on the boundary."


def data_of(given: Any) -> list[Any]:
    """The Functions and Constants in a form, an expression, or a list of them and of numbers."""
    if isinstance(given, list | tuple):
        return [each for item in given for each in data_of(item)]
    if isinstance(given, ufl.Form | ufl.core.expr.Expr):
        return [*extract_coefficients(given), *extract_constants(given)]
    return []


def values_of(data: Any) -> NDArray:
    """The array behind a Function or a Constant."""
    return data.x.array if hasattr(data, "x") else data.value


def snapshot(arrays: Iterable[Any]) -> tuple[bytes, ...]:
    """Copies that tell exactly whether any of these arrays has changed, faster than a hash."""
    return tuple(np.asarray(array).tobytes() for array in arrays)


class ExpressionBC(fem.DirichletBC):
    """A condition whose values are interpolated from a UFL expression or another Function.

    Attributes:
        data: The Functions and Constants in it.
    """

    def __init__(
        self, plain: fem.DirichletBC, function: fem.Function, source: Any, dofs: NDArray, data: list
    ) -> None:
        super().__init__(plain._cpp_object)
        self._function, self._source, self._dofs, self.data = function, source, dofs, data
        self._seen = self._inputs()

    def _inputs(self) -> tuple[bytes, ...]:
        return snapshot([self._function.function_space.mesh.geometry.x, *map(values_of, self.data)])

    def refresh(self) -> None:
        """Interpolate again if the data or the mesh have changed."""
        comm, inputs = self._function.function_space.mesh.comm, self._inputs()
        if global_any(comm, inputs != self._seen):
            self._seen = ()
            _interpolate(self._function, self._source)
            require(comm, np.isfinite(self._function.x.array[self._dofs]), _NOT_FINITE)
            self._seen = inputs


def refresh_conditions(bcs: Iterable[fem.DirichletBC]) -> None:
    """Bring the conditions that hold expressions up to date."""
    for bc in bcs:
        if isinstance(bc, ExpressionBC):
            bc.refresh()


def condition_data(bc: fem.DirichletBC) -> list[Any]:
    """The Functions and Constants that a condition takes its values from."""
    return bc.data if isinstance(bc, ExpressionBC) else [bc.g]


def dirichlet_condition(space: fem.FunctionSpace, value: Any, facets: NDArray) -> fem.DirichletBC:
    """The condition that functions of ``space`` equal ``value`` on ``facets``.

    Later changes of a ``Function`` or a ``Constant`` count, in a UFL expression too. A function of
    the coordinates is called once.
    """
    mesh, dim = space.mesh, space.mesh.topology.dim - 1
    element, is_part = space.ufl_element(), len(space.component()) > 0
    if element.is_mixed or element.discontinuous:
        raise SparseControlError(
            "A Dirichlet condition needs a continuous space that is not mixed. "
            "For a mixed space W, give one of its parts, such as W.sub(0)."
        )
    shape = tuple(space.value_shape)
    if isinstance(value, list | tuple) and data_of(value):
        value = ufl.as_tensor(value)
    if not callable(value):  # UFL expressions are callable too
        value = fem.Constant(mesh, _numbers(value, shape))
    if isinstance(value, ufl.core.expr.Expr) and value.ufl_shape != shape:
        raise SparseControlError(
            f"The Dirichlet value has shape {value.ufl_shape}, but the space has shape {shape}."
        )
    if isinstance(value, fem.Constant):
        require(mesh.comm, np.isfinite(value.value), _NOT_FINITE)
        if value.value.size == space.dofmap.bs:
            return fem.dirichletbc(value, fem.locate_dofs_topological(space, dim, facets), space)

    symbolic, source = isinstance(value, ufl.core.expr.Expr), value
    if isinstance(value, fem.Function) and value.function_space.mesh is not mesh:
        raise SparseControlError("The Dirichlet value is a Function on another mesh.")
    if _has_element(value, element):
        function = value
    else:
        function = fem.Function(space.collapse()[0] if is_part else space)
        if symbolic and not isinstance(value, fem.Function):
            points = function.function_space.element.interpolation_points
            source = fem.Expression(value, points, comm=mesh.comm)
        _interpolate(function, source)
    dofs = fem.locate_dofs_topological((space, function.function_space), dim, facets)
    require(mesh.comm, np.isfinite(function.x.array[dofs[1]]), _NOT_FINITE)
    plain = fem.dirichletbc(function, dofs, space)
    if symbolic and function is not value:
        return ExpressionBC(plain, function, source, dofs[1], data_of(value))
    return plain


def _numbers(value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (TypeError, ValueError):
        wanted = f"a number or an array of shape {shape}" if shape else "a number"
        raise SparseControlError(
            f"The Dirichlet value must be {wanted}, a Constant, a Function or a function of "
            f"the coordinates, not {value!r}."
        ) from None


def _has_element(value: Any, element: Any) -> bool:
    own = value.function_space if isinstance(value, fem.Function) else None
    return own is not None and own.ufl_element() == element and not len(own.component())


def _interpolate(function: fem.Function, value: Any) -> None:
    space = function.function_space
    with user_code(space.mesh.comm):
        if isinstance(value, fem.Function | fem.Expression):
            function.interpolate(value)
        else:
            function.interpolate(lambda x: _values_at(x, value, tuple(space.value_shape)))
    function.x.scatter_forward()


def _values_at(x: NDArray, given: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    """What a function of x returns, checked, since DOLFINx reads past the end of a short array."""
    found, rows, count = given(x), int(np.prod(shape)), x.shape[1]
    with suppress(TypeError, ValueError):
        values = np.asarray(found, dtype=float)
        if values.ndim == 0 and found is not None:
            return np.full((rows, count), values)
        if values.shape[-1:] == (count,) and values.size == rows * count:
            return np.ascontiguousarray(values.reshape(rows, count))
    raise SparseControlError(
        "The Dirichlet function must take coordinates of shape (3, n), and return "
        + (f"{rows} rows of n values." if shape else "n values.")
    )
