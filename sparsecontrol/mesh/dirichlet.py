"""DOLFINx Dirichlet conditions from whatever a user gives as their value."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from sparsecontrol.errors import SparseControlError
from sparsecontrol.linalg.collective import require, shared_errors

_NOT_FINITE = "The Dirichlet value is NaN or infinite on the boundary."


def dirichlet_condition(space: fem.FunctionSpace, value: Any, facets: NDArray) -> fem.DirichletBC:
    """The condition that functions of ``space`` equal ``value`` on ``facets``.

    A ``Function`` of the same element and a ``Constant`` are kept by reference, so that later
    changes count. DOLFINx cannot do that for a vector ``Constant`` on part of a mixed space.
    """
    mesh, dim = space.mesh, space.mesh.topology.dim - 1
    element, is_part = space.ufl_element(), len(space.component()) > 0
    if element.is_mixed or element.discontinuous:
        raise SparseControlError(
            "A Dirichlet condition needs a continuous space that is not mixed. "
            "For a mixed space W, give one of its parts, such as W.sub(0)."
        )
    shape = tuple(space.value_shape)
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

    function = _function(space.collapse()[0] if is_part else space, value)
    source = function.function_space
    dofs = fem.locate_dofs_topological((space, source), dim, facets)
    require(mesh.comm, np.isfinite(function.x.array[dofs[1]]), _NOT_FINITE)
    return fem.dirichletbc(function, dofs, space)


def _numbers(value: Any, shape: tuple[int, ...]) -> NDArray[np.float64]:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), shape).copy()
    except (TypeError, ValueError):
        wanted = f"a number or an array of shape {shape}" if shape else "a number"
        raise SparseControlError(
            f"The Dirichlet value must be {wanted}, a Constant, a Function or a function of "
            f"the coordinates, not {value!r}."
        ) from None


def _function(space: fem.FunctionSpace, value: Any) -> fem.Function:
    if isinstance(value, fem.Function):
        own = value.function_space
        if own.mesh is not space.mesh:
            raise SparseControlError("The Dirichlet value is a Function on another mesh.")
        if own.ufl_element() == space.ufl_element() and not len(own.component()):
            return value
    elif isinstance(value, ufl.core.expr.Expr):
        value = fem.Expression(value, space.element.interpolation_points, comm=space.mesh.comm)
    function = fem.Function(space)
    with shared_errors(space.mesh.comm):
        try:
            function.interpolate(value)
        except RuntimeError as error:
            raise SparseControlError(
                "The Dirichlet function must take coordinates of shape (3, n) and return "
                f"values of shape {(*space.value_shape, 'n')}: {error}"
            ) from error
    function.x.scatter_forward()
    return function
