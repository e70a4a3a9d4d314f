"""Checks of the forms, functions and conditions that users pass."""

from collections.abc import Iterable
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from sparsecontrol.errors import SparseControlError


def check_functions(**functions: Any) -> None:
    """Refuse anything but distinct, real Functions on one mesh."""
    seen: dict[str, fem.Function] = {}
    for name, function in functions.items():
        if not isinstance(function, fem.Function):
            raise SparseControlError(
                f"{name} must be a dolfinx.fem.Function, not a {type(function).__name__}."
            )
        if function.x.array.dtype != float:
            raise SparseControlError(f"{name} must hold real numbers in double precision.")
        for other_name, other in seen.items():
            if other is function:
                raise SparseControlError(f"{name} and {other_name} must be different Functions.")
            if other.function_space.mesh is not function.function_space.mesh:
                raise SparseControlError(f"{name} and {other_name} must be on the same mesh.")
        seen[name] = function


def functional(form: Any, name: str) -> ufl.Form:
    """``form`` if it integrates to a number, and the empty form for None or 0."""
    if form is None or (isinstance(form, int | float) and form == 0):
        return ufl.Form([])
    if not isinstance(form, ufl.Form):
        raise SparseControlError(f"{name} must be a UFL form. Is a measure such as dx missing?")
    if form.arguments():
        raise SparseControlError(f"{name} must not contain a test or trial function.")
    return form


def check_residual(residual: Any, state: fem.Function, control: fem.Function) -> None:
    """Refuse a residual that is no equation for the state, or that the control does not reach."""
    if not isinstance(residual, ufl.Form):
        raise SparseControlError(
            "residual must be a UFL form that vanishes at the solution: write a - L for a == L."
        )
    arguments = residual.arguments()
    if len(arguments) != 1:
        raise SparseControlError(
            "residual must have one test function, and the state in place of a trial function."
        )
    if arguments[0].ufl_function_space() != state.function_space:
        raise SparseControlError("The test function of residual must be of the state's space.")
    try:  # Found during compilation, this would leave a stale entry in the cache.
        check_form_arity(remove_complex_nodes(expand_derivatives(residual)), arguments)
    except ArityMismatch as error:
        raise SparseControlError(f"residual must be linear in its test function: {error}") from None
    for name, function in (("state", state), ("control", control)):
        if not any(c is function for c in residual.coefficients()):
            raise SparseControlError(f"residual does not depend on the {name}.")


def conditions(bcs: Any, function: fem.Function, name: str) -> list[fem.DirichletBC]:
    """``bcs`` as a list, checked to be on the space of ``function``."""
    listed = [] if bcs is None else list(bcs) if isinstance(bcs, Iterable) else [bcs]
    for bc in listed:
        if not isinstance(bc, fem.DirichletBC):
            raise SparseControlError(f"{name} takes DOLFINx DirichletBC objects, not {bc!r}.")
        space = getattr(bc.function_space, "_cpp_object", bc.function_space)
        if not function.function_space._cpp_object.contains(space):
            raise SparseControlError(f"A condition in {name} belongs to another function space.")
    return listed
